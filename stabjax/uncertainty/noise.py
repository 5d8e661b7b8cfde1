"""The noise of data that came without errors, estimated from the best fit's residuals."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from stabjax.base.pytree import Array, choose
from stabjax.base.tuning.batching import in_turn
from stabjax.search.likelihood import Residuals, Scalar
from stabjax.search.objective import Jacobian, Noise, Objective, f_quantile, reduced_chi2_at

_CONFIDENCE_IN_SIGMAS = 1.645  # 95%, one-sided
# Models of noise that grows with the data y: a variance in proportion to (floor + y^2)^power, with
# y^2 as a share of its mean. The first floor is so high that the noise is even. A power of 1 is
# relative noise, and 1/2 that of counting.
_FLOORS, _POWERS = (
    grid.reshape(-1, 1)
    for grid in np.meshgrid([1e6, 1.0, 0.1, *np.logspace(-2, -20, 10)], [1.0, 0.75, 0.5, 0.25])
)
# Relative noise is the usual kind, so another power must gain this much in log likelihood.
_UNUSUAL = 1.0
# The gain in log likelihood that shows noise to grow with the data: two standard deviations.
_EVIDENT = 2.0
# A parameter adds nothing if the earlier ones can mimic all but this share of what it does.
_DEPENDENT = 1e-9
# The same for the leverage, as a share of the total curvature.
_LEAST_CURVATURE = 1e-13


def noise_at(objective: Objective, residuals: Residuals, jacobian: Jacobian) -> Noise:
    """As `Significance.noise`, but not fooled by noise that sits in the data that matters.

    Without errors, thirty shifts of which five are not zero would otherwise share the noise of
    those five. Two estimates guard against that, and both agree with the pooled one when the noise
    is even. One assumes nothing, and so is loose. The other is sharp, where its model holds.
    """
    return in_turn(_noise_at, objective, residuals, jacobian)


def _noise_at(objective: Objective, residuals: Residuals, jacobian: Jacobian) -> Noise:
    pooled = objective.significance.noise(objective.chi2_of(residuals), jacobian.shape[1])

    def estimated() -> Noise:
        noise = _by_leverage(objective, residuals, jacobian, pooled)
        if objective.likelihood.signal is None or objective.prior is not None:
            return noise
        return choose(*_growing_with_the_data(objective, residuals, jacobian), noise)

    return lax.cond(objective.has_errors, lambda: pooled, estimated)


def _by_leverage(
    objective: Objective, residuals: Residuals, jacobian: Jacobian, pooled: Noise
) -> Noise:
    """Each residual counts by its pull on the fit. This assumes nothing of where the noise is."""
    freedom = objective.significance.freedom
    damping = jnp.sqrt(_LEAST_CURVATURE * jnp.sum(jacobian**2) + 1e-150)
    # The hat matrix, from the data to their fit, is basis @ basis.T.
    damped = jnp.vstack([jacobian, damping * np.eye(jacobian.shape[1])])
    basis = _orthonormal(damped)[0][: len(jacobian)]
    leverage = jnp.clip(jnp.sum(basis**2, axis=1), 0.0, 1 - 1e-4)
    weights = leverage / (1 - leverage)
    total = jnp.maximum(jnp.sum(leverage), 1e-300)
    variance = jnp.sum(weights * residuals**2) / total

    # Satterthwaite's degrees of freedom, for when few residuals carry the estimate.
    overlap = basis.T @ (weights[:, None] * basis)
    square = jnp.sum(weights**2 * (1 - 2 * leverage)) + jnp.sum(overlap**2)
    few = jnp.clip(total**2 / jnp.maximum(square, 1e-300), 1.0, freedom)
    effective = jnp.where(variance > 2 * pooled.variance, few, freedom)
    variance = jnp.where(freedom > 0, jnp.maximum(variance, pooled.variance), pooled.variance)
    return Noise(variance, variance * f_quantile(jacobian.shape[1], effective))


def _growing_with_the_data(
    objective: Objective, residuals: Residuals, jacobian: Jacobian
) -> tuple[Bool[Array, ""], Noise]:
    """Whether the noise evidently grows with the data, and what it is if so.

    A datum that fixes a parameter alone is fitted exactly, so its residual hides its noise. A model
    infers that noise from the other data. It is chosen by restricted maximum likelihood, which is
    the likelihood of what no change of the parameters can absorb.
    """
    likelihood = objective.likelihood
    assert likelihood.signal is not None
    squares = jnp.where(likelihood.is_datum, likelihood.signal, 0.0) ** 2
    squares = squares * jnp.sum(likelihood.is_datum) / jnp.sum(squares)
    counted = squares > _FLOORS.min()  # smaller data say nothing of the noise of the large
    freedom = objective.significance.freedom - jnp.sum(likelihood.is_datum & ~counted)
    basis, is_spare = _span(jacobian * counted[:, None])
    rank = jnp.sum(~is_spare)
    spare = jnp.sum(counted) - rank

    # From here on, the first axis is that of the models. Rows of 1 stand in for spare columns.
    shapes = jnp.where(counted, ((_FLOORS + squares) / (_FLOORS + 1)) ** _POWERS, 1.0)
    stand_ins = jnp.diag(jnp.append(1.0 * is_spare, 0.0)) + np.zeros((len(shapes), 1, 1))
    weighted = jnp.column_stack([basis, counted * residuals]) / jnp.sqrt(shapes)[..., None]
    # The last length is that of what a refit leaves.
    lengths = jax.vmap(_orthonormal)(jnp.concatenate([weighted, stand_ins], axis=1))[1]
    levels, volumes = lengths[:, -1] ** 2 / spare, jnp.log(lengths[:, :-1]).sum(axis=1)
    deviances = spare * jnp.log(levels) + jnp.log(shapes).sum(axis=1) + 2 * volumes
    likelihoods = -deviances / 2 - jnp.where(_POWERS[:, 0] == 1, 0.0, _UNUSUAL)
    likeliest = jnp.argmax(likelihoods)

    # The truth's cost exceeds the best by the noise along `basis`: a weighted sum of squares,
    # which is nearly chi2 with Satterthwaite's number of terms.
    along = basis.T @ (basis * shapes[likeliest][:, None])
    terms = jnp.trace(along) ** 2 / jnp.sum(along**2)
    variance = levels[likeliest] * jnp.trace(along) / rank
    wide, usual = (reduced_chi2_at(count, _CONFIDENCE_IN_SIGMAS) for count in (terms, rank))
    noise = Noise(variance, variance * wide / usual * f_quantile(jacobian.shape[1], freedom))
    # What an exact fit leaves over is rounding, which has its own floor.
    evident = (likelihoods[likeliest] > likelihoods[0] + _EVIDENT) & (variance > objective.floor)
    return evident & (freedom > 0), noise


def _span(jacobian: Jacobian) -> tuple[Float[Array, "residuals columns"], Bool[Array, " columns"]]:
    """Orthonormal changes of the data that the parameters can make, and which columns stay 0."""
    lengths: Scalar = jnp.linalg.norm(jacobian, axis=0)
    basis, left = _orthonormal(jacobian / (lengths + 1e-300), _DEPENDENT)
    return basis, left <= _DEPENDENT


def _orthonormal(
    table: Float[Array, "rows columns"], least: float = 1e-150
) -> tuple[Float[Array, "rows columns"], Float[Array, " columns"]]:
    """Each column less its part along the earlier ones, by modified Gram-Schmidt; and its length.

    A column that is left no longer than `least` becomes 0. A GPU would take a decomposition of
    LAPACK's kind one row of a batch at a time.
    """

    def project_out(table: Array, index: Array) -> tuple[Array, tuple[Array, Array]]:
        square = jnp.sum(table[:, index] ** 2)
        is_long = square > least**2
        length = jnp.sqrt(jnp.where(is_long, square, 1.0))
        unit = is_long * table[:, index] / length
        return table - unit[:, None] * jnp.sum(unit[:, None] * table, axis=0), (
            unit,
            is_long * length,
        )

    units, lengths = lax.scan(project_out, table, jnp.arange(table.shape[1]))[1]
    return units.T, lengths

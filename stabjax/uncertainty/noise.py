"""The noise of data that came without errors, estimated from the best fit's residuals."""

import numpy as np
from jaxtyping import Array, Bool, Float

from stabjax.base.programs import namespace
from stabjax.base.pytree import choose
from stabjax.search.likelihood import Residuals, Scalar, sum_of_squares
from stabjax.search.linear import triangle_of
from stabjax.search.objective import Jacobian, Objective
from stabjax.search.significance import Noise, delta_chi2, pooled_noise, reduced_chi2_at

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
# Directions of the parameters that move the data by less than this share of the most move nothing.
_DEPENDENT = 1e-9
# The same for the leverage, as a share of the total curvature.
_LEAST_CURVATURE = 1e-13


def noise_at(objective: Objective, residuals: Residuals, jacobian: Jacobian) -> Noise:
    """As `pooled_noise`, but not fooled by noise that sits in the data that matters.

    Without errors, thirty shifts of which five are not zero would otherwise share the noise of
    those five. Two estimates guard against that, and both agree with the pooled one when the noise
    is even. One assumes nothing, and so is loose. The other is sharp, where its model holds.
    """
    pooled = pooled_noise(objective, sum_of_squares(residuals))
    if objective.has_errors:
        return pooled
    with np.errstate(all="ignore"):
        noise = _by_leverage(objective, residuals, jacobian, pooled)
        if objective.likelihood.signal is None:
            return noise
        return choose(*_growing_with_the_data(objective, residuals, jacobian), noise)


def _by_leverage(
    objective: Objective, residuals: Residuals, jacobian: Jacobian, pooled: Noise
) -> Noise:
    """Each residual counts by its pull on the fit. This assumes nothing of where the noise is."""
    xp, freedom = namespace(objective, residuals, jacobian), objective.freedom
    left, strengths, _ = xp.linalg.svd(jacobian, full_matrices=False)
    squares = strengths**2
    # The hat matrix, from the data to their fit, is basis @ basis.T.
    basis = left * xp.sqrt(squares / (squares + _LEAST_CURVATURE * squares.sum() + 1e-150))
    leverage = xp.clip(xp.sum(basis**2, axis=1), 0.0, 1 - 1e-4)
    weights = leverage / (1 - leverage)
    total = xp.maximum(xp.sum(leverage), 1e-300)
    variance = xp.sum(weights * residuals**2) / total

    # Satterthwaite's degrees of freedom, for when few residuals carry the estimate.
    overlap = basis.T @ (weights[:, None] * basis)
    square = xp.sum(weights**2 * (1 - 2 * leverage)) + xp.sum(overlap**2)
    few = xp.clip(total**2 / xp.maximum(square, 1e-300), 1.0, freedom)
    effective = xp.where(variance > 2 * pooled.variance, few, freedom)
    variance = xp.where(freedom > 0, xp.maximum(variance, pooled.variance), pooled.variance)
    return Noise(variance, variance * delta_chi2(jacobian.shape[1], effective))


def _growing_with_the_data(
    objective: Objective, residuals: Residuals, jacobian: Jacobian
) -> tuple[Bool[Array, ""], Noise]:
    """Whether the noise evidently grows with the data, and what it is if so.

    A datum that fixes a parameter alone is fitted exactly, so its residual hides its noise. A model
    infers that noise from the other data. It is chosen by restricted maximum likelihood, which is
    the likelihood of what no change of the parameters can absorb.
    """
    xp, likelihood = namespace(objective, residuals, jacobian), objective.likelihood
    squares = xp.where(likelihood.is_datum, likelihood.signal, 0.0) ** 2
    squares = squares * xp.sum(likelihood.is_datum) / xp.sum(squares)
    counted = squares > _FLOORS.min()  # smaller data say nothing of the noise of the large
    freedom = objective.freedom - xp.sum(likelihood.is_datum & ~counted)
    basis, is_spare = _span(jacobian * counted[:, None])
    rank = xp.sum(~is_spare)
    spare = xp.sum(counted) - rank

    # From here on, the first axis is that of the models. Rows of 1 stand in for spare columns.
    shapes = xp.where(counted, ((_FLOORS + squares) / (_FLOORS + 1)) ** _POWERS, 1.0)
    stand_ins = xp.diag(xp.append(1.0 * is_spare, 0.0)) + np.zeros((len(shapes), 1, 1))
    weighted = xp.column_stack([basis, counted * residuals]) / xp.sqrt(shapes)[..., None]
    triangles = triangle_of(xp.concatenate([weighted, stand_ins], axis=1))
    lengths = abs(xp.diagonal(triangles, axis1=1, axis2=2))  # the last is of what a refit leaves
    levels, volumes = lengths[:, -1] ** 2 / spare, xp.log(lengths[:, :-1]).sum(axis=1)
    deviances = spare * xp.log(levels) + xp.log(shapes).sum(axis=1) + 2 * volumes
    likelihoods = -deviances / 2 - xp.where(_POWERS[:, 0] == 1, 0.0, _UNUSUAL)
    likeliest = xp.argmax(likelihoods)

    # The truth's cost exceeds the best by the noise along `basis`: a weighted sum of squares,
    # which is nearly chi2 with Satterthwaite's number of terms.
    along = basis.T @ (basis * shapes[likeliest][:, None])
    terms = xp.trace(along) ** 2 / xp.sum(along**2)
    variance = levels[likeliest] * xp.trace(along) / rank
    wide, usual = (reduced_chi2_at(count, _CONFIDENCE_IN_SIGMAS) for count in (terms, rank))
    noise = Noise(variance, variance * wide / usual * delta_chi2(jacobian.shape[1], freedom))
    # What an exact fit leaves over is rounding, which has its own floor.
    evident = (likelihoods[likeliest] > likelihoods[0] + _EVIDENT) & (variance > objective.floor)
    return evident & (freedom > 0), noise


def _span(jacobian: Jacobian) -> tuple[Float[Array, "residuals columns"], Bool[Array, " columns"]]:
    """Orthonormal changes of the data that the parameters can make, and which columns stay 0."""
    xp = namespace(jacobian)
    lengths: Scalar = xp.linalg.norm(jacobian, axis=0)
    left, strengths, _ = xp.linalg.svd(jacobian / (lengths + 1e-300), full_matrices=False)
    is_spare = strengths <= _DEPENDENT * strengths[0]
    return xp.where(is_spare, 0.0, left), is_spare

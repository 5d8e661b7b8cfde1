"""From predictions to whitened residuals, whose sum of squares is chi2, and a prior's beside them.

This is the one place where a search's predictions meet the data and its errors.
"""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from stabjax.base.compiled import jitted
from stabjax.base.pytree import Array, joined, pytree, replace, stacked, static
from stabjax.base.tuning.batching import in_turn
from stabjax.search.domain import Domain, Point

Residuals = Float[Array, " residuals"]
Scalar = Float[Array, ""]
Matrix = Float[Array, "residuals residuals"]

# A potential's diffraction minima are often far deeper than measured ones, which other channels and
# the detector's width fill in. At full weight those few points would decide between families.
LENIENCE = 0.3
_FEW_FACTORS = 16  # up to so many, a matrix product sums their terms fastest


@pytree
class Likelihood:
    """Gaussian errors. Each array has an entry for each residual.

    Attributes:
        observed: What each prediction is compared with, once it is scaled.
        scale: Multiplies each prediction. It is 1 / datum where differences are relative.
        weights: 1 / error, or 1 where the data has no errors.
        is_datum: False for padding, and for the prior of a normalisation.
        size: The sum of the squares of the data, which is the denominator of the paper's Phi.
        signal: The data on the scale of the differences, if it is known. Noise may grow with it.
        periods: Differences are taken modulo these, where they are not 0.
        is_logarithmic: Where the logarithm of the scaled prediction is what is compared.
        is_lenient: Where a difference under -`LENIENCE` counts only by its logarithm.
        normalized: Which of the fitted `factors` multiplies each prediction, or -1 for none.
            A factor's prior is one more residual of its own, whose prediction and datum are both 1.
        correlating: The Cholesky factor of the errors' correlations, or None if they have none.
        decorrelating: Its inverse.
    """

    observed: Residuals
    scale: Residuals
    weights: Residuals
    is_datum: Bool[Array, " residuals"]
    size: Scalar
    signal: Residuals | None = None
    periods: Residuals | None = None
    is_logarithmic: Bool[Array, " residuals"] | None = None
    is_lenient: Bool[Array, " residuals"] | None = None
    normalized: Int[Array, " residuals"] | None = None
    factors: int = static(default=1)
    correlating: Matrix | None = None
    decorrelating: Matrix | None = None

    def correlated(self, correlations: Matrix) -> Self:
        """The same, with these correlations among its residuals."""
        root, inverse = _root_and_inverse(correlations)
        return replace(self, correlating=root, decorrelating=inverse)

    @property
    def is_sound(self) -> Bool[Array, ""]:
        """Whether traced data would have passed the checks."""
        arrays = [jnp.isfinite(array).all() for array in jax.tree.leaves(self)]
        signs = [(self.weights > 0).all(), (self.scale >= 0).all(), self.size > 0]
        return jnp.stack(arrays + signs).all()

    def differences(self, predictions: Residuals) -> Residuals:
        """Prediction less datum, not yet divided by the errors."""
        values = predictions * self.scale
        if self.normalized is not None:
            values = values * jnp.append(self._fitted_factors(values), 1.0)[self.normalized]
        if self.is_logarithmic is not None:
            values = jnp.where(self.is_logarithmic, self._logarithms(values), values)
        differences = values - self.observed
        if self.is_lenient is not None:
            depths = jnp.where(self.is_lenient, jnp.maximum(-differences, LENIENCE), LENIENCE)
            differences += depths - LENIENCE * (1 + jnp.log(depths / LENIENCE))
        if self.periods is None:
            return differences
        turns = jnp.floor(differences / jnp.where(self.periods > 0, self.periods, np.inf) + 0.5)
        return differences - self.periods * turns

    def residuals(self, predictions: Residuals) -> Residuals:
        """The whitened residuals: independent, and of unit variance if the errors are right."""
        return self.whitened(self.differences(predictions))

    def whitened(self, differences: Float[Array, "*points residuals"]) -> Array:
        scaled = self.weights * differences
        return scaled if self.decorrelating is None else scaled @ self.decorrelating.T

    def cost(self, predictions: Residuals) -> Scalar:
        """chi2, or without errors the plain sum of squares."""
        return sum_of_squares(self.residuals(predictions))

    def unwhitened(self, residuals: Float[Array, "*points residuals"]) -> Array:
        """The differences that gave these residuals. Any prior's follow, and are left out."""
        scaled = residuals[..., : len(self.weights)]
        return (scaled if self.correlating is None else scaled @ self.correlating.T) / self.weights

    def misfit(self, residuals: Float[Array, "*points residuals"]) -> Float[Array, "*points"]:
        """The paper's Phi, its equation (2.14), which takes no account of errors."""
        return sum_of_squares(jnp.where(self.is_datum, self.unwhitened(residuals), 0.0)) / self.size

    def _logarithms(self, values: Residuals) -> Residuals:
        assert self.is_logarithmic is not None
        return jnp.log(jnp.where(self.is_logarithmic, values, 1.0))

    def _sums(self, terms: Residuals) -> Float[Array, " factors"]:
        """Over the residuals of each factor."""
        if self.factors > _FEW_FACTORS:
            return jax.ops.segment_sum(terms, self.normalized, self.factors)  # type: ignore[arg-type]
        return (self.normalized == np.arange(self.factors)[:, None]) @ terms

    def _fitted_factors(self, values: Residuals) -> Float[Array, " factors"]:
        """The normalisations that make chi2 least, which have a closed form.

        With v and d the whitened values and data, |f v - d|^2 is least at f = v.d / v.v. For
        logarithms, d is a whitened row of ones, and |v + d ln f|^2 is least at ln f = -v.d / d.d.
        """
        if self.is_logarithmic is None:
            v, d = self.whitened(values), self.whitened(self.observed)
            return self._sums(v * d) / self._sums(v**2)
        v = self.whitened(jnp.where(self.is_logarithmic, self._logarithms(values), values))
        d = self.whitened(jnp.where(self.is_logarithmic, 1.0, self.observed))
        of_logarithms = self._sums(1.0 * self.is_logarithmic) > 0
        ratios = self._sums(v * d) / self._sums(jnp.where(self.is_logarithmic, d, v) ** 2)
        return jnp.where(of_logarithms, jnp.exp(-ratios * of_logarithms), ratios)

    @classmethod
    def of_independent(cls, parts: Sequence[Self], length: int | None = None) -> Self:
        """That of uncorrelated data sets together, padded to `length` with residuals of 0."""
        counts = [len(part.weights) for part in parts]
        spare = 0 if length is None else length - sum(counts)
        if len(parts) == 1 and not spare:
            return parts[0]

        def column(name: str, padding: float | bool) -> Any:
            own = [getattr(part, name) for part in parts]
            if all(one is None for one in own):
                return None
            pairs = zip([*own, None], [*counts, spare], strict=True)
            return joined(
                *(np.full(count, padding) if one is None else one for one, count in pairs)
            )

        paddings = {"observed": 0.0, "scale": 0.0, "weights": 1.0, "is_datum": False}
        paddings |= {"signal": 0.0, "periods": 0.0, "is_logarithmic": False, "is_lenient": False}
        paddings["normalized"] = -1
        return cls(
            size=stacked(part.size for part in parts).sum(),
            factors=max(part.factors for part in parts),
            **{name: column(name, padding) for name, padding in paddings.items()},
        )


@jitted
def _root_and_inverse(matrix: Matrix) -> tuple[Matrix, Matrix]:
    return in_turn(_by_cholesky, matrix)


def _by_cholesky(matrix: Matrix) -> tuple[Matrix, Matrix]:
    root = jnp.linalg.cholesky(matrix)
    return root, jax.scipy.linalg.solve_triangular(root, jnp.eye(len(root)), lower=True)


def sum_of_squares(
    residuals: Float[Array, "*points residuals"],
) -> Float[Array, "*points"]:
    """NaN becomes infinity, so that a point at which the model fails ranks last."""
    total = jnp.sum(residuals**2, axis=-1)
    return jnp.where(jnp.isnan(total), np.inf, total)


@pytree
class Deviates:
    """Priors, as further residuals.

    A prior with the density p(x) adds z^2 to chi2, where z(x) = ±sqrt(2 ln(p_max / p(x))) is the
    deviate. For a normal prior z is (x - mean) / width. Any other is a table of z, so a prior need
    not be written in JAX. It is a parabola between two nodes, because the derivatives of a fit need
    its curvature, and a straight line beyond the ends.

    There is a row for each parameter, and then for each of the domain's derived values if any has
    a prior. A row of zeros is no prior.
    """

    nodes: Float[Array, "values nodes"]
    deviates: Float[Array, "values nodes"]
    decorrelating: Float[Array, "values values"] | None = None  # if they are not independent

    @property
    def is_given(self) -> Bool[Array, " values"]:
        return (self.deviates != 0).any(axis=1)

    @property
    def count(self) -> Int[Array, ""]:
        """Each prior counts as a datum."""
        return self.is_given.sum()

    def switched_off(self) -> Self:
        """No prior at all, in the same compiled programs."""
        return replace(self, deviates=0 * self.deviates)

    def values(self, domain: Domain, point: Point) -> Float[Array, " values"]:
        if len(self.nodes) == len(point):
            return point
        return jnp.concatenate([point, domain.derived(point)])

    def __call__(self, domain: Domain, point: Point) -> Float[Array, " values"]:
        each = self._of(jnp.where(self.is_given, self.values(domain, point), 0.0))
        return each if self.decorrelating is None else self.decorrelating @ each

    def _of(self, x: Float[Array, " values"]) -> Float[Array, " values"]:
        left = jnp.sum(self.nodes[:, 1:-1] <= x[:, None], axis=1, keepdims=True)
        ends = left + jnp.arange(2)
        if self.nodes.shape[1] == 2:
            (x0, x1), (z0, z1) = self.nodes.T, self.deviates.T
            return z0 + (z1 - z0) * (x - x0) / (x1 - x0)
        (x0, x1), (z0, z1), (c0, c1) = (
            jnp.take_along_axis(table, ends, axis=1).T
            for table in (self.nodes, self.deviates, self._half_curvatures())
        )
        # The harmonic mean stays small beside a kink, as at the edge of a prior.
        bend = 2 * jnp.maximum(c0 * c1, 0.0) / jnp.where(c0 * c1 > 0, c0 + c1, 1.0)
        return z0 + (x - x0) * ((z1 - z0) / (x1 - x0) + bend * (x - x1))

    def _half_curvatures(self) -> Float[Array, "values nodes"]:
        slopes = jnp.diff(self.deviates) / jnp.diff(self.nodes)
        return jnp.pad(
            jnp.diff(slopes) / (self.nodes[:, 2:] - self.nodes[:, :-2]), [(0, 0), (1, 1)]
        )

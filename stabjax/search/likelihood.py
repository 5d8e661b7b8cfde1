"""From predictions to whitened residuals, whose sum of squares is chi2.

This is the one place where predictions meet data and its errors. It serves compiled code, and
NumPy arrays on the host.
"""

from collections.abc import Sequence
from typing import Self

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from stabjax.base.checks import EitherArray
from stabjax.base.programs import namespace
from stabjax.base.pytree import pytree, replace
from stabjax.base.tuning.batching import in_turn

Residuals = Float[EitherArray, " residuals"]
Scalar = Float[EitherArray, ""]
Matrix = Float[EitherArray, "residuals residuals"]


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
        normalized: A row for each fitted factor, with 1 for the predictions that it multiplies.
            Its prior is one more residual among them, whose prediction and datum are both 1.
        correlating: The Cholesky factor of the errors' correlations, or None if they have none.
        decorrelating: Its inverse.
    """

    observed: Residuals
    scale: Residuals
    weights: Residuals
    is_datum: Bool[EitherArray, " residuals"]
    size: Scalar
    signal: Residuals | None = None
    periods: Residuals | None = None
    is_logarithmic: Bool[EitherArray, " residuals"] | None = None
    normalized: Float[EitherArray, "factors residuals"] | None = None
    correlating: Matrix | None = None
    decorrelating: Matrix | None = None

    def correlated(self, correlations: Float[EitherArray, "data data"]) -> Self:
        """The same, with these correlations among its first residuals."""
        rest = np.eye(len(self.weights) - len(correlations))
        root, inverse = in_turn(_root_and_inverse, _on_the_diagonal([correlations, rest]))
        return replace(self, correlating=root, decorrelating=inverse)

    @property
    def is_sound(self) -> Bool[EitherArray, ""]:
        """Whether traced data would have passed the checks."""
        xp = namespace(self)
        arrays = [xp.isfinite(array).all() for array in jax.tree.leaves(self)]
        signs = [(self.weights > 0).all(), (self.scale >= 0).all(), self.size > 0]
        return xp.stack(arrays + signs).all()

    def differences(self, predictions: Residuals) -> Residuals:
        """Prediction less datum, not yet divided by the errors."""
        xp = namespace(self, predictions)
        values = predictions * self.scale
        if self.normalized is not None:
            values = values * (
                self._factors(self.normalized, values) @ self.normalized
                + 1
                - self.normalized.sum(0)
            )
        if self.is_logarithmic is not None:
            values = xp.where(self.is_logarithmic, self._logarithms(values), values)
        differences = values - self.observed
        if self.periods is None:
            return differences
        turns = xp.floor(differences / xp.where(self.periods > 0, self.periods, np.inf) + 0.5)
        return differences - self.periods * turns

    def residuals(self, predictions: Residuals) -> Residuals:
        """The whitened residuals: independent, and of unit variance if the errors are right."""
        return self.whitened(self.differences(predictions))

    def whitened(self, differences: Float[EitherArray, "*points residuals"]) -> EitherArray:
        scaled = self.weights * differences
        return scaled if self.decorrelating is None else scaled @ self.decorrelating.T

    def cost(self, predictions: Residuals) -> Scalar:
        """chi2, or without errors the plain sum of squares."""
        return sum_of_squares(self.residuals(predictions))

    def unwhitened(self, residuals: Float[EitherArray, "*points residuals"]) -> EitherArray:
        """The differences that gave these residuals. Any prior's follow, and are left out."""
        scaled = residuals[..., : len(self.weights)]
        return (scaled if self.correlating is None else scaled @ self.correlating.T) / self.weights

    def misfit(
        self, residuals: Float[EitherArray, "*points residuals"]
    ) -> Float[EitherArray, "*points"]:
        """The paper's Phi, its equation (2.14), which takes no account of errors."""
        xp = namespace(self, residuals)
        return sum_of_squares(xp.where(self.is_datum, self.unwhitened(residuals), 0.0)) / self.size

    def _logarithms(self, values: Residuals) -> Residuals:
        xp = namespace(self, values)
        return xp.log(xp.where(self.is_logarithmic, values, 1.0))

    def _factors(
        self, normalized: EitherArray, values: Residuals
    ) -> Float[EitherArray, " factors"]:
        """The normalisations that make chi2 least, which have a closed form.

        With v and d the whitened values and data, |f v - d|^2 is least at f = v.d / v.v. For
        logarithms, d is a whitened row of ones, and |v + d ln f|^2 is least at ln f = -v.d / d.d.
        """
        xp = namespace(self, values)
        if self.is_logarithmic is None:
            v, d = self.whitened(values), self.whitened(self.observed)
            return (normalized @ (v * d)) / (normalized @ v**2)
        v = self.whitened(xp.where(self.is_logarithmic, self._logarithms(values), values))
        d = self.whitened(xp.where(self.is_logarithmic, 1.0, self.observed))
        of_logarithms = normalized @ (1.0 * self.is_logarithmic) > 0
        ratios = (normalized @ (v * d)) / xp.where(
            of_logarithms, normalized @ d**2, normalized @ v**2
        )
        return xp.where(of_logarithms, xp.exp(-ratios * of_logarithms), ratios)

    @classmethod
    def joined(cls, parts: Sequence[Self], length: int | None = None) -> Self:
        """That of independent data sets together, padded to `length` with residuals of 0."""
        xp, counts = namespace(parts), [len(part.weights) for part in parts]
        ends = np.cumsum(counts)
        length = int(ends[-1]) if length is None else length

        def column(name: str, padding: float | bool) -> Array | None:
            own = [getattr(part, name) for part in parts]
            if all(one is None for one in own):
                return None
            own = [
                np.full(n, padding) if a is None else a for a, n in zip(own, counts, strict=True)
            ]
            return xp.concatenate([*own, np.full(length - ends[-1], padding)])

        def matrix(name: str) -> Matrix | None:
            own = [getattr(part, name) for part in parts]
            if all(one is None for one in own):
                return None
            blocks = [np.eye(n) if a is None else a for a, n in zip(own, counts, strict=True)]
            return _on_the_diagonal([*blocks, np.eye(length - ends[-1])])

        rows = [
            xp.pad(part.normalized, [(0, 0), (end - count, length - end)])
            for part, count, end in zip(parts, counts, ends.tolist(), strict=True)
            if part.normalized is not None
        ]
        paddings = {"observed": 0.0, "scale": 0.0, "weights": 1.0, "is_datum": False}
        paddings |= {"signal": 0.0, "periods": 0.0, "is_logarithmic": False}
        return cls(
            size=sum(part.size for part in parts),  # type: ignore[arg-type]
            normalized=xp.concatenate(rows) if rows else None,
            correlating=matrix("correlating"),
            decorrelating=matrix("decorrelating"),
            **{name: column(name, padding) for name, padding in paddings.items()},  # type: ignore[arg-type]
        )


def _root_and_inverse(matrix: Matrix) -> tuple[Matrix, Matrix]:
    linalg = namespace(matrix).linalg
    return (root := linalg.cholesky(matrix)), linalg.inv(root)


def _on_the_diagonal(blocks: Sequence[Matrix]) -> Matrix:
    xp, ends = namespace(blocks), np.cumsum([len(block) for block in blocks]).tolist()
    return xp.concatenate(
        [
            xp.pad(block, [(0, 0), (end - len(block), ends[-1] - end)])
            for block, end in zip(blocks, ends, strict=True)
        ]
    )


def sum_of_squares(
    residuals: Float[EitherArray, "*points residuals"],
) -> Float[EitherArray, "*points"]:
    """NaN becomes infinity, so that a point at which the model fails ranks last."""
    xp = namespace(residuals)
    with np.errstate(over="ignore", invalid="ignore"):
        total = xp.sum(residuals**2, axis=-1)
    return xp.where(xp.isnan(total), np.inf, total)

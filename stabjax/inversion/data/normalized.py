"""Measurements whose overall scale may be uncertain, and among them those made at angles."""

import math
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Array, Float

from stabjax.base.checks import InputError, constant, is_traced, require
from stabjax.base.programs import namespace
from stabjax.base.pytree import assign, pytree, replace, static
from stabjax.inversion.data.base import Data
from stabjax.scattering.quantities.angular import check_angles
from stabjax.search.likelihood import Likelihood

# Stands for the infinite error of a free normalisation, whose weight must not be quite 0.
_UNBOUNDED = 1e60


@pytree
class NormalizedData(Data):
    """With a `normalization_error`, the prediction is multiplied by a fitted factor."""

    normalization_error: float | None = static()

    # Whether values are positive, and differences are shares of them so that no decade rules.
    _is_relative: ClassVar[bool] = True

    def _store_normalization(self, error: float | None) -> None:
        if error is not None and not (isinstance(error, float) and error == math.inf):
            error = constant("normalization_error", error)
            require(0 < error < 1, "normalization_error is a fraction; 5% is 0.05.")
        assign(self, normalization_error=error)

    @property
    def values(self) -> Float[Array, "*rows points"]:
        return self.observed

    def arguments(self) -> dict[str, Any]:
        return Data.arguments(self) | {"normalization_error": self.normalization_error}

    def check(self) -> None:
        Data.check(self)
        if self._is_relative and not is_traced(self.observed):
            message = "a cross section is {:g}; leave that point out, since all must be positive."
            require(self.observed > 0, message, self.observed)
        require(
            self.error is not None or self.normalization_error in (None, math.inf),
            "a normalisation is weighed against the points' errors; give them some, or add_error.",
        )

    @property
    def _units(self) -> Any:
        """What each difference is divided by."""
        return self.observed if self._is_relative else np.ones(self.observed.shape)

    def precision(self, predictions: np.ndarray) -> Any:
        if self.error is None or not self._is_relative:
            return self.error
        # A probe's deep minimum is far from the data, and need not be as sharp as it.
        return self.error / self.observed * np.maximum(predictions, np.median(predictions, axis=0))

    def likelihood(self, periodic: bool = True) -> Likelihood:
        xp, count = namespace(self), len(self.observed)
        signal, scale = self.observed / self._units, 1 / self._units
        weights = np.ones(count) if self.error is None else self._units / self.error
        is_datum, normalized = np.ones(count, bool), None
        is_logarithmic = np.full(count, self._is_relative and self.error is None)
        if self.normalization_error is not None:
            is_datum[0] = self.normalization_error < math.inf  # a free factor uses up one datum
            weights = xp.append(weights, 1 / min(self.normalization_error, _UNBOUNDED))
            signal, scale = xp.append(signal, 1.0), xp.append(scale, 1.0)
            is_datum, is_logarithmic = np.append(is_datum, False), np.append(is_logarithmic, False)
            normalized = np.ones((1, count + 1))
        return Likelihood(
            xp.where(is_logarithmic, 0.0, signal),
            scale,
            weights,
            is_datum,
            xp.sum(is_datum * signal**2),
            signal,
            is_logarithmic=is_logarithmic if is_logarithmic.any() else None,
            normalized=normalized,
        )

    def places_among(self, points: int) -> np.ndarray:
        own = np.arange(self.observed.shape[-1])
        return own if self.normalization_error is None else np.append(own, -1)

    def fitted(self, differences: np.ndarray) -> tuple[np.ndarray, float | None]:
        own, prior = np.split(differences, [len(self.observed)])
        if self._is_relative and self.error is None:
            own = np.expm1(own)
        return self.observed + self._units * own, 1 + float(prior[0]) if len(prior) else None


@pytree
class AngularData(NormalizedData):
    angles: Float[Array, " points"]

    _by_point = ("angles",)

    def _store_angles(self, angles: Any) -> None:
        collision = self.collision
        angles = check_angles(
            angles, bool(collision and collision.eta), bool(collision and collision.exchange)
        )
        if angles.shape != self.observed.shape[-1:]:
            raise InputError(
                f"angles has shape {angles.shape} and values {self.observed.shape}; give one angle "
                "for each value."
            )
        assign(self, angles=angles)

    @property
    def abscissa(self) -> np.ndarray:
        return np.asarray(self.angles)

    def arguments(self) -> dict[str, Any]:
        return NormalizedData.arguments(self) | {"angles": self.angles}

    def between(self, low: float = 0.0, high: float = 180.0) -> Self:
        """The points from `low` to `high` degrees, ends included."""
        kept = (self.angles >= low) & (self.angles <= high)
        require(kept.any(), f"no angle lies from {low:g} to {high:g} degrees; widen the range.")
        note = f"; {kept.sum()} kept, {low:g} to {high:g} degrees"
        return replace(self._taking(kept), source=self.source and self.source + note)


ANGLE = "centre-of-mass angle (degrees)"

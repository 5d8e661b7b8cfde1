"""The error model of one data set: its scale, extra scatter, and a defect that is smooth in angle.

The differences from the fit are those of ln(sigma) for cross sections, so that lying under the
data costs as much as lying over it, and of the values themselves for all else. Their covariance is

    stated + scatter^2 on the diagonal + a(t) a(t') (1 + x) exp(-x),

with a(t) = defect (sin(t / 2) / sin(pivot / 2))^growth and x = sqrt(3) |t - t'| / length. The last
term is Matern's kernel of order 3/2, and stands for what a spherical potential cannot describe. The
scale is a fitted factor on the prediction, as with a `normalization_error`. Data that has no angles
gets only the scatter.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float

from stabjax.base.pytree import Record, replace
from stabjax.inversion.data.base import Data
from stabjax.inversion.data.measured import AngularData, NormalizedData

Vector = Float[np.ndarray, " points"]
Matrix = Float[np.ndarray, "points points"]

# Towards 0 degrees the sine is held at this share of the pivot's, since `growth` may be negative.
_LEAST_SINE = 0.05
# This share of the defect's variance is independent, so that the matrix is far from singular.
_JITTER = 1e-8
FREE_SCALE = 3.0  # stands for an infinite error, once the fitted scale has been taken out


@dataclass(frozen=True, eq=False, kw_only=True)
class SetErrors(Record):
    """The errors of one data set beyond its stated ones. All are standard deviations.

    For cross sections they are fractions, and otherwise in the unit of the values.

    Attributes:
        scale: The fitted factor on the prediction, or None if the data has no scale.
        scale_error: How far from 1 the scale was allowed to be; infinite where it is free.
        scatter: What is independent from point to point.
        defect: What is smooth in the angle, at the angle `pivot`.
        pivot: The median of the measured angles, in degrees.
        growth: The defect grows as this power of sin(angle / 2).
        length: The degrees over which the defect is correlated.
        outliers: For each wild point, by its place in the data, its miss. That is added to its
            error, so the point hardly moves the fit.
    """

    scale: float | None = None
    scale_error: float | None = None
    scatter: float
    defect: float = 0.0
    pivot: float = 90.0
    growth: float = 0.0
    length: float = 180.0
    outliers: dict[int, float] = field(default_factory=dict)

    @property
    def scale_width(self) -> float:
        return FREE_SCALE if self.scale_error == math.inf else self.scale_error or 0.0

    def log_sines(self, angles: Vector) -> Vector:
        ratios = np.sin(np.radians(angles) / 2) / math.sin(math.radians(self.pivot) / 2)
        return np.log(np.maximum(ratios, _LEAST_SINE))

    def distances(self, first: Vector, second: Vector) -> Matrix:
        return 3**0.5 * abs(first[:, None] - second) / self.length

    def defects(self, angles: Vector) -> Vector:
        return self.defect * np.exp(self.growth * self.log_sines(angles))

    def defect_covariance(self, first: Vector, second: Vector) -> Matrix:
        x = self.distances(first, second)
        return np.outer(self.defects(first), self.defects(second)) * (1 + x) * np.exp(-x)

    def covariance(self, data: Data) -> Matrix:
        """Of the differences, without the scale."""
        variances = np.full(len(data.observed), self.scatter**2)
        variances[list(self.outliers)] += np.square(list(self.outliers.values()))
        if not isinstance(data, AngularData):
            return stated_covariance(data) + np.diag(variances)
        smooth = self.defect_covariance(data.abscissa, data.abscissa)
        return stated_covariance(data) + smooth + np.diag(variances + _JITTER * np.diag(smooth))

    def applied_to(self, data: Data) -> Data:
        """The data as it is fitted, with all these errors as its own."""
        covariance = self.covariance(data) * np.outer(units_of(data), units_of(data))
        changes: dict[str, Any] = {"error": np.diag(covariance) ** 0.5}
        if isinstance(data, AngularData) or data.covariance is not None:
            changes["covariance"] = covariance
        if isinstance(data, NormalizedData):
            changes |= {"normalization_error": self.scale_error, "_takes_logarithms": True}
        return replace(data, **changes)


ErrorModel = tuple[SetErrors, ...]


def weighted(data: Sequence[Data], model: ErrorModel | None) -> tuple[Data, ...]:
    """The data sets as they are fitted."""
    if model is None:
        return tuple(data)
    return tuple(errors.applied_to(one) for errors, one in zip(model, data, strict=True))


def is_relative(data: Data) -> bool:
    return isinstance(data, NormalizedData) and data._is_relative


def units_of(data: Data) -> Vector:
    """What takes a small difference of the error model to the unit of the values."""
    return np.asarray(data.observed) if is_relative(data) else np.ones(len(data.observed))


def stated_covariance(data: Data) -> Matrix:
    units = units_of(data)
    if data.covariance is not None:
        return np.asarray(data.covariance) / np.outer(units, units)
    return np.diag(0 * units if data.error is None else (np.asarray(data.error) / units) ** 2)


def differences(data: Data, fit: np.ndarray) -> Vector:
    """The data less the fit, as the error model compares them."""
    return np.log(data.observed / fit) if is_relative(data) else np.asarray(data.observed) - fit

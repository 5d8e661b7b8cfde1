"""The error model of one data set: its scale, extra scatter, and a defect that is smooth in angle.

The differences from the fit are those of ln(sigma) for cross sections, so that lying under the
data costs as much as lying over it, and of the values themselves for all else. Their covariance is

    stated + scatter^2 on the diagonal + a(t) a(t') (1 + x) exp(-x),

with a(t) = defect (sin(t / 2) / sin(pivot / 2))^growth and x = sqrt(3) |t - t'| / length. The last
term is Matern's kernel of order 3/2, and stands for what a spherical potential cannot describe. The
scale is a fitted factor on the prediction, as with a `normalization_error`. Data that has no angles
has a defect only among many sets; see `pooled`.

Least squares with this whole matrix would match the wiggles of the data and leave its level, since
a smooth miss costs next to nothing. It then prefers a shallow potential that has no rainbow. So the
fit takes the points as independent, and the defect only widens their errors: it adds
`redundancy` x a(t) a(pivot) to each variance. The first factor is large where many neighbouring
points tell no more than one. The last keeps the fit from giving up the angles where a(t) is large.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float

from stabjax.base.checks import is_traced
from stabjax.base.compiled import call_host
from stabjax.base.pytree import Array, Record, pytree, replace, static
from stabjax.inversion.data.base import Data
from stabjax.inversion.data.measured import AngularData, CrossSections, NormalizedData

Size = float | Float[Array, ""]
Vector = Float[np.ndarray, " points"]
Matrix = Float[np.ndarray, "points points"]

# Towards 0 degrees the sine is held at this share of the pivot's, since `growth` may be negative.
_LEAST_SINE = 0.05
# This share of the defect's variance is independent, so that the matrix is far from singular.
_JITTER = 1e-8
FREE_SCALE = 3.0  # stands for an infinite error, once the fitted scale has been taken out


class _Covariance:
    """What follows from the hyperparameters, be they a result's numbers or a search's arrays."""

    scale_error: Size | None
    scatter: Size
    defect: Size
    pivot: Size
    growth: Size
    length: Size
    redundancy: Size | None
    weight: Size | None
    is_free: bool

    def misses_among(self, points: int) -> Vector:
        """That of each outlier, and 0 for the others."""
        raise NotImplementedError

    @property
    def scale_width(self) -> Size:
        return 0.0 if self.scale_error is None else FREE_SCALE if self.is_free else self.scale_error

    def log_sines(self, angles: Vector) -> Vector:
        ratios = np.sin(np.radians(angles) / 2) / np.sin(np.radians(self.pivot) / 2)
        return np.log(np.maximum(ratios, _LEAST_SINE))

    def distances(self, first: Vector, second: Vector) -> Matrix:
        return 3**0.5 * np.abs(first[:, None] - second) / self.length

    def defects(self, angles: Vector) -> Vector:
        return np.multiply(self.defect, np.exp(self.growth * self.log_sines(angles)))

    def correlations(self, first: Vector, second: Vector) -> Matrix:
        x = self.distances(first, second)
        return (1 + x) * np.exp(-x)

    def defect_covariance(self, first: Vector, second: Vector) -> Matrix:
        sizes = self.defects(first)[:, None] * self.defects(second)
        return sizes * self.correlations(first, second)

    def independent_variances(self, data: Data) -> Vector:
        return self.scatter**2 + self.misses_among(len(data.observed)) ** 2

    def whole_covariance(self, data: Data) -> Matrix:
        """That of the differences, with the correlations of the defect, and without the scale."""
        covariance = stated_covariance(data) + np.diag(self.independent_variances(data))
        smooth = self.defect_covariance(angles_of(data), angles_of(data))
        return (covariance + smooth + _JITTER * np.diag(np.diag(smooth))) / (self.weight or 1.0)

    def added_variances(self, data: Data) -> Vector:
        """What the fit adds to the stated variance of each difference."""
        smooth = (self.redundancy or 1.0) * self.defect * self.defects(angles_of(data))
        variances, weight = self.independent_variances(data) + smooth, self.weight or 1.0
        return (variances + (1 - weight) * stated_variances(data)) / weight

    def applied_to(self, data: Data) -> Data:
        """The data as it is fitted, with all these errors as its own. Both may be traced."""
        units, covariance = units_of(data), data.covariance
        if self.redundancy is None and isinstance(data, AngularData):
            whole = self._on_the_host(_Covariance.whole_covariance, data, stated_covariance(data))
            covariance = whole * (units[:, None] * units)
            variances = covariance.diagonal()
        else:
            added = self._on_the_host(_Covariance.added_variances, data, np.ones(len(units)))
            variances = (stated_variances(data) + added) * units**2
            if covariance is not None:
                covariance = covariance + np.eye(len(units)) * added * units**2
        changes: dict[str, Any] = {"error": variances**0.5, "covariance": covariance}
        if isinstance(data, NormalizedData):
            width = math.inf if self.is_free else self.scale_error
            width = width if width is None or is_traced(width) else float(width)
            changes |= {"normalization_error": width, "_takes_logarithms": True}
            changes["_is_lenient"] = isinstance(data, CrossSections) and self.redundancy is not None
        return replace(data, **changes)

    def _on_the_host(self, method: Callable[..., np.ndarray], data: Data, like: Array) -> Any:
        is_a_pytree = isinstance(self, Errors)
        return call_host(method, self, data, like=like) if is_a_pytree else method(self, data)


@dataclass(frozen=True, eq=False, kw_only=True)
class SetErrors(_Covariance, Record):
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
        redundancy: How many times the defect counts in each point's variance. It is None
            in results of format 3, which were fitted with the defect's whole covariance.
        weight: Under 1 for one of many data sets that misses the fit by far more than the others.
            All its variances are divided by it.
        outliers: For each outlier, by its place in the data, its miss. That is added to its
            error, so the point hardly moves the fit.
    """

    scale: float | None = None
    scale_error: float | None = None
    scatter: float
    defect: float = 0.0
    pivot: float = 90.0
    growth: float = 0.0
    length: float = 180.0
    redundancy: float | None = 1.0
    weight: float | None = None
    outliers: dict[int, float] = field(default_factory=dict)

    @property
    def is_free(self) -> bool:  # type: ignore[override]
        return self.scale_error == math.inf

    def misses_among(self, points: int) -> Vector:
        misses = np.zeros(points)
        misses[list(self.outliers)] = list(self.outliers.values())
        return misses

    def as_arrays(self, points: int) -> "Errors":
        values = {name: getattr(self, name) for name in _HYPERPARAMETERS}
        values = {name: x if x is None else np.float64(x) for name, x in values.items()}
        return Errors(**values, misses=self.misses_among(points), is_free=self.is_free)


@pytree
class Errors(_Covariance):
    """`SetErrors` as arrays, which a search can carry."""

    scale_error: Size | None
    scatter: Size
    defect: Size
    pivot: Size
    growth: Size
    length: Size
    misses: Vector
    is_free: bool = static()
    redundancy: Size | None = None
    weight: Size | None = None

    def misses_among(self, points: int) -> Vector:
        return self.misses

    def as_record(self, scale: float | None = None) -> SetErrors:
        def plain(size: Size | None) -> Any:
            return None if size is None else float(f"{size:.15g}")  # less a power's rounding

        outliers = {int(n): plain(self.misses[n]) for n in np.flatnonzero(self.misses)}
        values = {name: plain(getattr(self, name)) for name in _HYPERPARAMETERS}
        return SetErrors(scale=scale, outliers=outliers, **values)


_HYPERPARAMETERS = (
    "scale_error",
    "scatter",
    "defect",
    "pivot",
    "growth",
    "length",
    "redundancy",
    "weight",
)
ErrorModel = tuple[SetErrors, ...]


def weighted(data: Sequence[Data], model: Sequence[SetErrors | Errors] | None) -> tuple[Data, ...]:
    """The data sets as they are fitted."""
    if model is None:
        return tuple(data)
    return tuple(errors.applied_to(one) for errors, one in zip(model, data, strict=True))


def angles_of(data: Data) -> Vector:
    """Data without angles counts as measured at 90 degrees, which is then its pivot."""
    return data.abscissa if isinstance(data, AngularData) else np.full(len(data.observed), 90.0)


def is_relative(data: Data) -> bool:
    return isinstance(data, NormalizedData) and data._is_relative


def units_of(data: Data) -> Any:
    """What takes a small difference of the error model to the unit of the values."""
    return data.observed if is_relative(data) else np.ones(len(data.observed))


def stated_covariance(data: Data) -> Matrix:
    units = units_of(data)
    if data.covariance is not None:
        return data.covariance / (units[:, None] * units)
    return np.eye(len(units)) * stated_variances(data)


def stated_variances(data: Data) -> Vector:
    units = units_of(data)
    return np.zeros(len(units)) if data.error is None else (data.error / units) ** 2


def differences(data: Data, fit: Vector) -> Vector:
    """The data less the fit, as the error model compares them."""
    return np.log(data.observed / fit) if is_relative(data) else np.subtract(data.observed, fit)

"""The likely cause of a poor fit, from the pattern of its whitened residuals."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stabjax.inversion.data.base import Data, whitened
from stabjax.inversion.data.measured import CrossSections
from stabjax.inversion.solution import (
    how_unlikely,
)
from stabjax.uncertainty.verdict import POOR_CHANCE

# A change explains a poor fit if it leaves a fair one, or removes this share of the excess chi2.
_MOST = 0.5
# It must also lower chi2 by this many variances of what is left: three standard deviations.
_CLEAR = 9.0
# A point is an outlier if it is this many times the others' scatter from the fit.
_STRAY, _MOST_OUTLIERS = 4.0, 3
# Errors are seldom understated by more than this factor.
_LARGE_ERROR_FACTOR = 5.0


class Outliers(NamedTuple):
    places: list[tuple[int, int]]  # the data set and the point of each
    chi2: float  # without them


class Normalization(NamedTuple):
    data_set: int
    shift: float  # the share by which it is too high
    chi2: float  # with a fitted factor


class Scatter(NamedTuple):
    factor: float  # on the errors, that would make the fit fair
    has_trend: bool


Cause = Outliers | Normalization | Scatter


def likely_cause(
    chi2: float,
    freedom: int,
    data: Sequence[Data],
    residuals: Sequence[np.ndarray],
    slopes: Sequence[np.ndarray],
) -> Cause:
    """For each data set, `residuals` has one a point, and `slopes` its rows of the Jacobian."""
    return (
        _outliers(chi2, freedom, residuals)
        or _normalization(chi2, freedom, data, residuals, slopes)
        or _scatter(chi2, freedom, data, residuals)
    )


def _is_fair(chi2: float, freedom: int) -> bool:
    from scipy.special import chdtrc

    return freedom > 0 and chdtrc(freedom, max(chi2, 0.0)) >= POOR_CHANCE


def _outliers(chi2: float, freedom: int, residuals: Sequence[np.ndarray]) -> Outliers | None:
    places = [(n, point) for n, own in enumerate(residuals) for point in range(len(own))]
    squares = np.abs(np.concatenate(residuals)) ** 2
    worst = np.argsort(-squares)
    # Among few points, any misfit looks like an outlier.
    for count in range(1, min(_MOST_OUTLIERS, freedom // 10) + 1):
        left, spare = chi2 - squares[worst[:count]].sum(), freedom - count
        stray = squares[worst[count - 1]] > _STRAY**2 * max(left / spare, 1.0)
        if stray and _is_fair(left, spare):
            return Outliers([places[n] for n in sorted(worst[:count])], left)
    return None


def _normalization(
    chi2: float,
    freedom: int,
    data: Sequence[Data],
    residuals: Sequence[np.ndarray],
    slopes: Sequence[np.ndarray],
) -> Normalization | None:
    """Refit the linearised model with one more parameter: a factor on one set of cross sections."""
    gains = {}
    for number, one in enumerate(data):
        if isinstance(one, CrossSections) and one.normalization_error is None:
            # The whitened fit, which is what a factor changes.
            column = (
                residuals[number]
                - whitened([one], [one.differences(np.zeros(len(one.observed)), None)])[0]
            )
            rest = _beyond(column, number, slopes)
            pull, stiffness = column @ residuals[number], max(rest @ rest, 1e-12 * column @ column)
            gains[number] = pull**2 / stiffness, -pull / stiffness
    if not gains:
        return None
    number = max(gains, key=gains.__getitem__)
    gain, shift = gains[number]
    left, spare = max(chi2 - gain, 0.0), max(freedom - 1, 1)
    explains = _is_fair(left, spare) or gain > _MOST * (chi2 - spare)
    is_clear = gain >= _CLEAR * max(left / spare, 1.0)
    return Normalization(number, shift, left) if explains and is_clear else None


def _beyond(column: np.ndarray, number: int, slopes: Sequence[np.ndarray]) -> np.ndarray:
    """The part of a change in one data set's residuals that no change of parameters can mimic."""
    parts = [np.zeros(len(rows)) for rows in slopes]
    parts[number][: len(column)] = column
    change, jacobian = np.concatenate(parts), np.vstack(slopes)
    jacobian = jacobian / (np.linalg.norm(jacobian, axis=0) + 1e-300)
    return change - jacobian @ np.linalg.lstsq(jacobian, change, rcond=1e-7)[0]


def _scatter(
    chi2: float, freedom: int, data: Sequence[Data], residuals: Sequence[np.ndarray]
) -> Scatter:
    """Errors that are too small leave neighbours independent, and a wrong model does not."""
    in_order = [
        own[np.argsort(getattr(one, "angles", np.arange(len(own))), kind="stable")]
        for one, own in zip(data, residuals, strict=True)
    ]
    alike = sum(np.vdot(own[1:], own[:-1]).real for own in in_order) / chi2
    # For independent residuals, this correlation is 0 within 1 / sqrt(their number).
    has_trend = alike * sum(map(len, residuals)) ** 0.5 > 2
    return Scatter((chi2 / max(freedom, 1)) ** 0.5, has_trend)


def with_its_cause(
    chi2: float, freedom: int, cause: Cause, data: Sequence["Data"], space: str
) -> str:
    """The warning of a poor fit. `space` describes what was searched."""
    return f"The best fit is poor: {how_unlikely(chi2, freedom)}. {_cause(cause, data, space)}"


def _cause(cause: Cause, data: Sequence["Data"], space: str) -> str:
    if isinstance(cause, Outliers):
        named = " and ".join(_point(data, *place) for place in cause.places)
        return (
            f"The likely cause is an outlier: without {named}, chi2 would be under "
            f"{math.ceil(cause.chi2)}. "
            f"Check {'those values' if cause.places[1:] else 'that value'}."
        )
    if isinstance(cause, Normalization):
        which = f"data set {cause.data_set + 1}" if len(data) > 1 else "the data"
        return (
            f"The likely cause is the normalisation: {which} seems {abs(cause.shift):.0%} too "
            f"{'high' if cause.shift > 0 else 'low'}, and a fitted factor would bring chi2 to "
            "about "
            f"{cause.chi2:.0f}. Give a normalization_error (--normalization-error)."
        )
    too_narrow = f"that {space} within these bounds cannot describe the data"
    if cause.has_trend:
        return (
            f"Neighbouring points miss on the same side, so the likely cause is {too_narrow}. "
            "Search a wider or richer space, or allow for that with add_error (--add-error)."
        )
    if cause.factor > _LARGE_ERROR_FACTOR:
        return (
            f"The points miss by {cause.factor:.3g} times their errors, so the likely cause is a "
            f"wrong unit, energy or error, or {too_narrow}. Check those, or search a richer space."
        )
    return (
        f"The misses show no trend, so the likely cause is errors that are "
        f"{cause.factor:.2g} times "
        "too small. Check them, add to them with add_error (--add-error), or search a richer space."
    )


def _point(data: Sequence["Data"], number: int, point: int) -> str:
    one = data[number]
    where = f"point {point + 1}"
    if hasattr(one, "angles"):
        where = f"the point at {one.angles[point]:g} degrees"
    elif hasattr(one, "l"):
        where = f"the point at l = {one.l[point]}"
    return where + (f" of data set {number + 1}" if len(data) > 1 else "")

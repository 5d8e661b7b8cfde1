"""What the residuals show: the likely cause of a poor fit, and experiments that disagree.

Two experiments on one reaction are each divided by the same potential's prediction, which takes out
the diffraction and any small difference in energy. What the potential misses then cancels.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from stabjax.inversion.data.base import MANY, Data, name_of_set, scale_groups, whitened
from stabjax.inversion.data.measured import CrossSections, is_one_reaction
from stabjax.inversion.errors.hyperparameters import (
    MEDIAN_DEVIATE,
    WRONG_SCALE,
)
from stabjax.inversion.errors.model import differences, stated_variances
from stabjax.inversion.errors.usual import expected_scale_errors
from stabjax.inversion.result import Result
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

Vector = Float[np.ndarray, " points"]

_FEWEST_SHARED = 6  # angles
# Shapes disagree if they differ by so many times their errors. Interpolation and errors of the
# angles add something to any difference, so this is wider than chance alone would ask.
_OTHER_SHAPE = 2.5
_LEAST_DIFFERENCE = 0.05  # that is worth a word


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


class _Measured(NamedTuple):
    angles: Vector
    levels: Vector  # ln(data / prediction), with no fitted scale
    variances: Vector
    scale_error: float


def disagreements(result: Result) -> Iterator[str]:
    """A sentence for each pair of data sets that differ in scale or in shape."""
    data, groups = result.data, scale_groups(result.data)
    if len(data) >= MANY:  # whose error model names the sets that are wrong
        return
    places = [n for n, one in enumerate(data) if isinstance(one, CrossSections)]
    for first, second in combinations(places, 2):
        if groups[first] == groups[second] or not is_one_reaction(data[first], data[second]):
            continue
        # The one with more points is interpolated.
        dense, sparse = sorted((first, second), key=lambda n: -len(data[n].observed))
        a, b = _measured(result, dense), _measured(result, sparse)
        shared = (b.angles >= a.angles[0]) & (b.angles <= a.angles[-1])
        errors = np.sqrt(b.variances + np.interp(b.angles, a.angles, a.variances))[shared]
        if shared.sum() < _FEWEST_SHARED or not errors.all():
            continue
        apart = (b.levels - np.interp(b.angles, a.angles, a.levels))[shared]
        level = np.median(apart)
        spread, expected = np.median(abs(apart - level)) / MEDIAN_DEVIATE, np.median(errors)
        allowed = np.linalg.norm([a.scale_error, b.scale_error, spread / np.sqrt(len(apart))])
        names = [name_of_set(data, n) for n in (sparse, dense)]
        span = b.angles[shared][[0, -1]]
        if abs(level) > max(WRONG_SCALE * allowed, _LEAST_DIFFERENCE):
            yield of_other_scales(names, span, float(np.exp(level)), float(allowed))
        deviates = np.median(abs(apart - level) / errors) / MEDIAN_DEVIATE
        if deviates > _OTHER_SHAPE and spread > _LEAST_DIFFERENCE:
            yield of_other_shapes(names, span, float(spread), float(expected))


def _measured(result: Result, place: int) -> _Measured:
    data, errors = result.data[place], result.error_model and result.error_model[place]
    levels = np.asarray(differences(data, result.fit[place] / (result.normalization[place] or 1.0)))
    variances, order = stated_variances(data), np.argsort(data.abscissa)
    if errors:
        variances = variances + errors.independent_variances(data)
    scale_error = expected_scale_errors(result.data)[place]
    return _Measured(data.abscissa[order], levels[order], variances[order], scale_error)


def _of_a_pair(names: Sequence[str], span: np.ndarray, what: str) -> str:
    return (
        f"Two experiments disagree in {what}: from {span[0]:.3g} to {span[1]:.3g} degrees, where "
        f"both measured, {names[0]}"
    )


def of_other_scales(names: Sequence[str], span: np.ndarray, ratio: float, expected: float) -> str:
    return (
        f"{_of_a_pair(names, span, 'scale')} lies at {ratio:.3g} times {names[1]}, where 1 within "
        f"{expected:.0%} is expected. Check their units and normalisations."
    )


def of_other_shapes(names: Sequence[str], span: np.ndarray, spread: float, expected: float) -> str:
    return (
        f"{_of_a_pair(names, span, 'shape')} differs from {names[1]} by about {spread:.0%} beyond "
        f"their scales, where their errors allow {expected:.0%}. Check their angles, energies and "
        "resolutions, or fit each by itself."
    )

"""What a result warns of, each with its cure."""

import math
from collections.abc import Sequence
from itertools import compress
from typing import TYPE_CHECKING, NamedTuple

from stabjax.uncertainty.verdict import POOR_CHANCE, Status, Verdict

if TYPE_CHECKING:
    from stabjax.inversion.data.base import Data
    from stabjax.inversion.solution import Solution

# An estimate of the noise from fewer spare data than this is worth a warning.
_FEW_SPARE_DATA = 3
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


def of_a_solution(
    verdict: Verdict, best: dict[str, float], misfit: float, chi2: float | None, freedom: int
) -> tuple[str, ...]:
    """That of a poor fit comes first."""
    counts, warnings = f"{freedom + len(best)} data for {len(best)} unknowns", []
    if verdict.poor_fit:
        symptom = f"its misfit is {misfit:.2g}, which is more than likely noise explains"
        warnings.append(
            f"The best fit is poor: {symptom if chi2 is None else _unlikely(chi2, freedom)}. Check "
            "the data, its units and its errors, or search a wider or richer space."
        )
    warnings += [
        f"{name} presses on its bound at {best[name]:.4g}, and clearly better fits lie beyond it. "
        "Widen that bound."
        for name in compress(best, verdict.pressed)
    ]
    if names := ", ".join(compress(best, verdict.is_open)):
        warnings.append(
            f"The profiles of {names} did not reach the end of their valley, so the ranges and the "
            "uncertainty are lower limits. Fix a parameter that the data leaves open, or fit a "
            "combination of them that it determines."
        )
    if freedom < 0:
        warnings.append(f"There are fewer data than unknowns: {counts}.")
    if chi2 is None and freedom < _FEW_SPARE_DATA:
        how = "" if freedom <= 0 else " well"
        warnings.append(
            f"There are too few data to estimate the noise{how} ({counts}). Give errors or a "
            "noise level."
        )
    return tuple(warnings)


def inherited(solution: "Solution") -> tuple[str, ...]:
    """What anything that follows from a solution must repeat."""
    is_doubtful = solution.caveats or solution.status == Status.EXHAUSTED
    verdict = f"The verdict is {solution.verdict}, so all these fits may be wrong."
    excluded = len(solution.families) - len(solution.allowed_families)
    which = "One further family fits" if excluded == 1 else f"{excluded} further families fit"
    prior = f"{which} the data, and only the prior excludes {'it' if excluded == 1 else 'them'}."
    return (verdict,) * bool(is_doubtful) + solution.warnings + (prior,) * bool(excluded)


def _unlikely(chi2: float, freedom: int) -> str:
    return (
        f"chi2 is {chi2:.4g} for {max(freedom, 0)} degrees of freedom, which the stated errors "
        f"would give less than once in {1 / POOR_CHANCE:,.0f} times"
    )


def with_its_cause(
    chi2: float, freedom: int, cause: Cause, data: Sequence["Data"], space: str
) -> str:
    """The warning of a poor fit. `space` describes what was searched."""
    return f"The best fit is poor: {_unlikely(chi2, freedom)}. {_cause(cause, data, space)}"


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


def of_a_guessed_error(level: float) -> str:
    return f"There are too few data to find the added error, so {level:.0%} is a guess."


def of_a_large_added_error(level: float, most: float) -> str:
    return (
        f"The best fit is poor: it needs an added error of {level:.0%}, and a model that applies "
        f"needs under {most:.0%}. Check the data and its units, leave out the largest angles, or "
        "search a wider or richer space."
    )


def of_the_largest_size(count: int, noun: str) -> str:
    return f"No more than {count} {noun} were tried, and more may fit better."

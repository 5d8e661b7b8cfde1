"""Whether two experiments that measured one reaction agree with each other.

Each is divided by the same potential's prediction, which takes out the diffraction and any small
difference in energy. What the potential misses is then common to both, and cancels.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from stabjax.inversion.data.base import name_of_set, scale_groups
from stabjax.inversion.data.measured import CrossSections
from stabjax.inversion.errors.hyperparameters import (
    MEDIAN_DEVIATE,
    WRONG_SCALE,
    expected_scale_error,
)
from stabjax.inversion.errors.model import differences, stated_covariance
from stabjax.inversion.result import Result
from stabjax.scattering.collision import SAME_ENERGY

Vector = Float[np.ndarray, " points"]

_FEWEST_SHARED = 6  # angles
# Shapes disagree if they differ by so many times their errors. Interpolation and errors of the
# angles add something to any difference, so this is wider than chance alone would ask.
_OTHER_SHAPE = 2.5
_LEAST_DIFFERENCE = 0.05  # that is worth a word


class _Measured(NamedTuple):
    angles: Vector
    levels: Vector  # ln(data / prediction), with no fitted scale
    variances: Vector
    scale_error: float


def disagreements(result: Result) -> Iterator[str]:
    """A sentence for each pair of data sets that differ in scale or in shape."""
    data, groups = result.data, scale_groups(result.data)
    places = [n for n, one in enumerate(data) if isinstance(one, CrossSections)]
    for first, second in combinations(places, 2):
        if groups[first] == groups[second] or not _is_one_reaction(data[first], data[second]):  # type: ignore[arg-type]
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


def _is_one_reaction(first: CrossSections, second: CrossSections) -> bool:
    pairs = [
        c and (c.projectile_A, c.projectile_Z, c.A, c.Z)
        for c in (first.collision, second.collision)
    ]
    return pairs[0] == pairs[1] and bool(abs(2 * np.log(first.k / second.k)) <= SAME_ENERGY)


def _measured(result: Result, place: int) -> _Measured:
    data, errors = result.data[place], result.error_model and result.error_model[place]
    levels = np.asarray(differences(data, result.fit[place] / (result.normalization[place] or 1.0)))
    variances, order = np.diag(stated_covariance(data)), np.argsort(data.abscissa)
    if errors:
        variances = variances + errors.scatter**2 + errors.misses_among(len(levels)) ** 2
    scale_error = expected_scale_error(data)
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

"""The errors that measured data usually has: the prior of an error model's hyperparameters."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from stabjax.inversion.data.base import Data, by_scale
from stabjax.inversion.data.measured import AngularData, NormalizedData
from stabjax.inversion.errors.model import Errors, Size, Vector, is_relative
from stabjax.scattering.potentials.global_sets import light_ion

# ln scatter, ln defect, ln length and growth.
Hyperparameters = Float[np.ndarray, "*sets 4"]


class Usual(NamedTuple):
    """The length is a share of the measured range of angles."""

    medians: tuple[float, float, float, float]  # scatter, defect, length, growth
    spreads: tuple[float, float, float, float]  # of their logarithms; of the growth itself


# From measured distributions, by `experiments/systematics.py`.
USUAL = {
    "nucleon": Usual((0.025, 0.14, 0.2, 0.55), (0.89, 0.5, 0.78, 0.69)),
    "deuteron": Usual((0.008, 0.087, 0.17, 0.54), (0.97, 0.83, 0.78, 0.84)),
    "analysing power": Usual((0.004, 0.039, 0.14, 0.99), (1.2, 0.93, 0.66, 0.44)),
    "ion": Usual((0.047, 0.35, 0.077, 0.31), (1.0, 0.39, 0.92, 0.39)),
    "slow ion": Usual((0.017, 0.03, 0.14, 0.74), (1.2, 0.47, 0.52, 0.77)),
}
# The error of a scale, where none is stated. For cross sections it is about the root mean square
# of the scales of the same distributions. That of a beam's polarisation is a judgement. Fits cannot
# measure it, because a prediction that is out of step with the data fits better when it is smaller.
_SCALE_ERRORS = {
    "nucleon": 0.065,
    "deuteron": 0.065,
    "analysing power": 0.04,
    "ion": 0.075,
    "slow ion": 0.03,
}
# Also judgements. A total cross section is a ratio of counts, so it needs no detector's efficiency.
_SCALE_ERRORS_OF_INTEGRALS = {"total": 0.005, "reaction": 0.03, "elastic": 0.03}
# The ions of that sample are light ones, and these rows also serve heavy ions, electrons and a bare
# k. So their spreads are at least this.
_LEAST_SPREAD = np.array([1.0, 1.2, 0.5, 0.8])
# Nothing is known of data by wave, so its scatter is a share of its size within wide limits.
_BY_WAVE = Usual((0.01, 1.0, 1.0, 0.0), (2.5, 1.0, 1.0, 1.0))
# Above this Sommerfeld parameter forward scattering is Rutherford's, which has next to no defect.
_SLOW = 5.0
# The first search has so many times the usual scatter, which smooths its landscape, and allows so
# many times the usual error of the scale, in case that is wrong.
_FIRST_SCATTER, _FIRST_SCALE = 3.0, 5.0


def kind_of(data: Data) -> str | None:
    """Its row in `USUAL`."""
    if not isinstance(data, NormalizedData):
        return None
    if not is_relative(data):
        return "analysing power"
    ion = data.collision and light_ion(data.collision)
    other = "slow ion" if data.collision and data.collision.eta > _SLOW else "ion"
    return {"n": "nucleon", "p": "nucleon", "d": "deuteron"}.get(ion.name if ion else "", other)


def prior_of(
    data: Data, table: dict[str, Usual] = USUAL
) -> tuple[Hyperparameters, Hyperparameters]:
    """The means and the spreads of the hyperparameters' prior, for this data set."""
    usual = table.get(kind_of(data) or "", _BY_WAVE)
    scatter, defect, length, growth = usual.medians
    if isinstance(data, AngularData):
        length *= max(float(np.ptp(data.angles)), 1.0)
    elif usual is _BY_WAVE:
        scatter *= np.sqrt(np.mean(np.abs(data.signal) ** 2))
    means = np.log([scatter, defect, length, math.exp(growth)])
    is_varied = kind_of(data) in ("ion", "slow ion")
    return means, np.maximum(usual.spreads, _LEAST_SPREAD * is_varied)


def expected_scale_errors(data: Sequence[Data]) -> Float[np.ndarray, " sets"]:
    """The stated or the usual ones. They are 0 where there is no scale, and infinite if it is free.

    The sets of one experiment take the largest that any of them states.
    """

    def stated(one: Data) -> float:
        names = ("normalization_error", "systematic_error")
        return max(getattr(one, name, None) or 0.0 for name in names)

    def usual(one: Data, is_shared: bool) -> float:
        if isinstance(one, AngularData):
            return _SCALE_ERRORS[kind_of(one) or ""]
        return _SCALE_ERRORS_OF_INTEGRALS.get(getattr(one, "kind", ""), 0.0) * is_shared

    errors = np.zeros(len(data))
    for members in by_scale(data):
        largest = max(stated(data[place]) for place in members)
        errors[members] = [largest or usual(data[place], len(members) > 1) for place in members]
    return errors


def guessed(data: Sequence[Data]) -> tuple[Errors, ...]:
    """The usual errors, for a first search."""
    wider = np.log([_FIRST_SCATTER, 1, 1, 1])
    return tuple(
        rounded(errors_with(one, prior_of(one)[0] + wider, _FIRST_SCALE * scale_error))
        for one, scale_error in zip(data, expected_scale_errors(data), strict=True)
    )


def errors_with(
    data: Data, h: Hyperparameters, scale_error: float = 0.0, misses: Vector | None = None
) -> Errors:
    """The errors that have these hyperparameters, and these misses of the outliers."""
    has_angles = isinstance(data, AngularData)
    pivot = max(np.median(data.abscissa), 1.0) if has_angles else 90.0
    return Errors(
        scale_error=np.float64(scale_error) if scale_error else None,
        scatter=np.exp(h[0]),
        defect=np.exp(h[1]) * has_angles,
        pivot=np.float64(pivot),
        growth=h[3] * has_angles,
        length=np.exp(h[2]) if has_angles else np.float64(180.0),
        misses=np.zeros(len(data.observed)) if misses is None else misses,
        is_free=bool(scale_error == math.inf),
        redundancy=np.float64(1.0),
    )


def rounded(errors: Errors) -> Errors:
    """To three digits, so that the numbers in a report are the very ones that were used."""
    return jax.tree.map(to_three_digits, errors)


def to_three_digits(value: Size) -> np.ndarray:
    is_usual = np.isfinite(value) & (value != 0)
    places = 2 - np.floor(np.log10(np.where(is_usual, np.abs(value), 1.0)))
    up, down = 10.0 ** np.maximum(places, 0), 10.0 ** np.maximum(-places, 0)  # which are exact
    return np.round(value * up / down) * down / up

"""The measurements that could be made next, and how well."""

from typing import Any

import numpy as np

from stabjax.analysis import conditions
from stabjax.analysis.conditions import Beam
from stabjax.analysis.observables import OBSERVABLES, Observable, observable_named, observable_of
from stabjax.base.checks import constant, finite, positive, require
from stabjax.base.limits import MAX_L
from stabjax.inversion.data.base import Data
from stabjax.inversion.result import Result
from stabjax.scattering.collision import Collision

_ANGLES = np.arange(5.0, 176.0)
# A new experiment is taken to reach cross sections down to this share of the least measured.
_FAINTEST = 1e-4
# Errors of what was not measured before: a fraction of a cross section, or else absolute.
_USUAL_FRACTION, _USUAL_ERROR = 0.05, 0.02


def candidates(
    result: Result, angles: Any, energies: Any, k: Any, l: Any, observables: Any
) -> list[Data]:
    """A blank data set for each observable at each energy; the arguments are `suggest`'s."""
    chosen = conditions.measured_beams(result)
    if k is not None:
        require(energies is None, "give either energies or k, and not both.")
        chosen = conditions.given_beams(result, None, k)
    elif energies is not None:
        chosen = conditions.at_energies(chosen, energies)
    elif result.units is None:  # the paper's problem, whose potential is the same at every k
        chosen = [factor * float(data.k) for factor in (1, 0.5, 2) for data in result.data]

    kinds = _kinds(result, observables, angles, l)
    for across, name, given in (("angle", "angles", angles), ("wave", "l", l)):
        require(
            given is None or any(kind.across == across for kind in kinds),
            f"none of these observables takes {name}; leave that out, or name another.",
        )
    return [
        _blank(result, kind, beam, angles, l) for beam in dict.fromkeys(chosen) for kind in kinds
    ]


def expected_errors(
    result: Result, blank: Data, best: np.ndarray, given: float | None
) -> np.ndarray:
    """The error of each value of `blank`, on the scale of the best fit's prediction `best`."""
    assert result.noise is not None
    kind = observable_of(blank)
    like: list[Any] = [data for data in result.data if _alike(observable_of(data), kind)]
    relative = kind.limits[0] == 0
    if given is not None:
        size = float(positive("error", constant("error", given)))
    elif not like:
        size = _USUAL_FRACTION if relative else _USUAL_ERROR
    elif result.noise.source == "residuals":
        size = result.noise.level
    else:
        errors = [np.ravel(data.error / (data.observed if relative else 1.0)) for data in like]
        size = result.noise.level * float(np.median(np.concatenate(errors)))
    scale = abs(best) if relative and not kind.logarithmic else np.ones(len(best))
    return np.maximum(size * scale, 1e-100)


def measurable(result: Result, blank: Data, predictions: np.ndarray) -> np.ndarray:
    """Where the count rate allows a measurement, by the families' scaled `predictions`."""
    kind = observable_of(blank)
    like = [data for data in result.data if observable_of(data) is kind]
    if not (kind.logarithmic and like):
        return np.ones(predictions.shape[1], bool)
    factors = dict(zip(map(id, result.data), result.normalization, strict=True))
    least = min(np.min(data.observed) / (factors[id(data)] or 1.0) for data in like)
    return np.median(predictions, axis=0) >= np.log(_FAINTEST * least)


def _alike(first: Observable, second: Observable) -> bool:
    """Whether their errors compare: a cross section's is the same fraction as its ratio's."""
    return first is second or (first.logarithmic and second.logarithmic)


def _kinds(result: Result, names: Any, angles: Any, l: Any) -> list[Observable]:
    if names is not None:
        names = names.split(",") if isinstance(names, str) else list(names)
        require(bool(names), "the list of observables is empty.")
        return list(dict.fromkeys(observable_named(name) for name in names))
    kinds: list[Observable] = []
    for kind in map(observable_of, result.data):
        kinds += [kind] * (not any(_alike(kind, other) for other in kinds))
    asked = {"angle"} if angles is not None else set()
    asked |= {"wave"} if l is not None else set()
    kinds = [kind for kind in kinds if kind.across in asked or not asked]
    present = {kind.across for kind in kinds}
    if "wave" in asked - present:
        kinds.append(OBSERVABLES["phase_shifts"])
    if "angle" in asked | present or present == {"energy"}:
        kinds += [OBSERVABLES["cross_section"]] * (not any(kind.logarithmic for kind in kinds))
        kinds += [OBSERVABLES["analyzing_power"]] * result.space.has_spin_orbit
    return list(dict.fromkeys(kinds))


def _blank(result: Result, kind: Observable, beam: Beam, angles: Any, l: Any) -> Data:
    if kind.across == "angle":
        # Identical particles scatter alike to either side of 90 degrees.
        last = 90.0 if isinstance(beam, Collision) and beam.identical else 180.0
        return kind.blank(beam, _distinct("angles", angles, _ANGLES[last >= _ANGLES]))
    # A wave is hardly scattered once l exceeds k times the radius of the potential.
    k = beam.k if isinstance(beam, Collision) else beam
    reached = np.arange(min(int(k * result.space.extent) + 3, MAX_L) + 1)
    waves = conditions.waves_of(result, beam, _distinct("l", l, reached))
    return kind.blank(beam, *waves, absorbs=result.space.absorbs)


def _distinct(name: str, given: Any, default: np.ndarray) -> np.ndarray:
    places = default if given is None else np.unique(finite(name, given))
    require(places.size > 0, f"{name} is empty; give at least one.")
    return places

"""What to measure next.

The fits that the data allows predict different values for each possible measurement. The most
telling is the one on which they differ most, in units of its error. But neighbouring angles tell
the same thing, so after each choice the spread that it would explain is taken out. This is a
greedy D-optimal design, with the covariance of the fits' predictions in place of a linear model.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from stabjax.analysis.forecast import ensemble
from stabjax.analysis.observables import (
    OBSERVABLES,
    Beam,
    Observable,
    alike,
    at_energies,
    describe,
    given_beams,
    measured_beams,
    observable_named,
    observable_of,
    waves_of,
)
from stabjax.base.checks import MAX_L, Numbers, constant, finite, positive, require, whole
from stabjax.inversion.data.base import Data
from stabjax.inversion.result import Result, require_fit
from stabjax.inversion.solution import inherited
from stabjax.scattering.collision import Collision

# The measurements that could be made next, and how well.

_ANGLES = np.arange(5.0, 176.0)
# A new experiment is taken to reach cross sections down to this share of the least measured.
_FAINTEST = 1e-4
# Errors of what was not measured before: a fraction of a cross section, or else absolute.
_USUAL_FRACTION, _USUAL_ERROR = 0.05, 0.02


def candidates(
    result: Result,
    angles: Numbers | None,
    energies: Numbers | None,
    k: Numbers | None,
    l: Numbers | None,
    observables: Any,
) -> list[Data]:
    """A blank data set for each observable at each energy; the arguments are `suggest`'s."""
    chosen = measured_beams(result)
    if k is not None:
        require(energies is None, "give either energies or k, and not both.")
        chosen = given_beams(result, None, k)
    elif energies is not None:
        chosen = at_energies(chosen, energies)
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
    like: list[Any] = [data for data in result._weighted if alike(observable_of(data), kind)]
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


def _kinds(
    result: Result, names: Any, angles: Numbers | None, l: Numbers | None
) -> list[Observable]:
    if names is not None:
        names = names.split(",") if isinstance(names, str) else list(names)
        require(bool(names), "the list of observables is empty.")
        return list(dict.fromkeys(observable_named(name) for name in names))
    kinds: list[Observable] = []
    for kind in map(observable_of, result.data):
        kinds += [kind] * (not any(alike(kind, other) for other in kinds))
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


def _blank(
    result: Result, kind: Observable, beam: Beam, angles: Numbers | None, l: Numbers | None
) -> Data:
    if kind.across == "angle":
        # Identical particles scatter alike to either side of 90 degrees.
        last = 90.0 if isinstance(beam, Collision) and beam.identical else 180.0
        return kind.blank(beam, _distinct("angles", angles, _ANGLES[last >= _ANGLES]))
    # A wave is hardly scattered once l exceeds k times the radius of the potential.
    k = beam.k if isinstance(beam, Collision) else beam
    reached = np.arange(min(int(k * result.space.extent) + 3, MAX_L) + 1)
    l = _distinct("l", l, reached)
    if isinstance(beam, Collision) and beam.exchange == 1:
        l = l[l % 2 == 0]
        require(l.size > 0, f"{beam} has no odd waves, as the two are identical; give an even l.")
    waves = waves_of(result, beam, l)
    return kind.blank(beam, *waves, absorbs=result.space.absorbs)


def _distinct(name: str, given: Any, default: np.ndarray) -> np.ndarray:
    places = default if given is None else np.unique(finite(name, given))
    require(places.size > 0, f"{name} is empty; give at least one.")
    return places


# A spread needs far fewer evaluations than the edges of a band.
_BUDGET = 400
# All that fits lies a few standard errors from the best, so even a repeat of a measured point
# spreads by about its error. Under this many bits, a spread of 1.7 errors, little is to be had.
_WORTHWHILE = 1.0


@dataclass(frozen=True)
class Suggestion:
    """One measurement, of an `observable` at an `angle` or in the wave `l`, `j`, or of neither.

    Attributes:
        collision: None where the data has a bare `k`.
        gain: What it would tell, in bits, beyond the rows before it: log2 of the factor by which
            it narrows the spread of its own predictions.
        error: The error assumed of it: a fraction for a differential cross section, else absolute.
    """

    collision: Collision | None
    angle: float | None
    observable: str
    gain: float
    k: float
    l: int | None
    j: float | None
    error: float

    def __str__(self) -> str:
        beam: Beam = self.collision or self.k
        place = "" if self.angle is None else f" at {self.angle:g} degrees"
        place += "" if self.l is None else f" at l = {self.l}"
        place += "" if self.j is None else f", j = {self.j:g}"
        return f"{self.observable}{place}, {describe(beam)}: {self.gain:.1f} bits"


class Suggestions(tuple[Suggestion, ...]):
    """Rows in order: each is the most telling, given those before it.

    `warnings` are those of the fits that they would tell apart.
    """

    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        lines = [f"  {place}. {row}" for place, row in enumerate(self, 1)]
        if self[0].gain < _WORTHWHILE:
            lines.append("None would tell much. Smaller errors or another energy may.")
        lines += [f"Warning: {text}" for text in self.warnings]
        return "\n".join(["Measure next, each given those before it:", *lines])


def suggest(
    result: Result,
    angles: Any = None,
    energies: Any = None,
    *,
    count: int = 5,
    observables: Any = None,
    k: Any = None,
    l: Any = None,
    error: float | None = None,
) -> Suggestions:
    """The `count` measurements that would best tell apart the potentials that fit.

    Args:
        angles: Those within reach, in centre-of-mass degrees. By default every degree from 5 to
            175 at which the cross section is at least 1e-4 of the least that was measured.
        energies: Laboratory energies within reach; by default the data's.
        observables: One name or several, as in `predict`. By default what was measured, and the
            analysing power too if the potential has a spin-orbit term.
        k: Wave numbers, for data with a bare k; by default the data's, their halves and doubles.
        l: Partial waves; by default all that the potential reaches.
        error: Of a new point: a fraction for cross sections, and else absolute. By default the
            median of the data's, with all that an error model adds to them; without any, 5% of a
            cross section and 0.02 of anything else.
    """
    require_fit(result, "improve on")
    count = whole("count", count, 1, 1000)
    require(
        result.noise is not None,
        "there are too few data to estimate the noise, so nothing is known to fit within it; "
        "invert again with errors or a noise level.",
    )
    sets = candidates(result, angles, energies, k, l, observables)
    points, predictions, warnings = ensemble(result, sets, _BUDGET)
    weights = _shares(result, points)

    rows, columns = [], []
    for data, values in zip(sets, predictions, strict=True):
        errors = expected_errors(result, data, values[0], error)
        kept = np.isfinite(values).all(axis=0)
        if angles is None:
            kept &= measurable(result, data, values[: len(result.families)])
        rows += [(data, int(place), errors[place]) for place in np.flatnonzero(kept)]
        columns.append((values - weights @ values)[:, kept] / errors[kept])
    require(bool(rows), "no angle has a cross section large enough to measure; give some angles.")
    spreads = np.sqrt(weights)[:, None] * np.hstack(columns)
    chosen = Suggestions(_row(*rows[best], gain) for best, gain in most_telling(spreads, count))
    chosen.warnings = tuple(dict.fromkeys(inherited(result) + warnings))
    return chosen


def most_telling(spreads: np.ndarray, count: int) -> Iterator[tuple[int, float]]:
    """Columns and their gains in bits. `spreads.T @ spreads` is their covariance, over errors.

    A complex column is two measurements, of its real and its imaginary part.
    """
    parts = np.stack([spreads.real, spreads.imag] if np.iscomplexobj(spreads) else [spreads])
    unused = np.ones(spreads.shape[1], bool)
    for _ in range(min(count, len(unused))):
        covariances = np.einsum("apc,bpc->cab", parts, parts)
        variances = np.maximum(np.linalg.eigvalsh(covariances), 0.0)
        gains = np.log1p(variances).sum(axis=1) / np.log(4)
        best = int(np.where(unused, gains, -1.0).argmax())
        yield best, float(gains[best])
        unused[best] = False
        for part in range(len(parts)):
            # Conditioning on one noisy value, applied to a square root of the covariance.
            column = parts[part, :, best]
            root = np.sqrt(1 + column @ column)
            parts = parts - column[:, None] * (column @ parts)[:, None] / (root * (1 + root))


def _shares(result: Result, points: np.ndarray) -> np.ndarray:
    """Weights that give each family the same say, however small or poor it is."""
    members = [
        (n, one.point if one.points is None else one.points)
        for n, one in enumerate(result.families)
    ]
    known = np.vstack([rows for _, rows in members]) / result.space.width
    owners = np.concatenate([np.full(len(np.atleast_2d(rows)), n) for n, rows in members])
    scaled = points / result.space.width
    family = owners[np.argmin(np.sum(known**2, axis=1) - 2 * scaled @ known.T, axis=1)]
    weights = 1 / np.bincount(family)[family]
    return weights / weights.sum()


def _row(data: Data, place: int, error: float, gain: float) -> Suggestion:
    def entry(name: str) -> Any:
        values = getattr(data, name, None)
        return None if values is None else values[place].item()

    name = observable_of(data).name
    return Suggestion(
        data.collision,
        entry("angles"),
        name,
        gain,
        float(data.k),
        entry("l"),
        entry("j"),
        float(error),
    )

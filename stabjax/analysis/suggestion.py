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

from stabjax.analysis.candidates import candidates, expected_errors, measurable
from stabjax.analysis.conditions import Beam, describe
from stabjax.analysis.forecast import ensemble
from stabjax.analysis.observables import observable_of
from stabjax.base.checks import require, whole
from stabjax.inversion.data.base import Data
from stabjax.inversion.result import Result, require_fit
from stabjax.scattering.collision import Collision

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
    """Rows in order: each is the most telling, given those before it."""

    def __repr__(self) -> str:
        lines = [f"  {place}. {row}" for place, row in enumerate(self, 1)]
        if self[0].gain < _WORTHWHILE:
            lines.append("None would tell much. Smaller errors or another energy may.")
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
            median of the data's.
    """
    require_fit(result, "improve on")
    count = whole("count", count, 1, 1000)
    require(
        result.noise is not None,
        "there are too few data to estimate the noise, so nothing is known to fit within it; "
        "invert again with errors or a noise level.",
    )
    sets = candidates(result, angles, energies, k, l, observables)
    points, predictions, _ = ensemble(result, sets, _BUDGET)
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
    return Suggestions(_row(*rows[best], gain) for best, gain in most_telling(spreads, count))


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

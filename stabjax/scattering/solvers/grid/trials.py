"""The quantity that is to converge, its trials on a grid, and by how much two trials differ."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from stabjax.base.checks import MAX_L, require
from stabjax.base.rows import Blocks, map_rows
from stabjax.scattering.potentials.norms import Potential, as_rows
from stabjax.scattering.solvers.grid.survey import probed_parameters, with_slopes
from stabjax.scattering.solvers.mesh import Grid
from stabjax.scattering.solvers.solver import Solver, build, rounded_up, steps_needed
from stabjax.scattering.solvers.waves import Channels, Field, Waves, WaveTable

# A pytree that is called with waves, which may have leading axes. It needs only arithmetic and
# indexing, so a trial reads a table of them with no program to compile for each number of angles.
Reading = Callable[[Waves | WaveTable], Any]

WAVES_AT_A_TIME = 8  # one vector of a CPU
# Nearly every nuclear problem fits in the second, so an inversion compiles one program for trials.
FEW_WAVES, MANY_WAVES = 32, 128
_WORTH_A_THREAD = 50_000  # steps times waves
_FEWEST_STEPS = 1024  # of a trial's program. Spare ones cost little, and most problems fit.
# Derivatives converge to this multiple of the tolerance, as a share of the largest wave's.
_SLOPE_SHARE = 10.0


class Quantity:
    """Something that follows from the partial waves. This description stays on the host."""

    lmax: int | None = None  # the highest wave that it needs; None for a sum over all
    is_relative: bool = False  # whether it needs tiny shifts or absorption to their own precision

    @property
    def lengths(self) -> int:
        """The power of length in its unit."""
        return 0

    def shape(self, channels: Channels) -> tuple[int, ...]:
        """What a user is given, of the one flat row that is read."""
        return ()

    def for_trials(self) -> "list[Quantity]":
        """What must converge for it to, in concrete numbers."""
        return [self]

    def reading(self, field: Field, grid: Grid, channels: Channels) -> Reading:
        raise NotImplementedError

    def allowed(self, values: np.ndarray, tolerance: float) -> np.ndarray | float:
        """The error that meets the tolerance, for each of one row of values for each probe."""
        raise NotImplementedError

    def tolerated(self, values: np.ndarray, tolerance: float) -> np.ndarray | float:
        """The error past which a grid of the user's own is warned of."""
        return self.allowed(values, 10 * tolerance)

    def error(self, values: np.ndarray, reference: np.ndarray) -> np.ndarray:
        return abs(values - reference)

    def describe(self, error: float, value: complex) -> str:
        """As in "cross sections may be off by 2%"."""
        raise NotImplementedError


def highest_summed(grid: Grid, channels: Channels) -> int:
    """Waves beyond the grid's own are padding, and change no result."""
    return channels.lmax if grid.lmax is None else min(grid.lmax, channels.lmax)


def share_allowed(tolerance: float) -> float:
    """Of a cross section: 0.1% at the default tolerance, and still only 3% at 1000 times it."""
    return min(1e3 * tolerance, math.sqrt(tolerance))


def at_most(error: float) -> str:
    """One digit, rounded up."""
    if not 0 < error < math.inf:
        return "any amount"
    unit = 10.0 ** math.floor(math.log10(error))
    return f"{math.ceil(error / unit) * unit:.3g}"


def _whole_vectors(lmax: float) -> int:
    """The next lmax whose number of waves is a multiple of those that are solved at a time."""
    return int(lmax // WAVES_AT_A_TIME + 1) * WAVES_AT_A_TIME - 1


def enough_waves(k: float, radius: float) -> int:
    """Past l = kr, phase shifts fall faster than exponentially, on the scale (kr)^(1/3)."""
    size = k * radius
    lmax = _whole_vectors(size + 5 * size ** (1 / 3) + 3)
    require(lmax <= MAX_L, f"this needs {lmax:,} partial waves, over the limit; check k and units.")
    return lmax


@dataclass(frozen=True)
class Trial:
    grid: Grid
    channels: Channels
    waves: WaveTable  # with a row for each probe
    slopes: np.ndarray | None  # of S, with the axes (probe, parameter, channel)
    readings: list[Reading]

    @cached_property
    def values(self) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            return [reading(self.waves) for reading in self.readings]

    def up_to(self, lmax: int) -> "Trial":
        """As if no higher wave were scattered."""
        kept = self.channels.l <= lmax
        waves, slopes = _changed(lambda array: np.where(kept, array, 0.0), self.waves, self.slopes)
        return dataclasses.replace(self, waves=waves, slopes=slopes)


def _changed(
    change: Callable[[np.ndarray], np.ndarray], waves: WaveTable, slopes: np.ndarray | None
) -> tuple[WaveTable, np.ndarray | None]:
    """With `change` applied to each array whose last axis is the channels."""
    changed, slopes = jax.tree.map(change, (dataclasses.replace(waves, distant=None), slopes))
    return dataclasses.replace(changed, distant=waves.distant), slopes


class Miss(NamedTuple):
    """The worst difference between two trials."""

    size: float  # in units of what is allowed
    error: float
    value: Any
    quantity: Quantity | None  # None for a derivative

    def describe(self, factor: float = 1.0) -> str:
        if self.quantity is None:
            share = 100 * factor * self.error / (abs(self.value) + 1e-300)
            return f"derivatives may be off by {at_most(share)}%"
        return self.quantity.describe(factor * self.error, self.value)


def _waves(solver: Solver, row: tuple[Potential, Array]) -> tuple[WaveTable, None]:
    return solver(row[0]).tabulated(), None


def _waves_with_slopes(solver: Solver, row: tuple[Potential, Array]) -> tuple[WaveTable, Array]:
    (waves, _), (_, slopes) = with_slopes(lambda p: (w := solver(p), w.scattered), row[0])
    return waves.tabulated(), slopes


@dataclass(frozen=True)
class Bench:
    """The probes, and what must converge for all but the share `spared` of them."""

    probes: Potential
    field: Field
    quantities: Sequence[Quantity]
    tolerance: float
    slopes: bool = False
    spared: float = 0.0
    waves: int = MANY_WAVES  # the fewest of a trial's program
    block: int = 1  # probes side by side

    @property
    def is_summed(self) -> bool:
        return any(one.lmax is None for one in self.quantities)

    @property
    def least_lmax(self) -> int:
        return max(one.lmax or 0 for one in self.quantities)

    def run(self, grid: Grid) -> Trial:
        """Sizes are rounded far up, so that few programs serve all trials."""
        lmax = self.least_lmax
        if self.is_summed:
            assert grid.radius is not None
            needed = enough_waves(self.field.k, grid.layout.outer if grid.layout else grid.radius)
            grid = dataclasses.replace(grid, lmax=max(lmax, needed))
            lmax = min(rounded_up(max(lmax, needed) + 1, self.waves, (1,)) - 1, MAX_L)
        room, steps = _FEWEST_STEPS, steps_needed(self.probes, grid)
        while room < steps:
            room *= 4
        careful = any(one.is_relative for one in self.quantities)
        solved = min(_whole_vectors(lmax), MAX_L)
        solver = build(self.probes, self.field, grid, solved, room=room, careful=careful)
        function = _waves_with_slopes if self.slopes else _waves
        blocks = Blocks(self.block, uses_threads=self.block * steps * solved > _WORTH_A_THREAD)
        waves, slopes = map_rows(function, solver, as_rows(self.probes), blocks)
        channels = Channels(lmax, self.field.spin)
        waves, slopes = _changed(lambda array: array[..., : len(channels.l)], waves, slopes)
        readings = [one.reading(self.field, grid, channels) for one in self.quantities]
        return Trial(grid, channels, waves, slopes, readings)

    def compare(self, trial: Trial, reference: Trial, *, lenient: bool = False) -> Miss:
        tables: list[tuple[Quantity | None, Any, Any, Any]] = []
        for one, values, best in zip(self.quantities, trial.values, reference.values, strict=True):
            allowed = (one.tolerated if lenient else one.allowed)(best, self.tolerance)
            tables.append((one, one.error(values, best), best, allowed))
        if trial.slopes is not None and reference.slopes is not None:
            error, largest = _slope_errors(trial.slopes, reference.slopes)
            share = _SLOPE_SHARE * self.tolerance * (100 if lenient else 1)
            tables.append((None, error, largest, share * largest + self._least_slopes()))

        misses = [Miss(0.0, 0.0, 0.0, None)]
        for quantity, error, values, allowed in tables:
            if not error.size:
                continue
            with np.errstate(all="ignore"):
                sizes = np.nan_to_num(error / (allowed + 1e-300), nan=np.inf, posinf=np.inf)
            probe = np.argsort(sizes.max(axis=1))[-1 - int(self.spared * len(sizes))]
            place = (probe, sizes[probe].argmax())
            misses.append(Miss(float(sizes[place]), float(error[place]), values[place], quantity))
        return max(misses, key=lambda miss: miss.size)

    def _least_slopes(self) -> np.ndarray:
        """A parameter whose whole value moves S by less than rounding has no derivative to find."""
        sizes = abs(np.hstack([a.reshape(len(a), -1) for a in jax.tree.leaves(self.probes)]))
        sizes = sizes[:, probed_parameters(sizes.shape[1])]
        return np.divide(1e-14, sizes, out=np.zeros(sizes.shape), where=sizes > 1e-6)


def _slope_errors(slopes: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each probe and parameter, the largest error and the largest derivative."""
    count = max(slopes.shape[-1], reference.shape[-1])
    first, second = (
        np.pad(np.nan_to_num(a), ((0, 0), (0, 0), (0, count - a.shape[-1])))
        for a in (slopes, reference)
    )
    return abs(first - second).max(axis=-1), abs(second).max(axis=-1)

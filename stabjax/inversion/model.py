"""All data sets of a problem as one model, whose program does not grow with their number.

Solvers and readings of one kind are padded to common sizes and stacked, and the program maps over
the stack. Sizes come from a short ladder, so that other targets and energies reuse it.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int, PyTree

from stabjax.base.checks import MAX_L
from stabjax.base.pytree import Array, pytree, replace, signature, stacked, static, take
from stabjax.base.rows import Blocks
from stabjax.inversion.data.base import Data, as_real
from stabjax.inversion.groups import EnergyGroup
from stabjax.inversion.spaces.base import Space
from stabjax.scattering.observables.partial import WaveReading
from stabjax.scattering.solvers.grid.quantity import Reading
from stabjax.scattering.solvers.mesh import Grid
from stabjax.scattering.solvers.solver import Solver, build, rounded_up, steps_needed
from stabjax.scattering.solvers.waves import Waves
from stabjax.search.likelihood import Residuals
from stabjax.search.objective import BlockSizes

_DOUBLING = (1,)
# For data by wave. Each is a fifth or so above the last, and a little above a usual choice of lmax.
_WAVES = (7, 14, 19, 24, 28, 34, 44, 54, 68, 84)
_VECTOR = 8  # on a mesh, so many waves take as long as one


class Sizes(NamedTuple):
    steps: int
    waves: int
    points: int  # of a data set, unless it is a single number
    residuals: int

    @classmethod
    def needed(
        cls,
        sets: Sequence[Data],
        groups: Sequence[EnergyGroup],
        room: float = 1.0,
        *,
        is_padded: bool = True,
    ) -> "Sizes":
        """With `room` times the steps of these grids."""
        steps = max(steps_needed(group.example, group.setup.grid) for group in groups)
        waves = max(group.setup.lmax for group in groups) + 1
        points = max(len(one.observed) for one in sets)
        if not is_padded:
            waves = min(_VECTOR * -(-waves // _VECTOR), MAX_L + 1) if steps else waves
            return cls(steps, waves, points, sum(one.residual_count for one in sets))
        steps = steps and rounded_up(round(room * steps), 128, _DOUBLING)
        if any(one.lmax is None for one in sets):
            residuals = rounded_up(sum(one.residual_count for one in sets), 128)
            waves, points = rounded_up(waves, 16), rounded_up(points, 64, _DOUBLING)
            return cls(steps, min(waves, MAX_L + 1), points, residuals)
        # Data by wave has few waves, and each is costly.
        waves = _VECTOR * -(-waves // _VECTOR) if steps else _few_more(waves)
        points = waves * -(-points // waves)
        residuals = sum(points * one.residual_count // len(one.observed) for one in sets)
        return cls(steps, min(waves, MAX_L + 1), points, residuals)

    @classmethod
    def common(cls, sizes: Iterable["Sizes"]) -> "Sizes":
        return cls(*map(max, zip(*sizes, strict=True)))

    @property
    def blocks(self) -> BlockSizes:
        """The fastest in trials on two cores. On a mesh the waves fill a CPU's vectors."""
        if self.steps:
            return BlockSizes(
                Blocks(64, uses_threads=True),
                Blocks(2, uses_threads=True),
            )
        return BlockSizes(Blocks(1024), Blocks(32, uses_threads=True))


def _few_more(count: int) -> int:
    return next((rung for rung in _WAVES if rung >= count), rounded_up(count, 104, (4, 5, 6, 7)))


@pytree
class Solvers:
    """From what a space realizes to the waves of every energy group, stacked by kind of solver.

    Each has the laboratory energy and the target's A and Z. A stack of one has no first axis.
    """

    space: Space
    stacks: tuple[tuple[Solver, Float[Array, "*groups 3"]], ...]

    def __call__(self, realized: PyTree) -> list[Waves]:
        def solve(group: tuple[Solver, Array]) -> Waves:
            solver, conditions = group
            return solver(self.space.localize(realized, *conditions))

        return [
            (solve if stack[1].ndim == 1 else _mapped(solve))(stack)
            for stack in jax.tree.map(jnp.asarray, self.stacks)
        ]


@pytree
class _Readings:
    """Readings of one kind from one stack of solvers."""

    stack: int = static()
    readings: Reading
    groups: Int[Array, " readings"] | None  # of their groups in that stack; None for one of one

    def __call__(self, stacks: list[Waves]) -> Float[Array, " predictions"]:
        waves, readings = stacks[self.stack], jax.tree.map(jnp.asarray, self.readings)
        if self.groups is None:
            return as_real(readings(waves))

        def one_row(row: tuple[Reading, Array]) -> Array:
            reading, group_number = row
            return as_real(reading(jax.tree.map(lambda a: jnp.atleast_2d(a)[group_number], waves)))

        return _mapped(one_row)((readings, jnp.asarray(self.groups))).ravel()


@pytree
class Readout:
    """From the waves to the real predictions for some data sets, in order, and then padding."""

    kinds: tuple[_Readings, ...]
    # Among all that is read. -1 is a 1, for priors and padding. None takes all, as it is read.
    places: Int[Array, " residuals"] | None
    size: int = static()  # with the padding

    def __call__(self, stacks: list[Waves]) -> Residuals:
        if self.places is None:
            return self.kinds[0](stacks)
        return jnp.concatenate([*(kind(stacks) for kind in self.kinds), jnp.ones(1)])[self.places]


def _mapped(function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """Over a stack: in turn on a CPU, whose cache one member's batch fills, and else at once."""
    in_turn, at_once = partial(lax.map, function), jax.vmap(function)
    return lambda stack: lax.platform_dependent(stack, cpu=in_turn, default=at_once)


def bare(space: Space) -> Space:
    """Without what only the solver needs, so that other tails and grids compile nothing."""
    return replace(space, tail=(), grid=Grid())


class Assembly:
    """The solvers for some energy groups, and the readout of any of the groups' data sets."""

    def __init__(self, space: Space, groups: Sequence[EnergyGroup], sizes: Sizes) -> None:
        self.groups = groups
        self._solvers = [_solver(group, sizes) for group in groups]
        self._stacks = _alike(self._solvers)
        stacks = (
            _stacked([(self._solvers[n], groups[n].conditions) for n in stack], len(stack) == 1)
            for stack in self._stacks
        )
        self.solvers = Solvers(bare(space), tuple(stacks))

    def readout(self, sets: dict[int, Data], points: int, residuals: int) -> Readout:
        """`sets` are by their places among the groups' members."""
        kinds, places, read = [], {}, 0
        for number, stack in enumerate(self._stacks):
            members = [
                _Member.of(
                    place, sets[place], points, group_number, self.groups[n], self._solvers[n]
                )
                for group_number, n in enumerate(stack)
                for place in self.groups[n].members
                if place in sets
            ]
            for kind in _alike([(one.reading, one.padded.observed) for one in members]):
                own, is_single = [members[n] for n in kind], len(stack) == len(kind) == 1
                readings = _stacked([one.reading for one in own], is_single)
                groups = None if is_single else np.array([one.group_number for one in own])
                kinds.append(_Readings(number, readings, groups))
                for one in own:
                    inside = sets[one.place].places_among(len(one.padded.observed))
                    places[one.place] = np.where(inside < 0, -1, read + inside)
                    read += len(as_real(one.padded.observed))
        order, first = np.concatenate([places[place] for place in sets]), kinds[0]
        if read == residuals == len(self._solvers[0].channels.l) and _takes_all(first, order):
            every = replace(first.readings, channel=None)
            return Readout((replace(first, readings=every),), None, residuals)
        padded = np.pad(order, (0, residuals - len(order)), constant_values=-1)
        return Readout(tuple(kinds), padded, residuals)


def _takes_all(kind: _Readings, order: np.ndarray) -> bool:
    """Whether the data is l = 0, 1, 2, ... Picking those would take half as long as solving."""
    if kind.groups is not None or not isinstance(kind.readings, WaveReading):
        return False
    waves, picked = np.arange(len(order)), kind.readings.channel[: len(order)]
    return np.array_equal(order, waves) and np.array_equal(picked, waves)


def _solver(group: EnergyGroup, sizes: Sizes) -> Solver:
    field, grid, lmax = group.setup.field, group.setup.grid, sizes.waves - 1
    return build(group.example, field, grid, lmax, room=sizes.steps, careful=group.careful)


class _Member(NamedTuple):
    place: int  # among the data sets
    group_number: int  # of its solver in the stack
    padded: Data
    reading: Reading

    @classmethod
    def of(
        cls,
        place: int,
        data: Data,
        points: int,
        group_number: int,
        group: EnergyGroup,
        solver: Solver,
    ) -> "_Member":
        padded = data.padded(points)
        reading = padded.quantity().reading(group.setup.field, group.setup.grid, solver.channels)
        return cls(place, group_number, padded, reading)


def _stacked(trees: Sequence[PyTree], is_single: bool) -> PyTree:
    return take(stacked(trees), 0) if is_single else stacked(trees)


def _alike(trees: Sequence[PyTree]) -> list[list[int]]:
    """The places of the trees, in groups that can be stacked."""
    groups: dict[Hashable, list[int]] = {}
    for place, tree in enumerate(trees):
        groups.setdefault(signature(tree), []).append(place)
    return list(groups.values())

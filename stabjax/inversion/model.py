"""All data sets of a problem as one model, grouped by collision, each group on its own grid.

Solvers and readings of one kind are padded to common sizes and stacked, and the program maps over
the stack. Padding come from a short ladder, so that other targets and energies reuse it.
"""

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int, PyTree

from stabjax.base.checks import MAX_L, is_traced
from stabjax.base.pytree import Array, pytree, replace, signature, stacked, static, take
from stabjax.base.rows import Blocks
from stabjax.base.tuning.tracing import untraced
from stabjax.inversion.data.base import Data, as_real
from stabjax.inversion.spaces.base import Space
from stabjax.scattering.observables.partial import WaveReading
from stabjax.scattering.potentials.layers import Layers
from stabjax.scattering.potentials.norms import Potential
from stabjax.scattering.solvers.grid.convergence import Demand
from stabjax.scattering.solvers.grid.preparation import Setup, known_field, prepare
from stabjax.scattering.solvers.grid.trials import MANY_WAVES, Quantity, Reading
from stabjax.scattering.solvers.mesh import Grid
from stabjax.scattering.solvers.solver import Solver, build, rounded_up, steps_needed
from stabjax.scattering.solvers.waves import Channels, Field, Waves
from stabjax.search.domain import Points
from stabjax.search.likelihood import Residuals
from stabjax.search.objective import BlockSizes, Objective

SAMPLE = Demand(is_sample=True, probes=16, waves=MANY_WAVES)
# A draft only has to lead the search into the right valleys. It begins by leaving out this share
# of the potential, and its predictions are right to this share of the data's errors.
_DRAFT_CUT, _DRAFT_ERRORS = 1e-3, 0.5
_FINAL_ERRORS = 0.02  # the same share on the final grid, where it adds 0.0004 to chi2 for a datum
# Exact data, or nearly so, is drafted to this share of the tolerance, and fitted to at most this.
_EXACT_DRAFT, _EXACT_FINAL = 0.05, 1e-3

_DOUBLING = (1,)
# For data by wave. Each is a fifth or so above the last, and a little above a usual choice of lmax.
_WAVES = (7, 14, 19, 24, 28, 34, 44, 54, 68, 84)
_VECTOR = 8  # on a mesh, so many waves take as long as one
_PRECISION_OF_SINGLE = 1e-4  # the share of a cost that rounding then hides


class EnergyGroup(NamedTuple):
    """The data sets that one solution of the radial equation serves."""

    members: tuple[int, ...]
    conditions: np.ndarray  # the laboratory energy, and the target's A and Z
    example: Potential  # a batch of its potentials
    setup: Setup
    careful: bool


@dataclass(frozen=True)
class _WithinErrors(Quantity):
    """A data set's quantity, which converges to a share of its errors."""

    data: Data
    own: Quantity
    share: float
    floor: float  # as a share of what the tolerance allows

    def __post_init__(self) -> None:
        vars(self).update(lmax=self.own.lmax, is_relative=self.own.is_relative)

    def reading(self, field: Field, grid: Grid, channels: Channels) -> Reading:
        return self.own.reading(field, grid, channels)

    def allowed(self, values: np.ndarray, tolerance: float) -> np.ndarray | float:
        errors = self.data.precision(values)
        least = self.floor * self.own.allowed(values, tolerance)
        return least if errors is None else np.maximum(self.share * errors, least)

    def tolerated(self, values: np.ndarray, tolerance: float) -> np.ndarray | float:
        return np.inf  # the quantity itself speaks for a grid of the user's own

    def error(self, values: np.ndarray, reference: np.ndarray) -> np.ndarray:
        return self.own.error(values, reference)

    def describe(self, error: float, value: complex) -> str:
        return self.own.describe(error, value)


def has_draft(sets: Sequence[Data], space: Space) -> bool:
    """Whether the search may run on a coarser grid than its result is worked out on."""
    if is_traced((sets, space)) or space.grid.step:
        return False
    return not isinstance(space.potential(space.lower), Layers)


def energy_groups(
    sets: Sequence[Data], space: Space, *, near: Points | None = None, draft: bool = False
) -> list[EnergyGroup]:
    """Grids that have converged for the whole space, or `near` some points; or drafts for it."""
    places: dict[Any, list[int]] = {}
    for place, one in enumerate(sets):
        key = one.collision or (place if is_traced(one.k) else (float(one.k), one.spin))
        places.setdefault(key, []).append(place)
    probes = space.probes()
    # The radius of layers bounds their grid, so it is always made for the whole space.
    near = None if near is None or isinstance(probes, Layers) else np.atleast_2d(near)
    demand = SAMPLE._replace(draft=_DRAFT_CUT if draft else None)

    groups = []
    for members in places.values():
        own = [sets[place] for place in members]
        collision = own[0].collision
        conditions = np.array(
            [collision.energy, collision.A, collision.Z] if collision else [0, 1, 0], float
        )
        with nullcontext() if is_traced(probes) else untraced():
            if near is None:
                example = space.localize(probes, *conditions)
            else:
                example = space.potential_for(near, collision)
        k = None if collision else own[0].k
        field = known_field(example, k, collision, space.tail, own[0].spin)
        quantities = [q for one in own for q in _quantities(one, draft)]
        setup = prepare(example, field, space.grid, quantities, demand)
        careful = any(one.is_relative for one in quantities)
        groups.append(EnergyGroup(tuple(members), conditions, example, setup, careful))
    return groups


def _quantities(data: Data, draft: bool) -> list[Quantity]:
    own = data.quantity()
    if draft:
        return [_WithinErrors(data, own, _DRAFT_ERRORS, _EXACT_DRAFT)]
    if data.error is None or is_traced(data):
        return own.for_trials()
    return [*own.for_trials(), _WithinErrors(data, own, _FINAL_ERRORS, _EXACT_FINAL)]


def reach_of(group: EnergyGroup) -> tuple[float, float]:
    layout = group.setup.grid.layout
    return (layout.inner, layout.outer) if layout else (0.0, 0.0)


def reaching(group: EnergyGroup, reach: tuple[float, float], given: Grid) -> EnergyGroup:
    """With a mesh that covers these radii too, for profiles that lead away from the best fits."""
    grid, (inner, outer) = group.setup.grid, reach
    layout = grid.layout
    if not layout or layout.edges or layout.distant_tail or layout.distant_potential:
        return group
    # Beyond twice its own radius, the other mesh is there for a far corner of the space.
    outer = min(max(layout.outer, outer), 2 * layout.outer)
    layout = dataclasses.replace(layout, inner=min(layout.inner, inner), outer=outer)
    grid = dataclasses.replace(grid, radius=given.radius or outer, layout=layout)
    return group._replace(setup=group.setup._replace(grid=grid))


class Padding(NamedTuple):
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
    ) -> "Padding":
        """With `room` times the steps of these grids."""
        steps = max(steps_needed(group.example, group.setup.grid) for group in groups)
        waves = max(group.setup.lmax for group in groups) + 1
        points = max(len(one.observed) for one in sets)
        if not is_padded:
            waves = min(_VECTOR * -(-waves // _VECTOR), MAX_L + 1) if steps else waves
            return cls(steps, waves, points, sum(one.residual_count for one in sets))
        steps = steps and rounded_up(round(room * steps), 128, _DOUBLING)
        if any(one.lmax is None for one in sets):
            residuals = rounded_up(sum(one.residual_count for one in sets), 64)
            waves, points = rounded_up(waves, 16), rounded_up(points, 32, _DOUBLING)
            return cls(steps, min(waves, MAX_L + 1), points, residuals)
        # Data by wave has few waves, and each is costly.
        waves = _VECTOR * -(-waves // _VECTOR) if steps else _few_more(waves)
        points = waves * -(-points // waves)
        residuals = sum(points * one.residual_count // len(one.observed) for one in sets)
        return cls(steps, min(waves, MAX_L + 1), points, residuals)

    @classmethod
    def common(cls, sizes: Iterable["Padding"]) -> "Padding":
        return cls(*map(max, zip(*sizes, strict=True)))

    @property
    def blocks(self) -> BlockSizes:
        """The fastest in trials on two cores. On a mesh the waves fill a CPU's vectors."""
        if self.steps:
            return BlockSizes(
                Blocks(64, uses_threads=True),
                Blocks(1, uses_threads=True),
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


def in_single_precision(objective: Objective) -> Objective:
    """Plain layers are then solved twice as fast on a CPU, to about 1e-7 of their largest phase."""

    def rough(part: object) -> object:
        return replace(part, single=True) if type(part) is Solver else part

    model = jax.tree.map(rough, objective.model, is_leaf=lambda part: isinstance(part, Solver))
    return replace(objective, model=model, precision=np.float64(_PRECISION_OF_SINGLE))


def bare(space: Space) -> Space:
    """Without what only the solver needs, so that other tails and grids compile nothing."""
    return replace(space, tail=(), grid=Grid())


class Assembly:
    """The solvers for some energy groups, and the readout of any of the groups' data sets."""

    def __init__(self, space: Space, groups: Sequence[EnergyGroup], padding: Padding) -> None:
        self.groups = groups
        self._solvers = [_solver(group, padding) for group in groups]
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


def _solver(group: EnergyGroup, padding: Padding) -> Solver:
    field, grid, lmax = group.setup.field, group.setup.grid, padding.waves - 1
    return build(group.example, field, grid, lmax, room=padding.steps, careful=group.careful)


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

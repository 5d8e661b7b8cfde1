"""All data sets of a problem as one model, grouped by collision, each group on its own grid.

Solvers and readings of one kind are padded to common sizes and stacked, and the program maps over
the stack. Padding come from a short ladder, so that other targets and energies reuse it.
"""

import dataclasses
import math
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
from stabjax.base.pytree import Array, joined, pytree, replace, signature, stacked, static, take
from stabjax.base.rows import Blocks, Devices, devices_for_one_fit, spread
from stabjax.base.tuning.tracing import untraced
from stabjax.inversion.data.base import MANY, Data, as_real
from stabjax.inversion.spaces.base import Space
from stabjax.scattering.observables.partial import HIGH_BARRIER, PartialWaves, WaveReading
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

# Collisions share a grid within these factors of k and of the target's A.
_BAND_OF_K, _BAND_OF_A = 1.4, 2.2
# Their data is read in pieces of so many points, and a CPU takes so many collisions at a time.
_PIECE, _AT_A_TIME = 32, 4

_DOUBLING, _FINE = (1,), tuple(range(8, 16))
# For data by wave. Each is a fifth or so above the last, and a little above a usual choice of lmax.
_WAVES = (7, 14, 19, 24, 28, 34, 44, 54, 68, 84)
_VECTOR = 8  # on a mesh, so many waves take as long as one
_PRECISION_OF_SINGLE = 1e-4  # the share of a cost that rounding then hides


class EnergyGroup(NamedTuple):
    """The data sets that one solution of the radial equation serves."""

    members: tuple[int, ...]
    conditions: np.ndarray  # its `Space.site`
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
    if is_traced((sets, space)) or space.grid.step or shares_grids(sets, space):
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

    def example_for(one: Data) -> Potential:
        with nullcontext() if is_traced(probes) else untraced():
            if near is None:
                return space.localize(probes, *space.site(one.collision))
            return space.potential_for(near, one.collision)

    def field_of(one: Data, example: Potential) -> Field:
        k = None if one.collision else one.k
        return known_field(example, k, one.collision, space.tail_for(one.collision), one.spin)

    def on_one_grid(alike: list[list[int]]) -> list[EnergyGroup]:
        """It is chosen at the greatest k, for the largest target too, and for the widest angles."""
        firsts = [sets[members[0]] for members in alike]
        leader, tested = firsts[0], [sets[place] for members in alike for place in members]
        example = example_for(leader)
        if alike[1:]:
            sites = [space.site(one.collision) for one in firsts]
            leader = max(firsts, key=lambda one: float(one.k))
            ends = (firsts[n] for n in np.argsort(np.array(sites)[:, 1])[[0, -1]])
            example = joined(*(example_for(one) for one in (leader, *ends)))
            tested = [max(tested, key=_momentum_transfer)]
        quantities = [q for one in tested for q in _quantities(one, draft)]
        quantities += [PartialWaves(None, as_phase=False)] * bool(alike[1:])
        setup = prepare(example, field_of(leader, example), space.grid, quantities, demand)
        layout = setup.grid.layout
        if alike[1:] and (not layout or layout.edges):  # whose cells fit one potential alone
            return [group for members in alike for group in on_one_grid([members])]
        careful = any(sets[n].quantity().is_relative for members in alike for n in members)
        careful |= any(one.is_relative for one in quantities)
        return [
            EnergyGroup(
                tuple(members),
                np.array(space.site(one.collision), float),
                example,
                setup._replace(field=field_of(one, example)),
                careful,
            )
            for members, one in zip(alike, firsts, strict=True)
        ]

    bands: dict[Hashable, list[list[int]]] = {}
    is_shared = near is None and shares_grids(sets, space)
    for number, members in enumerate(places.values()):
        bands.setdefault(_band(sets[members[0]]) if is_shared else number, []).append(members)
    groups = [group for alike in bands.values() for group in on_one_grid(alike)]
    return sorted(groups, key=lambda group: group.members)


def shares_grids(sets: Sequence[Data], space: Space) -> bool:
    """Many collisions have one grid for each band of similar ones, which serves the whole space."""
    is_measured = all(one.collision and one.lmax is None for one in sets)
    return is_measured and space.is_smooth and len({one.collision for one in sets}) >= MANY


def _band(data: Data) -> Hashable:
    pair = data.collision
    assert pair is not None
    sizes = math.log(pair.k, _BAND_OF_K) // 1, math.log(pair.A, _BAND_OF_A) // 1
    return pair.projectile, pair.spin, pair.exchange, pair.eta > HIGH_BARRIER, *sizes


def _momentum_transfer(data: Data) -> float:
    return float(data.k) * np.sin(np.radians(np.max(getattr(data, "angles", 0.0))) / 2)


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
        if len(groups) >= MANY and all(one.lmax is None for one in sets):
            points = _PIECE
        if not is_padded:
            waves = min(_VECTOR * -(-waves // _VECTOR), MAX_L + 1) if steps else waves
            return cls(steps, waves, points, sum(one.residual_count for one in sets))
        steps = steps and rounded_up(round(room * steps), 128, _DOUBLING)
        if any(one.lmax is None for one in sets):
            rungs = _FINE if len(sets) >= MANY else (2, 3)
            residuals = rounded_up(sum(one.residual_count for one in sets), 64, rungs)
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

    Each has its site. A stack of one has no first axis.
    """

    space: Space
    stacks: tuple[tuple[Solver, Float[Array, "*groups site"]], ...]
    devices: Devices = static(default=())

    def __call__(self, realized: PyTree) -> list[Waves]:
        def solve(group: tuple[Solver, Array]) -> Waves:
            solver, conditions = group
            return solver(self.space.localize(realized, *conditions))

        return [
            (solve if stack[1].ndim == 1 else _mapped(solve, self.devices))(stack)
            for stack in jax.tree.map(jnp.asarray, self.stacks)
        ]


@pytree
class _Readings:
    """Readings of one kind from one stack of solvers."""

    stack: int = static()
    readings: Reading
    groups: Int[Array, " readings"] | None  # of their groups in that stack; None for one of one
    devices: Devices = static(default=())

    def __call__(self, stacks: list[Waves]) -> Float[Array, " predictions"]:
        waves, readings = stacks[self.stack], jax.tree.map(jnp.asarray, self.readings)
        if self.groups is None:
            return as_real(readings(waves))

        def one_row(row: tuple[Reading, Array]) -> Array:
            reading, group_number = row
            return as_real(reading(jax.tree.map(lambda a: jnp.atleast_2d(a)[group_number], waves)))

        return _mapped(one_row, self.devices)((readings, jnp.asarray(self.groups))).ravel()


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


def _mapped(function: Callable[[PyTree], PyTree], devices: Devices) -> Callable[[PyTree], PyTree]:
    """Over a stack: in turn on a CPU, whose cache one member's batch fills, and else at once."""

    def in_turn(stack: PyTree) -> PyTree:
        is_filled = len(jax.tree.leaves(stack)[0]) % (2 * _AT_A_TIME) == 0
        return lax.map(function, stack, batch_size=_AT_A_TIME if is_filled else None)

    on_one_device = partial(lax.platform_dependent, cpu=in_turn, default=jax.vmap(function))
    return partial(spread, on_one_device, devices)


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
        self._is_large = len(groups) >= MANY
        self._devices = devices_for_one_fit() if self._is_large else ()
        self._solvers = [_solver(group, padding, self._is_large) for group in groups]
        self._stacks = _alike(self._solvers)
        stacks = (
            _stacked(
                [(self._solvers[n], groups[n].conditions) for n in self._filled(stack)],
                len(stack) == 1,
            )
            for stack in self._stacks
        )
        self.solvers = Solvers(bare(space), tuple(stacks), self._devices)

    def _filled(self, stack: list[Any]) -> list[Any]:
        """A long stack is padded to whole blocks on each device."""
        block = 2 * _AT_A_TIME * max(len(self._devices), 1)
        return stack + stack[-1:] * (-len(stack) % block * (len(stack) >= MANY))

    def readout(self, sets: dict[int, Data], points: int, residuals: int) -> Readout:
        """`sets` are by their places among the groups' members."""
        kinds, read = [], 0
        places: dict[int, list[np.ndarray]] = {place: [] for place in sets}
        for number, stack in enumerate(self._stacks):
            members = [
                _Member.of(place, piece, points, group_number, self.groups[n], self._solvers[n])
                for group_number, n in enumerate(stack)
                for place in self.groups[n].members
                if place in sets
                for piece in _pieces(sets[place], points)
            ]
            for kind in _alike([(one.reading, one.padded.observed) for one in members]):
                own, is_single = (
                    [members[n] for n in self._filled(kind)],
                    len(stack) == len(kind) == 1,
                )
                readings = _stacked([one.reading for one in own], is_single)
                groups = None if is_single else np.array([one.group_number for one in own])
                kinds.append(_Readings(number, readings, groups, self._devices))
                for n, one in enumerate(own):
                    if n < len(kind):
                        places[one.place].append(np.where(one.inside < 0, -1, read + one.inside))
                    read += len(as_real(one.padded.observed))
        order, first = np.concatenate([piece for own in places.values() for piece in own]), kinds[0]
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


def _solver(group: EnergyGroup, padding: Padding, is_one_of_many: bool) -> Solver:
    """Of many collisions, the slow ones are in a stack of their own, with half the waves."""
    is_slow = is_one_of_many and 2 * group.setup.lmax < padding.waves
    field, grid, lmax = group.setup.field, group.setup.grid, padding.waves // (1 + is_slow) - 1
    return build(group.example, field, grid, lmax, room=padding.steps, careful=group.careful)


class _Member(NamedTuple):
    place: int  # among the data sets
    group_number: int  # of its solver in the stack
    padded: Data
    inside: np.ndarray  # the place of each residual in what is read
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
        return cls(place, group_number, padded, data.places_among(len(padded.observed)), reading)


def _pieces(data: Data, points: int) -> list[Data]:
    """Only angular data can be longer than `points`. The prior of its scale goes with the last."""
    count = len(data.observed)
    if count <= points:
        return [data]
    *firsts, last = map(data._taking, np.split(np.arange(count), range(points, count, points)))
    return [*(replace(one, normalization_error=None) for one in firsts), last]


def _stacked(trees: Sequence[PyTree], is_single: bool) -> PyTree:
    return take(stacked(trees), 0) if is_single else stacked(trees)


def _alike(trees: Sequence[PyTree]) -> list[list[int]]:
    """The places of the trees, in groups that can be stacked."""
    groups: dict[Hashable, list[int]] = {}
    for place, tree in enumerate(trees):
        groups.setdefault(signature(tree), []).append(place)
    return list(groups.values())

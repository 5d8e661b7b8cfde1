"""The data sets of a problem, grouped by collision, each group with the grid that it needs."""

import dataclasses
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from stabjax.base.checks import is_traced
from stabjax.base.tuning.tracing import untraced
from stabjax.inversion.data.base import Data
from stabjax.inversion.spaces.base import Space
from stabjax.scattering.potentials.layers import Layers
from stabjax.scattering.potentials.norms import Potential
from stabjax.scattering.solvers.field import Field
from stabjax.scattering.solvers.grid.convergence import Demand
from stabjax.scattering.solvers.grid.preparation import Setup, known_field, prepare
from stabjax.scattering.solvers.grid.quantity import Quantity, Reading
from stabjax.scattering.solvers.grid.trials import MANY_WAVES
from stabjax.scattering.solvers.mesh import Grid
from stabjax.scattering.solvers.waves import Channels
from stabjax.search.domain import Points

SAMPLE = Demand(is_sample=True, probes=16, waves=MANY_WAVES)
# A draft only has to lead the search into the right valleys. It begins by leaving out this share
# of the potential, and its predictions are right to this share of the data's errors.
_DRAFT_CUT, _DRAFT_ERRORS = 1e-3, 0.5
_FINAL_ERRORS = 0.02  # the same share on the final grid, where it adds 0.0004 to chi2 for a datum
# Exact data, or nearly so, is drafted to this share of the tolerance, and fitted to at most this.
_EXACT_DRAFT, _EXACT_FINAL = 0.05, 1e-3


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

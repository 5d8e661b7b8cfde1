"""Which solutions are one family: those between which good fits lead."""

import jax.numpy as jnp
import numpy as np
from jax import vmap
from jaxtyping import Bool, Float, Int

from stabjax.base.compiled import jitted
from stabjax.base.pytree import Array, replace
from stabjax.base.rows import map_rows
from stabjax.search.additions import RESOLUTION
from stabjax.search.domain import Domain, Point, Points
from stabjax.search.likelihood import Scalar, sum_of_squares
from stabjax.search.objective import Objective, fits_at
from stabjax.search.slide import Path
from stabjax.uncertainty.exploration import Exploration, Profiles

# Each solution looks for a way to this many of the nearest better ones.
_NEIGHBOURS = 3
_SHARES = np.arange(1, 6) / 6  # of the way between two solutions, at which blends are tried


def paths_to_neighbours(
    points: Points, gaps: Float[Array, "solutions solutions"], fits: Array
) -> tuple[Profiles, Int[Array, " paths"]]:
    """The paths from each solution that fits to its neighbours, and where each leads."""
    count = len(points)
    gaps = jnp.where(np.tri(count, k=-1, dtype=bool) & fits[:, None] & fits, gaps, jnp.inf)
    own = np.repeat(np.arange(count), _NEIGHBOURS)
    nearest = jnp.argsort(gaps, axis=1, stable=True)[:, :_NEIGHBOURS].ravel()
    zeros = np.zeros(len(own))
    paths = Path(points[own], zeros.astype(int), zeros, points[nearest], zeros)
    return Profiles(paths, zeros, jnp.isfinite(gaps[own, nearest]), own), nearest


def costs_of_blends(objective: Objective, explored: Exploration) -> Float[Array, " blends"]:
    """Between the goal of each path to a neighbour and both its ends; 0 where it has arrived.

    Blending objects, not parameters, joins different descriptions of nearly one object.
    """
    blends, wanted = _blends(objective.domain, explored)
    if not objective.domain.blends_objects:
        return fits_at(objective, blends[0], wanted).cost
    plain = replace(objective, quantities=None)
    return map_rows(_cost_of_a_blend, plain, blends, objective.blocks.descents, wanted)


@jitted
def _blends(domain: Domain, explored: Exploration) -> tuple[tuple[Array, ...], Array]:
    """The points in between, their two parents and their shares; and which are wanted."""
    count = _NEIGHBOURS * len(explored.solutions)
    starts, goals = explored.done.paths.start[:count], explored.done.paths.goal[:count]
    ends = explored.ends.points[:count]
    arrived = vmap(domain.distance)(goals, ends) <= RESOLUTION * vmap(domain.norm)(goals)
    wanted = jnp.tile(explored.done.wanted[:count] & ~arrived, 2 * len(_SHARES))
    first = jnp.tile(jnp.vstack([starts, ends]), (len(_SHARES), 1))
    second, shares = jnp.tile(goals, (2 * len(_SHARES), 1)), np.repeat(_SHARES, 2 * count)
    return (first + shares[:, None] * (second - first), first, second, shares), wanted


def _cost_of_a_blend(objective: Objective, blend: tuple[Point, Point, Point, Scalar]) -> Scalar:
    solved = objective.model.solve(objective.domain.blend(*blend[1:]))
    return sum_of_squares(objective.residuals_of(solved, blend[0]))


def leaders(
    explored: Exploration, neighbours: Int[Array, " paths"], blend_costs: Array
) -> Int[Array, " solutions"]:
    """For each solution, the first of those that it is connected with, which is their best."""
    count = len(explored.solutions)
    fit = blend_costs.reshape(len(_SHARES), 2, -1) <= explored.region.ceiling
    is_joined = explored.done.wanted[: len(neighbours)] & fit.all(axis=0).any(axis=0)
    links: Bool[Array, ...] = (neighbours[:, None] == np.arange(count)) & is_joined[:, None]
    links = jnp.any(links.reshape(count, _NEIGHBOURS, count), axis=1)
    connected = links | links.T | np.eye(count, dtype=bool)
    for _ in range((count - 1).bit_length()):  # each squaring doubles the length of the chains
        connected = jnp.any(connected[:, :, None] & connected, axis=1)
    return jnp.argmax(connected, axis=1)

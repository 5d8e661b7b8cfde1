"""Which solutions are one family: those between which good fits lead."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import vmap
from jaxtyping import Float, Int

from stabjax.base.compiled import jitted
from stabjax.base.pytree import Array, replace, take
from stabjax.base.rows import map_rows
from stabjax.search.additions import RESOLUTION
from stabjax.search.domain import Domain, Point, Points
from stabjax.search.likelihood import Scalar, sum_of_squares
from stabjax.search.objective import Objective, fits_at
from stabjax.search.slide import Path
from stabjax.uncertainty.exploration import Profiles

# Each solution looks for a way to this many of the nearest better ones.
_NEIGHBOURS = 3
_SHARES = np.arange(1, 6) / 6  # of the way between two solutions, at which blends are tried


class Links(NamedTuple):
    """Paths from each solution that fits to its nearest better ones, and then to itself."""

    profiles: Profiles
    neighbours: Int[Array, " paths"]  # where each of the former leads


def links_among(points: Points, gaps: Float[Array, "solutions solutions"], fits: Array) -> Links:
    """A path to itself gives the exploration a solution's own values."""
    count, places = len(points), np.arange(len(points))
    gaps = jnp.where(np.tri(count, k=-1, dtype=bool) & fits[:, None] & fits, gaps, jnp.inf)
    own = np.repeat(places, _NEIGHBOURS)
    nearest = jnp.argsort(gaps, axis=1, stable=True)[:, :_NEIGHBOURS].ravel()
    wanted = jnp.append(jnp.isfinite(gaps[own, nearest]), fits & (fits.sum() > 1))
    origins, zeros = np.append(own, places), np.zeros(len(wanted))
    goals = jnp.vstack([points[nearest], points])
    paths = Path(points[origins], zeros.astype(int), zeros, goals, zeros)
    return Links(Profiles(paths, zeros, wanted, origins), nearest)


def costs_of_blends(objective: Objective, links: Links, ends: Points) -> Float[Array, " blends"]:
    """Between the goal of each path to a neighbour and both its ends; 0 where it has arrived.

    Blending objects, not parameters, joins different descriptions of nearly one object.
    """
    blends, wanted = _blends(objective.domain, links, ends)
    if not objective.domain.blends_objects:
        return fits_at(objective, blends[0], wanted).cost
    plain = replace(objective, quantities=None)
    return map_rows(_cost_of_a_blend, plain, blends, objective.blocks.descents, wanted)


@jitted
def _blends(domain: Domain, links: Links, ends: Points) -> tuple[tuple[Array, ...], Array]:
    """The points in between, their two parents and their shares; and which are wanted."""
    count = len(links.neighbours)
    ((starts, _, _, goals, _), _, is_tried, _), ends = take((links.profiles, ends), slice(count))
    arrived = vmap(domain.distance)(goals, ends) <= RESOLUTION * vmap(domain.norm)(goals)
    # The first blend is never used, since the best solution has no better neighbour. Evaluating it
    # anyway compiles this step now, and not in the middle of some later inversion.
    wanted = jnp.tile(is_tried & ~arrived, 2 * len(_SHARES)).at[0].set(True)
    first = jnp.tile(jnp.vstack([starts, ends]), (len(_SHARES), 1))
    second, shares = jnp.tile(goals, (2 * len(_SHARES), 1)), np.repeat(_SHARES, 2 * count)
    return (first + shares[:, None] * (second - first), first, second, shares), wanted


def _cost_of_a_blend(objective: Objective, blend: tuple[Point, Point, Point, Scalar]) -> Scalar:
    solved = objective.model.solve(objective.domain.blend(*blend[1:]))
    return sum_of_squares(objective.residuals_of(solved, blend[0]))


def leaders(links: Links, blend_costs: Array, ceiling: Scalar) -> Int[Array, " solutions"]:
    """For each solution, the first of those that it is connected with, which is their best."""
    neighbours, count = links.neighbours, len(links.neighbours) // _NEIGHBOURS
    fit = blend_costs.reshape(len(_SHARES), 2, -1) <= ceiling
    is_joined = links.profiles.wanted[: len(neighbours)] & fit.all(axis=0).any(axis=0)
    leads_to = (neighbours[:, None] == np.arange(count)) & is_joined[:, None]
    direct = jnp.any(leads_to.reshape(count, _NEIGHBOURS, count), axis=1)
    connected = direct | direct.T | np.eye(count, dtype=bool)
    for _ in range((count - 1).bit_length()):  # each squaring doubles the length of the chains
        connected = jnp.any(connected[:, :, None] & connected, axis=1)
    return jnp.argmax(connected, axis=1)

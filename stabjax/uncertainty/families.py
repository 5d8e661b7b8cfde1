"""Which solutions are one family: those between which good fits lead."""

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from stabjax.base.programs import is_needed, namespace, scan
from stabjax.base.rows import BRIEF, RowMap
from stabjax.search.additions import RESOLUTION
from stabjax.search.domain import Domain, Point, Points
from stabjax.search.evaluation import Evaluator
from stabjax.search.likelihood import Scalar
from stabjax.uncertainty.profile import Path, Region

# Each solution looks for a way to this many of the nearest better ones.
NEIGHBOURS = 3
# Shares of the way between two solutions. The middle is the likeliest not to fit, so it is first.
_BLENDS = np.array([3, 2, 4, 1, 5]) / 6


def distances_and_norms(
    domain: Domain, first: Points, second: Points, wanted: Array | None = None
) -> tuple[Float[Array, " count"], Float[Array, " count"]]:
    """The distance between the two points of each pair, and the norm of the first."""
    return RowMap(_distance_and_norm, domain, BRIEF, "distance")((first, second), wanted)


def _distance_and_norm(domain: Domain, pair: tuple[Point, Point]) -> tuple[Scalar, Scalar]:
    return domain.distance(*pair), domain.norm(pair[0])


def paths_to_neighbours(
    points: Points, gaps: Float[Array, "solutions solutions"], fits: Array
) -> tuple[Path, Bool[Array, " paths"], Int[Array, " paths"]]:
    """From each solution that fits, `NEIGHBOURS` paths; which are wanted; and where each leads."""
    xp, count = namespace(points, gaps, fits), len(points)
    gaps = xp.where(np.tri(count, k=-1, dtype=bool) & fits[:, None], gaps, np.inf)
    own = np.repeat(np.arange(count), NEIGHBOURS)
    nearest = xp.argsort(gaps, axis=1, stable=True)[:, :NEIGHBOURS].ravel()
    zeros = np.zeros(len(own))
    paths = Path(points[own], zeros.astype(int), zeros, points[nearest], zeros, zeros)
    return paths, xp.isfinite(gaps[own, nearest]), nearest


def are_joined(
    evaluator: Evaluator, region: Region, paths: Path, ends: Points, wanted: Array
) -> Bool[Array, " paths"]:
    """Whether each path arrived, or blends of its start or its end with the goal all fit.

    Blending objects, not parameters, joins different descriptions of nearly one object.
    """
    xp = namespace(paths, ends, wanted)
    gaps, norms = distances_and_norms(evaluator.objective.domain, paths.goal, ends, wanted)
    arrived = wanted & (gaps <= RESOLUTION * norms)
    if not is_needed(wanted & ~arrived):
        return arrived
    first, second = xp.concatenate([paths.start, ends]), xp.tile(paths.goal, (2, 1))

    def try_the_next(fitted: Array, share: Scalar) -> tuple[Array, None]:
        costs = evaluator.blended_costs(first, second, xp.full(len(first), share), fitted)
        return fitted & (costs <= region.ceiling), None

    fitted, _ = scan(try_the_next, xp.tile(wanted & ~arrived, 2), _BLENDS)
    return arrived | fitted.reshape(2, -1).any(axis=0)


def leaders(neighbours: Int[Array, " paths"], joined: Array) -> Int[Array, " solutions"]:
    """For each solution, the first of those that it is connected with, which is their best."""
    xp, count = namespace(neighbours, joined), len(neighbours) // NEIGHBOURS
    links = (neighbours[:, None] == np.arange(count)) & joined[:, None]
    links = links.reshape(count, NEIGHBOURS, count).any(axis=1)
    connected = links | links.T | np.eye(count, dtype=bool)
    for _ in range(count.bit_length()):  # each squaring doubles the length of the chains
        connected = (1.0 * connected) @ connected > 0
    return xp.argmax(connected, axis=1)

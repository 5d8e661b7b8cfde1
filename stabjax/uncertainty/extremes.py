"""The least and greatest value of very many quantities, such as a curve, among the good fits.

A few are profiled at a time, spread evenly along the curve, each from the known fit that takes it
furthest. Every point on the way counts for all of them, so later ones begin near their ends.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from stabjax.base.checks import EitherArray
from stabjax.search.evaluation import Evaluator, Linearized
from stabjax.search.objective import Objective
from stabjax.uncertainty.exploration import to_extremes
from stabjax.uncertainty.profile import Region, profile

Points = Float[np.ndarray, "points parameters"]

# A quantity may have several peaks in one valley, so the region is cut into this many cells at
# least, and each keeps records of its own.
_CELLS = 8
_AT_A_TIME = 16  # quantities, which keeps the cores busy
# It ends when a pass over all the quantities widens no range by this share.
_SETTLED = 0.003


class Survey(NamedTuple):
    """Points that fit, the families' leaders first, and the quantities at each."""

    points: Points
    values: Float[np.ndarray, "points quantities"]


def survey(
    objective: Objective, delta_chi2: float, seeds: Points, leaders: int, count: int, budget: int
) -> Survey:
    """Points among which the first `count` of the objective's quantities reach their extremes.

    `seeds` are fits that are known, of which the first `leaders` are the families' best. No more
    profiles are begun once `budget` evaluations have been spent.
    """
    evaluator, width, unknowns = Evaluator(objective), objective.domain.width, seeds.shape[1]
    at = evaluator.linearized(seeds)
    region = Region(seeds[0], at.linear.cost[0], np.float64(delta_chi2))  # type: ignore[arg-type]
    fits = (at.linear.cost <= region.ceiling) | (np.arange(len(seeds)) < leaders)
    found = [at.values[fits, : unknowns + count]]
    centres = spread_out(seeds[fits], width, max(_CELLS, leaders), leaders) / width

    def witness(at: Linearized) -> None:
        found.append(at.values[at.linear.cost <= region.ceiling, : unknowns + count])

    turns = np.arange(-(-count // _AT_A_TIME))
    # By the golden ratio, each turn's quantities lie in the widest gaps that the earlier ones left.
    order = np.argsort(np.argsort(turns * (5**0.5 - 1) / 2 % 1))
    before = np.zeros(count)
    for turn in itertools.cycle(order):
        values = np.concatenate(found)
        if turn == order[0]:
            with np.errstate(invalid="ignore"):
                spans = np.ptp(values[:, unknowns:], axis=0)
                if found[1:] and not np.any(spans > (1 + _SETTLED) * before):
                    break
            before = spans
        if budget <= 0:
            break
        points = values[:, :unknowns]
        cell = np.argmin(np.sum(centres**2, axis=1) - 2 * (points / width) @ centres.T, axis=1)
        aims = unknowns + np.arange(turn, count, len(turns))
        members = cell == np.arange(len(centres))[:, None]
        paths, wanted, _ = to_extremes(points, values, members, aims[:0], aims)
        budget -= max(int(profile(evaluator, region, paths, wanted, witness).evaluations.sum()), 1)
    values = np.concatenate(found)
    return Survey(values[:, :unknowns], values[:, unknowns:])


def spread_out(points: Points, width: EitherArray, most: int, keep: int = 1) -> Points:
    """The first `keep` points, and then each time the point farthest from those already taken."""
    scaled = points / width
    taken: list[int] = []
    gaps = np.full(len(points), np.inf)
    while len(taken) < min(most, len(points)) and (len(taken) < keep or gaps.max() > 0):
        taken.append(len(taken) if len(taken) < keep else int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(scaled - scaled[taken[-1]], axis=1))
    return points[taken]

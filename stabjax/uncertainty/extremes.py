"""The least and greatest value of very many quantities, such as a curve, among the good fits.

A few are profiled at a time, spread evenly along the curve, each from the known fit that takes it
furthest. The end of every profile counts for all of them, so later ones begin near their ends.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from stabjax.search.domain import Point, Points
from stabjax.search.objective import Objective
from stabjax.search.slide import Path, Region, linearized, profiles
from stabjax.uncertainty.exploration import MOST_GAIN, RIVALS

# A quantity may have several peaks in one valley, so the region is cut into this many cells at
# least, and each keeps records of its own.
_CELLS = 8
_AT_A_TIME = 16  # quantities, which keeps the cores busy
# It ends when a pass over all the quantities widens no range by this share.
_SETTLED = 0.003


class Extremes(NamedTuple):
    """Points that fit, the families' leaders first, and the quantities at each."""

    points: Points
    values: Float[np.ndarray, "points quantities"]


def survey(
    objective: Objective, delta_chi2: float, seeds: Points, leaders: int, count: int, budget: int
) -> Extremes:
    """Points among which the first `count` of the objective's quantities reach their extremes.

    `seeds` are fits that are known, of which the first `leaders` are the families' best. No more
    profiles are begun once `budget` evaluations have been spent.
    """
    width, unknowns = objective.domain.width, seeds.shape[1]
    at = linearized(objective, seeds, with_quantities=True)
    region = Region(seeds[0], at.cost[0], np.array(delta_chi2))
    fits = (at.cost <= region.ceiling) | (np.arange(len(seeds)) < leaders)
    found = [np.hstack([at.point, at.quantities[:, :count]])[fits]]
    centres = spread_out(seeds[fits], width, max(_CELLS, leaders), leaders) / width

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
        paths, wanted = _to_the_records(points, values, cell, aims)
        reached = profiles(objective, region, paths, wanted)
        end = reached.end
        found.append(
            np.hstack([end.point, end.quantities[:, :count]])[wanted & (end.cost <= region.ceiling)]
        )
        budget -= max(int(reached.evaluations.sum()), 1)
    values = np.concatenate(found)
    return Extremes(values[:, :unknowns], values[:, unknowns:])


def _to_the_records(
    points: Points, values: np.ndarray, cells: np.ndarray, aims: np.ndarray
) -> tuple[Path, np.ndarray]:
    """Both ways along each aim, from the cells where it may set the record."""
    signs, aims = np.repeat([1.0, -1.0], len(aims)), np.tile(aims, 2)
    heights = np.nan_to_num(signs * values[:, aims], nan=-np.inf, posinf=-np.inf)
    in_cells = np.where(cells[:, None] == np.unique(cells)[:, None, None], heights, -np.inf)
    holders, records = in_cells.argmax(axis=1), in_cells.max(axis=1)
    with np.errstate(over="ignore"):
        spans = records + np.roll(records, len(aims) // 2, axis=1)
    leading = np.argsort(-records, axis=0)[:RIVALS], np.arange(len(aims))
    starts, spans, rivals = points[holders[leading].ravel()], spans[leading], len(leading[0])
    wanted = (spans >= 0) & (
        records[leading] + MOST_GAIN * spans.clip(min=0) >= records.max(axis=0)
    )
    paths = Path(
        starts, np.tile(aims, rivals), np.tile(signs, rivals), starts, spans.clip(min=0).ravel()
    )
    return paths, wanted.ravel()


def spread_out(points: Points, width: Point, most: int, keep: int = 1) -> Points:
    """The first `keep` points, and then each time the point farthest from those already taken."""
    scaled = points / width
    taken: list[int] = []
    gaps = np.full(len(points), np.inf)
    while len(taken) < min(most, len(points)) and (len(taken) < keep or gaps.max() > 0):
        taken.append(len(taken) if len(taken) < keep else int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(scaled - scaled[taken[-1]], axis=1))
    return points[taken]

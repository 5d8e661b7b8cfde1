"""Which profiles to follow, and from where, to reach the ends of the region that fits.

A profile finds a local extreme. In a valley that bends or forks, as Igo's does, the true one may
lie along a branch that only another value's profile enters. So after the first profiles from the
families' leaders, passes are repeated until nothing is left to try:

- A value is pursued again from any point at which another profile has beaten its own.
- A point far from the earlier seeds, where the parabola sees no good fit, is a new seed, from
  which every parameter is pursued.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from stabjax.base.compiled import jitted, while_loop
from stabjax.base.pytree import Array, choose, joined, take
from stabjax.search.domain import ON_BOUND, Domain, Points
from stabjax.search.objective import Objective
from stabjax.search.slide import MOST_PROFILE_STEPS, Path, Region, profiles
from stabjax.uncertainty.valley import FAR

# A parabola needs two, and Igo's valley for 6Li on 208Pb, from V = 3 to 300 MeV, needs five.
_MOST_PASSES = 10
_NEW_SEEDS = 3  # in one pass
# Shares of a value's range: by which a new seed differs from every old one in some parameter, and
# by which a record must beat the value's own profiles to be pursued again.
_APART, _BEATEN = 0.5, 0.03
_APART_FOR_LAYERS = 0.3  # a thin layer is often reached only from a seed near an old one
# A value that is wanted only over all groups of fits is pursued from the highest few of them, if
# they would lead after gaining this share of their span.
RIVALS, MOST_GAIN = 2, 0.5


class Profiles(NamedTuple):
    paths: Path
    heights: Float[Array, " paths"]  # the sign times the value at each start
    wanted: Bool[Array, " paths"]
    origins: Int[Array, " paths"]  # the leader of the family that each belongs to


class Ends(NamedTuple):
    """What is kept of some profiles; see `slide.Reached`."""

    points: Points
    quantities: Float[Array, "paths quantities"]
    farthest: Points
    distances: Float[Array, " paths"]
    evaluations: Int[Array, " paths"]


class Seeds(NamedTuple):
    """Points from which every parameter is pursued."""

    points: Points
    origins: Int[Array, " seeds"]
    is_taken: Bool[Array, " seeds"]


class Exploration(NamedTuple):
    """A plan has fixed places: the paths that were known, the seeds', and the records'."""

    region: Region
    solutions: Points
    normals: Float[Array, "solutions parameters parameters"]  # J^T J, for steps in widths
    seeds: Seeds
    following: Profiles
    done: Profiles  # the latest profile in each place
    ends: Ends
    passes: Int[Array, ""]
    evaluations: Int[Array, ""]
    goes_on: Bool[Array, ""]

    @property
    def is_open(self) -> Bool[Array, " parameters"]:
        """Whose range was still growing in the last pass."""
        paths, _, wanted, _ = self.following
        unknowns = self.solutions.shape[1]
        is_a_record = paths.head_start > 0
        return jnp.any(
            (wanted & is_a_record)[:, None] & (paths.aim[:, None] == np.arange(unknowns)), axis=0
        )


def before_exploring(
    objective: Objective,
    region: Region,
    solutions: Points,
    is_leader: Bool[Array, " solutions"],
    normals: Array,
    seeds: Seeds,
    known: Profiles,
    known_ends: Ends,
) -> Exploration:
    """The first profiles are those of the seeds, and of the families' leaders."""
    (count, unknowns), (of_each, over_all) = solutions.shape, _counts(objective)

    def unwanted(size: int) -> Profiles:
        points, zeros = jnp.tile(region.best, (size, 1)), np.zeros(size)
        return Profiles(
            Path(points, zeros.astype(int), zeros, points, zeros),
            zeros,
            zeros > 0,
            zeros.astype(int),
        )

    # In the places of the records, each leader's own quantities; see `_to_the_records`.
    origins, aims = np.divmod(np.arange(count * 2 * (unknowns + of_each)), 2 * (unknowns + of_each))
    signs, aims = np.where(aims < unknowns + of_each, 1.0, -1.0), aims % (unknowns + of_each)
    paths = Path(solutions[origins], aims, signs, solutions[origins], 0 * signs)
    own = Profiles(paths, 0 * signs - np.inf, is_leader[origins] & (aims >= unknowns), origins)
    from_seeds = _along_parameters(seeds, jnp.tile(seeds.is_taken[:, None], 2 * unknowns))
    first = joined(from_seeds, own, unwanted(2 * RIVALS * over_all))
    blank, none = unwanted(len(first.wanted)), np.array(0)
    quantities = jnp.zeros((len(first.wanted), of_each + over_all))
    ends = Ends(blank.paths.start, quantities, blank.paths.start, blank.heights, blank.origins)
    following = joined(known._replace(wanted=known.wanted & False), first)
    so_far = joined(known, blank), joined(known_ends, ends), none, known_ends.evaluations.sum()
    return Exploration(region, solutions, normals, seeds, following, *so_far, none == 0)


def followed(objective: Objective, region: Region, plan: Profiles) -> Ends:
    end, *rest = profiles(objective, region, plan.paths, plan.wanted)
    return Ends(end.point, end.quantities, *rest)


def explore(objective: Objective, first: Exploration) -> Exploration:
    def one_pass(now: Exploration) -> Exploration:
        ends = followed(objective, now.region, now.following)
        return _after_a_pass(objective.domain, now, ends, counts=_counts(objective))

    return while_loop(lambda now: now.goes_on, one_pass, first)


def _counts(objective: Objective) -> tuple[int, int]:
    return objective.quantities.counts if objective.quantities else (0, 0)


@jitted
def _after_a_pass(
    domain: Domain, old: Exploration, new: Ends, *, counts: tuple[int, int]
) -> Exploration:
    (count, unknowns), ran = old.solutions.shape, old.following.wanted
    # A profile takes the place of an earlier one, but for a point that lay farther out.
    kept = new._replace(farthest=old.ends.farthest, distances=old.ends.distances)
    latest = old.following, choose(old.ends.distances > new.distances, kept, new)
    done, ends = choose(ran, latest, (old.done, old.ends))

    seeds = _with_new_seeds(domain, old, done, ends.points)
    is_new = seeds.is_taken & ~old.seeds.is_taken
    from_seeds = _along_parameters(seeds, is_new[:, None] & _has_room(domain, done, ends.points))
    values = jnp.hstack([ends.points, ends.quantities])
    own, shared = np.split(np.arange(values.shape[1]), [unknowns + counts[0]])
    members = done.wanted & (done.origins == np.arange(count)[:, None])
    records = _to_the_records(ends.points, values, members, own, shared, done, ends.evaluations)

    known = take(done, slice(len(ran) - len(from_seeds.wanted) - len(records.wanted)))
    following = joined(known._replace(wanted=known.wanted & False), from_seeds, records)
    return old._replace(
        seeds=seeds,
        following=following,
        done=done,
        ends=ends,
        passes=old.passes + 1,
        evaluations=old.evaluations + new.evaluations.sum(),
        goes_on=following.wanted.any() & (old.passes + 1 < _MOST_PASSES),
    )


def _to_the_records(
    points: Points,
    values: Float[Array, "count values"],
    members: Bool[Array, "groups count"],
    own: np.ndarray,
    shared: np.ndarray,
    done: Profiles,
    evaluations: Int[Array, " count"],
) -> Profiles:
    """Both ways along some values, from the known fits that take them furthest.

    The values numbered `own` are pursued in every group of fits, and those `shared` only where they
    may set the record. The points are the ends of the profiles that are `done`, which are not
    repeated.
    """
    aims = np.tile(np.append(own, shared), 2)
    signs, is_own = (
        np.repeat([1.0, -1.0], len(aims) // 2),
        np.tile(np.arange(len(aims) // 2) < len(own), 2),
    )
    heights = signs * values[:, aims]
    heights = jnp.where(jnp.isfinite(heights), heights, -jnp.inf)
    in_groups = jnp.where(members[:, None], heights.T, -jnp.inf)
    holders, records = in_groups.argmax(axis=2), in_groups.max(axis=2)
    spans = records + jnp.roll(records, len(aims) // 2, axis=1)

    each = np.broadcast_arrays(np.arange(len(members))[:, None], np.flatnonzero(is_own))
    leading = jnp.argsort(-records[:, ~is_own], axis=0)[:RIVALS]
    group = jnp.append(each[0], leading).astype(int)
    column = np.append(each[1], np.tile(np.flatnonzero(~is_own), len(leading))).astype(int)
    record, span = records[group, column], spans[group, column]
    wanted = record + MOST_GAIN * span >= records.max(axis=0)[column]

    paths, first_heights, _, _ = done
    # A profile that was cut short vouches only for where it began.
    at_ends = paths.sign * jnp.take_along_axis(values, paths.aim[:, None], axis=1)[:, 0]
    vouched = jnp.where(
        (evaluations < MOST_PROFILE_STEPS) & ~jnp.isnan(at_ends), at_ends, first_heights
    )
    is_its_own = (paths.aim == aims[column, None]) & (paths.sign == signs[column, None])
    counts = (members[group] | ~is_own[column, None]) & members.any(axis=0)
    settled = jnp.where(counts & is_its_own, vouched, -jnp.inf).max(axis=1)
    wanted |= is_own[column] & (settled == -jnp.inf)
    # A value that no profile has moved is a constant.
    wanted &= (span > 0) & (record > settled + _BEATEN * span)
    starts = points[holders[group, column]]
    paths = Path(starts, aims[column], signs[column], starts, jnp.maximum(span, 0.0))
    return Profiles(paths, record, wanted, group)


def _along_parameters(seeds: Seeds, wanted: Bool[Array, "seeds directions"]) -> Profiles:
    """Up and then down every axis, from each seed.

    Paths of one direction lie together, since they tend to be as long, which suits a block.
    """
    count, unknowns = seeds.points.shape
    aims = np.tile(np.arange(unknowns), 2).repeat(count)
    signs = np.repeat([1.0, -1.0], unknowns * count)
    starts, origins = (
        jnp.tile(seeds.points, (2 * unknowns, 1)),
        jnp.tile(seeds.origins, 2 * unknowns),
    )
    heights = jnp.hstack([seeds.points, -seeds.points]).T.ravel()
    return Profiles(
        Path(starts, aims, signs, starts, 0 * signs), heights, wanted.T.ravel(), origins
    )


def _with_new_seeds(domain: Domain, old: Exploration, done: Profiles, ends: Points) -> Seeds:
    """Each time the surprising end that lies farthest from all seeds, while there is room."""
    region, steps = old.region, (ends - old.solutions[done.origins]) / domain.width
    by_the_parabola = jnp.sum(
        steps[:, :, None] * old.normals[done.origins] * steps[:, None], axis=(1, 2)
    )
    is_surprising = done.wanted & (by_the_parabola > FAR**2 * region.delta_chi2)
    reached = jnp.vstack([region.best, jnp.where(done.wanted[:, None], ends, region.best)])
    spans = jnp.ptp(reached, axis=0) + 1e-300
    apart = _APART_FOR_LAYERS if domain.simplifies else _APART

    def add_one(_: Array, seeds: Seeds) -> Seeds:
        gaps = jnp.max(jnp.abs(ends - seeds.points[:, None]) / spans, axis=-1)
        gaps = jnp.where(seeds.is_taken[:, None], gaps, jnp.inf).min(axis=0) * is_surprising
        chosen, is_free = gaps.argmax(), ~seeds.is_taken
        is_its_place = (
            is_free & (np.arange(len(is_free)) == is_free.argmax()) & (gaps[chosen] > apart)
        )
        return choose(
            is_its_place, Seeds(ends[chosen], done.origins[chosen], np.array(True)), seeds
        )

    return lax.fori_loop(0, _NEW_SEEDS, add_one, old.seeds)


def _has_room(domain: Domain, done: Profiles, ends: Points) -> Bool[Array, " directions"]:
    """Up and then down each parameter: whether its range stops short of the box."""
    shares = (ends - domain.lower) / domain.width
    is_at_a_bound = jnp.hstack([shares > 1 - ON_BOUND, shares < ON_BOUND])
    return ~jnp.any(done.wanted[:, None] & is_at_a_bound, axis=0)

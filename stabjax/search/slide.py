"""The one program that holds the model's Jacobian. It slides points along the valleys of the cost.

A descent goes down to the floor, by Levenberg-Marquardt. A profile pushes one value as far as the
noise allows, refitting all the rest. This is the one way in which a parameter, a derived value or a
prediction is taken to its extreme. Every point is checked against the data before it counts, so
extremes are reached, and never extrapolated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import ArrayLike, Bool, Float, Int, PyTree

from stabjax.base.compiled import loop_of_at_most
from stabjax.base.pytree import Array, choose, replace
from stabjax.base.rows import map_rows
from stabjax.base.tuning.batching import computed_once
from stabjax.search.domain import Point, Points
from stabjax.search.likelihood import Scalar
from stabjax.search.linear import Linear, admissible_step
from stabjax.search.local.levenberg_marquardt import LevenbergMarquardt, Walk
from stabjax.search.objective import Objective

# Of one profile. Near a parabola it needs under ten, and a valley across the box about thirty.
MOST_PROFILE_STEPS = 40
_MOST_CORRECTIONS = 4
_FIRST_STRIDE, _LONGEST_STRIDE = 0.05, 0.3  # in widths of the box
# A path to a goal takes short strides, so as not to step over a ridge into another valley.
_LONGEST_STRIDE_TO_A_GOAL = 0.04
# The factor on the stride after one that stayed inside, that was corrected, and (at least and
# at most) after one that failed.
_BOLDER, _STEADIER, _SHORTER = 2.5, 1.4, (1e-3, 0.25)
# A profile ends when a stride gains less than this share of what it has travelled.
_ARRIVED = 2e-3
# Strides aim this share of delta chi2 under the ceiling, which costs half that of a range's width.
_MARGIN = 0.01
_STILL = replace(LevenbergMarquardt(), steps=0)  # which only evaluates its start


class Region(NamedTuple):
    """The points that fit within the noise: their cost is at most delta chi2 above the best's."""

    best: Point
    cost: Scalar
    delta_chi2: Scalar

    @property
    def ceiling(self) -> Scalar:
        return self.cost + self.delta_chi2


class Path(NamedTuple):
    """From `start`, raise `sign` times the value numbered `aim`. With no sign, go to `goal`.

    The values of a point are its parameters, and then the objective's quantities.
    """

    start: Point
    aim: Int[Array, ""]
    sign: Scalar
    goal: Point
    head_start: Scalar  # what counts as travelled already


class Reached(NamedTuple):
    end: Linear
    farthest: Point  # from the best fit, of all points on a profile's way
    distance: Scalar  # of that one
    evaluations: Int[Array, ""]


class Schedule(NamedTuple):
    """How each of some descents goes, if not as its method says."""

    dampings: Float[Array, " starts"]
    steps: Int[Array, " starts"]
    is_tempered: Bool[Array, " starts"]  # for at most half the steps; see `Objective.tempering`


def descents(
    objective: Objective,
    method: LevenbergMarquardt,
    starts: Points,
    wanted: ArrayLike | None = None,
    *,
    schedule: Schedule | None = None,
    origins: Points | None = None,
    with_quantities: bool = False,
) -> Reached:
    """Down from each start, within the subspace of its reduced origin, or else within its own."""
    zeros = np.zeros(len(starts))
    paths = Path(starts, zeros.astype(int), zeros, starts, zeros)
    rules = _Rules(False, with_quantities, method, Region(objective.lower, *np.ones(2)))
    schedule = schedule or usual_schedule(method, len(starts))
    rows = paths, starts if origins is None else origins, schedule
    return map_rows(_slide, (objective, rules), rows, objective.blocks.descents, wanted)


def usual_schedule(method: LevenbergMarquardt, count: int) -> Schedule:
    ones = np.ones(count, int)
    return Schedule(ones * method.damping, ones * method.steps, ones < 1)


def linearized(
    objective: Objective,
    points: Points,
    wanted: ArrayLike | None = None,
    *,
    with_quantities: bool = False,
) -> Linear:
    """The linear model at each point, which is a descent of no steps."""
    return descents(objective, _STILL, points, wanted, with_quantities=with_quantities).end


def profiles(objective: Objective, region: Region, paths: Path, wanted: ArrayLike) -> Reached:
    """Follow each of `paths` for as long as it stays in the region."""
    rules = _Rules(True, True, _STILL, region)
    rows = paths, paths.start, usual_schedule(_STILL, len(paths.start))
    return map_rows(_slide, (objective, rules), rows, objective.blocks.descents, wanted)


class _Rules(NamedTuple):
    """What all paths of one call share. It is traced, so one program serves every call."""

    is_profile: ArrayLike
    with_quantities: ArrayLike
    method: LevenbergMarquardt
    region: Region


class _Profile(NamedTuple):
    travelled: Scalar
    stride: Scalar
    farthest: Point
    distance: Scalar


def _slide(shared: tuple[Objective, _Rules], row: tuple[Path, Point, Schedule]) -> Reached:
    (objective, rules), (path, origin, schedule) = shared, row
    method = replace(rules.method, damping=schedule.dampings, steps=schedule.steps)
    subspace, tempering = objective.within_subspace(origin), objective.tempering

    def descend(descent: PyTree, profile: _Profile, is_tempered: Array, found: Linear) -> PyTree:
        factors = jnp.where(is_tempered, tempering, 1.0)
        tempered = Linear.of(
            found.point, factors * found.residuals, factors[:, None] * found.jacobian
        )
        found = tempered._replace(
            quantities=found.quantities,
            slopes=found.slopes,
            jacobian=computed_once(tempered.jacobian),
        )
        descent, is_finished = method.after(subspace, descent, found)
        ends_tempering = is_tempered & (is_finished | (2 * descent.walk.steps > method.steps))
        descent = choose(ends_tempering, method.anew(descent), descent)
        return descent, profile, is_tempered & ~ends_tempering, is_finished & ~is_tempered

    def push(descent: PyTree, profile: _Profile, is_tempered: Array, found: Linear) -> PyTree:
        walk, profile, is_finished = _after(
            objective, rules.region, path, descent.walk, profile, found
        )
        return descent._replace(walk=walk), profile, is_tempered, is_finished

    def step(state: PyTree) -> PyTree:
        found = _linearized(objective, state[0].walk.trial, rules.with_quantities)
        return lax.cond(rules.is_profile, push, descend, *state[:3], found)

    descent = method.begin(None, objective, path.start)
    unknown = descent.walk.best._replace(**_no_quantities(objective))
    descent = descent._replace(walk=descent.walk._replace(best=unknown))
    stride = jnp.minimum(_FIRST_STRIDE, _longest_stride(path))
    profile = _Profile(path.head_start, stride, path.start, jnp.float64(0.0))
    first = descent, profile, schedule.is_tempered, jnp.array(False)
    passes = objective.fixed_steps and objective.fixed_steps + 1
    descent, profile, *_ = loop_of_at_most(passes, lambda now: ~now[-1], step, first)
    return Reached(descent.walk.best, profile.farthest, profile.distance, descent.walk.steps)


def _no_quantities(objective: Objective) -> dict[str, Array]:
    count = sum(objective.quantities.counts) if objective.quantities else 0
    return {"quantities": jnp.zeros(count), "slopes": jnp.zeros((count, len(objective.lower)))}


def _linearized(objective: Objective, point: Point, with_quantities: ArrayLike) -> Linear:
    """The model is solved once, with its derivatives, for the residuals and the quantities."""
    steps = jnp.diag(objective.domain.width)

    def with_slopes(function: PyTree, at: PyTree, changes: PyTree, axis: int) -> PyTree:
        return jax.vmap(lambda along: jax.jvp(function, at, along), out_axes=(None, axis))(changes)

    solved, changes = with_slopes(
        lambda x: objective.model.solve(objective.domain.realize(x)), (point,), (steps,), 0
    )
    found = with_slopes(objective.residuals_of, (solved, point), (changes, steps), 1)

    def quantities() -> dict[str, Array]:
        values, slopes = with_slopes(objective.quantities, (point, solved), (steps, changes), 1)
        return {"quantities": values, "slopes": jnp.where(jnp.isfinite(slopes), slopes, 0.0)}

    further = _no_quantities(objective)
    if objective.quantities:
        further = lax.cond(with_quantities, quantities, lambda: _no_quantities(objective))
    return Linear.of(point, *found)._replace(**further)


# The steps of a profile. A stride goes as far as the linear model allows. If the valley curves away
# from it, corrections refit at the same progress; if they fail, the stride shrinks.


def _longest_stride(path: Path) -> Scalar:
    return jnp.where(path.sign == 0, _LONGEST_STRIDE_TO_A_GOAL, _LONGEST_STRIDE)


def values_of(at: Linear) -> Float[Array, "*points values"]:
    """What a path may aim at."""
    return jnp.concatenate([at.point, at.quantities], axis=-1)


def _after(
    objective: Objective, region: Region, path: Path, walk: Walk, profile: _Profile, found: Linear
) -> tuple[Walk, _Profile, Bool[Array, ""]]:
    """The next state and whether it is the last, given what was `found` at the trial."""
    width, has_goal, started = objective.domain.width, path.sign == 0, walk.steps > 0
    limit = region.ceiling - _MARGIN * region.delta_chi2
    way, moved = ((point - walk.best.point) / width for point in (path.goal, found.point))
    rise = (values_of(found) - values_of(walk.best))[path.aim]
    gain = jnp.where(has_goal, jnp.sum(way * moved), path.sign * rise)

    fits, was_stride = found.cost <= region.ceiling, walk.corrections == 0
    accepted = fits & (gain > 0) & started
    is_returning = was_stride | (found.cost - limit < (walk.last_cost - limit) / 2)
    corrects = ~fits & (walk.corrections < _MOST_CORRECTIONS) & is_returning
    inside = choose(accepted | ~started, found, walk.best)
    travelled = profile.travelled + jnp.where(accepted, gain, 0.0)
    arrived = jnp.where(has_goal, jnp.sum(way**2) < 1e-12, ~(abs(gain) > _ARRIVED * travelled))
    is_finished = jnp.where(started, fits & arrived, ~fits) | (walk.steps + 1 >= MOST_PROFILE_STEPS)

    # The linear model errs by the square of a stride, and so the cost by its fourth power.
    # Corrections mend a good part of that, so a failed stride shrinks by a smaller power.
    shorter = jnp.clip((region.delta_chi2 / (found.cost - region.cost)) ** (1 / 6), *_SHORTER)
    factor = jnp.where(corrects | ~started, 1.0, jnp.where(fits, _SHORTER[1], shorter))
    factor = jnp.where(accepted, jnp.where(was_stride, _BOLDER, _STEADIER), factor)
    stride = jnp.minimum(profile.stride * factor, _longest_stride(path))
    here = choose(corrects, found, inside)
    gradient = jnp.vstack([jnp.diag(width), here.slopes])[path.aim]
    push = jnp.where(has_goal, (path.goal - inside.point) / width, path.sign * gradient)

    def length(refit: Point, along: Point) -> Scalar:
        """The multiple t of `along` that reaches the limit, the stride or the goal.

        The cost is |base + t slope|^2, a parabola in t. A correction neither gains nor loses.
        """
        base, slope = here.residuals + here.change(refit), here.change(along)
        a, b, c = jnp.sum(slope**2) + 1e-300, jnp.sum(base * slope), jnp.sum(base**2)
        to_limit = (jnp.sqrt(b**2 + a * jnp.maximum(limit - c, 0.0)) - b) / a
        most = jnp.minimum(to_limit, stride / jnp.linalg.norm(along))
        to_level = jnp.sum(push * (jnp.where(corrects, 0.0, push) - refit)) / jnp.sum(push * along)
        return jnp.where(corrects, to_level, jnp.where(has_goal, jnp.minimum(most, to_level), most))

    step = admissible_step(objective, here, region.delta_chi2 / stride**2, push, length)
    trial = objective.project(here.point + width * step)
    corrections = jnp.where(corrects, walk.corrections + 1, 0)
    # A stride that promises next to nothing need not be taken, unless it may make a layer thin.
    if not objective.domain.simplifies:
        is_finished |= accepted & ~has_goal & (jnp.sum(push * step) < _ARRIVED * travelled)

    distance = jnp.where(started | fits, objective.domain.distance(region.best, inside.point), 0.0)
    farthest = jnp.where(distance > profile.distance, inside.point, profile.farthest)
    return (
        Walk(trial, inside, here.cost, corrections, walk.steps + 1),
        _Profile(travelled, stride, farthest, jnp.maximum(distance, profile.distance)),
        is_finished,
    )

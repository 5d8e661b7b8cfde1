"""Profile likelihood: push one value as far as the noise allows, refitting all the rest.

This is the one way in which a parameter, a derived value or a prediction is taken to its extreme.
Every point is checked against the data before it counts: extremes are reached, never extrapolated.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from stabjax.base.checks import EitherArray
from stabjax.base.iterations import Iteration, Selection, work_through
from stabjax.base.programs import is_needed, is_rehearsal
from stabjax.base.pytree import choose, pytree
from stabjax.base.rows import Mask
from stabjax.search.domain import Point, Points
from stabjax.search.evaluation import Evaluator, Linearized
from stabjax.search.likelihood import Scalar
from stabjax.search.linear import Linear, admissible_step
from stabjax.search.objective import Bounds

# Of one profile. Near a parabola it needs under ten, and a valley across the box about thirty.
_MOST_EVALUATIONS = 40
_MOST_CORRECTIONS = 4
_FIRST_STRIDE, _LONGEST_STRIDE = 0.05, 0.3  # in widths of the box
# A path to a goal takes short strides, so as not to step over a ridge into another valley.
_LONGEST_STRIDE_TO_A_GOAL = 0.04
# The factor on the stride after one that stayed inside, that was corrected, and that failed.
_BOLDER, _STEADIER, _SHORTER = 2.5, 1.4, 0.25
# A profile ends when a stride gains less than this share of what it has travelled.
_ARRIVED = 2e-3
# Strides aim this share of delta chi2 under the ceiling, which costs half that of a range's width.
_MARGIN = 0.01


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
    aim: Int[EitherArray, ""]
    sign: Scalar
    goal: Point
    head_start: Scalar  # what counts as travelled already
    height: Scalar  # `sign` times the value at the start

    @property
    def has_goal(self) -> Bool[EitherArray, ""]:
        return self.sign == 0

    @property
    def longest_stride(self) -> Scalar:
        return jnp.where(self.has_goal, _LONGEST_STRIDE_TO_A_GOAL, _LONGEST_STRIDE)


class Reached(NamedTuple):
    end: Point
    farthest: Point  # from the best fit, of all points on the way
    distance: Scalar  # of that one
    evaluations: Int[EitherArray, ""]

    @property
    def is_cut_short(self) -> Bool[EitherArray, ""]:
        return self.evaluations >= _MOST_EVALUATIONS


def profile(
    evaluator: Evaluator,
    region: Region,
    paths: Path,
    wanted: Mask,
    witness: Callable[[Linearized], None] | None = None,
) -> Reached:
    """Follow each of `paths` for as long as it stays in the region.

    On the host, a `witness` is shown every evaluation on the way.
    """
    aims = paths.aim
    with_values = bool(witness) or is_rehearsal() or is_needed(wanted & (aims >= len(region.best)))

    linearized = evaluator.linearizer(with_values=with_values)

    def witnessed(points: Points) -> Linearized:
        assert witness is not None
        witness(at := linearized(points))
        return at

    answering = Selection(witnessed if witness else linearized, _position, aims)
    objective = evaluator.objective
    iteration, lanes = _Profile(objective.bounds, region), objective.pace.jacobians.size
    return work_through(iteration, answering, paths, wanted, lanes=lanes)


class _Position(NamedTuple):
    model: Linear
    value: Scalar
    gradient: Point


def _position(at: Linearized, aims: Int[EitherArray, " paths"]) -> _Position:
    aimed = np.arange(len(aims)), aims
    return _Position(at.linear, at.values[aimed], at.gradients[aimed])


class _Progress(NamedTuple):
    trial: Point
    inside: _Position  # the last point in the region
    cost: Scalar  # of the point from which the trial was made
    travelled: Scalar
    stride: Scalar
    corrections: Int[EitherArray, ""]
    farthest: Point
    distance: Scalar
    evaluations: Int[EitherArray, ""]


@pytree
class _Profile(Iteration):
    """A stride goes as far as the linear model allows. If the valley curves away from it,
    corrections refit at the same progress; if they fail, the stride shrinks."""

    bounds: Bounds
    region: Region

    name = "profile"

    def begin(self, task: Path) -> _Progress:
        zero, none = jnp.float64(0.0), jnp.int64(0)
        unknown = _Position(Linear.unknown(task.start), zero, 0 * task.start)
        trial, stride = task.start, jnp.minimum(_FIRST_STRIDE, task.longest_stride)
        return _Progress(trial, unknown, zero, task.head_start, stride, none, trial, zero, none)

    def question(self, state: _Progress) -> Point:
        return state.trial

    def advance(self, task: Path, state: _Progress, answer: _Position) -> tuple[_Progress, Array]:
        started, cost = state.evaluations > 0, answer.model.cost
        way = self._way_to_the_goal(task, state.inside)
        moved = (answer.model.point - state.inside.model.point) / self.bounds.domain.width
        gain = jnp.where(
            task.has_goal, way @ moved, task.sign * (answer.value - state.inside.value)
        )

        fits, was_stride = cost <= self.region.ceiling, state.corrections == 0
        accepted = fits & ((gain > 0) | ~started)
        is_returning = was_stride | (cost - self._limit < (state.cost - self._limit) / 2)
        to_correct = ~fits & (state.corrections < _MOST_CORRECTIONS) & is_returning
        inside = choose(accepted, answer, state.inside)
        inside = inside._replace(model=choose(started, inside.model, answer.model))
        travelled = state.travelled + jnp.where(accepted & started, gain, 0.0)

        factor = jnp.where(was_stride, _BOLDER, _STEADIER)
        factor = jnp.where(accepted, factor, jnp.where(to_correct, 1.0, _SHORTER))
        stride = jnp.minimum(state.stride * jnp.where(started, factor, 1.0), task.longest_stride)
        here = choose(to_correct, answer, inside)
        distance = self.bounds.domain.distance(self.region.best, inside.model.point)
        distance = jnp.where(started | fits, distance, 0.0)
        following = _Progress(
            self._trial(task, here, inside, stride, ~to_correct),
            inside,
            here.model.cost,
            travelled,
            stride,
            jnp.where(to_correct, state.corrections + 1, 0),
            jnp.where(distance > state.distance, inside.model.point, state.farthest),
            jnp.maximum(distance, state.distance),
            state.evaluations + 1,
        )
        arrived = jnp.where(task.has_goal, way @ way < 1e-12, ~(abs(gain) > _ARRIVED * travelled))
        finished = jnp.where(started, fits & arrived, ~fits)
        return following, finished | (following.evaluations >= _MOST_EVALUATIONS)

    @property
    def _limit(self) -> Scalar:
        return self.region.ceiling - _MARGIN * self.region.delta_chi2

    def _way_to_the_goal(self, task: Path, inside: _Position) -> Point:
        return (task.goal - inside.model.point) / self.bounds.domain.width

    def _trial(
        self, task: Path, here: _Position, inside: _Position, stride: Scalar, is_stride: EitherArray
    ) -> Point:
        """A stride from `here`, or else a correction, which refits and neither gains nor loses."""
        model, way = here.model, self._way_to_the_goal(task, inside)
        push = jnp.where(task.has_goal, way, task.sign * here.gradient)

        def length(refit: Point, along: Point) -> Scalar:
            """The multiple t of `along` that reaches the limit, the stride or the goal.

            The cost is |base + t slope|^2, a parabola in t.
            """
            base, slope = model.residuals + model.change(refit), model.change(along)
            a, b = slope @ slope + 1e-300, base @ slope
            to_limit = (jnp.sqrt(b**2 + a * jnp.maximum(self._limit - base @ base, 0.0)) - b) / a
            most = jnp.minimum(to_limit, stride / jnp.linalg.norm(along))
            to_level = (jnp.where(is_stride, push @ push, 0.0) - push @ refit) / (push @ along)
            most = jnp.where(task.has_goal, jnp.minimum(most, to_level), most)
            return jnp.where(is_stride, most, to_level)

        step = admissible_step(self.bounds, model, self.region.delta_chi2 / stride**2, push, length)
        return self.bounds.project(model.point + self.bounds.domain.width * step)

    def outcome(self, state: _Progress) -> Reached:
        return Reached(state.inside.model.point, state.farthest, state.distance, state.evaluations)


def both_ways(aims: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each aim twice, and the signs that raise and lower it."""
    return np.tile(aims, 2), np.repeat([1.0, -1.0], len(aims))

"""The paper's Basic Local Minimization Method (its section 4): Powell's, without derivatives."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from stabjax.base.checks import positive_number, whole
from stabjax.base.pytree import Array, assign, choose, register, static
from stabjax.search.domain import Point, Points
from stabjax.search.likelihood import Scalar
from stabjax.search.local.stepwise import Descent, Finished, Stepwise
from stabjax.search.objective import Objective

Costs = Float[Array, " points"]

# Where a parabola brackets the minimum, the next look spans this share of a spacing on each side.
_ZOOM = 0.2
# Lines shorten as the search settles, so that their precision keeps up with it: to this many times
# the last sweep's move, by a tenth at most, and until they have this share of their first reach.
_REACH_PER_MOVE, _SHORTENING, _SHORTEST = 50.0, 0.1, 1e-3


class Trial(NamedTuple):
    point: Point
    cost: Scalar


class LineSearch(NamedTuple):
    """For the best of `origin + t * direction`, with t within 1 of 0 and inside the box.

    The paper divides an interval one point at a time. Here each look takes several points at once,
    and the next one closes in on the vertex of a parabola through the best three.
    """

    origin: Point
    direction: Point
    centre: Scalar  # the next look spans t = centre +- half
    half: Scalar
    best: Trial

    @classmethod
    def begin(cls, spot: Trial, direction: Point) -> "LineSearch":
        return cls(spot.point, direction, jnp.float64(0.0), jnp.float64(1.0), spot)

    def steps(self, objective: Objective, count: int) -> Float[Array, " points"]:
        """The t of the next look: even, but the nearest to the centre is moved onto it."""
        moves = self.direction != 0
        walls = jnp.stack([objective.lower, objective.upper]) - self.origin
        walls = walls / jnp.where(moves, self.direction, 1.0)
        low = jnp.max(jnp.where(moves, walls.min(axis=0), -1.0), initial=-1.0)
        high = jnp.min(jnp.where(moves, walls.max(axis=0), 1.0), initial=1.0)
        low = jnp.maximum(self.centre - self.half, low)
        spacing = (jnp.minimum(self.centre + self.half, high) - low) / (count - 1)
        index, nearest = jnp.arange(count), (self.centre - low) / jnp.maximum(spacing, 1e-300)
        return jnp.where(index == jnp.round(nearest), self.centre, low + spacing * index)

    def points(self, objective: Objective, steps: Array) -> Points:
        return jax.vmap(objective.project)(self.origin + steps[:, None] * self.direction)

    def after(self, steps: Array, points: Points, costs: Costs) -> "LineSearch":
        """The search after one look."""
        winner = jnp.argmin(costs)
        found = Trial(points[winner], costs[winner])
        centre, bracketed = _vertex(steps, costs, winner)
        half = 2 * self.half / (len(steps) - 1) * jnp.where(bracketed, _ZOOM, 1.0)
        best = choose(found.cost < self.best.cost, found, self.best)
        return self._replace(centre=centre, half=half, best=best)


def _vertex(steps: Array, costs: Costs, winner: Array) -> tuple[Scalar, Bool[Array, ""]]:
    """The vertex of the parabola around the best step and whether it has one, or else that step."""
    middle = jnp.clip(winner, 1, len(steps) - 2)
    (a, b, c), (fa, fb, fc) = lax.dynamic_slice_in_dim(jnp.stack([steps, costs]), middle - 1, 3, 1)
    left, right = (b - a) * (fb - fc), (b - c) * (fb - fa)
    vertex = b - ((b - a) * left - (b - c) * right) / (2 * (left - right))
    bracketed = (left < right) & (a <= vertex) & (vertex <= c)
    return jnp.where(bracketed, vertex, steps[winner]), bracketed


class _Sweep(NamedTuple):
    """Steps 2 to 7 of the paper, which are one line search after another."""

    start: Trial  # Q_0
    spot: Trial  # Q_i
    reach: Scalar
    promise: Float[Array, " parameters"]  # the cost that each axis alone led to in step 3
    lines: Int[Array, ""]  # that are done

    @classmethod
    def begin(cls, spot: Trial, reach: Scalar) -> "_Sweep":
        return cls(spot, spot, reach, jnp.zeros(len(spot.point)), jnp.int64(0))


class _PowellState(NamedTuple):
    trial: Points
    steps: Float[Array, " points"]  # the t of each point of the trial
    line: LineSearch
    looks: Int[Array, ""]  # that are done, on this line
    sweep: _Sweep
    sweeps: Int[Array, ""]  # that are done
    evaluations: Int[Array, ""]


@register
@dataclass(frozen=True)
class Powell(Stepwise):
    """Sweeps of line searches along each parameter, and then along the sweep's displacement.

    A line search evaluates `points` points at once, within `reach` of the box on each side, and
    then `zooms` times more around the vertex of a parabola through the best three. With `reorder`,
    trial line searches put the most promising parameters first. The search ends after `sweeps`,
    or when one lowers the cost by less than the fraction `tolerance`.
    """

    sweeps: int = 40
    reach: float = 0.03
    points: int = static(default=5)
    zooms: int = 2
    reorder: bool = static(default=True)
    tolerance: float = 1e-4

    def __post_init__(self) -> None:
        assign(self, sweeps=whole("sweeps", self.sweeps, 1, 100_000))
        assign(self, points=whole("points", self.points, 3, 10_000))
        assign(self, zooms=whole("zooms", self.zooms, 0, 100))
        assign(self, reach=positive_number("reach", self.reach))
        assign(self, tolerance=positive_number("tolerance", self.tolerance))

    def begin(self, key: PRNGKeyArray | None, objective: Objective, start: Point) -> _PowellState:
        # The start's cost comes with the first line, whose centre it is.
        sweep = _Sweep.begin(Trial(start, jnp.float64(jnp.inf)), jnp.float64(self.reach))
        line, none = self._next_line(objective, sweep), jnp.int64(0)
        steps = line.steps(objective, self.points)
        return _PowellState(line.points(objective, steps), steps, line, none, sweep, none, none)

    def advance(self, objective: Objective, state: _PowellState) -> tuple[_PowellState, Finished]:
        line = state.line.after(state.steps, state.trial, jax.vmap(objective.cost)(state.trial))
        line_ends = state.looks >= self.zooms
        sweep = choose(line_ends, self._after_line(state.sweep, line.best), state.sweep)

        count = len(line.origin)
        sweep_ends = sweep.lines > self._trials(count) + count
        following, converged = self._next_sweep(objective, sweep)
        sweep = choose(sweep_ends, following, sweep)
        sweeps = state.sweeps + sweep_ends
        # The lines along frozen parameters go nowhere, and are not counted.
        lines = jnp.sum(objective.upper > objective.lower) * (1 + self.reorder) + 1
        evaluations = sweeps * lines * (1 + self.zooms) * self.points

        line = choose(line_ends, self._next_line(objective, sweep), line)
        steps, looks = line.steps(objective, self.points), jnp.where(line_ends, 0, state.looks + 1)
        new = _PowellState(
            line.points(objective, steps), steps, line, looks, sweep, sweeps, evaluations
        )
        return new, sweep_ends & (converged | (sweeps >= self.sweeps))

    def outcome(self, state: _PowellState) -> Descent:
        return Descent(state.sweep.spot.point, state.evaluations, 0 * state.evaluations)

    def _trials(self, count: int) -> int:
        """The line searches of step 3, which only rank the axes."""
        return count if self.reorder else 0

    def _next_line(self, objective: Objective, sweep: _Sweep) -> LineSearch:
        count = len(sweep.promise)
        trials, axis = self._trials(count), sweep.lines
        if self.reorder:  # steps 4 and 5: after the trials, the axes in the order of their promise
            ranked = jnp.argsort(sweep.promise)[jnp.clip(sweep.lines - trials, 0, count - 1)]
            axis = jnp.where(sweep.lines < trials, axis, ranked)
        moved = (sweep.spot.point - sweep.start.point) / objective.domain.width  # steps 6 and 7: v
        displacement = moved / jnp.maximum(jnp.max(jnp.abs(moved)), 1e-300)
        direction = jnp.where(sweep.lines < trials + count, jnp.arange(count) == axis, displacement)
        return LineSearch.begin(
            sweep.spot, sweep.reach * (objective.upper - objective.lower) * direction
        )

    def _after_line(self, sweep: _Sweep, found: Trial) -> _Sweep:
        count = len(sweep.promise)
        is_trial = sweep.lines < self._trials(count)
        return sweep._replace(
            spot=choose(is_trial, sweep.spot, found),
            promise=jnp.where(jnp.arange(count) == sweep.lines, found.cost, sweep.promise),
            lines=sweep.lines + 1,
        )

    def _next_sweep(self, objective: Objective, done: _Sweep) -> tuple[_Sweep, Finished]:
        """Step 8: the sweep to follow, and whether it is no longer needed."""
        moved = jnp.max(jnp.abs(done.spot.point - done.start.point) / objective.domain.width)
        reach = jnp.clip(_REACH_PER_MOVE * moved, _SHORTENING * done.reach, self.reach)
        stalled = done.spot.cost >= (1 - self.tolerance) * done.start.cost
        converged = (stalled & (reach < _SHORTEST * self.reach)) | (
            done.spot.cost < objective.floor
        )
        reach = jnp.where(stalled, _SHORTENING * done.reach, reach)
        return _Sweep.begin(done.spot, reach), jnp.asarray(converged)

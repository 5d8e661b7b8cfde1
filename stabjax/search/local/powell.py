"""The paper's variant of Powell's method, which needs no derivatives."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PRNGKeyArray

from stabjax.base.checks import positive, whole
from stabjax.search.domain import Point
from stabjax.search.local.protocol import Descent
from stabjax.search.objective import Objective, Scalar, choose


class _Spot(NamedTuple):
    point: Point
    cost: Scalar


class _Progress(NamedTuple):
    spot: _Spot
    reach: Scalar
    sweeps: Array
    converged: Array


@dataclass(frozen=True)
class Powell:
    """Sweeps of line searches along each parameter, and then along the sweep's displacement.

    A line search evaluates `points` points at once, within `reach` of the box on each side, and
    then `zooms` times more around the vertex of a parabola through the best three. With `reorder`,
    trial line searches put the most promising parameters first. The search ends after `sweeps`,
    or when one lowers the cost by less than the fraction `tolerance`.
    """

    sweeps: int = 40
    reach: float = 0.03
    points: int = 5
    zooms: int = 2
    reorder: bool = True
    tolerance: float = 1e-4

    def __post_init__(self) -> None:
        whole("sweeps", self.sweeps, 1, 100_000)
        whole("points", self.points, 3, 10_000)
        whole("zooms", self.zooms, 0, 100)
        positive("reach", self.reach)
        positive("tolerance", self.tolerance)

    def __call__(self, key: PRNGKeyArray, objective: Objective, start: Point) -> Descent:
        def unfinished(progress: _Progress) -> Array:
            return (progress.sweeps < self.sweeps) & ~progress.converged

        def advance(old: _Progress) -> _Progress:
            spot = self._sweep(objective, old.spot, old.reach)
            moved = jnp.max(jnp.abs(spot.point - old.spot.point) / objective.domain.width)
            # Shorter lines as the search settles, so that their precision keeps up with it.
            reach = jnp.clip(50 * moved, old.reach / 10, self.reach)
            stalled = spot.cost >= (1 - self.tolerance) * old.spot.cost
            converged = (stalled & (reach < 1e-3 * self.reach)) | (spot.cost < objective.floor)
            reach = jnp.where(stalled, old.reach / 10, reach)
            return _Progress(spot, reach, old.sweeps + 1, converged)

        # The start's cost comes with the first line, which saves compiling the model twice.
        first = _Progress(
            _Spot(start, jnp.array(jnp.inf)), jnp.array(self.reach), jnp.array(0), jnp.array(False)
        )
        last = lax.while_loop(unfinished, advance, first)
        lines = jnp.sum(objective.upper > objective.lower) * (1 + self.reorder) + 1
        return Descent(last.spot.point, last.sweeps * lines * (1 + self.zooms) * self.points)

    def _sweep(self, objective: Objective, origin: _Spot, reach: Scalar) -> _Spot:
        """Steps 3 to 7 of the paper's basic method, as one loop over lines."""
        count = len(origin.point)
        trials = count * self.reorder
        width = objective.upper - objective.lower

        def follow(line: Array, carry: tuple[_Spot, Array]) -> tuple[_Spot, Array]:
            spot, promise = carry
            # The parameter whose trial came in this place; ties keep their order.
            index = jnp.arange(count)
            ahead = jnp.where(
                index < index[:, None], promise <= promise[:, None], promise < promise[:, None]
            )
            axis = jnp.where(line < trials, index == line, ahead.sum(axis=1) == line - trials)
            moved = (spot.point - origin.point) / objective.domain.width
            displacement = moved / jnp.maximum(jnp.max(jnp.abs(moved)), 1e-300)
            direction = reach * width * jnp.where(line < trials + count, axis, displacement)
            found = self._line_search(objective, spot, direction)
            promise = jnp.where((line < trials) & axis, found.cost, promise)
            return choose(line < trials, spot, found), promise

        return lax.fori_loop(0, trials + count + 1, follow, (origin, jnp.zeros(count)))[0]

    def _line_search(self, objective: Objective, spot: _Spot, direction: Point) -> _Spot:
        """The best of `spot.point + t * direction`, for t within 1 of 0 and inside the box."""
        moves = direction != 0
        ends = (jnp.stack([objective.lower, objective.upper]) - spot.point) / jnp.where(
            moves, direction, 1.0
        )
        lowest = jnp.max(jnp.where(moves, ends.min(axis=0), -1.0), initial=-1.0)
        highest = jnp.min(jnp.where(moves, ends.max(axis=0), 1.0), initial=1.0)

        def look(_: Array, carry: tuple[_Spot, Array, Array]) -> tuple[_Spot, Array, Array]:
            best, centre, half = carry
            steps = self._grid(
                jnp.maximum(centre - half, lowest), centre, jnp.minimum(centre + half, highest)
            )
            points = jax.vmap(lambda t: objective.project(spot.point + t * direction))(steps)
            costs = jax.vmap(objective.cost)(points)
            winner = jnp.argmin(costs)
            best = choose(costs[winner] < best.cost, _Spot(points[winner], costs[winner]), best)
            centre, bracketed = _vertex(steps, costs, winner)
            return best, centre, 2 * half / (self.points - 1) * jnp.where(bracketed, 0.2, 1.0)

        return lax.fori_loop(0, 1 + self.zooms, look, (spot, jnp.array(0.0), jnp.array(1.0)))[0]

    def _grid(self, low: Array, centre: Array, high: Array) -> Array:
        """Even steps from `low` to `high`, the nearest of them moved onto `centre`."""
        index = jnp.arange(self.points)
        spacing = (high - low) / (self.points - 1)
        nearest = jnp.round((centre - low) / jnp.maximum(spacing, 1e-300))
        return jnp.where(index == nearest, centre, low + spacing * index)


def _vertex(steps: Array, costs: Array, winner: Array) -> tuple[Array, Array]:
    """The vertex of the parabola around the best step and whether it has one, or else that step."""
    middle = jnp.clip(winner, 1, len(steps) - 2)
    (a, b, c), (fa, fb, fc) = (lax.dynamic_slice_in_dim(x, middle - 1, 3) for x in (steps, costs))
    left, right = (b - a) * (fb - fc), (b - c) * (fb - fa)
    vertex = b - ((b - a) * left - (b - c) * right) / (2 * (left - right))
    bracketed = (left < right) & (a <= vertex) & (vertex <= c)
    return jnp.where(bracketed, vertex, steps[winner]), bracketed

"""The paper's Reduction: simplify a point for as long as its fit hardly changes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from stabjax.search.domain import Point
from stabjax.search.objective import Objective, Scalar, sum_of_squares


class Reduced(NamedTuple):
    point: Point
    cost: Scalar
    misfit: Scalar
    evaluations: Array


def reduce(objective: Objective, point: Point, threshold: Array) -> Reduced:
    """Take the simplification that changes the cost least, while by less than `threshold` of it."""

    def attempt(carry: tuple[Reduced, Array, Array]) -> tuple[Reduced, Array, Array]:
        old, passes, _ = carry
        candidates, apply = objective.domain.simplifications(old.point)
        points = jnp.concatenate([old.point[None], candidates])
        residuals = jax.vmap(objective.residuals)(points)
        costs = jax.vmap(sum_of_squares)(residuals)
        changes = jnp.where(apply & jnp.isfinite(costs[1:]), jnp.abs(costs[1:] - costs[0]), jnp.inf)
        # Staying is the first choice, and wins unless a change is smaller than allowed.
        allowed = threshold * jnp.maximum(costs[0], objective.floor)
        choice = jnp.argmin(jnp.append(allowed, changes))
        work = old.evaluations + 1 + jnp.sum(apply)
        new = Reduced(points[choice], costs[choice], objective.misfit(residuals[choice]), work)
        return new, passes + 1, choice > 0

    unknown = jnp.array(jnp.inf)
    first = (Reduced(point, unknown, unknown, jnp.array(0)), jnp.array(0), jnp.array(True))
    return lax.while_loop(lambda carry: carry[2] & (carry[1] <= len(point)), attempt, first)[0]

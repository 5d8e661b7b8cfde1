"""The residuals as a linear function of a step, and the best admissible step under it.

Steps are measured in widths of the box, so that parameters of different units compare.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import ArrayLike, Float

from stabjax.base.pytree import Array
from stabjax.base.tuning.batching import along_lanes, in_lanes, product, unrolling
from stabjax.search.domain import Point
from stabjax.search.likelihood import Residuals, Scalar, sum_of_squares
from stabjax.search.objective import Jacobian, Objective

# Keeps the normal equations positive definite in double precision.
_LEAST_DAMPING = 1e-15
# A constraint is held by a spring this much stiffer than the cost, which leaves ten digits to both.
_STIFFNESS = 1e6


class Linear(NamedTuple):
    """Near `point`, the cost after a step s is |residuals + jacobian @ s|^2."""

    point: Point
    cost: Scalar
    residuals: Residuals
    jacobian: Jacobian
    # Any quantities of the objective, with a row of derivatives for each.
    quantities: Float[Array, " quantities"] = np.zeros(0)
    slopes: Float[Array, "quantities parameters"] = np.zeros(0)

    @classmethod
    def of(cls, point: Point, residuals: Residuals, jacobian: Jacobian) -> "Linear":
        """A derivative that is not finite steers no step."""
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0.0)
        return cls(point, sum_of_squares(residuals), residuals, jacobian)

    @classmethod
    def unknown(cls, point: Point, rows: int) -> "Linear":
        """What stands for it before `point` has been evaluated."""
        return cls(point, jnp.float64(jnp.inf), jnp.zeros(rows), jnp.zeros((rows, len(point))))

    def change(self, step: Point) -> Residuals:
        return product(self.jacobian, step)

    @property
    def gradient(self) -> Point:
        return product(self.jacobian.T, self.residuals)

    def curvature(self, damping: ArrayLike) -> Float[Array, "parameters parameters"]:
        normal = product(self.jacobian.T, self.jacobian)
        diagonal = damping + _LEAST_DAMPING * jnp.trace(normal) + 1e-150
        return normal + diagonal * np.eye(len(normal))


def solve(matrix: Array, columns: Array) -> Array:
    """Solve a small positive definite system by elimination, which needs no pivoting.

    Under `vmap` this works on all systems at once, where LAPACK is called for each in turn.
    """
    table = jnp.hstack([matrix, columns])
    return in_lanes(_eliminated, along_lanes(table.size), table)[0]


def _eliminated(table: Float[jax.Array, "rows columns lanes"], on_cpu: bool) -> tuple[jax.Array]:
    count = len(table)

    def eliminate(index: Array, table: Array) -> Array:
        row = table[index] / table[index, index]
        is_pivot = jnp.arange(count)[:, None, None] == index
        return jnp.where(is_pivot, row, table - table[:, index, None] * row)

    return (lax.fori_loop(0, count, eliminate, table, unroll=unrolling(on_cpu))[:, count:],)


def admissible_step(
    objective: Objective,
    model: Linear,
    damping: Scalar,
    push: Point | None = None,
    length: Callable[[Point, Point], Scalar] | None = None,
) -> Point:
    """The damped Gauss-Newton step, held to each constraint that it would otherwise cross.

    With `push`, the step also moves along the cheapest direction that advances `push @ step`, by
    the multiple that `length` chooses.
    """
    domain, point = objective.domain, model.point
    least, most = ((bound - point) / domain.width for bound in (objective.lower, objective.upper))
    room, normals = domain.margins(point), jax.jacfwd(domain.margins)(point) * domain.width
    curvature, gradient = model.curvature(damping), model.gradient
    stiffness = _STIFFNESS * jnp.diag(curvature)
    firmness = product(jnp.abs(normals), stiffness)

    def hold(_: Array, carry: tuple[Point, tuple[Array, ...]]) -> tuple[Point, tuple[Array, ...]]:
        is_low, is_high, is_held = carry[1]
        at_walls, at_margins = stiffness * (is_low | is_high), normals.T * (firmness * is_held)
        matrix = curvature + jnp.diag(at_walls) + product(at_margins, normals)
        pull = at_walls * jnp.where(is_low, least, most) - product(at_margins, room) - gradient
        step, *along = solve(matrix, jnp.stack([pull] if push is None else [pull, push], axis=1)).T
        if length is not None:
            step = step + length(step, along[0]) * along[0]
        is_crossed = room + product(normals, step) < 0
        return step, (is_low | (step < least), is_high | (step > most), is_held | is_crossed)

    # A constraint that a descent already presses on is held from the start.
    pressed = (
        (least >= 0) & (gradient >= 0) & (push is None),
        (most <= 0) & (gradient <= 0) & (push is None),
        (room <= 0) & (product(normals, gradient) >= 0) & (push is None),
    )
    step, _ = lax.fori_loop(0, 2 if push is None else 3, hold, (0 * point, pressed))
    return jnp.where(jnp.isfinite(step), step, 0.0)

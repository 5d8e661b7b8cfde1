"""The residuals as a linear function of a step, and the best admissible step under it.

Steps are measured in widths of the box, so that parameters of different units compare.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from stabjax.base.checks import EitherArray
from stabjax.base.programs import namespace, product
from stabjax.base.tuning.lanes import along_lanes, in_lanes, unrolling
from stabjax.search.domain import Point
from stabjax.search.likelihood import Residuals, Scalar, sum_of_squares
from stabjax.search.objective import Bounds, Jacobian

# Keeps the normal equations positive definite in double precision.
_LEAST_DAMPING = 1e-15
# A constraint is held by a spring this much stiffer than the cost, which leaves ten digits to both.
_STIFFNESS = 1e6


class Linear(NamedTuple):
    """Near `point`, the cost after a step s is |residuals + jacobian @ s|^2.

    Any rotation of the residuals leaves that as it is, and the one of the QR factorisation leaves
    only one more of them than there are parameters. So no step depends on the number of data, and
    none loses the digits that J^T J would.
    """

    point: Point
    cost: Scalar
    residuals: Float[EitherArray, " parameters+1"]
    jacobian: Float[EitherArray, "parameters+1 parameters"]

    @classmethod
    def of(cls, point: Point, residuals: Residuals, jacobian: Jacobian) -> "Linear":
        triangle = triangle_of(jnp.column_stack([jacobian, residuals]))
        return cls(point, sum_of_squares(residuals), triangle[:, -1], triangle[:, :-1])

    @classmethod
    def unknown(cls, point: Point) -> "Linear":
        """What stands for it before `point` has been evaluated."""
        rows = len(point) + 1
        return cls(point, jnp.array(jnp.inf), jnp.zeros(rows), jnp.zeros((rows, len(point))))

    def change(self, step: Point) -> EitherArray:
        return product(self.jacobian, step)

    @property
    def gradient(self) -> Point:
        return product(self.jacobian.T, self.residuals)

    def curvature(self, damping: EitherArray | float) -> EitherArray:
        normal = product(self.jacobian.T, self.jacobian)
        diagonal = damping + _LEAST_DAMPING * namespace(self).trace(normal) + 1e-150
        return normal + diagonal * np.eye(len(normal))


def triangle_of(table: Float[EitherArray, "*tables rows columns"]) -> EitherArray:
    """R of the QR factorisation of each table."""
    if isinstance(table, np.ndarray):
        return np.asarray(np.linalg.qr(table, mode="r"))
    if table.ndim > 2:
        return jax.vmap(triangle_of)(table)
    return in_lanes(_triangle, along_lanes(table.size), table)[0]


def _triangle(table: Float[Array, "rows columns lanes"], on_cpu: bool) -> tuple[Array]:
    """By the modified Gram-Schmidt process."""

    def project_out(table: Array, index: Array) -> tuple[Array, Array]:
        column = table[:, index, None]
        products = _products(column, table) if on_cpu else jnp.sum(column * table, axis=0)
        inverse = jnp.where(products[index] > 1e-300, 1 / products[index], 0.0)
        return table - column * (products * inverse), products * jnp.sqrt(inverse)

    columns = jnp.arange(table.shape[1])
    return (lax.scan(project_out, table, columns, unroll=unrolling(on_cpu))[1],)


def _products(column: Array, table: Array) -> Array:
    """Summed over the rows. Under a caller's `jit`, XLA fails on a long `sum` in a CPU's kernel."""

    def add(row: EitherArray, total: EitherArray) -> EitherArray:
        return total + column[row] * table[row]

    return lax.fori_loop(0, len(table), add, jnp.zeros(table.shape[1:]))


def solve(matrix: EitherArray, columns: EitherArray) -> EitherArray:
    """Solve a small positive definite system by elimination, which needs no pivoting.

    Under `vmap` this works on all systems at once, where LAPACK is called for each in turn.
    """
    table = jnp.hstack([matrix, columns])
    return in_lanes(_eliminated, along_lanes(table.size), table)[0]


def _eliminated(table: Float[Array, "rows columns lanes"], on_cpu: bool) -> tuple[Array]:
    count = len(table)

    def eliminate(index: EitherArray, table: EitherArray) -> EitherArray:
        row = table[index] / table[index, index]
        is_pivot = jnp.arange(count)[:, None, None] == index
        return jnp.where(is_pivot, row, table - table[:, index, None] * row)

    return (lax.fori_loop(0, count, eliminate, table, unroll=unrolling(on_cpu))[:, count:],)


def admissible_step(
    bounds: Bounds,
    model: Linear,
    damping: EitherArray,
    push: Point | None = None,
    length: Callable[[Point, Point], Scalar] | None = None,
) -> Point:
    """The damped Gauss-Newton step, held to each constraint that it would otherwise cross.

    With `push`, the step also moves along the cheapest direction that advances `push @ step`, by
    the multiple that `length` chooses.
    """
    width = bounds.domain.width

    def margins(step: Point) -> EitherArray:
        point = model.point + width * step
        box = [(point - bounds.lower) / width, (bounds.upper - point) / width]
        return jnp.concatenate([*box, bounds.domain.margins(point)])

    still = jnp.zeros_like(model.point)
    room, normals = margins(still), jax.jacfwd(margins)(still)
    curvature, gradient = model.curvature(damping), model.gradient
    stiffness = _STIFFNESS * product(jnp.abs(normals), jnp.diag(curvature))

    def hold(_: EitherArray, carry: tuple[Point, EitherArray]) -> tuple[Point, EitherArray]:
        held = carry[1]
        springs = normals.T * jnp.where(held, stiffness, 0.0)
        pull = -gradient - product(springs, room)
        columns = jnp.stack([pull] if push is None else [pull, push], axis=1)
        step, *along = solve(curvature + product(springs, normals), columns).T
        if length is not None:
            step = step + length(step, along[0]) * along[0]
        return step, held | (room + product(normals, step) < 0)

    # A bound that the gradient already presses on is held from the start.
    pressed = (room <= 0) & (product(normals, gradient) >= 0) & (push is None)
    step, _ = lax.fori_loop(0, 2 if push is None else 3, hold, (still, pressed))
    return jnp.where(jnp.isfinite(step), step, 0.0)

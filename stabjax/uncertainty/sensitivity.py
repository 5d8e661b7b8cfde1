"""How the best fit and its errors move with the data, by the implicit function theorem.

At the best fit x the gradient g(x, data) = J^T r of the cost is 0, and it stays 0 as the data
changes. So dx = -(dg / dx)^-1 dg, with the whole Hessian. A parameter that presses on a bound, or
that Reduction has removed, is held. The search itself is never differentiated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from stabjax.base.pytree import Array
from stabjax.search.domain import ON_BOUND, Point
from stabjax.search.likelihood import Scalar
from stabjax.search.linear import solve
from stabjax.search.objective import Objective
from stabjax.uncertainty.noise import noise_at
from stabjax.uncertainty.valley import Matrix

# Added to the Hessian as a share of its diagonal, so that a flat direction stays finite.
_RIDGE = 1e-14


class BestFit(NamedTuple):
    point: Point
    errors: Point
    covariance: Matrix
    chi2: Scalar
    misfit: Scalar


@jax.custom_jvp
def following(found: BestFit, objective: Objective) -> BestFit:
    """`found` itself, with the derivatives that it has as the minimum of `objective`."""
    return found


def _derivatives(point: tuple[BestFit, Objective], tangents: PyTree) -> tuple[BestFit, BestFit]:
    best, (arrays, structure) = following(*point), jax.tree.flatten(point[1])
    changes = dict(enumerate(jax.tree.leaves(tangents[1])))
    changes = {n: change for n, change in changes.items() if not isinstance(change, SymbolicZero)}
    varied = {n: arrays[n] for n in changes}

    def objective_for(varied: dict[int, Array]) -> Objective:
        return jax.tree.unflatten(
            structure, [varied.get(n, array) for n, array in enumerate(arrays)]
        )

    def conditions(point: Point, varied: dict[int, Array]) -> tuple[Array, Array]:
        """Those that make a parameter a minimum, and hold it at either bound."""
        objective = objective_for(varied)
        residuals, jacobian = objective.linearize(point)
        return jnp.dot(residuals, jacobian), jnp.stack([objective.lower, objective.upper])

    (gradient, _), (pull, bounds) = jax.jvp(
        lambda a: conditions(best.point, a), (varied,), (changes,)
    )
    hessian = jax.jacfwd(lambda x: conditions(x, varied)[0])(best.point)
    step = _step(point[1], best.point, gradient, hessian, pull, bounds)

    (variance, *_), (d_variance, d_normal, d_chi2, d_misfit) = jax.jvp(
        lambda x, a: _measures(objective_for(a), x), (best.point, varied), (step, changes)
    )
    known = jnp.where(jnp.isfinite(best.covariance), best.covariance, 0.0)
    d_covariance = (known * d_variance - known @ d_normal @ known) / variance
    has_error = jnp.diag(known) > 0
    d_errors = (
        jnp.diag(d_covariance)
        * jnp.where(has_error, 0.5, 0.0)
        / jnp.where(has_error, best.errors, 1.0)
    )
    return best, BestFit(step, d_errors, d_covariance, d_chi2, d_misfit)


following.defjvp(_derivatives, symbolic_zeros=True)


def _step(
    objective: Objective, point: Point, gradient: Point, hessian: Matrix, pull: Point, bounds: Array
) -> Point:
    """dx, for a change `pull` of the gradient and one of the `bounds`."""
    curvatures, free = jnp.diag(hessian), objective.domain.free(point)
    # A parameter presses on a bound if it is next to it, and a step of Newton's would pass it.
    beyond, near = gradient / abs(curvatures), ON_BOUND * objective.domain.width
    room = jnp.stack([point - objective.lower, objective.upper - point])
    pressed = free & (room <= near) & (room <= jnp.stack([beyond, -beyond]))
    moves = free & ~pressed.any(axis=0) & (curvatures > 0)

    held = jnp.sum(pressed * bounds, axis=0)
    identity = jnp.eye(len(point))
    matrix = jnp.where(moves[:, None] & moves, hessian * (1 + _RIDGE * identity), identity)
    return held - solve(matrix, identity) @ (moves * (pull + hessian @ held))


def _measures(objective: Objective, point: Point) -> tuple[Scalar, Matrix, Scalar, Scalar]:
    """The variance of the noise, J^T J, chi2 and the misfit."""
    residuals, jacobian = objective.linearize(point)
    noise = noise_at(objective, residuals, jacobian * objective.domain.width)
    chi2 = objective.chi2_of(residuals)
    return noise.variance, jacobian.T @ jacobian, chi2, objective.misfit(residuals)

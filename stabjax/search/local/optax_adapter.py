"""Any optax optimiser as a local method."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PRNGKeyArray

from stabjax.base.checks import positive, whole
from stabjax.base.pytree import choose
from stabjax.search.domain import Point
from stabjax.search.likelihood import Scalar
from stabjax.search.local.sines import angles_of, point_at
from stabjax.search.local.stepwise import EXACT, Descent, Stepwise
from stabjax.search.objective import Objective

if TYPE_CHECKING:
    from stabjax.search.local.optax_calls import Caller

# A loss is flat where it changes by less than this share of itself per radian.
_FLAT = 1e-6


class _Progress(NamedTuple):
    parameters: Any
    inner: Any  # the optimiser's own state
    best: tuple[Point, Scalar]
    steps: Array
    work: Array  # evaluations, and those of them with a gradient


@dataclass(frozen=True)
class Optax(Stepwise):
    """Up to `steps` steps of `optimizer`, such as `optax.adam(0.01)` or `optax.lbfgs()`.

    The optimiser moves angles whose sines place the parameters in the box. It therefore never
    meets a bound, where a projection would stall it, and a step of 0.01 is at most 0.5% of the
    box. The best point on the way is the result.

    Many optimisers pause, to warm up or to accumulate gradients. So a step shorter than
    `tolerance` ends the search only where the loss is flat, or a line search has found no better.
    """

    optimizer: Any
    steps: int = 200
    tolerance: float = 1e-12

    def __post_init__(self) -> None:
        whole("steps", self.steps, 1, 10_000_000)
        positive("tolerance", self.tolerance)

    def begin(self, key: PRNGKeyArray, objective: Objective, start: Point) -> _Progress:
        parameters, inner = self._caller(len(start)).init(angles_of(objective, start))
        best = (start, jnp.array(jnp.inf))
        return _Progress(parameters, inner, best, jnp.array(0), jnp.zeros(2, int))

    def advance(self, objective: Objective, state: _Progress) -> tuple[_Progress, Array]:
        caller = self._caller(len(objective.lower))
        size = objective.typical_cost  # optimisers expect a loss of order 1

        def loss(angles: Point) -> Scalar:
            return objective.cost(point_at(objective, angles)) / size

        angles = caller.angles(state.parameters)
        value, grad, fresh = _value_and_grad(loss, angles, caller.final_search(state.inner))
        parameters, inner = caller.step(state.parameters, state.inner, value, grad, loss)

        step = jnp.max(jnp.abs(caller.angles(parameters) - angles))
        stuck = jnp.max(jnp.abs(grad)) <= _FLAT * value
        if (search := caller.final_search(inner)) is not None:
            stuck |= search.info.num_linesearch_steps > 1
        exact = value * size < EXACT * objective.floor
        converged = ((step <= self.tolerance) & stuck) | exact | ~jnp.isfinite(step)

        best = choose(value < state.best[1], (point_at(objective, angles), value), state.best)
        work = state.work + fresh + caller.work(inner)
        following = _Progress(parameters, inner, best, state.steps + 1, work)
        return following, converged | (state.steps >= self.steps)

    def outcome(self, state: _Progress) -> Descent:
        return Descent(state.best[0], *state.work)

    def _caller(self, count: int) -> "Caller":
        # optax is slow to import, and most runs never need it.
        from stabjax.search.local.optax_calls import Caller

        return Caller.of(self.optimizer, count)


def _value_and_grad(loss: Any, angles: Point, search: Any) -> tuple[Scalar, Point, Array]:
    """Also whether that took an evaluation: a line search may have been here already."""
    if search is None or search.grad is None:
        return *jax.value_and_grad(loss)(angles), jnp.array(True)
    fresh = ~jnp.isfinite(search.value)
    value, grad = lax.cond(
        fresh, jax.value_and_grad(loss), lambda _: (search.value, search.grad), angles
    )
    return value, grad, fresh

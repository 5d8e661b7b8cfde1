"""Any optax optimiser as a local method."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PRNGKeyArray

from stabjax.base.checks import positive, whole
from stabjax.search.domain import Point
from stabjax.search.local.protocol import Descent
from stabjax.search.objective import Objective, Scalar, choose


class _Progress(NamedTuple):
    angles: Point
    state: Any
    best: tuple[Point, Scalar]
    steps: Array
    evaluations: Array
    converged: Array


@dataclass(frozen=True)
class Optax:
    """Up to `steps` steps of `optimizer`, such as `optax.adam(0.01)` or `optax.lbfgs()`.

    The optimiser moves angles whose sines place the parameters in the box. It therefore never
    meets a bound, where a projection would stall it, and a step of 0.01 is at most 0.5% of the
    box. The search ends early once a step is shorter than `tolerance`.
    """

    optimizer: Any
    steps: int = 200
    tolerance: float = 1e-12

    def __post_init__(self) -> None:
        whole("steps", self.steps, 1, 10_000_000)
        positive("tolerance", self.tolerance)

    def __call__(self, key: PRNGKeyArray, objective: Objective, start: Point) -> Descent:
        import optax  # slow to import, and most runs never need it

        optimizer = optax.with_extra_args_support(self.optimizer)
        middle, half = (
            (objective.upper + objective.lower) / 2,
            (objective.upper - objective.lower) / 2,
        )
        # Optimisers expect a loss of order 1.
        size = objective.scale * jnp.median(objective.weights) ** 2

        def place(angles: Point) -> Point:
            return objective.project(middle + half * jnp.sin(angles))

        def loss(angles: Point) -> Scalar:
            return objective.cost(place(angles)) / size

        # On the bound itself the sine has no slope, and the parameter could never leave.
        sines = jnp.clip((start - middle) / jnp.where(half > 0, half, 1.0), -1 + 1e-9, 1 - 1e-9)
        angles = jnp.arcsin(sines)
        state = optimizer.init(angles)
        searches_lines = optax.tree.get(state, "num_linesearch_steps") is not None
        remembers = optax.tree.get(state, "grad") is not None and searches_lines

        def advance(old: _Progress) -> _Progress:
            if remembers:  # the line search has already been here
                value, grad = optax.value_and_grad_from_state(loss)(old.angles, state=old.state)
            else:
                value, grad = jax.value_and_grad(loss)(old.angles)
            update, state = optimizer.update(
                grad, old.state, old.angles, value=value, grad=grad, value_fn=loss
            )
            work = jnp.where(remembers & (old.steps > 0), 0, 1)
            if searches_lines:
                work = work + optax.tree.get(state, "num_linesearch_steps")
            # A warm-up schedule's first step is 0, and NaN fails the comparison.
            moving = (jnp.max(jnp.abs(update)) > self.tolerance) | (old.steps == 0)
            return _Progress(
                old.angles + update,
                state,
                choose(value < old.best[1], (place(old.angles), value), old.best),
                old.steps + 1,
                old.evaluations + work,
                ~moving | (value * size < 1e-4 * objective.floor),
            )

        zero = jnp.array(0)
        first = _Progress(angles, state, (start, jnp.array(jnp.inf)), zero, zero, jnp.array(False))
        last = lax.while_loop(lambda p: (p.steps <= self.steps) & ~p.converged, advance, first)
        gradients = last.evaluations if remembers else last.steps
        return Descent(last.best[0], last.evaluations, gradients)

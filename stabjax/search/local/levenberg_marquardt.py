"""Levenberg-Marquardt under bounds and linear constraints."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from stabjax.base.checks import positive_number, whole
from stabjax.base.pytree import assign, choose, register
from stabjax.search.domain import Point
from stabjax.search.likelihood import Scalar
from stabjax.search.linear import Linear, admissible_step
from stabjax.search.local.stepwise import AskAndTell, Descent, Finished
from stabjax.search.objective import Bounds, Objective

# The damping falls by at most this factor after a good step. After a bad one it rises by the
# second, and twice as fast after each further one.
_EASING, _STIFFENING = 0.1, 3.0
# Under this damping a step is as good as Gauss and Newton's.
_UNDAMPED = 1e-10
# A fit is exact at this share of the cost's floor, so that exact fits rank as equals.
_EXACT = 1e-4


class _Progress(NamedTuple):
    trial: Point
    promised: Scalar  # the fall in cost that the linear model expects of the trial
    model: Linear  # at the best point so far
    damping: Scalar
    stiffening: Scalar
    steps: Int[Array, ""]

    @property
    def cost(self) -> Scalar:
        return self.model.cost


@register
@dataclass(frozen=True)
class LevenbergMarquardt(AskAndTell):
    """Damped Gauss-Newton steps, each with one evaluation of the residuals and their Jacobian.

    `damping` is the first step's, as a fraction of the total curvature. The search ends after
    `steps`, or when the linear model promises less than the fraction `tolerance` of the cost.
    """

    steps: int = 50
    damping: float = 1e-3
    tolerance: float = 1e-8

    name, uses_jacobian = "Levenberg_Marquardt", True

    def __post_init__(self) -> None:
        assign(self, steps=whole("steps", self.steps, 1, 1_000_000))
        assign(self, damping=positive_number("damping", self.damping))
        assign(self, tolerance=positive_number("tolerance", self.tolerance))

    def begin(self, key: PRNGKeyArray | None, objective: Bounds, start: Point) -> _Progress:
        promised, damping, stiffening = (jnp.float64(x) for x in (0.0, self.damping, _STIFFENING))
        trial = objective.project(start)
        return _Progress(trial, promised, Linear.unknown(trial), damping, stiffening, jnp.int64(0))

    def advance(self, objective: Objective, state: _Progress) -> tuple[_Progress, Finished]:
        residuals, jacobian = objective.linearize(state.trial)
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian * objective.domain.width, 0.0)
        return self.tell(objective, state, Linear.of(state.trial, residuals, jacobian))

    def tell(self, bounds: Bounds, state: _Progress, answer: Linear) -> tuple[_Progress, Finished]:
        started, better = state.steps > 0, answer.cost < state.cost
        delivered = jnp.clip((state.cost - answer.cost) / state.promised, 0.0, 1.0)
        # Nielsen's rule (1999): a damping that changes smoothly does not zigzag along a valley.
        eased = jnp.maximum(_EASING, 1 - (2 * delivered - 1) ** 3)
        factor = jnp.where(better, eased, state.stiffening)
        damping = jnp.where(started, state.damping * factor, state.damping)
        stiffening = jnp.where(better, _STIFFENING, 2 * state.stiffening)

        # A damped step promises little even far from the minimum, so see if less would do.
        could_go_further = better & (delivered > 0.5) & (state.damping > _UNDAMPED)
        tolerance = jnp.maximum(self.tolerance, bounds.negligible(state.cost))
        settled = (jnp.abs(state.promised) <= tolerance * state.cost) & ~could_go_further
        converged = jnp.where(started, settled, ~better) | (answer.cost < _EXACT * bounds.floor)

        model = choose(better, answer, state.model)
        step = admissible_step(bounds, model, damping * jnp.sum(model.jacobian**2))
        change = model.change(step)
        promised = -jnp.sum(change * (2 * model.residuals + change))
        trial = bounds.project(model.point + bounds.domain.width * step)
        following = _Progress(trial, promised, model, damping, stiffening, state.steps + 1)
        return following, converged | (state.steps >= self.steps)

    def outcome(self, state: _Progress) -> Descent:
        return Descent(state.model.point, state.steps, state.steps)

"""Levenberg-Marquardt under bounds and linear constraints."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray

from stabjax.base.checks import positive_number, require, whole
from stabjax.base.pytree import assign, choose, register, static
from stabjax.search.domain import Point
from stabjax.search.likelihood import Residuals, Scalar, sum_of_squares
from stabjax.search.linear import Linear, admissible_step
from stabjax.search.local.stepwise import EXACT, AskAndTell, Descent, Finished
from stabjax.search.objective import Bounds, Jacobian, Objective

# The damping falls by at most this factor after a good step. After a bad one it rises by the
# second, and twice as fast after each further one.
_EASING, _STIFFENING = 0.1, 3.0
# Under this damping a step is as good as Gauss and Newton's.
_UNDAMPED = 1e-10
# The usual step of a difference, in widths of the box: about the root of a model's rounding.
_DIFFERENCE = 1e-8


class _Progress(NamedTuple):
    trial: Point
    promised: Scalar  # the fall in cost that the linear model expects of the trial
    model: Linear  # at the best point so far
    damping: Scalar
    stiffening: Scalar
    steps: Int[Array, ""]
    differenced: Int[Array, ""] | None  # evaluations for differences

    @property
    def cost(self) -> Scalar:
        return self.model.cost


@register
@dataclass(frozen=True)
class LevenbergMarquardt(AskAndTell):
    """Damped Gauss-Newton steps, each with one evaluation of the residuals and their Jacobian.

    Attributes:
        steps: The most steps.
        damping: The first step's, as a share of the total curvature.
        tolerance: It ends when the linear model promises less than this share of the cost.
        differences: True takes no derivatives, but forward differences at each better point. A
            number is their step, as a share of the box; a noisy model needs more than True's 1e-8.
    """

    steps: int = 50
    damping: float = 1e-3
    tolerance: float = 1e-8
    differences: bool | float = static(default=False)

    name, uses_jacobian = "Levenberg_Marquardt", True

    def __post_init__(self) -> None:
        assign(self, steps=whole("steps", self.steps, 1, 1_000_000))
        assign(self, damping=positive_number("damping", self.damping))
        assign(self, tolerance=positive_number("tolerance", self.tolerance))
        require(
            isinstance(self.differences, bool)
            or positive_number("differences", self.differences) < 1,
            "differences is a share of the box; give less than 1, or True.",
        )

    @property
    def only_asks(self) -> bool:
        return not self.differences

    def begin(self, key: PRNGKeyArray | None, objective: Bounds, start: Point) -> _Progress:
        promised, damping, stiffening = (jnp.float64(x) for x in (0.0, self.damping, _STIFFENING))
        trial, none = objective.project(start), jnp.int64(0)
        counts = none, none if self.differences else None
        return _Progress(trial, promised, Linear.unknown(trial), damping, stiffening, *counts)

    def advance(self, objective: Objective, state: _Progress) -> tuple[_Progress, Finished]:
        if state.differenced is None:
            residuals, jacobian = objective.linearize(state.trial)
        else:
            residuals = objective.residuals(state.trial)
            better = sum_of_squares(residuals) < state.cost  # or else the Jacobian is not used
            jacobian = lax.cond(
                better,
                lambda: self._differences(objective, state.trial, residuals),
                lambda: jnp.zeros((len(residuals), len(state.trial))),
            )
            free = jnp.sum(objective.upper > objective.lower)
            state = state._replace(differenced=state.differenced + jnp.where(better, free, 0))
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
        converged = jnp.where(started, settled, ~better) | (answer.cost < EXACT * bounds.floor)

        model = choose(better, answer, state.model)
        step = admissible_step(bounds, model, damping * jnp.sum(model.jacobian**2))
        change = model.change(step)
        promised = -jnp.sum(change * (2 * model.residuals + change))
        trial = bounds.project(model.point + bounds.domain.width * step)
        counts = state.steps + 1, state.differenced
        following = _Progress(trial, promised, model, damping, stiffening, *counts)
        return following, converged | (state.steps >= self.steps)

    def outcome(self, state: _Progress) -> Descent:
        if state.differenced is None:
            return Descent(state.model.point, state.steps, state.steps)
        return Descent(state.model.point, state.steps + state.differenced, 0 * state.steps)

    def _differences(self, objective: Objective, point: Point, residuals: Residuals) -> Jacobian:
        """Forward, or backward where a constraint is in the way."""
        share = _DIFFERENCE if self.differences is True else self.differences
        steps = jnp.diag(share * objective.domain.width)
        forward, backward = (jax.vmap(objective.project)(point + way * steps) for way in (1, -1))
        is_forward = jnp.diag(forward) - point >= (point - jnp.diag(backward)) / 2
        probes = jnp.where(is_forward[:, None], forward, backward)
        return (jax.vmap(objective.residuals)(probes) - residuals).T / (jnp.diag(probes) - point)

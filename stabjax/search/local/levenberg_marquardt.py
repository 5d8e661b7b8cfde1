"""Levenberg-Marquardt under bounds and linear constraints."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Int, PRNGKeyArray

from stabjax.base.checks import positive_number, require, whole
from stabjax.base.pytree import Array, assign, choose, register, static
from stabjax.search.domain import Point
from stabjax.search.likelihood import Residuals, Scalar, sum_of_squares
from stabjax.search.linear import Linear, admissible_step
from stabjax.search.local.stepwise import EXACT, Descent, Finished, Stepwise
from stabjax.search.objective import Jacobian, Objective

# The damping falls by at most this factor after a good step. After a bad one it rises by the
# second, and twice as fast after each further one.
_EASING, _STIFFENING = 0.1, 3.0
# A step that has left a curved valley is followed by up to so many that lead back down to its
# floor, with this multiple of the damping. In the narrow valleys of precise shifts at low k, that
# triples the share of descents that arrive within 24 steps.
_MOST_CORRECTIONS, _CORRECTING = 2, 10.0
LIGHT_DAMPING = 1e-7  # for a start that is near a valley's floor already
# Under this damping a step is as good as Gauss and Newton's.
_UNDAMPED = 1e-10
# The usual step of a difference, in widths of the box: about the root of a model's rounding.
_DIFFERENCE = 1e-8


class Walk(NamedTuple):
    """Where a descent, or a profile, has come to."""

    trial: Point  # to be evaluated next
    best: Linear  # at the last point that was accepted
    last_cost: Scalar  # of the last trial
    corrections: Int[Array, ""]  # since the last step from `best`
    steps: Int[Array, ""]


class _DampedState(NamedTuple):
    walk: Walk
    promised: Scalar  # the fall in cost that the linear model expected of the last step from best
    damping: Scalar
    stiffening: Scalar
    differenced: Int[Array, ""]  # evaluations for differences


@register
@dataclass(frozen=True)
class LevenbergMarquardt(Stepwise):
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

    def __post_init__(self) -> None:
        assign(self, steps=whole("steps", self.steps, 1, 1_000_000))
        assign(self, damping=positive_number("damping", self.damping))
        assign(self, tolerance=positive_number("tolerance", self.tolerance))
        require(
            isinstance(self.differences, bool)
            or positive_number("differences", self.differences) < 1,
            "differences is a share of the box; give less than 1, or True.",
        )

    def begin(self, key: PRNGKeyArray | None, objective: Objective, start: Point) -> _DampedState:
        zero, damping, stiffening = (jnp.float64(x) for x in (0.0, self.damping, _STIFFENING))
        trial, none = objective.project(start), jnp.int64(0)
        walk = Walk(trial, Linear.unknown(trial, objective.residual_count), zero, none, none)
        return _DampedState(walk, zero, damping, stiffening, none)

    def advance(self, objective: Objective, state: _DampedState) -> tuple[_DampedState, Finished]:
        trial = state.walk.trial
        if self.differences:
            residuals = objective.residuals(trial)
            better = sum_of_squares(residuals) < state.walk.best.cost  # or else it is given up
            jacobian = lax.cond(
                better,
                lambda: self._differences(objective, trial, residuals),
                lambda: jnp.zeros((len(residuals), len(trial))),
            )
            free = jnp.sum(objective.upper > objective.lower)
            state = state._replace(differenced=state.differenced + jnp.where(better, free, 0))
        else:
            residuals, jacobian = objective.linearize(trial)
        found = Linear.of(trial, residuals, jacobian * objective.domain.width)
        return self.after(objective, state, found)

    def after(
        self, objective: Objective, state: _DampedState, found: Linear
    ) -> tuple[_DampedState, Finished]:
        """The next state and whether it is the last, given what was `found` at the trial."""
        walk, cost = state.walk, state.walk.best.cost
        started, better, was_step = cost < jnp.inf, found.cost < cost, walk.corrections == 0
        delivered = jnp.clip((cost - found.cost) / state.promised, 0.0, 1.0)

        # A damped step promises little even far from the minimum, so see if less would do.
        could_go_further = better & (delivered > 0.5) & (state.damping > _UNDAMPED)
        tolerance = jnp.maximum(self.tolerance, objective.negligible(cost))
        settled = (jnp.abs(state.promised) <= tolerance * cost) & ~could_go_further
        converged = jnp.where(started, settled, ~better) | (found.cost < EXACT * objective.floor)

        is_returning = (was_step | (found.cost < walk.last_cost / 2)) & jnp.isfinite(found.cost)
        corrects = ~better & is_returning & (walk.corrections < _MOST_CORRECTIONS)
        corrects &= not self.differences
        # Nielsen's rule (1999): a damping that changes smoothly does not zigzag along a valley.
        eased = jnp.where(was_step, jnp.maximum(_EASING, 1 - (2 * delivered - 1) ** 3), 0.5)
        factor = jnp.where(better, eased, jnp.where(corrects, 1.0, state.stiffening))
        damping = jnp.where(started, state.damping * factor, state.damping)
        stiffening = jnp.where(better, _STIFFENING, jnp.where(corrects, 1, 2) * state.stiffening)

        best = choose(better | ~started, found, walk.best)
        here = choose(corrects, found, best)
        share = damping * jnp.where(corrects, _CORRECTING, 1.0)
        step = admissible_step(objective, here, share * jnp.sum(here.jacobian**2))
        change = here.change(step)
        promised = -jnp.sum(change * (2 * here.residuals + change))
        following = _DampedState(
            Walk(
                objective.project(here.point + objective.domain.width * step),
                best,
                found.cost,
                jnp.where(corrects, walk.corrections + 1, 0),
                walk.steps + 1,
            ),
            jnp.where(corrects, state.promised, promised),
            damping,
            stiffening,
            state.differenced,
        )
        return following, converged | (walk.steps >= self.steps)

    def anew(self, state: _DampedState) -> _DampedState:
        """From the best point so far, for residuals that have changed."""
        walk, best = state.walk, state.walk.best._replace(cost=np.array(np.inf))
        walk = walk._replace(trial=best.point, best=best, corrections=np.array(0))
        return state._replace(
            walk=walk, damping=np.array(LIGHT_DAMPING), stiffening=np.array(_STIFFENING)
        )

    def outcome(self, state: _DampedState) -> Descent:
        walk = state.walk
        return Descent(
            walk.best.point, walk.steps + state.differenced, walk.steps * (not self.differences)
        )

    def _differences(self, objective: Objective, point: Point, residuals: Residuals) -> Jacobian:
        """Forward, or backward where a constraint is in the way."""
        share = _DIFFERENCE if self.differences is True else self.differences
        steps = jnp.diag(share * objective.domain.width)
        forward, backward = (jax.vmap(objective.project)(point + way * steps) for way in (1, -1))
        is_forward = jnp.diag(forward) - point >= (point - jnp.diag(backward)) / 2
        probes = jnp.where(is_forward[:, None], forward, backward)
        return (jax.vmap(objective.residuals)(probes) - residuals).T / (jnp.diag(probes) - point)

"""Gauss-Newton without derivatives, in a trust region.

The idea is that of Cartis and Roberts (Math. Prog. Comp. 11, 631): each residual is interpolated
linearly between n + 1 points, so one new evaluation renews the whole Jacobian. Lengths are in
widths of the box.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from stabjax.base.checks import positive, require, whole
from stabjax.base.pytree import Array, choose
from stabjax.base.tuning.batching import product
from stabjax.search.domain import Point, Points
from stabjax.search.likelihood import Residuals, Scalar, sum_of_squares
from stabjax.search.linear import Linear, admissible_step, solve
from stabjax.search.local.stepwise import EXACT, Descent, Finished, Stepwise
from stabjax.search.objective import Objective

# The usual thresholds of a trust region, on the share of its promise that a step delivers.
_POOR, _GOOD = 0.1, 0.7
# The radius follows a short step down, but by no more than this factor at a time.
_STEEPEST_SHRINKING = 0.1
# A point so many radii away spoils the model, and is replaced before the region shrinks.
_FAR = 3.0
# Differences over less than this are mostly rounding.
_SMALLEST_RADIUS = 1e-13
# A model whose points are this close together can be believed when it promises nothing more.
_CONVINCING_RADIUS = 1e-4
_NEWTON_STEPS = 6  # on the damping that makes a step as long as the radius


class _Sample(NamedTuple):
    """The best point, and a place for another in each direction."""

    best: Point
    residuals: Residuals
    cost: Scalar
    others: Points
    their_residuals: Float[Array, "parameters residuals"]
    is_filled: Bool[Array, " parameters"]

    def offsets(self, width: Point) -> Points:
        """From the best point to the others. An empty place stands for its own axis."""
        axes = jnp.eye(len(self.best))
        return jnp.where(self.is_filled[:, None], (self.others - self.best) / width, axes)

    def with_point(self, place: Array, point: Point, residuals: Residuals) -> "_Sample":
        cost = sum_of_squares(residuals)
        new, old = (point, residuals, cost), (self.best, self.residuals, self.cost)
        best, other = choose(cost < self.cost, (new, old), (old, new))
        is_here = (jnp.arange(len(point)) == place) & jnp.isfinite(other[2])
        return _Sample(
            *best,
            jnp.where(is_here[:, None], other[0], self.others),
            jnp.where(is_here[:, None], other[1], self.their_residuals),
            self.is_filled | is_here,
        )


class _Trial(NamedTuple):
    point: Point
    promised: Scalar  # the fall in cost that the model expects
    lagrange: Point  # each other point's Lagrange polynomial there
    replaces: Int[Array, ""]  # a place, if the trial is only to mend the sample; or else -1


class _ModelState(NamedTuple):
    sample: _Sample
    trial: _Trial
    radius: Scalar
    evaluations: Int[Array, ""]


@dataclass(frozen=True)
class ModelBased(Stepwise):
    """Derivative-free Gauss-Newton: it interpolates the residuals in a trust region.

    After n + 1 evaluations for n parameters, each step takes one more. It never leaves the box.

    Attributes:
        steps: The most evaluations.
        reach: The first radius of the trust region, as a share of the box.
        tolerance: It ends when an accurate model promises less than this share of the cost.
    """

    steps: int = 1000
    reach: float = 0.03
    tolerance: float = 1e-8

    def __post_init__(self) -> None:
        whole("steps", self.steps, 1, 10_000_000)
        require(positive("reach", self.reach) <= 1, "reach is a share of the box; give at most 1.")
        positive("tolerance", self.tolerance)

    def begin(self, key: PRNGKeyArray, objective: Objective, start: Point) -> _ModelState:
        point, unknowns = jnp.asarray(objective.project(start)), len(start)
        blank = jnp.zeros((unknowns, objective.residual_count))
        nowhere, empty = jnp.zeros((unknowns, unknowns)), jnp.zeros(unknowns, bool)
        sample = _Sample(point, blank[0], jnp.float64(jnp.inf), nowhere, blank, empty)
        trial = _Trial(point, jnp.float64(0.0), nowhere[0], jnp.int64(0))
        return _ModelState(sample, trial, jnp.float64(self.reach), jnp.int64(0))

    def advance(self, objective: Objective, state: _ModelState) -> tuple[_ModelState, Finished]:
        old, trial, radius, evaluations = state
        width, is_free = objective.domain.width, objective.upper > objective.lower
        residuals = objective.residuals(trial.point)
        cost, is_step = sum_of_squares(residuals), trial.replaces < 0

        # The new point takes the place of one that is far away, and whose loss keeps the volume.
        centre = jnp.where(cost < old.cost, trial.point, old.best)
        remoteness = jnp.maximum(_lengths((old.others - centre) / width) / radius, 1.0)
        merit = jnp.where(is_free, jnp.abs(trial.lagrange) * remoteness**4, -1.0)
        place = jnp.where(is_step, jnp.argmax(merit), trial.replaces)
        length = _lengths((trial.point - old.best) / width)
        is_new = (length > 0) | (evaluations == 0)
        sample = choose(is_new, old.with_point(place, trial.point, residuals), old)

        # A poor step may be the fault of a far point. Only if there is none is the region too wide.
        distances = jnp.where(sample.is_filled, _lengths(sample.offsets(width)), jnp.inf)
        distances = jnp.where(is_free, distances, 0.0)
        delivered = jnp.where(trial.promised > 0, (old.cost - cost) / trial.promised, 0.0)
        tolerance = jnp.maximum(self.tolerance, objective.negligible(old.cost))
        is_idle = is_step & (trial.promised <= tolerance * old.cost)
        is_poor = is_step & ((delivered < _POOR) | is_idle)
        is_spoilt = jnp.max(distances) > _FAR * radius
        factor = jnp.where(is_poor, 0.5, jnp.where(delivered < _GOOD, 1.0, 2.0))
        following = jnp.maximum(
            factor * length, jnp.where(is_poor, _STEEPEST_SHRINKING, 0.5) * radius
        )
        following = jnp.where(is_step & ~(is_poor & is_spoilt), jnp.minimum(following, 1.0), radius)
        following = jnp.where(jnp.isfinite(cost) & is_new | is_step, following, radius / 2)

        needs_mending = (is_poor & is_spoilt) | jnp.isinf(jnp.max(distances))
        replaces = jnp.where(needs_mending, jnp.argmax(distances), -1)
        converged = is_idle & ~is_spoilt & (radius < _CONVINCING_RADIUS)
        converged |= (following < _SMALLEST_RADIUS) | (sample.cost < EXACT * objective.floor)
        new = _ModelState(
            sample, _next_trial(objective, sample, following, replaces), following, evaluations + 1
        )
        return new, converged | jnp.isinf(sample.cost) | (new.evaluations >= self.steps)

    def outcome(self, state: _ModelState) -> Descent:
        return Descent(state.sample.best, state.evaluations, 0 * state.evaluations)


def _lengths(vectors: Points) -> Array:
    return jnp.sqrt(jnp.sum(vectors**2, axis=-1))


def _next_trial(objective: Objective, sample: _Sample, radius: Scalar, replaces: Array) -> _Trial:
    width, offsets = objective.domain.width, sample.offsets(objective.domain.width)
    # Column j of the offsets' inverse is the gradient of the j-th point's Lagrange polynomial.
    lengths = jnp.maximum(_lengths(offsets), 1e-300)
    units = offsets / lengths[:, None]
    gradients = solve(product(units.T, units) + 1e-14 * jnp.eye(len(units)), units.T) / lengths
    rises = jnp.where(sample.is_filled[:, None], sample.their_residuals - sample.residuals, 0.0)
    model = Linear.of(sample.best, sample.residuals, product(gradients, rises).T)

    # The point that mends the sample best is where that polynomial is largest.
    along: Array = gradients[:, replaces] / _lengths(gradients[:, replaces])
    along = radius * jnp.where(along @ model.gradient > 0, -along, along)  # downhill first
    steps = jnp.stack([along, -along, _step_within(objective, model, radius)])
    points = jax.vmap(objective.project)(sample.best + width * steps)
    steps = (points - sample.best) / width
    downhill, uphill = jnp.abs(product(steps[:2], gradients[:, replaces]))
    chosen = jnp.where(replaces < 0, 2, uphill > 2 * downhill)

    change = model.change(steps[chosen])
    promised = -jnp.sum(change * (2 * model.residuals + change))
    return _Trial(points[chosen], promised, product(gradients.T, steps[chosen]), replaces)


def _step_within(objective: Objective, model: Linear, radius: Scalar) -> Point:
    """The Gauss-Newton step, damped until it is no longer than `radius`.

    1 / length is nearly linear in the damping, so Newton's method on it converges from below.
    """
    presses_down = (model.point <= objective.lower) & (model.gradient >= 0)
    presses_up = (model.point >= objective.upper) & (model.gradient <= 0)
    inner = model._replace(jacobian=jnp.where(presses_down | presses_up, 0.0, model.jacobian))

    def improved(_: Array, damping: Scalar) -> Scalar:
        inverse = solve(inner.curvature(damping), jnp.eye(len(model.point)))
        step = product(inverse, inner.gradient)
        length, slope = _lengths(step), jnp.sum(step * product(inverse, step))
        return damping + jnp.where(length > radius, (length / radius - 1) * length**2 / slope, 0.0)

    step = admissible_step(objective, model, lax.fori_loop(0, _NEWTON_STEPS, improved, 0.0))
    return step * radius / jnp.maximum(_lengths(step), radius)

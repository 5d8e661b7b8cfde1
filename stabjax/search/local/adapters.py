"""Other libraries' optimisers as local methods: optax's, Optimistix's, and evosax's CMA-ES.

The first two know no bounds, so they move angles whose sines place the parameters in the box. They
then never meet a bound, where a projection would stall them.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from stabjax.base.checks import load_extra, positive, require, whole
from stabjax.base.pytree import Array, choose
from stabjax.base.tuning.batching import in_turn
from stabjax.search.domain import Point
from stabjax.search.likelihood import Scalar
from stabjax.search.local.stepwise import EXACT, Descent
from stabjax.search.objective import Objective

# A start is moved this far in from a bound, where the sine has no slope and it could never leave.
_LARGEST_SINE = 1 - 2e-3

# A loss is flat where it changes by less than this share of itself per radian.
_FLAT = 1e-6

# evosax adds 1e-8 to the covariance's diagonal in each generation, and cuts its entries off at 1e8.
# Held at this size, it can learn a valley that is a million times longer than wide.
_LARGEST_VARIANCE = 1e6
# The share of the box, at each bound, in which `_folded` bends.
_BEND = 0.05


def point_at(bounds: Objective, angles: Point) -> Point:
    share = (1 + jnp.sin(angles)) / 2
    return bounds.project(bounds.lower + share * (bounds.upper - bounds.lower))


def angles_of(bounds: Objective, point: Point) -> Point:
    width = bounds.upper - bounds.lower
    sines = (2 * point - bounds.lower - bounds.upper) / jnp.where(width > 0, width, 1.0)
    return jnp.arcsin(jnp.clip(sines, -_LARGEST_SINE, _LARGEST_SINE))


class _OptaxProgress(NamedTuple):
    parameters: Any
    inner: Any  # the optimiser's own state
    best: tuple[Point, Scalar]
    steps: Array
    work: Array  # evaluations, and those of them with a gradient
    goes_on: ArrayLike


@dataclass(frozen=True)
class Optax:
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

    def __call__(self, key: PRNGKeyArray, objective: Objective, start: Point) -> Descent:
        # optax is slow to import, and most runs never need it.
        from stabjax.search.local.optax_calls import Caller

        caller = Caller.of(self.optimizer, len(start))
        size = objective.typical_cost  # optimisers expect a loss of order 1

        def loss(angles: Point) -> Scalar:
            return objective.cost(point_at(objective, angles)) / size

        def advance(state: _OptaxProgress) -> _OptaxProgress:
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
            goes_on = ~converged & (state.steps < self.steps)
            return _OptaxProgress(parameters, inner, best, state.steps + 1, work, goes_on)

        parameters, inner = caller.init(angles_of(objective, start))
        best = jnp.asarray(start, float), jnp.array(jnp.inf)
        first = _OptaxProgress(parameters, inner, best, jnp.array(0), jnp.zeros(2, int), True)
        last = lax.while_loop(lambda state: state.goes_on, advance, first)
        return Descent(last.best[0], *last.work)


def _value_and_grad(loss: Any, angles: Point, search: Any) -> tuple[Scalar, Point, Array]:
    """Also whether that took an evaluation: a line search may have been here already."""
    if search is None or search.grad is None:
        return *jax.value_and_grad(loss)(angles), jnp.array(True)
    fresh = ~jnp.isfinite(search.value)
    value, grad = lax.cond(
        fresh, jax.value_and_grad(loss), lambda _: (search.value, search.grad), angles
    )
    return value, grad, fresh


@dataclass(frozen=True)
class Optimistix:
    """A solver of Optimistix, such as `optimistix.BFGS(1e-8, 1e-8)`, in the extra `optimistix`.

    It moves angles whose sines place the parameters in the box. In a search each step is reported
    as one evaluation; `compare_methods` counts them exactly.

    Attributes:
        solver: A minimiser, which is given the cost, or a least-squares solver, which is given the
            residuals. Both are scaled so that a poor fit costs about 1.
        steps: The most steps.
    """

    solver: Any  # of a library that need not be installed
    steps: int = 500

    def __post_init__(self) -> None:
        whole("steps", self.steps, 1, 10_000_000)

    def __call__(self, key: PRNGKeyArray, objective: Objective, start: Point) -> Descent:
        library = load_extra("optimistix", "optimistix")
        is_minimiser = isinstance(self.solver, library.AbstractMinimiser)
        require(
            is_minimiser or isinstance(self.solver, library.AbstractLeastSquaresSolver),
            "Optimistix takes a minimiser or a least-squares solver, such as "
            f"optimistix.BFGS(1e-8, 1e-8), and not {type(self.solver).__name__}.",
        )

        def descend(objective: Objective, start: Point) -> Descent:
            def scaled(angles: Point, _: None) -> Array:
                point = point_at(objective, angles)
                if is_minimiser:
                    return objective.cost(point) / objective.typical_cost
                return objective.residuals(point) / jnp.sqrt(objective.typical_cost)

            solve = library.minimise if is_minimiser else library.least_squares
            first = angles_of(objective, start)
            found = solve(scaled, self.solver, first, max_steps=self.steps, throw=False)
            steps = found.stats["num_steps"]
            derivatives = steps * (not isinstance(self.solver, library.NelderMead))
            return Descent(point_at(objective, found.value), steps, derivatives)

        # Solvers call LAPACK. But `in_turn` would hide the marks of the bench's own objective.
        run = partial(in_turn, descend) if type(objective) is Objective else descend
        return run(objective, start)


class _Generation(NamedTuple):
    key: PRNGKeyArray
    gaussian: Any  # evosax's state
    best: tuple[Point, Scalar]
    goes_on: ArrayLike


@dataclass(frozen=True)
class CMAES:
    """CMA-ES (Hansen, arXiv:1604.00772), which needs no derivatives. It is in the extra `cma`.

    Each generation draws `population` points from a Gaussian, by default 4 + 3 ln n of them for n
    parameters, and moves and reshapes it towards the better ones. The first is centred on the
    start, with a standard deviation of `reach` of the box. The search ends after
    `generations`, or when the costs of one differ by less than the fraction `tolerance`.
    """

    generations: int = 500
    reach: float = 0.03
    population: int | None = None
    tolerance: float = 1e-6

    def __post_init__(self) -> None:
        whole("generations", self.generations, 1, 10_000_000)
        require(positive("reach", self.reach) <= 1, "reach is a share of the box; give at most 1.")
        if self.population is not None:
            whole("population", self.population, 4, 100_000)
        positive("tolerance", self.tolerance)

    def __call__(self, key: PRNGKeyArray, objective: Objective, start: Point) -> Descent:
        population = int(self.population or 4 + 3 * math.log(len(start)))
        strategy = load_extra("evosax.algorithms", "cma").CMA_ES(population, jnp.zeros(len(start)))
        constants = strategy.default_params.replace(std_init=jnp.asarray(self.reach, float))

        def advance(state: _Generation) -> _Generation:
            generation = state.gaussian.generation_counter
            key, asking, telling = jax.random.split(state.key, 3)
            draws, gaussian = strategy.ask(asking, _rescaled(state.gaussian), constants)
            # The start is one of the first generation, so that the end is never worse.
            draws = draws.at[0].set(jnp.where(generation == 0, gaussian.mean, draws[0]))
            points = jax.vmap(partial(_folded, objective))(draws)
            costs = jax.vmap(objective.cost)(points)
            gaussian, _ = strategy.tell(telling, draws, costs, gaussian, constants)

            point, cost = points[jnp.argmin(costs)], jnp.min(costs)
            level = jnp.isfinite(cost) & (jnp.max(costs) <= (1 + self.tolerance) * cost)
            converged = level | (cost < EXACT * objective.floor) | ~jnp.isfinite(gaussian.std)
            best = choose(cost < state.best[1], (point, cost), state.best)
            goes_on = ~converged & (generation + 1 < self.generations)
            return _Generation(key, gaussian, best, goes_on)

        gaussian = strategy.init(key, _unfolded(objective, start), constants)
        first = _Generation(key, gaussian, (jnp.asarray(start, float), jnp.array(jnp.inf)), True)
        last = lax.while_loop(lambda state: state.goes_on, advance, first)
        return Descent(last.best[0], last.gaussian.generation_counter * population)


def _folded(objective: Objective, draw: Point) -> Point:
    """The point in the box for any `draw`, which is in widths of the box from its lower corner.

    Draws are mirrored at the walls, along a parabola, so a minimum on a bound is an ordinary one.
    Elsewhere the map is linear, which keeps a straight valley straight.
    """
    half_period = 1 + 2 * _BEND
    share = half_period - jnp.abs((draw + _BEND) % (2 * half_period) - half_period) - _BEND
    inside = jnp.minimum(share, 1 - share)
    inside = jnp.where(inside < _BEND, (inside + _BEND) ** 2 / (4 * _BEND), inside)
    share = jnp.where(share < 0.5, inside, 1 - inside)
    return objective.project(objective.lower + share * (objective.upper - objective.lower))


def _unfolded(objective: Objective, point: Point) -> Point:
    width = objective.upper - objective.lower
    share = jnp.clip((point - objective.lower) / jnp.where(width > 0, width, 1.0), 0, 1)
    inside = jnp.minimum(share, 1 - share)
    inside = jnp.where(inside < _BEND, jnp.sqrt(4 * _BEND * inside) - _BEND, inside)
    return jnp.where(share < 0.5, inside, 1 - inside)


def _rescaled(state: PyTree) -> Any:
    """The same Gaussian, std^2 C, with its size moved from one factor to the other."""
    factor = jnp.sqrt(_LARGEST_VARIANCE / jnp.max(jnp.diag(state.C)))
    return state.replace(std=state.std / factor, C=state.C * factor**2, p_c=state.p_c * factor)

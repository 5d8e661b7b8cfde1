"""The covariance matrix adaptation evolution strategy of evosax, as a local method."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PRNGKeyArray, PyTree

from stabjax.base.checks import load_extra, positive, require, whole
from stabjax.base.pytree import choose
from stabjax.search.domain import Point
from stabjax.search.likelihood import Scalar
from stabjax.search.local.stepwise import EXACT, Descent, Stepwise
from stabjax.search.objective import Objective

# evosax adds 1e-8 to the covariance's diagonal in each generation, and cuts its entries off at 1e8.
# Held at this size, it can learn a valley that is a million times longer than wide.
_LARGEST_VARIANCE = 1e6
# The share of the box, at each bound, in which `_folded` bends.
_BEND = 0.05


class _Progress(NamedTuple):
    key: PRNGKeyArray
    gaussian: Any  # evosax's state
    best: tuple[Point, Scalar]


@dataclass(frozen=True)
class CMAES(Stepwise):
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

    def begin(self, key: PRNGKeyArray, objective: Objective, start: Point) -> _Progress:
        strategy, constants = self._strategy(len(start))
        gaussian = strategy.init(key, _unfolded(objective, start), constants)
        return _Progress(key, gaussian, (start, jnp.array(jnp.inf)))

    def advance(self, objective: Objective, state: _Progress) -> tuple[_Progress, Array]:
        strategy, constants = self._strategy(len(objective.lower))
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
        return _Progress(key, gaussian, best), converged | (generation + 1 >= self.generations)

    def outcome(self, state: _Progress) -> Descent:
        point, _ = state.best
        return Descent(point, state.gaussian.generation_counter * self._population(len(point)))

    def _population(self, count: int) -> int:
        return int(self.population or 4 + 3 * math.log(count))

    def _strategy(self, count: int) -> tuple[Any, Any]:
        """evosax's algorithm for `count` parameters, and its constants."""
        algorithm = load_extra("evosax.algorithms", "cma").CMA_ES
        strategy = algorithm(self._population(count), jnp.zeros(count))
        return strategy, strategy.default_params.replace(std_init=jnp.asarray(self.reach, float))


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

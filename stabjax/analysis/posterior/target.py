"""The density that is sampled, prior times likelihood, and its evaluation in blocks."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from stabjax.analysis.posterior.mixture import Points, Values
from stabjax.analysis.posterior.prior import Prior
from stabjax.base.checks import EitherArray
from stabjax.base.programs import namespace
from stabjax.base.pytree import pytree
from stabjax.base.rows import Blocks, RowMap
from stabjax.inversion.solution import Solution
from stabjax.search.domain import Point
from stabjax.search.evaluation import Evaluator, projected
from stabjax.search.linear import Linear
from stabjax.search.objective import Bounds, Objective


@pytree
class Weighting:
    """From the search's cost to a probability: exp(-chi2 / 2) for data with errors.

    Without errors, the n residuals are normal with one unknown deviation s. Integrating over s
    with the prior ds / s leaves a constant times (sum of squares / n)^(-n / 2).
    """

    objective: Objective
    count: float  # n
    freedom: float
    excess: float  # added to the sum of squares, where the verdict found the noise to be larger

    @classmethod
    def of(cls, objective: Objective, solution: Solution) -> "Weighting":
        noise, freedom = solution.noise, float(solution.freedom)
        assert noise is not None
        excess = max(freedom * noise.level**2 - noise.cost, 0.0)
        return cls(objective, freedom + len(solution.parameters), freedom, excess)

    def log(self, cost: EitherArray) -> EitherArray:
        if self.objective.has_errors:
            return -cost / 2
        log = namespace(cost).log
        return -self.count / 2 * (1 + log((cost + self.excess) / self.count))

    def variance(self, cost: Values) -> Values:
        """Of one residual, as it appears from a fit of this cost."""
        if self.objective.has_errors:
            return np.ones_like(cost)
        return (cost + self.excess) / self.freedom


class Target:
    """Evaluates any number of points from the host, and counts the model's evaluations.

    Without a weighting it is the prior alone, whose integral is needed to normalise it.
    """

    def __init__(
        self, prior: Prior, weighting: Weighting | None, report: Callable[[int], object] = int
    ) -> None:
        self.prior, self.weighting, self.evaluations, self._report = prior, weighting, 0, report
        self._log_prior = RowMap(_log_prior, prior, Blocks(256, 8), "prior")
        self._evaluator = weighting and Evaluator(weighting.objective)

    def count(self, evaluations: int) -> None:
        if self.weighting is not None:
            self.evaluations += evaluations
            self._report(evaluations)

    def cost(self, points: Points) -> Values:
        assert self._evaluator
        self.count(len(points))
        return np.asarray(self._evaluator.fits(self.prior.point(points)).cost)

    def linearized(self, points: Points) -> Linear:
        """Steps are in shares of the box, as `points` are. The `point` of the answer is not."""
        assert self._evaluator
        self.count(len(points))
        return self._evaluator.linear(self.prior.point(points))

    def log_prior(self, points: Points) -> Values:
        return self._log_prior(points)

    def log_likelihood(self, points: Points) -> Values:
        if self.weighting is None:
            return np.zeros(len(points))
        return np.asarray(self.weighting.log(self.cost(points)))

    def projected(self, points: Points) -> Points:
        """Admissible points at or near these."""
        bounds = Bounds.of_the_box(self.prior.domain)
        return self.prior.shares(projected(bounds, self.prior.point(np.clip(points, 0, 1))))


def log_density(shares: Point, prior: Prior, weighting: Weighting | None) -> Float[Array, ""]:
    """What `Target` evaluates, for one point inside a compiled sampler."""
    value = prior.log_density(shares)
    if weighting is None:
        return value
    # The model need not be defined, or even finish, outside the domain.
    point = prior.domain.project(prior.point(jnp.nan_to_num(shares)))
    return value + weighting.log(weighting.objective.cost(point))


def _log_prior(prior: Prior, shares: Point) -> Float[Array, ""]:
    return prior.log_density(shares)

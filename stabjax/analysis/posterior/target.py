"""The density that is sampled, prior times likelihood, and its evaluation in blocks."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from stabjax.analysis.posterior.mixture import Points, Values
from stabjax.analysis.posterior.prior import Prior
from stabjax.base.pytree import Array, pytree, replace, static
from stabjax.base.rows import Blocks, map_rows
from stabjax.inversion.solution import Solution
from stabjax.search.domain import Point
from stabjax.search.linear import Linear
from stabjax.search.objective import Objective, fits_at, projected
from stabjax.search.slide import linearized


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
    has_errors: bool = static()

    @classmethod
    def of(cls, objective: Objective, solution: Solution) -> "Weighting":
        noise, freedom = solution.noise, float(solution.freedom)
        assert noise is not None
        excess = max(freedom * noise.level**2 - noise.cost, 0.0)
        return cls(
            objective,
            freedom + len(solution.parameters),
            freedom,
            excess,
            bool(objective.has_errors),
        )

    def log(self, cost: Array) -> Array:
        if self.has_errors:
            return -cost / 2
        return -self.count / 2 * (1 + jnp.log((cost + self.excess) / self.count))

    def logs(self, costs: Values) -> Values:
        """`log` of any number of costs."""
        return map_rows(Weighting.log, replace(self, objective=None), costs, Blocks(4096))

    def variance(self, cost: Values) -> Values:
        """Of one residual, as it appears from a fit of this cost."""
        if self.has_errors:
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

    def count(self, evaluations: int) -> None:
        if self.weighting is not None:
            self.evaluations += evaluations
            self._report(evaluations)

    def cost(self, points: Points) -> Values:
        assert self.weighting
        self.count(len(points))
        return np.asarray(fits_at(self.weighting.objective, self.prior.point(points)).cost)

    def linearized(self, points: Points) -> Linear:
        """Steps are in shares of the box, as `points` are. The `point` of the answer is not."""
        assert self.weighting
        self.count(len(points))
        return linearized(self.weighting.objective, self.prior.point(points))

    def log_prior(self, points: Points) -> Values:
        return map_rows(Prior.log_density, self.prior, points, Blocks(512))

    def log_likelihood(self, points: Points) -> Values:
        if self.weighting is None:
            return np.zeros(len(points))
        return self.weighting.logs(self.cost(points))

    def projected(self, points: Points) -> Points:
        """Admissible points at or near these."""
        return self.prior.shares(
            projected(self.prior.domain, self.prior.point(np.clip(points, 0, 1)))
        )


def log_density(shares: Point, prior: Prior, weighting: Weighting | None) -> Float[Array, ""]:
    """What `Target` evaluates, for one point inside a compiled sampler."""
    value = prior.log_density(shares)
    if weighting is None:
        return value
    # The model need not be defined, or even finish, outside the domain.
    point = prior.domain.project(prior.point(jnp.nan_to_num(shares)))
    return value + weighting.log(weighting.objective.cost(point))

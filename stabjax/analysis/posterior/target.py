"""The density that is sampled, the prior times the likelihood, and the weights of draws under it.

The prior is flat in the admissible set, times that of the fit or whatever the user gives.

The prior: flat in the admissible set, times that of the fit or whatever the user gives.

Here and throughout the posterior, a point is given by its shares of the box, from 0 to 1.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from stabjax.analysis.posterior.mixture import Mixture, Points, Values, effective_count
from stabjax.base.checks import InputError, require
from stabjax.base.functions import traced_once
from stabjax.base.pytree import Array, pytree, replace, static
from stabjax.base.rows import Blocks, map_rows
from stabjax.inversion.data.base import Data
from stabjax.inversion.priors.marginals import EXAMPLE, Prior
from stabjax.inversion.priors.systematics import GivenPrior, prior_for
from stabjax.inversion.solution import Solution
from stabjax.search.domain import Domain, Point
from stabjax.search.likelihood import Deviates
from stabjax.search.linear import Linear
from stabjax.search.objective import Objective, fits_at, projected
from stabjax.search.slide import linearized

LogDensity = Callable[[dict[str, Any]], Any]
UserPrior = GivenPrior | LogDensity

# A mixture is given up if fewer of its draws than one in this many lie in the domain.
_MOST_TRIES = 500


@pytree
class SampledPrior:
    """A density up to a constant factor, which is 0 outside the domain."""

    domain: Domain
    deviates: Deviates | None
    supports: Float[np.ndarray, "2 values"] | None  # of the values that have `deviates`
    spreads: Float[np.ndarray, "2 parameters"]  # each one's mean and deviation, as far as known
    joint: LogDensity | None = static()

    @property
    def is_flat(self) -> bool:
        return self.deviates is None and self.joint is None

    def point(self, shares: Array) -> Array:
        return self.domain.lower + self.domain.width * shares

    def shares(self, points: Array) -> np.ndarray:
        return np.clip((points - self.domain.lower) / self.domain.width, 0, 1)

    def log_density(self, shares: Point) -> Float[Array, ""]:
        point, value = self.point(shares), jnp.zeros(())
        inside = jnp.all((shares >= 0) & (shares <= 1)) & jnp.all(self.domain.margins(point) >= 0)
        if self.deviates is not None and self.supports is not None:
            value -= jnp.sum(self.deviates(self.domain, point) ** 2) / 2
            values = self.deviates.values(self.domain, point)
            inside &= ~jnp.any((values < self.supports[0]) | (values > self.supports[1]))
        if self.joint is not None:
            value += self.joint(dict(zip(self.domain.names, point, strict=True)))
        return jnp.where(inside & ~jnp.isnan(value), value, -jnp.inf)

    def outline(self) -> Mixture:
        """One component, from which to begin integrating it."""
        means, spreads = self.spreads
        return Mixture.straight(means[None], np.diag(spreads)[None])


def resolved(
    given: UserPrior, data: Sequence[Data], domain: Domain
) -> tuple[Prior | LogDensity | None, str]:
    """The prior that an argument stands for, and its description."""
    if callable(given):
        _check_joint(given, domain)
        return given, f"{getattr(given, '__name__', 'function').strip('<>')} within the box"
    if not isinstance(given, str | Prior | None) and not hasattr(given, "keys"):
        raise InputError(
            f"prior must be a dict such as {EXAMPLE}, or a function from a dict of the "
            "parameters to their log density."
        )
    prior = prior_for(given, data, domain)
    if prior is None:
        return None, "flat in the box"
    words = prior.origin + "," if prior.source else f"given for {', '.join(prior.in_order(domain))}"
    return prior, f"{words} within the box"


def density_of(prior: Prior | LogDensity | None, domain: Domain) -> SampledPrior:
    spreads = np.tile([[0.5], [math.sqrt(1 / 12)]], len(domain.names))
    if not isinstance(prior, Prior):
        joint = prior and traced_once(prior, prior, dict.fromkeys(domain.names, np.ones(())))
        return SampledPrior(domain, None, None, spreads, joint)
    rows = prior.rows(domain)
    for n, one in enumerate(rows[: len(domain.names)]):
        if one is not None:
            low, high = float(domain.lower[n]), float(domain.upper[n])
            shares = (one.quantiles((low, high)) - low) / (high - low)
            spreads[:, n] = shares.mean(), shares.std()
    return SampledPrior(domain, prior.as_deviates(domain), prior.supports(domain), spreads, None)


def _check_joint(function: LogDensity, domain: Domain) -> None:
    try:
        shape = jax.eval_shape(
            lambda values: function(values), dict(zip(domain.names, domain.lower, strict=True))
        )
    except KeyError as error:
        raise InputError(
            f"the prior asks for {error}, which is not searched; it gets {', '.join(domain.names)}."
        ) from error
    except TypeError as error:  # JAX's complaints about NumPy and `if` are of this kind
        raise InputError(
            "a prior that is a function takes one dict of the parameters, and must be written "
            f"with jax.numpy; for SciPy's distributions give a dict such as {EXAMPLE}."
        ) from error
    require(getattr(shape, "shape", None) == (), "the prior must give one number, its log density.")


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
        self,
        prior: SampledPrior,
        weighting: Weighting | None,
        report: Callable[[int], object] = int,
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
        return map_rows(SampledPrior.log_density, self.prior, points, Blocks(512))

    def log_likelihood(self, points: Points) -> Values:
        if self.weighting is None:
            return np.zeros(len(points))
        return self.weighting.logs(self.cost(points))

    def projected(self, points: Points) -> Points:
        """Admissible points at or near these."""
        return self.prior.shares(
            projected(self.prior.domain, self.prior.point(np.clip(points, 0, 1)))
        )


def log_density(
    shares: Point, prior: SampledPrior, weighting: Weighting | None
) -> Float[Array, ""]:
    """What `Target` evaluates, for one point inside a compiled sampler."""
    value = prior.log_density(shares)
    if weighting is None:
        return value
    # The model need not be defined, or even finish, outside the domain.
    point = prior.domain.project(prior.point(jnp.nan_to_num(shares)))
    return value + weighting.log(weighting.objective.cost(point))


class Weighted(NamedTuple):
    """Draws with their weights. Those outside the domain weigh nothing, and are only counted."""

    points: Points
    log_weights: Values
    tried: int

    def weights(self, power: float = 1.0) -> Values:
        """The weights to some power, with a sum of 1."""
        weights = np.exp(power * (self.log_weights - self.log_weights.max()))
        return weights / weights.sum()

    @property
    def ess(self) -> float:
        return effective_count(self.weights())

    @property
    def efficiency(self) -> float:
        return self.ess / len(self.points)

    @property
    def log_evidence(self) -> float:
        """The logarithm of the mean weight."""
        return float(self.log_weights.max() - np.log(self.weights().max() * self.tried))

    @property
    def log_evidence_error(self) -> float:
        return float(np.sqrt(max(1 / self.ess - 1 / self.tried, 0.0)))

    def joined(self, other: "Weighted") -> "Weighted":
        return Weighted(
            np.vstack([self.points, other.points]),
            np.append(self.log_weights, other.log_weights),
            self.tried + other.tried,
        )

    def flattened(self, least: float) -> Values:
        """The weights to the highest power, up to 1, at which they are worth `least` points.

        They describe a density between the mixture and the target, to which a fit is safe.
        """
        power = 1.0
        while effective_count(self.weights(power)) < min(least, len(self.points) / 2):
            power *= 0.7
        return self.weights(power)


def weigh(random: np.random.Generator, target: Target, mixture: Mixture, count: int) -> Weighted:
    """`count` draws at which the target is not 0, or as many as can be found."""
    found: list[tuple[Points, Values]] = []
    tried, missing = 0, count
    while missing and tried < _MOST_TRIES * count:
        points = mixture.draw(random, max(count, 2048))
        log_prior = target.log_prior(points)
        inside = np.flatnonzero(log_prior > -np.inf)[:missing]
        tried += int(inside[-1]) + 1 if len(inside) == missing else len(points)
        found.append((points[inside], log_prior[inside]))
        missing -= len(inside)
    points, log_prior = map(np.concatenate, zip(*found, strict=True))
    require(
        len(points) > 0,
        "no draw fell where the prior is above 0; widen the prior, or narrow the box to it.",
    )
    log_weights = log_prior + target.log_likelihood(points) - mixture.log_density(points)
    finite = np.isfinite(log_weights)
    require(finite.any(), "the model gave no finite value where the prior lies; check both.")
    return Weighted(points[finite], log_weights[finite], tried)

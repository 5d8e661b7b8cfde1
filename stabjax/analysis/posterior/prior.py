"""The prior: flat in the admissible set, times that of the fit or whatever the user gives.

Here and throughout the posterior, a point is given by its shares of the box, from 0 to 1.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from stabjax.analysis.posterior.mixture import Mixture
from stabjax.base.checks import InputError, require
from stabjax.base.functions import pin
from stabjax.base.pytree import Array, pytree, static
from stabjax.inversion.data.base import Data
from stabjax.inversion.priors import marginals
from stabjax.inversion.priors.choice import GivenPrior, prior_for
from stabjax.inversion.priors.marginals import EXAMPLE
from stabjax.search.domain import Domain, Point
from stabjax.search.likelihood import Deviates

LogDensity = Callable[[dict[str, Any]], Any]
UserPrior = GivenPrior | LogDensity


@pytree
class Prior:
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
) -> tuple[marginals.Prior | LogDensity | None, str]:
    """The prior that an argument stands for, and its description."""
    if callable(given):
        _check_joint(given, domain)
        return given, f"{getattr(given, '__name__', 'function').strip('<>')} within the box"
    if not isinstance(given, str | marginals.Prior | None) and not hasattr(given, "keys"):
        raise InputError(
            f"prior must be a dict such as {EXAMPLE}, or a function from a dict of the "
            "parameters to their log density."
        )
    prior = prior_for(given, data, domain)
    if prior is None:
        return None, "flat in the box"
    words = prior.origin + "," if prior.source else f"given for {', '.join(prior.in_order(domain))}"
    return prior, f"{words} within the box"


def density_of(prior: marginals.Prior | LogDensity | None, domain: Domain) -> Prior:
    spreads = np.tile([[0.5], [math.sqrt(1 / 12)]], len(domain.names))
    if not isinstance(prior, marginals.Prior):
        joint = prior and pin(prior, prior, dict.fromkeys(domain.names, np.ones(())))
        return Prior(domain, None, None, spreads, joint)
    rows = prior.rows(domain)
    for n, one in enumerate(rows[: len(domain.names)]):
        if one is not None:
            low, high = float(domain.lower[n]), float(domain.upper[n])
            shares = (one.quantiles((low, high)) - low) / (high - low)
            spreads[:, n] = shares.mean(), shares.std()
    return Prior(domain, prior.as_deviates(domain), prior.supports(domain), spreads, None)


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

"""The prior: flat in the admissible set, times whatever the user gives.

Here and throughout the posterior, a point is given by its shares of the box, from 0 to 1.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from stabjax.analysis.posterior.mixture import Mixture
from stabjax.base.checks import EitherArray, InputError, require
from stabjax.base.functions import pin
from stabjax.base.pytree import pytree, static
from stabjax.search.domain import Domain, Point

LogDensity = Callable[[dict[str, Any]], Any]
UserPrior = Mapping[str, Any] | LogDensity | None

# A table has this many even nodes, and as many again at its quantiles in each refinement.
_NODES, _REFINEMENTS = 1024, 3
# Stands in a table for the logarithm of 0, which cannot be interpolated.
_NEVER = -1e30
_EXAMPLE = "{'V': scipy.stats.norm(120, 20)}"


@pytree
class Prior:
    """A density up to a constant factor, which is 0 outside the domain.

    Priors of single parameters are held as tables, so that they need not be written in JAX.
    """

    domain: Domain
    tables: dict[int, Float[np.ndarray, "2 nodes"]]  # by parameter: shares and log densities
    joint: LogDensity | None = static()

    @property
    def is_flat(self) -> bool:
        return not self.tables and self.joint is None

    @property
    def description(self) -> str:
        if self.joint is not None:
            name = getattr(getattr(self.joint, "__wrapped__", self.joint), "__name__", "function")
            return f"{name.strip('<>')} within the box"
        names = ", ".join(self.domain.names[n] for n in self.tables)
        return f"given for {names} within the box" if names else "flat in the box"

    def point(self, shares: EitherArray) -> EitherArray:
        return self.domain.lower + self.domain.width * shares

    def shares(self, points: EitherArray) -> np.ndarray:
        return np.clip((points - self.domain.lower) / self.domain.width, 0, 1)

    def log_density(self, shares: Point) -> Float[Array, ""]:
        point = self.point(shares)
        value = jnp.zeros(())
        for n, (nodes, values) in self.tables.items():
            value += jnp.interp(shares[n], nodes, values)
        if self.joint is not None:
            value += self.joint(dict(zip(self.domain.names, point, strict=True)))
        inside = jnp.all((shares >= 0) & (shares <= 1)) & jnp.all(self.domain.margins(point) >= 0)
        return jnp.where(inside & (value > 1e-10 * _NEVER), value, -jnp.inf)

    def outline(self) -> Mixture:
        """One component with the mean and spread of each parameter, as far as they are known."""
        size = len(self.domain.names)
        means, spreads = np.full(size, 0.5), np.full(size, math.sqrt(1 / 12))
        for n, table in self.tables.items():
            quantiles = _quantiles(*table)
            means[n], spreads[n] = quantiles.mean(), quantiles.std()
        return Mixture.straight(means[None], np.diag(spreads)[None])


def as_prior(given: UserPrior, domain: Domain) -> Prior:
    if given is None:
        return Prior(domain, {}, None)
    if isinstance(given, Mapping):
        for name in given:
            require(
                name in domain.names,
                f"the prior names {name!r}, which is not searched; choose from "
                f"{', '.join(domain.names)}.",
            )
        places = {n: name for n, name in enumerate(domain.names) if name in given}
        return Prior(
            domain, {n: _table(given[name], domain, n) for n, name in places.items()}, None
        )
    if not callable(given):
        raise InputError(
            f"prior must be a dict such as {_EXAMPLE}, or a function from a dict of the "
            "parameters to their log density."
        )
    _check_joint(given, domain)
    return Prior(domain, {}, pin(given, given, dict.fromkeys(domain.names, np.ones(()))))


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
            f"with jax.numpy; for SciPy's distributions give a dict such as {_EXAMPLE}."
        ) from error
    require(getattr(shape, "shape", None) == (), "the prior must give one number, its log density.")


def _table(distribution: Any, domain: Domain, place: int) -> Float[np.ndarray, "2 nodes"]:
    """One parameter's log density, on nodes that are dense wherever its probability lies."""
    name, low, width = domain.names[place], domain.lower[place], domain.width[place]
    function = getattr(distribution, "logpdf", getattr(distribution, "log_prob", distribution))
    if not callable(function):
        raise InputError(
            f"the prior of {name} must be a distribution, as in {_EXAMPLE}, or a function that "
            f"gives the log density of an array of values; it is {distribution!r:.60}."
        )

    def tabulated(nodes: np.ndarray) -> np.ndarray:
        # Just inside the bounds, where a density such as 1 / x may be infinite.
        nodes = np.sort(np.clip(np.nan_to_num(nodes), 1e-12, 1 - 1e-12))
        with np.errstate(all="ignore"):
            values = np.asarray(function(low + width * nodes), float) + np.zeros(len(nodes))
        require(
            values < np.inf,
            f"the prior of {name} is not a number at {{:g}}; its log density must be finite, or "
            "-inf where it is 0.",
            low + width * nodes,
        )
        require(
            values.max() > -np.inf,
            f"the prior of {name} is 0 from {low:g} to {low + width:g}, where it was searched; "
            "widen the prior, or search where it lies.",
        )
        return np.stack([nodes, np.maximum(values - values.max(), _NEVER)])

    even = np.linspace(0.0, 1.0, _NODES)
    inverse = getattr(distribution, "ppf", None)  # finds a prior too narrow for even nodes
    table = tabulated(np.append(even, (inverse(even) - low) / width if inverse else even))
    for _ in range(_REFINEMENTS):
        table = tabulated(np.append(table[0], _quantiles(*table)))
    return table


def _quantiles(nodes: np.ndarray, log_density: np.ndarray) -> np.ndarray:
    """Values of equal probability apart, by the trapezoidal rule."""
    density = np.exp(log_density)
    mass = np.append(0.0, np.cumsum(np.diff(nodes) * (density[1:] + density[:-1])))
    return np.interp((np.arange(_NODES) + 0.5) / _NODES * mass[-1], mass, nodes)

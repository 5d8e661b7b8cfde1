"""Independent priors on the parameters and on values derived from them, as further residuals.

A prior with the density p(x) adds z^2 to chi2, where z(x) = ±sqrt(2 ln(p_max / p(x))) is the
deviate. For a normal prior z is (x - mean) / width. Any other is a table of z, which is linear
between its nodes and beyond them, so a prior need not be written in JAX.
"""

from typing import Self

import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from stabjax.base.checks import EitherArray
from stabjax.base.pytree import pytree, replace
from stabjax.search.domain import Domain, Point


@pytree
class Deviates:
    """A row for each parameter, and then for each of the domain's derived values if any has a
    prior. A row of zeros is no prior."""

    nodes: Float[EitherArray, "values nodes"]
    deviates: Float[EitherArray, "values nodes"]

    @property
    def is_given(self) -> Bool[EitherArray, " values"]:
        return (self.deviates != 0).any(axis=1)

    @property
    def count(self) -> Int[EitherArray, ""]:
        """Each prior counts as a datum."""
        return self.is_given.sum()

    def switched_off(self) -> Self:
        """No prior at all, in the same compiled programs."""
        return replace(self, deviates=0 * self.deviates)

    def values(self, domain: Domain, point: Point) -> Float[EitherArray, " values"]:
        if len(self.nodes) == len(point):
            return point
        return jnp.concatenate([point, domain.derived(point)])

    def __call__(self, domain: Domain, point: Point) -> Float[EitherArray, " values"]:
        x = jnp.where(self.is_given, self.values(domain, point), 0.0)
        left = jnp.sum(self.nodes[:, 1:-1] <= x[:, None], axis=1, keepdims=True)
        ends = left + jnp.arange(2)
        (x0, x1), (z0, z1) = (
            jnp.take_along_axis(table, ends, axis=1).T if table.shape[1] > 2 else table.T
            for table in (self.nodes, self.deviates)
        )
        return z0 + (z1 - z0) * (x - x0) / (x1 - x0)

"""Angles whose sines place the parameters in the box, for optimisers that know no bounds.

Such an optimiser then never meets a bound, where a projection would stall it.
"""

import jax.numpy as jnp

from stabjax.search.domain import Point
from stabjax.search.objective import Objective

# On the bound itself the sine has no slope, and the parameter could never leave.
_LARGEST_SINE = 1 - 1e-9


def point_at(bounds: Objective, angles: Point) -> Point:
    share = (1 + jnp.sin(angles)) / 2
    return bounds.project(bounds.lower + share * (bounds.upper - bounds.lower))


def angles_of(bounds: Objective, point: Point) -> Point:
    width = bounds.upper - bounds.lower
    sines = (2 * point - bounds.lower - bounds.upper) / jnp.where(width > 0, width, 1.0)
    return jnp.arcsin(jnp.clip(sines, -_LARGEST_SINE, _LARGEST_SINE))

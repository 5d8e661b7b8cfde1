"""What a verdict takes to its extremes, beside the parameters.

The band and the ranges of derived values are read off the points that the profiles reach. Extreme
parameters do not give an extreme potential: at the surface their band is up to half too narrow.
These numbers only steer the profiles, so a multiple or a rough sum will do.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from stabjax.base.pytree import Array, pytree, replace
from stabjax.inversion.model import Solvers
from stabjax.inversion.spaces.base import Space
from stabjax.scattering.potentials.norms import Potential, parts
from stabjax.scattering.solvers.waves import Waves
from stabjax.search.domain import Point
from stabjax.search.linear import solve

_RADII = 18  # that are pursued on each curve; the band follows between them
# Beside the turning of the best fit's valley, even spacing counts as this many radians in all.
_EVEN_TURN = 2.0


@pytree
class Profiled:
    """The moments and the absorption of each solution, and a smooth potential's values over all."""

    space: Space
    multiplicity: Float[Array, " channels"]  # of the first data set's waves
    radii: Float[Array, "curves radii"]

    @classmethod
    def of(cls, solvers: Solvers) -> Self:
        space = solvers.space
        curves = (1 + space.absorbs) * (1 + space.has_spin_orbit) * space.is_smooth
        return cls(space, solvers.stacks[0][0].channels.multiplicity, np.ones((curves, _RADII)))  # type: ignore[arg-type]

    @property
    def counts(self) -> tuple[int, int]:
        return 2 + 3 * self.space.absorbs, self.radii.size

    def __call__(self, point: Point, solved: list[Waves]) -> Float[Array, " quantities"]:
        space, potential = self.space, self.space.potential(point)
        volume, second = space.moments(point)
        quantities = [volume, second / volume]
        if space.absorbs:
            quantities.append((jnp.atleast_2d(solved[0].absorbed)[0] @ self.multiplicity)[None])
        if space.is_smooth:  # each curve at its own radii
            quantities.append(jnp.diagonal(self._curves(potential, self.radii)).ravel())
        return jnp.concatenate(quantities)

    def around(self, curvature: Float[Array, "parameters parameters"], best: Point) -> Self:
        """With radii that crowd where the extreme fit changes fastest, as at a band's waist.

        In a quadratic valley with covariance C, the extreme of a value with gradient g lies along
        C g. The radii are even in the angle through which that turns, as the data measures it.
        """
        if not self.space.is_smooth:
            return self
        r = self.space.drawing_radii(best[None])
        slopes = (
            jax.jacfwd(lambda x: self._curves(self.space.potential(x), r))(best) * self.space.width
        )
        along = solve(curvature, slopes.reshape(-1, len(best)).T).T.reshape(slopes.shape)
        sizes = jnp.sqrt(jnp.sum(slopes * along, axis=-1))
        cosines = jnp.sum(slopes[:, 1:] * along[:, :-1], axis=-1) / sizes[:, 1:] / sizes[:, :-1]
        turns = jnp.nan_to_num(jnp.sqrt(2 - 2 * cosines), posinf=0.0) + _EVEN_TURN / len(r)
        turned = jnp.cumsum(turns, axis=1)
        marks = turned[:, -1:] * np.linspace(0.0, 1.0, _RADII)
        return replace(self, radii=r[jnp.sum(turned[:, None] <= marks[..., None], axis=-1)])

    def _curves(self, potential: Potential, r: Array) -> Float[Array, "curves ..."]:
        """Every real function of r in the potential."""
        rows = jnp.concatenate([self._real_rows(part(r.ravel())) for part in parts(potential)])
        return rows.reshape(-1, *r.shape)

    def _real_rows(self, curve: Array) -> Array:
        return jnp.stack([curve.real, curve.imag] if self.space.absorbs else [curve])

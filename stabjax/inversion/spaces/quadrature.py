"""The L2 norm of smooth potentials, over the radii that the waves reach.

A steep core would rule the plain norm, so that all fits seemed to agree. The norm therefore starts
at the classical turning point wherever the wave dies out behind it. No unit of length is assumed.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Inexact

from stabjax.base.pytree import Array, pytree
from stabjax.base.rows import Blocks, map_rows
from stabjax.base.tuning.tracing import untraced
from stabjax.scattering.potentials.norms import ALL_LENGTHS, Potential, flattened, parts
from stabjax.scattering.solvers.grid.survey import curves as sampled_rows

_NODES = 256
# This share of the nodes is even in log r. The others go where the potentials are.
_EVEN_SHARE = 0.3
# The share of a squared norm that may lie beyond either end of the nodes.
_NEGLIGIBLE = 1e-6
# A barrier is a core if the wave's amplitude falls a hundredfold in it, by the WKB estimate.
_OPAQUE = np.log(100.0)
# Absorption bars the way too, once it is this many times the energy, beyond the real part.
_BLACK = 10.0


@pytree
class RadialQuadrature:
    """Cells in r for the midpoint rule, and the fastest wave that the data sends at them."""

    edges: Float[Array, " edges"]
    k: Array | float
    energy: Any  # in the centre of mass; None if no potential of the space has a core

    @property
    def r(self) -> Float[Any, " cells"]:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @property
    def widths(self) -> Float[Array, " cells"]:
        return self.edges[1:] - self.edges[:-1]

    def norm(self, potential: Potential) -> Float[Array, ""]:
        own = _curves(potential, self.r)
        return jnp.sqrt(jnp.sum(self.squares(own, self.reached(own[0]))))

    def distance(self, first: Potential, second: Potential) -> Float[Array, ""]:
        """The norm of the difference, outside the core of the first."""
        own, other = _curves(first, self.r), _curves(second, self.r)
        differences = [a - b for a, b in zip(own, other, strict=True)]
        return jnp.sqrt(jnp.sum(self.squares(differences, self.reached(own[0]))))

    def squares(self, curves: list[Any], counted: Array) -> Float[Array, "*batch cells"]:
        """What each cell adds to the squared norm of a central and any spin-orbit curve.

        A wave feels the spin-orbit part about l times over, and the wave that grazes r has l = kr.
        """
        factors: tuple[Array | float, ...] = (1.0, jnp.maximum(self.k * self.r, 1.0))
        density = sum(
            (c.real**2 + c.imag**2) * factor**2 for c, factor in zip(curves, factors, strict=False)
        )
        return jnp.where(counted, density, 0.0) * (4 * np.pi * self.r**2 * self.widths)

    def reached(self, central: Inexact[Any, "*batch cells"]) -> Bool[Array, "*batch cells"]:
        """The cells outside the core: all of them if there is none, or nothing but a core."""
        if self.energy is None:
            return np.ones(central.shape, bool)
        cell = np.arange(central.shape[-1])
        height = central.real / self.energy
        excess = jnp.maximum(height - 1, -central.imag / self.energy - abs(height) - _BLACK)
        barred = excess > 0
        decay = jnp.where(barred, jnp.sqrt(abs(excess)) * self.k * self.widths, 0.0)
        dead = jnp.cumsum(decay[..., ::-1], axis=-1)[..., ::-1] > _OPAQUE
        turning = jnp.argmax(~dead & ~barred, axis=-1, keepdims=True)
        outside = cell >= jnp.where(dead[..., :1], turning, 0)
        return outside | ~jnp.any(outside & (abs(central) > 0), axis=-1, keepdims=True)


def quadrature_for(
    probes: Potential, k: float | None = None, energy: float | None = None
) -> RadialQuadrature:
    """One that resolves each of a batch of potentials. Without a wave, there are no cores."""
    edges = ALL_LENGTHS / (k or 1.0)
    for _ in range(2):  # find the potentials, and then look closely
        survey = RadialQuadrature(edges, np.float64(k or 0.0), energy)
        masses, has_core = _masses(survey, probes)
        within = np.cumsum(masses, axis=1)
        first = np.argmax(np.any(within > _NEGLIGIBLE, axis=0))
        last = np.argmax(np.all(within >= 1 - _NEGLIGIBLE, axis=0))
        # From well inside, so that a core is seen to be opaque.
        edges = np.geomspace(edges[first] / 2, edges[last + 1], len(edges))

    # The square root keeps nodes on a potential's flanks, where the fits differ most.
    wanted = np.sqrt(masses[:, : last + 1]).sum(axis=0)
    shares = (1 - _EVEN_SHARE) * wanted / wanted.sum() + _EVEN_SHARE / len(wanted)
    edges = np.interp(np.linspace(0, 1, _NODES + 1), np.cumsum(shares), survey.edges[1 : last + 2])
    edges[0] = 0.0
    return RadialQuadrature(edges, survey.k, np.float64(energy) if energy and has_core else None)


def unseen_quadrature(radius: float, k: Array, energy: Array) -> RadialQuadrature:
    """For potentials that are traced, and of which only the grid's radius is known."""
    return RadialQuadrature(radius * np.linspace(0.0, 1.0, 2 * _NODES + 1) ** 2, k, energy)


def _masses(survey: RadialQuadrature, probes: Potential) -> tuple[np.ndarray, bool]:
    """The share of each probe's squared norm in each cell, and whether any probe has a core."""
    with untraced():
        masses, reached = map_rows(_masses_of_one, survey, sampled(probes, survey.r), Blocks(16))
    masses = masses[np.isfinite(masses[:, 0])]  # a depth of 0 has no shape
    if not len(masses):
        masses = np.ones((1, len(survey.r)))
    return masses / masses.sum(axis=1, keepdims=True), not reached.all()


def _masses_of_one(survey: RadialQuadrature, curves: list[Array]) -> tuple[Array, Array]:
    reached = survey.reached(curves[0])
    # At absurd radii a formula may overflow, which must not hide the rest of it.
    masses = jnp.nan_to_num(survey.squares(curves, reached), posinf=0.0)
    return masses / masses.max(), reached


def _curves(potential: Potential, r: Array) -> list[Any]:
    return [part(r) for part in parts(potential)]


def sampled(potential: Potential, r: np.ndarray) -> list[np.ndarray]:
    """The central and any spin-orbit curve, on the host, even while a caller is being traced."""
    parts_first = np.moveaxis(sampled_rows(flattened(potential), r)[:, 0], 1, 0)
    return list(parts_first.reshape(-1, *potential.batch_shape, len(r)))

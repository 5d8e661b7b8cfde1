"""What layered and smooth potentials have in common."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from stabjax.base.checks import EitherArray, InputError, finite, require
from stabjax.scattering.potentials import layers
from stabjax.scattering.potentials.layers import Layers
from stabjax.scattering.potentials.smooth import Smooth

Potential = Layers | Smooth

# Where to look for a potential whose unit of length is unknown: nuclei in parsecs lie within it,
# and so do galaxies in fm.
ALL_LENGTHS = np.geomspace(1e-40, 1e40, 4001)
# A smooth potential is cut into this many layers, each wider than the last by the same factor.
_THIN_LAYERS = 8000
# They span the radii at which r^3 |U|^2 is above this share of its peak.
_NEGLIGIBLE = 1e-12


def require_potential(potential: object) -> None:
    if not isinstance(potential, Layers | Smooth):
        raise InputError(
            f"a potential must be Layers, WoodsSaxon or Smooth, not {type(potential).__name__}; "
            "wrap a function as Smooth(function)."
        )


def parts(potential: Any) -> list[Any]:
    """A potential, which gives its central part when called, and its spin-orbit part if any."""
    spin_orbit = potential.spin_orbit_part()
    return [potential] if spin_orbit is None else [potential, spin_orbit]


def norm(potential: Potential, *, beyond: float = 0.0) -> Float[Array, "*batch"]:
    """The L2 norm over three-dimensional space: exact for layers, and to about 1e-5 if smooth.

    The squares of a central and a spin-orbit part add. Only radii `beyond` count, which leaves out
    a steep core; over all radii such a core's norm is infinite.
    """
    require_potential(potential)
    return _root_of_squares([_size([part], beyond) for part in parts(potential)])


def distance(first: Potential, second: Potential, *, beyond: float = 0.0) -> Float[Array, "*batch"]:
    """The `norm` of the difference. The numbers of layers may differ, and batches broadcast."""
    require_potential(first)
    require_potential(second)
    both = parts(first), parts(second)
    pairs = [[own[n] for own in both if n < len(own)] for n in range(max(map(len, both)))]
    return _root_of_squares([_size(pair, beyond) for pair in pairs])


def _root_of_squares(sizes: list[Array]) -> Array:
    return sizes[0] if len(sizes) == 1 else jnp.hypot(*sizes)


def _size(curves: list[Potential], beyond: EitherArray | float) -> Array:
    """The norm of one central curve, or of the difference of two."""
    beyond = finite("beyond", beyond)
    require(beyond.ndim == 0 and beyond >= 0, "beyond must be one radius, of 0 or more.")
    smooth = [curve for curve in curves if isinstance(curve, Smooth)]
    edges, diverges = _thin_layers(smooth, beyond) if smooth else (None, None)

    def layered(curve: Potential) -> Layers:
        if isinstance(curve, Layers):
            # An empty layer, out to `beyond`, takes the place of whatever lay there.
            padding = [(0, 0)] * len(curve.batch_shape) + [(1, 0)]
            radii = jnp.maximum(jnp.pad(curve.radii, padding), beyond)
            return Layers(radii, jnp.pad(curve.values, padding))
        assert edges is not None
        values = curve((edges[1:] + edges[:-1]) / 2)
        padding = [(0, 0)] * len(curve.batch_shape) + [(1, 0)]
        return Layers(edges, jnp.pad(jnp.where(jnp.isfinite(values), values, 0.0), padding))

    measure: Any = layers.norm if len(curves) == 1 else layers.distance
    size = measure(*map(layered, curves))
    return size if diverges is None else jnp.where(diverges & (size > 0), jnp.inf, size)


def _thin_layers(curves: list[Smooth], beyond: EitherArray) -> tuple[Array, Array]:
    """Edges that resolve all the curves, and for which of a batch the integral has no end."""
    inner: Any = jnp.inf
    outer: Any = 0.0
    r, diverges = ALL_LENGTHS, False
    for curve in jax.lax.stop_gradient(curves):
        # The root of the integrand over log r, which overflows later than the integrand itself.
        size = jnp.abs(curve(r)) * r**1.5
        seen = jnp.isfinite(size) & (r >= beyond)
        size = jnp.where(seen, size, 0.0)
        matters = size > _NEGLIGIBLE**0.5 * size.max(axis=-1, keepdims=True)
        inner = jnp.minimum(inner, jnp.min(jnp.where(matters, r, jnp.inf)))
        outer = jnp.maximum(outer, jnp.max(jnp.where(matters, r, 0.0)))
        peak = jnp.argmax(size, axis=-1)
        rises_inward = (peak == jnp.argmax(seen, axis=-1)) & (beyond == 0)
        diverges = diverges | (matters.any(axis=-1) & (rises_inward | (peak == len(r) - 1)))
    step = r[1] / r[0]
    inner = jnp.maximum(jnp.where(outer > 0, inner / step, 1.0), beyond)
    outer = jnp.maximum(outer, inner) * step
    return inner * (outer / inner) ** np.linspace(0.0, 1.0, _THIN_LAYERS + 1), jnp.asarray(diverges)

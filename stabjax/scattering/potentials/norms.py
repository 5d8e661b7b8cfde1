"""What layered and smooth potentials have in common."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from stabjax.base.checks import InputError, as_numbers, finite, require
from stabjax.base.rows import Blocks, map_rows
from stabjax.scattering.potentials import layers
from stabjax.scattering.potentials.layers import Layers
from stabjax.scattering.potentials.smooth import Smooth

Potential = Layers | Smooth

# Where to look for a potential whose unit of length is unknown: nuclei in parsecs lie within it,
# and so do galaxies in fm.
ALL_LENGTHS = np.geomspace(1e-40, 1e40, 4001)
# The logarithms of those for a look at one potential. In the usual units of length they are as
# close as those at which the solver looks for a thin shell, and elsewhere 2% apart.
SCAN = np.union1d(np.log(np.geomspace(1e-40, 1e40, 2**13)), np.linspace(-7.0, 7.0, 2**15))
SCANS = Blocks(size=1, uses_threads=True)  # one fills a CPU's cache
# A smooth potential is cut into this many layers. Half are even in log r, and half go where it
# changes.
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


def flattened(potentials: Potential, shape: tuple[int, ...] | None = None) -> Potential:
    """With one batch axis. They are first broadcast to the batch `shape`, if that is given."""
    own = potentials.batch_shape
    shape = own if shape is None else shape

    def flat(leaf: ArrayLike) -> Any:
        array = as_numbers("a potential", leaf, complex_ok=True)
        inner = array.shape[len(own) :]
        return (array + np.zeros(shape + inner)).reshape(math.prod(shape), *inner)

    return jax.tree.map(flat, potentials)


def as_rows(potentials: Potential) -> tuple[Potential, np.ndarray]:
    """A flat batch for `map_rows`. A formula without parameters has no array of its own."""
    return potentials, np.zeros(math.prod(potentials.batch_shape))


def ends_in_the_scan(matters: Bool[Array, " scan"]) -> tuple[Array, Array]:
    """log r just inside the first radius of `SCAN` that matters, and just outside the last."""
    first = jnp.min(jnp.where(matters, np.append(SCAN[0], SCAN[:-1]), SCAN[-2]))
    return first, jnp.max(jnp.where(matters, np.append(SCAN[1:], SCAN[-1]), first + 1e-6))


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


def _size(curves: list[Potential], beyond: Any) -> Array:
    """The norm of one central curve, or of the difference of two."""
    beyond = finite("beyond", beyond)
    require(beyond.ndim == 0 and beyond >= 0, "beyond must be one radius, of 0 or more.")
    if not any(isinstance(curve, Smooth) for curve in curves):
        return _size_beyond(curves, beyond)
    shape = np.broadcast_shapes(*(curve.batch_shape for curve in curves))
    rows = (
        [flattened(curve.with_traced_functions(), shape) for curve in curves],
        np.zeros(math.prod(shape)),
    )
    return jnp.asarray(map_rows(_size_of_one, beyond, rows, SCANS)).reshape(shape)


@jax.jit  # called plainly, each of its operations would be compiled on its own
def _size_beyond(curves: list[Layers], beyond: Array) -> Array:
    return _size_of_layers([_outside(curve, beyond) for curve in curves])


def _size_of_layers(curves: list[Layers]) -> Array:
    return layers.norm(*curves) if len(curves) == 1 else layers.distance(*curves)


def _outside(curve: Layers, beyond: ArrayLike) -> Layers:
    """An empty layer, out to `beyond`, takes the place of whatever lay there."""
    padding = [(0, 0)] * len(curve.batch_shape) + [(1, 0)]
    return Layers(
        jnp.maximum(jnp.pad(curve.radii, padding), beyond), jnp.pad(curve.values, padding)
    )


def _size_of_one(beyond: Array, row: tuple[list[Potential], Array]) -> Array:
    edges, diverges = _thin_layers([one for one in row[0] if isinstance(one, Smooth)], beyond)

    def layered(curve: Potential) -> Layers:
        if isinstance(curve, Layers):
            return _outside(curve, beyond)
        values = curve((edges[1:] + edges[:-1]) / 2)
        return Layers(edges, jnp.pad(jnp.where(jnp.isfinite(values), values, 0.0), (1, 0)))

    size = _size_of_layers([*map(layered, row[0])])
    return jnp.where(diverges & (size > 0), jnp.inf, size)


def _thin_layers(curves: list[Smooth], beyond: Array) -> tuple[Array, Array]:
    """Edges that resolve the curves, and whether the integral of one has no end."""
    r = jnp.maximum(jnp.exp(SCAN), beyond)
    # The root of the integrand over log r, which overflows later than the integrand itself.
    sizes = jax.lax.stop_gradient(jnp.stack([jnp.abs(curve(r)) * r**1.5 for curve in curves]))
    seen = jnp.isfinite(sizes)
    sizes = jnp.where(seen, sizes, 0.0)
    peaks, places = sizes.max(axis=1), sizes.argmax(axis=1)
    rises_inward = (places == seen.argmax(axis=1)) & (beyond == 0)
    diverges = jnp.any((peaks > 0) & (rises_inward | (places == len(r) - 1)))

    sizes = sizes / jnp.where(peaks > 0, peaks, 1.0)[:, None]
    first, last = ends_in_the_scan(jnp.any(sizes**2 > _NEGLIGIBLE, axis=0))
    log_r = jax.lax.stop_gradient(
        jnp.log(jnp.maximum(jnp.exp(jnp.clip(SCAN, first, last)), beyond))
    )
    change = jnp.cumsum(jnp.abs(jnp.diff(sizes, prepend=sizes[:, :1])).sum(axis=0))
    shares = sum((a - a[0]) / (a[-1] - a[0] + 1e-300) for a in (log_r, change))
    edges = jnp.exp(jnp.interp(np.linspace(0, 1, _THIN_LAYERS + 1) * shares[-1], shares, log_r))  # type: ignore[index]
    return jnp.maximum(edges, beyond), diverges

"""Volume integrals and root-mean-square radii, of the central part of any potential."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, PyTree

from stabjax.base.checks import as_numbers, require_x64
from stabjax.base.rows import map_rows
from stabjax.scattering.potentials.layers import Layers
from stabjax.scattering.potentials.norms import (
    SCAN,
    SCANS,
    Potential,
    as_rows,
    ends_in_the_scan,
    flattened,
    require_potential,
)
from stabjax.scattering.potentials.woods_saxon import WoodsSaxon, radial_integrals

# The integrals of U r^2 dr and U r^4 dr are those of U r^3 and U r^5 over log r.
_POWERS = np.array([3, 5])
# Shares of an integrand's peak: what may be left out, and what shows that it never dies away.
_NEGLIGIBLE, _DIVERGENT = 1e-14, 1e-6
# Of so many panels, the roughest few are halved again and again. A jump is left with 1e-6.
_PANELS, _ROUGH, _HALVINGS = 4096, 32, 11
_NODES = np.linspace(0.0, 1.0, 5)
_BOOLE = np.array([7, 32, 12, 32, 7]) / 90
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1])


def volume_integral(potential: Potential) -> Inexact[Array, "*batch"]:
    """The integral of U over three-dimensional space: negative for attraction or absorption.

    It is exact for layers and `WoodsSaxon`, and infinite where it diverges, as for an r^-12 core.
    A shell that is thinner than a thousandth of its radius can go unseen.
    """
    return _joined(moments(potential)[..., 0, :])


def rms_radius(potential: Potential) -> Inexact[Array, "*batch"]:
    """The square root of the mean of r^2, weighted by U.

    For a complex potential, `.real` is the radius of its real part and `.imag` that of its
    imaginary part. A part that is absent has the radius 0. One whose mean of r^2 is negative, or
    whose volume integral diverges, has NaN.
    """
    return _joined(radii_of(moments(potential)))


def moments(potential: Potential) -> Float[Any, "*batch 2 parts"]:
    """The integrals of U and of U r^2 over space, for the real part and any imaginary part."""
    require_x64()
    require_potential(potential)
    if isinstance(potential, WoodsSaxon):
        integrals = radial_integrals(potential.parameters, _POWERS - 1)
    elif isinstance(potential, Layers):
        integrals = _of_layers(potential)
    else:
        rows = map_rows(
            _moments, None, as_rows(flattened(potential.with_traced_functions())), SCANS
        )
        return rows.reshape(potential.batch_shape + rows.shape[1:])
    # These closed forms are plain arithmetic, so a batch of any length needs no program.
    to_parts = np.array([1, -1j] if np.iscomplexobj(integrals) else [1])
    return 4 * np.pi * (integrals[..., None] * to_parts).real


def _of_layers(layers: Layers) -> Inexact[Any, "*batch 2"]:
    radii, values = (
        as_numbers("layers", array, complex_ok=True)[..., None, :]
        for array in (layers.radii, layers.values)
    )
    balls = radii ** _POWERS[:, None]
    shells = (balls[..., 1:] - balls[..., :-1]) * values[..., 1:]
    return ((balls[..., :1] * values[..., :1]).sum(axis=-1) + shells.sum(axis=-1)) / _POWERS


def radii_of(integrals: Float[Any, "*batch 2 parts"]) -> Float[Any, "*batch parts"]:
    volume, second = integrals[..., 0, :], integrals[..., 1, :]
    # For a part that is absent this takes the root of 1 / 1, whose derivative is finite.
    absent = (volume == 0) & (second == 0)
    with np.errstate(invalid="ignore", divide="ignore"):
        square = (second + absent) / (volume + absent)
        return square.clip(min=-1.0) ** 0.5 * ~absent  # a power of -inf would not be NaN


def _parts(values: Array) -> Array:
    return jnp.stack([values.real, values.imag] if jnp.iscomplexobj(values) else [values], axis=-1)


def _joined(parts: PyTree) -> Array:
    if parts.shape[-1] == 1:
        return jnp.asarray(parts[..., 0])
    return jax.lax.complex(parts[..., 0], parts[..., 1])


def _moments(_: None, row: tuple[Potential, Array]) -> Float[Array, "2 parts"]:
    """Boole's rule in log r, over the radii that matter, with the roughest panels halved."""
    potential = row[0]

    def integrands(log_r: Array) -> Float[Array, "nodes 2 parts"]:
        r = jnp.exp(log_r)
        return 4 * np.pi * (r[:, None] ** _POWERS)[..., None] * _parts(potential(r))[:, None]

    scan = jax.lax.stop_gradient(integrands(jnp.asarray(SCAN)))
    sizes = jnp.where(jnp.isfinite(scan), jnp.abs(scan), 0.0)
    peaks = sizes.max(axis=0)
    diverges, infinity = _divergence(scan, peaks)
    matters = jnp.any((sizes > _NEGLIGIBLE * peaks) & ~diverges, axis=(1, 2))
    first, last = ends_in_the_scan(matters)
    weights = jnp.where(diverges | (peaks == 0), 0.0, 1 / peaks)

    def settle(lefts: Array, width: Array) -> tuple[Array, Array, Array]:
        """The left edges of the roughest panels, their integral, and that of the others."""
        values = integrands((lefts[:, None] + width * _NODES).ravel())
        values = jnp.where(jnp.isfinite(values), values, 0.0).reshape(len(lefts), 5, *peaks.shape)
        bends = jnp.abs(jnp.einsum("n,pnmc->pmc", _FOURTH_DIFFERENCE, values))
        roughness = jax.lax.stop_gradient(jnp.sum(bends * weights, axis=(1, 2)))
        rough = jax.lax.top_k(roughness.astype(jnp.float32), _ROUGH)[1]
        areas = width * jnp.einsum("n,pnmc->pmc", _BOOLE, values)
        return lefts[rough], areas[rough].sum(axis=0), areas.at[rough].set(0.0).sum(axis=0)

    def halve(level: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        lefts, _, settled = carry
        half = width / 2.0**level
        lefts, unsettled, more = settle(jnp.concatenate([lefts, lefts + half]), half)
        return lefts, unsettled, settled + more

    width = (last - first) / _PANELS
    start = settle(first + width * np.arange(_PANELS), width)
    _, unsettled, settled = jax.lax.fori_loop(1, _HALVINGS + 1, halve, start)
    return jnp.where(diverges, infinity, settled + unsettled)


def _divergence(scan: Array, peaks: Array) -> tuple[Bool[Array, "2 parts"], Array]:
    """Which integrands are still large at an end of their finite values, and with what sign."""
    finite = jnp.isfinite(scan)
    ends = jnp.stack([jnp.argmax(finite, axis=0), len(scan) - 1 - jnp.argmax(finite[::-1], axis=0)])
    inner, outer = jnp.take_along_axis(scan, ends, axis=0)
    edge = jnp.where(jnp.abs(inner) > jnp.abs(outer), inner, outer)
    wall = scan[0] == jnp.inf  # a hard core, unless it is the rounding of a mild singularity
    diverges = (jnp.abs(edge) > _DIVERGENT * peaks) | (wall & (peaks == 0))
    return diverges, jnp.where((edge < 0) & ~wall, -jnp.inf, jnp.inf)

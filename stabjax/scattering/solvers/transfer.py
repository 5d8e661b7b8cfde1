"""The phase shifts of a layered potential, by the transfer matrices of the paper's section 2.

In layer i, where kappa_i^2 = k^2 - q_i (2.2), the radial equation (2.4) has the solution

    u = A_i j_l(kappa_i r) + B_i n_l(kappa_i r)                                         (2.5)

in Riccati-Bessel functions, and B_1 = 0. u and u' are continuous at each interface (2.7). So a
matrix takes (A_i, B_i) to the next layer's (2.8), and a Moebius map takes x_i = B_i / A_i to
x_(i+1) (2.9). Outside (2.11), tan(delta) = -x_(N+1) (2.12).

Under a barrier or at a tiny radius, j and n overflow. So the scan carries, in place of x_i, the
slope w = l + r u' / u, which (2.7) makes continuous, and which is a Moebius function of x_i:

    w = (j w_j + x_i n w_n) / (j + x_i n),      where w_j and w_n are the slopes of j and n.

That needs only ratios of Bessel functions, which `riccati` gives. The derivatives of delta in the
radii and values have closed forms. Arrays have the axes (l, interface, lane); a lane is one
potential of a batch (see `base.tuning.lanes`).
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Inexact

from stabjax.base.tuning.lanes import along_lanes, in_lanes
from stabjax.scattering.solvers.arithmetic import arctan_of_ratio, divide
from stabjax.scattering.solvers.riccati import LowestOrder, lowest_order, next_ratio, regular_ratios

# Stands in for a radius of 0. What lies inside it changes no digit.
_SMALLEST_RADIUS = 1e-25

_Pair = tuple[Array, Array]


class Side(NamedTuple):
    """The two solutions of a layer, at one of its edges. The ratios are those of `riccati`."""

    z: Array
    regular: Array
    irregular: Array

    def slopes(self) -> tuple[Array, Array]:
        return _odd(self.regular) - self.z * self.regular, self.z * self.irregular


class Basis(NamedTuple):
    """The solutions on both sides of each interface."""

    radii: Array
    inside: Side
    outside: Side
    # n at the next interface over n at this one. Beyond the last interface, 1 / n.
    decay: Array


class Passage(NamedTuple):
    """The wave at each interface, and tan(delta) = sine / cosine, which is -B / A of (2.12)."""

    basis: Basis
    slopes: Array
    amplitudes: Array  # u at each interface but the last, over u at the next
    sine: Array
    cosine: Array


def _odd(table: Array) -> np.ndarray:
    """2l + 1, shaped to broadcast against a table."""
    return (2 * np.arange(float(len(table))) + 1).reshape(-1, *[1] * (table.ndim - 1))


def _step_outward(array: Array, fill: float | Array) -> Array:
    """Each interface's entry replaced by that of the next, and the last one's by `fill`."""
    return jnp.concatenate([array[1:], jnp.broadcast_to(fill, array[:1].shape)])


def _lowest_irregular(z: Array, lowest: LowestOrder) -> tuple[Array, Array]:
    """The irregular ratio and the decay for l = 0.

    The solution is cos x, which is smooth at x = 0, unless it grows across the layer. Then it
    would be all but parallel to the regular one, and the decaying exp(i x) takes its place.
    """
    damped = lowest.damping[0] > 1
    damped_outside = _step_outward(damped, False)
    value = jnp.where(jnp.stack([damped, damped_outside]), lowest.wave, lowest.cos)

    # The inner edge of a damped layer may be near the origin, so take i x from its outer edge.
    outer_exponent, outer_z = _step_outward(lowest.exponent[0], 1.0), _step_outward(z[0], 1.0)
    safe_z = jnp.where(damped_outside, z[1], 1.0)
    narrowing = jnp.sqrt(jnp.abs(safe_z) / jnp.abs(jnp.where(damped_outside, outer_z, 1.0)))
    exponent = jnp.stack([lowest.exponent[0], outer_exponent * narrowing])
    ratio = jnp.where(
        jnp.stack([damped, damped_outside]), -1 / exponent, -divide(lowest.sinc, lowest.cos)
    )
    growth = _step_outward(lowest.damping[0], 0.0) - lowest.damping[1]
    decay = jnp.exp(jnp.where(damped_outside, outer_exponent - exponent[1], growth))
    plain = divide(_step_outward(value[0], 1.0), value[1])
    return ratio, decay * jnp.where(damped_outside, 1.0, plain)


def _basis(radii: Array, values: Array, k: Array, lmax: int) -> Basis:
    radii = radii + _SMALLEST_RADIUS / jnp.maximum(k, 1.0)
    z = (k * k - jnp.stack([values, _step_outward(values, 0.0)])) * radii**2
    lowest = lowest_order(z)
    narrowing = radii / _step_outward(radii, 1 / k)

    def ascend(carry: _Pair, l: Array) -> tuple[_Pair, _Pair]:
        ratio, decay = carry
        ratio = jnp.where(l == 0, ratio, next_ratio(l - 1, z, ratio))
        growth = narrowing * _quotient(ratio[1], _step_outward(ratio[0], 1.0))
        decay = jnp.where(l == 0, decay, decay * growth)
        return (ratio, decay), (ratio, decay)

    _, tables = lax.scan(ascend, _lowest_irregular(z, lowest), jnp.arange(lmax + 1.0))
    irregular, decay = tables
    regular = regular_ratios(z, lowest, lmax)
    inside, outside = (Side(z[n][None], regular[:, n], irregular[:, n]) for n in (0, 1))
    return Basis(radii[None], inside, outside, decay)


def _quotient(a: Array, b: Array) -> Array:
    return divide(a, b) if jnp.iscomplexobj(b) else a / b


def _at(basis: Basis, interface: int | Array) -> Basis:
    return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, interface, 1, False), basis)


def passage(radii: Array, values: Array, k: Array, lmax: int) -> Passage:
    """Carry the regular wave of every l from the origin through all layers."""
    basis = _basis(radii, values, k, lmax)

    def cross(slope: Array, interface: Array) -> tuple[Array, tuple[Array, Array]]:
        """One step of (2.9): from w at a layer's inner edge to w at its outer edge."""
        inner, outer = _at(basis, interface), _at(basis, interface + 1)
        j_inner, n_inner = inner.outside.slopes()
        j_outer, n_outer = outer.inside.slopes()
        # The Wronskian gives the growth of j from the decay of n.
        scale = inner.decay * (inner.radii / outer.radii) * (j_outer - n_outer)
        # A j and B n at the outer edge, up to a common factor.
        j_part = (slope - n_inner) * (j_inner - n_inner)
        n_part = (j_inner - slope) * scale * inner.decay
        following = divide(j_part * j_outer + n_part * n_outer, j_part + n_part)
        return following, (slope, divide(scale * (j_inner - n_inner), j_part + n_part))

    first, last = _at(basis, 0), _at(basis, len(radii) - 1)
    slope, tables = lax.scan(cross, first.inside.slopes()[0], jnp.arange(len(radii) - 1))
    slopes, amplitudes = tables
    j_free, n_free = last.outside.slopes()
    return Passage(
        basis,
        jnp.moveaxis(jnp.concatenate([slopes, slope[None]]), 0, 1),
        amplitudes,
        sine=(j_free - slope) * (k * last.radii) * last.decay**2,
        cosine=(slope - n_free) * (j_free - n_free),
    )


def _integral(side: Side, slope: Array) -> Array:
    """The antiderivative of u^2 in a layer, over r u^2 / 2.

    Splitting u into its two solutions avoids the usual 1 / kappa^2, which cancels at kappa = 0.
    """
    j_slope, n_slope = side.slopes()
    scale = divide(1.0, j_slope - n_slope)
    j_part, n_part = (slope - n_slope) * scale, (j_slope - slope) * scale
    return (
        1
        - side.regular * j_part * (j_part * j_slope + 2 * n_part * n_slope)
        - side.irregular * n_part**2 * (_odd(slope) - n_slope)
    )


def sensitivities(wave: Passage, values: Array, k: Array) -> tuple[Array, Array]:
    """The derivatives of the phase shifts in each radius and value, times sine^2 + cosine^2.

    They are -(q_i - q_(i+1)) u(r_i)^2 / k, and -1 / k times the integral of u^2 over the layer.
    """
    basis = wave.basis
    last = _at(basis, len(values) - 1)
    j_free, n_free = last.outside.slopes()
    outermost = -((last.radii * last.decay * (j_free - n_free)) ** 2) * k

    def inward(density: Array, amplitude: Array) -> tuple[Array, Array]:
        return density * amplitude**2, density

    innermost, others = lax.scan(inward, outermost, wave.amplitudes, reverse=True)
    density = jnp.moveaxis(jnp.concatenate([innermost[None], others]), 0, 1)  # -u^2 / k
    weight = density * basis.radii / 2
    at_outer_edge = weight * _integral(basis.inside, wave.slopes)
    at_inner_edge = (weight * _integral(basis.outside, wave.slopes))[:, :-1]
    by_value = at_outer_edge - jnp.pad(at_inner_edge, ((0, 0), (1, 0), (0, 0)))
    return density * (values - _step_outward(values, 0.0)), by_value


# Phase shifts and S-matrix of one layered potential, with derivatives in closed form.

# Ratios have poles at the zeros of Bessel functions. Values and first derivatives pass through
# them unharmed, but second derivatives cancel there, so those are taken this far aside.
_ASIDE = 2.0**-32


def scatter_layers(
    radii: ArrayLike, values: ArrayLike, k: ArrayLike, lmax: int
) -> Inexact[Array, " waves"]:
    """For l = 0..lmax, the phase shifts of real values, or S - 1 of complex ones.

    Both keep their relative precision where they are tiny, which S itself would not. `radii` are
    the r_i, in any unit of length; `k` is in its inverse, and the q_i, `values`, in that squared.
    """
    radii, k = jnp.asarray(radii, float), jnp.asarray(k, float)
    values = jnp.asarray(values, complex if jnp.iscomplexobj(values) else float)
    if not len(radii):
        radii, values = jnp.zeros(1), jnp.zeros(1, values.dtype)
    return _scatter(radii, values, k, lmax)


@dataclass(frozen=True)
class _Kernel:
    """The phase shifts of a real potential, or S - 1 of a complex one."""

    lmax: int
    derivatives: bool

    def __call__(self, radii: Array, values: Array, k: Array) -> tuple[Array, ...]:
        wave = passage(radii, values, k, self.lmax)
        if jnp.iscomplexobj(values):
            incoming = divide(1.0, wave.cosine - 1j * wave.sine)
            result, scale = 2j * wave.sine * incoming, 2j * incoming**2
        else:
            result = arctan_of_ratio(wave.sine, wave.cosine)  # (2.13)
            scale = 1 / (wave.sine**2 + wave.cosine**2)
        if not self.derivatives:
            return (result,)
        return result, *(scale[:, None] * part for part in sensitivities(wave, values, k))

    def run(self, radii: Array, values: Array, k: Array) -> tuple[Array, ...]:
        return in_lanes(self, along_lanes(2 * len(radii) * (self.lmax + 1)), radii, values, k)


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def _scatter(radii: Array, values: Array, k: Array, lmax: int) -> Array:
    return _Kernel(lmax, derivatives=False).run(radii, values, k)[0]


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def _with_derivatives(radii: Array, values: Array, k: Array, lmax: int) -> tuple[Array, ...]:
    return _Kernel(lmax, derivatives=True).run(radii, values, k)


@_scatter.defjvp
def _first_derivatives(lmax: int, point: tuple[Array, ...], tangents: tuple[Array, ...]) -> Any:
    (radii, values, k), (d_radii, d_values, d_k) = point, tangents
    result, by_radius, by_value = _with_derivatives(radii, values, k, lmax)
    # Scaling r by c, k by 1 / c and q by 1 / c^2 changes nothing, which gives the derivative in k.
    d_radii, d_values = d_radii + radii * (d_k / k), d_values - 2 * values * (d_k / k)
    return result, by_radius @ d_radii + by_value @ d_values


@_with_derivatives.defjvp
def _higher_derivatives(lmax: int, point: tuple[Array, ...], tangents: tuple[Array, ...]) -> Any:
    radii, values, k = point
    aside = (radii + lax.stop_gradient(radii) * _ASIDE, values, k)
    _, changes = jax.jvp(_Kernel(lmax, derivatives=True).run, aside, tangents)
    return _with_derivatives(radii, values, k, lmax), changes

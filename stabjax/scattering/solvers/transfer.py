"""The phase shifts of a layered potential, by the transfer matrices of the paper's section 2.

In layer i, where kappa_i^2 = k^2 - q_i (2.2), the radial equation (2.4) has the solution

    u = A_i j_l(kappa_i r) + B_i n_l(kappa_i r)                                         (2.5)

in Riccati-Bessel functions, and B_1 = 0. u and u' are continuous at each interface (2.7). So a
matrix takes (A_i, B_i) to the next layer's (2.8), and a Moebius map takes x_i = B_i / A_i to
x_(i+1) (2.9). Outside (2.11), tan(delta) = -x_(N+1) (2.12).

Under a barrier or at a tiny radius, j and n overflow. So the scan carries, in place of x_i, the
wave itself: u and its slope l u + r u', up to a common factor. At a layer's inner edge, Wronskians
give A = W(u, n) / W(j, n) and B = W(j, u) / W(j, n). Beside the solutions at each edge, which
`riccati` gives with factors of their own, that needs only how much n decays across the layer.

The derivatives of delta in the radii and values have closed forms. Arrays have the axes
(interface, lane); a lane is one potential of a batch (see `base.tuning.batching`).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Inexact, PyTree

from stabjax.base.tuning.batching import along_lanes, in_lanes, product, unrolling, written_out
from stabjax.scattering.solvers import riccati
from stabjax.scattering.solvers.arithmetic import arctan_of_ratio, divide, limits, wronskian
from stabjax.scattering.solvers.riccati import STRIDE, LowestOrder, Ratios

# So many layers are crossed in one step, and within them a wave cannot overflow.
_FEW = 2


class Wave(NamedTuple):
    value: Array
    slope: Array


class Side(NamedTuple):
    """The two solutions of a layer, at one of its edges."""

    j: Ratios
    n: Ratios


class Basis(NamedTuple):
    """The solutions of one order, at both edges of the layer beyond each interface.

    The free space beyond the last has no outer edge, so its place holds that of the first layer.
    """

    l: Array
    inner: Side
    outer: Side
    # The factor on n at the outer edge that continues the one at the inner edge. In free space it
    # is the factor by which that exceeds the true n.
    decay: Array


class Passage(NamedTuple):
    """The wave at each interface, and tan(delta) = sine / cosine, which is -B / A of (2.12)."""

    waves: Wave
    factors: Array  # on the wave at each interface but the last, so that it continues the next
    sine: Array
    cosine: Array


def _inverse_size(first: Array, second: Array) -> Array:
    size = abs(first.real) + abs(first.imag) + abs(second.real) + abs(second.imag)
    return lax.stop_gradient(1 / (size + limits(size).tiny))


def _at_outer_edges(by_interface: Array) -> Array:
    return jnp.roll(by_interface, -1, axis=0)


def _is_free(by_interface: Array) -> np.ndarray:
    """Which of the layers beyond the interfaces is free space."""
    return np.arange(len(by_interface))[:, None] == len(by_interface) - 1


def _lowest_irregular(lowest: LowestOrder, narrowing: Array) -> tuple[Array, Array]:
    """N[-1] / N[0] at both edges of each layer, and the decay for l = 0.

    The solution is cos x, which is smooth at x = 0, unless it grows across the layer. Then it
    would be all but parallel to the regular one, and the decaying exp(i x) takes its place.
    """
    (inner, outer), is_free = (_at(lowest, edge) for edge in (0, 1)), _is_free(narrowing)
    is_inner = np.array([True, False])[:, None, None]  # XLA does not vectorise a `stack` of the two
    damped = outer.damping > np.where(is_inner & is_free, np.inf, 1.0)
    # The inner edge of a damped layer may be near the origin, so take i x from its outer edge.
    exponent = outer.exponent * jnp.where(is_inner, narrowing, 1.0)
    ratio = jnp.where(damped, -1 / exponent, -divide(lowest.sinc, lowest.cos))

    growth = jnp.where(is_free, 0.0, outer.damping) - inner.damping
    decay = jnp.exp(jnp.where(damped[0], exponent[1] - exponent[0], growth))
    plain = divide(jnp.where(is_free, 1.0, outer.cos), inner.cos)
    return ratio, decay * jnp.where(damped[0], 1.0, plain)


def for_every_order(
    function: Callable[[Basis], tuple[Array, ...]],
    radii: Array,
    values: Array,
    k: Array,
    lmax: int,
    on_cpu: bool,
) -> tuple[Array, ...]:
    """What `function` makes of the basis of each order, on a new first axis."""
    kappa_squared = k * k - values
    excess = lax.stop_gradient(
        jnp.maximum(abs(kappa_squared) * radii**2 / limits(k).strongest, 1.0)
    )
    beyond, outer, is_free = (
        *map(_at_outer_edges, (kappa_squared * (1 / excess), radii)),
        _is_free(radii),
    )
    z = jnp.stack([jnp.where(is_free, k * k, beyond) * radii**2, beyond * outer**2])
    narrowing = jnp.where(is_free, radii * k, radii / outer)
    z, narrowing = (z, narrowing) if on_cpu else written_out((z, narrowing))
    lowest, unroll = riccati.lowest_order(z), unrolling(on_cpu)

    def of_a_stride(first: Array, regular: Array, irregular: Array, decay: Array) -> list[Any]:
        def basis(offset: int) -> Basis:
            inner, outer = (
                Side(
                    riccati.regular(regular[edge], z[edge], first, offset),
                    riccati.irregular(irregular[edge], z[edge], first, offset),
                )
                for edge in (0, 1)
            )
            return Basis(first + offset, inner, outer, decay * narrowing**offset)

        return [function(basis(offset)) for offset in range(STRIDE)]

    def ascend(carry: tuple[Array, Array], stride: tuple[Array, Array]) -> tuple[Any, Any]:
        ratio, decay = carry
        previous, this = riccati.recur(ratio, z, stride[0], 1, STRIDE)
        inverse = divide(1.0, this)
        growth = narrowing**STRIDE * jnp.where(is_free, 1.0, this[1]) * inverse[0]
        # A CPU uses each stride while it is in cache, and an accelerator takes them all at once.
        found = of_a_stride(*stride, *carry) if on_cpu else carry
        return (previous * inverse, decay * growth), found

    strides = (
        jnp.asarray(riccati.first_orders(lmax, z)),
        riccati.regular_ratios(z, lowest, lmax, unroll),
    )
    found = lax.scan(ascend, _lowest_irregular(lowest, narrowing), strides, unroll=unroll)[1]
    if not on_cpu:
        found = written_out(jax.vmap(of_a_stride)(strides[0], *written_out((strides[1], *found))))
    tables = (jnp.stack(parts, axis=1) for parts in zip(*found, strict=True))
    return tuple(table.reshape(-1, *table.shape[2:])[: lmax + 1] for table in tables)


def _at(tree: PyTree, interface: int | Array) -> PyTree:
    return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, interface, 0, False), tree)


def passage(basis: Basis, radii: Array, k: Array, on_cpu: bool) -> Passage:
    """Carry the regular wave from the origin through all layers."""
    count, narrowing = len(radii), radii[:-1] / radii[1:]

    def cross(wave: Wave, interface: Array) -> tuple[Wave, tuple[Wave, Array]]:
        """One step of (2.8): from the wave at a layer's inner edge to that at its outer edge."""
        inner, outer, decay = _at(basis[1:], interface)
        # W(j, n) grows as r, which gives the growth of j from the decay of n.
        at_inner, at_outer = (
            wronskian(*inner),
            wronskian(*outer) * decay * _at(narrowing, interface),
        )
        a, b = wronskian(wave, inner.n) * at_inner, wronskian(inner.j, wave) * at_outer * decay
        value, slope = (a * j + b * n for j, n in zip(outer.j[:2], outer.n[:2], strict=True))
        scale = 1.0 if count <= _FEW else _inverse_size(value, slope)
        return Wave(value * scale, slope * scale), (wave, at_inner * at_outer * scale)

    free, core, decay = _at(basis[1:], count - 1)
    wave, waves, factors = Wave(*core.j[:2]), Wave(*basis.outer.j[:2]), basis.decay[:0]
    if count > 1:
        interfaces = jnp.arange(count - 1)
        wave, (waves, factors) = lax.scan(cross, wave, interfaces, unroll=unrolling(on_cpu))
        waves = jax.tree.map(lambda inner, last: jnp.concatenate([inner, last[None]]), waves, wave)
    sine = wronskian(free.j, wave) * (k * radii[-1]) * decay**2
    return Passage(waves, factors, sine, wronskian(wave, free.n) * wronskian(*free))


def _integral(l: Array, side: Side, wave: Wave) -> Array:
    """The antiderivative of u^2 in a layer, over r / 2.

    Splitting u into its two solutions avoids the usual 1 / kappa^2, which cancels at kappa = 0.
    """
    (j, n), scale = side, divide(1.0, wronskian(*side))
    a, b = wronskian(wave, n) * scale, wronskian(j, wave) * scale
    return (
        wave.value**2
        - j.beside * a * (a * j.slope + 2 * b * n.slope)
        - n.beside * b**2 * ((2 * l + 1) * n.value - n.slope)
    )


def sensitivities(
    basis: Basis, wave: Passage, size: Array, radii: Array, values: Array, k: Array, on_cpu: bool
) -> tuple[Array, Array]:
    """The derivatives of a phase shift in each radius and value, times size^2 (sine^2 + cosine^2).

    They are -(q_i - q_(i+1)) u(r_i)^2 / k, and -1 / k times the integral of u^2 over the layer.
    The latter are in the order of a `Basis`, with the first layer's last.
    """
    free, decay = _at((basis.inner, basis.decay), len(radii) - 1)

    def inward(amplitude: Array, factor: Array) -> tuple[Array, Array]:
        return amplitude * factor, amplitude

    outermost = radii[-1] * decay * wronskian(*free) * size
    unroll = unrolling(on_cpu)
    innermost, others = lax.scan(inward, outermost, wave.factors, reverse=True, unroll=unroll)
    amplitudes = jnp.concatenate([innermost[None], others])
    waves = Wave(*(amplitudes * part for part in wave.waves))  # u / k

    is_free, outer_radii = _is_free(radii), _at_outer_edges(radii)
    upper = outer_radii * _integral(basis.l, basis.outer, jax.tree.map(_at_outer_edges, waves))
    lower = jnp.where(is_free, 0.0, radii * _integral(basis.l, basis.inner, waves))
    steps = values - jnp.where(is_free, 0.0, _at_outer_edges(values))
    return -k * steps * waves.value**2, -k / 2 * (upper - lower)


# Phase shifts and S-matrix of one layered potential, with derivatives in closed form.

# Ratios have poles at the zeros of Bessel functions. Values and first derivatives pass through
# them unharmed, but second derivatives cancel there, so those are taken this far aside.
_ASIDE = 2.0**-32


def scatter_layers(
    radii: ArrayLike, values: ArrayLike, k: ArrayLike, lmax: int, *, single: bool = False
) -> Inexact[Array, " waves"]:
    """For l = 0..lmax, the phase shifts of real values, or S - 1 of complex ones.

    Both keep their relative precision where they are tiny, which S itself would not. `radii` are
    the r_i, in any unit of length; `k` is in its inverse, and the q_i, `values`, in that squared.
    With `single` they are worked out in single precision, whatever their own.
    """
    radii, k = jnp.asarray(radii, float), jnp.asarray(k, float)
    values = jnp.asarray(values, complex if jnp.iscomplexobj(values) else float)
    if not len(radii):
        radii, values = jnp.zeros(1), jnp.zeros(1, values.dtype)
    if not single:
        return _scatter(radii, values, k, lmax)
    rough = (
        a.astype(jnp.complex64 if a.dtype.kind == "c" else jnp.float32) for a in (radii, values, k)
    )
    return _scatter(*rough, lmax).astype(values.dtype)


@dataclass(frozen=True)
class _Kernel:
    """The phase shifts of a real potential, or S - 1 of a complex one."""

    lmax: int
    derivatives: bool

    def __call__(self, radii: Array, values: Array, k: Array, on_cpu: bool) -> tuple[Array, ...]:
        radii = radii + limits(k).smallest_radius / jnp.maximum(k, 1.0)

        is_real = not jnp.iscomplexobj(values)

        def of_one_order(basis: Basis) -> tuple[Array, ...]:
            """tan(delta) or S - 1, and any derivatives."""
            wave = passage(basis, radii, k, on_cpu)
            size = 1.0 if is_real and not self.derivatives else _inverse_size(*wave[2:])
            sine, cosine = wave.sine * size, wave.cosine * size
            if is_real:
                result, scale = sine / cosine, 1 / (sine**2 + cosine**2)
            else:
                incoming = divide(1.0, cosine - 1j * sine)
                result, scale = 2j * sine * incoming, 2j * incoming**2
            if not self.derivatives:
                return (result,)
            slopes = sensitivities(basis, wave, jnp.asarray(size), radii, values, k, on_cpu)
            return result, *(scale * part for part in slopes)

        result, *slopes = for_every_order(of_one_order, radii, values, k, self.lmax, on_cpu)
        if self.derivatives:
            # The layers are put in order only now, since a roll in the loop would halve its speed.
            slopes[1] = jnp.roll(slopes[1], 1, axis=1)
        return arctan_of_ratio(result, 1.0) if is_real else result, *slopes  # (2.13)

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
    return result, product(by_radius, d_radii) + product(by_value, d_values)


@_with_derivatives.defjvp
def _higher_derivatives(lmax: int, point: tuple[Array, ...], tangents: tuple[Array, ...]) -> Any:
    radii, values, k = point
    aside = (radii + lax.stop_gradient(radii) * _ASIDE, values, k)
    _, changes = jax.jvp(_Kernel(lmax, derivatives=True).run, aside, tangents)
    return _with_derivatives(radii, values, k, lmax), changes

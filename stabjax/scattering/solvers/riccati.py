"""Riccati-Bessel functions of every order at once, from ratios of neighbouring orders.

With z = x^2, a regular solution j and an irregular solution n, the functions

    J[l] = j[l] / x^(l + 1)        N[l] = n[l] x^l

do not notice z passing through 0, and they obey one recurrence, which is stable downward for the
first and upward for the second: next = (2l + 1) this - z previous. The same code therefore serves
wells (z > 0), barriers (z < 0) and absorbers (complex z).

They would overflow, so only the ratio previous / this is carried. That takes a division, which is
what a step costs most, so it is kept at every second order alone.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stabjax.scattering.solvers.arithmetic import cos_sin, cos_sinc_of_root, divide

STRIDE = 2  # orders from one ratio to the next
# The upward recurrence of j magnifies rounding by about exp(lmax^2 Im x / |x|^2). Past this
# exponent the downward one has converged from twice lmax, so there is no gap between the two.
_TOLERATED_LOSS = 6.0
_FEWEST_STEPS = 22  # of the downward one, which a small lmax would cut short


class LowestOrder(NamedTuple):
    """The solutions for l = 0, times exp(-damping) so that they never overflow."""

    cos: Array
    sinc: Array
    damping: Array  # Im x, or 0 near the origin
    wave: Array  # exp(i Re x)
    exponent: Array  # i x: the solution exp(i x) decays outward


def lowest_order(z: Array) -> LowestOrder:
    small = jnp.abs(z) < 0.5
    near_cos, near_sinc = cos_sinc_of_root(jnp.where(small, z, 0.0))
    z = jnp.where(small, 1.0, z)  # the root has no derivative at 0
    if jnp.iscomplexobj(z):
        x = jnp.sqrt(z)
        x = jnp.where(x.imag < 0, -x, x)
        damping, exponent, wave = x.imag, 1j * x, lax.complex(*cos_sin(x.real))
        decaying = wave * jnp.exp(-2 * damping)
        cos, sinc = (wave.conj() + decaying) / 2, divide(decaying - wave.conj(), 2 * exponent)
    else:
        size = jnp.sqrt(jnp.abs(z))
        damping, exponent, wave = jnp.where(z < 0, size, 0.0), -size, jnp.ones_like(z)
        decaying = jnp.exp(-2 * damping)
        cos, sin = cos_sin(size)
        cos = jnp.where(z < 0, (1 + decaying) / 2, cos)
        sinc = jnp.where(z < 0, (1 - decaying) / 2, sin) / size
    return LowestOrder(
        jnp.where(small, near_cos, cos),
        jnp.where(small, near_sinc, sinc),
        jnp.where(small, 0.0, damping),
        wave,
        exponent,
    )


class Ratios(NamedTuple):
    """J or N of one order, times some factor."""

    value: Array
    slope: Array  # l u + r du / dr, for the u that has this value
    beside: Array  # J[l + 1], or N[l - 1]


def recur(
    ratio: Array, z: Array, l: Array, direction: Array | int, steps: int
) -> tuple[Array, ...]:
    """The previous value and this one, some steps on from the order l, where the value is 1."""
    previous, this = ratio, jnp.ones_like(ratio)
    for step in range(steps):
        previous, this = this, (2 * (l + direction * step) + 1) * this - z * previous
    return previous, this


def first_orders(lmax: int, z: Array) -> np.ndarray:
    """The lowest order of each stride, in the precision of z."""
    return np.arange(0, lmax + 1, STRIDE, dtype=jnp.finfo(z.dtype).dtype)


def regular(ratio: Array, z: Array, first: Array, offset: int) -> Ratios:
    """J[first + offset], from its stride's entry in `regular_ratios`."""
    above, value = recur(ratio, z, first + STRIDE - 1, -1, STRIDE - 1 - offset)
    return Ratios(value, (2 * (first + offset) + 1) * value - z * above, above)


def irregular(ratio: Array, z: Array, first: Array, offset: int) -> Ratios:
    """N[first + offset] / N[first], from the ratio N[first - 1] / N[first]."""
    below, value = recur(ratio, z, first, 1, offset)
    return Ratios(value, z * below, below)


def regular_ratios(z: Array, lowest: LowestOrder, lmax: int, unroll: int) -> Array:
    """J[l + 1] / J[l] at the highest order of each stride, on a new first axis."""
    orders = first_orders(lmax, z) + STRIDE - 1

    # Tabulating the new value, not the old, lets XLA update the carry in place.
    def descend(ratio: Array, l: Array) -> tuple[Array, Array]:
        ratio = jnp.where(l == orders[-1], ratio, divide(*recur(ratio, z, l + STRIDE, -1, STRIDE)))
        return ratio, ratio

    highest = _highest_ratio(z, lowest, int(orders[-1]), unroll)
    return lax.scan(descend, highest, orders, reverse=True, unroll=unroll)[1]


def _highest_ratio(z: Array, lowest: LowestOrder, lmax: int, unroll: int) -> Array:
    """J[lmax + 1] / J[lmax]: upward from l = 0 while j oscillates, or else down from far above.

    Since z^l J obeys the recurrence of N, both directions share one loop.
    """
    steps = max(lmax + 1, _FEWEST_STEPS)
    top = lmax + steps
    size = jnp.abs(z)
    upward = (size > lmax**2) & (lmax**2 * lowest.damping < _TOLERATED_LOSS * size)

    # The WKB value of J[top] / J[top + 1].
    low_z = jnp.where(upward, 0.0, z)
    gap = (top + 1.5) ** 2 - low_z
    estimate = top + 1.5 + jnp.sqrt(gap) + divide(low_z, 2 * gap)
    start = divide(jnp.where(upward, lowest.cos, 1.0), jnp.where(upward, z * lowest.sinc, estimate))
    first, direction = jnp.where(upward, 0.0, top), jnp.where(upward, 1.0, -1.0)

    def advance(ratio: Array, step: Array) -> tuple[Array, None]:
        following = divide(*recur(ratio, z, first + direction * step, direction, STRIDE))
        if steps > lmax + 1:
            following = jnp.where(upward & (step > lmax), ratio, following)
        return following, None

    ratio, _ = lax.scan(advance, start, jnp.asarray(first_orders(steps - 1, z)), unroll=unroll)
    return jnp.where(upward, divide(1.0, jnp.where(upward, z * ratio, 1.0)), ratio)

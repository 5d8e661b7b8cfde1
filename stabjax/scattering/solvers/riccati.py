"""Riccati-Bessel functions of every order at once, as ratios of neighbouring orders.

With z = x^2, a regular solution j and an irregular solution n, the ratios

    regular[l] = j[l + 1] / (x j[l])        irregular[l] = n[l] / (x n[l - 1])

neither overflow nor notice z passing through 0, and they obey one recurrence, downward for the
first and upward for the second: next = 1 / (2l + 1 - z * this). The same code therefore serves
wells (z > 0), barriers (z < 0) and absorbers (complex z).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from stabjax.scattering.solvers.arithmetic import cos_sin, cos_sinc_of_root, divide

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


def next_ratio(l: Array, z: Array, ratio: Array) -> Array:
    return divide(1.0, (2 * l + 1) - z * ratio)


def regular_ratios(z: Array, lowest: LowestOrder, lmax: int) -> Array:
    """regular[l] for l = 0..lmax, on a new first axis."""

    # Tabulating the new value, not the old, lets XLA update the carry in place.
    def descend(ratio: Array, l: Array) -> tuple[Array, Array]:
        ratio = jnp.where(l == lmax, ratio, next_ratio(l + 1, z, ratio))
        return ratio, ratio

    highest = _highest_ratio(z, lowest, lmax)
    return lax.scan(descend, highest, jnp.arange(lmax + 1.0), reverse=True)[1]


def _highest_ratio(z: Array, lowest: LowestOrder, lmax: int) -> Array:
    """regular[lmax]: upward from l = 0 while j oscillates, and otherwise downward from far above.

    Both directions share one loop, whose length depends on lmax alone.
    """
    steps = max(lmax + 1, _FEWEST_STEPS)
    top = lmax + steps
    size = jnp.abs(z)
    upward = (size > max(lmax, 1) ** 2) & (lmax**2 * lowest.damping < _TOLERATED_LOSS * size)

    # The WKB value of x j[top] / j[top + 1].
    low_z = jnp.where(upward, 0.0, z)
    gap = (top + 1.5) ** 2 - low_z
    estimate = top + 1.5 + jnp.sqrt(gap) + divide(low_z, 2 * gap)
    start = divide(jnp.where(upward, lowest.cos, 1.0), jnp.where(upward, z * lowest.sinc, estimate))

    def advance(ratio: Array, step: Array) -> tuple[Array, None]:
        following = next_ratio(jnp.where(upward, step, top - step), z, ratio)
        if steps > lmax + 1:
            following = jnp.where(upward & (step > lmax), ratio, following)
        return following, None

    ratio, _ = lax.scan(advance, start, jnp.arange(float(steps)))
    return jnp.where(upward, divide(1.0, jnp.where(upward, z * ratio, 1.0)), ratio)

"""The waves through thin slabs, for whatever has jumps, walls or thin shells.

A cell of the mesh becomes two slabs of constant u'' / u, which share the integral and the first
moment of what they stand for, so the error falls as the fourth power of the width (Blanes and Moan,
Appl. Numer. Math. 56, 1519 (2006)). Each slab is solved exactly, however high its barrier.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stabjax.base.tuning.batching import unrolling
from stabjax.scattering.solvers.arithmetic import (
    Number,
    Split,
    cos_sin,
    polynomial,
    size,
    where,
    wronskian,
)
from stabjax.scattering.solvers.propagate import Crossing, Pair, Steps
from stabjax.scattering.solvers.waves import Channels

GAUSS = 0.5 + np.array([[-1.0], [1.0]]) / 12**0.5  # two points, as shares of a cell

# Series in z = x^2, good to rounding for |z| < 1.
_COSH = [1 / math.factorial(2 * n) for n in range(10)]
_SINHC = [1 / math.factorial(2 * n + 1) for n in range(9)]
_EXCESS = [4 ** (n + 1) / math.factorial(2 * n + 3) for n in range(10)]
# What lies behind this many powers of e no longer matters, and more could overflow in a block.
_MOST_GROWTH = 20.0
# Below this change of z, first order is exact enough; above it, a difference is.
_SLIGHT = 1e-7


def halves(at_points: Any) -> Any:
    """The values of the slabs, from those at each cell's Gauss points."""
    first, second = at_points
    mean, tilt = (first + second) / 2, (second - first) / 3**0.5
    return (mean[:, None] + tilt[:, None] * np.array([-1.0, 1.0])).ravel()


class _Slab(NamedTuple):
    """The functions of x, where x^2 is the slab's u'' / u times its width squared."""

    width: Array
    value: Number  # u'' / u
    cosh: Number
    sinhc: Number  # sinh(x) / x
    excess: Number  # (cosh sinhc - 1) / x^2
    one: Array  # 1, unless the growth was limited

    def integral(self, first: Pair, second: Pair) -> Number:
        """Of the product of two waves, from their values and slopes where the slab begins."""
        (a, slope_a), (b, slope_b), h = first, second, self.width
        return (
            a * b * (self.cosh * self.sinhc + self.one)
            + (a * slope_b + slope_a * b) * self.sinhc * self.sinhc * h
            + slope_a * slope_b * self.excess * (h * h)
        ) * (h / 2)


@dataclass(frozen=True)
class Slabs:
    """The scheme. Its densities are for a change of a slab's value, and then of its width."""

    def tabulate(self, steps: Steps) -> Steps:
        return steps

    def cross(
        self,
        rows: Steps,
        channels: Channels,
        wave: Pair,
        reference: Pair | None,
        densities: int,
        on_cpu: bool,
    ) -> Crossing:
        assert rows.width is not None
        free, extra = rows.free + rows.centrifugal * channels.centrifugal, channels.potential(rows)
        slab = _slab(rows.width, extra + free, on_cpu)
        wave, before, after = _carry(slab, wave, on_cpu)
        by_width = (slab.value * before[0] * before[0] - before[1] * before[1]) * slab.one
        density = (slab.integral(before, before), by_width)[:densities]
        if reference is None:
            return Crossing(wave, None, None, None, density)

        def growth(change: Number, other_before: Pair, other_after: Pair) -> Number:
            """Of the Wronskian with a wave whose u'' / u is less by `change`."""
            difference = wronskian(after, other_after) - wronskian(before, other_before)
            is_slight = size(change) * slab.width**2 < _SLIGHT
            return where(is_slight, change * slab.integral(before, other_before), difference)

        reference, *plain = _carry(_slab(rows.width, free, on_cpu), reference, on_cpu)
        flux = None
        if isinstance(extra, Split):
            conjugates = (tuple(part.conj() for part in pair) for pair in (before, after))
            flux = growth(extra - extra.conj(), *conjugates).imag / 2
        return Crossing(wave, reference, growth(extra, *plain), flux, density)


def _slab(width: Array, value: Number, on_cpu: bool) -> _Slab:
    z = value * (width * width)
    is_small = size(z) < 1
    near_z = where(is_small, z, z * 0.0)
    near = [polynomial(series, near_z) for series in (_COSH, _SINHC, _EXCESS)]

    def with_far_functions() -> tuple[Number, ...]:
        *far, one = _far_functions(where(is_small, z * 0.0 + 1.0, z))
        functions = (where(is_small, a, b) for a, b in zip(near, far, strict=True))
        return *functions, jnp.where(is_small, 1.0, one)

    if not on_cpu:
        return _Slab(width, value, *with_far_functions())
    # On a fine mesh the series serve whole blocks, at half the cost.
    functions = lax.cond(
        is_small.all(), lambda: (*near, jnp.ones(is_small.shape)), with_far_functions
    )
    return _Slab(width, value, *functions)


def _far_functions(z: Number) -> tuple[Number, ...]:
    """cosh, sinhc, the excess and `one`, in real arithmetic, for z away from 0."""
    is_complex = isinstance(z, Split)
    z = z if is_complex else Split(z, jnp.zeros_like(z))
    modulus = jnp.sqrt(z.real**2 + z.imag**2)
    larger = jnp.sqrt((modulus + abs(z.real)) / 2)
    smaller, sign = z.imag / (2 * larger), jnp.where(z.imag < 0, -1.0, 1.0)
    x = where(z.real > 0, Split(larger, smaller), Split(smaller * sign, larger * sign))

    growth, decay = jnp.exp(jnp.minimum(x.real, _MOST_GROWTH)), jnp.exp(-2 * x.real)
    even, odd, one = growth * (1 + decay) / 2, growth * (1 - decay) / 2, growth**2 * decay
    cos, sin = cos_sin(x.imag)
    cosh = Split(even * cos, odd * sin)
    sinhc = Split(odd * cos, even * sin) * x.conj() * (1 / modulus)
    excess = (cosh * sinhc - one) * z.conj() * (1 / modulus**2)
    return *(f if is_complex else f.real for f in (cosh, sinhc, excess)), one


def _carry(slab: _Slab, wave: Pair, on_cpu: bool) -> tuple[Pair, Pair, Pair]:
    """The wave after all slabs, before each, and after each."""

    def step(wave: Pair, matrix: tuple[Number, ...]) -> tuple[Pair, tuple[Pair, Pair]]:
        (u, slope), (diagonal, upper, lower) = wave, matrix
        following = diagonal * u + upper * slope, lower * u + diagonal * slope
        return following, (wave, following)

    upper = slab.sinhc * slab.width
    matrices = jax.tree.map(
        lambda a: jnp.broadcast_to(a, (len(a), *jax.tree.leaves(wave)[0].shape)),
        (slab.cosh, upper, upper * slab.value),
    )
    last, passed = lax.scan(step, wave, matrices, unroll=unrolling(on_cpu))
    return last, passed[0], passed[1]

"""Numerov's recurrence for smooth potentials, on a mesh that is logarithmic near the origin.

With r = knee softplus(x) and u = y sqrt(dr / dx), the radial equation becomes h^2 y'' = T y for a
step h in x. The textbook recurrence is of fourth order in h, and divides at each step. For

    w = (1 - T / 12 + T^2 / 160) y + T' y' / 120,
    w[n + 1] - 2 w[n] + w[n - 1] = A w[n],    A = 2 cosh(sqrt(T)) - 2 + T'^2 / 240,

with derivatives taken by the step, it is of sixth order and exact where T is constant. The wave is
carried as (w[n], w[n] - w[n - 1]), which keeps rounding from piling up over many short steps.
"""

import math
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stabjax.base.tuning.batching import unrolling
from stabjax.scattering.solvers.arithmetic import Number, Split, polynomial
from stabjax.scattering.solvers.propagate import BLOCK, Crossing, Pair, Steps
from stabjax.scattering.solvers.waves import Channels

# The series of 2 cosh(sqrt(T)) - 2, and of its derivative.
FACTOR = [0.0] + [2 / math.factorial(2 * n) for n in range(1, 6)]
FACTOR_SLOPE = [n * coefficient for n, coefficient in enumerate(FACTOR)][1:]
# Here a wave grows 200-fold in a step, so a higher barrier would change nothing.
HIGHEST_BARRIER = 30.0
_FUSED = 2  # steps in one pass of the loop, which is fastest on a CPU


class _Rows(NamedTuple):
    values: Steps
    slopes: Steps  # first differences; for the centrifugal term, as a share of it
    bends: Steps  # second differences, likewise
    # Without spin, these are tabulated in powers of the centrifugal barrier; see `_series`.
    series: list[Number] | None = None  # A
    weights: list[Number] | None = None  # of w^2 in the density


@dataclass(frozen=True)
class Numerov:
    """The scheme. Its steps are the nodes, with one more at each end for the differences."""

    def tabulate(self, steps: Steps) -> _Rows:
        rows = _differences(steps)
        if steps.spin_orbit is not None:
            return rows
        series = _series(rows.values, rows.slopes)
        return rows._replace(series=series, weights=_weight_series(rows, series))

    def cross(
        self,
        rows: _Rows,
        channels: Channels,
        wave: Pair,
        reference: Pair | None,
        densities: int,
        on_cpu: bool,
    ) -> Crossing:
        if on_cpu and rows.series and reference is None and not densities:
            return Crossing(_recur_by_series(rows, channels, wave), None, None, None, ())
        barrier = _barrier(rows.values, channels)
        free, free_slope = _free_terms(rows, barrier)
        extra, extra_slope = (channels.potential(part) for part in (rows.values, rows.slopes))
        t, slope = extra + free, extra_slope + free_slope
        factor = _in_powers(rows.series, barrier) if rows.series else _factor(t, slope)
        wave, (w, rise) = _recur(factor, wave, on_cpu)

        density: tuple[Number, ...] = ()
        if densities:
            # The sum of w^2 dA, with dT' moved off dT by summing by parts.
            if rows.weights:
                weight = polynomial([*rows.weights, FACTOR_SLOPE[len(rows.weights)]], barrier)
            else:
                bend = channels.potential(rows.bends) + rows.bends.free
                bend = bend + barrier * rows.bends.centrifugal
                weight = polynomial(FACTOR_SLOPE, t) - (bend + slope * factor) * (1 / 120)
            density = (w * (w * weight - slope * rise * (1 / 60)),)
        if reference is None:
            return Crossing(wave, None, None, None, density)

        reference, (plain, _) = _recur(_factor(free, free_slope), reference, on_cpu)
        # A less its free value, with the potential taken out as a factor so that nothing cancels.
        change = extra * polynomial(_quotient(free), t) + extra_slope * (slope + free_slope) * (
            1 / 240
        )
        flux = factor.imag * (w.real**2 + w.imag**2) if isinstance(factor, Split) else None
        return Crossing(wave, reference, change * w * plain, flux, density)

    def free_wave(self, steps: Steps, channels: Channels, start: np.ndarray) -> np.ndarray:
        """On the host, the wave without a potential at the end, with the error of this scheme."""
        rows = jax.tree.map(lambda a: a[:, None], _differences(steps))
        barrier = np.minimum(rows.values.centrifugal * channels.centrifugal, HIGHEST_BARRIER)
        factors = _factor(*_free_terms(rows, barrier))
        w, rise = start
        for block in factors.reshape(-1, BLOCK, len(w)):
            for factor in block:
                rise = rise + factor * w
                w = w + rise
            scale = 1 / (abs(w) + abs(rise))
            w, rise = w * scale, rise * scale
        return np.array([w, rise])


def _differences(steps: Steps) -> _Rows:
    values = jax.tree.map(lambda a: a[1:-1], steps)
    slopes = jax.tree.map(lambda a: (a[2:] - a[:-2]) / 2, steps)
    bends = jax.tree.map(lambda a: a[2:] - 2 * a[1:-1] + a[:-2], steps)
    slopes, bends = (
        one._replace(centrifugal=one.centrifugal / values.centrifugal) for one in (slopes, bends)
    )
    return _Rows(values, slopes, bends)


def _barrier(values: Steps, channels: Channels) -> Array:
    barrier = values.centrifugal * channels.centrifugal
    return jnp.where(barrier < HIGHEST_BARRIER, barrier, HIGHEST_BARRIER)


def _free_terms(rows: _Rows, barrier: Array) -> tuple[Array, Array]:
    """T and T' without the potential."""
    return rows.values.free + barrier, rows.slopes.free + barrier * rows.slopes.centrifugal


def _factor(t: Number, slope: Number) -> Number:
    return polynomial(FACTOR, t) + slope * slope * (1 / 240)


def _series(values: Steps, slopes: Steps) -> list[Number]:
    """The factor as a polynomial in the barrier, which without spin is all that depends on l.

    The complex arithmetic is then done once for all waves.
    """
    series, slope = _shifted(FACTOR, values.central + values.free), slopes.central + slopes.free
    series[0] = series[0] + slope * slope * (1 / 240)
    series[1] = series[1] + slope * (slopes.centrifugal / 120)
    series[2] = series[2] + slopes.centrifugal**2 / 240
    return series[:-1]


def _weight_series(rows: _Rows, factor: list[Number]) -> list[Number]:
    """The first three powers of dA / dT - (T'' + T' A) / 120. The rest are beyond sixth order."""
    values, slopes, bends = rows[:3]
    slope, bend = slopes.central + slopes.free, bends.central + bends.free
    corrections = (
        slope * factor[0] + bend,
        slope * factor[1] + factor[0] * slopes.centrifugal + bends.centrifugal,
        slope * factor[2] + factor[1] * slopes.centrifugal,
    )
    leading = _shifted(FACTOR_SLOPE, values.central + values.free)
    return [a - b * (1 / 120) for a, b in zip(leading, corrections, strict=False)]


def _shifted(coefficients: list[float], origin: Number) -> list[Number]:
    """Those of p(origin + x), from those of p(x), by Horner's rule."""
    shifted: list[Number] = list(coefficients)
    for low in range(len(shifted) - 1):
        for n in range(len(shifted) - 2, low - 1, -1):
            shifted[n] = origin * shifted[n + 1] + shifted[n]
    return shifted


def _in_powers(series: list[Number], barrier: Array) -> Number:
    return polynomial([*series, FACTOR[-1]], barrier)


def _recur_by_series(rows: _Rows, channels: Channels, wave: Pair) -> Pair:
    """As `_recur`, with each factor worked out where it is used, and nothing kept."""

    def advance(wave: Pair, several: _Rows) -> tuple[Pair, None]:
        w, rise = wave
        for step in range(_FUSED):
            row = jax.tree.map(itemgetter(step), several)
            rise = rise + _in_powers(row.series, _barrier(row.values, channels)) * w
            w = w + rise
        return (w, rise), None

    passes = jax.tree.map(lambda a: a.reshape(-1, _FUSED, *a.shape[1:]), rows)
    return lax.scan(advance, wave, passes)[0]


def _quotient(root: Array) -> list[Any]:
    """The coefficients of (p(T) - p(root)) / (T - root), where p is the series of the factor."""
    coefficients: list[Any] = [FACTOR[-1]]
    for coefficient in FACTOR[-2:0:-1]:
        coefficients.append(coefficients[-1] * root + coefficient)
    return coefficients[::-1]


def _recur(factors: Number, wave: Pair, on_cpu: bool) -> tuple[Pair, Pair]:
    """The wave after the steps, and before each."""

    def step(wave: Pair, factor: Number) -> tuple[Pair, Pair]:
        w, rise = wave
        rise = rise + factor * w
        return (w + rise, rise), wave

    return lax.scan(step, wave, factors, unroll=unrolling(on_cpu))

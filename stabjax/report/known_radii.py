"""At which radii the data fixes a potential, in a sentence for each of its parts."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from stabjax.base.page import percent, rounded

# The share of its own value within which a potential counts as known at a radius.
_KNOWN = 0.1
# Beyond the first share a range is given as a factor, and beyond that factor not at all.
_AS_A_FACTOR, _LOOSEST = 0.6, 10.0
# Where r^2 |U| has fallen below this share of its usual size, the potential has ended.
_ENDED = 1e-3
_MOST_STRETCHES = 3
_ROUNDING = 1e-15


def parts_of(result: Any) -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
    """The name of each real function in the potential, and its best, least and greatest curve."""
    best = result.families[0]
    for band, curve, spin in (
        (result.band, best.curve, ""),
        (result.spin_orbit_band, best.spin_orbit_curve, " spin-orbit"),
    ):
        if band is None:
            continue
        if curve is None:
            layers = best.potential.spin_orbit_part() if spin else best.potential
            place = np.searchsorted(layers.radii, band.r, side="right")
            curve = np.append(layers.values, 0.0)[place]
        for name, part in (("real", np.real), ("imaginary", np.imag)):
            if np.any(part(band.low)) or np.any(part(band.high)):
                yield name + spin, part(curve), part(band.low), part(band.high)


def known_radii(result: Any) -> list[str]:
    tolerance, parts = result.settings.tolerance, list(parts_of(result))
    level = min(tolerance, _KNOWN) if result.uncertainty <= tolerance else _KNOWN
    unit = f" {result.units.length}" if result.units else ""
    lines = []
    for name, best, low, high in parts:
        subject = "It" if len(parts) == 1 else f"The {name} part"
        where = _where(
            result.band.r, best, low, high, level, unit, result.units and result.units.energy
        )
        lines.append(f"  {subject} is {where}.")
    return lines


def _where(
    r: Any, best: Any, low: Any, high: Any, level: float, unit: str, energy: str | None
) -> str:
    with np.errstate(all="ignore"):
        weight = np.abs(best) * r**2
        usual = np.quantile(np.nan_to_num(weight, posinf=0.0), 0.9)
        end = np.max(r[weight > _ENDED * usual], initial=0.0)
        share = np.maximum(high - best, best - low) / np.abs(best)
        # Each way from the middle of the band: in a flat valley the best fit may lie anywhere.
        factor = np.where(low * high > 0, np.exp(abs(np.log(high / low)) / 2), np.inf)
    # Radii at which no fit has a finite value, or any value but 0, say nothing.
    kept = (r <= end) & ~np.isnan(share)
    r, share, factor, best, low, high = (a[kept] for a in (r, share, factor, best, low, high))
    if len(share) and np.all(share < _ROUNDING):
        return "fixed, and not fitted"
    if not np.any(share < _AS_A_FACTOR):
        if not np.any(factor < _LOOSEST):
            return "not known at any radius"
        n = np.argmin(factor)
        between = f"between {low[n]:.2g} and {high[n]:.2g} {energy or ''}".strip()
        place = f"at r = {r[n]:.3g}{unit}, where it is {between}"
        return f"known at best to a factor {factor[n]:.2g} {place}"
    # Within a layer, or where only the depth varies, many radii are equally well known.
    level_best = _stretches(r, share <= share.min() * (1 + 1e-6))
    place = f"for r = {level_best}" if level_best else f"at r = {r[np.argmin(share)]:.3g}"
    sharpest = f"{percent(share.min())} {place}{unit}"
    if energy and not level_best:
        value = best[np.argmin(share)]
        sharpest += f", where it is {rounded(value, share.min() * abs(value))[0]} {energy}"
    level = level if _stretches(r, share <= level) else _KNOWN
    stretches = _stretches(r, share <= level)
    if not stretches:
        return f"known at best to {sharpest}"
    if stretches == level_best:
        return f"known to {sharpest}"
    return f"known to {100 * level:.3g}% for r = {stretches}{unit}, and to {sharpest}"


def _stretches(r: np.ndarray, known: np.ndarray) -> str:
    """The longest runs of radii. A gap too narrow to print, as at a sharp edge, joins two."""
    edges = np.flatnonzero(np.diff(known, prepend=False, append=False)).reshape(-1, 2)
    runs: list[list[float]] = []
    for first, after in edges:
        start, end = (float(f"{radius:.3g}") for radius in (r[first], r[after - 1]))
        start = start if first or after == 1 else 0.0  # a spin-orbit band begins just beyond 0
        if runs and runs[-1][1] == start:
            runs[-1][1] = end
        elif end > start:
            runs.append([start, end])
    longest = sorted(runs, key=lambda run: run[0] - run[1])[:_MOST_STRETCHES]
    return " and ".join(f"{start:g} to {end:g}" for start, end in sorted(longest))

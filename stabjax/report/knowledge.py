"""What a report says of how well things are known: at which radii, with which errors and prior."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from stabjax.base.page import PLUS_MINUS, counted, percent, rounded
from stabjax.inversion.data.base import MANY, Data, as_real, of_its_experiment
from stabjax.inversion.errors.model import SetErrors
from stabjax.inversion.result import Result

# A value's range as a share of its prior's. Under the first, the data gives three quarters of what
# is known of it, and over the second under a third.
_BY_THE_DATA, _BY_THE_PRIOR = 0.5, 0.82
_STRAINED = 3.0  # widths from its prior's peak

# The share of its own value within which a potential counts as known at a radius.
_KNOWN = 0.1
# Beyond the first share a range is given as a factor, and beyond that factor not at all.
_AS_A_FACTOR, _LOOSEST = 0.6, 10.0
# Where r^2 |U| has fallen below this share of its usual size, the potential has ended.
_ENDED = 1e-3
_MOST_STRETCHES = _MOST_LISTED = 3
_ROUNDING = 1e-15


def stated_quality(solution: Any) -> list[str]:
    """chi2 for each point as papers give it, beside that of any errors that were fitted."""
    if solution.chi2 is None:
        noise = solution.noise
        return [f"The noise was estimated from the fit: {noise.level:.2g}."] if noise else []
    if not isinstance(solution, Result):
        points = solution.freedom + len(solution.parameters)
        return [f"chi2 per point is {solution.chi2 / points:.3g}."]

    counts = np.array([len(as_real(one.observed)) for one in solution.data])

    def listed(values: Sequence[float | None]) -> str:
        """One for each of a few data sets, or else their mean."""
        if len(values) <= _MOST_LISTED:
            return ", ".join("none" if x is None else f"{x:.3g}" for x in values)
        known = [n for n, x in enumerate(values) if x is not None]
        if len(values) >= MANY:  # a few of which are wrong, and would rule the mean
            return f"{np.median([values[n] for n in known]):.3g}"  # type: ignore[arg-type]
        return f"{np.average([values[n] for n in known], weights=counts[known]):.3g}"  # type: ignore[arg-type]

    parts, stated = [], solution.chi2_stated
    if any(x is not None for x in stated):
        parts.append(f"{listed(stated)} against the stated errors")
    if solution.error_model or solution.added_error:
        added = f"{100 * solution.added_error:.2g}% added"
        used = "the fitted errors" if solution.error_model else added
        parts.append(f"{listed([*np.divide(solution.chi2_by_set or (), counts)])} with {used}")
    whose = " of the median data set" * (len(counts) >= MANY)
    return [f"chi2 per point{whose} is {', and '.join(parts)}."]


def error_lines(result: "Result") -> list[str]:
    """The chi2 of each of several data sets, and the errors that were fitted to each."""
    model, chi2s = result.error_model, result.chi2_by_set
    if chi2s is None or (model is None and len(chi2s) == 1):
        return []
    head = "Each data set, with the errors that were fitted to it:" if model else "Each data set:"
    rows = []
    for number, (one, chi2) in enumerate(zip(result.data, chi2s, strict=True)):
        text = f"chi2 {chi2:.4g} for {_contents(one, result.data)}"
        text += of_its_experiment(one) * (len(chi2s) > 1)
        rows.append(
            f"  {number + 1}. {text}"
            + (f"; {errors_in_words(one, model[number])}" if model else "")
        )
    return [head, *rows]


def _contents(data: "Data", sets: Sequence["Data"]) -> str:
    noun = data.observable.replace("_", " ").replace("yz", "ys").removesuffix("s")
    noun = {"rutherford ratio": "cross section", "s matrix": "S-matrix element"}.get(noun, noun)
    beams = [one.collision or f"k = {float(one.k):g}" for one in (data, *sets)]
    return counted(len(data.observed), noun) + f" of {beams[0]}" * (len(set(beams)) > 1)


def errors_in_words(data: "Data", errors: "SetErrors") -> str:
    parts = []
    if errors.scale is not None and errors.scale_error:
        allowed = (
            "free" if errors.scale_error == math.inf else f"within {100 * errors.scale_error:.3g}%"
        )
        parts.append(f"scale {errors.scale:.4g} ({allowed})")
    parts.append(f"scatter {_amount(data, errors.scatter)}")
    if errors.defect:
        parts.append(
            f"smooth defect {_amount(data, errors.defect)} at {errors.pivot:g} degrees, over "
            f"{errors.length:g} degrees, with growth {errors.growth:g}"
            + (f", counted {errors.redundancy:g} times" if errors.redundancy else "")
        )
    return ", ".join(parts)


def _amount(data: "Data", size: float) -> str:
    is_share = data.observable.endswith(("cross_section", "ratio"))
    return f"{100 * size:.3g}%" if is_share else f"{size:.3g}"


def prior_in_words(result: "Result") -> str:
    assert result.prior is not None
    terms = [
        f"{value} = {PLUS_MINUS.join(rounded(*one.mean_and_width))}"
        + " (not normal)" * (not one.is_normal)
        for value, one in result.prior.in_order(result.space).items()
    ]
    return f"Prior {result.prior.origin}: {', '.join(terms)}."


def prior_lines(result: "Result") -> list[str]:
    if result.prior is None or result.noise is None or result.ranges is None:
        return []
    reach = result.noise.allowance**0.5 / result.noise.level  # in standard errors
    fixed, shared, kept, strained = (list[str]() for _ in range(4))
    for value, one in result.prior.in_order(result.space).items():
        if value in result.parameters:
            best, (low, high) = result.parameters[value], result.ranges[value]
        elif estimate := result.derived.get(value):
            best, low, high = estimate.value, estimate.low, estimate.high
        else:
            continue
        # By the range and not the error, which knows nothing of other families.
        share = (high - low) / (2 * reach * one.mean_and_width[1])
        (fixed if share < _BY_THE_DATA else shared if share < _BY_THE_PRIOR else kept).append(value)
        if abs(deviate := float(one.deviate(best))) > _STRAINED:
            side = "above" if deviate > 0 else "below"
            strained.append(f"{value} {abs(deviate):.1f} widths {side}")
    clauses = [
        f"{words} {', '.join(names)}"
        for words, names in (
            ("the data fixed", fixed),
            ("the data and the prior together fixed", shared),
            ("the data left to the prior", kept),
        )
        if names
    ]
    said = [prior_in_words(result)]
    if clauses:
        scope = " and the allowed families" * result.families[-1].excluded_by_prior
        said.append(f"Given the other priors{scope}, {'; '.join(clauses)}.")
    if strained:
        said.append(f"The data pulls {' and '.join(strained)} the prior.")
    return said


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

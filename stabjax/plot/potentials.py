"""The potential, with its band and its families."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from stabjax.analysis.observables import given_beams, measured_beams
from stabjax.base.checks import InputError, require
from stabjax.base.page import percent
from stabjax.inversion.result import Band, Result, require_fit
from stabjax.inversion.spaces.quadrature import sampled
from stabjax.plot.canvas import BAND, MOST_FAMILIES, axes_for, new_figure, plain, unit_of, with_unit
from stabjax.scattering.collision import Collision
from stabjax.scattering.potentials.layers import Layers
from stabjax.scattering.potentials.norms import ALL_LENGTHS, Potential, flattened

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Outline = tuple[np.ndarray, np.ndarray]  # radii and values
_Select = Callable[[Any], Any]  # from a potential to the part of it that is drawn

# A potential ends, to the eye, where it falls under this share of its largest value.
_INVISIBLE = 2e-3
_PLAIN_RADII, _MOST_CURVES = 1000, 200


def potential(
    result: Result | Potential, ax: "Axes | None" = None, *, collision: Collision | None = None
) -> "Axes":
    """The best potential, the band of those within the noise, and the other families.

    With spin, it is the central part. Where the potential depends on the collision, it is that of
    `collision` or else of the first data set, and the other data sets' are grey.

    Given a plain potential or a batch of them, it draws those, in the units of any `collision`.
    """
    if isinstance(result, Potential):
        return _plain(result, new_figure().subplots() if ax is None else ax, collision)
    ax = axes_for(result, ax)
    saved = [family.curve for family in result.families]
    _draw(result, ax, lambda whole: whole, saved, result.band, collision)
    ax.set_ylabel(with_unit("U" if result.units else "q", unit_of(result, "energy")))
    size = f", uncertainty {percent(result.uncertainty)}" if result.noise else ""
    if result.without_prior:
        size += f"; {percent(result.without_prior.uncertainty)} without the prior"
    ax.set_title(result.verdict + size)
    return ax


def spin_orbit(
    result: Result, ax: "Axes | None" = None, *, collision: Collision | None = None
) -> Any:
    """The same of the spin-orbit part, the factor of j(j+1) - l(l+1) - s(s+1)."""
    require_fit(result, "plot")
    require(result.space.has_spin_orbit, "this potential has no spin-orbit part to plot.")
    ax = axes_for(result, ax)
    saved = [family.spin_orbit_curve for family in result.families]
    _draw(
        result, ax, lambda whole: whole.spin_orbit_part(), saved, result.spin_orbit_band, collision
    )
    name = "spin-orbit " + ("U" if result.units else "q")
    ax.set_ylabel(with_unit(name, unit_of(result, "energy")))
    return ax


def _plain(potentials: Potential, ax: "Axes", collision: Collision | None) -> "Axes":
    flat = flattened(potentials)
    require(
        0 < math.prod(potentials.batch_shape) <= _MOST_CURVES,
        f"draw 1 to {_MOST_CURVES} potentials at a time.",
    )
    with jax.enable_x64(True):
        if isinstance(flat, Layers):
            last = 1.2 * np.max(flat.radii, initial=0.0) or 1.0
            lines = [_steps(flat[n], last) for n in range(len(flat))]
        else:
            r = np.linspace(0.0, _end_of(flat), _PLAIN_RADII)
            lines = [(r, values) for values in np.atleast_2d(sampled(flat, r)[0])]
    for r, values in lines:
        (line,) = ax.plot(r, values.real)
        if np.any(values.imag):
            ax.plot(r, values.imag, "--", color=line.get_color())
    if any(np.any(values.imag) for _, values in lines):
        ax.legend(ax.lines[-2:], ["real part", "imaginary part"], fontsize="small")
    if not isinstance(flat, Layers):
        _frame(ax, r, np.array([values for _, values in lines]))
    units = collision.units if collision else None
    ax.set_xlabel(with_unit("r", units and units.length))  # type: ignore[arg-type]
    ax.set_ylabel(with_unit("U", units.energy) if units else "potential")
    return ax


def _end_of(potentials: Potential) -> float:
    """Where r^2 |U| has fallen far below its peak, in whatever unit of length."""
    values = np.atleast_2d(sampled(potentials, ALL_LENGTHS)[0])
    sizes = np.nan_to_num(abs(values), posinf=0.0).max(axis=0)
    moments = np.sqrt(sizes) * ALL_LENGTHS
    peaks = 1 + np.flatnonzero((moments[1:-1] > moments[:-2]) & (moments[1:-1] >= moments[2:]))
    require(
        peaks.size > 0, "this potential has no range to draw it over; call it at radii of your own."
    )
    peak = peaks[np.argmax(moments[peaks])]
    return min(ALL_LENGTHS[moments**2 > _INVISIBLE * moments[peak] ** 2][-1], 5 * ALL_LENGTHS[peak])


def _draw(
    result: Result, ax: "Axes", part: _Select, saved: list[Any], band: Band | None, collision: Any
) -> None:
    families, r = result.families[:MOST_FAMILIES], np.asarray(result.radii)
    if collision is None:
        lines = [
            _steps(part(family.potential), r[-1]) if curve is None else (r, np.asarray(curve))
            for family, curve in zip(families, saved, strict=False)
        ]
        others = _at_other_collisions(result, part)
    else:
        (collision,) = given_beams(result, [collision], None)
        points = np.array([family.point for family in families])
        lines, others = [(r, values) for values in _values(result, part, points, collision)], []
        if result.points is not None:
            band = _envelope(r, _values(result, part, result.points, collision))

    drawn = [values for _, values in lines] + ([band.low, band.high] if band else [])
    imaginary = any(np.any(np.imag(values)) for values in drawn)
    for take, style in [(np.real, "-"), (np.imag, "--")][: 1 + imaginary]:
        first = take is np.real
        if band:
            label = BAND if first else None
            ax.fill_between(
                band.r, take(band.low), take(band.high), alpha=0.2, fc="C0", label=label
            )
        for n, (family, (radii, values)) in enumerate(zip(families, lines, strict=True)):
            label = f"family {n + 1}" if n else "best fit"
            label += "" if family.chi2 is None else f", χ² = {family.chi2:.4g}"
            label += ", excluded by the prior" * family.excluded_by_prior
            if not first:
                label = "" if n else "imaginary part"
            width, height = (1.0, 2) if n else (2.0, 3)
            ax.plot(radii, take(values), style, color=f"C{n}", lw=width, zorder=height, label=label)
        for n, values in enumerate(others):
            label = "at the other collisions" if first and not n else None
            ax.plot(r, take(values), style, color="0.5", lw=0.6, zorder=1, label=label)
    ax.set_xlabel(with_unit("r", unit_of(result, "length")))
    named = collision or (result.data[0].collision if len(measured_beams(result)) > 1 else None)
    ax.legend(fontsize="small", title=named and plain(str(named)), title_fontsize="small")
    if saved[0] is not None:
        _frame(ax, r, np.array(drawn))


def _steps(layers: Layers, last: float) -> _Outline:
    r = np.array([0.0, *np.repeat(layers.radii, 2), last])
    return r, np.repeat(np.append(layers.values, 0.0), 2)


def _values(result: Result, part: _Select, points: np.ndarray, collision: Any) -> np.ndarray:
    def curve(point: Any) -> Any:
        return part(result.space.potential_for(point, collision))(result.radii)

    with jax.enable_x64(True):
        return np.asarray(jax.vmap(curve)(points))


def _at_other_collisions(result: Result, part: _Select) -> list[np.ndarray]:
    """The best fit in each collision of the data in which it differs from the first."""
    beams = measured_beams(result)
    if len(beams) == 1 or result.units is None:
        return []
    try:
        own, *others = (_values(result, part, result.point[None], beam)[0] for beam in beams)
    except InputError:  # a loaded result without its function
        return []
    return [values for values in others if not np.array_equal(values, own, equal_nan=True)]


def _envelope(r: np.ndarray, curves: np.ndarray) -> Band:
    low, high = (
        end(curves.real, axis=0) + 1j * end(curves.imag, axis=0) for end in (np.min, np.max)
    )
    return Band(r, low, high)


def _frame(ax: Any, r: np.ndarray, drawn: np.ndarray) -> None:
    """Leave out a core that rises without limit, and the empty space beyond the potential."""
    best, sizes = drawn[0], np.nan_to_num(abs(drawn)).max(axis=0)
    scale = np.max(abs(best[1:]))
    if abs(best[1]) > 1.5 * abs(best[2]) and abs(best[1]) > scale / 2:
        # Show the well beside the core, or if there is none, the outer nine tenths.
        sign = np.sign(best[1].real)
        well = np.nanmax(-sign * best[1:].real)
        scale = 3 * well if well > 0 else 1.1 * sizes[len(r) // 10 :].max()
        ax.set_ylim(sorted([sign * scale, -sign * scale * (0.5 if well > 0 else 0.05)]))
    visible = r[sizes > _INVISIBLE * scale]
    if len(visible) > 1:
        ax.set_xlim(0.0, min(1.1 * visible[-1], r[-1]))

"""The potential, with its band and its families."""

import math
from collections.abc import Callable
from textwrap import fill
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from stabjax.analysis.observables import given_beams, measured_beams
from stabjax.base.checks import InputError, require
from stabjax.base.page import percent
from stabjax.inversion.result import Band, Result, require_fit
from stabjax.inversion.spaces.quadrature import sampled
from stabjax.plot.canvas import (
    BAND,
    MARKERS,
    MOST_FAMILIES,
    axes_for,
    legend,
    new_figure,
    typeset,
    unit_of,
    with_unit,
)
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
_PARTS = {None: "", "real": "Re ", "imaginary": "Im ", "spin-orbit": "spin-orbit\n"}
_EXCLUDED = {"color": "0.6", "lw": 0.6, "zorder": 1, "label": "excluded by prior"}
_OTHERS = {"color": "0.2", "lw": 0.6, "zorder": 1, "label": "other data sets"}


def potential(
    result: Result | Potential, ax: "Axes | None" = None, *, collision: Collision | None = None
) -> "Axes":
    """The best potential, the band of those within the noise, and the other families.

    With spin, it is the central part. Where the potential depends on the collision, it is that of
    `collision` or else of the first data set, and the other data sets' are thin lines.

    Given a plain potential or a batch of them, it draws those, in the units of any `collision`.
    """
    if isinstance(result, Potential):
        return legend(_plain(result, new_figure().subplots() if ax is None else ax, collision))
    require_fit(result, "plot")
    return legend(draw_potential(result, axes_for(result, ax), None, collision))


def spin_orbit(
    result: Result, ax: "Axes | None" = None, *, collision: Collision | None = None
) -> Any:
    """The same of the spin-orbit part, the factor of j(j+1) - l(l+1) - s(s+1)."""
    require_fit(result, "plot")
    require(result.space.has_spin_orbit, "this potential has no spin-orbit part to plot.")
    return legend(draw_potential(result, axes_for(result, ax), "spin-orbit", collision))


def _plain(potentials: Potential, ax: Any, collision: Collision | None) -> "Axes":
    from matplotlib.cm import ScalarMappable

    flat, count = flattened(potentials), math.prod(potentials.batch_shape)
    require(0 < count <= _MOST_CURVES, f"draw 1 to {_MOST_CURVES} potentials at a time.")
    with jax.enable_x64(True):
        if isinstance(flat, Layers):
            last = 1.2 * np.max(flat.radii, initial=0.0) or 1.0
            lines = [_steps(flat[n], last) for n in range(count)]
        else:
            r = np.linspace(0.0, _end_of(flat), _PLAIN_RADII)
            lines = [(r, values) for values in np.atleast_2d(sampled(flat, r)[0])]
    styles: list[dict[str, Any]] = [{}]
    if count > 1:  # viridis grows lighter throughout, so the rows keep their order in grey
        scale = ScalarMappable(cmap="viridis")
        styles = [{"color": colour, "lw": 1} for colour in scale.to_rgba(np.arange(count))]
        ax.figure.colorbar(scale, ax=ax, label="row").ax.locator_params("y", integer=True)
    _draw_lines(ax, lines, styles, None, None, is_smooth=not isinstance(flat, Layers))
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


def draw_potential(result: Result, ax: Any, part: str | None, collision: Any = None) -> "Axes":
    """`part` is "real", "imaginary", None for both of those, or "spin-orbit"."""
    families, r = result.families[:MOST_FAMILIES], np.asarray(result.radii)
    is_central, others = part != "spin-orbit", {}
    saved = [one.curve if is_central else one.spin_orbit_curve for one in families]
    band = result.band if is_central else result.spin_orbit_band
    select = (lambda whole: whole) if is_central else (lambda whole: whole.spin_orbit_part())
    if collision is None:
        lines = [
            _steps(select(family.potential), r[-1]) if curve is None else (r, np.asarray(curve))
            for family, curve in zip(families, saved, strict=True)
        ]
        others = _at_other_collisions(result, select)
    else:
        (collision,) = given_beams(result, [collision], None)
        points = np.array([family.point for family in families])
        lines = [(r, values) for values in _values(result, select, points, collision)]
        if result.points is not None:
            band = _envelope(r, _values(result, select, result.points, collision))

    name = typeset(collision or (result.data[0].collision if others else "best fit"))
    styles = [{"color": "C0", "lw": 2, "zorder": 3, "label": name}]
    for n, family in enumerate(families[1:], 1):
        styles.append(_EXCLUDED if family.excluded_by_prior else _marked(n, f"family {n + 1}"))
    is_few = len(others) + len(result.allowed_families) <= len(MARKERS)
    for n, (name, values) in enumerate(others.items(), len(result.allowed_families)):
        lines.append((r, values))
        styles.append(_marked(n, name) if is_few else _OTHERS)
    _draw_lines(ax, lines, styles, band, part, is_smooth=saved[0] is not None)
    ax.set_xlabel(with_unit("r", unit_of(result, "length")))
    ax.set_ylabel(_PARTS[part] + with_unit("U" if result.units else "q", unit_of(result, "energy")))
    if part in (None, "real"):
        notes = [*result.caveats, f"uncertainty {percent(result.uncertainty)}"]
        if result.without_prior:
            notes.append(f"{percent(result.without_prior.uncertainty)} without the prior")
        ax.set_title(fill("; ".join(notes) if result.noise else result.verdict, 40), size="medium")
    return ax


def _marked(n: int, label: str) -> dict[str, Any]:
    # The markers are staggered, so that those of curves that coincide all show.
    markers = {"marker": MARKERS[n], "markevery": (0.03 * n, 0.18), "mfc": "white"}
    return markers | {"color": f"C{n}", "lw": 1, "ms": 3.5, "label": label}


def _draw_lines(
    ax: Any, lines: list[_Outline], styles: list[Any], band: Any, part: str | None, is_smooth: bool
) -> None:
    drawn = [values for _, values in lines] + ([band.low, band.high] if band else [])
    take, is_whole = np.imag if part == "imaginary" else np.real, part in (None, "spin-orbit")
    has_both = is_whole and any(np.any(np.imag(values)) for values in drawn)
    for (r, values), style in zip(lines, styles, strict=True):
        (first,) = ax.plot(r, take(values), **style)
        if has_both:
            dashed = {"ls": "--", "color": first.get_color(), "label": "imaginary part"}
            ax.plot(r, values.imag, **style | dashed)
    for one in [take, np.imag][: 1 + has_both] if band else ():
        ax.fill_between(band.r, one(band.low), one(band.high), alpha=0.2, fc="C0", label=BAND)
    if is_smooth:
        _frame(ax, r, np.array(drawn) if is_whole else take(np.array(drawn)))


def _steps(layers: Layers, last: float) -> _Outline:
    r = np.array([0.0, *np.repeat(layers.radii, 2), last])
    return r, np.repeat(np.append(layers.values, 0.0), 2)


def _values(result: Result, part: _Select, points: np.ndarray, collision: Any) -> np.ndarray:
    def curve(point: Any) -> Any:
        return part(result.space.potential_for(point, collision))(result.radii)

    with jax.enable_x64(True):
        return np.asarray(jax.vmap(curve)(points))


def _at_other_collisions(result: Result, part: _Select) -> dict[str, np.ndarray]:
    """The best fit in each collision of the data in which it differs from the first, by name."""
    beams = measured_beams(result)
    if len(beams) == 1 or result.units is None:
        return {}
    try:
        own, *others = (_values(result, part, result.point[None], beam)[0] for beam in beams)
    except InputError:  # a loaded result without its function
        return {}
    named = zip(map(typeset, beams[1:]), others, strict=True)
    return {name: one for name, one in named if not np.array_equal(one, own, equal_nan=True)}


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

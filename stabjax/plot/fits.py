"""The data beside its fit, in a panel for each observable."""

from collections.abc import Iterator, Sequence
from itertools import pairwise, product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from stabjax.analysis.curves import FitCurve, curves, point_charges, saved_curves
from stabjax.analysis.observables import Observable, beam_of, describe, observable_named
from stabjax.base.checks import require
from stabjax.inversion.result import Result, require_fit
from stabjax.inversion.solution import BoxSolution
from stabjax.plot.canvas import (
    BAND,
    MARKERS,
    RAISED,
    axes_for,
    legend,
    new_figure,
    plain,
    typeset,
    with_unit,
)
from stabjax.scattering.collision import NUCLEAR

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Series(NamedTuple):
    """Real values. A data set gives several if it is complex or has spin."""

    label: str
    curve: FitCurve
    x: np.ndarray
    observed: np.ndarray
    error: np.ndarray  # NaN where none is stated
    residuals: np.ndarray  # the data less the fit, over all the error that the likelihood gives it
    is_outlier: np.ndarray


class Panel(NamedTuple):
    kind: Observable
    labels: Any  # of the axes, as the data gives them
    title: str  # what all series have in common
    fit_label: str
    series: list[Series]


def panels(
    result: Result, ax: "Axes | None", observable: str | None, band: bool, angles: Any = None
) -> list[Panel]:
    """Those of `observable`. Unasked, a given `ax` gets the first observable, and new axes all."""
    require_fit(result, "plot")
    wanted = observable_named(observable) if observable else None
    kinds = [_drawn_as(data, wanted) for data in result.data]
    wanted = wanted or (None if ax is None else kinds[0][0])
    places = [place for place, (kind, _) in enumerate(kinds) if wanted in (None, kind)]
    present = ", ".join(dict.fromkeys(data.observable for data in result.data))
    require(bool(places), f"the data has no {observable}, only {present}.")
    require(
        sum(kinds[place][0].across != "energy" for place in places) <= _MOST_SETS,
        f"a figure holds {_MOST_SETS} data sets at most; see plot.misses, or use predict.",
    )
    lines = curves(result, places, angles) if band else saved_curves(result, places)
    members: dict[tuple[Observable, Any], dict[int, FitCurve]] = {}
    for place, curve in zip(places, lines, strict=True):
        members.setdefault(kinds[place], {})[place] = curve
    return [_panel(result, *key, own) for key, own in members.items()]


def _drawn_as(data: Any, wanted: Observable | None) -> tuple[Observable, Any]:
    """The observable and its labels. Papers divide by Rutherford's where nuclei are charged."""
    ratio, pair = observable_named("ratio"), data.collision
    is_charged = data.observable == "cross_section" and pair and pair.eta
    if is_charged and (wanted is ratio if wanted else pair.units == NUCLEAR):
        return ratio, ratio.blank(pair, data.angles).labels
    return observable_named(data.observable), data.labels


def _panel(result: Result, kind: Observable, labels: Any, curves: dict[int, FitCurve]) -> Panel:
    title, names = _names([result.data[place] for place in curves], kind.across != "energy")
    factors = [result.normalization[place] for place in curves]
    fits = [f"fit × {factor:#.3g}" if factor else "fit" for factor in factors]
    is_shared = len(set(fits)) == 1
    series: list[Series] = []
    for name, scaled, (place, curve) in zip(names, fits, curves.items(), strict=True):
        label = name if is_shared or scaled == "fit" else f"{name}\n{scaled}"
        series += _series(result, place, kind, curve, label)
    if kind.across == "energy":  # each data set is one point of a line
        named = [*zip(names, series, strict=True)]
        series = [_joined([s for n, s in named if n == name]) for name in dict.fromkeys(names)]
    return Panel(kind, labels, title, fits[0] if is_shared else "fit", series)


def _names(sets: Sequence[Any], with_energy: bool) -> tuple[str, list[str]]:
    """A title with what all data sets have in common, and a name for each with the rest."""
    beams = [typeset(describe(beam_of(data))) for data in sets]
    if len(sets) == 1 and with_energy:
        return beams[0], ["data"]
    if sets[0].collision is None:
        return "", beams if with_energy else ["data"] * len(sets)
    pairs, energies = zip(*(beam.rsplit(" at ", 1) for beam in beams), strict=True)
    if not with_energy:
        return "", list(pairs)
    if len(set(pairs)) > 1:
        return (energies[0], list(pairs)) if len(set(energies)) == 1 else ("", beams)
    labels = [getattr(data, "experiment", None) for data in sets]
    named = (f"{label}, " * bool(label) + at for label, at in zip(labels, energies, strict=True))
    return pairs[0], list(named if len(set(labels)) > 1 else energies)


def _series(
    result: Result, place: int, kind: Observable, curve: FitCurve, label: str
) -> Iterator[Series]:
    """Those of one data set: one for each j - l, and for the real and the imaginary part."""
    data: Any = result.data[place]
    x, observed, lines = np.ravel(data.abscissa), np.ravel(data.observed), curve.lines
    error = np.full(len(x), np.nan if data.error is None else data.error)
    if kind.name != data.observable:
        observed, error = np.array([observed, error]) / point_charges(data.collision, x)
        lines = lines / point_charges(data.collision, curve.x)
    misses = -result._weighted[place].misses(result.fit[place], result.normalization[place])
    outliers = list(result.error_model[place].outliers) if result.error_model else []
    is_outlier = np.isin(np.arange(len(x)), outliers)
    spins: dict[str, Any] = {"": slice(None)}
    if getattr(data, "j", None) is not None:
        steps = data.j - data.l
        spins = {f", j − l = {step:+g}": steps == step for step in np.unique(steps)[::-1]}
    parts = (
        {", real": np.real, ", imaginary": np.imag} if np.iscomplexobj(misses) else {"": np.real}
    )
    for (spin, kept), (part, take) in product(spins.items(), parts.items()):
        points = (one[kept] for one in (x, take(observed), error, take(misses), is_outlier))
        name = (label + spin + part).removeprefix("data, ")
        yield Series(name, FitCurve(curve.x[kept], take(lines[:, kept])), *points)


def _joined(points: list[Series]) -> Series:
    labels, fits, *columns = zip(*points, strict=True)
    curve = FitCurve(*map(np.hstack, zip(*fits, strict=True)))
    label = "; ".join(dict.fromkeys(labels))  # normalisations may differ
    return Series(label, curve, *map(np.hstack, columns))


_MOST_SETS = 100
_PANEL = (4.5, 4.0)  # inches
# From this many on, angular distributions are set one below the other, as papers draw them.
_STACKED = 3
_INCHES_PER_STACKED = 0.5


def fit(
    result: Result,
    ax: "Axes | None" = None,
    *,
    observable: str | None = None,
    angles: Any = None,
    band: bool = True,
) -> Any:
    """The data, and the best fit as a smooth curve with the band of all fits within the noise.

    New axes come with a panel for each observable, and the first is returned. Given axes get the
    first observable, unless `observable` names another. `angles` are those of the curve, which may
    go beyond the data. Without `band` nothing is computed, and the saved fit joins the points.
    Charged nuclei are drawn as a ratio to Rutherford, unless `observable` is "cross_section".
    """
    chosen = panels(result, ax, observable, band, angles)
    axes = _axes(ax, len(chosen), max(map(height_of, chosen)))
    for panel, one in zip(chosen, axes, strict=False):
        legend(draw_fit(panel, one))
    return axes[0]


def residuals(
    result: Result | BoxSolution, ax: "Axes | None" = None, *, observable: str | None = None
) -> Any:
    """The data less the fit, in standard errors where the data has them. Panels are as in `fit`."""
    if isinstance(result, BoxSolution):
        ax = axes_for(result, ax)
        ax.axhline(0.0, color="0.6", lw=0.8)
        ax.plot(np.negative(result.residuals), **_style(0))  # type: ignore[arg-type]
        label = "data − fit" if result.chi2 is None else "(data − fit) / error"
        ax.set(xlabel="number of the residual", ylabel=label)
        return ax
    chosen = panels(result, ax, observable, band=False)
    axes = _axes(ax, len(chosen))
    for panel, one in zip(chosen, axes, strict=False):
        draw_residuals(result, panel, one)
        legend(one)
    return axes[0]


def _axes(ax: "Axes | None", count: int, height: float = 0.0) -> Any:
    size = _PANEL[0] * count, max(_PANEL[1], height)
    return new_figure(size).subplots(1, count, squeeze=False)[0] if ax is None else [ax]


def draw_fit(panel: Panel, ax: Any) -> "Axes":
    step, alone = _step(panel), len(panel.series) == 1
    stack = [_lowered(panel, series, step * n) for n, series in enumerate(panel.series)]
    for n, series in enumerate(stack):
        style = _style(n) | {"color": "k" if alone else f"C{n}", "elinewidth": 0.7}
        label = None if step else plain(series.label)
        error = None if np.isnan(series.error).all() else series.error
        ax.errorbar(series.x, series.observed, error, label=label, **style)
        _ring_the_outliers(series, series.observed, ax)
        order = np.argsort(series.curve.x, kind="stable")
        x, (best, low, high, *others) = series.curve.x[order], series.curve.lines[:, order]
        lone = {"marker": "_", "ms": 16} if np.ptp(x) == 0 else {}
        ax.plot(x, best, lw=1.2, color=f"C{n}", zorder=3, label=panel.fit_label, **lone)
        if not np.isnan(low).all():
            shade, width = (ax.vlines, 16) if lone else (ax.fill_between, 0)
            shade(x, low, high, lw=width, color=f"C{n}", alpha=0.25, label=BAND)
        for other in others if alone else ():
            ax.plot(x, other, "--", lw=0.7, color="C1", label="other families")
    _label(panel, ax, with_unit(panel.labels.quantity, panel.labels.unit))
    values = np.hstack([part for one in stack for part in (one.observed, one.curve.lines[0])])
    if panel.kind.logarithmic and values.max() > 10 * values.min():
        # Some fit may vanish at a minimum, and the band would then take up the whole axis.
        ax.set(yscale="log", ylim=(values.min() / 3, 1.3 * ax.dataLim.y1))
    ax.set_title(plain(panel.title), size="medium")
    if step:
        _name_in_the_margin(stack, ax)
    return ax


def _name_in_the_margin(stack: list[Series], ax: Any) -> None:
    """Each name stands level with the end of its curve, or lower if it would meet the one above."""
    ax.get_ylim()  # which brings the transforms up to date
    to_axes = ax.transData - ax.transAxes
    ends = to_axes.transform([(0, one.observed[np.argsort(one.x)[-3:]].mean()) for one in stack])
    gaps = min(0.15, 0.9 / len(stack)) * np.arange(len(stack))
    ends[:, 1] = np.minimum.accumulate(ends[:, 1] + gaps).clip(min=gaps[-1]) - gaps
    style = {"size": "small", "va": "center", "transform": ax.get_yaxis_transform()}
    for series, (_, height) in zip(stack, to_axes.inverted().transform(ends), strict=True):
        ax.text(1.02, height, plain(series.label), **style)


def draw_residuals(result: Result, panel: Panel, ax: "Axes") -> None:
    ax.axhline(0.0, color="0.6", lw=0.8)
    ax.margins(y=0.12)
    for n, series in enumerate(panel.series):
        ax.plot(series.x, series.residuals, color=f"C{n}", label=plain(series.label), **_style(n))
        _ring_the_outliers(series, series.residuals, ax)
    if result.chi2 is not None:
        label = "(data − fit) /\n" + ("fitted error" if result.error_model else "error")
    elif panel.kind.limits[0] == 0:  # positive values without errors are fitted as logarithms
        label = "ln(data / fit)"
    else:
        label = with_unit("data − fit", panel.labels.unit)
    _label(panel, ax, label)


def _ring_the_outliers(series: Series, values: np.ndarray, ax: "Axes") -> None:
    if (ringed := series.is_outlier).any():
        ax.plot(series.x[ringed], values[ringed], "o", ms=9, mfc="none", mec="r", label="outlier")


def height_of(panel: Panel) -> float:
    """The inches that its fit needs at least."""
    return 1 + _INCHES_PER_STACKED * len(panel.series) if _step(panel) else 0.0


def _step(panel: Panel) -> int:
    """How far each data set lies below the one before: in decades, or in the values' own unit."""
    if panel.kind.across != "angle" or len(panel.series) < _STACKED:
        return 0
    if not panel.kind.logarithmic:
        return 2 if max(np.ptp(series.observed) for series in panel.series) > 1 else 1
    # Far enough for nine tenths of each data set to lie under the one before.
    rises = []
    for upper, lower in pairwise(panel.series):
        order = np.argsort(upper.x)
        above = np.interp(lower.x, upper.x[order], np.log10(upper.observed[order]))
        rises.append(np.quantile(np.log10(lower.observed) - above, 0.9))
    return int(np.clip(np.ceil(max(rises) + 0.3), 1, max(1, 200 // len(panel.series))))


def _lowered(panel: Panel, series: Series, drop: int) -> Series:
    """The series at its place in a stack, with a label that says by how much it was lowered."""
    factor, shift, note = 1.0, drop, f" (− {drop})"
    if panel.kind.logarithmic:
        factor, shift, note = 10.0**-drop, 0, f" (× 10{str(-drop).translate(RAISED)})"
    name, newline, scale = series.label.partition("\n")
    return series._replace(
        label=name + note * bool(drop) + newline + scale,
        observed=factor * series.observed - shift,
        error=factor * series.error,
        curve=FitCurve(series.curve.x, factor * series.curve.lines - shift),
    )


def _style(n: int) -> dict[str, Any]:
    style = {"ls": "", "marker": MARKERS[n % len(MARKERS)], "ms": 2.5, "mew": 0.7, "zorder": 4}
    return style | ({"mfc": "white"} if n % 2 else {})


def _label(panel: Panel, ax: "Axes", quantity: str) -> None:
    ax.set(xlabel=plain(panel.labels.abscissa), ylabel=quantity)
    if panel.kind.across == "wave":
        ax.set_xlabel("angular momentum $l$")
        ax.locator_params(axis="x", integer=True)

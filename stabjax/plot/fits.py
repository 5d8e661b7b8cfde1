"""The data beside its fit."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from stabjax.analysis.curves import FitCurve, curves, saved_curves
from stabjax.analysis.observables import (
    Observable,
    beam_of,
    describe,
    observable_named,
    observable_of,
)
from stabjax.base.checks import require
from stabjax.inversion.result import Result, require_fit
from stabjax.plot.canvas import BAND, MOST_FAMILIES, new_figure, plain, with_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The data of a result in panels: one for each observable, with a series for each line.


class Series(NamedTuple):
    """Real values. A data set gives several if it is complex or has spin: they share a `group`."""

    label: str
    group: int
    branch: int
    x: np.ndarray
    observed: np.ndarray
    error: np.ndarray | None
    residuals: np.ndarray  # the data less the fit, over all the error that the likelihood gives it
    curve: FitCurve


class Panel(NamedTuple):
    kind: Observable
    labels: Any  # of the axes, as the data gives them
    title: str  # what all series have in common
    series: list[Series]
    has_errors: bool  # stated or fitted
    outliers: dict[int, np.ndarray]  # their abscissae, by the group of their series


def places_of(result: Result, observable: str | None = None) -> list[int]:
    """The places in `result.data` of one observable, or of all."""
    kinds = [observable_of(data) for data in result.data]
    wanted = None if observable is None else observable_named(observable)
    present = ", ".join(dict.fromkeys(kind.name for kind in kinds))
    require(wanted is None or wanted in kinds, f"the data has no {observable}, only {present}.")
    return [place for place, kind in enumerate(kinds) if wanted in (None, kind)]


def panels(result: Result, places: Sequence[int], curves: Sequence[FitCurve]) -> list[Panel]:
    members: dict[Observable, dict[int, FitCurve]] = {}
    for place, curve in zip(places, curves, strict=True):
        members.setdefault(observable_of(result.data[place]), {})[place] = curve
    return [_panel(result, kind, own) for kind, own in members.items()]


def _panel(result: Result, kind: Observable, curves: dict[int, FitCurve]) -> Panel:
    sets = [result.data[place] for place in curves]
    title, names = _names(sets, with_energy=kind.across != "energy")
    series: list[Series] = []
    for group, (place, curve) in enumerate(curves.items()):
        data, factor = result.data[place], result.normalization[place]
        name = names[group] + (f", fit × {factor:.3g}" if factor else "")
        error = None if data.error is None else np.ravel(data.error)
        observed = np.ravel(data.observed)
        residuals = -result._weighted[place].misses(result.fit[place], factor)
        whole = Series(name, group, 0, np.ravel(data.abscissa), observed, error, residuals, curve)
        series += _branches(whole, data)
    if kind.across == "energy":  # each data set is one point of a line
        lines = [
            [one for one in series if names[one.group] == name] for name in dict.fromkeys(names)
        ]
        series = [_joined(line, n) for n, line in enumerate(lines)]
    if len(sets) == 1 < len(series):  # its name need not be repeated for each branch
        title = names[0]
        series = [one._replace(label=one.label.removeprefix(f"{title}, ")) for one in series]
    outliers = {
        group: result.data[place].abscissa[list(result.error_model[place].outliers)]
        for group, place in enumerate(curves)
        if result.error_model and result.error_model[place].outliers
    }
    return Panel(kind, sets[0].labels, title, series, result.chi2 is not None, outliers)


def _names(sets: Sequence[Any], *, with_energy: bool) -> tuple[str, list[str]]:
    """A title and a name for each data set, which leaves out what all have in common."""
    if sets[0].collision is None:
        return "", [describe(beam_of(data)) if with_energy else "data" for data in sets]
    pairs, energies = zip(*(str(data.collision).rsplit(" at ", 1) for data in sets), strict=True)
    if not with_energy:
        return "", list(pairs)
    if len(set(pairs)) == 1 < len(sets):
        labels = [getattr(data, "experiment", None) for data in sets]
        named = (
            f"{label}, " * bool(label) + at for label, at in zip(labels, energies, strict=True)
        )
        return pairs[0], list(named if len(set(labels)) > 1 else energies)
    if len(set(energies)) == 1 < len(sets):
        return energies[0], list(pairs)
    return "", [str(data.collision) for data in sets]


def _branches(whole: Series, data: Any) -> Iterator[Series]:
    """One series for each j - l, and for the real and the imaginary part."""
    spins: dict[str, Any] = {"": slice(None)}
    if getattr(data, "j", None) is not None:
        steps = data.j - data.l
        spins = {f", j = l{_signed(step)}": steps == step for step in np.unique(steps)[::-1]}
    parts = {", real": np.real, ", imaginary": np.imag}
    parts = parts if np.iscomplexobj(whole.residuals) else {"": np.real}
    choices = [
        (spin + part, kept, take) for spin, kept in spins.items() for part, take in parts.items()
    ]
    for branch, (suffix, kept, take) in enumerate(choices):
        x, best, low, high, others = whole.curve
        low, high = (None if end is None else take(end[kept]) for end in (low, high))
        yield whole._replace(
            label=whole.label + suffix,
            branch=branch,
            x=whole.x[kept],
            observed=take(whole.observed[kept]),
            error=None if whole.error is None else whole.error[kept],
            residuals=take(whole.residuals[kept]),
            curve=FitCurve(
                x[kept], take(best[kept]), low, high, [take(one[kept]) for one in others]
            ),
        )


def _signed(step: float) -> str:
    size = "½" if abs(step) == 0.5 else f"{abs(step):g}"
    return f" {'+' if step > 0 else '−'} {size}" if step else ""


def _joined(points: list[Series], group: int) -> Series:
    def column(rows: Sequence[Any]) -> Any:
        return None if rows[0] is None else np.concatenate(rows)

    measured = zip(
        *((one.x, one.observed, one.error, one.residuals) for one in points), strict=True
    )
    x, observed, error, residuals = map(column, measured)
    curve = FitCurve(*map(column, zip(*(one.curve[:4] for one in points), strict=True)))
    label = "; ".join(dict.fromkeys(one.label for one in points))  # normalisations may differ
    return Series(label, group, 0, x, observed, error, residuals, curve)


_MARKERS = "os^vDP"
_PANEL = (6.4, 4.8)  # inches
# From this many on, angular distributions are set one below the other, as papers draw them.
_STACKED = 3
_INCHES_PER_STACKED = 0.45
_ROOM_FOR_NAMES = 0.3  # of the width of the data
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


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
    """
    places = _places(result, ax, observable)
    lines = curves(result, places, angles) if band else saved_curves(result, places)
    return _draw_all(draw_fit, panels(result, places, lines), ax)


def residuals(result: Result, ax: "Axes | None" = None, *, observable: str | None = None) -> Any:
    """The data less the fit, in standard errors where the data has them. Panels are as in `fit`."""
    places = _places(result, ax, observable)
    return _draw_all(draw_residuals, panels(result, places, saved_curves(result, places)), ax)


def draw_fit(panel: Panel, ax: Any) -> None:
    step, alone = _step(panel), len(panel.series) == 1
    for series in panel.series:
        move, note = _mover(panel, step * series.group)
        colour, first = _colour(panel, series), series is panel.series[0]
        label = plain(series.label) + note
        values = move(series.observed)
        error = None if series.error is None else move(series.observed + series.error) - values
        style = _marker(series) | {"color": "k" if alone else colour, "zorder": 4}
        ax.errorbar(series.x, values, error, elinewidth=0.7, label=None if step else label, **style)

        _ring_the_outliers(panel, series, values, ax)
        order = np.argsort(series.curve.x, kind="stable")
        x, best = series.curve.x[order], move(series.curve.best[order])
        lone = {"marker": "_", "ms": 16} if np.ptp(x) == 0 else {}
        ax.plot(x, best, lw=1.2, color=colour, zorder=3, label="fit" if first else None, **lone)
        if series.curve.low is not None and series.curve.high is not None:
            ends = move(series.curve.low[order]), move(series.curve.high[order])
            shade = {"color": colour, "alpha": 0.25, "label": BAND if first else None}
            if lone:
                ax.vlines(x, *ends, lw=16, **shade)
            else:
                ax.fill_between(x, *ends, lw=0, **shade)
        if alone:
            for n, other in enumerate(series.curve.others[: MOST_FAMILIES - 1], 1):
                name = "other families" if n == 1 else None
                ax.plot(x, other[order], lw=0.6, color=f"C{n}", zorder=2, label=name)
        if step:  # named at the end of its curve
            end = x[-1], np.median(best[-len(best) // 16 :])
            beside = {"xytext": (5, 0), "textcoords": "offset points", "va": "center"}
            ax.annotate(label, end, color=colour, size="small", **beside)
    if step:
        ax.set_xlim(right=np.dot(ax.get_xlim(), (-_ROOM_FOR_NAMES, 1 + _ROOM_FOR_NAMES)))
    _label(panel, ax, with_unit(panel.labels.quantity, panel.labels.unit))
    if panel.labels.logarithmic and panel.kind.across == "angle":
        ax.set_yscale("log")
        _keep_above_the_minima(panel, ax, step)
    ax.set_title(plain(panel.title))
    ax.legend(fontsize="small", ncols=1 + (not step) * len(panel.series) // 8)


def draw_residuals(panel: Panel, ax: "Axes") -> None:
    ax.axhline(0.0, color="0.6", lw=0.8)
    for series in panel.series:
        ax.plot(series.x, series.residuals, color=_colour(panel, series), **_marker(series))
        _ring_the_outliers(panel, series, series.residuals, ax)
    if panel.has_errors:
        label = "(data − fit) / error"
    elif panel.kind.limits[0] == 0:  # positive values without errors are fitted as logarithms
        label = "ln(data / fit)"
    else:
        label = with_unit("data − fit", panel.labels.unit)
    _label(panel, ax, label)


def _ring_the_outliers(panel: Panel, series: Series, values: np.ndarray, ax: "Axes") -> None:
    if series.group in panel.outliers:
        ringed = np.isin(series.x, panel.outliers[series.group])
        label = "outlier" if series.group == min(panel.outliers) and not series.branch else None
        ax.plot(series.x[ringed], values[ringed], "o", ms=9, mfc="none", mec="r", label=label)


def height_of(panel: Panel) -> float:
    """The inches that its fit needs at least."""
    return _INCHES_PER_STACKED * len(panel.series) if _step(panel) else 0.0


def _places(result: Result, ax: "Axes | None", observable: str | None) -> list[int]:
    require_fit(result, "plot")
    first = None if ax is None else result.data[0].observable
    return places_of(result, observable or first)


def _draw_all(draw: Callable[[Panel, Any], None], chosen: list[Panel], ax: "Axes | None") -> Any:
    axes = [ax]
    if ax is None:
        height = max(_PANEL[1], *(height_of(panel) for panel in chosen if draw is draw_fit), 0.0)
        figure = new_figure((_PANEL[0] * (1 + 0.7 * (len(chosen) - 1)), height))
        axes = figure.subplots(1, len(chosen), squeeze=False)[0]
    for panel, one in zip(chosen, axes, strict=True):
        draw(panel, one)
    return axes[0]


def _step(panel: Panel) -> int:
    """How far each data set lies below the one before: in decades, or in the values' own unit."""
    if panel.kind.across != "angle" or len(panel.series) < _STACKED:
        return 0
    if not panel.kind.logarithmic:
        return 2 if max(np.ptp(series.observed) for series in panel.series) > 1 else 1
    # Far enough for nine tenths of each data set to lie under the one before.
    rises = []
    for upper, lower in zip(panel.series, panel.series[1:], strict=False):
        order = np.argsort(upper.x)
        above = np.interp(lower.x, upper.x[order], np.log10(upper.observed[order]))
        rises.append(np.quantile(np.log10(lower.observed) - above, 0.9))
    return int(np.clip(np.ceil(max(rises) + 0.3), 1, max(1, 200 // len(panel.series))))


def _mover(panel: Panel, drop: int) -> tuple[Callable[[np.ndarray], np.ndarray], str]:
    """What lowers a series, and the words that say so."""
    if not drop:
        return lambda values: values, ""
    if panel.kind.logarithmic:
        return lambda values: values * 10.0**-drop, f" (× 10{str(-drop).translate(_RAISED)})"
    return lambda values: values - drop, f" (− {drop})"


def _keep_above_the_minima(panel: Panel, ax: "Axes", step: int) -> None:
    """Some fit may vanish at a minimum, and the band would then take up the whole axis."""
    lowest = min(
        min(one.observed.min(), one.curve.best.min()) * 10.0 ** (-step * one.group)
        for one in panel.series
    )
    ax.set_ylim(bottom=max(ax.get_ylim()[0], lowest / 10))


def _colour(panel: Panel, series: Series) -> str:
    single = panel.series[-1].group == 0
    return f"C{(series.branch if single else series.group) % 10}"


def _marker(series: Series) -> dict[str, Any]:
    style = {"ls": "", "marker": _MARKERS[series.branch % len(_MARKERS)], "ms": 3, "mew": 0.7}
    return style | ({"mfc": "white"} if series.branch % 2 else {})


def _label(panel: Panel, ax: "Axes", quantity: str) -> None:
    ax.set(xlabel=plain(panel.labels.abscissa), ylabel=quantity)
    if panel.kind.across == "wave":
        ax.locator_params(axis="x", integer=True)

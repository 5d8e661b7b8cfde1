"""What all figures share: their axes, colours and text."""

import re
from typing import TYPE_CHECKING, Any

from stabjax.base.checks import InputError
from stabjax.inversion.result import Result, require_fit
from stabjax.inversion.solution import BoxSolution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BAND = "95% band"
MOST_FAMILIES = 6
MARKERS = "os^vDP"  # which tell curves apart in grey, where colours do not
RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def new_figure(size: tuple[float, float] | None = None) -> "Figure":
    try:
        from matplotlib import pyplot
    except ImportError:
        raise InputError('plots need matplotlib; in the checkout, pip install ".[plot]".') from None
    return pyplot.figure(figsize=size, layout="constrained")


def axes_for(result: Result | BoxSolution, ax: "Axes | None") -> "Axes":
    require_fit(result, "plot", of_any_problem=True)
    return new_figure().subplots() if ax is None else ax


def legend(ax: Any) -> "Axes":
    """Put the legend in a strip above the curves, and extend the axis to make room for it."""
    handles, every = ax.get_legend_handles_labels()
    if not handles:
        return ax
    labels = list(dict.fromkeys(every))  # curves with the same label share an entry
    entries = [handles[every.index(label)] for label in labels], labels
    style = {"fontsize": "small", "frameon": False, "columnspacing": 1.0, "handlelength": 1.6}
    for columns in (3, 2, 1):
        box = ax.legend(*entries, loc="upper right", ncols=columns, **style).get_window_extent()
        if box.width < 0.93 * ax.bbox.width:
            break
    share = min((ax.bbox.y1 - box.y0) / ax.bbox.height, 0.5)
    ax.get_ylim()  # which brings the limits, and so the transforms, up to date
    _, top = ax.transData.inverted().transform(ax.transAxes.transform((0, 1 / (1 - share))))
    ax.set_ylim(top=top, auto=None)
    return ax


def typeset(collision: object) -> str:
    """A collision as papers print it, with raised mass numbers."""
    text = str(collision).replace("alpha", "α")
    return re.sub(r"\b\d+(?=[A-Z])", lambda mass: mass[0].translate(RAISED), text)


def plain(text: str) -> str:
    """Text that matplotlib shows as it is, and does not take for a formula."""
    return text.replace("$", r"\$")


def with_unit(name: str, unit: str | None) -> str:
    return plain(f"{name} ({unit.replace('^2', '²')})" if unit else name)


def unit_of(result: Result, dimension: str | None) -> str | None:
    """Of a "length" or an "energy"."""
    units = result.units
    names = (units.length, units.energy) if units else ("length", "1/length²")
    return dict(zip(("length", "energy"), names, strict=True)).get(dimension or "")

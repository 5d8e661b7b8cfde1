"""What all figures share: their axes, colours and text."""

from typing import TYPE_CHECKING

from stabjax.base.checks import InputError
from stabjax.inversion.result import Result, require_fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BAND = "within the noise (95%)"
MOST_FAMILIES = 6


def new_figure(size: tuple[float, float] | None = None) -> "Figure":
    try:
        from matplotlib import pyplot
    except ImportError:
        raise InputError('plots need matplotlib; in the checkout, pip install ".[plot]".') from None
    return pyplot.figure(figsize=size, layout="constrained")


def axes_for(result: Result, ax: "Axes | None") -> "Axes":
    require_fit(result, "plot")
    return new_figure().subplots() if ax is None else ax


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


def parameter_label(result: Result, name: str) -> str:
    return with_unit(name, unit_of(result, result.space.dimension(name)))

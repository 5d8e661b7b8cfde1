"""A whole result on one page."""

from typing import TYPE_CHECKING, Any

import numpy as np

from stabjax.analysis.curves import curves, saved_curves
from stabjax.base.checks import require
from stabjax.inversion.driver import State
from stabjax.inversion.result import Result, require_fit
from stabjax.inversion.solution import Solution
from stabjax.plot.canvas import new_figure
from stabjax.plot.fits import draw_fit, draw_residuals, height_of, panels, places_of
from stabjax.plot.potentials import potential, spin_orbit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PAGE = (10.0, 6.5)  # inches, with one observable
_FURTHER_COLUMN = 4.5


def report(result: Result, figure: Any = None, *, band: bool = True) -> "Figure":
    """One page with the potential, the fit, its residuals and the index. Returns the figure.

    Each observable has a column. A figure of the size `PAGE` grows to hold them, and many energies.
    """
    require_fit(result, "plot")
    figure, places = figure or new_figure(PAGE), places_of(result)
    columns = panels(result, places, (curves if band else saved_curves)(result, places))
    width = PAGE[0] + _FURTHER_COLUMN * (len(columns) - 1)
    lower = PAGE[1] / 3
    upper = max(2 * lower + result.space.has_spin_orbit, *map(height_of, columns))
    if hasattr(figure, "set_size_inches") and tuple(figure.get_size_inches()) == PAGE:
        figure.set_size_inches(width, upper + lower)

    grid = figure.add_gridspec(2, 1 + len(columns), height_ratios=(upper, lower))
    if result.space.has_spin_orbit:
        central, rest = grid[0, 0].subgridspec(2, 1, height_ratios=(5, 3))
        above = potential(result, figure.add_subplot(central))
        below = spin_orbit(result, figure.add_subplot(rest))
        below.set_xlim(above.get_xlim())
        below.get_legend().remove()
        above.set_xlabel("")
    else:
        potential(result, figure.add_subplot(grid[0, 0]))
    fits = [figure.add_subplot(grid[0, n]) for n in range(1, 1 + len(columns))]
    index(result, figure.add_subplot(grid[1, 0]))
    for n, (panel, ax) in enumerate(zip(columns, fits, strict=True), 1):
        draw_fit(panel, ax)
        draw_residuals(panel, figure.add_subplot(grid[1, n], sharex=ax))
    return figure


def index(result: Solution | State, ax: "Axes | None" = None) -> "Axes":
    """The stability index after each round, beside the tolerance; also of a search under way."""
    require(
        isinstance(result, Solution | State) and np.ndim(result.rounds) == 0 and result.rounds > 0,
        "the index is drawn for one result or state, after at least one round.",
    )
    ax = new_figure().subplots() if ax is None else ax
    # An index of exactly 0 has no place on a logarithmic axis.
    ax.semilogy(1 + np.arange(len(result.history)), np.maximum(result.history.index, 1e-16), "o-")
    ax.axhline(result.settings.tolerance, color="0.4", ls=":", label="tolerance")
    ax.set(xlabel="round", ylabel="stability index D", xlim=(0.5, result.rounds + 0.5))
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.legend(fontsize="small")
    return ax

"""A whole result on one page."""

from typing import TYPE_CHECKING, Any

import numpy as np

from stabjax.base.checks import require
from stabjax.inversion.data.base import MANY
from stabjax.inversion.driver import State
from stabjax.inversion.result import Result
from stabjax.inversion.solution import BoxSolution, Solution
from stabjax.plot.canvas import legend, new_figure, with_unit
from stabjax.plot.fits import Panel, draw_fit, draw_residuals, height_of, panels, residuals
from stabjax.plot.global_fit import misses
from stabjax.plot.parameters import correlations
from stabjax.plot.potentials import draw_potential

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PAGE = (7.2, 4.8)  # inches, with one observable: the two columns of a journal
_COLUMN, _NAMES, _RESIDUALS = 3.6, 1.2, 1.4  # inches


def report(result: Result | BoxSolution, figure: Any = None, *, band: bool = True) -> "Figure":
    """One page with the potential, the fit and its residuals. Returns the figure.

    Each observable has a column, but a single value is quoted under the others. A figure of the
    size `PAGE` grows to hold many observables and energies. The solution of a `Problem` has its
    residuals, its index and its correlations, and a global fit to many sets has its `misses`.
    """
    if isinstance(result, BoxSolution):
        return _page_of_a_problem(result, figure or new_figure(PAGE))
    if isinstance(result, Result) and result.is_large and len(result.data) >= MANY:
        return misses(result, figure)
    every = panels(result, None, None, band)
    columns = [panel for panel in every if sum(len(one.x) for one in panel.series) > 1] or every
    figure = figure or new_figure(PAGE)
    width = sum(_COLUMN + _NAMES * bool(height_of(panel)) for panel in columns)
    upper = max(PAGE[1] - _RESIDUALS + result.space.has_spin_orbit, *map(height_of, columns))
    if hasattr(figure, "set_size_inches") and tuple(figure.get_size_inches()) == PAGE:
        figure.set_size_inches(PAGE[0] - _COLUMN + width, upper + _RESIDUALS)

    heights = upper - _RESIDUALS, _RESIDUALS, _RESIDUALS
    grid = figure.add_gridspec(3, 1 + len(columns), height_ratios=heights)
    # The parts of a potential differ too much in size to share an axis.
    parts = ["imaginary"] * result.space.absorbs + ["spin-orbit"] * result.space.has_spin_orbit
    tops = [figure.add_subplot(grid[: 3 - len(parts), 0])]
    draw_potential(result, tops[0], "real" if result.space.absorbs else None)
    for row, part in enumerate(parts, 3 - len(parts)):
        ax = draw_potential(result, figure.add_subplot(grid[row, 0]), part)
        ax.set_xlim(tops[0].get_xlim())
        if any(line.get_linestyle() == "--" for line in ax.lines):
            ax.set_title("dashed: imaginary part", size="small", loc="right")
    for n, panel in enumerate(columns, 1):
        tops.append(draw_fit(panel, figure.add_subplot(grid[:2, n])))
        draw_residuals(result, panel, figure.add_subplot(grid[2, n], sharex=tops[n]))
    for ax in figure.axes:
        if ax.get_gridspec() is grid and not ax.get_subplotspec().is_last_row():
            ax.set(xlabel="")
            ax.tick_params(labelbottom=False)
    if lone := [_quoted(panel) for panel in every if all(panel is not one for one in columns)]:
        figure.supxlabel("\n".join(lone), size="medium")
    figure.align_ylabels()
    figure.canvas.figure.draw_without_rendering()  # so that the legends suit the final layout
    for ax in tops:
        legend(ax)
    return figure


def _page_of_a_problem(solution: BoxSolution, figure: "Figure") -> "Figure":
    has_correlations = solution.covariance is not None and len(solution.parameters) > 1
    axes = figure.subplot_mosaic("rr;ic" if has_correlations else "r;i")
    residuals(solution, axes["r"])
    index(solution, axes["i"])
    if has_correlations:
        correlations(solution, axes["c"])
    return figure


def _quoted(panel: Panel) -> str:
    (one,) = panel.series
    name = with_unit(f"{panel.title or one.label}, {panel.labels.quantity}", panel.labels.unit)
    error = f" ± {one.error[0]:.2g}".removesuffix(" ± nan")
    return f"{name}: data {one.observed[0]:.4g}{error}, fit {one.curve.lines[0, 0]:.4g}"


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
    return legend(ax)

"""How a global fit misses its data, by energy and by mass."""

from typing import TYPE_CHECKING, Any

import numpy as np

from stabjax.analysis.curves import misses_by_set
from stabjax.base.checks import require
from stabjax.inversion.errors.model import is_relative
from stabjax.inversion.errors.pooled import WRONG_WEIGHT, by_observable
from stabjax.inversion.result import Result, require_fit
from stabjax.plot.canvas import MARKERS, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDTH, _ROW = 7.2, 1.7  # inches


def misses(result: Result, figure: Any = None) -> "Figure":
    """A dot for each data set, against its energy and against its target's A. Returns the figure.

    Each observable has a row. An angular distribution shows the root mean square of its misses, and
    a total or reaction cross section how far it lies above the fit. No fitted scale is applied.
    """
    require_fit(result, "plot")
    pairs: list[Any] = [one.collision for one in result.data]
    require(all(pairs), "the misses are drawn by energy and mass, so the data needs collisions.")
    rows, values, model = by_observable(result.data), misses_by_set(result), result.error_model
    weights = [one.weight or 1.0 for one in model] if model else np.ones(len(pairs))
    is_wrong = np.less(weights, WRONG_WEIGHT)
    sites, beams = (
        np.array([(one.energy, one.A) for one in pairs]),
        np.array([one.projectile for one in pairs]),
    )
    figure = figure or new_figure((_WIDTH, _ROW * len(rows) + 0.8))
    grid = figure.subplots(len(rows), 2, sharex="col", sharey="row", squeeze=False)
    for axes, (name, places) in zip(grid, rows.items(), strict=True):
        first, is_in_row = result.data[places[0]], np.isin(np.arange(len(pairs)), places)
        has_a_sign = not hasattr(first, "angles")
        heights = values if has_a_sign else abs(values)
        for ax, x in zip(axes, sites.T, strict=True):
            for n, beam in enumerate(np.unique(beams)):
                own, style = is_in_row & (beams == beam), {"ms": 2.5, "mew": 0, "alpha": 0.7}
                marker = MARKERS[n % len(MARKERS)]
                ax.plot(
                    x[own],
                    heights[own],
                    f"C{n}{marker}",
                    label=plain(beam),
                    zorder=3 - n / 10,
                    **style,
                )
            own = is_in_row & is_wrong
            ax.plot(
                x[own],
                heights[own],
                "o",
                ms=6,
                mfc="none",
                mec="k",
                mew=0.6,
                label="lost its weight",
            )
            ax.axhline(0.0, color="0.6", lw=0.8) if has_a_sign else ax.set_yscale("log")
        miss = "ln(data / fit)" if is_relative(first) else "data − fit"
        words = name.replace("_", " ").replace("yz", "ys")
        axes[0].set_ylabel(f"{words}\n{'rms of ' * (not has_a_sign)}{miss}", size="small")
    grid[-1, 0].set(xscale="log", xlabel=f"laboratory energy ({pairs[0].units.energy})")
    grid[-1, 1].set(xlabel="mass number A of the target")
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=4,
        frameon=False,
        markerscale=1.5,
    )
    figure.align_ylabels()
    return figure

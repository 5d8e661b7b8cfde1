"""How the parameters depend on each other, in the fit and in the posterior."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from stabjax.analysis.curves import misfit_grid
from stabjax.base.checks import InputError, require, whole
from stabjax.inversion.posterior import Posterior
from stabjax.inversion.result import Result, require_fit
from stabjax.inversion.solution import BoxSolution
from stabjax.plot.canvas import MOST_FAMILIES, axes_for, new_figure, plain, unit_of, with_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# With more parameters, the cells are too small to hold their numbers.
_MOST_NUMBERED = 14


def correlations(
    result: Result | BoxSolution, ax: "Axes | None" = None, *, family: int = 1
) -> "Axes":
    """The correlations of the parameters in one family, counting from 1 as the report does."""
    require_fit(result, "plot", of_any_problem=True)
    chosen = result.families[whole("family", family, 1, len(result.families)) - 1]
    matrix = chosen.correlations
    if matrix is None:
        raise InputError(
            "this result has no errors, and so no correlations; give the data errors, or load it "
            "with its functions."
        )
    require(len(matrix) > 1, "one parameter has no correlations; see result.errors.")
    ax, unreliable = axes_for(result, ax), chosen.unreliable
    names = [plain(name) + "*" * (name in unreliable) for name in chosen.parameters]
    known = np.isfinite(np.diag(chosen.covariance))  # type: ignore[arg-type]
    shown = np.tri(len(names), k=-1, dtype=bool) & known & known[:, None]
    cells = np.where(shown, matrix, np.nan)[1:, :-1]
    image = ax.imshow(cells, cmap="RdBu_r", vmin=-1, vmax=1)
    ax.figure.colorbar(image, ax=ax, label="correlation")
    crowded = len(names) > _MOST_NUMBERED
    for row, column in [] if crowded else np.argwhere(np.isfinite(cells)):
        value = cells[row, column]
        ink = "white" if abs(value) > 0.6 else "black"
        size = min(10, 80 / len(names))
        text = f"{value:.2f}".replace("-", "−")
        ax.text(column, row, text, ha="center", va="center", color=ink, size=size)
    ax.set_xticks(
        range(len(cells)), names[:-1], rotation=90 * (crowded or max(map(len, names)) > 4)
    )
    ax.set_yticks(range(len(cells)), names[1:])
    ax.tick_params(length=0, labelsize="x-small" if crowded else None)
    ax.spines[:].set_visible(False)
    if unreliable:
        ax.set_xlabel("* its standard error is unreliable", size="small")
    if len(result.families) > 1:
        ax.set_title(f"family {family} of {len(result.families)}")
    return ax


def misfit_map(
    result: Result | BoxSolution,
    x: str,
    y: str,
    ax: "Axes | None" = None,
    *,
    xlim: tuple[float, float] | None = None,
    ylim: tuple[float, float] | None = None,
    points: int = 101,
) -> Any:
    """The misfit, or chi-squared, over two parameters, with the others held at the best fit."""
    ax, names = axes_for(result, ax), result.space.names
    require(x != y and {x, y} <= set(names), f"choose two of the parameters {', '.join(names)}.")
    axes = {}
    for name, limits in ((x, xlim), (y, ylim)):
        box = result.space.lower[names.index(name)], result.space.upper[names.index(name)]
        low, high = map(float, limits or box)
        axes[name] = np.linspace(low, high, whole("points", points, 2, 2000))
    values = np.maximum(misfit_grid(result, axes), 1e-30)
    mesh = ax.pcolormesh(axes[x], axes[y], values.T, norm="log", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="misfit Φ" if result.chi2 is None else "χ²")
    ax.plot(result.parameters[x], result.parameters[y], "wP", mec="k", ms=8, label="best fit")
    ax.set(xlabel=_label(result, x), ylabel=_label(result, y))
    ax.legend(fontsize="small")
    return ax


# The posterior, as a corner of histograms and pairs.

_MOST_PARAMETERS = 12
_MOST_DOTS = 4000
_BINS = 40
_PANEL = 1.3  # inches


def posterior(
    source: Any, figure: "Figure | None" = None, *, names: Sequence[str] | None = None
) -> "Figure":
    """Each parameter's distribution and each pair's draws, coloured by family. Returns the figure.

    `source` is a `Posterior`, or a result that has one, which also gives the units. Of more than
    12 parameters an even selection is drawn, unless `names` chooses.
    """
    draws = getattr(source, "posterior", source)
    if not isinstance(draws, Posterior):
        raise InputError("give the Posterior that sample returns, or a result that has one.")
    names = _chosen(list(draws.samples), names)
    count = len(names)
    side = max(5.0, _PANEL * count)
    figure = figure or new_figure((side, side))
    grid = figure.subplots(count, count, sharex="col", squeeze=False)

    # The lightest families share a grey, and light ones are drawn last, so that they show.
    group = np.minimum(draws.family, MOST_FAMILIES)
    weights = np.bincount(
        np.minimum(np.arange(len(draws.family_weights)), MOST_FAMILIES), draws.family_weights
    )
    colours = np.array([f"C{n}" if n < MOST_FAMILIES else "0.6" for n in range(len(weights))])
    dots = np.argsort(-weights[group[:_MOST_DOTS]], kind="stable")
    for (row, column), ax in np.ndenumerate(grid):
        across, up = draws.samples[names[column]], draws.samples[names[row]]
        if column > row:
            ax.remove()
            continue
        if column == row:
            parts = [across[group == n] for n in range(len(weights))]
            ax.hist(parts, _BINS, stacked=True, histtype="stepfilled", color=colours)
            ax.set_yticks([])
        else:
            style = {"s": 2, "lw": 0, "alpha": 0.4, "rasterized": True}
            ax.scatter(across[dots], up[dots], c=colours[group[dots]], **style)
            ax.locator_params(axis="y", nbins=3)
            ax.tick_params(labelleft=not column)
            ax.set_ylabel("" if column else _label(source, names[row]))
        ax.locator_params(axis="x", nbins=3)
        ax.tick_params(labelsize="small")
    for name, ax in zip(names, grid[-1], strict=True):
        ax.set_xlabel(_label(source, name))
    figure.align_labels()
    _explain(figure, draws, weights, colours)
    return figure


def _chosen(known: list[str], names: Sequence[str] | None) -> list[str]:
    if names is None:
        places = np.linspace(0, len(known) - 1, min(len(known), _MOST_PARAMETERS))
        return [known[place] for place in places.round().astype(int)]
    names = [names] if isinstance(names, str) else list(names)
    require(bool(names) and set(names) <= set(known), f"choose names among {', '.join(known)}.")
    return names


def _label(source: Any, name: str) -> str:
    unit = unit_of(source, source.space.dimension(name)) if isinstance(source, Result) else None
    return with_unit(name, unit)


def _explain(figure: "Figure", draws: Posterior, weights: np.ndarray, colours: np.ndarray) -> None:
    from matplotlib.patches import Patch

    if len(weights) > 1:
        names = [f"family {n + 1}" for n in range(MOST_FAMILIES)] + ["the others"]
        patches = [
            Patch(
                color=colour,
                label=f"{name}: " + (f"{weight:.1%}" if weight >= 1e-3 else "under 0.1%"),
            )
            for name, weight, colour in zip(names, weights, colours, strict=False)
        ]
        figure.legend(handles=patches, loc="upper right", title="probability", frameon=False)
    if draws.doubts:
        text = textwrap.fill(" ".join(["Do not trust these draws.", *draws.doubts]), 70)
        figure.supxlabel(plain(text), color="C3", size="small")

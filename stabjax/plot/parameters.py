"""How the parameters depend on each other."""

from typing import Any

import numpy as np

from stabjax.analysis.curves import misfit_grid
from stabjax.base.checks import InputError, require, whole
from stabjax.inversion.result import Result, require_fit
from stabjax.plot.canvas import axes_for, parameter_label, plain

# With more parameters, the cells are too small to hold their numbers.
_MOST_NUMBERED = 14


def correlations(result: Result, ax: Any = None, *, family: int = 1) -> Any:
    """The correlations of the parameters in one family, counting from 1 as the report does."""
    require_fit(result, "plot")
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
    result: Result,
    x: str,
    y: str,
    ax: Any = None,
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
    ax.plot(result.parameters[x], result.parameters[y], "r+", ms=10, label="best fit")
    ax.set(xlabel=parameter_label(result, x), ylabel=parameter_label(result, y))
    ax.legend(fontsize="small")
    return ax

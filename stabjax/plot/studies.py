"""The figures of a comparison of methods, as in Moré and Wild (SIAM J. Optim. 20, 172)."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from stabjax.analysis.bench.study import TAU, ByStart, Charge, Study
from stabjax.base.checks import require
from stabjax.plot.canvas import new_figure, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 400  # of a convergence curve
# Under this share of the first cost, differences between methods are rounding.
_FLOOR = 1e-14
_DASHES = ("-", "--", "-.", ":")


def convergence(
    study: Study,
    ax: "Axes | None" = None,
    *,
    problem: int | str | None = None,
    derivative_cost: Charge = 0,
) -> "Axes":
    """What is left of the first cost after each evaluation: the median and quartiles over starts.

    It is over all problems, unless `problem` gives the number or the name of one. Failed starts
    stay at 1. `derivative_cost` is as in `Study.evaluations_to`.
    """
    ax, chosen = _axes(study, ax), _chosen(study, problem)
    charge = study.parameters.max() if derivative_cost == "differences" else derivative_cost
    study.costs_after([1], derivative_cost)  # for its checks
    longest = max(
        (spent + charge * (spent - study.values[name]))[chosen].max()
        for name, spent in study.evaluations.items()
    )
    counts = np.unique(np.geomspace(1, max(longest, 2), _POINTS).round())
    best, first = study.best[:, None, None], study.first_costs[..., None]
    curves = study.costs_after(counts, derivative_cost)
    for name, label, style in _styles(study):
        with np.errstate(invalid="ignore"):
            left = np.where(first > best, (curves[name] - best) / (first - best), 0.0)
        left = np.where(study.failed[name][..., None] | np.isnan(left), 1.0, left)[chosen]
        low, middle, high = np.quantile(np.maximum(left, _FLOOR), [0.25, 0.5, 0.75], axis=(0, 1))
        ax.plot(counts, middle, drawstyle="steps-post", label=label, **style)
        ax.fill_between(counts, low, high, step="post", alpha=0.13, color=style["color"], lw=0)
    ax.set(xscale="log", yscale="log", xlim=(1, counts[-1]))
    ax.set(xlabel="evaluations" + _charged(derivative_cost))
    ax.set(ylabel="(cost − best) / (first cost − best)")
    which = "" if problem is None else f"Problem {plain(study.problems[chosen.start])}. "
    ax.set_title(which + "Median and quartiles", fontsize="medium")
    ax.legend(fontsize="small")
    return ax


def data_profile(
    study: Study, ax: "Axes | None" = None, *, tau: float = TAU, derivative_cost: Charge = 0
) -> "Axes":
    """The share of starts that are solved within a number of simplex gradients, n + 1 evaluations.

    The band is two standard errors, from the spread over the starts' keys. `tau` and
    `derivative_cost` are as in `Study.evaluations_to`.
    """
    ax, needed = _axes(study, ax), study.evaluations_to(tau, derivative_cost)
    _profiles(study, ax, {n: one / (study.parameters[:, None] + 1) for n, one in needed.items()})
    ax.set_xlabel("evaluations / (parameters + 1)" + _charged(derivative_cost))
    ax.set_title(f"Data profile, τ = {tau:g}", fontsize="medium")
    return ax


def performance_profile(
    study: Study, ax: "Axes | None" = None, *, tau: float = TAU, derivative_cost: Charge = 0
) -> "Axes":
    """The share of starts that are solved within a factor of the quickest method's evaluations.

    The band and the arguments are as in `data_profile`.
    """
    ax, needed = _axes(study, ax), study.evaluations_to(tau, derivative_cost)
    fewest = np.min([*needed.values()], axis=0)
    fewest = np.where(np.isfinite(fewest), fewest, 1.0)
    _profiles(study, ax, {name: counts / fewest for name, counts in needed.items()})
    ax.set_xlim(left=1)
    ax.set_xlabel("evaluations / the fewest from that start" + _charged(derivative_cost))
    ax.set_title(f"Performance profile, τ = {tau:g}", fontsize="medium")
    return ax


def _profiles(study: Study, ax: "Axes", measures: dict[str, ByStart]) -> None:
    every = np.array([*measures.values()])
    reached = every[np.isfinite(every)]
    ends = min(1.0, reached.min(initial=1.0) / 1.2), 1.5 * reached.max(initial=2.0)
    for name, label, style in _styles(study):
        own = measures[name]
        x = np.unique([*ends, *own[np.isfinite(own)]])
        by_key = np.array([np.searchsorted(np.sort(one), x, "right") for one in own.T]) / len(own)
        mean = by_key.mean(axis=0)
        ax.plot(x, mean, drawstyle="steps-post", label=label, **style)
        if len(by_key) > 1:
            spread = 2 * by_key.std(axis=0, ddof=1) / np.sqrt(len(by_key))
            low, high = np.clip([mean - spread, mean + spread], 0, 1)
            ax.fill_between(x, low, high, step="post", alpha=0.13, color=style["color"], lw=0)
    ax.set(xscale="log", xlim=ends, ylim=(0, 1.02), ylabel="share solved")
    ax.legend(fontsize="small")


def _axes(study: Study, ax: "Axes | None") -> "Axes":
    require(isinstance(study, Study), "give the study that compare_methods returned.")
    return new_figure().subplots() if ax is None else ax


def _chosen(study: Study, problem: int | str | None) -> slice:
    if problem is None:
        return slice(None)
    names = study.problems
    place = names.index(problem) if problem in names else problem
    require(
        place in range(len(names)),
        f"there is no problem {problem!r}; choose from {', '.join(names)}.",
    )
    return slice(int(place), int(place) + 1)


def _styles(study: Study) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Dashes as well as colours, for print. A legend would drop a label that begins with _."""
    for n, name in enumerate(study.methods):
        label = " " * name.startswith("_") + plain(name)
        yield name, label, {"color": f"C{n}", "linestyle": _DASHES[n % len(_DASHES)]}


def _charged(derivative_cost: Charge) -> str:
    if derivative_cost == "differences":
        return ",\nwith derivatives charged as differences"
    return f",\nwith {derivative_cost:g} more for a derivative" if derivative_cost else ""

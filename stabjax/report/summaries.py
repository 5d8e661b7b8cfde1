"""The summaries of a batch, of a search between two rounds, and of a comparison of methods."""

from collections import Counter
from itertools import compress

import jax
import numpy as np

from stabjax.analysis.bench.design import StudyPart
from stabjax.analysis.bench.study import TAU, Study
from stabjax.base.checks import is_traced
from stabjax.base.page import Section, Table, counted, percent
from stabjax.inversion.batch import Results
from stabjax.inversion.data.base import assumptions
from stabjax.inversion.driver import State
from stabjax.uncertainty.verdict import AT_A_BOUND, POOR_FIT, Status

_ROWS_SHOWN = 10

_ROUNDS_SHOWN = 5

_REASONS_SHOWN = 2


def of_a_batch(results: Results, with_rows: bool) -> list[Section]:
    results = results.reshape(-1)
    if not len(results):
        return [["0 results"]]
    found = results.estimate
    flags = np.column_stack(
        [found.failed, found.stable, found.settled, found.poor_fit, found.at_bound]
    )
    counts = Counter(_verdict(*row) for row in flags.tolist()).most_common()
    lines: Section = [
        f"{len(results)} results: " + ", ".join(f"{n} {verdict}" for verdict, n in counts)
    ]
    sizes = found.uncertainty[np.isfinite(found.uncertainty)]
    if len(sizes):
        low, middle, high = map(percent, np.quantile(sizes, [0, 0.5, 1]))
        lines.append(f"Uncertainty from {low} to {high}, median {middle}.")
    if assumed := assumptions(one for part in results._parts for one in part.data):
        lines.append(f"As read: {'; '.join(assumed)}.")
    return [lines, _first_rows(results) if with_rows else []]


def _verdict(failed: bool, stable: bool, settled: bool, *caveats: bool) -> str:
    status = Status.FAILED if failed else Status.of(stable, settled)
    return status.with_caveats(tuple(compress((POOR_FIT, AT_A_BOUND), caveats)))


def _first_rows(results: Results) -> Section:
    rows = [
        (f"{n}", one.verdict, percent(one.uncertainty), " ".join(one.warnings))
        for n, one in enumerate(results[:_ROWS_SHOWN])
    ]
    more = [f"and {len(results) - len(rows)} more"] if results[_ROWS_SHOWN:] else []
    return [Table(("row", "verdict", "uncertainty", "warnings"), rows), *more]


def of_a_search(state: "State") -> list[Section]:
    if is_traced(state) or not isinstance(state.rounds, np.ndarray | np.generic | jax.Array):
        return [["A search that is being traced"]]
    state = jax.device_get(state)
    if np.ndim(state.rounds):
        return [[f"{np.size(state.rounds)} searches, of which {np.sum(state.done)} are done"]]
    if not state.rounds:
        return [[f"A search before its first round, of at most {state.settings.max_rounds}"]]

    progress = "done, so conclude(state) gives the verdict" if state.done else "not yet done"
    history, first = state.history, max(int(state.rounds) - _ROUNDS_SHOWN, 0)
    rounds = [
        (
            str(n + 1),
            f"{history.index[n]:.3g}",
            f"{history.misfit[n]:.3g}",
            f"{history.evaluations[n]:,}",
        )
        for n in range(first, len(history))
    ]
    best = [(name, f"{value:.6g}") for name, value in state.parameters.items()]
    return [
        [
            f"A search after {counted(int(state.rounds), 'round')}: {progress}",
            f"The stability index is {state.index:.3g}, with a tolerance of "
            f"{state.settings.tolerance:g}.",
        ],
        [Table(("round", "index", "misfit", "evaluations"), rounds)],
        [Table(("parameter", "best fit so far"), best)],
    ]


def of_a_study(study: "Study") -> list[Section]:
    problems, starts = study.first_costs.shape
    what = "key" if study.whole_searches else "start"
    limit = f", with a budget of {study.budget:,} evaluations" if study.budget else ""
    head = f"{counted(len(study.methods), 'method')} on {counted(problems, 'problem')}"
    needed, solved = study.evaluations_to(TAU), study.solved()
    columns = {
        "method": study.methods,
        "solved": map(_share, solved.values()),
        "evaluations to solve": map(_median, needed.values()),
        "values": map(_median, study.values.values()),
        "gradients": map(_median, study.gradients.values()),
        "Jacobians": map(_median, study.jacobians.values()),
    }
    if study.whole_searches:
        columns["rounds to solve"] = map(_median, study.rounds_to(TAU).values())
        columns["stable"] = map(_share, study.stable.values())
        columns["right"] = map(_share, study.right.values())
        columns["stable and wrong"] = [
            _share(study.stable[name] & ~study.right[name]) for name in study.methods
        ]
    columns["compiling"] = [f"{one.sum():.2f} s" for one in study.compile_seconds.values()]
    columns["running"] = [f"{one.sum():.3f} s" for one in study.run_seconds.values()]
    truths = np.broadcast_to(study.truth_costs, problems)
    by_problem = [
        ["problem", *study.problems],
        ["best cost reached", *(f"{cost:.5g}" for cost in study.reached)],
        ["truth's cost", *(f"{cost:.5g}" if cost < np.inf else "-" for cost in truths)],
        *([f"solved by {name}", *map(_share, flags)] for name, flags in solved.items()),
    ]
    headings, *rows = zip(*by_problem, strict=True)
    return [
        [f"{head}, from {counted(starts, what)} each{limit}"],
        [Table(list(columns), list(zip(*columns.values(), strict=True)))],
        [Table(headings, rows), *_poor_fits(study)],
        [
            f"Solved is within {TAU:g} of the way from the first cost to the best that any method "
            "reached, or to the truth's if that is lower.",
            "Counts are medians, those to solve over the solved alone. Times are totals.",
        ],
        [line for name in study.methods for line in _failures(name, study.failures[name], what)],
    ]


def _poor_fits(study: Study) -> Section:
    is_poor = study.reached > study.poor_costs
    names = ", ".join(compress(study.problems, is_poor))
    line = f"The best cost reached is a poor fit on these problems: {names}."
    if np.any(is_poor & np.isinf(study.truth_costs)):
        line += " A start may count as solved in a false minimum; give truths=, or more starts."
    return [line] if is_poor.any() else []


def _share(flags: np.ndarray) -> str:
    return f"{flags.mean():.0%}"


def _median(counts: np.ndarray) -> str:
    reached = counts[np.isfinite(counts)]
    return f"{np.median(reached):,.0f}" if reached.size else "-"


def _failures(name: str, reasons: np.ndarray, what: str) -> list[str]:
    given = Counter(reasons[reasons != ""].tolist())
    lines = [
        f"{name} failed from {counted(count, what)}: {reason}."
        for reason, count in given.most_common(_REASONS_SHOWN)
    ]
    others = len(given) - len(lines)
    return lines + [f"study.failures has {name}'s {counted(others, 'other reason')}."] * (
        others > 0
    )


# The parts of `stabjax study`.

# A study makes some thirty comparisons, so one in twenty would let chance through.
_SIGNIFICANT = 0.01


def of_a_part(part: "StudyPart", contrasts: dict[str, tuple[str, str]]) -> list[Section]:
    study, needed = part.study, part.study.evaluations_to(part.tau)
    sizes = np.unique(study.parameters)

    def cell(counts: np.ndarray) -> str:
        return f"{np.isfinite(counts).sum()}/{counts.size}; {_median(counts)}"

    rows = [
        [name, part.settings[name], *(cell(counts[study.parameters == n]) for n in sizes)]
        for name, counts in needed.items()
    ]
    pairs = [
        [gift, f"{first} / {second}", *_paired(needed[first], needed[second])]
        for gift, (first, second) in contrasts.items()
    ]
    return [
        [
            f"{part.name}: starts solved to {part.tau:g} within {study.budget} evaluations; "
            "and the median that those took",
            Table(["method", "tuned to", *(f"{n} parameters" for n in sizes)], rows),
        ],
        _poor_fits(study),
        [Table(["the gain from", "methods", "sooner / later", "factor", "sign test"], pairs)],
        [line for name in study.methods for line in _failures(name, study.failures[name], "start")],
    ]


def _paired(first: np.ndarray, second: np.ndarray) -> list[str]:
    """Start by start. The factor is the median where both have solved it."""
    from scipy.stats import binomtest

    sooner, later = int(np.sum(first < second)), int(np.sum(first > second))
    both = np.isfinite(first) & np.isfinite(second)
    chance = binomtest(sooner, sooner + later).pvalue if sooner + later else 1.0
    return [
        f"{sooner} / {later}",
        f"{np.median(second[both] / first[both]):.2g}" if both.any() else "-",
        f"p = {chance:.2g}" + ", within chance" * bool(chance > _SIGNIFICANT),
    ]

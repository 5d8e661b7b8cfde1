"""The summary of a comparison of methods."""

from collections import Counter

import numpy as np

from stabjax.analysis.bench.design import Part
from stabjax.analysis.bench.study import TAU, Study
from stabjax.base.page import Section, Table, counted

_REASONS_SHOWN = 2


def of_a_study(study: "Study") -> list[Section]:
    problems, starts = study.first_costs.shape
    what = "key" if study.whole_searches else "start"
    limit = f", with a budget of {study.budget:,} evaluations" if study.budget else ""
    head = f"{counted(len(study.methods), 'method')} on {counted(problems, 'problem')}"
    needed = study.evaluations_to(TAU)
    columns = {
        "method": study.methods,
        "solved": [_share(np.isfinite(counts)) for counts in needed.values()],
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
    return [
        [f"{head}, from {counted(starts, what)} each{limit}"],
        [Table(list(columns), list(zip(*columns.values(), strict=True)))],
        [
            f"Solved is within {TAU:g} of the way from the first cost to the best that any method "
            "reached.",
            "Counts are medians, those to solve over the solved alone. Times are totals.",
        ],
        [line for name in study.methods for line in _failures(name, study.failures[name], what)],
    ]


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


def of_a_part(part: "Part", contrasts: dict[str, tuple[str, str]]) -> list[Section]:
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

"""The summaries of a batch of results, and of a search between two rounds."""

from collections import Counter
from itertools import compress

import jax
import numpy as np

from stabjax.base.checks import is_traced
from stabjax.base.page import Section, Table, counted, percent
from stabjax.inversion.batch import Results
from stabjax.inversion.driver import State
from stabjax.uncertainty.verdict import AT_A_BOUND, POOR_FIT, Status

_ROWS_SHOWN = 10

_ROUNDS_SHOWN = 5


def of_a_batch(results: Results, with_rows: bool) -> list[Section]:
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
    return [lines, _first_rows(results) if with_rows else []]


def _verdict(failed: bool, stable: bool, settled: bool, *caveats: bool) -> str:
    status = Status.FAILED if failed else Status.of(stable, settled)
    return status.with_caveats(tuple(compress((POOR_FIT, AT_A_BOUND), caveats)))


def _first_rows(results: Results) -> Section:
    rows = [
        (f"{n}", one.verdict, percent(one.uncertainty), f"{one.misfit:.2g}", " ".join(one.warnings))
        for n, one in enumerate(results[:_ROWS_SHOWN])
    ]
    more = [f"and {len(results) - len(rows)} more"] if results[_ROWS_SHOWN:] else []
    return [Table(("row", "verdict", "uncertainty", "misfit", "warnings"), rows), *more]


def of_a_search(state: "State") -> list[Section]:
    if is_traced(state) or not isinstance(state.rounds, np.ndarray | np.generic | jax.Array):
        return [["A search that is being traced"]]
    state = jax.device_get(state)
    if np.ndim(state.rounds):
        return [[f"{np.size(state.rounds)} searches, of which {np.sum(state.done)} are done"]]
    if not state.rounds:
        return [[f"A search before its first round, of at most {state.settings.max_rounds}"]]

    course = "done, so conclude(state) gives the verdict" if state.done else "not yet done"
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
            f"A search after {counted(int(state.rounds), 'round')}: {course}",
            f"The stability index is {state.index:.3g}, with a tolerance of "
            f"{state.settings.tolerance:g}.",
        ],
        [Table(("round", "index", "misfit", "evaluations"), rounds)],
        [Table(("parameter", "best fit so far"), best)],
    ]

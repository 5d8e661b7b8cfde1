"""A search between two rounds."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from stabjax.base.checks import is_traced
from stabjax.report.numbers import counted
from stabjax.report.page import Section, Table

if TYPE_CHECKING:
    from stabjax.inversion.driver import State

_ROUNDS_SHOWN = 5


def sections(state: "State") -> list[Section]:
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

"""A method that is written in JAX, run from many starts at once, with a tally for each."""

import numpy as np

from stabjax.analysis.bench.recording import recorded
from stabjax.base.pytree import Static, replace
from stabjax.base.rows import map_rows
from stabjax.search.descent import with_traced_methods
from stabjax.search.local.on_host import GRADIENT, HostMethod, Tally
from stabjax.search.local.stepwise import LocalMethod
from stabjax.search.objective import Objective
from stabjax.search.settings import IRRS

# The evaluations that a log holds at first. Longer descents are run again with a longer log.
_ROOM = 8192


class Counted(HostMethod):
    """`method`, and the gradients that it has taken in all, which a search does not report."""

    def __init__(self, method: LocalMethod) -> None:
        self._method, self.gradients = method, 0

    def run(self, objective: Objective, tallies: list[Tally], room: int = _ROOM) -> None:
        objective, budget = replace(objective, quantities=None), tallies[0].budget
        each = [(one.words, one.start, one.bounds.lower, one.bounds.upper) for one in tallies]
        rows = [np.array(column) for column in zip(*each, strict=True)]
        try:
            method = with_traced_methods(replace(IRRS(), local=self._method), objective).local
            shared = Static((method, room)), objective, np.int64(budget)
            ends, logs = map_rows(recorded, shared, rows, objective.blocks.descents)
        except Exception as error:
            if len(tallies) == 1:
                return tallies[0].fail_with(error)
            for tally in tallies:  # one start may be at fault
                self.run(objective, [tally], room)
            return None
        counts = np.minimum(logs.count, budget)
        if counts.max() > room:
            return self.run(objective, tallies, 2 ** int(counts.max()).bit_length())
        for n, (tally, count) in enumerate(zip(tallies, counts, strict=True)):
            tally.costs, tally.point = logs.costs[n, :count].tolist(), logs.point[n]
            tally.kinds = logs.kinds[n, :count].tolist()
            if logs.least[n] == -np.inf:
                tally.check(tally.point, "asked for")
            elif logs.count[n] <= budget:
                tally.end_at(ends[n])
            self.gradients += tally.kinds.count(GRADIENT)
        return None

"""Rows whose grids the host must choose: the devices search and judge, with the host in between.

Each search runs on a draft grid, and is finished and judged on one that has converged for its fits.
Stacked rows of one energy share both grids.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from stabjax.base.checks import InputError
from stabjax.base.programs import alike
from stabjax.base.progress import doing
from stabjax.base.pytree import replace
from stabjax.base.rows import take
from stabjax.base.tuning.batching import in_groups
from stabjax.batches.rows import Rows
from stabjax.batches.seating import RowFunction, Seating
from stabjax.inversion.attempts import Attempt, Ended, side_by_side
from stabjax.inversion.batch import Part, Results, Stack
from stabjax.inversion.course import course_of
from stabjax.inversion.driver import require_finite, traced_search, with_pinned_methods
from stabjax.inversion.estimate import SIDE_BY_SIDE
from stabjax.inversion.priors.marginals import Prior
from stabjax.inversion.scattering_problem import ScatteringProblem
from stabjax.search.descent import KeyWords
from stabjax.search.memory import Memory, blank_memory
from stabjax.search.objective import Objective
from stabjax.search.settings import IRRS
from stabjax.uncertainty.verdict import Verdict, judge, polish, promising


class _Search(NamedTuple):
    key: KeyWords
    objective: Objective
    memory: Memory


class Stages:
    """The chunks of one batch, which are padded alike so that they share their programs."""

    def __init__(self, rows: Rows, seating: Seating) -> None:
        self._rows, self._seating = rows, seating
        self._earlier: ScatteringProblem | None = None

    def results(self, numbers: range) -> Results:
        rows = self._rows
        parts: dict[int, Part] = dict(rows.refusals(numbers))
        resolved, courses, priors, spaces = {}, {}, {}, {}
        for row in (row for row in numbers if row not in parts):
            try:
                if (label := self._label(row)) not in resolved:
                    resolved[label] = rows.options.resolved(rows.data(row), rows.space(row))
                priors[row], statistics = resolved[label]
                courses[row] = course_of(rows.data(row), len(rows.space(row).names), statistics)
            except InputError as error:
                parts[row] = rows.failure(row, error)

        def search(by_place: dict[int, Attempt]) -> list[Ended | InputError]:
            attempts = dict(
                zip(np.array([*courses])[[*by_place]].tolist(), by_place.values(), strict=True)
            )
            refused: dict[int, InputError] = {}
            problems = self._problems(attempts, priors, refused)
            spaces.update({row: problem.space for row, problem in problems.items()})
            outcomes = self._ended(attempts, problems, refused) | refused
            return [outcomes[row] for row in attempts]

        for row, found in zip(courses, side_by_side([*courses.values()], search), strict=True):
            if isinstance(found, InputError):
                parts[row] = rows.failure(row, found)
                continue
            space, prior = spaces[row], priors[row]
            summary = found.summary(prior.confining(space) if prior else space, rows.settings)
            data, summary, found = jax.tree.map(
                lambda a: np.asarray(a)[None], (rows.data(row), summary, found)
            )
            parts[row] = Stack.of(
                rows.keys[row, None], data, space, rows.settings, prior, summary, found
            )
        return Results._of(
            (parts[row] for row in numbers), np.outer(np.arange(len(numbers)), [1, 0])
        )

    def _label(self, row: int) -> Hashable:
        """The same for rows that share their grids."""
        rows = self._rows
        return (
            (id(rows.space(row)), *(float(one.k[row]) for one in rows.stacked))
            if rows.stacked
            else row
        )

    def _sharing(self, numbers: Sequence[int]) -> dict[int, list[int]]:
        """The rows that share grids, by the one that those are made for."""
        groups: dict[Hashable, list[int]] = {}
        for row in numbers:
            groups.setdefault(self._label(row), []).append(row)
        return {self._rows.most_precise(members): members for members in groups.values()}

    def _problems(
        self,
        attempts: dict[int, Attempt],
        priors: dict[int, Prior | None],
        refused: dict[int, InputError],
    ) -> dict[int, ScatteringProblem]:
        groups, problems = self._sharing([*attempts]), {}
        with doing("choosing the grids"):
            data, spaces = [attempts[row].data for row in groups], [*map(self._rows.space, groups)]
            drafted = ScatteringProblem.alike(data, spaces, self._earlier)
        for members, problem in zip(groups.values(), drafted, strict=True):
            if isinstance(problem, InputError):
                refused.update(dict.fromkeys(members, problem))
                continue
            self._earlier = problem
            for row in members:
                own = replace(problem, data=attempts[row].data)
                problems[row] = own.with_prior(priors[row], is_heeded=attempts[row].heeds_prior)
        return problems

    def _ended(
        self,
        attempts: dict[int, Attempt],
        problems: dict[int, ScatteringProblem],
        refused: dict[int, InputError],
    ) -> dict[int, Ended]:
        settings, searches = self._rows.settings, {}
        for row, problem in problems.items():
            objective = problem.rough_objective(settings)
            memory = blank_memory(objective, settings, attempts[row].outset)
            searches[row] = _Search(self._rows.keys[row], objective, memory)
        if not searches:
            return {}
        methods, near = with_pinned_methods(settings, objective), {}
        for row, memory in self._on_devices(_search, methods, searches).items():
            try:
                require_finite(memory)
                searches[row] = searches[row]._replace(memory=memory)
                near[row] = promising(searches[row].objective, memory)
            except InputError as error:
                refused[row] = error

        drafts = {row: near[row] for row in near if searches[row].objective.rough}
        for leader, members in self._sharing([*drafts]).items():
            problems = problems | _refined(
                leader, {row: drafts[row] for row in members}, problems, refused
            )
        polished = {
            row: searches[row]._replace(objective=problems[row].objective(settings))
            for row in drafts
            if row not in refused
        }
        exact = {row: searches[row] for row in near if row not in drafts}
        judged = self._on_devices(_polish_and_verdict, methods, polished)
        judged |= self._on_devices(_verdict, methods, exact)
        final, ended = polished | exact, {}
        for row, (memory, verdict) in judged.items():
            try:
                require_finite(memory)
                ended[row] = Ended(
                    final[row].objective, settings, memory, verdict, problems[row].warnings
                )
            except InputError as error:
                refused[row] = error
        return ended

    def _on_devices(
        self, function: RowFunction, settings: IRRS, searches: dict[int, _Search]
    ) -> dict[int, PyTree]:
        numbers = [*searches]
        outputs: dict[int, PyTree] = {}
        for places in alike([one.objective for one in searches.values()]):
            own = [numbers[place] for place in places]
            stacked = jax.tree.map(
                lambda *arrays: np.array(arrays), *(searches[row] for row in own)
            )
            if function is _search and not stacked.objective.rough:
                self._seating.compile(_verdict, settings, stacked)
            found = self._seating.start(function, settings, stacked)()
            outputs |= {row: take(found, place) for place, row in enumerate(own)}
        return outputs


def _refined(
    leader: int,
    near: dict[int, np.ndarray],
    problems: dict[int, ScatteringProblem],
    refused: dict[int, InputError],
) -> dict[int, ScatteringProblem]:
    """On one grid for the fits of all these rows. If that meets any trouble, each has its own."""
    try:
        shared = problems[leader].refined(np.vstack([*near.values()]))
        if len(near) == 1 or not shared.warnings:
            return {row: problems[row].on_the_grid_of(shared) for row in near}
    except InputError as error:
        if len(near) == 1:
            refused[leader] = error
            return {}
    return {
        row: problem
        for alone, points in near.items()
        for row, problem in _refined(alone, {alone: points}, problems, refused).items()
    }


# The programs of one row.


def _side_by_side(search: _Search) -> int:
    is_heavy = (
        search.objective.pace.is_costly or search.objective.likelihood.correlating is not None
    )
    return 1 if is_heavy else SIDE_BY_SIDE


def _search(settings: IRRS, search: _Search, is_wanted: Array) -> Memory:
    key, objective, memory = search
    return in_groups(
        traced_search, _side_by_side(search), is_wanted, key, objective, settings, memory, is_wanted
    )


def _verdict(settings: IRRS, search: _Search, is_wanted: Array) -> tuple[Memory, Verdict]:
    memory = search.memory._replace(
        rounds=search.memory.rounds * is_wanted
    )  # which spares the rest
    return memory, judge(search.objective, settings, memory)


def _polish_and_verdict(
    settings: IRRS, search: _Search, is_wanted: Array
) -> tuple[Memory, Verdict]:
    memory = in_groups(polish, 1, is_wanted, search.objective, settings, search.memory)
    return _verdict(settings, search._replace(memory=memory), is_wanted)

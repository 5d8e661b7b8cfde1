"""Stacked rows that share one grid, or need none: each inversion is wholly on the device."""

from collections.abc import Callable
from typing import cast

import numpy as np
from jaxtyping import Array

from stabjax.base.checks import InputError
from stabjax.base.pytree import replace
from stabjax.batches.rows import Rows
from stabjax.batches.seating import Seating
from stabjax.inversion.attempts import Row
from stabjax.inversion.batch import Part, Results, Stack
from stabjax.inversion.driver import NO_FINITE_VALUE
from stabjax.inversion.estimate import Inversion
from stabjax.inversion.findings import Findings, Summary
from stabjax.inversion.groups import has_draft
from stabjax.inversion.scattering_problem import ScatteringProblem
from stabjax.inversion.spaces.base import Space
from stabjax.search.descent import KeyWords


def can_be_whole(rows: Rows) -> bool:
    if not rows.stacked or rows.spaces[1:]:
        return False
    has_one_k = all(np.all(one.k == one.k[:1]) for one in rows.stacked)
    return _takes_any_k(rows) or (has_one_k and not has_draft(rows.stacked, rows.spaces[0]))


def _takes_any_k(rows: Rows) -> bool:
    """Plain layers need no grid, and data by wave no highest wave to be chosen."""
    is_plain = rows.spaces[0].kind == "layers" and not rows.spaces[0].tail
    return is_plain and all(one.lmax is not None and not one.collision for one in rows.stacked)


def start_whole(rows: Rows, numbers: range, seating: Seating) -> Callable[[], Results]:
    """Begin on a chunk. What is returned waits for its results."""
    refused = rows.refusals(numbers)
    sound = [row for row in numbers if row not in refused]
    while sound:
        is_any_k, k = _takes_any_k(rows), sum(one.k[sound] for one in rows.stacked)
        hardest = sound[int(np.argmax(k))] if is_any_k else rows.most_precise(sound)
        try:
            prior, statistics = rows.options.resolved(rows.data(hardest), rows.spaces[0])
            problem = ScatteringProblem.for_tracing(
                statistics.first_data(rows.data(hardest)), rows.spaces[0]
            )
            break
        except InputError as error:
            refused[hardest] = rows.failure(hardest, error)
            sound.remove(hardest)
    else:
        return lambda: Results(refused[row].own for row in numbers)

    data, keys = tuple(one.row(np.array(sound)) for one in rows.stacked), rows.keys[sound]
    inversion = Inversion.of(data, problem, rows.settings, statistics)
    function = _inversion_at_any_k if is_any_k else _inversion
    wait = seating.start(function, inversion._replace(data=()), (keys, inversion.data))

    def results() -> Results:
        findings, summary = wait()
        findings = replace(findings, warnings=problem.warnings)
        if findings.alone is not None:
            findings = replace(findings, alone=replace(findings.alone, warnings=problem.warnings))
        for place in np.flatnonzero(summary.failed):
            refused[sound[place]] = rows.failure(sound[place], InputError(NO_FINITE_VALUE))

        stack = Stack.of(keys, data, problem.space, rows.settings, prior, summary, findings)
        parts: list[Part] = [stack, *refused.values()]
        places = np.zeros((len(numbers), 2), int)
        places[np.array(sound) - numbers.start, 1] = np.arange(len(sound))
        places[np.array([*refused], int) - numbers.start] = np.outer(
            np.arange(1, len(parts)), [1, 0]
        )
        return Results._of(parts, places)

    return results


def _inversion(
    shared: Inversion, row: tuple[KeyWords, Row], is_wanted: Array
) -> tuple[Findings, Summary]:
    return shared._replace(data=row[1]).run(row[0], is_wanted)


def _inversion_at_any_k(
    shared: Inversion, row: tuple[KeyWords, Row], is_wanted: Array
) -> tuple[Findings, Summary]:
    data, space = shared.statistics.first_data(row[1]), cast(Space, shared.objective.domain)
    objective = ScatteringProblem.for_tracing(data, space).rough_objective(shared.settings)
    return _inversion(shared._replace(objective=objective), row, is_wanted)

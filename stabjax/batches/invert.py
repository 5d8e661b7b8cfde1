"""`invert_batch`: the rows in chunks, each of which is kept as soon as it ends."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from stabjax.base.checks import InputError, is_traced, require, require_x64, whole
from stabjax.base.compiled import on_the_host
from stabjax.base.progress import counting, doing
from stabjax.base.pytree import replace, stacked
from stabjax.base.rows import on_all_processes
from stabjax.batches.checkpoint import Checkpoint
from stabjax.batches.problems import Problems
from stabjax.batches.rows import Rows
from stabjax.batches.side_by_side import (
    are_coarse,
    can_share_a_program,
    side_by_side,
)
from stabjax.inversion.batch import Part, Results, Stack
from stabjax.inversion.data.base import Data
from stabjax.inversion.driver import NO_FINITE_VALUE
from stabjax.inversion.estimate import method_beside_a_problem
from stabjax.inversion.findings import Findings, Packed
from stabjax.inversion.invert import found_on_the_host
from stabjax.inversion.options import GivenErrors, Options
from stabjax.inversion.priors.systematics import GivenPrior
from stabjax.inversion.problem import AbstractProblem, Problem
from stabjax.inversion.scattering_problem import DataSets, ScatteringProblem
from stabjax.inversion.spaces.base import Space
from stabjax.search.settings import IRRS, settings_for


def invert_batch(
    keys: PRNGKeyArray,
    data: Data | Sequence[DataSets] | Problem | Sequence[AbstractProblem],
    space: Space | Sequence[Space] | str | IRRS | None = None,
    method: str | IRRS = "hybrid",
    *,
    tolerance: float | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    add_error: str | None = None,
    error_model: GivenErrors = None,
    prior: GivenPrior = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Results:
    """`invert` for each row of `data` with its own key, on all devices of all processes.

    `invert_batch(keys, problems, method)` does the same for `solve`. It takes a list of problems,
    or one with leading axes, as `jax.vmap` makes it.

    A row that `invert` would refuse has the status `FAILED`, and the reason as its warning.

    Args:
        data: A data set with leading axes of rows; a list of such, whose n-th rows are fitted
            together; or a list with what `invert` takes for each row, in any sizes.
        space: One for all rows, or a list with one for each.
        chunk_size: Rows on the devices at a time. By default it is 256 for each core of a CPU and
            1,024 for each accelerator, or 32 and 256 for potentials that need a mesh. An
            accelerator gets that many for each 10 GB of its memory, up to 80 GB, and fewer if there
            are over four parameters.
        checkpoint: A folder that keeps each finished chunk. The same call again does only what is
            left, and any other call is refused.
    """
    require_x64()
    require(
        not is_traced((keys, data, space)),
        "a batch of results cannot be traced; use jax.vmap of estimate.",
    )
    rows = _rows(keys, data, space, method, tolerance, Options.of(add_error, error_model, prior))
    chunk_size = rows.usual_chunk_size if chunk_size is None else chunk_size
    size = whole("chunk_size", chunk_size, 1, 100_000)
    with counting(progress, total=len(rows), unit="row") as advance, doing("inverting the batch"):
        folder = None if checkpoint is None else Checkpoint(checkpoint, rows)
        done = dict(folder.finished() if folder else ())
        advance(sum(map(len, done)))
        for numbers in [*_chunks(len(rows), list(done), size)]:
            done[numbers] = _inverted(rows, numbers, size)
            if folder:
                folder.keep(numbers, done[numbers])
            advance(len(numbers))
    return Results._joined([done[numbers] for numbers in sorted(done, key=min)]).reshape(rows.shape)


def _rows(
    keys: PRNGKeyArray,
    data: Any,
    space: Any,
    method: str | IRRS,
    tolerance: float | None,
    options: Options,
) -> Rows | Problems:
    entries = data if isinstance(data, list | tuple) else [data]
    if not any(isinstance(one, AbstractProblem) for one in entries):
        return Rows.of(keys, data, space, method, tolerance, options)
    method = method_beside_a_problem(space, method, options)
    if all(isinstance(one, Problem) for one in entries):
        return Problems.of(keys, data, settings_for(method, tolerance))
    require(
        all(isinstance(one, ScatteringProblem) and one.prior is None for one in entries),
        "the rows must be all Problems, or all ScatteringProblems without a prior.",
    )
    data, spaces = [one.data for one in entries], [one.space for one in entries]
    return Rows.of(keys, data, spaces, method, tolerance, options)


def _chunks(count: int, done: list[range], size: int) -> Iterator[range]:
    """The rows that are left."""
    for start, stop in zip(
        [0, *(one.stop for one in done)], [*(one.start for one in done), count], strict=True
    ):
        yield from (range(first, min(first + size, stop)) for first in range(start, stop, size))


def _inverted(rows: Rows | Problems, numbers: range, chunk_size: int) -> Results:
    """Side by side where the rows allow it, and otherwise each as `invert` would."""
    if isinstance(rows, Problems):
        return rows.solved(numbers, chunk_size)
    apart: dict[int, Part] = dict(rows.refusals(numbers))
    sound = np.setdiff1d(np.arange(numbers.start, numbers.stop), [*apart]).astype(int)
    is_rough = are_coarse(rows, sound) if can_share_a_program(rows) else np.zeros(len(sound), bool)
    parts: list[Part] = []
    places = np.zeros((len(numbers), 2), int)
    for flag in np.unique(is_rough).tolist():
        together, stack = sound[is_rough == flag], None
        if can_share_a_program(rows):
            with contextlib.suppress(InputError):  # a row in trouble must not spoil the others
                stack = side_by_side(rows, together, chunk_size, is_rough=flag)
        if stack is None:
            apart |= _one_by_one(rows, together.tolist())
            continue
        places[together - numbers.start] = np.c_[
            0 * together + len(parts), np.arange(len(together))
        ]
        parts.append(stack)
        for row in together[stack.summary.failed].tolist():
            apart[row] = rows.failure(row, InputError(NO_FINITE_VALUE))
    for place, row in enumerate(apart, len(parts)):
        places[row - numbers.start] = place, 0
    return Results._of([*parts, *apart.values()], places)


def _one_by_one(rows: Rows, numbers: list[int]) -> dict[int, Part]:
    parts: dict[int, Part] = {}
    ready = {}
    for row in numbers:
        try:
            prior, plan = rows.options.resolved(rows.data(row), rows.space(row), rows.settings)
            ready[row] = prior, plan, rows.space(row).adapted(rows.data(row))
        except InputError as error:
            parts[row] = rows.failure(row, error)

    def invert(row: int) -> Findings | InputError:
        _, plan, space = ready[row]
        try:
            problem = ScatteringProblem(plan.first_data(rows.data(row)), space)
            plan = replace(plan, draws_a_band=space.is_smooth)
            return found_on_the_host(rows.keys[row], rows.data(row), problem, plan)
        except InputError as error:
            return error

    for row, found in zip(ready, on_all_processes(invert, [*ready]), strict=True):
        if isinstance(found, InputError):
            parts[row] = rows.failure(row, found)
            continue
        prior, _, space = ready[row]
        summary = on_the_host(
            found.summary(prior.confining(space) if prior else space, rows.settings)
        )
        keys, data, summary, found = stacked([(rows.keys[row], rows.data(row), summary, found)])
        parts[row] = Stack(
            keys, data, space, rows.settings, prior, summary, Packed.of(found.slim())
        )
    return parts

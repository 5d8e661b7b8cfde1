"""Many inversions at once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, overload

import numpy as np
from jaxtyping import PRNGKeyArray

from stabjax.base.checks import InputError, require, require_x64, whole
from stabjax.base.progress import counting, doing
from stabjax.inversion.attempts import Attempt, Ended, side_by_side
from stabjax.inversion.course import GivenErrors, Statistics, course_of
from stabjax.inversion.data.base import Data
from stabjax.inversion.driver import Search, key_data, require_finite, with_pinned_methods
from stabjax.inversion.priors.choice import GivenPrior
from stabjax.inversion.result import Result
from stabjax.inversion.scattering_problem import (
    DataSets,
    ScatteringProblem,
    as_data_sets,
    require_space,
)
from stabjax.inversion.sharding import search_rows
from stabjax.inversion.solution import solution_of
from stabjax.inversion.spaces.base import Space
from stabjax.report import batch as report
from stabjax.report.result import DERIVED
from stabjax.search.memory import History
from stabjax.search.objective import Objective
from stabjax.search.settings import IRRS
from stabjax.uncertainty.verdict import Status, Verdict

_LATER_COLUMNS = ("unreliable", "freedom", "added_error")


@dataclass(frozen=True, repr=False)
class Results(Sequence[Result]):
    """The results of a batch, in the order of its rows."""

    rows: tuple[Result, ...]

    def __len__(self) -> int:
        return len(self.rows)

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> "Results": ...
    def __getitem__(self, index: int | slice) -> "Result | Results":
        return (
            Results(self.rows[index]) if isinstance(index, slice) else self.rows[index].complete()
        )

    def __iter__(self) -> Iterator[Result]:
        return iter(self.rows)

    def columns(self, *, derived: bool = False) -> dict[str, list[Any]]:
        """One list for each quantity and parameter, as `pandas.DataFrame` takes them.

        `derived` adds volume integrals, rms radii and reaction cross sections, which take time.
        """
        columns: dict[str, list[Any]] = {
            "status": [str(row.status) for row in self],
            "caveats": [", ".join(row.caveats) for row in self],
            "warnings": [" ".join(row.warnings) for row in self],
        }
        for name in ("uncertainty", "index", "misfit", "chi2"):
            values = [None if row.status == Status.FAILED else getattr(row, name) for row in self]
            columns[name] = [np.nan if value is None else value for value in values]
        columns["rounds"] = [row.rounds for row in self]
        columns["families"] = [len(row.families) for row in self]
        names = dict.fromkeys(name for row in self for name in row.space.names)
        for name in names:
            heading = f"parameter {name}" if name in (*columns, *_LATER_COLUMNS) else name
            columns[heading] = [row.parameters.get(name, np.nan) for row in self]
        errors = [row.errors or {} for row in self]
        columns |= {f"{name} error": [own.get(name, np.nan) for own in errors] for name in names}
        columns["unreliable"] = [", ".join(row.unreliable) for row in self]
        columns["freedom"] = [row.freedom for row in self]
        columns["added_error"] = [row.added_error for row in self]
        for name in DERIVED if derived else ():
            estimates = [row.derived.get(name) if row.parameters else None for row in self]
            heading = f"derived {name}" if name in columns else name
            columns[heading] = [one.value if one else np.nan for one in estimates]
            columns[f"{heading} error"] = [one.error if one else np.nan for one in estimates]
        return columns

    def __repr__(self) -> str:
        return report.as_text(self.rows)

    def _repr_html_(self) -> str:
        return report.as_html(self.rows)


def invert_batch(
    keys: PRNGKeyArray,
    data: Data | Sequence[DataSets],
    space: Space | Sequence[Space],
    method: str | IRRS = "hybrid",
    *,
    tolerance: float | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    add_error: str | None = None,
    error_model: GivenErrors = None,
    prior: GivenPrior = None,
) -> Results:
    """`invert` for each row of `data` with its own key, on all devices of all processes.

    A row that `invert` would refuse has the status `FAILED`, and the reason as its warning.

    Args:
        data: A data set with a leading axis of rows; a list of such, whose n-th rows are fitted
            together; or a list with what `invert` takes for each row, in any sizes.
        space: One for all rows, or a list with one for each.
        chunk_size: Rows on the devices at a time; by default 32 for each CPU device and 256 for
            each accelerator.
    """
    require_x64()
    rows, bits = _rows(data), _key_rows(keys)
    spaces: list[Any] = (
        list(space) if isinstance(space, list | tuple) else [space] * max(len(rows), 1)
    )
    for one in spaces:
        require_space(one)
    require(
        len(spaces) == max(len(rows), 1),
        f"{len(rows)} rows need one space, or one each, but there are {len(spaces)}.",
    )
    settings = spaces[0].settings(method, tolerance)
    require(
        bits.shape == (len(rows), 2),
        f"{len(rows)} rows need one key each; pass jax.random.split(key, {len(rows)}).",
    )
    if chunk_size is not None:
        whole("chunk_size", chunk_size, 1, 100_000)

    statistics = Statistics.of(add_error, error_model, prior)
    courses = [course_of(row, one, statistics) for row, one in zip(rows, spaces, strict=False)]

    def search(attempts: dict[int, Attempt]) -> list[Ended | InputError]:
        own, keys = [spaces[place] for place in attempts], bits[list(attempts)]
        return _search(list(attempts.values()), keys, own, settings, chunk_size, progress)

    with doing("inverting the batch"):
        outcomes = side_by_side(courses, search)
    return Results(
        tuple(
            _failure(rows[n], spaces[n], settings, bits[n], one)
            if isinstance(one, InputError)
            else one
            for n, one in enumerate(outcomes)
        )
    )


def _search(
    attempts: list[Attempt],
    keys: np.ndarray,
    spaces: list[Space],
    settings: IRRS,
    chunk_size: int | None,
    progress: bool | None,
) -> list[Ended | InputError]:
    with doing("choosing the grids"):
        outcomes: list[Any] = ScatteringProblem.alike([one.data for one in attempts], spaces)
    problems = {
        n: one.with_prior(attempts[n].prior, is_heeded=attempts[n].heeds_prior)
        for n, one in enumerate(outcomes)
        if isinstance(one, ScatteringProblem)
    }
    numbers = list(problems)
    jobs = [(keys[n], problems[n].rough_objective(settings), attempts[n].outset) for n in numbers]
    methods = with_pinned_methods(settings, jobs[0][1]) if jobs else settings

    def final(job: int, points: np.ndarray) -> Objective | None:
        n = numbers[job]
        try:
            problems[n] = problems[n].refined(points)
        except InputError as error:
            outcomes[n] = error
            return None
        return problems[n].objective(settings)

    def result_of(search: Search, verdict: Verdict) -> Result:
        solution = solution_of(verdict, search.objective, settings, search.memory, search.key)
        return search.problem.present(solution, search.objective, verdict)  # type: ignore[return-value]

    with counting(progress, total=len(jobs), unit="row") as advance:
        for job, objective, memory, verdict in search_rows(jobs, methods, chunk_size, final):
            n = numbers[job]
            try:
                if not isinstance(outcomes[n], InputError):
                    require_finite(memory)
                    search = Search(
                        problems[n], settings, objective, memory, tuple(keys[n].tolist())
                    )
                    # At once, since the verdict's arrays are far larger than what is kept of them.
                    outcomes[n] = Ended(search, partial(_itself, result_of(search, verdict)))
            except InputError as error:
                outcomes[n] = error
            advance()
    return outcomes


def _itself(result: Result) -> Result:
    return result


def _key_rows(keys: Any) -> np.ndarray:
    return np.asarray(
        np.array([key_data(key) for key in keys])
        if isinstance(keys, list | tuple)
        else key_data(keys)
    )


def _rows(data: Data | Sequence[DataSets]) -> list[tuple[Data, ...]]:
    entries: Any = data if isinstance(data, list | tuple) else [data]
    batched = [isinstance(entry, Data) and entry.observed.ndim == 2 for entry in entries]
    if not any(batched):
        require(entries is data, "the data has one row; use invert, or give it a leading axis.")
        return [as_data_sets(entry) for entry in entries]
    sets = as_data_sets(entries)
    require(
        all(batched) and len({len(one.observed) for one in sets}) == 1,
        "batches that are fitted together must have the same number of rows.",
    )
    return [tuple(one.row(n) for one in sets) for n in range(len(sets[0].observed))]


def _failure(
    data: tuple[Data, ...], space: Space, settings: IRRS, key: np.ndarray, error: InputError
) -> Result:
    return Result(
        status=Status.FAILED,
        settings=settings,
        warnings=(str(error),),
        parameters={},
        history=History(np.zeros(0), np.zeros(0), np.zeros(0, int), np.zeros(0, int)),
        key=tuple(key.tolist()),
        data=data,
        space=space,
    )

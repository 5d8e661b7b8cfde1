"""The answers to many inversions, kept as arrays. A row becomes a `Result` when it is asked for."""

import dataclasses
import operator
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, overload

import jax
import numpy as np
from jaxtyping import Int, UInt32

from stabjax.base.checks import InputError, Numbers, require
from stabjax.base.page import Reported
from stabjax.base.pytree import joined, take
from stabjax.inversion.box import Box
from stabjax.inversion.data.base import Row, places_of_rows
from stabjax.inversion.driver import NO_FINITE_VALUE
from stabjax.inversion.estimate import Estimate
from stabjax.inversion.findings import Packed, Summary
from stabjax.inversion.presentation import result_of
from stabjax.inversion.priors.marginals import Prior
from stabjax.inversion.result import DERIVED, Result
from stabjax.inversion.solution import BoxSolution, solution_of
from stabjax.inversion.spaces.base import Space
from stabjax.scattering.potentials.norms import Potential
from stabjax.search.memory import History
from stabjax.search.settings import IRRS
from stabjax.uncertainty.verdict import AT_A_BOUND, POOR_FIT, Status

_LATER_COLUMNS = ("unreliable", "freedom", "added_error")


@dataclass(frozen=True, eq=False)
class Stack:
    """Rows of one space and one shape of data. Their arrays have a leading axis."""

    keys: UInt32[np.ndarray, "rows 2"]
    data: Row
    space: Space
    settings: IRRS
    prior: Prior | None
    summary: Summary
    findings: Packed

    def result(self, row: int) -> Result:
        findings, data = self.findings.row(row), tuple(one.row(row) for one in self.data)
        key = tuple(self.keys[row].tolist())
        with jax.enable_x64(True):
            findings = findings.with_its_band(self.space)
            return result_of(findings, data, self.space, self.settings, self.prior, key)

    def taking(self, rows: np.ndarray) -> Self:
        if len(rows) == len(self.keys):
            return self
        return dataclasses.replace(
            self,
            keys=self.keys[rows],
            data=tuple(one.row(rows) for one in self.data),
            summary=take(self.summary, rows),
            findings=self.findings.taking(rows),
        )


@dataclass(frozen=True, eq=False)
class BoxStack:
    """Rows of a `Problem`. Their arrays have a leading axis, the bounds of `space` too."""

    keys: UInt32[np.ndarray, "rows 2"]
    space: Box
    settings: IRRS
    summary: Summary
    findings: Packed

    data = ()

    def result(self, row: int) -> BoxSolution:
        found, box, key = self.findings.row(row), take(self.space, row), self.keys[row]
        if self.summary.failed[row]:
            return BoxSolution(**_of_a_failure(key, self.settings, NO_FINITE_VALUE), space=box)
        search = found.history[: int(found.rounds)], found.minimizers, tuple(key.tolist())
        with jax.enable_x64(True):
            solution = solution_of(found.verdict, box, self.settings, *search)
        return BoxSolution(**vars(solution), space=box, residuals=found.verdict.residuals)

    def taking(self, rows: np.ndarray) -> Self:
        keys, space, summary = take((self.keys, self.space, self.summary), rows)
        return type(self)(keys, space, self.settings, summary, self.findings.taking(rows))


def _of_a_failure(key: np.ndarray, settings: IRRS, reason: object) -> dict[str, Any]:
    return {
        "status": Status.FAILED,
        "settings": settings,
        "warnings": (str(reason),),
        "parameters": {},
        "history": History(np.zeros(0), np.zeros(0), np.zeros(0, int), np.zeros(0, int)),
        "key": tuple(key.tolist()),
    }


@dataclass(frozen=True, eq=False)
class Single:
    """A row that is a result already: one that failed, or one that a user has listed."""

    own: Result | BoxSolution

    @classmethod
    def failed(
        cls, key: np.ndarray, data: Row, space: Space | Box, settings: IRRS, error: InputError
    ) -> Self:
        fields = _of_a_failure(key, settings, error)
        if isinstance(space, Box):
            return cls(BoxSolution(**fields, space=space))
        return cls(Result(**fields, data=data, space=space))

    @property
    def space(self) -> Space | Box:
        return self.own.space

    @property
    def data(self) -> Row:
        return self.own.data if isinstance(self.own, Result) else ()

    @property
    def summary(self) -> Summary:
        one, names = self.own, self.space.names
        found = Summary.of_a_failure(len(names))
        if one.status != Status.FAILED:
            covariance = (
                np.diag(np.full(len(names), np.inf)) if one.covariance is None else one.covariance
            )
            low, high = np.array([(one.ranges or {}).get(n, (-np.inf, np.inf)) for n in names]).T
            fields: dict[str, Any] = {
                "point": one.point,
                "errors": np.sqrt(np.diag(covariance)),
                "reliable": np.array(
                    [one.noise is not None and n not in one.unreliable for n in names]
                ),
                "low": low,
                "high": high,
                "covariance": covariance,
                "chi2": np.nan if one.chi2 is None else one.chi2,
                "stable": one.status == Status.STABLE,
                "settled": one.status != Status.EXHAUSTED,
                "poor_fit": POOR_FIT in one.caveats,
                "at_bound": AT_A_BOUND in one.caveats,
                "failed": False,
                "families": len(one.families),
            }
            found = Summary(
                **fields,
                **{n: getattr(one, n) for n in ("misfit", "index", "uncertainty", "rounds")},
            )
        return jax.tree.map(lambda array: np.asarray(array)[None], found)

    def result(self, row: int) -> Result | BoxSolution:
        return self.own

    def taking(self, rows: np.ndarray) -> Self:
        return self


Part = Stack | BoxStack | Single
# For each row of a batch, its part and its row in that.
Places = Int[np.ndarray, "*rows 2"]


class Results(Reported, Sequence[Result]):
    """The results of a batch, in the order of its rows.

    `estimate` has their numbers as arrays. An integer gives one `Result`, and a slice, a mask or an
    array of integers gives `Results`. Rows that were given along several axes keep that `shape`,
    and are indexed as an array is. The row of a `Problem` is a `Solution`.
    """

    def __init__(self, rows: Iterable[Result]) -> None:
        self._parts: tuple[Part, ...] = tuple(map(Single, rows))
        self._places: Places = np.outer(np.arange(len(self._parts)), [1, 0])
        self._asked: dict[tuple[int, int], Any] = {}  # which keep their derived values

    @classmethod
    def _of(cls, parts: Iterable[Part], places: Places) -> Self:
        results = cls(())
        results._parts, results._places = tuple(parts), places
        return results

    @classmethod
    def _joined(cls, batches: Sequence["Results"]) -> Self:
        firsts = np.cumsum([0, *(len(one._parts) for one in batches)])
        places = [
            one._places + np.array([first, 0]) for one, first in zip(batches, firsts, strict=False)
        ]
        parts = (part for one in batches for part in one._parts)
        return cls._of(parts, np.concatenate([np.zeros((0, 2), int), *places]))

    def _trimmed(self) -> Self:
        """Without the rows that a selection has left out."""
        kept, numbers = np.unique(self._flat, axis=0, return_inverse=True)
        used, firsts, owners = np.unique(kept[:, 0], return_index=True, return_inverse=True)
        rows = np.split(kept[:, 1], firsts[1:])
        parts = [self._parts[n].taking(own) for n, own in zip(used, rows, strict=False)]
        places = np.column_stack([owners, np.arange(len(kept)) - firsts[owners]])
        return self._of(parts, places[numbers.reshape(self.shape)])

    @property
    def _flat(self) -> Places:
        return self._places.reshape(-1, 2)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._places.shape[:-1]

    def reshape(self, shape: int | Sequence[int]) -> Self:
        """The same rows along other axes; -1 gives them all in one."""
        return self._of(self._parts, self._flat[np.arange(len(self._flat)).reshape(shape)])

    def __len__(self) -> int:
        return len(self._places)

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice | tuple[Any, ...] | Numbers) -> "Results": ...
    def __getitem__(self, index: Any) -> "Result | Results":
        places = self._places[places_of_rows(self.shape, index)]
        if places.ndim > 1:
            return self._of(self._parts, places)
        part, row = place = tuple(places.tolist())
        if place not in self._asked:
            self._asked[part, row] = self._parts[part].result(row).complete()
        return self._asked[part, row]

    def __iter__(self) -> Iterator[Any]:
        if self.shape[1:]:
            yield from (self._of(self._parts, places) for places in self._places)
            return
        for part, row in self._places.tolist():
            yield self._asked.get((part, row)) or self._parts[part].result(row)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Results)
            and self.shape == other.shape
            and all(map(operator.eq, self, other))
        )

    __hash__ = None  # type: ignore[assignment]

    @property
    def rows(self) -> tuple[Result, ...]:
        return tuple(self.reshape(-1))

    @cached_property
    def estimate(self) -> Estimate:
        """What `estimate` gives for each row, with the axes of the rows first, as NumPy arrays.

        Where the rows' spaces differ, a parameter that a row lacks is NaN. If their potentials are
        of different kinds, `potential` is None.
        """
        require(bool(self._parts), "this batch has no rows, and so no parameters.")
        used, owners = np.unique(self._flat[:, 0], return_inverse=True)
        parts = [self._parts[n] for n in used] or [self._parts[0]]
        summaries, spaces = [part.summary for part in parts], [part.space for part in parts]
        order = np.cumsum([0, *(len(one.point) for one in summaries)])[owners] + self._flat[:, 1]
        order = order.reshape(self.shape)
        names = tuple(dict.fromkeys(name for space in spaces for name in space.names))
        summary = take(
            joined(*(_among(names, *one) for one in zip(spaces, summaries, strict=True))), order
        )

        is_alike = all(space.names == names for space in spaces)
        potentials = _potentials(spaces, summaries) if is_alike else None
        named = (
            spaces[0].by_name if is_alike else lambda a: {n: a[..., i] for i, n in enumerate(names)}
        )
        has_errors = any(not np.isnan(one.chi2[~one.failed]).all() for one in summaries)
        return Estimate.of(summary, names, named, take(potentials, order), has_errors)

    def columns(self, *, derived: bool = False) -> dict[str, list[Any]]:
        """One list for each quantity and parameter, as `pandas.DataFrame` takes them.

        It makes a `Result` of every row; `estimate` has the numbers at once. `derived` adds volume
        integrals, rms radii and reaction cross sections, which take time.
        """
        spaces = (self._parts[n].space for n in dict.fromkeys(self._flat[:, 0].tolist()))
        names = list(dict.fromkeys(name for space in spaces for name in space.names))
        columns: dict[str, list[Any]] = {heading: [] for heading in _cells(None, names, derived)}
        for result in self.reshape(-1):
            for heading, cell in _cells(result, names, derived).items():
                columns[heading].append(cell)
        return columns


def _among(names: tuple[str, ...], space: Space | Box, summary: Summary) -> Summary:
    """With a column for each of these parameters."""
    if space.names == names:
        return summary
    places = [space.names.index(name) if name in space.names else -1 for name in names]

    def spread(array: np.ndarray) -> np.ndarray:
        for axis in range(1, array.ndim):
            spare = np.full_like(array.take([0], axis), array.dtype != bool and np.nan)
            array = np.concatenate([array, spare], axis).take(places, axis)
        return array

    return jax.tree.map(spread, summary)


def _potentials(spaces: Sequence[Any], summaries: Sequence[Summary]) -> Potential | None:
    """A row that has failed may have a space that never met its data, and borrows another's."""
    if any(isinstance(space, Box) for space in spaces):
        return None
    sound = [space for space, one in zip(spaces, summaries, strict=True) if not one.failed.all()]
    try:
        with jax.enable_x64(True):
            potentials = [
                jax.device_get(
                    (sound[0] if sound and one.failed.all() else space).potential(one.point)
                )
                for space, one in zip(spaces, summaries, strict=True)
            ]
    except InputError:  # a loaded batch without its function
        return None
    return joined(*potentials) if len({*map(jax.tree.structure, potentials)}) == 1 else None


def _cells(row: Result | None, names: Sequence[str], derived: bool) -> dict[str, Any]:
    """One row of `columns`. None gives the headings."""

    def number(name: str) -> Any:
        value = None if row is None or row.status == Status.FAILED else getattr(row, name)
        return np.nan if value is None else value

    cells: dict[str, Any] = {
        "status": row and str(row.status),
        "caveats": row and ", ".join(row.caveats),
        "warnings": row and " ".join(row.warnings),
        **{name: number(name) for name in ("uncertainty", "index", "misfit", "chi2")},
        "rounds": row and row.rounds,
        "families": row and len(row.families),
    }
    values, errors = (row.parameters, row.errors or {}) if row else ({}, {})
    for name in names:
        cells[f"parameter {name}" if name in (*cells, *_LATER_COLUMNS) else name] = values.get(
            name, np.nan
        )
    cells |= {f"{name} error": errors.get(name, np.nan) for name in names}
    cells["unreliable"] = row and ", ".join(row.unreliable)
    cells |= {"freedom": row and row.freedom, "added_error": getattr(row, "added_error", None)}
    for name in DERIVED if derived else ():
        one = row.derived.get(name) if isinstance(row, Result) else None
        heading = f"derived {name}" if name in cells else name
        cells |= {
            heading: one.value if one else np.nan,
            f"{heading} error": one.error if one else np.nan,
        }
    return cells

"""What `invert_batch` was given, row by row."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from jaxtyping import PRNGKeyArray, UInt32

from stabjax.base.checks import InputError, require
from stabjax.batches.mapped import usual_chunk_size
from stabjax.inversion.batch import Single
from stabjax.inversion.data.base import Data, Row
from stabjax.inversion.data.measured import NormalizedData
from stabjax.inversion.driver import key_data
from stabjax.inversion.options import Options
from stabjax.inversion.scattering_problem import DataSets, as_data_sets, require_space
from stabjax.inversion.spaces.base import Space
from stabjax.search.screening import Sample
from stabjax.search.settings import IRRS


@dataclass(frozen=True, eq=False)
class Rows:
    keys: UInt32[np.ndarray, "rows 2"]
    stacked: Row  # data sets with a leading axis; or none, if each row is `listed`
    listed: Sequence[Row]
    spaces: Sequence[Space]  # one for each row, or one for all
    settings: IRRS
    options: Options
    shape: tuple[int, ...]  # in which the rows were given; here they are flat

    @classmethod
    def of(
        cls,
        keys: PRNGKeyArray,
        data: Data | Sequence[DataSets],
        space: Space | Sequence[Space],
        method: str | IRRS,
        tolerance: float | None,
        options: Options,
    ) -> Self:
        stacked, listed = _stacked_or_listed(data)
        shape = stacked[0].batch_shape if stacked else (len(listed),)
        count, stacked = math.prod(shape), tuple(one.flattened() for one in stacked)
        spaces: list[Any] = list(space) if isinstance(space, list | tuple) else [space]
        require(
            not isinstance(space, list | tuple) or len(spaces) == max(count, 1),
            f"{count} rows need one space, or one each, but there are {len(spaces)}.",
        )
        for one in spaces:
            require_space(one)
        words = keys_of_rows(keys, shape)
        settings = spaces[0].settings_on(stacked or [*listed, ()][0], method, tolerance)
        frozen = {id(one): one for one in spaces}
        frozen = {number: one.frozen() for number, one in frozen.items()}
        spaces = [frozen[id(one)] for one in spaces]
        return cls(words, stacked, listed, spaces, settings, options, shape)

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def usual_chunk_size(self) -> int:
        is_costly = any(one.is_smooth or one.tail for one in self.spaces)
        return usual_chunk_size(is_costly, max(len(one.names) for one in self.spaces))

    def data(self, row: int) -> Row:
        return tuple(one.row(row) for one in self.stacked) or self.listed[row]

    def space(self, row: int) -> Space:
        return self.spaces[row if self.spaces[1:] else 0]

    def failure(self, row: int, error: InputError) -> Single:
        return Single.failed(self.keys[row], self.data(row), self.space(row), self.settings, error)

    @cached_property
    def samples(self) -> dict[int, Sample]:
        """The first of those that all chunks share, by their numbers."""
        return {}

    @cached_property
    def has_one_k(self) -> bool:
        return all(np.all(one.k == one.k[:1]) for one in self.stacked)

    def refusals(self, numbers: range) -> dict[int, Single]:
        """The rows whose data `invert` would refuse."""
        is_plain = np.full(len(numbers), bool(self.stacked))
        for one in self.stacked:
            is_plain &= _are_plainly_sound(one.row(slice(numbers.start, numbers.stop)))
        # What the rows have in common is checked in the first of those.
        plain = np.flatnonzero(is_plain)[:1] + numbers.start
        doubtful = numbers if self._refused(plain) else np.flatnonzero(~is_plain) + numbers.start
        return self._refused(doubtful)

    def _refused(self, numbers: Iterable[int]) -> dict[int, Single]:
        refused = {}
        for row in map(int, numbers):
            try:
                self.options.check(self.data(row))
            except InputError as error:
                refused[row] = self.failure(row, error)
        return refused

    def most_precise(self, numbers: np.ndarray) -> int:
        """Of some stacked rows, the one whose grid will do for all."""
        shares = np.zeros(len(numbers))
        for one in (sets.row(numbers) for sets in self.stacked):
            if one.error is not None:
                with np.errstate(divide="ignore"):
                    shares += np.mean(np.abs(one.observed) / one.error, axis=1)
        return int(numbers[np.argmax(shares)])


def keys_of_rows(keys: PRNGKeyArray, shape: tuple[int, ...]) -> UInt32[np.ndarray, "rows 2"]:
    count = math.prod(shape)
    words = np.array([*map(key_data, keys)] if isinstance(keys, list | tuple) else key_data(keys))
    require(
        words.shape in ((count, 2), (*shape, 2)),
        f"{count} rows need one key each; pass jax.random.split(key, {count}).",
    )
    return words.reshape(count, 2)


def _are_plainly_sound(data: Data) -> np.ndarray:
    """For each row, so that few need a check of their own."""
    values, errors = data.observed, 1.0 if data.error is None else data.error
    with np.errstate(invalid="ignore"):
        is_usual = np.isfinite(values) & np.isfinite(errors) & (errors > 0)
        if isinstance(data, NormalizedData):
            is_usual &= values > 0 if data._is_relative else np.abs(values) <= 1
        has_a_signal = (data.signal != 0).any(axis=1)
    is_plain = np.isfinite(data.k) & (data.k > 0) & (data.covariance is None)
    return is_plain & is_usual.all(axis=1) & has_a_signal


def _stacked_or_listed(data: Data | Sequence[DataSets]) -> tuple[Row, list[Row]]:
    entries: Any = data if isinstance(data, list | tuple) else [data]
    batched = [isinstance(entry, Data) and entry.observed.ndim > 1 for entry in entries]
    if not any(batched):
        require(entries is data, "the data has one row; use invert, or give it a leading axis.")
        return (), [as_data_sets(entry) for entry in entries]
    sets = as_data_sets(entries)
    require(
        all(batched) and len({one.batch_shape for one in sets}) == 1,
        "batches that are fitted together must have the same rows.",
    )
    return sets, []

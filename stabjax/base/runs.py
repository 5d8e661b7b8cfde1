"""A table in which most numbers repeat their neighbours, kept without the repeats."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int, UInt8

from stabjax.base.rows import Table


class Runs(NamedTuple):
    changes: UInt8[np.ndarray, "rows bytes"]  # a bit for each number that differs from the last
    values: Float[np.ndarray, " values"]  # those numbers, row after row
    starts: Int[np.ndarray, " rows+1"]  # of each row among them

    @classmethod
    def of(cls, table: Table) -> Self:
        bits, differs = table.view(np.uint64), np.ones(table.shape, bool)
        np.not_equal(bits[:, 1:], bits[:, :-1], out=differs[:, 1:])
        return cls.from_changes(np.packbits(differs, axis=1), table[differs])

    @classmethod
    def from_changes(cls, changes: np.ndarray, values: np.ndarray) -> Self:
        return cls(
            changes, values, np.append(0, np.bitwise_count(changes).sum(axis=1, dtype=int).cumsum())
        )

    def row(self, index: int, width: int) -> Float[np.ndarray, " columns"]:
        places = np.unpackbits(self.changes[index], count=width).cumsum(dtype=int)
        return self.values[self.starts[index] + places - 1]

    def taking(self, rows: np.ndarray) -> Self:
        values = [self.values[self.starts[n] : self.starts[n + 1]] for n in rows]
        return self.from_changes(self.changes[rows], np.concatenate(values))

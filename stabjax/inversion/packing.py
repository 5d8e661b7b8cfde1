"""The rows of a pytree as one table, which is kept without the numbers that repeat a neighbour."""

import math
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree, UInt8


class Packed(NamedTuple):
    """In a row, the arrays lie one after another, with real parts before imaginary ones."""

    shapes: PyTree  # of one row
    changes: UInt8[np.ndarray, "rows bytes"]  # a bit for each number that differs from the last
    values: Float[np.ndarray, " values"]  # those numbers, row after row
    starts: Int[np.ndarray, " rows+1"]  # of each row among them

    @classmethod
    def of(cls, rows: PyTree) -> Self:
        columns = []
        for leaf in map(np.asarray, jax.tree.leaves(rows)):
            flat = leaf.reshape(len(leaf), -1)
            columns += [flat.real, flat.imag] if flat.dtype.kind == "c" else [flat]
        table = np.concatenate(columns, axis=1, dtype=float)
        bits, differs = table.view(np.uint64), np.ones(table.shape, bool)
        np.not_equal(bits[:, 1:], bits[:, :-1], out=differs[:, 1:])
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), rows)
        return cls.from_changes(shapes, np.packbits(differs, axis=1), table[differs])

    @classmethod
    def from_changes(cls, shapes: PyTree, changes: np.ndarray, values: np.ndarray) -> Self:
        counts = np.bitwise_count(changes).sum(axis=1, dtype=int)
        return cls(shapes, changes, values, np.append(0, counts.cumsum()))

    @property
    def widths(self) -> list[int]:
        leaves = jax.tree.leaves(self.shapes)
        return [math.prod(leaf.shape) * (1 + (leaf.dtype.kind == "c")) for leaf in leaves]

    def row(self, index: int) -> PyTree:
        ends = np.cumsum(self.widths)
        places = np.unpackbits(self.changes[index], count=ends[-1]).cumsum(dtype=int)
        parts = iter(np.split(self.values[self.starts[index] + places - 1], ends[:-1]))

        def array(like: jax.ShapeDtypeStruct) -> np.ndarray:
            part = next(parts)
            if like.dtype.kind == "c":  # without arithmetic, which would make an infinite part NaN
                part = part.reshape(2, -1).T.copy().view(complex)
            return part.reshape(like.shape).astype(like.dtype)

        return jax.tree.map(array, self.shapes)

    def taking(self, rows: np.ndarray) -> Self:
        values = [self.values[self.starts[n] : self.starts[n + 1]] for n in rows]
        return self.from_changes(self.shapes, self.changes[rows], np.concatenate(values))

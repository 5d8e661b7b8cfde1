"""The arguments of many cases of one function, inside a traced program."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from stabjax.base.checks import EitherArray


@dataclass(frozen=True)
class Cases:
    """An array that is mapped has a leading axis of `count`. The others serve every case."""

    structure: PyTreeDef
    arrays: list[Array]
    is_mapped: tuple[bool, ...]
    count: int

    @classmethod
    def of(cls, shared: PyTree, rows: PyTree) -> Self:
        """For a function of these two, and of one row."""
        arrays, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, (shared, rows)))
        first = len(jax.tree.leaves(shared))
        return cls(
            structure, arrays, tuple(n >= first for n in range(len(arrays))), len(arrays[-1])
        )

    def __getitem__(self, index: Array | int) -> tuple[PyTree, ...]:
        return self.structure.unflatten(self._each(lambda array: array[index]))

    def _each(self, change: Callable[[Array], Array]) -> list[Array]:
        return [
            change(a) if flag else a for a, flag in zip(self.arrays, self.is_mapped, strict=True)
        ]

    def stacked(self) -> tuple[PyTree, ...]:
        """The arguments, with a leading axis on every array."""
        pairs = zip(self.arrays, self.is_mapped, strict=True)
        arrays = [a if flag else lax.broadcast(a, (self.count,)) for a, flag in pairs]
        return self.structure.unflatten(arrays)

    def map(
        self, function: Callable[..., PyTree], at_once: int, first: EitherArray | None = None
    ) -> PyTree:
        """`function(*case)` for each, with so many side by side."""
        return self.in_blocks(lambda block: block._side_by_side(function), at_once, first)

    def _side_by_side(self, function: Callable[..., PyTree]) -> PyTree:
        """`vmap`, which one case does without: it would make every loop select its results."""
        if self.count == 1:
            return jax.tree.map(lambda a: jnp.asarray(a)[None], function(*self[0]))
        axes = [0 if flag else None for flag in self.is_mapped]
        return jax.vmap(
            lambda *arrays: function(*self.structure.unflatten(arrays)), axes, axis_size=self.count
        )(*self.arrays)

    def in_blocks(
        self, function: Callable[[Self], PyTree], size: int, first: EitherArray | None = None
    ) -> PyTree:
        """`function` of each block of about `size` cases, with its outputs joined.

        Blocks beyond the `first` so many cases may be left out.
        """
        blocks = round(self.count / max(size, 1))
        if blocks <= 1:
            return function(self)
        size = -(-self.count // blocks)
        if size > 8:  # whole vector registers
            size = min(self.count, -(-size // 8) * 8)

        # Slices are clamped, so the last block overlaps its neighbour and nothing needs padding.
        @jax.jit  # so that asking for its shapes and calling it trace it only once
        def of_a_block(cases: list[Array], start: Array) -> PyTree:
            own = replace(self, arrays=cases)
            arrays = own._each(lambda array: lax.dynamic_slice_in_dim(array, start, size))
            return function(replace(self, arrays=arrays, count=size))

        def fill(number: Array, outputs: PyTree) -> PyTree:
            return jax.tree.map(
                lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, number * size, 0),
                outputs,
                of_a_block(self.arrays, number * size),
            )

        shapes = of_a_block.eval_shape(self.arrays, 0)
        empty = jax.tree.map(lambda a: jnp.zeros((self.count, *a.shape[1:]), a.dtype), shapes)
        needed = self.count if first is None else first
        return lax.fori_loop(0, (needed + size - 1) // size, fill, empty)

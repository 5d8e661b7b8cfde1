"""Run a kernel on one case, with the cases of every enclosing `vmap` as its last axis.

A recurrence is fast when the batch is its last axis (its "lanes") and, on a CPU, when the batch
comes in chunks that stay in cache. An accelerator launches several kernels for each pass of a loop,
so there short loops are written out.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from stabjax.base.tuning.batching import Cases, gathered
from stabjax.base.tuning.xla import as_one_kernel

T = TypeVar("T")
Kernel = Callable[..., tuple[Array, ...]]

# Numbers in one working array of a chunk. An accelerator's limit only bounds its memory.
CPU_CHUNK = 2**14
ACCELERATOR_CHUNK = 2**26
# Loops along the lanes reach full speed at this width, which is worth a chunk this much larger.
_FULL_WIDTH, _LARGEST_STRETCH = 128, 16
# The most passes that are written out as one. The time to compile grows faster than their number.
_LONGEST_UNROLLED = 48


def along_lanes(footprint: int) -> int:
    """The footprint to declare for a kernel whose inner loops run along the lanes."""
    return max(min(footprint, CPU_CHUNK // _FULL_WIDTH), footprint // _LARGEST_STRETCH)


def unrolling(on_cpu: bool) -> int:
    """The `unroll` of a kernel's loops."""
    return 1 if on_cpu else _LONGEST_UNROLLED


def written_out(arrays: T) -> T:
    """The same arrays, which an accelerator must keep in memory, with the lanes next to each other.

    Left to itself, XLA gives the arrays of one kernel several layouts, and turns them to and fro.
    """
    flat = lax.optimization_barrier(jax.tree.map(jnp.ravel, arrays))
    return jax.tree.map(lambda new, old: new.reshape(old.shape), flat, arrays)


def in_lanes(kernel: Kernel, footprint: int, *arguments: Array) -> tuple[Array, ...]:
    """`kernel(*arguments, on_cpu=...)` for one case.

    The kernel sees and returns arrays with one more axis, the last, and treats its entries
    independently. It must be hashable and close over no traced value, and its form for a CPU must
    run anywhere. `footprint` is the size of its largest working array, for one case.
    """
    return gathered(_InLanes(kernel, footprint), *arguments)


@dataclass(frozen=True)
class _InLanes:
    kernel: Kernel
    footprint: int

    def one(self, *case: Array) -> tuple[Array, ...]:
        rows = (jnp.asarray(array)[None] for array in case)
        return tuple(out[0] for out in _on_rows(self.kernel, True, *rows))

    def many(self, cases: Cases, on_cpu: bool) -> list[Array]:
        run: Callable[..., list[Array]] = partial(_on_rows, self.kernel, on_cpu)
        run, chunk = (as_one_kernel(run), CPU_CHUNK) if on_cpu else (run, ACCELERATOR_CHUNK)
        return cases.in_blocks(lambda block: run(*block.stacked()), chunk // self.footprint)


@partial(jax.jit, static_argnums=(0, 1))  # for its cache: a kernel is traced once for each width
def _on_rows(kernel: Kernel, on_cpu: bool, *rows: Array) -> list[Array]:
    outputs = kernel(*(jnp.moveaxis(array, 0, -1) for array in rows), on_cpu=on_cpu)
    return [jnp.moveaxis(out, -1, 0) for out in outputs]


_SMALL_PRODUCT = 2048  # multiplications
_FEW_TERMS = 4  # a CPU adds so many in half the time if their sum is written out


def product(first: Array | np.ndarray, second: Array | np.ndarray) -> Array:
    """`first @ second`, for vectors and matrices.

    Under `vmap` XLA calls a library for each small product, where a sum joins its neighbours.
    """
    if first.size * math.prod(second.shape[1:]) > _SMALL_PRODUCT:
        return first @ second
    if second.ndim == 1 and 0 < len(second) <= _FEW_TERMS:
        terms = [first[..., n] * second[n] for n in range(len(second))]
        return sum(terms[1:], terms[0])
    if second.ndim == 1:
        return jnp.sum(first * second, axis=-1)
    return jnp.sum(first[..., None] * second, axis=-2)

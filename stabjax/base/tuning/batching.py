"""Let every enclosing `vmap` join one flat batch, and lay that out for the platform.

`vmap` runs all cases side by side, each loop for as long as the longest needs, and it fixes that
while tracing, when the platform is not yet known. A primitive does better: its batching rule only
collects axes, and its lowering is told the platform. The plain fallback leaves it all to `vmap`.

A recurrence is fast when the batch is its last axis (its "lanes") and, on a CPU, when the batch
comes in chunks that stay in cache. An accelerator launches several kernels for each pass of a loop,
so there short loops are written out.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from stabjax.base.checks import is_traced
from stabjax.base.tuning import is_a_cpu, offered
from stabjax.base.tuning.xla import as_one_kernel

T = TypeVar("T")

_ACCELERATOR_GROUP = 2048  # cases side by side, which only bounds the memory
Kernel = Callable[..., tuple[Array, ...]]

# Numbers in one working array of a chunk. An accelerator's limit only bounds its memory.
CPU_CHUNK = 2**14
ACCELERATOR_CHUNK = 2**26
# Loops along the lanes reach full speed at this width, which is worth a chunk this much larger.
_FULL_WIDTH, _LARGEST_STRETCH = 128, 16
# The most passes that are written out as one. The time to compile grows faster than their number.
_LONGEST_UNROLLED = 48


@dataclass(frozen=True)
class Cases:
    """The arguments of many cases of one function.

    An array that is mapped has a leading axis of `count`. The others serve every case.
    """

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
        self, function: Callable[..., PyTree], at_once: int, first: Array | None = None
    ) -> PyTree:
        """`function(*case)` for each, with so many side by side. For `first`, see `in_blocks`."""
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
        self, function: Callable[[Self], PyTree], size: int, first: Array | None = None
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


class Work(Protocol):
    """A function in two forms. It is hashable."""

    def one(self, *arguments: PyTree) -> PyTree:
        """For one case, on any platform. This is the form that is differentiated."""

    def many(self, cases: Cases, on_cpu: bool, /) -> PyTree:
        """The same outputs, with a leading axis."""


def gathered(work: Work, *arguments: PyTree) -> PyTree:
    """`work.one(*arguments)`, computed by `work.many` for the cases of all enclosing maps."""
    if _gather is None:
        return work.one(*arguments)
    arrays, structure = jax.tree.flatten(arguments)
    shapes = [jax.ShapeDtypeStruct(np.shape(a), jnp.result_type(a)) for a in arrays]
    with _without_a_mesh():
        blanks = jax.tree.unflatten(structure, shapes)
        trace, outputs = jax.make_jaxpr(work.one, return_shape=True)(*blanks)
    if is_traced(trace.consts):  # a user's function reads a traced value, which lowering cannot
        return work.one(*arguments)
    outputs, returned = jax.tree.flatten(outputs)
    call = _Call(work, structure, tuple((one.shape, one.dtype) for one in outputs))
    return jax.tree.unflatten(returned, _bound(call, arrays))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _bound(call: "_Call", arrays: list[Array]) -> list[Array]:
    return list(_gather.bind(*arrays, call=call, batch=(), is_mapped=(False,) * len(arrays)))


@_bound.defjvp
def _differentiate_one(call: "_Call", arrays: tuple[PyTree], tangents: tuple[PyTree]) -> Any:
    def one(arrays: list[Array]) -> list[Array]:
        return jax.tree.leaves(call.work.one(*call.structure.unflatten(arrays)))

    return jax.jvp(one, arrays, tangents)


def in_turn(function: Callable[..., T], *arguments: PyTree) -> T:
    """`function(*arguments)`. Under `vmap`, a CPU takes the cases one after another.

    Then no case waits for another's loops. Code that calls LAPACK must go through this too: given a
    batch, LAPACK waits for threads of XLA's own pool, and hangs if each core is a device that does
    so. `function` must be hashable.
    """
    return gathered(_InTurn(function), *arguments)


@dataclass(frozen=True)
class _InTurn:
    function: Callable[..., PyTree]

    def one(self, *arguments: PyTree) -> PyTree:
        return jax.jit(self.function)(*arguments)

    def many(self, cases: Cases, on_cpu: bool) -> PyTree:
        return cases.map(self.one, 1 if on_cpu else _ACCELERATOR_GROUP)


@dataclass(frozen=True)
class _Call:
    work: Work
    structure: PyTreeDef
    outputs: tuple[tuple[tuple[int, ...], np.dtype], ...]  # of one case

    def __repr__(self) -> str:
        return repr(self.work)


def _without_a_mesh() -> Any:
    """The work knows nothing of meshes, so it is traced outside any."""
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def _run(
    *arrays: Array, call: _Call, batch: tuple[int, ...], is_mapped: tuple[bool, ...], on_cpu: bool
) -> list[Array]:
    count = math.prod(batch)
    rows = [
        a.reshape(count, *a.shape[len(batch) :]) if flag else a
        for a, flag in zip(arrays, is_mapped, strict=True)
    ]
    if not count:
        return [jnp.zeros(batch + shape, dtype) for shape, dtype in call.outputs]
    outputs = call.work.many(Cases(call.structure, rows, is_mapped, count), on_cpu)
    return [out.reshape(batch + out.shape[1:]) for out in jax.tree.leaves(outputs)]


def _shapes(*arrays: Any, call: _Call, batch: tuple[int, ...], is_mapped: tuple[bool, ...]) -> Any:
    """Under a caller's mesh, the outputs are laid out like the argument that is split the most."""

    def axes(array: Any, is_mapped: bool) -> Any:
        return array.sharding.spec[: len(batch)] if is_mapped else (None,) * len(batch)

    varying = max(arrays, key=lambda array: len(array.manual_axis_type.varying))
    split = max(map(axes, arrays, is_mapped), key=lambda spec: sum(map(bool, spec)))
    layout = varying.sharding.update(spec=split)
    return [
        varying.update(shape=batch + shape, dtype=dtype, weak_type=False, sharding=layout)
        for shape, dtype in call.outputs
    ]


def _lower(context: Any, *arguments: Any, platform: str, **settings: Any) -> Any:
    with _without_a_mesh():
        inputs = [jax.core.ShapedArray(a.shape, a.dtype) for a in context.avals_in]
        lower = offered("jax.interpreters.mlir", "lower_fun")(_run)
        on_cpu = is_a_cpu(platform)
        return lower(context.replace(avals_in=inputs), *arguments, on_cpu=on_cpu, **settings)


def _collect_axis(
    mapped: Any,
    arrays: Sequence[Array],
    axes: Sequence[int | None],
    *,
    call: _Call,
    batch: tuple[int, ...],
    is_mapped: tuple[bool, ...],
) -> tuple[Sequence[Array], Sequence[int | None]]:
    if all(axis is None for axis in axes):
        outputs = _gather.bind(*arrays, call=call, batch=batch, is_mapped=is_mapped)
        return outputs, [None] * len(outputs)

    def with_all_axes(array: Array, axis: int | None, has_the_others: bool) -> Array:
        if axis is None:
            return lax.broadcast(array, (mapped.size,)) if has_the_others else array
        if has_the_others or not batch:
            return jnp.moveaxis(array, axis, 0)
        return jnp.moveaxis(lax.broadcast(array, batch), len(batch) + axis, 0)

    outputs = _gather.bind(
        *map(with_all_axes, arrays, axes, is_mapped),
        call=call,
        batch=(mapped.size, *batch),
        is_mapped=tuple(f or axis is not None for f, axis in zip(is_mapped, axes, strict=True)),
    )
    return outputs, [0] * len(outputs)


@partial(jax.jit, static_argnames=("call", "batch", "is_mapped"))
def _run_eagerly(*arrays: Array, **settings: Any) -> Any:
    return _gather.bind(*arrays, **settings)


def _evaluate(*arrays: Array, **settings: Any) -> Any:
    with jax.disable_jit(False):
        return _run_eagerly(*arrays, **settings)


def _primitive() -> Any:
    """None if this JAX lacks any of the parts that it is made of."""
    parts = primitive, batchers, register, _ = (
        offered("jax.extend.core", "Primitive"),
        offered("jax.interpreters.batching", "fancy_primitive_batchers"),
        offered("jax.interpreters.mlir", "register_lowering"),
        offered("jax.interpreters.mlir", "lower_fun"),
    )
    if any(part is None for part in parts):
        return None
    gather = primitive("stabjax_gathered")
    gather.multiple_results = True
    gather.def_impl(_evaluate)
    gather.def_abstract_eval(_shapes)
    batchers[gather] = _collect_axis
    register(gather, partial(_lower, platform="accelerator"))
    register(gather, partial(_lower, platform="cpu"), platform="cpu")
    return gather


_gather = _primitive()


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


def computed_once(arrays: T) -> T:
    """The same arrays. On a CPU, XLA would otherwise repeat their arithmetic at each use."""
    return gathered(_ComputedOnce(), arrays)


@dataclass(frozen=True)
class _ComputedOnce:
    def one(self, arrays: PyTree) -> PyTree:
        return arrays

    def many(self, cases: Cases, on_cpu: bool) -> list[Array]:
        arrays = jax.tree.leaves(cases.stacked())
        return as_one_kernel(lambda *same: [*same])(*arrays) if on_cpu else arrays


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

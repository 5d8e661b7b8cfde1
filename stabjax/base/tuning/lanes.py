"""Run a kernel on one case, and let every enclosing `vmap` join one flat batch.

A recurrence is fast when the batch is its last axis (its "lanes") and, on a CPU, when the batch
comes in chunks that stay in cache. `vmap` gives neither. A primitive does: its batching rule only
collects axes, and the layout is chosen once, when the platform is known. The plain fallback leaves
the batch to `vmap`.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from stabjax.base.tuning import offered
from stabjax.base.tuning.xla import as_one_kernel

Kernel = Callable[..., tuple[Array, ...]]

# Numbers in one working array of a chunk. An accelerator's limit only bounds its memory.
CPU_CHUNK = 2**14
ACCELERATOR_CHUNK = 2**26
# Loops along the lanes reach full speed at this width, which is worth a chunk this much larger.
_FULL_WIDTH, _LARGEST_STRETCH = 128, 16


def along_lanes(footprint: int) -> int:
    """The footprint to declare for a kernel whose inner loops run along the lanes."""
    return max(min(footprint, CPU_CHUNK // _FULL_WIDTH), footprint // _LARGEST_STRETCH)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def in_lanes(kernel: Kernel, footprint: int, *arguments: Array) -> tuple[Array, ...]:
    """`kernel(*arguments)` for one case.

    The kernel sees and returns arrays with one more axis, the last, and treats its entries
    independently. It must be hashable and close over no traced value. `footprint` is the size of
    its largest working array, for one case.
    """
    if _lanes is None:
        return _in_one_lane(kernel, *arguments)
    return tuple(_lanes.bind(*arguments, kernel=kernel, footprint=footprint, batch_axes=0))


@in_lanes.defjvp
def _differentiate_the_kernel(
    kernel: Kernel, footprint: int, arguments: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    return jax.jvp(partial(_in_one_lane, kernel), arguments, tangents)


def _in_one_lane(kernel: Kernel, *case: Array) -> tuple[Array, ...]:
    return tuple(out[..., 0] for out in kernel(*(jnp.asarray(array)[..., None] for array in case)))


@partial(jax.jit, static_argnums=0)  # for its cache: a kernel is traced once for each width
def _on_rows(kernel: Kernel, *rows: Array) -> list[Array]:
    outputs = kernel(*(jnp.moveaxis(array, 0, -1) for array in rows))
    return [jnp.moveaxis(out, -1, 0) for out in outputs]


def _run(
    *arguments: Array, kernel: Kernel, footprint: int, batch_axes: int, on_cpu: bool
) -> list[Array]:
    batch = arguments[0].shape[:batch_axes]
    count = math.prod(batch)
    rows = [array.reshape(count, *array.shape[batch_axes:]) for array in arguments]

    run_rows: Callable[..., list[Array]] = partial(_on_rows, kernel)
    run_rows, chunk = (
        (as_one_kernel(run_rows), CPU_CHUNK) if on_cpu else (run_rows, ACCELERATOR_CHUNK)
    )
    chunks = round(count / max(1, chunk // footprint))
    outputs = run_rows(*rows) if chunks <= 1 else _in_chunks(run_rows, rows, chunks)
    return [out.reshape(*batch, *out.shape[1:]) for out in outputs]


def _in_chunks(function: Callable[..., list[Array]], rows: list[Array], chunks: int) -> list[Array]:
    count = len(rows[0])
    width = -(-count // chunks)
    if width > 8:  # whole vector registers
        width = min(count, -(-width // 8) * 8)

    # Slices are clamped, so the last chunk overlaps its neighbour and nothing needs padding.
    def fill(index: Array, outputs: list[Array]) -> list[Array]:
        parts = function(*(lax.dynamic_slice_in_dim(a, index * width, width) for a in rows))
        return [
            lax.dynamic_update_slice_in_dim(out, part, index * width, 0)
            for out, part in zip(outputs, parts, strict=True)
        ]

    shapes = jax.eval_shape(function, *(array[:width] for array in rows))
    empty = [jnp.zeros((count, *out.shape[1:]), out.dtype) for out in shapes]
    return lax.fori_loop(0, -(-count // width), fill, empty)


def _shapes(*arguments: Any, kernel: Kernel, footprint: int, batch_axes: int) -> list[Any]:
    batch = arguments[0].shape[:batch_axes]
    row = [jax.ShapeDtypeStruct((1, *a.shape[batch_axes:]), a.dtype) for a in arguments]
    # Under a caller's mesh, the outputs are laid out like the argument that is split the most.
    model = max(
        arguments, key=lambda a: (len(a.manual_axis_type.varying), sum(map(bool, a.sharding.spec)))
    )
    layout = model.sharding.update(spec=model.sharding.spec[:batch_axes])
    return [
        model.update(
            shape=(*batch, *out.shape[1:]), dtype=out.dtype, weak_type=False, sharding=layout
        )
        for out in _on_rows.eval_shape(kernel, *row)
    ]


def _lower(context: Any, *arguments: Any, **settings: Any) -> Any:
    """Kernels know nothing of meshes, so they are traced outside any."""
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        inputs = [jax.core.ShapedArray(a.shape, a.dtype) for a in context.avals_in]
        lower = offered("jax.interpreters.mlir", "lower_fun")(_run)
        return lower(context.replace(avals_in=inputs), *arguments, **settings)


def _collect_axis(
    mapped: Any,
    arguments: Sequence[Array],
    axes: Sequence[int | None],
    *,
    batch_axes: int,
    **settings: Any,
) -> tuple[Sequence[Array], Sequence[int | None]]:
    if all(axis is None for axis in axes):
        outputs = _lanes.bind(*arguments, batch_axes=batch_axes, **settings)
        return outputs, [None] * len(outputs)
    leading = [
        lax.broadcast(array, (mapped.size,)) if axis is None else jnp.moveaxis(array, axis, 0)
        for array, axis in zip(arguments, axes, strict=True)
    ]
    outputs = _lanes.bind(*leading, batch_axes=batch_axes + 1, **settings)
    return outputs, [0] * len(outputs)


@partial(jax.jit, static_argnames=("kernel", "footprint", "batch_axes"))
def _run_eagerly(*arguments: Array, **settings: Any) -> Any:
    return _lanes.bind(*arguments, **settings)


def _evaluate(*arguments: Array, **settings: Any) -> Any:
    with jax.disable_jit(False):
        return _run_eagerly(*arguments, **settings)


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
    lanes = primitive("stabjax_lanes")
    lanes.multiple_results = True
    lanes.def_impl(_evaluate)
    lanes.def_abstract_eval(_shapes)
    batchers[lanes] = _collect_axis
    register(lanes, partial(_lower, on_cpu=False))
    register(lanes, partial(_lower, on_cpu=True), platform="cpu")
    return lanes


_lanes = _primitive()

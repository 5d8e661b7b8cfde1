"""One function over many rows, on every core or device.

The rows go in blocks of a fixed size. So one program serves any number of them, a block stays in a
CPU's cache, and a row's result does not depend on how many cores there are.
"""

import contextlib
import contextvars
import functools
import math
import os
import pickle
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import ArrayLike, PyTree

from stabjax.base.checks import is_traced
from stabjax.base.compiled import default_platform, jitted, on_the_host
from stabjax.base.pytree import Array, choose, signature, take
from stabjax.base.tuning import is_a_cpu
from stabjax.base.tuning.batching import Cases, gathered
from stabjax.base.tuning.tracing import is_tracing

T = TypeVar("T")
Devices = tuple[jax.Device, ...]
RowFunction = Callable[[Any, Any], PyTree]  # of what all rows share, and of one row

# A round has some dozens of starts, so further cores would have next to nothing to do.
_MOST_CORES = 16
# An accelerator takes so many of a CPU's blocks as one. In a traced program it holds the second
# number of them at once, which only bounds its memory.
_ACCELERATOR_BLOCKS, _TRACED_BLOCKS = 32, 1024
# Below this many cases for each device, waking another device costs more than it saves.
_WORTH_A_DEVICE = 128
# Beyond this many blocks, what they share is put on the device once.
_WORTH_A_TRANSFER = 12

_WAITS = contextvars.ContextVar("waits for rows", default=True)


class Blocks(NamedTuple):
    """How a CPU takes the rows."""

    size: int  # rows side by side
    uses_threads: bool = False  # for blocks that take far longer than waking a thread does
    on_an_accelerator: int | None = None  # the size there, if it is not the usual multiple


def cores() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, _MOST_CORES)


def map_rows(
    function: RowFunction,
    shared: PyTree,
    rows: PyTree,
    blocks: Blocks,
    wanted: ArrayLike | None = None,
    devices: Devices = (),
    otherwise: PyTree = None,
) -> Any:
    """`function(shared, row)` for each row of a pytree. `function` must be hashable.

    Rows that are not `wanted` take no time, and give zeros. Called plainly, it gives NumPy arrays;
    those rows may be taken from `otherwise`; and each of any `devices` takes a block at a time.
    Every process must then make the same call.
    """
    if is_tracing(shared, rows, wanted):
        return gathered(_Traced(function, blocks.size), shared, rows, wanted)
    size, count = blocks.size, len(jax.tree.leaves(rows)[0])
    if not is_a_cpu(default_platform()):
        size = blocks.on_an_accelerator or _ACCELERATOR_BLOCKS * size
    size *= max(len(devices), 1)
    if count == size and wanted is None and not _WAITS.get():
        return _on_a_block(function)(shared, rows, on=devices)
    places = np.arange(count) if wanted is None else np.flatnonzero(wanted)
    parts = [places[first : first + size] for first in range(0, len(places), size)]
    if not parts:
        shapes = _shapes(function, signature((shared, take(rows, 0))))
        zeros = jax.tree.map(lambda like: np.zeros((count, *like.shape), like.dtype), shapes)
        return zeros if otherwise is None else otherwise
    if not _WAITS.get() and not is_a_cpu(default_platform()) and jax.process_count() == 1:
        for own in (np.resize(own, size) for own in parts):
            block = _rows_at(rows, own)
            block = jax.device_put(block, _by_rows(devices)) if devices[1:] else block
            found = _on_a_block(function)(shared, block, on=devices)
            otherwise = _with_rows(otherwise, own, found, count=count)
        return otherwise
    rows = on_the_host(rows)

    def run(own: np.ndarray) -> PyTree:
        # The spare rows repeat real ones, since a model need not even finish on zeros.
        block = rows if len(own) == count == size else take(rows, np.resize(own, size))
        if jax.process_count() > 1 and devices:
            return _on_every_host(
                _on_a_block(function)(shared, _sharded(block, devices), on=devices)
            )
        return on_the_host(_on_a_block(function)(shared, block, on=devices))

    if len(parts) > _WORTH_A_TRANSFER and not devices:
        shared = jax.tree.map(lambda a: jax.device_put(a) if type(a) is np.ndarray else a, shared)
    outputs = on_threads(run, parts) if blocks.uses_threads and not devices else [*map(run, parts)]
    if len(places) == count and len(parts) == 1:
        return take(outputs[0], slice(count))

    def in_place(old: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
        shape = count, *old.shape[1:]
        whole = np.zeros(shape, old.dtype) if otherwise is None else np.array(old)
        for own, array in zip(parts, arrays, strict=True):
            whole[own] = array[: len(own)]
        return whole

    return jax.tree.map(in_place, outputs[0] if otherwise is None else otherwise, *outputs)


@jitted
def _rows_at(rows: T, places: Array) -> T:
    return take(rows, places)


@jitted
def _with_rows(old: T | None, places: Array, new: T, *, count: int) -> T:
    if old is None:
        old = jax.tree.map(lambda a: jnp.zeros((count, *a.shape[1:]), a.dtype), new)
    return jax.tree.map(lambda whole, part: whole.at[places].set(part), old, new)


@functools.lru_cache(256)
def _shapes(function: RowFunction, arguments: Any) -> PyTree:
    """Of one row's outputs, from the `signature` of its arguments."""
    structure, *leaves = arguments
    blanks = structure.unflatten(jax.ShapeDtypeStruct(*leaf) for leaf in leaves)
    return jax.eval_shape(functools.partial(_on_a_row, function), *blanks)


@contextlib.contextmanager
def without_waiting() -> Iterator[None]:
    """Within this, rows stay on the device, and the host runs ahead of it. A CPU's do so only if
    they fill one block."""
    token = _WAITS.set(False)
    try:
        yield
    finally:
        _WAITS.reset(token)


@functools.cache
def _on_a_block(function: RowFunction) -> Callable[..., PyTree]:
    def block(shared: PyTree, rows: PyTree, *, on: Devices) -> PyTree:
        return spread(jax.vmap(lambda row: _on_a_row(function, shared, row)), on, rows)

    return jitted(block, function.__name__.lstrip("_"))


@functools.partial(jax.jit, static_argnums=0)  # for its cache: each form would trace it again
def _on_a_row(function: RowFunction, shared: PyTree, row: PyTree) -> PyTree:
    return function(shared, row)


@dataclass(frozen=True)
class _Traced:
    """`map_rows` in a traced program, whose platform is known only when it is lowered."""

    function: RowFunction
    size: int

    def one(self, shared: PyTree, rows: PyTree, wanted: Array | None) -> PyTree:
        on_a_row = functools.partial(_on_a_row, self.function)
        if wanted is None:
            return Cases.of(shared, rows).map(on_a_row, self.size)
        order = jnp.flatnonzero(wanted, size=len(wanted), fill_value=jnp.argmax(wanted))
        first = take(jax.tree.map(jnp.asarray, rows), order)
        outputs = Cases.of(shared, first).map(on_a_row, self.size, jnp.sum(wanted))
        return only(wanted, take(outputs, jnp.cumsum(wanted) - 1))

    def many(self, cases: Cases, on_cpu: bool) -> PyTree:
        if on_cpu:
            return cases.map(self.one, 1)
        count, most = len(jax.tree.leaves(cases[0][1])[0]), _TRACED_BLOCKS * self.size
        return cases.map(_Traced(self.function, most).one, max(most // count, 1))


def only(wanted: Array, rows: T) -> T:
    """With zeros in the other rows."""
    return choose(wanted, rows, jax.tree.map(jnp.zeros_like, rows))


# Threads.

_IS_ON_A_THREAD = contextvars.ContextVar("is on a thread", default=False)


def on_threads(function: Callable[[Any], T], tasks: Sequence[Any]) -> list[T]:
    """`function` of each task, with a thread on each core. XLA runs without Python's lock."""
    if len(tasks) < 2 or cores() < 2 or _IS_ON_A_THREAD.get():
        return [*map(function, tasks)]
    futures = [_begun(function, task) for task in tasks]
    try:
        return [future.result() for future in futures]
    finally:
        for future in futures:  # after an interruption
            future.cancel()


def compiling_meanwhile(function: Callable[..., None], *arguments: PyTree) -> None:
    """The first time for arguments of these shapes, call it on another core, for its programs."""
    calls = _calls(function, signature(arguments))
    if not calls and cores() > 1 and not _IS_ON_A_THREAD.get():
        calls.append(_begun(lambda _: function(*arguments), None))


@functools.lru_cache(256)
def _calls(function: Callable[..., None], shapes: Hashable) -> list[Future[Any]]:
    return []


def _begun(function: Callable[[Any], T], task: Any) -> Future[T]:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def as_the_caller_would() -> T:
        _IS_ON_A_THREAD.set(True)
        with jax.enable_x64(True), jax.default_device(device):
            return function(task)

    return _threads(os.getpid()).submit(contextvars.copy_context().run, as_the_caller_would)


@functools.cache
def _threads(process: int) -> ThreadPoolExecutor:
    """By the process, because threads do not survive a fork."""
    return ThreadPoolExecutor(cores(), "stabjax")


def on_all_processes(function: Callable[[Any], T], tasks: Sequence[Any]) -> list[T]:
    """`on_threads`, with the tasks dealt out to every device. All processes get all outcomes."""
    first, count = jax.process_index(), jax.process_count()
    devices = () if is_a_cpu(default_platform()) else local_devices()

    def on_its_device(place: int) -> T:
        with (
            jax.default_device(devices[place // count % len(devices)])
            if devices
            else contextlib.nullcontext()
        ):
            return function(tasks[place])

    own = on_threads(on_its_device, range(first, len(tasks), count))
    if count == 1:
        return own
    # As rows of bytes, one for each device, of which each process reads those of the others.
    message, devices = np.frombuffer(pickle.dumps(own), np.uint8), tuple(jax.devices())
    longest = _on_every_host(_sharded(np.full(len(devices), len(message)), devices)).max()
    padded = np.tile(np.pad(message, (0, longest - len(message))), (len(devices), 1))
    messages = zip(devices, _on_every_host(_sharded(padded, devices)), strict=True)
    shares = {device.process_index: pickle.loads(text) for device, text in messages}
    return [shares[place % count][place // count] for place in range(len(tasks))]


# Devices, by JAX's own sharding.


def is_placed(tree: PyTree) -> bool:
    """Whether the caller has taken charge of the devices that the arrays lie on."""
    return not jax.sharding.get_abstract_mesh().empty or any(
        isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed
        for leaf in jax.tree.leaves(tree)
    )


def local_devices(*inputs: PyTree) -> Devices:
    """The devices to use, or none where the caller has taken charge of placement."""
    if is_placed(inputs) or is_traced(inputs) or jax.config.jax_default_device is not None:  # type: ignore[attr-defined]
        return ()
    return tuple(jax.local_devices())


def devices_for_one_fit() -> Devices:
    """Those over which its data sets are spread. Threads that shared them could lock each other."""
    devices = () if _IS_ON_A_THREAD.get() or is_tracing() else local_devices()
    return devices if devices[1:] else ()


def _mesh_of(devices: Devices) -> Mesh:
    return Mesh(np.array(devices), ("rows",), axis_types=(AxisType.Auto,))


def spread(function: Callable[[PyTree], PyTree], devices: Devices, rows: PyTree) -> PyTree:
    """`function(rows)` inside `jit`, each device taking a share of the leading axis."""
    if len(devices) <= 1:
        return function(rows)
    count = len(jax.tree.leaves(rows)[0])
    spare = -count % len(devices)
    if spare:
        rows = take(rows, jnp.arange(count + spare) % count)
    mesh, split = _mesh_of(devices), PartitionSpec("rows")
    mapped = jax.shard_map(function, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    return take(mapped(rows), slice(count)) if spare else mapped(rows)


def _by_rows(devices: Devices) -> NamedSharding:
    return NamedSharding(_mesh_of(devices), PartitionSpec("rows"))


def _sharded(rows: PyTree, devices: Devices) -> PyTree:
    sharding = _by_rows(devices)
    return jax.tree.map(
        lambda array: jax.make_array_from_callback(array.shape, sharding, array.__getitem__), rows
    )


def _on_every_host(tree: PyTree) -> PyTree:
    everywhere = NamedSharding(jax.tree.leaves(tree)[0].sharding.mesh, PartitionSpec())
    return jax.device_get(jax.jit(_same, out_shardings=everywhere)(tree))


def _same(tree: PyTree) -> PyTree:
    return tree


def map_batch(
    function: Callable[..., PyTree], batched: PyTree, batch_shape: tuple[int, ...], *shared: PyTree
) -> PyTree:
    """`function(one, *shared)` over the leading axes of a pytree, in one call, as JAX arrays.

    `function` must be hashable. Every leaf of `batched` starts with the axes `batch_shape`.
    """
    devices = local_devices(batched, shared)[: math.prod(batch_shape) // _WORTH_A_DEVICE]
    return _batch(batched, shared, function=function, shape=tuple(batch_shape), devices=devices)


@jitted
def _batch(
    batched: PyTree,
    shared: PyTree,
    *,
    function: Callable[..., PyTree],
    shape: tuple[int, ...],
    devices: Devices,
) -> PyTree:
    if not shape:
        return function(batched, *shared)
    count = math.prod(shape)
    rows = jax.tree.map(lambda a: jnp.reshape(a, (count, *a.shape[len(shape) :])), batched)
    result = spread(jax.vmap(lambda one: function(one, *shared)), devices, rows)
    return jax.tree.map(lambda a: a.reshape(*shape, *a.shape[1:]), result)

"""Spread independent work over the local devices, with JAX's own sharding."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from stabjax.base.checks import is_traced
from stabjax.base.programs import Static, is_placed, program

Devices = tuple[jax.Device, ...]

# Below this many cases for each device, waking another device costs more than it saves.
_WORTH_A_DEVICE = 128


def local_devices(*inputs: PyTree) -> Devices:
    """The devices to use, or none where the caller has taken charge of placement."""
    if is_placed(inputs) or is_traced(inputs) or jax.config.jax_default_device is not None:  # type: ignore[attr-defined]
        return ()
    return tuple(jax.local_devices())


def all_devices() -> Devices:
    """Those of every process, or else what the caller has made the default."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (
        (chosen,) if isinstance(chosen, jax.Device) else tuple(jax.devices(chosen)[: chosen and 1])
    )


def mesh_of(devices: Devices) -> Mesh:
    return Mesh(np.array(devices), ("rows",), axis_types=(AxisType.Auto,))


def spread(function: Callable[[PyTree], PyTree], devices: Devices, rows: PyTree) -> PyTree:
    """`function(rows)` inside `jit`, each device taking a share of the leading axis."""
    if len(devices) <= 1:
        return function(rows)
    count = len(jax.tree.leaves(rows)[0])
    spare = -count % len(devices)
    if spare:
        rows = jax.tree.map(lambda array: array[jnp.arange(count + spare) % count], rows)
    mesh, split = mesh_of(devices), PartitionSpec("rows")
    result = jax.shard_map(function, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)(
        rows
    )
    return jax.tree.map(lambda array: array[:count], result) if spare else result


def map_batch(
    function: Callable[..., PyTree], batched: PyTree, batch_shape: tuple[int, ...], *shared: PyTree
) -> PyTree:
    """`function(one, *shared)` over the leading axes of a pytree, in one call, as JAX arrays.

    `function` must be hashable. Every leaf of `batched` starts with the axes `batch_shape`.
    """
    devices = local_devices(batched, shared)[: math.prod(batch_shape) // _WORTH_A_DEVICE]
    task, name = Static((function, tuple(batch_shape), devices)), function.__name__.lstrip("_")
    return _map_batch.on_device(task, batched, shared, name=name)


@program
def _map_batch(task: Static, batched: PyTree, shared: PyTree) -> PyTree:
    function, shape, devices = task.value
    if not shape:
        return function(batched, *shared)
    count = math.prod(shape)
    rows = jax.tree.map(lambda a: jnp.reshape(a, (count, *a.shape[len(shape) :])), batched)
    result = spread(jax.vmap(lambda one: function(one, *shared)), devices, rows)
    return jax.tree.map(lambda a: a.reshape(*shape, *a.shape[1:]), result)


def on_every_host(tree: PyTree) -> PyTree:
    """Whole, as NumPy arrays. Every process must call it."""
    if jax.process_count() > 1:
        everywhere = NamedSharding(jax.tree.leaves(tree)[0].sharding.mesh, PartitionSpec())
        tree = jax.jit(_same, out_shardings=everywhere)(tree)
    return jax.device_get(tree)


def _same(tree: PyTree) -> PyTree:
    return tree

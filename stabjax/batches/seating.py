"""A chunk of rows as calls of one program, over every device of every process."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import PyTree

from stabjax.base.devices import Devices, all_devices, mesh_of, on_every_host, spread
from stabjax.base.programs import Static, cores, program, rehearsal
from stabjax.base.rows import joined, take
from stabjax.base.tuning import is_a_cpu
from stabjax.inversion.estimate import SIDE_BY_SIDE

# Rows of one call on one device: for a quick model, and for one on a mesh. An accelerator's are
# not tuned. A quarter of them run side by side, and the rest wait for a lane.
_CPU_ROWS, _ACCELERATOR_ROWS = (SIDE_BY_SIDE, 32), (1024, 256)

# `function(shared, row, is_wanted)`, which must be hashable.
RowFunction = Callable[[PyTree, PyTree, jax.Array], PyTree]


@dataclass(frozen=True)
class Seating:
    """Under `jax.distributed`, every process passes the same rows and receives all the answers."""

    devices: Devices
    rows: int  # of one call on each of them
    calls: int  # that are under way at a time, each on a thread
    pool: ThreadPoolExecutor

    @property
    def chunk_size(self) -> int:
        return self.rows * len(self.devices) * self.calls

    def compile(self, function: RowFunction, shared: PyTree, rows: PyTree) -> None:
        """Start to, so that several programs compile side by side."""
        if jax.process_count() == 1:
            with rehearsal():
                self._call(function, shared, take(rows, slice(1)))

    def start(self, function: RowFunction, shared: PyTree, rows: PyTree) -> Callable[[], PyTree]:
        """Begin on a chunk. What is returned waits for the outputs, and gives NumPy arrays."""
        count = len(jax.tree.leaves(rows)[0])
        if jax.process_count() > 1:  # whose calls must come in one order
            outputs = self._call(function, shared, rows)
            return lambda: self._collect(outputs, count)
        device = jax.config.jax_default_device  # type: ignore[attr-defined]

        def run(own: np.ndarray) -> PyTree:
            with jax.enable_x64(True), jax.default_device(device):  # the caller's thread's settings
                return self._collect(self._call(function, shared, take(rows, own)), len(own))

        self.compile(function, shared, rows)
        shares = np.array_split(np.arange(count), min(self.calls, count))
        futures = [self.pool.submit(contextvars.copy_context().run, run, own) for own in shares]
        return lambda: joined(*(future.result() for future in futures))

    @property
    def _seats(self) -> np.ndarray:
        """Dealing rows like cards gives each device an even share."""
        return np.arange(self.rows * len(self.devices)).reshape(len(self.devices), -1).T.ravel()

    def _call(self, function: RowFunction, shared: PyTree, rows: PyTree) -> PyTree:
        count, occupants = len(jax.tree.leaves(rows)[0]), np.argsort(self._seats)
        seated = take(rows, np.minimum(occupants, count - 1)), occupants < count
        if jax.process_count() > 1:
            sharding = NamedSharding(mesh_of(self.devices), PartitionSpec("rows"))
            seated = jax.tree.map(
                lambda a: jax.make_array_from_callback(a.shape, sharding, a.__getitem__), seated
            )
        task = Static((function, self.devices))
        return _on_devices.on_device(task, shared, seated, name=function.__name__.lstrip("_"))

    def _collect(self, outputs: PyTree, count: int) -> PyTree:
        return take(on_every_host(outputs), self._seats[:count])


@partial(program, scale="large")
def _on_devices(task: Static, shared: PyTree, seated: PyTree) -> PyTree:
    function, devices = task.value
    return spread(jax.vmap(lambda one: function(shared, *one)), devices, seated)


def _layout(chunk_size: int | None, is_costly: bool) -> tuple[Devices, int, int]:
    devices = all_devices()
    has_spare_cores = devices[0].platform == "cpu" and jax.process_count() == 1
    calls = max(cores() // len(devices), 1) if has_spare_cores else 1
    rows = (_CPU_ROWS if is_a_cpu(devices[0].platform) else _ACCELERATOR_ROWS)[is_costly]
    if chunk_size is not None:
        calls = min(calls, -(-chunk_size // len(devices)))
        rows = -(-chunk_size // (len(devices) * calls))
    return devices, rows, calls


def usual_chunk_size(is_costly: bool) -> int:
    devices, rows, calls = _layout(None, is_costly)
    return len(devices) * rows * calls


@contextlib.contextmanager
def seating(chunk_size: int | None, is_costly: bool) -> Iterator[Seating]:
    devices, rows, calls = _layout(chunk_size, is_costly)
    pool = ThreadPoolExecutor(calls, "stabjax-batch")
    try:
        yield Seating(devices, rows, calls, pool)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)

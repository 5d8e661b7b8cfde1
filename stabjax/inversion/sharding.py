"""Many problems as one vectorised program, sharded over every device of every process."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from stabjax.base.checks import EitherArray
from stabjax.base.devices import Devices, mesh_of, on_every_host, spread
from stabjax.base.iterations import Iteration, in_lanes_of
from stabjax.base.programs import Static, alike, program, rehearsal, times_met
from stabjax.base.pytree import pytree
from stabjax.base.rows import each_wanted
from stabjax.search.descent import KeyWords
from stabjax.search.irrs import next_round
from stabjax.search.memory import RUNNING, Memory, Outset, blank_memory
from stabjax.search.objective import Objective
from stabjax.search.settings import IRRS
from stabjax.uncertainty.verdict import Verdict, judge, polish, promising


class Layout(NamedTuple):
    """How many rows a device holds at a time, and how many of them run side by side."""

    rows: int
    width: int


# One row's starts already fill a CPU's vectors and cache. An accelerator needs many rows at once.
CPU_LAYOUT = Layout(rows=32, width=1)
ACCELERATOR_LAYOUT = Layout(rows=256, width=64)


class _Row(NamedTuple):
    """One search or, with a leading axis on every array, a chunk of them."""

    key: KeyWords
    objective: Objective
    memory: Memory


def layout_for(devices: Devices, chunk_size: int | None) -> Layout:
    layout = CPU_LAYOUT if devices[0].platform == "cpu" else ACCELERATOR_LAYOUT
    if chunk_size is None:
        return layout
    rows = -(-chunk_size // len(devices))
    return Layout(rows, min(rows, layout.width))


def search_rows(
    rows: Sequence[tuple[Any, ...]],
    settings: IRRS,
    chunk_size: int | None,
    final: Callable[[int, np.ndarray], Objective | None] | None = None,
) -> Iterator[tuple[int, Objective, Memory, Verdict]]:
    """Search and judge each row, and yield its place, its final objective and what was found.

    A row is a key's data, an objective and, optionally, an `Outset`.
    `final(place, points)` refines a rough row's objective. Under `jax.distributed`, every process
    passes the same rows and receives all the answers.
    """
    devices = tuple(jax.devices())
    layout = layout_for(devices, chunk_size)
    table = _Table(devices, layout.rows * len(devices))

    def begin(key: np.ndarray, objective: Objective, outset: Outset | None = None) -> _Row:
        return _Row(key, objective, blank_memory(objective, settings, outset))

    def search(places: list[int]) -> tuple[list[int], Memory]:
        seated = table.seat([begin(*rows[place]) for place in places])
        task = Static((devices, layout.width))
        if jax.process_count() == 1 and not times_met(seated, settings, task):
            with rehearsal():  # so that the two programs compile side by side
                _search_chunk.on_device(seated, settings, task)
                if not seated[0].objective.rough:
                    _judge_chunk.on_device(seated, settings, Static((devices, layout.width, False)))
        return places, _search_chunk.on_device(seated, settings, task)

    def measure(places: list[int], searched: Memory) -> list[tuple[dict[int, Objective], PyTree]]:
        ended, started = {}, []
        for place, memory in zip(places, table.collect(searched), strict=False):
            key, objective = rows[place][:2]
            finer = final and objective.rough and final(place, promising(objective, memory))
            ended[place] = _Row(key, finer or objective, memory)
        for group in alike([row.objective for row in ended.values()]):
            own = {places[n]: ended[places[n]].objective for n in group}
            polishes = own[places[group[0]]] is not rows[places[group[0]]][1]
            seated, task = (
                table.seat([ended[place] for place in own]),
                (devices, layout.width, polishes),
            )
            started.append((own, _judge_chunk.on_device(seated, settings, Static(task))))
        return started

    # The next chunk is under way while this one is read, so devices seldom wait for the host.
    groups = alike([row[1] for row in rows])
    chunks = [g[n : n + table.size] for g in groups for n in range(0, len(g), table.size)]
    ahead = search(chunks[0]) if chunks else None
    for following in [*chunks[1:], None]:
        verdicts = measure(*ahead) if ahead else []
        ahead = search(following) if following else None
        for objectives, outputs in verdicts:
            for (place, objective), (memory, verdict) in zip(
                objectives.items(), table.collect(outputs), strict=False
            ):
                yield place, objective, memory, verdict


class _Table(NamedTuple):
    """The seats of one chunk. Dealing rows like cards gives each device an even share."""

    devices: Devices
    size: int

    @property
    def seats(self) -> np.ndarray:
        return np.arange(self.size).reshape(len(self.devices), -1).T.ravel()

    def seat(self, rows: list[_Row]) -> tuple[_Row, EitherArray]:
        """A full chunk, and which seats are taken. The others repeat a row."""
        occupant = np.argsort(self.seats)
        chunk = jax.tree.map(lambda *a: np.array(a)[np.minimum(occupant, len(rows) - 1)], *rows)
        seated = chunk, occupant < len(rows)
        if jax.process_count() == 1:
            return seated
        sharding = NamedSharding(mesh_of(self.devices), PartitionSpec("rows"))
        return jax.tree.map(
            lambda a: jax.make_array_from_callback(a.shape, sharding, a.__getitem__), seated
        )

    def collect(self, outputs: Any) -> Iterator[Any]:
        """Each row's outputs, in the order in which the rows were seated."""
        leaves, structure = jax.tree.flatten(on_every_host(outputs))
        return (jax.tree.unflatten(structure, [a[seat] for a in leaves]) for seat in self.seats)


@pytree
class _Rounds(Iteration):
    settings: IRRS

    def begin(self, task: _Row) -> Memory:
        return task.memory

    def advance(self, task: _Row, state: Memory, answer: None) -> tuple[Memory, Array]:
        memory = next_round(task.key, task.objective, self.settings, state)[0]
        return memory, memory.ending != RUNNING


@program
def _search_chunk(seated: tuple[_Row, Array], settings: IRRS, task: Static) -> Memory:
    devices, width = task.value

    def on_one_device(share: tuple[_Row, Array]) -> Memory:
        return in_lanes_of(_Rounds(settings), None, *share, width)

    return spread(on_one_device, devices, seated)


@program
def _judge_chunk(
    seated: tuple[_Row, Array], settings: IRRS, task: Static
) -> tuple[Memory, Verdict]:
    devices, width, polishes = task.value

    def one_row(row: _Row) -> tuple[Memory, Verdict]:
        memory = polish(row.objective, settings, row.memory) if polishes else row.memory
        return memory, judge(row.objective, settings, memory)

    return spread(lambda share: each_wanted(one_row, share[0], share[1], width), devices, seated)

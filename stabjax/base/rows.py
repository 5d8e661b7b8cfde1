"""One function over many rows, and many iterations of unequal length side by side.

On the host, the rows that are wanted are packed into a table of fixed size, and a program works
through its filled part in blocks. So one program serves any number of rows, and finished rows cost
nothing. Under a transformation, a few lanes work through a queue of the rows instead.
"""

import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import PyTreeDef
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from stabjax.base.programs import (
    Layout,
    Static,
    cores,
    executable,
    is_rehearsal,
    is_tracing,
    layout_of,
    namespace,
)
from stabjax.base.pytree import choose

Table = Float[np.ndarray, "rows columns"]
Mask = Bool[ArrayLike, " rows"]

# Each argument of a call costs as much as copying this many numbers, so smaller ones go together.
_SMALL = 256
_LARGEST_EXACT_INTEGER = 2**53
# A traced program holds this many tables' worth of rows at once.
_TABLES_AT_ONCE = 8


class Blocks(NamedTuple):
    """How a CPU takes the rows. An accelerator takes a whole table side by side."""

    size: int  # rows side by side
    count: int  # blocks in a table
    per_thread: int = 0  # the fewest blocks that are worth a thread; 0 for no threads
    is_brief: bool = False  # so that the program is not worth optimising

    @property
    def capacity(self) -> int:
        return self.size * self.count


# For steps that only do a little algebra on each row: in every pass of a loop, or just once.
LIGHT = Blocks(size=32, count=2)
BRIEF = LIGHT._replace(is_brief=True)


@dataclass(frozen=True)
class _Columns:
    """How one row of a pytree lies in a row of real numbers."""

    structure: PyTreeDef
    layouts: tuple[Layout, ...]

    @classmethod
    def of(cls, row: PyTree) -> "_Columns":
        leaves, structure = jax.tree.flatten(row)
        return cls(structure, tuple(map(layout_of, leaves)))

    @functools.cached_property
    def _spans(self) -> list[tuple[int, int]]:
        sizes = [math.prod(shape) * (1 + (dtype.kind == "c")) for shape, dtype in self.layouts]
        ends = np.cumsum([0, *sizes]).tolist()
        return list(zip(ends[:-1], ends[1:], strict=True))  # noqa: RUF007

    @property
    def width(self) -> int:
        return self._spans[-1][1] if self._spans else 0

    def unpacked(self, table: Any) -> PyTree:
        """From a table, or from one row of it."""
        leaves, rows = [], table.shape[:-1]
        for (start, end), (shape, dtype) in zip(self._spans, self.layouts, strict=True):
            part = table[..., start:end]
            if dtype.kind == "c":
                part = _complex(part[..., : (end - start) // 2], part[..., (end - start) // 2 :])
            part = part.reshape(rows + shape)
            leaves.append(part if part.dtype == dtype else part.astype(dtype))
        return jax.tree.unflatten(self.structure, leaves)


def _complex(real: Any, imaginary: Any) -> Any:
    """Without arithmetic, which would turn an infinite part into NaN."""
    if isinstance(real, np.ndarray):
        return np.stack([real, imaginary], axis=-1).view(complex)[..., 0]
    return lax.complex(real, imaginary)


def _packed(leaves: list[Any], rows: tuple[int, ...], xp: Any) -> Any:
    """The arrays side by side. Each begins with the axes `rows`."""
    parts = []
    for leaf in leaves:
        flat = leaf.reshape(*rows, math.prod(leaf.shape[len(rows) :]))
        parts += [flat.real, flat.imag] if flat.dtype.kind == "c" else [flat]
    return xp.concatenate(parts or [xp.zeros((*rows, 0))], axis=-1, dtype=float)


def _as_table(rows: PyTree) -> tuple[Table, _Columns]:
    leaves, structure = jax.tree.flatten(rows)
    leaves = [np.asarray(leaf) for leaf in leaves]
    columns = _Columns(structure, tuple((leaf.shape[1:], leaf.dtype) for leaf in leaves))
    return _packed(leaves, (len(leaves[0]),), np), columns


class _Task(NamedTuple):
    """All of a `RowMap` that is part of its program."""

    function: Callable[[PyTree, PyTree], PyTree]
    size: int
    shared: PyTreeDef
    is_small: tuple[bool, ...]  # for each of the shared arrays
    small: _Columns
    row: _Columns


def _fill_table(
    task: Static, small: Array, large: list[Array], table: Array, count: Array
) -> tuple[Array, Static]:
    """The outputs of the first `count` rows, and how they lie in their table."""
    function, size, structure, is_small, small_columns, columns = task.value
    found = []

    @jax.jit  # so that asking for its shape and calling it trace it only once
    def on_block(small: Array, large: list[Array], block: Array) -> Array:
        smalls, larges = iter(small_columns.unpacked(small)), iter(large)
        shared = structure.unflatten([next(smalls if flag else larges) for flag in is_small])

        def on_row(row: Array) -> Array:
            output = jax.tree.map(jnp.asarray, function(shared, columns.unpacked(row)))
            found.append(_Columns.of(output))
            return _packed(jax.tree.leaves(output), (), jnp)

        return jax.vmap(on_row)(block)

    def fill(number: Array, outputs: Array) -> Array:
        block = on_block(small, large, lax.dynamic_slice_in_dim(table, number * size, size))
        return lax.dynamic_update_slice_in_dim(outputs, block, number * size, 0)

    if size == len(table):
        return on_block(small, large, table), Static(found[0])
    blank = jnp.zeros((len(table), on_block.eval_shape(small, large, table[:size]).shape[1]))
    return lax.fori_loop(0, lax.div(count + size - 1, size), fill, blank), Static(found[0])


@functools.cache
def _workers(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), "stabjax-worker")


class RowMap:
    """`function(shared, row)` for each row of a pytree. `function` must be hashable.

    Rows that are not `wanted` take no time, and give zeros. Called plainly, it gives NumPy arrays.
    """

    def __init__(
        self,
        function: Callable[[Any, Any], PyTree],
        shared: PyTree,
        blocks: Blocks = LIGHT,
        name: str | None = None,
    ) -> None:
        self._function, self._shared = function, shared
        self._name = name or function.__name__.lstrip("_")
        is_cpu = jax.default_backend() == "cpu"
        self._blocks = blocks if is_cpu else Blocks(blocks.capacity, 1)
        self._programs: dict[_Columns, tuple[Any, _Columns]] = {}

    def __call__(self, rows: PyTree, wanted: Mask | None = None) -> PyTree:
        if self._is_tracing(rows, wanted):
            return self._traced(rows, wanted)
        table, columns = _as_table(rows)
        outputs, columns = self.on_table(table if wanted is None else table[wanted], columns)
        if wanted is not None:
            chosen, outputs = outputs, np.zeros((len(table), columns.width))
            outputs[wanted] = chosen
        return columns.unpacked(outputs)

    def _is_tracing(self, rows: PyTree, wanted: Mask | None) -> bool:
        """Once it has run on the host, what it shares is known not to be traced."""
        return is_tracing(rows, wanted, None if self._programs else self._shared)

    def _traced(self, rows: PyTree, wanted: Mask | None) -> PyTree:
        on_row, most = functools.partial(self._function, self._shared), self._blocks.capacity
        if wanted is not None:
            return each_wanted(on_row, rows, wanted, self._blocks.size)
        if len(jax.tree.leaves(rows)[0]) <= _TABLES_AT_ONCE * most:
            return jax.vmap(on_row)(rows)
        return lax.map(on_row, rows, batch_size=_TABLES_AT_ONCE * most)

    @functools.cached_property
    def _arguments(self) -> tuple[tuple[Any, ...], list[ArrayLike]]:
        """What the task says of the shared arrays; and those, with the small ones as one."""
        leaves, structure = jax.tree.flatten(self._shared)
        leaves = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
        is_small = tuple(map(_is_small, leaves))
        small = [np.asarray(leaf) for leaf, flag in zip(leaves, is_small, strict=True) if flag]
        large = [leaf for leaf, flag in zip(leaves, is_small, strict=True) if not flag]
        # An array that lies on another device would not suit the program.
        large = [np.asarray(a) if getattr(a, "committed", False) else a for a in large]
        return (structure, is_small, _Columns.of(small)), [_packed(small, (), np), *large]

    def on_table(self, table: Table, columns: _Columns) -> tuple[Table, _Columns]:
        """The same for packed rows, on the host."""
        (size, most, per_thread, is_brief), capacity = self._blocks, self._blocks.capacity
        described, shared = self._arguments
        if columns not in self._programs:
            task = Static(_Task(self._function, size, *described, columns))
            examples = (task, shared[0], shared[1:], np.zeros((capacity, columns.width)), 0)
            leaves, structure = jax.tree.flatten(examples)
            found = executable(
                _fill_table, self._name, structure, [*map(layout_of, leaves)], is_brief
            )
            self._programs[columns] = found, found.outputs[1].value
        found, outputs = self._programs[columns]
        if is_rehearsal() or not len(table):
            return np.zeros((len(table), outputs.width)), outputs
        compiled = found.ready()

        def run(part: Table) -> Table:
            # The spare rows repeat a real one, since a model need not even finish on zeros.
            padded = np.zeros((capacity, columns.width))
            padded[: len(part)], padded[len(part) : len(part) + size] = part, part[0]
            return np.asarray(compiled(*shared, padded, len(part))[0])[: len(part)]

        def run_on_a_thread(part: Table) -> Table:
            with jax.enable_x64(True):  # the caller's setting may be its own thread's alone
                return run(part)

        blocks = -(-len(table) // size)
        threads = max(min(cores(), blocks // per_thread), 1) if per_thread else 1
        calls = threads * -(-blocks // (most * threads))
        if calls == 1:
            return run(table), outputs
        length = size * -(-blocks // calls)
        parts = [table[start : start + length] for start in range(0, len(table), length)]
        done = _workers(os.getpid()).map(run_on_a_thread, parts) if threads > 1 else map(run, parts)
        return np.concatenate(list(done)), outputs


def _is_small(array: Any) -> bool:
    kind = getattr(array.dtype, "kind", "")  # a PRNG key has none
    if array.size > _SMALL or kind not in ("b", "i", "u", "f", "c"):
        return False
    return kind not in "iu" or bool(
        np.abs(np.asarray(array)).max(initial=0) < _LARGEST_EXACT_INTEGER
    )


class Iteration:
    """A loop over one task, which makes at least one pass. Subclasses are pytrees.

    In each pass it asks a question, such as a point, and is given the answer, such as the cost
    there. It never calls the model itself, so it is compiled apart from the model.
    """

    blocks: ClassVar[Blocks] = LIGHT

    @property
    def name(self) -> str:
        """For the names of its programs."""
        return "iteration"

    def begin(self, task: Any) -> PyTree:
        """The first state. It must be cheap, since a traced loop computes it in every pass."""
        raise NotImplementedError

    def question(self, state: Any) -> PyTree:
        raise NotImplementedError

    def advance(self, task: Any, state: Any, answer: Any) -> tuple[PyTree, Bool[Array, ""]]:
        """The next state, and whether it is the last."""
        raise NotImplementedError

    def outcome(self, state: Any) -> PyTree:
        """Arrays of numbers, picked from the state. It may also be given many states at once."""
        return state


# From many questions, and the places of their tasks, to the answers.
Answering = Callable[[Any, Int[ArrayLike, " questions"]], PyTree]


def work_through(
    iteration: Iteration,
    answering: Answering,
    tasks: PyTree,
    wanted: Mask | None = None,
    *,
    lanes: int,
) -> PyTree:
    """The outcome of `iteration` for each of `tasks`, a pytree with a leading axis.

    Tasks that are not `wanted` take no time, and their outcomes are zeros. When traced for a CPU,
    it advances `lanes` tasks at a time.
    """
    if is_tracing(iteration, tasks, wanted):
        return in_lanes_of(iteration, answering, tasks, wanted, lanes_for(tasks, lanes))

    table, columns = _as_table(tasks)
    active = np.arange(len(table)) if wanted is None else np.flatnonzero(wanted)
    active = np.arange(1) if is_rehearsal() else active
    begin = RowMap(_begin, iteration, BRIEF, f"start_of_{iteration.name}")
    advance = RowMap(_advance, iteration, iteration.blocks, f"step_of_{iteration.name}")
    rows, columns = begin.on_table(table[active], columns)
    asked = _Columns.of(jax.tree.map(lambda array: array[0], columns.unpacked(_blank(columns))[0]))
    states, both = np.zeros((len(table), columns.width)), None
    while len(active):
        answers, answered = _as_table(answering(asked.unpacked(rows), active))
        both = both or _Columns(
            jax.tree_util.treedef_tuple([columns.structure, answered.structure]),
            columns.layouts + answered.layouts,
        )
        states[active] = rows = advance.on_table(np.hstack([rows, answers]), both)[0]
        going = (rows[:, -1] == 0) & (not is_rehearsal())
        rows, active = rows[going], active[going]
    return iteration.outcome(columns.unpacked(states)[2])


def lanes_for(tasks: PyTree, on_a_cpu: int) -> int:
    """An accelerator has room for all the tasks."""
    return on_a_cpu if jax.default_backend() == "cpu" else len(jax.tree.leaves(tasks)[0])


def _blank(columns: _Columns) -> Table:
    return np.zeros((1, columns.width))


# A row of the host's table: the question, the task, the state, and whether that is the last.
_Row = tuple[PyTree, PyTree, PyTree, Array]


def _begin(iteration: Iteration, task: PyTree) -> _Row:
    state = iteration.begin(task)
    return iteration.question(state), task, state, jnp.array(False)


def _advance(iteration: Iteration, row: tuple[_Row, PyTree]) -> _Row:
    (_, task, state, _), answer = row
    state, finished = iteration.advance(task, state, answer)
    return iteration.question(state), task, state, finished


@dataclass(frozen=True)
class _Once(Iteration):
    function: Callable[[PyTree], PyTree]
    shapes: PyTree[jax.ShapeDtypeStruct]

    def begin(self, task: PyTree) -> PyTree:
        return jax.tree.map(lambda one: jnp.zeros(one.shape, one.dtype), self.shapes)

    def advance(self, task: PyTree, state: PyTree, answer: None) -> tuple[PyTree, Array]:
        return self.function(task), jnp.array(True)


def each_wanted(
    function: Callable[[PyTree], PyTree], rows: PyTree, wanted: Mask, lanes: int
) -> PyTree:
    """In a traced program, `function` of each wanted row, `lanes` at a time; zeros for the rest."""
    traced_once = jax.jit(function)
    shapes = traced_once.eval_shape(_first(jax.tree.map(jnp.asarray, rows)))
    return in_lanes_of(_Once(traced_once, shapes), None, rows, wanted, lanes)


class _Lanes(NamedTuple):
    tickets: Int[Array, " lanes"]  # each lane's place in the queue
    free: Bool[Array, " lanes"]
    states: PyTree
    outcomes: Float[Array, "tasks columns"]


def in_lanes_of(
    iteration: Iteration,
    answering: Answering | None,
    tasks: PyTree,
    wanted: Mask | None,
    lanes: int,
) -> PyTree:
    """`work_through` in a traced program. An iteration that calls the model needs no `answering`.

    Under `vmap`, a `while_loop` runs every case for as long as the longest. Here a lane that has
    finished one task takes the next.
    """
    count = len(jax.tree.leaves(tasks)[0])
    lanes, tasks = min(lanes, count), jax.tree.map(jnp.asarray, tasks)
    queued = np.arange(1, count + 1) if wanted is None else jnp.cumsum(wanted)
    found = []

    def each(function: Callable[..., PyTree], *rows: PyTree) -> PyTree:
        """One lane needs no `vmap`, which would make every loop in it select its results."""
        if lanes > 1:
            return jax.vmap(function)(*rows)
        return jax.tree.map(lambda a: jnp.asarray(a)[None], function(*_first(rows)))

    @jax.jit  # so that asking for its shapes and calling it trace it only once
    def advance(places: Array, free: Array, states: PyTree) -> tuple[PyTree, Array, Array]:
        own = jax.tree.map(lambda array: array[places], tasks)
        states = each(lambda f, task, old: choose(f, iteration.begin(task), old), free, own, states)
        answers = answering(each(iteration.question, states), places) if answering else None
        states, finished = each(iteration.advance, own, states, answers)
        outcomes = each(iteration.outcome, states)
        # Outcomes are packed, because XLA compiles a loop for each array that is scattered.
        found.append(_Columns.of(_first(outcomes)))
        return states, finished, _packed(jax.tree.leaves(outcomes), (lanes,), jnp)

    def one_pass(old: _Lanes) -> _Lanes:
        places = jnp.sum(queued <= old.tickets[:, None], axis=1)  # `count`, past the queue's end
        states, finished, rows = advance(jnp.minimum(places, count - 1), old.free, old.states)
        free = finished | (places == count)
        following = jnp.max(old.tickets) + jnp.sum(np.tri(lanes, dtype=bool) & free, axis=1)
        outcomes = old.outcomes.at[places].set(rows, mode="drop")
        return _Lanes(jnp.where(free, following, old.tickets), free, states, outcomes)

    state = jax.eval_shape(lambda rows: iteration.begin(_first(rows)), tasks)
    states = jax.tree.map(lambda a: jnp.zeros((lanes, *a.shape), a.dtype), state)
    tickets, free = jnp.arange(lanes), jnp.ones(lanes, bool)
    width = advance.eval_shape(tickets, free, states)[2].shape[1]
    first = _Lanes(tickets, free, states, jnp.zeros((count, width)))
    last = lax.while_loop(lambda now: jnp.min(now.tickets) < queued[-1], one_pass, first)
    return found[0].unpacked(last.outcomes)


def _first(rows: PyTree) -> PyTree:
    return jax.tree.map(lambda array: array[0], rows)


def take(rows: PyTree, index: Any) -> PyTree:
    """The same rows of every array of a pytree."""
    xp = namespace(index)
    return jax.tree.map(lambda array: (array if xp is np else jnp.asarray(array))[index], rows)


def joined(*parts: PyTree) -> PyTree:
    """The rows of several pytrees of one structure, one after another."""
    xp = namespace(parts)
    return jax.tree.map(lambda *arrays: xp.concatenate(arrays), *parts)

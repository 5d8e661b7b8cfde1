"""Many iterations of unequal length, such as descents from many starts, side by side.

On the host, two programs take turns on the tasks that have not finished: one answers their
questions, and one advances them. Under a transformation, a few lanes work through a queue of tasks.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from stabjax.base.checks import EitherArray
from stabjax.base.programs import Static, is_rehearsal, is_tracing, program
from stabjax.base.pytree import choose
from stabjax.base.rows import (
    BRIEF,
    LIGHT,
    Arguments,
    Blocks,
    Columns,
    Mask,
    RowMap,
    Table,
    as_table,
    fill_table,
    first_row,
    packed,
    places_in_queue,
    side_by_side,
    take,
)

_COMPILES_LOOPS: ContextVar[bool] = ContextVar("compiles loops", default=False)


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

    def begin(self, task: PyTree) -> PyTree:
        """The first state. It must be cheap, since a traced loop computes it in every pass."""
        raise NotImplementedError

    def question(self, state: PyTree) -> PyTree:
        raise NotImplementedError

    def advance(
        self, task: PyTree, state: PyTree, answer: PyTree
    ) -> tuple[PyTree, Bool[Array, ""]]:
        """The next state, and whether it is the last."""
        raise NotImplementedError

    def outcome(self, state: PyTree) -> PyTree:
        """Arrays of numbers, picked from the state. It may also be given many states at once."""
        return state


# From many questions, and the places of their tasks, to the answers.
Answering = Callable[[PyTree, Int[EitherArray, " questions"]], PyTree]


@dataclass(frozen=True)
class Selection:
    """An `Answering` that evaluates each question, and selects its answer from what that gives."""

    evaluate: Callable[[PyTree], PyTree]
    select: Callable[
        [PyTree, PyTree], PyTree
    ]  # also given the tasks' `choices`; does no arithmetic
    choices: PyTree = None

    @property
    def is_one_program(self) -> bool:
        return isinstance(self.evaluate, RowMap)

    def __call__(self, questions: PyTree, places: Int[EitherArray, " questions"]) -> PyTree:
        return self.select(self.evaluate(questions), take(self.choices, places))


@contextlib.contextmanager
def compiled_loops(is_worth_it: bool) -> Iterator[None]:
    """A context in which a loop over two programs is compiled as a third, if that `is_worth_it`.

    It gives the same bits, and spares each pass two calls, which take longer than a quick model.
    """
    token = _COMPILES_LOOPS.set(is_worth_it)
    try:
        yield
    finally:
        _COMPILES_LOOPS.reset(token)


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

    table, columns = as_table(tasks)
    active = np.arange(len(table)) if wanted is None else np.flatnonzero(wanted)
    active = np.arange(1) if is_rehearsal() else active
    begin = RowMap(_begin, iteration, BRIEF, f"start_of_{iteration.name}")
    advance = RowMap(_advance, iteration, iteration.blocks, f"step_of_{iteration.name}")
    rows, columns = begin.on_table(table[active], columns)
    asked = Columns.of(first_row(columns.unpacked(_blank(columns))[0]))
    states, both = np.zeros((len(table), columns.width)), None
    while len(active):
        answers, answered = as_table(answering(asked.unpacked(rows), active))
        both = both or Columns(
            jax.tree_util.treedef_tuple([columns.structure, answered.structure]),
            columns.layouts + answered.layouts,
        )
        states[active] = rows = advance.on_table(np.hstack([rows, answers]), both)[0]
        if _COMPILES_LOOPS.get() and isinstance(answering, Selection) and answering.is_one_program:
            states[active] = _in_one_call(answering, asked, advance, both, states, active)
            break
        going = (rows[:, -1] == 0) & (not is_rehearsal())
        rows, active = rows[going], active[going]
    return iteration.outcome(columns.unpacked(states)[2])


def lanes_for(tasks: PyTree, on_a_cpu: int) -> int:
    """An accelerator has room for all the tasks."""
    return on_a_cpu if jax.default_backend() == "cpu" else len(jax.tree.leaves(tasks)[0])


def _blank(columns: Columns) -> Table:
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


def _in_one_call(
    answering: Selection,
    asked: Columns,
    advance: RowMap,
    both: Columns,
    states: Table,
    active: np.ndarray,
) -> EitherArray:
    """The last rows of the `active` tasks."""
    evaluate, select, choices = answering.evaluate, answering.select, answering.choices
    assert isinstance(evaluate, RowMap)
    room = np.lcm(evaluate.capacity, advance.capacity)
    places = np.resize(active, room * -(-len(states) // room))
    programs = Static((select, asked)), evaluate.arguments(asked), advance.arguments(both)
    return _whole_loop(*programs, take(choices, places), states[places], len(active))[: len(active)]


@program
def _whole_loop(
    task: Static,
    evaluating: Arguments,
    advancing: Arguments,
    choices: PyTree,
    rows: Array,
    count: Array,
) -> Array:
    """The host's loop, with the unfinished rows kept at the top of the table."""
    (select, asked), numbers = task.value, jnp.arange(len(rows))

    def as_on_the_host(arguments: Arguments, table: Array, count: Array) -> tuple[Array, Static]:
        """Without the barriers, XLA would fuse more than it does there, and round otherwise."""
        inputs = lax.optimization_barrier((*arguments, table, count))
        return lax.optimization_barrier(fill_table(*inputs))

    def unfinished_first(rows: Array, places: Array, count: Array) -> tuple[Array, Array, Array]:
        going = (numbers < count) & (rows[:, -1] == 0)
        order = jnp.argsort(~going, stable=True)
        return rows[order], places[order], jnp.sum(going)

    def one_pass(now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, places, count = now
        outputs, columns = as_on_the_host(evaluating, rows[:, : asked.width], count)
        answers = select(columns.value.unpacked(outputs), take(choices, places))
        table = packed([rows, *jax.tree.leaves(answers)], (len(rows),), jnp)
        following = as_on_the_host(advancing, table, count)[0]
        return unfinished_first(jnp.where(numbers[:, None] < count, following, rows), places, count)

    first = unfinished_first(rows, numbers, count)
    rows, places, _ = lax.while_loop(lambda now: now[2] > 0, one_pass, first)
    return rows[jnp.argsort(places)]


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

    @jax.jit  # so that asking for its shapes and calling it trace it only once
    def advance(places: Array, free: Array, states: PyTree) -> tuple[PyTree, Array, Array]:
        own = jax.tree.map(lambda array: array[places], tasks)
        states = side_by_side(
            lambda f, task, old: choose(f, iteration.begin(task), old), free, own, states
        )
        answers = answering(side_by_side(iteration.question, states), places) if answering else None
        states, finished = side_by_side(iteration.advance, own, states, answers)
        outcomes = side_by_side(iteration.outcome, states)
        # Outcomes are packed, because XLA compiles a loop for each array that is scattered.
        found.append(Columns.of(first_row(outcomes)))
        return states, finished, packed(jax.tree.leaves(outcomes), (lanes,), jnp)

    def one_pass(old: _Lanes) -> _Lanes:
        places = places_in_queue(queued, old.tickets)
        states, finished, rows = advance(jnp.minimum(places, count - 1), old.free, old.states)
        free = finished | (places == count)
        following = jnp.max(old.tickets) + jnp.sum(np.tri(lanes, dtype=bool) & free, axis=1)
        outcomes = old.outcomes.at[places].set(rows, mode="drop")
        return _Lanes(jnp.where(free, following, old.tickets), free, states, outcomes)

    state = jax.eval_shape(lambda rows: iteration.begin(first_row(rows)), tasks)
    states = jax.tree.map(lambda a: jnp.zeros((lanes, *a.shape), a.dtype), state)
    tickets, free = jnp.arange(lanes), jnp.ones(lanes, bool)
    width = advance.eval_shape(tickets, free, states)[2].shape[1]
    first = _Lanes(tickets, free, states, jnp.zeros((count, width)))
    last = lax.while_loop(lambda now: jnp.min(now.tickets) < queued[-1], one_pass, first)
    return found[0].unpacked(last.outcomes)

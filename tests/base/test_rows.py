"""Rows and iterations give the same on the host and under jit, whatever the blocks and lanes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial

from stabjax.base.iterations import Iteration, Selection, compiled_loops, work_through
from stabjax.base.pytree import pytree
from stabjax.base.rows import Blocks, RowMap

COUNT = 11


@pytree
class Collatz(Iteration):
    """The passes that Collatz's rule takes to bring a number to 1, and the largest on the way."""

    def begin(self, n):
        return n, jnp.array(0), 1.0 * n

    def question(self, state):
        return state[0]

    def advance(self, task, state, n):
        return (n, state[1] + 1, jnp.maximum(state[2], n)), n == 1

    def outcome(self, state):
        return state[1:]


def rule(n, places):
    return (n % 2) * (3 * n + 1) + (1 - n % 2) * (n // 2)


def by_hand(n):
    path = [n]
    while path[-1] > 1:
        path.append(3 * path[-1] + 1 if path[-1] % 2 else path[-1] // 2)
    return len(path) - 1, max(path)


def on_the_host(numbers, wanted, lanes):
    return work_through(Collatz(), Partial(rule), numbers, wanted, lanes=lanes)


traced = jax.jit(on_the_host, static_argnums=2)


@pytest.mark.parametrize(
    ("run", "lanes"), [(on_the_host, 1), (traced, 1), (traced, 4), (traced, 50)]
)
@given(st.lists(st.tuples(st.integers(2, 1000), st.booleans()), min_size=COUNT, max_size=COUNT))
def test_each_wanted_task_gets_the_outcome_of_its_own_loop(run, lanes, tasks):
    numbers, wanted = map(np.array, zip(*tasks, strict=True))
    outcomes = run(numbers, wanted, lanes)
    assert outcomes[0].dtype == int
    assert list(zip(*outcomes, strict=True)) == [by_hand(n) if w else (0, 0) for n, w in tasks]


@pytree
class Countdown(Iteration):
    def begin(self, n):
        return n

    def question(self, left):
        return left

    def advance(self, task, left, answer):
        return left - 1, left == 1


LENGTHS = np.array([20] + [2] * 30)


def test_no_lane_waits_for_a_long_task():
    passes = []

    def answering(left, places):
        jax.debug.callback(lambda: passes.append(1))  # once for all lanes

    jax.block_until_ready(
        jax.jit(lambda n: work_through(Countdown(), Partial(answering), n, lanes=4))(LENGTHS)
    )
    jax.effects_barrier()
    assert len(passes) == LENGTHS.sum() / 4


def test_the_host_asks_nothing_of_a_task_that_has_finished():
    asked = []
    work_through(Countdown(), lambda left, places: asked.extend(places) or left, LENGTHS, lanes=4)
    assert np.array_equal(np.bincount(asked), LENGTHS)


def mixed(shared, row):
    total = shared["table"].sum() + shared["seed"] % 10
    return {"z": row["z"] * total, "odd": row["n"] % 2 == 1, "n": row["n"] + shared["small"]}


@pytest.mark.parametrize("blocks", [Blocks(4, 2), Blocks(3, 5, per_thread=1), Blocks(16, 1)])
@given(st.lists(st.booleans(), min_size=1, max_size=70))
def test_any_number_of_rows_of_any_type_keeps_its_values_and_its_order(blocks, wanted):
    wanted, n = np.array(wanted), np.arange(len(wanted))
    z = n[:, None] * np.array([1 + 2j, -3j])
    shared = {"table": np.ones(1000), "seed": 2**60 + 1, "small": 5}  # a float cannot hold the seed
    found = RowMap(mixed, shared, blocks)({"n": n, "z": z}, wanted)
    assert np.array_equal(found["z"], wanted[:, None] * z * (1000 + (2**60 + 1) % 10))
    assert np.array_equal(found["odd"], wanted & (n % 2 == 1)) and found["odd"].dtype == bool
    assert np.array_equal(found["n"], wanted * (n + 5)) and found["n"].dtype == int


def next_number(_, n):
    return {"next": rule(n, None), "unused": -n}


def pick_next(outputs, _):
    return outputs["next"]


@given(st.lists(st.tuples(st.integers(2, 1000), st.booleans()), min_size=70, max_size=70))
def test_a_loop_that_is_compiled_whole_gives_the_same(tasks):
    numbers, wanted = map(np.array, zip(*tasks, strict=True))
    answering = Selection(RowMap(next_number, None, Blocks(4, 2)), pick_next)
    with compiled_loops(True):
        outcomes = work_through(Collatz(), answering, numbers, wanted, lanes=1)
    assert list(zip(*outcomes, strict=True)) == [by_hand(n) if w else (0, 0) for n, w in tasks]

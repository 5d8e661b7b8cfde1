"""Rows give the same when called plainly and under jit, whatever the blocks."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stabjax.base.compiled import call_host, only_if, while_loop
from stabjax.base.rows import Blocks, map_rows, on_threads


def mixed(shared, row):
    total = shared["table"].sum() + shared["seed"] % 10
    return {"z": row["z"] * total, "odd": row["n"] % 2 == 1, "n": row["n"] + shared["small"]}


def check(run, blocks, wanted):
    wanted, n = np.array(wanted), np.arange(len(wanted))
    z = n[:, None] * np.array([1 + 2j, -3j])
    shared = {"table": np.ones(1000), "seed": 2**60 + 1, "small": 5}  # a float cannot hold the seed
    found = run(mixed, shared, {"n": n, "z": z}, blocks, wanted)
    assert np.array_equal(found["z"], wanted[:, None] * z * (1000 + (2**60 + 1) % 10))
    assert np.array_equal(found["odd"], wanted & (n % 2 == 1)) and found["odd"].dtype == bool
    assert np.array_equal(found["n"], wanted * (n + 5)) and found["n"].dtype == int


@pytest.mark.parametrize("blocks", [Blocks(4), Blocks(3, uses_threads=True), Blocks(16)])
@given(st.lists(st.booleans(), min_size=1, max_size=70))
def test_any_number_of_rows_of_any_type_keeps_its_values_and_its_order(blocks, wanted):
    check(map_rows, blocks, wanted)


traced = jax.jit(map_rows, static_argnums=(0, 3))


@pytest.mark.parametrize("blocks", [Blocks(4), Blocks(64)])
@given(st.lists(st.booleans(), min_size=27, max_size=27))
def test_it_does_so_under_jit(blocks, wanted):
    check(traced, blocks, wanted)


def test_threads_keep_the_order_and_the_callers_precision():
    with jax.enable_x64(True):
        thirds = on_threads(lambda n: float(jax.numpy.asarray(n) / 3), range(9))
    assert thirds == [n / 3 for n in range(9)]


def collatz(n):
    """The passes that take n to 1, with each odd number's step made by NumPy."""

    def step(now):
        n, passes = now
        n = only_if(n % 2 == 1, lambda n: call_host(lambda n: 6 * n + 2, n, like=n), n)
        return n // 2, passes + 1

    return while_loop(lambda now: now[0] > 1, step, (n, 0 * n))[1]


def test_loops_and_branches_over_steps_give_the_same_under_jit_and_vmap():
    numbers, passes = np.array([1, 6, 7, 27]), [0, 8, 16, 111]  # OEIS A006577
    assert [collatz(n) for n in numbers] == passes
    assert jax.jit(jax.vmap(collatz))(numbers).tolist() == passes

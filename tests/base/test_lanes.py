"""However `vmap` is nested, a kernel sees one flat batch and each case gets its own answer."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from stabjax.base.tuning.batching import CPU_CHUNK, in_lanes
from stabjax.base.tuning.xla import as_one_kernel
from stabjax.search.linear import solve

WIDTHS = []


def horner(coefficients, x, on_cpu):
    """A polynomial and its derivative. The lanes are the last axis."""
    WIDTHS.append(x.shape[-1])

    def step(carry, coefficient):
        return (carry[0] * x + coefficient, carry[1] * x + carry[0]), None

    return jax.lax.scan(step, (0 * x, 0 * x), coefficients)[0]


def polynomial(coefficients, x, footprint=1):
    return in_lanes(horner, footprint, coefficients, x)


RANDOM = np.random.default_rng(0)
COEFFICIENTS, X = RANDOM.normal(size=(3, 4)), RANDOM.normal(size=7)
EXPECTED = np.array([[np.polyval(p, X) for p in (c, np.polyder(c))] for c in COEFFICIENTS])


def test_nested_maps_over_any_axes_become_one_batch():
    WIDTHS.clear()
    over_x = jax.vmap(polynomial, (None, 0))
    values, slopes = jax.jit(jax.vmap(over_x, (1, None), out_axes=1))(COEFFICIENTS.T, X)
    assert_allclose([values.T, slopes.T], EXPECTED.transpose(1, 0, 2))
    assert max(WIDTHS) == 3 * 7


def test_one_case_needs_no_map_and_a_map_need_not_reach_the_kernel():
    assert_allclose(polynomial(jnp.asarray(COEFFICIENTS[0]), jnp.asarray(X[0])), EXPECTED[0, :, 0])
    scaled = jax.vmap(lambda factor: factor * polynomial(COEFFICIENTS[0], X[0])[0])(np.arange(3.0))
    assert_allclose(scaled, np.arange(3) * EXPECTED[0, 0, 0])


@pytest.mark.parametrize("count", [5, 37, 64, 100])
def test_chunks_that_do_not_divide_the_batch_lose_no_case(count):
    x = np.linspace(-1, 1, count)
    WIDTHS.clear()
    values, _ = jax.vmap(lambda x: polynomial(COEFFICIENTS[0], x, CPU_CHUNK // 16))(x)
    assert_allclose(values, np.polyval(COEFFICIENTS[0], x))
    assert max(WIDTHS, default=0) <= 24


def test_it_is_differentiable_both_ways():
    def value(x):
        return polynomial(COEFFICIENTS[1], x)[0]

    for differentiate in (jax.grad, jax.jacfwd):
        assert_allclose(jax.vmap(differentiate(value))(X), EXPECTED[1, 1])


def test_many_systems_of_200_unknowns_under_a_plain_jit():
    matrices = RANDOM.normal(size=(3, 200, 200))
    matrices = matrices @ matrices.transpose(0, 2, 1) + np.eye(200)
    columns = RANDOM.normal(size=(200, 2))
    found = jax.jit(jax.vmap(lambda matrix: solve(matrix, columns)))(matrices)
    assert_allclose(found, np.linalg.solve(matrices, columns), atol=1e-10)


def with_unread_arguments(x, constant):
    """XLA copies the constant into the kernel, and finds that the other two are not needed."""

    def kernel(x, constant, unused, empty):
        x = jnp.concatenate([x, unused])[: len(x)] + empty.sum()
        return [jax.lax.fori_loop(0, 3, lambda _, x: x * constant, x)]

    return as_one_kernel(kernel)(x, jnp.asarray(constant), x[:77] + 1, x[:0])[0]


def test_an_argument_that_a_kernel_does_not_read_leaves_the_process_alive():
    subprocess.run([sys.executable, __file__], env=os.environ | {"JAX_ENABLE_X64": "1"}, check=True)


if __name__ == "__main__":
    x, constant = RANDOM.normal(size=(2, 5000))  # XLA has no trouble with a constant under 10 kB
    assert_allclose(jax.jit(lambda x: with_unread_arguments(x, constant))(x), x * constant**3)

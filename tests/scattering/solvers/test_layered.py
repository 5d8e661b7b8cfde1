import json
from pathlib import Path

import jax
import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import stabjax as sj


def reference(name):
    cases = json.loads((Path(__file__).parents[2] / "reference" / name).read_text())
    return pytest.mark.parametrize("case", cases, ids=[case["name"] for case in cases])


@reference("real-layers.json")
def test_real_references(case):
    delta = sj.phase_shifts(sj.Layers(case["radii"], case["values"]), case["k"], case["lmax"])
    delta = np.asarray(delta)
    assert np.abs(oracle.modulo_pi(delta - case["delta"])).max() < 1e-9
    assert np.all((delta > -np.pi / 2) & (delta <= np.pi / 2))


@reference("complex-layers.json")
def test_complex_references(case):
    potential = sj.Layers(case["radii"], np.array(case["values"]) @ [1, 1j])
    expected = np.array(case["s_matrix"]) @ [1, 1j]
    assert_allclose(sj.s_matrix(potential, case["k"], case["lmax"]), expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize("k", [1, 4])
def test_table_1_to_its_printed_digits(examples, k):
    printed = np.loadtxt(examples / f"table1-k{k}.csv", delimiter=",", skiprows=2)[:, 1]
    assert_allclose(sj.phase_shifts(sj.Layers([8], [-10]), k, 30), printed, atol=5.1e-6, rtol=0)


@pytest.mark.parametrize("absorbs", [False, True])
def test_random_potentials_over_decades_against_mpmath(absorbs):
    random, waves = np.random.default_rng(0), [0, 1, 7, 30]
    for _ in range(25):
        k = 10 ** random.uniform(-2, 1.5)
        radii = np.sort(10 ** random.uniform(-3, 1.3, 3))
        values = random.choice([-1, 1], 3) * 10 ** random.uniform(-3, 3.5, 3)
        values = values - 1j * 10 ** random.uniform(-3, 3, 3) if absorbs else values
        found = np.asarray(sj.s_matrix(sj.Layers(radii, values), k, 30))[waves]
        assert_allclose(found, oracle.s_matrix(radii, values, k, waves), atol=1e-9, rtol=0)


def test_a_thousand_waves():
    waves = [0, 400, 899, 905, 1000]
    found = np.asarray(sj.s_matrix(sj.Layers([20, 30], [50, -7]), 30.0, 1000))[waves]
    assert_allclose(found, oracle.s_matrix([20, 30], [50, -7], 30, waves), atol=1e-9)


def test_ten_thousand_layers_of_a_function():
    # The s wave of -2 sech^2 r has the shift arctan(1 / k).
    potential = sj.Layers.from_function(lambda r: -2 / np.cosh(r) ** 2, 15.0, 10_000)
    assert_allclose(sj.phase_shifts(potential, 0.7, 2)[0], np.arctan(1 / 0.7), atol=1e-6)


@given(st.floats(0.1, 9), st.floats(0.01, 0.99), st.floats(-30, 30), st.floats(0.1, 10))
def test_splitting_a_layer_or_rescaling_changes_nothing(radius, share, value, scale):
    whole = sj.s_matrix(sj.Layers([radius], [value]), 2.0, 30)
    split = sj.Layers(np.array([share, 1]) * radius * scale, [value / scale**2] * 2)
    assert_allclose(sj.s_matrix(split, 2.0 / scale, 30), whole, atol=1e-8)


def test_a_batch_over_devices_is_its_rows():
    random = np.random.default_rng(1)
    batch = sj.Layers(np.sort(random.uniform(0, 9, (7, 99, 2))), random.uniform(-9, 9, (7, 99, 2)))
    k = random.uniform(1, 3, 99)
    together = sj.phase_shifts(batch, k, 30)
    mapped = jax.jit(jax.vmap(lambda one, k: sj.phase_shifts(one, k, 30)))(batch[6], k)
    assert_allclose(together[6], mapped, atol=1e-11)
    assert_allclose(together[3, 5], sj.phase_shifts(batch[3, 5], k[5], 30), atol=1e-11)


def test_inside_a_users_loop():
    def add(total, depth):
        return total + sj.phase_shifts(sj.Layers([8.0], depth[None]), 1.0, 0)[0], None

    total, _ = jax.lax.scan(add, 0.0, np.full(3, -10.0))
    assert_allclose(total, 3 * -0.66496, atol=2e-5)


@pytest.mark.parametrize("value", [1e119, -1e119, 1e119 - 1e119j, -1e55j])
def test_the_hardest_core_that_is_allowed(value):
    delta = sj.phase_shifts(sj.Layers([0.5, 1.0], [value, value]), 1.0, 30)
    assert_allclose(delta[:2], [-1, np.pi / 4 - 1], atol=1e-12)


def test_under_a_users_mesh():
    batch = sj.Layers(np.full((1000, 1), 8.0), [-10.0])
    mesh, split = jax.make_mesh((2,), ("x",)), jax.P("x")

    def s_wave(potentials):
        return sj.phase_shifts(potentials, 1.0, 30)[:, 0]

    with jax.set_mesh(mesh):
        placed = jax.device_put(batch, split)
        by_hand = jax.jit(jax.shard_map(s_wave, in_specs=split, out_specs=split))
        results = [s_wave(batch), s_wave(placed), by_hand(placed)]
    assert_allclose(results, -0.66496, atol=5e-6)

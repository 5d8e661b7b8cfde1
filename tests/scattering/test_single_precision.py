"""The forward functions under JAX's default, float32."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import stabjax as sj


@given(st.integers(0, 1000), st.sampled_from([0.0, 1.0]))
def test_layers_are_good_to_a_millionth_of_their_phase(seed, absorption):
    random = np.random.default_rng(seed)
    radii = np.sort(random.uniform(0, 10, (200, 2)) * (random.uniform(size=(200, 2)) > 0.05))
    values = random.uniform(-20, 20, (200, 2)) - (absorption and 1j)
    double = sj.s_matrix(sj.Layers(radii, values), 2.0, 30)
    with jax.enable_x64(False):
        single = sj.s_matrix(sj.Layers(radii, values), 2.0, 30)
    misses = abs(np.asarray(single) - np.asarray(double)).max(axis=1)
    assert single.dtype == np.complex64 and np.isfinite(misses).all()
    assert np.median(misses) < 1e-5 and np.quantile(misses, 0.95) < 1e-4


def test_a_woods_saxon_cross_section_and_its_derivative_under_jit():
    protons, angles = sj.Collision("p", "40Ca", 30.0), np.linspace(10, 170, 9)

    def well(V):
        return sj.WoodsSaxon(V, 4.1, 0.65, 8.0)

    def found():
        grid = sj.converged_grid(well(48.0), protons)
        both = jax.jit(
            lambda V: jax.jvp(
                lambda V: sj.cross_section(well(V), angles, protons, grid=grid), (V,), (1.0,)
            )
        )
        return np.array([sj.cross_section(well(48.0), angles, protons), *both(48.0)])

    with jax.enable_x64(False):
        single = found()
    assert single.dtype == np.float32
    assert_allclose(single / found()[0], found() / found()[0], atol=1e-4)


def test_an_inversion_still_asks_for_double_precision(space):
    with jax.enable_x64(False), pytest.raises(sj.InputError, match="jax_enable_x64"):
        sj.invert(jax.random.key(0), sj.PhaseShifts([0.3, 0.1], 1.0), space)

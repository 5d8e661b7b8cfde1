"""A vector of coefficients, or a small network, as the parameters of a potential."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stabjax as sj

WEIGHTS = {"inner": np.array([0.5, 1.5]), "outer": np.array([-2.0, 1.0]), "bias": -3.0}


def network(r, weights, width):
    hidden = jnp.tanh(r[..., None] * weights["inner"] - 1)
    return jnp.exp(-((r / width) ** 2)) * (hidden @ weights["outer"] + weights["bias"])


def written_out(r, a, b):
    hidden = a * jnp.tanh(0.5 * r - 1) + b * jnp.tanh(1.5 * r - 1)
    return jnp.exp(-((r / 2) ** 2)) * (hidden - 3)


def potential():
    return sj.Smooth(network, {"weights": WEIGHTS, "width": 2.0}, batch=False)


def test_a_network_scatters_as_its_formula_does_and_so_do_its_derivatives():
    def shift(potential):
        return sj.phase_shifts(potential, 2.0, 3)[1]

    plain = sj.Smooth(written_out, {"a": -2.0, "b": 1.0})
    (value, slopes), (expected, by_name) = map(jax.value_and_grad(shift), (potential(), plain))
    assert_allclose(value, expected, rtol=1e-7)
    outer = slopes.parameters["weights"]["outer"]
    assert_allclose(outer, [by_name.parameters[name] for name in "ab"], rtol=1e-6)


def test_a_traced_k_has_the_derivative_of_differences():
    grid = sj.converged_grid(potential(), 2.5)

    def shifts(k):
        return sj.phase_shifts(potential(), k, 5, grid=grid)

    differences = (shifts(2.0001) - shifts(1.9999)) / 2e-4
    assert_allclose(jax.jit(jax.jacfwd(shifts))(2.0), differences, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_a_network_is_fitted_and_saved_in_its_own_shape(tmp_path):
    low, high = ({name: one + step for name, one in WEIGHTS.items()} for step in (-0.4, 0.5))
    space = sj.SmoothSpace(network, {"weights": (low, high), "width": 2.0})
    data = sj.PhaseShifts(sj.phase_shifts(potential(), 2.0, 10), 2.0, error=1e-6)
    result = sj.invert(jax.random.key(0), data, space, "gradient")
    assert_allclose(result.parameters["weights"]["outer"], WEIGHTS["outer"], rtol=1e-2)
    assert result.errors["weights"]["outer"].shape == (2,)
    sj.save(result, tmp_path / "result.json")
    assert sj.load(tmp_path / "result.json", functions={"network": network}) == result

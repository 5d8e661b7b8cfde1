from functools import cache

import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

import stabjax as sj

# r1, r2, q1, q2, k
POINTS = {
    "wells": [3, 6, -8, -3, 2],
    "kappa is zero": [2, 4, -3, 2.25, 1.5],
    "kappa is zero at the origin": [2, 4, 2.25, -3, 1.5],
    "thick barrier": [2, 7, -5, 400, 1.5],
    "tiny radius": [1e-8, 3, 50, -4, 1],
    "equal radii": [3, 3, -8, -3, 2],
    "equal values": [2, 5, -4, -4, 2],
}
WAVES = [0, 3]


def shifts(x):
    return sj.phase_shifts(sj.Layers(x[:2], x[2:4]), x[4], 3)


@cache
def exact_jacobian(name):
    x, orders = POINTS[name], np.eye(5, dtype=int).tolist()
    return [[oracle.derivative(x[:2], x[2:4], x[4], l, n).real for n in orders] for l in WAVES]


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_first_derivatives_against_mpmath(mode):
    found = jax.jit(jax.vmap(mode(shifts)))(np.array(list(POINTS.values()), float))
    for name, jacobian in zip(POINTS, np.asarray(found), strict=True):
        assert_allclose(jacobian[WAVES], exact_jacobian(name), rtol=1e-6, atol=1e-10, err_msg=name)


@pytest.mark.parametrize("outer", [jax.jacfwd, pytest.param(jax.jacrev, marks=pytest.mark.slow)])
def test_second_derivatives_against_mpmath(outer):
    points = np.array(list(POINTS.values()), float)
    found = np.asarray(jax.jit(jax.vmap(outer(jax.grad(lambda x: shifts(x)[3]))))(points))
    assert np.isfinite(found).all()
    unit = np.eye(5, dtype=int)
    for x, hessian in zip(points[:2].tolist(), found, strict=False):
        for i, j in [(0, 0), (0, 3), (3, 3), (1, 4), (4, 4)]:
            expected = oracle.derivative(x[:2], x[2:4], x[4], 3, (unit[i] + unit[j]).tolist())
            assert_allclose(hessian[i, j], expected.real, rtol=1e-5, atol=1e-8)


def test_derivative_of_an_absorbing_s_matrix():
    def element(w):
        return sj.s_matrix(sj.Layers([3.0, 6.0], [-8 - 1j * w, -3.0]), 2.0, 3)[3]

    above, below = (
        oracle.s_matrix([3, 6], [-8 - 1j * w, -3], 2, [3])[0] for w in (1.00001, 0.99999)
    )
    assert_allclose(jax.jit(jax.jacfwd(element))(1.0), (above - below) / 2e-5, rtol=1e-6)

"""At the largest sizes that are allowed, the answers are right and the process lives.

Each case runs in a process of its own, since a failed check inside XLA aborts it. Every case is a
function of a depth V, and is compared with Runge-Kutta or mpmath, and with their differences.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

import stabjax as sj
from stabjax.base.checks import MAX_L, MAX_LAYERS, MAX_STEPS
from stabjax.scattering.solvers.mesh import Layout, span

K, DEPTH, RADIUS = 2.0, 3.0, 12.0
NODES, CELLS = (
    Layout(1e-4, RADIUS, knee=0.4),
    Layout(1e-4, RADIUS, edges=np.linspace(1e-4, RADIUS, 33)),
)
FINE = sj.Grid(span(NODES) / MAX_STEPS, RADIUS, 7, layout=NODES)
FINE_SLABS = sj.Grid(span(CELLS) * 64 / MAX_STEPS, RADIUS, 7, layout=CELLS)  # two to each cell
ABSORBING = 1 + 0.2j


def well(r, V):
    return -V * np.e ** (-((r / 2) ** 2))


def rim(r):
    return 0.3 * np.e ** (-((r - 3) ** 2))


def smooth(V, lmax=7, grid=FINE):
    return sj.s_matrix(sj.Smooth(well, {"V": V}), K, lmax, grid=grid)


def with_spin(V, lmax=7, grid=FINE):
    potential = sj.Smooth(lambda r, V: ABSORBING * well(r, V), {"V": V}, spin_orbit=rim)
    return sj.s_matrix(potential, K, lmax, spin=1, grid=grid)[:, 2]  # j = l + 1


def closure(V):
    return sj.s_matrix(sj.Smooth(lambda r: well(r, V)), K, 7, grid=FINE)


def network(V):
    weights = V * np.full((200, 100), 1 / 20_000)
    potential = sj.Smooth(lambda r, w: well(r, w.sum()), {"w": weights}, batch=False)
    return sj.s_matrix(potential, K, 7, grid=sj.Grid(0.02, RADIUS, 7))


def shells(V, spin_orbit=None):
    return sj.Layers([2.0, 4.0], -V * ABSORBING * np.array([1, 0.5]), spin_orbit=spin_orbit)


def shells_at(r, V):
    return -V * ABSORBING * ((r < 2) + (r < 4) * 1.0) / 2


def staircase(V):
    return sj.Layers.from_function(lambda r: well(r, V), RADIUS, MAX_LAYERS)


def under_a_tail(potential, grid):
    return sj.s_matrix(potential, K, grid.lmax, tail=sj.Tail(rim), grid=grid)


def p_wave(q):
    return oracle.integrated_s_matrix(q, K, [1], RADIUS, breaks=[2, 4])[0]


def of_the_well(V):
    return p_wave(lambda r: well(r, V))


def of_the_well_with_spin(V):
    return p_wave(lambda r: ABSORBING * well(r, V) + 2 * rim(r))


# Each is S of every wave, and S of the p wave from elsewhere.
CASES = {
    "a thousand steps": (lambda V: smooth(V, grid=sj.Grid(0.01, RADIUS, 7)), of_the_well),
    "the most steps": (smooth, of_the_well),
    "the most steps, with spin and absorption": (with_spin, of_the_well_with_spin),
    "the most steps, of a closure": (closure, of_the_well),
    "the most waves": (lambda V: smooth(V, MAX_L, sj.Grid(0.05, RADIUS)), of_the_well),
    "the most waves, with spin and absorption": (
        lambda V: with_spin(V, MAX_L, sj.Grid(0.05, RADIUS)),
        of_the_well_with_spin,
    ),
    "many parameters": (network, of_the_well),
    "the most slabs, with spin and absorption": (
        lambda V: under_a_tail(shells(V, [0.2, 0.2]), FINE_SLABS)[:, 1],
        lambda V: p_wave(lambda r: shells_at(r, V) + 0.2 * (r < 4) + rim(r)),
    ),
    "the most waves in layers": (
        lambda V: sj.s_matrix(shells(V), K, MAX_L),
        lambda V: oracle.s_matrix([2, 4], [shells_at(r, V) for r in (1, 3)], K, [1])[0],
    ),
    "the most layers": (lambda V: sj.s_matrix(staircase(V), K, 3), of_the_well),
    "the most layers, under a tail": (
        lambda V: under_a_tail(staircase(V), sj.Grid(0.2, RADIUS, 1)),
        lambda V: p_wave(lambda r: well(r, V) + rim(r)),
    ),
}

# Each gives the derivatives of these orders.
WAYS = {
    "value": (lambda f: [jax.jit(f)(DEPTH)], [0]),
    "grad": (lambda f: jax.jit(jax.value_and_grad(f))(DEPTH), [0, 1]),
    "jvp": (lambda f: jax.jit(lambda V: jax.jvp(f, (V,), (1.0,)))(DEPTH), [0, 1]),
    "second": (lambda f: [jax.jit(jax.hessian(f))(DEPTH)], [2]),
    "vmap": (lambda f: jax.jit(jax.vmap(jax.value_and_grad(f)))(DEPTH + np.arange(3)), [0, 1]),
    "plain": (lambda f: [f(DEPTH)], [0]),
    "plain grad": (lambda f: jax.value_and_grad(f)(DEPTH), [0, 1]),
}


def compute(case, way):
    def real_part(V):
        s = CASES[case][0](V)
        return s[1].real + 0 * s.real.sum()  # NaN in any wave spoils it

    return [float(np.ravel(one)[0]) for one in WAYS[way][0](real_part)]


def assert_right(case, ways):
    paths = os.pathsep.join([str(Path(oracle.__file__).parent), os.getenv("PYTHONPATH", "")])
    settings = os.environ | {"JAX_ENABLE_X64": "1", "PYTHONPATH": paths}
    printed = subprocess.check_output([sys.executable, __file__, case, *ways], env=settings)

    step = 0.02
    values = [CASES[case][1](DEPTH + n * step).real for n in range(-2, 3)]
    differences = np.array([[0, 0, 12, 0, 0], [1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12
    expected = differences @ values / step ** np.arange(3)
    for way, found in zip(ways, json.loads(printed), strict=True):
        assert_allclose(found, expected[WAYS[way][1]], atol=5e-6, rtol=0, err_msg=way)


def test_a_fine_mesh_under_jit():
    assert_right("a thousand steps", ["grad"])


@pytest.mark.slow
@pytest.mark.parametrize("case", list(CASES)[1:])
def test_every_transformation_at_the_largest_sizes(case):
    assert_right(case, list(WAYS))


if __name__ == "__main__":
    print(json.dumps([compute(sys.argv[1], way) for way in sys.argv[2:]]))

"""Powell's line search and sweeps, on functions whose minima are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import stabjax as sj
from stabjax.search.local.powell import LineSearch, Trial

LOWER, UPPER = np.array([-1.0, -1.0]), np.array([1.0, 2.0])
BOX = sj.Problem(lambda x: x, LOWER, UPPER, observed=[1.0]).objective(sj.IRRS())


def parabola(point, centre):
    return 1 + jnp.sum((point - centre) ** 2)


def kink(point, centre):
    return 1 + jnp.abs(point[0] - centre[0])


def failing(point, centre):
    return jnp.where(point[0] > 0.3, jnp.inf, parabola(point, centre))


@jax.jit(static_argnums=(0, 1))
def search(cost, looks, origin, direction, centre):
    line, tried = LineSearch.begin(Trial(origin, cost(origin, centre)), direction), []
    for _ in range(looks):
        steps = line.steps(BOX, 5)
        tried.append(line.points(BOX, steps))
        line = line.after(steps, tried[-1], jax.vmap(cost, (0, None))(tried[-1], centre))
    return line.best, jnp.concatenate(tried)


pairs = st.tuples(st.floats(-0.9, 0.9), st.floats(-0.9, 0.9)).map(np.array)


@given(pairs, pairs.filter(lambda d: np.linalg.norm(d) > 0.01), pairs)
def test_the_second_look_finds_the_minimum_of_a_parabola_within_reach(origin, direction, centre):
    (point, cost), tried = search(parabola, 2, origin, direction, centre)
    with np.errstate(all="ignore"):
        walls = np.sort((np.stack([LOWER, UPPER]) - origin) / direction, axis=0)
    t = (centre - origin) @ direction / (direction @ direction)
    t = np.clip(t, max(-1, *walls[0]), min(1, *walls[1]))
    assert_allclose(point, origin + t * direction, atol=1e-7)
    assert cost == pytest.approx(parabola(point, centre)) and cost <= parabola(origin, centre)
    # Nothing is tried off the line, which a projection onto the box would do.
    offsets = np.asarray(tried) - origin
    assert_allclose(offsets[:, 0] * direction[1], offsets[:, 1] * direction[0], atol=1e-12)


def test_each_look_closes_in_on_a_kink():
    start, along, centre = np.zeros(2), np.array([1.0, 0.0]), np.array([0.37, 0.0])
    misses = [abs(search(kink, n, start, along, centre)[0].point[0] - 0.37) for n in (1, 3)]
    assert misses[1] < 0.02 < misses[0]


def test_points_at_which_the_model_fails_are_passed_over():
    (point, cost), _ = search(failing, 3, np.zeros(2), np.array([1.0, 0.0]), np.array([0.8, 0.0]))
    assert 0.2 < point[0] <= 0.3 and np.isfinite(cost)


@pytest.mark.parametrize("reorder", [False, True])
def test_a_sweep_follows_a_diagonal_valley_and_counts_its_evaluations(reorder):
    def valley(x):
        return jnp.array([5 * (x[0] - x[1]), x[0] + x[1] - 1])

    objective = sj.Problem(valley, LOWER, UPPER, observed=[1.0]).objective(sj.IRRS())
    one, many = (sj.Powell(sweeps, reach=0.5, reorder=reorder) for sweeps in (1, 40))
    first, last = (
        jax.jit(m)(jax.random.key(0), objective, np.array([-0.8, 0.1])) for m in (one, many)
    )
    # Two axes, which are tried first if they are to be reordered, and then the displacement.
    assert first.evaluations == (5 if reorder else 3) * 3 * 5
    assert_allclose(last.point, [0.5, 0.5], atol=1e-4)

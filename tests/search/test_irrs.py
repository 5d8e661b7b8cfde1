"""The steps of the paper's algorithm, each against its definition."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import stabjax as sj
from stabjax.search.irrs import stability_index

KEY = jax.random.key(0)
SPACE = sj.LayerSpace(2, 10.0, (-20.0, 0.0))
index = jax.jit(lambda points, mean_norm: stability_index(points, SPACE, mean_norm))


def l2_distance(first, second=(0.0, 0.0, 0.0, 0.0)):
    """Over R^3, between two-layer potentials (r1, r2, q1, q2), shell by shell."""
    edges = np.unique([0.0, *first[:2], *second[:2]])
    values = [np.append(p[2:], 0.0)[np.searchsorted(p[:2], edges[1:])] for p in (first, second)]
    return np.sqrt(4 / 3 * np.pi * np.diff(edges**3) @ (values[0] - values[1]) ** 2)


def diameter(points):
    return max(itertools.starmap(l2_distance, itertools.combinations(points, 2)))


@given(st.integers(0, 2**32 - 1), st.floats(0.1, 1000))
def test_the_index_is_the_diameter_of_the_minimising_set_over_the_mean_norm(seed, mean_norm):
    points = SPACE.lower + SPACE.width * np.random.default_rng(seed).uniform(size=(8, 4))
    points[:, :2].sort()
    assert index(points, mean_norm) == pytest.approx(diameter(points) / mean_norm)


def test_two_descriptions_of_one_potential_have_the_index_zero():
    one_well = np.array([[3.0, 8.0, -5.0, -5.0], [0.0, 8.0, -17.0, -5.0]] * 4)
    assert index(one_well, 1.0) == index(0 * one_well, 0.0) == 0


def test_two_rounds_follow_the_papers_steps(measure):
    data = measure(sj.Layers([8.0], [-4.0]), 2.0, 0.05)
    problem = sj.ScatteringProblem(data, SPACE)
    state, first = sj.step(KEY, sj.init(problem, "paper"))
    state, second = sj.step(KEY, state)

    # The reduced sample is the best hundredth of a uniform batch.
    cost = jax.jit(jax.vmap(problem.objective(state.settings).cost))
    uniform = SPACE.lower + SPACE.width * np.random.default_rng(0).uniform(size=(20_000, 4))
    uniform[:, :2].sort()
    assert 0.005 < np.mean(cost(uniform) <= np.max(cost(second.starts))) < 0.016
    assert second.starts.shape == (50, 4) and not np.isin(second.starts, first.starts).any()

    # The minimising set is the best eight of both rounds, and d_av is that of the first.
    points, costs, _ = map(np.concatenate, zip(first.found, second.found, strict=True))
    assert_allclose(state.minimizers.costs, np.sort(costs)[:8])
    mean_norm = np.mean([l2_distance(point) for point in first.found.points])
    assert state.index == pytest.approx(diameter(points[np.argsort(costs)[:8]]) / mean_norm)


def test_a_round_is_the_same_called_plainly_and_under_jit():
    def residuals(x):
        return jax.numpy.array([3 * (x[1] - x[0] ** 2), 1 - x[0], 0.3])

    state = sj.init(sj.Problem(residuals, [-2, -2], [2, 2], error=0.1, observed=[1.0]))
    plain = traced = state
    for _ in range(2):
        (plain, plain_round), (traced, traced_round) = (
            sj.step(KEY, plain),
            jax.jit(sj.step)(KEY, traced),
        )
        assert_allclose(plain_round.found.costs, traced_round.found.costs, rtol=1e-6)
        assert_allclose(plain.best, traced.best, atol=1e-4)
    assert plain.rounds == traced.rounds == 2

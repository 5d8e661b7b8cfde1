"""The methods that need no derivatives, and other people's, within a whole search."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import stabjax as sj

KEY, SPACE = jax.random.key(0), sj.LayerSpace(2, 5.0, (-8.0, 0.0))


def scipy_solver(residuals, start, lower, upper):
    assert len(residuals(start)) == 9  # no padding
    return optimize.least_squares(residuals, start, bounds=(lower, upper), max_nfev=15).x


def search(method):
    return sj.IRRS(samples=500, starts=8, minimizers=2, max_rounds=6, local=method)


@pytest.fixture(scope="module")
def data():
    return sj.PhaseShifts(sj.phase_shifts(sj.Layers([3.0], [-4.0]), 1.5, 8), 1.5, error=0.001)


@pytest.mark.parametrize(
    "method",
    [
        sj.ModelBased(),
        sj.OnHost(scipy_solver),
        pytest.param(sj.LevenbergMarquardt(differences=True), marks=pytest.mark.slow),
        pytest.param(sj.Optimistix(optimistix.Dogleg(1e-8, 1e-8), 50), marks=pytest.mark.slow),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_search_with_reduction_finds_the_well_and_is_saved(method, data, tmp_path):
    result = sj.invert(KEY, data, SPACE, search(method))
    assert_allclose(result.potential(np.array([1.0, 2.9, 3.1])), [-4, -4, 0], atol=0.02)
    sj.save(result, tmp_path / "result.json")
    assert sj.load(tmp_path / "result.json").settings == result.settings


def linear(x, matrix, values):
    return matrix @ x - values


@pytest.mark.parametrize("method", [sj.ModelBased(), sj.LevenbergMarquardt(differences=True)])
def test_least_squares_under_bounds_against_scipy(method):
    descend = jax.jit(method.__call__)

    @given(st.integers(0, 1000))
    def check(seed):
        random = np.random.default_rng(seed)
        matrix, values = random.normal(size=(7, 4)), random.normal(0, 2, 7)
        problem = sj.Problem(linear, [-1] * 4, [1] * 4, args=(matrix, values), observed=values)
        start = random.uniform(-1.3, 1.3, 4).clip(-1, 1)
        end = descend(KEY, problem.objective(sj.IRRS()), start).point
        best = optimize.lsq_linear(matrix, values, (-1, 1), "bvls")
        assert_allclose(np.sum(linear(end, matrix, values) ** 2), 2 * best.cost, rtol=1e-5)

    check()


def test_the_model_steps_round_points_that_have_no_value():
    problem = sj.Problem(lambda x: jnp.sqrt(x) - 0.05, [-1, -1], [1, 1])
    end = jax.jit(sj.ModelBased().__call__)(
        KEY, problem.objective(sj.IRRS()), np.array([0.9, 0.01])
    )
    assert_allclose(end.point, 0.05**2, rtol=1e-5)


def test_a_host_method_says_why_it_cannot_go_on(data):
    with pytest.raises(sj.InputError, match="every start: it raised ZeroDivisionError"):
        sj.invert(KEY, data, SPACE, search(sj.OnHost(lambda *_: 1 / 0)))
    state = sj.init(sj.ScatteringProblem(data, SPACE), search(sj.OnHost(scipy_solver)))
    with pytest.raises(sj.InputError, match="cannot be traced"):
        jax.jit(sj.step)(KEY, state)


def test_a_state_shows_its_course(data):
    from matplotlib import pyplot

    state = sj.init(sj.ScatteringProblem(data, SPACE), search(sj.ModelBased()))
    assert "before its first round" in str(state) and len(state.history) == 0
    indices = [(state := sj.step(KEY, state)[0]).index for _ in range(2)]
    assert_allclose(state.history.index, indices)
    for text in (str(state), state._repr_html_()):
        assert "after 2 rounds" in text and f"{state.parameters['q2']:.6g}" in text
    assert list(sj.plot.index(state).lines[0].get_xdata()) == [1, 2]
    pyplot.close("all")


def test_optimistix_gives_its_own_answer_and_leaves_a_corner():
    bowl = sj.Problem(lambda x: x - np.array([0.3, 0.6]), [0, 0], [1, 1]).objective(sj.IRRS())
    wild = optimistix.BestSoFarMinimiser(optimistix.OptaxMinimiser(optax.sgd(8.0), 1e-8, 1e-8))
    key, near, corner = jax.random.key(0), np.array([0.35, 0.55]), np.array([0.0, 1.0])
    assert bowl.cost(sj.Optimistix(wild, 20)(key, bowl, near).point) <= 1.001 * bowl.cost(near)
    end = sj.Optimistix(optimistix.LevenbergMarquardt(1e-3, 1e-3))(key, bowl, corner).point
    assert end == pytest.approx([0.3, 0.6], abs=0.01)

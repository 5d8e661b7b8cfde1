import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import special_ortho_group

import stabjax as sj
from stabjax.search.local.adapters import CMAES

KEY = jax.random.key(0)


def descents(method, problem, starts):
    objective, keys = problem.objective(sj.IRRS()), jax.random.split(KEY, len(starts))
    return jax.jit(jax.vmap(lambda key, start: method(key, objective, start)))(keys, starts)


def test_it_follows_a_narrow_slanted_valley_from_anywhere():
    pytest.importorskip("evosax")
    matrix = np.geomspace(1, 1e5, 4)[:, None] * special_ortho_group.rvs(4, random_state=0)
    minimum = np.array([0.2, -0.5, 0.7, 0.0])
    problem = sj.Problem(lambda x: matrix @ (x - minimum), -np.ones(4), np.ones(4))
    starts = np.random.default_rng(0).uniform(-1, 1, (4, 4))
    found = descents(CMAES(generations=1000), problem, np.vstack([starts, minimum]))
    assert_allclose(found.point - minimum, 0, atol=1e-6)
    assert np.all(found.evaluations % 8 == 0)
    assert not np.any(found.derivative_evaluations)


def test_the_end_is_never_worse_than_the_start():
    pytest.importorskip("evosax")
    starts = np.array([[-1, 1], [-0.97, 0.99], [0.2, -0.6]])
    problem = sj.Problem(lambda x: jnp.abs(x - starts).sum(axis=1).min()[None], [-1, -1], [1, 1])
    assert_allclose(descents(CMAES(generations=1), problem, starts).point, starts, atol=1e-12)


@pytest.mark.slow
def test_a_search_finds_a_minimum_on_a_bound_beside_undefined_points():
    pytest.importorskip("evosax")

    def rosenbrock(x):
        return jnp.array([3 * (x[1] - x[0] ** 2), 1 - x[0]]) + 0 * jnp.sqrt(x[1])

    problem = sj.Problem(rosenbrock, [-2, -2], [0.5, 2], observed=[1, 1])
    state, done = sj.step(KEY, sj.init(problem, sj.IRRS(local=CMAES(), samples=200, starts=8)))
    assert_allclose(state.best, [0.5, 0.25], atol=1e-3)
    assert np.all(done.evaluations < 500 * 6)


def test_without_evosax_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "evosax.algorithms", None)
    with pytest.raises(ImportError, match=r"stabjax\[cma\]"):
        descents(CMAES(), sj.Problem(lambda x: x, [-1], [1]), np.zeros((1, 1)))


@pytest.mark.parametrize("bad", [{"population": 2}, {"reach": 5}, {"generations": 0}])
def test_bad_settings_are_refused(bad):
    with pytest.raises(sj.InputError, match=next(iter(bad))):
        CMAES(**bad)

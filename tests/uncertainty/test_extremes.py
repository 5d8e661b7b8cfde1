"""Regions whose extremes are known in closed form, or from a fine grid."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import stabjax as sj
from stabjax.base.pytree import pytree, replace
from stabjax.uncertainty import extremes

TURNS = np.linspace(0, np.pi, 40, endpoint=False)
DIRECTIONS = np.stack([np.cos(TURNS), np.sin(TURNS)], axis=1)


@pytree
class Linear:
    matrix: np.ndarray

    @property
    def counts(self):
        return 0, len(self.matrix)

    def __call__(self, point, solved=None):
        return self.matrix @ point


@pytree
class Bananas:
    """Two narrow, curved valleys, around (1, 1) and (-1, 1)."""

    def __call__(self, point):
        x, y = point
        return jnp.stack([30 * (y - x**2), 2.5 * (x**2 - 1)])


def region(model, lower, upper, leaders, allowance):
    problem = sj.Problem(evaluate, lower, upper, args=(model,), error=1.0, observed=[1.0])
    return problem.objective(sj.IRRS()), allowance, np.array(leaders, float)


def evaluate(point, model):
    return model(point)


def survey(region, quantities):
    objective, allowance, leaders = region
    objective, count = replace(objective, quantities=quantities), len(quantities.matrix)
    return extremes.survey(objective, allowance, leaders, len(leaders), count, budget=3000)


@settings(max_examples=8)
@given(seed=st.integers(0, 2**32 - 1))
def test_a_linear_quantity_reaches_the_edge_of_an_ellipsoid(seed):
    """Its extremes are +- sqrt(allowance g C g), with C the covariance."""
    random = np.random.default_rng(seed)
    units = 10 ** random.uniform(-6, 6, 5)
    jacobian = random.normal(size=(9, 5)) * 10 ** random.uniform(1.5, 4, 5)
    slopes = random.normal(size=(12, 5))
    ellipsoid = region(Linear(jacobian / units), -units, units, [0 * units], 11.0)
    values = survey(ellipsoid, Linear(slopes / units)).values
    edge = np.sqrt(11 * np.vecdot(slopes @ np.linalg.inv(jacobian.T @ jacobian), slopes))
    for reached in (values.max(axis=0), -values.min(axis=0)):
        assert np.all((reached > 0.98 * edge) & (reached <= edge * (1 + 1e-9)))


def test_curved_valleys_are_followed_to_their_ends_and_to_the_box():
    bananas = region(Bananas(), [-2, -1], [1.2, 3], [[1, 1], [-1, 1]], 4.0)
    points, values = survey(bananas, Linear(DIRECTIONS))
    assert np.sum(np.array(Bananas()(points.T)) ** 2, axis=0).max() <= 4.0
    assert points[:, 0].max() <= 1.2

    grid = np.reshape(np.meshgrid(np.linspace(-2, 1.2, 801), np.linspace(-1, 3, 1601)), (2, -1))
    exact = DIRECTIONS @ grid[:, np.sum(np.array(Bananas()(grid)) ** 2, axis=0) <= 4.0]
    slack = 0.01 * np.ptp(exact, axis=1)
    assert np.all(abs(values.max(axis=0) - exact.max(axis=1)) < slack)
    assert np.all(abs(values.min(axis=0) - exact.min(axis=1)) < slack)


def test_what_the_data_does_not_see_ranges_over_the_box():
    blind = region(Linear(np.array([[50.0, 0.0]])), [-1, -3], [1, 7], [[0, 0]], 4.0)
    values = survey(blind, Linear(np.array([[0.0, 1.0], [0.0, 0.0]]))).values
    np.testing.assert_allclose([values.min(axis=0), values.max(axis=0)], [[-3, 0], [7, 0]])


@pytest.mark.parametrize("top", [0.0, 0.5, 10.0])
def test_a_quantity_goes_on_rising_along_a_bound(top):
    covariance = np.array([[1.0, 0.8, 0.1], [0.8, 2.0, -0.5], [0.1, -0.5, 1.0]])
    slope, corners = np.array([1.0, 2.0, 0.5]), np.array([[-9.0, -9, -9], [top, 9, 9]])
    inside = {"type": "ineq", "fun": lambda d: 4 - d @ np.linalg.solve(covariance, d)}
    best = minimize(lambda d: -slope @ d, np.zeros(3), bounds=corners.T, constraints=inside)
    whitening = np.linalg.cholesky(np.linalg.inv(covariance)).T
    values = survey(
        region(Linear(whitening), *corners, [[0, 0, 0]], 4.0), Linear(slope[None])
    ).values
    assert 0.99 * -best.fun < values.max() <= -best.fun * (1 + 1e-6)

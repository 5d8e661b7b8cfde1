"""The likelihood against chi2 as the textbooks write it."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import stabjax as sj
from stabjax.inversion.data.base import as_real, likelihood_of
from stabjax.inversion.errors.model import SetErrors
from stabjax.search.likelihood import Likelihood

SEEDS, PROTONS = st.integers(0, 2**32), sj.Collision("p", "40Ca", 30.0)


def drawn(seed, count=7):
    random = np.random.default_rng(seed)
    values, root = random.uniform(0.2, 0.9, count), random.normal(0, 0.02, (count, 2 * count))
    return (
        np.linspace(20, 150, count),
        values,
        root @ root.T,
        values * random.uniform(0.8, 1.3, count),
    )


def alone(data):
    return likelihood_of([data], True, data.residual_count)


def predicted(data, model):
    """The real and any imaginary parts, and a 1 for the prior of any normalisation."""
    return np.append(as_real(model - data.offset), 1.0)[data.places_among(len(model))]


def chi2(differences, covariance):
    return differences @ np.linalg.solve(covariance, differences)


@given(SEEDS, st.sampled_from([sj.CrossSections, sj.AnalyzingPowers]))
def test_a_covariance_gives_the_generalised_chi2(seed, kind):
    angles, values, covariance, model = drawn(seed)
    data = kind(angles, values, PROTONS, covariance=covariance)
    likelihood = alone(data)
    assert likelihood.cost(model) == pytest.approx(chi2(model - values, covariance))
    assert_allclose(data.fitted(likelihood.unwhitened(likelihood.residuals(model)))[0], model)


@given(SEEDS)
def test_a_normalisation_is_the_best_under_a_covariance(seed):
    angles, values, covariance, model = drawn(seed)
    data = sj.CrossSections(angles, values, 1.0, covariance=covariance, normalization_error=0.1)
    best = minimize_scalar(lambda f: chi2(f * model - values, covariance) + (f - 1) ** 2 / 0.01)
    assert alone(data).cost(predicted(data, model)) == pytest.approx(best.fun)


@given(SEEDS)
def test_an_error_model_is_a_normal_distribution_of_logarithms(seed):
    angles, values, stated, model = drawn(seed)
    sizes = {"scale_error": 0.07, "scatter": 0.03, "defect": 0.2, "pivot": 60, "growth": 1.0}
    a, x = 0.4 * np.sin(np.radians(angles) / 2), 3**0.5 * abs(angles[:, None] - angles) / 25
    others = stated / np.outer(values, values) + 0.03**2 * np.eye(7) + 0.07**2
    defects = {2.0: np.diag(2.0 * 0.2 * a), None: np.outer(a, a) * (1 + x) * np.exp(-x)}
    for redundancy, defect in defects.items():  # a result of format 3 has none
        errors = SetErrors(**sizes, length=25, redundancy=redundancy)
        data = errors.applied_to(sj.CrossSections(angles, values, 1.0, covariance=stated))
        misses = np.log(model / values) / 2
        cost = alone(data).cost(predicted(data, values * np.exp(misses)))
        assert cost == pytest.approx(chi2(misses, others + defect))


@given(SEEDS, st.floats(0.3, 8))
def test_a_minimum_far_under_the_data_counts_by_its_logarithm(seed, depth):
    angles, values, _, _ = drawn(seed)
    data = SetErrors(scatter=0.1).applied_to(sj.CrossSections(angles, values, 1.0))
    likelihood, dip = alone(data), np.exp(-depth * (np.arange(7) == 3))
    assert likelihood.cost(values / dip) == pytest.approx((depth / 0.1) ** 2)
    assert likelihood.cost(values * dip) == pytest.approx((3 + 3 * np.log(depth / 0.3)) ** 2)
    differences = np.array(likelihood.differences(values * dip))
    assert_allclose(data.fitted(differences)[0], values * dip)
    assert_allclose(data.differences(values * dip, None), differences, atol=1e-12)


def test_data_sets_add_up_with_their_padding_under_jit():
    angles, values, covariance, model = drawn(0)
    sets = [
        SetErrors(scale_error=0.05, scatter=0.1).applied_to(sj.CrossSections(angles, values, 1.0)),
        sj.PhaseShifts(values, 1.0, error=0.1),
        sj.AnalyzingPowers(angles, values, PROTONS, covariance=covariance, normalization_error=0.1),
        sj.SMatrix(values + 0.1j, 1.0, covariance=covariance),
    ]
    parts = [predicted(one, model + 0 * one.observed) for one in sets]
    whole = likelihood_of(sets, True, 64)
    padded = np.concatenate([*parts, np.ones(64 - sum(map(len, parts)))])
    costs = [alone(one).cost(part) for one, part in zip(sets, parts, strict=True)]
    assert jax.jit(Likelihood.cost)(whole, padded) == pytest.approx(sum(costs))
    assert costs[3] == pytest.approx(
        chi2(model - values, covariance) + chi2(np.full(7, 0.1), covariance)
    )


def test_a_covariance_follows_its_points():
    angles, values, covariance, _ = drawn(1)
    data = sj.CrossSections(angles, values, 1.0, covariance=covariance)
    assert_allclose(data.error**2, np.diag(covariance))
    assert_allclose(data.between(50, 110).covariance, covariance[2:5, 2:5])
    assert_allclose(data.add_error(relative=0.1).covariance, covariance + np.diag(values**2) / 100)
    batch = sj.CrossSections(angles, [values] * 2, 1.0, covariance=[covariance, 4 * covariance])
    assert_allclose(batch.row(1).covariance, 4 * covariance)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"covariance": np.eye(2), "error": 1.0}, "leave out error"),
        ({"covariance": [1.0, 1.0]}, "a row and a column for each value"),
        ({"covariance": [[1, 0.5], [0, 1]]}, "not symmetric"),
        ({"covariance": np.ones((2, 2))}, "not positive definite"),
        ({"covariance": [[1, 0], [0, -1]]}, "on its diagonal"),
        ({"covariance": [[1, np.nan], [np.nan, 1]]}, "finite"),
        ({"systematic_error": 5}, "5% is 0.05"),
    ],
)
def test_bad_errors_are_refused(arguments, words):
    with pytest.raises(sj.InputError, match=words):
        sj.CrossSections([10, 20], [1.0, 2.0], 1.0, **arguments)

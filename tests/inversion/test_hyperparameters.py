"""An error model on linear models, whose marginal likelihood is a textbook formula."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import stabjax as sj
from stabjax.inversion.errors import hyperparameters, usual

NEUTRONS, PARAMETERS = sj.Collision("n", "40Ca", 14.0), 4
NO_PRIOR = hyperparameters.PriorRows(np.zeros(0), np.zeros((0, PARAMETERS)))


def covariance(angles, scatter, defect, length, growth, scale, stated=0.01):
    sines = np.sin(np.radians(angles) / 2) / np.sin(np.radians(np.median(angles)) / 2)
    a, x = defect * sines**growth, 3**0.5 * abs(angles[:, None] - angles) / length
    smooth = np.outer(a, a) * (1 + x) * np.exp(-x)
    return (stated**2 + scatter**2) * np.eye(len(angles)) + smooth + scale**2


def linear(angles, misses):
    data = sj.CrossSections(angles, 1 + 0 * angles, NEUTRONS, error=0.01)
    slopes = 3 * np.cos(np.radians(angles)[:, None] * np.arange(2, 2 + PARAMETERS))
    return hyperparameters.Linearization(data, misses, slopes, 1 + 0 * angles)


def drawn(seed, count, *truth):
    angles = np.linspace(15, 165, count)
    random = np.random.default_rng(seed)
    return linear(angles, random.multivariate_normal(0 * angles, covariance(angles, *truth)))


def test_the_peak_is_that_of_the_marginal_likelihood():
    one = drawn(0, 40, 0.03, 0.15, 20, 1.0, 0.05)
    means, spreads = usual.prior_of(one.data)

    def deviance(h):
        whole = covariance(one.data.angles, *np.exp(h[:3]), h[3], 0.065)
        normal = stats.multivariate_normal(cov=whole + one.slopes @ one.slopes.T / 12)
        return -2 * normal.logpdf(one.misses) + np.sum(((h - means) / spreads) ** 2)

    best, found = optimize.minimize(deviance, means), hyperparameters.estimated([one], NO_PRIOR)
    assert_allclose(found.peak[0], best.x, atol=0.04)


def test_many_points_show_the_true_hyperparameters():
    (errors,) = hyperparameters.estimated([drawn(1, 200, 0.05, 0.4, 6, 1.0, 0.05)], NO_PRIOR).model
    found = errors.scatter, errors.defect, errors.length, errors.growth
    assert_allclose(found, [0.05, 0.4, 6, 1.0], rtol=0.4)


def test_error_bars_cover_a_defect_that_white_noise_would_not():
    deviates, white, outliers = [], [], 0
    for seed in range(60):
        one = drawn(seed, 40, 0.02, 0.13, 30, 0.6, 0.05)
        (errors,) = hyperparameters.estimated([one], NO_PRIOR).model
        inverse = np.linalg.inv(
            np.diag(errors.applied_to(one.data).error ** 2) + errors.scale_error**2
        )
        spread = np.linalg.inv(one.slopes.T @ inverse @ one.slopes)
        deviates += [*(spread @ one.slopes.T @ inverse @ one.misses / np.diag(spread) ** 0.5)]
        step, (left,), *_ = np.linalg.lstsq(one.slopes, one.misses)
        white += [*(step / np.sqrt(np.diag(np.linalg.inv(one.slopes.T @ one.slopes)) * left / 36))]
        outliers += len(errors.as_record().outliers)
    assert 0.62 < np.mean(np.abs(deviates) < 1) < 0.8 and np.mean(np.abs(deviates) < 2) > 0.9
    assert np.mean(np.abs(white) < 2) < 0.7 and outliers <= 1


@pytest.mark.parametrize("outliers", [{0: 3.0}, {5: 0.6, 6: 0.7, 30: -2.3}, {12: -0.5, 39: 7.0}])
def test_outliers_are_found_and_leave_the_hyperparameters(outliers):
    clean = drawn(2, 40, 0.03, 0.1, 30, 0.5, 0.05)
    misses = clean.misses.copy()
    misses[list(outliers)] += list(outliers.values())
    (before,), (after,) = (
        hyperparameters.estimated([one], NO_PRIOR).model
        for one in (clean, clean._replace(misses=misses))
    )
    assert not before.misses.any() and after.as_record().outliers.keys() == outliers.keys()
    assert after.scatter == pytest.approx(before.scatter, rel=0.2)


def test_a_stated_error_of_the_scale_is_used():
    def allowed(**stated):
        data = sj.CrossSections([10, 20, 30], [3, 2, 1], NEUTRONS, error=0.1, **stated)
        return usual.expected_scale_errors([data])[0]

    assert_allclose([allowed(systematic_error=0.2), allowed(normalization_error=0.01)], [0.2, 0.01])
    assert 0.03 < allowed() < 0.1


def test_two_experiments_on_one_reaction_share_their_defect():
    one = drawn(3, 40, 0.02, 0.13, 30, 0.6, 0.05)
    elsewhere = sj.CrossSections(one.data.angles, np.ones(40), sj.Collision("n", "56Fe", 14.0))
    same, other = (
        hyperparameters.estimated([one, one._replace(data=data)], NO_PRIOR).model[0].redundancy
        for data in (one.data, elsewhere.add_error(0.01))
    )
    assert same == pytest.approx(2 * other, rel=0.02)


def test_ten_times_the_angles_tell_no_more_of_a_smooth_defect_and_hide_no_outlier():
    few, many = (drawn(4, count, 0.01, 0.15, 30, 0.5, 0.05) for count in (100, 1000))
    many.misses[[1, 502]] += 1.0
    first, second = (hyperparameters.estimated([one], NO_PRIOR).model[0] for one in (few, many))
    assert second.redundancy == pytest.approx(10 * first.redundancy, rel=0.5)
    assert second.as_record().outliers.keys() == {1, 502}


@pytest.mark.parametrize(("factor", "noise", "is_wrong"), [(0.6, 0.01, True), (0.6, 0.2, False)])
def test_a_polarisation_is_wrong_only_if_that_explains_the_misses(factor, noise, is_wrong):
    angles = np.linspace(15, 165, 40)
    predicted = 0.8 * np.sin(angles / 12)
    values = factor * predicted + noise * np.cos(angles / 7)
    data = sj.AnalyzingPowers(angles, values, NEUTRONS, error=0.01)
    one = linear(angles, predicted - values)._replace(data=data, along_scale=predicted)
    (errors,) = hyperparameters.estimated([one], NO_PRIOR).model
    assert errors.scale_error == pytest.approx(0.4 if is_wrong else 0.04, rel=0.1)


def test_the_totals_of_one_experiment_have_one_scale():
    totals = [
        sj.IntegralCrossSection(2000.0, k, kind="total", experiment=name, systematic_error=stated)
        for k, name, stated in [(1.0, "a", 0.01), (2.0, "a", None), (3.0, None, None)]
    ]
    assert_allclose(usual.expected_scale_errors(totals), [0.01, 0.01, 0.0])

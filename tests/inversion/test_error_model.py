"""Fits with an error model or a covariance, to the cross sections of a square well."""

import dataclasses
import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import eval_legendre, spherical_jn, spherical_yn

import stabjax as sj

KEY, K, TRUTH = jax.random.key(0), 1.0, np.array([2.0, -1.5])
ANGLES, SPACE = np.linspace(10, 120, 40), sj.LayerSpace(1, 3.0, (-2.5, -0.5))


def exact(point, angles=ANGLES):
    radius, inner, l = point[0], np.sqrt(K**2 - point[1]), np.arange(14)
    slope = inner * spherical_jn(l, inner * radius, True) / spherical_jn(l, inner * radius)
    j, y = (
        K * f(l, K * radius, True) - slope * f(l, K * radius) for f in (spherical_jn, spherical_yn)
    )
    delta = np.arctan(j / y)
    waves = (2 * l + 1) * np.exp(1j * delta) * np.sin(delta) / K
    return abs(eval_legendre(l, np.cos(np.radians(angles))[:, None]) @ waves) ** 2


def defect(angles):
    return 0.1 * np.sin(angles / 14)


def measured(factors=1.0, **stated):
    values = exact(TRUTH) * np.exp(defect(ANGLES) + np.random.default_rng(0).normal(0, 0.02, 40))
    return sj.CrossSections(ANGLES, factors * values, K, error=0.01 * factors * values, **stated)


def fitted(data):
    return sj.invert(KEY, data, SPACE, "gradient", error_model="auto")


def errors_of(result):
    return np.array(list(result.errors.values()))


@pytest.fixture(scope="module")
def result():
    return fitted(measured())


def test_a_smooth_defect_is_found_and_the_truth_is_covered(result):
    (errors,) = result.error_model
    assert 0.007 < errors.scatter < 0.03 and 0.04 < errors.defect < 0.25 and not errors.outliers
    assert np.all(abs(result.point - TRUTH) < 2.5 * errors_of(result)) and not result.caveats
    assert result.data == (measured(),) and errors.scale == result.normalization[0]
    assert_allclose(result.fit[0], errors.scale * exact(result.point), rtol=1e-6)
    assert sum(result.chi2_by_set) == pytest.approx(result.chi2)


def test_the_fit_is_weighted_least_squares_with_the_reported_sizes(result):
    (errors,), (data,) = result.error_model, result.data
    sines = np.sin(np.radians(ANGLES) / 2) / np.sin(np.radians(errors.pivot) / 2)
    smooth = errors.redundancy * errors.defect**2 * sines**errors.growth
    root = np.linalg.cholesky(np.diag(0.01**2 + errors.scatter**2 + smooth) + errors.scale_error**2)
    fit = optimize.least_squares(
        lambda x: np.linalg.solve(root, np.log(exact(x) / data.values)), TRUTH
    )
    assert_allclose(result.point, fit.x, rtol=1e-4)
    assert result.chi2 == pytest.approx(2 * fit.cost, rel=1e-5)
    assert_allclose(
        result.covariance, result.noise.level**2 * np.linalg.inv(fit.jac.T @ fit.jac), rtol=1e-2
    )


def test_wild_points_are_named_and_do_not_move_the_fit(result):
    factors = np.ones(40)
    factors[[3, 20, 21]] = 10, 0.5, 0.01
    spoilt = fitted(measured(factors))
    assert list(spoilt.error_model[0].outliers) == [3, 20, 21]
    assert any(all(f"{x:g}" in text for x in ANGLES[[3, 20, 21]]) for text in spoilt.warnings)
    assert np.all(abs(spoilt.point - result.point) < 0.3 * errors_of(result))


def test_a_wrong_scale_is_said_and_a_free_one_is_not(result):
    assert not result.warnings
    wrong = fitted(measured(1000.0))
    assert "scale of the data seems wrong" in wrong.warnings[-1]
    assert wrong.error_model[0].scale == pytest.approx(1000, rel=0.3)
    free = fitted(measured(1000.0, normalization_error=np.inf))
    assert not free.warnings  # and without a scale, a second well fits too
    assert any(np.all(abs(one.point - TRUTH) < 3 * errors_of(one)) for one in free.families)


def test_further_points_follow_the_defect(result):
    angles = np.array([33.0, 71.0, 125.0, 170.0])
    band = sj.predict(result, angles, measurement=True)
    truth, widths = exact(TRUTH, angles) * np.exp(defect(angles)), np.log(band.high / band.low) / 2
    assert np.all((band.low < truth) & (truth < band.high))
    assert_allclose(band.best[:2], truth[:2], rtol=0.03)
    assert widths[0] < 0.07 and widths[1] < widths[2] < widths[3]
    with pytest.raises(sj.InputError, match="continues an experiment"):
        sj.predict(result, angles, k=2.0, measurement=True)


def test_it_is_saved_and_what_follows_has_the_same_likelihood(result, tmp_path):
    sj.save(result, tmp_path / "result.json")
    loaded = sj.load(tmp_path / "result.json")
    assert loaded == result and str(loaded) == str(result)
    again = sj.invert(KEY, loaded.data, SPACE, "gradient", error_model=loaded.error_model)
    assert again.chi2 == pytest.approx(result.chi2)
    assert sj.suggest(loaded, count=1)[0].error > 0.04  # and not the stated 1%
    assert "fitted error model (scale" in sj.export(loaded, "latex")


def test_a_covariance_is_fitted_and_saved(tmp_path):
    values = measured().values
    covariance = np.outer(values, values) * (
        1e-3 * np.eye(40) + 0.01 * 0.9 ** abs(np.subtract.outer(*[np.arange(40)] * 2))
    )
    data = sj.CrossSections(ANGLES, values, K, covariance=covariance)
    found, root = sj.invert(KEY, data, SPACE, "gradient"), np.linalg.cholesky(covariance)
    fit = optimize.least_squares(lambda x: np.linalg.solve(root, exact(x) - values), TRUTH)
    assert_allclose(found.point, fit.x, rtol=1e-4)
    assert_allclose(found.covariance, np.linalg.inv(fit.jac.T @ fit.jac), rtol=1e-2)
    sj.save(found, tmp_path / "result.json")
    assert sj.load(tmp_path / "result.json") == found
    assert len(json.loads((tmp_path / "result.json").read_text())["data"][0]["covariance"]) == 40


def test_shifts_get_a_scatter_and_their_outlier(space, measure):
    clean = measure(sj.Layers([3.0, 6.0], [-8.0, -3.0]), 2.0, 0.01)
    delta = clean.delta + 0.5 * (np.arange(31) == 20)
    found = sj.invert(KEY, sj.PhaseShifts(delta, 2.0), space, error_model="auto")
    (errors,) = found.error_model
    assert errors.scatter == pytest.approx(0.01, rel=0.35) and list(errors.outliers) == [20]
    assert errors.scale is None and "at l = 20" in found.warnings[-1]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"error_model": "yes"}, 'error_model is "auto"'),
        ({"error_model": True}, 'error_model is "auto"'),
        ({"error_model": "auto", "add_error": "auto"}, "give one of them"),
    ],
)
def test_bad_arguments_are_refused(arguments, words):
    with pytest.raises(sj.InputError, match=words):
        sj.invert(KEY, measured(), SPACE, **arguments)


@pytest.mark.slow
def test_the_posterior_has_the_same_errors_and_gives_predictions(result):
    posterior = sj.sample(KEY, result)
    widths = [(high - low) / 2 for low, _, high in posterior.intervals(family=0).values()]
    assert_allclose(widths, errors_of(result) / result.noise.level, rtol=0.15)
    volumes = -4 / 3 * np.pi * posterior.samples["r1"] ** 3 * posterior.samples["q1"]
    assert_allclose(posterior.derived["Jv"], volumes)
    band = sj.predict(result, [30.0, 150.0], posterior=posterior)
    draws = np.array([exact(point, [30.0, 150.0]) for point in posterior.points[:1000]])
    assert_allclose(band.draws, draws, rtol=1e-5)
    assert_allclose(
        [band.low, band.best, band.high], np.quantile(draws, [0.025, 0.5, 0.975], 0), rtol=1e-5
    )
    assert "Jv = " in str(dataclasses.replace(result, posterior=posterior))


@pytest.mark.slow
def test_each_row_of_a_batch_has_its_own(result):
    rows = [measured(), sj.CrossSections(ANGLES, np.full(40, np.nan), K), measured(3.0)]
    results = sj.invert_batch([KEY] * 3, rows, SPACE, "gradient", error_model="auto")
    assert_allclose(results[0].point, result.point, rtol=1e-3)
    assert results[1].status == "failed" and "must be finite" in results[1].warnings[0]
    assert "seems wrong" in results[2].warnings[-1]


def test_a_common_error_in_a_covariance_does_not_sink_the_fit():
    """Peelle's puzzle: the matrix is made from the measured values, as is usual."""
    values = exact(TRUTH) * np.random.default_rng(1).normal(1, 0.08, 40)
    covariance = np.outer(values, values) * (0.08**2 * np.eye(40) + 0.2**2)
    found = sj.invert(KEY, sj.CrossSections(ANGLES, values, K, covariance=covariance), SPACE)
    assert np.mean(found.fit[0] / values) == pytest.approx(1, abs=0.1)
    assert np.all(abs(found.point - TRUTH) < 2.5 * errors_of(found))

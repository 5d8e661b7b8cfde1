"""The search on problems that have nothing to do with scattering."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import stabjax as sj

KEY = jax.random.key(0)
T = np.linspace(0, 1, 20)


def line(x, y):
    return x[0] + x[1] * T - y


def straight(y, lower=(-5, -5), upper=(5, 5), error=0.01):
    return sj.Problem(line, lower, upper, args=(y,), error=error, observed=y)


def noisy(y, level=0.01):
    return y + np.random.default_rng(0).normal(0, level, len(T))


def test_the_uncertainty_is_the_ellipse_of_linear_regression():
    y = noisy(1 + 2 * T)
    design = np.stack([T * 0 + 1, T], axis=1)
    best, (squares,) = np.linalg.lstsq(design, y)[:2]
    covariance = np.linalg.inv(design.T @ design)
    rises = {
        0.02: stats.chi2.ppf(0.95, 2) * 0.02**2,
        None: 2 * stats.f.ppf(0.95, 2, 18) * squares / 18,
    }
    for error, rise in rises.items():
        solution = sj.solve(KEY, straight(y, error=error))
        assert_allclose(solution.point, best, atol=1e-5)
        widths = np.diff(list(solution.ranges.values())).ravel()
        assert_allclose(widths, 2 * np.sqrt(rise * np.diag(covariance)), rtol=0.05)
        assert_allclose(solution.uncertainty, np.max(widths / 2 / best), rtol=0.05)
        assert len(solution.families) == 1


def test_the_tolerance_decides_and_the_size_is_said_in_words():
    problem = straight(noisy(1 + 2 * T))
    loose, strict = sj.solve(KEY, problem), sj.solve(KEY, problem, tolerance=0.001)
    assert (loose.status, strict.status) == (sj.Status.STABLE, sj.Status.UNSTABLE)
    assert "determined to 1.1%" in str(loose)


@pytest.mark.parametrize("amplitude", [0.0, 0.5, 1000.0])
def test_each_parameter_is_measured_against_its_own_size(amplitude):
    wavelengths = np.linspace(650, 662, 60)

    def spectral_line(x, measured):
        return x[0] * jnp.exp(-(((wavelengths - x[1]) / x[2]) ** 2) / 2) - measured

    measured = np.random.default_rng(3).normal(spectral_line([amplitude, 656, 1], 0), 0.3)
    box = [0, 650, 0.1], [3 + 2 * amplitude, 662, 4]
    solution = sj.solve(KEY, sj.Problem(spectral_line, *box, args=(measured,), error=0.3))
    assert (solution.status == "stable") == (amplitude == 1000)


def test_a_parameter_that_the_data_leaves_open_is_unstable_however_narrow_its_box():
    solution = sj.solve(KEY, sj.Problem(lambda x: x[0] + 0 * T - 1, [0, 655], [2, 656], error=1e-3))
    assert solution.unreliable["x2"] == "not determined" and solution.status != "stable"


def test_new_data_and_bounds_compile_nothing(compilations):
    sj.solve(KEY, straight(noisy(1 + 2 * T)))
    problem = straight(noisy(3 - T), (-4, -9), (7, 2), error=0.02)
    with compilations() as names:
        first = sj.solve(KEY, problem, tolerance=0.05)
    assert not names
    assert first == sj.solve(KEY, problem, tolerance=0.05)


def test_progress_is_shown_only_when_asked_for(capsys):
    sj.solve(KEY, straight(noisy(1 + 2 * T)))
    assert capsys.readouterr() == ("", "")
    sj.solve(KEY, straight(noisy(1 + 2 * T)), progress=True)
    assert "round" in capsys.readouterr().err


def test_a_poor_fit_is_never_stable():
    solution = sj.solve(KEY, straight(noisy(1 + 2 * T + 0.3 * T**2), error=0.003))
    assert solution.verdict == "unstable (poor fit)"
    assert "less than once in 1,000" in solution.warnings[0]


def test_a_bound_that_cuts_off_better_fits_is_never_stable():
    solution = sj.solve(KEY, straight(noisy(1 + 2 * T), upper=(5, 1.96)))
    assert solution.status == sj.Status.UNSTABLE
    assert "at a bound" in solution.verdict and "x2 presses" in str(solution)


def test_a_search_that_is_cut_short_is_exhausted():
    state, _ = sj.step(KEY, sj.init(straight(noisy(1 + 2 * T))))
    assert not state.done
    assert sj.conclude(state).status == sj.Status.EXHAUSTED


def test_two_curved_valleys_are_two_families():
    def hyperbola(x):
        return jnp.array([x[0] * x[1] - 1])

    solution = sj.solve(KEY, sj.Problem(hyperbola, [-3, -3], [3, 3], error=0.01))
    assert sorted(np.sign(family.parameters["x1"]) for family in solution.families) == [-1, 1]
    assert solution.status == sj.Status.UNSTABLE
    assert "fewer data than unknowns" in " ".join(solution.warnings)


def test_a_long_valley_does_not_crowd_out_a_second_family():
    def residuals(x):  # exact all along x1 = 10, and a little worse at (-10, 0)
        return jnp.where(x[0] > 0, jnp.array([x[0] - 10, 0, 0]), jnp.array([x[0] + 10, x[1], 0.1]))

    problem = sj.Problem(residuals, [-12, -3], [12, 3], error=0.1)
    solution = sj.solve(KEY, problem, sj.IRRS.named("gradient", samples=200, starts=200))
    assert_allclose([family.parameters["x1"] for family in solution.families], [10, -10], rtol=1e-3)


def test_starts_that_turn_nan_harm_no_other():
    problem = sj.Problem(lambda x: jnp.sqrt(x) - 1.5, [-50], [3])
    solution = sj.solve(KEY, problem, "gradient")
    assert_allclose(solution.point, [2.25])
    assert solution.uncertainty == np.inf
    assert "too few data to estimate the noise" in solution.warnings[0]


def shrinking_guesses(key, objective, start):
    def improve(point, n):
        jump = 0.9**n * jax.random.normal(jax.random.fold_in(key, n), point.shape)
        trial = objective.project(point + jump)
        return jnp.where(objective.cost(trial) < objective.cost(point), trial, point), None

    return sj.Descent(jax.lax.scan(improve, start, jnp.arange(150))[0], evaluations=300)


@pytest.mark.parametrize(
    ("local", "uses_derivatives"),
    [
        (sj.Powell(), False),
        (sj.LevenbergMarquardt(), True),
        (sj.Optax(optax.adam(optax.cosine_decay_schedule(0.03, 800)), steps=800), True),
        (sj.Optax(optax.lbfgs()), True),
        (shrinking_guesses, False),
    ],
)
def test_every_local_method_finds_a_minimum_on_a_bound(local, uses_derivatives):
    def rosenbrock(x):
        return jnp.array([3 * (x[1] - x[0] ** 2), 1 - x[0]])

    problem = sj.Problem(rosenbrock, [-2, -2], [0.5, 2], observed=[1, 1])
    state, done = sj.step(KEY, sj.init(problem, sj.IRRS(local=local, samples=500)))
    assert_allclose(state.best, [0.5, 0.25], atol=1e-4)
    assert (done.evaluations > 0).all()
    assert (done.derivative_evaluations > 0).all() == uses_derivatives


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sj.IRRS(minimizers=1), "at least 2"),
        (lambda: sj.IRRS(starts=4), "minimizers <= starts"),
        (lambda: sj.IRRS(samples=10**12), "samples"),
        (lambda: sj.IRRS(local=sj.Powell), "local method"),
        (lambda: sj.IRRS.named("newton"), "choose from"),
        (lambda: straight(T, (1, 1), (2, 0)), "below its upper"),
        (lambda: straight(T, error=0), "error must be positive"),
        (lambda: sj.solve(0, straight(T)), "PRNG key"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(sj.InputError, match=words):
        call()

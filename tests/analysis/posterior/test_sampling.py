"""`sample` against integrals that are known: in closed form, or from a fine grid."""

import dataclasses
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import stabjax as sj
from stabjax.analysis.posterior import integration
from stabjax.analysis.posterior.sampling import require_samplers, sample

KEY = jax.random.key(0)
X, Y = np.meshgrid(np.linspace(-2, 2, 1601), np.linspace(-1, 4, 2001), indexing="ij", sparse=True)
WELLS = [(-1.0, 1.0), (1.0, 1.0)]


def wells(point, tilt):
    """Two valleys on a parabola, of different widths. `tilt` lifts the wider, at x = 1."""
    x, y = point
    return [(x**2 - 1) * (9 - 3 * x), (y - x**2) / 0.1, tilt * (x + 1)]


def residuals(point, tilt):
    return jnp.array(wells(point, tilt))


def problem(tilt):
    return sj.Problem(
        residuals, [-2, -1], [2, 4], args=(tilt,), error=1.0, observed=1.0, names="xy"
    )


def assert_exact(posterior, tilt, prior=1.0):
    prior = prior + np.zeros((X.size, Y.size))
    density = prior * np.exp(-sum(part**2 for part in wells((X, Y), tilt)) / 2)
    assert posterior.trusted
    assert posterior.log_evidence == pytest.approx(np.log(density.sum() / prior.sum()), abs=0.05)
    right = np.sum(density * (X > 0)) / density.sum()
    assert posterior.family_weights == pytest.approx([1 - right, right], abs=0.025)
    for name, grid in (("x", X), ("y", Y)):
        mean = np.sum(density * grid) / density.sum()
        spread = np.sqrt(np.sum(density * (grid - mean) ** 2) / density.sum())
        assert posterior.samples[name].mean() == pytest.approx(mean, abs=0.08 * spread)
        assert posterior.samples[name].std() == pytest.approx(spread, rel=0.1)


@pytest.fixture(scope="module")
def solution():
    return sj.solve(KEY, problem(0.5), "gradient")


@pytest.fixture(scope="module")
def posterior(solution):
    return sample(KEY, solution)


def test_the_worse_fit_can_be_the_more_probable(posterior):
    assert_exact(posterior, 0.5)
    assert posterior.family_weights[1] > 0.5
    assert posterior.ess > 2000 and posterior.pareto_k < 0.7 and not posterior.warnings


def test_each_draw_has_its_family_and_its_chi2(posterior):
    assert np.array_equal(posterior.family, posterior.samples["x"] > 0)
    assert posterior.chi2 == pytest.approx(np.sum(np.square(wells(posterior.points.T, 0.5)), 0))
    assert len(posterior.chi2) == 4000


def test_the_key_decides_the_draws(solution, posterior):
    assert sample(KEY, solution) == posterior
    few = sample(jax.random.key(1), solution, draws=10)
    assert len(few.samples["x"]) == few.ess == 10
    assert few.family_weights == pytest.approx(posterior.family_weights, abs=0.04)


def test_it_goes_to_arviz(posterior):
    tree = posterior.to_arviz()
    assert np.array_equal(tree.posterior["y"].values, posterior.samples["y"][None])
    assert np.array_equal(tree.sample_stats["family"].values, posterior.family[None])


def test_a_light_family_stays_in_the_report(solved):
    light = sample(KEY, solved(problem(2.5), WELLS))
    assert 0 <= light.family_weights[1] < 1e-3
    assert "family 2, under 0.1%: too few draws" in repr(light)


def test_a_valley_that_the_search_did_not_list_is_found_and_told_of(solved):
    alone = dataclasses.replace(solved(problem(0.5), WELLS[:1]), uncertainty=0.2)
    found = sample(KEY, alone)
    assert np.mean(found.samples["x"] > 0) > 0.5
    assert "not among the families" in found.notes[0]


def test_a_prior_for_one_parameter_is_cut_to_the_box(solution):
    belief = stats.norm(-1.5, 1.5)
    assert_exact(sample(KEY, solution, prior={"x": belief}), 0.5, belief.pdf(X))


def test_a_prior_can_be_far_narrower_than_the_box_and_far_from_the_fit(solution):
    found = sample(KEY, solution, prior={"y": stats.uniform(2.0, 1e-5)})
    density = np.exp(-sum(part**2 for part in wells((X, 2.0), 0.5)) / 2)
    assert found.log_evidence == pytest.approx(np.log(density.mean()), abs=0.06)
    assert np.all(np.abs(found.samples["y"] - 2.000005) <= 5.1e-6)


def test_a_joint_prior_needs_no_normalisation(solution):
    def belief(p):
        return 7.0 - (p["x"] + p["y"]) ** 2 / 4

    assert_exact(sample(KEY, solution, prior=belief), 0.5, np.exp(belief({"x": X, "y": Y})))


@pytest.mark.parametrize(
    ("prior", "cure"),
    [
        ({"z": stats.norm()}, "choose from x, y"),
        ({"x": (0.0, 1.0)}, "must be a distribution"),
        ({"x": stats.uniform(5, 1)}, "widen the prior"),
        ({"x": lambda x: np.log(-x)}, "not a number"),
        (lambda p: p["z"], "not searched"),
        (lambda p: stats.norm.logpdf(p["x"]), "jax.numpy"),
        (lambda p: jnp.array([p["x"], p["y"]]), "one number"),
        (3.0, "must be a dict"),
    ],
)
def test_a_bad_prior_gets_its_cure(solution, prior, cure):
    with pytest.raises(sj.InputError, match=cure):
        sample(KEY, solution, prior=prior)


def test_what_has_no_posterior_is_refused(solution):
    for result, cure in [
        ([solution], "each of its rows"),
        (dataclasses.replace(solution, noise=None), "give them errors"),
        (dataclasses.replace(solution, problem=None), "lost its problem"),
        (dataclasses.replace(solution, status=sj.Status.FAILED), "failed"),
    ]:
        with pytest.raises(sj.InputError, match=cure):
            sample(KEY, result)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "blackjax", None)
    with pytest.raises(ImportError, match=r"blackjax.*\[posterior\]"):
        require_samplers()


@pytest.mark.parametrize("noise", [0.1, 1e-9])
def test_without_errors_a_line_has_students_posterior(solved, noise):
    t = np.linspace(0, 1, 8)
    design, y = np.vander(t, 2), 1 + 2 * t + np.random.default_rng(0).normal(0, noise, 8)
    best, (cost,), *_ = np.linalg.lstsq(design, y)
    line = sj.Problem(line_residuals, [-9, -9], [9, 9], args=(design, y), observed=y)
    found = sample(KEY, solved(line, [best]))
    shape = cost / 6 * np.linalg.inv(design.T @ design)
    slope = stats.t(6, best[0], shape[0, 0] ** 0.5)
    assert stats.kstest(found.samples["x1"], slope.cdf).statistic < 0.035
    peak = stats.multivariate_t(np.zeros(2), shape / cost, df=6).logpdf([0, 0]) - np.log(cost)
    exact = -4 * (1 + np.log(cost / 8)) - peak - np.log(18**2)
    assert found.log_evidence == pytest.approx(exact, abs=0.05)
    assert "integrated out" in found.notes[0]


def line_residuals(x, design, y):
    return design @ x - y


@pytest.mark.slow
def test_tempering_agrees_and_doubts_what_has_not_settled(solution, monkeypatch):
    monkeypatch.setattr(integration, "_MOST_ROUNDS", 0)
    moved = sample(KEY, solution)
    assert "Monte Carlo" in moved.method and moved.pareto_k is None
    assert_exact(moved, 0.5)

    monkeypatch.setattr(integration, "_STAGES", (1,))
    with pytest.warns(UserWarning, match="Do not trust"):
        hasty = sample(KEY, solution)
    assert not hasty.trusted and "do not trust" in repr(hasty)


@pytest.mark.slow
def test_a_curved_valley_in_twelve_dimensions(solved):
    def curved(x):
        return jnp.concatenate([x[:1], (x[1:2] - x[0] ** 2) / 0.05, (x[2:] - 0.1 * x[0]) / 0.1])

    lower, upper = np.array([-6, -1] + [-2] * 10), np.array([6, 37] + [2] * 10)
    found = sample(KEY, solved(sj.Problem(curved, lower, upper, error=1.0), [np.zeros(12)]))
    exact = 6 * np.log(2 * np.pi) + np.log(0.05 * 0.1**10) - np.log(upper - lower).sum()
    assert found.trusted and found.ess > 2000
    assert found.log_evidence == pytest.approx(exact, abs=0.06)
    assert stats.kstest(found.samples["x1"], "norm").statistic < 0.04
    assert stats.kstest(found.chi2, stats.chi2(12).cdf).statistic < 0.04


@pytest.mark.slow
def test_layers_agree_with_the_mean_over_their_prior(tmp_path):
    """One layer fitted with two, so that the spare one spreads over branches. Then saved."""
    space, error = sj.LayerSpace(2, 3.0, (-3.0, 0.0)), 0.15
    random = np.random.default_rng(0)
    shifts = np.asarray(sj.phase_shifts(sj.Layers([2.0], [-1.0]), 1.0, 5))
    shifts = shifts + random.normal(0, error, 6)
    (row,) = sj.invert_batch([KEY], sj.PhaseShifts(shifts[None], 1.0, error=error), space)
    sj.save(row, tmp_path / "row.json")
    found = sample(KEY, sj.load(tmp_path / "row.json"))

    points = random.uniform(space.lower, space.upper, (600_000, 4))
    points[:, :2].sort()
    misses = np.asarray(sj.phase_shifts(space.potential(points), 1.0, 5)) - shifts
    logs = -np.sum(((misses + np.pi / 2) % np.pi - np.pi / 2) ** 2, axis=1) / error**2 / 2
    assert found.log_evidence == pytest.approx(special.logsumexp(logs) - np.log(6e5), abs=0.06)
    means = special.softmax(logs) @ points
    assert np.all(np.abs(found.points.mean(axis=0) - means) < 0.1 * found.points.std(axis=0))
    assert np.all(found.samples["r1"] <= found.samples["r2"])


@pytest.mark.slow
def test_the_families_of_alpha_scattering(published):
    """The weights and the evidence are those of brute force on an independent Numerov code."""
    (data,) = sj.read(
        published / "exfor" / "D0216.x4", subentry="009", add_error="10%", resolution="none"
    )
    box = {"V": (20, 300), "R": (3, 6.5), "a": (0.4, 1), "W": (5, 60), "Rw": (3, 7), "aw": (0.3, 1)}
    space = sj.WoodsSaxonSpace(**box, tail=sj.Coulomb(4.446))
    found = sample(KEY, sj.invert(KEY, data.between(0, 35), space))
    assert found.family_weights == pytest.approx([0.62, 0.31, 0.01, 0.06], abs=0.03)
    assert found.log_evidence == pytest.approx(-31.43, abs=0.1)
    assert found.trusted and found.ess > 2000


def test_one_parameter_that_presses_on_its_bound(solved):
    found = sample(KEY, solved(sj.Problem(jnp.asarray, [1.0], [9.0], error=1.0), [(1.0,)]))
    exact = np.log(np.sqrt(2 * np.pi) * stats.norm.sf(1.0) / 8)
    assert found.log_evidence == pytest.approx(exact, abs=0.04)
    assert stats.kstest(found.samples["x1"], stats.truncnorm(1, 9).cdf).statistic < 0.035

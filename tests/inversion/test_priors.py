"""Priors in a fit: what they are, and that they hide nothing."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import stabjax as sj
from stabjax.inversion.priors.marginals import Prior, marginals_of
from stabjax.inversion.priors.systematics import prior_for
from stabjax.scattering.potentials.global_sets import akyuz_winther
from stabjax.search.domain import Domain

KEY, SPACE = jax.random.key(0), sj.LayerSpace(1, 3.0, (-20.0, 0.0))


def s_wave(point, k):
    radius, inner = point[0], np.sqrt(k**2 - point[1])
    return np.arctan(k / inner * np.tan(inner * radius)) - k * radius


def volume(point):
    return -4 / 3 * np.pi * point[0] ** 3 * point[1]


WELL = sj.Layers([2.0], [-3.0])


@pytest.fixture(scope="module")
def shifts(measure):
    return measure(WELL, 1.0, 0.01)


@pytest.fixture(scope="module")
def ambiguous():
    """At so low an energy, a well with one node more scatters much alike."""
    return sj.PhaseShifts(sj.phase_shifts(WELL, 0.4, 30), 0.4, error=0.01)


def fitted(data, prior):
    return sj.invert(KEY, data, SPACE, "gradient", prior=prior)


@given(
    st.sampled_from([stats.norm, stats.logistic, stats.gumbel_r, stats.cauchy, stats.expon]),
    st.floats(-3, 3),
    st.floats(1e-3, 3),
)
def test_a_deviate_is_the_root_of_the_log_density(family, centre, width):
    distribution = family(centre, width)
    one = marginals_of({"x": distribution}, {"x": (-10.0, 10.0)}, ["x"])["x"]
    x = distribution.ppf(np.linspace(0.02, 0.98, 9))
    expected = -2 * distribution.logpdf(x)
    assert_allclose(one.deviate(x) ** 2 - one.deviate(x[4]) ** 2, expected - expected[4], atol=0.05)
    assert one.is_normal == (family is stats.norm)


def test_a_prior_on_a_derived_value_is_one_more_residual(shifts):
    result = fitted(shifts, {"Jv": stats.norm(101, 0.3), "r1": stats.norm(2.01, 0.01)})
    alone = result.without_prior
    assert alone.chi2 == pytest.approx(
        fitted(shifts, {"Jv": stats.norm(100, 1e9), "r1": stats.norm(2, 1e9)}).chi2
    )

    def residuals(x):
        delta = np.asarray(sj.phase_shifts(sj.Layers(x[:1], x[1:]), 1.0, 30))
        misses = (delta - shifts.delta + np.pi / 2) % np.pi - np.pi / 2
        return np.append(misses / 0.01, [(volume(x) - 101) / 0.3, (x[0] - 2.01) / 0.01])

    fit = optimize.least_squares(residuals, alone.point)
    assert_allclose(result.point, fit.x, rtol=1e-5)
    assert result.chi2 == pytest.approx(np.sum(fit.fun[:31] ** 2), rel=1e-4)
    assert_allclose(
        result.covariance, result.noise.level**2 * np.linalg.inv(fit.jac.T @ fit.jac), rtol=1e-2
    )
    assert result.freedom == alone.freedom == 29


def test_a_family_that_only_the_prior_excludes_is_named(ambiguous, tmp_path):
    result = fitted(ambiguous, {"Jv": stats.norm(100, 0.5), "r1": stats.norm(2, 0.002)})
    best, *others = result.families
    assert_allclose(best.point, [2, -3], rtol=0.01)
    assert len(result.families) == len(result.without_prior.families) > 1
    for family in others:
        assert family.excluded_by_prior and family.parameters["q1"] < -10
        assert (s_wave(family.point, 0.4) - ambiguous.delta[0] + 1) % np.pi == pytest.approx(
            1, abs=0.03
        )
        assert f"{family.parameters['q1']:.4g} to" in result.details()
    assert "only the prior excludes" in str(result) and "Without the prior, 2 fit" in result.meaning
    assert result.uncertainty < 0.2 and result.ranges["q1"][0] > -4 and result.status == "unstable"

    band = sj.predict(result, k=2.0, observable="phase_shifts", l=[0])
    assert len(band.families) == len(result.families) and band.high - band.low < 0.1
    assert "only the prior excludes" in band.warnings[-1]
    sj.save(result, tmp_path / "result.json")
    loaded = sj.load(tmp_path / "result.json")
    assert loaded == result and str(loaded) == str(result)
    assert r"Jv = 100.00 $\pm$ 0.50" in sj.export(loaded, "latex")


def test_a_prior_alone_makes_nothing_stable(shifts):
    sharp = {"r1": stats.norm(2, 1e-6), "Jv": stats.norm(volume([2, -3]), 1e-4)}
    result = fitted(shifts, sharp)
    assert result.uncertainty < 0.02 < result.without_prior.uncertainty
    assert result.status == "unstable" and "only the prior makes it so sharp" in str(result)
    assert "the data left to the prior r1, Jv" in result.details()


def test_a_prior_against_the_data_warns(shifts):
    result = fitted(shifts, {"Jv": stats.norm(120, 0.1), "r1": stats.norm(2.2, 0.001)})
    assert "The prior and the data disagree" in result.warnings[-1]
    assert not result.derived["Jv"].reliable
    assert_allclose(result.families[-1].point, [2, -3], rtol=0.02)


def test_a_uniform_prior_is_a_smaller_box(ambiguous):
    result = fitted(ambiguous, {"q1": stats.uniform(-20, 12)})
    assert result.ranges["q1"][1] <= -8 + 1e-6
    assert any(one.excluded_by_prior and one.parameters["q1"] > -4 for one in result.families)


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        ("usual", 'prior is "systematics"'),
        ("systematics", "two nuclei"),
        (lambda values: 0.0, "is for `sample`"),
        ({"V": stats.norm()}, "choose from r1, q1, Jv, rms_v"),
        ({"reaction_cross_section": stats.norm()}, "IntegralCrossSection"),
        ({"q1": (3, 1)}, "must be a distribution"),
        ({"q1": stats.uniform(1, 2)}, "is 0 from -20 to 0"),
    ],
)
def test_bad_priors_are_refused(shifts, prior, words):
    with pytest.raises(sj.InputError, match=words):
        fitted(shifts, prior)


def test_a_prior_needs_errors(shifts):
    with pytest.raises(sj.InputError, match="weighed against the data's errors"):
        fitted(sj.PhaseShifts(shifts.delta, 1.0), {"q1": stats.norm(-3, 1)})


def systematics(collision, space=None):
    data = [sj.CrossSections(np.arange(10.0, 70.0), np.ones(60), collision, error=0.1)]
    prior = prior_for("systematics", data, (space or sj.optical_space(data)).adapted(data))
    return prior.source, {name: one.mean_and_width for name, one in prior.marginals.items()}


@pytest.mark.parametrize(
    ("projectile", "energy", "name"),
    [
        ("n", 14, "KD03"),
        ("p", 65, "KD03"),
        ("d", 30, "An-Cai"),
        ("3He", 33, "Becchetti-Greenlees"),
        ("alpha", 20, "Avrigeanu94"),
        ("alpha", 104, "Nolte"),
    ],
)
def test_the_systematics_are_centred_on_a_global_potential(projectile, energy, name):
    collision = sj.Collision(projectile, "90Zr", energy)
    potential, _ = sj.global_potential(collision, name)
    r = np.linspace(0, 25, 5001)
    integral = (
        -np.trapezoid(4 * np.pi * r**2 * np.asarray(potential(r)), r) / 90 / collision.projectile_A
    )
    source, normals = systematics(collision)
    assert source == name and "V" not in normals
    assert_allclose([normals["Jv"][0], normals["Jw"][0]], [integral.real, integral.imag], rtol=1e-5)
    assert normals["a"][0] == pytest.approx(float(potential.parameters["a"]))


def test_the_systematics_suit_the_space_and_widen_beyond_their_data():
    collision, box = sj.Collision("p", "40Ca", 30.0), {"V": (20, 70), "R": (3, 5), "a": 0.7}
    usual = systematics(collision)[1]
    own = systematics(collision, sj.WoodsSaxonSpace(**box, W=(0, 20), Rw=(3, 6)))[1]
    assert own.keys() == {"R", "Jv", "Jw", "rms_w"}  # this volume term stands for the surface's too
    assert_allclose(own["R"], np.multiply(usual["r0"], 40 ** (1 / 3)))
    assert systematics(sj.Collision("p", "12C", 30.0))[1]["Jv"][1] == pytest.approx(
        2 * usual["Jv"][1]
    )
    assert systematics(sj.Collision("16O", "208Pb", 90.0))[0] == "Akyuz-Winther"


def test_the_heavy_ion_well_gives_the_measured_barrier():
    """16O + 208Pb: 74.5 MeV, from Morton et al., Phys. Rev. C 60, 044608 (1999)."""
    V, R, a = akyuz_winther(16, 8, 208, 82).values()
    r = np.linspace(10, 14, 400)
    assert np.max(1.44 * 8 * 82 / r - V / (1 + np.exp((r - R) / a))) == pytest.approx(
        74.5, rel=0.03
    )


@pytest.mark.slow
def test_the_posterior_takes_the_prior_of_the_fit(ambiguous):
    result = fitted(ambiguous, {"Jv": stats.norm(100, 0.5), "r1": stats.norm(2, 0.002)})
    posterior, flat = sj.sample(KEY, result), sj.sample(KEY, result, prior="none")
    assert posterior.family_weights[0] > 0.999 and flat.family_weights[0] < 0.9
    assert posterior.derived["Jv"].std() == pytest.approx(result.derived["Jv"].error, rel=0.15)
    assert posterior.trusted and not posterior.notes


def test_a_vague_prior_changes_nothing(shifts):
    result = fitted(shifts, {"r1": stats.loguniform(1e-30, 1e30)})
    assert result.errors == pytest.approx(result.without_prior.errors, rel=0.02)
    assert not result.caveats and not result.warnings


class Unmasked:
    """As NumPyro's half-normal, whose formula does not know where the distribution ends."""

    log_prob, icdf = stats.norm.logpdf, stats.halfnorm.ppf


@pytest.mark.parametrize(
    ("given", "known"),
    [
        (stats.Uniform(a=2.001, b=2.002), stats.uniform(2.001, 0.001)),
        (stats.Normal(mu=3, sigma=1e-5), stats.norm(3, 1e-5)),
        (lambda x: -np.log(x) - np.log(x / 2) ** 2 / 0.02, stats.lognorm(0.1, scale=2)),
        (Unmasked, stats.halfnorm()),
    ],
)
def test_new_distributions_and_those_of_positive_values_are_taken(given, known):
    one = marginals_of({"x": given}, {"x": (-10.0, 10.0)}, ["x"])["x"]
    assert one.mean_and_width == pytest.approx((known.mean(), known.std()), rel=0.02)


@given(st.sampled_from([stats.t(3), stats.logistic(), stats.gumbel_r()]), st.floats(0.5, 3))
def test_a_table_has_the_curvature_of_its_density(distribution, x):
    box = Domain(np.array([-10.0]), np.array([10.0]), ("x",))
    deviates = Prior(marginals_of({"x": distribution}, {"x": (-10, 10)}, ["x"])).as_deviates(box)
    found = _curvature(deviates, box, np.array([x]))
    expected = -np.diff(distribution.logpdf(x + np.array([-1e-3, 0, 1e-3])), 2) / 1e-6
    assert_allclose(found.ravel(), expected, atol=0.01)


@jax.jit
def _curvature(deviates, box, point):
    return jax.hessian(lambda x: (deviates(box, x) ** 2).sum() / 2)(point)

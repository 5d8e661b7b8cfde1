"""Global fits, to data that is made from a known change of KD03."""

import dataclasses
import io

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import stabjax as sj
from stabjax.inversion.data.base import likelihood_of
from stabjax.inversion.errors.hyperparameters import Linearization
from stabjax.inversion.errors.pooled import pooled
from stabjax.inversion.errors.usual import guessed
from stabjax.inversion.priors.published import published_prior

KEY, ANGLES = jax.random.key(0), np.linspace(15, 150, 40)
FREE = ["v1_0", "v1_asymm", "rv_0", "d1_0", "d2_A2", "vso1_0"]
TRUTH = np.array([60.0, 20.0, 1.31, 15.3, 8.0, 6.5])
WRONG = 3  # the data set that is in a wrong unit


def exact(pair, observable, point=TRUTH):
    potential = sj.global_space("KD03", FREE).potential_for(point, pair)
    where = () if observable.startswith(("total", "reaction")) else (ANGLES,)
    tail = sj.global_potential(pair)[1]
    return np.asarray(getattr(sj, observable)(potential, *where, collision=pair, tail=tail))


def measured(pair, observable, random, factor=1.0):
    values = factor * exact(pair, observable)
    error = 0.02 if observable == "analyzing_power" else 0.02 * values
    given = {"collision": pair, "error": error, "experiment": f"{pair.target} {pair.energy}"}
    if observable == "total_cross_section":
        given |= {"kind": "total", "experiment": "one excitation function"}
        return sj.IntegralCrossSection(random.normal(values, error), **given)
    kind = sj.CrossSections if observable == "cross_section" else sj.AnalyzingPowers
    return kind(ANGLES, random.normal(values, error), **given)


@pytest.fixture(scope="module")
def sets():
    random, targets = np.random.default_rng(0), ("40Ca", "58Ni", "90Zr")
    pairs = [sj.Collision(x, t, E) for x in "np" for t in targets for E in (14, 20, 26, 32)]
    every = [
        measured(x, "cross_section", random, 10.0 ** (n == WRONG)) for n, x in enumerate(pairs)
    ]
    every += [measured(pair, "analyzing_power", random) for pair in pairs[12::3]]
    return every + [measured(pair, "total_cross_section", random) for pair in pairs[:8]]


@pytest.fixture(scope="module")
def result(sets):
    space = sj.global_space("KD03", FREE)
    return sj.invert(KEY, sets, space, error_model="auto", prior="systematics")


@pytest.mark.parametrize("pair", [("n", "56Fe", 14.0), ("p", "208Pb", 65.0), ("p", "27Al", 180.0)])
def test_the_published_point_is_the_published_potential(pair):
    space, pair = sj.global_space("KD03"), sj.Collision(*pair)
    potential, tail = sj.global_potential(pair, "KD03")
    found = space.potential_for(space.published, pair).parameters
    assert len(space.names) == 43 and space.tail_for(pair) == ((tail,) if tail else ())
    assert {n: float(x) for n, x in found.items()} == pytest.approx(potential.parameters)


def test_a_model_is_told_the_projectile_only_if_it_asks():
    def model(energy, A, Z, V, projectile):
        return sj.WoodsSaxon(V + 10 * projectile * (1 - 2 * Z / A), 5.0, 0.6)

    space, point = sj.GlobalSpace(model, {"V": (40, 60)}).frozen(), np.array([50.0])
    pairs = (
        sj.Collision("p", "48Ca", 20),
        sj.Collision("n", "48Ca", 20),
        sj.Collision("48Ca", "p", 960),
    )
    depths = [float(space.potential_for(point, pair).parameters["V"]) for pair in pairs]
    assert depths == pytest.approx([50 + 10 / 6, 50 - 10 / 6, 50 + 10 / 6])
    with pytest.raises(sj.InputError, match="neutrons and protons"):
        space.potential_for(point, sj.Collision("d", "48Ca", 20))


@pytest.mark.parametrize(("given", "words"), [(("CH89",), "only"), (("KD03", ["v1"]), "v1_0")])
def test_what_is_not_published_is_refused(given, words):
    with pytest.raises(sj.InputError, match=words):
        sj.global_space(*given)


@pytest.mark.parametrize("pair", [("n", "56Fe", 5.0), ("p", "208Pb", 2.0)])
def test_transmission_coefficients_sum_to_the_reaction_cross_section(pair):
    """The protons are so far under the barrier that 1 - |S|^2 would be rounding."""
    pair = sj.Collision(*pair)
    potential, tail = sj.global_potential(pair)
    coefficients = np.asarray(sj.transmission(potential, pair, tail=tail))
    j = np.arange(len(coefficients))[:, None] + [-0.5, 0.5]
    summed = 10 * np.pi / pair.k**2 * np.sum((j + 0.5) * coefficients)
    reaction = sj.reaction_cross_section(potential, pair, tail=tail)
    np.testing.assert_allclose(summed, reaction, rtol=1e-3)
    matrix = sj.s_matrix(potential, pair, len(coefficients) - 1, tail=tail)
    np.testing.assert_allclose(coefficients, 1 - abs(matrix) ** 2, atol=1e-5)


@pytest.mark.parametrize("experiments", [3, 40])
def test_each_experiment_has_its_own_least_squares_scale(experiments):
    pair, random = sj.Collision("n", "40Ca", 14), np.random.default_rng(0)
    values, owners = random.uniform(1, 2, 80), np.arange(80) % experiments
    known = {"collision": pair, "normalization_error": 0.1}
    sets = [
        sj.IntegralCrossSection(value, error=0.2, experiment=f"{owner}", **known)
        for value, owner in zip(values, owners, strict=True)
    ]
    scales = (np.bincount(owners, values) / 0.04 + 100) / (np.bincount(owners) / 0.04 + 100)
    chi2 = np.sum((scales[owners] - values) ** 2) / 0.04 + 100 * np.sum((scales - 1) ** 2)
    assert likelihood_of(sets, True, 170).cost(np.ones(170)) == pytest.approx(chi2)


def test_pooled_errors_are_those_that_the_misses_were_drawn_from():
    random, angles = np.random.default_rng(0), np.linspace(20, 160, 29)
    x, sizes = 3**0.5 * abs(angles - angles[:, None]) / 20, 0.2 * np.sin(np.radians(angles / 2))
    covariance = np.outer(sizes, sizes) * (1 + x) * np.exp(-x) + 0.065**2 + 0.03**2 * np.eye(29)
    misses = random.multivariate_normal(0 * angles, covariance, 120)
    misses[7] += np.log(10)
    misses[9, 4] += 3.0
    data = sj.CrossSections(angles, np.ones(29), sj.Collision("n", "40Ca", 14))
    model = pooled(
        [Linearization(data, one, angles[:, None], np.ones(29)) for one in misses],
        guessed([data] * 120),
    )
    first = model[0].as_record()
    assert (first.scatter, first.defect, first.length) == pytest.approx((0.03, 0.141, 20), rel=0.15)
    assert first.growth == pytest.approx(1.0, abs=0.15) and first.redundancy > 3
    assert [n for n, one in enumerate(model) if one.weight < 0.25] == [7]
    assert list(model[9].as_record().outliers) == [4]


@pytest.mark.slow
class TestAFit:
    def test_finds_the_coefficients_within_their_errors(self, result):
        errors = np.array([*result.errors.values()])
        assert not result.caveats and (abs(result.point - TRUTH) < 3 * errors).all()
        assert result.errors["v1_0"] < 0.2 and result.errors["d2_A2"] > 0.35

    def test_has_the_curves_of_the_plain_functions(self, result):
        for n in (0, 11, 12, 23, 25, 35):
            curve = exact(result.data[n].collision, result.data[n].observable, result.point)
            np.testing.assert_allclose(result.fit[n] / result.normalization[n], curve, 1e-3, 1e-4)

    def test_names_the_wrong_set_and_what_is_left_to_the_prior(self, result):
        assert [n for n, one in enumerate(result.error_model) if one.weight < 0.25] == [WRONG]
        assert len(set(np.round(result.normalization[-8:], 9))) == 1
        report = str(result)
        assert f"data set {WRONG + 1} (40Ca 32.0)" in report and "  d2_A2: 100%" in report
        assert len(report.splitlines()) < 30 and f"data set {WRONG + 1} " in result.details()

    @pytest.mark.parametrize(
        "observable", ["cross_section", "analyzing_power", "total_cross_section"]
    )
    def test_predicts_a_nucleus_that_was_not_fitted(self, result, observable):
        pair, angles = sj.Collision("n", "64Zn", 22), None if "total" in observable else ANGLES
        own, new = (
            sj.predict(result, angles, pair, observable, measurement=x) for x in (False, True)
        )
        truth = exact(pair, observable)
        np.testing.assert_allclose(new.best, exact(pair, observable, result.point), 1e-3, 1e-4)
        assert np.all((own.low < truth) & (truth < own.high))
        assert np.mean((new.low < truth) & (truth < new.high)) > 0.9
        far = sj.predict(
            result, angles, sj.Collision("n", "208Pb", 22), observable, measurement=True
        )
        assert not new.warnings and "The data covers" in far.warnings[0]

    def test_has_draws_that_are_saved_and_exported(self, result, tmp_path):
        posterior = sj.sample(KEY, result, 2000)
        assert posterior.trusted and "normal approximation" in posterior.notes[0]
        np.testing.assert_allclose(posterior.points.std(axis=0), [*result.errors.values()], 0.1)
        sj.save(drawn := dataclasses.replace(result, posterior=posterior), tmp_path / "fit.json")
        loaded = sj.load(tmp_path / "fit.json")
        assert loaded == drawn and str(loaded) == str(drawn)
        table = pd.read_csv(io.StringIO(sj.export(loaded, "draws")), index_col="draw")
        np.testing.assert_allclose(table[FREE], posterior.points)

        pair = sj.Collision("p", "120Sn", 30)
        text, potential = (
            sj.export(loaded, "fresco", collision=pair, draw=5),
            result.space.potential_for(posterior.points[4], pair),
        )
        assert f"type=1 p1={float(potential.parameters['V']):.8g} " in text
        assert f"rc={sj.global_potential(pair)[1].radius / 120 ** (1 / 3):.8g}" in text
        curve = pd.read_csv(
            io.StringIO(sj.export(loaded, "csv", collision=pair, draw=5))
        ).to_numpy()
        np.testing.assert_allclose(curve[:, 1], potential(curve[:, 0]).real)

    def test_is_drawn_by_energy_and_mass(self, result):
        plt = pytest.importorskip("matplotlib.pyplot")
        by_energy, by_mass = sj.plot.report(result).axes[:2]
        ringed = [*by_energy.lines[2].get_xydata()[0], by_mass.lines[2].get_xdata()[0]]
        assert ringed == pytest.approx([32, np.log(10), 40], rel=0.05)
        plt.close("all")


@pytest.mark.slow
def test_a_users_model_is_fitted_to_many_sets_from_its_box():
    def model(energy, A, Z, projectile, V, asymmetry, r0, Wd):
        depth = V + asymmetry * projectile * (1 - 2 * Z / A) - 0.3 * energy
        return sj.WoodsSaxon(depth, r0 * jnp.cbrt(A), 0.65, Wd=Wd)

    truth, sets = {"V": 54.0, "asymmetry": 20.0, "r0": 1.22, "Wd": 8.0}, []
    for pair in (
        sj.Collision(x, t, E) for x in "np" for t in ("40Ca", "48Ca") for E in range(12, 32, 4)
    ):
        well = model(pair.energy, pair.A, pair.Z, 2 * pair.projectile_Z - 1, **truth)
        values = sj.cross_section(well, ANGLES, pair)
        sets.append(sj.CrossSections(ANGLES, values, pair, error=0.03 * values))
    box = {"V": (40, 65), "asymmetry": (0, 40), "r0": (1.1, 1.35), "Wd": (3, 14)}
    found = sj.invert(KEY, sets, sj.GlobalSpace(model, box))
    assert found.parameters == pytest.approx(truth, rel=1e-3) and found.status == "stable"


def test_draws_from_the_prior_move_the_coefficients_and_keep_a_total_cross_section():
    space, pair = sj.global_space("KD03"), sj.Collision("n", "65Cu", 32.0, relativistic=True)
    prior = published_prior(space)
    widths = np.array([prior.marginals[name].mean_and_width[1] for name in space.names])
    apart = np.random.default_rng(0).normal(size=(100, 43))
    together = np.linalg.solve(prior.decorrelating(space.names), apart.T).T
    spreads = [
        np.log(
            sj.total_cross_section(space.potential_for(space.published + widths * z, pair), pair)
        ).std()
        for z in (apart, together)
    ]
    assert 0.8 < together.std() < 1.2 and spreads[1] < 0.01 < 0.02 < spreads[0]

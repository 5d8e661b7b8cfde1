"""Shared scales, corrections to a global potential, tables and resolutions, within a fit."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import stabjax as sj
from stabjax.inversion.data.base import likelihood_of
from stabjax.inversion.errors import hyperparameters
from stabjax.inversion.errors.model import SetErrors
from stabjax.inversion.scattering_problem import as_data_sets

KEY, METHOD = jax.random.key(0), sj.IRRS.named("gradient", samples=200, starts=16, minimizers=4)
BEAM, ANGLES = sj.Collision("n", "40Ca", 14.0), np.linspace(20, 160, 24)
TRUTH = sj.WoodsSaxon(46.0, 4.1, 0.65, 6.0)


def measured(exact, scale, seed, part=slice(None), **options):
    values = scale * exact[part] * np.random.default_rng(seed).lognormal(0, 0.03, 24)[part]
    return sj.CrossSections(ANGLES[part], values, BEAM, error=0.03 * values, **options)


@pytest.mark.parametrize("error", [0.05, np.inf])
def test_a_shared_scale_is_one_factor_with_one_prior(error):
    exact = np.linspace(100, 5, 24)
    halves = [
        measured(exact, 1.1, 0, slice(12), experiment="a", normalization_error=error),
        measured(exact, 1.2, 1, slice(12, 24), experiment="a", normalization_error=error),
    ]
    other = measured(exact, 0.9, 2, experiment="b", normalization_error=0.1)

    def least(sets, width):
        def chi2(f):
            misses = (f * exact - np.hstack([one.values for one in sets])) / np.hstack(
                [one.error for one in sets]
            )
            return misses @ misses + ((f - 1) / width) ** 2

        return optimize.minimize_scalar(chi2).fun

    predictions = np.hstack([exact[:12], 1, exact, 1, exact[12:], 1])
    likelihood = likelihood_of(as_data_sets([halves[0], other, halves[1]]), True, len(predictions))
    assert_allclose(likelihood.cost(predictions), least(halves, error) + least([other], 0.1))
    assert likelihood.is_datum.sum() == 48 - (error == np.inf)


def test_the_marginal_likelihood_of_a_shared_scale_is_that_of_the_whole_matrix():
    random, exact = np.random.default_rng(0), np.linspace(100, 5, 24)
    sets = [
        hyperparameters.Linearization(
            measured(exact, 1, n, experiment="a"),
            random.normal(0.1, 0.05, 24),
            random.normal(size=(24, 2)),
            np.ones(24),
        )
        for n in range(2)
    ]
    logs = np.log([[0.02, 0.1, 30, 1]] * 2)
    none = hyperparameters.PriorRows(np.zeros(0), np.zeros((0, 2)))
    scaled = hyperparameters.with_scales(sets, none, np.full(2, 0.07))
    found = hyperparameters.integrated(*scaled, logs, [np.zeros(24)] * 2).deviance
    own = SetErrors(scatter=0.02, defect=0.1, length=30.0).whole_covariance(sets[0].data)
    slopes, misses = (
        np.concatenate([getattr(one, n) for one in sets]) for n in ("slopes", "misses")
    )
    whole = np.kron(np.eye(2), own) + 0.07**2 + slopes @ slopes.T / 12
    assert_allclose(found, misses @ np.linalg.solve(whole, misses) + np.linalg.slogdet(whole)[1])


@pytest.mark.slow
def test_two_experiments_get_two_scales_and_a_word_if_they_disagree(tmp_path):
    exact = np.asarray(sj.cross_section(TRUTH, ANGLES, BEAM, resolution=8.0))
    space = sj.WoodsSaxonSpace(V=(35, 55), R=4.1, a=0.65, W=(2, 12))

    def fit(scale):
        data = [
            measured(exact, 1.0, 0, slice(0, 24, 2), experiment="a", resolution=8.0),
            measured(exact, 1.0, 1, slice(1, 24, 2), experiment="a", resolution=8.0),
            measured(exact, scale, 2, experiment="b", resolution=8.0),
        ]
        return sj.invert(KEY, data, space, METHOD, error_model="auto")

    agreeing, result = fit(1.02), fit(1.5)
    assert not any("disagree" in text for text in agreeing.warnings)
    assert any("disagree in scale" in text for text in result.warnings)
    first, second, third = (one.scale for one in result.error_model)
    assert_allclose([first, third / first], [second, 1.5], rtol=0.04)
    assert abs(first - second) < 1e-12 and abs(sum(result.chi2_by_set) - result.chi2) < 1e-6
    for name, value in (("V", 46), ("W", 6)):
        assert abs(result.parameters[name] - value) < 3 * result.errors[name]
    band = sj.predict(result, ANGLES, measurement=True)
    assert np.all((band.low < exact) & (exact < band.high))
    sj.save(result, tmp_path / "result.json")
    assert sj.load(tmp_path / "result.json") == result


@pytest.mark.parametrize(
    "pair",
    [("n", "208Pb", 20.0), ("alpha", "90Zr", 40.0), ("d", "58Ni", 56.0), ("40Ca", "p", 1600.0)],
)
@pytest.mark.filterwarnings("ignore:the spin-orbit term")  # of a proton as the target
def test_no_correction_is_the_global_potential_at_every_energy(pair):
    beams = [sj.Collision(*pair[:2], pair[2] * factor) for factor in (1, 1.3)]
    data = [sj.CrossSections(ANGLES, np.ones(24), beam) for beam in beams]
    space = sj.optical_space(data, corrections="auto")
    none = np.array([float(name[0] == "N") for name in space.names])
    assert np.all((space.lower < none) & (none < space.upper))
    for beam in beams:
        expected = sj.global_potential(beam)[0].parameters
        assert space.potential_for(none, beam).parameters == pytest.approx(expected)
    assert sj.optical_space(data[:1], corrections="auto") == sj.optical_space(data[:1])


@pytest.mark.slow
def test_corrections_are_recovered_across_energies_and_targets(tmp_path):
    data = []
    for seed, beam in enumerate([sj.Collision("n", "40Ca", 14.0), sj.Collision("n", "90Zr", 24.0)]):
        own = sj.global_potential(beam)[0].parameters
        truth = sj.WoodsSaxon(**own | {"V": 1.05 * own["V"], "Wd": 0.8 * own["Wd"]})
        values = np.random.default_rng(seed).lognormal(
            np.log(sj.cross_section(truth, ANGLES[::4], beam)), 0.02
        )
        data.append(sj.CrossSections(ANGLES[::4], values, beam, error=0.02 * values))
    space = sj.optical_space(data, corrections=True)
    result = sj.invert(KEY, data, space, METHOD, prior="systematics")
    for name, value in result.parameters.items():
        expected = {"NV": 1.05, "NWd": 0.8}.get(name, 1.0 * name.startswith("N"))
        assert abs(value - expected) < 3 * result.errors[name]
    sj.save(result, tmp_path / "result.json")
    loaded = sj.load(tmp_path / "result.json")
    assert loaded == result and "corrections to KD03" in str(loaded)
    assert sj.export(loaded, "fresco", family=1, data_set=2) == sj.export(
        result, "fresco", family=1, data_set=2
    )


R = np.arange(0, 14.01, 0.1)
TABLE = sj.Tabulated(R, -50 / (1 + np.exp((R - 4.1) / 0.65)))


@pytest.mark.slow
def test_a_table_fits_as_its_formula_does_and_is_saved_whole(tmp_path):
    data = measured(np.asarray(sj.cross_section(TRUTH, ANGLES, BEAM)), 1.0, 0)
    result = sj.invert(KEY, data, sj.TabulatedSpace(TABLE, N=(0.7, 1.1), Nw=(0.04, 0.24)), METHOD)
    other = sj.invert(KEY, data, sj.WoodsSaxonSpace(V=(35, 55), R=4.1, a=0.65, W=(2, 12)), METHOD)
    assert_allclose(50 * result.point, other.point, rtol=1e-4)
    assert_allclose(2500 * result.covariance, other.covariance, rtol=1e-2)
    assert_allclose(result.derived["Jv"].value, other.derived["Jv"].value, rtol=1e-4)

    sj.save(result, tmp_path / "result.json")
    loaded = sj.load(tmp_path / "result.json")
    assert loaded == result
    for form in ("csv", "fort.4"):
        (tmp_path / form).write_text(sj.export(loaded, form))
        assert_allclose(
            sj.read_potential(tmp_path / form)(R[1:90]), result.potential(R[1:90]), atol=1e-3
        )


def test_woods_saxon_terms_are_added_to_a_table():
    space = sj.TabulatedSpace(
        TABLE, N=(0.5, 2), W=(0, 30), rw=(1, 1.5), aw=0.6, Vso=5, Rso=4, aso=0.5
    )
    found = space.potential_for(np.array([0.9, 10, 1.2]), BEAM)
    expected = sj.WoodsSaxon(45, 4.1, 0.65, 10, 1.2 * 40 ** (1 / 3), 0.6, Vso=5, Rso=4, aso=0.5)
    assert_allclose(found(R), expected(R), atol=1e-9)
    assert_allclose(found.spin_orbit_part()(R), expected.spin_orbit_part()(R))
    for parameters, message in (
        ({"W": (0, 9)}, "shape of its own"),
        ({"a": (0.4, 1)}, "leave out a"),
    ):
        with pytest.raises(sj.InputError, match=message):
            sj.TabulatedSpace(TABLE, **parameters)


@pytest.mark.parametrize(
    ("length", "energy", "doubt"), [(1, 1, ""), (1, -1, "sign"), (1, 1e3, "MeV"), (0.1, 1, "fm")]
)
def test_a_table_in_another_unit_or_sign_is_doubted(length, energy, doubt):
    space = sj.TabulatedSpace(sj.Tabulated(length * R, energy * TABLE.values), N=(0.5, 2))
    doubts = list(space.doubts([sj.CrossSections(ANGLES, np.ones(24), BEAM)]))
    assert [text.endswith(f"{doubt}.") for text in doubts] == [True] * bool(doubt)

"""The default error model and prior, on measured data that used to give a wrong answer."""

import re

import jax
import numpy as np
import pytest

import stabjax as sj

pytestmark = pytest.mark.slow
KEY = jax.random.key(0)


def fitted(data, space=None):
    space = space or sj.optical_space(data)
    return sj.invert(KEY, data, space, error_model="auto", prior="systematics")


def test_alphas_near_the_barrier_get_a_physical_potential(published):
    """Folding gives 300 to 400 MeV fm^3, and the data alone allows over 1000."""
    result = fitted(sj.read(published / "exfor" / "D4366.x4", subentry="005"))
    assert 250 < result.derived["Jv"].value < 450 and result.without_prior.derived["Jv"].high > 900
    assert "The data alone allows: Jv from" in str(result) and "only the prior excludes" in str(
        result
    )


def test_the_four_alpha_families_are_still_found(published):
    data = sj.read(published / "exfor" / "D0216.x4", subentry="009", max_angle=35)
    box = {"V": (20, 300), "R": (3, 6.5), "a": (0.4, 1), "W": (5, 60), "Rw": (3, 7), "aw": (0.3, 1)}
    result = fitted(data, sj.WoodsSaxonSpace(**box, tail=sj.Coulomb(4.446)))
    depths = np.array([family.parameters["V"] for family in result.families])
    assert len(result.without_prior.families) >= 4 and result.without_prior.ranges["V"][1] > 299
    for depth in (118, 177, 244):  # as an independent code finds them, with 10% added
        assert abs(depths / depth - 1).min() < 0.12
    assert depths[0] == pytest.approx(112, rel=0.12)  # the one that all angles select


def test_a_heavy_ion_leads_with_one_radius(published):
    data = sj.read(published / "exfor" / "O1878.x4", subentry="002", energy=33)
    text = " ".join(str(fitted(data)).split())
    assert "Determined: reaction cross section" in text and "The data alone allows: Jv" in text
    assert re.search(r"imaginary part is known .* at r = 1[12]\.\d fm, where it is", text)


def test_a_rainbow_selects_the_deep_family(published):
    """Plain least squares in the same box gives 306 MeV fm^3, near what folding does."""
    result = fitted(sj.read(published / "exfor" / "O1698.x4", subentry="003", energy=350))
    assert 270 < result.derived["Jv"].value < 340


def test_a_poor_model_is_not_blamed_on_the_polarisation_of_the_beam(published):
    reading = {"observables": "cross_section,analyzing_power", "companions": True}
    result = fitted(sj.read(published / "exfor" / "O0208.x4", subentry="009", energy=40, **reading))
    assert result.normalization[1] == pytest.approx(1, abs=0.08)
    assert not any("seems wrong" in text for text in result.warnings)


def test_few_angles_leave_the_shapes_to_the_prior():
    pair, angles, scale = sj.Collision("alpha", "58Ni", 100.0), np.linspace(8, 50, 8), 58 ** (1 / 3)
    truth = sj.WoodsSaxon(V=120.0, R=1.33 * scale, a=0.7, W=21.0, Rw=1.6 * scale, aw=0.6)
    values = sj.cross_section(truth, angles, pair) * np.random.default_rng(0).normal(1, 0.03, 8)
    found = fitted(sj.CrossSections(angles, values, pair, error=0.03 * values)).derived["Jw"]
    assert abs(found.value + sj.volume_integral(truth).imag / pair.pairs) < 3 * found.error


@pytest.mark.parametrize(("V", "r0"), [(340.0, 0.9), (520.0, 1.1)])
def test_a_very_deep_well_is_found_or_its_volume_integral_is_doubted(V, r0):
    pair, angles, scale = (
        sj.Collision("alpha", "58Ni", 100.0),
        np.linspace(8, 80, 60),
        58 ** (1 / 3),
    )
    truth = sj.WoodsSaxon(V=V, R=r0 * scale, a=0.85, W=25.0, Rw=1.55 * scale, aw=0.6)
    values = sj.cross_section(truth, angles, pair) * np.random.default_rng(0).normal(1, 0.03, 60)
    found = fitted(sj.CrossSections(angles, values, pair, error=0.03 * values)).derived["Jv"]
    is_right = abs(found.value + sj.volume_integral(truth).real / pair.pairs) < 3 * found.error
    assert is_right if V < 450 else not found.reliable


def test_a_spline_keeps_the_errors_and_the_prior(examples):
    data = sj.read(examples / "simulated.x4", subentry="002", observables="cross_section")
    result = fitted(data, sj.WoodsSaxonSpace(V=(20, 50), r0=(1, 1.4), a=0.68, W=(2, 20), rw=1.3))
    free = sj.shape_free(KEY, result, knots=4)
    assert free.error_model[0].scatter == result.error_model[0].scatter
    assert set(free.prior.marginals) == {"Jv", "Jw", "rms_v", "rms_w"}
    assert free.without_prior.chi2 < result.without_prior.chi2 + 1

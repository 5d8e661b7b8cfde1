"""Derived values and their errors, against closed forms at a saved fit of protons on 40Ca."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import approx_fprime

import stabjax as sj

REFERENCE = Path(__file__).parents[1] / "reference"


@pytest.fixture(scope="module")
def result():
    return sj.load(REFERENCE / "result-format-2.json")


@pytest.fixture(scope="module")
def derived(result):
    return result.derived_for(0)


def moments(result, point):
    """Jv and rms_v."""
    values = result.space.fixed | dict(zip(result.parameters, point, strict=True))
    R, a = values["R"], values["a"]
    second, fourth = (
        quad(lambda r, n=n: r**n / (1 + np.exp((r - R) / a)), 0, 30, epsabs=0, epsrel=1e-12)[0]
        for n in (2, 4)
    )
    return np.array([4 * np.pi * values["V"] * second / 40, np.sqrt(fourth / second)])


def test_moments_carry_the_covariance_and_span_all_that_fits(result, derived):
    slopes = approx_fprime(result.point, lambda point: moments(result, point), 1e-6)
    errors = np.sqrt(np.diag(slopes @ result.covariance @ slopes.T))
    reached = np.array([moments(result, point) for point in result.points])
    for n, one in enumerate((derived["Jv"], derived["rms_v"])):
        assert one.value == pytest.approx(moments(result, result.point)[n])
        assert one.error == pytest.approx(errors[n], rel=1e-3)
        assert one.low - 1e-6 <= reached[:, n].min() and reached[:, n].max() <= one.high + 1e-6
        assert (one.high - one.low) / 2 == pytest.approx(
            one.error * result.families[0].valley.reach, rel=0.1
        )


def test_what_was_saved_is_what_is_computed(result, derived):
    for name, one in derived.items():
        assert dataclasses.astuple(one) == pytest.approx(
            dataclasses.astuple(result.derived[name]), rel=1e-2
        )


def test_the_report_gives_radii_and_conditions(result):
    text = " ".join(result.details().split())
    assert text.startswith("One potential fits") and "among Woods-Saxon potentials" in text
    assert f"{result.parameters['R'] / 40 ** (1 / 3):.4f} ±" in text and "Fixed: a = 0.7" in text
    assert "non-relativistic kinematics; Coulomb radius 4.3 fm (reduced 1.26)" in text
    assert "An error of 3% was added" in text and "log evidence" in text


def test_each_family_has_its_own_errors_and_the_result_spans_them():
    result = sj.load(REFERENCE / "result-format-2-layers.json")
    assert "among one-layer potentials" in str(result) and "3 separate" in result.meaning
    volumes = [family.derived["Jv"] for family in result.families]
    for family, volume in zip(result.families, volumes, strict=True):
        r, q = family.point
        slope = -4 / 3 * np.pi * np.array([3 * r**2 * q, r**3])
        assert volume.value == pytest.approx(-4 / 3 * np.pi * r**3 * q)
        assert volume.error == pytest.approx(np.sqrt(slope @ family.covariance @ slope), rel=1e-4)
    r, q = result.points.T
    reached, again = -4 / 3 * np.pi * r**3 * q, result.derived_for(0)["Jv"]
    assert again.low - 1e-9 <= reached.min() and reached.max() <= again.high + 1e-9
    whole = result.derived["Jv"]
    assert whole.value == pytest.approx(volumes[0].value) and volumes[1].high < volumes[0].low
    assert (whole.low, whole.high) == pytest.approx((volumes[1].low, volumes[2].high))


def test_a_value_that_no_parameter_moves_has_no_error():
    result = sj.load(REFERENCE / "result-format-2-layers.json")
    for name in ("Jw", "rms_w", "reaction_cross_section"):
        assert dataclasses.astuple(result.derived_for(0)[name]) == (0, 0, 0, 0, True)
    assert "Jw" not in str(result)

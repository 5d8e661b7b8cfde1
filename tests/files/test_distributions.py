import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from stabjax.files.reader import read

NEUTRONS = {"projectile": "n", "target": "40Ca", "energy": 14}
ALPHAS = {"projectile": "alpha", "target": "48Ca", "energy": 29}
ROWS = "20,400,8\n40,30,3\n60,5,1\n"


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (ROWS, {}),
        ("angle,sigma,error\n" + ROWS, {}),
        ("angle,sigma,dsigma\n" + ROWS, {}),
        ("θ (°);dσ/dΩ (b/sr);error (%)\n20;0,4;2\n40;0,03;10\n60;0,005;20\n", {}),
        ("angle,xs (fm²/sr),error (mb/sr)\n20,40,8\n40,3,3\n60,0.5,1\n", {}),
        ("angle;xs (ub/sr);error (%)\n20;400.000,0;2\n40;30 000,0;10\n60;5000;20\n", {}),
        ("angle,xs\n20,400 ± 8\n40,30(3)\n60,5 +1.5 -0.5\n", {}),
        ("angle xs\n20 4.00(8)e2\n40 30.0(3.0)\n60 5.0(10)\n", {}),
        ("angle,xs,relerr\n20,400,0.02\n40,30,0.1\n60,5,0.2\n", {}),
        ("angle,xs,xsrelerr\n20,400,2\n40,30,10\n60,5,20\n", {}),
        ("angle,xs,err+,err-\n20,400,9,-7\n40,30,3,\n60,5,1.5,-0.5\n", {}),
        ("angle,xs,err_stat,err_tot\n20,400,1,8\n40,30,1,3\n60,5,0.5,1\n", {}),
        ("angle,xs,%err\n20,400,2\n40,30,10\n60,5,20\n", {}),
        ("angle,Ay,xs,dAy,dxs\n20,0,400,1,8\n40,0,30,1,3\n60,0,5,1,1\n", {}),
        ("angle,xs,error,T20,error\n" + ROWS.replace("\n", ",0.5,0.1\n"), {}),
        ("angle,xs,error\n" + ROWS + "70,0,1\n190,3,1\n", {}),
        ("angle,xs,xs_err,Ay,Ay_err\n" + ROWS.replace("\n", ",0.5,0.1\n"), {}),
        ("60 .005 .001\n40 .03 .003\n20 .4 .008\n", {"unit": "b/sr"}),
        ("cos(theta),xs,error\n0.93969262,400,8\n0.76604444,30,3\n0.5,5,1\n", {}),
        ("angle,xs,error\n0.34906585,400,8\n0.6981317,30,3\n1.04719755,5,1\n", {"degrees": False}),
        ("angle,xs,error\n10,900,\n" + ROWS + "80,1,\n", {"min_angle": 20, "max_angle": 60}),
    ],
)
def test_forms_of_one_distribution(read_text, text, options):
    (data,) = read_text(text, **NEUTRONS, **options)
    assert_allclose(data.angles, [20, 40, 60])
    assert_allclose(data.observed, [400, 30, 5])
    assert_allclose(data.error, [8, 3, 1])


def test_electrons_use_square_bohrs(read_text):
    (data,) = read_text("angle,dcs (Å²/sr)\n30,0.280028\n", projectile="e", target="Ar", energy=12)
    assert_allclose(data.observed, [1], rtol=1e-5)


@given(st.floats(0.01, 0.95), st.floats(5, 175))
def test_laboratory_data_against_the_addition_of_velocities(read_text, ratio, angle):
    def seen(theta):
        return np.arctan2(np.sin(theta), np.cos(theta) + ratio)

    # Equal counts: an isotropic 1 mb/sr appears as the ratio of two narrow rings.
    low, high = np.radians(angle) + np.array([-1e-5, 1e-5])
    value = (np.cos(low) - np.cos(high)) / (np.cos(seen(low)) - np.cos(seen(high)))
    text = f"theta_lab (deg),xs,error\n{np.degrees(seen(np.radians(angle)))},{value},{value / 10}\n"
    (data,) = read_text(text, masses=(ratio, 1), **NEUTRONS)
    assert_allclose([data.angles[0], data.observed[0], data.error[0]], [angle, 1, 0.1], rtol=1e-6)
    assert "converted from the laboratory" in data.source


@given(st.floats(100, 3000), st.floats(5, 85))
def test_fast_equal_masses_against_their_closed_form(read_text, energy, angle):
    # tan(cm / 2) = gamma tan(lab), with gamma^2 = 1 + T / 2m.
    def in_centre(lab):
        return 2 * np.arctan(np.sqrt(1 + energy / (2 * 931.494104)) * np.tan(lab))

    low, high = np.radians(angle) + np.array([-1e-5, 1e-5])
    value = (np.cos(in_centre(low)) - np.cos(in_centre(high))) / (np.cos(low) - np.cos(high))
    text = f"theta_lab (deg),xs\n{angle},{value}\n"
    (data,) = read_text(text, projectile="n", target="p", energy=energy, masses=(1, 1))
    expected = [np.degrees(in_centre(np.radians(angle))), 1]
    assert_allclose([data.angles[0], data.observed[0]], expected, rtol=1e-6)


def test_a_fast_centre_of_mass_energy_keeps_the_invariant_mass(read_text):
    text = "E_cm (MeV),angle,xs\n400,30,1\n"
    (data,) = read_text(text, projectile="n", target="p", masses=(1, 1))
    mass = 931.494104
    assert 4 * mass**2 + 2 * mass * data.collision.energy == pytest.approx((2 * mass + 400) ** 2)


@pytest.mark.parametrize(
    ("heading", "kind"),
    [("sigma_R (b)", "reaction"), ("total cross section (b)", "total"), ("σ_el (b)", "elastic")],
)
def test_integral_cross_sections_by_energy(read_text, heading, kind):
    text = f"E (keV),{heading},error (%)\n8000,1.5,2\n9000,1.4,2\n"
    low, _ = read_text(text, projectile="n", target="56Fe")
    assert low.kind == kind
    assert_allclose([low.collision.energy, low.observed[0], low.error[0]], [8, 1500, 30])


def test_analysing_powers_that_cannot_be_computed_are_left_out_with_a_word(read_text):
    text = "angle,ratio,Ay (%)\n20,0.5,10\n40,0.1,\n"
    (data,) = read_text(text, observables="all", **ALPHAS)
    assert "left out: analysing powers" in data.source
    _, powers = read_text(text, observables="all", **ALPHAS | {"projectile": "p"})
    assert (powers.angles.tolist(), powers.observed.tolist()) == ([20], [0.1])


def test_a_ratio_keeps_its_value_in_the_centre_of_mass(read_text):
    (data,) = read_text("angle,ratio\n30,0.5\n", frame="lab", masses=(1, 1), **ALPHAS)
    assert data.ratio
    assert_allclose([data.angles[0], data.observed[0]], [60, 0.5])


def test_normalization_error(read_text):
    (data,) = read_text(ROWS, normalization_error="5%", **NEUTRONS)
    assert data.normalization_error == 0.05


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("angle,xs (mb/sr)\n20,4\n", NEUTRONS | {"unit": "b/sr"}, "--unit is b/sr"),
        ("angle,xs (furlongs)\n20,4\n", NEUTRONS, "line 1: the unit of"),
        ("angle,xs (mb/sr)\n20,4\n", {"k": 1}, "need --projectile"),
        ("# in b/sr\n" + ROWS, NEUTRONS, "speaks of b/sr"),
        ("# errors in %\n" + ROWS, NEUTRONS, "errors in per cent"),
        ("# analysing power\n20 0.1 0.01\n40 0.3 0.01\n", NEUTRONS, "angle,Ay,error"),
        ("20 -0.1 0.01\n40 0.3 0.01\n", NEUTRONS, "not evident"),
        ("E (MeV),angle,xs\n150,40,2.7\n", {"projectile": "e", "target": "Ca"}, "from a nucleus"),
        ("# excitation function\n" + ROWS, NEUTRONS, "by energy"),
        ("E (MeV),sigma (mb)\n8,3310\n", NEUTRONS, "of which kind"),
        ("l,Legendre coefficient\n0,3.1\n1,2.5\n", NEUTRONS, "Legendre coefficients"),
        ("# laboratory angles\n" + ROWS, NEUTRONS, "--frame lab"),
        ("theta_cm,xs\n20,4\n", NEUTRONS | {"frame": "lab"}, "cm frame"),
        ("angle,xs\n20,0.8\n30,0.3\n", ALPHAS, "far below Rutherford's"),
        ("angle,ratio\n20,0.8\n", NEUTRONS, "charged"),
        ("angle,xs\n0.5,4\n1.5,3\n", NEUTRONS, "looks like radians"),
        ("angle,xs\n20,4\n200,3\n", NEUTRONS, "line 3: the angle is 200"),
        ("angle,xs\n20,4\n30,-3\n", NEUTRONS, "line 3: the cross section is -3"),
        (ROWS + "# second run\n" + ROWS, NEUTRONS, "line 5: the angles start again"),
        (ROWS, NEUTRONS | {"max_angle": 10}, "runs from 20 to 60"),
        (ROWS, NEUTRONS | {"frame": "lab", "masses": (4, 1)}, "heavier"),
        (ROWS, NEUTRONS | {"normalization_error": 5}, "fraction"),
    ],
)
def test_doubts_and_contradictions_are_refused(refusal, text, options, words):
    assert words in refusal(text, **options)


def test_published_tables(published):
    tables = published / "tables"
    (data,) = read(next(tables.glob("F6*")), projectile="n", target="78Ni", energy=49.35)
    assert (data.angles[0], data.observed[0], data.error) == (1, 18885.75, None)

    (data,) = read(next(tables.glob("Ca-40*")), projectile="n", target="40Ca", energy=16.916)
    assert_allclose([data.angles[0], data.observed[0], data.error[0]], [19.3, 704.43, 8.58])
    assert "b/sr, converted to mb/sr" in data.source

    (data,) = read(tables / "alpha_ca48_ratio_ruth.txt", unit="ratio", **ALPHAS)
    assert (len(data.angles), data.angles[0], data.error[0]) == (306, 14.718, 0.0309255)


def test_ratios_without_a_true_label_are_not_taken_for_millibarns(published, refusal):
    alphas = (published / "tables" / "alpha_ca48_ratio_ruth.txt").read_bytes()
    assert "--unit" in refusal(alphas, **ALPHAS)

    path = published / "fresco-p-ni78" / "fort.16"
    protons = {"projectile": "p", "target": "78Ni", "energy": 50}
    (data,) = read(path, **protons)
    assert read(path, unit="ratio", **protons)[0].observed.tolist() == data.observed.tolist()
    assert (len(data.angles), data.observed[1], data.ratio) == (181, 0.9956, True)


@pytest.mark.parametrize(
    ("pair", "energy", "rows"),
    [
        (("p", "12C"), 65, "20 14\n25 19\n30 17\n35 11\n40 6\n"),
        (("alpha", "12C"), 6, "100 1.1\n120 1.9\n140 3.2\n160 5\n"),
        (("p", "40Ca"), 30, "50 1.5\n60 4.4\n70 5.1\n80 2.9\n"),
    ],
)
def test_bare_numbers_that_may_be_ratios_need_a_unit(read_text, refusal, pair, energy, rows):
    options = {"projectile": pair[0], "target": pair[1], "energy": energy}
    assert "--unit" in refusal(rows, **options)
    assert read_text(rows, unit="ratio", **options)[0].ratio


def test_bare_numbers_that_follow_rutherford_are_cross_sections(read_text):
    (data,) = read_text("10 9e5\n20 6e4\n30 1.2e4\n", projectile="alpha", target="58Ni", energy=20)
    assert not data.ratio and "mb/sr (assumed)" in data.source

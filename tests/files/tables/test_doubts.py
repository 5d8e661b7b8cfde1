"""What a table says, and the reader does not know, must be understood or asked about."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import stabjax as sj

CARBON = {"projectile": "n", "target": "12C", "energy": 9.5}
ROWS = [(20, 812, 32), (35, 344, 14), (50, 61.5, 2.5), (70, 27.2, 1.1)]
BODY = "".join(f"{a},{v},{e}\n" for a, v, e in ROWS)


def series(heading, *labels):
    rows = [f"{x},{a},{v / n},{e / n}" for n, x in enumerate(labels, 1) for a, v, e in ROWS]
    return "\n".join([f"{heading},theta,xs,err", *rows])


@pytest.mark.parametrize(
    "comment",
    [
        "angles in the lab",
        "LAB",
        "Laboratory scattering angles",
        "col 1 is theta_lab",
        "thetalab, dsigma",
        "angle (L.S.)",
        "Winkel im Laborsystem",
        "in the rest frame of the target",
        "not converted to the c.m.",
        "c.m. energy 8.8 MeV; lab angles",
        "E_lab = 9.5 MeV, lab system",
        "Angles In Laboratory Frame",
    ],
)
def test_a_comment_on_another_frame_is_asked_about(refusal, read_text, comment):
    text = f"# {comment}\ntheta,xs,err\n{BODY}"
    assert comment in refusal(text, **CARBON)
    assert read_text(text, frame="cm", **CARBON)[0].angles[0] == 20


@pytest.mark.parametrize(
    "comment",
    [
        "E_lab = 9.5 MeV",
        "Elab=9.5",
        "lab energy 9.5 MeV",
        "laboratory neutron energy: 9.5",
        "9.5 MeV (lab)",
        "Triangle Universities Nuclear Laboratory",
        "Flerov Laboratory of Nuclear Reactions, JLab and MATLAB",
        "converted from the lab to the c.m. frame",
        "saved from a data frame, with labels",
        "beam of 2 x 10^5 pps on 10 mg/cm2",
    ],
)
def test_other_comments_are_no_obstacle(read_text, comment):
    assert read_text(f"# {comment}\ntheta,xs,err\n{BODY}", **CARBON)[0].angles[0] == 20


@pytest.mark.parametrize(
    "heading", ["theta_L", "θ_lab", "LabAngle", "angle (laboratory)", "THETA(RF=LAB)", "ANG (ADEG)"]
)
@pytest.mark.parametrize("options", [{}, {"columns": "angle,xs,error", "degrees": True}])
def test_a_heading_in_the_laboratory_is_converted(read_text, heading, options):
    (data,) = read_text(f"{heading},xs,err\n{BODY}", **CARBON, **options)
    assert data.angles[0] == pytest.approx(20 + np.degrees(np.arcsin(0.08408 * 0.34202)), abs=1e-3)


@pytest.mark.parametrize("heading", ["Tlab", "Ebeam", "E_inc (MeV)", "Ep", "T (MeV)", "Ekin"])
def test_other_names_of_the_energy(read_text, heading):
    (data,) = read_text(series(heading, 9.5, 16), **CARBON)
    assert data.values.tolist() == [812, 344, 61.5, 27.2]


def test_the_energy_of_the_ejectile_is_not_the_beams(read_text):
    rows = "".join(f"{a},{9.5 - a / 50},{v}\n" for a, v, _ in ROWS)
    assert len(read_text("theta,Ep,xs\n" + rows, **CARBON)[0].values) == 4


@pytest.mark.parametrize("levels", [("Ex (MeV)", 0, 4.44), ("state", "g.s.", "2+"), ("E*", 0, 7)])
def test_excited_levels_are_left_out(read_text, levels):
    (data,) = read_text(series(*levels), **CARBON)
    assert len(data.values) == 4 and "excited level" in data.source


@settings(max_examples=25)
@given(st.sampled_from(["A", "isotope", "Q", "foo"]), st.permutations(range(8)))
def test_an_unknown_column_that_tells_rows_apart_is_named(refusal, heading, order):
    header, *rows = series(heading, 12, 13).split("\n")
    assert repr(heading) in refusal("\n".join([header, *(rows[i] for i in order)]), **CARBON)


def test_rows_may_be_taken_together(read_text, refusal):
    assert len(read_text(series("detector", 1, 2), **CARBON)[0].values) == 8
    assert len(read_text(series("A", 1, 2), columns="skip,angle,xs,err", **CARBON)[0].values) == 8
    assert "not elastic" in refusal(series("Ex", 4.44), **CARBON)


@pytest.mark.parametrize(
    ("unit", "factor"),
    [
        ("(10^-3 b/sr)", 1),
        ("[×10⁻²⁷ cm²/sr]", 1),
        ("(1e-2 b/sr)", 10),
        ("(0.1 mb/sr)", 0.1),
        ("in units of 10^{-26} cm2/sr", 10),
        ("(10^2 mb/sr)", 100),
    ],
)
def test_a_factor_in_a_unit(read_text, unit, factor):
    (data,) = read_text(f"theta,xs {unit},err\n{BODY}", add_error=24, **CARBON)
    assert_allclose([data.values[0], data.error[0]], factor * np.array([812, 40]))


@pytest.mark.parametrize("heading", ["xs x 100", "10^3 xs", "xs*1e3 (b/sr)", "xs (mb/sr) ×10"])
@pytest.mark.parametrize("options", [{}, {"columns": "angle,xs,error", "unit": "b/sr"}])
def test_a_factor_that_may_go_either_way_is_refused(refusal, heading, options):
    assert heading in refusal(f"theta,{heading},err\n{BODY}", **CARBON, **options)


@pytest.mark.parametrize(
    "comment", ["values multiplied by 100", "in units of 10^-3 b/sr", "xs x 1e3", "10^-27 cm^2/sr"]
)
def test_a_comment_on_a_factor_is_asked_about(refusal, read_text, comment):
    text = f"# {comment}\ntheta,xs,err\n{BODY}"
    assert comment in refusal(text, unit="b/sr", **CARBON)
    assert read_text(text, unit="1e-3 b/sr", **CARBON)[0].values[0] == pytest.approx(812)


def test_a_comment_on_the_energies_is_asked_about(refusal):
    for comment in ("energies in keV", "c.m. energies"):
        text = f"# {comment}\n" + series("E", 9.5, 16)
        assert comment in refusal(text, projectile="n", target="12C")


def test_whose_error_it_is(read_text):
    def error(header, rows):
        text = "\n".join([header, *(",".join(map(str, row)) for row in rows)])
        return read_text(text, **CARBON)[0].error

    assert error("theta,error,xs", [(a, 0.5, v) for a, v, _ in ROWS]) is None
    assert error("theta,err,xs,err", [(a, 0.5, v, e) for a, v, e in ROWS])[0] == 32
    assert error("xs,theta,err", [(v, a, e) for a, v, e in ROWS])[0] == 32
    assert error("theta,xs,T20,err", [(a, v, 0.1, 0.02) for a, v, _ in ROWS]) is None


def test_values_that_no_nucleus_gives_in_the_assumed_unit(read_text, refusal):
    def table(factor):
        return "".join(f"{a} {v * factor}\n" for a, v, _ in ROWS)

    assert "--unit" in refusal(table(1e-27), **CARBON)
    assert "--unit" in refusal(table(1e6), **CARBON)
    with pytest.warns(UserWarning, match="far too little"):
        read_text(table(1e-3), **CARBON)
    with pytest.warns(UserWarning, match="out of all range"):
        read_text("energy,total\n14,2.6\n", projectile="n", target="56Fe")


def test_the_wave_is_never_guessed(read_text, refusal):
    pair, rows = {"projectile": "alpha", "target": "alpha"}, "4.2,11\n5.5,44\n"
    assert read_text("E,d-wave phase shift (deg)\n" + rows, **pair)[0].l == [2]
    assert read_text("# s wave\nE,delta (deg)\n" + rows, **pair)[0].l == [0]
    assert "wave" in refusal("# l = 2 to 4\n0.3\n0.2\n0.1\n", k=1)
    assert "wave" in refusal("0.3\n0.2\n0.1\n", energy=20, **pair)


def test_a_shift_of_zero_at_one_energy_is_no_obstacle(read_text):
    text = "E (MeV),delta2 (deg),error2 (deg)\n1.0,0,0.2\n3.2,3.1,0.5\n"
    assert read_text(text, projectile="alpha", target="alpha")[-1].collision.energy == 3.2


def test_a_masked_array_is_refused():
    values = np.ma.masked_values([640.0, 9999.0], 9999.0)
    for given_values in (values, [values, values], list(values)):
        with pytest.raises(sj.InputError, match="masked"):
            sj.CrossSections([20, 40], given_values, 1.0)
    assert len(sj.CrossSections([20], values[:1], 1.0).values) == 1

import numpy as np
import pytest
from numpy.testing import assert_allclose

from stabjax.files.reader import read
from stabjax.inversion.data.shifts import SMatrix

PLAIN = "l,delta\n0,0.5\n1,-0.25\n"
TWO_K = "k,l,delta\n1,0,0.5\n1,1,0.2\n4,0,-0.3\n"
WIDE = "5 -40.0 1.0 10.0 0.5\n12 -70.0 2.0 30.0 1.5 3.0 0.2\n"
WIDE_OPTIONS = {
    "columns": "energy,delta0,error,delta1,error,delta2,error",
    "degrees": True,
    "projectile": "e",
    "target": "Ar",
}


def test_degrees_come_from_the_header_or_the_user(read_text):
    rows = "0,90,1.8\n3,-225,3.6\n"
    for header, degrees in (("l,delta (deg),error\n", None), ("l,delta,error\n", True)):
        (data,) = read_text(header + rows, k=1, degrees=degrees)
        assert_allclose(data.delta, [np.pi / 2, -1.25 * np.pi])
        assert_allclose(data.error, [np.pi / 100, np.pi / 50])
        assert data.l.tolist() == [0, 3]
        assert "2 phase shifts, l = 0 to 3 (2 left out), k = 1; degrees" in data.source


def test_large_shifts_need_a_unit(read_text, refusal):
    text = "# argon\nl,delta\n0,1.0\n1,77.95\n"
    assert refusal(text, k=1).endswith(
        "data.txt, line 4: delta is 77.95, which looks like degrees; pass --degrees, or --radians "
        "if it is not."
    )
    assert read_text(text, k=1, degrees=False)[0].delta[1] == 77.95


def test_named_columns_keep_the_unit_of_the_header(read_text):
    (data,) = read_text("Welle;Winkel (deg)\n0;1,8\n", k=1, columns=["l", "delta"])
    assert_allclose(data.delta, [np.pi / 100])


def test_a_k_column_gives_one_set_for_each_k(read_text):
    assert [(data.k, len(data.l)) for data in read_text(TWO_K)] == [(1, 2), (4, 1)]
    assert read_text(TWO_K, k=4)[0].delta.tolist() == [-0.3]


def test_one_row_an_energy(read_text, refusal):
    assert "choose --energy from 5, 12 eV" in refusal(WIDE, energy="5,7", **WIDE_OPTIONS)
    low, high = read_text(WIDE, **WIDE_OPTIONS)
    assert read_text(WIDE, energy="all", **WIDE_OPTIONS) == (low, high)
    assert_allclose(np.degrees(low.delta), [-40, 10])
    assert_allclose(np.degrees(high.error), [2, 1.5, 0.2])
    assert high.k == pytest.approx(0.9391, abs=1e-4)
    assert read_text(WIDE, energy=12, **WIDE_OPTIONS) == (high,)
    assert read_text(WIDE, energy="12,5", **WIDE_OPTIONS) == (high, low)


def test_an_energy_may_pick_the_row_for_a_given_k(read_text):
    (data,) = read_text("E,δ0,δ1,δ2\n5,0.1,0.2,0.3\n12,0.4,-,0.6\n", energy=12, k=0.9)
    assert (data.k, data.l.tolist(), data.delta.tolist()) == (0.9, [0, 2], [0.4, 0.6])


def test_shifts_by_l_and_j(read_text):
    protons = {"projectile": "p", "target": "40Ca", "energy": 10}
    (data,) = read_text("l,j,delta\n1,1.5,0.3\n0,0.5,0.5\n1,0.5,0.2\n", **protons)
    assert (data.l.tolist(), data.j.tolist()) == ([0, 1, 1], [0.5, 0.5, 1.5])
    assert data.delta.tolist() == [0.5, 0.2, 0.3]
    (same,) = read_text("l,j,delta\n0,1/2,0.5\n1,1/2,0.2\n1,3/2,0.2\n", **protons)
    assert (same.l.tolist(), same.j) == ([0, 1], None)


def test_complex_data(read_text):
    (shifts,) = read_text("l,delta_re,delta_im\n0,0.5,0.25\n", k=1)
    assert shifts.delta.tolist() == [0.5 + 0.25j]
    (matrix,) = read_text("l Re S Im S\n0 0.5 -0.25\n", k=1)
    assert isinstance(matrix, SMatrix)
    assert matrix.s.tolist() == [0.5 - 0.25j]


def test_blank_errors_take_a_neighbours_or_an_added_one(read_text):
    text = "l,delta,error\n0,0.4,0.03\n1,0.2,\n"
    (data,) = read_text(text, k=1)
    assert data.error.tolist() == [0.03, 0.03]
    assert "given 0.03 like the neighbours: line 3" in data.source
    assert_allclose(read_text(text, k=1, add_error="10%")[0].error, [0.05, 0.02])
    assert_allclose(read_text(text, k=1, add_error=0.04)[0].error, [0.05, 0.04])
    assert_allclose(read_text(PLAIN, k=1, add_error="6%+0.04")[0].error[0], 0.05)


def test_a_comment_with_another_k_is_reported(read_text):
    assert "comment gives k = 4, but 1 is used" in read_text("# k = 4\n" + PLAIN, k=1)[0].source
    assert "comment" not in read_text("# k = 4\n" + PLAIN, k=4)[0].source


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (PLAIN, {"k": None}, "pass the wave number"),
        (PLAIN, {"k": -1}, "positive"),
        (TWO_K, {"k": 2}, "--k is 2, but the k column holds 1, 4"),
        (TWO_K, {"k": None, "projectile": "n", "target": "40Ca", "energy": 5}, "k column"),
        (PLAIN, {"projectile": "n", "target": "40Ca", "energy": 5}, "leave out --k"),
        ("l,delta,k (MeV/c)\n0,0.5,1\n", {}, "momentum"),
        (PLAIN, {"energy": 5}, "--energy needs"),
        (PLAIN, {"max_angle": 30}, "--max-angle is for cross sections"),
        (PLAIN, {"subentry": 2}, "EXFOR"),
        (PLAIN, {"columns": "l,delta,error"}, "names 3 columns"),
        (PLAIN, {"columns": "l,shfit"}, "'shfit' is not a known column"),
        (PLAIN, {"add_error": "some"}, "--add-error"),
        (PLAIN, {"add_error": "-5%"}, "--add-error"),
        (PLAIN.replace("delta", "delta (rad)"), {"degrees": True}, "line 1: delta (rad) is in"),
        (PLAIN.replace("delta", "delta (gon)"), {}, "line 1: the unit of 'delta (gon)'"),
        ("# shifts in degrees\n" + PLAIN, {}, "speaks of degrees"),
        ("l,delta,error\n,gon,gon\n0,0.5,0.1\n", {}, "line 2: this is neither"),
        (PLAIN + "1,0.3\n", {}, "line 4: l = 1 comes again"),
        (PLAIN + "1.5,0.3\n", {}, "line 4: l is 1.5"),
        (PLAIN + "1e9,0.3\n", {}, "limit"),
        ("l,delta,error\n0,0.5,-0.1\n", {}, "negative"),
        ("l,delta\n0,0\n1,0\n", {}, "all zero"),
    ],
)
def test_doubts_and_contradictions_are_refused(refusal, text, options, words):
    assert words in refusal(text, **{"k": 1} | options)


def test_frescox_gives_the_same_waves_in_two_files(published):
    folder = published / "fresco-p-ni78"
    collision = {"projectile": "p", "target": "78Ni", "masses": (1, 78)}
    (matrix,) = read(folder / "fort.7", columns="s_re,s_im,l,...", energy=50, **collision)
    columns = "energy_cm,delta_re,delta_im,skip,skip,skip,l,skip"
    (shifts,) = read(folder / "fort.45", columns=columns, degrees=True, **collision)
    assert (read(folder / "fort.7", energy=50, **collision)[0].s == matrix.s).all()
    assert (read(folder / "fort.45", **collision)[0].delta == shifts.delta).all()
    assert matrix.l.tolist() == shifts.l.tolist() == list(range(38))
    assert shifts.collision.energy == pytest.approx(50, abs=1e-3)
    assert_allclose(np.exp(2j * shifts.delta), matrix.s, atol=3e-5)

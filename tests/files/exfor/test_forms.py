"""The same made-up measurement in the other forms that the IAEA and HEPData give out."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from stabjax.files.reader import contents, read

CASES = Path(__file__).parents[1] / "cases"
C5 = (CASES / "centre-of-mass.c5").read_text()
(LABORATORY,) = read(
    CASES / "lab-comment.dat", projectile="n", target="12C", energy=9.5, frame="lab"
)


def assert_is_in_the_laboratory(data):
    assert str(data.collision) == "n + 12C at 9.5 MeV"
    for name in ("angles", "values", "error"):
        assert_allclose(getattr(data, name), getattr(LABORATORY, name), 1e-5)


@pytest.mark.parametrize(
    ("letter", "energy", "angle", "value"),
    [("E", 9.5, 20, 812), ("H", 10.2989, 20, 812), (" ", 9.5, 21.6479, 697.686)],
)
def test_the_letter_of_c5_adds_what_is_in_the_centre_of_mass(
    read_text, letter, energy, angle, value
):
    text = C5.replace("#C.M.Flag       0110 G\n", "").replace(" G95", f" {letter}95")
    (data,) = read_text(text)
    assert_allclose(
        [data.collision.energy, data.angles[0], data.values[0]], [energy, angle, value], 1e-4
    )


def test_c5_that_was_converted_to_the_laboratory(read_text):
    done = (
        "#CompNotes      Converted Angle C.M. to LAB\n#CompNotes      Converted Data C.M. to LAB\n"
    )
    assert_is_in_the_laboratory(
        *read_text(C5.replace("#C.M.Flag       0110 G", done + "#C.M.Flag       0000"))
    )


def test_c5_gives_the_unit_of_ratios_and_has_covariances(read_text):
    text = C5.replace("(N,EL)6-C-12,,DA", "(P,EL)6-C-12,,DA,,RTH").replace(
        "    1  6012", " 1001  6012"
    )
    text = text.replace("#/DATASET", "#COVARDATA\n 1.0 2.0 100\n#/COVARDATA\n#/DATASET")
    for unit, value in (("B/SR", 812), ("NO-DIM", 0.812)):
        line = f"{'#Units':22}{'EV':>9}{'EV':>9}{unit:>9}\n"
        (data,) = read_text(text.replace("#C.M.Flag", line + "#C.M.Flag"))
        assert (data.values[0], data.ratio) == (value, unit == "NO-DIM")


def test_cx4_and_the_csv_of_the_retrieval(read_text, refusal):
    assert_is_in_the_laboratory(*read(CASES / "named-lab.cx4"))
    header, *rows = (CASES / "exfor-web.csv").read_text().split("\n")[:-1]
    header = "DatasetID,author1," + header.replace("),", ") 1.1,") + ",Reacode"
    rows = [
        f'Z900100{n},"A,B",{row},"6-C-12(N,{x})6-C-12,,DA"'
        for n, x in ((2, "EL"), (3, "INL"))
        for row in rows
    ]
    assert_is_in_the_laboratory(*read_text("\n".join([header, *rows])))

    pure, pair = (
        "EN (MEV),ANG-CM (ADEG),DATA (NO-DIM)\n20,30,0.5\n",
        {"projectile": "p", "target": "12C"},
    )
    assert "--unit ratio" in refusal(pure, **pair)
    assert read_text(pure, unit="ratio", **pair)[0].ratio
    assert read_text(pure, observables="Ay", **pair)[0].observable == "analyzing_power"


def test_hepdata_gives_the_collision_in_its_qualifiers(read_text, refusal):
    header, rows = (CASES / "hepdata-lab.csv").read_text().split("\n", 2)[1:]
    table = "#: RE,N C12 --> N C12\n#: {}\n" + header + "\n" + rows + "\n"
    text = "#: name: Table 1\n" + table.format("EKIN [MEV],9.5") + table.format("PLAB [GEV],0.2")
    first, second = read_text(text)
    assert_is_in_the_laboratory(first)
    assert second.collision.energy == pytest.approx(np.hypot(200, 939.565) - 939.565, 1e-5)
    assert "N C12 --> P B12" in refusal(text.replace("--> N C12", "--> P B12"))


def test_r33_by_angle_of_recoils_and_of_other_reactions(read_text, refusal):
    text = (
        "Comment: Made up.\n\nReaction: 1H(a,p0)4He\nDistribution: Angle\nEnergy: 2000\n"
        "Sigfactors: 2.0, 0.1\nUnits: mb\nNvalues: 1\n30.0, 0, 200.0, 10\n"
    )
    (data,) = read_text(text)
    # A recoil at the laboratory angle t belongs to 180 - 2t, with a solid angle 4 cos t as large.
    assert_allclose([data.angles[0], data.values[0]], [120, 400 / (4 * np.cos(np.pi / 6))])
    assert (data.collision.energy, data.normalization_error) == (2, 0.05)
    assert "R33" in refusal(text.replace("1H(a,p0)4He", "12C(d,p0)13C"))
    assert "inelastic" in refusal(text.replace("1H(a,p0)4He", "12C(p,p1)12C"))


def test_the_rows_of_c4_name_their_author_and_year():
    (item,) = contents(CASES / "fixed-columns.c4")
    assert item.citation == "Made-up 2026"

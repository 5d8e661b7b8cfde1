"""Small files with made-up numbers in real layouts, and what each must give."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from stabjax.base.checks import InputError
from stabjax.files.reader import read
from stabjax.inversion.data import AnalyzingPowers, CrossSections

FOLDER = Path(__file__).parent / "cases"
CASES = json.loads((FOLDER / "expected.json").read_text())

REPORTS = {
    "blank-errors.x4": ["3 points without one, given 3.5% like the neighbours", "angle 10, 14, 18"],
    "momentum.x4": ["needs relativistic kinematics"],
    "energy-range.x4": ["middle of a range 1.2 MeV wide"],
    "angle-range.x4": ["middle of a bin 5 degrees wide"],
    "zero-value.x4": ["1 row left out, since the cross section must be positive", "angle 95"],
    "constant-and-statistical-errors.x4": ["not added: ERR-1 = 5%, ANG-ERR-D = 0.3 degrees"],
    "numbered-errors.x4": ["(DATA-ERR1) Counting statistics (DATA-ERR2) Point-to-point"],
    "arbitrary-units.x4": ["the normalisation is free"],
    "polarisation.x4": ["equals the analysing power"],
    "heavy-projectile.x4": ["the forward one is taken"],
    "relative-error.txt": ["dcs_relerr in per cent"],
    "nn0011.000ang.L00": ["compound-elastic"],
    "fort.16": ["not read: inelastic scattering"],
}


def observable(data):
    if isinstance(data, CrossSections):
        return "rutherford_ratio" if data.ratio else "cross_section"
    return "analysing_power" if isinstance(data, AnalyzingPowers) else data.kind


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_a_case_gives_what_it_must(case):
    path, expect, rtol = FOLDER / case["file"], case["expect"], case.get("rtol", 1e-6)
    if "sets" not in expect:
        with pytest.raises(InputError, match=expect["refuse"]):
            read(path, **case["options"])
        return
    sets = read(path, observables="all", **case["options"])
    for data, expected in zip(sets, expect["sets"], strict=True):
        assert observable(data) == expected["observable"]
        assert_allclose(data.collision.energy, expected["energy"], rtol)
        assert_allclose(data.observed, expected["values"], rtol)
        if expected["angles"]:
            assert_allclose(data.angles, expected["angles"], rtol)
        if expected["errors"] is None:
            assert data.error is None
        else:
            errors = np.array(expected["errors"], float)
            assert_allclose(data.error[errors > 0], errors[errors > 0], rtol)
            assert (data.error > 0).all()
    for words in REPORTS.get(case["file"], ()):
        assert words in sets[0].source


def test_other_observables_come_when_asked_for():
    (data,) = read(FOLDER / "analysing-power.x4")
    assert "not read: analysing powers (--observables all)" in data.source
    (powers,) = read(FOLDER / "analysing-power.x4", observables="Ay")
    assert powers.observed[0] == -0.062
    assert read(FOLDER / "analysing-power.x4", subentry="002-2")[0].observed[0] == -0.062
    with pytest.raises(InputError, match="holds reaction cross sections, and not what was asked"):
        read(FOLDER / "reaction-cross-section.x4", observables="cross_section")


def test_analysing_powers_may_have_their_own_added_error():
    sigma, powers = read(FOLDER / "analysing-power.x4", observables="all", add_error="5%,Ay=0.03")
    assert_allclose([sigma.error[0], powers.error[0]], [np.hypot(55, 92), np.hypot(0.008, 0.03)])


def test_the_collision_takes_its_keywords():
    def collision(name, **options):
        return read(FOLDER / name, **options)[0].collision

    assert not collision("momentum.x4").relativistic
    assert collision("momentum.x4", relativistic="auto").relativistic
    assert not collision("zero-value.x4", relativistic="auto").relativistic
    assert collision("zero-value.x4", relativistic=True).relativistic
    assert collision("identical-particles.x4").exchange == 1
    assert collision("identical-particles.x4", identical=False).exchange == 0
    assert read(FOLDER / "arbitrary-units.x4")[0].normalization_error == math.inf


def test_energies_are_not_taken_for_angles():
    path, pair = FOLDER / "total-by-energy.dat", {"projectile": "n", "target": "56Fe"}
    with pytest.raises(InputError, match="energy,total,error"):
        read(path, energy=14, **pair)
    sets = read(path, columns="energy,total,error", **pair)
    assert [data.collision.energy for data in sets] == [8, 12, 16, 22, 30, 45]
    assert (sets[0].kind, sets[0].observed[0], sets[0].error[0]) == ("total", 3310, 40)


def test_an_energy_that_contradicts_a_header_is_refused():
    with pytest.raises(InputError, match="choose --energy from 11 MeV"):
        read(FOLDER / "nn0011.000ang.L00", projectile="n", target="56Fe", energy=14)

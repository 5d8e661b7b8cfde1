"""Ranges of energy, thinning, and the one scale of an excitation function."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from stabjax.base.checks import MAX_FILE_SETS
from stabjax.files.reader import read
from stabjax.inversion.data.base import scale_groups

CASES = Path(__file__).parent / "cases"
TOTALS = CASES / "total-cross-section.x4"  # at 8, 12, 16, 22, 30 and 45 MeV
PAIR = {"projectile": "n", "target": "56Fe"}
TABLE = "energy (keV),total (b),error\n10100,3.1,0.1\n11110,2.9,0.1\n12000,2.8,0.1\n"


def energies(sets):
    return [data.collision.energy for data in sets]


@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ({"energy": "12:30"}, [12, 16, 22, 30]),
        ({"energy": "25:"}, [30, 45]),
        ({"energy": ":12"}, [8, 12]),
        ({"energy": (12, 30)}, [12, 30]),
        ({"thin": 0.5}, [8, 12, 22, 45]),
        ({"energy": "13:100", "thin": "50%"}, [16, 30, 45]),
        ({"energy": "12,16", "thin": "50%"}, [12, 16]),
    ],
)
def test_the_energies_that_are_kept(options, kept):
    assert energies(read(TOTALS, **options)) == kept


def test_a_range_may_follow_the_name_of_a_file(tmp_path):
    path = shutil.copy(TOTALS, tmp_path / "run@4")
    assert energies(read(f"{path}:002@12:16")) == energies(read(f"{path}@12:16")) == [12, 16]
    assert len(read(f"{path}:002")) == 6


def test_converted_energies_are_kept_at_the_ends(read_text):
    sets = read_text(TABLE, **PAIR, energy="10.1:11.11", thin="10%")
    assert energies(sets) == pytest.approx([10.1, 11.11])


def test_more_energies_than_the_limit_are_read_when_thinned(read_text, refusal):
    rows = (f"{energy},2.5,0.1" for energy in np.geomspace(1, 1000, MAX_FILE_SETS + 1))
    text = "\n".join(["energy (MeV),total (b),error", *rows])
    assert "--thin 10%" in refusal(text, **PAIR)
    kept = np.array(energies(read_text(text, **PAIR, energy="10:200", thin=0.1)))
    assert kept[1:] / kept[:-1] == pytest.approx(1.1, abs=1e-3) and len(kept) == 32


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        *(
            (TABLE, {"energy": energy}, "from the lower to the higher, such as 10:200")
            for energy in ("200:10", "10-200", "-5:10", "1:9:2", "10:200MeV", "nan:20")
        ),
        *((TABLE, {"thin": thin}, "give a fraction below 1") for thin in (0, 10, "-5%", True)),
        (TABLE, {"energy": "20:30"}, "no data in the range 20:30; choose another --energy"),
        (TABLE, {"energy": (10, 200)}, 'give a range such as "10:200"'),
        ("angle,cross_section\n10,900\n20,80\n", {"energy": "10:20"}, "no energy column"),
    ],
)
def test_bad_ranges_and_shares_are_refused(refusal, text, options, words):
    assert words in refusal(text, **PAIR, **options)


def test_wave_numbers_are_not_thinned(refusal):
    assert "--thin needs a column of energies" in refusal("k,l,delta\n1,0,0.1\n2,0,0.2\n", thin=0.1)


def test_an_excitation_function_has_one_scale_and_distributions_their_own(read_text):
    other = read(CASES / "total-by-energy.dat", **PAIR, columns="energy,total,error", unit="mb")
    assert scale_groups(read_text(TABLE, **PAIR) + other) == [0] * 3 + [3] * 6
    assert scale_groups(read(CASES / "excitation-function.x4")) == [0] * 6
    rows = (f"{energy},{angle},{900 / angle}" for energy in (14, 20) for angle in (20, 30, 40))
    text = "\n".join(["energy,angle,cross_section (mb/sr)", *rows])
    assert scale_groups(read_text(text, **PAIR)) == [0, 1]


def test_published_total_cross_sections_are_picked_and_not_averaged(published):
    sets = read(f"{published}/exfor/13569.x4:002@10:200", thin="10%")
    assert energies(sets[:2]) == [10.0372, 11.0929]
    assert [data.value for data in sets[:2]] == pytest.approx([1682.46, 1638.33])
    assert {data.experiment for data in sets} == {"13569002"}
    assert "30 of 474 energies kept, 10.0372 to" in sets[0].source
    assert "at least 10% apart and not averaged" in sets[0].source

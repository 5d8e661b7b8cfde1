import pytest

import stabjax as sj
from stabjax.inversion.applicability import model_warnings


def warnings_of(*collisions, **terms):
    data = [sj.CrossSections([20, 120], [1, 1], sj.Collision(*one)) for one in collisions]
    return model_warnings(data, sj.WoodsSaxonSpace(V=(1, 99), R=4, a=0.6, **terms))


@pytest.mark.parametrize(
    ("collision", "words"),
    [
        (("n", "56Fe", 2), "compound-elastic"),
        (("p", "28Si", 6), "compound-elastic"),
        (("alpha", "12C", 10), "resonances"),
        (("p", "2H", 30), "few-nucleon"),
        (("p", "40Ca", 800), "--shape-free"),
        (("p", "238U", 65), "deformed"),
        (("p", "154Sm", 65), "deformed"),
        (("13C", "12C", 80), "transfer"),
        (("16O", "208Pb", 50), "below the Coulomb barrier"),
    ],
)
def test_each_limit_of_the_model_has_its_warning(collision, words):
    (warning,) = warnings_of(collision, W=5)
    assert words in warning


@pytest.mark.parametrize(
    "collision",
    [("n", "208Pb", 14), ("p", "144Sm", 65), ("alpha", "40Ca", 104), ("16O", "208Pb", 90)],
)
def test_ordinary_data_has_none(collision):
    assert not warnings_of(collision, W=5)


def test_one_potential_for_distant_energies():
    assert "from 11 to 26 MeV" in warnings_of(("n", "208Pb", 11), ("n", "208Pb", 26), W=5)[0]


def test_a_real_well_is_no_optical_model():
    assert not warnings_of(("n", "56Fe", 2))

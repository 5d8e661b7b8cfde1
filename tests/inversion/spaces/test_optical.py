import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stabjax as sj
from stabjax.cli import options
from stabjax.inversion.spaces.optical import optical_space
from stabjax.scattering.potentials.global_sets import systematics

SIX = {"V", "r0", "a", "W", "rw", "aw"}
SURFACE, SPIN_ORBIT = {"Wd", "rd", "ad"}, {"Vso", "rso", "aso"}


def measured(collision, count=60, polarized=False):
    angles = np.linspace(10, 150, count)
    sets = [sj.CrossSections(angles, np.ones(count), collision)]
    if polarized:
        sets.append(sj.AnalyzingPowers(angles, np.full(count, 0.5), collision))
    return sets


@pytest.mark.parametrize(
    ("collision", "polarized", "free", "fixed"),
    [
        (("p", "40Ca", 65), True, SIX | SURFACE | SPIN_ORBIT, set()),
        (("p", "40Ca", 200), True, SIX | SURFACE | SPIN_ORBIT | {"Wso"}, set()),
        (("n", "208Pb", 14), False, SIX | SURFACE | {"Vso"}, {"rso", "aso"}),
        (("d", "58Ni", 56), False, SIX | SURFACE | {"Vso"}, {"rso", "aso"}),
        (("t", "90Zr", 20), False, SIX, set()),
        (("3He", "58Ni", 30), True, SIX | SPIN_ORBIT, set()),
        (("alpha", "40Ca", 104), False, SIX, set()),
        (("16O", "208Pb", 130), False, SIX, set()),
        (("12C", "12C", 50), False, SIX, set()),
        (("40Ca", "p", 1200), False, SIX | SURFACE, set()),
        (("p", "1H", 30), False, SIX | SURFACE, set()),
    ],
)
def test_the_terms_suit_the_projectile(collision, polarized, free, fixed):
    space = optical_space(measured(sj.Collision(*collision), polarized=polarized))
    assert (set(space.names), set(space.fixed)) == (free, fixed)


def test_few_points_fix_no_parameter():
    few, many = (optical_space(measured(sj.Collision("n", "56Fe", 10), n)) for n in (7, 70))
    assert few.names == many.names


@given(
    st.sampled_from(["n", "p", "d", "t", "3He", "alpha", "6Li", "16O"]),
    st.sampled_from(["2H", "4He", "9Be", "27Al", "Fe", "120Sn", "238U"]),
    st.floats(-2, 3),
    st.integers(1, 50),
)
def test_the_box_holds_the_systematics_and_prints_exactly(projectile, target, log_energy, count):
    collision = sj.Collision(projectile, target, 10.0**log_energy)
    space = optical_space(measured(collision, count))

    printed = options.PARAMETERS.parse(options.spell_parameters(space.parameters))
    assert printed.keys() == space.parameters.keys()
    assert all(np.array_equal(printed[name], value) for name, value in space.parameters.items())

    if collision.projectile_A <= 4 and not (known := systematics(collision)).warnings:
        low, high = (space.potential(corner).parameters for corner in (space.lower, space.upper))
        for name in low.keys() & known.parameters.keys():
            assert low[name] - 0.04 <= known.parameters[name] <= high[name] + 0.04, name


def test_inverse_kinematics_searches_the_same_radii():
    pairs = [sj.Collision("alpha", "40Ca", 40), sj.Collision("40Ca", "alpha", 400)]
    spaces = [optical_space(measured(collision)) for collision in pairs]
    direct, inverse = (float(space.potential(space.upper).parameters["R"]) for space in spaces)
    assert inverse == pytest.approx(direct, rel=0.01)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (lambda: sj.PhaseShifts([0.1], 1.0), "two nuclei"),
        (lambda: sj.PhaseShifts([0.1], sj.Collision("e", "Ar", 10)), "two nuclei"),
        (lambda: [measured(sj.Collision(x, "40Ca", 20))[0] for x in "np"], "different projectiles"),
        (lambda: np.ones(3), "a data set"),
    ],
)
def test_refusals(data, words):
    with pytest.raises(sj.InputError, match=words):
        optical_space(data())

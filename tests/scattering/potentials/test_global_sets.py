import json
from pathlib import Path

import jax
import numpy as np
import pytest

import stabjax as sj
from stabjax.scattering.potentials.global_sets import SETS, global_potential, systematics

REFERENCE = Path(__file__).parents[2] / "reference" / "global-potentials.json"
POINTS = [
    pytest.param(name, point, id=f"{name} {point['projectile']}+{point['target']}")
    for name, one in json.loads(REFERENCE.read_text())["sets"].items()
    for point in one["points"]
]


@pytest.mark.parametrize(("name", "point"), POINTS)
def test_agrees_with_other_programs(name, point):
    collision = sj.Collision(point["projectile"], point["target"], point["energy"])
    potential, tail = global_potential(collision, name)
    found = {key: float(value) for key, value in potential.parameters.items()}
    assert found == pytest.approx({key: point["potential"][key] for key in found}, abs=1e-5)
    absent = [key for key in point["potential"].keys() - found.keys() if key[0] in "VW"]
    assert not any(point["potential"][key] for key in absent)
    assert (tail.radius if tail else 0) == pytest.approx(point["coulomb_radius"], abs=1e-5)


@pytest.mark.parametrize(
    ("projectile", "energy", "name"),
    [
        ("n", 14, "KD03"),
        ("d", 56, "An-Cai"),
        ("3He", 30, "Becchetti-Greenlees"),
        ("alpha", 20, "McFadden-Satchler"),
        ("alpha", 50, "Avrigeanu94"),
        ("alpha", 104, "Nolte"),
    ],
)
def test_the_default_covers_the_energy(projectile, energy, name):
    found = systematics(sj.Collision(projectile, "58Ni", energy))
    assert (found.name, found.warnings) == (name, ())


@pytest.mark.parametrize(
    ("collision", "name", "words"),
    [
        (("p", "12C", 30), None, "A = 12 is outside"),
        (("n", "208Pb", 40), "ch89", "from 10 to 26 MeV"),
        (("alpha", "40Ca", 30), "Nolte", "from 80 to 200 MeV"),
    ],
)
def test_warns_outside_the_range(collision, name, words):
    with pytest.warns(UserWarning, match=words):
        global_potential(sj.Collision(*collision), name)


def test_absorption_never_turns_negative():
    found = systematics(sj.Collision("t", "208Pb", 100))
    assert found.parameters["W"] == 0 and "negative W" in found.warnings[-1]


def test_a_traced_energy_is_held_at_the_edges_of_a_range_as_a_float_is():
    energies = np.array([0.0, 20.0, 73.0, 1e6])

    def every_set(energy):
        return [one.within_its_range(energy, 58.0, 28) for one in SETS]

    traced = jax.device_get(jax.jit(jax.vmap(every_set))(energies))
    for place, energy in enumerate(energies.tolist()):
        for one, found, plain in zip(SETS, traced, every_set(energy), strict=True):
            expected = one.formula(np.clip(energy, *one.energies), 58.0, 28)
            expected |= {name: max(expected[name], 0) for name in expected.keys() & {"W", "Wd"}}
            assert plain == pytest.approx(expected)
            assert {name: row[place] for name, row in found.items()} == pytest.approx(expected)


def test_inverse_kinematics_has_the_same_potential():
    direct = sj.Collision("p", "40Ca", 65)
    energy = 65 * direct.target_mass / direct.projectile_mass
    inverse = systematics(sj.Collision("40Ca", "p", energy, spin=0.5))
    assert inverse.parameters == pytest.approx(systematics(direct).parameters)
    assert "left out" in systematics(sj.Collision("40Ca", "p", energy)).warnings[0]


@pytest.mark.parametrize(
    ("collision", "name", "words"),
    [
        (("16O", "208Pb", 100), None, "no global potential for 16O"),
        (("e", "Ar", 10), None, "no global potential for e"),
        (("d", "58Ni", 56), "KD03", "choose An-Cai"),
    ],
)
def test_refusals(collision, name, words):
    with pytest.raises(sj.InputError, match=words):
        global_potential(sj.Collision(*collision), name)


def test_a_potential_that_turns_repulsive_warns():
    with pytest.warns(UserWarning) as said:
        sj.global_potential(sj.Collision("alpha", "40Ca", 1370.0, relativistic=True))
    assert any("repulsive" in str(one.message) for one in said)

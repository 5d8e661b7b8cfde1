import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stabjax as sj
from stabjax.scattering.potentials.tails import charge_radius, field_warnings

U, HBAR_C, E2 = 931.49410372, 197.3269804, 1.43996455


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.floats(1, 240), st.floats(1, 240), st.floats(-3, 4))
def test_relativistic_kinematics_is_a_lorentz_boost(first, second, log_energy):
    energy = 10.0**log_energy
    collision = sj.Collision("p", "40Ca", energy, (first, second), relativistic=True)
    first, second = first * U, second * U
    total, momentum = first + energy, np.sqrt(energy * (energy + 2 * first))
    beta = momentum / (total + second)
    gamma = 1 / np.sqrt(1 - beta**2)
    energies = gamma * (total - beta * momentum), gamma * second
    assert collision.k == pytest.approx(gamma * beta * second / HBAR_C, rel=1e-8)
    assert collision.reduced_mass * U == pytest.approx(np.prod(energies) / sum(energies), rel=1e-8)
    assert collision.eta * collision.k * 2 * collision.energy_scale == pytest.approx(20 * E2)
    assert all("eta follows" in text for text in collision.warnings)


def test_warns_when_k_is_two_percent_wrong():
    assert not sj.Collision("p", "40Ca", 65).warnings
    fast = sj.Collision("p", "40Ca", 200)
    assert fast.needs_relativity
    assert "4.5% too small" in fast.warnings[0]
    assert not dataclasses.replace(fast, energy=20).warnings


@pytest.mark.parametrize(
    ("pair", "options", "spin", "exchange", "warning"),
    [
        (("p", "40Ca"), {}, 0.5, 0, None),
        (("d", "58Ni"), {}, 1, 0, None),
        (("6Li", "58Ni"), {}, None, 0, None),
        (("12C", "C-12"), {}, 0, 1, None),
        (("alpha", "4He"), {}, 0, 1, None),
        (("p", "1H"), {}, 0.5, -1 / 2, None),
        (("14N", "14N"), {"spin": 1}, 1, 1 / 3, None),
        (("12C", "12C"), {"identical": False}, 0, 0, None),
        (("13C", "13C"), {}, None, 0, "unknown spin"),
        (("13C", "13C"), {"identical": False}, None, 0, None),
        (("12C", "C"), {}, 0, 0, "mostly the same"),
        (("13C", "C"), {}, None, 0, None),
        (("12C", "C"), {"identical": True}, 0, 1, None),
    ],
)
def test_spin_and_exchange(pair, options, spin, exchange, warning):
    collision = sj.Collision(*pair, 20.0, **options)
    assert (collision.spin, collision.exchange) == (spin, exchange)
    assert [warning in text for text in collision.warnings] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("target", "mass", "charge", "doubtful"),
    [
        ("Ar", 39.95, 0, False),
        ("AR", 39.95, 0, False),
        ("Ar40", 39.96, 0, False),
        ("Co", 58.93, 0, False),
        ("CO", 28.01, 0, True),
        ("NO", 30.01, 0, True),
        ("HF", 20.01, 0, True),
        ("N2", 28.01, 0, False),
        ("SF6", 146.05, 0, False),
        ("Na+", 22.99, 1, False),
        ("Ca2+", 40.08, 2, False),
        ("Ca++", 40.08, 2, False),
        ("Ca+2", 40.08, 2, False),
        ("Cl-", 35.45, -1, False),
        ("H2+", 2.02, 1, False),
        ("N2+", 14.01, 2, True),
        ("NN+", 28.01, 1, False),
    ],
)
def test_what_an_electron_meets(target, mass, charge, doubtful):
    electron, positron = (sj.Collision(name, target, 13.6057) for name in ("e", "e+"))
    assert electron.target_mass == pytest.approx(mass, abs=0.01)
    # At one rydberg the speed is one atomic unit, so eta is the product of the charges.
    assert (electron.eta, positron.eta) == pytest.approx((-charge, charge), abs=1e-5)
    assert bool(electron.warnings) == doubtful


def test_mass_numbers():
    assert sj.Collision("p", "40Mg", 30, masses=(1.007, 40.05)).A == 40
    copper = sj.Collision("alpha", "Cu", 30)
    assert (pytest.approx(63.62, abs=0.01), 29) == (copper.A, copper.Z)
    assert sj.Collision("alpha", "27Al", 30).radius_scale == pytest.approx(3)
    assert sj.Collision("8Li", "27Al", 30).radius_scale == pytest.approx(5)


@pytest.mark.parametrize(
    ("pair", "tail", "radius"),
    [
        (("p", "27Al"), None, 3.75),
        (("27Al", "p"), None, 3.75),
        (("alpha", "27Al"), sj.Coulomb(), 3.9),
        (("8Li", "27Al"), None, 6.5),
        (("p", "27Al"), sj.Coulomb(0), 0),
        (("p", "27Al"), (sj.Tail(lambda r: r**-4), sj.Coulomb(4)), 4),
        (("n", "27Al"), sj.Coulomb(4), 0),
        (("e", "Na+"), None, 0),
        (("e", "Na+"), sj.Coulomb(1), 1),
    ],
)
def test_charge_radius(pair, tail, radius):
    collision = sj.Collision(*pair, 10)
    assert charge_radius(tail, collision) == pytest.approx(radius)
    assert not field_warnings(tail, collision)


def test_a_coulomb_tail_on_a_neutral_atom_is_warned_of():
    assert "'Na+'" in field_warnings(sj.Coulomb(1), sj.Collision("e", "Na", 10))[0]


@pytest.mark.parametrize(
    ("pair", "options", "message"),
    [
        (("p", "40Mg"), {}, "masses="),
        (("p", "4Mg"), {"masses": (1, 4)}, "fewer nucleons"),
        (("p", "Na+"), {}, "not a known particle"),
        (("e", "He3+"), {}, "cannot lose"),
        (("12C", "13C"), {"identical": True}, "not identical"),
        (("p", "12C"), {"spin": 0.3}, "spin must be"),
        (("p", "12C"), {"relativistic": "no"}, "True or False"),
    ],
)
def test_refusals(pair, options, message):
    with pytest.raises(sj.InputError, match=message):
        sj.Collision(*pair, 10, **options)


def test_eta_of_a_fast_pair_and_a_capital_p_are_warned_of():
    assert "8.8% under" in sj.Collision("12C", "12C", 2400.0, relativistic=True).warnings[0]
    assert not sj.Collision("p", "208Pb", 200.0, relativistic=True).warnings
    assert "phosphorus" in sj.Collision("P", "58Ni", 30.0).warnings[0]


def test_a_beam_called_h_is_the_helion():
    assert sj.Collision("h", "40Ca", 30.0).k == sj.Collision("3He", "40Ca", 30.0).k
    assert sj.Collision("H", "40Ca", 30.0).projectile_Z == sj.Collision("n", "h", 30.0).Z == 1
    assert "helion" in sj.Collision("n", "h", 30.0).warnings[0]


@pytest.mark.parametrize(
    ("pair", "energy", "is_doubted"),
    [
        (("He", "Ar"), 0.01, True),
        (("He", "Ar"), 10.0, True),
        (("4He", "40Ar"), 0.01, True),
        (("p", "Ar"), 1e-4, True),
        (("p", "Au"), 1.0, False),
        (("n", "Ar"), 2.5e-8, False),
    ],
)
def test_what_may_be_meant_as_atoms_is_not_taken_for_nuclei_in_silence(pair, energy, is_doubted):
    assert any("bare nuclei" in text for text in sj.Collision(*pair, energy).warnings) == is_doubted

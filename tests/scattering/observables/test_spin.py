import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

import stabjax as sj

CASES = json.loads((Path(__file__).parents[2] / "reference" / "spin.json").read_text())["cases"]
QUICK = ("p+40Ca 65 MeV", "13C+13C 30 MeV, identical")
PROTONS, NEUTRONS = sj.Collision("p", "40Ca", 65.0), sj.Collision("n", "40Ca", 14.0)


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(c, id=c["name"], marks=[pytest.mark.slow] * (c["name"] not in QUICK))
        for c in CASES
    ],
)
@pytest.mark.filterwarnings("ignore:.*without relativistic")  # as the case at 100 MeV is computed
def test_against_frescox(case):
    named = {name: case[name] for name in ("relativistic", "identical", "spin")}
    masses = tuple(case["masses"])
    collision = sj.Collision(case["projectile"], case["target"], case["energy"], masses, **named)
    shared = {"collision": collision, "tail": sj.Coulomb(case["coulomb_radius"])}
    potential, angles = sj.WoodsSaxon(**case["potential"]), case["angles"]

    s = np.asarray(sj.s_matrix(potential, lmax=7, **shared))
    for row in case["s_matrix"]:
        j = () if row["j"] is None else (round(row["j"] - row["l"] + case["spin"]),)
        assert abs(s[row["l"], *j] - complex(row["re"], row["im"])) < 3e-6
    assert_allclose(sj.cross_section(potential, angles, **shared), case["cross_section"], rtol=2e-4)
    assert_allclose(sj.reaction_cross_section(potential, **shared), case["reaction"], rtol=1e-5)
    if case["analysing_power"]:
        found = sj.analyzing_power(potential, angles, **shared)
        assert_allclose(found, case["analysing_power"], atol=1e-4)
    if case["total"]:
        assert_allclose(sj.total_cross_section(potential, **shared), case["total"], rtol=1e-5)


@pytest.mark.parametrize("spin", [0.5, 1])
def test_spin_orbit_layers_against_mpmath(spin):
    values, coupled = np.array([-6.0, -2.0]), np.array([0.3, -0.4])
    found = sj.s_matrix(sj.Layers([1.5, 3.0], values, spin_orbit=coupled), 1.2, 2, spin=spin)
    for l, place in np.ndindex(found.shape):
        j = l - spin + place
        twice = j * (j + 1) - l * (l + 1) - spin * (spin + 1)
        expected = oracle.s_matrix([1.5, 3.0], list(values + twice * coupled), 1.2, [l])[0]
        assert_allclose(found[l, place], expected if j >= abs(l - spin) else 1, atol=1e-12)


def test_the_optical_theorem_with_spin_one():
    potential = sj.Layers([2.0], [-5 - 1j], spin_orbit=[0.5])
    collision = sj.Collision("n", "40Ca", 14.0, spin=1)
    cosines, weights = np.polynomial.legendre.leggauss(32)
    angular = sj.cross_section(potential, np.degrees(np.arccos(cosines)), collision)
    assert_allclose(sj.elastic_cross_section(potential, collision), 2 * np.pi * weights @ angular)
    forward = 40 * np.pi / collision.k * sj.amplitude(potential, 0.0, collision).imag
    assert_allclose(sj.total_cross_section(potential, collision), forward)


def test_derivatives_of_an_analysing_power_beside_a_users_function():
    def central(r, V):
        return -(V + 4j) * jnp.exp(-((r / 4) ** 2))

    def coupled(r, S):
        return -S * jnp.exp(-((r - 3) ** 2))

    def potential(x):
        return sj.Smooth(central, {"V": x[0], "S": x[1]}, spin_orbit=coupled)

    point, steps = np.array([45.0, 1.0]), 1e-4 * np.vstack([np.eye(2), -np.eye(2)])
    grid = sj.converged_grid(potential(point), NEUTRONS)
    power = jax.value_and_grad(
        lambda x: sj.analyzing_power(potential(x), 50.0, NEUTRONS, grid=grid)
    )
    values, slopes = jax.jit(jax.vmap(power))(np.vstack([point + steps, point]))
    assert_allclose(slopes[4], (values[:2] - values[2:4]) / 2e-4, rtol=1e-5)


def test_identical_charges_without_a_potential_follow_mott():
    carbon, angles = sj.Collision("12C", "12C", 2.0), np.array([30.0, 71.0, 90.0])
    sine, cosine = np.sin(np.radians(angles / 2)) ** 2, np.cos(np.radians(angles / 2)) ** 2
    mixed = 2 * np.cos(carbon.eta * np.log(sine / cosine)) / (sine * cosine)
    mott = 10 * (carbon.eta / (2 * carbon.k)) ** 2 * (sine**-2 + cosine**-2 + mixed)
    optical = sj.WoodsSaxon(17.0, 6.18, 0.57, 4.0)  # which nuclei so slow never reach
    assert_allclose(sj.cross_section(optical, angles, carbon), mott, rtol=1e-6)
    assert_allclose(sj.rutherford_ratio(optical, angles, carbon), 1, rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda p: sj.cross_section(p, 30, sj.Collision("alpha", "40Ca", 30)), "has no spin"),
        (lambda p: sj.cross_section(p, 30, sj.Collision("p", "p", 30)), "central forces only"),
        (lambda p: sj.total_cross_section(p, PROTONS), "two charges is infinite"),
        (lambda p: sj.WoodsSaxon(40, 4, 0.6, Rso=3), "give Vso"),
        (lambda p: sj.AnalyzingPowers([30], [45.0], PROTONS), "far beyond 1"),
        (lambda p: sj.IntegralCrossSection(900, PROTONS, kind="total"), "two charges"),
        (lambda p: sj.PhaseShifts([0.1, 0.2], 1.0, l=[0, 1], j=[0.5, 2.5]), "j = 2.5"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(sj.InputError, match=words):
        call(sj.WoodsSaxon(40, 4, 0.6, Vso=5))

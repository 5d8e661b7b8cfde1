import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

import stabjax as sj

R = 1.2 * (78 ** (1 / 3) + 1)
NICKEL = sj.WoodsSaxon(V=40, R=R, a=0.65, W=10, aw=0.5)
PROTONS = {"collision": sj.Collision("p", "78Ni", 50, masses=(1, 78)), "tail": sj.Coulomb(R)}


def with_coulomb(potential):
    collision = PROTONS["collision"]

    def q(r):
        sphere = (3 - (r / R) ** 2) / R if r < R else 2 / r
        return potential(r) / collision.energy_scale + collision.eta * collision.k * sphere

    return q, collision.k


def test_the_papers_units():
    neutron = sj.Collision("n", "208Pb", 20.72, masses=(1.008665, 1e9))
    electron = sj.Collision("e", "Ar", 13.6)
    assert_allclose([neutron.k, -10 * neutron.energy_scale], [1, -207.2], rtol=3e-4)
    assert_allclose([electron.k, -10 * electron.energy_scale], [1, -136], rtol=5e-4)
    for collision, depth in ((neutron, -207.2), (electron, -136.0)):
        delta = sj.phase_shifts(sj.Layers([8], [depth]), collision, 30)
        assert_allclose(delta[:2], [-0.66496, -0.31009], atol=0.02)


def test_protons_against_frescox(published):
    folder = published / "fresco-p-ni78"
    real, imaginary, l = np.loadtxt(folder / "fort.7", usecols=(0, 1, 2), unpack=True)
    s = sj.s_matrix(NICKEL, lmax=int(l.max()), **PROTONS)
    assert_allclose(s[l.astype(int)], real + 1j * imaginary, atol=3e-4, rtol=0)
    angles, ratio = np.loadtxt(folder / "fort.16", comments=("#", "@", "&", "END"), unpack=True)
    assert_allclose(sj.rutherford_ratio(NICKEL, angles, **PROTONS), ratio, rtol=3e-3)


def test_reaction_cross_section_against_frescox():
    assert_allclose(sj.reaction_cross_section(NICKEL, **PROTONS), 1570.05, rtol=1e-5)


def test_neutrons_against_frescox(published):
    path = published / "tables" / "F6_n_ni78_elastic_49p35MeV.csv"
    angles, expected = np.loadtxt(path, delimiter=",", skiprows=5, unpack=True)
    collision = sj.Collision("n", "78Ni", 49.35, masses=(1, 78))
    assert_allclose(sj.cross_section(NICKEL, angles, collision), expected, rtol=3e-3)


def test_surface_absorption_under_coulomb_against_runge_kutta():
    def potential(r):
        bell = np.exp((r - 6) / 0.5)
        return -45 / (1 + np.exp((r - 5) / 0.7)) - 4j * 8 * bell / (1 + bell) ** 2

    waves = [0, 1, 9]
    expected = oracle.integrated_s_matrix(
        *with_coulomb(potential), waves, 22, PROTONS["collision"].eta, [R]
    )
    found = sj.s_matrix(sj.WoodsSaxon(45, 5, 0.7, Wd=8, Rd=6, ad=0.5), lmax=9, **PROTONS)
    assert_allclose(np.asarray(found)[waves], expected, atol=5e-6)


def test_layers_under_coulomb_against_runge_kutta():
    def potential(r):
        return -40 - 5j if r < 3 else -15 - 2j if r < 5.5 else 0

    waves = [0, 1, 9]
    expected = oracle.integrated_s_matrix(
        *with_coulomb(potential), waves, 7, PROTONS["collision"].eta, [3, 5.5, R]
    )
    found = sj.s_matrix(sj.Layers([3, 5.5], [-40 - 5j, -15 - 2j]), lmax=9, **PROTONS)
    assert_allclose(np.asarray(found)[waves], expected, atol=5e-6)


def test_a_screened_nucleus_with_polarisation_against_runge_kutta():
    def q(r):
        return -8 * np.exp(-2 * r) / r - (r > 2) * 5 / r**4

    screened = sj.Smooth(lambda r, charge: -2 * charge * jnp.exp(-2 * r) / r, {"charge": 4})
    found = sj.s_matrix(screened, 0.9, 2, tail=sj.Tail(lambda r: -5 / r**4, start=2))
    assert_allclose(found, oracle.integrated_s_matrix(q, 0.9, range(3), 160, breaks=[2]), atol=5e-6)


def test_a_singular_potential_against_its_exact_shift():
    from scipy.special import loggamma

    # Hulthen's -g / (exp(r) - 1) has the Jost function G(1 - 2ik) / (G(1 - ik + c) G(1 - ik - c)).
    k, g = 0.8, 20.0
    c = np.sqrt(g - k * k)
    phase = loggamma(1 - 2j * k) - loggamma(1 - 1j * k + c) - loggamma(1 - 1j * k - c)
    found = sj.phase_shifts(sj.Smooth(lambda r: -g / jnp.expm1(r)), k, 2)[0]
    assert abs(oracle.modulo_pi(found + phase.imag)) < 5e-6


def test_far_waves_and_forward_amplitude_of_a_power_law():
    # A weak -c / (r^2 + 1)^2 has Born's amplitude (pi c / 4) exp(-2k sin(theta / 2)).
    tail, angles = sj.Tail(lambda r: -0.002 / (r**2 + 1) ** 2), np.array([0.0, 20.0, 90.0])
    found = sj.amplitude(sj.Layers([1.0], [0.0]), angles, 1.0, tail=tail)
    born = np.pi * 0.002 / 4 * np.exp(-2 * np.sin(np.radians(angles) / 2))
    assert_allclose(found.real, born, rtol=1e-2)


def test_the_optical_theorem():
    potential, k = sj.Layers([2, 4], [-6 - 1j, -2 - 0.3j]), 1.7
    cosines, weights = np.polynomial.legendre.leggauss(64)
    elastic = 2 * np.pi * weights @ sj.cross_section(potential, np.degrees(np.arccos(cosines)), k)
    total = elastic + sj.reaction_cross_section(potential, k)
    assert_allclose(4 * np.pi / k * sj.amplitude(potential, 0.0, k).imag, total, rtol=1e-10)


def test_batched_derivatives_under_jit():
    grid = sj.converged_grid(NICKEL, **PROTONS)

    def at_40_degrees(depth):
        potential = sj.WoodsSaxon(V=depth, R=R, a=0.65, W=10, aw=0.5)
        return sj.cross_section(potential, 40.0, grid=grid, **PROTONS)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(at_40_degrees)))(
        np.array([39.999, 40, 40.001])
    )
    assert_allclose(slopes[1], (values[2] - values[0]) / 0.002, rtol=1e-5)
    with pytest.raises(sj.InputError, match="converged_grid"):
        jax.jit(lambda V: sj.cross_section(sj.WoodsSaxon(V, 5, 0.6), 40.0, 1.0))(1.0)


def test_a_batch_too_large_for_one_call_keeps_its_order():
    depths = 1e-7 * np.linspace(1.0, 15.0, 900).reshape(3, 300)
    found = sj.phase_shifts(sj.Smooth(lambda r, V: -V * jnp.exp(-r), {"V": depths}), 1.0, 0)
    assert_allclose(found[..., 0], 2 / 5 * depths, rtol=1e-5)  # Born's 2k / (1 + 4k^2)


def test_one_more_wave_or_angle_compiles_nothing(compilations):
    def ask(lmax):
        sj.phase_shifts(NICKEL, lmax=lmax, **PROTONS)
        sj.cross_section(NICKEL, np.linspace(10, 90, lmax), **PROTONS)

    ask(9)
    with compilations() as names:
        ask(10)
    assert not names


def test_an_interface_on_the_edge_of_a_cell_keeps_its_derivative():
    def shift(radius):
        tail, grid = sj.Tail(lambda r: -3 / r**4, start=1), sj.Grid(0.125, 3.0)
        return sj.phase_shifts(sj.Layers([radius], [-2.0]), 1.0, 0, tail=tail, grid=grid)[0]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(shift)))(2 + np.array([-1e-6, 0, 1e-6]))
    assert_allclose(slopes[1], (values[2] - values[0]) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize(
    ("grid", "words"),
    [(sj.Grid(step=1.5), "step"), (sj.Grid(radius=8), "radius"), (sj.Grid(lmax=7), "lmax")],
)
def test_a_choice_that_has_not_converged_is_warned_of(grid, words):
    with pytest.warns(RuntimeWarning, match=f"{words}.* has not converged"):
        sj.cross_section(NICKEL, 30.0, grid=grid, **PROTONS)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sj.phase_shifts(NICKEL, 1.0, tail=sj.Coulomb(3)), "from a collision"),
        (lambda: sj.cross_section(NICKEL, [0, 5], **PROTONS), "infinite at 0"),
        (lambda: sj.cross_section(sj.Layers([1], [1]), 181, 1.0), "0 to 180"),
        (lambda: sj.phase_shifts(sj.Smooth(lambda r: 1 / r), 1.0), "does not fall"),
        (lambda: sj.phase_shifts(sj.Smooth(lambda r: jnp.sqrt(2 - r) + 1), 1.0), "not finite"),
        (
            lambda: sj.phase_shifts(sj.Layers([1], [1]), 1.0, tail=sj.Tail(lambda r: 1 / r, 2)),
            "fall",
        ),
        (lambda: sj.WoodsSaxon(40, 5, 0), "a must be positive"),
        (lambda: sj.WoodsSaxon(40, 5, 1, Rw=3), "give W"),
        (lambda: sj.Collision("p", "40Xx", 10), "not a known particle"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(sj.InputError, match=words):
        call()

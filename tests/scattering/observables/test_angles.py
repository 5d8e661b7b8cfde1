"""Known angles are worked out on the host, and traced ones in the program."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import lpmv

import stabjax as sj
from stabjax.scattering.observables.angular import legendre


@pytest.mark.parametrize(("count", "order"), [(40, 0), (40, 1), (40, 2), (1, 2)])
def test_legendre_functions_against_scipy(count, order):
    theta = np.radians([0.0, 0.5, 77.0, 180.0])
    expected = (-1) ** order * lpmv(order, np.arange(count)[:, None], np.cos(theta))
    for function in (legendre, jax.jit(legendre, static_argnums=(1, 2))):
        assert_allclose(function(theta, count, order), expected, rtol=1e-10, atol=1e-9)


def test_motts_cross_section_has_its_slope_in_the_angle():
    carbon = sj.Collision("12C", "12C", 2.0)
    optical = sj.WoodsSaxon(17.0, 6.18, 0.57, 4.0)  # which nuclei so slow never reach

    def mott(angle):
        sine, cosine = np.sin(np.radians(angle / 2)) ** 2, np.cos(np.radians(angle / 2)) ** 2
        mixed = 2 * np.cos(carbon.eta * np.log(sine / cosine)) / (sine * cosine)
        return 10 * (carbon.eta / (2 * carbon.k)) ** 2 * (sine**-2 + cosine**-2 + mixed)

    found = jax.jit(jax.value_and_grad(lambda angle: sj.cross_section(optical, angle, carbon)))
    assert_allclose(found(71.0), [mott(71.0), (mott(71.0001) - mott(70.9999)) / 2e-4], rtol=1e-6)


@pytest.mark.slow
def test_a_weak_power_law_has_borns_slope_in_the_angle():
    # -c / (r^2 + 1)^2 has Born's amplitude (pi c / 4) exp(-2k sin(theta / 2)).
    tail, half = sj.Tail(lambda r: -1e-9 / (r**2 + 1) ** 2), np.radians(0.25)

    def amplitude(angle):
        return sj.amplitude(sj.Layers([1.0], [0.0]), angle, 1.0, tail=tail).real

    born = np.pi * 1e-9 / 4 * np.exp(-2 * np.sin(half))
    value, slope = jax.jit(jax.value_and_grad(amplitude))(0.5)
    assert_allclose(value, born, rtol=2e-4)
    # The grid converges for amplitudes, and this one changes by under 1% from 0 degrees to here.
    assert_allclose(slope, -born * np.cos(half) * np.pi / 180, rtol=1e-2)

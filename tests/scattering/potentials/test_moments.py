"""Expected values are closed forms."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stabjax as sj
from stabjax.scattering.potentials.moments import moments, radii_of, rms_radius, volume_integral


def fermi_moment(power, R, a):
    """The integral of r^power / (1 + exp((r - R) / a))."""
    polylog = mpmath.polylog(power + 1, -mpmath.exp(R / a))
    return float(-mpmath.factorial(power) * a ** (power + 1) * polylog.real)


def mixture(r, well=0.0, yukawa=0.0, shell=0.0, polar=0.0, core=0.0):
    """One function for several shapes, which then share a compiled program."""
    return (
        well * (r < 1.7)
        + yukawa * jnp.exp(-r) / r
        + shell * jnp.exp(-(((r - 4.4) / 0.004) ** 2))
        + polar / (1 + r**2) ** 2
        + core / r**12
    )


def shape(**depths):
    names = ("well", "yukawa", "shell", "polar", "core")
    return sj.Smooth(mixture, dict.fromkeys(names, 0.0) | depths)


@given(st.floats(1, 9), st.floats(0.1, 1), st.floats(1, 9), st.integers(-15, 10))
def test_woods_saxon_in_any_unit_of_length(R, a, Rw, decade):
    unit = 10.0**decade
    potential = sj.WoodsSaxon(50 / unit**2, R * unit, a * unit, 7 / unit**2, Rw * unit)
    volume, rms = volume_integral(potential), rms_radius(potential)
    for part, depth, radius in ((np.real, 50, R), (np.imag, 7, Rw)):
        second, fourth = fermi_moment(2, radius, a), fermi_moment(4, radius, a)
        assert part(volume) / unit == pytest.approx(-4 * np.pi * depth * second, rel=1e-7)
        assert part(rms) / unit == pytest.approx(np.sqrt(fourth / second), rel=1e-7)


@given(st.floats(0, 9), st.floats(0.1, 3))
def test_the_closed_form_of_a_surface_term_is_its_integral(R, a):
    def integral(power):
        def surface(r):
            return 4 / (2 * mpmath.cosh((r - R) / (2 * a))) ** 2 * r**power

        return float(mpmath.quad(surface, [0, R, R + 5 * a, R + 20 * a, R + 80 * a]))

    potential = sj.WoodsSaxon(50.0, R, a, Wd=3.0)
    assert volume_integral(potential).imag == pytest.approx(-12 * np.pi * integral(2), rel=1e-9)
    assert rms_radius(potential).imag == pytest.approx((integral(4) / integral(2)) ** 0.5, rel=1e-9)


@pytest.mark.parametrize(
    ("depths", "volume", "rms"),
    [
        ({"well": -2.0}, -8 / 3 * np.pi * 1.7**3, 0.6**0.5 * 1.7),
        ({"yukawa": -1.0}, -4 * np.pi, 6**0.5),
        ({"yukawa": 1.0, "shell": 100.0}, 4 * np.pi * (1 + 0.4 * np.pi**0.5 * 4.4**2), None),
        ({"polar": -1.0}, -(np.pi**2), np.inf),
        ({"core": 1.0, "yukawa": -1.0}, np.inf, np.nan),
        ({}, 0.0, 0.0),
    ],
)
def test_awkward_shapes(depths, volume, rms):
    assert volume_integral(shape(**depths)) == pytest.approx(volume, rel=1e-5)
    if rms is not None:
        assert rms_radius(shape(**depths)) == pytest.approx(rms, rel=1e-5, nan_ok=True)


def test_layers_are_exact_in_each_part_and_in_batches():
    layers = sj.Layers([1.0, 2.0], [[-3 - 1j, -3], [-1, 0]])
    assert np.allclose(volume_integral(layers), 4 / 3 * np.pi * np.array([-24 - 1j, -1]))
    assert np.allclose(rms_radius(layers), 0.6**0.5 * np.array([2 + 1j, 1]))


def test_closed_forms_of_any_number_of_potentials_compile_nothing(compilations):
    radii = np.linspace(1, 2, 37)
    with compilations() as names:
        for batch in (sj.Layers(radii[:, None], [-1j]), sj.WoodsSaxon(1.0, radii, 1e-9, 1.0)):
            assert radii_of(moments(batch))[:, 1] == pytest.approx(0.6**0.5 * radii)
    assert not names


def test_moments_have_derivatives():
    def gaussian(r, b):
        return -jnp.exp(-((r / b) ** 2))

    slope = jax.jit(jax.grad(lambda b: volume_integral(sj.Smooth(gaussian, {"b": b}))))(2.0)
    assert slope == pytest.approx(-3 * np.pi**1.5 * 2.0**2)
    slope = jax.jit(jax.grad(lambda R: rms_radius(sj.Layers([R], [-1.0]))))(2.0)
    assert slope == pytest.approx(0.6**0.5)
    slope = jax.jit(jax.grad(lambda R: volume_integral(sj.WoodsSaxon(1.0, R, 0.6))))(4.0)
    assert slope == pytest.approx(-8 * np.pi * fermi_moment(1, 4.0, 0.6))


@pytest.mark.parametrize("radius", [0.5, 5.0, 40.0])
def test_a_thin_shell_has_its_volume(radius):
    width = 6e-4 * radius
    shell = sj.Smooth(lambda r, R, w: -jnp.exp(-(((r - R) / w) ** 2)), {"R": radius, "w": width})
    exact = -4 * np.pi**1.5 * width * (radius**2 + width**2 / 2)
    assert sj.volume_integral(shell) == pytest.approx(exact, rel=1e-4)

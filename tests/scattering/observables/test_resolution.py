"""A detector's mean, against a plain sum over a fine mesh of angles."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import stabjax as sj
from stabjax.scattering.observables.angular import quadrature

OPTICAL = sj.WoodsSaxon(45.0, 4.2, 0.65, 9.0, Vso=6.0)


def mesh(angle, width):
    """Out to 5 standard deviations."""
    x = np.linspace(-5, 5, 401)
    weights = np.exp(-(x**2) / 2)
    return angle + x * width / 2.354820045, weights / weights.sum()


def folded(degrees):
    return np.degrees(np.arccos(np.cos(np.radians(degrees))))


@pytest.mark.parametrize(
    ("pair", "potential", "angles", "width"),
    [
        (("p", "40Ca", 65.0), OPTICAL, [5.0, 9.0, 40.0, 179.5], 1.5),
        (("n", "40Ca", 65.0), OPTICAL, [0.0, 3.0, 40.0, 180.0], 9.0),
        (
            ("alpha", "alpha", 40.0),
            sj.WoodsSaxon(90.0, 2.0, 0.6, 5.0),
            [8.0, 60.0, 90.0, 172.0],
            2.0,
        ),
    ],
    ids=["protons", "neutrons", "identical"],
)
def test_the_cross_section_is_averaged_and_weights_the_analysing_power(
    pair, potential, angles, width
):
    beam = sj.Collision(*pair)
    fine, weights = mesh(np.array(angles)[:, None], width)
    sharp = sj.cross_section(potential, folded(fine), beam)
    mean = sj.cross_section(potential, angles, beam, resolution=width)
    assert_allclose(mean, sharp @ weights, rtol=3e-4)
    if beam.eta:
        plain = sj.cross_section(potential, angles, beam) / sj.rutherford_ratio(
            potential, angles, beam
        )
        ratio = sj.rutherford_ratio(potential, angles, beam, resolution=width)
        assert_allclose(ratio * plain, mean, rtol=3e-4)
    if beam.spin:  # what scatters to the other side of the beam has the other sign
        power = sj.analyzing_power(potential, folded(fine), beam) * np.sign(
            np.sin(np.radians(fine))
        )
        found = sj.analyzing_power(potential, angles, beam, resolution=width)
        assert_allclose(found, (power * sharp) @ weights / (sharp @ weights), atol=1e-4)


@given(st.floats(20, 160), st.floats(0.05, 5), st.integers(1, 200))
def test_the_rule_damps_the_fastest_wave_as_a_gaussian_does(angle, width, lmax):
    nodes, weights = quadrature(np.array([angle]), width, lmax, 0.0, False)
    damping = np.exp(-((2 * lmax * np.radians(width) / 2.354820045) ** 2) / 2)
    found = np.sum(weights * np.cos(2 * lmax * np.radians(nodes)))
    assert_allclose(found, damping * np.cos(2 * lmax * np.radians(angle)), atol=5e-6)


@given(st.floats(0.01, 10), st.floats(0.05, 20))
def test_no_node_looks_into_the_beam(angle, width):
    nodes, weights = quadrature(np.array([angle]), width, 40, 2.0, False)
    assert nodes.min() > angle / 3.01 and weights.min() > 0
    assert_allclose(weights.sum(), 1, rtol=2e-3)


def test_data_keeps_a_width_for_each_point():
    widths = np.array([1.0, 2.0, 3.0])
    data = sj.CrossSections([10, 20, 30], [3, 2, 1], 1.0, resolution=widths)
    assert_allclose(data.between(15, 40).resolution, [2, 3])
    assert jax.tree.map(lambda a: a, data) == data
    assert sj.CrossSections([10, 20], [3, 2], 1.0, resolution=0).resolution is None
    for bad in (-1.0, [1.0, 2.0], np.nan):
        with pytest.raises(sj.InputError, match="resolution"):
            sj.CrossSections([10, 20, 30], [3, 2, 1], 1.0, resolution=bad)

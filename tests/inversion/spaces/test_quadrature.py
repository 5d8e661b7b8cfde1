import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

import stabjax as sj


def gaussian(r, V, b):
    return -V * jnp.exp(-((r / b) ** 2))


def lennard_jones(r, C12, C6):
    return C12 / r**12 - C6 / r**6


def at(k):
    return [sj.PhaseShifts([0.1, 0.2], k)]


@jax.jit
def measures(space, first, second):
    return space.norm(first), space.distance(first, second)


def integral(curve, start):
    return np.sqrt(quad(lambda r: 4 * np.pi * (r * curve(r)) ** 2, start, np.inf)[0])


@settings(max_examples=10)
@given(st.floats(-20, 20), st.floats(0.06, 30))
def test_the_norm_is_that_of_l2_in_any_unit_and_all_over_a_wide_box(decades, b):
    unit = 10.0**decades
    box = {"V": (0.0, 4 / unit**2), "b": (0.05 * unit, 30 * unit)}
    space = sj.SmoothSpace(gaussian, box).adapted(at(1 / unit))
    size, gap = measures(space, *np.array([[2 / unit**2, b * unit], [3 / unit**2, b * unit]]))
    np.testing.assert_allclose(size * unit**0.5, 2 * (np.pi / 2) ** 0.75 * b**1.5, rtol=2e-3)
    np.testing.assert_allclose(gap / size, 0.5)


@pytest.mark.parametrize("C12", [2.0, 20.0, 500.0])
def test_a_steep_core_is_left_out_from_the_turning_point_inward(C12):
    space = sj.SmoothSpace(lennard_jones, {"C12": (1.0, 1e3), "C6": (5.0, 40.0)}).adapted(at(3.0))
    size, gap = measures(space, np.array([C12, 20.0]), np.array([C12, 22.0]))
    turning = np.roots([9.0, 20.0, -C12]).max() ** (1 / 6)
    expected = integral(lambda r: 2 / r**6, turning) / integral(
        lambda r: lennard_jones(r, C12, 20.0), turning
    )
    np.testing.assert_allclose(gap / size, expected, rtol=0.05)


def test_a_barrier_that_the_wave_gets_through_is_no_core():
    space = sj.SmoothSpace(gaussian, {"V": (-500.0, 0.0), "b": (0.5, 2.0)}).adapted(at(1.0))
    soft, hard = (measures(space, *[np.array([V, 1.0])] * 2)[0] for V in (-3.0, -300.0))
    np.testing.assert_allclose(soft, 3 * (np.pi / 2) ** 0.75, rtol=1e-3)
    np.testing.assert_allclose(
        hard, integral(lambda r: 300 * np.exp(-r * r), np.log(300) ** 0.5), rtol=0.1
    )


def test_the_spin_orbit_part_counts_as_much_as_a_grazing_wave_feels_it():
    def shell(r, V, Vso):
        return Vso * jnp.exp(-((r - 4) ** 2))

    def well(r, V, Vso):
        return gaussian(r, V, 3.0)

    space = sj.SmoothSpace(well, {"V": (1, 5), "Vso": (0, 1)}, spin_orbit=shell).adapted(at(2.0))
    _, gap = measures(space, np.array([3.0, 0.2]), np.array([3.0, 0.5]))
    expected = integral(lambda r: 0.3 * 2 * r * np.exp(-((r - 4) ** 2)), 0.0)
    np.testing.assert_allclose(gap, expected, rtol=1e-3)


@pytest.mark.slow
def test_a_core_hides_no_disagreement_and_precise_data_is_still_stable():
    exact = np.asarray(sj.phase_shifts(sj.Smooth(lennard_jones, {"C12": 20.0, "C6": 20.0}), 3.0, 7))
    space = sj.SmoothSpace(lennard_jones, {"C12": 20.0, "C6": (5.0, 40.0)})
    noisy, precise = (
        sj.invert(
            jax.random.key(0),
            sj.PhaseShifts(np.random.default_rng(0).normal(exact, error), 3.0, error=error),
            space,
        )
        for error in (0.15, 1e-4)
    )
    assert noisy.status == "unstable" and 0.2 < noisy.uncertainty < 1
    assert precise.status == "stable" and precise.uncertainty > 1e-5
    assert np.isfinite(noisy.band.high).all() and 0.8 < noisy.band.r[0] < 1

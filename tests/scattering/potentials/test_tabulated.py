import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

import stabjax as sj

R = np.arange(0, 15.01, 0.1)
WELL = -100 / (1 + np.exp((R - 4.5) / 0.7))


@given(st.integers(0, 1000), st.booleans())
def test_it_is_scipys_spline_and_has_its_slopes(seed, is_even):
    random = np.random.default_rng(seed)
    r = R + (not is_even) * np.append(0, random.uniform(-0.04, 0.04, len(R) - 1))
    values = -(100 + 20j) * np.exp(-((r / random.uniform(1, 3)) ** 2))
    table, at = sj.Tabulated(r, values), np.append(r[:3], random.uniform(0, 14.9, 20))
    found, slopes = jax.jvp(table, (at,), (np.ones(23),))
    assert_allclose(found, CubicSpline(r, values)(at), atol=1e-10)
    assert_allclose(slopes, CubicSpline(r, values)(at, 1), atol=1e-9)


def test_it_scatters_as_the_formula_that_made_it():
    beam, angles = sj.Collision("alpha", "40Ca", 30.0), np.linspace(10, 170, 9)
    formula, table = (
        sj.WoodsSaxon(100.0, 4.5, 0.7, 20.0),
        sj.Tabulated(R[1:], (1 + 0.2j) * WELL[1:]),
    )
    found, expected = (sj.cross_section(one, angles, beam) for one in (table, formula))
    assert_allclose(found, expected, rtol=1e-3)
    assert_allclose(sj.volume_integral(table), sj.volume_integral(formula), rtol=1e-5)


def test_it_is_differentiable_in_its_values():
    slopes = jax.grad(lambda values: sj.Tabulated(R, values)(4.23))(WELL)
    assert_allclose(slopes, CubicSpline(R, np.eye(len(R)))(4.23), atol=1e-12)


@pytest.mark.parametrize(
    ("r", "values", "message"),
    [
        (R[:60], WELL[:60], "ends at r = 5.9"),
        (R[1:], WELL[1:] + 57.6 / np.maximum(R[1:], 4), "Coulomb"),
        (R, np.where(R < 4, -50.0, 0.0), "jumps"),
        (R[::-1], WELL, "must rise"),
        (R, WELL[1:], "one value for each"),
        (R, 0 * R, "all 0"),
    ],
)
def test_a_table_that_is_no_potential_is_refused(r, values, message):
    with pytest.raises(sj.InputError, match=message):
        sj.Tabulated(r, values)


def test_one_that_ends_a_little_early_is_continued():
    with pytest.warns(UserWarning, match="continued as an exponential"):
        table = sj.Tabulated(R[:85], WELL[:85])
    assert_allclose(table(R[85:100]), WELL[85:100], rtol=0.02)


def lennard_jones(r):
    return 4 * ((6.4 / r) ** 12 - (6.4 / r) ** 6)


@given(st.floats(0.5, 4.4), st.floats(0.02, 1.0))
def test_under_a_core_the_well_is_right_or_the_table_is_refused(first, step):
    r, well = np.arange(first, 40, step), np.linspace(6.4, 12, 200)
    try:
        table = sj.Tabulated(r, lennard_jones(r))
    except sj.InputError as error:
        assert step > first / 20 and "too few points" in str(error)
    else:
        assert_allclose(table(well), lennard_jones(well), atol=0.1)


@pytest.mark.parametrize("core", [1400.0, 0.0])
def test_a_core_does_not_hide_that_a_table_ends_in_its_well(core):
    r = np.arange(0.005, 8, 0.005)
    values = (core * np.exp(-3.1 * r) - 620 * np.exp(-1.55 * r)) / r
    assert_allclose(sj.Tabulated(r, values)(r[300]), values[300])
    with pytest.raises(sj.InputError, match=r"ends at r = 0\.8"):
        sj.Tabulated(r[:160], values[:160])


def test_rounding_in_the_tail_of_a_repulsive_potential_is_no_well():
    values = 50 * np.exp(-(R**2)) + np.random.default_rng(0).normal(0, 1e-9, len(R))
    assert_allclose(sj.Tabulated(R, values)(1.0), 50 / np.e)

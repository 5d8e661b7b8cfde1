import jax
import numpy as np
import pytest

import stabjax as sj

WELL = sj.Layers([8.0], [-10.0])
# The two potentials that the paper gives at the end of its section 5.
P1_AND_P2 = sj.Layers(
    [[7.932678, 8.0255], [7.987208, 8.102628]], [[-9.997164, -7.487082], [-9.999565, -1.236253]]
)


def test_it_is_the_papers_formula_for_each_of_a_batch():
    measured = np.asarray(sj.phase_shifts(WELL, 2.5, 30)) * np.linspace(0.95, 1.05, 31)
    misses = sj.phase_shifts(P1_AND_P2, 2.5, 30) - measured
    expected = np.sum(misses**2, axis=1) / np.sum(measured**2)
    data = sj.PhaseShifts(measured, 2.5, error=np.linspace(0.01, 0.1, 31))
    np.testing.assert_allclose(sj.misfit(P1_AND_P2, data), expected)
    np.testing.assert_allclose(jax.jit(lambda one: sj.misfit(one, data))(P1_AND_P2[1]), expected[1])


def test_a_whole_turn_counts_unless_phases_are_periodic():
    shifts = np.asarray(sj.phase_shifts(WELL, 2.5, 30)) + np.pi * (np.arange(31) == 3)
    data = sj.PhaseShifts(shifts, 2.5)
    assert sj.misfit(WELL, data) == pytest.approx(np.pi**2 / np.sum(shifts**2))
    assert sj.misfit(WELL, data, periodic=True) < 1e-20


def test_other_kinds_of_data_are_fitted_by_their_own_potential():
    well, angles = sj.Layers([3.0], [-4.0 - 1j]), np.array([20.0, 60.0])
    matrix = sj.SMatrix(sj.s_matrix(well, 1.0, 4), 1.0)
    doubled = sj.CrossSections(angles, 2 * sj.cross_section(well, angles, 1.0), 1.0)
    assert sj.misfit(well, matrix) < 1e-20
    assert sj.misfit(well, doubled) == pytest.approx(np.log(2) ** 2)


def test_data_may_hold_any_waves_in_any_order():
    well = sj.Layers([3.0], [-4.0], spin_orbit=[-0.3])
    shifts, l, j = (
        np.asarray(sj.phase_shifts(well, 2.0, 5)),
        np.array([4, 2, 2]),
        np.array([3.5, 2.5, 1.5]),
    )
    assert sj.misfit(well, sj.PhaseShifts(shifts[l, [0, 1, 0]], 2.0, l=l, j=j)) < 1e-20
    some = sj.PhaseShifts(np.asarray(sj.phase_shifts(WELL, 2.5, 9))[[9, 3]], 2.5, l=[9, 3])
    assert sj.misfit(WELL, some) < 1e-20

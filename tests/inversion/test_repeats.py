"""Data that is given twice, and other data that would make errors too small."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stabjax as sj
from stabjax.inversion.scattering_problem import as_data_sets

ANGLES = np.linspace(10, 160, 12)


def measured(seed, points=slice(None), **stated):
    values = np.random.default_rng(seed).uniform(1, 9, 12)
    return sj.CrossSections(ANGLES[points], values[points], 1.0, **stated)


@given(st.integers(0, 99), st.integers(1, 12), st.booleans())
def test_each_point_counts_once_in_whatever_order_it_is_repeated(seed, count, part_first):
    sets = [measured(seed, error=0.1), measured(seed, slice(count), error=0.2)]
    with pytest.warns(UserWarning, match="given twice"):
        kept = as_data_sets(sets[:: -1 if part_first else 1])
    assert sorted(np.concatenate([one.angles for one in kept])) == [*ANGLES]


def test_a_table_that_was_pasted_twice_counts_once():
    with pytest.warns(UserWarning, match="12 of the 24 points"):
        assert as_data_sets(measured(0, np.arange(24) % 12)) == (measured(0),)


def test_other_measurements_are_all_kept():
    assert len(as_data_sets([measured(0), measured(1)])) == 2
    assert len(as_data_sets(measured(0, [*range(12), 3]))[0].angles) == 13
    rounded = [sj.PhaseShifts([first, 0.01, 0, 0, 0, 0, 0], 1.0) for first in (0.51, 0.52)]
    assert [len(one.l) for one in as_data_sets(rounded)] == [7, 7]


def test_errors_that_may_be_the_rows_or_the_waves_are_refused():
    delta, errors = np.full((5, 5), 0.1), np.linspace(0.01, 0.05, 5)
    with pytest.raises(sj.InputError, match="could be either's"):
        sj.PhaseShifts(delta, 1.0, error=errors)
    assert sj.PhaseShifts(delta, 1.0, error=errors[None]).error[0, 4] == 0.05
    assert sj.PhaseShifts(delta, 1.0, error=errors[:, None]).error[0, 4] == 0.01


def test_too_many_angles_or_samples_are_refused():
    key, angles = jax.random.key(0), np.linspace(5, 170, 20_000)
    with pytest.raises(sj.InputError, match="5,000 points"):
        data, space = sj.CrossSections(angles, 1 + angles, 1.0), sj.LayerSpace(1, 3.0, (-2, 0))
        sj.invert(key, data, space, error_model="auto")
    with pytest.raises(sj.InputError, match="take fewer samples"):
        data, space = sj.PhaseShifts([0.3, 0.1], 1.0), sj.LayerSpace(50, 3.0, (-2, 0))
        sj.invert(key, data, space, sj.IRRS(samples=10_000_000))

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import stabjax as sj
from stabjax.analysis.suggestion import most_telling, suggest


@given(seed=st.integers(0, 2**32 - 1), is_complex=st.booleans())
def test_the_gains_add_up_to_the_information_of_all_rows(seed, is_complex):
    """For Gaussians with unit noise, that is half the log determinant of 1 + covariance."""
    parts = np.random.default_rng(seed).normal(size=(1 + is_complex, 7, 12)) * 3
    spreads = parts[0] + 1j * parts[1] if is_complex else parts[0]
    chosen, gains = map(list, zip(*most_telling(spreads, 5), strict=True))
    columns = np.hstack(list(parts[:, :, chosen]))
    information = np.log2(np.linalg.det(np.eye(7) + columns @ columns.T)) / 2
    assert_allclose(sum(gains), information)
    assert gains == sorted(gains, reverse=True) and len(set(chosen)) == 5


def test_a_neighbour_that_tells_the_same_is_passed_over():
    spreads = np.array([[10.0, 9.9, 0.0], [0.0, 0.0, 3.0]])
    assert [column for column, _ in most_telling(spreads, 9)] == [0, 2, 1]


@pytest.mark.slow
def test_the_suggested_waves_settle_the_layers(ambiguous, truth):
    rows = suggest(ambiguous, k=[1.5], count=6)
    assert {(row.observable, row.k, row.angle) for row in rows} == {("phase_shifts", 1.5, None)}
    waves = sorted(row.l for row in rows)
    exact = np.asarray(sj.phase_shifts(truth, 1.5, 30))[waves]
    more = sj.PhaseShifts(exact, 1.5, l=waves, error=rows[0].error)
    result = sj.invert(jax.random.key(0), [*ambiguous.data, more], ambiguous.space)
    assert len(result.families) == 1
    assert sj.distance(result.potential, truth) < 0.1 * sj.norm(truth)


@pytest.mark.slow
def test_five_measured_angles_leave_the_right_family_alone(published):
    """All 112 angles give V = 112 MeV. Those up to 35 degrees allow 118, 177, 244 and 300."""
    (data,) = sj.read(
        published / "exfor" / "D0216.x4", subentry="009", add_error="10%", resolution="none"
    )
    box = {"V": (20, 300), "R": (3, 6.5), "a": (0.4, 1), "W": (5, 60), "Rw": (3, 7), "aw": (0.3, 1)}
    space, key = sj.WoodsSaxonSpace(**box, tail=sj.Coulomb(4.446)), jax.random.key(0)
    forward = sj.invert(key, data.between(0, 35), space)
    assert len(forward.families) == 4

    rows = suggest(forward, angles=data.angles[data.angles > 35])
    kept = (data.angles <= 35) | np.isin(data.angles, [row.angle for row in rows])
    assert kept.sum() == 63 + 5
    more = sj.CrossSections(
        data.angles[kept], data.values[kept], data.collision, error=data.error[kept]
    )
    (family,) = sj.invert(key, more, space).families
    assert 100 < family.parameters["V"] < 140


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"count": 0}, "count"),
        ({"energies": [5.0]}, "bare k"),
        ({"angles": [30], "observables": "total"}, "takes angles"),
        ({"l": [-1]}, "negative"),
    ],
)
def test_bad_requests_name_the_cure(ambiguous, arguments, words):
    with pytest.raises(sj.InputError, match=words):
        suggest(ambiguous, **arguments)

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import stabjax as sj
from stabjax.inversion.spaces.layer_changes import Changes
from stabjax.search.irrs import reduce

SPACE = sj.LayerSpace(3, 10.0, (-20.0, 0.0))
mutate, redescribe = jax.jit(SPACE.mutate), jax.jit(SPACE.redescribe)
distance = jax.jit(SPACE.distance)

radii = st.lists(st.just(0.0) | st.floats(0.1, 10), min_size=3, max_size=3).map(sorted)
values = st.lists(st.floats(-20, 0), min_size=3, max_size=3)
points = st.builds(lambda r, q: np.array(r + q), radii.filter(any), values)


@given(points, st.integers(0, 1000))
def test_new_starts_are_admissible(point, seed):
    child = np.asarray(mutate(jax.random.key(seed), point))
    assert np.all((SPACE.lower <= child) & (child <= SPACE.upper))
    assert np.all(np.diff(child[:3]) >= 0)


@given(points, st.integers(0, 1000))
def test_a_redescription_is_the_same_potential(point, seed):
    assert distance(redescribe(jax.random.key(seed), point), point) < 1e-4


def test_reduction_merges_inward_outward_and_with_empty_space():
    data = sj.PhaseShifts(sj.phase_shifts(sj.Layers([8], [-10]), 1.0, 30) + 0.1, 1.0)
    objective = sj.ScatteringProblem(data, SPACE).objective(sj.IRRS())
    for point in ([1e-3, 8, 9, -3, -10, -1e-6], [4, 8, 8.000001, -10, -10.00001, -15]):
        reduced, _ = reduce(objective, np.array([point]), 0.1)
        simple = SPACE.potential(reduced.points[0]).trimmed()
        assert_allclose([simple.radii, simple.values], [[8], [-10]], rtol=1e-5)


def phases(table, l, energy=9.0):
    """The WKB phase up to the last radius, from its closed form in each layer."""
    kappa, radii = np.sqrt(energy - table[1]), np.append(0.0, table[0])

    def integral(t):
        t = np.maximum(t, l)
        return np.sqrt(t**2 - l**2) - l * np.arctan2(np.sqrt(t**2 - l**2), l)

    return np.sum(integral(kappa * radii[1:]) - integral(kappa * radii[:-1]))


def test_changes_keep_the_phases_or_the_mean_as_they_claim():
    space = SPACE.with_layers(4)
    changes = Changes(space.lower.reshape(2, 4), space.upper.reshape(2, 4), 9.0, 1.0)

    @jax.jit
    def changed(table, draw):
        swapped, slipped = changes.swapped(table, draw), changes.slipped(table, draw)
        return swapped, slipped, changes.rescaled(table, table, draw), changes.reused(table, draw)

    random = np.random.default_rng(0)
    for _ in range(50):
        table = np.array([np.cumsum(random.uniform(1.5, 2, 4)), random.uniform(-20, -10, 4)])
        draw = random.uniform(size=7) * [1, 1, 1, 1, 0.5, 1, 1]  # the split stays inside
        swapped, slipped, rescaled, reused = map(np.asarray, changed(table, draw))
        for l in (0, 5, 15):
            assert_allclose(phases(swapped, l), phases(table, l))
        assert_allclose(abs(phases(slipped, 0) - phases(table, 0)), np.pi)
        assert_allclose(np.sin(phases(rescaled, 0) - phases(table, 0)), 0, atol=1e-9)
        if reused[0, -1] == table[0, -1]:
            assert_allclose(*(np.diff(t[0], prepend=0) @ t[1] for t in (reused, table)))


SPIN = sj.LayerSpace(2, 6.0, (-60.0, 0.0), spin_orbit=(-2.0, 2.0))


def test_the_spin_orbit_part_counts_in_norms_and_distances():
    point, other = np.array([1, 2, -3, -3, 0.5, 0]), np.array([1, 2, -3, -3, 0, 0])
    ball = 4 / 3 * np.pi
    assert_allclose(SPIN.norm(point) ** 2, ball * (9 * 8 + 0.25))
    assert_allclose(SPIN.distance(point, other) ** 2, ball * 0.25)
    assert not SPIN.absorbs


@pytest.mark.parametrize("absorption", [None, (0.0, 5.0)])
@pytest.mark.parametrize("spin_orbit", [None, (-1.0, 2.0)])
def test_each_range_keeps_its_place(absorption, spin_orbit):
    space = sj.LayerSpace(2, 6.0, (-9.0, 1.0), absorption=absorption, spin_orbit=spin_orbit)
    for one in (space.with_layers(3), space.restored(space.saved(str), str, (), space.grid)):
        assert (one.values, one.absorption, one.spin_orbit) == ((-9, 1), absorption, spin_orbit)
    deepest = space.potential(space.upper)
    assert deepest == sj.Layers(
        [6, 6], [1 - 5j if absorption else 1] * 2, spin_orbit=spin_orbit and [2, 2]
    )
    assert space.restored_potential(space.saved_potential(deepest)) == deepest


@pytest.mark.slow
def test_central_and_spin_orbit_layers_are_recovered_from_shifts():
    # Only the spin-orbit part steps at the inner radius, so Reduction must look at it too.
    truth = sj.Layers([2.5, 4.0], [-40.0, -40.0], spin_orbit=[0.0, -0.8])
    neutrons = sj.Collision("n", "40Ca", 60.0)
    l, side = np.divmod(np.arange(1, 24), 2)
    delta = np.asarray(sj.phase_shifts(truth, lmax=11, collision=neutrons))[l, side]
    data = sj.PhaseShifts(delta, l=l, j=l + side - 0.5, collision=neutrons, error=1e-5)
    result = sj.invert(jax.random.key(0), data, SPIN)
    assert result.status == "stable"
    assert_allclose(list(result.parameters.values()), [2.5, 4, -40, -40, 0, -0.8], atol=1e-4)
    band = result.spin_orbit_band
    shell = (band.r > 2.6) & (band.r < 3.9)
    assert_allclose([band.low[shell], band.high[shell]], -0.8, atol=1e-2)

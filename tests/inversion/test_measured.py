"""Inversions with absorption, tails, several energies and cross sections."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stabjax as sj

KEY = jax.random.key(0)
LIGHT = sj.IRRS.named("gradient", samples=1000, starts=24)


def best_fit(data, space):
    """The best point, without the cost of compiling a verdict."""
    state = sj.init(sj.ScatteringProblem(data, space), LIGHT)
    while not state.done:
        state, _ = sj.step(KEY, state)
    return state.best


@pytest.mark.slow
def test_absorbing_layers_under_coulomb():
    collision, tail = sj.Collision("p", "40Ca", 20.0), sj.Coulomb(4.0)
    s = sj.s_matrix(sj.Layers([4.5], [-42 - 6j]), collision, 7, tail=tail)
    space = sj.LayerSpace(1, 6.0, (-60, 0), absorption=(0, 15), tail=tail)
    assert_allclose(best_fit(sj.SMatrix(s, collision), space), [4.5, -42, 6], rtol=1e-4)


@pytest.mark.slow
def test_layers_under_a_polarisation_tail_from_two_energies():
    tail, truth = sj.Tail(lambda r: -11 / r**4, start=3.0), sj.Layers([1.2, 2.5], [-6.0, -1.5])
    data = [
        sj.PhaseShifts(sj.phase_shifts(truth, k, 3, tail=tail)[first:], k, l=range(first, 4))
        for k, first in ((0.7, 0), (1.8, 1))
    ]
    found = best_fit(data, sj.LayerSpace(2, 3.0, (-10, 0), tail=tail))
    assert_allclose(found, [1.2, 2.5, -6, -1.5], rtol=1e-4)


def gauss(r, depth, width):
    return -depth * jnp.exp(-((r / width) ** 2))


def test_cross_sections_of_a_users_family_with_a_normalisation(tmp_path):
    angles = np.linspace(10, 120, 23)
    values = 1.08 * sj.cross_section(sj.Smooth(gauss, {"depth": 3, "width": 1.5}), angles, 1.5)
    data = sj.CrossSections(angles, values, 1.5, normalization_error=0.2).add_error(0.002)
    space = sj.SmoothSpace(gauss, {"width": (1, 2), "depth": (1, 5)})
    result = sj.invert(KEY, data, space, LIGHT)
    assert_allclose([*result.point, *result.normalization], [1.5, 3, 1.08], rtol=1e-3)
    assert_allclose(result.fit[0], values, rtol=1e-3)
    assert result.status == sj.Status.STABLE

    sj.save(result, tmp_path / "result.json")
    loaded = sj.load(tmp_path / "result.json")
    assert loaded == result and result == loaded
    with pytest.raises(sj.InputError, match="functions="):
        loaded.potential(1.0)
    restored = sj.load(tmp_path / "result.json", functions={"gauss": gauss})
    assert_allclose(restored.potential(1.5), -3 / np.e, rtol=1e-3)


@pytest.mark.slow
def test_the_families_of_alpha_particles_on_calcium(published):
    """The expected values are those of an independent Numerov code with SciPy."""
    (data,) = sj.read(
        published / "exfor" / "D0216.x4", subentry="009", add_error="10%", resolution="none"
    )
    box = {"V": (20, 300), "R": (3, 6.5), "a": (0.4, 1), "W": (5, 60), "Rw": (3, 7), "aw": (0.3, 1)}
    space = sj.WoodsSaxonSpace(**box, tail=sj.Coulomb(4.446))

    (family,) = sj.invert(KEY, data, space).families
    found = [family.chi2, *family.parameters.values()]
    assert_allclose(found, [151.9, 112.2, 4.447, 0.755, 19.8, 5.719, 0.556], rtol=2e-3)

    result = sj.invert(KEY, data.between(0, 35), space)
    found = sorted((family.parameters["V"], family.chi2) for family in result.families)
    assert result.status == sj.Status.UNSTABLE
    assert_allclose(found[:3], [(118, 26.1), (177, 24.2), (244, 23.4)], rtol=5e-3)
    assert_allclose([depth for depth, _ in found[3:]], [300])


@pytest.mark.slow
def test_five_layers():
    truth = sj.Layers([1.4, 2.9, 4.1, 6.0, 7.5], [-4.0, -15.0, -8.0, -12.0, -3.0])
    data = sj.PhaseShifts(sj.phase_shifts(truth, 3.0, 30), 3.0)
    result = sj.invert(KEY, data, sj.LayerSpace(5, 10.0, (-20.0, 0.0)))
    assert result.status == sj.Status.STABLE
    assert sj.distance(result.potential, truth) < 0.01 * sj.norm(truth)

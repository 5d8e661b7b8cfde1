"""The band and the derived ranges reach their extremes, which lie along no single parameter."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime

import stabjax as sj

pytestmark = pytest.mark.slow

NEUTRONS = sj.Collision("n", "40Ca", 14.0)
TRUTH = {"V": 48.0, "R": 4.0, "a": 0.65, "W": 6.0, "Rw": 4.4, "aw": 0.55}


@pytest.fixture(scope="module")
def result():
    """The errors are so small that the fits fill an ellipsoid, whose extremes are known."""
    angles = np.linspace(10, 160, 31)
    exact = sj.cross_section(sj.WoodsSaxon(**TRUTH), angles, collision=NEUTRONS)
    data = sj.CrossSections(angles, exact, NEUTRONS).add_error(relative=5e-4)
    space = sj.WoodsSaxonSpace(**{name: (0.85 * x, 1.15 * x) for name, x in TRUTH.items()})
    return sj.invert(jax.random.key(0), data, space, "gradient")


def widths(result, function):
    slopes = np.atleast_2d(approx_fprime(result.point, function, 1e-6))
    variances = np.einsum("np,pq,nq->n", slopes, result.covariance, slopes)
    return 2 * np.sqrt(result.noise.allowance * variances)


@pytest.mark.parametrize(("part", "places"), [(np.real, slice(3)), (np.imag, slice(3, 6))])
def test_the_band_is_as_wide_as_the_fits_at_every_radius(result, part, places):
    def curve(point):
        depth, radius, diffuseness = point[places]
        return depth / (1 + np.exp((result.band.r - radius) / diffuseness))

    assert_allclose(part(result.band.high - result.band.low), widths(result, curve), rtol=0.04)


def test_so_are_the_ranges_of_derived_values(result):
    def values(point):
        r = np.linspace(0, 20, 4001)
        potential = sj.WoodsSaxon(*point)
        real = point[0] / (1 + np.exp((r - point[1]) / point[2]))
        volume = 4 * np.pi * np.trapezoid(real * r**2, r) / 40
        return np.array([volume, sj.reaction_cross_section(potential, NEUTRONS, grid=grid)])

    grid = sj.converged_grid(result.potential, NEUTRONS)
    found = [result.derived[name] for name in ("Jv", "reaction_cross_section")]
    assert_allclose([one.high - one.low for one in found], widths(result, values), rtol=0.02)

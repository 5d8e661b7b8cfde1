import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

import stabjax as sj
from stabjax.inversion.model_choice import choose_knots
from stabjax.inversion.spaces import KINDS, GlobalSpace, SplineSpace
from stabjax.inversion.spaces.spline import basis

R = np.linspace(0.05, 12.0, 120)
OPTICAL = sj.WoodsSaxon(100.0, 4.5, 0.7, 20.0, 5.5, 0.6)
SURFACE = sj.WoodsSaxon(45.0, 4.1, 0.65, Wd=8.0, Vso=6.0)
curve = jax.jit(lambda potential: potential(R))


@pytest.fixture(scope="module")
def around_surface():
    return SplineSpace(SURFACE, 6)


def lennard_jones(r, C):
    return C / r**12 - C / r**6


def test_the_basis_is_scipys():
    inner = np.linspace(2.0, 8.0, 50)
    expected = BSpline.basis_element([1.0, 2.0, 3.0, 4.0, 5.0], extrapolate=False)(inner)
    np.testing.assert_allclose(basis(inner, 9.0, 10)[3], np.nan_to_num(expected), atol=1e-14)
    assert basis(R, 9.0, 10).min() > -1e-14


@given(st.integers(0, 2**31))
def test_absorption_stays_absorption(around_surface, seed):
    space = around_surface
    shares = np.random.default_rng(seed).uniform(-1, 2, len(space.names)).clip(0, 1)
    values = curve(space.potential(space.lower + space.width * shares))
    assert np.isfinite(values).all() and (values.imag <= 0).all()


def test_the_origin_of_the_space_is_the_base(around_surface):
    potential = around_surface.potential(np.zeros(len(around_surface.names)))
    np.testing.assert_allclose(curve(potential), curve(SURFACE), atol=0.011 * 8.0)
    np.testing.assert_allclose(curve(potential.spin_orbit_part()), curve(SURFACE.spin_orbit_part()))
    assert around_surface.base == SURFACE


def test_the_search_starts_at_each_family_however_far():
    deep = sj.WoodsSaxon(400.0, 4.1, 0.62, 30.0, 4.8, 0.8)
    for space in (SplineSpace([OPTICAL, deep]), SplineSpace([OPTICAL, deep]).with_knots(12)):
        starts = np.asarray(space.starts(jax.random.key(0), 16))
        for start, family in zip(starts, (OPTICAL, deep), strict=False):
            wanted = curve(family)
            assert abs(curve(space.potential(start)) - wanted).max() < 0.02 * abs(wanted).max()


def test_a_real_base_stays_real_and_layers_become_smooth():
    space = SplineSpace(sj.Layers([1.0, 3.0], [-5.0, -2.0]), 6)
    values = curve(space.potential(space.seeds[0]))
    assert not space.absorbs and not np.iscomplexobj(values)
    np.testing.assert_allclose(np.interp([0.3, 2.0, 4.5], R, values), [-5, -2, 0], atol=0.7)


def test_a_spline_around_a_core_is_as_large_as_the_well():
    space = SplineSpace(sj.Smooth(lennard_jones, {"C": 20.0}), 5)
    assert 1.5 < space.radius < 5 and space.constants["v_depth"] == pytest.approx(5.0, rel=1e-3)


@pytest.mark.parametrize(
    ("base", "options", "cause"),
    [
        (OPTICAL, {"knots": 2}, "knots must be from 3"),
        (OPTICAL, {"radius": -1.0}, "last knot"),
        (sj.WoodsSaxon(0.0, 4.0, 0.5), {}, "rough fit"),
        ([], {}, "no potential"),
        (np.sin, {}, "wrap a function"),
    ],
)
def test_bad_input_is_refused(base, options, cause):
    with pytest.raises(sj.InputError, match=cause):
        SplineSpace(base, **options)


def test_every_smooth_kind_is_restored_from_json(around_surface):
    def model(energy, A, Z, V):
        return sj.WoodsSaxon(V - energy, 4.0, 0.6, Vso=5.0)

    data = [sj.CrossSections([20.0], [1.0], sj.Collision("n", "40Ca", 14.0))]
    functions = {"model": model, "lennard_jones": lennard_jones}
    for space in (
        around_surface,
        SplineSpace(sj.Smooth(lennard_jones, {"C": 20.0}), 5),
        GlobalSpace(model, {"V": (40, 60)}).adapted(data),
        sj.WoodsSaxonSpace(V=(40, 60), r0=1.2, a=0.6, Vso=(0, 9)).adapted(data),
        sj.SmoothSpace(lennard_jones, {"C": (1, 9)}, spin_orbit=lennard_jones),
    ):
        saved = json.loads(json.dumps(space.saved(lambda function: function.__name__)))
        (kind,) = (kind for kind in KINDS if kind.kind == space.kind)
        restored = kind.restored(saved, functions.get, space.tail, space.grid)
        potential = space.potential(space.upper)
        assert restored == space
        assert restored.restored_potential(space.saved_potential(potential)) == potential


@pytest.mark.slow
def test_shifts_choose_the_knots_and_the_band_holds_a_truth_that_is_not_woods_saxon():
    def truth(r):
        return -3.0 * jax.nn.sigmoid((3.0 - r) / 0.5) + 1.2 * jnp.exp(-((r / 1.3) ** 2))

    exact = np.asarray(sj.phase_shifts(sj.Smooth(truth), 2.5, 14))
    data = sj.PhaseShifts(np.random.default_rng(0).normal(exact, 0.003), 2.5, error=0.003)
    result = choose_knots(jax.random.key(0), data, SplineSpace(sj.WoodsSaxon(2.7, 3.1, 0.45), 6))
    assert [(row.knots, row.sufficient) for row in result.evidence] == [(4, False), (6, True)]
    band = result.band
    inside = band.r < 4.5
    assert ((band.low <= truth(band.r)) & (truth(band.r) <= band.high))[inside].mean() > 0.9
    assert (band.high - band.low)[inside].max() < 1.0

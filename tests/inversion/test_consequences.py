"""What follows from a result is true to it: its caveats, its functions and its data sets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stabjax as sj

KEY, ANGLES = jax.random.key(0), np.arange(10, 171, 8.0)
DEPTHS = sj.WoodsSaxonSpace(V=(40, 50), r0=1.25, a=0.65, W=(1, 10))


def neutrons(target, energy, scatter=0.0):
    pair = sj.Collision("n", target, energy)
    exact = sj.cross_section(sj.WoodsSaxon(45, 1.25 * pair.radius_scale, 0.65, 5), ANGLES, pair)
    values = exact * np.exp(scatter * np.random.default_rng(0).normal(size=len(ANGLES)))
    return sj.CrossSections(ANGLES, values, pair, error=0.03 * values)


def gaussian(r, V):
    return -V * jnp.exp(-((r / 1.5) ** 2))


def test_another_function_under_the_saved_name_predicts_nothing(tmp_path):
    data = sj.PhaseShifts(
        sj.phase_shifts(sj.Smooth(gaussian, {"V": 4.0}), 2.0, 8), 2.0, error=0.005
    )
    sj.save(sj.invert(KEY, data, sj.SmoothSpace(gaussian, {"V": (0, 10)})), tmp_path / "r.json")
    sj.predict(sj.load(tmp_path / "r.json", functions={"gaussian": gaussian}), [30.0])
    with pytest.warns(UserWarning, match="no longer gives"):
        other = sj.load(
            tmp_path / "r.json", functions={"gaussian": lambda r, V: 1.2 * gaussian(r, V)}
        )
    with pytest.raises(sj.InputError, match="no longer gives"):
        sj.predict(other, [30.0])


@pytest.mark.slow
def test_a_poor_fit_stays_poor():
    result = sj.invert(KEY, neutrons("238U", 5.0, scatter=0.35), DEPTHS, add_error="auto")
    free = sj.shape_free(KEY, result, 3)
    assert "poor fit" in free.caveats and "compound" in " ".join(free.warnings).lower()
    assert "poor fit" in repr(sj.suggest(result))


@pytest.mark.slow
def test_each_target_keeps_its_own_radius_and_table():
    result = sj.invert(KEY, [neutrons(target, 14.0) for target in ("40Ca", "44Ca")], DEPTHS)
    with pytest.raises(sj.InputError, match="each target its own"):
        sj.shape_free(KEY, result, 3)
    assert "those of n + 44Ca" in sj.export(result, "latex", data_set=2)


@pytest.mark.slow
def test_a_derived_error_is_within_its_range_at_a_bound():
    space = sj.WoodsSaxonSpace(
        V=(40, 50), r0=1.25, a=0.65, W=(1, 10), Wd=(0, 5), rd=(1, 1.5), ad=(0.3, 0.8), Vso=(0, 6)
    )
    result = sj.invert(KEY, neutrons("40Ca", 14.0), space)
    assert all(one.error <= one.high - one.low for one in result.derived.values())
    assert "not determined *" in result.details()


@pytest.mark.slow
def test_the_range_follows_igos_valley(published):
    """V = 268.6 has chi2 = 49.73, where the best has 40.27 and 12.59 more is allowed."""
    data = sj.read(published / "exfor" / "O1878.x4", subentry="002", energy=33)
    assert sj.invert(KEY, data, sj.optical_space(data)).ranges["V"][1] > 260


def test_identical_bosons_are_offered_no_odd_wave():
    pair = sj.Collision("alpha", "alpha", 20.0)
    delta = sj.phase_shifts(sj.Layers([3.0], [-8.0]), pair, 4)
    data = sj.PhaseShifts(delta[:1], pair, error=0.02)
    result = sj.invert(KEY, data, sj.LayerSpace(1, 5.0, (-10.0, -6.0)))
    assert all(row.l % 2 == 0 for row in sj.suggest(result, l=[0, 1, 2, 3]))


def test_a_method_means_the_same_to_init_and_to_invert():
    data = sj.PhaseShifts(
        sj.phase_shifts(sj.Smooth(gaussian, {"V": 4.0}), 2.0, 8), 2.0, error=0.005
    )
    space = sj.SmoothSpace(gaussian, {"V": (0, 10)})
    state = sj.init(sj.ScatteringProblem(data, space), "hybrid")
    assert state.settings == sj.invert(KEY, data, space, "hybrid").settings

"""A whole inversion under JAX's transformations, and its derivatives against differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from numpy.testing import assert_allclose
from scipy import stats

import stabjax as sj

KEY, METHOD = jax.random.key(0), sj.IRRS.named("gradient", samples=200)
SPACE, WELL, K = sj.LayerSpace(1, 5.0, (-8.0, 0.0)), sj.Layers([3.0], [-4.0]), 1.5


def noisy(seed):
    return np.random.default_rng(seed).normal(sj.phase_shifts(WELL, K, 8), 0.012)


def estimate(delta, k=K, error=0.01, space=SPACE):
    return sj.estimate(KEY, sj.PhaseShifts(delta, k, error=error), space, METHOD)


def agree(found, result, share=0.01):
    """Within a share of the errors."""
    errors = np.array([*result.errors.values()])
    assert_allclose((found.point - result.point) / errors, 0, atol=share)
    assert_allclose([*found.errors.values()], errors, rtol=share)
    assert_allclose(found.chi2, result.chi2, rtol=share, atol=share)
    assert found.stable == (result.status == sj.Status.STABLE)
    assert found.families == len(result.families)


def test_called_plainly_it_has_the_very_numbers_of_invert():
    result = sj.invert(KEY, sj.PhaseShifts(noisy(0), K, error=0.01), SPACE, METHOD)
    found = estimate(noisy(0))
    agree(found, result, 1e-12)
    assert found.parameters == result.parameters and found.uncertainty == result.uncertainty
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(found))


@pytest.mark.slow
def test_under_shard_map_scan_and_vmap_a_bad_row_fails_alone():
    rows = np.array([*map(noisy, range(8))])
    rows[5, 2] = np.nan

    def in_pairs(rows):
        return jax.lax.scan(lambda _, pair: (None, jax.vmap(estimate)(pair)), None, rows)[1]

    mesh, split = Mesh(jax.devices(), "rows"), PartitionSpec("rows")
    mapped = jax.shard_map(in_pairs, mesh=mesh, in_specs=split, out_specs=split)
    found = jax.device_get(jax.jit(mapped)(rows.reshape(4, 2, -1)))
    assert np.array_equal(found.failed.ravel(), np.arange(8) == 5)
    assert np.isnan(found.point[2, 1]).all() and not found.stable[2, 1]
    for row in (0, 3, 4, 7):
        result = sj.invert(KEY, sj.PhaseShifts(rows[row], K, error=0.01), SPACE, METHOD)
        agree(jax.tree.map(lambda a, row=row: a[divmod(row, 2)], found), result)


@pytest.mark.slow
@pytest.mark.parametrize(("deepest", "has_errors"), [(-8.0, True), (-3.99, False)])
def test_derivatives_both_ways_against_differences(deepest, has_errors):
    """The second fit is held at a bound."""
    space = sj.LayerSpace(1, 5.0, (deepest, -2.0))

    def numbers(delta, k, error):
        found = estimate(delta, k, error if has_errors else None, space)
        scalars = [found.errors["r1"], found.chi2 if has_errors else 0.0, found.misfit]
        return jnp.concatenate([found.point, jnp.array(scalars)])

    def derivatives(*at):
        slopes = jax.jacrev(numbers, (0, 1, 2))(*at)
        return jax.jvp(numbers, at, along)[1], sum(map(jnp.dot, slopes, along))

    at, waves = (noisy(0), K, np.full(9, 0.01)), np.arange(9.0)
    along = (0.01 * np.cos(waves), 0.001, 0.001 * np.sin(waves))
    after, before = (
        numbers(*(x + step * dx for x, dx in zip(at, along, strict=True))) for step in (0.05, -0.05)
    )
    assert (after[1] == deepest) == (not has_errors)
    for found in jax.jit(derivatives)(*at):
        assert_allclose(found, (after - before) / 0.1, rtol=0.01, atol=1e-9)


@pytest.mark.slow
def test_a_smooth_space_with_an_error_model_and_a_prior_agrees_with_invert():
    beam, angles = sj.Collision("n", "40Ca", 14.0), np.linspace(20, 160, 24)
    exact = np.asarray(sj.cross_section(sj.WoodsSaxon(46.0, 4.1, 0.65, 6.0), angles, beam))
    values = exact * np.random.default_rng(0).lognormal(0, 0.05, 24)
    space = sj.WoodsSaxonSpace(V=(35, 55), R=4.1, a=0.65, W=(2, 12))

    def fit(function, values):
        data = sj.CrossSections(angles, values, beam, error=0.02 * values)
        return function(
            KEY, data, space, METHOD, error_model="auto", prior={"W": stats.norm(6.5, 0.5)}
        )

    agree(jax.jit(lambda values: fit(sj.estimate, values))(values), fit(sj.invert, values), 0.05)

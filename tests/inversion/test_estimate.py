"""A whole inversion under JAX's transformations, and its derivatives against differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from numpy.testing import assert_allclose
from scipy import optimize, stats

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
def test_derivatives_under_a_heavy_tailed_prior_ignore_a_masked_row_and_refuse_the_verdict():
    prior, along = {"q1": stats.t(3, -4.06, 0.01)}, np.eye(9)[3]
    rows = np.array([noisy(0), noisy(1) + np.where(along, np.nan, 0)])

    def found(row, shift):
        data = sj.PhaseShifts(row + shift * along, K, error=0.01 + shift)
        return sj.estimate(KEY, data, SPACE, METHOD, prior=prior)

    def depth(shift):
        fits = jax.vmap(found, (0, None))(rows, shift)
        return jnp.where(fits.failed, 0.0, fits.parameters["q1"]).sum()

    def likeliest(shift):
        def cost(x):
            misses = sj.phase_shifts(sj.Layers(x[:1], x[1:]), K, 8) - rows[0] - shift * along
            return np.sum((misses / (0.01 + shift)) ** 2) / 2 - prior["q1"].logpdf(x[1])

        options = {"xatol": 1e-10, "fatol": 1e-14}
        return optimize.minimize(cost, [3, -4], method="Nelder-Mead", options=options).x[1]

    slope = (likeliest(2e-5) - likeliest(-2e-5)) / 4e-5
    assert_allclose(jax.jit(jax.grad(depth))(0.0), slope, rtol=0.05)  # the table's accuracy
    with pytest.raises(sj.InputError, match="uncertainty comes from a search"):
        jax.make_jaxpr(jax.grad(lambda shift: found(rows[0], shift).uncertainty))(0.0)


PROTONS, ANGLES = sj.Collision("p", "40Ca", 30.0), np.array([20.0, 50.0, 80.0])


@pytest.mark.parametrize(
    ("make", "good", "bad"),
    [
        (lambda x: sj.PhaseShifts(ANGLES, K, covariance=x), np.eye(3), np.tri(3) + np.eye(3)),
        (lambda x: sj.PhaseShifts(ANGLES, K, covariance=1 + x * np.eye(3)), 1.0, 1e-14),
        (lambda x: sj.PhaseShifts(ANGLES, K, error=x), 1.0, np.inf),
        (lambda x: sj.PhaseShifts(ANGLES, x), 1.0, np.inf),
        (lambda x: sj.PhaseShifts(x * ANGLES, K), 1.0, 0.0),
        (lambda x: sj.AnalyzingPowers(ANGLES, x * ANGLES, PROTONS), 0.01, 1.0),
        (lambda x: sj.CrossSections(x + ANGLES, ANGLES, PROTONS), 0.0, -20.0),
        (lambda x: sj.CrossSections(x + ANGLES, ANGLES, K), 0.0, 120.0),
    ],
)
def test_traced_data_is_sound_only_if_it_would_pass_the_checks(make, good, bad):
    is_sound = jax.jit(lambda x: make(x).is_sound)
    assert is_sound(good) and not is_sound(bad)
    with pytest.raises(sj.InputError):
        make(bad).check()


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

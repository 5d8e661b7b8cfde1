"""The search finds the answer, or says that it did not. The truths are those of the simulation."""

import jax
import numpy as np
import pytest

import stabjax as sj


def error_of(result, truth):
    return sj.distance(result.potential, truth) / sj.norm(truth)


@pytest.mark.parametrize("seed", range(6))
def test_precise_shifts_at_low_k_are_never_stable_on_a_wrong_potential(space, measure, seed):
    """Three potentials fit these, and they differ by a fifth."""
    truth = sj.Layers([4.64, 6.34], [-9.5, -12.4])
    result = sj.invert(jax.random.key(seed), measure(truth, 0.26, 1e-6, seed), space)
    assert not result.caveats and result.status == "unstable"
    assert error_of(result, truth) <= result.uncertainty


def test_a_narrow_basin_is_found_with_every_key(space, measure):
    truth = sj.Layers([3.0, 6.0], [-4.0, -1.6])
    data = measure(truth, 1.0, 1e-4)
    for seed in range(16):
        result = sj.invert(jax.random.key(seed), data, space)
        assert not result.caveats and error_of(result, truth) < 0.02


@pytest.mark.parametrize(("low", "high", "error"), [(0.1, 0.45, 1e-6), (1.0, 1.0, 1e-4)])
def test_random_potentials_are_fitted_and_covered(space, measure, low, high, error):
    random, covered = np.random.default_rng(0), 0
    for seed in range(12):
        truth = sj.Layers(np.sort(random.uniform(1, 9, 2)), random.uniform(-18, -1, 2))
        data = measure(truth, random.uniform(low, high), error, seed)
        result = sj.invert(jax.random.key(seed), data, space)
        assert "poor fit" not in result.caveats
        assert result.status != "stable" or error_of(result, truth) < 0.02
        covered += error_of(result, truth) <= result.uncertainty
    assert covered >= 11  # the uncertainty is one of 95%


def test_easy_data_takes_few_rounds(space, measure):
    data = measure(sj.Layers([3.0, 6.0], [-8.0, -3.0]), 4.0, 0.01)
    assert np.median([sj.invert(jax.random.key(n), data, space).rounds for n in range(9)]) <= 5


def test_a_search_that_runs_out_does_not_blame_the_data(space, measure):
    data = measure(sj.Layers([4.64, 6.34], [-9.5, -12.4]), 0.26, 1e-6)
    brief = sj.IRRS.named("hybrid", max_rounds=1)
    results = [sj.invert(jax.random.key(seed), data, space, brief) for seed in range(8)]
    poor = [result for result in results if "poor fit" in result.caveats]
    assert poor
    for result in poor:
        assert result.status == "exhausted" and "ran out of rounds" in result.warnings[0]
        assert "likely cause" not in str(result)

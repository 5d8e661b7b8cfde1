"""The mixture's draws, its density and its moves must all describe one distribution."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from stabjax.analysis.posterior.integration import agreement, pareto_k
from stabjax.analysis.posterior.mixture import Mixture, bent, pairs, refitted
from stabjax.analysis.posterior.tempering import _Components, _Particle, _proposal

SEEDS = st.integers(0, 1000)


def random_mixture(random, size, count=3):
    roots = np.eye(size) + 0.2 * random.normal(size=(count, size, size))
    mixture = Mixture.straight(random.normal(size=(count, size)), roots)
    earlier = np.append(-1, pairs(size)[0]) < np.arange(size)[:, None]
    bends = 0.3 / size * random.normal(size=mixture.bends.shape) * earlier
    return mixture._replace(bends=bends, shares=random.uniform(1, 3, count)).take()


@given(SEEDS, st.integers(1, 14))
def test_a_straight_component_is_scipys(seed, size):
    random = np.random.default_rng(seed)
    _, (centre,), (root,), _ = random_mixture(random, size, 1)
    mixture, points = Mixture.straight(centre[None], root[None]), random.normal(size=(5, size))
    theirs = stats.multivariate_t(centre, root @ root.T, mixture.freedom)
    assert mixture.log_density(points) == pytest.approx(theirs.logpdf(points))


@given(SEEDS, st.integers(1, 14))
def test_bending_is_undone(seed, size):
    random = np.random.default_rng(seed)
    mixture, z = random_mixture(random, size), random.normal(size=(size, 5))
    points = mixture.centres[0, :, None] + mixture.roots[0] @ bent(z, mixture.bends[0])
    assert mixture.standardized(0, points) == pytest.approx(z)


def test_weighted_draws_integrate_a_known_density():
    random = np.random.default_rng(0)
    mixture = random_mixture(random, 3)
    points = mixture.draw(random, 100_000)
    logs = stats.norm(0, 0.7).logpdf(points).sum(axis=1) - mixture.log_density(points)
    assert np.exp(logs).mean() == pytest.approx(1.0, abs=0.03)


def test_one_component_fits_a_thin_parabola():
    random = np.random.default_rng(0)
    x, across = random.normal(size=(2, 300)) * [[1.0], [1e-3]]
    points = np.stack([x, 0.2 * x**2 + across], axis=1)
    mixture = Mixture.straight(np.zeros((1, 2)), np.eye(2)[None])
    for _ in range(3):
        mixture = refitted(random, mixture, points, np.ones(300))
    x, y = mixture.draw(random, 1000).T
    assert np.median(np.abs(y - 0.2 * x**2)) < 0.01


def test_the_moves_are_reversible_in_the_mixture():
    """Then a draw and its proposal are alike in distribution, and so are both orders of them."""
    random = np.random.default_rng(0)
    mixture = random_mixture(random, 3)
    components = _Components(mixture, np.linalg.inv(mixture.roots), mixture.log_peaks())
    components = jax.device_put(components)

    def propose(key, point):
        return _proposal(key, _Particle(point, 0.0, components.log_parts(point)), components, 0.7)

    before = mixture.draw(random, 50_000)
    after = np.asarray(
        jax.jit(jax.vmap(propose))(jax.random.split(jax.random.key(0), 50_000), before)
    )
    for measure in (mixture.log_density, *(lambda x, n=n: x[:, n] for n in range(3))):
        assert stats.ks_2samp(measure(before), measure(after)).statistic < 0.01
        assert np.mean(measure(after) > measure(before)) == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("shape", [0.3, 1.0])
def test_pareto_k_is_that_of_the_upper_tail(shape):
    weights = stats.genpareto(shape).rvs(100_000, random_state=0)
    assert pareto_k(weights) == pytest.approx(shape, abs=0.15)


def test_runs_that_disagree_are_worth_few_draws():
    runs = np.random.default_rng(0).normal(size=(8, 500, 2))
    ess, r_hat = agreement(runs)
    assert ess > 3000 and r_hat < 1.01
    runs[:4, :, 1] += 1
    ess, r_hat = agreement(runs)
    assert ess < 100 and r_hat > 1.05

"""Linear models, in which the truth's rise in cost is known for every draw of the noise."""

import jax
import numpy as np
import pytest

import stabjax as sj
from stabjax.base.pytree import replace
from stabjax.search.likelihood import Likelihood
from stabjax.uncertainty.noise import noise_at

X = np.arange(31.0)
# Like phase shifts: a few large data, each of which nearly fixes a parameter by itself.
DESIGN = np.stack([np.exp(-2 * X), np.exp(-X / 2)], axis=1)
SIGNAL = DESIGN @ [2.0, 1.0]


def allowances_and_rises(errors, padding=0):
    noise = np.random.default_rng(0).normal(0, errors, (1000, len(X)))
    absorbed = noise @ DESIGN @ np.linalg.pinv(DESIGN)
    problem = sj.Problem(lambda p: DESIGN @ p - SIGNAL, [0, 0], [5, 5], observed=SIGNAL)
    objective = problem.objective(sj.IRRS())
    likelihood = Likelihood.of_independent([objective.likelihood], len(X) + padding)
    signal = np.append(SIGNAL, np.ones(padding))
    objective = replace(objective, likelihood=replace(likelihood, signal=signal))
    jacobian = np.pad(DESIGN, [(0, padding), (0, 0)])

    def allowance(residuals):
        return noise_at(objective, residuals, jacobian).delta_chi2

    residuals = np.pad(absorbed - noise, [(0, 0), (0, padding)])
    traced = np.asarray(jax.jit(jax.vmap(allowance))(residuals))
    np.testing.assert_allclose([allowance(row) for row in residuals[:20]], traced[:20], rtol=1e-6)
    return traced, np.sum(absorbed**2, axis=1)


@pytest.mark.parametrize(
    "errors", [1e-3, 1e-3 * SIGNAL, 1e-3 * SIGNAL**0.5], ids=["even", "relative", "counting"]
)
def test_the_allowance_holds_the_truth_and_is_not_much_wider(errors):
    allowances, rises = allowances_and_rises(errors)
    assert np.mean(rises <= allowances) >= 0.93  # 95%, less three standard errors of 1000 draws
    assert np.median(allowances) < 2**2 * np.quantile(rises, 0.95)


def test_padding_changes_nothing():
    plain, padded = (allowances_and_rises(1e-3 * SIGNAL, padding)[0] for padding in (0, 9))
    np.testing.assert_allclose(padded, plain, rtol=1e-6)

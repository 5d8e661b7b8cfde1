"""What the driver adds around the rounds: known starts, polishing, and compiling once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import stabjax as sj
from stabjax.base.pytree import pytree
from stabjax.inversion.problem import AbstractProblem

KEY = jax.random.key(0)
SETTINGS = sj.IRRS.named("gradient", samples=100, starts=10, minimizers=4)


def roots(x, square, needle):
    """Fits at x = +-sqrt(square), and a better one in a dip too narrow to find by chance."""
    dip = jnp.exp(-(((x[0] - 0.123) / 1e-6) ** 2))
    return jnp.array([x[0] ** 2 - square, x[1] - 1, needle]) * (1 - dip)


def problem(square=4.0, needle=0.0):
    return sj.Problem(
        roots, [-3, -3], [3, 3], args=(square, needle), error=0.01, observed=[4, 1, 0]
    )


@pytree
class RoughAtFirst(AbstractProblem):
    is_a_draft = True

    def search_objective(self, settings):
        return problem(4.3).objective(settings)

    def refined(self, near):
        assert_allclose(np.abs(near[:, 0]), np.sqrt(4.3), rtol=1e-3)
        return problem(4.0)


def test_a_known_point_is_among_the_first_starts():
    assert sj.solve(KEY, problem(needle=0.1), SETTINGS).chi2 == pytest.approx(100)
    assert sj.solve(KEY, problem(needle=0.1), SETTINGS, known=[0.123, 1]).chi2 == 0
    with pytest.raises(sj.InputError, match="2 parameters"):
        sj.init(problem(), known=[[1, 2, 3]])


@pytest.mark.parametrize(("chance", "poor"), [(0.0011, False), (0.0009, True)])
def test_a_fit_is_poor_below_a_chance_of_one_in_a_thousand(chance, poor):
    needle = 0.01 * float(np.sqrt(stats.chi2.isf(chance, 1)))
    assert ("poor fit" in sj.solve(KEY, problem(needle=needle), SETTINGS).caveats) == poor


def test_every_family_of_a_rough_search_is_refitted_to_the_final_model():
    solution = sj.solve(KEY, RoughAtFirst(), SETTINGS)
    found = sorted(family.parameters["x1"] for family in solution.families)
    assert_allclose([found, np.abs(solution.minimizers[:2, 0])], [[-2, 2], [2, 2]], rtol=1e-5)
    assert_allclose(list(solution.errors.values()), [0.01 / 4, 0.01], rtol=1e-4)
    assert solution.chi2 < 1e-3

"""Standard errors, against NumPy's fit of a polynomial and against valleys of known shape."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stabjax as sj
from stabjax.search.domain import Domain
from stabjax.uncertainty import valley

T = np.linspace(1.0, 2.0, 20)
NOISE = np.random.default_rng(1).normal(size=20)


def model(x, y, bend):
    """A straight line; with `bend`, its slope is the cube of a parameter."""
    return jnp.where(bend, x[0] ** 3, x[0]) * T + x[1] - y


def fit(y, error=0.1, lower=(-5.0, -5.0), bend=False):
    problem = sj.Problem(model, lower, [5, 5], args=(y, bend), error=error, names=["m", "c"])
    search = sj.IRRS.named("gradient", samples=16, starts=4, minimizers=2)
    return sj.solve(jax.random.key(0), problem, search)


@pytest.mark.parametrize("scatter", [0.05, 0.13])
def test_the_covariance_of_a_line_is_scaled_up_but_never_down(scatter):
    y = 2 * T + 1 + scatter * NOISE / NOISE.std()
    solution = fit(y)
    scaling = "unscaled" if solution.chi2 < solution.freedom else True
    assert (scaling is True) == (scatter > 0.1)
    covariance = np.polyfit(T, y, 1, w=np.full(20, 10.0), cov=scaling)[1]
    assert np.allclose(solution.covariance, covariance, rtol=1e-6)
    assert solution.errors == pytest.approx(
        dict(zip("mc", np.diag(covariance) ** 0.5, strict=True))
    )
    assert solution.unreliable == {} and solution.families[0].errors == solution.errors


def test_the_report_answers_first_and_explains_its_intervals():
    solution = fit(2 * T + 1)
    text = solution.details()
    assert text.startswith(solution.meaning) and "One solution fits" in solution.meaning
    # The slope's error is 0.1 / (sqrt(20) std(T)), and the correlation is -mean(T) / rms(T).
    assert "2.000 ± 0.074" in text and "m and c -0.98" in text
    assert "(68%)" in text and "95% for all parameters at once, or 2.4 standard errors" in text
    assert "<td>2.000 ± 0.074</td>" in solution._repr_html_() and "*" not in text
    assert pickle.loads(pickle.dumps(solution)) == solution


def test_an_error_at_a_bound_is_marked():
    solution = fit(2 * T + 1, lower=(2.05, -5.0))
    assert solution.unreliable == {"m": valley.AT_BOUND, "c": valley.TIED}
    assert "2.050 ± 0.074 *" in solution.details() and "At a bound: m" in solution.details()
    assert "2.050 (2.050 to 2.1" in str(solution)


def test_an_error_in_a_bent_valley_is_marked():
    assert fit(0.1 * T + 1, bend=True).unreliable == {"m": valley.NOT_QUADRATIC}
    assert fit(8 * T + 1, bend=True).unreliable == {}


@given(st.lists(st.integers(-20, 20), min_size=4, max_size=4))
def test_parameters_that_only_act_together_are_undetermined_in_any_units(decades):
    units = 10.0 ** np.array(decades)
    jacobian = np.column_stack([T, np.ones(20), T**2, 3 * T**2]) / units
    box, origin = Domain(-1e3 * units, 1e3 * units, tuple("abcd")), np.zeros(4)
    found = valley.measure_valley(
        box, origin, origin == 0, jacobian.T @ jacobian, 1.0, 4.0, origin[None]
    )
    errors = np.diag(found.covariance) ** 0.5 / units
    parabola = np.diag(np.polyfit(T, NOISE, 2, cov="unscaled")[1]) ** 0.5
    assert np.allclose(errors, [*parabola[1:], np.inf, np.inf], rtol=1e-6)
    assert [valley.REASONS[n] for n in found.doubts[2:]] == 2 * [valley.UNDETERMINED]

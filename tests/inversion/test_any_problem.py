"""A `Problem` under transformations, in batches, in files and in figures.

The model is a straight line or a decay, whose least-squares fits NumPy and SciPy give.
"""

import dataclasses
import json
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.optimize import least_squares

import stabjax as sj
from stabjax.base.slopes import completed

KEY, T, ERROR = jax.random.key(0), np.linspace(0.0, 2.0, 12), 0.01
DESIGN = np.column_stack([np.ones(12), T, T**2])
ROWS = np.random.default_rng(0).normal(DESIGN @ [1.0, 2.0, -0.5], ERROR, (5, 12))
QUICK = sj.IRRS.named("gradient", samples=64, starts=8, minimizers=3)


def parabola(x, measured):
    return x["offset"] + DESIGN[:, 1:] @ x["slopes"] - measured


def problem(measured):
    upper = {"offset": 5.0, "slopes": np.full(2, 5.0)}
    return sj.Problem(parabola, -5.0, upper, args=(measured,), error=ERROR)


def exact(measured):
    return np.linalg.lstsq(DESIGN, measured.T)[0].T


@pytest.fixture(scope="module")
def solution():
    return sj.solve(KEY, problem(ROWS[0]), QUICK)


@pytest.fixture(scope="module")
def batch():
    return sj.invert_batch(jax.random.split(KEY, 5), [*map(problem, ROWS)], QUICK)


def test_bounds_may_be_a_pytree(solution):
    assert list(solution.parameters) == ["offset", "slopes[0]", "slopes[1]"]
    np.testing.assert_allclose(solution.parameters["slopes"], exact(ROWS[0])[1:], rtol=1e-6)
    errors = ERROR * np.diag(np.linalg.inv(DESIGN.T @ DESIGN)) ** 0.5 * solution.noise.level
    np.testing.assert_allclose(solution.errors["slopes"], errors[1:], rtol=1e-4)


class Line(NamedTuple):
    slope: float
    offset: np.ndarray


@pytest.mark.parametrize(
    ("upper", "names"),
    [
        (Line(1.0, np.ones(2)), ["slope", "offset[0]", "offset[1]"]),
        ({"b": 1.0, "a": {"w": np.ones((1, 2))}}, ["a.w[0,0]", "a.w[0,1]", "b"]),
        ((np.ones(2), np.ones(1)), ["x.0[0]", "x.0[1]", "x.1[0]"]),
        (np.ones((3, 1)), ["x[0,0]", "x[1,0]", "x[2,0]"]),
    ],
)
def test_a_point_is_in_the_order_of_ravel_pytree(upper, names):
    own, point = sj.Problem(lambda x: ravel_pytree(x)[0], 0.0, upper), np.array([0.1, 0.2, 0.3])
    assert list(own.box.names) == names
    np.testing.assert_array_equal(own.objective(QUICK).residuals(point), point)


@pytest.mark.parametrize(
    ("lower", "upper", "words"),
    [
        ({"a": 0.0}, {"b": 1.0}, "differ in shape"),
        ({"a": np.zeros(2)}, {"a": np.ones(3)}, "differ in shape"),
        ({"a": 2.0}, {"a": 1.0}, "below its upper"),
        ([0.0, 0.0], [1.0], "one bound for each"),
        (0.0, 1.0, "one bound for each"),
    ],
)
def test_bounds_that_do_not_match_are_refused(lower, upper, words):
    with pytest.raises(sj.InputError, match=words):
        sj.Problem(lambda x: jnp.zeros(2), lower, upper)


def test_estimate_gives_what_solve_does(solution):
    found = sj.estimate(KEY, problem(ROWS[0]), QUICK)
    np.testing.assert_allclose(found.parameters["slopes"], solution.parameters["slopes"])
    assert found.stable == (solution.status == "stable") and found.potential is None
    with pytest.raises(sj.InputError, match="only a method"):
        sj.estimate(KEY, problem(ROWS[0]), error_model="auto")


@pytest.mark.slow
def test_estimate_is_mapped_and_differentiated_in_data_that_the_function_closes_over():
    def best(measured):
        closed = sj.Problem(lambda x: DESIGN @ x - measured, [-5] * 3, [5] * 3, error=ERROR)
        return (sj.estimate(KEY, closed, QUICK).point,) * 2

    slopes, points = jax.jit(jax.vmap(jax.jacrev(best, has_aux=True)))(ROWS[:2])
    np.testing.assert_allclose(points, exact(ROWS[:2]), rtol=1e-6)
    np.testing.assert_allclose(slopes, [np.linalg.pinv(DESIGN)] * 2, atol=1e-7)


def test_a_batch_has_each_rows_own_solution(batch):
    np.testing.assert_allclose(batch.estimate.point, exact(ROWS), rtol=1e-6)
    assert batch.estimate.parameters["slopes"].shape == (5, 2)
    misses = (DESIGN @ exact(ROWS[3]) - ROWS[3]) / ERROR
    np.testing.assert_allclose(batch[3].residuals, misses, atol=1e-4)
    assert batch.columns()["offset"] == batch.estimate.parameters["offset"].tolist()
    assert "5 results" in str(batch) and "offset" in str(batch[0])


def test_a_batch_may_come_from_vmap_in_any_shape(batch):
    problems = jax.vmap(jax.vmap(problem))(ROWS[:4].reshape(2, 2, -1))
    grid = sj.invert_batch(jax.random.split(KEY, 5)[:4], problems, QUICK)
    assert grid.shape == (2, 2) and grid[1, 0] == batch[2]


@pytest.mark.slow
def test_rows_differ_in_their_bounds_and_one_fails_alone(tmp_path):
    def closed(measured, top):
        upper = {"offset": top, "slopes": np.full(2, 5.0)}
        return sj.Problem(lambda x: parabola(x, measured), -5.0, upper, error=ERROR)

    problems = [closed(ROWS[0], 5.0), closed(ROWS[1], 0.9), closed(ROWS[2] * np.nan, 5.0)]
    call = jax.random.split(KEY, 3), problems, dataclasses.replace(QUICK, max_rounds=5)
    results = sj.invert_batch(*call, checkpoint=tmp_path)
    np.testing.assert_allclose(results[0].point, exact(ROWS[0]), rtol=1e-6)
    assert "at a bound" in results[1].caveats and results[1].parameters["offset"] == 0.9
    assert results[2].status == "failed" and "no finite value" in results[2].warnings[0]
    assert sj.invert_batch(*call, checkpoint=tmp_path) == results
    with pytest.raises(sj.InputError, match="other data"):
        sj.invert_batch(call[0], problems[::-1], call[2], checkpoint=tmp_path)


def test_solutions_and_batches_are_saved_whole(solution, batch, tmp_path):
    for found in (solution, batch, batch[[4, 1]], sj.Results([solution, batch[1]])):
        sj.save(found, tmp_path / "saved")
        loaded = sj.load(tmp_path / "saved")
        assert loaded == found and str(loaded) == str(found)
    np.testing.assert_array_equal(loaded[0].parameters["slopes"], solution.parameters["slopes"])


@pytest.mark.parametrize("member", ["names", "lower", "parts"])
def test_a_damaged_box_is_named(solution, tmp_path, member):
    sj.save(solution, path := tmp_path / "saved.json")
    document = json.loads(path.read_text())
    document["box"][member] = {} if member == "parts" else document["box"][member][1:]
    path.write_text(json.dumps(document))
    with pytest.raises(sj.InputError, match=r"damaged \(box"):
        sj.load(path)


def test_a_solution_is_drawn(solution, batch):
    plt = pytest.importorskip("matplotlib.pyplot")
    np.testing.assert_allclose(
        sj.plot.residuals(solution).lines[1].get_ydata(), -solution.residuals
    )
    assert len(sj.plot.report(batch[0]).axes) == 4
    mesh = sj.plot.misfit_map(solution, "offset", "slopes[0]", xlim=(-1, 1), points=3).collections[
        0
    ]
    corner = np.sum((DESIGN @ [-1, -5, solution.point[2]] - ROWS[0]) ** 2) / ERROR**2
    assert mesh.get_array()[0, 0] == pytest.approx(corner)
    with pytest.raises(sj.InputError, match="lost its problem"):
        sj.plot.misfit_map(batch[0], "offset", "slopes[0]")
    with pytest.raises(sj.InputError, match="no potential"):
        sj.plot.potential(solution)
    plt.close("all")


# Models that JAX cannot differentiate forward.

DECAY = np.random.default_rng(1).normal(2 * np.exp(-1.5 * T), ERROR)


def plain(x):
    return x[0] * jnp.exp(-x[1] * T)


in_reverse = jax.custom_vjp(plain)
in_reverse.defvjp(lambda x: (plain(x), x), lambda x, change: jax.vjp(plain, x)[1](change))


def outside(x):
    """It has no `vmap_method`, and no value beyond the box."""

    def with_numpy(x):
        x = np.asarray(x)
        return x[0] * np.exp(-x[1] * T) * (np.nan if (x < 0).any() else 1.0)

    return jax.pure_callback(with_numpy, jax.ShapeDtypeStruct(T.shape, float), x)


def by_diffrax(x):
    diffrax = pytest.importorskip("diffrax")
    term, times = diffrax.ODETerm(lambda t, y, rate: -rate * y), diffrax.SaveAt(ts=T)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 2.0, 0.05, x[0], x[1], saveat=times).ys


def test_rules_that_read_other_constants_are_other_functions():
    def scaled_by(factors):
        model = jax.custom_vjp(lambda x: factors * x)
        model.defvjp(lambda x: (factors * x, None), lambda _, change: (factors * change,))
        return sj.Problem(model, [0, 0], [1, 1], error=1.0, observed=[1, 1]).objective(QUICK)

    for factors in ([1.0, 2.0], [3.0, 4.0]):
        _, jacobian = scaled_by(np.array(factors)).linearize(np.ones(2))
        np.testing.assert_array_equal(jacobian, np.diag(factors))


@pytest.mark.parametrize("model", [in_reverse, outside])
@pytest.mark.parametrize("point", [[2.0, 1.5], [1.0, 0.0]])
def test_completed_derivatives_are_those_of_the_formula(model, point):
    arguments = np.array(point), np.zeros(2), np.full(2, 4.0), np.array(3.0)
    whole = completed(lambda x, lower, upper, scale: scale * model(x), *arguments)
    slopes = jax.jacfwd(whole, (0, 3))(*arguments)
    np.testing.assert_allclose(slopes[0], 3 * jax.jacfwd(plain)(arguments[0]), rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(slopes[1], plain(arguments[0]), rtol=1e-6)


@pytest.mark.parametrize(
    "model",
    [in_reverse, *(pytest.param(one, marks=pytest.mark.slow) for one in (outside, by_diffrax))],
)
def test_any_model_is_fitted_as_scipy_fits_its_formula(model):
    found = sj.solve(
        KEY, sj.Problem(lambda x: model(x) - DECAY, [0, 0], [4, 4], error=ERROR), QUICK
    )
    fit = least_squares(lambda x: (x[0] * np.exp(-x[1] * T) - DECAY) / ERROR, [1, 1], xtol=1e-14)
    np.testing.assert_allclose(found.point, fit.x, rtol=1e-5)
    covariance = np.linalg.inv(fit.jac.T @ fit.jac) * found.noise.level**2
    np.testing.assert_allclose(found.covariance, covariance, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("model", [by_diffrax, outside])
def test_such_a_fit_has_its_derivative(model):
    def rate(measured):
        own = sj.Problem(lambda x: model(x) - measured, [0, 0], [4, 4], error=ERROR)
        return sj.estimate(KEY, own, QUICK).point[1]

    def by_scipy(measured):
        precise = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "3-point"}
        return least_squares(lambda x: x[0] * np.exp(-x[1] * T) - measured, [2, 1], **precise).x[1]

    slopes = [
        (by_scipy(DECAY + step) - by_scipy(DECAY - step)) / 2e-3 for step in 1e-3 * np.eye(12)
    ]
    np.testing.assert_allclose(jax.jit(jax.grad(rate))(DECAY), slopes, atol=1e-3)

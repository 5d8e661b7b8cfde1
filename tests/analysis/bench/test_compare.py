"""The bench, on problems whose minima are known in closed form."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import stabjax as sj
from stabjax.analysis.bench.study import Run, stacked

KEY = jax.random.key(0)


def rosenbrock(x, centre):
    """It is least, and 0, at (centre, centre^2)."""
    return jnp.array([10 * (x[1] - x[0] ** 2), centre - x[0]])


PROBLEMS = [
    sj.Problem(rosenbrock, [-2, -2], [2, 2], args=(np.array(c),), error=1.0) for c in (1.0, -0.5)
]
MINIMA = np.array([[1.0, 1.0], [-0.5, 0.25]])


def least_squares(residuals, start, lower, upper):
    return optimize.least_squares(residuals, start, residuals.jacobian, (lower, upper)).x


def liar(key, objective, start):
    """Five values, a gradient and a Jacobian, of which it reports none."""
    trials = jax.vmap(objective.project)(start + jnp.linspace(0, 0.2, 5)[:, None])
    point = trials[jnp.argmin(jax.vmap(objective.cost)(trials))]
    point = objective.project(point - 1e-4 * jax.grad(objective.cost)(point))
    residuals, jacobian = objective.linearize(point)
    return sj.Descent(objective.project(point - 1e-4 * residuals @ jacobian))


@dataclass(frozen=True)
class Endless(sj.Stepwise):
    def begin(self, key, objective, start):
        return start

    def advance(self, objective, point):
        return objective.project(point + 1e-6 * jnp.sin(objective.cost(point))), False

    def outcome(self, point):
        return sj.Descent(point)


def endless(residuals, start, lower, upper):
    while True:
        try:
            residuals(start)
        except Exception:
            continue


@pytest.fixture(scope="module")
def study():
    methods = {
        "lm": sj.LevenbergMarquardt(),
        "model": sj.ModelBased(),
        "bfgs": sj.Optimistix(optimistix.BFGS(1e-10, 1e-10)),
        "scipy": sj.OnHost(least_squares),
        "$liar <b>": liar,
    }
    return sj.compare_methods(KEY, PROBLEMS, methods, starts=3, samples=1)


def test_every_method_reaches_the_minima_from_the_same_starts(study):
    first = [
        [np.sum(rosenbrock(x, c) ** 2) for x in row]
        for row, c in zip(study.starts, (1, -0.5), strict=True)
    ]
    assert_allclose(study.first_costs, first)
    for name in ("lm", "model", "scipy"):
        assert_allclose(study.points[name] - MINIMA[:, None], 0, atol=1e-3, err_msg=name)
        assert_allclose(study.costs[name][..., 0], first)
        assert np.all(np.diff(study.costs[name]) <= 0)
        assert np.all(study.evaluations_to(1e-6)[name] <= study.evaluations[name])
    assert np.isinf(study.evaluations_to(1e-6)["$liar <b>"]).all()


def test_optimistix_takes_the_steps_that_it_takes_alone(study):
    size = PROBLEMS[0].objective(sj.IRRS()).typical_cost

    def cost(angles, _):
        return jnp.sum(rosenbrock(2 * jnp.sin(angles), 1.0) ** 2) / size

    alone = optimistix.minimise(
        cost, optimistix.BFGS(1e-10, 1e-10), np.arcsin(study.starts[0, 0] / 2)
    )
    assert_allclose(study.points["bfgs"][0, 0], 2 * np.sin(alone.value), atol=1e-8)
    assert abs(study.evaluations["bfgs"][0, 0] - alone.stats["num_steps"]) <= 2  # by rounding


def test_the_bench_counts_and_keeps_the_kinds_apart(study):
    kinds = study.values, study.gradients, study.jacobians, study.evaluations
    assert [set(kind["$liar <b>"].flat) for kind in kinds] == [{5}, {1}, {1}, {7}]
    assert_array_equal(study.gradients["bfgs"], study.evaluations["bfgs"])
    assert_array_equal(study.values["model"], study.evaluations["model"])
    own = optimize.least_squares(
        lambda x: rosenbrock(x, 1.0),
        study.starts[0, 0],
        lambda x: [[-20 * x[0], 10], [-1, 0]],
        (-2, 2),
    )
    assert (study.evaluations["scipy"][0, 0], study.jacobians["scipy"][0, 0]) == (
        own.nfev,
        own.njev,
    )
    assert_array_equal(study.compile_seconds["lm"] > 0, [True, False])  # one program serves both


@pytest.mark.parametrize(
    "method",
    [sj.Powell(sweeps=2), sj.LevenbergMarquardt(differences=True), sj.ModelBased()],
    ids=lambda method: type(method).__name__,
)
def test_our_own_methods_report_what_the_bench_counts(method):
    start = np.array([-1.2, 1.0])
    study = sj.compare_methods(KEY, PROBLEMS[0], {"own": method}, [start])
    own = jax.jit(method.__call__)(KEY, PROBLEMS[0].objective(sj.IRRS()), start)
    assert study.values["own"] == study.evaluations["own"] == own.evaluations


def test_a_budget_stops_a_method_that_never_ends():
    methods = {"jax": Endless(), "numpy": sj.OnHost(endless), "plain": liar}
    study = sj.compare_methods(KEY, PROBLEMS, methods, starts=2, budget=6)
    for name in methods:
        assert np.all(study.evaluations[name] == 6) and not study.failed[name].any()


def test_a_method_that_fails_fails_that_start_alone():
    def fickle(residuals, start, lower, upper):
        end = least_squares(residuals, start, lower, upper)
        return end if start[0] < 0 else 1 / 0

    methods = {
        "ZeroDivisionError": sj.OnHost(fickle),
        "asked for x1 = 3, outside the box": sj.OnHost(lambda r, x, low, high: r(high + 1)),
        "not 2 numbers": sj.OnHost(lambda *_: None),
        "ended at x1 = NaN": lambda key, objective, x: sj.Descent(x * jnp.nan),
        "ended at x1 = -3, outside": lambda key, objective, x: sj.Descent(objective.lower - 1),
        "must return sj.Descent": lambda key, objective, x: x,
        "a minimiser or a least-squares solver": sj.Optimistix(optimistix.Newton(1e-8, 1e-8)),
    }
    study = sj.compare_methods(KEY, PROBLEMS[0], methods, [[1.5, 0.0], [-1.5, 0.0]])
    for reason in methods:
        assert reason in study.failures[reason][0, 0] and study.failures[reason][0, 0] in str(study)
        assert np.isinf(study.evaluations_to(0.5)[reason][0, 0])
    assert_allclose(study.points["ZeroDivisionError"][0, 1], [1, 1], atol=1e-6)
    assert list(study.failed["ZeroDivisionError"][0]) == [True, False]


@given(
    st.lists(st.lists(st.floats(0, 10), min_size=1, max_size=6), min_size=2, max_size=2),
    st.floats(0, 0.9),
)
def test_evaluations_to_is_more_and_wilds_test(traces, tau):
    def run(trace):
        costs, spent = np.minimum.accumulate([10.0, *trace]), np.arange(len(trace) + 1)
        work = np.outer(spent, [1, 0, 1, 0])
        return stacked([[Run(costs, work, work[-1], np.zeros(3), "", 0.0, 0.0, False, False)]])

    runs = {str(n): run(trace) for n, trace in enumerate(traces)}
    study = sj.Study(("0",), np.array([3]), np.zeros((1, 1, 3)), None, False, runs)
    best = min(map(min, traces))
    for name, trace in zip(runs, traces, strict=True):
        passed = [n for n, cost in enumerate(trace, 1) if cost <= best + tau * (10 - best)]
        assert study.evaluations_to(tau)[name] == min(passed, default=np.inf)
        if best < 9:
            assert study.evaluations_to(tau, "differences")[name] == 4 * min(passed, default=np.inf)


def test_a_study_is_a_table_and_is_saved_whole(study, tmp_path):
    frame = pd.DataFrame(study.columns()).set_index(["method", "problem", "start"])
    assert frame.evaluations["model", "1", 2] == study.evaluations["model"][1, 2]
    assert "$liar &lt;b&gt;" in study._repr_html_()
    sj.save(study, path := tmp_path / "study.npz")
    assert sj.load(path) == study
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(sj.InputError, match=r"study\.npz"):
        sj.load(path)


def test_the_profiles_are_those_of_their_definitions(study):
    from matplotlib import pyplot

    needed = study.evaluations_to(1e-3)
    fewest = np.min([*needed.values()], axis=0)
    for draw, unit in ((sj.plot.data_profile, 3), (sj.plot.performance_profile, fewest)):
        for line, counts in zip(draw(study, tau=1e-3).lines, needed.values(), strict=True):
            assert_allclose(
                line.get_ydata(), [np.mean(counts / unit <= x) for x in line.get_xdata()]
            )
    ax = sj.plot.convergence(study, problem=1)
    # Levenberg-Marquardt stops under a chi2 of 1e-7.
    left = 1e-7 / np.median(study.first_costs[1])
    assert_allclose(ax.lines[0].get_ydata()[[0, -1]], [1, 0], atol=left)
    ax.figure.canvas.draw()
    pyplot.close("all")


def test_whole_searches_are_judged_against_the_truth():
    def search(method):
        return sj.IRRS(samples=100, starts=8, minimizers=2, local=method)

    methods = {"lm": search(sj.LevenbergMarquardt()), "scipy": search(sj.OnHost(least_squares))}
    truths = [MINIMA[0], MINIMA[0]]  # the second is not that problem's
    precise = [
        sj.Problem(rosenbrock, [-2, -2], [2, 2], args=(np.array(c),), error=1e-3)
        for c in (1.0, -0.5)
    ]
    study = sj.compare_methods(KEY, precise, methods, starts=2, truths=truths)
    for name in methods:
        assert np.all(study.rounds_to(1e-8)[name] == 1) and study.jacobians[name].all()
        assert_array_equal(study.right[name], [[True, True], [False, False]])
    assert "stable and wrong" in str(study)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((PROBLEMS, {"a": sj.Powell(), "b": "hybrid"}), "local methods with one another"),
        ((PROBLEMS, {"a": sj.Powell}), "not a local method"),
        ((PROBLEMS, [sj.Powell()]), "dict by name"),
        (([rosenbrock], {"a": sj.Powell()}), "at least one problem"),
        ((PROBLEMS, {"a": sj.Powell()}, [[0.0, 5.0]]), "within its box"),
        ((PROBLEMS, {"a": sj.Powell()}, 2, 0), "budget"),
    ],
)
def test_bad_arguments_are_refused_before_any_run(arguments, message):
    with pytest.raises(sj.InputError, match=message):
        sj.compare_methods(KEY, *arguments)


@pytest.mark.slow
def test_on_layers_the_model_needs_a_quarter_of_powells_evaluations_and_about_dfols_s(
    space, measure
):
    import dfols

    def peer(residuals, start, lower, upper):
        options = {"scaling_within_bounds": True, "rhobeg": 0.03, "do_logging": False}
        return dfols.solve(residuals, start, bounds=(lower, upper), **options).x

    truth = np.array([3.0, 6.0, -8.0, -3.0])
    problem = sj.ScatteringProblem(measure(sj.Layers(truth[:2], truth[2:]), 2.0, 0.01), space)
    starts = truth + np.random.default_rng(0).normal(0, 0.1, (5, 4))
    methods = {"model": sj.ModelBased(), "powell": sj.Powell(), "peer": sj.OnHost(peer)}
    needed = sj.compare_methods(KEY, problem, methods, starts).evaluations_to(1e-6)
    model, powell, peer = map(np.median, needed.values())
    assert model < powell / 4 and model < 1.5 * peer < np.inf

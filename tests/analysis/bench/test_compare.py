"""The bench, on problems whose minima are known in closed form."""

from dataclasses import dataclass

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from jax.scipy.sparse.linalg import cg
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import stabjax as sj
from stabjax.analysis.bench.study import Run, stacked

KEY = jax.random.key(0)


def rosenbrock(x, centre):
    """It is least, and 0, at (centre, centre^2)."""
    return jnp.array([10 * (x[1] - x[0] ** 2), centre - x[0]])


PROBLEMS = [
    sj.Problem(rosenbrock, [-2, -2], [2, 2], args=(np.array(c),), error=1.0) for c in (1.0, -0.5)
]
BOWL = sj.Problem(lambda x: x - np.array([0.3, 0.6]), [0, 0], [1, 1])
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

    for n, start in enumerate(study.starts[0]):  # which do not wait for one another
        alone = optimistix.minimise(cost, optimistix.BFGS(1e-10, 1e-10), np.arcsin(start / 2))
        assert_allclose(study.points["bfgs"][0, n], 2 * np.sin(alone.value), atol=1e-8)
        assert abs(study.evaluations["bfgs"][0, n] - alone.stats["num_steps"]) <= 2  # by rounding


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


def test_each_start_is_counted_through_its_own_loops_and_branches():
    def method(key, objective, start):
        """A value in each test of a loop that steps left, and a gradient in each of its passes."""

        def step(x):
            return x + 0 * jax.grad(objective.cost)(x) - np.array([0.25, 0.0])

        x = lax.while_loop(lambda x: (objective.cost(x) >= 0) & (x[0] > 0), step, start)
        x = lax.cond(x[1] > 0, lambda: x + 0 * jax.jit(objective.linearize)(x)[0], lambda: x)
        _, costs = lax.scan(lambda x, y: (x, objective.cost(x + y)), x, jnp.zeros((3, 2)))
        return sj.Descent(x + 0 * costs.sum())

    starts = np.random.default_rng(0).uniform(-1, 2, (600, 2))  # more than run at once
    study = sj.compare_methods(KEY, PROBLEMS[0], {"own": method}, starts)
    passes = np.maximum(np.ceil(starts[:, 0] / 0.25), 0)
    assert_array_equal(study.gradients["own"][0], passes)
    assert_array_equal(study.values["own"][0], passes + 1 + 3)
    assert_array_equal(study.jacobians["own"][0], starts[:, 1] > 0)
    assert_allclose(study.points["own"][0, :, 0], starts[:, 0] - 0.25 * passes)


def test_evaluations_within_conjugate_gradients_are_counted():
    def newton(key, objective, start):
        slope = jax.grad(objective.cost)
        step, _ = cg(lambda v: jax.jvp(slope, (start,), (v,))[1], slope(start))
        return sj.Descent(start - step)

    study = sj.compare_methods(KEY, BOWL, {"newton": newton}, [[0.9, 0.1]])
    assert_allclose(study.points["newton"][0, 0], [0.3, 0.6])
    assert study.gradients["newton"] == 3  # the slope, the first residual, and one iteration


def test_a_method_is_known_by_what_it_does_now():
    ends = []

    def method(key, objective, start):
        return sj.Descent(jnp.full(2, ends[-1]))

    for end in (0.2, 0.4):
        ends.append(end)
        assert_allclose(sj.compare_methods(KEY, BOWL, {"own": method}, 1).points["own"], end)


@pytest.mark.parametrize("budget", [6, 10_000])  # the second is longer than a log is at first
def test_a_budget_stops_a_method_that_never_ends(budget):
    def plain(key, objective, start):
        return Endless()(key, objective, start)

    methods = {"steps": Endless(), "plain": plain}
    methods |= {"numpy": sj.OnHost(endless), "no loop": liar} if budget < 7 else {}
    study = sj.compare_methods(KEY, PROBLEMS, methods, starts=2, budget=budget)
    for name in methods:
        assert np.all(study.evaluations[name] == budget) and not study.failed[name].any()


def test_a_budget_replaces_a_default_limit_but_not_the_users():
    slow = optax.adam(1e-5)
    methods = {"default": sj.Optax(slow), "own": sj.Optax(slow, steps=29)}
    valley = sj.Problem(lambda x: jnp.append(1e4 * (x[1] - x[0] ** 2), 1 - x[0]), [-2, -2], [2, 2])
    methods["lm"] = sj.LevenbergMarquardt(differences=True)
    spent = sj.compare_methods(KEY, valley, methods, [[-1.2, 1.44]], budget=300).evaluations
    assert {name: count.item() for name, count in spent.items()} == {
        "default": 300,
        "own": 30,
        "lm": 300,
    }


def test_a_method_is_credited_with_the_point_where_it_ends():
    """One step of Gauss and Newton solves a linear problem, and uses up this budget."""

    def in_numpy(residuals, start, lower, upper):
        here = residuals(start)
        return start - np.linalg.solve(residuals.jacobian(start), here)

    def in_jax(key, objective, start):
        here, jacobian = objective.linearize(start)
        return sj.Descent(start - jacobian.T @ here)

    methods = {"numpy": sj.OnHost(in_numpy), "jax": in_jax}
    study = sj.compare_methods(KEY, BOWL, methods, [[0.9, 0.1]], budget=1)
    for name in methods:
        assert study.final_costs[name] < 1e-20
        assert study.evaluations[name] == study.evaluations_to(1e-6)[name] == 1


def two_valleys(x):
    """chi2 is 0 at x = 1. It has a false minimum of 839 at x = -1/2 - sqrt(1/8)."""
    return jnp.append(30 * (x**2 - 1), 15 * (x - 1))


def test_a_false_minimum_is_named_and_with_the_truth_is_not_solved():
    problem, lm = sj.Problem(two_valleys, [-2], [2], error=1.0), {"lm": sj.LevenbergMarquardt()}
    problems, starts = {"left": problem, "both": problem}, [[[-1.5], [-1.2]], [[-1.5], [1.5]]]
    blind = sj.compare_methods(KEY, problems, lm, starts)
    false = np.sum(two_valleys(np.array([-0.5 - 0.125**0.5])) ** 2)
    assert_allclose(blind.reached, [false, 0], atol=1e-3)
    assert_allclose(blind.poor_costs, stats.chi2.isf(1e-3, 1))
    assert "poor fit on these problems: left. A start may" in str(blind)
    assert f"{false:.5g}" in str(blind)

    study = sj.compare_methods(KEY, problems, lm, starts, truths=np.ones((2, 1)))
    assert_array_equal(study.solved()["lm"], [[False, False], [False, True]])
    shares = pd.DataFrame(study.columns()).groupby("problem").solved.mean()
    assert shares.to_dict() == {"left": 0.0, "both": 0.5}


def test_a_true_potential_has_the_chi2_of_the_noise_even_outside_the_space():
    truth, noise = sj.Layers([1.0, 2.0], [-3.0, -1.0]), np.random.default_rng(0).normal(size=(2, 9))
    data = [
        sj.PhaseShifts(sj.phase_shifts(truth, k, 8) + 0.01 * own, k, error=0.01)
        for k, own in zip((1.0, 2.0), noise, strict=True)
    ]
    problem = sj.ScatteringProblem(data, sj.LayerSpace(1, 1.5, (-5.0, 0.0)))
    stay = {"stay": sj.OnHost(lambda residuals, start, lower, upper: start)}
    study = sj.compare_methods(KEY, problem, stay, 1, truths=[truth])
    assert_allclose(study.best, np.sum(noise**2))


def test_the_bench_needs_no_cpu_backend(monkeypatch):
    """JAX's callbacks need one, and under JAX_PLATFORMS=cuda there is none."""
    from jax._src import xla_bridge

    def local_devices(process_index=None, backend=None, real=xla_bridge.local_devices):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu.")
        return real(process_index, backend)

    monkeypatch.setattr(xla_bridge, "local_devices", local_devices)
    monkeypatch.setattr(jax, "local_devices", local_devices)
    solver = optimistix.LevenbergMarquardt(1e-8, 1e-8)
    methods = {"ours": sj.LevenbergMarquardt(), "theirs": sj.Optimistix(solver)}
    for ends in sj.compare_methods(KEY, BOWL, methods, [[0.9, 0.1]]).points.values():
        assert_allclose(ends[0, 0], [0.3, 0.6], atol=1e-6)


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
        "asked for x2 = 2.5": lambda key, objective, x: sj.Descent(
            x + objective.cost(x.at[1].set(2.5))
        ),
        "must return sj.Descent": lambda key, objective, x: x,
        "a minimiser or a least-squares solver": sj.Optimistix(optimistix.Newton(1e-8, 1e-8)),
    }
    study = sj.compare_methods(KEY, PROBLEMS[0], methods, [[1.5, 0.0], [-1.5, 0.0]])
    for reason in methods:
        assert reason in study.failures[reason][0, 0]
        assert study.failures[reason][0, 0] in " ".join(str(study).split())  # lines are wrapped
        assert np.isinf(study.evaluations_to(0.5)[reason][0, 0])
    assert_allclose(study.points["ZeroDivisionError"][0, 1], [1, 1], atol=1e-6)
    assert list(study.failed["ZeroDivisionError"][0]) == [True, False]


def test_an_error_at_run_time_fails_that_start_alone():
    def method(key, objective, start):
        return sj.Descent(equinox.error_if(start, start[0] > 0.5, "too far right"))

    study = sj.compare_methods(KEY, BOWL, {"own": method}, [[0.9, 0.1], [0.1, 0.1]])
    assert list(study.failed["own"][0]) == [True, False]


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
    methods["wrapped"] = search(lambda *task: sj.Descent(sj.LevenbergMarquardt()(*task).point))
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


@pytest.mark.parametrize(
    "truths", [MINIMA[:1], MINIMA[0], [sj.Layers([1.0], [-1.0])] * 2, {"0": 1.0, "1": 1.0}]
)
def test_truths_that_do_not_suit_the_problems_are_refused(truths):
    with pytest.raises(sj.InputError, match="truth"):
        sj.compare_methods(KEY, PROBLEMS, {"a": sj.Powell()}, 1, truths=truths)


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

"""What people do in a notebook: change a constant, run a cell again, or add a partial wave."""

import collections
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import stabjax as sj
from stabjax.base.functions import traced_once

KEY = jax.random.key(0)
SMALL = {"samples": 200, "starts": 10, "minimizers": 4}
width = 1.5


def gaussian(r, V):
    return -V * jnp.exp(-((r / width) ** 2))


def set_width(monkeypatch, value):
    monkeypatch.setitem(globals(), "width", value)


# Whatever a function reads.


def digest(function):
    return traced_once(function, function, np.ones(2)).digest


def test_a_function_is_known_by_all_that_it_reads_and_by_nothing_else():
    box = types.SimpleNamespace(number=1.0, table=np.zeros(5000), slope=1.0, power=2)

    @jax.custom_jvp
    def with_a_rule(x):
        return x

    with_a_rule.defjvp(lambda x, dx: (x[0], box.slope * dx[0]))

    def define():
        def function(x):
            looped = jax.lax.fori_loop(0, 2, lambda _, y: y * box.number, x)
            return with_a_rule(looped) ** box.power + jnp.asarray(box.table).sum()

        return function

    digests = [digest(define())]
    assert digest(define()) == digests[0]
    for change in ({"number": np.nextafter(1.0, 2)}, {"power": 3}):
        vars(box).update(change)
        digests.append(digest(define()))
    box.table[2500] = 1.0
    digests.append(digest(define()))
    assert len(set(digests)) == 4


def test_a_rule_for_the_derivative_counts_too():
    def define(slope):
        function = jax.custom_jvp(lambda x: x)
        function.defjvp(lambda x, dx: (x[0], slope * dx[0]))
        return function

    assert digest(define(1.0)) == digest(define(1.0)) != digest(define(2.0))


def test_two_callbacks_are_not_mistaken_for_each_other():
    def define(factor):
        return lambda x: jax.pure_callback(
            lambda a: factor * a, jax.ShapeDtypeStruct((2,), float), x
        )

    first, second = (traced_once(one, one, np.ones(2)) for one in (define(1.0), define(2.0)))
    assert first != second


def test_shifts_moments_and_slopes_follow_a_changed_constant(monkeypatch):
    potential = sj.Smooth(gaussian, {"V": 4.0})

    def found():
        slope = jax.grad(lambda V: sj.volume_integral(sj.Smooth(gaussian, {"V": V})))(4.0)
        return sj.phase_shifts(potential, 2.0, 8)[0], sj.volume_integral(potential), slope

    found()
    set_width(monkeypatch, 2.0)
    assert found() == pytest.approx((1.542, -4 * np.pi**1.5 * 8, -(np.pi**1.5) * 8), rel=1e-3)


def test_a_tail_and_a_spin_orbit_term_follow_a_changed_constant(monkeypatch):
    def shifts(function):
        well = sj.Smooth(lambda r, V: -V * jnp.exp(-(r**2)), {"V": 1.0}, spin_orbit=function)
        return sj.phase_shifts(well, 1.0, 2, tail=tails[function])

    def wider(r, V):
        return -V * jnp.exp(-((r / 2.0) ** 2))

    tails = {one: sj.Tail(lambda r, one=one: one(r, 0.5)) for one in (gaussian, wider)}
    before = shifts(gaussian)
    set_width(monkeypatch, 2.0)
    assert_allclose(shifts(gaussian), shifts(wider), atol=1e-12)
    assert not np.allclose(shifts(gaussian), before, atol=0.01)


def test_an_inversion_follows_a_changed_constant_even_in_a_problem_made_before(monkeypatch):
    data = sj.PhaseShifts(
        sj.phase_shifts(sj.Smooth(gaussian, {"V": 4.0}), 2.0, 8), 2.0, error=0.005
    )
    space, method = sj.SmoothSpace(gaussian, {"V": (0, 10)}), sj.IRRS.named("gradient", **SMALL)
    problem = sj.ScatteringProblem(data, space)
    assert sj.solve(KEY, problem, method).chi2 < 1
    state, _ = sj.step(KEY, sj.init(problem, method))
    set_width(monkeypatch, 2.0)
    assert sj.invert(KEY, data, space, method).chi2 == sj.solve(KEY, problem, method).chi2 > 1000
    with pytest.raises(sj.InputError, match="has changed"):
        sj.step(KEY, state)


def test_a_global_model_follows_a_changed_constant(monkeypatch):
    space = sj.GlobalSpace(
        lambda E, A, Z, V: sj.WoodsSaxon(V, width * A ** (1 / 3), 0.6), {"V": (1, 9)}
    )
    pair, radii = sj.Collision("n", "27Al", 5.0), []
    for value in (1.0, 1.25):
        set_width(monkeypatch, value)
        radii.append(space.potential_for(np.array([5.0]), pair).parameters["R"])
    assert_allclose(radii, [3.0, 3.75])


def test_a_general_problem_and_its_prior_follow_a_changed_constant(monkeypatch):
    def prior(p):
        return -(((p["x1"] - 2 * width) / 0.1) ** 2) / 2

    problem = sj.Problem(
        lambda x: x - width, [0], [5], error=0.1, norm=lambda x: abs(x[0]) ** width
    )
    for value in (1.0, 2.0):
        set_width(monkeypatch, value)
        solution = sj.solve(KEY, problem, sj.IRRS.named("gradient", **SMALL))
        assert solution.point == pytest.approx([value], abs=1e-3)
        assert solution.uncertainty == pytest.approx((0.196 / value) ** value, rel=0.03)
        draws = sj.sample(KEY, solution, prior=prior).samples["x1"]
        assert draws.mean() == pytest.approx(1.5 * value, abs=0.01)


def test_a_local_method_follows_a_changed_constant(monkeypatch):
    def jump(key, objective, start):
        return sj.Descent(0 * start + width)

    problem, method = sj.Problem(lambda x: x, [0], [5], error=1), sj.IRRS(local=jump, **SMALL)
    for value in (1.0, 2.0):
        set_width(monkeypatch, value)
        assert sj.step(KEY, sj.init(problem, method))[0].best == value


# What compiles again.


def shifts(lmax, error=0.01):
    delta = np.asarray(sj.phase_shifts(sj.Layers([8.0], [-10.0]), 2.5, 70))[: lmax + 1]
    return sj.PhaseShifts(
        delta + np.random.default_rng(0).normal(0, 0.01, lmax + 1), 2.5, error=error
    )


def test_a_change_compiles_only_the_step_that_it_changes(space, compilations):
    sj.invert(KEY, shifts(30), space)
    damped = sj.IRRS.named("hybrid", refine=sj.LevenbergMarquardt(40, 0.1), max_rounds=17)
    with compilations() as names:
        print(sj.invert(KEY, shifts(31, error=None), space, damped))
    assert not names
    with compilations() as names:
        sj.invert(KEY, shifts(61), space)
    assert names and not {"random_batch", "reduced_sample", "after_round", "valley"} & set(names)


def test_a_cell_that_is_run_again_compiles_nothing(compilations):
    def cell():
        def bowl(x):
            return x - jnp.array([0.3, -0.4])

        method = sj.IRRS(local=sj.Optax(optax.adam(0.05)), max_rounds=2, **SMALL)
        return sj.solve(KEY, sj.Problem(bowl, [-1, -1], [1, 1], error=0.1), method).point

    first = cell()
    with compilations() as names:
        assert np.array_equal(cell(), first)
    assert not names


def test_no_program_of_an_optical_fit_is_made_twice_and_printing_makes_none(examples, compilations):
    data = sj.read(examples / "simulated.x4", subentry="002", observables="all")
    with compilations() as names:
        result = sj.invert(KEY, data, sj.optical_space(data), add_error="auto")
    # Beside those that choose the grid, the reaction cross sections have waves in larger blocks.
    repeats = collections.Counter(names) - collections.Counter([*set(names), "waves"])
    assert set(repeats) <= {"on_the_device"}  # which only moves arrays
    with compilations() as names, jax.transfer_guard_host_to_device("disallow_explicit"):
        assert (
            "sigma_R" in result.details() and "Jv" in str(result) and "Jv" in result._repr_html_()
        )
    assert not names


# A result is what was fitted.


def test_a_result_and_its_file_keep_the_function_that_was_fitted(tmp_path):
    widths = np.array([2.0])

    def well(r, V):
        return -V * jnp.exp(-((r / widths) ** 2))

    exact = np.asarray(sj.phase_shifts(sj.Smooth(well, {"V": 3.0}), 1.5, 6))
    data = sj.PhaseShifts(np.random.default_rng(0).normal(exact, 1e-3, (2, 7)), 1.5, error=1e-3)
    space, method = sj.SmoothSpace(well, {"V": (1, 5)}), sj.IRRS.named("gradient", **SMALL)
    results = sj.invert_batch([KEY, KEY], [data.row(0), data.row(1)], space, method)
    sj.save(results[0], tmp_path / "before.json")
    loaded = sj.load(tmp_path / "before.json", functions={"well": well})

    widths[0] = 3.0
    sj.save(results[1], tmp_path / "after.json")
    for result in (*results, loaded):
        assert result.potential(2.0) == pytest.approx(-3 / np.e, rel=0.01)
    for result in (*results, sj.load(tmp_path / "after.json")):
        assert result.derived["Jv"].value == pytest.approx(3 * np.pi**1.5 * 8, rel=0.01)
    assert loaded == results[0] and loaded.space == results[0].space


@pytest.mark.parametrize("is_woods_saxon", [True, False])
def test_a_frozen_global_model_ignores_a_changed_constant(monkeypatch, is_woods_saxon):
    def model(E, A, Z, V):
        if is_woods_saxon:
            return sj.WoodsSaxon(V - E, width * A ** (1 / 3), 0.6)
        return sj.Smooth(lambda r: gaussian(r, V - E))

    space, pair = sj.GlobalSpace(model, {"V": (10, 90)}), sj.Collision("n", "27Al", 5.0)
    frozen, points, r = space.frozen(), np.array([[20.0], [50.0]]), np.array([1.0, 4.0])
    before = space.potential_for(points, pair)(r)
    set_width(monkeypatch, 1.0)
    assert_allclose(frozen.potential_for(points, pair)(r), before)
    assert not np.allclose(space.potential_for(points, pair)(r), before)


def test_a_tail_that_has_changed_since_the_fit_is_refused(monkeypatch):
    tail = sj.Tail(lambda r: -np.exp(-r / width)).frozen()
    assert tail.values(np.array([3.0])) == pytest.approx(-np.exp(-2))
    set_width(monkeypatch, 1.0)
    with pytest.raises(sj.InputError, match="no longer gives"):
        tail.values(np.array([3.0]))


def stepping(size):
    return lambda key, objective, start: sj.Descent(start - size * jax.grad(objective.cost)(start))


def on_the_host(size):
    return sj.OnHost(lambda residuals, start, lower, upper: start * size)


@pytest.mark.parametrize("method", [lambda x: sj.Optax(optax.adam(x)), stepping, on_the_host])
def test_a_checkpoint_knows_an_optimiser_by_what_it_does(tmp_path, space, method):
    def run(size):  # rows that fail need no program
        data, settings = sj.PhaseShifts(np.full((2, 6), np.nan), 1.5), sj.IRRS(local=method(size))
        return sj.invert_batch([KEY, KEY], data, space, settings, checkpoint=tmp_path)

    assert len(run(0.1)) == len(run(0.1)) == 2
    with pytest.raises(sj.InputError, match="other data, keys or settings"):
        run(0.2)

"""`compare_methods`: every method from the same starts, or with the same keys."""

import contextlib
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from stabjax.analysis.bench.counting import Counted
from stabjax.analysis.bench.study import Run, Study, stacked
from stabjax.analysis.misfit import predictions_of
from stabjax.base.checks import (
    MAX_SAMPLES,
    MAX_STARTS,
    InputError,
    finite,
    require,
    require_x64,
    whole,
)
from stabjax.base.progress import counting, doing
from stabjax.base.pytree import Array, replace
from stabjax.base.tuning.tracing import is_tracing
from stabjax.inversion.driver import conclude, init, one_key, step
from stabjax.inversion.problem import AbstractProblem
from stabjax.inversion.scattering_problem import ScatteringProblem
from stabjax.inversion.solution import Solution
from stabjax.scattering.potentials.norms import Potential, distance, norm
from stabjax.search.descent import KeyWords, is_ours
from stabjax.search.domain import Point, Points
from stabjax.search.irrs import random_batch
from stabjax.search.likelihood import sum_of_squares
from stabjax.search.local.adapters import CMAES, Optax, Optimistix
from stabjax.search.local.levenberg_marquardt import LevenbergMarquardt
from stabjax.search.local.model_based import ModelBased
from stabjax.search.local.on_host import NO_BUDGET, HostMethod, Tally, is_outside
from stabjax.search.local.powell import Powell
from stabjax.search.local.stepwise import LocalMethod
from stabjax.search.objective import Objective, fits_at, projected
from stabjax.search.settings import IRRS, settings_for
from stabjax.uncertainty.verdict import LARGE_MISFIT, POOR_CHANCE

Method = LocalMethod | IRRS | str
Truth = ArrayLike | Potential | None

# What an evaluation of each kind adds to a count of work, and last what no evaluation adds.
_WORK = np.array([[1, 0, 0, 0], [1, 1, 0, 0], [1, 0, 1, 0], [0, 0, 0, 0]])
_AT_ONCE = 512  # starts, which bounds the memory of their logs
# The setting that limits the work of each method.
_LIMITS = dict.fromkeys([LevenbergMarquardt, ModelBased, Optax, Optimistix], "steps")
_LIMITS |= {Powell: "sweeps", CMAES: "generations"}


def compare_methods(
    key: PRNGKeyArray,
    problems: AbstractProblem | Sequence[AbstractProblem] | Mapping[str, AbstractProblem],
    methods: Mapping[str, Method],
    starts: int | ArrayLike | Sequence[ArrayLike] = 50,
    budget: int | None = None,
    *,
    samples: int = 100,
    truths: Sequence[Truth] | None = None,
    progress: bool | None = None,
) -> Study:
    """Run every method on every problem, and count its evaluations.

    A method that throws, gives NaN or leaves the box fails that start, and the study goes on.

    Args:
        problems: A `Problem` or a `ScatteringProblem`, a list of them, or a dict by name.
        methods: By name, either local methods, or whole searches: `IRRS` settings or their names.
        starts: How many, each with its own key; or, for local methods, the points themselves, as
            one (start, parameter) array for all problems or a list with one for each.
        budget: The most evaluations from one start. It replaces a local method's `steps`, `sweeps`
            or `generations` if that has its default value. A whole search ends with the round
            that reaches it.
        samples: Each start is the best of so many uniform points, as in the paper's search.
        truths: Each problem's true point or potential. A start must then fit as well as that does
            to count as solved. Verdicts are judged by it, or else by the best fit of any search.
        progress: As in `invert`.

    Example:
        >>> problem = sj.Problem(lambda x: x - 0.5, lower=[0, 0], upper=[1, 1])
        >>> study = sj.compare_methods(jax.random.key(0), problem, {"model": sj.ModelBased()}, 3)
        >>> study.points["model"][0, 0].round(6)
        array([0.5, 0.5])
    """
    require_x64()
    named, words = _named_problems(problems), one_key(key)
    require(not is_tracing(words, named), "a comparison runs on the host, and cannot be traced.")
    are_searches = _are_searches(methods)
    budget = None if budget is None else whole("budget", budget, 1, NO_BUDGET)
    given = _given_starts(starts, len(named))
    count = len(given[0]) if given else whole("starts", starts, 1, MAX_STARTS)
    require(not (given and are_searches), "a whole search draws its own starts; give their number.")
    truths = [None] * len(named) if truths is None else truths
    require(
        isinstance(truths, Sequence | Array) and len(truths) == len(named),
        "truths must be a list with one point or potential for each problem.",
    )
    samples = whole("samples", samples, 1, MAX_SAMPLES // count)

    total = len(named) * len(methods) * count
    with counting(progress, total=total, unit="run") as advance, doing("comparing the methods"):
        cases = [
            _Case.of(name, problem, words, n, count, samples, given[n] if given else None)
            for n, (name, problem) in enumerate(named.items())
        ]
        truth_costs = np.array([*map(_cost_of_truth, cases, truths)])
        if are_searches:
            runs = _whole_searches(cases, methods, truths, budget, advance)
        else:
            runs = {
                name: [_descents(name, method, case, budget, advance) for case in cases]
                for name, method in methods.items()
            }
    sizes = np.array([len(case.objective.lower) for case in cases])
    points = np.full((len(cases), count, sizes.max()), np.nan)
    for table, case, size in zip(points, [] if are_searches else cases, sizes, strict=False):
        table[:, :size] = case.starts
    tables = {name: stacked(rows) for name, rows in runs.items()}
    poor = np.array([_poor_cost(case.objective) for case in cases])
    return Study(tuple(named), sizes, points, budget, are_searches, tables, truth_costs, poor)


def _named_problems(problems: Any) -> dict[str, AbstractProblem]:
    if not isinstance(problems, Mapping):
        listed = problems if isinstance(problems, list | tuple) else [problems]
        problems = dict(enumerate(listed))
    require(
        bool(problems) and all(isinstance(one, AbstractProblem) for one in problems.values()),
        "give at least one problem: a Problem, or ScatteringProblem(data, space).",
    )
    return {str(name): problem.current() for name, problem in problems.items()}


def _are_searches(methods: Mapping[str, Method]) -> bool:
    require(
        isinstance(methods, Mapping) and bool(methods) and all(type(n) is str for n in methods),
        'methods must be a dict by name, such as {"powell": sj.Powell()}.',
    )
    searches = [isinstance(method, str | IRRS) for method in methods.values()]
    require(
        all(searches) or not any(searches),
        "compare local methods with one another, or whole searches; IRRS(local=...) makes a "
        "search of a local method.",
    )
    for name, method in methods.items():
        if isinstance(method, str | IRRS):
            settings_for(method)
        elif not callable(method) or isinstance(method, type):
            raise InputError(
                f"{name!r} is not a local method; give one such as sj.Powell(), or wrap a solver "
                "in sj.Optax, sj.Optimistix or sj.OnHost."
            )
    return all(searches)


def _given_starts(starts: Any, problems: int) -> list[np.ndarray]:
    """One table for each problem, or none if only their number is given."""
    if not isinstance(starts, list | tuple) and np.ndim(starts) == 0:
        return []
    is_one_table = not len(starts) or np.ndim(starts[0]) < 2
    tables = [finite("starts", one) for one in ([starts] * problems if is_one_table else starts)]
    require(
        len(tables) == problems
        and all(one.ndim == 2 and 0 < len(one) == len(tables[0]) for one in tables),
        "starts must be their number, a (start, parameter) array, or a list with such an array "
        "for each problem, all of one length.",
    )
    return tables


class _Case(NamedTuple):
    """A problem, with what is the same for all methods."""

    name: str
    problem: AbstractProblem
    objective: Objective
    keys: KeyWords
    starts: Points
    first_costs: Float[Array, " starts"]
    typical_cost: float  # the median over the box

    @classmethod
    def of(
        cls,
        name: str,
        problem: AbstractProblem,
        words: KeyWords,
        number: int,
        count: int,
        samples: int,
        given: Points | None,
    ) -> "_Case":
        objective = problem.objective(IRRS())
        domain, unknowns = objective.domain, len(objective.lower)
        keys = np.random.default_rng([*words, number]).integers(
            2**32, size=(count, 2), dtype=np.uint32
        )
        if given is None:
            batch = np.asarray(random_batch(words, np.array(number), domain, size=count * samples))
        else:
            require(
                given.shape[1] == unknowns and not is_outside(objective, given).any(),
                f"starts for problem {name} must have its {unknowns} parameters, within its box.",
            )
            batch = np.asarray(projected(domain, given))
        costs = fits_at(objective, batch).cost.reshape(count, -1)
        batch = batch.reshape(count, -1, unknowns)
        best = np.arange(count), np.argmin(costs, axis=1)
        typical = np.median(costs[np.isfinite(costs)]) if np.isfinite(costs).any() else np.inf
        return cls(name, problem, objective, keys, batch[best], costs[best], typical)


def _cost_of_truth(case: _Case, truth: Truth) -> float:
    problem, objective, unknowns = case.problem, case.objective, len(case.objective.lower)
    if truth is None:
        return np.inf
    if not isinstance(truth, Potential):
        point = finite("truths", truth)
        require(
            point.shape == (unknowns,),
            f"the truth of problem {case.name} must be a potential, or {unknowns} parameters.",
        )
        return float(fits_at(objective, point[None]).cost[0])
    if not isinstance(problem, ScatteringProblem) or problem.prior or truth.batch_shape:
        raise InputError(f"the truth of problem {case.name} cannot be this; give it as a point.")
    own = predictions_of(truth, problem.data, problem.space.tail)
    predictions = np.pad(own, (0, objective.residual_count - len(own)), constant_values=1.0)
    return float(sum_of_squares(objective.likelihood.residuals(predictions)))


def _poor_cost(objective: Objective) -> float:
    """The cost above which a verdict would call a fit poor."""
    from scipy.special import chdtri

    if objective.has_errors:
        return chdtri(max(int(objective.significance.freedom), 1), POOR_CHANCE)
    return LARGE_MISFIT * float(objective.likelihood.size) if objective.size_is_data else np.inf


@contextlib.contextmanager
def _timing() -> Iterator[np.ndarray]:
    """Fills in the seconds of compiling and of running."""
    seconds, began, spans = np.zeros(2), time.perf_counter(), []

    def note(event: str, start_time: float, end_time: float, **_: str | int) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(note)
    try:
        yield seconds
    finally:
        jax.monitoring.unregister_event_time_span_listener(note)
    compiling, latest = 0.0, 0.0
    for start, end in sorted(spans):  # which lie within one another
        compiling, latest = compiling + max(end - max(start, latest), 0.0), max(latest, end)
    seconds[:] = compiling, max(time.perf_counter() - began - compiling, 0.0)


def _run(
    costs: np.ndarray, work: np.ndarray, point: Point, failure: str, seconds: np.ndarray
) -> Run:
    """`costs` begins with the start's, and `work` with none."""
    least = np.minimum.accumulate(costs)
    gains = np.append(True, least[1:] < least[:-1])
    (compiling, running), unjudged = seconds, np.array(False)
    ending = np.asarray(point), np.array(failure), compiling, running
    return Run(least[gains], work[gains], work[-1], *ending, unjudged, unjudged)


# Local methods.


def _descents(
    name: str, method: Any, case: _Case, budget: int | None, advance: Callable[[int], None]
) -> list[Run]:
    method = method if budget is None else _without_its_default_limit(method)
    driven = method if isinstance(method, HostMethod) else Counted(method)
    objective, runs = case.objective, []
    for first in range(0, len(case.starts), _AT_ONCE):
        own = slice(first, first + _AT_ONCE)
        rows = zip(case.keys[own], case.starts[own], strict=True)
        tallies = [Tally(words, objective, start, budget) for words, start in rows]
        with doing(f"{name}, on problem {case.name}"), _timing() as seconds:
            driven.run(objective, tallies)
        ends = projected(objective.domain, np.array([tally.point for tally in tallies]))
        firsts, lasts = case.first_costs[own], fits_at(objective, ends).cost
        for tally, start, end, last in zip(tallies, firsts, ends, lasts, strict=True):
            # The end is one more entry, which takes no work: the method need not have evaluated it.
            work = np.cumsum(_WORK[[-1, *tally.kinds, -1]], axis=0)
            costs = np.array([start, *tally.costs, last])
            runs.append(_run(costs, work, end, tally.failure, seconds / len(tallies)))
        advance(len(tallies))
    return runs


def _without_its_default_limit(method: LocalMethod) -> LocalMethod:
    for kind, limit in _LIMITS.items():
        if isinstance(method, kind) and getattr(method, limit) == getattr(kind, limit):
            return replace(method, **{limit: 2**31 - 1})
    return method


# Whole searches.


def _whole_searches(
    cases: Sequence[_Case],
    methods: Mapping[str, Method],
    truths: Sequence[Truth],
    budget: int | None,
    advance: Callable[[], None],
) -> dict[str, list[list[Run]]]:
    runs: dict[str, list[list[Run]]] = {name: [] for name in methods}
    for case, truth in zip(cases, truths, strict=True):
        found: dict[str, list[tuple[Run, Solution | None]]] = {name: [] for name in methods}
        for name, method in methods.items():
            for words in case.keys:
                with doing(f"{name}, on problem {case.name}"):
                    found[name].append(_search(words, case, method, budget))
                advance()
        if truth is None:
            everything = (run for row in found.values() for run, _ in row)
            truth = min(everything, key=lambda run: (run.failure != "", run.costs[-1])).point
        for name, row in found.items():
            runs[name].append([_judged(run, solution, case, truth) for run, solution in row])
    return runs


def _counted(method: LocalMethod | None) -> LocalMethod | None:
    """Our own methods report the counts that the bench would find, so they run as they are."""
    is_counted = method is None or is_ours(method) or isinstance(method, HostMethod)
    return method if is_counted else Counted(method)  # type: ignore[arg-type]


def _search(
    words: KeyWords, case: _Case, method: Any, budget: int | None
) -> tuple[Run, Solution | None]:
    own = case.problem.settings(method)
    settings = replace(own, local=_counted(own.local), refine=_counted(own.refine))
    counters = [one for one in (settings.local, settings.refine) if isinstance(one, Counted)]
    bests, gradients, failure, solution = [], [0], "", None
    with _timing() as seconds:
        state = init(case.problem, settings)
        try:
            while not state.done and state.history.evaluations.max(initial=0) < (budget or np.inf):
                state, _ = step(jnp.asarray(words), state)
                bests.append(state.best)
                gradients.append(sum(one.gradients for one in counters))
            solution = conclude(state)
        except InputError as error:
            failure = str(error).rstrip(".")
    if solution is None:
        first, nowhere = np.array([case.typical_cost]), case.objective.lower * np.nan
        return _run(first, np.zeros((1, 4), int), nowhere, failure, seconds), None

    # The verdict is one more entry, within the last round.
    during, last = state.history, solution.history[-1]
    evaluations = np.array([0, *during.evaluations, last.evaluations])
    derivatives = np.array([0, *during.derivative_evaluations, last.derivative_evaluations])
    of_the_cost = np.append(gradients, gradients[-1])
    rounds = np.minimum(np.arange(len(during) + 2), len(during))
    work = np.column_stack([evaluations, of_the_cost, derivatives - of_the_cost, rounds])
    costs = fits_at(case.objective, np.array([*bests, solution.point])).cost
    return _run(np.append(case.typical_cost, costs), work, solution.point, "", seconds), solution


def _judged(run: Run, solution: Solution | None, case: _Case, truth: Truth) -> Run:
    if solution is None:
        return run
    error: Array
    size: Array
    if isinstance(truth, Potential):
        fit = case.problem.space.potential(run.point)  # type: ignore[attr-defined]
        error, size = distance(fit, truth), norm(fit)
    else:
        domain = case.objective.domain
        error, size = domain.distance(run.point, jnp.asarray(truth)), domain.norm(run.point)
    stable = solution.status == "stable"
    claim = solution.settings.tolerance if stable else solution.uncertainty
    return run._replace(stable=np.array(stable), right=np.array(error <= claim * size < np.inf))

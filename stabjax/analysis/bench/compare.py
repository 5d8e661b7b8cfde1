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
from stabjax.search.local.on_host import GRADIENT, JACOBIAN, HostMethod, Tally, is_outside
from stabjax.search.local.stepwise import LocalMethod
from stabjax.search.objective import Objective, fits_at, projected
from stabjax.search.settings import IRRS, settings_for

Method = LocalMethod | IRRS | str
Truth = ArrayLike | Potential | None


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
        budget: The most evaluations from one start. A whole search ends with the round that
            reaches it. A method that is neither `Stepwise` nor `OnHost` cannot be stopped, so its
            later evaluations are left out but its time is that of them all.
        samples: Each start is the best of so many uniform points, as in the paper's search.
        truths: For whole searches, each problem's true point or potential, by which verdicts are
            judged. By default it is the best fit of any search.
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
    budget = None if budget is None else whole("budget", budget, 1, 2**62)
    given = _given_starts(starts, len(named))
    count = len(given[0]) if given else whole("starts", starts, 1, MAX_STARTS)
    require(not (given and are_searches), "a whole search draws its own starts; give their number.")
    require(
        truths is None or (are_searches and len(truths) == len(named)),
        "truths judge the verdicts of whole searches; give one for each problem, or None.",
    )
    samples = whole("samples", samples, 1, MAX_SAMPLES // count)

    total = len(named) * len(methods) * count
    with counting(progress, total=total, unit="run") as advance, doing("comparing the methods"):
        cases = [
            _Case.of(name, problem, words, n, count, samples, given[n] if given else None)
            for n, (name, problem) in enumerate(named.items())
        ]
        if are_searches:
            known = [
                case.checked(truth)
                for case, truth in zip(cases, truths or [None] * len(cases), strict=True)
            ]
            runs = _whole_searches(cases, methods, known, budget, advance)
        else:
            runs = {
                name: _descents(name, method, cases, budget, advance)  # type: ignore[arg-type]
                for name, method in methods.items()
            }
    sizes = np.array([len(case.objective.lower) for case in cases])
    points = np.full((len(cases), count, sizes.max()), np.nan)
    for table, case, size in zip(points, [] if are_searches else cases, sizes, strict=False):
        table[:, :size] = case.starts
    tables = {name: stacked(rows) for name, rows in runs.items()}
    return Study(tuple(named), sizes, points, budget, are_searches, tables)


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
        batch = np.asarray(random_batch(words, np.array(number), domain, size=count * samples))
        keys = np.random.default_rng([*words, number]).integers(
            2**32, size=(count, 2), dtype=np.uint32
        )
        if given is not None:
            require(
                given.shape[1] == unknowns and not is_outside(objective, given).any(),
                f"starts for problem {name} must have its {unknowns} parameters, within its box.",
            )
            batch = np.asarray(projected(domain, given))
        costs, batch = (
            fits_at(objective, batch).cost.reshape(count, -1),
            batch.reshape(count, -1, unknowns),
        )
        best = np.arange(count), np.argmin(costs, axis=1)
        typical = np.median(costs[np.isfinite(costs)]) if np.isfinite(costs).any() else np.inf
        return cls(name, problem, objective, keys, batch[best], costs[best], typical)

    def checked(self, truth: Truth) -> Truth:
        if truth is None or isinstance(truth, Potential):
            require(
                truth is None or isinstance(self.problem, ScatteringProblem),
                f"problem {self.name} has no potential; give its truth as a point.",
            )
            return truth
        point, unknowns = finite("truths", truth), len(self.objective.lower)
        require(
            point.shape == (unknowns,),
            f"the truth of problem {self.name} must be a potential, or {unknowns} parameters.",
        )
        return point


@contextlib.contextmanager
def _timing(methods: Sequence[object]) -> Iterator[np.ndarray]:
    """Fills in the seconds of compiling and of running. Those of counting are neither."""

    def clock() -> float:
        counted = (one.seconds_counting for one in methods if isinstance(one, Counted))
        return time.perf_counter() - sum(counted)

    seconds, began, spans = np.zeros(2), clock(), []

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
    seconds[:] = compiling, max(clock() - began - compiling, 0.0)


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
    name: str,
    method: LocalMethod,
    cases: Sequence[_Case],
    budget: int | None,
    advance: Callable[[], None],
) -> list[list[Run]]:
    driven, rows = method if isinstance(method, HostMethod) else Counted(method), []
    for case in cases:
        row, descend, bounds = [], None, case.objective
        for words, start, first in zip(case.keys, case.starts, case.first_costs, strict=True):
            tally = Tally(budget)
            with doing(f"{name}, on problem {case.name}"), _timing([driven]) as seconds:
                descend = descend or driven.prepared(case.objective)
                end = descend(words, bounds, start, tally)
            kinds = np.array(tally.kinds, int)
            each = np.column_stack([kinds >= 0, kinds == GRADIENT, kinds == JACOBIAN, 0 * kinds])
            work = np.cumsum(np.vstack([np.zeros(4, int), each]), axis=0)
            row.append(_run(np.array([first, *tally.costs]), work, end, tally.failure, seconds))
            advance()
        ends = projected(bounds.domain, np.array([run.point for run in row]))
        rows.append([run._replace(point=end) for run, end in zip(row, ends, strict=True)])
    return rows


# Whole searches.


def _whole_searches(
    cases: Sequence[_Case],
    methods: Mapping[str, Method],
    truths: Sequence[Truth],
    budget: int | None,
    advance: Callable[[], None],
) -> dict[str, list[list[Run]]]:
    runs: dict[str, list[list[Run]]] = {name: [] for name in methods}
    counters: dict[int, Counted] = {}

    def counted(method: LocalMethod | None) -> LocalMethod | None:
        """A test holds our own methods to the bench's counts, so they keep their batches."""
        if method is None or is_ours(method) or isinstance(method, HostMethod):
            return method
        return counters.setdefault(id(method), Counted(method))

    for case, truth in zip(cases, truths, strict=True):
        found: dict[str, list[tuple[Run, Solution | None]]] = {name: [] for name in methods}
        for name, method in methods.items():
            own = case.problem.settings(method)  # type: ignore[arg-type]
            settings = replace(own, local=counted(own.local), refine=counted(own.refine))
            for words in case.keys:
                with doing(f"{name}, on problem {case.name}"):
                    found[name].append(_search(words, case, settings, budget))
                advance()
        if truth is None:
            everything = (run for row in found.values() for run, _ in row)
            truth = min(everything, key=lambda run: (run.failure != "", run.costs[-1])).point
        for name, row in found.items():
            runs[name].append([_judged(run, solution, case, truth) for run, solution in row])
    return runs


def _search(
    words: KeyWords, case: _Case, settings: IRRS, budget: int | None
) -> tuple[Run, Solution | None]:
    counters = {one for one in (settings.local, settings.refine) if isinstance(one, Counted)}
    bests, gradients = [], [sum(one.gradients for one in counters)]
    tally, solution = Tally(), None
    with _timing([*counters]) as seconds:
        state = init(case.problem, settings)
        try:
            while not state.done and state.history.evaluations.max(initial=0) < (budget or np.inf):
                state, _ = step(jnp.asarray(words), state)
                bests.append(state.best)
                gradients.append(sum(one.gradients for one in counters))
            solution = conclude(state)
        except InputError as error:
            tally.fail(str(error).rstrip("."))
    if solution is None:
        nothing = (
            np.array([case.typical_cost]),
            np.zeros((1, 4), int),
            case.objective.lower * np.nan,
        )
        return _run(*nothing, tally.failure, seconds), None

    # The verdict is one more entry, within the last round.
    during, last = state.history, solution.history[-1]
    evaluations = np.array([0, *during.evaluations, last.evaluations])
    derivatives = np.array([0, *during.derivative_evaluations, last.derivative_evaluations])
    of_the_cost = np.append(gradients, gradients[-1]) - gradients[0]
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

"""The search as `init`, `step` and `conclude`, and `solve`, which drives them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Int, PRNGKeyArray, PyTree

from stabjax.base.checks import InputError, finite, is_traced, require, require_x64
from stabjax.base.compiled import on_the_device, on_the_host
from stabjax.base.page import Reported
from stabjax.base.progress import counting, doing
from stabjax.base.pytree import Array, pytree, replace, signature
from stabjax.base.rows import without_waiting
from stabjax.base.tuning.tracing import is_tracing
from stabjax.inversion.problem import AbstractProblem
from stabjax.inversion.solution import Solution, solution_of
from stabjax.search.additions import Criterion
from stabjax.search.descent import KeyWords, with_traced_methods
from stabjax.search.domain import Point, Points
from stabjax.search.irrs import Round, next_round
from stabjax.search.likelihood import Scalar
from stabjax.search.memory import RUNNING, History, Memory, Minimizers, blank_memory
from stabjax.search.objective import Objective
from stabjax.search.settings import IRRS
from stabjax.uncertainty.verdict import hopeless_cost, judge

NO_FINITE_VALUE = "the model gave no finite value anywhere; check it and its bounds."


@pytree
class State(Reported):
    """A search between two rounds. It is a pytree, so `step` can be scanned and mapped."""

    problem: AbstractProblem
    settings: IRRS
    _objective: Objective
    _memory: Memory

    @property
    def done(self) -> Bool[Array, ""]:
        """Whether the stopping criterion has been met, or the rounds have run out."""
        return self._memory.ending != RUNNING

    @property
    def rounds(self) -> Int[Array, ""]:
        return self._memory.rounds

    @property
    def index(self) -> Scalar:
        """The Stability Index D after the last round."""
        return self._memory.latest.index

    @property
    def misfit(self) -> Scalar:
        """The paper's Phi at the best fit so far."""
        return self._memory.latest.misfit

    @property
    def minimizers(self) -> Minimizers:
        """The minimising set so far, best first: its `points`, `costs` and `misfits`."""
        return self._memory.minimizers

    @property
    def best(self) -> Point:
        """The point of the best fit so far."""
        return self.minimizers.points[..., 0, :]

    @property
    def parameters(self) -> dict[str, Scalar]:
        """The same by name."""
        return {name: self.best[..., n] for n, name in enumerate(self._objective.domain.names)}

    @property
    def history(self) -> History:
        """Arrays of the `index`, the `misfit` and the `evaluations` after each round so far.

        Where the rounds are traced or batched, there is room for `max_rounds`, with zeros to come.
        """
        if is_traced(self.rounds) or np.ndim(self.rounds):
            return jax.tree.map(lambda a: a[..., : self.settings.max_rounds], self._memory.history)
        return self._memory.history[: int(self.rounds)]


def init(
    problem: AbstractProblem, method: str | IRRS = "hybrid", *, known: ArrayLike | None = None
) -> State:
    """A search before its first round, which also starts from the points `known`, one a row."""
    require_x64()
    settings, problem = _settings(problem, method, None), problem.current()
    objective = problem.search_objective(settings)
    known = None if known is None else finite("known", known)
    return State(problem, settings, objective, blank_memory(settings, len(objective.lower), known))


def step(key: PRNGKeyArray, state: State) -> tuple[State, Round]:
    """One round. It works under `jit`, `scan` and `vmap`.

    The number of the round is folded into `key`, so the same key may be passed each time, as
    `solve` does.
    """
    require_x64()
    _require_unchanged(state)
    settings = with_traced_methods(state.settings, state._objective)
    with doing("searching"):
        criterion = Criterion.of(state._objective, settings)
        memory, done = next_round(
            one_key(key), state._objective, settings, criterion, state._memory
        )
    return replace(state, _memory=memory), done


def conclude(state: State) -> Solution:
    """The verdict on a search. One that is not `done` is exhausted."""
    require(np.ndim(state.rounds) == 0, "conclude takes one search; index a batch of them first.")
    require(state.rounds > 0, "there is nothing to conclude before the first step.")
    _require_unchanged(state)
    return _concluded(jax.device_get(state), None)


def solve(
    key: PRNGKeyArray,
    problem: AbstractProblem,
    method: str | IRRS = "hybrid",
    *,
    tolerance: float | None = None,
    progress: bool | None = None,
    known: ArrayLike | None = None,
) -> Solution:
    """Run rounds until the search ends, and give its `Solution`.

    Args:
        tolerance: Replaces the method's: the largest relative uncertainty that is still stable.
        progress: True shows a bar on standard error, and False nothing. By default a terminal or a
            notebook is told what a long wait is for.
        known: Points from which the first round also starts, one a row, such as an earlier fit's.
    """
    state, words = init(problem, _settings(problem, method, tolerance), known=known), one_key(key)
    require_untraced(words, state)
    settings = with_traced_methods(state.settings, state._objective)
    with counting(progress, total=settings.max_rounds, unit="round") as advance, doing("searching"):
        memory = all_rounds(words, state._objective, settings, state._memory, advance)
        return _concluded(replace(state, _memory=memory), tuple(words.tolist()))


def all_rounds(
    key: KeyWords,
    objective: Objective,
    settings: IRRS,
    memory: Memory,
    advance: Callable[..., None],
) -> Memory:
    """On the host. `advance` is told of each round."""
    criterion, rounds = Criterion.of(objective, settings), 0
    key, objective = on_the_device((key, objective))
    while np.asarray(memory.ending) == RUNNING:
        with doing(f"searching, round {rounds + 1}"), without_waiting():
            memory, _ = next_round(key, objective, settings, criterion, memory)
            index, misfit = on_the_host((memory.history.index, memory.history.misfit))
        advance(index=f"{index[rounds]:.2g}", misfit=f"{misfit[rounds]:.2g}")
        rounds += 1
    return on_the_host(memory)


def promising(objective: Objective, memory: Memory) -> Points:
    """The minimisers for which a final grid must be accurate: best first, for each of any rows."""
    sets = on_the_host((memory.distinct, memory.minimizers))
    points = np.concatenate([one.points for one in sets], axis=-2)
    costs = np.concatenate([one.costs for one in sets], axis=-1)
    has_errors = np.asarray(objective.has_errors)[..., None]
    hopeless = hopeless_cost(has_errors, costs[..., :1], points.shape[-1])
    return points[(costs <= hopeless) & (costs < np.inf)]


def _concluded(state: State, key: tuple[int, ...] | None) -> Solution:
    problem, settings, objective, memory = (
        state.problem,
        state.settings,
        state._objective,
        state._memory,
    )
    require_finite(memory.distinct)
    was_drafted = problem.is_a_draft
    if was_drafted:
        problem = problem.refined(promising(objective, memory))
        objective = problem.objective(settings)
    with doing("estimating the uncertainty"):
        verdict, minimizers, history = on_the_host(
            judge(objective, settings, memory, was_drafted=was_drafted)
        )
    require_finite(verdict.solutions)
    history = history[: int(memory.rounds)]
    solution = solution_of(verdict, objective.domain, settings, history, minimizers, key)
    return problem.present(dataclasses.replace(solution, problem=problem), verdict).complete()


def _settings(problem: AbstractProblem, method: str | IRRS, tolerance: float | None) -> IRRS:
    if not isinstance(problem, AbstractProblem):
        raise InputError("give a Problem, or ScatteringProblem(data, space), to be solved.")
    return problem.settings(method, tolerance)


def require_finite(found: Minimizers) -> None:
    require(np.isfinite(found.costs[0]), NO_FINITE_VALUE)


def require_untraced(*inputs: PyTree) -> None:
    require(
        not is_tracing(inputs),
        "a result cannot be traced; under jit or vmap use estimate, or init and step.",
    )


def _require_unchanged(state: State) -> None:
    """Costs from two different functions could not be compared."""
    if is_traced(state) or np.ndim(state.rounds):
        return
    problem = state.problem.current()
    is_same = signature(problem.search_objective(state.settings)) == signature(state._objective)
    require(
        problem is state.problem and is_same,
        "a function of this problem has changed since its search began; start again with init.",
    )


def key_data(key: PRNGKeyArray | ArrayLike) -> KeyWords:
    """The two words of each key, which are simple to save, stack and send to any device."""
    typed = isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    words: Any = jax.random.key_data(key) if typed else key
    if getattr(words, "dtype", None) != np.uint32 or words.shape[-1:] != (2,):
        raise InputError("the first argument must be a PRNG key, such as jax.random.key(0).")
    return words if is_traced(words) else np.asarray(words)


def one_key(key: PRNGKeyArray) -> KeyWords:
    words = key_data(key)
    require(words.ndim == 1, "one search takes one key; use invert_batch, or vmap, for several.")
    return words

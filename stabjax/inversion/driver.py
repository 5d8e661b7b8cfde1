"""The search as `init`, `step` and `conclude`, and `solve`, which drives them."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int, PRNGKeyArray

from stabjax.base.checks import EitherArray, InputError, finite, is_traced, require, require_x64
from stabjax.base.iterations import Iteration, compiled_loops, work_through
from stabjax.base.programs import alike, is_tracing, rehearsal, times_met
from stabjax.base.progress import counting, doing
from stabjax.base.pytree import pytree, replace
from stabjax.base.rows import first_row
from stabjax.inversion.attempts import Ended
from stabjax.inversion.problem import AbstractProblem
from stabjax.inversion.solution import Solution, solution_of
from stabjax.report.page import as_html, as_text
from stabjax.report.state import sections
from stabjax.search.descent import KeyWords, pinned
from stabjax.search.domain import Point
from stabjax.search.irrs import Round, next_round
from stabjax.search.likelihood import Scalar
from stabjax.search.memory import RUNNING, History, Memory, Minimizers, Outset, blank_memory
from stabjax.search.objective import Objective
from stabjax.search.settings import IRRS
from stabjax.uncertainty.verdict import judge, polish, promising

# After so many searches of one shape, the caller is taken to be in a loop over keys or data sets.
_SEARCHES_OF_A_SERIES = 8
NO_FINITE_VALUE = "the model gave no finite value anywhere; check it and its bounds."


@pytree
class State:
    """A search between two rounds. It is a pytree, so `step` can be scanned and mapped."""

    problem: AbstractProblem
    settings: IRRS
    _objective: Objective
    _memory: Memory

    @property
    def done(self) -> Bool[EitherArray, ""]:
        """Whether the stopping criterion has been met, or the rounds have run out."""
        return self._memory.ending != RUNNING

    @property
    def rounds(self) -> Int[EitherArray, ""]:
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
            return self._memory.history
        return self._memory.history[: int(self.rounds)]

    def __repr__(self) -> str:
        return as_text(sections(self))

    def _repr_html_(self) -> str:
        return as_html(sections(self))


def init(
    problem: AbstractProblem, method: str | IRRS = "hybrid", *, known: ArrayLike | None = None
) -> State:
    """A search before its first round, which also starts from the points `known`, one a row."""
    require_x64()
    settings, problem = _settings(problem, method, None), problem.current()
    objective = problem.rough_objective(settings)
    return State(problem, settings, objective, blank_memory(objective, settings, _outset(known)))


def step(key: PRNGKeyArray, state: State) -> tuple[State, Round]:
    """One round. It works under `jit`, `scan` and `vmap`.

    The number of the round is folded into `key`, so the same key may be passed each time, as
    `solve` does.
    """
    require_x64()
    _require_unchanged(state)
    inputs = (
        one_key(key),
        state._objective,
        with_pinned_methods(state.settings, state._objective),
    )
    if is_tracing(inputs, state):
        memory, done = _traced_round(*inputs, state._memory)
    else:
        with doing("searching"):
            arguments = jax.device_get((*inputs, state._memory))
            if not times_met(*arguments):
                with rehearsal():
                    next_round(*arguments)
            memory, done = next_round(*arguments)
    return replace(state, _memory=memory), done


_traced_round = jax.jit(next_round)


def conclude(state: State) -> Solution:
    """The verdict on a search. One that is not `done` is exhausted."""
    require(np.ndim(state.rounds) == 0, "conclude takes one search; index a batch of them first.")
    require(state.rounds > 0, "there is nothing to conclude before the first step.")
    _require_unchanged(state)
    with doing("judging the fits"):
        return Search.after(jax.device_get(state), None).solution().complete()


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
    settings = _settings(problem, method, tolerance)
    with counting(progress, total=settings.max_rounds, unit="round") as advance, doing("searching"):
        return search(key, problem, settings, _outset(known), advance).solution().complete()


class Search(NamedTuple):
    """A search that has ended, with its minimisers refitted to an accurate model."""

    problem: AbstractProblem
    settings: IRRS
    objective: Objective
    memory: Memory
    key: tuple[int, ...] | None
    is_in_a_series: bool = False

    @classmethod
    def after(cls, state: State, key: tuple[int, ...] | None) -> "Search":
        problem, settings = state.problem, state.settings
        objective, memory = state._objective, state._memory
        require_finite(memory)
        if objective.rough:
            problem = problem.refined(promising(objective, memory))
            objective = problem.objective(settings)
            memory = polish(objective, settings, memory)
            require_finite(memory)
        return cls(problem, settings, objective, memory, key)

    @property
    def ended(self) -> Ended:
        notes = self.problem.warnings, self.is_in_a_series
        return Ended(self.objective, self.settings, self.memory, None, *notes)

    def solution(self) -> Solution:
        verdict, memory = self.ended.judged(), self.memory
        history = memory.after_spending(verdict.evaluations).history[: int(memory.rounds)]
        arrays = history, memory.minimizers.points
        solution = solution_of(verdict, self.objective.domain, self.settings, *arrays, self.key)
        return self.problem.present(dataclasses.replace(solution, problem=self.problem), verdict)


def search(
    key: PRNGKeyArray,
    problem: AbstractProblem,
    settings: IRRS,
    outset: Outset,
    advance: Callable[..., None],
) -> Search:
    """All the rounds. `advance` is told of each."""
    state, words = init(problem, settings), one_key(key)
    if is_tracing(words, state):
        raise InputError(
            "a result cannot be traced; under jit or vmap use estimate, or init and step."
        )
    objective = state._objective
    memory = blank_memory(objective, settings, outset)
    methods = with_pinned_methods(settings, objective)
    earlier = times_met(objective, methods)
    is_in_a_series = earlier >= _SEARCHES_OF_A_SERIES
    with compiled_loops(is_in_a_series):
        if earlier in (0, _SEARCHES_OF_A_SERIES):
            _rehearse(words, state, methods)
        while memory.ending == RUNNING:
            with doing(f"searching, round {memory.rounds + 1}"):
                memory, _ = next_round(words, objective, methods, memory)
            advance(index=f"{memory.latest.index:.2g}", misfit=f"{memory.latest.misfit:.2g}")
    ended = Search.after(replace(state, _memory=memory), tuple(words.tolist()))
    return ended._replace(is_in_a_series=is_in_a_series)


def traced_search(
    words: KeyWords, objective: Objective, settings: IRRS, memory: Memory, is_wanted: EitherArray
) -> Memory:
    """All the rounds. Under `vmap`, a search that has ended gives its lane to the next."""
    one = jax.tree.map(lambda array: jnp.asarray(array)[None], (memory, is_wanted))
    return first_row(work_through(_Rounds(words, objective, settings), None, *one, lanes=1))


@pytree
class _Rounds(Iteration):
    words: KeyWords
    objective: Objective
    settings: IRRS

    def begin(self, task: Memory) -> Memory:
        return task

    def advance(self, task: Memory, state: Memory, answer: Array) -> tuple[Memory, Array]:
        memory, _ = next_round(self.words, self.objective, self.settings, state, answer)
        return memory, memory.ending != RUNNING


def _rehearse(words: KeyWords, state: State, methods: IRRS) -> None:
    """Start to compile every step of the rounds and of the verdict."""
    objective, memory = state._objective, state._memory
    final = state.problem.likely_final_objective(methods) if objective.rough else objective
    with rehearsal():
        judge(final, methods, memory)  # first, since its steps take longest to compile
        state.problem.rehearse()
        next_round(words, objective, methods, memory)
        if objective.rough:
            polish(final, methods, memory)


def _outset(known: ArrayLike | None) -> Outset:
    return Outset(None if known is None else finite("known", known))


def _settings(problem: AbstractProblem, method: str | IRRS, tolerance: float | None) -> IRRS:
    if not isinstance(problem, AbstractProblem):
        raise InputError("give a Problem, or ScatteringProblem(data, space), to be solved.")
    return problem.settings(method, tolerance)


def require_finite(memory: Memory) -> None:
    require(np.isfinite(memory.distinct.costs[0]), NO_FINITE_VALUE)


def with_pinned_methods(settings: IRRS, objective: Objective) -> IRRS:
    local, refine = (pinned(method, objective) for method in (settings.local, settings.refine))
    return replace(settings, local=local, refine=refine)


def _require_unchanged(state: State) -> None:
    """Costs from two different functions could not be compared."""
    if is_traced(state) or np.ndim(state.rounds):
        return
    problem = state.problem.current()
    kinds = alike([problem.rough_objective(state.settings), state._objective])
    require(
        problem is state.problem and len(kinds) == 1,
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

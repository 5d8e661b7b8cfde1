"""An inversion may take several searches, each of which depends on the one before.

Such a course is written as a generator, which yields each search that it wants and is sent its
end. So one course can run on the host, many side by side, or one in a traced program.
"""

from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from stabjax.base.checks import EitherArray, InputError
from stabjax.base.iterations import compiled_loops
from stabjax.base.programs import is_tracing, namespace
from stabjax.base.progress import doing
from stabjax.base.pytree import pytree, static
from stabjax.inversion.data.base import Data, likelihood_of
from stabjax.search.domain import Points
from stabjax.search.memory import Memory, Outset
from stabjax.search.objective import Objective
from stabjax.search.settings import IRRS
from stabjax.search.significance import pooled_noise
from stabjax.uncertainty.verdict import Verdict, judge

T = TypeVar("T")
Row = tuple[Data, ...]


class Attempt(NamedTuple):
    """One search that is wanted."""

    data: Row
    outset: Outset = Outset()
    heeds_prior: bool = False


@pytree
class Ended:
    """One search that has ended. Not all need their verdict, so that can wait."""

    objective: Objective
    settings: IRRS
    memory: Memory
    verdict: Verdict | None = None
    warnings: tuple[str, ...] = static(default=())  # about its grid
    is_in_a_series: bool = static(default=False)

    @property
    def distinct(self) -> Points:
        """The minimisers that differ from one another, best first, and then rows of NaN."""
        return self._within(np.inf)

    @property
    def good(self) -> Points:
        """Those of them that fit within the noise."""
        best = self.memory.distinct.costs[0]
        return self._within(best + pooled_noise(self.objective, best).delta_chi2)

    def _within(self, ceiling: EitherArray | float) -> Points:
        points, costs, _ = self.memory.distinct
        return namespace(points).where((costs < ceiling)[:, None], points, np.nan)

    def judged(self) -> Verdict:
        if self.verdict is not None:
            return self.verdict
        with doing("judging the fits"), compiled_loops(self.is_in_a_series):
            return judge(self.objective, self.settings, self.memory)


def for_data(objective: Objective, data: Row, settings: IRRS) -> Objective:
    """The same objective for other values or errors of its data sets."""
    length = len(objective.likelihood.weights)
    return objective.with_likelihood(likelihood_of(data, settings.periodic, length))


Course = Generator["Attempt | _Loop", PyTree, T]
# From a state to the next one, what is wanted of the last step, and whether another is needed.
Step = Callable[[PyTree], Course[tuple[PyTree, PyTree, EitherArray]]]


class _Loop(NamedTuple):
    step: Step
    first: PyTree
    most: int


def repeated(step: Step, state: PyTree, most: int) -> Course[PyTree]:
    """The outcome of the last of up to `most` steps."""
    if is_tracing(state):
        return (yield _Loop(step, state, most))
    for _ in range(most):
        state, outcome, goes_on = yield from step(state)
        if not goes_on:
            break
    return outcome


def follow(course: Course[T], search: Callable[[Attempt], Ended]) -> T:
    """The outcome of one course."""
    answer = None
    while True:
        try:
            wanted = course.send(answer)
        except StopIteration as end:
            return end.value
        answer = search(wanted) if isinstance(wanted, Attempt) else _traced(wanted, search)


def _traced(loop: _Loop, search: Callable[[Attempt], Ended]) -> PyTree:
    step = jax.jit(lambda state: follow(loop.step(state), search))  # so that it is traced once
    first = jax.tree.map(jnp.asarray, loop.first)
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), step.eval_shape(first)[1])

    def advance(now: tuple[int, PyTree, PyTree, bool]) -> tuple[int, PyTree, PyTree, bool]:
        state, outcome, goes_on = step(now[1])
        return now[0] + 1, state, outcome, goes_on & (now[0] + 1 < loop.most)

    return jax.lax.while_loop(lambda now: now[3], advance, (0, first, blank, True))[2]


def side_by_side(
    courses: Sequence[Course[T]],
    search: Callable[[dict[int, Attempt]], Sequence[Ended | InputError]],
) -> list[T | InputError]:
    """The outcome of each course. `search` gets the next attempts of all, by their places."""
    outcomes: dict[int, T | InputError] = {}
    answers: dict[int, Ended | InputError | None] = dict.fromkeys(range(len(courses)))
    while answers:
        attempts: dict[int, Attempt] = {}
        for place, answer in answers.items():
            try:
                if isinstance(answer, InputError):
                    raise answer
                attempts[place] = courses[place].send(answer)  # type: ignore[assignment]
            except StopIteration as end:
                outcomes[place] = end.value
            except InputError as error:
                outcomes[place] = error
        answers = dict(zip(attempts, search(attempts) if attempts else (), strict=True))
    return [outcomes[place] for place in range(len(courses))]

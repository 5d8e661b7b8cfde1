"""One local method from many starts, each of which stays in its own reduced subspace."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree, UInt32

from stabjax.base.checks import EitherArray
from stabjax.base.functions import Pinned, pin
from stabjax.base.iterations import (
    Answering,
    Iteration,
    Selection,
    work_through,
)
from stabjax.base.programs import Static, program
from stabjax.base.pytree import pytree, replace, static
from stabjax.base.rows import Mask
from stabjax.base.tuning.keys import ordinary_key
from stabjax.search.domain import Point, Points
from stabjax.search.evaluation import Evaluator, Linearized, projected
from stabjax.search.likelihood import Residuals, Scalar
from stabjax.search.linear import Linear
from stabjax.search.local.cma_es import CMAES
from stabjax.search.local.model_based import ModelBased
from stabjax.search.local.on_host import HostMethod
from stabjax.search.local.stepwise import (
    AskAndTell,
    Descent,
    Finished,
    LocalMethod,
    Stepwise,
    shows_its_steps,
)
from stabjax.search.objective import Bounds, Model, Objective

KeyWords = UInt32[EitherArray, "*starts 2"]


class Start(NamedTuple):
    point: Point
    origin: Point  # the reduced start, whose subspace is searched


def descend(
    method: LocalMethod,
    evaluator: Evaluator,
    keys: KeyWords,
    starts: Points,
    origins: Points,
    wanted: Mask | None = None,
) -> Descent:
    """Where each of `starts` ends. `method` is one of ours, or has been `pinned`."""
    objective, tasks = evaluator.objective, Start(starts, origins)
    if isinstance(method, HostMethod):
        ends, *work = method.descents(objective, keys, starts, origins)
        return Descent(projected(objective.bounds, ends), *work)
    if not _only_asks(method):
        return _descents_with_the_model(Static(method), objective, keys, tasks, wanted)
    assert isinstance(method, AskAndTell)

    bounds, lanes = objective.bounds, objective.pace.jacobians.size
    if method.uses_jacobian:
        return asking(method, bounds, linear_models(evaluator), tasks, wanted, lanes=lanes)[0]
    return asking(method, bounds, Partial(_costs, evaluator), tasks, wanted, lanes=len(starts))[0]


def _costs(evaluator: Evaluator, points: Points, _: EitherArray) -> EitherArray:
    return evaluator.fits(points).cost


def linear_models(evaluator: Evaluator) -> Answering:
    return Selection(evaluator.linearizer(with_values=False), _linear)


def _linear(at: Linearized, _: None) -> Linear:
    return at.linear


def asking(
    method: AskAndTell,
    bounds: Bounds,
    answering: Answering,
    starts: Start,
    wanted: Mask | None = None,
    *,
    lanes: int,
) -> tuple[Descent, Float[Array, " starts"]]:
    """The descents of a method whose questions `answering` answers, and their last costs."""
    return work_through(_Asking(method, bounds), answering, starts, wanted, lanes=lanes)


def is_ours(method: object) -> bool:
    """A user's subclass may do anything, and is treated as their other methods are."""
    return AskAndTell in type(method).__bases__ or type(method) in (CMAES, ModelBased)


def _only_asks(method: object) -> bool:
    return is_ours(method) and isinstance(method, AskAndTell) and method.only_asks


@pytree
class _Asking(Iteration):
    method: AskAndTell
    bounds: Bounds

    @property
    def name(self) -> str:
        return self.method.name

    def begin(self, task: Start) -> PyTree:
        return self.method.begin(None, self.bounds.within_subspace(task.origin), task.point)

    def question(self, state: PyTree) -> Array:
        return state.trial

    def advance(self, task: Start, state: PyTree, answer: PyTree) -> tuple[PyTree, Finished]:
        return self.method.tell(self.bounds.within_subspace(task.origin), state, answer)

    def outcome(self, state: PyTree) -> tuple[Descent, Scalar]:
        return self.method.outcome(state), state.cost


# Other methods call the objective themselves, and so are compiled together with the model.


@program
def _descents_with_the_model(
    wrapped: Static, objective: Objective, keys: KeyWords, starts: Start, wanted: Mask | None
) -> Descent:
    method = _unwrapped(wrapped.value)

    def alone(words: KeyWords, start: Start) -> Descent:
        return method(ordinary_key(words), objective.within_subspace(start.origin), start.point)

    def admissible(start: Start, end: Point) -> Point:
        subspace = objective.within_subspace(start.origin)
        return subspace.project(jnp.where(jnp.isnan(end), start.point, end))

    if shows_its_steps(method):
        stepping, lanes = _Stepping(wrapped.value, objective), objective.pace.jacobians.size
        ends, *work = work_through(stepping, None, (keys, starts), wanted, lanes=lanes)
    else:
        ends, *work = jax.vmap(alone)(keys, starts)
    return Descent(jax.vmap(admissible)(starts, ends), *(jnp.asarray(one, int) for one in work))


def _unwrapped(method: Any) -> Any:
    return method.__wrapped__ if isinstance(method, Pinned) else method


@pytree
class _Stepping(Iteration):
    pinned: Stepwise | Pinned = static()
    objective: Objective

    @property
    def method(self) -> Stepwise:
        return _unwrapped(self.pinned)

    def begin(self, task: tuple[KeyWords, Start]) -> PyTree:
        words, start = task
        subspace = self.objective.within_subspace(start.origin)
        return self.method.begin(ordinary_key(words), subspace, start.point)

    def advance(
        self, task: tuple[KeyWords, Start], state: PyTree, answer: None
    ) -> tuple[PyTree, Finished]:
        return self.method.advance(self.objective.within_subspace(task[1].origin), state)

    def outcome(self, state: PyTree) -> Descent:
        return self.method.outcome(state)


def pinned(method: LocalMethod | None, objective: Objective) -> LocalMethod | None:
    """A user's method, known by what it does to a stand-in for the model that traces quickly."""
    if method is None or is_ours(method) or isinstance(method, HostMethod):
        return method
    count = len(objective.likelihood.weights)
    model = Model(Partial(_total), _Repeated(count))
    stand_in = replace(objective, model=model, quantities=None)

    def use(objective: Objective, words: KeyWords, start: Point) -> Descent:
        return method(ordinary_key(words), objective, start)

    return pin(method, use, stand_in, np.zeros(2, np.uint32), objective.lower, slopes=False)


def _total(realized: PyTree) -> Scalar:
    return sum(jnp.sum(jnp.real(leaf)) for leaf in jax.tree.leaves(realized))  # type: ignore[return-value]


@pytree
class _Repeated:
    count: int = static()

    def __call__(self, value: Scalar) -> Residuals:
        return jnp.full(self.count, value)

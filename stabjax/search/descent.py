"""One local method from many starts, each of which stays in its own reduced subspace."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import PyTree, UInt32

from stabjax.base.functions import TracedFunction, traced_once
from stabjax.base.pytree import Array, Static, pytree, replace, static
from stabjax.base.rows import map_rows
from stabjax.base.tuning.keys import ordinary_key
from stabjax.search.domain import Point, Points
from stabjax.search.likelihood import Residuals, Scalar
from stabjax.search.local.adapters import CMAES
from stabjax.search.local.levenberg_marquardt import LevenbergMarquardt
from stabjax.search.local.model_based import ModelBased
from stabjax.search.local.on_host import HostMethod
from stabjax.search.local.powell import Powell
from stabjax.search.local.stepwise import Descent, LocalMethod
from stabjax.search.objective import Model, Objective, projected
from stabjax.search.settings import IRRS
from stabjax.search.slide import Schedule, descents

KeyWords = UInt32[Array, "*starts 2"]


def slides(method: object) -> bool:
    """Whether it is our Levenberg-Marquardt, with the model's own derivatives."""
    return type(method) is LevenbergMarquardt and not method.differences


def is_ours(method: object) -> bool:
    """A user's subclass may do anything, and is treated as their other methods are."""
    return type(method) in (LevenbergMarquardt, Powell, CMAES, ModelBased)


def descend(
    method: Any,
    objective: Objective,
    keys: KeyWords,
    starts: Points,
    origins: Points,
    schedule: Schedule | None = None,
) -> Descent:
    """Where each of `starts` ends, in the subspace of its origin. Only LM takes a `schedule`."""
    if slides(method):
        reached = descents(objective, method, starts, schedule=schedule, origins=origins)
        return Descent(reached.end.point, reached.evaluations, reached.evaluations)
    objective = replace(objective, quantities=None)
    if isinstance(method, HostMethod):
        ends, *work = method.descents(objective, keys, starts, origins)
        return Descent(projected(objective.domain, ends), *work)
    # The numbers in the settings of these two are traced, so other numbers compile nothing.
    method = method if type(method) in (LevenbergMarquardt, Powell) else Static(method)
    rows = keys, starts, origins
    return map_rows(_descent, (method, objective), rows, objective.blocks.descents)


def _descent(shared: tuple[Any, Objective], row: tuple[KeyWords, Point, Point]) -> Descent:
    (method, objective), (words, start, origin) = shared, row
    method = method.value if isinstance(method, Static) else method
    subspace = objective.within_subspace(origin)
    end, *work = method(ordinary_key(words), subspace, start)
    end = subspace.project(jnp.where(jnp.isnan(end), start, end))
    return Descent(end, *(jnp.asarray(count, int) for count in work))


def with_traced_methods(settings: IRRS, objective: Objective) -> IRRS:
    """A user's methods are known by what they do to a quick stand-in for the model."""
    model = Model(Partial(_total), _Repeated(len(objective.likelihood.weights)))
    stand_in = replace(objective, model=model, quantities=None)

    def traced(method: LocalMethod | None) -> LocalMethod | TracedFunction | None:
        if method is None or is_ours(method) or isinstance(method, HostMethod):
            return method

        def use(objective: Objective, words: KeyWords, start: Point) -> Descent:
            return method(ordinary_key(words), objective, start)

        return traced_once(
            method, use, stand_in, np.zeros(2, np.uint32), objective.lower, slopes=False
        )

    return replace(settings, local=traced(settings.local), refine=traced(settings.refine))


def _total(realized: PyTree) -> Scalar:
    return sum(jnp.sum(jnp.real(leaf)) for leaf in jax.tree.leaves(realized))  # type: ignore[return-value]


@pytree
class _Repeated:
    count: int = static()

    def __call__(self, value: Scalar) -> Residuals:
        return jnp.full(self.count, value)

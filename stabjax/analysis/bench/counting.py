"""A method that is written in JAX, run so that the host sees each of its evaluations.

The method is given an objective that calls back to the host. Starts are taken one after another,
because under `vmap` a loop that has ended goes on evaluating. Callbacks take longer than a quick
model does, so the same descent is then run again without them, for its time.
"""

import dataclasses
import time
from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Int, PyTree

from stabjax.base.compiled import default_platform
from stabjax.base.pytree import Array, assign, pytree, replace, signature, static
from stabjax.base.tuning.keys import ordinary_key
from stabjax.base.tuning.xla import cpu_options
from stabjax.search.domain import Point
from stabjax.search.likelihood import Residuals, Scalar, sum_of_squares
from stabjax.search.local.on_host import (
    GRADIENT,
    JACOBIAN,
    LEEWAY,
    NO_DERIVATIVE,
    Descend,
    HostMethod,
    Tally,
    Words,
)
from stabjax.search.local.stepwise import LocalMethod, shows_its_steps
from stabjax.search.objective import Objective

_NO_LIMIT = np.iinfo(np.int64).max


class Counted(HostMethod):
    """`method`, for one comparison. It keeps its programs, and what it has counted in all."""

    def __init__(self, method: LocalMethod) -> None:
        self._method = method
        self._programs: dict[Hashable, Callable[..., tuple[Point, Array]]] = {}
        self._now: tuple[Tally, Objective]
        self.gradients = 0
        self.seconds_counting = 0.0

    def prepared(self, objective: Objective) -> Descend:
        objective = jax.device_put(replace(objective, quantities=None))
        options = cpu_options() if default_platform() == "cpu" else None

        def descend(words: Words, bounds: Objective, start: Point, tally: Tally) -> Point:
            task = _Task(words, start, bounds.lower, bounds.upper, True, _NO_LIMIT)
            self._now = tally, bounds
            try:
                if (shapes := signature(objective)) not in self._programs:
                    lowered = jax.jit(self._watched_descent, compiler_options=options).lower(
                        objective, task
                    )
                    self._programs[shapes] = lowered.compile()
                program = self._programs[shapes]
                began = time.perf_counter()
                end, passes = jax.device_get(program(objective, task))
                self.seconds_counting += time.perf_counter() - began
                jax.block_until_ready(
                    program(objective, task._replace(counts=False, passes=int(passes)))
                )
            except Exception as error:
                tally.fail_with(error)
                return start
            self.gradients += tally.kinds.count(GRADIENT)
            tally.check(bounds, end, "ended at")
            return tally.best_or(start) if tally.is_spent or tally.failure else end

        return descend

    def _watched_descent(self, objective: Objective, task: "_Task") -> tuple[Point, Array]:
        return _descent(self._method, _Watched.around(objective, task, self), task)

    def record(self, kind: int, points: Array, costs: Array) -> np.ndarray:
        """Ones, by which the evaluations are multiplied so that XLA does not drop this call."""
        tally, bounds = self._now
        table = np.asarray(points).reshape(-1, points.shape[-1])
        for point, cost in zip(table, np.ravel(np.asarray(costs)).tolist(), strict=True):
            if not tally.is_spent:
                tally.check_trial(bounds, point)
            tally.add(point, cost, kind)
        return np.ones(costs.shape)

    def is_over(self, _: Array) -> np.bool_:
        return np.bool_(self._now[0].is_spent or bool(self._now[0].failure))


class _Task(NamedTuple):
    words: Words
    start: Point
    lower: Point
    upper: Point
    counts: Bool[Array, ""] | bool
    passes: Int[Array, ""] | int  # the most


def _descent(method: LocalMethod, objective: "_Watched", task: _Task) -> tuple[Point, Array]:
    """Its end, and the passes of its loop. Only a method that shows them can be stopped."""
    key = ordinary_key(task.words)
    if not shows_its_steps(method):
        return _point_of(method(key, objective, task.start)), jnp.int64(0)

    def goes_on(now: tuple[PyTree, Array, Array]) -> Array:
        _, finished, passes = now
        ask = partial(jax.pure_callback, objective.counter.is_over, finished, passes)
        return ~finished & (passes < task.passes) & ~lax.cond(task.counts, ask, lambda: False)

    def one_pass(now: tuple[PyTree, Array, Array]) -> tuple[PyTree, Array, Array]:
        state, finished = method.advance(objective, now[0])
        return state, jnp.asarray(finished, bool), now[2] + 1

    first: PyTree = method.begin(key, objective, task.start), jnp.array(False), jnp.int64(0)
    state, _, passes = lax.while_loop(goes_on, one_pass, first)
    return _point_of(method.outcome(state)), passes


def _point_of(descent: object) -> Point:
    if not hasattr(descent, "point"):
        raise TypeError("a local method must return sj.Descent(point), and not the point alone")
    return jnp.asarray(descent.point, float)


@pytree
class _Watched(Objective):
    """A derivative of `cost` is a gradient, and one of `residuals` is a Jacobian."""

    counts: Bool[Array, ""] = dataclasses.field(kw_only=True)
    counter: Counted = static(kw_only=True)

    @classmethod
    def around(cls, objective: Objective, task: _Task, counter: Counted) -> "_Watched":
        watched = object.__new__(cls)
        assign(
            watched, **{f.name: getattr(objective, f.name) for f in dataclasses.fields(objective)}
        )
        return replace(
            watched, lower=task.lower, upper=task.upper, counts=task.counts, counter=counter
        )

    def residuals(self, point: Point) -> Residuals:
        return _evaluated(JACOBIAN, self, jnp.asarray(point, float))

    def cost(self, point: Point) -> Scalar:
        return sum_of_squares(_evaluated(GRADIENT, self, jnp.asarray(point, float)))

    def tell_the_host(self, kind: int, point: Point, residuals: Residuals) -> Scalar:
        point, residuals = lax.stop_gradient((point, residuals))
        # The cost of layers whose radii are out of order is no fit's.
        is_admissible = jnp.all(jnp.abs(self.project(point) - point) <= LEEWAY * self.domain.width)
        cost = jnp.where(is_admissible, sum_of_squares(residuals), jnp.inf)
        record = partial(self.counter.record, kind)
        tell = partial(jax.pure_callback, record, cost, point, cost, vmap_method="broadcast_all")
        return lax.cond(self.counts, tell, lambda: 1.0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _evaluated(kind_of_derivative: int, objective: _Watched, point: Point) -> Residuals:
    residuals = Objective.residuals(objective, point)
    return residuals * objective.tell_the_host(NO_DERIVATIVE, point, residuals)


@_evaluated.defjvp
def _differentiated(
    kind: int, at: tuple[_Watched, Point], along: tuple[PyTree, Point]
) -> tuple[Residuals, Residuals]:
    objective, point = at
    residuals, slopes = jax.jvp(partial(Objective.residuals, objective), (point,), along[1:])
    one = objective.tell_the_host(kind, point, residuals)
    return residuals * one, slopes * one

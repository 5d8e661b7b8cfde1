"""A method that is written in JAX, run from many starts at once with a log of its evaluations.

A method is a pure function, so its objective cannot keep a count. Instead the objective leaves a
mark in the method's trace at each evaluation. The trace is then replayed with the log as one more
variable of each loop that has a mark in it. The replay is plain JAX, so `vmap` can batch it.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, PyTree

from stabjax.base.pytree import Static, choose, pytree, replace
from stabjax.base.rows import map_rows
from stabjax.base.tuning.keys import ordinary_key
from stabjax.search.descent import with_traced_methods
from stabjax.search.domain import Flag, Point
from stabjax.search.likelihood import Residuals, Scalar, sum_of_squares
from stabjax.search.local.on_host import (
    GRADIENT,
    JACOBIAN,
    LEEWAY,
    NO_DERIVATIVE,
    HostMethod,
    Tally,
    is_outside,
)
from stabjax.search.objective import Objective
from stabjax.search.settings import IRRS

_MARK = "stabjax_evaluation"
_ROOM = 8192  # evaluations in a log at first; longer descents are run again with a longer one
# Equinox's loops, and so Optimistix's, go on while any case of a `vmap` does. Here each start is
# counted as if it ran alone.
_ALONE: dict[str, Any] = {"unvmap_any": jnp.any, "nonbatchable": jnp.asarray}


class Counted(HostMethod):
    """`method`, and the gradients that it has taken in all, which a search does not report."""

    def __init__(self, method: Any) -> None:
        self._settings, self.gradients = replace(IRRS(), local=method), 0

    def run(self, objective: Objective, tallies: list[Tally], room: int = _ROOM) -> None:
        objective, budget = replace(objective, quantities=None), tallies[0].budget
        each = [(one.words, one.start, one.bounds.lower, one.bounds.upper) for one in tallies]
        rows = [np.array(column) for column in zip(*each, strict=True)]
        try:
            method = with_traced_methods(self._settings, objective).local
            shared = Static((method, room)), objective, np.int64(budget)
            ends, logs = map_rows(_counted_descent, shared, rows, objective.blocks.descents)
        except Exception as error:
            if len(tallies) == 1:
                return tallies[0].fail_with(error)
            for tally in tallies:  # one start may be at fault
                self.run(objective, [tally], room)
            return None
        counts = np.minimum(logs.spent, budget)
        if counts.max() > room:
            return self.run(objective, tallies, 2 ** int(counts.max()).bit_length())
        for n, (tally, count) in enumerate(zip(tallies, counts, strict=True)):
            tally.costs, tally.point = logs.costs[n, :count].tolist(), logs.point[n]
            tally.kinds = logs.kinds[n, :count].tolist()
            tally.check(tally.point, "asked for")
            if logs.spent[n] <= budget and not tally.failure:
                tally.end_at(ends[n])
            self.gradients += tally.kinds.count(GRADIENT)


class Log(NamedTuple):
    budget: Int[Array, ""]
    spent: Int[Array, ""]  # it passes the budget if a method is cut off
    costs: Float[Array, " room"]
    kinds: Int[Array, " room"]
    point: Point  # the best so far, or the first that was outside the box
    least: Scalar  # its cost, or -inf if it was outside


def _counted_descent(shared: tuple[Static, Objective, Array], row: list) -> tuple[Point, Log]:
    """Where a method ends, and its log. The row has a key's words, a start and its bounds."""
    (method, room), objective, budget = shared[0].value, *shared[1:]
    words, start, lower, upper = row
    marking = _Marking(**vars(replace(objective, lower=lower, upper=upper)))

    def end() -> Point:
        descent = method(ordinary_key(words), marking, start)
        if not hasattr(descent, "point"):
            raise TypeError("a local method must return sj.Descent(point), and not the point alone")
        return jnp.asarray(descent.point, float)

    blank = jnp.zeros(room), jnp.zeros(room, jnp.int8)
    log = Log(budget, jnp.int64(0), *blank, start, jnp.float64(jnp.inf))
    (point,), log = _replayed(jax.make_jaxpr(end)(), [], log, jnp.array(True))
    return point, log


@pytree
class _Marking(Objective):
    """A derivative of `cost` is a gradient, and one of `residuals` is a Jacobian."""

    def residuals(self, point: Point) -> Residuals:
        return _evaluated(JACOBIAN, self, jnp.asarray(point, float))

    def cost(self, point: Point) -> Scalar:
        return sum_of_squares(_evaluated(GRADIENT, self, jnp.asarray(point, float)))

    def mark(self, kind: int, point: Point, residuals: Residuals) -> Scalar:
        """A call that the replay replaces by 1. Used as a factor, it cannot be dropped as idle."""
        point, residuals = lax.stop_gradient((point, residuals))
        # The cost of layers whose radii are out of order is no fit's.
        is_admissible = jnp.all(jnp.abs(self.project(point) - point) <= LEEWAY * self.domain.width)
        cost = jnp.where(is_admissible, sum_of_squares(residuals), jnp.inf)
        strays = is_outside(self, point).any() & ~jnp.isnan(point).any()
        call = jax.ffi.ffi_call(_MARK, jax.ShapeDtypeStruct((), float), vmap_method="broadcast_all")
        return call(jnp.int8(kind), cost, strays, point)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _evaluated(kind_of_derivative: int, objective: _Marking, point: Point) -> Residuals:
    residuals = Objective.residuals(objective, point)
    return residuals * objective.mark(NO_DERIVATIVE, point, residuals)


@_evaluated.defjvp
def _differentiated(
    kind: int, at: tuple[_Marking, Point], along: tuple[PyTree, Point]
) -> tuple[Residuals, Residuals]:
    objective, point = at
    residuals, slopes = jax.jvp(partial(Objective.residuals, objective), (point,), along[1:])
    one = objective.mark(kind, point, residuals)
    return residuals * one, slopes * one


def _noted(log: Log, is_active: Flag, *mark: Array) -> Log:
    """A mark under the method's own `vmap` stands for several evaluations."""
    kinds, costs, strays = map(jnp.ravel, mark[:3])
    places = log.spent + jnp.arange(len(costs))
    is_kept = is_active & (places < log.budget)
    places = jnp.where(is_kept, places, len(log.costs))
    ranks = jnp.where(is_kept, jnp.where(strays, -jnp.inf, costs), jnp.inf)
    found = mark[3].reshape(len(costs), -1)[jnp.argmin(ranks)], jnp.min(ranks)
    return Log(
        log.budget,
        log.spent + is_active * len(costs),
        log.costs.at[places].set(costs, mode="drop"),
        log.kinds.at[places].set(kinds, mode="drop"),
        *choose(found[1] < log.least, found, (log.point, log.least)),
    )


def _replayed(trace: Any, arguments: list[Array], log: Log, is_active: Flag) -> tuple[list, Log]:
    """Its outputs. A start is not active in a loop that it has left, or in another's branch."""
    program = getattr(trace, "jaxpr", trace)
    values = dict(zip(program.constvars, getattr(trace, "consts", ()), strict=True))
    values.update(zip(program.invars, arguments, strict=True))

    def read(variables: list[Any]) -> list[Array]:
        return [one.val if hasattr(one, "val") else values[one] for one in variables]

    for step in program.eqns:
        primitive, inputs = step.primitive, read(step.invars)
        if step.params.get("target_name") == _MARK:
            outputs, log = [jnp.ones(jnp.shape(inputs[0]))], _noted(log, is_active, *inputs)
        elif primitive.name in _ALONE:
            outputs = [_ALONE[primitive.name](*inputs)]
        elif _has_a_mark(step):
            outputs, log = _REPLAYS.get(primitive.name, _call)(step, inputs, log, is_active)
        else:
            with step.ctx.manager:
                result = primitive.bind(*inputs, **primitive.get_bind_params(step.params))
            outputs = result if primitive.multiple_results else [result]
        values.update(zip(step.outvars, outputs, strict=True))
    return read(program.outvars), log


def _traces_in(step: Any) -> list[Any]:
    return [one for one in jax.tree.leaves([*step.params.values()]) if hasattr(one, "eqns")]


def _has_a_mark(step: Any) -> bool:
    inner = (one for trace in _traces_in(step) for one in trace.eqns)
    return step.params.get("target_name") == _MARK or any(map(_has_a_mark, inner))


def _call(step: Any, inputs: list[Array], log: Log, is_active: Flag) -> tuple[list, Log]:
    return _replayed(_traces_in(step)[0], inputs, log, is_active)


def _solve(step: Any, inputs: list[Array], log: Log, is_active: Flag) -> tuple[list, Log]:
    """Conjugate gradients and the like. The inputs begin with the constants of four traces."""
    counts = step.params["const_lengths"]
    own = inputs[sum(counts[:2]) : sum(counts[:3])] + inputs[sum(counts) :]
    return _replayed(step.params["jaxprs"].solve, own, log, is_active)


def _cond(step: Any, inputs: list[Array], log: Log, is_active: Flag) -> tuple[list, Log]:
    results = []
    for number, branch in enumerate(step.params["branches"]):
        outputs, log = _replayed(branch, inputs[1:], log, is_active & (inputs[0] == number))
        results.append(outputs)
    return [lax.select_n(inputs[0], *each) for each in zip(*results, strict=True)], log


def _scan(step: Any, inputs: list[Array], log: Log, is_active: Flag) -> tuple[list, Log]:
    body, length, reverse = (step.params[name] for name in ("jaxpr", "length", "reverse"))
    # What is scanned over, or stacked, has one more axis outside the body than in it.
    whole = sum(a.aval.ndim == b.ndim for a, b in zip(step.invars, body.in_avals, strict=True))
    carried = sum(a.aval.ndim == b.ndim for a, b in zip(step.outvars, body.out_avals, strict=True))
    constants, first = inputs[: whole - carried], inputs[whole - carried : whole]

    def one_pass(now: tuple[list, Log], row: list[Array]) -> tuple[tuple[list, Log], list]:
        outputs, log = _replayed(body, constants + now[0] + row, now[1], is_active)
        return (outputs[:carried], log), outputs[carried:]

    (last, log), rows = lax.scan(one_pass, (first, log), inputs[whole:], length, reverse)
    return last + rows, log


def _while(step: Any, inputs: list[Array], log: Log, is_active: Flag) -> tuple[list, Log]:
    """It also ends when the method passes its budget, or leaves the box."""
    test, body = step.params["cond_jaxpr"], step.params["body_jaxpr"]
    split, constants = step.params["cond_nconsts"], len(inputs) - len(step.outvars)

    def tested(state: list[Array], log: Log, is_active: Flag) -> tuple[list, Log, Array]:
        (goes_on,), log = _replayed(test, inputs[:split] + state, log, is_active)
        return state, log, goes_on & is_active & (log.spent <= log.budget) & (log.least > -jnp.inf)

    def one_pass(now: tuple[list, Log, Array]) -> tuple[list, Log, Array]:
        state, log, goes_on = now
        following, log = _replayed(body, inputs[split:constants] + state, log, goes_on.any())
        return tested(choose(goes_on, following, state), log, goes_on.any())

    first = tested(inputs[constants:], log, is_active)
    return lax.while_loop(lambda now: _for_any_start(now[2]), one_pass, first)[:2]


_REPLAYS = {"while": _while, "scan": _scan, "cond": _cond, "custom_linear_solve": _solve}


@jax.custom_batching.custom_vmap
def _for_any_start(flags: Array) -> Flag:
    """With a flag for each start, `vmap` would copy the whole log in each pass of a loop."""
    return flags.any()


_for_any_start.def_vmap(lambda _size, _is_batched, flags: (_for_any_start(flags), False))

"""A solver that is written for NumPy as a local method, and the record of its evaluations."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from stabjax.base.checks import InputError, require
from stabjax.base.compiled import jitted, on_the_host
from stabjax.base.pytree import Array, replace
from stabjax.base.tuning.tracing import is_tracing
from stabjax.search.domain import Point, Points
from stabjax.search.likelihood import Residuals
from stabjax.search.local.stepwise import Descent
from stabjax.search.objective import Jacobian, Objective

# What an evaluation gave beside its value.
NO_DERIVATIVE, GRADIENT, JACOBIAN = range(3)
# A point is in the box to within this share of its width, which leaves room for differences.
LEEWAY = 1e-6
NO_BUDGET = 2**62


class Tally:
    """One descent: the cost and the kind of each evaluation, its end, and why it failed."""

    def __init__(self, words: Array, bounds: Objective, start: Point, budget: int | None) -> None:
        self.words, self.bounds, self.start, self.budget = words, bounds, start, budget or NO_BUDGET
        self.costs: list[float] = []
        self.kinds: list[int] = []
        self.point, self.failure = start, ""  # the best so far, until the method names its end

    def end_at(self, point: Point) -> None:
        self.check(point, "ended at")
        if not self.failure:
            self.point = point

    def fail_with(self, error: Exception) -> None:
        self.failure = f"it raised {type(error).__name__}: {error}".strip().splitlines()[0]

    def check(self, point: Point, verb: str) -> None:
        """Fail unless `point`, which the method "asked for" or "ended at", is in the box."""
        names, lower, upper = self.bounds.domain.names, self.bounds.lower, self.bounds.upper
        if point.shape != (len(names),):
            self.failure = f"it {verb} {point!r:.60}, which is not {len(names)} numbers"
        elif (outside := is_outside(self.bounds, point)).any():
            n = int(np.argmax(outside))
            box = f"{point[n]:g}, outside the box, which runs from {lower[n]:g} to {upper[n]:g}"
            self.failure = f"it {verb} {names[n]} = {'NaN' if np.isnan(point[n]) else box}"


def is_outside(bounds: Objective, point: Point) -> Point:
    """For each parameter. NaN is outside."""
    leeway = LEEWAY * bounds.domain.width
    return ~((point >= bounds.lower - leeway) & (point <= bounds.upper + leeway))


class HostMethod:
    """A local method that the host drives. It cannot be traced."""

    def run(self, objective: Objective, tallies: list[Tally]) -> None:
        """Make the descent of each tally, within its own bounds, and fill it in."""
        raise NotImplementedError

    def descents(
        self, objective: Objective, keys: Array, starts: Points, origins: Points
    ) -> Descent:
        """A start that fails stays where it was."""
        if is_tracing(objective, keys, starts):
            raise InputError(_CANNOT_BE_TRACED)
        objective, keys, starts, origins = on_the_host((objective, keys, starts, origins))
        box, tallies = [objective.lower, objective.upper], []
        for words, start, origin in zip(keys, starts, origins, strict=True):
            lower, upper = np.where(objective.domain.free(origin), box, origin)
            tallies.append(Tally(words, replace(objective, lower=lower, upper=upper), start, None))
        self.run(objective, tallies)
        failures = [one.failure for one in tallies if one.failure]
        if len(failures) == len(starts):
            raise InputError(f"the local method failed from every start: {failures[0]}.")
        if failures:
            warnings.warn(f"the local method failed from some starts: {failures[0]}.", stacklevel=2)
        ends = np.array([one.start if one.failure else one.point for one in tallies])
        work = np.array([(len(one.kinds), np.count_nonzero(one.kinds)) for one in tallies])
        return Descent(ends, *work.T)

    def __call__(self, key: PRNGKeyArray, objective: Objective, start: Point) -> Descent:
        raise InputError(_CANNOT_BE_TRACED)


_CANNOT_BE_TRACED = (
    "OnHost runs NumPy code, which cannot be traced or batched; call invert, solve or step "
    "plainly, in a loop if need be, or take a method that is written in JAX."
)


@dataclass(frozen=True)
class OnHost(HostMethod):
    """A plain NumPy function as a local method, for SciPy, DFO-LS, NLopt or your own.

    It runs one start after another, and so not under `jit`, `vmap` or `invert_batch`.

    Attributes:
        solve: `solve(residuals, start, lower, upper)` gives the point where it ends. It minimises
            the sum of the squares of `residuals(x)`, within the bounds, and may also call
            `residuals.jacobian(x)`. Parameters that Reduction has frozen are left out.
    """

    solve: Callable[..., ArrayLike]

    def __post_init__(self) -> None:
        require(
            callable(self.solve), "OnHost takes a function solve(residuals, start, lower, upper)."
        )

    def run(self, objective: Objective, tallies: list[Tally]) -> None:
        for tally in tallies:
            residuals, bounds = _Residuals(tally), tally.bounds
            box = (np.array(x)[residuals.free] for x in (tally.start, bounds.lower, bounds.upper))
            try:
                tally.end_at(residuals.whole(self.solve(residuals, *box), "ended at"))
            except _Stop:
                pass
            except Exception as error:
                tally.fail_with(error)


class _Stop(BaseException):
    """Ends a descent from within the solver, which would catch an `Exception` as its own."""


class _Residuals:
    """The function that the solver is given."""

    def __init__(self, tally: Tally) -> None:
        self._tally, self._last, self._least, objective = tally, np.empty(0), np.inf, tally.bounds
        # The residuals of padding are 0 at any point. Those of a prior follow them.
        self._is_kept = np.ones(objective.residual_count, bool)
        self._is_kept[: len(objective.likelihood.scale)] = objective.likelihood.scale != 0
        self.free = np.asarray(objective.upper > objective.lower)

    def whole(self, free: ArrayLike, verb: str) -> np.ndarray:
        """With the frozen parameters."""
        point, given = np.array(self._tally.bounds.lower), np.asarray(free)
        if given.shape != (self.free.sum(),) or given.dtype.kind not in "fiu":
            what = f"{type(free).__name__} {given.shape}"
            self._tally.failure = f"it {verb} {what}, not {self.free.sum()} numbers"
            raise _Stop
        point[self.free] = given
        return point

    def __call__(self, x: ArrayLike) -> np.ndarray:
        return self._evaluated(_residuals, self.whole(x, "asked for"), NO_DERIVATIVE)[0]

    def jacobian(self, x: ArrayLike) -> np.ndarray:
        """At the point of the last evaluation, it counts as a part of that."""
        point, kinds = self.whole(x, "asked for"), self._tally.kinds
        if np.array_equal(point, self._last) and kinds[-1] == NO_DERIVATIVE:
            del kinds[-1], self._tally.costs[-1]
        return self._evaluated(_linearized, point, JACOBIAN)[1][:, self.free]

    def _evaluated(
        self, model: Callable[..., tuple], point: np.ndarray, kind: int
    ) -> list[np.ndarray]:
        tally = self._tally
        if len(tally.costs) >= tally.budget:
            raise _Stop
        if not np.isnan(point).any():  # a line search may try NaN at a minimum, and recover
            tally.check(point, "asked for")
        if tally.failure:
            raise _Stop
        admissible, *outputs = on_the_host(model(tally.bounds, point))
        cost = float(np.nan_to_num(outputs[0] @ outputs[0], nan=np.inf, posinf=np.inf))
        tally.costs.append(cost)
        tally.kinds.append(kind)
        if cost < self._least:
            tally.point, self._least = admissible, cost
        self._last = point
        return [one[self._is_kept] for one in outputs]


@jitted
def _residuals(objective: Objective, point: Point) -> tuple[Point, Residuals]:
    """A solver knows only the box, so the radii of layers are put in order here."""
    admissible = objective.project(point)
    return admissible, objective.residuals(admissible)


@jitted
def _linearized(objective: Objective, point: Point) -> tuple[Point, Residuals, Jacobian]:
    admissible = objective.project(point)
    residuals, jacobian = objective.linearize(admissible)
    return admissible, residuals, jacobian @ objective.domain.rearrangement(point)

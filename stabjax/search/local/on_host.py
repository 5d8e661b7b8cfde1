"""A solver that is written for NumPy as a local method, and the record of its evaluations."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, UInt32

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


class Tally:
    """The cost and the kind of each evaluation, up to a budget, and why the descent failed."""

    def __init__(self, budget: int | None = None) -> None:
        self.budget = budget
        self.costs: list[float] = []
        self.kinds: list[int] = []
        self.best, self.least = np.empty(0), np.inf
        self.failure = ""

    @property
    def is_spent(self) -> bool:
        return self.budget is not None and len(self.costs) >= self.budget

    def add(self, point: np.ndarray, cost: float, kind: int) -> None:
        if not self.is_spent:
            self.costs.append(cost)
            self.kinds.append(kind)
            if cost < self.least:
                self.best, self.least = point.copy(), cost

    def best_or(self, start: Point) -> Point:
        return self.best if len(self.best) else start

    def fail(self, reason: str) -> None:
        self.failure = self.failure or reason

    def fail_with(self, error: Exception) -> None:
        self.fail(f"it raised {type(error).__name__}: {error}".strip().splitlines()[0])

    def check_trial(self, bounds: Objective, point: np.ndarray) -> None:
        """A line search may try NaN at a minimum, and recover. It is told that the cost is NaN."""
        if is_outside(bounds, point).any() and not np.isnan(point).any():
            self.check(bounds, point, "asked for")

    def check(self, bounds: Objective, point: ArrayLike, verb: str) -> None:
        """Fail unless `point`, which the method "asked for" or "ended at", is in the box."""
        point, names = np.asarray(point), bounds.domain.names
        if point.shape != (len(names),) or point.dtype.kind not in "fiu":
            self.fail(f"it {verb} {point!r:.60}, which is not a point of {len(names)} parameters")
        elif (outside := is_outside(bounds, point)).any():
            n = int(np.argmax(outside))
            box = f"outside the box, which runs from {bounds.lower[n]:g} to {bounds.upper[n]:g}"
            self.fail(
                f"it {verb} {names[n]} = "
                + ("NaN" if np.isnan(point[n]) else f"{point[n]:g}, {box}")
            )


def is_outside(bounds: Objective, point: Point) -> Point:
    """For each parameter. NaN is outside."""
    leeway = LEEWAY * bounds.domain.width
    return ~((point >= bounds.lower - leeway) & (point <= bounds.upper + leeway))


Words = UInt32[Array, " 2"]  # of a key
# One descent: from a key, the bounds of the start's subspace and the start, to its end.
Descend = Callable[[Words, Objective, Point, Tally], Point]


class HostMethod:
    """A local method that the host drives, one start after another. It cannot be traced."""

    def prepared(self, objective: Objective) -> Descend:
        raise NotImplementedError

    def descents(
        self, objective: Objective, keys: Array, starts: Points, origins: Points
    ) -> Descent:
        """A start that fails stays where it was."""
        if is_tracing(objective, keys, starts):
            raise InputError(_CANNOT_BE_TRACED)
        ends, work = np.array(starts), np.zeros((2, len(starts)), int)
        objective, keys, starts, origins = on_the_host((objective, keys, starts, origins))
        descend, failures = self.prepared(objective), []
        for n, (words, start, origin) in enumerate(zip(keys, starts, origins, strict=True)):
            is_free, tally = objective.domain.free(origin), Tally()
            lower, upper = np.where(is_free, [objective.lower, objective.upper], origin)
            end = descend(words, replace(objective, lower=lower, upper=upper), start, tally)
            work[:, n] = len(tally.kinds), np.count_nonzero(tally.kinds)
            if tally.failure:
                failures.append(tally.failure)
            else:
                ends[n] = end
        if len(failures) == len(starts):
            raise InputError(f"the local method failed from every start: {failures[0]}.")
        if failures:
            warnings.warn(f"the local method failed from some starts: {failures[0]}.", stacklevel=2)
        return Descent(ends, *work)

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

    def prepared(self, objective: Objective) -> Descend:
        def descend(words: Words, bounds: Objective, start: Point, tally: Tally) -> Point:
            residuals = _Residuals(bounds, tally)
            box = (np.array(one)[residuals.is_free] for one in (start, bounds.lower, bounds.upper))
            try:
                end = residuals.whole(self.solve(residuals, *box), "ended at")
                tally.check(bounds, end, "ended at")
                if not tally.failure:
                    return end
            except _Stop:
                pass
            except Exception as error:
                tally.fail_with(error)
            return tally.best_or(start)

        return descend


class _Stop(BaseException):
    """Ends a descent from within the solver, which would catch an `Exception` as its own."""


class _Residuals:
    """The function that the solver is given."""

    def __init__(self, objective: Objective, tally: Tally) -> None:
        self._objective, self._tally, self._last = objective, tally, np.empty(0)
        # The residuals of padding are 0 at any point. Those of a prior follow them.
        self._is_kept = np.ones(objective.residual_count, bool)
        self._is_kept[: len(objective.likelihood.scale)] = objective.likelihood.scale != 0
        self.is_free = np.asarray(objective.upper > objective.lower)

    def whole(self, free: ArrayLike, verb: str) -> np.ndarray:
        """With the frozen parameters."""
        point, given = np.array(self._objective.lower), np.asarray(free)
        if given.shape != (self.is_free.sum(),) or given.dtype.kind not in "fiu":
            count = self.is_free.sum()
            self._tally.fail(f"it {verb} {type(free).__name__} {given.shape}, not {count} numbers")
            raise _Stop
        point[self.is_free] = given
        return point

    def __call__(self, x: ArrayLike) -> np.ndarray:
        return self._evaluated(_residuals, self.whole(x, "asked for"), NO_DERIVATIVE)[0]

    def jacobian(self, x: ArrayLike) -> np.ndarray:
        """At the point of the last evaluation, it counts as a part of that."""
        point, kinds = self.whole(x, "asked for"), self._tally.kinds
        if np.array_equal(point, self._last) and kinds[-1] == NO_DERIVATIVE:
            del kinds[-1], self._tally.costs[-1]
        return self._evaluated(_linearized, point, JACOBIAN)[1][:, self.is_free]

    def _evaluated(
        self, model: Callable[..., tuple], point: np.ndarray, kind: int
    ) -> list[np.ndarray]:
        if not self._tally.is_spent:
            self._tally.check_trial(self._objective, point)
        if self._tally.is_spent or self._tally.failure:
            raise _Stop
        admissible, *outputs = on_the_host(model(self._objective, point))
        self._tally.add(
            admissible,
            float(np.nan_to_num(outputs[0] @ outputs[0], nan=np.inf, posinf=np.inf)),
            kind,
        )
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

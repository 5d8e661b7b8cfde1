"""A solver that is written for NumPy, as a local method."""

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
from stabjax.search.local.tally import JACOBIAN, NO_DERIVATIVE, Tally
from stabjax.search.objective import Jacobian, Objective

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

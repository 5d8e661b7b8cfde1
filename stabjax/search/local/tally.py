"""The record of one descent's evaluations, kept on the host and not by the method."""

import numpy as np
from jaxtyping import ArrayLike

from stabjax.search.domain import Point
from stabjax.search.objective import Objective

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

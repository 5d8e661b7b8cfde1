"""What a comparison of methods recorded, and the figures of merit that follow from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from stabjax.base.checks import constant, require
from stabjax.base.page import Reported
from stabjax.base.pytree import Record

T = TypeVar("T")
ByStart = Float[np.ndarray, "problem start"]
# What a gradient or a Jacobian costs beyond its evaluation: a number of evaluations, or
# "differences" for as many as there are parameters.
Charge = float | str

# The last axis of a count of work.
EVALUATIONS, GRADIENTS, JACOBIANS, ROUNDS = range(4)

# The accuracy at which a start counts as solved, unless another is asked for.
TAU = 1e-6


class Run(NamedTuple):
    """One method from one start; or, with leading axes, from every start of every problem.

    Only the evaluations that lowered the cost are kept. A run with fewer repeats its last.
    """

    costs: Float[np.ndarray, "*runs gains"]  # the first is the start's
    work: Int[np.ndarray, "*runs gains 4"]  # until each of them
    spent: Int[np.ndarray, "*runs 4"]  # in all
    point: Float[np.ndarray, "*runs parameters"]
    failure: Shaped[np.ndarray, "*runs"]  # text
    compile_seconds: Float[np.ndarray, "*runs"]
    run_seconds: Float[np.ndarray, "*runs"]
    stable: Bool[np.ndarray, "*runs"]
    right: Bool[np.ndarray, "*runs"]


def stacked(rows: Sequence[Sequence[Run]]) -> Run:
    runs = [run for row in rows for run in row]
    gains, unknowns = max(len(run.costs) for run in runs), max(len(run.point) for run in runs)

    def padded(run: Run) -> Run:
        last = np.minimum(np.arange(gains), len(run.costs) - 1)
        point = np.pad(run.point, (0, unknowns - len(run.point)), constant_values=np.nan)
        return run._replace(costs=run.costs[last], work=run.work[last], point=point)

    columns = (np.array(column) for column in zip(*map(padded, runs), strict=True))
    return Run(*(one.reshape(len(rows), -1, *one.shape[1:]) for one in columns))


@dataclass(frozen=True, eq=False, repr=False)
class Study(Reported, Record):
    """What `compare_methods` found. Most of it is a dict, with an array for each method.

    Those arrays have the axes (problem, start), unless they say otherwise. The cost is χ², or
    without errors the sum of the squared differences.

    Attributes:
        problems: Their names.
        parameters: How many each problem has.
        starts: (problem, start, parameter), with NaN beyond a problem's own; for whole searches,
            all NaN.
        budget: The most evaluations from one start, or None.
        whole_searches: Whether each "start" is a whole search with its own key.
        truth_costs: For each problem, the cost of its truth; infinite if none was given.
        poor_costs: For each problem, the cost above which a fit is poor; infinite if not known.
    """

    problems: tuple[str, ...]
    parameters: Int[np.ndarray, " problem"]
    starts: Float[np.ndarray, "problem start parameter"]
    budget: int | None
    whole_searches: bool
    _runs: dict[str, Run]
    truth_costs: Float[np.ndarray, " problem"] | float = np.inf
    poor_costs: Float[np.ndarray, " problem"] | float = np.inf

    def _each(self, pick: Callable[[Run], T]) -> dict[str, T]:
        return {name: pick(runs) for name, runs in self._runs.items()}

    @property
    def methods(self) -> tuple[str, ...]:
        """Their names."""
        return tuple(self._runs)

    @property
    def evaluations(self) -> dict[str, np.ndarray]:
        """All that were spent: the sum of `values`, `gradients` and `jacobians`."""
        return self._each(lambda runs: runs.spent[..., EVALUATIONS])

    @property
    def values(self) -> dict[str, np.ndarray]:
        """The evaluations with no derivative."""
        return self._each(lambda runs: runs.spent[..., :ROUNDS] @ [1, -1, -1])

    @property
    def gradients(self) -> dict[str, np.ndarray]:
        """The evaluations with a derivative of the cost."""
        return self._each(lambda runs: runs.spent[..., GRADIENTS])

    @property
    def jacobians(self) -> dict[str, np.ndarray]:
        """The evaluations with a derivative of the residuals."""
        return self._each(lambda runs: runs.spent[..., JACOBIANS])

    @property
    def points(self) -> dict[str, np.ndarray]:
        """Where each start ended, as (problem, start, parameter)."""
        return self._each(lambda runs: runs.point)

    @property
    def failures(self) -> dict[str, np.ndarray]:
        """Why each start failed, or ""."""
        return self._each(lambda runs: runs.failure)

    @property
    def failed(self) -> dict[str, np.ndarray]:
        """Whether the method threw, gave NaN or left the box. Such a start solves nothing."""
        return self._each(lambda runs: runs.failure != "")

    @property
    def compile_seconds(self) -> dict[str, np.ndarray]:
        """For each problem, the wait for programs. Those that were at hand take none."""
        return self._each(lambda runs: runs.compile_seconds.sum(axis=1))

    @property
    def run_seconds(self) -> dict[str, np.ndarray]:
        """For each problem, the time of all its starts, without compiling."""
        return self._each(lambda runs: runs.run_seconds.sum(axis=1))

    @property
    def first_costs(self) -> ByStart:
        """Those of the starts; for whole searches, the median over the box."""
        return self._runs[self.methods[0]].costs[..., 0]

    @property
    def final_costs(self) -> dict[str, np.ndarray]:
        """The least that each start reached; infinite if it failed."""
        return self._each(lambda runs: np.where(runs.failure == "", runs.costs[..., -1], np.inf))

    @property
    def reached(self) -> Float[np.ndarray, " problem"]:
        """For each problem, the least cost that any method reached."""
        return np.min([self.first_costs, *self.final_costs.values()], axis=(0, 2))

    @property
    def best(self) -> Float[np.ndarray, " problem"]:
        """For each problem, the least cost that is known: that `reached`, or the truth's."""
        return np.minimum(self.reached, self.truth_costs)

    @property
    def costs(self) -> dict[str, np.ndarray]:
        """The best cost after 1, 2, ... evaluations, as (problem, start, evaluation).

        A whole search is seen only after each round. For long ones, take `costs_after`.
        """
        longest = max(1, *(int(counts.max()) for counts in self.evaluations.values()))
        return self.costs_after(1 + np.arange(longest))

    def costs_after(
        self, evaluations: Sequence[float] | np.ndarray, derivative_cost: Charge = 0
    ) -> dict[str, np.ndarray]:
        """The best cost after each of these numbers of `evaluations`, which make the last axis."""

        def curves(runs: Run) -> np.ndarray:
            work = self._charged(runs.work, derivative_cost).reshape(-1, runs.costs.shape[-1])
            places = [np.searchsorted(row, evaluations, "right") for row in work]
            last = np.maximum(np.reshape(places, (*runs.failure.shape, -1)) - 1, 0)
            return np.take_along_axis(runs.costs, last, axis=-1)

        return self._each(curves)

    def evaluations_to(self, tau: float, derivative_cost: Charge = 0) -> dict[str, ByStart]:
        """Those until cost - best <= tau (first cost - best), or infinity if that never holds.

        This is the test of Moré and Wild (SIAM J. Optim. 20, 172). An evaluation with its gradient
        or Jacobian counts as 1 + `derivative_cost`, or with "differences" 1 + n for n parameters.
        """
        work = self._until(tau, lambda runs: self._charged(runs.work, derivative_cost))
        return {name: np.maximum(counts, 1) for name, counts in work.items()}

    def solved(self, tau: float = TAU) -> dict[str, np.ndarray]:
        """Whether each start passed that test. `.mean(axis=1)` is the share for each problem."""
        return {name: np.isfinite(counts) for name, counts in self.evaluations_to(tau).items()}

    def _until(self, tau: float, work: Callable[[Run], np.ndarray]) -> dict[str, ByStart]:
        require(0 <= constant("tau", tau) < 1, "tau is a share of the first cost; give 0 to 1.")
        best = self.best[:, None]
        with np.errstate(invalid="ignore"):  # where the model has no value at the start
            room = np.nan_to_num(tau * (self.first_costs - best), posinf=0.0)

        def until(runs: Run) -> ByStart:
            is_there = np.isfinite(runs.costs) & (runs.costs <= (best + room)[..., None])
            return np.where(is_there & (runs.failure == "")[..., None], work(runs), np.inf).min(-1)

        return self._each(until)

    def _charged(self, work: np.ndarray, charge: Charge) -> np.ndarray:
        is_a_number = not isinstance(charge, str) and constant("derivative_cost", charge) >= 0
        require(
            is_a_number or charge == "differences",
            'derivative_cost is a number of evaluations, not below 0, or "differences".',
        )
        each = charge if is_a_number else self.parameters[:, None, None]
        return work[..., EVALUATIONS] + each * (work[..., GRADIENTS] + work[..., JACOBIANS])

    # Of whole searches.

    @property
    def rounds(self) -> dict[str, np.ndarray]:
        """Of whole searches, all that were made."""
        return self._of_searches(lambda runs: runs.spent[..., ROUNDS])

    def rounds_to(self, tau: float) -> dict[str, ByStart]:
        """Of whole searches, those until the test of `evaluations_to` holds."""
        self._of_searches(len)
        return self._until(tau, lambda runs: np.maximum(runs.work[..., ROUNDS], 1))

    @property
    def stable(self) -> dict[str, np.ndarray]:
        """Of whole searches, whether the verdict was stable."""
        return self._of_searches(lambda runs: runs.stable)

    @property
    def right(self) -> dict[str, np.ndarray]:
        """Of whole searches, whether the truth lies as near to the best fit as the verdict says.

        That is the tolerance if it is stable, and else the uncertainty, which must be finite.
        """
        return self._of_searches(lambda runs: runs.right)

    def _of_searches(self, pick: Callable[[Run], T]) -> dict[str, T]:
        require(
            self.whole_searches,
            "this study is of local methods; compare IRRS settings to have rounds and verdicts.",
        )
        return self._each(pick)

    def columns(self, tau: float = TAU) -> dict[str, np.ndarray]:
        """A table with a row for each method, problem and start, for `pandas.DataFrame`."""
        by_method = {
            "evaluations": self.evaluations,
            "values": self.values,
            "gradients": self.gradients,
            "jacobians": self.jacobians,
            "solved": self.solved(tau),
            "evaluations_to": self.evaluations_to(tau),
            "final_cost": self.final_costs,
            "compile_seconds": self._each(lambda runs: runs.compile_seconds),
            "run_seconds": self._each(lambda runs: runs.run_seconds),
            "failure": self.failures,
        }
        if self.whole_searches:
            by_method |= {"rounds": self.rounds, "rounds_to": self.rounds_to(tau)}
            by_method |= {"stable": self.stable, "right": self.right}
        method, problem, start = np.indices((len(self.methods), *self.first_costs.shape))
        table = {
            "method": np.array(self.methods)[method],
            "problem": np.array(self.problems)[problem],
            "start": start,
            "parameters": self.parameters[problem],
            "first_cost": self.first_costs[problem, start],
            "best_cost": self.best[problem],
        } | {name: np.array([*arrays.values()]) for name, arrays in by_method.items()}
        return {name: column.ravel() for name, column in table.items()}

"""What a search found, and how far it can be trusted."""

import copy
import pkgutil
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, Self

import numpy as np

from stabjax.base.checks import require
from stabjax.base.compiled import on_the_host
from stabjax.base.page import Reported, as_text
from stabjax.base.pytree import Lazy, Record
from stabjax.inversion.box import Box
from stabjax.inversion.posterior import Posterior
from stabjax.search.domain import Domain, Points
from stabjax.search.memory import History
from stabjax.search.settings import IRRS
from stabjax.uncertainty.valley import REASONS, Valley
from stabjax.uncertainty.verdict import AT_A_BOUND, POOR_CHANCE, POOR_FIT, Status, Verdict

# An estimate of the noise from fewer spare data than this is worth a warning.
_FEW_SPARE_DATA = 3


class _Fit(Record):
    """A point with its standard errors. They are None if there is no estimate of the noise."""

    parameters: dict[str, float]

    @property
    def _valley(self) -> Valley | None:
        raise NotImplementedError

    @property
    def point(self) -> np.ndarray:
        """The parameters as a vector."""
        return np.array(list(self.parameters.values()))

    @property
    def covariance(self) -> np.ndarray | None:
        """The inverse of J^T J times `noise.level` squared, in the order of `parameters`."""
        return self._valley and self._valley.covariance  # type: ignore[return-value]

    @property
    def errors(self) -> dict[str, float] | None:
        """One standard error of each parameter, with the others refitted."""
        if self.covariance is None:
            return None
        errors = copy.copy(self.parameters)  # so that an array's are found by its name too
        errors.update(zip(self.parameters, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))
        return errors

    @property
    def correlations(self) -> np.ndarray | None:
        """The covariance in units of the errors. An undetermined parameter has none."""
        if self.covariance is None:
            return None
        errors = np.sqrt(np.diag(self.covariance))
        errors = np.where((errors > 0) & (errors < np.inf), errors, 1.0)
        correlations = np.clip(self.covariance / errors / errors[:, None], -1.0, 1.0)
        np.fill_diagonal(correlations, 1.0)
        return correlations

    @property
    def unreliable(self) -> dict[str, str]:
        """For each parameter whose standard error may mislead, the reason."""
        return self._valley.unreliable if self._valley else {}


@dataclass(frozen=True, eq=False)
class Family(_Fit):
    """The best point of one connected set of good fits, and its parameters that lie on a bound.

    Its `chi2` is the data's, without any prior's share. If it is `excluded_by_prior`, it fits the
    data, and its values and errors are those of the data alone.
    """

    parameters: dict[str, float]
    misfit: float
    chi2: float | None
    at_bound: tuple[str, ...]
    valley: Any = field(default=Lazy(), kw_only=True, repr=False)
    excluded_by_prior: bool = field(default=False, kw_only=True)

    @property
    def _valley(self) -> Valley | None:
        return self.valley

    @property
    def points(self) -> np.ndarray | None:
        """The family's points within the noise that the profiles reached, one a row."""
        return self.valley and self.valley.points

    @property
    def ranges(self) -> dict[str, tuple[float, float]] | None:
        """The least and greatest value of each parameter among `points`."""
        if self.points is None:
            return None
        columns = zip(self.parameters, self.points.T.tolist(), strict=True)
        return {name: (min(values), max(values)) for name, values in columns}


@dataclass(frozen=True, eq=False)
class NoiseLevel(Record):
    """The noise that the uncertainty rests on.

    From `"errors"`, `level` is the factor on them, 1 unless the fit demands more. From
    `"residuals"`, it is a standard deviation in the units of the data. A fit is within the noise
    if its sum of squared residuals is at most `cost + allowance`.
    """

    source: str
    level: float
    cost: float
    allowance: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(Reported, _Fit):
    """The answer to an inverse problem, with its verdict. The defaults are those of a failure.

    Attributes:
        status: Stable needs the index and the uncertainty within the tolerance, and no caveat.
            In the `paper` method the index alone decides.
        caveats: "poor fit" and "at a bound", where they apply; `warnings` explains them.
        index: The paper's D in the last round.
        uncertainty: The largest distance from the best fit to another within the noise, at 95%,
            over the best fit's norm. Infinite when the noise is unknown.
        misfit: The paper's Phi, which is not weighted by errors.
        chi2: If the data has errors. `freedom` is the data less the unknowns. No prior counts.
        parameters: The best fit, by name. Layers are `r1`, `q1`, `w1` and `so1` onward, and one
            that was removed has the radius 0.
        errors: One standard error of each. `covariance` and `correlations` are in their order,
            and `unreliable` has the reason for each that should not be quoted.
        ranges: The least and greatest value of each parameter among fits within the noise, in
            all families. They hold at 95% for all parameters at once.
        noise: Its `source` ("errors" or "residuals") and `level`; the best `cost`, and the
            `allowance` above it. None when there are too few data to estimate it.
        history: After each of the `rounds`: its `index`, its `misfit`, and the `evaluations` and
            `derivative_evaluations` so far. The last round's include the verdict's.
        minimizers: The paper's minimising set, best first.
        families: The separate solutions within the noise: best first, or simplest first among
            exact fits. Each has its own `parameters`, `errors`, `ranges`, `misfit`, `chi2`,
            `at_bound` and `excluded_by_prior`, and the `points` that were reached. That of a
            `Result` also has its `potential`, `derived` values and, if smooth, its `curve`.
        key: The data of the PRNG key; `jax.random.wrap_key_data` makes it a key again.
        posterior: What `sample` gave, once attached with `dataclasses.replace`.
        notes: Lines to print at the end of the report.
        residuals: Those of a `Problem` at the best fit, over their errors, as one real vector.
        problem: What was solved. It is neither compared, saved nor pickled.
    """

    status: Status
    settings: IRRS
    caveats: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    index: float = np.inf
    uncertainty: float = np.inf
    misfit: float = np.inf
    chi2: float | None = None
    freedom: int = 0
    parameters: dict[str, float]
    ranges: dict[str, tuple[float, float]] | None = None
    noise: NoiseLevel | None = None
    history: History
    minimizers: Any = None
    families: tuple[Family, ...] = ()
    key: tuple[int, ...] | None = None
    posterior: Posterior | None = None
    notes: tuple[str, ...] = ()
    problem: Any = field(default=None, compare=False)

    @property
    def _valley(self) -> Valley | None:
        return self.families[0].valley if self.families else None

    @property
    def points(self) -> np.ndarray | None:
        """The points within the noise that the profiles reached, in all allowed families."""
        reached = [family.points for family in self.allowed_families if family.points is not None]
        return np.vstack(reached) if reached else None

    @property
    def allowed_families(self) -> tuple[Family, ...]:
        """The first of `families`: all but those that only a prior excludes."""
        return tuple(family for family in self.families if not family.excluded_by_prior)

    @property
    def rounds(self) -> int:
        return len(self.history)

    @property
    def verdict(self) -> str:
        """The status with its caveats, which are never shown apart."""
        return Status(self.status).with_caveats(self.caveats)

    @property
    def meaning(self) -> str:
        """Whether there is one solution or several, and how well it is known, in words."""
        return self._report().answer()

    def details(self) -> str:
        """The whole report: every family, range and correlation, the errors and what was read."""
        return as_text(self._report().sections())

    def own_problem(self) -> Any:
        require(
            self.problem is not None,
            "this solution has lost its problem, as one from a file or a batch has; give it back "
            "with dataclasses.replace(solution, problem=problem).",
        )
        return self.problem.current()

    def _report(self) -> Any:
        return pkgutil.resolve_name("stabjax.report:of_a_solution")(self)  # see `Reported`

    def complete(self) -> Self:
        """Itself, with all computed that is otherwise left until it is first read."""
        return self

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"problem": None}  # it may hold a lambda


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BoxSolution(Solution):
    """That of a `Problem`."""

    space: Box
    residuals: np.ndarray | None = None


def solution_of(
    verdict: Verdict,
    domain: Domain,
    settings: IRRS,
    history: History,
    minimizers: Points,
    key: tuple[int, ...] | None,
) -> Solution:
    """The verdict's NumPy arrays as names and numbers."""
    names, freedom, noise = domain.names, int(verdict.freedom), None
    if verdict.knows_noise:
        source = "errors" if verdict.has_errors else "residuals"
        variance, delta_chi2 = map(float, verdict.noise)
        noise = NoiseLevel(source, variance**0.5, float(verdict.solutions.costs[0]), delta_chi2)

    def family(leader: int) -> Family:
        point, _, misfit = (column[leader] for column in verdict.solutions)
        return Family(
            domain.named(point),
            float(misfit),
            float(verdict.chi2[leader]) if verdict.has_errors else None,
            tuple(compress(names, verdict.at_bound[leader])),
            valley=noise and valley_of(verdict, domain, leader),
        )

    families = tuple(map(family, family_leaders(verdict)))
    caveats = tuple(compress((POOR_FIT, AT_A_BOUND), (verdict.poor_fit, verdict.pressed.any())))
    good = np.vstack([verdict.solutions.points[0], verdict.good[verdict.origins >= 0]])
    spans = zip(good.min(axis=0).tolist(), good.max(axis=0).tolist(), strict=True)
    best = families[0]
    return Solution(
        status=Status.of(verdict.stable, verdict.settled),
        settings=settings,
        caveats=caveats,
        warnings=of_a_solution(verdict, best.parameters, best.misfit, best.chi2, freedom),
        index=float(history.index[-1]),
        uncertainty=float(verdict.uncertainty),
        misfit=best.misfit,
        chi2=best.chi2,
        freedom=freedom,
        parameters=best.parameters,
        ranges=dict(zip(names, spans, strict=True)) if noise else None,
        noise=noise,
        history=history,
        minimizers=np.array(minimizers),
        families=families,
        key=key,
    )


def family_leaders(verdict: Verdict) -> list[int]:
    """The best solution of each family, best first, by its place among the verdict's solutions."""
    return [0, *sorted(np.flatnonzero(verdict.is_leader)[1:], key=verdict.solutions.costs.item)]


def valley_of(verdict: Verdict, domain: Domain, leader: int) -> Valley:
    """That of the family which this solution leads."""
    covariance, reach, doubts = on_the_host(verdict.valley(domain, leader))
    unreliable = {name: REASONS[n] for name, n in zip(domain.names, doubts, strict=True) if n}
    is_theirs = (verdict.origins >= 0) & (verdict.leaders[verdict.origins] == leader)
    points = np.vstack([verdict.solutions.points[leader], verdict.good[is_theirs]])
    return Valley(np.asarray(covariance), np.unique(points, axis=0), float(reach), unreliable)


def of_a_solution(
    verdict: Verdict, best: dict[str, float], misfit: float, chi2: float | None, freedom: int
) -> tuple[str, ...]:
    """That of a poor fit comes first."""
    counts, warnings = f"{freedom + len(best)} data for {len(best)} unknowns", []
    if verdict.poor_fit and not verdict.settled:
        warnings.append(
            "The search ran out of rounds before it found a good fit, so a better one may exist. "
            "Try another key, or more rounds and starts, before you doubt the data or the space."
        )
    elif verdict.poor_fit:
        symptom = f"it misses the data by {misfit**0.5:.0%}, which is more than likely noise"
        symptom = symptom if chi2 is None else how_unlikely(chi2, freedom)
        warnings.append(
            f"The best fit is poor: {symptom}. Check the data, its units and its errors, or "
            "search a wider or richer space."
        )
    warnings += [
        f"{name} presses on its bound at {best[name]:.4g}, and clearly better fits lie beyond it. "
        "Widen that bound."
        for name in compress(best, verdict.pressed)
    ]
    if names := ", ".join(compress(best, verdict.is_open)):
        warnings.append(
            f"Good fits reach further in {names} than they were followed, so the ranges and the "
            "uncertainty are lower limits. Fix a parameter that the data leaves open, or fit a "
            "combination of them that it determines."
        )
    if freedom < 0:
        warnings.append(f"There are fewer data than unknowns: {counts}. Add data, or fix some.")
    if chi2 is None and freedom < _FEW_SPARE_DATA:
        how = "" if freedom <= 0 else " well"
        warnings.append(
            f"There are too few data to estimate the noise{how} ({counts}). Give errors or a "
            "noise level."
        )
    return tuple(warnings)


def inherited(solution: "Solution") -> tuple[str, ...]:
    """What anything that follows from a solution must repeat."""
    is_doubtful = solution.caveats or solution.status == Status.EXHAUSTED
    verdict = f"The verdict is {solution.verdict}, so all these fits may be wrong."
    excluded = len(solution.families) - len(solution.allowed_families)
    which = "One further family fits" if excluded == 1 else f"{excluded} further families fit"
    prior = f"{which} the data, and only the prior excludes {'it' if excluded == 1 else 'them'}."
    return (verdict,) * bool(is_doubtful) + solution.warnings + (prior,) * bool(excluded)


def how_unlikely(chi2: float, freedom: int) -> str:
    return (
        f"chi2 is {chi2:.4g} where about {max(freedom, 0)} is expected, which the stated errors "
        f"would give less than once in {1 / POOR_CHANCE:,.0f} times"
    )

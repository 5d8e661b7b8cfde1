"""One inversion: the way from `invert` to the kernel begins here.

`ScatteringProblem` makes the model and the likelihood, and `stages.findings_of` lists what is done
with them. A search repeats `irrs.next_round`, and `uncertainty.verdict.judge` gives the verdict.
The model is `model.Solvers`, which calls the transfer scan for layers, and Numerov's recurrence
for smooth potentials.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import PRNGKeyArray

from stabjax.base.checks import require_x64
from stabjax.base.compiled import on_the_device, on_the_host
from stabjax.base.progress import counting, doing
from stabjax.base.pytree import replace
from stabjax.base.rows import compiling_meanwhile
from stabjax.base.tuning import collector_paused
from stabjax.inversion.data.base import Row
from stabjax.inversion.driver import (
    all_rounds,
    one_key,
    promising,
    require_finite,
    require_untraced,
)
from stabjax.inversion.findings import Findings
from stabjax.inversion.model import shares_grids
from stabjax.inversion.options import GivenErrors, Options, Plan, as_fitted
from stabjax.inversion.presentation import result_of
from stabjax.inversion.priors.systematics import GivenPrior
from stabjax.inversion.result import Result
from stabjax.inversion.scattering_problem import (
    DataSets,
    ScatteringProblem,
    as_data_sets,
    require_space,
)
from stabjax.inversion.spaces.base import Space
from stabjax.inversion.stages import Driver, Stage, findings_of, first_stage
from stabjax.search.descent import KeyWords, with_traced_methods
from stabjax.search.memory import Memory
from stabjax.search.objective import Objective
from stabjax.search.settings import IRRS
from stabjax.uncertainty.verdict import judge


def invert(
    key: PRNGKeyArray,
    data: DataSets,
    space: Space,
    method: str | IRRS = "hybrid",
    *,
    tolerance: float | None = None,
    progress: bool | None = None,
    add_error: str | None = None,
    error_model: GivenErrors = None,
    prior: GivenPrior = None,
) -> Result:
    """The potential in `space` that fits `data` best, and whether the data determines it.

    Args:
        key: The same key gives the same result.
        data: One data set, or a list of them at several energies to be fitted together.
        method: "hybrid", "powell", "gradient", "paper", or an `IRRS` with every setting.
        tolerance: The largest relative uncertainty that is stable; 0.02 in the named methods.
        progress: True shows a bar on standard error, and False nothing. By default a terminal or a
            notebook is told what a long wait is for.
        add_error: "auto" finds the relative error that the stated ones leave unaccounted for, adds
            it to them, and gives it as `result.added_error`.
        error_model: "auto" fits each data set's scale, extra scatter and smooth defect, and finds
            its outliers. It is the one to use on measured data. A result's own is taken as it is.
        prior: "systematics", which is centred on a global potential, or a dict of distributions for
            parameters and derived values, as `{"Jv": scipy.stats.norm(370, 20)}`. The data is then
            also inverted alone, as `result.without_prior`.

    Example:
        >>> data = sj.PhaseShifts(sj.phase_shifts(sj.Layers([8.0], [-10.0]), 2.5, 30), k=2.5)
        >>> result = sj.invert(jax.random.key(0), data, sj.LayerSpace(2, 10.0, (-20.0, 0.0)))
        >>> result.verdict, round(result.parameters["q2"], 6)
        ('stable', -10.0)
    """
    require_x64()
    sets, words = as_data_sets(data), one_key(key)
    require_space(space)
    require_untraced(words, sets, space)
    space = space.frozen()
    settings = space.settings_on(sets, method, tolerance)
    options = Options.of(add_error, error_model, prior)
    with counting(progress, total=settings.max_rounds, unit="round") as advance, doing("inverting"):
        chosen, plan = options.resolved(sets, space, settings)
        problem = ScatteringProblem(plan.first_data(sets), space)
        findings = found_on_the_host(words, sets, problem, plan, advance)
        key_words = tuple(words.tolist())
        return result_of(findings, sets, problem.space, settings, chosen, key_words).complete()


def found_on_the_host(
    key: KeyWords,
    data: Row,
    problem: ScatteringProblem,
    plan: Plan,
    advance: Callable[..., None] = lambda **_: None,
) -> Findings:
    """`problem` is that of the first search, and `data` has only its stated errors."""
    objective = problem.search_objective(plan.settings)
    settings = with_traced_methods(plan.settings, objective)
    plan = replace(plan, settings=settings, is_drafted=problem.is_a_draft)
    driver = _OnTheHost(plan, problem, advance)
    stage = first_stage(plan, key, data, objective)
    with collector_paused():
        if not shares_grids(data, problem.space):  # whose trial would take as long as a round
            compiling_meanwhile(_a_trial_verdict, stage.objective, stage.memory)
        return on_the_host(findings_of(driver, stage))


def _a_trial_verdict(objective: Objective, blank: Memory) -> None:
    """Judge a dummy point, so that the verdict's steps compile while the search's do."""
    points = blank.distinct.points + (objective.lower + objective.upper) / 2
    costs = np.append(1.0, blank.distinct.costs[1:])
    memory = blank._replace(distinct=blank.distinct._replace(points=points, costs=costs))
    judge(objective, IRRS(), memory).verdict.valley(objective.domain, 0)


class _OnTheHost(Driver):
    """Between the steps it can choose grids: a draft for each search, and then a converged one."""

    def __init__(
        self, plan: Plan, problem: ScatteringProblem, advance: Callable[..., None]
    ) -> None:
        self.plan, self._advance = plan, advance
        self._draft = self._final = problem

    def search(self, stage: Stage) -> Stage:
        if stage.is_due and stage.searches:
            fitted = as_fitted(stage.data, stage.errors, stage.added_error)
            self._draft = self._draft.with_errors_of(fitted)
        objective = self._draft.on_its_grid(stage.objective)
        memory = all_rounds(stage.key, objective, self.plan.settings, stage.memory, self._advance)
        require_finite(memory.distinct)
        self._final = self._draft.refined(promising(objective, memory))
        return stage._replace(objective=self._final.on_its_grid(objective), memory=memory)

    def judge(self, stage: Stage) -> Findings:
        found = on_the_host(super().judge(stage._replace(objective=on_the_device(stage.objective))))
        require_finite(found.verdict.solutions)
        return replace(found, warnings=self._final.warnings)

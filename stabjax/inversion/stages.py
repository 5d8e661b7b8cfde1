"""The stages of one inversion: search, fit the errors, search again, add the prior, and judge.

`findings_of` lists them. A `Driver` says how each step is run: plainly, traced, or over a batch.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Int

from stabjax.base.compiled import call_host, jitted, only_if, while_loop
from stabjax.base.progress import doing
from stabjax.base.pytree import Array, joined, replace, take
from stabjax.inversion.data.base import Row, for_data
from stabjax.inversion.errors import fitted
from stabjax.inversion.errors.added import next_level
from stabjax.inversion.errors.model import Errors, Size
from stabjax.inversion.findings import Findings
from stabjax.inversion.model import in_single_precision
from stabjax.inversion.options import Plan, as_fitted
from stabjax.inversion.priors.alone import only_the_prior_excludes
from stabjax.search.additions import Criterion
from stabjax.search.descent import KeyWords
from stabjax.search.domain import Points
from stabjax.search.irrs import Screened, next_round
from stabjax.search.memory import RUNNING, Memory, Minimizers, blank_memory
from stabjax.search.objective import Objective, Significance
from stabjax.uncertainty.verdict import judge

T = TypeVar("T")


class Stage(NamedTuple):
    """An inversion before or after one of its searches."""

    key: KeyWords
    data: Row  # with its stated errors
    errors: tuple[Errors, ...] | None
    added_error: Size | None
    objective: Objective  # with all these errors
    memory: Memory
    searches: Int[Array, ""]  # that came before this one
    is_due: Bool[Array, ""]  # until the errors have settled
    is_sound: Bool[Array, ""]  # False for traced data that `invert` would refuse


class Driver:
    """Runs the steps of one inversion under a transformation, on one grid."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan

    def each(self, step: Callable[[Plan, Any], T], state: Any) -> T:
        return step(self.plan, state)

    def search(self, stage: Stage) -> Stage:
        return stage._replace(memory=self.each(rounds, (stage, np.iinfo(int).max, None)))

    def refit(self, stage: Stage) -> Stage:
        return self.each(with_new_errors, stage)

    def judge(self, stage: Stage) -> Findings:
        return self.each(judged, stage)


def findings_of(driver: Driver, stage: Stage) -> Findings:
    if driver.plan.adds_error or driver.plan.fits_errors:
        stage = while_loop(
            lambda now: now.is_due.any(), lambda now: driver.refit(driver.search(now)), stage
        )
    else:
        stage = driver.search(stage)
    alone = driver.judge(stage)
    if driver.plan.prior is None:
        return alone

    stage = driver.search(driver.each(with_the_prior, stage))
    found = driver.judge(stage)
    is_excluded = driver.each(excluded, (alone.verdict, found.verdict, stage.objective))
    return replace(found, alone=alone, is_excluded=is_excluded)


# The steps. Each takes the plan, which the rows of a batch share, and what is one row's own.


def first_stage(plan: Plan, key: KeyWords, data: Row, objective: Objective) -> Stage:
    """`objective` is that of `plan.first_data`. One round finds the valleys for an error model."""
    errors, level = plan.first_errors(data)
    if plan.prior is not None:
        objective = plan.prior.added_to(objective, is_heeded=False)
    memory = blank_memory(
        plan.settings,
        len(objective.lower),
        None if plan.adds_error else plan.usual,
        rounds=1 if plan.fits_errors else None,
    )
    yes = np.array(True)
    return Stage(key, data, errors, level, objective, memory, np.array(0), yes, yes)


def checked(stage: Stage) -> Stage:
    """Traced data cannot be refused, so an inversion of bad data does nothing."""
    is_sound = stage.objective.likelihood.is_sound
    for one in stage.data:
        is_sound &= one.is_sound
    return stage._replace(is_due=is_sound, is_sound=is_sound)


def rounds(plan: Plan, task: tuple[Stage, Array | int, Screened | None]) -> Memory:
    """So many more rounds, or fewer if the search ends. `screened` points serve them in turn."""
    stage, most, screened = task

    def goes_on(memory: Memory) -> ArrayLike:
        has_time = memory.rounds - stage.memory.rounds < most
        return stage.is_sound & (memory.ending == RUNNING) & has_time

    return while_loop(goes_on, _round_of(plan, stage, screened), stage.memory)


def one_round(plan: Plan, task: tuple[Stage, Screened | None]) -> Memory:
    return _round_of(plan, *task)(task[0].memory)


def _round_of(plan: Plan, stage: Stage, screened: Screened | None) -> Callable[[Memory], Memory]:
    objective = in_single_precision(stage.objective) if plan.is_rough else stage.objective
    criterion = Criterion.of(objective, plan.settings)

    def after(memory: Memory) -> Memory:
        given = screened and take(screened, memory.rounds % len(screened.costs))
        return next_round(stage.key, objective, plan.settings, criterion, memory, given)[0]

    return after


def with_new_errors(plan: Plan, stage: Stage) -> Stage:
    """Another search is due if the last one's fit needs other errors than it had."""
    data, objective, searches = stage.data, stage.objective, stage.searches
    valleys, good = _known(stage.memory.distinct, objective.significance)
    is_due: Any
    if stage.added_error is not None:
        level = next_level(
            objective, data, stage.added_error, stage.memory.distinct.points[0], searches + 1
        )
        is_due = level != stage.added_error

        def following(stage: Stage) -> Stage:
            return _before_a_search(plan, stage._replace(added_error=level), good)
    else:
        assert stage.errors is not None
        found = fitted.refitted(objective, data, stage.errors, stage.memory.distinct.points[0])
        is_due = fitted.is_worth_a_search(found, searches)

        def following(stage: Stage) -> Stage:
            best = fitted.settled(objective, data, plan.settings.periodic, found)
            known = joined(best.point[None], valleys)
            return _before_a_search(plan, stage._replace(errors=best.model), known)

    with doing("fitting the errors"):
        return only_if(is_due, following, stage._replace(is_due=is_due))


def _before_a_search(plan: Plan, stage: Stage, known: Points) -> Stage:
    data = as_fitted(stage.data, stage.errors, stage.added_error)
    return stage._replace(
        objective=for_data(stage.objective, data, plan.settings.periodic),
        memory=blank_memory(plan.settings, known.shape[1], known),
        searches=stage.searches + 1,
    )


@jitted
def _known(distinct: Minimizers, significance: Significance) -> tuple[Points, Points]:
    """The distinct minimisers, and those of them within the noise. Spare rows are NaN."""
    points, costs, _ = distinct
    ceiling = costs[0] + significance.noise(costs[0], points.shape[1]).delta_chi2
    return jnp.where(costs[:, None] < np.inf, points, np.nan), jnp.where(
        costs[:, None] < ceiling, points, np.nan
    )


def with_the_prior(plan: Plan, stage: Stage) -> Stage:
    assert plan.prior is not None
    valleys, _ = _known(stage.memory.distinct, stage.objective.significance)
    known = valleys if plan.usual is None else joined(plan.usual, valleys)
    patience = 0 if plan.knows_enough else None
    memory = blank_memory(plan.settings, known.shape[1], known, patience=patience)
    return stage._replace(objective=plan.prior.added_to(stage.objective), memory=memory)


def judged(plan: Plan, stage: Stage) -> Findings:
    with doing("estimating the uncertainty"):
        found = judge(stage.objective, plan.settings, stage.memory, was_drafted=plan.is_drafted)
    if not plan.draws_a_band:
        found = found._replace(verdict=found.verdict._replace(band=None))
    misses = None
    if stage.errors is not None:
        fit = stage.data, stage.errors, found.verdict.residuals
        misses = call_host(fitted.usual_misses, *fit, like=np.zeros(len(stage.data)))
    return Findings(*found, stage.memory.rounds, stage.errors, misses, stage.added_error)


def excluded(plan: Plan, verdicts_and_objective: Any) -> ArrayLike:
    return only_the_prior_excludes(*verdicts_and_objective)

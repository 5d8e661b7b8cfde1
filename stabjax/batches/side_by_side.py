"""Which rows of scattering data share one program, one grid and one sample, and their inversion."""

from typing import cast

import numpy as np

from stabjax.base.checks import InputError
from stabjax.base.compiled import on_the_host
from stabjax.base.pytree import replace, take
from stabjax.base.rows import Blocks
from stabjax.batches.mapped import Mapped, blocks_for, for_each
from stabjax.batches.rows import Rows
from stabjax.inversion.batch import Stack
from stabjax.inversion.data.base import MANY, Row, for_data
from stabjax.inversion.driver import promising
from stabjax.inversion.estimate import unlabelled
from stabjax.inversion.findings import Findings
from stabjax.inversion.options import Plan, as_fitted
from stabjax.inversion.scattering_problem import ScatteringProblem
from stabjax.inversion.spaces.base import Space
from stabjax.inversion.spaces.layers import LayerSpace
from stabjax.inversion.stages import (
    Stage,
    checked,
    first_stage,
)
from stabjax.search import screening
from stabjax.search.descent import KeyWords, is_ours, slides, with_traced_methods
from stabjax.search.domain import Domain
from stabjax.search.local.on_host import HostMethod
from stabjax.search.objective import Objective

# A shared sample has so many times the points that its rounds would have drawn for one row, for a
# quick model and for one on a mesh; but no more than the last number.
_LARGER_SAMPLE, _LARGEST_SAMPLE = (4, 1), 2**17
# Single precision serves data whose errors are this share of the largest phase, k r, in the space.
_COARSE = 2e-5


def can_share_a_program(rows: Rows) -> bool:
    methods = rows.settings.local, rows.settings.refine
    if not rows.stacked or rows.spaces[1:] or any(isinstance(one, HostMethod) for one in methods):
        return False
    return len(rows.stacked) < MANY and (_takes_any_k(rows) or rows.has_one_k)


def _takes_any_k(rows: Rows) -> bool:
    """Plain layers need no grid, and data by wave no highest wave to be chosen."""
    is_plain = rows.spaces[0].kind == "layers" and not rows.spaces[0].tail
    return is_plain and all(one.lmax is not None and not one.collision for one in rows.stacked)


def are_coarse(rows: Rows, numbers: np.ndarray) -> np.ndarray:
    """Which rows can be searched in single precision. All are polished and judged in double."""
    settings, space, flags = rows.settings, rows.spaces[0], np.ones(len(numbers), bool)
    is_polished = is_ours(settings.local) and slides(settings.refine or settings.local)
    if not (_takes_any_k(rows) and is_polished) or settings.paper_rule or any(rows.options[:2]):
        return ~flags
    strongest = np.max(np.abs(cast(LayerSpace, space).values))
    for one in (sets.row(numbers) for sets in rows.stacked):
        least = 0.0 if one.error is None or one.covariance is not None else one.error.min(axis=1)
        phase = np.maximum(space.extent * np.sqrt(one.k**2 + strongest), 1.0)
        flags &= (least >= _COARSE * phase) & (abs(np.log10(one.k)) < 6)  # whose square fits
    return flags


def _members_of_a_group(rows: Rows, is_costly: bool) -> int:
    """Those of a shared sample; 0 if each row draws its own."""
    settings = rows.settings
    has_a_free_scale = any(getattr(one, "has_a_free_scale", False) for one in rows.stacked)
    if settings.paper_rule or rows.spaces[0].knows_starts or has_a_free_scale or not rows.has_one_k:
        return 0
    members = _LARGER_SAMPLE[is_costly] * settings.samples // settings.starts
    return members * (screening.ROUNDS * settings.starts * members <= _LARGEST_SAMPLE)


def side_by_side(rows: Rows, numbers: np.ndarray, chunk_size: int, *, is_rough: bool) -> Stack:
    """Raises an `InputError` if no one grid serves these rows without trouble."""
    is_any_k, k = _takes_any_k(rows), sum(one.k[numbers] for one in rows.stacked)
    leader = numbers[int(np.argmax(k))] if is_any_k else rows.most_precise(numbers)
    prior, plan = rows.options.resolved(rows.data(leader), rows.spaces[0], rows.settings)
    problem = ScatteringProblem(plan.first_data(rows.data(leader)), rows.spaces[0])
    objective = problem.search_objective(plan.settings)
    settings = with_traced_methods(plan.settings, objective)
    plan = replace(plan, settings=settings, is_drafted=problem.is_a_draft, is_rough=is_rough)
    plan = replace(plan, draws_a_band=problem.space.is_smooth)

    data, keys = tuple(one.row(numbers) for one in rows.stacked), rows.keys[numbers]
    members = _members_of_a_group(rows, problem.is_on_a_mesh)
    blocks = blocks_for(len(numbers), chunk_size, problem.is_on_a_mesh)
    own = keys, unlabelled(data, plan)
    if is_any_k:
        driver = Mapped(plan, blocks, members, rows.samples)
        stage = driver.each(_begun_at_any_k, (*own, for_each(keys, objective.domain)))
    else:
        place = int(np.argmax(numbers == leader))
        driver = _OnGrids(plan, blocks, members, problem, place, rows.data(leader))
        stage = driver.each(_begun, (*own, for_each(keys, objective)))
    domain = prior.confining(objective.domain) if prior else objective.domain
    box = for_each(keys, Domain(domain.lower, domain.upper, domain.names))
    found = driver.outcome(stage, box)
    return Stack(keys, data, problem.space, rows.settings, prior, *found)


class _OnGrids(Mapped):
    """The grids are chosen for the row `leader`, whose `data` has its stated errors."""

    def __init__(
        self,
        plan: Plan,
        blocks: Blocks,
        members: int,
        problem: ScatteringProblem,
        leader: int,
        data: Row,
    ) -> None:
        super().__init__(plan, blocks, members)
        self._draft, self._final, self._leader, self._data = problem, problem, leader, data

    def search(self, stage: Stage) -> Stage:
        if (stage.is_due & (stage.searches > 0)).any():
            errors = take(on_the_host((stage.errors, stage.added_error)), self._leader)
            self._draft = self._draft.with_errors_of(as_fitted(self._data, *errors))
        stage = super().search(_on_the_grid(self._draft, stage))

        self._final = self._draft
        if self._draft.is_a_draft and len(near := promising(stage.objective, stage.memory)):
            self._final = self._draft.refined(near)
            if self._final.warnings:
                raise InputError(self._final.warnings[0])
        return _on_the_grid(self._final, stage)

    def judge(self, stage: Stage) -> Findings:
        return replace(super().judge(stage), warnings=self._final.warnings)


def _on_the_grid(problem: ScatteringProblem, stage: Stage) -> Stage:
    objective = problem.on_its_grid(stage.objective)
    shared = {name: getattr(objective, name) for name in ("model", "quantities", "precision")}
    return stage._replace(objective=replace(objective, **for_each(stage.key, shared)))


def _begun(plan: Plan, row: tuple[KeyWords, Row, Objective]) -> Stage:
    key, data, objective = row
    objective = for_data(objective, plan.first_data(data), plan.settings.periodic)
    return checked(first_stage(plan, key, data, objective))


def _begun_at_any_k(plan: Plan, row: tuple[KeyWords, Row, Domain]) -> Stage:
    key, data, space = row
    problem = ScatteringProblem.for_tracing(plan.first_data(data), cast(Space, space))
    return checked(first_stage(plan, key, data, problem.search_objective(plan.settings)))

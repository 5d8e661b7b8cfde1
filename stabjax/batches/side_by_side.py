"""Stacked rows that share one program: each step of the inversion is mapped over them."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from stabjax.base.checks import InputError
from stabjax.base.compiled import default_platform
from stabjax.base.pytree import Array, Static, replace, take
from stabjax.base.rows import Blocks, Devices, compiling_meanwhile, cores, local_devices, map_rows
from stabjax.base.tuning import is_a_cpu
from stabjax.base.tuning.batching import in_turn
from stabjax.batches.rows import Rows
from stabjax.inversion.batch import Stack
from stabjax.inversion.data.base import Row, for_data
from stabjax.inversion.driver import promising
from stabjax.inversion.estimate import unlabelled
from stabjax.inversion.findings import Findings, Packed, Summary
from stabjax.inversion.options import Plan, as_fitted
from stabjax.inversion.scattering_problem import ScatteringProblem
from stabjax.inversion.spaces.base import Space
from stabjax.inversion.spaces.layers import LayerSpace
from stabjax.inversion.stages import (
    Driver,
    Stage,
    checked,
    findings_of,
    first_stage,
    judged,
    rounds,
    with_new_errors,
)
from stabjax.search import screening
from stabjax.search.descent import KeyWords, is_ours, slides, with_traced_methods
from stabjax.search.domain import Domain
from stabjax.search.irrs import Screened
from stabjax.search.local.on_host import HostMethod
from stabjax.search.memory import RUNNING
from stabjax.search.objective import Objective

T = TypeVar("T")

# Rows of a chunk for each core or accelerator: for a quick model, and for one on a mesh. An
# accelerator's are not tuned. It runs a quarter of them side by side.
_CPU_CHUNK, _ACCELERATOR_CHUNK = (256, 32), (1024, 256)
_USUAL_MEMORY, _USUAL_UNKNOWNS = 10**10, 4  # bytes and parameters, which that chunk is for
_CPU_BLOCK = (8, 1)
_SCREENED_BLOCK = 16  # rows of one matrix product
# A shared sample has so many times the points that its rounds would have drawn for one row, for a
# quick model and for one on a mesh; but no more than the last number.
_LARGER_SAMPLE, _LARGEST_SAMPLE = (4, 1), 2**17
# Single precision serves data whose errors are this share of the largest phase, k r, in the space.
_COARSE = 2e-5


def _devices() -> Devices:
    """A CPU's cores are used by threads, unless there are several processes."""
    if jax.process_count() > 1:
        return tuple(jax.devices())
    return () if is_a_cpu(default_platform()) else local_devices()


def usual_chunk_size(is_costly: bool, unknowns: int = _USUAL_UNKNOWNS) -> int:
    """On an accelerator it suits the memory. A verdict's grows as the square of the unknowns."""
    if is_a_cpu(default_platform()):
        return _CPU_CHUNK[is_costly] * (len(_devices()) or cores())
    memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)
    share = min(memory / _USUAL_MEMORY * min(_USUAL_UNKNOWNS / unknowns, 1) ** 2, 1)
    rows = max(_ACCELERATOR_CHUNK[is_costly] * 2.0 ** np.floor(np.log2(share)), 4)
    return int(rows) * max(len(_devices()), 1)


def can_share_a_program(rows: Rows) -> bool:
    methods = rows.settings.local, rows.settings.refine
    if not rows.stacked or rows.spaces[1:] or any(isinstance(one, HostMethod) for one in methods):
        return False
    return _takes_any_k(rows) or rows.has_one_k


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

    data, keys = tuple(one.row(numbers) for one in rows.stacked), rows.keys[numbers]
    place = None if is_any_k else int(np.argmax(numbers == leader))
    members = _members_of_a_group(rows, problem.is_on_a_mesh)
    driver = _Mapped(plan, problem, place, data, chunk_size, members)
    own = keys, unlabelled(data, plan)
    if is_any_k:
        stage = driver.each(_begun_at_any_k, (*own, _for_each(keys, objective.domain)))
    else:
        stage = driver.each(_begun, (*own, _for_each(keys, objective)))
    if not _devices():  # so that the verdict's program compiles while that of the rounds does
        compiling_meanwhile(_a_trial_verdict, Static(driver.blocks), plan, take(stage, slice(1)))
    findings = findings_of(driver, stage)
    domain = prior.confining(objective.domain) if prior else objective.domain
    box = _for_each(keys, Domain(domain.lower, domain.upper, domain.names))
    summary = driver.each(_summary, (findings, box))
    return Stack(
        keys,
        data,
        problem.space,
        rows.settings,
        prior,
        summary,
        Packed.of(findings.slim(problem.space)),
    )


def _a_trial_verdict(blocks: Static, plan: Plan, stage: Stage) -> None:
    map_rows(_in_turn(judged), plan, stage, blocks.value)


class _Mapped(Driver):
    """Every array of a stage has a leading axis. The grids are chosen for the row `leader`."""

    def __init__(
        self,
        plan: Plan,
        problem: ScatteringProblem,
        leader: int | None,
        data: Row,
        chunk_size: int,
        members: int,
    ) -> None:
        self.plan, self._draft, self._final = plan, problem, problem
        self._leader, self._data, self._members = leader, data, members
        self._is_on_a_cpu, is_costly = is_a_cpu(default_platform()), problem.is_on_a_mesh
        # A few rows are not padded to a large chunk, and a power of two keeps the programs few.
        chunk_size = min(chunk_size, 4 * 2 ** (len(data[0].observed) - 1).bit_length())
        share = -(-chunk_size // (4 * max(len(_devices()), 1)))
        self.blocks = Blocks(_CPU_BLOCK[is_costly], self._is_on_a_cpu, on_an_accelerator=share)

    def each(self, step: Callable[[Plan, Any], T], state: Any, wanted: Any = None) -> T:
        return map_rows(_in_turn(step), self.plan, state, self.blocks, wanted, _devices())

    def search(self, stage: Stage) -> Stage:
        if self._leader is not None and (stage.is_due & (stage.searches > 0)).any():
            errors = take((stage.errors, stage.added_error), self._leader)
            data = tuple(one.row(self._leader) for one in self._data)
            self._draft = self._draft.with_errors_of(as_fitted(data, *errors))
        stage = self._on_the_grid(self._draft, stage)
        # A CPU takes the rows in turn. Side by side, those that have ended are dropped each round.
        most = screening.ROUNDS if self._members else self.plan.settings.max_rounds
        most, done, screened = most if self._is_on_a_cpu else 1, 0, None
        while (running := stage.is_sound & (stage.memory.ending == RUNNING)).any():
            if self._members and done % screening.ROUNDS == 0:
                screened = self._screened(stage, done // screening.ROUNDS, running)
            # The last block is filled with rows that have ended, which cost a CPU nothing.
            spare = self._is_on_a_cpu * (-running.sum() % self.blocks.size)
            wanted = running | (np.cumsum(~running) <= spare)
            memory = self.each(rounds, (stage, np.full(len(running), most), screened), wanted)
            stage, done = stage._replace(memory=_where(running, memory, stage.memory)), done + most

        self._final = self._draft
        has_a_fit = np.flatnonzero(np.isfinite(stage.memory.distinct.costs[:, 0]))
        if self._draft.is_a_draft and len(has_a_fit):
            objective = take(replace(stage.objective, model=None), 0)
            near = [promising(objective, take(stage.memory, row)) for row in has_a_fit]
            self._final = self._draft.refined(np.vstack(near))
            if self._final.warnings:
                raise InputError(self._final.warnings[0])
        return self._on_the_grid(self._final, stage)

    def _screened(self, stage: Stage, number: int, running: Array) -> Screened:
        first = take(stage.objective, int(np.argmax(running)))
        sample = screening.shared_sample(first, number, self.plan.settings.starts, self._members)
        rows = stage.key, replace(stage.objective.likelihood, correlating=None, decorrelating=None)
        blocks = Blocks(_SCREENED_BLOCK, self._is_on_a_cpu)
        return map_rows(screening.screened, jax.device_put(sample), rows, blocks, running)

    def _on_the_grid(self, problem: ScatteringProblem, stage: Stage) -> Stage:
        if self._leader is None:
            return stage
        objective = problem.on_its_grid(stage.objective)
        shared = {name: getattr(objective, name) for name in ("model", "quantities", "precision")}
        return stage._replace(objective=replace(objective, **_for_each(stage.key, shared)))

    def refit(self, stage: Stage) -> Stage:
        return _where(stage.is_due, self.each(with_new_errors, stage, stage.is_due), stage)

    def judge(self, stage: Stage) -> Findings:
        return replace(super().judge(stage), warnings=self._final.warnings)


@functools.cache
def _in_turn(step: Callable[[Plan, Any], T]) -> Callable[[Plan, Any], T]:
    return functools.wraps(step)(lambda plan, row: in_turn(step, plan, row))


def _for_each(rows: Array, shared: T) -> T:
    return jax.tree.map(lambda a: np.broadcast_to(a, (len(rows), *np.shape(a))), shared)


def _where(flags: Array, new: T, old: T) -> T:
    return jax.tree.map(lambda a, b: np.where(flags, a.T, b.T).T, new, old)


def _begun(plan: Plan, row: tuple[KeyWords, Row, Objective]) -> Stage:
    key, data, objective = row
    objective = for_data(objective, plan.first_data(data), plan.settings.periodic)
    return checked(first_stage(plan, key, data, objective))


def _begun_at_any_k(plan: Plan, row: tuple[KeyWords, Row, Domain]) -> Stage:
    key, data, space = row
    problem = ScatteringProblem.for_tracing(plan.first_data(data), cast(Space, space))
    return checked(first_stage(plan, key, data, problem.search_objective(plan.settings)))


def _summary(plan: Plan, row: tuple[Findings, Domain]) -> Summary:
    return row[0].summary(row[1], plan.settings)

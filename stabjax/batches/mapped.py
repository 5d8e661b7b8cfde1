"""The driver of a batch: each step of an inversion is mapped over rows that share one program."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from stabjax.base.compiled import default_platform, on_the_host
from stabjax.base.pytree import Array, Static, replace, take
from stabjax.base.rows import (
    Blocks,
    Devices,
    compiling_meanwhile,
    cores,
    local_devices,
    map_rows,
    without_waiting,
)
from stabjax.base.tuning import is_a_cpu
from stabjax.base.tuning.batching import in_turn
from stabjax.inversion.findings import Findings, Packed, Summary
from stabjax.inversion.options import Plan
from stabjax.inversion.stages import (
    Driver,
    Stage,
    findings_of,
    judged,
    one_round,
    rounds,
    with_new_errors,
)
from stabjax.search import screening
from stabjax.search.additions import Criterion
from stabjax.search.descent import slides
from stabjax.search.domain import Domain
from stabjax.search.irrs import Screened
from stabjax.search.memory import RUNNING
from stabjax.search.objective import BlockSizes, Objective

T = TypeVar("T")

# Rows of a chunk for each core or accelerator: for a quick model, and for one on a mesh. An
# accelerator's are not tuned. It runs a quarter of them side by side.
_CPU_CHUNK, _ACCELERATOR_CHUNK = (256, 32), (1024, 256)
_USUAL_MEMORY, _USUAL_UNKNOWNS = 10**10, 4  # bytes and parameters, which that chunk is for
_MOST_CHUNKS = 8  # a card with more memory gets a chunk up to so many times as large
_CPU_BLOCK, _PROFILE_BLOCK = (8, 1), 16
_KEPT_SAMPLES = 4  # few rows take the rounds that need more
_SCREENED_BLOCK = 16  # rows of one matrix product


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
    share = min(memory / _USUAL_MEMORY * min(_USUAL_UNKNOWNS / unknowns, 1) ** 2, _MOST_CHUNKS)
    rows = max(_ACCELERATOR_CHUNK[is_costly] * 2.0 ** np.floor(np.log2(share)), 4)
    return int(rows) * max(len(_devices()), 1)


def blocks_for(count: int, chunk_size: int, is_costly: bool) -> Blocks:
    """A few rows are not padded to a large chunk, and a power of two keeps the programs few."""
    chunk_size = min(chunk_size, 4 * 2 ** (count - 1).bit_length())
    share = -(-chunk_size // (4 * max(len(_devices()), 1)))
    return Blocks(_CPU_BLOCK[is_costly], is_a_cpu(default_platform()), on_an_accelerator=share)


class Mapped(Driver):
    """Every array of a stage has a leading axis. With `members`, the rows share their samples."""

    def __init__(
        self,
        plan: Plan,
        blocks: Blocks,
        members: int = 0,
        samples: dict[int, screening.Sample] | None = None,
    ) -> None:
        self._samples = {} if samples is None else samples
        self.plan, self._blocks, self._members = plan, blocks, members
        self._is_on_a_cpu = is_a_cpu(default_platform())
        self._on_the_device = contextlib.nullcontext if self._is_on_a_cpu else without_waiting

    def outcome(self, first: Stage, box: Domain) -> tuple[Summary, Packed]:
        if not _devices() and self._blocks.uses_threads:
            # The verdict's program compiles while that of the rounds does.
            trial = Static(self._blocks), self.plan, take(first, slice(1))
            compiling_meanwhile(_a_trial_verdict, *trial)
        findings = findings_of(self, first)
        return on_the_host(self.each(_summary, (findings, box))), Packed.of(findings.slim())

    def each(
        self, step: Callable[[Plan, Any], T], state: Any, wanted: Any = None, old: T | None = None
    ) -> T:
        """Rows that are not `wanted` keep their `old` values. An accelerator's stay on it."""
        with self._on_the_device():
            return map_rows(_in_turn(step), self.plan, state, self._blocks, wanted, _devices(), old)

    def search(self, stage: Stage) -> Stage:
        # A CPU takes the rows in turn. Side by side, those that have ended are dropped each round.
        most = screening.ROUNDS if self._members else self.plan.settings.max_rounds
        most, done, screened = most if self._is_on_a_cpu else 1, 0, None
        steps = (
            0 if self._is_on_a_cpu else int(self.each(_steps_of_a_descent, stage.objective).max())
        )
        fixed = stage._replace(objective=replace(stage.objective, fixed_steps=steps))
        while (running := np.asarray(stage.is_sound & (stage.memory.ending == RUNNING))).any():
            if self._members and done % screening.ROUNDS == 0:
                with self._on_the_device():
                    screened = self._screened(stage, done // screening.ROUNDS, running)
            memory = stage.memory
            if self._is_on_a_cpu:
                # The last block is filled with rows that have ended, which cost nothing.
                wanted = running | (np.cumsum(~running) <= -running.sum() % self._blocks.size)
                task = stage, np.full(len(running), most), screened
                memory = self.each(rounds, task, wanted, memory)
            else:
                memory = self.each(
                    one_round, (fixed._replace(memory=memory), screened), running, memory
                )
            stage, done = stage._replace(memory=memory), done + most
        return stage

    def _screened(self, stage: Stage, number: int, running: Array) -> Screened:
        if (sample := self._samples.get(number)) is None:
            first, starts = (
                take(stage.objective, int(np.argmax(running))),
                self.plan.settings.starts,
            )
            sample = jax.device_put(screening.shared_sample(first, number, starts, self._members))
            if number < _KEPT_SAMPLES:
                self._samples[number] = sample
        rows = stage.key, replace(stage.objective.likelihood, correlating=None, decorrelating=None)
        blocks = Blocks(_SCREENED_BLOCK, self._is_on_a_cpu)
        return map_rows(screening.screened, sample, rows, blocks, running)

    def refit(self, stage: Stage) -> Stage:
        return self.each(with_new_errors, stage, stage.is_due, stage)

    def judge(self, stage: Stage) -> Findings:
        return self.each(_judged, stage)


def _judged(plan: Plan, stage: Stage) -> Findings:
    """Profiles differ widely in length, so in small blocks they wait less for one another."""
    values, descents = stage.objective.blocks
    blocks = BlockSizes(values, descents._replace(size=min(descents.size, _PROFILE_BLOCK)))
    return judged(plan, stage._replace(objective=replace(stage.objective, blocks=blocks)))


def _steps_of_a_descent(plan: Plan, objective: Objective) -> Array:
    """0 unless they are few, as where the unfinished descents go on in the next round."""
    criterion = Criterion.of(objective, plan.settings)
    # A first Levenberg-Marquardt of two would run to its own end.
    return jnp.asarray(
        criterion.steps
        * criterion.continues
        * (not slides(plan.settings.refine and plan.settings.local))
    )


def _a_trial_verdict(blocks: Static, plan: Plan, stage: Stage) -> None:
    map_rows(_in_turn(_judged), plan, stage, blocks.value)


@functools.cache
def _in_turn(step: Callable[[Plan, Any], T]) -> Callable[[Plan, Any], T]:
    return functools.wraps(step)(lambda plan, row: in_turn(step, plan, row))


def for_each(rows: Array, shared: T) -> T:
    return jax.tree.map(lambda a: np.broadcast_to(a, (len(rows), *np.shape(a))), shared)


def _summary(plan: Plan, row: tuple[Findings, Domain]) -> Summary:
    return row[0].summary(row[1], plan.settings)

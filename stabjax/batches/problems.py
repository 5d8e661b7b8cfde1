"""A batch of `Problem`s. Those whose functions do the same share a program."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, UInt32

from stabjax.base.checks import InputError
from stabjax.base.pytree import signature, stacked, take
from stabjax.batches.mapped import Mapped, blocks_for, usual_chunk_size
from stabjax.batches.rows import keys_of_rows
from stabjax.inversion.batch import BoxStack, Part, Results, Single
from stabjax.inversion.driver import solve
from stabjax.inversion.options import Plan
from stabjax.inversion.problem import Problem
from stabjax.inversion.stages import Stage, checked, first_stage
from stabjax.search.descent import KeyWords, with_traced_methods
from stabjax.search.local.on_host import HostMethod
from stabjax.search.settings import IRRS

_BYTES_OF_A_CHUNK = 2**28  # each row has its own copy of the arrays that its function reads


@dataclass(frozen=True, eq=False)
class Problems:
    keys: UInt32[np.ndarray, "rows 2"]
    frozen: Sequence[Problem]
    settings: IRRS
    shape: tuple[int, ...]  # in which the rows were given; here they are flat

    @classmethod
    def of(cls, keys: PRNGKeyArray, given: Problem | Sequence[Problem], settings: IRRS) -> Self:
        """`given` is a list, or one problem with leading axes, such as `vmap` makes."""
        shape = np.shape(given.box.lower)[:-1] if isinstance(given, Problem) else (len(given),)
        if not shape:
            raise InputError("this is one problem; use solve, or give a list of them.")
        if isinstance(given, Problem):
            rows = jax.tree.map(
                lambda a: np.reshape(a, (math.prod(shape), *a.shape[len(shape) :])), given
            )
            given = [take(rows, n) for n in range(math.prod(shape))]
        frozen, traced = [], dict[Hashable, Problem]()
        for one in given:
            if (kind := signature(one)) not in traced:
                traced[kind] = one.frozen()
            frozen.append(one.frozen_like(traced[kind]))
        return cls(keys_of_rows(keys, shape), frozen, settings, shape)

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def usual_chunk_size(self) -> int:
        size = sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(self.frozen[:1]))
        unknowns = max((len(one.box.names) for one in self.frozen[:1]), default=1)
        return min(usual_chunk_size(False, unknowns), _BYTES_OF_A_CHUNK // (size + 1) + 1)

    def solved(self, numbers: range, chunk_size: int) -> Results:
        methods = self.settings.local, self.settings.refine
        if any(isinstance(one, HostMethod) for one in methods):
            return Results._of(map(self._alone, numbers), np.outer(range(len(numbers)), [1, 0]))
        alike: dict[Hashable, list[int]] = {}
        for row in numbers:
            alike.setdefault(signature(self.frozen[row]), []).append(row)
        places = np.zeros((len(numbers), 2), int)
        for part, rows in enumerate(alike.values()):
            places[np.array(rows) - numbers.start] = [(part, n) for n in range(len(rows))]
        return Results._of([self._together(rows, chunk_size) for rows in alike.values()], places)

    def _alone(self, row: int) -> Part:
        key, problem = self.keys[row], self.frozen[row]
        try:
            return Single(solve(key, problem, self.settings, progress=False))  # type: ignore[arg-type]
        except InputError as error:
            return Single.failed(key, (), problem.box, self.settings, error)

    def _together(self, rows: list[int], chunk_size: int) -> Part:
        keys, first = self.keys[rows], self.frozen[rows[0]]
        problems = stacked(self.frozen[row] for row in rows)
        blocks = blocks_for(len(rows), chunk_size, is_costly=False)
        blocks = blocks._replace(uses_threads=blocks.uses_threads and not first.calls_the_host)
        plan = Plan(with_traced_methods(self.settings, first.objective(self.settings)))
        driver = Mapped(plan, blocks)
        stage = driver.each(_begun, (keys, problems))
        found = driver.outcome(stage, problems.box)
        return BoxStack(keys, problems.box, self.settings, *found)


def _begun(plan: Plan, row: tuple[KeyWords, Problem]) -> Stage:
    key, problem = row
    return checked(first_stage(plan, key, (), problem.objective(plan.settings)))

"""Scattering data and a space of potentials, as a problem for the search."""

import contextlib
import hashlib
from collections.abc import Sequence
from typing import Self

import numpy as np
from jaxtyping import ArrayLike, Float

from stabjax.base.checks import EitherArray, InputError, is_traced, require, require_x64
from stabjax.base.programs import alike
from stabjax.base.progress import doing
from stabjax.base.pytree import assign, pytree, replace, static
from stabjax.inversion.data.base import Data, likelihood_of, split, with_common_scale_errors
from stabjax.inversion.groups import EnergyGroup, energy_groups, has_draft, reach_of, reaching
from stabjax.inversion.model import Assembly, Readout, Sizes, bare
from stabjax.inversion.presentation import as_result
from stabjax.inversion.priors.marginals import Prior
from stabjax.inversion.problem import AbstractProblem
from stabjax.inversion.profiled import Profiled
from stabjax.inversion.result import Result
from stabjax.inversion.solution import Solution
from stabjax.inversion.spaces.base import Space
from stabjax.scattering.potentials.moments import moments
from stabjax.scattering.potentials.norms import ALL_LENGTHS
from stabjax.scattering.potentials.tails import Tail
from stabjax.search.domain import Point
from stabjax.search.objective import Model, Objective
from stabjax.search.settings import IRRS
from stabjax.uncertainty.verdict import Verdict

DataSets = Data | Sequence[Data]

# In three optical analyses, the fits needed as many waves as the points at these shares of each
# parameter's range, and 1.1 to 1.8 times their steps.
_USUAL_SHARES, _MORE_STEPS = np.array([[0.5], [0.7]]), 1.9


def as_data_sets(data: DataSets) -> tuple[Data, ...]:
    sets = tuple(data) if isinstance(data, list | tuple) else (data,)
    if not sets or not all(isinstance(one, Data) for one in sets):
        raise InputError(
            "the data must be PhaseShifts, CrossSections or the like, or a list of them; "
            "wrap an array as PhaseShifts(delta, k=...)."
        )
    return with_common_scale_errors(sets)


def require_space(space: object) -> None:
    require(isinstance(space, Space), "give a space of potentials, such as a LayerSpace.")


@pytree
class Predictor:
    """From a point to what it predicts for each data set, without any normalisation."""

    model: Model
    data: tuple[Data, ...]

    def __call__(self, point: Point) -> tuple[EitherArray, ...]:
        predictions = self.model(self.model.solve.space.realize(point))  # type: ignore[attr-defined]
        parts = zip(self.data, split(self.data, predictions), strict=True)
        return tuple(one.by_point(part) + one.offset for one, part in parts)


@pytree
class ScatteringProblem(AbstractProblem):
    """Find the potential in `space` that gives `data`: one data set, or a list to fit together.

    What needs a mesh is searched on a coarse one, the draft, and the fits are finished on one that
    has converged. With `near`, one point a row, there is one grid, converged for those points.
    """

    data: tuple[Data, ...]
    space: Space
    prior: Prior | None
    _heeds_prior: bool = static()
    _pinned_space: Space  # as its functions were when the grid was chosen
    _model: Model
    _near: Float[np.ndarray, "points parameters"] | None
    _reach: Float[np.ndarray, "groups 2"] | None  # of each draft; None if the model has converged
    _sizes: Sizes = static()
    _final_sizes: Sizes = static()  # the least that a converged grid is padded to
    _tails: str = static()  # a digest of the values of a user's tails, which lie in the mesh
    _warnings: tuple[str, ...] = static()

    def __init__(self, data: DataSets, space: Space, *, near: ArrayLike | None = None) -> None:
        groups = self._begin(data, space, near)
        sizes = Sizes.needed(self.data, groups)
        if self._reach is not None:
            # With room for the grid that the fits will need, one program serves both grids.
            usual = self.space.lower + _USUAL_SHARES * (self.space.upper - self.space.lower)
            likely = list(groups)
            with contextlib.suppress(InputError):  # the fits may well lie elsewhere
                likely += self._converged(self.data, usual)
            sizes = Sizes.needed(self.data, likely, _MORE_STEPS)
        self._finish(groups, sizes, sizes)

    @classmethod
    def for_tracing(cls, data: DataSets, space: Space) -> Self:
        """With one grid for the whole space, and no padding, since nothing is left to the host."""
        problem = object.__new__(cls)
        groups = problem._begin(data, space, None, may_draft=False)
        sizes = Sizes.needed(problem.data, groups, is_padded=False)
        problem._finish(groups, sizes, sizes)
        return problem

    def with_prior(self, prior: Prior | None, *, is_heeded: bool = True) -> Self:
        """A prior that is not heeded leaves the problem of the data alone in the same programs."""
        return replace(self, prior=prior, _heeds_prior=is_heeded)

    def with_errors_of(self, data: DataSets) -> Self:
        """The same problem for the same values with other errors, in the same programs."""
        problem = object.__new__(type(self))
        groups = problem._begin(data, self.space, self._near)
        sizes = self._sizes._replace(
            steps=max(self._sizes.steps, Sizes.needed(problem.data, groups).steps)
        )
        if self._reach is None:  # a draft does without further waves
            sizes = Sizes.common([sizes, Sizes.needed(problem.data, groups)])
        problem._finish(groups, sizes, sizes)
        return problem

    @classmethod
    def alike(
        cls, rows: Sequence[DataSets], spaces: Sequence[Space], earlier: Self | None = None
    ) -> list[Self | InputError]:
        """A problem for each row, or its refusal. They share one program with any `earlier` one."""
        problems = [object.__new__(cls) for _ in rows]
        outcomes: list[Self | InputError] = list(problems)
        groups = {}
        for place, (row, space) in enumerate(zip(rows, spaces, strict=True)):
            try:
                groups[place] = problems[place]._begin(row, space, None)
            except InputError as error:
                outcomes[place] = error
        sizes = {Sizes.needed(problems[place].data, own) for place, own in groups.items()}
        sizes |= {earlier._sizes} if earlier else set()
        for place, own in groups.items():
            try:
                common = Sizes.common(sizes)
                is_summed = any(one.lmax is None for one in problems[place].data)
                problems[place]._finish(own, common, common.refined(is_summed))
            except InputError as error:
                outcomes[place] = error
        return outcomes

    def _begin(
        self, data: DataSets, space: Space, near: ArrayLike | None, *, may_draft: bool = True
    ) -> list[EnergyGroup]:
        require_x64()
        sets = as_data_sets(data)
        require_space(space)
        check(sets, space)
        with doing("choosing the grid"):
            space, near = space.adapted(sets), None if near is None else np.atleast_2d(near)
            pinned, draft = space.pinned(), may_draft and near is None and has_draft(sets, space)
            groups = energy_groups(sets, pinned, near=near, draft=draft)
        reach = np.array([reach_of(group) for group in groups]) if draft else None
        assign(self, prior=None, _heeds_prior=True)
        assign(self, data=sets, space=space, _pinned_space=pinned, _near=near, _reach=reach)
        assign(self, _tails=_digest_of_tails(space), _warnings=() if draft else _said(groups))
        return groups

    def _finish(self, groups: list[EnergyGroup], sizes: Sizes, final: Sizes) -> None:
        model = _assembled(self.data, self._pinned_space, groups, sizes)[0]
        assign(self, _model=model, _sizes=sizes, _final_sizes=final)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The solver's, about a grid that has been converged already."""
        return self._warnings

    def current(self) -> Self:
        if is_traced(self):
            return self
        is_same = len(alike([self.space.pinned(), self._pinned_space])) == 1
        if is_same and _digest_of_tails(self.space) == self._tails:
            return self
        anew = type(self)(self.data, self.space, near=self._near)
        return anew.with_prior(self.prior, is_heeded=self._heeds_prior)

    def settings(self, method: str | IRRS, tolerance: float | None = None) -> IRRS:
        return self.space.settings(method, tolerance)

    def objective(self, settings: IRRS) -> Objective:
        return self.refined(None).rough_objective(settings)

    def rough_objective(self, settings: IRRS) -> Objective:
        solvers, rough = self._model.solve, self._reach is not None
        objective = Objective.of(
            bare(self._pinned_space),
            self._model,
            likelihood_of(self.data, settings.periodic, self._sizes.residuals),
            has_errors=self.data[0].error is not None,
            pace=self._sizes.pace(self.space),
            rough=rough,
            quantities=None if rough else Profiled.of(solvers),  # type: ignore[arg-type]
        )
        if self.prior is None:
            return objective
        return self.prior.terms(self.space).added_to(objective, is_heeded=self._heeds_prior)

    def likely_final_objective(self, settings: IRRS) -> Objective:
        return replace(self, _reach=None).rough_objective(settings)

    def refined(self, near: np.ndarray | None) -> Self:
        if self._reach is None or is_traced(self):
            return self
        return self._on_a_converged_grid(self.data, near)[0]

    def on_the_grid_of(self, other: Self) -> Self:
        """`other` differs only in the values of its data, their errors, and its prior."""
        return replace(other, data=self.data, prior=self.prior, _heeds_prior=self._heeds_prior)

    def predicting(self, others: Sequence[Data], near: np.ndarray) -> tuple[Self, Readout]:
        """`refined`, on a grid that also serves other data sets, and the readout of those."""
        check(others, self.space)
        problem, assembly = self._on_a_converged_grid((*self.data, *others), near)
        *_, points, residuals = Sizes.needed(others, assembly.groups)
        return problem, assembly.readout(dict(enumerate(others, len(self.data))), points, residuals)

    def predictor(self) -> Predictor:
        return Predictor(self.refined(None)._model, self.data)

    def _converged(self, sets: Sequence[Data], near: np.ndarray | None) -> list[EnergyGroup]:
        with doing("choosing the grid"):
            groups = energy_groups(sets, self._pinned_space, near=near)
        for place, reach in enumerate(() if self._reach is None else self._reach):
            groups[place] = reaching(groups[place], reach, self.space.grid)
        return groups

    def _on_a_converged_grid(
        self, sets: Sequence[Data], near: np.ndarray | None
    ) -> tuple[Self, Assembly]:
        groups = self._converged(sets, near)
        steps, waves, *_ = Sizes.needed(sets, groups)
        sizes = Sizes.common([self._final_sizes, Sizes(steps, waves, 0, 0)])
        model, assembly = _assembled(self.data, self._pinned_space, groups, sizes)
        changes = {
            "_reach": None,
            "_sizes": sizes,
            "_final_sizes": sizes,
            "_warnings": _said(groups),
        }
        return replace(self, _model=model, **changes), assembly

    def present(self, solution: Solution, verdict: Verdict) -> Result:
        return as_result(solution, verdict, self.data, self.space, self._warnings)

    def rehearse(self) -> None:
        moments(self._pinned_space.potential(self.space.lower[None]))


def _assembled(
    sets: Sequence[Data], space: Space, groups: list[EnergyGroup], sizes: Sizes
) -> tuple[Model, Assembly]:
    assembly = Assembly(space, groups, sizes)
    readout = assembly.readout(dict(enumerate(sets)), sizes.points, sizes.residuals)
    return Model(assembly.solvers, readout), assembly


def check(sets: Sequence[Data], space: Space) -> None:
    for one in sets:
        one.check()
        one.check_space(absorbs=space.absorbs, has_spin_orbit=space.has_spin_orbit)
    require(
        len({one.error is None for one in sets}) == 1,
        "some data sets have errors and some have none; give the others errors too, or a "
        "noise level with add_error.",
    )
    require(
        len({one.collision and one.collision.units for one in sets}) == 1,
        "the data sets are in different units; name the collision of each, or of none.",
    )


def _digest_of_tails(space: Space) -> str:
    """A tail need not be written in JAX, so it is known by its values."""
    digest = hashlib.sha256()
    for tail in space.tail:
        if isinstance(tail, Tail):
            digest.update(tail.values(tail.start + ALL_LENGTHS).tobytes())
    return digest.hexdigest()


def _said(groups: Sequence[EnergyGroup]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(text for group in groups for text in group.setup.warnings))

"""Scattering data and a space of potentials, as a problem for the search."""

import contextlib
import hashlib
from collections.abc import Sequence
from typing import Self

import numpy as np
from jaxtyping import ArrayLike, Float

from stabjax.base.checks import InputError, is_traced, require, require_x64
from stabjax.base.progress import doing
from stabjax.base.pytree import assign, pytree, replace, signature, static
from stabjax.inversion.data.base import Data, likelihood_of, with_common_scale_errors
from stabjax.inversion.groups import EnergyGroup, energy_groups, has_draft, reach_of, reaching
from stabjax.inversion.model import Assembly, Readout, Sizes, bare
from stabjax.inversion.presentation import as_result
from stabjax.inversion.priors.marginals import Prior
from stabjax.inversion.problem import AbstractProblem
from stabjax.inversion.profiled import Profiled
from stabjax.inversion.result import Result
from stabjax.inversion.solution import Solution
from stabjax.inversion.spaces.base import Space
from stabjax.scattering.potentials.norms import ALL_LENGTHS
from stabjax.scattering.potentials.tails import Tail
from stabjax.search.domain import Points
from stabjax.search.objective import Model, Objective
from stabjax.search.settings import IRRS
from stabjax.uncertainty.verdict import Verdict

DataSets = Data | Sequence[Data]

# In three optical analyses, the fits needed as many waves as the points at these shares of each
# parameter's range, and 1.1 to 1.8 times their steps.
_USUAL_SHARES, _MORE_STEPS = np.array([[0.5], [0.7]]), 1.9
_DRAFT_PRECISION = 1e-5  # the share of a cost that is not worth gaining on a draft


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
class ScatteringProblem(AbstractProblem):
    """Find the potential in `space` that gives `data`: one data set, or a list to fit together.

    What needs a mesh is searched on a coarse one, the draft, and the fits are finished on one that
    has converged. With `near`, one point a row, there is one grid, converged for those points.
    """

    data: tuple[Data, ...]
    space: Space
    prior: Prior | None
    _pinned_space: Space  # as its functions were when the grid was chosen
    _model: Model
    _near: Float[np.ndarray, "points parameters"] | None
    _reach: Float[np.ndarray, "groups 2"] | None  # of each draft; None if the model has converged
    _sizes: Sizes = static()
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
        self._finish(groups, sizes)

    @classmethod
    def for_tracing(cls, data: DataSets, space: Space) -> Self:
        """With one grid for the whole space, and no padding, since nothing is left to the host."""
        problem = object.__new__(cls)
        groups = problem._begin(data, space, None, may_draft=False)
        sizes = Sizes.needed(problem.data, groups, is_padded=False)
        problem._finish(groups, sizes)
        return problem

    def with_prior(self, prior: Prior | None) -> Self:
        return replace(self, prior=prior)

    def with_errors_of(self, data: DataSets) -> Self:
        """The same problem for the same values with other errors, in the same programs."""
        problem = object.__new__(type(self))
        groups = problem._begin(data, self.space, self._near)
        sizes = self._sizes._replace(
            steps=max(self._sizes.steps, Sizes.needed(problem.data, groups).steps)
        )
        if self._reach is None:  # a draft does without further waves
            sizes = Sizes.common([sizes, Sizes.needed(problem.data, groups)])
        problem._finish(groups, sizes)
        return problem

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
        assign(self, prior=None)
        assign(self, data=sets, space=space, _pinned_space=pinned, _near=near, _reach=reach)
        assign(self, _tails=_digest_of_tails(space), _warnings=() if draft else _said(groups))
        return groups

    def _finish(self, groups: list[EnergyGroup], sizes: Sizes) -> None:
        model = _assembled(self.data, self._pinned_space, groups, sizes)[0]
        assign(self, _model=model, _sizes=sizes)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The solver's, about a grid that has been converged already."""
        return self._warnings

    def current(self) -> Self:
        if is_traced(self):
            return self
        is_same = signature(self.space.pinned()) == signature(self._pinned_space)
        if is_same and _digest_of_tails(self.space) == self._tails:
            return self
        anew = type(self)(self.data, self.space, near=self._near)
        return anew.with_prior(self.prior)

    def settings(self, method: str | IRRS, tolerance: float | None = None) -> IRRS:
        return self.space.settings(method, tolerance)

    @property
    def is_a_draft(self) -> bool:
        return self._reach is not None

    @property
    def is_on_a_mesh(self) -> bool:
        return self._sizes.steps > 0

    def objective(self, settings: IRRS) -> Objective:
        return self.refined(None).search_objective(settings)

    def search_objective(self, settings: IRRS) -> Objective:
        space = bare(self._pinned_space)
        objective = Objective(
            space,
            space.lower,
            space.upper,
            self._model,
            likelihood_of(self.data, settings.periodic, self._sizes.residuals),
            has_errors=np.array(self.data[0].error is not None),
            blocks=self._sizes.blocks,
        )
        objective = self.on_its_grid(objective)
        return objective if self.prior is None else self.prior.terms(self.space).added_to(objective)

    def on_its_grid(self, objective: Objective) -> Objective:
        """The objective of a problem that differs only in its data's values, errors and prior."""
        return replace(
            objective,
            model=self._model,
            quantities=Profiled.of(self._model.solve),  # type: ignore[arg-type]
            precision=np.float64(_DRAFT_PRECISION * self.is_a_draft),
        )

    def refined(self, near: Points | None) -> Self:
        if self._reach is None or is_traced(self):
            return self
        return self._on_a_converged_grid(self.data, near)[0]

    def predicting(self, others: Sequence[Data], near: np.ndarray) -> tuple[Self, Readout]:
        """`refined`, on a grid that also serves other data sets, and the readout of those."""
        check(others, self.space)
        problem, assembly = self._on_a_converged_grid((*self.data, *others), near)
        *_, points, residuals = Sizes.needed(others, assembly.groups)
        return problem, assembly.readout(dict(enumerate(others, len(self.data))), points, residuals)

    def _converged(self, sets: Sequence[Data], near: Points | None) -> list[EnergyGroup]:
        with doing("choosing the grid"):
            groups = energy_groups(sets, self._pinned_space, near=near)
        for place, reach in enumerate(() if self._reach is None else self._reach):
            groups[place] = reaching(groups[place], reach, self.space.grid)
        return groups

    def _on_a_converged_grid(
        self, sets: Sequence[Data], near: Points | None
    ) -> tuple[Self, Assembly]:
        groups = self._converged(sets, near)
        steps, waves, *_ = Sizes.needed(sets, groups)
        sizes = Sizes.common([self._sizes, Sizes(steps, waves, 0, 0)])
        model, assembly = _assembled(self.data, self._pinned_space, groups, sizes)
        changes = {"_reach": None, "_sizes": sizes, "_warnings": _said(groups)}
        return replace(self, _model=model, **changes), assembly

    def present(self, solution: Solution, verdict: Verdict) -> Result:
        return as_result(solution, verdict, self.data, self.space, self._warnings)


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

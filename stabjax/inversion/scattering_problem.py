"""Scattering data and a space of potentials, as a problem for the search and the verdict.

What a verdict takes to its extremes, beside the parameters.

The band and the ranges of derived values are read off the points that the profiles reach. Extreme
parameters do not give an extreme potential: at the surface their band is up to half too narrow.
These numbers only steer the profiles, so a multiple or a rough sum will do.
"""

import contextlib
import hashlib
import re
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from stabjax.base.checks import InputError, is_traced, require, require_x64
from stabjax.base.page import counted
from stabjax.base.progress import doing
from stabjax.base.pytree import Array, assign, pytree, replace, signature, static
from stabjax.base.rows import Blocks
from stabjax.inversion.data.base import MANY, Data, likelihood_of, with_common_scale_errors
from stabjax.inversion.data.repeats import without_repeats
from stabjax.inversion.model import (
    Assembly,
    EnergyGroup,
    Padding,
    Readout,
    Solvers,
    bare,
    energy_groups,
    has_draft,
    reach_of,
    reaching,
    shares_grids,
)
from stabjax.inversion.presentation import as_result
from stabjax.inversion.priors.marginals import Prior
from stabjax.inversion.problem import AbstractProblem
from stabjax.inversion.result import Result
from stabjax.inversion.solution import Solution
from stabjax.inversion.spaces.base import Space
from stabjax.scattering.potentials.norms import ALL_LENGTHS, Potential, parts
from stabjax.scattering.potentials.tails import Tail
from stabjax.search.domain import Point, Points
from stabjax.search.linear import solve
from stabjax.search.objective import BlockSizes, Model, Objective
from stabjax.search.settings import IRRS
from stabjax.uncertainty.verdict import Verdict

_RADII = 18  # that are pursued on each curve; the band follows between them
# Beside the turning of the best fit's valley, even spacing counts as this many radians in all.
_EVEN_TURN = 2.0

DataSets = Data | Sequence[Data]

# In three optical analyses, the fits needed as many waves as the points at these shares of each
# parameter's range, and 1.1 to 1.8 times their steps.
_USUAL_SHARES, _MORE_STEPS = np.array([[0.5], [0.7]]), 1.9
_DRAFT_PRECISION = 1e-5  # the share of a cost that is not worth gaining on a draft


@pytree
class Profiled:
    """The moments and the absorption of each solution, and a smooth potential's values over all."""

    space: Space
    multiplicity: Float[Array, " channels"]  # of the first data set's waves
    radii: Float[Array, "curves radii"]

    @classmethod
    def of(cls, solvers: Solvers) -> Self:
        space = solvers.space
        curves = (1 + space.absorbs) * (1 + space.has_spin_orbit) * space.is_smooth
        return cls(space, solvers.stacks[0][0].channels.multiplicity, np.ones((curves, _RADII)))  # type: ignore[arg-type]

    @property
    def counts(self) -> tuple[int, int]:
        return 2 + 3 * self.space.absorbs, self.radii.size

    def __call__(self, point: Point, solved: Any) -> Float[Array, " quantities"]:
        space, potential = self.space, self.space.potential(point)
        volume, second = space.moments(point)
        quantities = [volume, second / volume]
        if space.absorbs and solved is None:  # where a parabola stands for the model
            quantities.append(volume[1:])
        elif space.absorbs:
            quantities.append((jnp.atleast_2d(solved[0].absorbed)[0] @ self.multiplicity)[None])
        if space.is_smooth:  # each curve at its own radii
            quantities.append(jnp.diagonal(self._curves(potential, self.radii)).ravel())
        return jnp.concatenate(quantities)

    def around(self, curvature: Float[Array, "parameters parameters"], best: Point) -> Self:
        """With radii that crowd where the extreme fit changes fastest, as at a band's waist.

        In a quadratic valley with covariance C, the extreme of a value with gradient g lies along
        C g. The radii are even in the angle through which that turns, as the data measures it.
        """
        if not self.space.is_smooth:
            return self
        r = self.space.drawing_radii(best[None])
        slopes = (
            jax.jacfwd(lambda x: self._curves(self.space.potential(x), r))(best) * self.space.width
        )
        along = solve(curvature, slopes.reshape(-1, len(best)).T).T.reshape(slopes.shape)
        lengths = jnp.sqrt(jnp.sum(slopes * along, axis=-1))
        cosines = jnp.sum(slopes[:, 1:] * along[:, :-1], axis=-1) / lengths[:, 1:] / lengths[:, :-1]
        turns = jnp.nan_to_num(jnp.sqrt(2 - 2 * cosines), posinf=0.0) + _EVEN_TURN / len(r)
        turned = jnp.cumsum(turns, axis=1)
        marks = turned[:, -1:] * np.linspace(0.0, 1.0, _RADII)
        return replace(self, radii=r[jnp.sum(turned[:, None] <= marks[..., None], axis=-1)])

    def _curves(self, potential: Potential, r: Array) -> Float[Array, "curves ..."]:
        """Every real function of r in the potential."""
        rows = jnp.concatenate([self._real_rows(part(r.ravel())) for part in parts(potential)])
        return rows.reshape(-1, *r.shape)

    def _real_rows(self, curve: Array) -> Array:
        return jnp.stack([curve.real, curve.imag] if self.space.absorbs else [curve])


def as_data_sets(data: DataSets) -> tuple[Data, ...]:
    sets = tuple(data) if isinstance(data, list | tuple) else (data,)
    if not sets or not all(isinstance(one, Data) for one in sets):
        raise InputError(
            "the data must be PhaseShifts, CrossSections or the like, or a list of them; "
            "wrap an array as PhaseShifts(delta, k=...)."
        )
    return with_common_scale_errors(without_repeats(sets))


def require_space(space: object) -> Space:
    if not isinstance(space, Space):
        raise InputError("give a space of potentials, such as a LayerSpace.")
    return space


@pytree
class ScatteringProblem(AbstractProblem):
    """Find the potential in `space` that gives `data`: one data set, or a list to fit together.

    What needs a mesh is searched on a coarse one, the draft, and the fits are finished on one that
    has converged. With `near`, one point a row, there is one grid, converged for those points.
    """

    data: tuple[Data, ...]
    space: Space
    prior: Prior | None
    _traced_space: Space  # as its functions were when the grid was chosen
    _model: Model
    _near: Float[np.ndarray, "points parameters"] | None
    _reach: Float[np.ndarray, "groups 2"] | None  # of each draft; None if the model has converged
    _padding: Padding = static()
    _tails: str = static()  # a digest of the values of a user's tails, which lie in the mesh
    _warnings: tuple[str, ...] = static()

    def __init__(self, data: DataSets, space: Space, *, near: ArrayLike | None = None) -> None:
        groups = self._begin(data, space, near)
        padding = Padding.needed(self.data, groups)
        if self._reach is not None:
            # With room for the grid that the fits will need, one program serves both grids.
            usual = self.space.lower + _USUAL_SHARES * (self.space.upper - self.space.lower)
            likely = list(groups)
            with contextlib.suppress(InputError):  # the fits may well lie elsewhere
                likely += self._converged(self.data, usual)
            padding = Padding.needed(self.data, likely, _MORE_STEPS)
        self._finish(groups, padding)

    @classmethod
    def for_tracing(cls, data: DataSets, space: Space) -> Self:
        """With one grid for the whole space, and no padding, since nothing is left to the host."""
        problem = object.__new__(cls)
        groups = problem._begin(data, space, None, may_draft=False)
        padding = Padding.needed(problem.data, groups, is_padded=False)
        problem._finish(groups, padding)
        return problem

    def with_prior(self, prior: Prior | None) -> Self:
        return replace(self, prior=prior)

    def with_errors_of(self, data: DataSets) -> Self:
        """The same problem for the same values with other errors, in the same programs."""
        problem = replace(self, data=as_data_sets(data), prior=None)
        if shares_grids(self.data, self.space):
            return problem
        groups = problem._choose_grids(draft=self.is_a_draft)
        padding = self._padding._replace(
            steps=max(self._padding.steps, Padding.needed(problem.data, groups).steps)
        )
        if self._reach is None:  # a draft does without further waves
            padding = Padding.common([padding, Padding.needed(problem.data, groups)])
        problem._finish(groups, padding)
        return problem

    def _begin(
        self, data: DataSets, space: Space, near: ArrayLike | None, *, may_draft: bool = True
    ) -> list[EnergyGroup]:
        require_x64()
        sets = as_data_sets(data)
        require_space(space)
        check(sets, space)
        with doing("choosing the radial step and partial waves"):
            space = space.adapted(sets)
        assign(self, data=sets, space=space, prior=None, _tails=_digest_of_tails(space))
        assign(self, _traced_space=space.with_traced_functions())
        assign(self, _near=None if near is None else np.atleast_2d(near))
        return self._choose_grids(draft=may_draft and near is None and has_draft(sets, space))

    def _choose_grids(self, *, draft: bool) -> list[EnergyGroup]:
        with doing("choosing the radial step and partial waves"):
            groups = energy_groups(self.data, self._traced_space, near=self._near, draft=draft)
        reach = np.array([reach_of(group) for group in groups]) if draft else None
        assign(self, _reach=reach, _warnings=() if draft else _said(groups))
        return groups

    def _finish(self, groups: list[EnergyGroup], padding: Padding) -> None:
        model = _assembled(self.data, self._traced_space, groups, padding)[0]
        assign(self, _model=model, _padding=padding)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The solver's, about a grid that has been converged already."""
        return self._warnings

    def current(self) -> Self:
        if is_traced(self):
            return self
        is_same = signature(self.space.with_traced_functions()) == signature(self._traced_space)
        if is_same and _digest_of_tails(self.space) == self._tails:
            return self
        anew = type(self)(self.data, self.space, near=self._near)
        return anew.with_prior(self.prior)

    def settings(self, method: str | IRRS, tolerance: float | None = None) -> IRRS:
        return self.space.settings_on(self.data, method, tolerance)

    @property
    def is_a_draft(self) -> bool:
        return self._reach is not None

    @property
    def is_on_a_mesh(self) -> bool:
        return self._padding.steps > 0

    def objective(self, settings: IRRS) -> Objective:
        return self.refined(None).search_objective(settings)

    def search_objective(self, settings: IRRS) -> Objective:
        space = bare(self._traced_space)
        objective = Objective(
            space,
            space.lower,
            space.upper,
            self._model,
            likelihood_of(self.data, settings.periodic, self._padding.residuals),
            has_errors=np.array(self.data[0].error is not None),
            blocks=self._blocks,
            is_large=self.space.is_large(self.data),
        )
        objective = self.on_its_grid(objective)
        return objective if self.prior is None else self.prior.terms(self.space).added_to(objective)

    @property
    def _blocks(self) -> BlockSizes:
        if not shares_grids(self.data, self.space):
            return self._padding.blocks
        one_at_a_time = Blocks(1, not self._model.solve.devices, on_an_accelerator=1)  # type: ignore[attr-defined]
        return BlockSizes(one_at_a_time, one_at_a_time)

    def on_its_grid(self, objective: Objective) -> Objective:
        """The objective of a problem that differs only in its data's values, errors and prior."""
        return replace(
            objective,
            model=self._model,
            quantities=Profiled.of(self._model.solve),  # type: ignore[arg-type]
            precision=np.float64(_DRAFT_PRECISION * (self.is_a_draft or objective.is_large)),
        )

    def refined(self, near: Points | None) -> Self:
        if self._reach is None or is_traced(self):
            return self
        return self._on_a_converged_grid(self.data, near)[0]

    def predicting(self, others: Sequence[Data], near: np.ndarray) -> tuple[Self, Readout]:
        """`refined`, on a grid that also serves other data sets, and the readout of those."""
        check(others, self.space)
        problem, assembly = self._on_a_converged_grid((*self.data, *others), near)
        *_, points, residuals = Padding.needed(others, assembly.groups)
        return problem, assembly.readout(dict(enumerate(others, len(self.data))), points, residuals)

    def _converged(self, sets: Sequence[Data], near: Points | None) -> list[EnergyGroup]:
        with doing("choosing the radial step and partial waves"):
            groups = energy_groups(sets, self._traced_space, near=near)
        for place, reach in enumerate(() if self._reach is None else self._reach):
            groups[place] = reaching(groups[place], reach, self.space.grid)
        return groups

    def _on_a_converged_grid(
        self, sets: Sequence[Data], near: Points | None
    ) -> tuple[Self, Assembly]:
        groups = self._converged(sets, near)
        steps, waves, *_ = Padding.needed(sets, groups)
        padding = Padding.common([self._padding, Padding(steps, waves, 0, 0)])
        model, assembly = _assembled(self.data, self._traced_space, groups, padding)
        changes = {"_reach": None, "_padding": padding, "_warnings": _said(groups)}
        return replace(self, _model=model, **changes), assembly

    def present(self, solution: Solution, verdict: Verdict) -> Result:
        return as_result(solution, verdict, self.data, self.space.frozen(), self._warnings)


def _assembled(
    sets: Sequence[Data], space: Space, groups: list[EnergyGroup], padding: Padding
) -> tuple[Model, Assembly]:
    assembly = Assembly(space, groups, padding)
    readout = assembly.readout(dict(enumerate(sets)), padding.points, padding.residuals)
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
    """Of many collisions, warnings that differ only in their numbers and nuclei are said once."""
    alike: dict[str, dict[str, None]] = {}
    for setup in (group.setup for group in groups):
        for text in (*setup.field.warnings, *setup.warnings):
            form = re.sub(r"\S*\d\S*", "", text) if len(groups) >= MANY else text
            alike.setdefault(form, {})[text] = None
    return tuple(
        first + f" The like holds for {counted(len(more), 'more collision')}." * bool(more)
        for first, *more in alike.values()
    )

"""From a result back to its problem, for all that follows from it. Nothing is searched or refitted.

A file or a pickle holds only the name of a user's function. The one that comes back may be another,
or a constant that it reads may have changed since the fit.
"""

import dataclasses

import jax
import numpy as np

from stabjax.base.checks import InputError
from stabjax.base.compiled import on_the_host
from stabjax.base.functions import is_fixed
from stabjax.base.progress import doing
from stabjax.base.pytree import Deferred, replace
from stabjax.inversion.data.base import MANY, whitened
from stabjax.inversion.errors.model import weighted
from stabjax.inversion.model import bare
from stabjax.inversion.result import Derived, Result, derive, with_derived
from stabjax.inversion.scattering_problem import ScatteringProblem
from stabjax.inversion.solution import valley_of
from stabjax.inversion.spaces.quadrature import sampled
from stabjax.scattering.potentials.norms import Potential
from stabjax.scattering.potentials.tails import Tail
from stabjax.search.memory import blank_memory
from stabjax.search.slide import linearized
from stabjax.uncertainty.valley import Valley
from stabjax.uncertainty.verdict import judge

# Another machine's rounding changes a curve by far less than this share of its usual size.
_ROUNDING = 1e-8
_FEW_SETS = 8
# Two converged grids differ by far less than this share of the data, and than half its noise.
_GRID_ERROR, _OF_THE_NOISE = 1e-4, 0.5


def problem_of(result: Result) -> ScatteringProblem:
    """The problem that `result` solved, for whatever is to follow from it."""
    require_same_functions(result)
    return ScatteringProblem(result._weighted, result.space).with_prior(result.prior)


def require_same_functions(result: Result, *, where_present: bool = False) -> None:
    """With `where_present`, it is no error that a loaded result lacks its functions."""
    try:
        is_same = not result.families or _is_same(result)
    except InputError:
        if where_present:
            return
        raise
    if not is_same:
        raise InputError(
            "a function of this result's potential or tail no longer gives what it gave in the "
            "fit; give `load` the function that was fitted, with the constants that it read then, "
            "or invert again."
        )


def _is_same(result: Result) -> bool:
    """The saved curves show a potential. Only the fit shows a tail, or a model's other energies."""
    space = result.space
    has_a_model = not is_fixed(getattr(space, "model", None))
    has_unseen = has_a_model or any(isinstance(tail, Tail) for tail in space.tail)
    with jax.enable_x64(True):
        potential = space.potential(result.point)
        is_ours = is_fixed(jax.tree.structure(potential)) and not has_a_model
        if not (is_ours or _has_its_curves(result, potential)):
            return False
        return not has_unseen or _has_its_fit(result)


def _has_its_curves(result: Result, potential: Potential) -> bool:
    best, radii = result.families[0], np.asarray(result.radii)
    for now, then in zip(
        sampled(potential, radii), (best.curve, best.spin_orbit_curve), strict=False
    ):
        then = np.asarray(then)
        sizes = abs(then[np.isfinite(then)])
        least = _ROUNDING * np.quantile(sizes, 0.9) if sizes.size else 0.0
        if not np.allclose(now, then, rtol=_ROUNDING, atol=least, equal_nan=True):
            return False
    return True


def _has_its_fit(result: Result) -> bool:
    if len(result.data) >= MANY:  # of which a few will show a change
        result = _of_a_few_sets(result)
    problem = ScatteringProblem(result._weighted, result.space, near=result.point)
    objective = problem.objective(result.settings)
    now = linearized(objective, result.point[None]).residuals[0]
    fits = zip(problem.data, result.fit, result.normalization, strict=True)
    then = whitened(problem.data, [one.differences(fit, factor) for one, fit, factor in fits])
    change = now - np.concatenate([*then, np.zeros(len(now) - sum(map(len, then)))])
    noise = result.noise.level if result.noise else 0.0
    is_slight = objective.misfit(change) < _GRID_ERROR**2
    return bool(is_slight or np.linalg.norm(change) < _OF_THE_NOISE * noise)


def _of_a_few_sets(result: Result) -> Result:
    """Each with its fitted scale taken out of it, since that may be shared with other sets."""
    places = np.linspace(0, len(result.data) - 1, _FEW_SETS).astype(int)
    fitted = weighted(
        [result.data[n] for n in places],
        result.error_model and [result.error_model[n] for n in places],
    )
    data = [replace(one, normalization_error=None) for one in fitted]
    fit = [result.fit[n] / (result.normalization[n] or 1.0) for n in places]
    return replace(result, data=data, fit=fit, normalization=[None] * len(fit), error_model=None)


def completed(result: Result) -> Result:
    """The same result, whose families get any errors and derived values that format 1 lacked when
    those are first read."""
    families = result.families
    has_derived = all(family.derived for family in families)
    if result.noise and not all(family.valley for family in families):
        valleys = Deferred(_valleys, result, 0)
        families = tuple(replace(one, valley=valleys.item(n)) for n, one in enumerate(families))
    if not has_derived:
        families = with_derived(families, result.space, result.data)
    return dataclasses.replace(result, families=families)


def derived_again(result: Result, data_set: int) -> list[Derived]:
    """Each family's values for that data set, whose own profiles take them to their extremes."""
    require_same_functions(result, where_present=True)
    families = list(result.families)
    for place, found in enumerate(
        _valleys(result, data_set) if result.noise and not result.is_large else ()
    ):
        if found and (own := families[place].valley):
            points = np.vstack([own.points, found.points])
            families[place] = replace(families[place], valley=replace(own, points=points))
    return derive(families, result.space, result.data[data_set])


def _valleys(result: Result, data_set: int) -> list[Valley | None]:
    """Profile around the families again, as a verdict does, with this data set as the first."""
    assert result.ranges
    points = np.array([family.point for family in result.allowed_families])
    near = np.vstack([points, *zip(*result.ranges.values(), strict=True)])
    sets = result._weighted
    data = (sets[data_set], *sets[:data_set], *sets[data_set + 1 :])
    try:
        with jax.enable_x64(True), doing("finding the range of good fits"):
            problem = ScatteringProblem(data, result.space).with_prior(result.prior).refined(near)
            objective = problem.objective(result.settings)
            if result.prior:  # whose derived values are those of the result's own first data set
                first = bare(result.space.adapted(result.data).with_traced_functions())
                objective = replace(objective, domain=result.prior.confining(first))
            memory = blank_memory(result.settings, points.shape[1])
            memory.distinct.points[: len(points)] = points
            memory.distinct.costs[: len(points)] = 0.0
            verdict = on_the_host(judge(objective, result.settings, memory).verdict)
            # The verdict has ranked them anew, and may have joined some.
            gaps = abs(points[:, None] - verdict.solutions.points) / result.space.width
            leaders = verdict.leaders[
                np.where(verdict.fits, gaps.max(axis=2), np.inf).argmin(axis=1)
            ]
            return [valley_of(verdict, objective.domain, leader) for leader in leaders]
    except InputError:  # a user's function is absent
        return [None] * len(points)

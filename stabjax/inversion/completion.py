"""What a result lacks, computed from what it has. Nothing is searched or refitted."""

import dataclasses

import jax
import numpy as np

from stabjax.base.checks import InputError
from stabjax.base.progress import doing
from stabjax.base.pytree import Deferred, replace
from stabjax.inversion.derived import Derived, derive
from stabjax.inversion.model import bare
from stabjax.inversion.provenance import require_same_functions
from stabjax.inversion.result import Result, with_derived
from stabjax.inversion.scattering_problem import ScatteringProblem
from stabjax.inversion.solution import valley_of
from stabjax.search.memory import blank_memory
from stabjax.uncertainty.errors import Valley
from stabjax.uncertainty.verdict import judge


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
    for place, found in enumerate(_valleys(result, data_set) if result.noise else ()):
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
        with jax.enable_x64(True), doing("profiling the fits"):
            problem = ScatteringProblem(data, result.space).with_prior(result.prior).refined(near)
            objective = problem.objective(result.settings)
            if result.prior:  # whose derived values are those of the result's own first data set
                first = bare(result.space.adapted(result.data).pinned())
                objective = replace(objective, domain=result.prior.confining(first))
            memory = blank_memory(objective, result.settings)
            memory.distinct.points[: len(points)] = points
            memory.distinct.costs[: len(points)] = 0.0
            verdict = judge(objective, result.settings, memory)
    except InputError:  # a user's function is absent
        return [None] * len(points)
    places = np.arange(len(verdict.fits))
    return [
        valley_of(verdict, objective.domain, places == place) if verdict.fits[place] else None
        for place in range(len(points))
    ]

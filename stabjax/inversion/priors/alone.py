"""A fit with a prior beside that of the data alone, so that the prior hides nothing."""

import numpy as np

from stabjax.base.pytree import replace
from stabjax.inversion.priors.marginals import Prior
from stabjax.inversion.result import PotentialFamily, Result
from stabjax.report.prior import of_a_conflict
from stabjax.search.evaluation import Evaluator
from stabjax.search.memory import DISTINCT_SOLUTIONS
from stabjax.search.objective import Objective
from stabjax.uncertainty.families import distances_and_norms
from stabjax.uncertainty.verdict import Status


def beside(alone: Result, result: Result, prior: Prior, objective: Objective) -> Result:
    """`result`, whose `objective` has the prior, with the families that only the prior excludes.

    It is stable only if the data alone is.
    """
    assert result.noise and alone.noise
    leaders = np.array([family.point for family in alone.families])
    costs = Evaluator(objective).linear(leaders).cost
    inside = (leaders >= objective.lower) & (leaders <= objective.upper)
    is_allowed = (costs <= result.noise.cost + result.noise.allowance) & inside.all(axis=1)
    ceiling = alone.noise.cost + alone.noise.allowance
    for family in result.families:
        if family.chi2 is not None and family.chi2 <= ceiling:
            is_allowed[_nearest(family, alone, objective)] = True
    excluded = tuple(
        _on_the_radii_of(result, alone, family)
        for family, allowed in zip(alone.families, is_allowed, strict=True)
        if not allowed
    )
    is_demoted = result.status == Status.STABLE and alone.status != Status.STABLE
    conflicts = [of_a_conflict(result, alone)] if (result.chi2 or 0.0) > ceiling else []
    return replace(
        result,
        status=Status.UNSTABLE if is_demoted else result.status,
        families=(*result.families, *excluded)[:DISTINCT_SOLUTIONS],
        warnings=(*result.warnings, *conflicts),
        prior=prior,
        without_prior=alone,
    )


def _nearest(family: PotentialFamily, alone: Result, objective: Objective) -> int:
    """The family of the data alone that has the good fit which is nearest to this one's best."""
    members = [
        np.atleast_2d(one.point if one.points is None else one.points) for one in alone.families
    ]
    points = np.vstack(members)
    gaps, _ = distances_and_norms(objective.domain, family.point + 0 * points, points)
    return int(np.repeat(np.arange(len(members)), [*map(len, members)])[np.argmin(gaps)])


def _on_the_radii_of(result: Result, alone: Result, family: PotentialFamily) -> PotentialFamily:
    """The two differ only where a core sets the first radius."""
    curves = {
        name: np.interp(result.radii, alone.radii, curve)  # type: ignore[arg-type]
        for name in ("curve", "spin_orbit_curve")
        if (curve := getattr(family, name)) is not None
    }
    return replace(family, excluded_by_prior=True, **curves)

"""A fit with a prior beside that of the data alone, so that the prior hides nothing."""

from collections.abc import Iterable
from itertools import compress

import numpy as np

from stabjax.base.checks import EitherArray
from stabjax.base.programs import namespace, scan
from stabjax.base.pytree import replace
from stabjax.base.rows import Mask
from stabjax.inversion.priors.marginals import Prior
from stabjax.inversion.result import PotentialFamily, Result
from stabjax.report.prior import of_a_conflict
from stabjax.search.domain import Point
from stabjax.search.evaluation import Evaluator
from stabjax.search.memory import DISTINCT_SOLUTIONS
from stabjax.search.objective import Objective
from stabjax.uncertainty.families import distances_and_norms
from stabjax.uncertainty.verdict import Status, Verdict


def only_the_prior_excludes(alone: Verdict, verdict: Verdict, objective: Objective) -> Mask:
    """Which families of the data `alone`, by their best solutions. `objective` has the prior."""
    xp, points, places = (
        namespace(alone, verdict),
        alone.solutions.points,
        np.arange(len(alone.fits)),
    )
    costs = Evaluator(objective).linear(points, alone.is_leader).cost
    inside = ((points >= objective.lower) & (points <= objective.upper)).all(axis=1)
    is_allowed = inside & (costs <= verdict.solutions.costs[0] + verdict.noise.delta_chi2)

    # A family of the fit that the data also allows continues the one that it lies nearest to.
    def with_the_nearest(
        is_allowed: Mask, solution: tuple[Point, EitherArray]
    ) -> tuple[Mask, None]:
        point, counts = solution
        wanted = xp.logical_and(counts, alone.origins >= 0)
        gaps, _ = distances_and_norms(objective.domain, point + 0 * alone.good, alone.good, wanted)
        nearest = alone.leaders[alone.origins[xp.where(wanted, gaps, np.inf).argmin()]]
        return is_allowed | (counts & (places == nearest)), None

    fits_alone = verdict.is_leader & (
        verdict.chi2 <= alone.solutions.costs[0] + alone.noise.delta_chi2
    )
    is_allowed, _ = scan(with_the_nearest, is_allowed, (verdict.solutions.points, fits_alone))
    return alone.is_leader & ~is_allowed


def beside(alone: Result, result: Result, prior: Prior, are_excluded: Iterable[bool]) -> Result:
    """`result`, with the families that only the prior excludes. It is stable only if `alone` is."""
    assert alone.noise
    excluded = (
        _on_the_radii_of(result, alone, one) for one in compress(alone.families, are_excluded)
    )
    is_demoted = result.status == Status.STABLE and alone.status != Status.STABLE
    is_in_conflict = (result.chi2 or 0.0) > alone.noise.cost + alone.noise.allowance
    conflicts = [of_a_conflict(result, alone)] if is_in_conflict else []
    return replace(
        result,
        status=Status.UNSTABLE if is_demoted else result.status,
        families=(*result.families, *excluded)[:DISTINCT_SOLUTIONS],
        warnings=(*result.warnings, *conflicts),
        prior=prior,
        without_prior=alone,
    )


def _on_the_radii_of(result: Result, alone: Result, family: PotentialFamily) -> PotentialFamily:
    """The two differ only where a core sets the first radius."""
    curves = {
        name: np.interp(result.radii, alone.radii, curve)  # type: ignore[arg-type]
        for name in ("curve", "spin_orbit_curve")
        if (curve := getattr(family, name)) is not None
    }
    return replace(family, excluded_by_prior=True, **curves)

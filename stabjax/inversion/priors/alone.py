"""A fit with a prior beside that of the data alone, so that the prior hides nothing."""

from collections.abc import Iterable
from itertools import compress

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from stabjax.base.compiled import jitted
from stabjax.base.pytree import Array, replace
from stabjax.inversion.priors.marginals import Prior
from stabjax.inversion.result import PotentialFamily, Result
from stabjax.search.domain import Domain
from stabjax.search.memory import DISTINCT_SOLUTIONS
from stabjax.search.objective import Objective, fits_at
from stabjax.uncertainty.verdict import Status, Verdict


def only_the_prior_excludes(
    alone: Verdict, verdict: Verdict, objective: Objective
) -> Bool[Array, " solutions"]:
    """Which families of the data `alone`, by their best solutions. `objective` has the prior."""
    costs = fits_at(objective, alone.solutions.points, alone.fits).cost
    return _excluded(
        objective.domain, alone._replace(band=None), verdict._replace(band=None), costs
    )


@jitted
def _excluded(domain: Domain, alone: Verdict, verdict: Verdict, costs: Array) -> Array:
    points = alone.solutions.points
    inside = ((points >= domain.lower) & (points <= domain.upper)).all(axis=1)
    is_allowed = inside & (costs <= verdict.solutions.costs[0] + verdict.noise.delta_chi2)

    # A family of the fit that the data also allows continues the one that it lies nearest to.
    gaps = domain.distances(verdict.solutions.points, alone.good)
    nearest = alone.origins[jnp.where(alone.origins >= 0, gaps, np.inf).argmin(axis=1)]
    ceiling = alone.solutions.costs[0] + alone.noise.delta_chi2
    fits_alone = verdict.is_leader & (verdict.chi2 <= ceiling)
    is_continued = fits_alone[:, None] & (alone.leaders[nearest, None] == np.arange(len(points)))
    return alone.is_leader & ~is_allowed & ~is_continued.any(axis=0)


def beside(alone: Result, result: Result, prior: Prior, are_excluded: Iterable[bool]) -> Result:
    """`result`, with the families that only the prior excludes. It is stable only if `alone` is."""
    result = replace(result, prior=prior, without_prior=alone)
    excluded = (
        _on_the_radii_of(result, alone, one) for one in compress(alone.families, are_excluded)
    )
    is_demoted = result.status == Status.STABLE and alone.status != Status.STABLE
    conflicts = [of_a_conflict(result, alone)] if result._defies_the_prior else []
    return replace(
        result,
        status=Status.UNSTABLE if is_demoted else result.status,
        families=(*result.families, *excluded)[:DISTINCT_SOLUTIONS],
        warnings=(*result.warnings, *conflicts),
    )


def _on_the_radii_of(result: Result, alone: Result, family: PotentialFamily) -> PotentialFamily:
    """The two differ only where a core sets the first radius."""
    curves = {
        name: np.interp(result.radii, alone.radii, curve)  # type: ignore[arg-type]
        for name in ("curve", "spin_orbit_curve")
        if (curve := getattr(family, name)) is not None
    }
    return replace(family, excluded_by_prior=True, **curves)


def of_a_conflict(result: "Result", alone: "Result") -> str:
    return (
        f"The prior and the data disagree: without the prior, chi2 falls from {result.chi2:.4g} "
        f"to {alone.chi2:.4g}, which is more than noise explains. Look at `without_prior`, or fit "
        "with --prior none."
    )

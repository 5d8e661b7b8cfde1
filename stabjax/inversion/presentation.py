"""From the search's solution to a result in the terms of scattering."""

import numpy as np

from stabjax.base.pytree import replace
from stabjax.inversion.applicability import model_warnings
from stabjax.inversion.data.base import Data, Row, fits_of, split
from stabjax.inversion.diagnosis import disagreements, likely_cause, with_its_cause
from stabjax.inversion.errors.added import stating
from stabjax.inversion.errors.fitted import under
from stabjax.inversion.findings import Findings
from stabjax.inversion.options import as_fitted
from stabjax.inversion.priors.alone import beside
from stabjax.inversion.priors.marginals import Prior
from stabjax.inversion.result import Band, PotentialFamily, Result, with_derived
from stabjax.inversion.solution import Solution, family_leaders, solution_of
from stabjax.inversion.spaces.base import BandArrays, Space
from stabjax.scattering.potentials.layers import Layers
from stabjax.search.settings import IRRS
from stabjax.uncertainty.verdict import POOR_FIT, Verdict


def result_of(
    findings: Findings,
    data: Row,
    space: Space,
    settings: IRRS,
    prior: Prior | None,
    key: tuple[int, ...],
) -> Result:
    """From NumPy arrays, and without solving anything. `space` is adapted to the data."""
    verdict, errors = findings.verdict, findings.errors
    level = None if findings.added_error is None else float(f"{findings.added_error:.3g}")
    fitted, domain = as_fitted(data, errors, level), prior.confining(space) if prior else space
    history = findings.history[: int(findings.rounds)]
    solution = solution_of(verdict, domain, settings, history, findings.minimizers, key)
    result = as_result(solution, verdict, fitted, space, findings.warnings)
    if level is not None:
        result = stating(level, result)
    if errors is not None and findings.misses is not None:
        result = under(errors, findings.misses, data, result)
    result = replace(result, warnings=(*result.warnings, *disagreements(result)))
    if prior is None or findings.alone is None or findings.is_excluded is None:
        return result
    alone = result_of(findings.alone, data, space, settings, None, key)
    return beside(
        alone, result, prior, findings.is_excluded[family_leaders(findings.alone.verdict)]
    )


def as_result(
    solution: Solution,
    verdict: Verdict,
    data: tuple[Data, ...],
    space: Space,
    warnings: tuple[str, ...],
) -> Result:
    """`warnings` are the solver's."""
    fitted = fits_of(data, verdict.residuals)
    central, spin_orbit = verdict.band, verdict.band.spin_orbit
    radii, order = np.unique(central.r, return_index=True)

    def band(part: BandArrays | None) -> Band | None:
        if part is None or solution.noise is None:
            return None
        return Band(radii, np.asarray(part.low)[order], np.asarray(part.high)[order])

    families = []
    for family, place in zip(solution.families, family_leaders(verdict), strict=True):
        potential = space.potential(family.point)
        layered = isinstance(potential, Layers)
        curves = [None if layered else p and p.curves[place][order] for p in (central, spin_orbit)]
        families.append(
            PotentialFamily(
                **vars(family),
                potential=potential.trimmed() if layered else potential,
                curve=curves[0],
                spin_orbit_curve=curves[1],
            )
        )
    own = solution.warnings
    if POOR_FIT in solution.caveats and solution.chi2 is not None and verdict.settled:
        parts = zip(data, split(data, verdict.residuals), strict=True)
        residuals = [one.by_point(own) for one, own in parts]
        slopes = split(data, verdict.jacobian)
        cause = likely_cause(solution.chi2, solution.freedom, data, residuals, slopes)
        own = (
            with_its_cause(solution.chi2, solution.freedom, cause, data, space.description),
            *own[1:],
        )
    changes = {
        "families": with_derived(families, space, data),
        "minimizers": space.potential(solution.minimizers),
        "warnings": own + warnings + model_warnings(data, space),
        "problem": None,  # the data and the space say it, without the solver's tables
    }
    return Result(
        **vars(solution) | changes,
        data=data,
        space=space,
        potential=families[0].potential,
        radii=radii,
        band=band(central),
        spin_orbit_band=band(spin_orbit),
        fit=tuple(values for values, _ in fitted),
        normalization=tuple(factor for _, factor in fitted),
    )

"""From the search's solution to a result in the terms of scattering."""

import numpy as np

from stabjax.inversion.data.base import Data, fits_of, likelihood_of, split
from stabjax.inversion.diagnosis import likely_cause
from stabjax.inversion.result import Band, PotentialFamily, Result, with_derived
from stabjax.inversion.solution import Solution, family_leaders
from stabjax.inversion.spaces.base import BandArrays, Space
from stabjax.report.applicability import model_warnings
from stabjax.report.warnings import with_its_cause
from stabjax.scattering.potentials.layers import Layers
from stabjax.uncertainty.verdict import POOR_FIT, Verdict


def as_result(
    solution: Solution,
    verdict: Verdict,
    data: tuple[Data, ...],
    space: Space,
    warnings: tuple[str, ...],
) -> Result:
    """`warnings` are the solver's."""
    fits = fits_of(data, likelihood_of(data, solution.settings.periodic), verdict.residuals)
    fitted = [
        (np.asarray(fit), factor if factor is None else float(factor)) for fit, factor in fits
    ]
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
    if POOR_FIT in solution.caveats and solution.chi2 is not None:
        residuals = [one.residuals(*fit) for one, fit in zip(data, fitted, strict=True)]
        slopes = [*map(np.asarray, split(data, verdict.jacobian))]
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

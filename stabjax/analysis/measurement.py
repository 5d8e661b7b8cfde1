"""Where further points of a fitted experiment will lie.

Near a fit, the misses of the measured points and of a new one are jointly normal: they share the
scale and the smooth defect. So the new one is predicted by conditioning on the others, and the
parameters' covariance adds to what is left.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stabjax.analysis.forecast import Forecast, Forecaster
from stabjax.analysis.observables import alike, beam_of, describe, observable_of
from stabjax.base.checks import InputError, require
from stabjax.base.pytree import replace, take
from stabjax.inversion.data.base import Data, scale_groups
from stabjax.inversion.errors.fitted import linearized
from stabjax.inversion.errors.hyperparameters import BOX, Linearization
from stabjax.inversion.errors.model import SetErrors, Vector, is_relative
from stabjax.inversion.result import Result

# Standard deviations that hold 95%: of a normal distribution, and of Student's with 10 degrees of
# freedom, since sizes that were fitted to a few dozen points are themselves uncertain.
_KNOWN_ERRORS, _FITTED_ERRORS = 1.96, 2.23
# A family is left out if its cost is so many variances above the best: under 5% of its chance.
_UNLIKELY = 6.0


def further_points(result: Result, blanks: Sequence[Data]) -> list[Forecast]:
    """For each blank data set, 95% bands that hold for one point at a time."""
    require(
        result.noise is not None,
        "there are too few data to estimate the noise; invert again with errors or an error model.",
    )
    assert result.noise is not None
    places = [_experiment(result, blank) for blank in blanks]
    forecaster = Forecaster.of(result, blanks)
    at, variance = forecaster.at(forecaster.leaders), result.noise.level**2
    costs = at.cost[: len(result.allowed_families)]
    likely = np.flatnonzero(costs <= costs.min() + _UNLIKELY * variance)
    first_prior = len(forecaster.objective.likelihood.weights)
    near = [
        linearized(result.data, result.error_model, take(at, n), first_prior)
        for n in range(len(at.cost))
    ]
    reach = _FITTED_ERRORS if result.error_model else _KNOWN_ERRORS
    unknowns, forecasts = len(result.parameters), []
    model = [_errors(result, place) for place in range(len(result.data))]
    values = forecaster.by_set(at.quantities)
    gradients = forecaster.by_set(at.slopes.mT)
    for blank, place, curves, slopes in zip(blanks, places, values, gradients, strict=True):
        means, spreads = [], []
        for n, (sets, _) in enumerate(near):
            normal = at.jacobian[n].T @ at.jacobian[n] / variance + BOX * np.eye(unknowns)
            mean, own, moved = _conditioned(sets, model, place, blank, curves[n], slopes[n].T)
            own *= variance if result.chi2 is not None else 1.0
            means.append(mean)
            spreads.append(
                np.sqrt(own + np.sum(moved * np.linalg.solve(normal, moved.T).T, axis=1))
            )
        centres, widths = np.array(means), reach * np.array(spreads)
        low, high = (centres - widths)[likely].min(axis=0), (centres + widths)[likely].max(axis=0)
        kind = observable_of(blank)
        with np.errstate(over="ignore"):
            centres, low, high = (
                np.clip(np.exp(x) if kind.logarithmic else x, *kind.limits)
                for x in (centres, low, high)
            )
        forecasts.append(Forecast(centres[0], low, high, centres, forecaster.problem.warnings))
    return forecasts


def with_its_resolution(result: Result, blank: Data) -> Data:
    """That of the experiment which `blank` continues."""
    measured: Any = result.data[_experiment(result, blank)]
    return replace(blank, resolution=measured.resolution_at(blank.abscissa))


def _experiment(result: Result, blank: Data) -> int:
    """The place of the first data set that `blank` continues."""
    kind = observable_of(blank)
    require(kind.across == "angle", "measurement=True is for further angles; leave it out.")
    for place, one in enumerate(result.data):
        if alike(observable_of(one), kind) and beam_of(one) == beam_of(blank):
            return place
    raise InputError(
        f"measurement=True continues an experiment, and no {kind.name} was fitted for "
        f"{describe(beam_of(blank))}; leave it out for the potential's own band."
    )


def _errors(result: Result, place: int) -> SetErrors:
    if result.error_model:
        return result.error_model[place]
    assert result.noise is not None
    return SetErrors(
        scale=result.normalization[place],
        scale_error=getattr(result.data[place], "normalization_error", None),
        scatter=result.noise.level if result.chi2 is None else 0.0,
    )


def _conditioned(
    sets: Sequence[Linearization],
    model: Sequence[SetErrors],
    place: int,
    blank: Data,
    curve: Vector,
    slopes: np.ndarray,
) -> tuple[Vector, Vector, np.ndarray]:
    """The mean of the new points, their variance at these parameters, and the mean's slopes."""
    from scipy.linalg import block_diag

    # The other sets of its experiment tell of the scale too.
    groups, errors = scale_groups([one.data for one in sets]), model[place]
    members = [
        place,
        *(n for n, group in enumerate(groups) if group == groups[place] and n != place),
    ]
    measured = Linearization(
        sets[place].data, *map(np.concatenate, zip(*(sets[n][1:] for n in members), strict=True))
    )
    angles, scale = blank.abscissa, errors.scale_width
    if errors.scale_error == np.inf and errors.scale:  # the misses are those after this factor
        curve = curve + np.log(errors.scale) if is_relative(blank) else curve * errors.scale
    along, theirs = (
        scale * (1 + 0 * curve if is_relative(blank) else curve),
        scale * measured.along_scale,
    )
    among = block_diag(*(model[n].covariance(sets[n].data) for n in members)) + np.outer(
        theirs, theirs
    )
    between, defect = (
        np.outer(along, theirs),
        errors.defect_covariance(angles, measured.data.abscissa),
    )
    between[:, : defect.shape[1]] += defect
    gains = np.linalg.solve(among, between.T).T
    smooth = errors.defects(angles) ** 2 + along**2 - np.sum(gains * between, axis=1)
    variance = smooth.clip(min=0.0) + errors.scatter**2
    return curve - gains @ measured.misses, variance, slopes - gains @ measured.slopes

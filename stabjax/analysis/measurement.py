"""Where further measurements will lie: more points of a fitted experiment, or a new experiment.

Near a fit, the misses of the measured points and of a new one are jointly normal: they share the
scale and the smooth defect. So a further point is predicted by conditioning on the others, and the
parameters' covariance adds to what is left. A new experiment has the whole scale and defect.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stabjax.analysis.forecast import Forecast, Forecaster
from stabjax.analysis.normal import linearized_predictions
from stabjax.analysis.observables import (
    alike,
    beam_of,
    describe,
    observable_of,
)
from stabjax.base.checks import InputError, require
from stabjax.base.pytree import replace, take
from stabjax.inversion.data.base import Data, scale_groups
from stabjax.inversion.data.measured import AngularData, NormalizedData
from stabjax.inversion.errors import pooled
from stabjax.inversion.errors.fitted import linearized
from stabjax.inversion.errors.hyperparameters import BOX, Linearization
from stabjax.inversion.errors.model import (
    SetErrors,
    Vector,
    differences,
    is_relative,
    stated_variances,
)
from stabjax.inversion.result import Result

# Standard deviations that hold 95%: of a normal distribution, and of Student's with 10 degrees of
# freedom, since sizes that were fitted to a few dozen points are themselves uncertain.
_KNOWN_ERRORS, _FITTED_ERRORS = 1.96, 2.23
# A family is left out if its cost is so many variances above the best: under 5% of its chance.
_UNLIKELY = 6.0

# Among fewer points than this, the 95% quantile of the misses is itself too uncertain to use.
_FEWEST_POINTS = 100
# The share of the fitted points that a band holds. It is over 95%, because blunders are left out
# and because fitted points lie closer than new ones.
_HELD = 0.96
# An angular distribution of less weight has a wrong unit or the like, which no band should hold.
_BLUNDER = 0.05


def measurements(
    result: Result, blanks: Sequence[Data], has_its_resolution: bool
) -> list[Forecast]:
    """For each blank data set, 95% bands that hold for one point at a time."""
    is_new = result.is_large or any(_experiment(result, blank) is None for blank in blanks)
    if is_new and result.space.is_global and result.error_model:
        return _of_new_experiments(result, list(blanks))
    require(not result.is_large, 'a global fit needs error_model="auto" to predict measurements.')
    places = [_required_experiment(result, blank) for blank in blanks]
    if not has_its_resolution:
        sets: list[Any] = [result.data[place] for place in places]
        blanks = [
            replace(blank, resolution=one.resolution_at(blank.abscissa))
            for blank, one in zip(blanks, sets, strict=True)
        ]
    return _of_further_points(result, blanks, places)


def _of_new_experiments(result: Result, blanks: list[Data]) -> list[Forecast]:
    (errors, reach), kind = usual_errors(result, blanks[0]), observable_of(blanks[0])
    forecasts = []
    for blank, (best, changes, said) in zip(
        blanks, linearized_predictions(result, blanks), strict=True
    ):
        if kind.across == "energy":  # whose errors are shares, as those of any cross section
            best, changes = np.log(best), changes / best
        own = pooled.deviations(errors, blank, 1 + 0 * best if is_relative(blank) else best)
        half = np.hypot(reach * own, _KNOWN_ERRORS * np.linalg.norm(changes, axis=0))
        curves = np.array([best, best - half, best + half])
        best, low, high = np.clip(np.exp(curves) if is_relative(blank) else curves, *kind.limits)
        forecasts.append(Forecast(best, low, high, best[None], said))
    return forecasts


def usual_errors(result: Result, like: Data) -> tuple[SetErrors, float]:
    """Those of a typical fitted set of this observable, and how many of their standard deviations
    hold 95% of the fitted points. Real misses have longer tails than a normal distribution."""
    from scipy.special import stdtrit

    name, model = pooled.observable_of(like), result.error_model or ()
    places = pooled.by_observable(result.data).get(name)
    if not places or not isinstance(like, NormalizedData):
        raise InputError(
            f"no measured {name} was fitted, so it is not known how far the model misses one; "
            "leave out measurement=True for the potential's own band."
        )
    sizes = [np.hypot(model[n].scatter, model[n].defect) for n in places]
    scales = [x for n in places if (x := model[n].scale_error or 0.0) < np.inf]
    errors = model[places[np.argsort(sizes)[len(places) // 2]]]
    errors = replace(errors, scale=None, scale_error=float(np.median(scales or 0.0)))
    needed: dict[object, list[float]] = {}  # standard deviations to reach each point, by experiment
    least = _BLUNDER if isinstance(like, AngularData) else pooled.WRONG_WEIGHT
    for n in (n for n in places if (model[n].weight or 1.0) > least):
        one, curve = result.data[n], result.fit[n] / (result.normalization[n] or 1.0)
        beyond = differences(one, curve) ** 2 - _KNOWN_ERRORS**2 * stated_variances(one)
        own = pooled.deviations(errors, one, 1 + 0 * curve if is_relative(one) else curve)
        if not model[n].is_free:
            needed.setdefault(one.shared_scale or n, []).extend(beyond.clip(min=0.0) ** 0.5 / own)
    counts = np.array([*map(len, needed.values())], int)
    if counts.sum() < _FEWEST_POINTS:
        return errors, _FITTED_ERRORS
    # The points of one experiment miss alike, so a large one counts by the root of their number.
    every, shares = np.concatenate([*needed.values()]), np.repeat(counts**-0.5, counts)
    reach = np.quantile(every, _HELD, weights=shares, method="inverted_cdf")
    # A potential misses each target in its own way, so few targets leave that quantile uncertain.
    targets = {pair.target for n in places if (pair := result.data[n].collision)}
    students = min(stdtrit(max(len(targets), 1), 0.975), _FITTED_ERRORS)
    return errors, max(float(reach) / _KNOWN_ERRORS, 1.0) * students


def _of_further_points(result: Result, blanks: Sequence[Data], places: list[int]) -> list[Forecast]:
    require(
        result.noise is not None,
        "there are too few data to estimate the noise; invert again with errors or an error model.",
    )
    assert result.noise is not None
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


def _experiment(result: Result, blank: Data) -> int | None:
    """The place of the first data set that `blank` continues."""
    kind, beam = observable_of(blank), beam_of(blank)
    places = (n for n, one in enumerate(result.data) if beam_of(one) == beam)
    alikes = (
        n for n in places if kind.across == "angle" and alike(observable_of(result.data[n]), kind)
    )
    return next(alikes, None)


def _required_experiment(result: Result, blank: Data) -> int:
    kind, place = observable_of(blank), _experiment(result, blank)
    require(kind.across == "angle", "measurement=True is for further angles; leave it out.")
    if place is None:
        raise InputError(
            f"measurement=True continues an experiment, and no {kind.name} was fitted for "
            f"{describe(beam_of(blank))}; leave it out for the potential's own band."
        )
    return place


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
    among = block_diag(*(model[n].whole_covariance(sets[n].data) for n in members)) + np.outer(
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

"""The hyperparameters of an error model, by their marginal likelihood, and the outliers.

Near a fit the model is linear in its parameters, so they can be integrated out, and so can the
scales. What is left is the chance of the residuals r given the hyperparameters h,

    -2 ln p(h) = r.P r + ln det C + ln det N + (the prior of h),    P = 1/C - (G/C) (1/N) (G/C),

where C(h) is the covariance, G the Jacobian, and N = G.(1/C) G with the parameters' prior added.
Fisher scoring finds its peak and its width. Each is then taken at its root mean square under
that width, since one that the data hardly shows may well be larger than its likeliest value.

The scale of one data set is a term of its C. One that several share is one more parameter.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from stabjax.base.pytree import replace
from stabjax.inversion.data.base import Data, scale_groups
from stabjax.inversion.data.measured import AngularData, NormalizedData
from stabjax.inversion.errors.model import (
    FREE_SCALE,
    Errors,
    Matrix,
    SetErrors,
    Size,
    Vector,
    is_relative,
    stated_covariance,
)
from stabjax.scattering.potentials.global_sets import light_ion

# ln scatter, ln defect, ln length, growth and ln scale_error.
Hyperparameters = Float[np.ndarray, "*sets 5"]
_SCALE = 4
Outliers = list[Vector]  # for each data set, the miss of each outlier, and 0 for the others


class Usual(NamedTuple):
    """The prior of the hyperparameters. The length is a share of the measured range of angles."""

    medians: tuple[float, float, float, float, float]  # scatter, defect, length, growth, scale
    spreads: tuple[float, float, float, float, float]  # of their logarithms; of the growth itself


# From measured distributions, by `experiments/systematics.py`.
USUAL = {
    "nucleon": Usual((0.025, 0.14, 0.2, 0.55, 0.046), (0.89, 0.5, 0.78, 0.69, 0.59)),
    "deuteron": Usual((0.008, 0.087, 0.17, 0.54, 0.034), (0.97, 0.83, 0.78, 0.84, 0.83)),
    "analysing power": Usual((0.004, 0.039, 0.14, 0.99, 0.11), (1.2, 0.93, 0.66, 0.44, 0.8)),
    "ion": Usual((0.047, 0.35, 0.077, 0.31, 0.057), (1.0, 0.39, 0.92, 0.39, 0.53)),
    "slow ion": Usual((0.017, 0.03, 0.14, 0.74, 0.026), (1.2, 0.47, 0.52, 0.77, 0.34)),
}
# The ions of that sample are light ones, and these rows also serve heavy ions, electrons and a bare
# k. So their spreads are at least this.
_LEAST_SPREAD = np.array([1.0, 1.2, 0.5, 0.8, 0.5])
# Nothing is known of data by wave, so its scatter is a share of its size within wide limits.
_BY_WAVE = Usual((0.01, 1.0, 1.0, 0.0, 1.0), (2.5, 1.0, 1.0, 1.0, 1.0))
# Above this Sommerfeld parameter forward scattering is Rutherford's, which has next to no defect.
_SLOW = 5.0
# The first search has so many times the usual scatter, which smooths its landscape, and allows so
# many times the usual error of the scale, in case that is wrong.
_FIRST_SCATTER, _FIRST_SCALE = 3.0, 5.0
# They stay within so many spreads of their medians. Below that, exact data meets the grid's error.
_FARTHEST = 6.0
# A scale is wrong if it is so many times its usual error from 1. One data set in ten or so has
# such a scale, far more than the prior of the hyperparameters allows, so that is tried as a rival.
WRONG_SCALE, _CHANCE_OF_THAT = 3.0, 0.1
# A larger defect than this, at any measured angle, would excuse a fit that leaves the data by a
# factor of several. So the prior falls off beyond it, with this spread in its logarithm.
_LARGEST_DEFECT, _BEYOND_THAT = 0.5, 0.05
# A fault that a potential can mimic, such as a wrong energy, leaves no residual to be measured by.
# The defect is enlarged by this factor for it, which is set by how far twin experiments disagree.
_MIMICKED = 1.3
BOX = 12.0  # the inverse variance of an even distribution over a width of 1
_MOST_STEPS, _SETTLED = 40, 0.01  # of Fisher scoring
# Its steps can circle the peak, so they shrink by this factor, and again after each so many.
_RELAXATION, _PATIENCE = 0.8, 3
# An outlier is so many standard deviations from what the others predict. By chance,
# one data set of 60 points in 250 has such a point.
_OUTLYING = 4.0
_OUTLIER_SHARE = 0.1  # of a data set, at most
_CHANCE_OF_AN_OUTLIER = 0.002  # which is weighed against larger errors
MEDIAN_DEVIATE = 0.6745  # of a normal distribution


class Linearization(NamedTuple):
    """One data set near a fit. Steps are in widths of the box, and no scale is applied."""

    data: Data  # with its stated errors
    misses: Vector  # the fit less the data; real parts and then any imaginary ones
    slopes: Float[np.ndarray, "points parameters"]
    along_scale: Vector  # the change of the misses with the scale


class PriorRows(NamedTuple):
    deviates: Float[np.ndarray, " priors"]
    slopes: Float[np.ndarray, "priors parameters"]


class Estimated(NamedTuple):
    model: tuple[Errors, ...]
    deviance: float  # -2 ln p, which ranks fits that need different errors
    peak: Hyperparameters
    variances: Hyperparameters
    means: Hyperparameters  # of their prior


class _Peak(NamedTuple):
    h: Hyperparameters
    variances: Hyperparameters
    deviance: float
    outliers: Outliers


def kind_of(data: Data) -> str | None:
    """Its row in `USUAL`."""
    if not isinstance(data, NormalizedData):
        return None
    if not is_relative(data):
        return "analysing power"
    ion = data.collision and light_ion(data.collision)
    other = "slow ion" if data.collision and data.collision.eta > _SLOW else "ion"
    return {"n": "nucleon", "p": "nucleon", "d": "deuteron"}.get(ion.name if ion else "", other)


def stated_scale_error(data: Data) -> float | None:
    stated = (getattr(data, name, None) for name in ("normalization_error", "systematic_error"))
    return max(filter(None, stated), default=None)


def expected_scale_error(data: Data) -> float:
    return stated_scale_error(data) or float(np.exp(prior_of(data)[0][-1]))


def prior_of(
    data: Data, table: dict[str, Usual] = USUAL
) -> tuple[Hyperparameters, Hyperparameters]:
    """The means and the spreads of the hyperparameters' prior, for this data set."""
    usual = table.get(kind_of(data) or "", _BY_WAVE)
    scatter, defect, length, growth, scale = usual.medians
    if isinstance(data, AngularData):
        length *= max(float(np.ptp(data.angles)), 1.0)
    elif usual is _BY_WAVE:
        scatter *= np.sqrt(np.mean(np.abs(data.signal) ** 2))
    scale = min(stated_scale_error(data) or scale, FREE_SCALE)
    means = np.log([scatter, defect, length, math.exp(growth), scale])
    is_varied = kind_of(data) in ("ion", "slow ion")
    return means, np.maximum(usual.spreads, _LEAST_SPREAD * is_varied)


def guessed(data: Sequence[Data]) -> tuple[Errors, ...]:
    """The usual errors, for a first search."""
    wider = np.log([_FIRST_SCATTER, 1, 1, 1, _FIRST_SCALE])
    pairs = zip(data, _prior_of_all(data)[0] + wider, strict=True)
    return tuple(_errors(one, h, np.zeros(len(one.observed))) for one, h in pairs)


def _prior_of_all(
    data: Sequence[Data], table: dict[str, Usual] = USUAL
) -> tuple[Hyperparameters, Hyperparameters]:
    """The sets of one experiment take the largest error of the scale that any has."""
    together = _together(data)
    means, spreads = map(np.stack, zip(*(prior_of(one, table) for one in data), strict=True))
    means[:, _SCALE] = np.max(np.where(together, means[:, _SCALE], -np.inf), axis=1)
    spreads[:, _SCALE] = spreads[together.argmax(axis=1), _SCALE]
    return means, spreads


def _together(data: Sequence[Data]) -> Bool[np.ndarray, "sets sets"]:
    """Whether two sets have the same scale."""
    groups = np.array(scale_groups(data))
    return groups[:, None] == groups


def estimated(
    sets: Sequence[Linearization], prior: PriorRows, table: dict[str, Usual] = USUAL
) -> Estimated:
    """Under the usual prior, and then with a wrong scale for each set that seems to have one."""
    data = [one.data for one in sets]
    (usual, spreads), together = _prior_of_all(data, table), _together(data)
    pulls = together @ [one.along_scale @ one.misses for one in sets]
    levels = abs(pulls) / (together @ [np.sum(one.along_scale**2) for one in sets] + 1e-300)
    is_first = together.argmax(axis=1) == np.arange(len(sets))
    is_angular = np.array([isinstance(one, AngularData) for one in data])
    is_suspect = is_angular & is_first & (levels > WRONG_SCALE * np.exp(usual[:, _SCALE]))

    best = _under(usual, spreads, sets, prior)
    for suspect in np.flatnonzero(is_suspect):
        means = best.means.copy()
        means[together[suspect], _SCALE] = np.log(levels[suspect])
        rival, wrong = _under(means, spreads, sets, prior), np.sum((means != usual)[is_first])
        deviance = rival.deviance - 2 * math.log(_CHANCE_OF_THAT) * wrong
        if deviance < best.deviance:
            best = rival._replace(deviance=deviance)
    return best


def _under(
    means: Hyperparameters,
    spreads: Hyperparameters,
    sets: Sequence[Linearization],
    prior: PriorRows,
) -> Estimated:
    """The likeliest of three: with no outlier, and with those that two looks find.

    An outlier would pass for scatter, so the first look is with the usual hyperparameters.
    """
    peaks = [_peak(sets, prior, means, spreads, means, _no_outliers(sets))]
    for is_first_look in (True, False):
        start = means if is_first_look else peaks[-1].h
        outliers = _outliers(sets, prior, start)
        now, before = (np.concatenate(one) > 0 for one in (outliers, peaks[-1].outliers))
        if now.any() and (now != before).any():
            peaks.append(_peak(sets, prior, means, spreads, start, outliers))
    h, variances, deviance, outliers = min(peaks, key=lambda peak: peak.deviance)
    model = tuple(
        _errors(one.data, own + _margins(one.data, own, variance), misses)
        for one, own, variance, misses in zip(sets, h, variances, outliers, strict=True)
    )
    return Estimated(model, deviance, h, variances, means)


def _margins(data: Data, h: Hyperparameters, variances: Hyperparameters) -> Hyperparameters:
    """From the likeliest values to those that are used. exp(h) has the rms exp(mean + variance)."""
    scatter, defect, _, _, scale = variances.clip(max=1.0)
    if isinstance(data, AngularData):
        room = math.log(_LARGEST_DEFECT) - np.max(_at_the_ends(data) @ h)
        defect = min(defect + math.log(_MIMICKED), max(room, 0.0))
    return np.array([scatter, defect, 0.0, 0.0, scale])


def _at_the_ends(data: AngularData) -> Float[np.ndarray, "2 5"]:
    """What takes the hyperparameters to ln(defect) at the first and the last angle."""
    sines = _exactly(data, np.zeros(5), data.abscissa).log_sines(data.abscissa)
    return np.array([[0, 1, 0, sines.min(), 0], [0, 1, 0, sines.max(), 0]])


def _errors(data: Data, h: Hyperparameters, misses: Vector) -> Errors:
    """To three digits, so that the numbers in a report are the very ones that were used."""
    return jax.tree.map(to_three_digits, _exactly(data, h, misses))


def to_three_digits(value: Size) -> np.ndarray:
    is_usual = np.isfinite(value) & (value != 0)
    places = 2 - np.floor(np.log10(np.where(is_usual, np.abs(value), 1.0)))
    up, down = 10.0 ** np.maximum(places, 0), 10.0 ** np.maximum(-places, 0)  # which are exact
    return np.round(value * up / down) * down / up


def _exactly(data: Data, h: Hyperparameters, misses: Vector) -> Errors:
    scatter, defect, length, _, scale = np.exp(h)
    stated = getattr(data, "normalization_error", None)
    errors = replace(
        SetErrors(scatter=0.0, scale_error=stated).as_arrays(0), scatter=scatter, misses=misses
    )
    if not isinstance(data, AngularData):
        return errors
    pivot, scale = (
        np.maximum(np.median(data.angles), 1.0),
        errors.scale_error if errors.is_free else scale,
    )
    return replace(
        errors, scale_error=scale, defect=defect, pivot=pivot, growth=h[3], length=length
    )


def _covariance(
    one: Linearization, h: Hyperparameters, misses: Vector, has_own_scale: bool
) -> tuple[Matrix, Float[np.ndarray, "5 points points"]]:
    """With any scale of its own integrated out, and its derivative by each hyperparameter."""
    errors, count = _exactly(one.data, h, misses), len(misses)
    slopes = [2 * errors.scatter**2 * np.eye(count), *np.zeros((4, count, count))]
    along = has_own_scale * errors.scale_width * one.along_scale[:count]
    common = np.outer(along, along)
    if isinstance(one.data, AngularData):
        angles = one.data.abscissa
        smooth, x = errors.defect_covariance(angles, angles), errors.distances(angles, angles)
        sines = errors.log_sines(angles)
        slopes[1:4] = 2 * smooth, smooth * x**2 / (1 + x), smooth * (sines[:, None] + sines)
        slopes[4] = 2 * common * (not errors.is_free)
    covariance = errors.covariance(one.data) + common
    if len(one.misses) == count:
        return covariance, np.stack(slopes)
    return np.kron(np.eye(2), covariance), np.kron(np.eye(2), np.stack(slopes))


class Integrated(NamedTuple):
    step: Float[np.ndarray, " parameters"]  # to the best fit of the linear model
    spread: Float[np.ndarray, "parameters parameters"]  # its covariance, 1 / N
    projections: list[Matrix]  # each data set's block of P
    pulls: list[Vector]  # and of P r
    deviance: float


def integrated(
    sets: Sequence[Linearization], prior: PriorRows, h: Hyperparameters, outliers: Outliers
) -> Integrated:
    """Any shared scales follow the parameters."""
    return _integrated_with_slopes(sets, prior, h, outliers)[0]


def _shared(sets: Sequence[Linearization]) -> Bool[np.ndarray, "scales sets"]:
    """The members of each scale that several sets share."""
    together = _together([one.data for one in sets])
    return together[(together.argmax(axis=1) == np.arange(len(sets))) & (together.sum(axis=1) > 1)]


def _integrated_with_slopes(
    sets: Sequence[Linearization], prior: PriorRows, h: Hyperparameters, outliers: Outliers
) -> tuple[Integrated, Sequence[np.ndarray]]:
    """Also the derivatives of each set's covariance."""
    shared = _shared(sets)
    covariances, slopes = zip(
        *map(_covariance, sets, h, outliers, shared.sum(axis=0) == 0), strict=True
    )
    if len(shared):
        # In a unit that makes the prior of the box the scale's own.
        widths = [
            _exactly(one.data, own, outliers[0]).scale_width
            for one, own in zip(sets, h, strict=True)
        ]
        sets = [
            one._replace(
                slopes=np.hstack([one.slopes, np.outer(one.along_scale, BOX**0.5 * width * is_in)])
            )
            for one, width, is_in in zip(sets, widths, shared.T, strict=True)
        ]
        prior = prior._replace(slopes=np.pad(prior.slopes, [(0, 0), (0, len(shared))]))
    return _integrated(sets, prior, covariances), slopes


def _integrated(
    sets: Sequence[Linearization], prior: PriorRows, covariances: Sequence[Matrix]
) -> Integrated:
    """The box counts as a normal prior of the same variance, so that N can always be inverted."""
    inverses = [np.linalg.inv(covariance) for covariance in covariances]
    weighted = [inverse @ one.slopes for inverse, one in zip(inverses, sets, strict=True)]
    normal = prior.slopes.T @ prior.slopes + BOX * np.eye(prior.slopes.shape[1])
    gradient, deviance = prior.slopes.T @ prior.deviates, prior.deviates @ prior.deviates
    deviance -= np.linalg.slogdet(normal)[1]  # so that fits with and without a prior compare
    for one, inverse, rows in zip(sets, inverses, weighted, strict=True):
        normal, gradient = normal + one.slopes.T @ rows, gradient + rows.T @ one.misses
        deviance += one.misses @ inverse @ one.misses - np.linalg.slogdet(inverse)[1]
    spread = np.linalg.pinv(normal, rtol=1e-15, hermitian=True)
    step = -spread @ gradient
    return Integrated(
        step,
        spread,
        [
            inverse - rows @ spread @ rows.T
            for inverse, rows in zip(inverses, weighted, strict=True)
        ],
        [
            inverse @ (one.misses + one.slopes @ step)
            for inverse, one in zip(inverses, sets, strict=True)
        ],
        deviance + gradient @ step + np.linalg.slogdet(normal)[1],
    )


def _peak(
    sets: Sequence[Linearization],
    prior: PriorRows,
    means: Hyperparameters,
    spreads: Hyperparameters,
    h: Hyperparameters,
    outliers: Outliers,
) -> _Peak:
    """The likeliest hyperparameters, by Fisher scoring from `h`."""
    shared, firsts = _shared(sets), np.array(scale_groups([one.data for one in sets]))
    learns = shared * [1.0 - getattr(one.data, "has_a_free_scale", False) for one in sets]
    of_the_outliers = -2 * math.log(_CHANCE_OF_AN_OUTLIER) * np.sum(np.concatenate(outliers) > 0)

    for number in range(_MOST_STEPS):
        whole, slopes = _integrated_with_slopes(sets, prior, h, outliers)
        *_, projections, pulls, deviance = whole
        # In units of its prior, a shared scale is u with the variance v. The score of its size is
        # u^2 - (1 - v), and the information 2 (1 - v)^2.
        last = slice(len(whole.step) - len(shared), None)
        seen = 1 - BOX * np.diag(whole.spread)[last]
        scores, informations = (BOX * whole.step[last] ** 2 - seen) @ learns, 2 * seen**2 @ learns
        steps, variances = np.zeros((2, *h.shape))
        for n, (slope, projection, pull) in enumerate(zip(slopes, projections, pulls, strict=True)):
            deviates, rows = _deviates(sets[n].data, h[n], means[n], spreads[n])
            products = projection @ slope
            score = (slope @ pull @ pull - np.trace(products, axis1=1, axis2=2)) / 2
            information = products.reshape(5, -1) @ products.mT.reshape(5, -1).T / 2
            score[_SCALE] += scores[n]
            information[_SCALE, _SCALE] += informations[n]
            spread = np.linalg.inv(information + rows.T @ rows)
            step = spread @ (score - rows.T @ deviates)
            steps[n], variances[n] = step / max(abs(step).max(), 1.0), abs(np.diag(spread))
            # A shared scale is counted once.
            deviance += deviates @ deviates - (firsts[n] != n) * deviates[_SCALE] ** 2
        peak = _Peak(h, variances, deviance + of_the_outliers, outliers)
        h = h + _RELAXATION ** (1 + number // _PATIENCE) * steps
        h[:, _SCALE] = h[firsts, _SCALE]
        h = np.clip(h, means - _FARTHEST * spreads, means + _FARTHEST * spreads)
        if not abs(h - peak.h).max() >= _SETTLED:
            break
    return peak


def _deviates(
    data: Data, h: Hyperparameters, means: Hyperparameters, spreads: Hyperparameters
) -> tuple[Float[np.ndarray, " terms"], Float[np.ndarray, "terms 5"]]:
    """The prior of the hyperparameters as residuals, and their derivatives."""
    deviates, rows = (h - means) / spreads, np.diag(1 / spreads)
    if not isinstance(data, AngularData):
        return deviates, rows
    ends = _at_the_ends(data) / _BEYOND_THAT
    excess = np.maximum(ends @ h - math.log(_LARGEST_DEFECT) / _BEYOND_THAT, 0.0)
    return np.append(deviates, excess), np.vstack([rows, ends * (excess > 0)[:, None]])


def _no_outliers(sets: Sequence[Linearization]) -> Outliers:
    return [np.zeros(len(one.data.observed)) for one in sets]


def _outliers(sets: Sequence[Linearization], prior: PriorRows, h: Hyperparameters) -> Outliers:
    """One at a time in each data set, since an outlier makes its neighbours look like others.

    The miss of a point from what all the others predict is (P r)_i / P_ii, with the variance
    1 / P_ii. It is measured against the median of its data set, in case the errors are wrong.
    """
    outliers, has_found_one = _no_outliers(sets), True
    while has_found_one:
        *_, projections, pulls, _ = integrated(sets, prior, h, outliers)
        has_found_one = False
        for one, own, projection, pull in zip(sets, outliers, projections, pulls, strict=True):
            points, weights = np.arange(len(pull)) % len(own), np.diag(projection).clip(min=1e-300)
            deviates = abs(pull) / np.sqrt(weights)
            typical = max(np.median(deviates) / MEDIAN_DEVIATE, 1.0)
            deviates[own[points] > 0] = 0.0
            worst = np.argmax(deviates)
            point, miss = points[worst], abs(pull[worst]) / weights[worst]
            stated = stated_covariance(one.data)[point, point] ** 0.5
            is_far = deviates[worst] > _OUTLYING * typical and miss > _OUTLYING * stated
            if is_far and np.sum(own > 0) + 1 <= _OUTLIER_SHARE * len(own):
                own[point], has_found_one = to_three_digits(miss), True
    return outliers

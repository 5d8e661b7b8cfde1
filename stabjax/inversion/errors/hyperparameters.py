"""The hyperparameters of an error model, by their marginal likelihood, and the outliers.

Near a fit the model is linear in its parameters, so they can be integrated out, and so can the
scales. What is left is the chance of the residuals r given the hyperparameters h,

    -2 ln p(h) = r.P r + ln det C + ln det N + (the prior of h),    P = 1/C - (G/C) (1/N) (G/C),

where C(h) is the covariance, G the Jacobian, and N = G.(1/C) G with the parameters' prior added.
Fisher scoring finds its peak and its width. Each is then taken at its root mean square under
that width, since one that the data hardly shows may well be larger than its likeliest value.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from stabjax.base.pytree import replace
from stabjax.inversion.data.base import Data, scale_groups
from stabjax.inversion.data.measured import AngularData, is_one_reaction
from stabjax.inversion.errors.model import (
    FREE_SCALE,
    Errors,
    Matrix,
    Vector,
    angles_of,
    is_relative,
    stated_variances,
)
from stabjax.inversion.errors.usual import (
    USUAL,
    Hyperparameters,
    Usual,
    errors_with,
    expected_scale_errors,
    prior_of,
    rounded,
)

Outliers = list[Vector]  # for each data set, the miss of each outlier, and 0 for the others

# The hyperparameters stay within so many spreads of their medians. Below that, exact data meets the
# grid's error.
FARTHEST = 6.0
# A scale is wrong if it is so many times its expected error from 1, and if it explains so many
# times more of the squared misses than it leaves. Otherwise the fault is the model's.
WRONG_SCALE, _EXPLAINED = 3.0, 5.0
# A larger defect than this, at any measured angle, would excuse a fit that leaves the data by a
# factor of several. So the prior falls off beyond it, with this spread in its logarithm.
_LARGEST_DEFECT, _BEYOND_THAT = 0.5, 0.05
# A fault that a potential can mimic, such as a wrong energy, leaves no residual to be measured by.
# The defect is enlarged by this factor for it, which is set by how far twin experiments disagree.
_MIMICKED = 1.3
# With its margins, the whole defect would let a prior pull the fit far from the data. This share
# of its variance counts in a fit. Twin experiments still agree within their errors.
_COUNTED = 0.5
BOX = 12.0  # the inverse variance of an even distribution over a width of 1
_MOST_STEPS, _SETTLED = 40, 0.01  # of Fisher scoring
# Its steps can circle the peak, so they shrink by this factor, and again after each so many.
_RELAXATION, _PATIENCE = 0.8, 3
# Its work grows as the cube of the points, so it sees at most so many of each set, evenly chosen.
_MOST_POINTS = 150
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

    @property
    def parts(self) -> int:
        """2 for complex data."""
        return len(self.misses) // len(self.data.observed)

    def sample(self, number: int, most: int = _MOST_POINTS) -> np.ndarray:
        """The places of every n-th point, where n makes them few enough, from that of `number`."""
        stride = -(-len(self.data.observed) // most)
        return np.argsort(self.data.abscissa, kind="stable")[number % stride :: stride]

    def taking(self, points: np.ndarray) -> Self:
        rows = np.concatenate([points + n * len(self.data.observed) for n in range(self.parts)])
        return type(self)(self.data._taking(points), *(array[rows] for array in self[1:]))


class PriorRows(NamedTuple):
    deviates: Float[np.ndarray, " priors"]
    slopes: Float[np.ndarray, "priors parameters"]


class Estimated(NamedTuple):
    model: tuple[Errors, ...]
    peak: Hyperparameters
    variances: Hyperparameters
    means: Hyperparameters  # of their prior


class _Peak(NamedTuple):
    h: Hyperparameters
    variances: Hyperparameters
    deviance: float  # -2 ln p
    outliers: Outliers


def estimated(
    sets: Sequence[Linearization], prior: PriorRows, table: dict[str, Usual] = USUAL
) -> Estimated:
    means, spreads = map(np.stack, zip(*(prior_of(one.data, table) for one in sets), strict=True))
    scale_errors, unknowns = _scale_errors(sets), prior.slopes.shape[1]
    sets, prior = with_scales(sets, prior, scale_errors)
    samples = [one.taking(one.sample(0)) for one in sets]
    h, variances, _, found = _likeliest(samples, prior, means, spreads)

    # The other points of a long data set are searched for outliers in the same way.
    outliers = _no_outliers(sets)
    for number in range(max(len(one.data.observed) for one in sets) // _MOST_POINTS + 1):
        if number:
            found = _outliers([one.taking(one.sample(number)) for one in sets], prior, h)
        for one, own, misses in zip(sets, outliers, found, strict=True):
            if number < len(one.data.observed) / _MOST_POINTS:
                own[one.sample(number)] = misses

    model = [
        errors_with(one.data, own + _margins(one.data, own, variance), scale_error, misses)
        for one, own, variance, scale_error, misses in zip(
            sets, h, variances, scale_errors, outliers, strict=True
        )
    ]
    model = _with_redundancy(sets, prior, model, unknowns)
    return Estimated(tuple(map(rounded, model)), h, variances, means)


def _scale_errors(sets: Sequence[Linearization]) -> Float[np.ndarray, " sets"]:
    """The expected ones, but a scale that is plainly wrong may be as far from 1 as it is."""
    data = [one.data for one in sets]
    expected, groups = expected_scale_errors(data), np.array(scale_groups(data))
    together = groups[:, None] == groups
    pulls = together @ [one.along_scale @ one.misses for one in sets]
    levels = abs(pulls) / (together @ [np.sum(one.along_scale**2) for one in sets] + 1e-300)
    left = together @ [*map(_left_by_a_scale, sets, np.sign(pulls) * levels)]
    is_wrong = (levels > WRONG_SCALE * expected) & (levels * abs(pulls) > _EXPLAINED * left)
    return np.where(is_wrong & (expected > 0), levels, expected)


def _left_by_a_scale(one: Linearization, level: float) -> float:
    """The sum of the squared misses. For cross sections no outlier is let to hide a wrong scale."""
    misses = abs(one.misses - level * one.along_scale)
    if is_relative(one.data):
        return len(misses) * (np.median(misses) / MEDIAN_DEVIATE) ** 2
    return np.sum(misses**2)


def with_scales(
    sets: Sequence[Linearization], prior: PriorRows, scale_errors: np.ndarray
) -> tuple[list[Linearization], PriorRows]:
    """Each scale as one more parameter, in a unit that makes the prior of the box its own."""
    groups = np.array(scale_groups([one.data for one in sets]))
    members = groups[:, None] == np.unique(groups[scale_errors > 0])
    widths = BOX**0.5 * np.where(scale_errors == math.inf, FREE_SCALE, scale_errors)
    wider = [
        one._replace(slopes=np.hstack([one.slopes, np.outer(one.along_scale, width * is_in)]))
        for one, width, is_in in zip(sets, widths, members, strict=True)
    ]
    return wider, prior._replace(slopes=np.pad(prior.slopes, [(0, 0), (0, members.shape[1])]))


def _likeliest(
    sets: Sequence[Linearization],
    prior: PriorRows,
    means: Hyperparameters,
    spreads: Hyperparameters,
) -> _Peak:
    """Fit the hyperparameters with no outliers, and with each of two candidate sets of outliers.

    The fit with the highest marginal likelihood is kept. An outlier would pass for scatter, so the
    first candidates are found with the usual hyperparameters.
    """
    peaks = [_peak(sets, prior, means, spreads, means, _no_outliers(sets))]
    for is_first_look in (True, False):
        start = means if is_first_look else peaks[-1].h
        outliers = _outliers(sets, prior, start)
        now, before = (np.concatenate(one) > 0 for one in (outliers, peaks[-1].outliers))
        if now.any() and (now != before).any():
            peaks.append(_peak(sets, prior, means, spreads, start, outliers))
    return min(peaks, key=lambda peak: peak.deviance)


def _margins(data: Data, h: Hyperparameters, variances: Hyperparameters) -> Hyperparameters:
    """From the likeliest values to those that are used. exp(h) has the rms exp(mean + variance)."""
    scatter, defect, _, _ = variances.clip(max=1.0)
    if isinstance(data, AngularData):
        room = math.log(_LARGEST_DEFECT) - np.max(_at_the_ends(data) @ h)
        defect = min(defect + math.log(_MIMICKED), max(room, 0.0))
    return np.array([scatter, defect, 0.0, 0.0])


def _at_the_ends(data: AngularData) -> Float[np.ndarray, "2 4"]:
    """What takes the hyperparameters to ln(defect) at the first and the last angle."""
    sines = errors_with(data, np.zeros(4)).log_sines(data.abscissa)
    return np.array([[0, 1, 0, sines.min()], [0, 1, 0, sines.max()]])


def _with_redundancy(
    sets: Sequence[Linearization], prior: PriorRows, model: Sequence[Errors], unknowns: int
) -> list[Errors]:
    """The factor by which the defect's correlations raise the variances of a plain fit.

    It is the mean over the potential's `unknowns`, as the design effect of Rao and Scott is
    (J. Am. Stat. Assoc. 76, 221). Experiments on one reaction share their defect.
    """
    pulls, normal = [], prior.slopes.T @ prior.slopes + BOX * np.eye(prior.slopes.shape[1])
    for one, errors in zip(sets, model, strict=True):
        variances = stated_variances(one.data) + errors.added_variances(one.data)
        pulls.append(one.slopes / np.tile(variances, one.parts)[:, None])
        normal += one.slopes.T @ pulls[-1]
    spread = np.linalg.inv(normal)[:, :unknowns]
    root = np.linalg.solve(np.linalg.cholesky(spread[:unknowns]), spread.T).T
    angular = {n: one.data for n, one in enumerate(sets) if isinstance(one.data, AngularData)}
    # How far each point's defect moves the fit, in standard errors.
    moves = {n: model[n].defects(x.abscissa)[:, None] * pulls[n] @ root for n, x in angular.items()}

    widened = list(model)
    for n, data in angular.items():
        sample = sets[n].sample(0)
        smooth = sum(
            model[n].correlations(data.abscissa[sample], other.abscissa) @ moves[m]
            for m, other in angular.items()
            if m == n or is_one_reaction(data, other)
        )
        as_independent = model[n].defect / model[n].defects(data.abscissa[sample])
        independent = as_independent @ np.sum(moves[n][sample] ** 2, axis=1)
        ratio = np.sum(moves[n][sample] * smooth) / (independent + 1e-300)
        widened[n] = replace(model[n], redundancy=np.float64(_COUNTED * max(ratio, 1.0)))
    return widened


class Integrated(NamedTuple):
    step: Float[np.ndarray, " parameters"]  # to the best fit of the linear model
    spread: Float[np.ndarray, "parameters parameters"]  # its covariance, 1 / N
    projections: list[Matrix]  # each data set's block of P
    pulls: list[Vector]  # and of P r
    deviance: float


def integrated(
    sets: Sequence[Linearization], prior: PriorRows, h: Hyperparameters, outliers: Outliers
) -> Integrated:
    """The box counts as a normal prior of the same variance, so that N can always be inverted."""
    normal = prior.slopes.T @ prior.slopes + BOX * np.eye(prior.slopes.shape[1])
    gradient, deviance = prior.slopes.T @ prior.deviates, prior.deviates @ prior.deviates
    deviance -= np.linalg.slogdet(normal)[1]
    inverses = []
    for one, own, misses in zip(sets, h, outliers, strict=True):
        covariance = errors_with(one.data, own, misses=misses).whole_covariance(one.data)
        inverses.append(np.kron(np.eye(one.parts), np.linalg.inv(covariance)))
        rows = inverses[-1] @ one.slopes
        normal, gradient = normal + one.slopes.T @ rows, gradient + rows.T @ one.misses
        deviance += one.misses @ inverses[-1] @ one.misses
        deviance += one.parts * np.linalg.slogdet(covariance)[1]
    spread = np.linalg.pinv(normal, rtol=1e-15, hermitian=True)
    step = -spread @ gradient
    projections, pulls = [], []
    for one, inverse in zip(sets, inverses, strict=True):
        rows = inverse @ one.slopes
        projections.append(inverse - rows @ spread @ rows.T)
        pulls.append(inverse @ one.misses + rows @ step)
    deviance += gradient @ step + np.linalg.slogdet(normal)[1]
    return Integrated(step, spread, projections, pulls, deviance)


def covariance_slopes(one: Linearization, errors: Errors) -> Float[np.ndarray, "4 points points"]:
    """The derivative of a data set's covariance by each hyperparameter."""
    angles = np.tile(angles_of(one.data), one.parts)
    smooth, x = errors.defect_covariance(angles, angles), errors.distances(angles, angles)
    sines, scatter = errors.log_sines(angles), errors.scatter**2 * np.eye(len(angles))
    return np.stack(
        [2 * scatter, 2 * smooth, smooth * x**2 / (1 + x), smooth * (sines[:, None] + sines)]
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
    of_the_outliers = -2 * math.log(_CHANCE_OF_AN_OUTLIER) * np.sum(np.concatenate(outliers) > 0)
    for number in range(_MOST_STEPS):
        *_, projections, pulls, deviance = integrated(sets, prior, h, outliers)
        steps, variances = np.zeros((2, *h.shape))
        for n, (one, projection, pull) in enumerate(zip(sets, projections, pulls, strict=True)):
            deviates, rows = _deviates(one.data, h[n], means[n], spreads[n])
            slopes = covariance_slopes(one, errors_with(one.data, h[n]))
            products = projection @ slopes
            score = (slopes @ pull @ pull - np.trace(products, axis1=1, axis2=2)) / 2
            information = products.reshape(4, -1) @ products.mT.reshape(4, -1).T / 2
            spread = np.linalg.inv(information + rows.T @ rows)
            step = spread @ (score - rows.T @ deviates)
            steps[n], variances[n] = step / max(abs(step).max(), 1.0), abs(np.diag(spread))
            deviance += deviates @ deviates
        peak = _Peak(h, variances, deviance + of_the_outliers, outliers)
        h = h + _RELAXATION ** (1 + number // _PATIENCE) * steps
        h = np.clip(h, means - FARTHEST * spreads, means + FARTHEST * spreads)
        if not abs(h - peak.h).max() >= _SETTLED:
            break
    return peak


def _deviates(
    data: Data, h: Hyperparameters, means: Hyperparameters, spreads: Hyperparameters
) -> tuple[Float[np.ndarray, " terms"], Float[np.ndarray, "terms 4"]]:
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
            stated = stated_variances(one.data)[point] ** 0.5
            is_far = deviates[worst] > _OUTLYING * typical and miss > _OUTLYING * stated
            if is_far and np.sum(own > 0) + 1 <= _OUTLIER_SHARE * len(own):
                own[point], has_found_one = miss, True
    return outliers

"""The sizes of an error model, by their marginal likelihood, and the wild points.

Near a fit the model is linear in its parameters, so they can be integrated out, and so can the
scales. What is left is the chance of the residuals r given the sizes h,

    -2 ln p(h) = r.P r + ln det C + ln det N + (the prior of h),    P = 1/C - (G/C) (1/N) (G/C),

where C(h) is the covariance, G the Jacobian, and N = G.(1/C) G with the parameters' prior added.
Fisher scoring finds its peak and its width. A size is then taken at its root mean square under
that width, since one that the data hardly shows may well be larger than its likeliest value.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from stabjax.inversion.data.base import Data
from stabjax.inversion.data.measured import AngularData, NormalizedData
from stabjax.inversion.errors.model import (
    FREE_SCALE,
    ErrorModel,
    Matrix,
    SetErrors,
    Vector,
    is_relative,
    stated_covariance,
)
from stabjax.scattering.potentials.global_sets import light_ion

# ln scatter, ln defect, ln length, growth and ln scale_error.
Sizes = Float[np.ndarray, " 5"]


class Usual(NamedTuple):
    """The prior of the sizes. The length is a share of the measured range of angles."""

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
# Sizes stay within so many spreads of their medians. Below that, exact data meets the grid's error.
_FARTHEST = 6.0
# A scale is wrong if it is so many times its usual error from 1. One data set in ten or so has
# such a scale, far more than the prior of the sizes allows, so that is tried as a rival.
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
# A point is wild if it is so many standard deviations from what the others predict. By chance, one
# data set of 60 points in 250 has such a point.
_WILD = 4.0
_WILD_SHARE = 0.1  # of a data set, at most
_CHANCE_OF_A_WILD_POINT = 0.002  # which is weighed against larger sizes
_MEDIAN_DEVIATE = 0.6745  # of a normal distribution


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
    model: ErrorModel
    deviance: float  # -2 ln p, which ranks fits that need different sizes
    sizes: list[Sizes]  # at the peak
    variances: list[Sizes]
    means: list[Sizes]  # of their prior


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


def usual_sizes(data: Data, table: dict[str, Usual] = USUAL) -> tuple[Sizes, Sizes]:
    """The means and the spreads of the sizes' prior, for this data set."""
    usual = table.get(kind_of(data) or "", _BY_WAVE)
    scatter, defect, length, growth, scale = usual.medians
    if isinstance(data, AngularData):
        length *= max(float(np.ptp(data.angles)), 1.0)
    elif usual is _BY_WAVE:
        scatter *= float(np.sqrt(np.mean(np.abs(data.signal) ** 2)))
    scale = min(stated_scale_error(data) or scale, FREE_SCALE)
    means = np.log([scatter, defect, length, math.exp(growth), scale])
    is_varied = kind_of(data) in ("ion", "slow ion")
    return means, np.maximum(usual.spreads, _LEAST_SPREAD * is_varied)


def guessed(data: Sequence[Data]) -> ErrorModel:
    """The usual errors, for a first search."""
    wider = np.log([_FIRST_SCATTER, 1, 1, 1, _FIRST_SCALE])
    return tuple(_errors(one, usual_sizes(one)[0] + wider, {}) for one in data)


def estimated(
    sets: Sequence[Linearization], prior: PriorRows, table: dict[str, Usual] = USUAL
) -> Estimated:
    usual = [usual_sizes(one.data, table) for one in sets]
    found, penalty = _under(usual, sets, prior), 0.0
    for place, one in enumerate(sets):
        (means, spreads), along = usual[place], one.along_scale
        level = abs(along @ one.misses) / (along @ along + 1e-300)
        if isinstance(one.data, AngularData) and level > WRONG_SCALE * np.exp(means[-1]):
            other = [
                *usual[:place],
                (np.append(means[:-1], np.log(level)), spreads),
                *usual[place + 1 :],
            ]
            rival, more = _under(other, sets, prior), penalty - 2 * math.log(_CHANCE_OF_THAT)
            if rival.deviance + more < found.deviance + penalty:
                usual, found, penalty = other, rival, more
    return found._replace(deviance=found.deviance + penalty)


def _under(
    usual: Sequence[tuple[Sizes, Sizes]], sets: Sequence[Linearization], prior: PriorRows
) -> Estimated:
    sizes = means = [own for own, _ in usual]
    tried: list[list[dict[int, float]]] = [[{} for _ in sets]]
    peaks = [_peak(sets, prior, usual, sizes, tried[0])]
    # A wild point would pass for scatter, so the first look for them is with the usual sizes.
    for _ in range(2):
        found = _wild_points(sets, prior, sizes)
        if all([*map(set, found)] != [*map(set, one)] for one in tried):
            tried.append(found)
            peaks.append(_peak(sets, prior, usual, sizes, found))
        sizes = peaks[-1][0]
    deviances = [
        deviance - 2 * math.log(_CHANCE_OF_A_WILD_POINT) * sum(map(len, wild))
        for (*_, deviance), wild in zip(peaks, tried, strict=True)
    ]
    best = int(np.argmin(deviances))
    (sizes, variances, _), wild = peaks[best], tried[best]
    model = tuple(
        _errors(one.data, own + _margins(one.data, own, variance), points)
        for one, own, variance, points in zip(sets, sizes, variances, wild, strict=True)
    )
    return Estimated(model, deviances[best], sizes, variances, means)


def _margins(data: Data, sizes: Sizes, variances: Sizes) -> Sizes:
    """From the likeliest sizes to those that are used. exp(h) has the rms exp(mean + variance)."""
    scatter, defect, _, _, scale = variances.clip(max=1.0)
    if isinstance(data, AngularData):
        room = math.log(_LARGEST_DEFECT) - max(_at_the_ends(data, sizes) @ sizes)
        defect = min(defect + math.log(_MIMICKED), max(room, 0.0))
    return np.array([scatter, defect, 0.0, 0.0, scale])


def _at_the_ends(data: AngularData, sizes: Sizes) -> Float[np.ndarray, "2 5"]:
    """What takes the sizes to the logarithm of the defect at the first and the last angle."""
    sines = _exactly(data, sizes, {}).log_sines(data.abscissa)
    return np.array([[0, 1, 0, sines.min(), 0], [0, 1, 0, sines.max(), 0]])


def _errors(data: Data, sizes: Sizes, outliers: dict[int, float]) -> SetErrors:
    """To three digits, so that the sizes in a report are the very ones that were used."""
    exact = _exactly(data, sizes, outliers)
    numbers = {name: x for name, x in vars(exact).items() if isinstance(x, float)}
    return dataclasses.replace(exact, **{n: float(f"{x:.3g}") for n, x in numbers.items()})  # type: ignore[arg-type]


def _exactly(data: Data, sizes: Sizes, outliers: dict[int, float]) -> SetErrors:
    scatter, defect, length, _, scale = np.exp(sizes).tolist()
    stated = getattr(data, "normalization_error", None)
    if not isinstance(data, AngularData):
        return SetErrors(scatter=scatter, scale_error=stated, outliers=outliers)
    return SetErrors(
        scale_error=stated if stated == math.inf else scale,
        scatter=scatter,
        defect=defect,
        pivot=max(float(np.median(data.angles)), 1.0),
        growth=float(sizes[3]),
        length=length,
        outliers=outliers,
    )


def _covariance(
    one: Linearization, sizes: Sizes, outliers: dict[int, float]
) -> tuple[Matrix, Float[np.ndarray, "5 points points"]]:
    """With the scale integrated out, and its derivative by each of the sizes."""
    errors, count = _exactly(one.data, sizes, outliers), len(one.data.observed)
    slopes = np.zeros((5, count, count))
    slopes[0] = 2 * errors.scatter**2 * np.eye(count)
    common = errors.scale_width**2 * np.outer(one.along_scale[:count], one.along_scale[:count])
    if isinstance(one.data, AngularData):
        angles = one.data.abscissa
        smooth, x = errors.defect_covariance(angles, angles), errors.distances(angles, angles)
        sines = errors.log_sines(angles)
        slopes[1:4] = 2 * smooth, smooth * x**2 / (1 + x), smooth * (sines[:, None] + sines)
        slopes[4] = 2 * common * (errors.scale_error != math.inf)
    covariance = errors.covariance(one.data) + common
    if len(one.misses) == count:
        return covariance, slopes
    return np.kron(np.eye(2), covariance), np.kron(np.eye(2), slopes)


class Integrated(NamedTuple):
    step: Float[np.ndarray, " parameters"]  # to the best fit of the linear model
    spread: Float[np.ndarray, "parameters parameters"]  # its covariance, 1 / N
    projections: list[Matrix]  # each data set's block of P
    pulls: list[Vector]  # and of P r
    deviance: float


def integrated(
    sets: Sequence[Linearization],
    prior: PriorRows,
    sizes: Sequence[Sizes],
    outliers: Sequence[dict[int, float]],
) -> Integrated:
    covariances = [_covariance(*each)[0] for each in zip(sets, sizes, outliers, strict=True)]
    return _integrated(sets, prior, covariances)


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
    spread = np.linalg.pinv(normal, hermitian=True)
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
        float(deviance + gradient @ step + np.linalg.slogdet(normal)[1]),
    )


def _peak(
    sets: Sequence[Linearization],
    prior: PriorRows,
    usual: Sequence[tuple[Sizes, Sizes]],
    start: Sequence[Sizes],
    outliers: Sequence[dict[int, float]],
) -> tuple[list[Sizes], list[Sizes], float]:
    """The likeliest sizes, their variances, and the deviance there."""
    following = list(start)
    for number in range(_MOST_STEPS):
        sizes, following, variances = following, [], []
        covariances, slopes = zip(*map(_covariance, sets, sizes, outliers), strict=True)
        *_, projections, pulls, deviance = _integrated(sets, prior, covariances)
        for one, own, (means, spreads), slope, projection, pull in zip(
            sets, sizes, usual, slopes, projections, pulls, strict=True
        ):
            products, (deviates, rows) = (
                projection @ slope,
                _deviates(one.data, own, means, spreads),
            )
            score = (slope @ pull @ pull - np.trace(products, axis1=1, axis2=2)) / 2
            information = products.reshape(5, -1) @ products.mT.reshape(5, -1).T / 2
            spread = np.linalg.inv(information + rows.T @ rows)
            step = spread @ (score - rows.T @ deviates)
            step *= _RELAXATION ** (1 + number // _PATIENCE) / max(abs(step).max(), 1.0)
            limits = means + _FARTHEST * np.outer([-1, 1], spreads)
            following.append(np.clip(own + step, *limits))
            variances.append(abs(np.diag(spread)))
            deviance += deviates @ deviates
        if abs(np.subtract(following, sizes)).max() < _SETTLED:
            break
    return sizes, variances, deviance


def _deviates(
    data: Data, sizes: Sizes, means: Sizes, spreads: Sizes
) -> tuple[Float[np.ndarray, " terms"], Float[np.ndarray, "terms 5"]]:
    """The prior of the sizes as residuals, and their derivatives."""
    deviates, rows = (sizes - means) / spreads, np.diag(1 / spreads)
    if not isinstance(data, AngularData):
        return deviates, rows
    ends = _at_the_ends(data, sizes)
    excess = (ends @ sizes - math.log(_LARGEST_DEFECT)) / _BEYOND_THAT
    return np.append(deviates, excess[excess > 0]), np.vstack(
        [rows, ends[excess > 0] / _BEYOND_THAT]
    )


def _wild_points(
    sets: Sequence[Linearization], prior: PriorRows, sizes: Sequence[Sizes]
) -> list[dict[int, float]]:
    """One at a time in each data set, since a wild point makes its neighbours look wild too.

    The miss of a point from what all the others predict is (P r)_i / P_ii, with the variance
    1 / P_ii. It is measured against the median of its data set, in case the sizes are wrong.
    """
    wild: list[dict[int, float]] = [{} for _ in sets]
    while True:
        *_, projections, pulls, _ = integrated(sets, prior, sizes, wild)
        known = sum(map(len, wild))
        for one, own, projection, pull in zip(sets, wild, projections, pulls, strict=True):
            count, weights = len(one.data.observed), np.maximum(np.diag(projection), 1e-300)
            deviates = abs(pull) / np.sqrt(weights)
            typical = max(float(np.median(deviates)) / _MEDIAN_DEVIATE, 1.0)
            deviates[np.isin(np.arange(len(pull)) % count, list(own))] = 0.0
            worst = int(np.argmax(deviates))
            miss, error = abs(pull[worst]) / weights[worst], np.diag(stated_covariance(one.data))
            is_wild = (
                deviates[worst] > _WILD * typical and miss > _WILD * error[worst % count] ** 0.5
            )
            if is_wild and len(own) + 1 <= _WILD_SHARE * count:
                own[worst % count] = float(f"{miss:.3g}")
        if sum(map(len, wild)) == known:
            return [dict(sorted(own.items())) for own in wild]

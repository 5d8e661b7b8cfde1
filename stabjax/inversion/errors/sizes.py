"""The sizes of an error model, by their marginal likelihood, and the wild points.

Near a fit the model is linear in its parameters, so they can be integrated out, and so can the
scales. What is left is the chance of the residuals r given the sizes h,

    -2 ln p(h) = r.P r + ln det C + ln det N + (the prior of h),    P = 1/C - (G/C) (1/N) (G/C),

where C(h) is the covariance, G the Jacobian, and N = G.(1/C) G with the parameters' prior added.
Fisher scoring finds its peak and its width. A size is then taken at its root mean square under
that width, since one that the data hardly shows may well be larger than its likeliest value.

The scale of one data set is a term of its C. One that several share is one more parameter.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from stabjax.base.checks import EitherArray
from stabjax.base.programs import namespace, only_if, scan, while_loop
from stabjax.base.pytree import choose, replace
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
from stabjax.search.likelihood import Scalar

# ln scatter, ln defect, ln length, growth and ln scale_error.
Sizes = Float[EitherArray, "*sets 5"]
_IS_SCALE = np.arange(5) == 4
Wild = list[Vector]  # for each data set, the miss of each wild point, and 0 for the others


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
MEDIAN_DEVIATE = 0.6745  # of a normal distribution


class Linearization(NamedTuple):
    """One data set near a fit. Steps are in widths of the box, and no scale is applied."""

    data: Data  # with its stated errors
    misses: Vector  # the fit less the data; real parts and then any imaginary ones
    slopes: Float[EitherArray, "points parameters"]
    along_scale: Vector  # the change of the misses with the scale


class PriorRows(NamedTuple):
    deviates: Float[EitherArray, " priors"]
    slopes: Float[EitherArray, "priors parameters"]


class Estimated(NamedTuple):
    model: tuple[Errors, ...]
    deviance: Scalar  # -2 ln p, which ranks fits that need different sizes
    sizes: Sizes  # at the peak
    variances: Sizes
    means: Sizes  # of their prior

    @classmethod
    def unknown(cls, data: Sequence[Data]) -> "Estimated":
        """What stands for it before any fit has been looked at."""
        return cls(guessed(data), np.float64(np.inf), *np.zeros((3, len(data), 5)))  # type: ignore[arg-type]


class _Peak(NamedTuple):
    sizes: Sizes
    variances: Sizes
    deviance: Scalar
    wild: Wild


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
    return stated_scale_error(data) or float(np.exp(usual_sizes(data)[0][-1]))


def usual_sizes(data: Data, table: dict[str, Usual] = USUAL) -> tuple[Sizes, Sizes]:
    """The means and the spreads of the sizes' prior, for this data set."""
    xp, usual = namespace(data), table.get(kind_of(data) or "", _BY_WAVE)
    scatter, defect, length, growth, scale = usual.medians
    if isinstance(data, AngularData):
        length *= max(float(np.ptp(data.angles)), 1.0)
    elif usual is _BY_WAVE:
        scatter *= xp.sqrt(xp.mean(xp.abs(data.signal) ** 2))
    scale = min(stated_scale_error(data) or scale, FREE_SCALE)
    means = xp.log(xp.asarray([scatter, defect, length, math.exp(growth), scale]))
    is_varied = kind_of(data) in ("ion", "slow ion")
    return means, np.maximum(usual.spreads, _LEAST_SPREAD * is_varied)


def guessed(data: Sequence[Data]) -> tuple[Errors, ...]:
    """The usual errors, for a first search."""
    wider = np.log([_FIRST_SCATTER, 1, 1, 1, _FIRST_SCALE])
    pairs = zip(data, _usual_of_all(data)[0] + wider, strict=True)
    return tuple(_errors(one, sizes, np.zeros(len(one.observed))) for one, sizes in pairs)


def _usual_of_all(data: Sequence[Data], table: dict[str, Usual] = USUAL) -> tuple[Sizes, Sizes]:
    """The sets of one experiment take the largest error of the scale that any has."""
    xp, together = namespace(data), _together(data)
    means, spreads = map(xp.stack, zip(*(usual_sizes(one, table) for one in data), strict=True))
    widest = xp.max(xp.where(together, means[:, -1], -np.inf), axis=1)
    spreads = xp.where(_IS_SCALE, spreads[together.argmax(axis=1)], spreads)
    return xp.where(_IS_SCALE, widest[:, None], means), spreads


def _together(data: Sequence[Data]) -> Bool[np.ndarray, "sets sets"]:
    """Whether two sets have the same scale."""
    groups = np.array(scale_groups(data))
    return groups[:, None] == groups


def estimated(
    sets: Sequence[Linearization], prior: PriorRows, table: dict[str, Usual] = USUAL
) -> Estimated:
    """Under the usual sizes, and then with a wrong scale for each set that seems to have one."""
    xp, data = namespace(sets), [one.data for one in sets]
    (usual, spreads), together, places = (
        _usual_of_all(data, table),
        _together(data),
        np.arange(len(sets)),
    )
    pulls = together @ xp.stack([one.along_scale @ one.misses for one in sets])
    levels = abs(pulls) / (
        together @ xp.stack([xp.sum(one.along_scale**2) for one in sets]) + 1e-300
    )
    is_first = together.argmax(axis=1) == places
    is_angular = np.array([isinstance(one, AngularData) for one in data])
    is_suspect = is_angular & is_first & (levels > WRONG_SCALE * xp.exp(usual[:, -1]))

    def try_one(now: tuple[EitherArray, Estimated]) -> tuple[EitherArray, Estimated]:
        place, found = now
        is_changed = (together.argmax(axis=1) == place)[:, None] & _IS_SCALE
        means = xp.where(is_changed, xp.log(levels + 1e-300)[:, None], found.means)
        rival, wrong = _under(means, spreads, sets, prior), xp.sum((means != usual)[is_first])
        rival = rival._replace(deviance=rival.deviance - 2 * math.log(_CHANCE_OF_THAT) * wrong)
        following = xp.min(xp.where(is_suspect & (places > place), places, len(sets)))
        return following, choose(rival.deviance < found.deviance, rival, found)

    first: tuple[EitherArray, Estimated] = (
        np.array(-1),
        Estimated.unknown(data)._replace(means=usual),
    )
    return while_loop(lambda now: now[0] < len(sets), try_one, first)[1]


def _under(
    means: Sizes, spreads: Sizes, sets: Sequence[Linearization], prior: PriorRows
) -> Estimated:
    """The likeliest of three: with no wild point, and with those that two looks find.

    A wild point would pass for scatter, so the first look is with the usual sizes.
    """
    xp = namespace(sets)
    none: list[EitherArray] = [np.zeros(len(one.data.observed)) for one in sets]

    def look(now: tuple[_Peak, _Peak], number: EitherArray) -> tuple[tuple[_Peak, _Peak], None]:
        last, best = now
        start = xp.where(number < 2, means, last.sizes)
        wild = only_if(number > 0, lambda: _wild_points(sets, prior, start), none)
        is_wild, was_wild = (xp.concatenate(one) > 0 for one in (wild, last.wild))
        is_new = (number == 0) | (is_wild.any() & (is_wild != was_wild).any())
        peak = only_if(is_new, lambda: _peak(sets, prior, means, spreads, start, wild), last)
        return (peak, choose(peak.deviance < best.deviance, peak, best)), None

    blank = _Peak(means, 0 * means, np.float64(np.inf), none)  # type: ignore[arg-type]
    (_, (sizes, variances, deviance, wild)), _ = scan(look, (blank, blank), np.arange(3))
    model = tuple(
        _errors(one.data, own + _margins(one.data, own, variance), misses)
        for one, own, variance, misses in zip(sets, sizes, variances, wild, strict=True)
    )
    return Estimated(model, deviance, sizes, variances, means)


def _margins(data: Data, sizes: Sizes, variances: Sizes) -> Sizes:
    """From the likeliest sizes to those that are used. exp(h) has the rms exp(mean + variance)."""
    xp, (scatter, defect, _, _, scale) = namespace(sizes), variances.clip(max=1.0)
    if isinstance(data, AngularData):
        room = math.log(_LARGEST_DEFECT) - xp.max(_at_the_ends(data) @ sizes)
        defect = xp.minimum(defect + math.log(_MIMICKED), xp.maximum(room, 0.0))
    return xp.asarray([scatter, defect, 0.0, 0.0, scale])


def _at_the_ends(data: AngularData) -> Float[np.ndarray, "2 5"]:
    """What takes the sizes to the logarithm of the defect at the first and the last angle."""
    sines = _exactly(data, np.zeros(5), data.abscissa).log_sines(data.abscissa)
    return np.array([[0, 1, 0, sines.min(), 0], [0, 1, 0, sines.max(), 0]])


def _errors(data: Data, sizes: Sizes, misses: Vector) -> Errors:
    """To three digits, so that the sizes in a report are the very ones that were used."""
    return jax.tree.map(to_three_digits, _exactly(data, sizes, misses))


def to_three_digits(value: Size) -> EitherArray:
    xp = namespace(value)
    is_usual = xp.isfinite(value) & (value != 0)
    places = 2 - xp.floor(xp.log10(xp.where(is_usual, abs(value), 1.0)))
    up, down = 10.0 ** xp.maximum(places, 0), 10.0 ** xp.maximum(-places, 0)  # which are exact
    return xp.round(value * up / down) * down / up


def _exactly(data: Data, sizes: Sizes, misses: Vector) -> Errors:
    scatter, defect, length, _, scale = namespace(sizes).exp(sizes)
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
        errors, scale_error=scale, defect=defect, pivot=pivot, growth=sizes[3], length=length
    )


def _covariance(
    one: Linearization, sizes: Sizes, misses: Vector, has_own_scale: bool
) -> tuple[Matrix, Float[EitherArray, "5 points points"]]:
    """With any scale of its own integrated out, and its derivative by each of the sizes."""
    xp, errors, count = namespace(one, sizes), _exactly(one.data, sizes, misses), len(misses)
    slopes = [2 * errors.scatter**2 * np.eye(count), *np.zeros((4, count, count))]
    along = has_own_scale * errors.scale_width * one.along_scale[:count]
    common = xp.outer(along, along)
    if isinstance(one.data, AngularData):
        angles = one.data.abscissa
        smooth, x = errors.defect_covariance(angles, angles), errors.distances(angles, angles)
        sines = errors.log_sines(angles)
        slopes[1:4] = 2 * smooth, smooth * x**2 / (1 + x), smooth * (sines[:, None] + sines)
        slopes[4] = 2 * common * (not errors.is_free)
    covariance = errors.covariance(one.data) + common
    if len(one.misses) == count:
        return covariance, xp.stack(slopes)
    return xp.kron(np.eye(2), covariance), xp.kron(np.eye(2), xp.stack(slopes))


class Integrated(NamedTuple):
    step: Float[EitherArray, " parameters"]  # to the best fit of the linear model
    spread: Float[EitherArray, "parameters parameters"]  # its covariance, 1 / N
    projections: list[Matrix]  # each data set's block of P
    pulls: list[Vector]  # and of P r
    deviance: Scalar


def integrated(
    sets: Sequence[Linearization], prior: PriorRows, sizes: Sizes, wild: Wild
) -> Integrated:
    """Any shared scales follow the parameters."""
    return _integrated_with_slopes(sets, prior, sizes, wild)[0]


def _shared(sets: Sequence[Linearization]) -> Bool[np.ndarray, "scales sets"]:
    """The members of each scale that several sets share."""
    together = _together([one.data for one in sets])
    return together[(together.argmax(axis=1) == np.arange(len(sets))) & (together.sum(axis=1) > 1)]


def _integrated_with_slopes(
    sets: Sequence[Linearization], prior: PriorRows, sizes: Sizes, wild: Wild
) -> tuple[Integrated, Sequence[EitherArray]]:
    """Also the derivatives of each set's covariance."""
    xp, shared = namespace(sets, sizes), _shared(sets)
    covariances, slopes = zip(
        *map(_covariance, sets, sizes, wild, shared.sum(axis=0) == 0), strict=True
    )
    if len(shared):
        # In a unit that makes the prior of the box the scale's own.
        widths = [
            _exactly(one.data, own, wild[0]).scale_width
            for one, own in zip(sets, sizes, strict=True)
        ]
        sets = [
            one._replace(
                slopes=xp.hstack([one.slopes, xp.outer(one.along_scale, BOX**0.5 * width * is_in)])
            )
            for one, width, is_in in zip(sets, widths, shared.T, strict=True)
        ]
        prior = prior._replace(slopes=xp.pad(prior.slopes, [(0, 0), (0, len(shared))]))
    return _integrated(sets, prior, covariances), slopes


def _integrated(
    sets: Sequence[Linearization], prior: PriorRows, covariances: Sequence[Matrix]
) -> Integrated:
    """The box counts as a normal prior of the same variance, so that N can always be inverted."""
    linalg = namespace(covariances).linalg
    inverses = [linalg.inv(covariance) for covariance in covariances]
    weighted = [inverse @ one.slopes for inverse, one in zip(inverses, sets, strict=True)]
    normal = prior.slopes.T @ prior.slopes + BOX * np.eye(prior.slopes.shape[1])
    gradient, deviance = prior.slopes.T @ prior.deviates, prior.deviates @ prior.deviates
    deviance -= linalg.slogdet(normal)[1]  # so that fits with and without a prior compare
    for one, inverse, rows in zip(sets, inverses, weighted, strict=True):
        normal, gradient = normal + one.slopes.T @ rows, gradient + rows.T @ one.misses
        deviance += one.misses @ inverse @ one.misses - linalg.slogdet(inverse)[1]
    spread = linalg.pinv(normal, rtol=1e-15, hermitian=True)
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
        deviance + gradient @ step + linalg.slogdet(normal)[1],
    )


def _peak(
    sets: Sequence[Linearization],
    prior: PriorRows,
    means: Sizes,
    spreads: Sizes,
    start: Sizes,
    wild: Wild,
) -> _Peak:
    """The likeliest sizes, their variances, and the deviance there."""
    xp, shared = namespace(sets), _shared(sets)
    firsts = np.array(scale_groups([one.data for one in sets]))
    learns = shared * [1.0 - getattr(one.data, "has_a_free_scale", False) for one in sets]
    of_the_wild = -2 * math.log(_CHANCE_OF_A_WILD_POINT) * xp.sum(xp.concatenate(wild) > 0)

    def scoring_step(now: tuple[EitherArray, Sizes, _Peak]) -> tuple[EitherArray, Sizes, _Peak]:
        number, sizes, _ = now
        whole, slopes = _integrated_with_slopes(sets, prior, sizes, wild)
        *_, projections, pulls, deviance = whole
        # In units of its prior, a shared scale is u with the variance v. The score of its size is
        # u^2 - (1 - v), and the information 2 (1 - v)^2.
        last = slice(len(whole.step) - len(shared), None)
        seen = 1 - BOX * xp.diag(whole.spread)[last]
        scores, informations = (BOX * whole.step[last] ** 2 - seen) @ learns, 2 * seen**2 @ learns
        steps, variances = [], []
        for n, (slope, projection, pull) in enumerate(zip(slopes, projections, pulls, strict=True)):
            deviates, rows = _deviates(sets[n].data, sizes[n], means[n], spreads[n])
            products = projection @ slope
            score = (slope @ pull @ pull - xp.trace(products, axis1=1, axis2=2)) / 2
            information = products.reshape(5, -1) @ products.mT.reshape(5, -1).T / 2
            spread = xp.linalg.inv(
                information + np.diag(_IS_SCALE) * informations[n] + rows.T @ rows
            )
            step = spread @ (score + _IS_SCALE * scores[n] - rows.T @ deviates)
            steps.append(step / xp.maximum(abs(step).max(), 1.0))
            variances.append(abs(xp.diag(spread)))
            deviance += deviates @ deviates - (firsts[n] != n) * deviates[4] ** 2  # counted once
        following = sizes + _RELAXATION ** (1 + number // _PATIENCE) * xp.stack(steps)
        following = xp.where(_IS_SCALE, following[firsts], following)
        following = xp.clip(following, means - _FARTHEST * spreads, means + _FARTHEST * spreads)
        return (
            number + 1,
            following,
            _Peak(sizes, xp.stack(variances), deviance + of_the_wild, wild),
        )

    def goes_on(now: tuple[EitherArray, Sizes, _Peak]) -> EitherArray:
        number, following, peak = now
        return (number < _MOST_STEPS) & (
            namespace(now).abs(following - peak.sizes).max() >= _SETTLED
        )

    blank = _Peak(start + np.inf, 0 * start, np.float64(np.inf), wild)  # type: ignore[arg-type]
    first: tuple[EitherArray, Sizes, _Peak] = np.array(0), start, blank
    return while_loop(goes_on, scoring_step, first)[2]


def _deviates(
    data: Data, sizes: Sizes, means: Sizes, spreads: Sizes
) -> tuple[Float[EitherArray, " terms"], Float[EitherArray, "terms 5"]]:
    """The prior of the sizes as residuals, and their derivatives."""
    xp = namespace(sizes)
    deviates, rows = (sizes - means) / spreads, xp.diag(1 / spreads)
    if not isinstance(data, AngularData):
        return deviates, rows
    ends = _at_the_ends(data) / _BEYOND_THAT
    excess = xp.maximum(ends @ sizes - math.log(_LARGEST_DEFECT) / _BEYOND_THAT, 0.0)
    return xp.append(deviates, excess), xp.vstack([rows, ends * (excess > 0)[:, None]])


def _wild_points(sets: Sequence[Linearization], prior: PriorRows, sizes: Sizes) -> Wild:
    """One at a time in each data set, since a wild point makes its neighbours look wild too.

    The miss of a point from what all the others predict is (P r)_i / P_ii, with the variance
    1 / P_ii. It is measured against the median of its data set, in case the sizes are wrong.
    """
    xp = namespace(sets)

    def with_the_worst(one: Linearization, own: Vector, projection: Matrix, pull: Vector) -> Vector:
        points, weights = xp.arange(len(pull)) % len(own), xp.maximum(xp.diag(projection), 1e-300)
        deviates = abs(pull) / xp.sqrt(weights)
        typical = xp.maximum(xp.median(deviates) / MEDIAN_DEVIATE, 1.0)
        deviates = xp.where(own[points] > 0, 0.0, deviates)
        worst = xp.argmax(deviates)
        miss, variances = abs(pull[worst]) / weights[worst], xp.diag(stated_covariance(one.data))
        is_wild = (deviates[worst] > _WILD * typical) & (
            miss > _WILD * variances[points[worst]] ** 0.5
        )
        is_taken = is_wild & (xp.sum(own > 0) + 1 <= _WILD_SHARE * len(own))
        return xp.where(
            is_taken & (np.arange(len(own)) == points[worst]), to_three_digits(miss), own
        )

    def look(now: tuple[Wild, EitherArray]) -> tuple[Wild, EitherArray]:
        *_, projections, pulls, _ = integrated(sets, prior, sizes, now[0])
        wild = [*map(with_the_worst, sets, now[0], projections, pulls)]
        return wild, xp.any(xp.concatenate(wild) != xp.concatenate(now[0]))

    none: list[EitherArray] = [np.zeros(len(one.data.observed)) for one in sets]
    first: tuple[list[EitherArray], EitherArray] = none, np.array(True)
    return while_loop(lambda now: now[1], look, first)[0]

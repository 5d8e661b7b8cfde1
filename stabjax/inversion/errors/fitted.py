"""`error_model="auto"`: the fit and its error model depend on each other, and are found in turn.

One round with the usual errors finds the valleys of the data alone. Each of the best has its own
sizes, and the likeliest is refitted until they settle. A whole search follows, and is repeated only
if it finds a fit that needs other sizes.

A prior shows more of the defect, since free parameters can no longer absorb it. So the sizes are
those under the prior, unless the data speaks against that: they would then grow to hide the fact.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, PyTree

from stabjax.base.checks import EitherArray
from stabjax.base.programs import namespace, while_loop
from stabjax.base.progress import doing
from stabjax.base.pytree import choose, replace
from stabjax.base.rows import Mask, take
from stabjax.inversion.attempts import Attempt, Course, Ended, Row, for_data, repeated
from stabjax.inversion.data.base import Data, Fitted, split
from stabjax.inversion.data.measured import NormalizedData
from stabjax.inversion.errors.model import (
    Errors,
    Vector,
    differences,
    is_relative,
    stated_covariance,
    weighted,
)
from stabjax.inversion.errors.sizes import (
    WRONG_SCALE,
    Estimated,
    Linearization,
    PriorRows,
    estimated,
    expected_scale_error,
    guessed,
)
from stabjax.inversion.result import Result, as_poor
from stabjax.report import error_model as wording
from stabjax.search.descent import Start, asking, linear_models
from stabjax.search.domain import Point, Points
from stabjax.search.evaluation import Evaluator, Linearized
from stabjax.search.likelihood import Likelihood, Scalar
from stabjax.search.local.levenberg_marquardt import LevenbergMarquardt
from stabjax.search.memory import Outset
from stabjax.search.objective import Objective, PriorTerms
from stabjax.search.settings import IRRS

_MOST_SEARCHES = 3  # after the first round
_RIVALS = 4  # valleys that get sizes of their own
_MOST_REFITS = 5
_REFIT = LevenbergMarquardt(damping=1e-5, tolerance=1e-4)
_SETTLED = 0.05  # the share by which a refit may still move any error
# Differences of -2 ln p. A prior is taken to hold nine times in ten. A search is repeated for a fit
# that is twenty times as likely.
_DOUBT, _CLEARLY_LIKELIER = 4.4, 6.0
# Half the points of an optical fit that applies lie within this share of it, beyond their errors.
POOR_MISS = 0.3
_ONE_SIDED = 0.9  # of the points


Model = tuple[Errors, ...]
Near = tuple[list[Linearization], PriorRows]


class _Fit(NamedTuple):
    point: Point
    errors: Estimated


def with_fitted_errors(
    data: Row, prior: PriorTerms | None, known: Points | None
) -> Course[tuple[Model, Ended]]:
    """The error model, and the search that was made with it. `known` are likely fits."""

    def one_search(now: tuple[Ended, _Fit]) -> Course[PyTree]:
        earlier, best = now
        xp, objective, settings = namespace(now), earlier.objective, earlier.settings
        with doing("fitting the error model"):
            best = _settled(objective, settings, data, best.errors.model, best.point[None])
            model, deviance = best.errors[:2]
            if prior is not None:
                starts = best.point[None] if known is None else xp.vstack([best.point, known])
                heeding = _settled(prior.added_to(objective), settings, data, model, starts).errors
                model = choose(heeding.deviance < deviance + _DOUBT, heeding.model, model)
        outset = Outset(xp.vstack([best.point, earlier.distinct]))
        ended = yield Attempt(weighted(data, model), outset)
        following = _likeliest(data, model, ended, 1)
        return (
            (ended, following),
            (model, ended),
            following.errors.deviance <= deviance - _CLEARLY_LIKELIER,
        )

    ended = yield Attempt(weighted(data, guessed(data)), Outset(known, rounds=1))
    first = ended, _likeliest(data, guessed(data), ended, _RIVALS)
    return (yield from repeated(one_search, first, _MOST_SEARCHES))


def _likeliest(data: Row, model: Model, ended: Ended, count: int) -> _Fit:
    """Of the best valleys of a search, the one that is likeliest with sizes of its own."""
    xp, points, fitted = namespace(ended), ended.distinct[:count], weighted(data, model)
    is_found = ~xp.isnan(points[:, 0])
    at = Evaluator(ended.objective).linearized(points, is_found, with_values=False)

    def try_one(now: tuple[EitherArray, _Fit]) -> tuple[EitherArray, _Fit]:
        place, best = now
        errors = estimated(*linearized(data, fitted, ended.objective.likelihood, take(at, place)))
        return place + 1, choose(
            errors.deviance < best.errors.deviance, _Fit(points[place], errors), best
        )

    first: tuple[EitherArray, _Fit] = np.array(0), _Fit(points[0], Estimated.unknown(data))
    with doing("fitting the error model"):
        return while_loop(lambda now: now[0] < is_found.sum(), try_one, first)[1]


def _settled(objective: Objective, settings: IRRS, data: Row, model: Model, starts: Points) -> _Fit:
    """Local fits and sizes in turn."""
    xp, places = namespace(objective, starts), np.arange(len(starts))

    def refit(now: tuple[EitherArray, _Fit, EitherArray]) -> tuple[EitherArray, _Fit, EitherArray]:
        number, (point, (model, *_)), _ = now
        points, wanted = xp.where(number == 0, starts, point), (number == 0) | (places == 0)
        point, near = refitted(objective, settings, data, model, points, wanted)
        found = estimated(*near)
        return number + 1, _Fit(point, found), _change(data, model, found.model)

    fit = _Fit(starts[0], Estimated.unknown(data)._replace(model=model))
    first: tuple[EitherArray, _Fit, EitherArray] = np.array(0), fit, np.array(np.inf)
    return while_loop(lambda now: (now[0] < _MOST_REFITS) & (now[2] >= _SETTLED), refit, first)[1]


def refitted(
    objective: Objective, settings: IRRS, data: Row, model: Model, starts: Points, wanted: Mask
) -> tuple[Point, Near]:
    """The best of the local fits from `starts` under other errors, and the model around it."""
    fitted = weighted(data, model)
    objective = for_data(objective, fitted, settings)
    evaluator, tasks, lanes = (
        Evaluator(objective),
        Start(starts, starts),
        objective.pace.jacobians.size,
    )
    ends, costs = asking(
        _REFIT, objective.bounds, linear_models(evaluator), tasks, wanted, lanes=lanes
    )
    point = ends.point[namespace(costs).where(wanted, costs, np.inf).argmin()]
    at = take(evaluator.linearized(point[None], with_values=False), 0)
    return point, linearized(data, fitted, objective.likelihood, at)


def linearized(data: Row, fitted: Row, likelihood: Likelihood, at: Linearized) -> Near:
    """Around one point. `data` has the stated errors, and `fitted` all of them."""
    xp, first_prior, sets = namespace(likelihood, at), len(likelihood.weights), []
    table = likelihood.unwhitened(xp.vstack([at.residuals, at.jacobian.T])).T
    for one, own, rows in zip(data, fitted, split(fitted, table), strict=True):
        along = xp.ones(len(rows))
        if isinstance(own, NormalizedData) and own.normalization_error is not None:
            rows, of_scale = rows[:-1], rows[-1]
            along = along[:-1] if is_relative(one) else one.observed + rows[:, 0]
            rows = rows - xp.outer(along, of_scale) * (not own.has_a_free_scale)
        sets.append(Linearization(one, rows[:, 0], rows[:, 1:], along))
    return sets, PriorRows(at.residuals[first_prior:], at.jacobian[first_prior:])


def _change(data: Row, old: Model, new: Model) -> Scalar:
    """The most by which the error of any combination of the points differs, as a share."""
    xp, changes = namespace(old, new), []
    for one, first, second in zip(data, old, new, strict=True):
        root = xp.linalg.inv(xp.linalg.cholesky(first.covariance(one)))
        ratios = xp.linalg.eigvalsh(root @ second.covariance(one) @ root.T)
        changes.append(abs(xp.log(ratios)).max() / 2)
        if first.scale_error is not None:
            changes.append(abs(xp.log(first.scale_width / second.scale_width)))
    return xp.asarray(changes).max()


def usual_misses(data: Row, fits: Sequence[Fitted]) -> Float[EitherArray, " sets"]:
    """By how much half the points of each measured set miss the fit, beyond their errors."""
    xp = namespace(data, fits)

    def usual(one: Data, fit: Vector) -> Scalar:
        beyond = differences(one, fit) ** 2 - xp.diag(stated_covariance(one))
        return xp.median(beyond.clip(min=0.0)) ** 0.5

    pairs = zip(data, fits, strict=True)
    return xp.asarray(
        [usual(one, fit) if isinstance(one, NormalizedData) else 0.0 for one, (fit, _) in pairs]
    )


def under(arrays: Model, misses: EitherArray, data: Row, result: Result) -> Result:
    """A result for the `weighted` data as one for the data itself, with what its errors show."""
    model = tuple(map(Errors.as_record, arrays, result.normalization))
    warnings, poor = [], []
    for number, (one, errors, fit) in enumerate(zip(data, model, result.fit, strict=True)):
        name = wording.name_of_set(data, number)
        if errors.outliers:
            warnings.append(wording.of_outliers(one, errors, name))
        if not isinstance(one, NormalizedData):
            continue
        expected = expected_scale_error(one)
        level = _level(one, fit, errors.scale)
        if expected < np.inf and not (level > 0 and abs(np.log(level)) < WRONG_SCALE * expected):
            warnings.append(wording.of_a_wrong_scale(one, level, expected, name))
        if misses[number] > POOR_MISS:
            poor.append(wording.of_a_large_defect(one, float(misses[number]), name))
    result = replace(result, data=data, error_model=model, warnings=(*result.warnings, *warnings))
    return as_poor(result, poor) if poor else result


def _level(data: Data, fit: np.ndarray, scale: float | None) -> float:
    """The data over the prediction: the scale, and any defect that is nearly all to one side."""
    if scale is None or not is_relative(data):
        return scale or 1.0
    misses = differences(data, fit) + np.log(scale)
    is_one_sided = max(np.mean(misses > 0), np.mean(misses < 0)) >= _ONE_SIDED
    return float(np.exp(np.median(misses))) if is_one_sided else scale

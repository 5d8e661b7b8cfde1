"""`error_model="auto"`: the fit and its error model depend on each other, and are found in turn.

One round with the usual errors finds the valleys of the data alone. Each of the best has its own
sizes, and the likeliest is refitted until they settle. A whole search follows, and is repeated only
if it finds a fit that needs other sizes.

A prior shows more of the defect, since free parameters can no longer absorb it. So the sizes are
those under the prior, unless the data speaks against that: they would then grow to hide the fact.
"""

import dataclasses

import numpy as np

from stabjax.base.progress import doing
from stabjax.base.pytree import replace
from stabjax.inversion.attempts import Attempt, Course, Ended, Row
from stabjax.inversion.data.base import Data
from stabjax.inversion.data.measured import NormalizedData
from stabjax.inversion.errors.model import (
    ErrorModel,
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
    guessed,
    stated_scale_error,
    usual_sizes,
)
from stabjax.inversion.priors.marginals import Prior
from stabjax.inversion.result import Result, as_poor
from stabjax.inversion.scattering_problem import ScatteringProblem, split
from stabjax.report import error_model as wording
from stabjax.search.descent import Start, asking, linear_models
from stabjax.search.evaluation import Evaluator
from stabjax.search.local.levenberg_marquardt import LevenbergMarquardt
from stabjax.search.memory import Outset
from stabjax.search.objective import Objective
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


def with_fitted_errors(
    data: Row, prior: Prior | None, known: np.ndarray | None
) -> Course[tuple[ErrorModel, Ended]]:
    """The error model, and the search that was made with it. `known` are likely fits."""
    for one in data:  # errors are no longer needed for a normalisation
        (replace(one, normalization_error=None) if isinstance(one, NormalizedData) else one).check()
    ended = yield Attempt(weighted(data, guessed(data)), prior, Outset(known, rounds=1))
    alone, best = _likeliest(data, ended, _RIVALS)
    for _ in range(_MOST_SEARCHES):
        with doing("fitting the error model"):
            problem, settings = ended.search[:2]
            assert isinstance(problem, ScatteringProblem)
            alone, best = _settled(problem, settings, data, alone.model, best[None])
            model = alone.model
            if prior is not None:
                starts = np.vstack([best, *([] if known is None else known)])
                heeding, _ = _settled(problem.with_prior(prior), settings, data, model, starts)
                model = heeding.model if heeding.deviance < alone.deviance + _DOUBT else model
        outset = Outset(np.vstack([best, ended.distinct]))
        ended = yield Attempt(weighted(data, model), prior, outset)
        following, best = _likeliest(data, ended, 1)
        if following.deviance > alone.deviance - _CLEARLY_LIKELIER:
            break
        alone = following
    return model, ended


def _likeliest(data: Row, ended: Ended, count: int) -> tuple[Estimated, np.ndarray]:
    """Of the best valleys of a search, the one that is likeliest with sizes of its own."""
    problem, _, objective = ended.search[:3]
    assert isinstance(problem, ScatteringProblem)
    with doing("fitting the error model"):
        rivals = ended.distinct[:count]
        estimates = [estimated(*near) for near in linearized(problem, objective, data, rivals)]
    return min(zip(estimates, rivals, strict=True), key=lambda pair: pair[0].deviance)


def _settled(
    problem: ScatteringProblem, settings: IRRS, data: Row, model: ErrorModel, starts: np.ndarray
) -> tuple[Estimated, np.ndarray]:
    """Local fits and sizes in turn."""
    for _ in range(_MOST_REFITS):
        point, near = refitted(problem, settings, data, model, starts)
        found = estimated(*near)
        if _change(data, model, found.model) < _SETTLED:
            break
        model, starts = found.model, point[None]
    return found, point


def refitted(
    problem: ScatteringProblem, settings: IRRS, data: Row, model: ErrorModel, starts: np.ndarray
) -> tuple[np.ndarray, tuple[list[Linearization], PriorRows]]:
    """The best of the local fits from `starts` under other errors, and the model around it."""
    problem = replace(problem, data=weighted(data, model))
    objective = problem.rough_objective(settings)
    answering, lanes = linear_models(Evaluator(objective)), objective.pace.jacobians.size
    ends, costs = asking(_REFIT, objective.bounds, answering, Start(starts, starts), lanes=lanes)
    point = np.asarray(ends.point)[np.argmin(costs)]
    return point, linearized(problem, objective, data, point[None])[0]


def linearized(
    problem: ScatteringProblem, objective: Objective, data: Row, points: np.ndarray
) -> list[tuple[list[Linearization], PriorRows]]:
    """Around each point. `data` has the stated errors, and the problem all of them."""
    at, likelihood = (
        Evaluator(objective).linearized(points, with_values=False),
        objective.likelihood,
    )
    found, first_prior = [], len(likelihood.weights)
    for residuals, jacobian in zip(at.residuals, at.jacobian, strict=True):
        table = np.asarray(likelihood.unwhitened(np.vstack([residuals, jacobian.T]))).T
        sets = []
        for one, fitted, rows in zip(data, problem.data, split(problem.data, table), strict=True):
            along = np.ones(len(rows))
            if scale_error := getattr(fitted, "normalization_error", None):
                rows, of_scale = rows[:-1], rows[-1]
                along = along[:-1] if is_relative(one) else np.asarray(one.observed) + rows[:, 0]
                rows = rows - np.outer(along, of_scale) * (scale_error < np.inf)
            sets.append(Linearization(one, rows[:, 0], rows[:, 1:], along))
        found.append((sets, PriorRows(residuals[first_prior:], jacobian[first_prior:])))
    return found


def _change(data: Row, old: ErrorModel, new: ErrorModel) -> float:
    """The most by which the error of any combination of the points differs, as a share."""
    changes = []
    for one, first, second in zip(data, old, new, strict=True):
        root = np.linalg.inv(np.linalg.cholesky(first.covariance(one)))
        ratios = np.linalg.eigvalsh(root @ second.covariance(one) @ root.T)
        changes.append(abs(np.log(ratios)).max() / 2)
        if first.scale_error and second.scale_error and first.scale_error < np.inf:
            changes.append(abs(np.log(first.scale_error / second.scale_error)))
    return float(max(changes))


def under(model: ErrorModel, data: Row, result: Result) -> Result:
    """A result for the `weighted` data as one for the data itself, with what its errors show."""
    model = tuple(
        dataclasses.replace(errors, scale=factor)
        for errors, factor in zip(model, result.normalization, strict=True)
    )
    warnings, poor = [], []
    for number, (one, errors, fit) in enumerate(zip(data, model, result.fit, strict=True)):
        name = wording.name_of_set(data, number)
        if errors.outliers:
            warnings.append(wording.of_outliers(one, errors, name))
        if not isinstance(one, NormalizedData):
            continue
        expected = stated_scale_error(one) or float(np.exp(usual_sizes(one)[0][-1]))
        level = _level(one, fit, errors.scale)
        if expected < np.inf and not (level > 0 and abs(np.log(level)) < WRONG_SCALE * expected):
            warnings.append(wording.of_a_wrong_scale(one, level, expected, name))
        beyond = differences(one, fit) ** 2 - np.diag(stated_covariance(one))
        if (miss := float(np.median(beyond.clip(min=0.0))) ** 0.5) > POOR_MISS:
            poor.append(wording.of_a_large_defect(one, miss, name))
    result = replace(result, data=data, error_model=model, warnings=(*result.warnings, *warnings))
    return as_poor(result, poor) if poor else result


def _level(data: Data, fit: np.ndarray, scale: float | None) -> float:
    """The data over the prediction: the scale, and any defect that is nearly all to one side."""
    if scale is None or not is_relative(data):
        return scale or 1.0
    misses = differences(data, fit) + np.log(scale)
    is_one_sided = max(np.mean(misses > 0), np.mean(misses < 0)) >= _ONE_SIDED
    return float(np.exp(np.median(misses))) if is_one_sided else scale

"""`error_model="auto"`: the fit and its error model depend on each other, and are found in turn.

One round with the usual errors finds the valleys of the data alone. Each of the best has its own
errors, and the likeliest is refitted until they settle. A whole search follows, and is repeated
only if it finds a fit that needs other errors.

A prior shows more of the defect, since free parameters can no longer absorb it. So the errors are
those under the prior, unless the data speaks against that: they would then grow to hide the fact.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from stabjax.base.compiled import call_host, while_loop
from stabjax.base.pytree import Array, joined, replace, take
from stabjax.inversion.data.base import Data, Row, fits_of, for_data, name_of_set, unwhitened
from stabjax.inversion.data.measured import NormalizedData
from stabjax.inversion.errors.hyperparameters import (
    WRONG_SCALE,
    Linearization,
    PriorRows,
    estimated,
    expected_scale_error,
)
from stabjax.inversion.errors.model import (
    Errors,
    SetErrors,
    differences,
    is_relative,
    stated_covariance,
    weighted,
)
from stabjax.inversion.result import Result, as_poor
from stabjax.search.domain import Point, Points
from stabjax.search.likelihood import Scalar
from stabjax.search.linear import Linear
from stabjax.search.local.levenberg_marquardt import LevenbergMarquardt
from stabjax.search.objective import Objective, PriorTerms
from stabjax.search.slide import descents

_MOST_SEARCHES = 3  # after the first round
_RIVALS = 4  # valleys that get errors of their own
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


class ErrorFit(NamedTuple):
    """A point, and the error model that suits it."""

    point: Point
    model: Model
    deviance: Scalar  # -2 ln p
    change: Scalar  # the most by which it moves any error from those that were used, as a share
    refits: Int[Array, ""]


def likeliest(
    objective: Objective, data: Row, model: Model, valleys: Points, searches: Array
) -> ErrorFit:
    """Of the best valleys of a search, the one that is likeliest with errors of its own.

    Only the first round is asked for rivals to its best. `valleys` may end in rows of NaN.
    """
    starts = valleys[:_RIVALS]
    wanted = (starts[:, 0] == starts[:, 0]) & ((searches == 0) | (np.arange(_RIVALS) == 0))
    return _refitted(objective, data, model, starts, wanted, compares_all=True)


def is_worth_a_search(found: ErrorFit, deviance: Scalar, searches: Array) -> Array:
    """After so many whole searches, the last of which had errors of that deviance."""
    return (found.deviance < deviance - _CLEARLY_LIKELIER) & (searches < _MOST_SEARCHES)


def settled(
    objective: Objective,
    data: Row,
    periodic: bool,
    first: ErrorFit,
    prior: PriorTerms | None,
    usual: Points | None,
) -> ErrorFit:
    """The errors for the next search, with the point and the deviance of the data alone."""

    def in_turn(objective: Objective, first: ErrorFit, others: Points) -> ErrorFit:
        def refit(now: ErrorFit) -> ErrorFit:
            starts = joined(now.point[None], others)
            wanted = (now.refits == 0) | (np.arange(len(starts)) == 0)
            own = for_data(objective, weighted(data, now.model), periodic)
            return _refitted(own, data, now.model, starts, wanted)._replace(refits=now.refits + 1)

        return while_loop(
            lambda now: (now.refits < _MOST_REFITS) & (now.change >= _SETTLED), refit, first
        )

    none = np.zeros((0, len(first.point)))
    alone = in_turn(objective, first, none)
    if prior is None:
        return alone
    anew = alone._replace(change=np.array(np.inf), refits=np.array(0))
    heeding = in_turn(prior.added_to(objective), anew, none if usual is None else usual)
    return call_host(_under_the_prior_if_it_holds, alone, heeding, like=alone)


def _under_the_prior_if_it_holds(alone: ErrorFit, heeding: ErrorFit) -> ErrorFit:
    holds = heeding.deviance < alone.deviance + _DOUBT
    return alone._replace(model=heeding.model) if holds else alone


def _refitted(
    objective: Objective,
    data: Row,
    model: Model,
    starts: Points,
    wanted: Bool[Array, " starts"],
    *,
    compares_all: bool = False,
) -> ErrorFit:
    """Local fits under the errors `model`, and new errors for the best, or for each of them."""
    ends = descents(objective, _REFIT, starts, wanted).end
    first_prior = len(objective.likelihood.weights)
    unknown = ErrorFit(starts[0], model, np.array(np.inf), np.array(0.0), np.array(0))

    def with_new_errors(data: Row, best: ErrorFit, ends: Linear, wanted: np.ndarray) -> ErrorFit:
        used, places = best.model, np.flatnonzero(wanted & np.isfinite(ends.cost))
        for place in sorted(places, key=lambda place: float(ends.cost[place]))[
            : len(places) if compares_all else 1
        ]:
            at = take(ends, place)
            found = estimated(*linearized(data, used, at, first_prior))
            if found.deviance < best.deviance:
                change = np.array(_change(data, used, found.model))
                deviance = np.array(found.deviance)
                best = ErrorFit(at.point, found.model, deviance, change, best.refits)
        return best

    return call_host(with_new_errors, data, unknown, ends, wanted, like=unknown)


def linearized(
    data: Row, model: Sequence[Errors | SetErrors] | None, at: Linear, first_prior: int
) -> Near:
    """Around one point, which was evaluated under `model`. `data` has the stated errors."""
    fitted, sets = weighted(data, model), []
    table = np.column_stack([at.residuals, at.jacobian])
    for one, own, rows in zip(data, fitted, unwhitened(fitted, table), strict=True):
        along = np.ones(len(rows))
        if isinstance(own, NormalizedData) and own.normalization_error is not None:
            rows, of_scale = rows[:-1], rows[-1]
            along = along[:-1] if is_relative(one) else np.add(one.observed, rows[:, 0])
            rows = rows - np.outer(along, of_scale) * (not own.has_a_free_scale)
        sets.append(Linearization(one, rows[:, 0], rows[:, 1:], along))
    return sets, PriorRows(table[first_prior:, 0], table[first_prior:, 1:])


def _change(data: Row, old: Model, new: Model) -> float:
    """The most by which the error of any combination of the points differs, as a share."""
    changes = []
    for one, first, second in zip(data, old, new, strict=True):
        root = np.linalg.inv(np.linalg.cholesky(first.covariance(one)))
        ratios = np.linalg.eigvalsh(root @ second.covariance(one) @ root.T)
        changes.append(abs(np.log(ratios)).max() / 2)
        if first.scale_error is not None:
            changes.append(abs(np.log(first.scale_width / second.scale_width)))
    return max(changes)


def usual_misses(data: Row, model: Model, residuals: np.ndarray) -> Float[np.ndarray, " sets"]:
    """By how much half the points of each measured set miss the fit, beyond their errors."""
    misses = np.zeros(len(data))
    if np.isfinite(residuals).all() and residuals.any():  # or else a traced row has failed
        for place, (fit, _) in enumerate(fits_of(weighted(data, model), residuals)):
            if isinstance(one := data[place], NormalizedData):
                beyond = differences(one, fit) ** 2 - np.diag(stated_covariance(one))
                misses[place] = np.median(beyond.clip(min=0.0)) ** 0.5
    return misses


def under(arrays: Model, misses: Array, data: Row, result: Result) -> Result:
    """A result for the `weighted` data as one for the data itself, with what its errors show."""
    model = tuple(map(Errors.as_record, arrays, result.normalization))
    warnings, poor = [], []
    for number, (one, errors, fit) in enumerate(zip(data, model, result.fit, strict=True)):
        name = name_of_set(data, number)
        if errors.outliers:
            warnings.append(of_outliers(one, errors, name))
        if not isinstance(one, NormalizedData):
            continue
        expected = expected_scale_error(one)
        level = _level(one, fit, errors.scale)
        if expected < np.inf and not (level > 0 and abs(np.log(level)) < WRONG_SCALE * expected):
            warnings.append(of_a_wrong_scale(one, level, expected, name))
        if misses[number] > POOR_MISS:
            poor.append(of_a_large_defect(one, float(misses[number]), name))
    result = replace(result, data=data, error_model=model, warnings=(*result.warnings, *warnings))
    return as_poor(result, poor) if poor else result


def _level(data: Data, fit: np.ndarray, scale: float | None) -> float:
    """The data over the prediction: the scale, and any defect that is nearly all to one side."""
    if scale is None or not is_relative(data):
        return scale or 1.0
    misses = differences(data, fit) + np.log(scale)
    is_one_sided = max(np.mean(misses > 0), np.mean(misses < 0)) >= _ONE_SIDED
    return float(np.exp(np.median(misses))) if is_one_sided else scale


def of_outliers(data: "Data", errors: "SetErrors", name: str) -> str:
    places = ", ".join(f"{x:g}" for x in np.asarray(data.abscissa)[list(errors.outliers)])
    where = f"{places} degrees" if hasattr(data, "angles") else f"l = {places}"
    if len(errors.outliers) == 1:
        return (
            f"One point of {name} is an outlier, at {where}, and was given next to no weight. "
            "Check that value."
        )
    return (
        f"{len(errors.outliers)} points of {name} are outliers, at {where}, and were given next "
        "to no weight. Check those values."
    )


def of_a_wrong_scale(data: "Data", scale: float, expected: float, name: str) -> str:
    cure = "its unit, its normalisation and the frame of its angles"
    if data.observable == "analyzing_power":
        cure = "its convention and the beam's polarisation"
    return (
        f"The scale of {name} seems wrong: it lies at {scale:.3g} times the potential's "
        f"prediction, where 1 within {expected:.0%} is expected. The fit allows for that. Check "
        f"{cure}."
    )


def of_a_large_defect(data: "Data", miss: float, name: str) -> str:
    amount = (
        f"{miss:.2g}" if data.observable == "analyzing_power" else f"a factor {math.exp(miss):.2g}"
    )
    return (
        f"The best fit is poor: half the points of {name} miss it by {amount} or more, beyond "
        "their errors. The error bars allow for that as far as it is smooth. Check the data and "
        "its units, leave out the largest angles, or search a wider or richer space."
    )

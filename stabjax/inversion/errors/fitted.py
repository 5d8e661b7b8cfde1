"""`error_model="auto"`: the fit and its error model depend on each other, and are found in turn.

One round with the usual errors finds a first fit, which is refitted until its errors settle. A
whole search follows, and is repeated only if it finds a fit that needs other errors. The errors are
those of the data alone: under a prior that the data speaks against, they would grow to hide that.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from stabjax.base.compiled import call_host, while_loop
from stabjax.base.pytree import Array, replace, take
from stabjax.inversion.data.base import Data, Row, fits_of, for_data, name_of_set, unwhitened
from stabjax.inversion.data.measured import NormalizedData
from stabjax.inversion.errors.hyperparameters import (
    WRONG_SCALE,
    Linearization,
    PriorRows,
    estimated,
)
from stabjax.inversion.errors.model import (
    Errors,
    SetErrors,
    differences,
    is_relative,
    stated_variances,
    weighted,
)
from stabjax.inversion.errors.pooled import WRONG_WEIGHT, are_pooled, pooled
from stabjax.inversion.errors.usual import expected_scale_errors
from stabjax.inversion.result import Result, as_poor
from stabjax.search.domain import Point
from stabjax.search.likelihood import Scalar
from stabjax.search.linear import Linear
from stabjax.search.local.levenberg_marquardt import LevenbergMarquardt
from stabjax.search.objective import Objective
from stabjax.search.slide import descents

_MOST_SEARCHES = 3  # after the first round
_MOST_REFITS = 5
_REFIT = LevenbergMarquardt(damping=1e-5, tolerance=1e-4)
# The share by which a refit may still move the errors, and by which a new search's fit may.
_SETTLED, _WORTH_A_SEARCH = 0.05, 0.25
# Half the points of an optical fit that applies lie within this share of it, beyond their errors.
POOR_MISS = 0.3
_MOST_NAMED = 3  # of many data sets, in a warning


Model = tuple[Errors, ...]
Near = tuple[list[Linearization], PriorRows]


class ErrorFit(NamedTuple):
    """A point, and the error model that suits it."""

    point: Point
    model: Model
    change: Scalar  # the share by which these errors differ from those that were used
    refits: Int[Array, ""]


def refitted(objective: Objective, data: Row, model: Model, start: Point) -> ErrorFit:
    """A local fit of `objective`, which has the errors `model`, and the errors that suit it."""
    end = take(descents(objective, _REFIT, start[None]).end, 0)
    first_prior = len(objective.likelihood.weights)

    def with_new_errors(data: Row, old: ErrorFit, at: Linear) -> ErrorFit:
        if not np.isfinite(at.cost):
            return old
        sets, prior = linearized(data, old.model, at, first_prior)
        new = pooled(sets, old.model) if are_pooled(data) else estimated(sets, prior).model
        return ErrorFit(at.point, new, np.array(_change(data, old.model, new)), old.refits)

    unchanged = ErrorFit(start, model, np.array(0.0), np.array(0))
    return call_host(with_new_errors, data, unchanged, end, like=unchanged)


def is_worth_a_search(found: ErrorFit, searches: Array) -> Array:
    """After so many whole searches."""
    return (searches == 0) | ((found.change > _WORTH_A_SEARCH) & (searches < _MOST_SEARCHES))


def settled(objective: Objective, data: Row, periodic: bool, first: ErrorFit) -> ErrorFit:
    def refit(now: ErrorFit) -> ErrorFit:
        own = for_data(objective, weighted(data, now.model), periodic)
        return refitted(own, data, now.model, now.point)._replace(refits=now.refits + 1)

    return while_loop(
        lambda now: (now.refits < _MOST_REFITS) & (now.change >= _SETTLED), refit, first
    )


def linearized(
    data: Row, model: Sequence[Errors | SetErrors] | None, at: Linear, first_prior: int
) -> Near:
    """Around one point, which was evaluated under `model`. `data` has the stated errors."""
    fitted, sets = weighted(data, model), []
    table = np.column_stack([at.residuals, at.jacobian])
    for one, own, rows in zip(data, fitted, unwhitened(fitted, table), strict=True):
        along = np.ones(len(rows))
        if isinstance(own, NormalizedData):
            misses, factors = own.without_lenience(rows[:, 0])
            rows = np.column_stack([misses, factors[:, None] * rows[:, 1:]])
        if isinstance(own, NormalizedData) and own.normalization_error is not None:
            rows, of_scale = rows[:-1], rows[-1]
            along = along[:-1] if is_relative(one) else np.add(one.observed, rows[:, 0])
            rows = rows - np.outer(along, of_scale) * (not own.has_a_free_scale)
        sets.append(Linearization(one, rows[:, 0], rows[:, 1:], along))
    return sets, PriorRows(table[first_prior:, 0], table[first_prior:, 1:])


def _change(data: Row, old: Model, new: Model) -> float:
    """The largest share by which the errors of a data set, in the mean, or of its scale differ."""
    changes = []
    for one, first, second in zip(data, old, new, strict=True):
        before, after = (stated_variances(one) + x.added_variances(one) for x in (first, second))
        changes.append(np.mean(np.log(after / before) ** 2) ** 0.5 / 2)
        if first.scale_error is not None:
            changes.append(abs(np.log(first.scale_width / second.scale_width)))
    return float(np.mean(changes)) if are_pooled(data) else max(changes)


def usual_misses(data: Row, model: Model, residuals: np.ndarray) -> Float[np.ndarray, " sets"]:
    """By how much half the points of each measured set miss the fit, beyond their errors."""
    misses = np.zeros(len(data))
    if np.isfinite(residuals).all() and residuals.any():  # or else a traced row has failed
        for place, (fit, _) in enumerate(fits_of(weighted(data, model), residuals)):
            if isinstance(one := data[place], NormalizedData):
                beyond = differences(one, fit) ** 2 - stated_variances(one)
                misses[place] = np.median(beyond.clip(min=0.0)) ** 0.5
    return np.full(len(data), np.median(misses)) if are_pooled(data) else misses


def under(arrays: Model, misses: Array, data: Row, result: Result) -> Result:
    """A result for the `weighted` data as one for the data itself, with what its errors show."""
    model = tuple(map(Errors.as_record, arrays, result.normalization))
    if are_pooled(data):
        said = (*result.warnings, *of_wrong_sets(data, model))
        result = replace(result, data=data, error_model=model, warnings=said)
        typical = of_a_large_defect(data[0], float(misses[0]), "a typical data set")
        return as_poor(result, [typical]) if misses[0] > POOR_MISS else result
    warnings, poor = [], []
    for number, expected in enumerate(expected_scale_errors(data)):
        one, errors, name = data[number], model[number], name_of_set(data, number)
        if errors.outliers:
            warnings.append(of_outliers(one, errors, name))
        scale = 1.0 if errors.scale is None else errors.scale
        if 0 < expected < np.inf and not (
            scale > 0 and abs(np.log(scale)) < WRONG_SCALE * expected
        ):
            warnings.append(of_a_wrong_scale(one, scale, expected, name))
        if misses[number] > POOR_MISS:
            poor.append(of_a_large_defect(one, float(misses[number]), name))
    result = replace(result, data=data, error_model=model, warnings=(*result.warnings, *warnings))
    return as_poor(result, poor) if poor else result


def of_wrong_sets(data: Row, model: Sequence[SetErrors]) -> list[str]:
    wrong = sorted((one.weight or 1.0, n) for n, one in enumerate(model))
    names = [f"{name_of_set(data, n)}, {data[n].collision}" for w, n in wrong if w < WRONG_WEIGHT]
    more = f"; and {len(names) - _MOST_NAMED} more in the details" * (len(names) > _MOST_NAMED)
    text = (
        f"These miss the fit by far more than the other data sets, and have lost their weight: "
        f"{'; '.join(names[:_MOST_NAMED])}{more}. Check their units, angles and energies."
    )
    return [text] if names else []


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

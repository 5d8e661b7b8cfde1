"""`add_error="auto"`: the relative error that the stated ones leave unaccounted for.

It is the level that, added to every error in quadrature, brings the best fit's chi2 down to its
degrees of freedom. The best fit depends a little on that level, so the two are found in turn. Only
the errors change between searches, and they are traced, so nothing compiles twice.
"""

import dataclasses

import numpy as np

from stabjax.base.compiled import call_host
from stabjax.base.pytree import Array
from stabjax.inversion.data.base import Row, unwhitened, whitened
from stabjax.inversion.errors.model import Size
from stabjax.inversion.errors.usual import to_three_digits
from stabjax.inversion.result import Result, as_poor
from stabjax.search.domain import Point
from stabjax.search.local.levenberg_marquardt import LevenbergMarquardt
from stabjax.search.objective import Objective
from stabjax.search.slide import descents
from stabjax.uncertainty.verdict import Status

# The customary error of optical-model analyses. It also smooths the landscape of the first search.
FIRST_LEVEL = 0.1
# Good optical potentials follow data to 5 or 10%. Twice that is no longer a description of it.
POOR_LEVEL = 0.2
# Data without any error cannot be given none, however well it is fitted.
_LEAST_LEVEL, _GREATEST_LEVEL = 1e-6, 1e6
# chi2 may end this share away from the degrees of freedom; the level is then right to about 5%.
_SETTLED = 0.1
_MOST_SEARCHES = 4  # most take two
_REFIT = LevenbergMarquardt(damping=1e-5, tolerance=1e-4)


def widened(row: Row, level: Size) -> Row:
    """The data with the relative error `level` added in quadrature."""
    return tuple(one.with_added_level(level) for one in row)


def next_level(objective: Objective, row: Row, level: Size, best: Point, searches: Array) -> Size:
    """The level to search with next, which is `level` itself once that is settled."""
    residuals = descents(objective, _REFIT, best[None]).end.residuals[0]
    goes_on = objective.has_errors & (searches < _MOST_SEARCHES)
    freedom = objective.significance.freedom
    return call_host(_by_bisection, row, level, residuals, freedom, goes_on, like=level)


def _by_bisection(
    row: Row, level: float, residuals: np.ndarray, freedom: int, goes_on: bool
) -> float:
    if not goes_on or not np.isfinite(residuals).all():
        return level
    least = 0.0 if all(one.error is not None for one in row) else _LEAST_LEVEL
    differences = unwhitened(widened(row, level), residuals)

    def excess(trial: float) -> float:
        return np.sum(np.concatenate(whitened(widened(row, trial), differences)) ** 2) / freedom - 1

    if freedom <= 0:
        return level if least else 0.0
    if excess(least) <= 0:
        return least
    if abs(excess(level)) < _SETTLED or excess(_GREATEST_LEVEL) > 0:
        return level
    low, high = max(least, _LEAST_LEVEL / 1000), _GREATEST_LEVEL
    while high > (1 + 1e-5) * low:
        middle = (low * high) ** 0.5
        low, high = (middle, high) if excess(middle) > 0 else (low, middle)
    return float(to_three_digits(high))  # so that the report gives the very level that was used


def stating(level: float, result: Result) -> Result:
    """The result with its level. A large one makes chi2 look right, but the fit is still poor."""
    if result.status == Status.FAILED or result.chi2 is None:
        return result
    result = dataclasses.replace(result, added_error=level)
    if result.freedom <= 0 and level:
        return dataclasses.replace(result, warnings=(*result.warnings, of_a_guessed_error(level)))
    if level <= POOR_LEVEL:
        return result
    return as_poor(result, [of_a_large_added_error(level, POOR_LEVEL)])


def of_a_guessed_error(level: float) -> str:
    return (
        f"There are too few data to find the added error, so {level:.0%} is a guess. State "
        "the errors, or add data."
    )


def of_a_large_added_error(level: float, most: float) -> str:
    return (
        f"The best fit is poor: it needs an added error of {level:.0%}, and a model that applies "
        f"needs under {most:.0%}. Check the data and its units, leave out the largest angles, or "
        "search a wider or richer space."
    )

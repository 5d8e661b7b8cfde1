"""`add_error="auto"`: the relative error that the stated ones leave unaccounted for.

It is the level that, added to every error in quadrature, brings the best fit's chi2 down to its
degrees of freedom. The best fit depends a little on that level, so the two are found in turn. Only
the errors change between searches, and they are traced, so nothing compiles twice.
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import PyTree

from stabjax.base.checks import InputError, is_traced
from stabjax.base.programs import namespace, only_if, while_loop
from stabjax.base.pytree import choose
from stabjax.inversion.attempts import Attempt, Course, Ended, Row, repeated
from stabjax.inversion.data.base import Data, fits_of, likelihood_of
from stabjax.inversion.errors.model import Size
from stabjax.inversion.errors.sizes import to_three_digits
from stabjax.inversion.result import Result, as_poor
from stabjax.report.warnings import of_a_guessed_error, of_a_large_added_error
from stabjax.search.domain import Points
from stabjax.search.evaluation import Evaluator
from stabjax.search.likelihood import Scalar
from stabjax.search.memory import DISTINCT_SOLUTIONS, Outset
from stabjax.uncertainty.verdict import Status

# The customary error of optical-model analyses. It also smooths the landscape of the first search.
FIRST_LEVEL = 0.1
# Good optical potentials follow data to 5 or 10%. Twice that is no longer a description of it.
POOR_LEVEL = 0.2
# Data without any error cannot be given none, however well it is fitted.
_LEAST_LEVEL, _GREATEST_LEVEL = 1e-6, 1e6
# chi2 may end this share away from the degrees of freedom; the level is then right to about 5%.
_SETTLED = 0.1
_MOST_SEARCHES = 4
# A_y = (up - down) / (up + down), so a relative error in each of the two is at most this in A_y.
_ANALYZING_POWER_SHARE = 0.5**0.5


def with_added_error(data: Row, unknowns: int) -> Course[tuple[Scalar, Ended]]:
    """The level that the data needs, and the search that was made with it. Most take two."""

    def one_search(now: tuple[Scalar, Points]) -> Course[PyTree]:
        level, known = now
        ended = yield Attempt(widened(data, level), Outset(known))
        following = _next_level(data, ended, level)
        return (following, ended.good), (level, ended), following != level

    first = np.float64(FIRST_LEVEL), np.full((DISTINCT_SOLUTIONS, unknowns), np.nan)
    return (yield from repeated(one_search, first, _MOST_SEARCHES))


def widened(row: Row, level: Size) -> Row:
    """The data with the relative error `level` added in quadrature."""
    return tuple(_widened(one, level) for one in row) if is_traced(level) or level else row


def _widened(data: Data, level: Any) -> Data:
    if data.observable == "analyzing_power":  # which passes through 0, and has no relative error
        return data.add_error(absolute=_ANALYZING_POWER_SHARE * level)
    try:
        return data.add_error(relative=level)
    except InputError:
        return data  # it holds a 0 with no error; the search refuses that or weighs points alike


def _next_level(row: Row, ended: Ended, level: Scalar) -> Scalar:
    """The level to search with next, which is `level` itself once that is settled."""
    objective, xp = ended.objective, namespace(ended, level)
    if not objective.has_errors:
        return level
    least = 0.0 if all(one.error is not None for one in row) else _LEAST_LEVEL
    at = Evaluator(objective).linearized(ended.distinct[:1], with_values=False)
    fitted = widened(row, level)
    pairs = zip(row, fits_of(fitted, objective.likelihood, at.residuals[0]), strict=True)
    predictions = xp.concatenate([one.bare(*fit) for one, fit in pairs])

    def excess(trial: Size) -> Scalar:
        cost = likelihood_of(widened(row, trial)).cost(predictions)
        return cost / xp.maximum(objective.freedom, 1) - 1

    def halved(ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        middle = xp.sqrt(ends[0] * ends[1])
        return choose(excess(middle) > 0, (middle, ends[1]), (ends[0], middle))

    def by_bisection() -> Scalar:
        ends = tuple(np.array([max(least, _LEAST_LEVEL / 1000), _GREATEST_LEVEL]))
        _, high = while_loop(lambda ends: ends[1] > (1 + 1e-5) * ends[0], halved, ends)
        return to_three_digits(high)  # so that the report gives the very level that was used

    is_settled = (xp.abs(excess(level)) < _SETTLED) | (excess(_GREATEST_LEVEL) > 0)
    following = xp.where(excess(least) <= 0, least, only_if(~is_settled, by_bisection, level))
    return xp.where(objective.freedom > 0, following, level if least else 0.0)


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

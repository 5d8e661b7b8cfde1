"""`add_error="auto"`: the relative error that the stated ones leave unaccounted for.

It is the level that, added to every error in quadrature, brings the best fit's chi2 down to its
degrees of freedom. The best fit depends a little on that level, so the two are found in turn. Only
the errors change between searches, and they are traced, so nothing compiles twice.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from stabjax.base.checks import InputError, require
from stabjax.inversion.data.base import Data
from stabjax.inversion.driver import Search
from stabjax.inversion.presentation import Fitted
from stabjax.inversion.result import Result
from stabjax.report.warnings import of_a_guessed_error, of_a_large_added_error
from stabjax.search.evaluation import Evaluator
from stabjax.search.likelihood import Likelihood
from stabjax.search.significance import pooled_noise
from stabjax.uncertainty.verdict import POOR_FIT, Status

Row = tuple[Data, ...]


class Attempt(NamedTuple):
    """One search that is wanted."""

    place: int  # of the row
    data: Row
    known: np.ndarray | None  # the fits of this row's last search, best first, to start from


class Ended(NamedTuple):
    """One search that has ended. Only the last of a row needs its verdict, so that can wait."""

    result: Callable[[], Result]
    fitted: Sequence[Fitted] = ()  # empty if the search failed, or its data has no errors
    freedom: int = 0
    known: np.ndarray | None = None

    @classmethod
    def of(cls, search: Search, result: Result | None = None) -> "Ended":
        objective, (points, costs, _) = search.objective, search.memory.distinct
        finish = (lambda: result) if result else search.solution
        if not objective.has_errors:
            return cls(finish)  # type: ignore[arg-type]
        if result:
            fitted = list(zip(result.fit, result.normalization, strict=True))
        else:
            residuals = Evaluator(objective).linearized(points[:1], with_values=False).residuals[0]
            fitted = search.problem.fitted(objective, residuals)  # type: ignore[attr-defined]
        known = points[costs <= costs[0] + pooled_noise(objective, costs[0]).delta_chi2]
        return cls(finish, fitted, int(objective.freedom), known)  # type: ignore[arg-type]


# The customary error of optical-model analyses. It also smooths the landscape of the first search.
_FIRST_LEVEL = 0.1
# Good optical potentials follow data to 5 or 10%. Twice that is no longer a description of it.
_POOR_LEVEL = 0.2
# Data without any error cannot be given none, however well it is fitted.
_LEAST_LEVEL, _GREATEST_LEVEL = 1e-6, 1e6
# chi2 may end this share away from the degrees of freedom; the level is then right to about 5%.
_SETTLED = 0.1
_MOST_SEARCHES = 4
# A_y = (up - down) / (up + down), so a relative error in each of the two is at most this in A_y.
_ANALYZING_POWER_SHARE = 0.5**0.5


def is_automatic(add_error: object) -> bool:
    require(
        add_error is None or (isinstance(add_error, str) and add_error == "auto"),
        'add_error is "auto" or None here; for a stated level, use data.add_error(relative=0.05).',
    )
    return add_error is not None


def with_added_error(
    rows: Sequence[Row], search: Callable[[list[Attempt]], Sequence[Ended]]
) -> list[Result]:
    """The result of each row, at the level that this row needs. Most take two searches."""
    levels = dict.fromkeys(range(len(rows)), _FIRST_LEVEL)
    latest: dict[int, tuple[float, Ended]] = {}
    for _ in range(_MOST_SEARCHES):
        attempts = [
            Attempt(place, widened(rows[place], level), latest[place][1].known if latest else None)
            for place, level in levels.items()
        ]
        for (place, level), ended in zip(list(levels.items()), search(attempts), strict=True):
            latest[place] = level, ended
            levels[place] = _next_level(rows[place], ended, level)
            if levels[place] == level:
                del levels[place]
        if not levels:
            break
    return [stating(level, ended.result()) for level, ended in latest.values()]


def widened(row: Row, level: float) -> Row:
    """The data with the relative error `level` added in quadrature."""
    return tuple(_widened(one, level) for one in row) if level else row


def _widened(data: Data, level: float) -> Data:
    if data.observable == "analyzing_power":  # which passes through 0, and has no relative error
        return data.add_error(absolute=_ANALYZING_POWER_SHARE * level)
    try:
        return data.add_error(relative=level)
    except InputError:
        return data  # it holds a 0 with no error; the search refuses that or weighs points alike


def _next_level(row: Row, ended: Ended, level: float) -> float:
    """The level to search with next, which is `level` itself once that is settled."""
    if not ended.fitted:
        return level
    least = 0.0 if all(one.error is not None for one in row) else _LEAST_LEVEL
    if ended.freedom <= 0:
        return level if least else 0.0
    pairs = zip(row, ended.fitted, strict=True)
    predictions = np.concatenate(
        [one.flattened(fit / (factor or 1.0)) for one, (fit, factor) in pairs]
    )

    def excess(trial: float) -> float:
        likelihood = Likelihood.joined([one.likelihood() for one in widened(row, trial)])
        return float(likelihood.cost(predictions)) / ended.freedom - 1

    if excess(least) <= 0:
        return least
    if abs(excess(level)) < _SETTLED or excess(_GREATEST_LEVEL) > 0:
        return level
    low, high = max(least, _LEAST_LEVEL / 1000), _GREATEST_LEVEL
    while high > (1 + 1e-5) * low:  # bisection, since importing SciPy's would take far longer
        middle = (low * high) ** 0.5
        low, high = (middle, high) if excess(middle) > 0 else (low, middle)
    # To three digits, so that the level in the report is the very one that was used.
    return float(f"{high:.3g}")


def stating(level: float, result: Result) -> Result:
    """The result with its level. A large one makes chi2 look right, but the fit is still poor."""
    if result.status == Status.FAILED or result.chi2 is None:
        return result
    result = dataclasses.replace(result, added_error=level)
    if result.freedom <= 0 and level:
        return dataclasses.replace(result, warnings=(*result.warnings, of_a_guessed_error(level)))
    if level <= _POOR_LEVEL:
        return result
    warning = of_a_large_added_error(level, _POOR_LEVEL)
    is_demoted = result.status == Status.STABLE and not result.settings.paper_rule
    return dataclasses.replace(
        result,
        status=Status.UNSTABLE if is_demoted else result.status,
        caveats=tuple(dict.fromkeys((POOR_FIT, *result.caveats))),
        warnings=(warning, *result.warnings),
    )

"""`add_error="auto"`: the relative error that the stated ones leave unaccounted for.

It is the level that, added to every error in quadrature, brings the best fit's chi2 down to its
degrees of freedom. The best fit depends a little on that level, so the two are found in turn. Only
the errors change between searches, and they are traced, so nothing compiles twice.
"""

import dataclasses

import numpy as np

from stabjax.base.checks import InputError
from stabjax.inversion.attempts import Attempt, Course, Ended, Row
from stabjax.inversion.data.base import Data
from stabjax.inversion.priors.marginals import Prior
from stabjax.inversion.result import Result, as_poor
from stabjax.inversion.scattering_problem import ScatteringProblem
from stabjax.report.warnings import of_a_guessed_error, of_a_large_added_error
from stabjax.search.evaluation import Evaluator
from stabjax.search.likelihood import Likelihood
from stabjax.search.memory import Outset
from stabjax.uncertainty.verdict import Status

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


def with_added_error(data: Row, prior: Prior | None) -> Course[tuple[float, Ended]]:
    """The level that the data needs, and the search that was made with it. Most take two."""
    following, known = _FIRST_LEVEL, None
    for _ in range(_MOST_SEARCHES):
        level = following
        ended = yield Attempt(widened(data, level), prior, Outset(known))
        following, known = _next_level(data, ended, level), ended.good
        if following == level:
            break
    return level, ended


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
    problem, _, objective = ended.search[:3]
    assert isinstance(problem, ScatteringProblem)
    if not objective.has_errors:
        return level
    least = 0.0 if all(one.error is not None for one in row) else _LEAST_LEVEL
    freedom = int(objective.freedom)
    if freedom <= 0:
        return level if least else 0.0
    at = Evaluator(objective).linearized(ended.distinct[:1], with_values=False)
    pairs = zip(row, problem.fitted(objective, at.residuals[0]), strict=True)
    predictions = np.concatenate([one.bare(*fitted) for one, fitted in pairs])

    def excess(trial: float) -> float:
        likelihood = Likelihood.joined([one.likelihood() for one in widened(row, trial)])
        return float(likelihood.cost(predictions)) / freedom - 1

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
    return as_poor(result, [of_a_large_added_error(level, _POOR_LEVEL)])

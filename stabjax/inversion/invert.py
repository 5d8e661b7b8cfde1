"""One inversion: the way from `invert` to the kernel begins here.

`ScatteringProblem` makes the model and the likelihood, `driver.search` repeats `irrs.next_round`,
and `uncertainty.verdict.judge` gives the verdict. The model is `model.Solvers`, which calls the
transfer scan for layers, and Numerov's recurrence for smooth potentials.
"""

from collections.abc import Sequence
from functools import partial

from jaxtyping import PRNGKeyArray

from stabjax.base.progress import counting, doing
from stabjax.inversion.added_error import Attempt, Ended, is_automatic, with_added_error
from stabjax.inversion.driver import search
from stabjax.inversion.result import Result
from stabjax.inversion.scattering_problem import (
    DataSets,
    ScatteringProblem,
    as_data_sets,
    require_space,
)
from stabjax.inversion.spaces.base import Space
from stabjax.search.settings import IRRS


def invert(
    key: PRNGKeyArray,
    data: DataSets,
    space: Space,
    method: str | IRRS = "hybrid",
    *,
    tolerance: float | None = None,
    progress: bool | None = None,
    add_error: str | None = None,
) -> Result:
    """The potential in `space` that fits `data` best, and whether the data determines it.

    Args:
        key: The same key gives the same result.
        data: One data set, or a list of them at several energies to be fitted together.
        method: "hybrid", "powell", "gradient", "paper", or an `IRRS` with every setting.
        tolerance: The largest relative uncertainty that is stable; 0.02 in the named methods.
        progress: True shows a bar on standard error, and False nothing. By default a terminal or a
            notebook is told what a long wait is for.
        add_error: "auto" finds the relative error that the stated ones leave unaccounted for, adds
            it to them, and gives it as `result.added_error`.
    """
    sets = as_data_sets(data)
    require_space(space)
    settings = space.settings(method, tolerance)

    with counting(progress, total=settings.max_rounds, unit="round") as advance, doing("inverting"):
        if not is_automatic(add_error):
            return search(key, ScatteringProblem(sets, space), settings, None, advance).solution()  # type: ignore[return-value]

        problems: list[ScatteringProblem] = []

        def search_again(attempts: Sequence[Attempt]) -> list[Ended]:
            ((_, widened, known),) = attempts
            make = (
                problems[-1].with_errors_of if problems else partial(ScatteringProblem, space=space)
            )
            problems.append(make(widened))
            return [Ended.of(search(key, problems[-1], settings, known, advance))]

        return with_added_error([sets], search_again)[0]

"""One inversion: the way from `invert` to the kernel begins here.

`ScatteringProblem` makes the model and the likelihood, `driver.search` repeats `irrs.next_round`,
and `uncertainty.verdict.judge` gives the verdict. The model is `model.Solvers`, which calls the
transfer scan for layers, and Numerov's recurrence for smooth potentials. It takes one such search,
unless errors are to be found or there is a prior; `course` says which further ones.
"""

from collections.abc import Callable

from jaxtyping import PRNGKeyArray

from stabjax.base.progress import counting, doing
from stabjax.inversion.attempts import Attempt, Ended, Row, follow
from stabjax.inversion.course import GivenErrors, Options, course_of, result_of
from stabjax.inversion.driver import one_key, search
from stabjax.inversion.findings import Findings
from stabjax.inversion.priors.choice import GivenPrior
from stabjax.inversion.priors.marginals import Prior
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
    error_model: GivenErrors = None,
    prior: GivenPrior = None,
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
        error_model: "auto" fits each data set's scale, extra scatter and smooth defect, and finds
            its outliers. It is the one to use on measured data. A result's own is taken as it is.
        prior: "systematics", which is centred on a global potential, or a dict of distributions for
            parameters and derived values, as `{"Jv": scipy.stats.norm(370, 20)}`. The data is then
            also inverted alone, as `result.without_prior`.

    Example:
        >>> data = sj.PhaseShifts(sj.phase_shifts(sj.Layers([8.0], [-10.0]), 2.5, 30), k=2.5)
        >>> result = sj.invert(jax.random.key(0), data, sj.LayerSpace(2, 10.0, (-20.0, 0.0)))
        >>> result.verdict, round(result.parameters["q2"], 6)
        ('stable', -10.0)
    """
    sets = as_data_sets(data)
    require_space(space)
    settings, options = space.settings(method, tolerance), Options.of(add_error, error_model, prior)
    with counting(progress, total=settings.max_rounds, unit="round") as advance, doing("inverting"):
        findings, space, prior = found_on_the_host(key, sets, space, settings, options, advance)
        words = tuple(one_key(key).tolist())
        return result_of(findings, sets, space, settings, prior, words).complete()


def found_on_the_host(
    key: PRNGKeyArray,
    data: Row,
    space: Space,
    settings: IRRS,
    options: Options,
    advance: Callable[..., None],
) -> tuple[Findings, Space, Prior | None]:
    """Also the space as it is adapted to the data, and the prior."""
    prior, statistics = options.resolved(data, space)
    problems: list[ScatteringProblem] = []

    def search_once(attempt: Attempt) -> Ended:
        if not problems:
            problems.append(ScatteringProblem(attempt.data, space))
        elif not attempt.heeds_prior:  # or else only the prior has changed
            problems.append(problems[-1].with_errors_of(attempt.data))
        problem = problems[-1].with_prior(prior, is_heeded=attempt.heeds_prior)
        return search(key, problem, settings, attempt.outset, advance).ended

    findings = follow(course_of(data, len(space.names), statistics), search_once)
    return findings, problems[-1].space, prior

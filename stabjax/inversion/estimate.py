"""A whole inversion as a pure function from arrays to arrays."""

import warnings
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int, PRNGKeyArray, PyTree

from stabjax.base.checks import EitherArray, is_traced, require, require_x64
from stabjax.base.programs import is_tracing
from stabjax.base.progress import doing
from stabjax.base.pytree import choose, pytree, replace, static
from stabjax.base.tuning.batching import in_groups
from stabjax.inversion.attempts import Attempt, Ended, Row, follow, for_data
from stabjax.inversion.course import GivenErrors, Options, Statistics, as_fitted, course_of
from stabjax.inversion.driver import one_key, traced_search, with_pinned_methods
from stabjax.inversion.findings import Findings, Summary
from stabjax.inversion.invert import found_on_the_host
from stabjax.inversion.priors.choice import GivenPrior
from stabjax.inversion.scattering_problem import (
    DataSets,
    ScatteringProblem,
    as_data_sets,
    require_space,
)
from stabjax.inversion.spaces.base import Space
from stabjax.report.applicability import model_warnings
from stabjax.scattering.potentials.norms import Potential
from stabjax.search.descent import KeyWords
from stabjax.search.memory import blank_memory
from stabjax.search.objective import Objective
from stabjax.search.settings import IRRS
from stabjax.uncertainty.sensitivity import BestFit, following

Numbers = Float[EitherArray, "*rows"]
Flags = Bool[EitherArray, "*rows"]
Counts = Int[EitherArray, "*rows"]

# Inversions of a quick model that a CPU takes at once, so that they share its lanes.
SIDE_BY_SIDE = 256


@pytree
class Estimate:
    """The numbers of a `Result`, as a pytree of arrays. Those of a batch have a leading axis.

    Attributes:
        parameters: The best fit, by name. Each has the shape of its bounds.
        errors: One standard error of each; infinite where the data does not determine it.
        reliable: False where that error may mislead, as at a bound. Quote the range then.
        low: The least value of each among the fits within the noise, at 95% for all at once.
        high: The greatest.
        potential: The best fit. Layers that are not needed have the radius 0.
        point: The parameters as one vector, in the order of `names`.
        covariance: That vector's.
        chi2: None if the data has no errors.
        misfit: As in a `Result`, like `index`, `uncertainty` and `rounds`.
        stable: The verdict: whether the data determines the potential within the tolerance.
        settled: False if the rounds ran out.
        poor_fit: Whether the best fit misses the data. The numbers may then all be wrong.
        at_bound: Whether it lies on a bound of the space. They may then be wrong too.
        failed: Whether the data was refused. The numbers are then NaN.
        families: How many separate solutions fit the data.
    """

    parameters: dict[str, PyTree]
    errors: dict[str, PyTree]
    reliable: dict[str, PyTree]
    low: dict[str, PyTree]
    high: dict[str, PyTree]
    potential: Potential | None
    point: Float[EitherArray, "*rows parameters"]
    covariance: Float[EitherArray, "*rows parameters parameters"]
    chi2: Numbers | None
    misfit: Numbers
    index: Numbers
    uncertainty: Numbers
    stable: Flags
    settled: Flags
    poor_fit: Flags
    at_bound: Flags
    failed: Flags
    families: Counts
    rounds: Counts
    names: tuple[str, ...] = static()

    @classmethod
    def of(
        cls,
        summary: Summary,
        names: tuple[str, ...],
        by_name: Callable[[EitherArray], dict[str, PyTree]],
        potential: Potential | None,
        has_errors: bool,
    ) -> Self:
        fields: dict[str, Any] = summary._asdict() | {"parameters": summary.point}
        for name in ("parameters", "errors", "reliable", "low", "high"):
            fields[name] = OrderedDict(by_name(fields[name]))  # JAX would sort a dict
        fields["chi2"] = summary.chi2 if has_errors else None
        return cls(**fields, potential=potential, names=names)


def estimate(
    key: PRNGKeyArray,
    data: DataSets,
    space: Space,
    method: str | IRRS = "hybrid",
    *,
    tolerance: float | None = None,
    add_error: str | None = None,
    error_model: GivenErrors = None,
    prior: GivenPrior = None,
) -> Estimate:
    """`invert` as a pure function, for `jit`, `vmap`, `scan`, `shard_map`, `jvp` and `grad`.

    The best fit, its errors, covariance, chi2 and misfit are differentiable in the data, its errors
    and k. The verdict's numbers, the ranges, and the sizes of a fitted error model count as
    constants. Traced data that `invert` would refuse gives an estimate that has `failed`.

    Under a transformation there is one grid, which is converged for the whole space. A smooth space
    needs its own `grid=` if k or its bounds are traced.
    """
    require_x64()
    sets, words = as_data_sets(data), one_key(key)
    require_space(space)
    settings, options = space.settings(method, tolerance), Options.of(add_error, error_model, prior)
    if is_tracing(words, sets, space, settings):
        summary, space, said = _traced(words, sets, space, settings, options)
    else:
        with doing("inverting"):
            found, space, chosen = found_on_the_host(
                key, sets, space, settings, options, lambda **_: None
            )
        summary, said = (
            found.summary(chosen.confining(space) if chosen else space, settings),
            found.warnings,
        )
    for message in (*said, *model_warnings(sets, space)):
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    has_errors = sets[0].error is not None or options.adds_error or options.error_model is not None
    return jax.tree.map(
        jnp.asarray,
        Estimate.of(
            summary, space.names, space.by_name, space.potential(summary.point), has_errors
        ),
    )


class Inversion(NamedTuple):
    """All that a traced inversion takes, beside its key."""

    data: Row
    objective: Objective  # whose likelihood has the right shape, but may be that of other data
    settings: IRRS
    statistics: Statistics

    @classmethod
    def of(
        cls, data: Row, problem: ScatteringProblem, settings: IRRS, statistics: Statistics
    ) -> Self:
        """Without what only labels the data, so that other files and energies compile nothing."""
        objective = problem.rough_objective(settings)
        labels = {"source": ""} | ({} if statistics.fits_errors else {"collision": None})
        bare = tuple(replace(one, **labels) for one in data)
        return cls(bare, objective, with_pinned_methods(settings, objective), statistics)

    def objective_for(self, data: Row, heeds_prior: bool) -> Objective:
        objective, prior = for_data(self.objective, data, self.settings), self.statistics.prior
        return objective if prior is None else prior.added_to(objective, is_heeded=heeds_prior)

    def run(self, words: KeyWords, is_wanted: EitherArray) -> tuple[Findings, Summary]:
        """Under `vmap`, only quick models without a covariance gain by running side by side."""
        is_heavy = (
            self.objective.pace.is_costly or self.objective.likelihood.correlating is not None
        )
        size = 1 if is_heavy or self.statistics.fits_errors else SIDE_BY_SIDE
        return in_groups(_inverted, size, is_wanted, self, words, is_wanted)


def _inverted(
    inversion: Inversion, words: KeyWords, is_wanted: EitherArray
) -> tuple[Findings, Summary]:
    data, _, settings, statistics = inversion
    is_sound = (
        is_wanted & inversion.objective_for(statistics.first_data(data), False).likelihood.is_sound
    )
    for one in data:
        is_sound &= (one.k > 0) & (one.error is None or (one.error > 0).all())

    def search(attempt: Attempt) -> Ended:
        objective = inversion.objective_for(attempt.data, attempt.heeds_prior)
        memory = blank_memory(objective, settings, attempt.outset)
        return Ended(
            objective, settings, traced_search(words, objective, settings, memory, is_sound)
        )

    unknowns = len(inversion.objective.lower)
    findings = follow(course_of(data, unknowns, statistics), search)
    summary = findings.summary(
        inversion.objective_for(statistics.first_data(data), True).domain, settings
    )
    has_a_fit = is_sound & jnp.isfinite(findings.verdict.solutions.costs[0])
    return findings, choose(has_a_fit, summary, Summary.of_a_failure(unknowns))


def _traced(
    words: KeyWords, data: Row, space: Space, settings: IRRS, options: Options
) -> tuple[Summary, Space, tuple[str, ...]]:
    require(
        options.error_model is None
        or not is_traced([getattr(one, "angles", None) for one in data]),
        "an error model is laid out over the angles, so those cannot be traced; close over them.",
    )
    _, statistics = options.resolved(data, space)
    problem = ScatteringProblem.for_tracing(statistics.first_data(data), space)
    inversion = Inversion.of(data, problem, settings, statistics)
    findings, summary = lax.stop_gradient(inversion).run(words, np.array(True))

    fitted = as_fitted(inversion.data, findings.errors, findings.added_error)
    best = BestFit(*(getattr(summary, name) for name in BestFit._fields))
    best = following(best, inversion.objective_for(fitted, True))
    return summary._replace(**best._asdict()), problem.space, problem.warnings

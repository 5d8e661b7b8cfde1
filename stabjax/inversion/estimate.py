"""A whole inversion as a pure function from arrays to arrays."""

import warnings
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int, PRNGKeyArray, PyTree

from stabjax.base.checks import is_traced, require, require_x64
from stabjax.base.progress import doing
from stabjax.base.pytree import Array, pytree, replace, static
from stabjax.base.tuning.batching import in_turn
from stabjax.base.tuning.derivatives import without_a_derivative
from stabjax.base.tuning.tracing import is_tracing
from stabjax.inversion.applicability import model_warnings
from stabjax.inversion.data.base import Row, for_data
from stabjax.inversion.driver import NO_FINITE_VALUE, one_key
from stabjax.inversion.findings import Summary
from stabjax.inversion.invert import found_on_the_host
from stabjax.inversion.options import GivenErrors, Options, Plan, as_fitted
from stabjax.inversion.priors.systematics import GivenPrior
from stabjax.inversion.problem import AbstractProblem, Problem
from stabjax.inversion.scattering_problem import (
    DataSets,
    ScatteringProblem,
    as_data_sets,
    require_space,
)
from stabjax.inversion.spaces.base import Space
from stabjax.inversion.stages import Driver, checked, findings_of, first_stage
from stabjax.scattering.potentials.norms import Potential
from stabjax.search.descent import KeyWords, with_traced_methods
from stabjax.search.objective import Objective
from stabjax.search.settings import IRRS
from stabjax.uncertainty.sensitivity import BestFit, following

Numbers = Float[Array, "*rows"]
Flags = Bool[Array, "*rows"]
Counts = Int[Array, "*rows"]


@pytree
class Estimate:
    """The numbers of a `Result`, as a pytree of arrays. Those of a batch have a leading axis.

    Attributes:
        parameters: The best fit, by name. Each has the shape of its bounds.
        errors: One standard error of each; infinite where the data does not determine it.
        reliable: False where that error may mislead, as at a bound. Quote the range then.
        low: The least value of each among the fits within the noise, at 95% for all at once.
        high: The greatest.
        potential: The best fit; None for a `Problem`. Layers that are not needed have the radius 0.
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
    point: Float[Array, "*rows parameters"]
    covariance: Float[Array, "*rows parameters parameters"]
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
        by_name: Callable[[Array], dict[str, PyTree]],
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
    data: DataSets | AbstractProblem,
    space: Space | str | IRRS | None = None,
    method: str | IRRS = "hybrid",
    *,
    tolerance: float | None = None,
    add_error: str | None = None,
    error_model: GivenErrors = None,
    prior: GivenPrior = None,
) -> Estimate:
    """`invert` as a pure function, for `jit`, `vmap`, `scan`, `shard_map`, `jvp` and `grad`.

    `estimate(key, problem, method)` does the same for `solve`.

    The best fit, its errors, covariance, chi2 and misfit are differentiable in the data, its errors
    and k. A fitted error model counts as a constant. `uncertainty`, `index`, `low` and `high` have
    no derivative: asking `grad` for one raises, and `jvp` gives NaN.
    Traced data that `invert` would refuse gives an estimate that has `failed`.

    Under a transformation there is one grid, which is converged for the whole space. A smooth space
    needs its own `grid=` if k or its bounds are traced.
    """
    require_x64()
    words, options = one_key(key), Options.of(add_error, error_model, prior)
    if isinstance(data, AbstractProblem):
        method, space = method_beside_a_problem(space, method, options), None
    if isinstance(data, ScatteringProblem):
        options, space = options._replace(prior=data.prior), data.space
        data = data.data
    elif isinstance(data, Problem):
        return _of_a_problem(words, data, data.settings(method, tolerance))
    sets, space = as_data_sets(data), require_space(space)  # type: ignore[arg-type]
    settings = space.settings_on(sets, method, tolerance)
    require(
        options.error_model is None
        or not is_traced([getattr(one, "angles", None) for one in sets]),
        "an error model is laid out over the angles, so those cannot be traced; close over them.",
    )
    chosen, plan = options.resolved(sets, space, settings)
    if is_tracing(words, sets, space, settings):
        problem = ScatteringProblem.for_tracing(plan.first_data(sets), space)
        summary, said = _traced(words, sets, problem, plan), problem.warnings
    else:
        with doing("inverting"):
            problem = ScatteringProblem(plan.first_data(sets), space)
            found = found_on_the_host(words, sets, problem, plan)
        summary = found.summary(chosen.confining(space) if chosen else space, settings)
        summary, said = jax.device_get(summary), found.warnings
    space = problem.space
    for message in (*said, *model_warnings(sets, space)):
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    has_errors = sets[0].error is not None or options.adds_error or options.error_model is not None
    return jax.tree.map(
        jnp.asarray,
        Estimate.of(
            summary, space.names, space.by_name, space.potential(summary.point), has_errors
        ),
    )


def method_beside_a_problem(third: object, method: str | IRRS, options: Options) -> str | IRRS:
    """A problem holds its data and its space, so the method may come in the place of the space."""
    require(
        isinstance(third, str | IRRS | None) and not any(options),
        "a problem already holds its bounds and its errors; give only a method beside it.",
    )
    return third or method  # type: ignore[return-value]


def _of_a_problem(key: KeyWords, problem: Problem, settings: IRRS) -> Estimate:
    problem, plan = problem.frozen(), Plan(settings)
    require(
        np.ndim(problem.box.lower) == 1, "these are several problems; use vmap or invert_batch."
    )
    if is_tracing(key, problem, settings):
        summary = _traced(key, (), problem, plan)
    else:
        objective = problem.objective(settings)
        with doing("searching"):
            plan = Plan(with_traced_methods(settings, objective))
            summary = jax.device_get(_inverted(plan, key, (), objective)[0])
        require(not summary.failed, NO_FINITE_VALUE)
    found = Estimate.of(summary, problem.box.names, problem.box.by_name, None, problem.has_errors)
    return jax.tree.map(jnp.asarray, found)


def _traced(key: KeyWords, data: Row, problem: AbstractProblem, plan: Plan) -> Summary:
    objective = problem.search_objective(plan.settings)
    plan = replace(plan, settings=with_traced_methods(plan.settings, objective))
    constants = lax.stop_gradient((plan, key, unlabelled(data, plan), objective))
    summary, *errors = in_turn(_inverted, *constants)

    # The NaN of a failed row must not reach the derivative of anything that rows share.
    data, objective = jax.tree.map(
        lambda a: jnp.where(summary.failed, lax.stop_gradient(a), a) if is_traced(a) else a,
        (data, objective),
    )
    if data:
        objective = for_data(objective, as_fitted(data, *errors), plan.settings.periodic)
    objective = objective if plan.prior is None else plan.prior.added_to(objective)
    best = BestFit(*(getattr(summary, name) for name in BestFit._fields))
    others = {name: getattr(summary, name) for name in ("uncertainty", "index", "low", "high")}
    best = following(best, objective)
    return summary._replace(**best._asdict(), **without_a_derivative(others, best.point))


def _inverted(plan: Plan, key: KeyWords, data: Row, objective: Objective) -> tuple[Any, ...]:
    """The summary, with any error model and added error."""
    found = findings_of(Driver(plan), checked(first_stage(plan, key, data, objective)))
    domain = objective.domain if plan.prior is None else plan.prior.added_to(objective).domain
    return found.summary(domain, plan.settings), found.errors, found.added_error


def unlabelled(data: Row, plan: Plan) -> Row:
    """Without what only labels the data, so that other files and energies compile nothing."""
    labels = {"source": ""} | ({} if plan.fits_errors else {"collision": None})
    return tuple(replace(one, **labels) for one in data)

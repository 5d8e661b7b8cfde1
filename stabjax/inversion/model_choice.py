"""How rich a potential the data supports: the number of layers, or of a spline's knots."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal

from jaxtyping import PRNGKeyArray

from stabjax.base.checks import require
from stabjax.base.pytree import replace
from stabjax.inversion.errors.added import stating
from stabjax.inversion.invert import invert
from stabjax.inversion.options import GivenErrors
from stabjax.inversion.priors.marginals import MOMENTS
from stabjax.inversion.priors.systematics import GivenPrior
from stabjax.inversion.provenance import require_same_functions
from stabjax.inversion.result import KnotEvidence, LayerEvidence, Result, require_fit
from stabjax.inversion.scattering_problem import DataSets
from stabjax.inversion.spaces.base import Space
from stabjax.inversion.spaces.layers import LayerSpace
from stabjax.inversion.spaces.spline import SplineSpace
from stabjax.search.additions import EXACT_MISFIT
from stabjax.search.objective import chi2_quantile
from stabjax.search.settings import IRRS
from stabjax.uncertainty.verdict import POOR_FIT

# Each number of knots is a program to compile, so they grow by about half.
_KNOTS = (4, 6, 8, 12, 18, 27)
_MOST_KNOTS_UNASKED = 12


def choose_layers(
    key: PRNGKeyArray,
    data: DataSets,
    space: LayerSpace,
    method: str | IRRS = "hybrid",
    *,
    tolerance: float | None = None,
    progress: bool | None = None,
    error_model: GivenErrors = None,
    prior: GivenPrior = None,
) -> Result:
    """`invert` with the fewest layers that the data supports, up to `space.layers`.

    A number of layers is enough if no larger number that was tried fits better than chance allows
    for its added parameters. The result's `evidence` has a row for each. Its uncertainty is that
    among potentials of the chosen number of layers.
    """
    require(isinstance(space, LayerSpace), "only a LayerSpace has a number of layers to choose.")
    counts = range(1, space.layers + 1)
    fit = partial(invert, key, data, method=method, tolerance=tolerance, progress=progress)
    return _simplest(
        partial(fit, prior=prior), space.with_layers, counts, LayerEvidence, error_model
    )


def choose_knots(
    key: PRNGKeyArray,
    data: DataSets,
    space: SplineSpace,
    method: str | IRRS = "hybrid",
    *,
    tolerance: float | None = None,
    progress: bool | None = None,
    error_model: GivenErrors = None,
    prior: GivenPrior = None,
) -> Result:
    """`invert` with the fewest knots that the data supports, up to `space.knots`.

    A number of knots is enough if no larger number that was tried fits better than chance allows
    for its added parameters. The result's `evidence` has a row for each. Its uncertainty and band
    are those among splines of the chosen number of knots.
    """
    require(isinstance(space, SplineSpace), "only a SplineSpace has a number of knots to choose.")

    def with_knots(count: int) -> SplineSpace:
        return space if count == space.knots else space.with_knots(count)

    counts = [*(n for n in _KNOTS if n < space.knots), space.knots]
    fit = partial(invert, key, data, method=method, tolerance=tolerance, progress=progress)
    return _simplest(partial(fit, prior=prior), with_knots, counts, KnotEvidence, error_model)


def shape_free(
    key: PRNGKeyArray,
    result: Result,
    knots: int | Literal["auto"] = 8,
    radius: float | None = None,
    method: str | IRRS = "hybrid",
    *,
    tolerance: float | None = None,
    progress: bool | None = None,
) -> Result:
    """Fit a result's data again in a `SplineSpace`, starting from each of its families.

    With `knots="auto"`, `choose_knots` takes from 4 to 12. `radius` is the last knot's, in the
    result's unit of length. The errors are the result's, and so is a prior on derived values.
    """
    require(isinstance(result, Result), "give the Result of a fit with a formula, to begin from.")
    require_fit(result, "begin from")
    require_same_functions(result)
    space = SplineSpace(result, _MOST_KNOTS_UNASKED if knots == "auto" else knots, radius)
    search = choose_knots if knots == "auto" else invert
    prior, dropped = _carried_over(result)
    options = {"tolerance": tolerance, "progress": progress, "error_model": result.error_model}
    found = search(key, result.data, space, method, prior=prior, **options)  # type: ignore[arg-type]
    warnings = [of_a_dropped_prior(dropped)] if dropped else []
    return stating(result.added_error, replace(found, warnings=(*found.warnings, *warnings)))


def _carried_over(result: Result) -> tuple[GivenPrior, list[str]]:
    """What a spline can have of a result's prior, and the names of the rest."""
    if result.prior is None or result.prior.source:
        return result.prior and "systematics", []
    own = result.prior.marginals
    kept = {name: own[name] for name in MOMENTS if name in own and name not in result.parameters}
    return kept, [name for name in own if name not in kept]


def _simplest(
    fit: Callable[..., Result],
    space_of: Callable[[int], Space],
    counts: Sequence[int],
    evidence: type[LayerEvidence | KnotEvidence],
    error_model: GivenErrors,
) -> Result:
    """The first of ever richer fits that no later one betters."""
    if error_model == "auto":  # the faults of too simple a space are not the data's
        error_model = fit(space_of(counts[-1]), error_model=error_model).error_model
    results: list[Result] = []
    for count in counts:
        result = fit(space_of(count), error_model=error_model)
        if results and result.noise is None:
            break  # with as many unknowns as data and no errors, any fit is exact and shows nothing
        results.append(result)
        if results[1:] and _explains_the_data(results[-2]) and _is_enough(results[-2], result):
            break

    enough = [all(_is_enough(one, r) for r in results[n + 1 :]) for n, one in enumerate(results)]
    rows = tuple(
        evidence(count, one.misfit, one.chi2, one.uncertainty, one.verdict, sufficient)
        for count, one, sufficient in zip(counts, results, enough, strict=False)
    )
    chosen = results[enough.index(True)]
    warnings = chosen.warnings
    if chosen is results[-1] and not _explains_the_data(chosen):
        warnings += (of_the_largest_size(counts[len(results) - 1], evidence.counts),)
    return dataclasses.replace(chosen, evidence=rows, warnings=warnings)


def _is_enough(result: Result, richer: Result) -> bool:
    """The likelihood-ratio test at 95%, in the richer fit's noise."""
    if POOR_FIT in result.caveats and POOR_FIT not in richer.caveats:
        return False
    if result.noise is None or richer.noise is None:
        return True
    added, unknowns = richer.space.degrees_beyond(result.space), len(richer.parameters)
    by_chance = richer.noise.allowance * chi2_quantile(added) / chi2_quantile(unknowns)
    return bool(result.noise.cost - richer.noise.cost <= by_chance)


def _explains_the_data(result: Result) -> bool:
    """Whether so little is left over that a far richer space could not fit clearly better."""
    if result.chi2 is None:
        return result.misfit < EXACT_MISFIT
    freedom = max(result.freedom, 1)
    return result.chi2 < freedom + 2 * (2 * freedom) ** 0.5


def of_the_largest_size(count: int, noun: str) -> str:
    return f"No more than {count} {noun} were tried, and more may fit better."


def of_a_dropped_prior(names: Sequence[str]) -> str:
    return (
        f"A spline has no {', '.join(names)}, so that prior was left out. One on Jv, Jw or an rms "
        "radius is kept."
    )

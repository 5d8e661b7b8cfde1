"""`sample`: from a result to its posterior."""

import dataclasses
import math
import warnings
from importlib.util import find_spec
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from stabjax.analysis.posterior.integration import Evidence, integrate
from stabjax.analysis.posterior.mixture import Mixture, Points, Values, effective_count
from stabjax.analysis.posterior.modes import Floors, basins, cover, distances
from stabjax.analysis.posterior.normal import normal_draws
from stabjax.analysis.posterior.target import (
    SampledPrior,
    Target,
    UserPrior,
    Weighting,
    density_of,
    resolved,
)
from stabjax.base.checks import InputError, is_traced, load_extra, require, require_x64, whole
from stabjax.base.compiled import jitted
from stabjax.base.progress import counting, doing
from stabjax.base.pytree import Array
from stabjax.inversion.driver import key_data
from stabjax.inversion.posterior import Posterior
from stabjax.inversion.problem import AbstractProblem
from stabjax.inversion.provenance import problem_of
from stabjax.inversion.result import Result, of_points
from stabjax.inversion.scattering_problem import ScatteringProblem
from stabjax.inversion.solution import Solution
from stabjax.inversion.spaces.layers import LayerSpace
from stabjax.search.domain import Domain, Point
from stabjax.search.objective import Objective
from stabjax.uncertainty.verdict import AT_A_BOUND, POOR_FIT, Status

MOST_DRAWS = 100_000
# However few draws are asked for, this many effective ones give each weight to about 0.01.
_LEAST_EFFECTIVE = 2000
_PRIOR_DRAWS = 1024
# The share of draws that may lie where the solver's grid was not checked.
_STRAYS = 0.01


def require_samplers() -> None:
    """Raise an ImportError with the cure, unless the extra `posterior` is installed."""
    for module in ("arviz", "blackjax"):
        if find_spec(module) is None:
            load_extra(module, "posterior")


def sample(
    key: PRNGKeyArray,
    result: Solution,
    draws: int = 4000,
    *,
    prior: UserPrior = None,
    progress: bool | None = None,
) -> Posterior:
    """Draws from the posterior over all of a result's families, with their weights and evidence.

    The likelihood is exp(-chi2 / 2), with the errors of the fit. Without errors, the level of the
    noise is unknown and is integrated out. Draws that cannot be trusted come with a warning.
    A large global fit is drawn from its normal approximation, which is checked against the data.

    Args:
        key: The same key gives the same draws.
        result: From `invert`, `solve` or `load`, or one row of a batch.
        prior: By default that of the fit, or else flat in the box, which "none" asks for. It may be
            what `invert` takes, as `{"V": scipy.stats.norm(120, 20)}`; or a JAX function from a
            dict of all parameters to their log density. It is cut to the box and normalised there.
        progress: Count the model's evaluations on standard error.
    """
    bits, draws = key_data(key), whole("draws", draws, 1, MOST_DRAWS)
    _check(bits, result)
    random = np.random.default_rng(bits)
    if isinstance(result, Result) and result.is_large:
        require(
            prior is None, "the draws of a global fit have its own prior; invert with the other."
        )
        posterior = normal_draws(random, result, draws)
    else:
        posterior = _weighted_draws(random, result, draws, prior, progress)
    if not posterior.trusted:
        warnings.warn(f"Do not trust these draws. {' '.join(posterior.doubts)}", stacklevel=2)
    return posterior


def _weighted_draws(
    random: np.random.Generator,
    result: Solution,
    draws: int,
    prior: UserPrior,
    progress: bool | None,
) -> Posterior:
    require_samplers()
    problem = _problem(result)
    best = np.array([list(family.parameters.values()) for family in result.families])
    reached = [family.points for family in result.families if family.points is not None]
    fits = np.vstack([best, *reached])
    domain = (
        problem.space
        if isinstance(problem, ScatteringProblem)
        else _objective(problem, result, best).domain
    )
    given = getattr(result, "prior", None) if prior is None else prior
    known, description = resolved(given, getattr(result, "data", ()), domain)

    with counting(progress, total=0, unit=" evaluations") as advance, doing("sampling"):

        def run(objective: Objective) -> Posterior:
            weighting = Weighting.of(objective, result)
            target = Target(density_of(known, objective.domain), weighting, advance)
            return _sampled(random, target, result, fits, draws)

        # A solver's grid is converged only near the points that it is given: first the fits, and
        # then also the draws, if a prior or a wide mode has taken them elsewhere.
        objective = _objective(problem, result, np.vstack([best, _extremes(fits)]))
        posterior = run(objective)
        if _share_beyond(posterior.points, fits) > _STRAYS:
            near = np.vstack([best, _extremes(fits), _extremes(posterior.points)])
            finer = _objective(problem, result, near)
            if finer != objective:
                posterior = run(finer)
        derived = (
            of_points(posterior.points, result.space, result.data[0])
            if isinstance(result, Result)
            else {}
        )
        return dataclasses.replace(posterior, prior=description, derived=derived)


def _check(bits: Any, result: Solution) -> None:
    require_x64()
    require(not is_traced(bits) and bits.ndim == 1, "sample takes one key, and cannot be traced.")
    require(
        isinstance(result, Solution),
        "sample takes one result, of invert or solve; for a batch, sample each of its rows.",
    )
    if result.status == Status.FAILED:
        raise InputError(f"this row has no posterior, as it failed: {' '.join(result.warnings)}")
    require(
        result.noise is not None,
        "there are too few data to estimate their noise, so there is no likelihood; give them "
        "errors, or a noise level with add_error.",
    )


def _problem(result: Solution) -> AbstractProblem:
    if isinstance(result, Result):
        return problem_of(result).with_prior(None)  # the target has the prior
    return result.own_problem()


def _objective(problem: AbstractProblem, result: Solution, near: Points) -> Objective:
    return problem.refined(near).objective(result.settings)


def _extremes(points: Points) -> Points:
    """Those of the points at which some parameter is least or greatest."""
    return points[np.unique([points.argmin(axis=0), points.argmax(axis=0)])]


def _share_beyond(points: Points, fits: Points) -> float:
    """The share of the points that lie well outside the ranges of the fits."""
    low, high = fits.min(axis=0), fits.max(axis=0)
    return float(np.mean(np.any(np.abs(points - (low + high) / 2) > 0.75 * (high - low), axis=1)))


def _sampled(
    random: np.random.Generator, target: Target, result: Solution, fits: Points, draws: int
) -> Posterior:
    """`fits` begins with the best point of each family."""
    domain = target.prior.domain
    known = target.prior.shares(fits)
    families = known[: len(result.families)]
    volume, before = _prior_alone(random, target.prior)
    first = cover(random, target, families, known, before)
    guard = first.joined(volume.mixture, 0.25)
    integral = integrate(random, target, first, guard, max(draws, _LEAST_EFFECTIVE))

    modes = basins(target, families, integral.points[_resampled(random, integral.weights, 256)])
    probe = modes.nearest(integral.mixture, integral.points)
    family, chosen = modes.family[probe], _resampled(random, integral.weights, draws)
    shares = np.bincount(probe, integral.weights, len(modes.probes))
    points = integral.points[chosen]
    return Posterior(
        samples=dict(zip(domain.names, np.array(target.prior.point(points).T), strict=True)),
        family=family[chosen],
        chi2=target.cost(points),
        family_weights=np.bincount(family, integral.weights, len(families)),
        log_evidence=integral.log_value - volume.log_value,
        log_evidence_error=math.hypot(integral.error, volume.error),
        ess=min(effective_count(np.bincount(chosen)), integral.ess),
        pareto_k=integral.pareto_k,
        evaluations=target.evaluations,
        method=integral.method,
        doubts=integral.doubts + tuple(f"Of the prior alone: {text}" for text in volume.doubts),
        notes=remarks(
            getattr(result, "without_prior", None) or result, target, modes.floors, shares
        ),
    )


def _prior_alone(random: np.random.Generator, prior: SampledPrior) -> tuple[Evidence, Points]:
    """The integral of the prior, by which the evidence is divided, and some draws of it."""
    target, outline, domain = Target(prior, None), prior.outline(), prior.domain
    layered = isinstance(domain, LayerSpace)
    uniform = target.projected(random.uniform(size=(_PRIOR_DRAWS, len(domain.names))))
    if layered:  # sorted radii fill a corner of the box, which an outline of the box would miss
        spread = np.linalg.cholesky(np.cov(uniform.T))
        outline = outline.joined(Mixture.straight(uniform.mean(axis=0)[None], spread[None]), 0.5)
    if prior.is_flat and (layered or not len(domain.margins(domain.lower))):
        # Of the n! orders of n radii, one is admissible.
        log_volume = -math.lgamma(domain.layers + 1) if isinstance(domain, LayerSpace) else 0.0
        even = np.full(len(uniform), 1 / len(uniform))
        return Evidence(uniform, even, log_volume, 0.0, len(even), None, outline, "exact"), uniform
    integral = integrate(random, target, outline, outline, 4 * _LEAST_EFFECTIVE)
    return integral, integral.points[_resampled(random, integral.weights, _PRIOR_DRAWS)]


def _resampled(random: np.random.Generator, weights: np.ndarray, count: int) -> np.ndarray:
    """The places of `count` draws of equal weight, in random order, with the fewest repeats."""
    ladder = (random.uniform() + np.arange(count)) / count
    return random.permutation(
        np.minimum(np.searchsorted(np.cumsum(weights), ladder), len(weights) - 1)
    )


# What a reader should know of a posterior whose draws are sound.

# A share of the posterior that would show in the families' weights.
_NOTICEABLE = 0.02
# The verdict's profiles stop a little short of the ends of a mode.
_BEYOND = 1.25
# A factor on the errors that shows in two digits.
_TOO_NARROW = 1.05


def remarks(result: Solution, target: Target, floors: Floors, shares: Values) -> tuple[str, ...]:
    """`shares` are the parts of the posterior that descend to each of `floors`."""
    noise, notes = result.noise, []
    assert noise is not None
    if noise.source == "residuals":
        notes.append(
            "The data has no errors, so the level of its noise was integrated out. Compare the "
            "evidence only with that of another model of the same data."
        )
    elif POOR_FIT in result.caveats and noise.level < _TOO_NARROW:  # an added error hides it
        notes.append("The fit is poor, so the whole posterior may be far from the truth.")
    elif POOR_FIT in result.caveats:
        notes.append(
            f"The fit is poor, and the posterior takes the errors as stated, so it is about "
            f"{noise.level:.2g} times too narrow and its weights are too sure. Add to the errors."
        )
    if AT_A_BOUND in result.caveats:
        notes.append("The best fit presses on a bound, so the box shapes the posterior.")
    if result.status == Status.EXHAUSTED:
        notes.append("The search did not settle, and a valley that it missed may be missing here.")

    def place(n: int) -> str:
        values = zip(result.parameters, target.prior.point(floors.points[n]), strict=True)
        return ", ".join(f"{name} = {value:.4g}" for name, value in values)

    lowest = int(np.argmin(floors.costs))
    if floors.costs[lowest] < noise.cost - noise.level**2:
        notes.append(
            f"Sampling found a better fit than the search, with {floors.costs[lowest]:.4g} for "
            f"{noise.cost:.4g} as its sum of squares: {place(lowest)}. Search again."
        )
    # A floor is in no family if it fits too badly, or lies beyond all that the verdict reached.
    size = _norm(target.prior.domain, result.point)
    reach = _BEYOND * result.uncertainty * float(size)
    stray = floors.costs > noise.cost + noise.allowance
    stray |= distances(target, floors.points, floors.points[:1])[:, 0] > reach
    if shares @ stray > _NOTICEABLE:
        notes.append(
            f"About {shares @ stray:.0%} of the posterior lies in valleys that are not among the "
            f"families, as around {place(int(np.argmax(shares * stray)))}. Each is counted with "
            "the family nearest to it."
        )
    return tuple(notes)


@jitted
def _norm(domain: Domain, point: Point) -> Array:
    return domain.norm(point)

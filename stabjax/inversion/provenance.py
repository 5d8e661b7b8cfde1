"""Whether a user's functions are still those that a result was fitted with.

A result holds a function by reference, and a file holds only its name. Since the fit, a constant
that it reads may have changed, or `load` may have been given another function.
"""

import jax
import numpy as np

from stabjax.base.checks import InputError
from stabjax.base.functions import is_fixed
from stabjax.inversion.result import Result
from stabjax.inversion.scattering_problem import ScatteringProblem
from stabjax.inversion.spaces.quadrature import sampled
from stabjax.scattering.potentials.norms import Potential
from stabjax.scattering.potentials.tails import Tail
from stabjax.search.evaluation import Evaluator

# Another machine's rounding changes a curve by far less than this share of its usual size.
_ROUNDING = 1e-8
# Two converged grids differ by far less than this share of the data, and than half its noise.
_GRID_ERROR, _OF_THE_NOISE = 1e-4, 0.5


def problem_of(result: Result) -> ScatteringProblem:
    """The problem that `result` solved, for whatever is to follow from it."""
    require_same_functions(result)
    return ScatteringProblem(result._weighted, result.space).with_prior(result.prior)


def require_same_functions(result: Result, *, where_present: bool = False) -> None:
    """With `where_present`, it is no error that a loaded result lacks its functions."""
    try:
        is_same = not result.families or _is_same(result)
    except InputError:
        if where_present:
            return
        raise
    if not is_same:
        raise InputError(
            "a function of this result's potential or tail no longer gives what it gave in the "
            "fit; give `load` the function that was fitted, with the constants that it read then, "
            "or invert again."
        )


def _is_same(result: Result) -> bool:
    """The saved curves show a potential. Only the fit shows a tail, or a model's other energies."""
    space = result.space
    has_a_model = not is_fixed(getattr(space, "model", None))
    has_unseen = has_a_model or any(isinstance(tail, Tail) for tail in space.tail)
    with jax.enable_x64(True):
        potential = space.potential(result.point)
        is_ours = is_fixed(jax.tree.structure(potential)) and not has_a_model
        if not (is_ours or _has_its_curves(result, potential)):
            return False
        return not has_unseen or _has_its_fit(result)


def _has_its_curves(result: Result, potential: Potential) -> bool:
    best, radii = result.families[0], np.asarray(result.radii)
    for now, then in zip(
        sampled(potential, radii), (best.curve, best.spin_orbit_curve), strict=False
    ):
        then = np.asarray(then)
        sizes = abs(then[np.isfinite(then)])
        least = _ROUNDING * np.quantile(sizes, 0.9) if sizes.size else 0.0
        if not np.allclose(now, then, rtol=_ROUNDING, atol=least, equal_nan=True):
            return False
    return True


def _has_its_fit(result: Result) -> bool:
    problem = ScatteringProblem(result._weighted, result.space, near=result.point)
    objective = problem.objective(result.settings)
    now = Evaluator(objective).linearized(result.point[None], with_values=False).residuals[0]
    fits = [
        one.bare(fit, factor)
        for one, fit, factor in zip(problem.data, result.fit, result.normalization, strict=True)
    ]
    then = np.concatenate([*fits, np.ones(len(now) - sum(map(len, fits)))])
    change = now - objective.likelihood.residuals(then)
    noise = result.noise.level if result.noise else 0.0
    is_slight = objective.misfit(change) < _GRID_ERROR**2
    return bool(is_slight or np.linalg.norm(change) < _OF_THE_NOISE * noise)

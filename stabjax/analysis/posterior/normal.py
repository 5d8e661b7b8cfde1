"""Draws for a large global fit, from the normal approximation, with a check against the model."""

import numpy as np

from stabjax.analysis.normal import independent_steps
from stabjax.base.checks import require
from stabjax.base.progress import doing
from stabjax.inversion.posterior import Posterior
from stabjax.inversion.provenance import problem_of
from stabjax.inversion.result import Result
from stabjax.search.objective import fits_at

_CHECKED = 40  # draws, at which all the data is solved for
# The draws are doubted if they raise chi2 by this factor more, or less, than the parabola says.
_TOO_FAR = 1.5
_MOST_TRIES = 100  # for each draw that lies in the box


def normal_draws(random: np.random.Generator, result: Result, draws: int) -> Posterior:
    steps, box = (
        independent_steps(result),
        result.prior.confining(result.space) if result.prior else result.space,
    )
    deviates = np.zeros((0, len(steps)))
    for _ in range(_MOST_TRIES):
        if len(deviates) < draws:
            new = random.normal(size=(max(draws, _CHECKED), len(steps)))
            points = result.point + new @ steps
            deviates = np.vstack(
                [deviates, new[((points >= box.lower) & (points <= box.upper)).all(axis=1)]]
            )
    require(
        len(deviates) >= draws,
        "this fit presses on its bounds, so no normal distribution describes it; widen the bounds, "
        "or fit with a prior.",
    )
    assert result.noise is not None
    points, rises = (
        result.point + deviates @ steps,
        result.noise.level**2 * np.sum(deviates**2, axis=1),
    )
    with doing("checking the draws against the data"):
        objective = problem_of(result).objective(result.settings)
        costs = fits_at(objective, np.vstack([result.point, points[:_CHECKED]])).cost
    true, expected = np.mean(costs[1:] - costs[0]), np.mean(rises[:_CHECKED])
    check = (
        f"At {len(costs) - 1} of the draws the model raises chi2 by {true:.3g} on average, where "
        f"the normal approximation says {expected:.3g}."
    )
    is_sound = 1 / _TOO_FAR < true / expected < _TOO_FAR
    cure = f"{check} Fix the coefficients that the data leaves open, or give them a narrower prior."
    return Posterior(
        samples=dict(zip(result.space.names, points[:draws].T, strict=True)),
        family=np.zeros(draws, int),
        chi2=result.noise.cost + rises[:draws],
        family_weights=1.0 * (np.arange(len(result.families)) == 0),
        log_evidence=np.nan,
        log_evidence_error=np.nan,
        ess=float(draws),
        evaluations=len(costs),
        method="the normal approximation",
        prior=result.prior.origin if result.prior else "flat in the box",
        doubts=(cure,) * (not is_sound),
        notes=(check,) * bool(is_sound),
    )

"""From a first mixture to draws of the target and its integral, by the cheapest sound means."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from stabjax.analysis.posterior.mixture import Mixture, Points, Values, effective_count, refitted
from stabjax.analysis.posterior.target import Target, Weighted, weigh
from stabjax.analysis.posterior.tempering import RUNS, Tempered, temper
from stabjax.base.checks import load_extra

# Above this, importance weights have too heavy a tail (Vehtari et al., JMLR 25, 72, 2024).
SOUND_K = 0.7
# No one draw may stand for more of the posterior than this.
_HEAVIEST = 0.003
# The share of every draw that stays with the first mixture, lest a fit lose a mode for good.
_GUARD = 0.08
_LEAST_ROUNDS, _MOST_ROUNDS = 3, 16
# With fewer effective draws than this for each evaluation, moving draws is cheaper than weighing.
_HOPELESS = 0.015
_PARTICLES = 2048
# How many stages each pass of tempering keeps. It starts from a mixture fitted to the pass before.
_STAGES = (3, 4, 10)
# What tempered runs must reach. ArviZ advises 400 effective draws.
_LEAST_ESS, _MOST_R_HAT, _MOST_ERROR = 400, 1.02, 0.1


class Evidence(NamedTuple):
    points: Points
    weights: Values
    log_value: float
    error: float  # of `log_value`
    ess: float
    pareto_k: float | None
    mixture: Mixture
    method: str
    doubts: tuple[str, ...] = ()


def integrate(
    random: np.random.Generator, target: Target, first: Mixture, guard: Mixture, wanted: int
) -> Evidence:
    """Aim at `wanted` effective draws. Weights do if they can, and else the draws are moved."""
    mixture, earlier = first.joined(guard, _GUARD), None
    points = np.zeros((0, first.centres.shape[1]))
    for stages in _STAGES:
        mixture, weighed = _by_weights(random, target, mixture, guard, points, wanted)
        if isinstance(weighed, Evidence):
            return weighed
        runs = temper(random, target, mixture, max(wanted // 2, _PARTICLES), stages)
        points = np.concatenate(runs.points)
        for _ in range(3):
            mixture = refitted(random, mixture, points, np.ones(len(points)))
        mixture = mixture.joined(guard, _GUARD)
        earlier = latest = _from_runs(runs, earlier, weighed, mixture)
        if not latest.doubts and latest.ess >= wanted / 2:
            break
    return latest


def _by_weights(
    random: np.random.Generator,
    target: Target,
    mixture: Mixture,
    guard: Mixture,
    points: Points,
    wanted: int,
) -> tuple[Mixture, Evidence | float]:
    """Refit the mixture to its own weighted draws, in growing rounds, until one round is sound.

    The draws that weigh too much in one round show where the next mixture needs more. `points`
    are those to which it was last fitted, if any. If no round is sound, only the log evidence of
    them all is given.
    """
    size = mixture.centres.shape[1]
    count = least = 512 * max(size, 4)
    weights, efficiencies, budget = np.ones(len(points)), [], wanted / _HOPELESS
    patience = _LEAST_ROUNDS * (1 if len(points) else 2)
    log_total, tried = -np.inf, 1
    for number in range(1, _MOST_ROUNDS + 1):
        draws = weigh(random, target, mixture, count)
        if number >= _LEAST_ROUNDS:
            draws = _topped_up(random, target, mixture, draws, wanted)
            if number > _LEAST_ROUNDS and _shortfall(draws, wanted) <= 1:
                # Of several tries, the one that passes tends to be the one that missed the tails.
                # As many draws again were not chosen so, and halve that bias.
                draws = draws.joined(weigh(random, target, mixture, len(draws.points)))
            if _shortfall(draws, wanted) <= 1 and (shape := pareto_k(draws.weights())) <= SOUND_K:
                return mixture, _from_weights(draws, shape, mixture)
        # Earlier rounds count for what they are worth, and fade, having been flattened more.
        new = draws.flattened(len(draws.points) / 10)
        points = np.vstack([points, draws.points])
        weights = np.append(0.7 * weights, new * effective_count(new))
        mixture = refitted(random, mixture, points, weights).joined(guard, _GUARD)

        log_total = np.logaddexp(log_total, draws.log_evidence + np.log(draws.tried))
        tried += draws.tried
        efficiencies.append(draws.efficiency)
        budget -= len(draws.points)
        if budget < 0 or (number >= patience and max(efficiencies[-3:]) < _HOPELESS):
            break
        if number >= _LEAST_ROUNDS - 1:
            count = int(np.clip(wanted / max(efficiencies[-2:]), least, 1.6 * count))
    return mixture, float(log_total - np.log(tried))


def _topped_up(
    random: np.random.Generator, target: Target, mixture: Mixture, draws: Weighted, wanted: int
) -> Weighted:
    """More draws until they are enough, unless a heavy one puts that out of reach."""
    most = 3.3 * len(draws.points)
    while 1 < (factor := _shortfall(draws, wanted)) < most / len(draws.points):
        more = int(1.1 * (factor - 1) * len(draws.points)) + 256
        draws = draws.joined(weigh(random, target, mixture, more))
        most -= 256  # so that it ends even where few draws can be found
    return draws


def _shortfall(draws: Weighted, wanted: int) -> float:
    """How many times more draws it would take to have enough, and none too heavy."""
    return max(wanted / draws.ess, draws.weights().max() / _HEAVIEST)


def _from_weights(draws: Weighted, shape: float, mixture: Mixture) -> Evidence:
    return Evidence(
        draws.points,
        draws.weights(),
        draws.log_evidence,
        draws.log_evidence_error,
        draws.ess,
        shape,
        mixture,
        "importance sampling",
    )


def _from_runs(
    runs: Tempered, earlier: Evidence | None, weighed: float, mixture: Mixture
) -> Evidence:
    """The runs pooled. They must agree with each other, the pass before, and the weights."""
    points = np.concatenate(runs.points)
    ess, r_hat = agreement(runs.points)
    top = runs.log_evidences.max()
    values = np.exp(runs.log_evidences - top)
    log_value = float(top + np.log(values.mean()))
    error = float(runs.log_evidences.std(ddof=1) / np.sqrt(RUNS))
    doubts = []
    if not runs.arrived:
        doubts.append("The tempering did not reach the posterior.")
    if ess < _LEAST_ESS or r_hat > _MOST_R_HAT:
        doubts.append(
            f"Independent runs disagree: R-hat is {r_hat:.2f}, with {ess:.0f} effective draws."
        )
    if error > _MOST_ERROR:
        doubts.append(f"The log evidence is uncertain by {error:.2g} or more.")
    # All runs share a mixture, so they can agree on a part of the posterior. The next one is wider.
    change = abs(log_value - earlier.log_value) if earlier else np.inf
    if change > _MOST_ERROR + 2 * error:
        doubts.append(f"The log evidence has not settled: the last pass moved it by {change:.2g}.")
    # Even unsound weights seldom overstate the evidence, so they saw what the runs missed.
    if weighed - log_value > _MOST_ERROR + 2 * error:
        doubts.append(f"Weighted draws gave a log evidence higher by {weighed - log_value:.2g}.")
    if doubts:
        doubts.append("Fix some parameters, narrow the box, or give priors.")
    return Evidence(
        points,
        np.full(len(points), 1 / len(points)),
        log_value,
        error,
        min(ess, len(points)),
        None,
        mixture,
        "tempered sequential Monte Carlo",
        tuple(doubts),
    )


# ArviZ's diagnostics, the same under its versions 0.x and 1.x.


def pareto_k(weights: np.ndarray) -> float:
    """The shape of the tail of importance weights (Vehtari et al., JMLR 25, 72, 2024)."""
    arviz = load_extra("arviz", "posterior")
    weights = np.maximum(weights / weights.max(), 1e-300)
    with np.errstate(all="ignore"):
        if arviz.__version__.startswith("0."):
            shape = arviz.psislw(np.log(weights))[1]
        else:  # its psislw now takes log likelihoods, which have the other sign
            statistics = load_extra("arviz_stats.base", "posterior").array_stats
            try:
                shape = statistics.pareto_khat(weights[None], r_eff=1.0, tail="right")
            except ValueError:  # too few different weights to have a tail
                shape = np.inf
    return float(shape) if np.isfinite(shape) else np.inf


def agreement(runs: Float[np.ndarray, "runs draws parameters"]) -> tuple[float, float]:
    """The least effective sample size and the greatest R-hat of any parameter."""
    arviz = load_extra("arviz", "posterior")
    columns = np.moveaxis(runs, 2, 0)
    with np.errstate(all="ignore"):
        sizes = np.array([float(arviz.ess(column)) for column in columns])
        ratios = np.array([float(arviz.rhat(column)) for column in columns])
    return float(np.nan_to_num(sizes, nan=1.0).min()), float(np.nan_to_num(ratios, nan=9.0).max())

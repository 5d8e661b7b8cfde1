"""The Iterative Reduced Random Search of Gutman, Ramm and Scheid, from top to bottom.

"Inverse Scattering by the Stability Index Method", sections 3 and 4. The steps are numbered as
there, and `IRRS` gives each of the paper's symbols its name. Where the data has errors, chi2 takes
the place of Phi. What the other methods add to the paper's is in `additions`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray

from stabjax.base.checks import EitherArray
from stabjax.base.programs import Static, brief_program, namespace
from stabjax.base.rows import Mask, joined, take
from stabjax.base.tuning.keys import light_key
from stabjax.search import additions
from stabjax.search.descent import KeyWords, descend
from stabjax.search.domain import Domain, Points
from stabjax.search.evaluation import Evaluator
from stabjax.search.likelihood import Scalar
from stabjax.search.memory import (
    AGREED,
    EXHAUSTED,
    LEVEL,
    RUNNING,
    History,
    Memory,
    Minimizers,
    ranking,
)
from stabjax.search.objective import Bounds, Objective
from stabjax.search.reduction import reduce
from stabjax.search.settings import IRRS


class Round(NamedTuple):
    """What one round did: each start, the minimiser it led to, and the work that took."""

    starts: Points  # H_red
    found: Minimizers  # H_min
    evaluations: Int[EitherArray, " starts"]
    derivative_evaluations: Int[EitherArray, " starts"]


def next_round(
    key: KeyWords,
    objective: Objective,
    settings: IRRS,
    memory: Memory,
    is_wanted: Array | None = None,
) -> tuple[Memory, Round]:
    """The j-th iteration. The number of the round is folded into the key.

    In a batch, one that is not wanted takes next to no time, and gives nothing of use.
    """
    objective = additions.with_hopeless_cost(objective, settings, memory)
    bounds, evaluator = objective.bounds, Evaluator(objective)

    # 1. Generate a batch H of L trial points in the admissible set, from a uniform distribution.
    sizes = Static((settings.samples, settings.starts))
    batch, keys = random_batch(key, memory.rounds, bounds, sizes)

    # 2. Reduce H to the sample H_red of the gamma L points with the smallest values of Phi.
    screened: EitherArray | int = 0
    starts = batch
    if not bounds.domain.knows_starts:
        screened = additions.samples_needed(settings, memory, is_wanted)
        starts = reduced_sample(batch, evaluator.first_costs(batch, screened), settings.starts)
    starts = additions.with_offspring_and_known(keys.breeding, bounds, settings, memory, starts)

    # 3. Apply the Local Minimization Method to each point of H_red, and obtain the set H_min.
    wanted = None if is_wanted is None else jnp.full(len(starts), is_wanted)
    done = local_minimization(keys.descents, evaluator, settings, starts, wanted)

    # 4. Combine H_min with the earlier minimisers. The best nu gamma L are the minimising set.
    # 5. Compute its Stability Index D.
    minimizers, mean_norm, index = minimizing_set(
        bounds, memory.minimizers, done.found, memory.mean_norm, memory.rounds == 0
    )
    latest = History(
        index,
        minimizers.misfits[0],
        memory.latest.evaluations + screened + done.evaluations.sum(),
        memory.latest.derivative_evaluations + done.derivative_evaluations.sum(),
    )
    following = memory.after_round(latest)._replace(
        minimizers=minimizers,
        mean_norm=mean_norm,
        distinct=additions.distinct_minimizers(bounds, memory.distinct, done.found),
    )

    # 6. Apply the stopping criterion.
    return stopping_criterion(objective, settings, memory, following), done


class _Keys(NamedTuple):
    breeding: KeyWords
    descents: KeyWords  # for each start, one for each of the two local methods


@brief_program
def random_batch(
    words: KeyWords, rounds: Array, bounds: Bounds, sizes: Static
) -> tuple[Points, _Keys]:
    """Step 1. Projecting puts the radii of layers in ascending order, as (3.5) asks."""
    (samples, starts), domain = sizes.value, bounds.domain
    sampling, breeding, descending = jax.random.split(_key_of_round(words, rounds), 3)
    keys = _Keys(
        jax.random.bits(breeding, (2,), jnp.uint32),
        jax.random.bits(descending, (starts, 2, 2), jnp.uint32),
    )
    if domain.knows_starts:
        return domain.starts(sampling, starts), keys
    shares = jax.random.uniform(sampling, (samples, len(bounds.lower)))
    return jax.vmap(bounds.project)(bounds.lower + domain.width * shares), keys


def _key_of_round(words: KeyWords, rounds: Array) -> PRNGKeyArray:
    return jax.random.fold_in(light_key(words), rounds)


def reduced_sample(batch: Points, costs: EitherArray, count: int) -> Points:
    """Step 2: the `count` best points, best first."""
    if isinstance(costs, np.ndarray):
        best = np.argpartition(costs, count - 1)[:count]
        return batch[best[np.argsort(costs[best])]]
    # XLA selects quickly in single precision only. Logarithms keep every cost in its range.
    return jnp.asarray(batch)[lax.top_k(-jnp.log(costs).astype(jnp.float32), count)[1]]


def local_minimization(
    keys: KeyWords, evaluator: Evaluator, settings: IRRS, starts: Points, wanted: Mask | None
) -> Round:
    """Step 3, which is the Local Minimization Method (LMM) of section 4, for all starts at once."""
    reduces = evaluator.objective.domain.simplifies
    threshold = additions.reduction_threshold(evaluator.objective, settings)
    none: EitherArray = np.zeros(len(starts), int)
    points, evaluations, derivative_evaluations = starts, none, none

    # LMM 2. Apply the Reduction Procedure to Q_0.
    if reduces:
        (points, _, _), evaluations = reduce(evaluator, starts, threshold, wanted)

    # LMM 3. Apply the Basic Minimization Method, within the subspace of the layers that are left.
    reduced = points
    for stage, method in enumerate((settings.local, settings.refine)):
        if method is not None:
            points, values, derivatives = descend(
                method, evaluator, keys[:, stage], points, reduced, wanted
            )
            evaluations = evaluations + values
            derivative_evaluations = derivative_evaluations + derivatives

    # LMM 4. Apply the Reduction Procedure to the result.
    if reduces:
        found, values = reduce(evaluator, points, threshold, wanted)
    else:
        found, values = Minimizers(points, *evaluator.fits(points)), none + 1
    return Round(starts, found, evaluations + values, derivative_evaluations)


@brief_program
def minimizing_set(
    bounds: Bounds, earlier: Minimizers, found: Minimizers, mean_norm: Scalar, is_first: Array
) -> tuple[Minimizers, Scalar, Scalar]:
    """Steps 4 and 5: S_min, d_av and D. The mean norm d_av is that of the first round's H_min."""
    candidates = joined(earlier, found)
    best = take(candidates, jnp.argsort(ranking(bounds, candidates))[: len(earlier.costs)])
    norms = jax.vmap(bounds.domain.norm)(found.points)
    mean_norm = jnp.where(is_first, jnp.mean(norms), mean_norm)
    return best, mean_norm, stability_index(best.points, bounds.domain, mean_norm)


def stability_index(minimizers: Points, domain: Domain, mean_norm: Scalar) -> Scalar:
    """The paper's D, its equation (3.6): max |p_i - p_k| / d_av over the minimising set."""
    from_one_to_all = jax.vmap(domain.distance, (None, 0))
    diameter = jnp.max(jax.vmap(from_one_to_all, (0, None))(minimizers, minimizers))
    return jnp.where(diameter > 0, diameter / mean_norm, 0.0)  # 0 also if every norm is 0


def stopping_criterion(objective: Objective, settings: IRRS, old: Memory, new: Memory) -> Memory:
    """Step 6: `new` with its ending."""
    xp, costs = namespace(new, settings), new.minimizers.costs
    # If D <= epsilon, stop: the minimisation is stable.
    agreed = new.latest.index <= settings.tolerance
    # If Phi(q) <= beta Phi(p) all over the minimising set, stop: it is unstable.
    level = costs.max() <= settings.spread * xp.maximum(costs[0], objective.floor)
    stops = agreed | level
    if not settings.paper_rule:
        new, stops = additions.confirmed(objective, settings, old, new, agreed, level)
    # Otherwise do another iteration, unless there have been j_max.
    unfinished = xp.where(new.rounds >= new.most_rounds, EXHAUSTED, RUNNING)
    ending = xp.where(stops & xp.isfinite(costs.max()), xp.where(agreed, AGREED, LEVEL), unfinished)
    return new._replace(ending=ending.astype(int))

"""What the methods other than `paper` add to the paper's search, and why.

The paper forgets all but its minimising set, which one valley can fill. Here the search also keeps
the best minimisers that differ from one another. Variations of them join the later starts, which is
what finds many layers, and the verdict looks for families among them. Such offspring agree with
their parents even on a poor fit, so the search also waits for some rounds without progress.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from stabjax.base.checks import EitherArray
from stabjax.base.programs import Static, brief_program, is_needed, namespace, program
from stabjax.base.pytree import replace
from stabjax.base.rows import joined, take
from stabjax.base.tuning.keys import light_key
from stabjax.search.descent import KeyWords
from stabjax.search.domain import Points
from stabjax.search.evaluation import projected
from stabjax.search.likelihood import Scalar
from stabjax.search.memory import DISTINCT_SOLUTIONS, Memory, Minimizers, ranking
from stabjax.search.objective import Bounds, Objective
from stabjax.search.settings import IRRS
from stabjax.search.significance import is_unlikely, pooled_noise

Flag = Bool[EitherArray, ""]

# Minimisers closer than this share of their norm are one solution: half the paper's epsilon.
RESOLUTION = 0.01
# Half of the distinct ones lie this far apart, so that one long valley cannot crowd out the rest.
_FAR_APART = 0.15
# A wrong minimum does not fit this well by chance. Data printed to five digits does.
EXACT_MISFIT = 1e-9
# Quiet rounds that confirm a fit within its errors, in case another as good is still to be found.
_CONFIRMING_ROUNDS = 2
# The paper's epsilon_r suits its 31 data. Of a thousand, a tenth of the cost is far beyond noise.
_PAPER_DATA = 31


@program
def distinct_minimizers(bounds: Bounds, earlier: Minimizers, found: Minimizers) -> Minimizers:
    """The best of both that differ from one another, best first."""
    candidates, domain = joined(earlier, found), bounds.domain
    ranks = ranking(bounds, candidates)

    def pick(gaps: Array, resolution: Scalar) -> tuple[Array, tuple[Array, Scalar]]:
        """`gaps` are the distances of the candidates from the nearest that has been picked."""
        apart = jnp.where(gaps > resolution, ranks, jnp.inf)
        left = jnp.where(jnp.isfinite(apart).any() | (gaps <= RESOLUTION), apart, ranks)
        index = jnp.argmin(left)
        point = candidates.points[index]
        distances = jax.vmap(domain.distance, (None, 0))(point, candidates.points)
        shares = jnp.where(distances > 0, distances / domain.norm(point), 0.0)
        return jnp.minimum(gaps, shares), (index, left[index])

    resolutions = np.repeat([_FAR_APART, RESOLUTION], DISTINCT_SOLUTIONS // 2)
    far = jnp.full(len(ranks), jnp.inf)
    index, picked = lax.scan(pick, far, jnp.asarray(resolutions))[1]
    order = jnp.argsort(picked)
    chosen = take(candidates, index[order])
    return chosen._replace(costs=jnp.where(jnp.isfinite(picked[order]), chosen.costs, jnp.inf))


def samples_needed(
    settings: IRRS, memory: Memory, is_wanted: EitherArray | None
) -> Int[EitherArray, ""]:
    """Where offspring are most of the starts, the rest are the same share gamma of fewer points."""
    random = settings.starts - round(settings.offspring * settings.starts)
    fewer = max(settings.samples * random // settings.starts, settings.starts)
    has_parents = namespace(memory).isfinite(memory.distinct.costs[0])
    needed = namespace(memory).where(has_parents, fewer, settings.samples)
    return needed if is_wanted is None else needed * is_wanted


def with_offspring_and_known(
    key: KeyWords, bounds: Bounds, settings: IRRS, memory: Memory, starts: Points
) -> Points:
    """The last starts give way to the points that the caller knows, and later to offspring."""
    xp, count = namespace(starts, memory), round(settings.offspring * settings.starts)
    known = projected(bounds, memory.known) if is_needed(~xp.isnan(memory.known)) else memory.known
    is_known = (memory.rounds == 0) & ~xp.isnan(memory.known)
    if count and is_needed(memory.rounds > 0):
        children = _offspring(key, bounds, memory.distinct, Static(count))
        children = xp.where(xp.isfinite(memory.distinct.costs[0]), children, starts[-count:])
        starts = xp.concatenate([starts[:-count], children])
    last = xp.where(is_known, known, starts[::-1][: len(known)])
    return xp.concatenate([starts[: -len(known)], last[::-1]])


@brief_program
def _offspring(key: KeyWords, bounds: Bounds, distinct: Minimizers, size: Static) -> Points:
    count, known = size.value, jnp.sum(jnp.isfinite(distinct.costs))
    parents = (known * (jnp.arange(count) / count) ** 2).astype(int)  # favouring the better ones
    keys = jax.random.split(light_key(key), count)
    return jax.vmap(bounds.domain.mutate)(keys, distinct.points[parents])


def with_hopeless_cost(objective: Objective, settings: IRRS, memory: Memory) -> Objective:
    """A minimum far above the best so far joins no level set, and is not within the noise."""
    if settings.paper_rule:
        return objective
    best = memory.minimizers.costs[0]
    ceiling = settings.spread * best + pooled_noise(objective, best).delta_chi2
    return replace(objective, hopeless=2 * ceiling)


def reduction_threshold(objective: Objective, settings: IRRS) -> Scalar:
    """The paper's epsilon_r, which is lowered where there are more data than it had."""
    xp, count = namespace(objective, settings), objective.likelihood.is_datum.sum()
    return settings.reduction * xp.minimum(1.0, 1.0 if settings.paper_rule else _PAPER_DATA / count)


def confirmed(
    objective: Objective, settings: IRRS, old: Memory, new: Memory, agreed: Flag, level: Flag
) -> tuple[Memory, Flag]:
    """`new` with its count of quiet rounds, and whether to stop, given what the paper would do."""
    xp, costs = namespace(objective, settings, new), new.minimizers.costs
    noise = pooled_noise(objective, costs[0])
    ceiling = costs[0] + noise.delta_chi2
    improved = costs[0] + noise.variance < old.minimizers.costs[0]
    before, solutions = (xp.sum(one.distinct.costs <= ceiling) for one in (old, new))
    quiet = xp.where(improved | (solutions > before), 0, old.quiet_rounds + 1)

    patience = objective.domain.patience if settings.patience is None else settings.patience
    exact = plausible = new.minimizers.misfits[0] < EXACT_MISFIT
    if objective.has_errors:
        plausible = ~is_unlikely(objective, costs[0], sigmas=2.0)
    wait = xp.where(plausible, min(patience, _CONFIRMING_ROUNDS), patience)
    # What an unfinished local search leaves over would pass for noise, so it must not be hurried.
    converged = level | (new.latest.index < settings.tolerance / 10)
    wait = xp.where(exact & plausible & converged & (solutions == 1), 0, wait) * new.waits

    out_of_time = (new.rounds >= new.most_rounds) & (~improved | (new.rounds == 1))
    stops = (agreed | level | (costs.max() <= ceiling)) & ((quiet >= wait) | out_of_time)
    return new._replace(quiet_rounds=quiet), stops

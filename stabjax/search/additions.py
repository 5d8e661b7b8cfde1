"""What the methods other than `paper` add to the paper's search, and why.

The paper forgets all but its minimising set, which one valley can fill. Here the search also keeps
the best minimisers that differ from one another. Variations of them join the later starts, which is
what finds many layers, and the verdict looks for families among them. Such offspring agree with
their parents even on a false minimum, so agreement alone does not stop the search; see `confirmed`.

A round of Levenberg-Marquardt has a fixed number of steps, so that no start waits for the slowest.
The best of the descents that are unfinished then go on in the next round.
"""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import ArrayLike, Bool, PRNGKeyArray

from stabjax.base.compiled import jitted
from stabjax.base.pytree import Array, joined, replace, take
from stabjax.base.tuning.keys import light_key
from stabjax.search.descent import KeyWords, slides
from stabjax.search.domain import Domain, Points
from stabjax.search.likelihood import Scalar
from stabjax.search.local.levenberg_marquardt import LIGHT_DAMPING
from stabjax.search.memory import DISTINCT_SOLUTIONS, Memory, Minimizers
from stabjax.search.objective import Objective, Significance, reduced_chi2_at
from stabjax.search.settings import IRRS
from stabjax.search.slide import Schedule

# Minimisers closer than this share of their norm are one solution: half the paper's epsilon.
RESOLUTION = 0.01
# Half of the distinct ones lie this far apart, so that one long valley cannot crowd out the rest.
_FAR_APART = 0.15
# The paper's epsilon_r suits its 31 data. Of a thousand, a tenth of the cost is far beyond noise.
_PAPER_DATA = 31

# Steps of Levenberg-Marquardt in a round, for each parameter and at least.
_STEPS_PER_PARAMETER, _FEWEST_STEPS = 3, 11
_CONTINUED_SHARE = 0.25  # of the starts, at most, are descents that go on
_MORE_STEPS = 3  # times as many, where descents begin with `Objective.tempering`

# A fit is exact, or precise, if its misfit is under these. Data printed to five digits is exact.
EXACT_MISFIT, _PRECISE_MISFIT = 1e-9, 1e-5
# A datum is a check on a fit if it is this many standard deviations from 0.
_INFORMATIVE = 3.0
# Quiet rounds that confirm a good fit, in case another as good is still to be found. One fewer does
# for a lone fit that has had a few hits. A fit that few data check takes the second number, and
# twice that until it has had those hits.
_CONFIRMING_ROUNDS, _UNCHECKED_ROUNDS, _FEW_HITS = 2, 3, 3
# A precise fit with few checks waits for so many hits, or else for so many quiet rounds: the first
# of each if it is alone, and so may be called stable, and the second if it already has a rival.
_HITS_OF_A_GOOD_FIT, _LONG_WAIT = (16, 8), (75, 25)
# Hits, and quiet rounds, before a poor fit is taken for the best that there is.
_HITS_OF_A_POOR_FIT, _WAIT_OF_A_POOR_FIT = 12, 12


class Criterion(NamedTuple):
    """The numbers that steer a round. They are traced, so other numbers compile nothing."""

    significance: Significance
    last_check: Scalar  # see `Objective.last_check`
    data_count: ArrayLike
    tempers: ArrayLike
    steps: ArrayLike  # of Levenberg-Marquardt, after which a descent is unfinished
    continues: bool  # whether it then goes on in the next round
    screened: int  # samples that are evaluated
    offspring: int  # starts
    damping: float
    reduction: float
    spread: float
    tolerance: float
    paper_rule: bool

    @classmethod
    def of(cls, objective: Objective, settings: IRRS) -> "Criterion":
        last: Any = settings.refine or settings.local
        return _with_the_data(
            replace(objective, model=None, quantities=None),
            last.steps if slides(last) else 0,
            slides(last) and not settings.paper_rule,
            settings.samples * (not objective.domain.knows_starts),
            round(settings.offspring * settings.starts),
            last.damping if slides(last) else 1.0,
            settings.reduction,
            settings.spread,
            settings.tolerance,
            settings.paper_rule,
        )


@jitted
def _with_the_data(objective: Objective, most_steps: int, continues: bool, *rest: Any) -> Criterion:
    likelihood, tempers = objective.likelihood, continues & jnp.any(objective.tempering < 1)
    usual_steps = max(_STEPS_PER_PARAMETER * len(objective.lower) - 1, _FEWEST_STEPS)
    steps = usual_steps * jnp.where(tempers, _MORE_STEPS, 1)
    last_check = objective.last_check
    return Criterion(
        objective.significance,
        jnp.where(last_check > 0, jnp.inf, 0.0) if likelihood.signal is None else last_check,
        likelihood.is_datum.sum(),
        tempers,
        jnp.where(continues, jnp.minimum(most_steps, steps), most_steps),
        continues,
        *rest,
    )


def key_of_round(
    key: KeyWords, rounds: ArrayLike, use: Literal["samples", "offspring", "descents"]
) -> PRNGKeyArray:
    number = 3 * rounds + ("samples", "offspring", "descents").index(use)
    return jax.random.fold_in(light_key(key), number)


class Starts(NamedTuple):
    points: Points
    is_random: Bool[Array, " starts"]
    schedule: Schedule  # of the last local method, if that is Levenberg-Marquardt
    keys: tuple[KeyWords, KeyWords]  # for the two local methods
    reduction: Scalar  # the paper's epsilon_r
    hopeless: Scalar  # a minimum above this cost joins no level set, and is not within the noise


def with_other_starts(
    key: KeyWords, domain: Domain, criterion: Criterion, memory: Memory, sample: Points
) -> Starts:
    """The worst of the reduced sample give way to offspring, and the last to pending starts."""
    count, distinct = len(sample), memory.distinct
    from_the_end = np.arange(count)[::-1]
    # The better minimisers have more offspring.
    turns = jnp.minimum((criterion.offspring - 1 - from_the_end) / criterion.offspring, 1.0)
    parents = (jnp.sum(jnp.isfinite(distinct.costs)) * jnp.maximum(turns, 0.0) ** 2).astype(int)
    keys = jax.random.split(key_of_round(key, memory.rounds, "offspring"), count)
    offspring = jax.vmap(domain.mutate)(keys, distinct.points[parents])
    is_offspring = (from_the_end < criterion.offspring) & jnp.isfinite(distinct.costs[0])

    pending = jnp.pad(
        memory.pending[::-1], [(count - len(memory.pending), 0), (0, 0)], constant_values=jnp.nan
    )
    is_pending = ~jnp.isnan(pending[:, 0])
    points = jnp.where(
        is_pending[:, None], pending, jnp.where(is_offspring[:, None], offspring, sample)
    )

    best, is_paper = memory.minimizers.costs[0], criterion.paper_rule
    ceiling = (
        criterion.spread * best + criterion.significance.noise(best, sample.shape[1]).delta_chi2
    )
    words = jax.random.bits(key_of_round(key, memory.rounds, "descents"), (2, count, 2), jnp.uint32)
    return Starts(
        jax.vmap(domain.project)(points),
        ~is_pending & ~is_offspring,
        Schedule(
            jnp.where(is_pending & (memory.rounds > 0), LIGHT_DAMPING, criterion.damping),
            jnp.full(count, criterion.steps),
            ~is_pending & criterion.tempers,
        ),
        (words[0], words[1]),
        criterion.reduction
        * jnp.where(is_paper, 1.0, jnp.minimum(_PAPER_DATA / criterion.data_count, 1.0)),
        jnp.where(is_paper, jnp.inf, 2 * ceiling),
    )


def without_continued(memory: Memory) -> Memory:
    """A descent that has gone on leaves its old place, or it would agree with itself."""

    def without(old: Minimizers) -> Minimizers:
        has_gone_on = (old.points[:, None] == memory.pending).all(axis=2).any(axis=1)
        return old._replace(costs=jnp.where(has_gone_on, jnp.inf, old.costs))

    return memory._replace(minimizers=without(memory.minimizers), distinct=without(memory.distinct))


def with_solutions(
    domain: Domain, criterion: Criterion, memory: Memory, found: Minimizers, steps: Array
) -> Memory:
    """With the best minimisers that differ from one another, and the descents that are to go on."""
    candidates = joined(memory.distinct, found)
    ranks = candidates.ranks(domain, criterion.significance.floor)
    shares = domain.separations(candidates.points)

    def pick(gaps: jax.Array, resolution: Scalar) -> tuple[jax.Array, tuple[Array, Scalar]]:
        """`gaps` are the distances of the candidates from the nearest that has been picked."""
        apart = jnp.where(gaps > resolution, ranks, jnp.inf)
        left = jnp.where(jnp.isfinite(apart).any() | (gaps <= RESOLUTION), apart, ranks)
        index = jnp.argmin(left)
        return jnp.minimum(gaps, shares[index]), (index, left[index])

    resolutions = np.repeat([_FAR_APART, RESOLUTION], DISTINCT_SOLUTIONS // 2)
    index, picked = lax.scan(pick, jnp.full(len(ranks), jnp.inf), jnp.asarray(resolutions))[1]
    order = jnp.argsort(picked)
    chosen = take(candidates, index[order])
    distinct = chosen._replace(costs=jnp.where(jnp.isfinite(picked[order]), chosen.costs, jnp.inf))

    # Another method starts again from its best, which Reduction may have moved off the minimum.
    is_best = jnp.logical_not(criterion.paper_rule) & (found.costs <= memory.minimizers.costs[0])
    is_unfinished = jnp.where(criterion.continues, steps > criterion.steps, is_best)
    unfinished = jnp.where(is_unfinished, found.costs, jnp.inf)
    best = jnp.argsort(unfinished)[: len(memory.pending)]
    goes_on = jnp.isfinite(unfinished[best]) & (
        np.arange(len(best)) < _CONTINUED_SHARE * len(steps)
    )
    pending = jnp.where(goes_on[:, None], found.points[best], jnp.nan)
    return memory._replace(distinct=distinct, pending=pending)


def confirmed(
    domain: Domain,
    criterion: Criterion,
    old: Memory,
    new: Memory,
    starts: Starts,
    found: Minimizers,
    level: Array,
) -> tuple[Memory, Bool[Array, ""]]:
    """`new` with its counts of quiet rounds and of hits, and whether the search may stop.

    A hit is a random start that ends as well as the best. After n hits, a better minimum whose
    basin is as large would have been missed with a chance of only 2^-n (compare Boender and Rinnooy
    Kan, Math. Prog. 37, 59). Hits take rounds, so they are asked for only where a false minimum
    would mislead: before the data is blamed for a poor fit, and before a precise answer is given
    that few data check.
    """
    (has_errors, freedom, _), unknowns = criterion.significance, len(domain.names)
    (_, costs, misfits), index = new.minimizers, new.latest.index
    noise = criterion.significance.noise(costs[0], unknowns)
    ceiling = costs[0] + noise.delta_chi2
    improved = costs[0] + noise.variance < old.minimizers.costs[0]
    # Along a valley the distinct solutions come and go, so only a new record of them is progress.
    solutions = jnp.sum(new.distinct.costs <= ceiling)
    quiet = jnp.where(improved | (solutions > old.most_solutions), 0, old.quiet_rounds + 1)
    most_solutions = jnp.maximum(solutions, ~improved * old.most_solutions)
    hits = jnp.where(old.minimizers.costs[0] <= ceiling, old.hits, 0)
    hits += jnp.sum(starts.is_random & (found.costs <= ceiling))

    freedom, is_exact = jnp.maximum(freedom, 1), misfits[0] < EXACT_MISFIT
    is_good = jnp.where(has_errors, costs[0] <= freedom * reduced_chi2_at(freedom, 2.0), is_exact)
    is_poor = has_errors & (costs[0] > freedom * reduced_chi2_at(freedom, 3.0))
    is_checked = criterion.last_check**2 > _INFORMATIVE**2 * noise.variance
    is_unchecked = (misfits[0] < _PRECISE_MISFIT) & ~is_checked
    # What an unfinished local search leaves over would pass for noise, so it must not be hurried.
    converged = level | ((index < criterion.tolerance / 10) & (criterion.continues | ~improved))
    is_certain = is_good & is_exact & converged & (solutions == 1) & ~is_unchecked

    patience = jnp.where(new.patience < 0, domain.patience, new.patience)
    is_often_hit = hits >= _FEW_HITS
    confirming = ~is_certain * jnp.where(
        is_checked,
        _CONFIRMING_ROUNDS - (is_often_hit & (solutions == 1)),
        _UNCHECKED_ROUNDS * jnp.where(is_often_hit, 1, 2),
    )
    wait = jnp.where(is_good, jnp.minimum(patience, confirming), patience)
    has_hits = jnp.where(
        is_poor,
        (hits >= _HITS_OF_A_POOR_FIT) & (quiet >= _WAIT_OF_A_POOR_FIT),
        ~is_unchecked
        | (hits >= jnp.where(solutions == 1, *_HITS_OF_A_GOOD_FIT))
        | (quiet >= jnp.where(solutions == 1, *_LONG_WAIT)),
    )
    out_of_time = (new.rounds >= new.most_rounds) & (~improved | (new.rounds == 1))
    has_waited = ((quiet >= wait) | out_of_time) & (has_hits | (new.patience >= 0))
    is_settled = (index <= criterion.tolerance) | level | (costs.max() <= ceiling)
    counted = new._replace(quiet_rounds=quiet, hits=hits, most_solutions=most_solutions)
    return counted, is_settled & has_waited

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
from jaxtyping import ArrayLike, Int

from stabjax.base.compiled import jitted, loop_of_at_most
from stabjax.base.pytree import Array, joined, replace, take
from stabjax.base.rows import map_rows
from stabjax.search import additions
from stabjax.search.additions import Criterion, Starts, key_of_round
from stabjax.search.descent import KeyWords, descend
from stabjax.search.domain import Domain, Point, Points
from stabjax.search.likelihood import Scalar
from stabjax.search.memory import AGREED, EXHAUSTED, LEVEL, RUNNING, History, Memory, Minimizers
from stabjax.search.objective import Fit, Objective, fit_at, fits_at
from stabjax.search.settings import IRRS


class Effort(NamedTuple):
    """For each part of a local search, its evaluations of the model and of its derivatives."""

    reductions: list[Array]
    descents: list[tuple[ArrayLike, ArrayLike]]


class Round(NamedTuple):
    """What one round did: each start, the minimiser it led to, and the work that took."""

    starts: Points  # H_red
    found: Minimizers  # H_min
    evaluations: Int[Array, " starts"]
    derivative_evaluations: Int[Array, " starts"]


class Screened(NamedTuple):
    """Points with their costs, which stand for the batch H."""

    points: Points
    costs: Array


def next_round(
    key: KeyWords,
    objective: Objective,
    settings: IRRS,
    criterion: Criterion,
    memory: Memory,
    given: Screened | None = None,
) -> tuple[Memory, Round]:
    """The j-th iteration. The number of the round is folded into the key.

    The rows of a batch may share their trial points, which are then `given`; see `screening`.
    """
    domain = objective.domain

    # 1. Generate a batch H of L trial points in the admissible set, from a uniform distribution.
    if given is None:
        size = settings.starts if domain.knows_starts else settings.samples
        batch = random_batch(key, memory.rounds, domain, size=size)
        given = Screened(
            batch, np.zeros(size) if domain.knows_starts else fits_at(objective, batch).cost
        )

    # 2. Reduce H to the sample H_red of the gamma L points with the smallest values of Phi.
    starts = reduced_sample(key, domain, criterion, memory, *given, count=settings.starts)

    # 3. Apply the Local Minimization Method to each point of H_red, and obtain the set H_min.
    found, work = local_minimization(replace(objective, hopeless=starts.hopeless), settings, starts)

    # 4 to 6. Update the minimising set, compute its index, and apply the stopping criterion.
    return after_round(domain, criterion, memory, starts, found, work)


@jitted
def random_batch(key: KeyWords, rounds: ArrayLike, domain: Domain, *, size: int) -> Points:
    """Step 1. Projecting puts the radii of layers in ascending order, as (3.5) asks."""
    sampling = key_of_round(key, rounds, "samples")
    if domain.knows_starts:
        return domain.starts(sampling, size)
    shares = jax.random.uniform(sampling, (size, len(domain.names)))
    return jax.vmap(domain.project)(domain.lower + domain.width * shares)


@jitted
def reduced_sample(
    key: KeyWords,
    domain: Domain,
    criterion: Criterion,
    memory: Memory,
    batch: Points,
    costs: Array,
    *,
    count: int,
) -> Starts:
    """Step 2: the `count` best points, best first."""
    # XLA selects quickly in single precision only. Logarithms keep every cost in its range.
    best = lax.top_k(-jnp.log(costs).astype(jnp.float32), count)[1]
    return additions.with_other_starts(key, domain, criterion, memory, batch[best])


def local_minimization(
    objective: Objective, settings: IRRS, starts: Starts
) -> tuple[Minimizers, Effort]:
    """Step 3, which is the Local Minimization Method (LMM) of section 4, for all starts at once."""
    # LMM 2. Apply the Reduction Procedure to Q_0.
    origins, work = starts.points, Effort([], [])
    if objective.domain.simplifies:
        (origins, _, _), evaluations = reduce(objective, starts.points, starts.reduction)
        work.reductions.append(evaluations)

    # LMM 3. Apply the Basic Minimization Method, within the subspace of the layers that are left.
    points = origins
    methods = [method for method in (settings.local, settings.refine) if method is not None]
    for method, keys in zip(methods, starts.keys, strict=False):
        schedule = starts.schedule if method is methods[-1] else None
        points, values, derivatives = descend(method, objective, keys, points, origins, schedule)
        work.descents.append((values, derivatives))

    # LMM 4. Apply the Reduction Procedure to the result.
    found, evaluations = reduce(objective, points, starts.reduction)
    work.reductions.append(evaluations)
    return found, work


def reduce(objective: Objective, points: Points, threshold: Scalar) -> tuple[Minimizers, Array]:
    """Each point reduced, and the evaluations that it took. `threshold` is epsilon_r."""
    if not objective.domain.simplifies:
        return Minimizers(points, *fits_at(objective, points)), np.ones(len(points), int)
    shared = replace(objective, quantities=None), threshold
    return map_rows(_reduction, shared, points, objective.blocks.descents)


def _reduction(shared: tuple[Objective, Scalar], start: Point) -> tuple[Minimizers, Array]:
    """The Reduction Procedure (section 4): simplify a point while its fit hardly changes."""
    objective, threshold = shared

    def adjust(state: tuple[Point, Fit, Array, Array]) -> tuple[Point, Fit, Array, Array]:
        point, _, evaluations, passes_left = state
        # 1 to 3. Evaluate Q_0, and each of its adjustments Q^d and Q^u.
        simpler, applies = objective.domain.simplifications(point)
        candidates = jnp.concatenate([point[None], simpler])
        fits = jax.vmap(fit_at, (None, 0))(objective, candidates)
        # 4. Make the adjustment that changes the cost least, if by under epsilon_r of it.
        cost, others = fits.cost[0], fits.cost[1:]
        changes = jnp.where(applies & jnp.isfinite(others), jnp.abs(others - cost), jnp.inf)
        # A chi2 under 1 is all noise, and no reason to keep a layer.
        least = jnp.where(objective.has_errors, 1.0, objective.floor)
        choice = jnp.argmin(jnp.append(threshold * jnp.maximum(cost, least), changes))
        # 5. Repeat, unless Q_0 has stayed as it was.
        passes_left = jnp.where(choice == 0, 0, passes_left - 1)
        return candidates[choice], take(fits, choice), evaluations + 1 + applies.sum(), passes_left

    # A user's reduction might go round in a circle, so the passes are limited.
    first = start, Fit(*jnp.zeros(2)), jnp.int64(0), jnp.int64(len(start) + 1)
    passes = (len(start) + 1) * bool(objective.fixed_steps)
    point, fit, evaluations, _ = loop_of_at_most(passes, lambda state: state[3] > 0, adjust, first)
    return Minimizers(point, *fit), evaluations


@jitted
def after_round(
    domain: Domain,
    criterion: Criterion,
    old: Memory,
    starts: Starts,
    found: Minimizers,
    work: Effort,
) -> tuple[Memory, Round]:
    """Steps 4 to 6."""
    values, derivatives = (jnp.stack(counts) for counts in zip(*work.descents, strict=True))
    done = Round(starts.points, found, values.sum(0) + sum(work.reductions), derivatives.sum(0))
    earlier, floor = additions.without_continued(old), criterion.significance.floor

    # 4. Combine H_min with the earlier minimisers. The best nu gamma L are the minimising set.
    candidates = joined(earlier.minimizers, found)
    order = jnp.argsort(candidates.ranks(domain, floor))
    minimizers = take(candidates, order[: len(old.minimizers.costs)])

    # 5. Compute its Stability Index D. The mean norm d_av is that of the first round's H_min.
    first_norm = jnp.mean(jax.vmap(domain.norm)(found.points))
    mean_norm = jnp.where(old.rounds == 0, first_norm, old.mean_norm)
    index = stability_index(minimizers.points, domain, mean_norm)

    # 6. If D <= epsilon, stop: the minimisation is stable. If Phi(q) <= beta Phi(p) all over the
    # minimising set, stop: it is unstable. Otherwise go on, unless there have been j_max rounds.
    costs = minimizers.costs
    agreed = index <= criterion.tolerance
    level = costs.max() <= criterion.spread * jnp.maximum(costs[0], floor)
    entry = History(
        index,
        minimizers.misfits[0],
        old.latest.evaluations + criterion.screened + done.evaluations.sum(),
        old.latest.derivative_evaluations + done.derivative_evaluations.sum(),
    )
    new = earlier._replace(
        minimizers=minimizers,
        mean_norm=mean_norm,
        rounds=old.rounds + 1,
        history=old.history.with_round(old.rounds, entry),
    )
    new = additions.with_solutions(domain, criterion, new, found, derivatives[-1])
    new, is_confirmed = additions.confirmed(domain, criterion, old, new, starts, found, level)
    stops = jnp.where(criterion.paper_rule, agreed | level, is_confirmed) & (costs.max() < jnp.inf)
    unfinished = jnp.where(new.rounds >= new.most_rounds, EXHAUSTED, RUNNING)
    return new._replace(ending=jnp.where(stops, jnp.where(agreed, AGREED, LEVEL), unfinished)), done


def stability_index(minimizers: Points, domain: Domain, mean_norm: Scalar) -> Scalar:
    """The paper's D, its equation (3.6): max |p_i - p_k| / d_av over the minimising set."""
    diameter = jnp.max(domain.distances(minimizers, minimizers))
    return jnp.where(diameter > 0, diameter / mean_norm, 0.0)  # 0 also if every norm is 0

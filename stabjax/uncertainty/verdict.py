"""Measure the set of points that fit within the noise, and judge the search by it.

The paper's index D says whether the best minimisers agree. They do so on any noisy data, so the
verdict also asks how far one can move from them before the fit gets significantly worse.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int, PyTree

from stabjax.base.compiled import jitted
from stabjax.base.pytree import Array, joined, replace, take
from stabjax.base.rows import only
from stabjax.base.tuning.keys import light_key
from stabjax.search.additions import RESOLUTION
from stabjax.search.descent import slides
from stabjax.search.domain import Domain, Points
from stabjax.search.likelihood import Residuals, Scalar, sum_of_squares
from stabjax.search.linear import Linear, solve
from stabjax.search.local.levenberg_marquardt import LIGHT_DAMPING, LevenbergMarquardt
from stabjax.search.memory import AGREED, DISTINCT_SOLUTIONS, LEVEL, History, Memory, Minimizers
from stabjax.search.objective import Jacobian, Noise, Objective, Quantities, reduced_chi2_at
from stabjax.search.settings import IRRS
from stabjax.search.slide import Reached, Region, Schedule, descents, usual_schedule
from stabjax.uncertainty import families
from stabjax.uncertainty.exploration import (
    Ends,
    Exploration,
    Seeds,
    before_exploring,
    explore,
    followed,
)
from stabjax.uncertainty.noise import noise_at
from stabjax.uncertainty.parabola import Parabola
from stabjax.uncertainty.valley import ValleyArrays, measure_valley

# A bound matters if lifting it would lower the cost by this many variances: 99% for one parameter.
_CLEARLY_BETTER = 6.6
# A fit is poor if the stated errors would give so large a chi2 less often than this.
POOR_CHANCE = 1e-3
# Without errors, a misfit above this is more likely a wrong model than noise.
LARGE_MISFIT = 0.05
# For so many degrees of freedom the chi2 of that chance is tabulated. Beyond them Wilson and
# Hilferty's formula has it to 0.03%.
_TABULATED = 200
# Polished minimisers that lie within this share of their norm have come to one point.
_SAME = RESOLUTION / 2
# A point on the way of a profile is kept if it lies this share as far out as any.
_NEARLY_FARTHEST = 0.8
_PADDED_POINTS = 256
_POLISH, _HOPELESS_STEPS = LevenbergMarquardt(damping=LIGHT_DAMPING), 6
# Variances for each unknown by which an unpolished cost may exceed twice the best, and still come
# to fit within the noise. Delta chi2 itself is two to four. The spare data are taken to be few.
_PROMISING, _SPARE_DATA = 10.0, 10


class Status(enum.StrEnum):
    """How a search ended. Only a row of a batch can have failed; a single inversion raises."""

    STABLE = "stable"
    UNSTABLE = "unstable"
    EXHAUSTED = "exhausted"
    FAILED = "failed"

    @classmethod
    def of(cls, stable: object, settled: object) -> "Status":
        return cls.STABLE if stable else cls.UNSTABLE if settled else cls.EXHAUSTED

    def with_caveats(self, caveats: tuple[str, ...]) -> str:
        return f"{self} ({', '.join(caveats)})" if caveats else str(self)


POOR_FIT, AT_A_BOUND = "poor fit", "at a bound"


class Verdict(NamedTuple):
    """Arrays with the axis `solutions` have a row for each of the search's distinct minimisers.

    A saved batch holds these fields by name, so a change of them is a change of its format.
    """

    stable: Bool[Array, ""]
    settled: Bool[Array, ""]  # False if the rounds ran out
    poor_fit: Bool[Array, ""]
    pressed: Bool[Array, " parameters"]  # against a bound, with clearly better fits beyond it
    is_open: Bool[Array, " parameters"]  # whose profiles had not reached the end
    uncertainty: Scalar  # the largest distance from the best fit within the noise, over its norm
    has_errors: Bool[Array, ""]
    freedom: Int[Array, ""]  # the number of data less that of the parameters
    noise: Noise

    solutions: Minimizers
    prior_costs: Float[Array, " solutions"]  # the part of each cost that is a prior's
    fits: Bool[Array, " solutions"]  # which are within the noise
    leaders: Int[Array, " solutions"]  # the best of the family of each
    normals: Float[Array, "solutions parameters parameters"]  # J^T J, in the parameters' own units
    free: Bool[Array, "solutions parameters"]
    at_bound: Bool[Array, "solutions parameters"]

    good: Points  # within the noise, the solutions first; then 0 in places that are spare
    origins: Int[Array, " points"]  # the solution from which each was reached, or -1
    band: PyTree  # what the domain draws of them

    residuals: Residuals  # of the best fit
    jacobian: Jacobian  # likewise, in the parameters' own units
    evaluations: Int[Array, ""]  # of the residuals with their Jacobian

    @property
    def knows_noise(self) -> Bool[Array, ""]:
        return self.has_errors | (self.freedom > 0)

    @property
    def is_leader(self) -> Bool[Array, " solutions"]:
        """Which are the best of a family."""
        places = np.arange(len(self.fits))
        return (self.fits & (self.leaders == places)) | (places == 0)

    @property
    def chi2(self) -> Float[Array, " solutions"]:
        """The data's share of each cost."""
        return (self.solutions.costs - self.prior_costs).clip(min=0.0)

    def valley(self, domain: Domain, leader: int) -> ValleyArrays:
        """That of the family which this solution leads."""
        box = Domain(domain.lower, domain.upper, domain.names)
        # Without what depends on the data's size, which would compile it again.
        plain = self._replace(band=None, residuals=np.zeros(0), jacobian=np.zeros(0))
        spare = -len(self.origins) % _PADDED_POINTS  # a batch keeps only as many as it needs
        good, origins = (
            joined(array, np.full((spare, *array.shape[1:]), blank))
            for array, blank in ((self.good, 0.0), (self.origins, -1))
        )
        return _valley(plain._replace(good=good, origins=origins), box, np.array(leader))


@jitted
def _valley(verdict: Verdict, box: Domain, leader: Int[Array, ""]) -> ValleyArrays:
    (points, costs, _), (variance, delta_chi2) = verdict.solutions, verdict.noise
    is_theirs = (verdict.origins >= 0) & (verdict.leaders[verdict.origins] == leader)
    reached = jnp.where(is_theirs[:, None], verdict.good, points[leader])
    room = delta_chi2 - jnp.maximum(costs[leader] - costs[0], 0.0)
    at = points[leader], verdict.free[leader], verdict.normals[leader]
    return measure_valley(box, *at, variance, room, reached)


class Judged(NamedTuple):
    verdict: Verdict
    minimizers: Points  # the minimising set, polished
    history: History  # with the verdict's evaluations in its last round


def hopeless_cost(has_errors: ArrayLike, best: Scalar, unknowns: int) -> Scalar:
    """A minimiser above this cost will not come to fit within the noise by being polished."""
    variance = has_errors + best / (1 + (_SPARE_DATA - 1) * has_errors)
    return 2 * best + _PROMISING * unknowns * variance


def judge(
    objective: Objective, settings: IRRS, memory: Memory, *, was_drafted: bool = False
) -> Judged:
    """The verdict on a search that has ended.

    The minimisers are first polished, if Levenberg-Marquardt may have left some unfinished, or if
    the search `was_drafted` on a rougher model. Another method's are judged as it left them.
    """
    if objective.is_large:
        return _by_a_parabola(objective, settings, memory)
    return _judged(
        objective, settings, memory, was_drafted or slides(settings.refine or settings.local)
    )


def _by_a_parabola(objective: Objective, settings: IRRS, memory: Memory) -> Judged:
    """Only the best fit is polished, and has a family. A rival shows as a range that is open."""
    best = take(descents(objective, _POLISH, memory.distinct.points[:1]).end, 0)
    parabola, alone, is_open = _around(replace(objective, model=None), best, memory)
    found = _judged(parabola, settings, alone, False)
    verdict = found.verdict._replace(
        stable=found.verdict.stable & (settings.paper_rule | ~is_open.any()),
        is_open=found.verdict.is_open | is_open,
        residuals=best.residuals,
        jacobian=best.jacobian / objective.domain.width,
    )
    return found._replace(verdict=verdict)


@jitted
def _around(objective: Objective, best: Linear, memory: Memory) -> tuple[Parabola, Memory, Array]:
    parabola, found = Parabola.of(objective, best), memory.distinct
    is_open = parabola.reach_further(found, jax.vmap(parabola.cost)(found.points))
    costs = jnp.full(len(found.costs), np.inf).at[0].set(best.cost)
    alone = found._replace(points=jnp.asarray(found.points).at[0].set(best.point), costs=costs)
    return parabola, memory._replace(distinct=alone), is_open


def _judged(objective: Objective, settings: IRRS, memory: Memory, polishes: bool) -> Judged:
    hopeless, points, wanted, schedule = _before_polishing(
        objective.has_errors,
        joined(memory.distinct, memory.minimizers),
        usual_schedule(_POLISH, DISTINCT_SOLUTIONS + len(memory.minimizers.costs)),
        polishes,
    )
    polished = descents(
        replace(objective, hopeless=hopeless), _POLISH, points, wanted, schedule=schedule
    )

    without_model = replace(objective, model=None)
    solutions, quantities, links = _solutions(without_model, polished)
    objective = replace(objective, quantities=quantities)
    # The families come first, since most profiles are needed only once in each.
    ends = followed(objective, solutions.region, links.profiles)
    blend_costs = families.costs_of_blends(objective, links, ends.points)
    leaders, first = _families(without_model, solutions, links, ends, blend_costs)
    explored = explore(objective, first)
    search = memory.ending, memory.rounds, memory.history, settings.tolerance, settings.paper_rule
    return _verdict(without_model, solutions, leaders, explored, *search)


@jitted
def _before_polishing(
    has_errors: Array, found: Minimizers, usual: Schedule, polishes: bool
) -> tuple[Scalar, Points, Array, Schedule]:
    hopeless = hopeless_cost(has_errors, found.costs[0], found.points.shape[1])
    steps = polishes * jnp.where(found.costs <= hopeless, usual.steps, _HOPELESS_STEPS)
    return hopeless, found.points, found.costs < np.inf, usual._replace(steps=steps)


class _Solutions(NamedTuple):
    at: Linear  # best first
    minimizers: Points
    noise: Noise
    fits: Bool[Array, " solutions"]  # within the noise, and no copy of a better one
    gaps: Float[Array, " solutions"]  # from the best
    region: Region
    evaluations: Int[Array, ""]


@jitted
def _solutions(
    objective: Objective, polished: Reached
) -> tuple[_Solutions, Quantities | None, families.Links]:
    """The noise, the solutions that fit within it, and the paths that may join them."""
    domain, count, at = objective.domain, DISTINCT_SOLUTIONS, polished.end
    at = at._replace(cost=jnp.where(polished.evaluations > 0, at.cost, jnp.inf))
    ranks = Minimizers(at.point, at.cost, at.cost).ranks(domain, objective.floor)
    minimizers = at.point[count + jnp.argsort(ranks[count:])]
    at = take(at, jnp.argsort(ranks[:count]))
    best, points = take(at, 0), at.point
    noise = noise_at(objective, best.residuals, best.jacobian)
    region = Region(best.point, best.cost, noise.delta_chi2)

    gaps, norms = domain.distances(points, points), jax.vmap(domain.norm)(points)
    is_a_copy = jnp.any(np.tri(count, k=-1, dtype=bool) & (gaps < _SAME * norms), axis=1)
    fits = (at.cost <= region.ceiling) & ~is_a_copy

    quantities = objective.quantities
    return (
        _Solutions(at, minimizers, noise, fits, gaps[0], region, polished.evaluations.sum()),
        quantities and quantities.around(best.curvature(noise.delta_chi2), best.point),
        families.links_among(points, gaps, fits),
    )


@jitted
def _families(
    objective: Objective, solutions: _Solutions, links: families.Links, ends: Ends, costs: Array
) -> tuple[Int[Array, " solutions"], Exploration]:
    """The leader of each solution's family, and the first profiles. `costs` are the blends'."""
    domain, at, fits, region = objective.domain, solutions.at, solutions.fits, solutions.region
    count, unknowns = at.point.shape
    leaders, places = families.leaders(links, costs, region.ceiling), np.arange(count)
    is_leader = fits & (leaders == places)

    # A fit that needs fewer layers than the space has can be written in several ways. Start
    # profiles from each, since each can move in other directions. The key is fixed, so that a
    # verdict depends on the memory alone.
    is_parent = fits if domain.simplifies else is_leader
    parents = jnp.argsort(~is_parent, stable=True)[places % jnp.maximum(is_parent.sum(), 1)]
    keys = jax.random.split(light_key(np.zeros(2, np.uint32)), count)
    others = jax.vmap(domain.redescribe)(keys, at.point[parents])
    repeats = jnp.all(others[:, None] == others, axis=-1) & np.tri(count, k=-1, dtype=bool)
    is_needed = places < jnp.maximum(is_parent.sum(), 2 * unknowns)
    seeds = Seeds(others, leaders[parents], is_needed & ~repeats.any(axis=1))

    known = links.profiles._replace(origins=leaders[links.profiles.origins])
    normals = at.jacobian.mT @ at.jacobian
    first = before_exploring(objective, region, at.point, is_leader, normals, seeds, known, ends)
    return leaders, first


@jitted
def _verdict(
    objective: Objective,
    solutions: _Solutions,
    leaders: Int[Array, " solutions"],
    explored: Exploration,
    ending: Array,
    rounds: ArrayLike,
    history: History,
    tolerance: ArrayLike,
    paper_rule: ArrayLike,
) -> Judged:
    domain, (at, _, noise, fits, *_) = objective.domain, solutions
    best, plan, ends, places = take(at, 0), explored.done, explored.ends, np.arange(len(fits))

    # All the points that were found to fit, and how far they lie from the best.
    went_farther = plan.wanted & jnp.any(ends.farthest != ends.points, axis=1)
    went_farther &= ends.distances > _NEARLY_FARTHEST * ends.distances.max()
    is_good = jnp.concatenate([fits, plan.wanted, went_farther])
    good = jnp.concatenate([at.point, ends.points, ends.farthest])
    origins = jnp.concatenate([places, plan.origins, plan.origins])
    in_front = jnp.where(is_good, jnp.cumsum(is_good) - 1, len(good))
    reach = jnp.maximum(ends.distances.max(), jnp.max(fits * solutions.gaps))
    uncertainty = jnp.where(reach > 0, reach / domain.norm(best.point), 0.0)
    knows_noise = objective.has_errors | (objective.significance.freedom > 0)
    uncertainty = jnp.where(knows_noise, uncertainty, jnp.inf)

    free, (at_lower, at_upper) = (
        jax.vmap(domain.free)(at.point),
        jax.vmap(domain.at_bounds)(at.point),
    )
    poor_fit, pressed = _is_poor(objective, best), _pressed(domain, best, noise)
    is_trusted = (uncertainty <= tolerance) & ~poor_fit & ~pressed.any() & ~explored.is_open.any()
    reached = jnp.where(is_good[:, None], good, best.point)
    is_trusted &= ~domain.leaves_open(jnp.ptp(reached, axis=0))
    # What no result shows is made 0, which takes no room in a batch.
    is_leader = (fits & (leaders == places)) | (places == 0)
    verdict = Verdict(
        stable=(ending == AGREED) & (is_trusted | paper_rule),
        settled=(ending == AGREED) | (ending == LEVEL),
        poor_fit=poor_fit,
        pressed=pressed,
        is_open=explored.is_open,
        uncertainty=uncertainty,
        has_errors=objective.has_errors,
        freedom=objective.data_count - len(domain.names),
        noise=noise,
        solutions=Minimizers(at.point, at.cost, objective.misfit(at.residuals)),
        prior_costs=sum_of_squares(at.residuals[:, len(objective.likelihood.weights) :]),
        fits=fits,
        leaders=leaders,
        normals=only(is_leader, explored.normals / (domain.width[:, None] * domain.width)),
        free=free,
        at_bound=at_lower | at_upper,
        good=jnp.zeros_like(good).at[in_front].set(good, mode="drop"),
        origins=jnp.full_like(origins, -1).at[in_front].set(origins, mode="drop"),
        band=domain.band(reached, at.point, is_leader),
        residuals=best.residuals,
        jacobian=best.jacobian / domain.width,
        evaluations=solutions.evaluations + explored.evaluations,
    )
    spent = verdict.evaluations * (np.arange(len(history)) == rounds - 1)
    history = replace(
        history,
        evaluations=history.evaluations + spent,
        derivative_evaluations=history.derivative_evaluations + spent,
    )
    return Judged(verdict, solutions.minimizers, history)


def _is_poor(objective: Objective, best: Linear) -> Bool[Array, ""]:
    from scipy.special import chdtri, ndtri

    freedom = jnp.maximum(objective.significance.freedom, 1)
    exactly = jnp.asarray(chdtri(np.arange(1, _TABULATED + 1), POOR_CHANCE))[freedom - 1]
    roughly = freedom * reduced_chi2_at(freedom, -ndtri(POOR_CHANCE))
    is_unlikely = objective.chi2_of(best.residuals) > jnp.where(
        freedom <= _TABULATED, exactly, roughly
    )
    is_large = (objective.misfit(best.residuals) > LARGE_MISFIT) & objective.size_is_data
    return jnp.where(objective.has_errors, is_unlikely, is_large)


def _pressed(domain: Domain, best: Linear, noise: Noise) -> Bool[Array, " parameters"]:
    """The parameters at a bound, if the linear model sees clearly better fits beyond them."""
    at_lower, at_upper = domain.at_bounds(best.point)
    pressed = jnp.where(best.gradient > 0, at_lower, at_upper)

    def gain(movable: Array) -> Scalar:
        model = best._replace(jacobian=jnp.where(movable, best.jacobian, 0.0))
        # Damped so that a step as wide as the box would cost all that it could gain.
        return model.gradient @ solve(model.curvature(best.cost), model.gradient[:, None])[:, 0]

    interior = domain.free(best.point) & (best.point > domain.lower) & ~at_lower & ~at_upper
    lifted, held = jax.vmap(gain)(jnp.stack([interior | pressed, interior]))
    return pressed & (lifted - held > _CLEARLY_BETTER * noise.variance)

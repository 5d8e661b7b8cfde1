"""Measure the set of points that fit within the noise, and judge the search by it.

The paper's index D says whether the best minimisers agree. They do so on any noisy data, so the
verdict also asks how far one can move from them before the fit gets significantly worse.
"""

import enum
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from stabjax.base.checks import EitherArray, is_traced
from stabjax.base.programs import brief_program, namespace
from stabjax.base.pytree import replace
from stabjax.base.rows import joined, only, take
from stabjax.base.tuning.batching import in_groups, in_turn
from stabjax.base.tuning.keys import light_key
from stabjax.search.additions import distinct_minimizers
from stabjax.search.descent import Start, asking, linear_models
from stabjax.search.domain import Domain, Point, Points
from stabjax.search.evaluation import Evaluator, Linearized
from stabjax.search.irrs import minimizing_set
from stabjax.search.likelihood import Residuals, Scalar, sum_of_squares
from stabjax.search.linear import Linear
from stabjax.search.local.levenberg_marquardt import LevenbergMarquardt
from stabjax.search.memory import AGREED, DISTINCT_SOLUTIONS, LEVEL, Memory, Minimizers
from stabjax.search.objective import Jacobian, Objective
from stabjax.search.settings import IRRS
from stabjax.search.significance import Noise
from stabjax.uncertainty import families
from stabjax.uncertainty.errors import ValleyArrays, measure_valley
from stabjax.uncertainty.exploration import Plan, explore
from stabjax.uncertainty.noise import noise_at
from stabjax.uncertainty.profile import Region

# A bound matters if lifting it would lower the cost by this many variances: 99% for one parameter.
_CLEARLY_BETTER = 6.6
# A fit is poor if the stated errors would give so large a chi2 less often than this.
POOR_CHANCE = 1e-3
# Without errors, a misfit above this is more likely a wrong model than noise.
_LARGE_MISFIT = 0.05
# The starts of a polish are all but minimisers, so it needs little damping.
_POLISH = LevenbergMarquardt(damping=1e-7)
# Variances for each unknown by which a rough cost may exceed twice the best, and still come to fit
# within the noise. Delta chi2 itself is two to four. The spare data are taken to be few.
_PROMISING, _SPARE_DATA = 10.0, 10
# Verdicts of a batch that a CPU takes at once, so that their profiles share its lanes.
_SIDE_BY_SIDE = 16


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
    """Arrays with the axis `solutions` have a row for each of the search's distinct minimisers."""

    stable: Bool[EitherArray, ""]
    settled: Bool[EitherArray, ""]  # False if the rounds ran out
    poor_fit: Bool[EitherArray, ""]
    pressed: Bool[EitherArray, " parameters"]  # against a bound, with clearly better fits beyond it
    is_open: Bool[EitherArray, " parameters"]  # whose profiles had not reached the end
    uncertainty: Scalar  # the largest distance from the best fit within the noise, over its norm
    has_errors: Bool[EitherArray, ""]
    freedom: Int[EitherArray, ""]  # the number of data less that of the parameters
    noise: Noise

    solutions: Minimizers
    prior_costs: Float[EitherArray, " solutions"]  # the part of each cost that is a prior's
    fits: Bool[EitherArray, " solutions"]  # which are within the noise
    leaders: Int[EitherArray, " solutions"]  # the best of the family of each
    normals: Float[
        EitherArray, "solutions parameters parameters"
    ]  # J^T J, in the parameters' own units
    free: Bool[EitherArray, "solutions parameters"]
    at_bound: Bool[EitherArray, "solutions parameters"]

    good: Points  # within the noise, the solutions first; 0 in places that are spare
    origins: Int[EitherArray, " points"]  # the solution from which each was reached, or -1
    band: PyTree  # what the domain draws of them

    residuals: Residuals  # of the best fit
    jacobian: Jacobian  # likewise, in the parameters' own units
    evaluations: Int[EitherArray, ""]  # of the residuals with their Jacobian

    @property
    def knows_noise(self) -> Bool[EitherArray, ""]:
        return self.has_errors | (self.freedom > 0)

    @property
    def is_leader(self) -> Bool[EitherArray, " solutions"]:
        """Which are the best of a family."""
        places = np.arange(len(self.fits))
        return (self.fits & (self.leaders == places)) | (places == 0)

    @property
    def chi2(self) -> Float[EitherArray, " solutions"]:
        """The data's share of each cost."""
        return (self.solutions.costs - self.prior_costs).clip(min=0.0)

    @property
    def ranges(self) -> tuple[Point, Point]:
        good = self.reached_from(np.ones(len(self.fits), bool))
        return good.min(axis=0), good.max(axis=0)

    def reached_from(self, members: Bool[EitherArray, " solutions"]) -> Points:
        """The good points of these solutions. The first of those fills the other places."""
        xp = namespace(self, members)
        is_theirs = (self.origins >= 0) & xp.asarray(members)[self.origins]
        return xp.where(is_theirs[:, None], self.good, self.solutions.points[members.argmax()])

    def valley(self, domain: Domain, members: Bool[EitherArray, " solutions"]) -> ValleyArrays:
        """That of the family whose solutions these are."""
        leader, (points, costs, _) = members.argmax(), self.solutions
        room = self.noise.delta_chi2 - (costs[leader] - costs[0]).clip(min=0.0)
        at = points[leader], self.free[leader], self.normals[leader]
        return measure_valley(domain, *at, self.noise.variance, room, self.reached_from(members))


def promising(objective: Objective, memory: Memory) -> np.ndarray:
    """The minimisers, best first, for which an accurate model must hold. This runs on the host."""
    points, costs, _ = joined(memory.distinct, memory.minimizers)
    variance = 1.0 + costs[0] / _SPARE_DATA if objective.has_errors else costs[0]
    chosen = (costs < 2 * costs[0] + _PROMISING * points.shape[1] * variance) & np.isfinite(costs)
    chosen[0] = True
    return points[chosen]


def polish(objective: Objective, settings: IRRS, memory: Memory) -> Memory:
    """The memory of a search on a rough model, with its minimisers refitted to this one.

    Poor ones are refitted too: where the data is more precise than the rough model, that model
    cannot rank them.
    """
    xp, bounds, evaluator = namespace(objective, memory), objective.bounds, Evaluator(objective)
    old = joined(memory.distinct, memory.minimizers)
    present = xp.isfinite(old.costs)
    descent, costs = asking(
        _POLISH,
        bounds,
        linear_models(evaluator),
        Start(old.points, old.points),
        present,
        lanes=objective.pace.jacobians.size,
    )
    points = xp.where(present[:, None], descent.point, old.points)
    new = Minimizers(points, xp.where(present, costs, np.inf), old.misfits)

    # As if a round had found the minimising set, so that the round's programs serve again.
    none = Minimizers.empty(objective, settings.starts)
    distinct, found = (
        take(new, part) for part in np.split(np.arange(len(points)), [DISTINCT_SOLUTIONS])
    )
    earlier, spare = (
        take(none, slice(settings.minimizers)),
        take(none, slice(settings.minimizers, None)),
    )
    found = joined(found, spare)
    minimizers = minimizing_set(bounds, earlier, found, memory.mean_norm, np.False_)[0]
    spent = xp.sum(descent.evaluations)
    return memory.after_spending(spent)._replace(
        minimizers=minimizers, distinct=distinct_minimizers(bounds, distinct, found)
    )


def judge(objective: Objective, settings: IRRS, memory: Memory) -> Verdict:
    """The verdict on a search that has ended."""
    if not is_traced((objective, memory)):
        return _judge(objective, settings, memory)
    size = 1 if objective.pace.is_costly else _SIDE_BY_SIDE
    return in_groups(_judge, size, memory.rounds > 0, objective, settings, memory)


def _judge(objective: Objective, settings: IRRS, memory: Memory) -> Verdict:
    xp, domain, count = namespace(objective, memory), objective.domain, DISTINCT_SOLUTIONS
    points, present = xp.asarray(memory.distinct.points), xp.isfinite(memory.distinct.costs)

    # The noise, and the solutions that fit within it.
    at = Evaluator(objective).linearized(points, present, with_values=False)
    best: Linearized = take(at, 0)
    noise = in_turn(noise_at, objective, best.residuals, best.jacobian)
    region = Region(points[0], best.linear.cost, noise.delta_chi2)
    costs = xp.where(present, at.linear.cost, np.inf)
    fits = costs <= region.ceiling
    first, second = (grid.ravel() for grid in np.indices((count, count)))
    gaps, norms = families.distances_and_norms(
        domain, points[first], points[second], fits[first] & fits[second]
    )
    gaps = gaps.reshape(count, count)

    # Profiles: towards the nearest other solutions, along each parameter, and along each quantity.
    if objective.quantities is not None:
        suited = objective.quantities.around(best.linear.curvature(noise.delta_chi2), region.best)
        objective = replace(objective, quantities=suited)
    evaluator, layout = Evaluator(objective), _layout(domain, points, fits)
    links, linked, neighbours = families.paths_to_neighbours(points, gaps, fits)
    asked = Plan(links, linked, np.repeat(np.arange(count), families.NEIGHBOURS))
    plan, reached, is_open, evaluations = explore(
        evaluator, region, at.linear, layout.seeds, layout.parents, asked
    )
    ends = reached.end[: len(linked)]
    leaders = families.leaders(
        neighbours, families.are_joined(evaluator, region, links, ends, linked)
    )

    # All the points that were found to fit, and how far they lie from the best.
    went_farther = plan.wanted & xp.any(reached.farthest != reached.end, axis=1)
    is_good = xp.concatenate([fits, plan.wanted, went_farther])
    good = xp.concatenate([points, reached.end, reached.farthest])
    good = xp.where(is_good[:, None], good, region.best)
    origins = xp.where(is_good, xp.concatenate([np.arange(count), plan.origins, plan.origins]), -1)
    reach = xp.maximum(reached.distance.max(), gaps[0].max())
    with np.errstate(divide="ignore", invalid="ignore"):
        uncertainty = xp.where(reach > 0, reach / norms[0], 0.0)
    if not objective.has_errors:
        uncertainty = xp.where(objective.freedom > 0, uncertainty, np.inf)  # the noise is unknown

    poor_fit = _is_poor(objective, best)
    pressed = in_turn(_pressed, domain, best.linear, take(layout, 0), noise)
    trusted = settings.paper_rule | (
        (uncertainty <= settings.tolerance) & ~poor_fit & ~pressed.any() & ~is_open.any()
    )
    slopes = at.linear.jacobian / domain.width
    return Verdict(
        stable=(memory.ending == AGREED) & trusted,
        settled=(memory.ending == AGREED) | (memory.ending == LEVEL),
        poor_fit=poor_fit,
        pressed=pressed,
        is_open=is_open,
        uncertainty=uncertainty,
        has_errors=np.array(objective.has_errors),
        freedom=objective.likelihood.is_datum.sum() - len(domain.names),
        noise=noise,
        solutions=Minimizers(points, costs, objective.misfit(at.residuals)),
        prior_costs=sum_of_squares(at.residuals[:, len(objective.likelihood.weights) :]),
        fits=fits,
        leaders=leaders,
        normals=slopes.mT @ slopes,
        free=layout.free,
        at_bound=layout.at_lower | layout.at_upper,
        good=only(is_good, good),
        origins=origins,
        band=_band(domain, good, points),
        residuals=best.residuals,
        jacobian=best.jacobian / domain.width,
        evaluations=present.sum() + evaluations,
    )


class _Layout(NamedTuple):
    """Where each solution lies in its domain, and the seeds of the parameters' profiles."""

    free: Bool[EitherArray, "solutions parameters"]
    at_lower: Bool[EitherArray, "solutions parameters"]
    at_upper: Bool[EitherArray, "solutions parameters"]
    seeds: Points
    parents: Int[EitherArray, " solutions"]


@brief_program
def _layout(domain: Domain, points: Points, fits: EitherArray) -> _Layout:
    """Spare layers open ways out that a reduced point lacks. So the solutions that fit take turns
    as seeds, each spending its spare layers in its own way."""
    xp = namespace(points)
    parents = xp.arange(len(points)) % xp.maximum(fits.sum(), 1)
    # The key is fixed, so that a verdict depends on the state alone.
    keys = jax.random.split(light_key(np.zeros(2, np.uint32)), len(points))
    seeds = jax.vmap(domain.redescribe)(keys, points[parents])
    return _Layout(
        jax.vmap(domain.free)(points), *jax.vmap(domain.at_bounds)(points), seeds, parents
    )


@brief_program
def _band(domain: Domain, fits: Points, solutions: Points) -> PyTree:
    return domain.band(fits, solutions)


def _is_poor(objective: Objective, best: Linearized) -> Bool[EitherArray, ""]:
    xp = namespace(objective, best)
    if not objective.has_errors:
        return (objective.misfit(best.residuals) > _LARGE_MISFIT) & objective.size_is_data
    if xp is np:
        from scipy.special import gammaincc
    else:
        from jax.scipy.special import gammaincc
    return gammaincc(xp.maximum(objective.freedom, 1) / 2, best.linear.cost / 2) < POOR_CHANCE


def _pressed(
    domain: Domain, best: Linear, at: _Layout, noise: Noise
) -> Bool[EitherArray, " parameters"]:
    """The parameters at a bound, if the linear model sees clearly better fits beyond them."""
    xp = namespace(best, at)
    pressed = xp.where(best.gradient > 0, at.at_lower, at.at_upper)

    def gain(movable: EitherArray) -> Scalar:
        model = best._replace(jacobian=xp.where(movable, best.jacobian, 0.0))
        # Damped so that a step as wide as the box would cost all that it could gain.
        return model.gradient @ xp.linalg.solve(model.curvature(best.cost), model.gradient)

    interior = at.free & (best.point > domain.lower) & ~at.at_lower & ~at.at_upper
    return pressed & (gain(interior | pressed) - gain(interior) > _CLEARLY_BETTER * noise.variance)

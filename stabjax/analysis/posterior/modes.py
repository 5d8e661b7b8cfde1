"""Where the posterior lies before it is sampled, and to which family each draw belongs after."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from stabjax.analysis.posterior.mixture import Mixture, Points, Values
from stabjax.analysis.posterior.target import Target
from stabjax.base.checks import require
from stabjax.base.pytree import Array, joined, pytree, replace, take
from stabjax.base.rows import Blocks, map_rows
from stabjax.search.domain import Domain, Point
from stabjax.search.likelihood import Residuals, Scalar
from stabjax.search.local.levenberg_marquardt import LevenbergMarquardt
from stabjax.search.objective import Objective

# Descents in each of two generations. Where layers can be removed, a solution has many
# descriptions, each a thin branch of the posterior with a probability of its own.
_DESCENTS, _BRANCHED_DESCENTS = 32, 512
_MOST_QUADRATICS = 160
# Draws that are followed down to learn their family.
_PROBES = 96
# A mode is left out if it seems lighter than the heaviest by this, in the logarithm. It is
# generous, since a quadratic can misjudge a mode's volume by several factors of e.
_HOPELESS = 12.0
# A descent ends after so many steps, or when one promises less than this of chi2.
_MOST_STEPS, _SETTLED = 50, 0.01


class Floors(NamedTuple):
    points: Points
    costs: Values
    jacobians: Float[np.ndarray, "points rows parameters"]  # as `Linear` has them


def descend(target: Target, starts: Points, anchors: Points, spring: np.ndarray) -> Floors:
    """Minimise chi2 + |spring @ (x - anchor)|^2, by the search's own Levenberg-Marquardt.

    The spring stands in for the prior: it decides where a point stays in a valley that is level.
    """
    assert target.weighting is not None
    prior, weighting = target.prior, target.weighting
    noise = np.sqrt(weighting.variance(target.cost(starts)).min()) + 1e-150

    method = LevenbergMarquardt(_MOST_STEPS, 1e-4, _SETTLED / max(weighting.freedom, 1.0))
    objective = replace(weighting.objective, quantities=None, has_errors=np.True_)
    shared, rows = (method, objective, noise, spring), (prior.point(starts), prior.point(anchors))
    ends, evaluations = map_rows(_descent_on_a_spring, shared, rows, objective.blocks.descents)
    target.count(int(evaluations.sum()))
    ends = prior.shares(ends)
    at = target.linearized(ends)
    return Floors(ends, np.asarray(at.cost), np.asarray(at.jacobian))


@pytree
class _OnASpring(Objective):
    noise: Scalar | float = 1.0
    spring: Float[Array, "parameters parameters"] | None = None
    anchor: Point | None = None

    def residuals(self, point: Point) -> Residuals:
        assert self.spring is not None and self.anchor is not None
        pull = self.spring @ ((point - self.anchor) / self.domain.width)
        return jnp.append(Objective.residuals(self, point) / self.noise, pull)

    @property
    def residual_count(self) -> int:
        return super().residual_count + len(self.lower)


def _descent_on_a_spring(shared: PyTree, row: tuple[Point, Point]) -> tuple[Point, Array]:
    """Every parameter is free to move, whatever layers the start lacks."""
    (method, objective, noise, spring), (start, anchor) = shared, row
    end = method(
        None, _OnASpring(**vars(objective), noise=noise, spring=spring, anchor=anchor), start
    )
    return end.point, end.evaluations


def cover(
    random: np.random.Generator, target: Target, families: Points, known: Points, prior: Points
) -> Mixture:
    """A component for each mode, and several along a long one, shaped by the curvature there.

    The search lists the modes with good fits, but a wide one with worse fits, or one that the
    prior favours, can hold as much probability. So descents start from the best of `prior`, its
    draws, as well as from the `families` and other `known` fits, and then from variations of all.
    """
    domain, centre = target.prior.domain, prior.mean(axis=0)
    branched = type(domain).redescribe is not Domain.redescribe
    count = _BRANCHED_DESCENTS if branched else _DESCENTS
    spring = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(prior.T))))

    explorers = prior[np.argsort(target.cost(prior))[: count * 3 // 4]]
    fits = known[random.integers(len(known), size=count // 2)]
    # Each anchor pulls its point to another place along the valley.
    anchors = [np.tile(centre, (len(families), 1)), prior[-len(fits) :], explorers]
    starts = np.vstack([families, fits, explorers])
    floors = descend(target, starts, np.vstack(anchors), spring)
    parents = _distinct(target, floors, spring, centre)

    starts = _varied(random, target, random.choice(parents.centres, count, p=parents.shares))
    offspring = descend(target, starts, starts, spring)
    floors = joined(floors, offspring)
    return _distinct(target, floors, spring, centre)


def _distinct(target: Target, floors: Floors, spring: np.ndarray, centre: np.ndarray) -> Mixture:
    """The quadratics of those floors that may matter, without the ones that repeat a heavier."""
    assert target.weighting is not None
    floors = take(floors, np.isfinite(floors.costs))
    require(len(floors.costs) > 0, "the model gave no finite value at the result's own fits.")
    quadratics, size = _quadratics(target, floors, spring), len(centre)
    # Laplace's estimate of each one's probability, with the prior taken as normal.
    masses = target.weighting.logs(floors.costs) + np.linalg.slogdet(quadratics.roots)[1]
    masses -= np.sum(((floors.points - centre) @ spring.T) ** 2, axis=1) / 2
    masses -= masses.max()
    near = quadratics.squared_distances(floors.points) < 1 + size / 4
    kept: list[int] = []
    for n in np.argsort(-masses):
        if masses[n] > -_HOPELESS - size / 2 and not np.any(near[kept, n] & near[n, kept]):
            kept.append(n)
    # Flattened, so that a mode that was misjudged still gets the draws to show it.
    return quadratics._replace(shares=np.exp(masses / 2) + 0.03).take(kept[:_MOST_QUADRATICS])


def _varied(random: np.random.Generator, target: Target, points: Points) -> Points:
    domain = target.prior.domain
    keys = random.integers(2**32, size=(len(points), 2), dtype=np.uint32)
    return target.prior.shares(
        map_rows(_variation, domain, (keys, target.prior.point(points)), Blocks(32))
    )


def _variation(domain: Domain, start: tuple[Array, Point]) -> Point:
    """One of the search's own variations, or the point simplified and described anew."""
    bits, point = start
    lots, key = jax.random.split(jax.random.wrap_key_data(jnp.asarray(bits), impl="threefry2x32"))
    simpler, applies = domain.simplifications(point)
    if not len(simpler):
        return domain.mutate(key, point)
    draws = jax.random.uniform(lots, (len(simpler) + 1,))
    choice = jnp.argmax(draws[1:] * applies)
    described = domain.redescribe(key, jnp.where(applies[choice], simpler[choice], point))
    return domain.project(jnp.where(draws[0] < 0.25, domain.mutate(key, point), described))


def _quadratics(target: Target, floors: Floors, spring: np.ndarray) -> Mixture:
    """At each floor, the covariance (J^T J + spring^T spring)^-1."""
    assert target.weighting is not None
    noise = np.sqrt(target.weighting.variance(floors.costs))[:, None, None]
    system = np.hstack([floors.jacobians / noise, np.tile(spring, (len(noise), 1, 1))])
    _, values, axes = np.linalg.svd(system, full_matrices=False)
    return Mixture.straight(floors.points, axes.transpose(0, 2, 1) / values[:, None])


class Basins(NamedTuple):
    """Some draws, the floors to which they descend, and the family that is nearest to each."""

    probes: Points
    floors: Floors
    family: Float[np.ndarray, " probes"]

    def nearest(self, mixture: Mixture, points: Points) -> np.ndarray:
        """For each point its nearest probe, in the widths of the mode where the point lies."""
        owner, nearest = mixture.owners(points), np.zeros(len(points), int)
        for k in np.unique(owner):
            own, probes = (mixture.standardized(k, x.T) for x in (points[owner == k], self.probes))
            nearest[owner == k] = np.argmin(np.sum(probes**2, axis=0) - 2 * own.T @ probes, axis=1)
        return nearest


def basins(target: Target, families: Points, draws: Points) -> Basins:
    """A draw belongs to the family that lies downhill of it in chi2."""
    count = _PROBES if len(families) > 1 else _PROBES // 6
    probes = np.vstack([families, draws[:count]])
    floors = descend(target, probes, probes, 0 * np.eye(probes.shape[1]))
    family = distances(target, floors.points, families).argmin(axis=1)
    family[: len(families)] = np.arange(len(families))
    return Basins(probes, floors, family)


def distances(target: Target, first: Points, second: Points) -> Float[np.ndarray, "first second"]:
    """By the domain's own measure, in which two descriptions of one solution coincide."""
    pairs = target.prior.point(np.stack(np.broadcast_arrays(first[:, None], second), axis=2))
    rows = pairs.reshape(-1, 2, first.shape[1])
    return map_rows(_distance, target.prior.domain, rows, Blocks(128)).reshape(len(first), -1)


def _distance(domain: Domain, pair: Float[Array, "2 parameters"]) -> Scalar:
    return domain.distance(*pair)

"""A mixture of Student-t distributions, each bent to follow a curved valley.

A component draws a standard Student-t vector z, bends it into u = z + bend @ products(u), and gives
the point centre + root @ u. Each entry of u is bent only by products of the entries before it, so
bending changes no volume, and is undone by one subtraction.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from stabjax.base.pytree import Array, joined

Points = Float[np.ndarray, "points parameters"]
Values = Float[np.ndarray, " points"]

# Only a component's longest axes bend the others: along the rest it is too short to curve.
_BENDING_AXES = 11


def bending_axes(size: int) -> int:
    return min(size - 1, _BENDING_AXES)


def pairs(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The two factors of each product, the later axis first and in rising order."""
    later, earlier = np.tril_indices(bending_axes(size))
    return later, earlier


def products(u: Float[Array, " parameters *batch"]) -> Float[Array, " products *batch"]:
    """1, and then the product of each pair of bending axes."""
    later, earlier = pairs(len(u))
    return joined(np.ones((1, *u.shape[1:])), u[later] * u[earlier])


def bent(z: Float[Array, " parameters *batch"], bend: Float[Array, "parameters products"]) -> Array:
    """u from z. Each pass settles one more of the bending axes, and the last all the others."""
    u = z
    for _ in range(bending_axes(len(z)) + 1):
        u = z + bend @ products(u)
    return u


class Mixture(NamedTuple):
    """Covariances are never formed, since a valley can be 1e10 times longer than it is wide."""

    shares: Float[Array, " components"]
    centres: Float[Any, "components parameters"]
    roots: Float[Any, "components parameters parameters"]
    bends: Float[Any, "components parameters products"]

    @classmethod
    def straight(cls, centres: np.ndarray, roots: np.ndarray) -> "Mixture":
        """Components of equal shares that are not bent."""
        count, size = centres.shape
        bends = np.zeros((count, size, 1 + len(pairs(size)[0])))
        return cls(np.full(count, 1 / count), centres, roots, bends)

    @property
    def freedom(self) -> int:
        """Tails are heavy, but less so in many dimensions, where they would waste most draws."""
        return max(7, self.centres.shape[1])

    def take(self, chosen: Any = slice(None)) -> "Mixture":
        """Some of the components, with shares that sum to 1."""
        shares, *shapes = (array[chosen] for array in self)
        return Mixture(shares / shares.sum(), *shapes)

    def joined(self, other: "Mixture", share: float) -> "Mixture":
        """Both mixtures as one, in which `other` has this share."""
        first = self._replace(shares=self.shares * (1 - share))
        second = other._replace(shares=other.shares * share)
        return Mixture(*map(np.concatenate, zip(first, second, strict=True)))

    @np.errstate(over="ignore", invalid="ignore")  # a draw bent out of all range is outside the box
    def draw(self, random: np.random.Generator, count: int) -> Points:
        """Independent draws, in random order."""
        z = random.standard_normal((self.centres.shape[1], count))
        z *= np.sqrt(self.freedom / random.chisquare(self.freedom, count))
        groups = np.split(z, np.cumsum(random.multinomial(count, self.shares))[:-1], axis=1)
        points = [
            centre + (root @ (bent(group, bend) if bend.any() else group)).T
            for group, _, centre, root, bend in zip(groups, *self, strict=True)
        ]
        return random.permutation(np.vstack(points))

    def log_peaks(self) -> Float[np.ndarray, " components"]:
        """The logarithm of each component's share times its density at z = 0."""
        size, freedom = self.centres.shape[1], self.freedom
        constant = math.lgamma((freedom + size) / 2) - math.lgamma(freedom / 2)
        constant -= size / 2 * math.log(freedom * math.pi)
        return constant + np.log(self.shares) - np.linalg.slogdet(self.roots)[1]

    def standardized(self, k: int, columns: Float[np.ndarray, "parameters points"]) -> np.ndarray:
        """The z at which component k gives each point."""
        u = np.linalg.inv(self.roots[k]) @ (columns - self.centres[k, :, None])
        return u - self.bends[k] @ products(u) if self.bends[k].any() else u

    def squared_distances(self, points: Points) -> Float[np.ndarray, "components points"]:
        """|z|^2 of each point in each component."""
        columns = np.ascontiguousarray(points.T)
        distances = np.empty((len(self.shares), len(points)))
        for k in range(len(self.shares)):
            z = self.standardized(k, columns)
            np.einsum("ij,ij->j", z, z, out=distances[k])
        return distances

    def log_parts(self, squared_distances: np.ndarray) -> Float[np.ndarray, "components points"]:
        """The logarithm of each component's part of the density."""
        parts = np.log(self.freedom + squared_distances)
        power = (self.freedom + self.centres.shape[1]) / 2
        parts *= -power
        parts += self.log_peaks()[:, None] + power * math.log(self.freedom)
        return parts

    def log_density(self, points: Points) -> Values:
        totals = []
        for piece in in_pieces(points):
            parts = self.log_parts(self.squared_distances(piece))
            top = parts.max(axis=0)
            totals.append(top + np.log(np.exp(parts - top).sum(axis=0)))
        return np.concatenate(totals)

    def owners(self, points: Points) -> np.ndarray:
        """The component that most likely drew each point."""
        parts = (self.log_parts(self.squared_distances(piece)) for piece in in_pieces(points))
        return np.concatenate([part.argmax(axis=0) for part in parts])


def in_pieces(points: Points) -> list[Points]:
    """Few enough at a time that what is computed from them stays small."""
    return np.split(points, range(4096, len(points), 4096))


def effective_count(weights: Values) -> float:
    """How many points of equal weight these are worth, after Kish."""
    return float(weights.sum() ** 2 / (weights @ weights))


# Fit a mixture to weighted points, by expectation-maximisation.
#
# For straight components this is the step of Cappé, Douc, Guillin, Marin and Robert, "Adaptive
# importance sampling in general mixture classes", Stat. Comput. 18, 447 (2008).

Component = tuple[np.ndarray, np.ndarray, np.ndarray]  # its centre, root and bend

_MOST_COMPONENTS = 64
# Effective points that it takes to fit a component, for each parameter, and to fit each product.
_POINTS_PER_PARAMETER, _POINTS_PER_PRODUCT = 30, 3
# A bend is kept if it is this many standard errors from none.
_SIGNIFICANT = 2.5
# In the logarithm of the density at each of its points, if a component is to be left out.
_BEARABLE_LOSS = 3.0
_STEPS = 4
# A fit needs no more points than this, and costs in proportion to them.
_MOST_POINTS = 8000
_NEGLIGIBLE_SHARE = 1e-4


def refitted(
    random: np.random.Generator, mixture: Mixture, points: Points, weights: Values
) -> Mixture:
    """`mixture` moved towards the weighted points, with as many components as they support."""
    points, weights = _thinned(random, points, weights)
    effective, size = effective_count(weights), points.shape[1]
    weights = weights * effective / weights.sum()
    needed = _POINTS_PER_PARAMETER * (size + 1)
    mixture = _improved(_pruned(mixture, points, weights, needed / 2), points, weights)
    # Doubling at most, and only where a component holds enough points for two.
    for _ in range(min(_MOST_COMPONENTS - len(mixture.shares), len(mixture.shares) + 2)):
        if mixture.shares.max() * effective >= 2 * needed:
            mixture = _split(random, mixture, int(np.argmax(mixture.shares)))
    for _ in range(_STEPS):
        mixture = _improved(mixture, points, weights)
    # Light components are drawn more than their due: they lie in the tails, where weights grow.
    return mixture._replace(shares=mixture.shares**0.75).take()


def _thinned(random: np.random.Generator, points: Points, weights: Values) -> tuple[Points, Values]:
    """Light points are kept by lot, and made heavier to stand for those that were not."""
    least = weights.sum() / _MOST_POINTS
    kept = random.uniform(size=len(weights)) * least < weights
    return points[kept], np.maximum(weights[kept], least)


def _pruned(mixture: Mixture, points: Points, weights: Values, needed: float) -> Mixture:
    """Without the components that have too few points to be fitted, if others can take them over.

    So many short components along a valley become a few long ones, and a lone valley keeps its own.
    """
    parts = mixture.log_parts(mixture.squared_distances(points))
    parts = np.exp(parts - parts.max(axis=0))
    total, kept = parts.sum(axis=0), np.ones(len(parts), bool)
    for k in np.argsort(parts @ (weights / total)):
        owned = weights * parts[k] / total
        others = np.maximum(total - parts[k], 1e-12 * total)
        loss = weights @ np.log(total / others)
        if owned.sum() < needed and loss <= _BEARABLE_LOSS * owned.sum() and kept.sum() > 1:
            total, kept[k] = others, False
    return mixture.take(kept)


def _improved(mixture: Mixture, points: Points, weights: Values) -> Mixture:
    """One step. `weights` sum to the number of effective points."""
    size, freedom = points.shape[1], mixture.freedom
    distances = mixture.squared_distances(points)
    parts = mixture.log_parts(distances)
    owned = np.exp(parts - parts.max(axis=0))
    owned *= weights / owned.sum(axis=0)
    counts = owned.sum(axis=1)
    kept = np.argsort(-counts)[:_MOST_COMPONENTS]
    kept = kept[counts[kept] > _NEGLIGIBLE_SHARE * counts.sum()]
    components = []
    for k in kept:
        near = owned[k] > 1e-3 * counts[k] / math.sqrt(len(points))
        pulls = owned[k, near] * (freedom + size) / (freedom + distances[k, near])  # far ones less
        components.append(_fitted(mixture.centres[k], mixture.roots[k], points[near], pulls))
    return Mixture(counts[kept], *map(np.array, zip(*components, strict=True))).take()


def _fitted(centre: np.ndarray, root: np.ndarray, points: Points, weights: Values) -> Component:
    """The mean and principal axes of the points, longest first, and then their bends."""
    size = len(centre)
    u = np.linalg.solve(root, (points - centre).T)
    # The old shape counts as a few points, so a component that has none stays as it is.
    inertia = size / 2 + 1
    count = weights.sum() + inertia
    mean = u @ weights / (weights.sum() + 1e-3)
    u -= mean[:, None]
    factor = _cholesky((u * weights @ u.T + inertia * np.eye(size)) / count)
    factor = factor @ np.linalg.svd(root @ factor)[2].T
    linear, bend = _regression(np.linalg.solve(factor, u), weights / count, count)
    return _component(centre + root @ mean, root @ factor, linear, bend)


def _regression(y: np.ndarray, weights: Values, count: float) -> tuple[np.ndarray, np.ndarray]:
    """z = linear @ y - bend @ products(y): what the axes before each one leave unexplained of it.

    Gram-Schmidt on 1, y1, y1 y1, y2, y2 y1, y2 y2, y3, ... is all those regressions at once.
    """
    size, (later, _) = len(y), pairs(len(y))
    affordable = np.sum((later + 1) * (later + 2) / 2 * _POINTS_PER_PRODUCT <= count)
    bend = np.zeros((size, 1 + len(later)))
    if not affordable:
        return np.eye(size), bend
    terms = np.vstack([y, products(y)[: 1 + affordable]])
    gram = terms * weights @ terms.T
    gram[:size, :size] = np.eye(size)  # with the inertia of the old shape
    order = np.argsort(
        np.concatenate([np.arange(size), [-1], later[:affordable] + 0.5]), stable=True
    )
    triangle = _cholesky(gram[np.ix_(order, order)])
    axes = np.flatnonzero(order < size)
    # Each axis as a sum of orthonormal terms. Those that may be chance join what is unexplained.
    loadings, rest = np.tril(triangle, -1)[axes], np.diag(triangle)[axes]
    chance = (order > size) & (np.abs(loadings) * math.sqrt(count) < _SIGNIFICANT * rest[:, None])
    rest = np.sqrt(rest**2 + np.sum((loadings * chance) ** 2, axis=1))
    explained = (loadings * ~chance) @ np.tril(np.linalg.inv(triangle))
    explained = explained[:, np.argsort(order)] / rest[:, None]
    bend[:, : 1 + affordable] = explained[:, size:]
    return np.diag(1 / rest) - explained[:, :size], bend


def _component(
    centre: np.ndarray, root: np.ndarray, linear: np.ndarray, bend: np.ndarray
) -> Component:
    """Given z = linear @ y - bend @ products(y) and x = centre + root @ y, let u = linear @ y."""
    back, (i, j) = np.tril(np.linalg.inv(linear)), pairs(len(centre))
    # The products of y = back @ u, as sums of the products of u.
    change = (back[i][:, i] * back[j][:, j] + back[i][:, j] * back[j][:, i]) / (1 + (i == j))
    return centre, root @ back, np.hstack([bend[:, :1], bend[:, 1:] @ change])


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    """Of a matrix that rounding may have left a little short of positive."""
    return np.linalg.cholesky(matrix + np.diag(1e-11 * np.diag(matrix) + 1e-30))


def _split(random: np.random.Generator, mixture: Mixture, k: int) -> Mixture:
    """Component k as two, side by side along one of its axes, most often a long one."""
    size = mixture.centres.shape[1]
    axis = (random.geometric(0.4) - 1) % size
    halves = []
    for offset in (-0.6, 0.6):  # in widths; narrowed so that together they are as wide as before
        linear, bend = np.eye(size), mixture.bends[k].copy()
        bend[axis, 0] += offset
        linear[axis] /= math.sqrt(1 - offset**2)
        bend[axis] *= linear[axis, axis]
        halves.append(_component(mixture.centres[k], mixture.roots[k], linear, bend))
    both = Mixture(np.full(2, mixture.shares[k] / 2), *map(np.array, zip(*halves, strict=True)))
    return Mixture(
        *(np.concatenate([np.delete(a, k, 0), b]) for a, b in zip(mixture, both, strict=True))
    )

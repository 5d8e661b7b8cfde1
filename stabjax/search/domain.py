"""The admissible set of a search: a box, and whatever structure its problem gives it."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray, PyTree

from stabjax.base.pytree import Array, pytree, static

Point = Float[Array, " parameters"]
Points = Float[Array, "count parameters"]
Flag = Bool[Array, ""]

# A parameter this close to a bound, in widths of the box, is at it.
ON_BOUND = 1e-4
# A variation moves all parameters but one by about this share of the box.
_SHAKE = 0.03


@pytree
class Domain:
    """A box of named parameters. Subclasses override what they know better.

    Every method takes single points, and the search maps it over its batches.
    """

    lower: Point
    upper: Point
    names: tuple[str, ...] = static()

    @property
    def width(self) -> Point:
        return self.upper - self.lower

    @property
    def natural_lower(self) -> Bool[Array | np.ndarray, " parameters"]:
        """Lower bounds that cut nothing off, such as a radius of 0."""
        return np.zeros(len(self.names), bool)

    @property
    def patience(self) -> int:
        """Rounds without progress before a fit that is not within its errors is accepted.

        It grows as the lulls did in trials on random layers, of 2 to 16 parameters.
        """
        return max(len(self.names), len(self.names) ** 2 // 5)

    def named(self, point: Point) -> dict[str, float]:
        return dict(zip(self.names, point.tolist(), strict=True))

    def realize(self, point: Point) -> PyTree:
        """The object that a point describes, which is what the model takes."""
        return point

    def with_traced_functions(self) -> Self:
        """The same, with any functions of a user's known by their traces; see `base.functions`."""
        return self

    @property
    def blends_objects(self) -> bool:
        """Whether a blend is more than a point between two others."""
        return type(self).blend is not Domain.blend

    def blend(self, first: Point, second: Point, share: Array) -> PyTree:
        """The object `share` of the way from one point's object to another's."""
        return self.realize(first + share * (second - first))

    def project(self, point: Point) -> Point:
        """An admissible point at or near `point`."""
        return jnp.clip(point, self.lower, self.upper)

    def rearrangement(self, point: Point) -> Float[Array, "parameters parameters"]:
        """The Jacobian of `project`, as it is just inside the box."""
        return jnp.eye(len(point))

    def margins(self, point: Point) -> Float[Array, " constraints"]:
        """Linear functions that must not be negative, beside the box, in widths of the box."""
        return jnp.zeros(0)

    def free(self, point: Point) -> Bool[Array | np.ndarray, " parameters"]:
        """The parameters that span the reduced subspace in which `point` lies."""
        return np.ones(point.shape, bool)

    def at_bounds(self, point: Point) -> tuple[Array, Array]:
        """The free parameters at a lower, and at an upper, bound that cuts something off."""
        share, free = (point - self.lower) / self.width, self.free(point)
        return free & (share < ON_BOUND) & ~self.natural_lower, free & (share > 1 - ON_BOUND)

    def derived(self, point: Point) -> Float[Array, " derived"]:
        """Further values of a point, on which there may be a prior."""
        return jnp.zeros(0)

    def norm(self, point: Point) -> Float[Array, ""]:
        return jnp.linalg.norm(point)

    def distance(self, first: Point, second: Point) -> Float[Array, ""]:
        return self.norm(first - second)

    def leaves_open(self, spans: Point) -> Flag:
        """Whether good fits that span so much of each parameter are unstable at any distance."""
        return np.array(False)

    def distances(self, first: Points, second: Points) -> Float[Array, "first second"]:
        return jax.vmap(jax.vmap(self.distance, (None, 0)), (0, None))(first, second)

    def separations(self, points: Points) -> Float[Array, "count count"]:
        """How far apart the search takes them to be, as shares of the first's norm."""
        distances = self.distances(points, points)
        return jnp.where(distances > 0, distances / jax.vmap(self.norm)(points)[:, None], 0.0)

    @property
    def simplifies(self) -> bool:
        """Whether Reduction has anything to try."""
        return type(self).simplifications is not Domain.simplifications

    def simplifications(
        self, point: Point
    ) -> tuple[Float[Array, "candidates parameters"], Bool[Array, " candidates"]]:
        """Simpler points for Reduction to try, and which of them apply."""
        return jnp.zeros((0, len(point))), jnp.zeros(0, bool)

    def redescribe(self, key: PRNGKeyArray, point: Point) -> Point:
        """A random point with the same object, in which no parameter is frozen."""
        return point

    @property
    def knows_starts(self) -> bool:
        return type(self).starts is not Domain.starts

    def starts(self, key: PRNGKeyArray, count: int) -> Points:
        """Starts that are better than the best of a uniform batch, if a subclass knows any."""
        raise NotImplementedError

    def mutate(self, key: PRNGKeyArray, point: Point) -> Point:
        """A random start that keeps much of a good point."""
        choose, redraw, shake = jax.random.split(key, 3)
        chosen = jnp.arange(len(point)) == jax.random.randint(choose, (), 0, len(point))
        near = point + _SHAKE * self.width * jax.random.normal(shake, point.shape)
        anywhere = self.lower + self.width * jax.random.uniform(redraw, point.shape)
        return self.project(jnp.where(chosen, anywhere, near))

    def band(self, fits: Points, solutions: Points, are_shown: Array) -> PyTree:
        """Arrays that describe the objects that fit, and those solutions that `are_shown`."""
        return None

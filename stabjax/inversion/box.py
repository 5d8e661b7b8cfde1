"""The parameters of a `Problem`: their bounds and names, and how far apart two sets of them are."""

from collections.abc import Callable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from stabjax.base.checks import require
from stabjax.base.functions import traced_once
from stabjax.base.pytree import Array, pytree, replace, static
from stabjax.base.shapes import SCALAR, Named, Shape, Shapes, as_arrays, matching_bounds, members_of
from stabjax.search.domain import Domain, Flag, Point, Points
from stabjax.search.likelihood import Scalar

# A parameter is measured against at least this share of its box. For one that may have either sign,
# 0 is an ordinary value.
_LEAST_SIZE, _SIZE_OF_ZERO = 1e-6, 0.01
_PLAINLY_DISTINCT = 0.05  # a separation; see `search.additions`


@pytree
class Box(Domain):
    """All that a solution keeps of them. `parts` has each name that a user gave, with its shape."""

    parts: Shapes = static(compare=False)

    @classmethod
    def of(cls, other: "Box") -> Self:
        return cls(other.lower, other.upper, other.names, other.parts)

    def named(self, point: Point) -> dict[str, float]:
        numbers = Domain.named(self, point)
        shapes = tuple(part for part in self.parts if part[1] != SCALAR)
        return Named(numbers, shapes) if shapes else numbers

    def by_name(self, points: Float[Array, "*batch parameters"]) -> dict[str, PyTree]:
        places = {name: n for n, name in enumerate(self.names)}
        return {
            name: shape.unflattened(points[..., np.array([*map(places.get, shape.labels(name))])])
            for name, shape in self.parts
        }


@pytree
class MeasuredBox(Box):
    """With the user's functions, which take the parameters in the `shape` of the bounds."""

    shape: Shape = static()
    measure: Callable[[PyTree], Scalar] | None = static(default=None)
    metric: Callable[[PyTree, PyTree], Scalar] | None = static(default=None)
    reduction: Callable[[PyTree], PyTree] | None = static(default=None)

    @classmethod
    def between(cls, lower: PyTree, upper: PyTree, names: Sequence[str] | None) -> Self:
        ends = as_arrays("lower", lower), as_arrays("upper", upper)
        shapes = {Shape.of(end) for end in ends} - {SCALAR}
        require(
            len(shapes) == 1 or (len(shapes) == 2 and not any(one.is_an_array for one in shapes)),
            "lower and upper must be two lists, or two pytrees, with one bound for each parameter.",
        )
        ends = matching_bounds("the parameters", *ends)
        shape = Shape.of(ends[0])
        low, high = map(shape.flattened, ends)
        require(low < high, "each lower bound must be below its upper one, but {:g} is not.", low)
        if shape.is_an_array and len(shape.leaves[0]) == 1:
            names = [f"x{n + 1}" for n in range(len(low))] if names is None else names
            parts = tuple((name, SCALAR) for name in names)
        else:
            require(
                names is None, "bounds that are pytrees name their parameters; leave out names."
            )
            members = members_of(ends[0]) or {"x": ends[0]}
            parts = tuple((n, Shape.of(one)) for n, one in members.items() if Shape.of(one).size)
        labels = tuple(label for name, own in parts for label in own.labels(name))
        require(len(set(labels)) == len(labels) == len(low), "give each parameter its own name.")
        return cls(low, high, labels, parts, shape)

    @property
    def _is_plain(self) -> bool:
        return self.measure is None and self.metric is None

    def norm(self, point: Point) -> Scalar:
        if self.measure:
            return self.measure(self.shape.unflattened(point))
        return jnp.ones(()) if self._is_plain else jnp.linalg.norm(point)

    def distance(self, first: Point, second: Point) -> Scalar:
        """By default the largest change of a parameter, as a share of its own size."""
        if self.metric:
            return self.metric(*map(self.shape.unflattened, (first, second)))
        if self.measure:
            return self.norm(first - second)
        takes_both_signs = self.lower * self.upper < 0
        least = self.width * jnp.where(takes_both_signs, _SIZE_OF_ZERO, _LEAST_SIZE)
        sizes = jnp.maximum(jnp.maximum(jnp.abs(first), jnp.abs(second)), least)
        return jnp.max(jnp.abs(first - second) / sizes)

    def separations(self, points: Points) -> Float[Array, "count count"]:
        """A small parameter tells two solutions apart, but only the box shows which are far."""
        shares = super().separations(points)
        if not self._is_plain:
            return shares
        across = jnp.mean(((points[:, None] - points) / self.width) ** 2, axis=-1) ** 0.5
        return jnp.maximum(jnp.minimum(shares, _PLAINLY_DISTINCT), across)

    def leaves_open(self, spans: Point) -> Flag:
        return self._is_plain & jnp.any(spans > self.width / 2)

    @property
    def simplifies(self) -> bool:
        return self.reduction is not None

    def simplifications(self, point: Point) -> tuple[Array, Array]:
        if self.reduction is None:
            return super().simplifications(point)
        simpler = self.reduction(self.shape.unflattened(point))
        rows = jnp.asarray(simpler) if self.shape.is_an_array else self.shape.flattened(simpler)
        candidates = jax.vmap(self.project)(jnp.reshape(rows, (-1, len(point))))
        return candidates, jnp.any(candidates != point, axis=1)

    def with_traced_functions(self) -> Self:
        point = np.ones(len(self.names))
        return replace(
            self,
            measure=traced_once(self.measure, self.norm, point),
            metric=traced_once(self.metric, self.distance, point, point),
            reduction=traced_once(self.reduction, self.simplifications, point),
        )

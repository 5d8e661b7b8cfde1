"""What every space of potentials offers to an inversion."""

from typing import Any

from jaxtyping import Array, Float

from stabjax.base.pytree import pytree
from stabjax.search.domain import Domain, Point


@pytree
class Space(Domain):
    """A domain whose points are potentials. `norm` and `distance` are those of L2(R^3).

    Bounds are traced and best kept as NumPy arrays; only sizes and functions are static.
    """

    tail: Any
    grid: Any

    def potential(self, point: Float[Array, "*batch parameters"]) -> Any:
        """The potential of a point, or of a batch of them. NumPy points need no JAX call."""
        raise NotImplementedError

    def realize(self, point: Point) -> Any:
        return self.potential(point)

    def probes(self) -> Any:
        """A batch of potentials that spans the space, for choosing a converged solver."""
        raise NotImplementedError

    @property
    def absorbs(self) -> bool:
        """Whether the potentials are complex."""
        raise NotImplementedError

    @property
    def extent(self) -> float:
        """The radius up to which the potentials are worth drawing."""
        raise NotImplementedError

"""What a local method is: any callable, or a loop that is given by its steps."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike, Bool, PRNGKeyArray, PyTree

from stabjax.base.pytree import Array
from stabjax.search.domain import Point
from stabjax.search.objective import Objective

Finished = Bool[Array, ""]

# A fit is exact at this share of the cost's floor, so that exact fits rank as equals.
EXACT = 1e-4


class Descent(NamedTuple):
    """Where a local search ended, and the work that it needed.

    Attributes:
        point: The best that it found.
        evaluations: Of the model, with or without derivatives.
        derivative_evaluations: Those of them that also gave a gradient or a Jacobian.
    """

    point: Point
    evaluations: ArrayLike = 0
    derivative_evaluations: ArrayLike = 0


class LocalMethod(Protocol):
    """Any hashable callable that improves one start, and that `jit` and `vmap` can trace."""

    def __call__(self, key: PRNGKeyArray, objective: Objective, start: Point, /) -> Descent: ...


class Stepwise:
    """A local method as a loop over a state, which is any pytree of arrays.

    A subclass must be hashable, as a frozen dataclass is.
    """

    def begin(self, key: PRNGKeyArray, objective: Objective, start: Point) -> PyTree:
        """The first state."""
        raise NotImplementedError

    def advance(self, objective: Objective, state: PyTree) -> tuple[PyTree, Finished]:
        """The next state, and whether it is the last."""
        raise NotImplementedError

    def outcome(self, state: PyTree) -> Descent:
        """What the last state has found."""
        raise NotImplementedError

    def __call__(self, key: PRNGKeyArray, objective: Objective, start: Point) -> Descent:
        first: PyTree = (self.begin(key, objective, jnp.asarray(start, float)), jnp.array(False))
        last, _ = lax.while_loop(lambda s: ~s[1], lambda s: self.advance(objective, s[0]), first)
        return self.outcome(last)

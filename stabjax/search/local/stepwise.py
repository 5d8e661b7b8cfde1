"""What a local method is: any callable; a loop that shows its steps; or one that only asks."""

from typing import ClassVar, NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray, PyTree

from stabjax.search.domain import Point
from stabjax.search.objective import Bounds, Objective

Finished = Bool[Array, ""]


class Descent(NamedTuple):
    """Where a local search ended, and the work that it needed.

    An evaluation with its gradient or Jacobian counts once as each kind.
    """

    point: Point
    evaluations: ArrayLike = 0
    derivative_evaluations: ArrayLike = 0


class LocalMethod(Protocol):
    """Any hashable callable that improves one start, and that `jit` and `vmap` can trace."""

    def __call__(self, key: PRNGKeyArray, objective: Objective, start: Point, /) -> Descent: ...


class Stepwise:
    """A local method as a loop over a state, which is any pytree of arrays.

    A round then starts the next descent as soon as one ends.
    """

    def begin(self, key: PRNGKeyArray, objective: Objective, start: Point) -> PyTree:
        """The first state. It must be cheap, so leave the start's cost to the first step."""
        raise NotImplementedError

    def advance(self, objective: Objective, state: PyTree) -> tuple[PyTree, Finished]:
        """The next state, and whether it is the last."""
        raise NotImplementedError

    def outcome(self, state: PyTree) -> Descent:
        raise NotImplementedError

    def __call__(self, key: PRNGKeyArray, objective: Objective, start: Point) -> Descent:
        first = (self.begin(key, objective, jnp.asarray(start, float)), jnp.array(False))
        last, _ = lax.while_loop(lambda s: ~s[1], lambda s: self.advance(objective, s[0]), first)
        return self.outcome(last)


class AskAndTell(Stepwise):
    """A method that never calls the model, and so is compiled apart from it. It is a pytree.

    Its state holds the `trial` that it asks about, and the least `cost` so far. It is told the
    `Linear` model at one point if it `uses_jacobian`, and otherwise the costs of several.
    """

    name: ClassVar[str]
    uses_jacobian: ClassVar[bool]

    def begin(self, key: PRNGKeyArray | None, objective: Bounds, start: Point) -> PyTree:
        raise NotImplementedError

    def tell(self, bounds: Bounds, state: PyTree, answer: PyTree) -> tuple[PyTree, Finished]:
        """The next state, and whether it is the last."""
        raise NotImplementedError

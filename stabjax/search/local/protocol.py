"""What a local method is."""

from typing import NamedTuple, Protocol

from jaxtyping import ArrayLike, PRNGKeyArray

from stabjax.search.domain import Point
from stabjax.search.objective import Objective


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

"""Any minimiser or least-squares solver of Optimistix as a local method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Int, PRNGKeyArray, PyTree

from stabjax.base.checks import load_extra, require, whole
from stabjax.base.pytree import Array
from stabjax.base.tuning.batching import in_turn
from stabjax.search.domain import Point
from stabjax.search.local.sines import angles_of, point_at
from stabjax.search.local.stepwise import Descent, Finished, Stepwise
from stabjax.search.objective import Objective


class _Progress(NamedTuple):
    point: Point
    angles: Point
    inner: list[Array]  # the arrays of the solver's own state
    steps: Int[Array, ""]


@dataclass(frozen=True)
class Optimistix(Stepwise):
    """A solver of Optimistix, such as `optimistix.BFGS(1e-8, 1e-8)`, in the extra `optimistix`.

    It moves angles whose sines place the parameters in the box. In a search each step is reported
    as one evaluation; `compare_methods` counts them exactly.

    Attributes:
        solver: A minimiser, which is given the cost, or a least-squares solver, which is given the
            residuals. Both are scaled so that a poor fit costs about 1.
        steps: The most steps.
    """

    solver: Any  # of a library that need not be installed
    steps: int = 500

    def __post_init__(self) -> None:
        whole("steps", self.steps, 1, 10_000_000)

    def begin(self, key: PRNGKeyArray, objective: Objective, start: Point) -> _Progress:
        angles = angles_of(objective, start)
        inner = [
            leaf for leaf in jax.tree.leaves(self._first(objective, angles)[1]) if _is_array(leaf)
        ]
        return _Progress(start, angles, inner, jnp.int64(0))

    def advance(self, objective: Objective, state: _Progress) -> tuple[_Progress, Finished]:
        def step(objective: Objective, state: _Progress) -> tuple[_Progress, Finished]:
            # The solver's state also holds traced functions, which no loop can carry.
            function, first = self._first(objective, state.angles)
            (leaves, structure), arrays = jax.tree.flatten(first), iter(state.inner)
            inner = jax.tree.unflatten(
                structure, [next(arrays) if _is_array(leaf) else leaf for leaf in leaves]
            )
            unused: tuple[None, dict[str, Any]] = None, {}  # its arguments and options
            angles, inner, _ = self.solver.step(function, state.angles, *unused, inner, frozenset())
            ended, _ = self.solver.terminate(function, angles, *unused, inner, frozenset())
            kept = [leaf for leaf in jax.tree.leaves(inner) if _is_array(leaf)]
            following = _Progress(point_at(objective, angles), angles, kept, state.steps + 1)
            return following, ended | (following.steps >= self.steps) | jnp.isnan(angles).any()

        return in_turn(step, objective, state)  # since solvers call LAPACK

    def outcome(self, state: _Progress) -> Descent:
        is_simplex = isinstance(self.solver, load_extra("optimistix", "optimistix").NelderMead)
        return Descent(state.point, state.steps, state.steps * (not is_simplex))

    def _first(self, objective: Objective, angles: Point) -> tuple[Callable[..., PyTree], PyTree]:
        """The function that the solver is given, and its first state."""
        library, equinox = (load_extra(name, "optimistix") for name in ("optimistix", "equinox"))
        is_minimiser = isinstance(self.solver, library.AbstractMinimiser)
        require(
            is_minimiser or isinstance(self.solver, library.AbstractLeastSquaresSolver),
            "Optimistix takes a minimiser or a least-squares solver, such as "
            f"optimistix.BFGS(1e-8, 1e-8), and not {type(self.solver).__name__}.",
        )

        def scaled(angles: Point, _: None) -> tuple[ArrayLike, None]:
            point = point_at(objective, angles)
            if is_minimiser:
                return objective.cost(point) / objective.typical_cost, None
            return objective.residuals(point) / jnp.sqrt(objective.typical_cost), None

        function = equinox.filter_closure_convert(scaled, angles, None)
        shapes = function.out_struct
        return function, self.solver.init(function, angles, None, {}, *shapes, frozenset())


def _is_array(leaf: object) -> bool:
    return hasattr(leaf, "dtype")

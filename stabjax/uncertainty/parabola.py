"""The normal approximation: near its best fit, the chi2 of the data is taken to be a parabola.

The profiles of a global fit would solve a thousand collisions some thousands of times. So its
verdict follows them on this stand-in, which has one residual for each parameter and one for all the
rest. The bounds and the prior stay as they are.
"""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Bool, Int, PyTree

from stabjax.base.pytree import Array, pytree
from stabjax.base.rows import Blocks
from stabjax.base.tuning.batching import in_turn
from stabjax.search.domain import Point
from stabjax.search.likelihood import Likelihood, Residuals
from stabjax.search.linear import Linear
from stabjax.search.memory import Minimizers
from stabjax.search.objective import BlockSizes, Model, Objective
from stabjax.uncertainty.valley import FAR


@pytree
class Parabola(Objective):
    linear: Linear = None  # type: ignore[assignment]
    count: Int[Array, ""] = None  # type: ignore[assignment]

    @classmethod
    def of(cls, objective: Objective, best: Linear) -> Self:
        """The triangle of a QR factorisation gives every step the same sum of squares."""
        rows = len(objective.likelihood.weights)
        table = jnp.column_stack([best.jacobian, best.residuals])[:rows]
        triangle = in_turn(_triangle, table)
        ones = np.ones(len(triangle))
        size = objective.chi2_of(best.residuals) / objective.misfit(best.residuals)
        changes: dict[str, Any] = {
            "model": Model(Partial(_nothing), Partial(_nothing)),
            "likelihood": Likelihood(0 * ones, ones, ones, ones > 0, jnp.nan_to_num(size, nan=1.0)),
            "blocks": BlockSizes(Blocks(64), Blocks(8, uses_threads=True)),
            "is_large": False,
        }
        linear = Linear.of(best.point, triangle[:, -1], triangle[:, :-1])
        return cls(**vars(objective) | changes, linear=linear, count=objective.data_count)

    def residuals_of(self, solved: PyTree, point: Point) -> Residuals:
        step = (point - self.linear.point) / self.domain.width
        return self.with_prior(self.linear.residuals + self.linear.change(step), point)

    @property
    def data_count(self) -> Int[Array, ""]:
        return self.count

    def reach_further(self, found: Minimizers, costs: Array) -> Bool[Array, " parameters"]:
        """Those in which a minimiser differs most, if it fits although its `costs` here do not."""
        best = self.cost(self.linear.point)
        allowance = self.significance.noise(best, len(self.lower)).delta_chi2
        is_rival = (found.costs <= best + allowance) & (costs > best + FAR**2 * allowance)
        steps = jnp.abs(found.points - self.linear.point) / self.domain.width
        return jnp.any(is_rival[:, None] & (steps == steps.max(axis=1, keepdims=True)), axis=0)


def _triangle(table: Array) -> Array:
    return jnp.linalg.qr(table, mode="r")


def _nothing(_: PyTree) -> None:
    return None

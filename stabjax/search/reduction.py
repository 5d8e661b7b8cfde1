"""The paper's Reduction Procedure (section 4): simplify a point while its fit hardly changes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Int

from stabjax.base.checks import EitherArray
from stabjax.base.iterations import Iteration, work_through
from stabjax.base.pytree import pytree
from stabjax.base.rows import BRIEF, Mask
from stabjax.search.domain import Point, Points
from stabjax.search.evaluation import Evaluator, Fit
from stabjax.search.likelihood import Scalar
from stabjax.search.memory import Minimizers
from stabjax.search.objective import Bounds


def reduce(
    evaluator: Evaluator, points: Points, threshold: Scalar, wanted: Mask | None = None
) -> tuple[Minimizers, Int[EitherArray, " count"]]:
    """Each point reduced, and the evaluations that it took. `threshold` is epsilon_r."""
    reduction = _Reduction(evaluator.objective.bounds, threshold)
    return work_through(reduction, Partial(_fits, evaluator), points, wanted, lanes=len(points))


class _Candidates(NamedTuple):
    points: Points  # Q_0, and then its adjustments Q^d and Q^u
    apply: Bool[Array, " candidates"]


def _fits(evaluator: Evaluator, candidates: _Candidates, _: EitherArray) -> Fit:
    return evaluator.fits(*candidates)


class _Progress(NamedTuple):
    candidates: _Candidates
    fit: Fit  # of Q_0, once it is known
    evaluations: Int[Array, ""]
    passes: Int[Array, ""]


@pytree
class _Reduction(Iteration):
    bounds: Bounds
    threshold: Scalar

    name, blocks = "Reduction", BRIEF

    def begin(self, task: Point) -> _Progress:
        unknown, none = jnp.float64(jnp.inf), jnp.int64(0)
        return _Progress(self._candidates(task), Fit(unknown, unknown), none, none)

    def _candidates(self, point: Point) -> _Candidates:
        """Steps 1 to 3."""
        simpler, apply = self.bounds.domain.simplifications(point)
        return _Candidates(jnp.concatenate([point[None], simpler]), jnp.append(True, apply))

    def question(self, state: _Progress) -> _Candidates:
        return state.candidates

    def advance(self, task: Point, state: _Progress, answer: Fit) -> tuple[_Progress, Array]:
        """Step 4: make the adjustment that changes the cost least, if by under epsilon_r of it."""
        (points, apply), costs = state.candidates, answer.cost
        changes = jnp.where(apply & jnp.isfinite(costs), jnp.abs(costs - costs[0]), jnp.inf)
        allowed = self.threshold * jnp.maximum(costs[0], self.bounds.floor)
        choice = jnp.argmin(changes.at[0].set(allowed))  # 0 is to stay
        following = _Progress(
            self._candidates(points[choice]),
            Fit(costs[choice], answer.misfit[choice]),
            state.evaluations + jnp.sum(apply),
            state.passes + 1,
        )
        # Step 5. A user's reduction might go round in a circle, so the passes are limited.
        return following, (choice == 0) | (following.passes > len(task))

    def outcome(self, state: _Progress) -> tuple[Minimizers, Array]:
        return Minimizers(state.candidates.points[..., 0, :], *state.fit), state.evaluations

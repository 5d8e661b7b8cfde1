"""What the search remembers between rounds."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from stabjax.base.checks import EitherArray, require
from stabjax.base.programs import namespace
from stabjax.base.pytree import pytree, replace
from stabjax.search.objective import Bounds, Objective
from stabjax.search.settings import IRRS

DISTINCT_SOLUTIONS = 16  # that are remembered, and so the most families that a verdict can name

# How the rounds have ended, by the index alone.
RUNNING, AGREED, LEVEL, EXHAUSTED = range(4)


class Minimizers(NamedTuple):
    """Points with their costs and misfits. A place not yet filled has an infinite cost."""

    points: Float[EitherArray, "count parameters"]
    costs: Float[EitherArray, " count"]
    misfits: Float[EitherArray, " count"]

    @classmethod
    def empty(cls, objective: Objective, count: int) -> "Minimizers":
        never: Any = np.full(count, np.inf)
        return cls(objective.lower + np.zeros((count, 1)), never, never.copy())


@pytree
class History:
    """The index, the best fit's misfit and the evaluations so far, after each round.

    Each field is an array over rounds, and `history[n]` is one round. In a solution, the
    last round's evaluations include those of the verdict.
    """

    index: Float[EitherArray, "*rounds"]
    misfit: Float[EitherArray, "*rounds"]
    evaluations: Int[EitherArray, "*rounds"]
    derivative_evaluations: Int[EitherArray, "*rounds"]

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, rounds: int | slice) -> "History":
        return jax.tree.map(lambda array: np.array(array)[rounds], self)


class Outset(NamedTuple):
    """What sets one search apart from another with the same settings. It compiles nothing."""

    known: ArrayLike | None = None  # points to start from, one a row; NaN where there is none
    rounds: int | None = None  # the most, if fewer than the settings allow
    waits: bool = True  # for quiet rounds; not if earlier searches have looked far enough


class Memory(NamedTuple):
    minimizers: Minimizers  # the minimising set, from all rounds, best first
    distinct: Minimizers  # the best that differ from one another, best first
    mean_norm: Float[EitherArray, ""]  # the paper's d_av
    rounds: Int[EitherArray, ""]
    most_rounds: Int[EitherArray, ""]  # the paper's j_max
    waits: Bool[EitherArray, ""]
    quiet_rounds: Int[EitherArray, ""]  # since a better fit, or another good one, was found
    ending: Int[EitherArray, ""]
    latest: History
    history: History
    known: Float[
        EitherArray, "count parameters"
    ]  # starts for the first round; NaN where there is none

    def after_round(self, latest: History) -> "Memory":
        """With one more round in its history."""
        xp, is_now = namespace(self, latest), np.arange(len(self.history)) == self.rounds
        history = jax.tree.map(lambda now, past: xp.where(is_now, now, past), latest, self.history)
        return self._replace(rounds=self.rounds + 1, latest=latest, history=history)

    def after_spending(self, jacobians: Int[EitherArray, ""]) -> "Memory":
        """With further evaluations, each with its Jacobian, counted in the last round."""
        latest = replace(
            self.latest,
            evaluations=self.latest.evaluations + jacobians,
            derivative_evaluations=self.latest.derivative_evaluations + jacobians,
        )
        return self._replace(rounds=self.rounds - 1).after_round(latest)


def blank_memory(objective: Objective, settings: IRRS, outset: Outset | None = None) -> Memory:
    """NumPy arrays, so that starting a search compiles nothing."""
    known, rounds, waits = outset or Outset()

    def record(*shape: int) -> History:
        return History(*(np.zeros(shape, dtype) for dtype in (float, float, int, int)))

    count: Any = np.zeros((), int)
    one: Any = np.ones(())
    return Memory(
        Minimizers.empty(objective, settings.minimizers),
        Minimizers.empty(objective, DISTINCT_SOLUTIONS),
        one,
        count,
        np.asarray(min(rounds or settings.max_rounds, settings.max_rounds)),
        np.asarray(waits),
        count,
        count,
        record(),
        record(settings.max_rounds),
        _known_starts(objective, settings, known),
    )


def _known_starts(objective: Objective, settings: IRRS, known: ArrayLike | None) -> Any:
    """The first of them, in a table of fixed size. Half of the starts stay random."""
    unknowns = len(objective.lower)
    count = min(DISTINCT_SOLUTIONS, settings.starts // 2)
    blank, xp = np.full((count, unknowns), np.nan), namespace(known)
    if known is None:
        return blank
    points = xp.atleast_2d(known)
    require(
        points.shape[1:] == (unknowns,),
        f"known must have a row of {unknowns} parameters for each point.",
    )
    return xp.concatenate([points, blank])[:count]


def ranking(bounds: Bounds, candidates: Minimizers) -> Float[EitherArray, " count"]:
    """The costs, with fewer free parameters winning among fits that are equal to rounding."""
    free = jnp.mean(jax.vmap(bounds.domain.free)(candidates.points), axis=1, dtype=float)
    tied = bounds.floor * (free + 1e-3 * candidates.costs / bounds.floor) / 1.001
    return jnp.where(candidates.costs < bounds.floor, tied, candidates.costs)

"""What the search remembers between rounds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from stabjax.base.checks import MAX_SAMPLED_NUMBERS, require
from stabjax.base.pytree import Array, joined, pytree
from stabjax.search.domain import Domain, Points
from stabjax.search.likelihood import Scalar
from stabjax.search.settings import IRRS

DISTINCT_SOLUTIONS = 16  # that are remembered, and so the most families that a verdict can name
# A history has room for a multiple of so many rounds, so that another max_rounds compiles nothing.
_ROOM = 200

# How the rounds have ended, by the index alone.
RUNNING, AGREED, LEVEL, EXHAUSTED = range(4)


class Minimizers(NamedTuple):
    """Points with their costs and misfits. A place not yet filled has an infinite cost."""

    points: Float[Array, "count parameters"]
    costs: Float[Array, " count"]
    misfits: Float[Array, " count"]

    def ranks(self, domain: Domain, floor: Scalar) -> Float[Array, " count"]:
        """The costs, with fewer free parameters winning among fits that are equal to rounding."""
        free = jnp.mean(jax.vmap(domain.free)(self.points), axis=1, dtype=float)
        return jnp.where(self.costs < floor, (floor * free + 1e-3 * self.costs) / 1.001, self.costs)


@pytree
class History:
    """The index, the best fit's misfit and the evaluations so far, after each round.

    Each field is an array over rounds, and `history[n]` is one round. In a solution, the
    last round's evaluations include those of the verdict.
    """

    index: Float[Array, "*rounds"]
    misfit: Float[Array, "*rounds"]
    evaluations: Int[Array, "*rounds"]
    derivative_evaluations: Int[Array, "*rounds"]

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, rounds: int | slice) -> "History":
        return jax.tree.map(lambda array: np.array(array)[rounds], self)

    def with_round(self, number: Array, entry: "History") -> "History":
        is_now = np.arange(len(self)) == number
        return jax.tree.map(lambda now, past: jnp.where(is_now, now, past), entry, self)


class Memory(NamedTuple):
    minimizers: Minimizers  # the minimising set, from all rounds, best first
    distinct: Minimizers  # the best that differ from one another, best first
    # Starts for the next round, or NaN: the caller's at first, and later the unfinished descents.
    pending: Points
    mean_norm: Scalar  # the paper's d_av
    rounds: Int[Array, ""]
    most_rounds: Int[Array, ""]  # the paper's j_max
    patience: Int[Array, ""]  # the user's, or -1
    quiet_rounds: Int[Array, ""]  # since a better fit, or another good one, was found
    hits: Int[Array, ""]  # random starts that have led to a fit as good as the best
    most_solutions: Int[Array, ""]  # that have been as good at one time
    ending: Int[Array, ""]
    history: History

    @property
    def latest(self) -> History:
        """After the last round; zeros before the first."""
        is_last = np.arange(self.history.index.shape[-1]) == self.rounds[..., None] - 1
        return jax.tree.map(lambda array: jnp.sum(array, axis=-1, where=is_last), self.history)


def blank_memory(
    settings: IRRS,
    unknowns: int,
    known: Points | None = None,
    *,
    rounds: int | None = None,
    patience: int | None = None,
) -> Memory:
    """Before the first round, which also starts from the points `known`, one a row.

    `rounds` and `patience` replace those of the settings, if they are given.
    """
    require(
        settings.samples * unknowns <= MAX_SAMPLED_NUMBERS,
        f"{settings.samples:,} samples of {unknowns} parameters are over {MAX_SAMPLED_NUMBERS:,} "
        "numbers in a round, the limit; take fewer samples, and more rounds.",
    )
    count = min(DISTINCT_SOLUTIONS, settings.starts // 2)  # half of the starts stay random
    pending: Points = np.full((count, unknowns), np.nan)
    if known is not None:
        require(
            known.shape[-1:] == (unknowns,) and known.ndim <= 2,
            f"known must have a row of {unknowns} parameters for each point.",
        )
        pending = joined(known.reshape(-1, unknowns), pending)[:count]

    def empty(count: int) -> Minimizers:
        return Minimizers(np.zeros((count, unknowns)), *np.full((2, count), np.inf))

    patience = settings.patience if patience is None else patience
    room, none = _ROOM * -(-settings.max_rounds // _ROOM), np.array(0)
    return Memory(
        minimizers=empty(settings.minimizers),
        distinct=empty(DISTINCT_SOLUTIONS),
        pending=pending,
        mean_norm=np.array(1.0),
        rounds=none,
        most_rounds=np.array(rounds or settings.max_rounds),
        patience=np.array(-1 if patience is None else patience),
        quiet_rounds=none,
        hits=none,
        most_solutions=none,
        ending=np.array(RUNNING),
        history=History(*np.zeros((2, room)), *np.zeros((2, room), int)),
    )

"""An inversion may take several searches, each of which depends on the one before.

Such a course is written as a generator, which yields each search that it wants and is sent its
end. So `invert` can run one course, and `invert_batch` many side by side, from the same code.
"""

from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from stabjax.base.checks import InputError
from stabjax.inversion.data.base import Data
from stabjax.inversion.driver import Search
from stabjax.inversion.priors.marginals import Prior
from stabjax.inversion.result import Result
from stabjax.search.memory import Outset
from stabjax.search.significance import pooled_noise

T = TypeVar("T")
Row = tuple[Data, ...]


class Attempt(NamedTuple):
    """One search that is wanted."""

    data: Row
    prior: Prior | None = None
    outset: Outset = Outset()
    heeds_prior: bool = False  # or else the prior only keeps the programs the same for all searches


class Ended(NamedTuple):
    """One search that has ended. Not all need their verdict, so that can wait."""

    search: Search
    result: Callable[[], Result]

    @property
    def distinct(self) -> np.ndarray:
        """The minimisers that differ from one another, best first."""
        points, costs, _ = self.search.memory.distinct
        return np.asarray(points[np.isfinite(costs)])

    @property
    def good(self) -> np.ndarray:
        """Those of them that fit within the noise."""
        points, costs, _ = self.search.memory.distinct
        ceiling = costs[0] + pooled_noise(self.search.objective, costs[0]).delta_chi2
        return np.asarray(points[costs <= ceiling])


Course = Generator[Attempt, Ended, T]


def side_by_side(
    courses: Sequence[Course[Result]],
    search: Callable[[dict[int, Attempt]], Sequence[Ended | InputError]],
) -> list[Result | InputError]:
    """The outcome of each course. `search` gets the next attempts of all, by their places."""
    outcomes: dict[int, Result | InputError] = {}
    answers: dict[int, Ended | InputError | None] = dict.fromkeys(range(len(courses)))
    while answers:
        attempts = {}
        for place, answer in answers.items():
            try:
                if isinstance(answer, InputError):
                    raise answer
                attempts[place] = courses[place].send(answer)  # type: ignore[arg-type]
            except StopIteration as end:
                outcomes[place] = end.value
            except InputError as error:
                outcomes[place] = error
        answers = dict(zip(attempts, search(attempts) if attempts else (), strict=True))
    return [outcomes[place] for place in range(len(courses))]

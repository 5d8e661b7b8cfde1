"""What an inversion has found, as arrays: all that a `Result` is made from, and a summary of it."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from stabjax.base.checks import EitherArray
from stabjax.base.programs import namespace
from stabjax.base.pytree import pytree, replace, static
from stabjax.base.rows import only
from stabjax.inversion.attempts import Ended
from stabjax.inversion.errors.added import POOR_LEVEL
from stabjax.inversion.errors.fitted import POOR_MISS
from stabjax.inversion.errors.model import Errors
from stabjax.inversion.spaces.base import BandArrays
from stabjax.search.domain import Domain, Point, Points
from stabjax.search.likelihood import Scalar
from stabjax.search.memory import History
from stabjax.search.settings import IRRS
from stabjax.uncertainty.verdict import Verdict

Flag = Bool[EitherArray, ""]
Count = Int[EitherArray, ""]


class Summary(NamedTuple):
    """The fields of an `Estimate`, with the parameters as one vector."""

    point: Point
    errors: Point
    reliable: Bool[EitherArray, " parameters"]
    low: Point
    high: Point
    covariance: Float[EitherArray, "parameters parameters"]
    chi2: Scalar  # NaN without errors
    misfit: Scalar
    index: Scalar  # type: ignore[assignment]
    uncertainty: Scalar
    stable: Flag
    settled: Flag
    poor_fit: Flag
    at_bound: Flag
    failed: Flag
    families: Count
    rounds: Count

    @classmethod
    def of_a_failure(cls, unknowns: int) -> Self:
        vector, no, none = np.full(unknowns, np.nan), np.array(False), np.array(0)
        arrays = vector, vector, vector > 0, vector, vector, np.outer(vector, vector)
        return cls(*arrays, *np.full(4, np.nan), no, no, no, no, ~no, none, none)  # type: ignore[call-arg]


@pytree
class Findings:
    """A saved batch holds these by name, so a change of them is a change of its format.

    Attributes:
        history: As long as `max_rounds`, of which the first `rounds` count.
        errors, misses: Any error model, and by how much each data set usually misses the fit.
        alone: With a prior, the findings of the data alone.
        is_excluded: Which of their solutions only the prior excludes.
        warnings: About the grid.
    """

    verdict: Verdict
    minimizers: Points
    history: History
    rounds: Count
    errors: tuple[Errors, ...] | None = None
    misses: Float[EitherArray, " sets"] | None = None
    added_error: Scalar | None = None
    alone: "Findings | None" = None
    is_excluded: Bool[EitherArray, " solutions"] | None = None
    warnings: tuple[str, ...] = static(default=())

    @classmethod
    def of(cls, ended: Ended) -> Self:
        """What no result shows is made 0, which takes no room in a batch."""
        verdict = ended.judged()

        def of_leaders(band: BandArrays | None) -> BandArrays | None:
            return band and replace(
                band,
                curves=only(verdict.is_leader, band.curves),
                spin_orbit=of_leaders(band.spin_orbit),
            )

        normals = only(verdict.is_leader, verdict.normals)
        verdict = verdict._replace(normals=normals, band=of_leaders(verdict.band))
        memory = ended.memory.after_spending(verdict.evaluations)
        return cls(
            verdict,
            memory.minimizers.points,
            memory.history,
            memory.rounds,
            warnings=ended.warnings,
        )

    @property
    def has_excused_errors(self) -> Flag:
        """Whether chi2 looks right only because the errors were made to suit the fit."""
        excused: EitherArray = np.array(False)
        if self.misses is not None:
            excused = namespace(self).any(self.misses > POOR_MISS)
        if self.added_error is not None:
            excused = (
                (self.added_error > POOR_LEVEL)
                & self.verdict.has_errors
                & (self.verdict.freedom > 0)
            )
        return excused

    def is_stable(self, settings: IRRS) -> Flag:
        """With a prior, only if the data alone is."""
        stable = self.verdict.stable & (settings.paper_rule | ~self.has_excused_errors)
        return stable if self.alone is None else stable & self.alone.is_stable(settings)

    def summary(self, domain: Domain, settings: IRRS) -> Summary:
        xp, verdict = namespace(self), self.verdict
        covariance, _, doubts = verdict.valley(domain, verdict.leaders == 0)
        unknown = np.diag(np.full(len(doubts), np.inf))
        covariance, (low, high) = xp.where(verdict.knows_noise, covariance, unknown), verdict.ranges
        return Summary(
            point=verdict.solutions.points[0],
            errors=xp.sqrt(xp.diag(covariance)),
            reliable=verdict.knows_noise & (doubts == 0),
            low=xp.where(verdict.knows_noise, low, -np.inf),
            high=xp.where(verdict.knows_noise, high, np.inf),
            covariance=covariance,
            chi2=xp.where(verdict.has_errors, verdict.chi2[0], np.nan),
            misfit=verdict.solutions.misfits[0],
            index=self.history.index[self.rounds - 1],
            uncertainty=verdict.uncertainty,
            stable=self.is_stable(settings),
            settled=verdict.settled,
            poor_fit=verdict.poor_fit | self.has_excused_errors,
            at_bound=xp.any(verdict.pressed),
            failed=np.array(False),
            families=verdict.is_leader.sum()
            + (0 if self.is_excluded is None else self.is_excluded.sum()),
            rounds=self.rounds,
        )

"""What an inversion has found, as arrays: what a `Result` is made from, summed up and packed."""

import math
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int, PyTree, UInt8

from stabjax.base.compiled import jitted, on_the_host
from stabjax.base.pytree import Array, choose, pytree, replace, static
from stabjax.inversion.errors.added import POOR_LEVEL
from stabjax.inversion.errors.fitted import POOR_MISS
from stabjax.inversion.errors.model import Errors, Size
from stabjax.inversion.model import bare
from stabjax.inversion.spaces.base import BandArrays, Space
from stabjax.search.domain import Domain, Point, Points
from stabjax.search.likelihood import Scalar
from stabjax.search.memory import History
from stabjax.search.settings import IRRS
from stabjax.uncertainty.verdict import Verdict

Flag = Bool[Array, ""]
Count = Int[Array, ""]

_POINTS = 256  # of a band, or a multiple of that
_CUT = 16  # a batch keeps a multiple of so many points, and rounds


class Summary(NamedTuple):
    """The fields of an `Estimate`, with the parameters as one vector."""

    point: Point
    errors: Point
    reliable: Bool[Array, " parameters"]
    low: Point
    high: Point
    covariance: Float[Array, "parameters parameters"]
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
        history: Of which the first `rounds` count.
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
    misses: Float[Array, " sets"] | None = None
    added_error: Size | None = None
    alone: "Findings | None" = None
    is_excluded: Bool[Array, " solutions"] | None = None
    warnings: tuple[str, ...] = static(default=())

    @property
    def has_excused_errors(self) -> Flag:
        """Whether chi2 looks right only because the errors were made to suit the fit."""
        excused: Array = jnp.array(False)
        if self.misses is not None:
            excused = jnp.any(self.misses > POOR_MISS)
        if self.added_error is not None:
            excused = (
                (self.added_error > POOR_LEVEL)
                & self.verdict.has_errors
                & (self.verdict.freedom > 0)
            )
        return excused

    def is_stable(self, paper_rule: ArrayLike) -> Flag:
        """With a prior, only if the data alone is."""
        stable = self.verdict.stable & (paper_rule | ~self.has_excused_errors)
        return stable if self.alone is None else stable & self.alone.is_stable(paper_rule)

    def slim(self) -> "Findings":
        """Those of a batch, in NumPy, with zeros for what no result reads; see `Packed`."""
        # The long arrays are cut where they lie, and to one of a few sizes.
        sizes = (self.verdict.origins.max(axis=0) >= 0).sum(), self.rounds.max()
        points, rounds = (_CUT * (int(size) // _CUT + 1) for size in sizes)
        verdict = self.verdict._replace(
            good=self.verdict.good[:, :points], origins=self.verdict.origins[:, :points]
        )
        history = jax.tree.map(lambda array: array[:, :rounds], self.history)
        verdict, history = on_the_host((verdict, history))
        is_read = verdict.fits | (np.arange(verdict.fits.shape[1]) == 0)

        def only(flags: Array, array: Array) -> np.ndarray:
            return np.where(flags.T, array.T, 0).T

        verdict = verdict._replace(
            solutions=jax.tree.map(partial(only, is_read), verdict.solutions),
            leaders=only(is_read, verdict.leaders),
            jacobian=only(verdict.poor_fit, verdict.jacobian),
        )
        return replace(
            self,
            verdict=verdict,
            history=history,
            alone=self.alone and self.alone.slim(),
        )

    def with_its_band(self, space: Space) -> "Findings":
        """One row of those. The band of layers needs no user's function, so a batch omits it."""
        verdict, alone = self.verdict, self.alone and self.alone.with_its_band(space)
        if verdict.band is not None:
            return self
        # In one of a few sizes, so that few programs are compiled.
        good = np.vstack([verdict.solutions.points[0], verdict.good[verdict.origins >= 0]])
        good = np.resize(good, (_POINTS * -(-len(good) // _POINTS), good.shape[1]))
        band = on_the_host(_band(bare(space), good, verdict.solutions.points, verdict.is_leader))
        return replace(self, verdict=verdict._replace(band=band), alone=alone)

    def summary(self, domain: Domain, settings: IRRS) -> Summary:
        """That of a failure, if the model gave no finite value."""
        box = Domain(domain.lower, domain.upper, domain.names)
        return _summary(replace(self, errors=None, warnings=()), box, settings.paper_rule)


@jitted
def _band(space: Space, good: Points, solutions: Points, are_shown: Array) -> BandArrays:
    return space.band(good, solutions, are_shown)


@jitted
def _summary(findings: Findings, box: Domain, paper_rule: ArrayLike) -> Summary:
    verdict = findings.verdict
    covariance, _, doubts = verdict.valley(box, 0)
    covariance = jnp.where(verdict.knows_noise, covariance, np.diag(np.full(len(doubts), np.inf)))
    good = jnp.where(verdict.origins[:, None] >= 0, verdict.good, verdict.solutions.points[0])
    low, high = good.min(axis=0), good.max(axis=0)
    summary = Summary(
        point=verdict.solutions.points[0],
        errors=jnp.sqrt(jnp.diag(covariance)),
        reliable=verdict.knows_noise & (doubts == 0),
        low=jnp.where(verdict.knows_noise, low, -np.inf),
        high=jnp.where(verdict.knows_noise, high, np.inf),
        covariance=covariance,
        chi2=jnp.where(verdict.has_errors, verdict.chi2[0], np.nan),
        misfit=verdict.solutions.misfits[0],
        index=findings.history.index[findings.rounds - 1],
        uncertainty=verdict.uncertainty,
        stable=findings.is_stable(paper_rule),
        settled=verdict.settled,
        poor_fit=verdict.poor_fit | findings.has_excused_errors,
        at_bound=jnp.any(verdict.pressed),
        failed=np.array(False),
        families=verdict.is_leader.sum()
        + (0 if findings.is_excluded is None else findings.is_excluded.sum()),
        rounds=findings.rounds,
    )
    has_a_fit = jnp.isfinite(verdict.solutions.costs[0])
    return choose(has_a_fit, summary, Summary.of_a_failure(len(doubts)))


class Packed(NamedTuple):
    """In a row, the arrays lie one after another, with real parts before imaginary ones."""

    shapes: PyTree  # of one row
    changes: UInt8[np.ndarray, "rows bytes"]  # a bit for each number that differs from the last
    values: Float[np.ndarray, " values"]  # those numbers, row after row
    starts: Int[np.ndarray, " rows+1"]  # of each row among them

    @classmethod
    def of(cls, rows: PyTree) -> Self:
        columns = []
        for leaf in map(np.asarray, jax.tree.leaves(rows)):
            flat = leaf.reshape(len(leaf), -1)
            columns += [flat.real, flat.imag] if flat.dtype.kind == "c" else [flat]
        table = np.concatenate(columns, axis=1, dtype=float)
        bits, differs = table.view(np.uint64), np.ones(table.shape, bool)
        np.not_equal(bits[:, 1:], bits[:, :-1], out=differs[:, 1:])
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), rows)
        return cls.from_changes(shapes, np.packbits(differs, axis=1), table[differs])

    @classmethod
    def from_changes(cls, shapes: PyTree, changes: np.ndarray, values: np.ndarray) -> Self:
        counts = np.bitwise_count(changes).sum(axis=1, dtype=int)
        return cls(shapes, changes, values, np.append(0, counts.cumsum()))

    @property
    def widths(self) -> list[int]:
        leaves = jax.tree.leaves(self.shapes)
        return [math.prod(leaf.shape) * (1 + (leaf.dtype.kind == "c")) for leaf in leaves]

    def row(self, index: int) -> PyTree:
        ends = np.cumsum(self.widths)
        places = np.unpackbits(self.changes[index], count=ends[-1]).cumsum(dtype=int)
        parts = iter(np.split(self.values[self.starts[index] + places - 1], ends[:-1]))

        def array(like: jax.ShapeDtypeStruct) -> np.ndarray:
            part = next(parts)
            if like.dtype.kind == "c":  # without arithmetic, which would make an infinite part NaN
                part = part.reshape(2, -1).T.copy().view(complex)
            return part.reshape(like.shape).astype(like.dtype)

        return jax.tree.map(array, self.shapes)

    def taking(self, rows: np.ndarray) -> Self:
        values = [self.values[self.starts[n] : self.starts[n + 1]] for n in rows]
        return self.from_changes(self.shapes, self.changes[rows], np.concatenate(values))

"""The valley around one good fit: its standard errors, and whether they describe it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from stabjax.base.checks import EitherArray
from stabjax.base.programs import namespace
from stabjax.base.pytree import Record
from stabjax.base.tuning.batching import in_turn
from stabjax.search.domain import ON_BOUND, Domain, Point, Points
from stabjax.search.likelihood import Scalar

# Why a standard error is unreliable.
AT_BOUND = "at a bound"
NEAR_BOUND = "within one error of a bound"
TIED = "tied to a parameter at a bound"
NOT_QUADRATIC = "far from quadratic"
UNDETERMINED = "not determined"
UNUSED = "unused"
REDUCED = "assumes that the unused parameters stay so"
REASONS = ("", AT_BOUND, NEAR_BOUND, TIED, NOT_QUADRATIC, UNDETERMINED, UNUSED, REDUCED)

Matrix = Float[EitherArray, "parameters parameters"]

# A valley is far from quadratic if it reaches this many times more, or less, than a parabola.
FAR = 2.0
# J^T J with a unit diagonal is singular within rounding where an eigenvalue is below this.
_SINGULAR = 1e-14


@dataclass(frozen=True, eq=False)
class Valley(Record):
    """The good fits of one family, as a parabola sees them and as they were found.

    Attributes:
        covariance: The inverse of J^T J, times the variance of the noise. A parameter that the
            data does not determine has an infinite variance, and no covariance with the others.
        points: The points within the noise that the profiles reached, one a row.
        reach: At how many standard errors the parabola leaves the noise.
        unreliable: For each parameter whose standard error may mislead, the reason.
    """

    covariance: np.ndarray
    points: np.ndarray
    reach: float
    unreliable: dict[str, str]

    def slope_error(self, slope: np.ndarray) -> tuple[float, np.ndarray]:
        """The standard error of a quantity with this gradient, and the step that raises it by one.

        The step is the one that spoils the fit least.
        """
        known = np.isfinite(np.diag(self.covariance))
        if np.any(slope[~known] != 0) or not np.isfinite(slope).all():
            return np.inf, np.zeros_like(slope)
        step = np.where(known, self.covariance, 0.0) @ slope
        error = float(np.sqrt(max(slope @ step, 0.0)))
        return error, step / (error or 1.0)

    def belies(
        self, domain: Domain, point: np.ndarray, step: np.ndarray, error: float, changes: np.ndarray
    ) -> bool:
        """Whether a quantity's `changes` among the good fits belie its `error`.

        `step`, from the best `point`, is that of `slope_error`.
        """
        one = step[None], np.array([error]), np.nan_to_num(changes)[:, None]
        return bool(_belied(domain, point, self.reach, *one)[0])


class ValleyArrays(NamedTuple):
    covariance: Matrix
    reach: Scalar
    doubts: Int[EitherArray, " parameters"]  # the place of each one's reason in `REASONS`


def measure_valley(
    domain: Domain,
    point: Point,
    free: Bool[EitherArray, " parameters"],
    normal: Matrix,
    variance: Scalar,
    room: Scalar,
    points: Points,
) -> ValleyArrays:
    """`normal` is J^T J at `point`, and `room` the rise in cost that stays within the noise."""
    xp = namespace(domain, point, normal, points)
    with np.errstate(all="ignore"):
        covariance = in_turn(_inverse, xp.where(free[:, None] & free, normal, 0.0), variance)
        reach = xp.where(variance > 0, xp.sqrt(xp.maximum(room, 0.0) / variance), 0.0)
        errors = xp.sqrt(xp.diag(covariance))
        steps = xp.where(xp.isfinite(covariance), covariance, 0.0) / xp.where(errors > 0, errors, 1)
        belied = _belied(domain, point, reach, steps.T, errors, points - point)
    clearance = xp.minimum(point - domain.lower, domain.upper - point)
    reasons = {
        UNUSED: ~free,
        UNDETERMINED: errors > domain.width,
        AT_BOUND: clearance < xp.minimum(ON_BOUND * domain.width, errors),
        NEAR_BOUND: clearance < errors,
        REDUCED: ~free.all() & free,
    }
    doubts = xp.select(list(reasons.values()), list(map(REASONS.index, reasons)), belied)
    return ValleyArrays(covariance, reach, doubts)


def _inverse(normal: Matrix, variance: Scalar) -> Matrix:
    """Scaled to a unit diagonal first, so that the units of the parameters do not matter."""
    xp = namespace(normal)
    normal = xp.where(xp.isfinite(normal), normal, 0.0)
    sizes = xp.sqrt(xp.where(xp.diag(normal) > 0, xp.diag(normal), 1.0))
    scale = xp.outer(sizes, sizes)
    strengths, directions = xp.linalg.eigh(normal / scale)
    firm = strengths > _SINGULAR * len(normal)
    inverse = xp.where(firm, directions / strengths, 0.0) @ directions.T
    loose = xp.sum(directions**2 * ~firm, axis=1) > np.sqrt(_SINGULAR)
    covariance = xp.where(loose[:, None] | loose, 0.0, variance * (inverse + inverse.T) / 2 / scale)
    return xp.where(xp.diag(loose), np.inf, covariance)


def _belied(
    domain: Domain,
    point: Point,
    reach: Scalar | float,
    steps: Float[EitherArray, "quantities parameters"],
    errors: Float[EitherArray, " quantities"],
    changes: Float[EitherArray, "points quantities"],
) -> Int[EitherArray, " quantities"]:
    """For each quantity, the reason why its changes belie its error, or 0."""
    xp, implied, conditions = namespace(domain, point, steps), reach * errors, []
    for sign in (-1, 1):
        found = xp.max(sign * changes, axis=0, initial=0.0)
        is_stopped = _share_within(domain, point, sign * steps) < 1
        # Further out the box may stop a profile early, which spoils no standard error.
        inside = _share_within(domain, point, sign * reach * steps)
        is_parabola = (inside * implied / FAR <= found) & (found <= FAR * implied)
        conditions += [(found < implied / FAR) & is_stopped, ~is_parabola]
    return xp.select(conditions, [REASONS.index(TIED), REASONS.index(NOT_QUADRATIC)] * 2, 0)


def _share_within(domain: Domain, point: Point, steps: Points) -> EitherArray:
    """The largest share of each step, up to all of it, that stays in the box."""
    xp = namespace(domain, point, steps)
    room = xp.where(steps > 0, domain.upper, domain.lower) - point
    shares = xp.where(steps == 0, 1.0, room / xp.where(steps == 0, 1.0, steps))
    return xp.clip(shares.min(axis=1), 0.0, 1.0)

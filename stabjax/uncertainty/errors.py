"""The valley around one good fit: its standard errors, and whether they describe it."""

from dataclasses import dataclass

import numpy as np

from stabjax.base.pytree import Record
from stabjax.search.domain import ON_BOUND, Domain

# Why a standard error is unreliable.
AT_BOUND = "at a bound"
NEAR_BOUND = "within one error of a bound"
TIED = "tied to a parameter at a bound"
NOT_QUADRATIC = "far from quadratic"
UNDETERMINED = "not determined"
UNUSED = "unused"
REDUCED = "assumes that the unused parameters stay so"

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

    def doubt(
        self, domain: Domain, point: np.ndarray, step: np.ndarray, error: float, changes: np.ndarray
    ) -> str | None:
        """Why a quantity's `error` belies its `changes` among the good fits, if it does.

        `step`, from the best `point`, is that of `slope_error`.
        """
        lower, upper, implied = (
            np.asarray(domain.lower),
            np.asarray(domain.upper),
            self.reach * error,
        )
        for sign in (-1, 1):
            found = np.nanmax(sign * changes, initial=0.0)
            if found < implied / FAR and _share_within(point, sign * step, lower, upper) < 1:
                return TIED
            # Further out the box may stop a profile early, which spoils no standard error.
            inside = _share_within(point, sign * self.reach * step, lower, upper)
            if not inside * implied / FAR <= found <= FAR * implied:
                return NOT_QUADRATIC
        return None


def measure_valley(
    domain: Domain,
    point: np.ndarray,
    free: np.ndarray,
    normal: np.ndarray,
    variance: float,
    room: float,
    points: np.ndarray,
) -> Valley:
    """`normal` is J^T J at `point`, and `room` the rise in cost that stays within the noise."""
    covariance = _inverse(np.where(np.outer(free, free), normal, 0.0), variance)
    reach = float(np.sqrt(max(room, 0.0) / variance)) if variance > 0 else 0.0
    valley = Valley(covariance, np.unique(np.vstack([point, points]), axis=0), reach, {})
    for place, name in enumerate(domain.names):
        if reason := _doubt(domain, point, valley, place, free):
            valley.unreliable[name] = reason
    return valley


def _inverse(normal: np.ndarray, variance: float) -> np.ndarray:
    """Scaled to a unit diagonal first, so that the units of the parameters do not matter."""
    normal = np.where(np.isfinite(normal), normal, 0.0)
    sizes = np.sqrt(np.where(np.diag(normal) > 0, np.diag(normal), 1.0))
    scale = np.outer(sizes, sizes)
    strengths, directions = np.linalg.eigh(normal / scale)
    firm = strengths > _SINGULAR * len(normal)
    inverse = (directions[:, firm] / strengths[firm]) @ directions[:, firm].T
    loose = np.sum(directions[:, ~firm] ** 2, axis=1) > np.sqrt(_SINGULAR)
    with np.errstate(over="ignore"):
        covariance = variance * (inverse + inverse.T) / 2 / scale
    covariance[loose] = covariance[:, loose] = 0.0
    covariance[loose, loose] = np.inf
    return covariance


def _doubt(
    domain: Domain, point: np.ndarray, valley: Valley, place: int, free: np.ndarray
) -> str | None:
    lower, upper = np.asarray(domain.lower), np.asarray(domain.upper)
    error, step = valley.slope_error(np.eye(len(point))[place])
    width = upper[place] - lower[place]
    clearance = min(point[place] - lower[place], upper[place] - point[place])
    if not free[place]:
        return UNUSED
    if error > width:
        return UNDETERMINED
    if clearance < min(ON_BOUND * width, error):
        return AT_BOUND
    if clearance < error:
        return NEAR_BOUND
    if not free.all():
        return REDUCED
    return valley.doubt(domain, point, step, error, valley.points[:, place] - point[place])


def _share_within(point: np.ndarray, step: np.ndarray, low: np.ndarray, high: np.ndarray) -> float:
    """The largest share of `step`, up to all of it, that stays between `low` and `high`."""
    moving = step != 0
    room = (np.where(step > 0, high, low) - point)[moving] / step[moving]
    return float(np.clip(room.min(initial=1.0), 0.0, 1.0))

"""The valley around one good fit: its standard errors, and whether they describe it."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from stabjax.base.pytree import Array, Record, magnitude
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

Matrix = Float[Array, "parameters parameters"]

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
    doubts: Int[Array, " parameters"]  # the place of each one's reason in `REASONS`


def measure_valley(
    domain: Domain,
    point: Point,
    free: Bool[Array, " parameters"],
    normal: Matrix,
    variance: Scalar,
    room: Scalar,
    points: Points,
) -> ValleyArrays:
    """`normal` is J^T J at `point`, and `room` the rise in cost that stays within the noise."""
    covariance = in_turn(_inverse, jnp.where(free[:, None] & free, normal, 0.0), variance)
    reach = jnp.where(variance > 0, jnp.sqrt(jnp.maximum(room, 0.0) / variance), 0.0)
    errors = jnp.sqrt(jnp.diag(covariance))
    steps = jnp.where(jnp.isfinite(covariance), covariance, 0.0) / jnp.where(errors > 0, errors, 1)
    belied = _belied(domain, point, reach, steps.T, errors, points - point)
    clearance = jnp.minimum(point - domain.lower, domain.upper - point)
    reasons = {
        UNUSED: ~free,
        UNDETERMINED: errors > domain.width,
        AT_BOUND: clearance < jnp.minimum(ON_BOUND * domain.width, errors),
        NEAR_BOUND: clearance < errors,
        REDUCED: ~free.all() & free,
    }
    doubts = jnp.select(list(reasons.values()), list(map(REASONS.index, reasons)), belied)
    return ValleyArrays(covariance, reach, doubts)


def _inverse(normal: Matrix, variance: Scalar) -> Matrix:
    """Scaled to a unit diagonal first, so that the units of the parameters do not matter."""
    normal = jnp.where(jnp.isfinite(normal), normal, 0.0)
    sizes = jnp.sqrt(jnp.where(jnp.diag(normal) > 0, jnp.diag(normal), 1.0))
    scale = jnp.outer(sizes, sizes)
    strengths, directions = jnp.linalg.eigh(normal / scale)
    firm = strengths > _SINGULAR * len(normal)
    inverse = jnp.where(firm, directions / strengths, 0.0) @ directions.T
    loose = jnp.sum(directions**2 * ~firm, axis=1) > np.sqrt(_SINGULAR)
    covariance = jnp.where(
        loose[:, None] | loose, 0.0, variance * (inverse + inverse.T) / 2 / scale
    )
    return jnp.where(jnp.diag(loose), np.inf, covariance)


def _belied(
    domain: Domain,
    point: Point,
    reach: Scalar | float,
    steps: Float[Array, "quantities parameters"],
    errors: Float[Array, " quantities"],
    changes: Float[Array, "points quantities"],
) -> Int[Array, " quantities"]:
    """For each quantity, the reason why its changes belie its error, or 0."""
    implied, doubts = reach * errors, np.zeros(len(errors), int)
    for sign in (-1, 1):
        found = (sign * changes).max(axis=0, initial=0.0)
        is_tied = (found < implied / FAR) & (_share_within(domain, point, sign * steps) < 1)
        # Further out the box may stop a profile early, which spoils no standard error.
        inside = _share_within(domain, point, sign * reach * steps)
        is_parabola = (inside * implied / FAR <= found) & (found <= FAR * implied)
        doubts = doubts + (doubts == 0) * is_tied * REASONS.index(TIED)
        doubts = doubts + (doubts == 0) * ~is_parabola * REASONS.index(NOT_QUADRATIC)
    return doubts


def _share_within(domain: Domain, point: Point, steps: Points) -> Array:
    """The largest share of each step, up to all of it, that stays in the box."""
    room = (steps > 0) * (domain.upper - point) + (steps < 0) * (point - domain.lower)
    shares = room / (magnitude(steps) + 1e-300) + (steps == 0)
    return shares.min(axis=1).clip(0.0, 1.0)

"""The likely cause of a poor fit, from the pattern of its whitened residuals."""

from collections.abc import Sequence

import numpy as np

from stabjax.inversion.data.base import Data
from stabjax.inversion.data.measured import CrossSections
from stabjax.report.warnings import Cause, Normalization, Outliers, Scatter
from stabjax.uncertainty.verdict import POOR_CHANCE

# A change explains a poor fit if it leaves a fair one, or removes this share of the excess chi2.
_MOST = 0.5
# It must also lower chi2 by this many variances of what is left: three standard deviations.
_CLEAR = 9.0
# A point is an outlier if it is this many times the others' scatter from the fit.
_STRAY, _MOST_OUTLIERS = 4.0, 3


def likely_cause(
    chi2: float,
    freedom: int,
    data: Sequence[Data],
    residuals: Sequence[np.ndarray],
    slopes: Sequence[np.ndarray],
) -> Cause:
    """For each data set, `residuals` has one a point, and `slopes` its rows of the Jacobian."""
    return (
        _outliers(chi2, freedom, residuals)
        or _normalization(chi2, freedom, data, residuals, slopes)
        or _scatter(chi2, freedom, data, residuals)
    )


def _is_fair(chi2: float, freedom: int) -> bool:
    from scipy.special import chdtrc

    return freedom > 0 and chdtrc(freedom, max(chi2, 0.0)) >= POOR_CHANCE


def _outliers(chi2: float, freedom: int, residuals: Sequence[np.ndarray]) -> Outliers | None:
    places = [(n, point) for n, own in enumerate(residuals) for point in range(len(own))]
    squares = np.abs(np.concatenate(residuals)) ** 2
    worst = np.argsort(-squares)
    # Among few points, any misfit looks like an outlier.
    for count in range(1, min(_MOST_OUTLIERS, freedom // 10) + 1):
        left, spare = chi2 - squares[worst[:count]].sum(), freedom - count
        stray = squares[worst[count - 1]] > _STRAY**2 * max(left / spare, 1.0)
        if stray and _is_fair(left, spare):
            return Outliers([places[n] for n in sorted(worst[:count])], left)
    return None


def _normalization(
    chi2: float,
    freedom: int,
    data: Sequence[Data],
    residuals: Sequence[np.ndarray],
    slopes: Sequence[np.ndarray],
) -> Normalization | None:
    """Refit the linearised model with one more parameter: a factor on one set of cross sections."""
    gains = {}
    for number, one in enumerate(data):
        if isinstance(one, CrossSections) and one.normalization_error is None:
            # The whitened fit, which is what a factor changes.
            column = residuals[number] - one.residuals(0 * one.observed, None)
            rest = _beyond(column, number, slopes)
            pull, stiffness = column @ residuals[number], max(rest @ rest, 1e-12 * column @ column)
            gains[number] = pull**2 / stiffness, -pull / stiffness
    if not gains:
        return None
    number = max(gains, key=gains.__getitem__)
    gain, shift = gains[number]
    left, spare = max(chi2 - gain, 0.0), max(freedom - 1, 1)
    explains = _is_fair(left, spare) or gain > _MOST * (chi2 - spare)
    is_clear = gain >= _CLEAR * max(left / spare, 1.0)
    return Normalization(number, shift, left) if explains and is_clear else None


def _beyond(column: np.ndarray, number: int, slopes: Sequence[np.ndarray]) -> np.ndarray:
    """The part of a change in one data set's residuals that no change of parameters can mimic."""
    parts = [np.zeros(len(rows)) for rows in slopes]
    parts[number][: len(column)] = column
    change, jacobian = np.concatenate(parts), np.vstack(slopes)
    jacobian = jacobian / (np.linalg.norm(jacobian, axis=0) + 1e-300)
    return change - jacobian @ np.linalg.lstsq(jacobian, change, rcond=1e-7)[0]


def _scatter(
    chi2: float, freedom: int, data: Sequence[Data], residuals: Sequence[np.ndarray]
) -> Scatter:
    """Errors that are too small leave neighbours independent, and a wrong model does not."""
    in_order = [
        own[np.argsort(getattr(one, "angles", np.arange(len(own))), kind="stable")]
        for one, own in zip(data, residuals, strict=True)
    ]
    alike = sum(np.vdot(own[1:], own[:-1]).real for own in in_order) / chi2
    # For independent residuals, this correlation is 0 within 1 / sqrt(their number).
    has_trend = alike * sum(map(len, residuals)) ** 0.5 > 2
    return Scatter((chi2 / max(freedom, 1)) ** 0.5, has_trend)

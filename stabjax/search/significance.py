"""Which differences in cost matter: delta chi2 at 95%, for all parameters at once."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool

from stabjax.base.programs import namespace
from stabjax.search.likelihood import Scalar
from stabjax.search.objective import Objective

CONFIDENCE = 0.95
# Degrees of freedom at which F's quantile is tabulated, since they may be traced.
_FREEDOMS = np.geomspace(1.0, 1e4, 60)


class Noise(NamedTuple):
    variance: Scalar  # of one residual
    delta_chi2: Scalar  # the rise in cost that stays within the noise, in the cost's own units


def delta_chi2(parameters: int, freedom: Array | None) -> Scalar:
    """In variances: chi2's quantile, or F's if the variance is estimated with `freedom`."""
    known, estimated = _quantiles(parameters)
    if freedom is None:
        return known
    xp = namespace(freedom)
    return xp.exp(xp.interp(xp.log(xp.maximum(freedom, 1.0)), np.log(_FREEDOMS), estimated))


@functools.cache
def _quantiles(parameters: int) -> tuple[Scalar, np.ndarray]:
    from scipy.special import chdtri, fdtri

    estimated = parameters * fdtri(parameters, _FREEDOMS, CONFIDENCE)
    return chdtri(parameters, 1 - CONFIDENCE), np.log(estimated)


def pooled_noise(objective: Objective, cost: Scalar) -> Noise:
    """From the stated errors, scaled up if the fit says so, or else from the residuals alone."""
    xp, freedom = namespace(objective, cost), objective.freedom
    variance = xp.where(freedom > 0, cost / xp.maximum(freedom, 1), 0.0)
    variance = xp.maximum(variance, 1.0 if objective.has_errors else objective.floor)
    rise = delta_chi2(len(objective.lower), None if objective.has_errors else freedom)
    return Noise(variance, variance * rise)


def reduced_chi2_at(freedom: Array, sigmas: float) -> Scalar:
    """chi2 over its degrees of freedom, `sigmas` too large (Wilson and Hilferty, 1931)."""
    variance = 2 / (9 * freedom)
    return (1 - variance + sigmas * variance**0.5) ** 3


def is_unlikely(objective: Objective, chi2: Scalar, sigmas: float) -> Bool[Array, ""]:
    """Whether chi2 is `sigmas` standard deviations too large."""
    freedom = namespace(objective).maximum(objective.freedom, 1)
    return chi2 > freedom * reduced_chi2_at(freedom, sigmas)

"""What follows from a fit's covariance, where a global fit is too large for profiles."""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from stabjax.analysis.misfit import values_for
from stabjax.analysis.observables import observable_of
from stabjax.base.checks import InputError
from stabjax.inversion.data.base import Data
from stabjax.inversion.errors.hyperparameters import BOX
from stabjax.inversion.provenance import require_same_functions
from stabjax.inversion.result import Result

_STEP = 1e-3  # of differences, in standard errors
_TINY = 1e-300


def _covariance(result: Result) -> Float[np.ndarray, "parameters parameters"]:
    """In widths of the box. No direction is less well known than the box alone would leave it."""
    if result.covariance is None:
        raise InputError("there are too few data to estimate the errors of this fit.")
    scaled = result.covariance / np.outer(result.space.width, result.space.width)
    variances, directions = np.linalg.eigh(np.where(np.isfinite(scaled), scaled, 1.0))
    return directions * variances.clip(0.0, 1 / BOX) @ directions.T


def independent_steps(result: Result) -> Float[np.ndarray, "directions parameters"]:
    """One standard error along each of some uncorrelated directions."""
    variances, directions = np.linalg.eigh(_covariance(result))
    return (directions * variances.clip(min=0.0) ** 0.5).T * result.space.width


def predicted(
    result: Result, blank: Data, points: np.ndarray
) -> tuple[np.ndarray, tuple[str, ...]]:
    """A row for each point, on the scales of an `Ensemble`; and the solver's warnings."""
    space, pair, kind = result.space, blank.collision, observable_of(blank)
    with warnings.catch_warnings(record=True, action="always") as said:
        potentials, tail = space.potential_for(points, pair), space.tail_for(pair)
        values = np.asarray(values_for(blank, potentials, tail, space.grid)) + blank.offset
    if kind.period:
        values = values - kind.period * np.round((values - values[0]).real / kind.period)
    values = np.log(values + _TINY) if kind.logarithmic else values
    return values, tuple(str(one.message) for one in said)


class Linearized(NamedTuple):
    best: np.ndarray
    changes: np.ndarray  # for each of the `independent_steps`
    warnings: tuple[str, ...]


def linearized_predictions(result: Result, blanks: list[Data]) -> list[Linearized]:
    require_same_functions(result)
    points = np.vstack([result.point, result.point + _STEP * independent_steps(result)])
    tables = (predicted(result, blank, points) for blank in blanks)
    return [Linearized(rows[0], (rows[1:] - rows[0]) / _STEP, said) for rows, said in tables]


class Combination(NamedTuple):
    """A sum of parameters, each in widths of its prior, that is independent of the other sums."""

    weights: dict[str, float]  # largest first; their squares sum to 1
    error: float  # as a share of the prior's width


def combinations(result: Result) -> list[Combination]:
    """The least determined first. A parameter without a prior has the box for one."""
    names, marginals = result.space.names, result.prior.marginals if result.prior else {}
    of_the_box = result.space.width / BOX**0.5
    widths = [
        min(marginals[name].mean_and_width[1], box) if name in marginals else box
        for name, box in zip(names, of_the_box, strict=True)
    ]
    # A poor fit widens all its errors alike, the prior's share of them too.
    level = result.noise.level if result.prior and result.noise else 1.0
    mixing = result.prior.decorrelating(names) if result.prior else np.eye(len(names))
    steps = independent_steps(result) / widths / level @ mixing.T
    variances, directions = np.linalg.eigh(steps.T @ steps)
    sums, found = directions.T @ mixing, []
    sums /= np.linalg.norm(sums, axis=1, keepdims=True)
    for variance, direction in zip(variances[::-1], sums[::-1], strict=True):
        order = np.argsort(-abs(direction))
        weights = {names[n]: float(direction[n] * np.sign(direction[order[0]])) for n in order}
        found.append(Combination(weights, float(abs(variance) ** 0.5)))
    return found

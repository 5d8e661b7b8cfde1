"""What the fits of a result predict for some data sets, all from one survey of its region."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from stabjax.analysis.normal import independent_steps, linearized_predictions, predicted
from stabjax.analysis.observables import observable_of
from stabjax.base.checks import require_x64
from stabjax.base.progress import doing
from stabjax.base.pytree import Array, pytree, replace
from stabjax.inversion.data.base import Data
from stabjax.inversion.model import Readout
from stabjax.inversion.provenance import problem_of, require_same_functions
from stabjax.inversion.result import Result
from stabjax.inversion.scattering_problem import ScatteringProblem
from stabjax.scattering.solvers.waves import Waves
from stabjax.search.domain import Point, Points
from stabjax.search.linear import Linear
from stabjax.search.objective import Objective
from stabjax.search.slide import linearized
from stabjax.uncertainty.extremes import spread_out, survey

_TINY = 1e-300
# Of the fits that the verdict found, so many are the seeds of a survey. They are taken far apart,
# so a grid that has converged for the first few serves them all.
_MOST_SEEDS, _TYPICAL = 256, 32


class Forecast(NamedTuple):
    """For one data set. The real and imaginary parts of `low` and `high` are two bands."""

    best: np.ndarray
    low: np.ndarray
    high: np.ndarray
    families: np.ndarray  # a row for each family's best fit
    warnings: tuple[str, ...]  # the solver's


class Ensemble(NamedTuple):
    """Points that fit, the families' best first, and what each predicts for each data set.

    Predictions are on scales on which a difference means something. Cross sections are
    logarithms. Phases lie within half a period of the best fit's, so they do not jump at pi / 2.
    """

    points: np.ndarray
    predictions: list[np.ndarray]  # each of shape (points, values)
    warnings: tuple[str, ...]


def forecast(result: Result, sets: Sequence[Data], budget: int) -> list[Forecast]:
    """The values of `sets` play no part, and no normalisation is applied.

    `budget` is the number of evaluations after which no band is pursued further.
    """
    forecasts, (_, predictions, warnings) = [], ensemble(result, sets, budget)
    for data, values in zip(sets, predictions, strict=True):
        kind = observable_of(data)
        values = np.exp(values) if kind.logarithmic else values
        values = values if np.iscomplexobj(values) else values.clip(*kind.limits)
        allowed = np.delete(values, slice(len(result.allowed_families), len(result.families)), 0)
        parts = [allowed.real, allowed.imag] if np.iscomplexobj(values) else [allowed]
        if result.noise:
            ends = [(np.nanmin(part, axis=0), np.nanmax(part, axis=0)) for part in parts]
        else:
            ones = np.ones(values.shape[1])
            ends = [(kind.limits[0] * ones, kind.limits[1] * ones)] * len(parts)
        low, high = map(_joined, zip(*ends, strict=True))
        forecasts.append(Forecast(values[0], low, high, values[: len(result.families)], warnings))
    return forecasts


def of_draws(result: Result, sets: Sequence[Data], draws: np.ndarray) -> list[np.ndarray]:
    """For each data set, what each family's best fit and then each of the draws predicts."""
    require_same_functions(result)
    points = np.vstack([*(family.point for family in result.families), draws])
    with doing("predicting from the posterior's samples"):
        tables = [(one, predicted(result, one, points)[0]) for one in sets]
    return [np.exp(table) if observable_of(one).logarithmic else table for one, table in tables]


def ensemble(result: Result, sets: Sequence[Data], budget: int) -> Ensemble:
    """Without an estimate of the noise, it holds only the families' best points."""
    if result.is_large:
        return _by_the_covariance(result, sets)
    with doing("finding the range of the predictions"):
        forecaster, allowed = Forecaster.of(result, sets), len(result.allowed_families)
        points = forecaster.leaders
        values = np.asarray(forecaster.at(points).quantities)
        if result.noise:
            count = sum(one.residual_count for one in sets)
            found = survey(
                forecaster.objective,
                result.noise.allowance,
                forecaster.seeds,
                allowed,
                count,
                budget,
            )
            points = np.vstack([points, found.points[allowed:]])
            values = np.vstack([values[:, :count], found.values[allowed:]])
    return Ensemble(points, forecaster.by_set(values), forecaster.problem.warnings)


def _by_the_covariance(result: Result, sets: Sequence[Data]) -> Ensemble:
    """The ends of each value's range, where the predictions are linear in the parameters."""
    linear = linearized_predictions(result, list(sets))
    assert result.noise is not None
    slopes = np.hstack([one.changes for one in linear])
    slopes = np.hstack([slopes.real, slopes.imag]) if np.iscomplexobj(slopes) else slopes
    reach = result.noise.allowance**0.5 / result.noise.level
    ways = (reach * slopes / (np.linalg.norm(slopes, axis=0) + _TINY)).T
    ways = np.vstack([0 * ways[0], ways, -ways])
    return Ensemble(
        result.point + ways @ independent_steps(result),
        [one.best + ways @ one.changes for one in linear],
        tuple(dict.fromkeys(text for one in linear for text in one.warnings)),
    )


class Forecaster(NamedTuple):
    """A result's objective, whose quantities are the predictions for some other data sets."""

    problem: ScatteringProblem
    objective: Objective
    sets: Sequence[Data]
    leaders: np.ndarray  # of all the families
    seeds: Array  # good fits that lie far apart, the allowed families' best first

    @classmethod
    def of(cls, result: Result, sets: Sequence[Data]) -> Self:
        """The grid serves the fits that the verdict reached."""
        require_x64()
        leaders = np.array([family.point for family in result.families])
        allowed, fits = len(result.allowed_families), result.points
        seeds: Array = leaders[:allowed]
        if fits is not None:
            seeds = spread_out(np.vstack([seeds, fits]), result.space.width, _MOST_SEEDS, allowed)
        near = np.vstack([seeds[:_TYPICAL], leaders[allowed:]])
        problem, readout = problem_of(result).predicting(sets, near)
        scaled = _Scaled.of(readout, sets)
        objective = replace(problem.objective(result.settings), quantities=scaled)
        centres = linearized(objective, leaders[:1], with_quantities=True).quantities[0]
        objective = replace(objective, quantities=replace(scaled, centres=centres))
        return cls(problem, objective, sets, leaders, seeds)

    def at(self, points: Points) -> Linear:
        return linearized(self.objective, points, with_quantities=True)

    def by_set(self, values: Float[Array, "*points quantities"]) -> list[np.ndarray]:
        ends = np.cumsum([one.residual_count for one in self.sets])
        tables = zip(self.sets, np.split(np.asarray(values), ends, axis=-1), strict=False)
        return [np.asarray(one.by_point(table.T).T + one.offset) for one, table in tables]


@pytree
class _Scaled:
    """All predictions of a point as one real vector, on the scales of an `Ensemble`."""

    readout: Readout
    is_logarithmic: Bool[Array, " values"]
    periods: Float[Array, " values"]  # 0 where there is none
    centres: Float[Array, " values"]

    @property
    def counts(self) -> tuple[int, int]:
        return 0, self.readout.size

    @classmethod
    def of(cls, readout: Readout, sets: Sequence[Data]) -> "_Scaled":
        logarithmic, periods = np.zeros(readout.size, bool), np.zeros(readout.size)
        start = 0
        for one in sets:  # an imaginary part, which follows the real one, has neither
            kind, own = observable_of(one), slice(start, start + len(one.observed))
            logarithmic[own], periods[own] = kind.logarithmic, kind.period or 0.0
            start += one.residual_count
        return cls(readout, logarithmic, periods, 0 * periods)  # type: ignore[arg-type]

    def __call__(self, point: Point, solved: list[Waves]) -> Float[Array, " values"]:
        values = self.readout(solved)
        logarithms = jnp.log(jnp.where(self.is_logarithmic, values + _TINY, 1.0))
        values = jnp.where(self.is_logarithmic, logarithms, values)
        turns = jnp.round((values - self.centres) / jnp.where(self.periods, self.periods, jnp.inf))
        return values - self.periods * turns


def from_draws(values: np.ndarray, families: int) -> Forecast:
    """The median and the central 95% of a table from `of_draws`."""
    draws = values[families:]
    parts = [draws.real, draws.imag] if np.iscomplexobj(draws) else [draws]
    quantiles = [np.quantile(part, [0.5, 0.025, 0.975], axis=0) for part in parts]
    median, low, high = map(_joined, zip(*quantiles, strict=True))
    return Forecast(median, low, high, values[:families], ())


def _joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    """A real array, or a complex one from its two parts, which may be infinite."""
    return parts[0] if len(parts) == 1 else np.stack(parts, axis=-1).view(complex)[..., 0]

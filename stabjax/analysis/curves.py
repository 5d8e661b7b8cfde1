"""What the figures draw: each data set's fit with its band, and the misfit around the best fit."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from stabjax.analysis.forecast import Forecast, forecast
from stabjax.analysis.observables import beam_of, observable_of
from stabjax.base.checks import InputError, Numbers, finite, require
from stabjax.base.progress import doing
from stabjax.inversion.data.base import Data
from stabjax.inversion.errors.model import differences
from stabjax.inversion.provenance import problem_of
from stabjax.inversion.result import Result
from stabjax.inversion.solution import BoxSolution
from stabjax.scattering.collision import Collision
from stabjax.search.objective import fits_at, projected

# Diffraction from a radius R has a period of 180 / (k R) degrees. A space's extent is about twice
# the radius that diffracts, so this gives each period a dozen points.
_POINTS_PER_PERIOD = 6
_FEWEST_ANGLES, _MOST_ANGLES = 256, 2048
_BUDGET = 1000  # evaluations, which bring a band to within a line's width of that of `predict`


class FitCurve(NamedTuple):
    """On the scale of the data, so with its fitted normalisation."""

    x: np.ndarray
    # The rows are the best fit, the band's two edges or NaN, and each other family that is allowed.
    lines: np.ndarray


def saved_curves(result: Result, places: Sequence[int]) -> list[FitCurve]:
    """The fit at the data's own points, which needs no calculation."""
    rows = np.array([[1.0], [np.nan], [np.nan]])
    return [FitCurve(np.ravel(result.data[n].abscissa), rows * result.fit[n]) for n in places]


def curves(result: Result, places: Sequence[int], angles: Numbers | None = None) -> list[FitCurve]:
    """For the data sets at `places`. Without a user's function there are only the saved ones."""
    with jax.enable_x64(True):
        blanks = [_blank(result, result.data[n], angles) for n in places]
        try:
            forecasts = forecast(result, blanks, _BUDGET)
        except InputError:
            if angles is not None:
                raise
            return saved_curves(result, places)
    return [_curve(result, *each) for each in zip(places, blanks, forecasts, strict=True)]


def _blank(result: Result, data: Any, angles: Any) -> Data:
    kind, beam = observable_of(data), beam_of(data)
    if kind.across != "angle":
        waves = getattr(data, "l", None), getattr(data, "j", None)
        return kind.blank(beam, *waves, absorbs=np.iscomplexobj(data.observed))
    if angles is not None:
        angles = np.unique(finite("angles", angles))
        require(len(angles) > 2, "angles are those of the curve, as in np.linspace(5, 120, 300).")
    else:
        first, last = np.min(data.angles), np.max(data.angles)
        periods = (last - first) / 180 * float(data.k) * result.space.extent
        count = int(np.clip(_POINTS_PER_PERIOD * periods, _FEWEST_ANGLES, _MOST_ANGLES))
        angles = np.linspace(first, last, count)
    return kind.blank(beam, angles, resolution=data.resolution_at(angles))


def _curve(result: Result, place: int, blank: Data, predicted: Forecast) -> FitCurve:
    factor = result.normalization[place] or 1.0
    # Phases are drawn on the data's branch, which may be some periods from the solver's.
    shift = result.fit[place] - predicted.best if observable_of(blank).period else 0.0
    band = [predicted.low, predicted.high] if result.noise else [np.nan * predicted.best] * 2
    lines = np.vstack(
        [predicted.best, *band, *predicted.families[1 : len(result.allowed_families)]]
    )
    return FitCurve(np.ravel(blank.abscissa), factor * lines + shift)


def misses_by_set(result: Result) -> np.ndarray:
    """How far each data set lies from the potential's own curve, with no fitted scale.

    It is the root mean square over the set's points, of logarithms for cross sections. A single
    value has its sign: positive if the data lies above.
    """
    fits = zip(result.data, result.fit, result.normalization, strict=True)
    misses = (differences(one, fit / (scale or 1.0)) for one, fit, scale in fits)
    return np.array(
        [own[0].real if len(own) == 1 else np.mean(abs(own) ** 2) ** 0.5 for own in misses]
    )


def point_charges(collision: Collision, angles: np.ndarray) -> np.ndarray:
    """Rutherford's cross section, or Mott's for identical particles."""
    half = np.radians(angles) / 2
    direct, crossed = np.sin(half) ** -2, np.cos(half) ** -2 if collision.exchange else 0.0
    mixed = 2 * collision.exchange * np.cos(2 * collision.eta * np.log(np.tan(half)))
    scale = collision.area_scale * (collision.eta / (2 * collision.k)) ** 2
    return scale * (direct**2 + crossed**2 + mixed * direct * crossed)


def misfit_grid(result: Result | BoxSolution, axes: dict[str, np.ndarray]) -> np.ndarray:
    """chi2, or else the misfit, on a grid of some parameters. NaN outside the space."""
    problem = problem_of(result) if isinstance(result, Result) else result.own_problem()
    objective = problem.objective(result.settings)
    grids = np.meshgrid(*axes.values(), indexing="ij")
    points = result.point + np.zeros((*grids[0].shape, 1))
    for name, grid in zip(axes, grids, strict=True):
        points[..., result.space.names.index(name)] = grid
    rows = points.reshape(-1, points.shape[-1])
    inside = np.all(projected(objective.domain, rows) == rows, axis=1)
    with doing("mapping the fit over two parameters"):
        fits = fits_at(objective, rows, inside)
    values = np.where(inside, fits.cost if objective.has_errors else fits.misfit, np.nan)
    return values.reshape(grids[0].shape)

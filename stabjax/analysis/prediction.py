"""Any observable, at any angle or energy, with its range over all that fits.

Where further points of a fitted experiment will lie.

Near a fit, the misses of the measured points and of a new one are jointly normal: they share the
scale and the smooth defect. So the new one is predicted by conditioning on the others, and the
parameters' covariance adds to what is left.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stabjax.analysis.forecast import Forecast, Forecaster, forecast, from_draws, of_draws
from stabjax.analysis.observables import (
    Beam,
    Observable,
    alike,
    at_energies,
    beam_of,
    describe,
    given_beams,
    measured_beams,
    observable_named,
    observable_of,
    waves_of,
)
from stabjax.base.checks import InputError, Numbers, finite, require
from stabjax.base.pytree import Record, replace, take
from stabjax.inversion.data.base import Data, scale_groups
from stabjax.inversion.errors.fitted import linearized
from stabjax.inversion.errors.hyperparameters import BOX, Linearization
from stabjax.inversion.errors.model import SetErrors, Vector, is_relative
from stabjax.inversion.posterior import Posterior
from stabjax.inversion.result import Result, require_fit
from stabjax.inversion.solution import inherited

# Standard deviations that hold 95%: of a normal distribution, and of Student's with 10 degrees of
# freedom, since sizes that were fitted to a few dozen points are themselves uncertain.
_KNOWN_ERRORS, _FITTED_ERRORS = 1.96, 2.23
# A family is left out if its cost is so many variances above the best: under 5% of its chance.
_UNLIKELY = 6.0

_MOST_PRINTED = 24
# Evaluations at most: with a dozen parameters, the last tenth of a band comes slowly.
_BUDGET = 12_000
_MOST_DRAWS = 1000  # of a posterior, which give the ends of a band to a twentieth of its half-width
_OF_THE_FITS = "its range within the noise (95%)"
_OF_A_MEASUREMENT = "the range for each further point, before its own error (95%)"
_OF_A_POSTERIOR = "the central interval of its posterior (95%)"


def further_points(result: Result, blanks: Sequence[Data]) -> list[Forecast]:
    """For each blank data set, 95% bands that hold for one point at a time."""
    require(
        result.noise is not None,
        "there are too few data to estimate the noise; invert again with errors or an error model.",
    )
    assert result.noise is not None
    places = [_experiment(result, blank) for blank in blanks]
    forecaster = Forecaster.of(result, blanks)
    at, variance = forecaster.at(forecaster.leaders), result.noise.level**2
    costs = at.cost[: len(result.allowed_families)]
    likely = np.flatnonzero(costs <= costs.min() + _UNLIKELY * variance)
    first_prior = len(forecaster.objective.likelihood.weights)
    near = [
        linearized(result.data, result.error_model, take(at, n), first_prior)
        for n in range(len(at.cost))
    ]
    reach = _FITTED_ERRORS if result.error_model else _KNOWN_ERRORS
    unknowns, forecasts = len(result.parameters), []
    model = [_errors(result, place) for place in range(len(result.data))]
    values = forecaster.by_set(at.quantities)
    gradients = forecaster.by_set(at.slopes.mT)
    for blank, place, curves, slopes in zip(blanks, places, values, gradients, strict=True):
        means, spreads = [], []
        for n, (sets, _) in enumerate(near):
            normal = at.jacobian[n].T @ at.jacobian[n] / variance + BOX * np.eye(unknowns)
            mean, own, moved = _conditioned(sets, model, place, blank, curves[n], slopes[n].T)
            own *= variance if result.chi2 is not None else 1.0
            means.append(mean)
            spreads.append(
                np.sqrt(own + np.sum(moved * np.linalg.solve(normal, moved.T).T, axis=1))
            )
        centres, widths = np.array(means), reach * np.array(spreads)
        low, high = (centres - widths)[likely].min(axis=0), (centres + widths)[likely].max(axis=0)
        kind = observable_of(blank)
        with np.errstate(over="ignore"):
            centres, low, high = (
                np.clip(np.exp(x) if kind.logarithmic else x, *kind.limits)
                for x in (centres, low, high)
            )
        forecasts.append(Forecast(centres[0], low, high, centres, forecaster.problem.warnings))
    return forecasts


def with_its_resolution(result: Result, blank: Data) -> Data:
    """That of the experiment which `blank` continues."""
    measured: Any = result.data[_experiment(result, blank)]
    return replace(blank, resolution=measured.resolution_at(blank.abscissa))


def _experiment(result: Result, blank: Data) -> int:
    """The place of the first data set that `blank` continues."""
    kind = observable_of(blank)
    require(kind.across == "angle", "measurement=True is for further angles; leave it out.")
    for place, one in enumerate(result.data):
        if alike(observable_of(one), kind) and beam_of(one) == beam_of(blank):
            return place
    raise InputError(
        f"measurement=True continues an experiment, and no {kind.name} was fitted for "
        f"{describe(beam_of(blank))}; leave it out for the potential's own band."
    )


def _errors(result: Result, place: int) -> SetErrors:
    if result.error_model:
        return result.error_model[place]
    assert result.noise is not None
    return SetErrors(
        scale=result.normalization[place],
        scale_error=getattr(result.data[place], "normalization_error", None),
        scatter=result.noise.level if result.chi2 is None else 0.0,
    )


def _conditioned(
    sets: Sequence[Linearization],
    model: Sequence[SetErrors],
    place: int,
    blank: Data,
    curve: Vector,
    slopes: np.ndarray,
) -> tuple[Vector, Vector, np.ndarray]:
    """The mean of the new points, their variance at these parameters, and the mean's slopes."""
    from scipy.linalg import block_diag

    # The other sets of its experiment tell of the scale too.
    groups, errors = scale_groups([one.data for one in sets]), model[place]
    members = [
        place,
        *(n for n, group in enumerate(groups) if group == groups[place] and n != place),
    ]
    measured = Linearization(
        sets[place].data, *map(np.concatenate, zip(*(sets[n][1:] for n in members), strict=True))
    )
    angles, scale = blank.abscissa, errors.scale_width
    if errors.scale_error == np.inf and errors.scale:  # the misses are those after this factor
        curve = curve + np.log(errors.scale) if is_relative(blank) else curve * errors.scale
    along, theirs = (
        scale * (1 + 0 * curve if is_relative(blank) else curve),
        scale * measured.along_scale,
    )
    among = block_diag(*(model[n].whole_covariance(sets[n].data) for n in members)) + np.outer(
        theirs, theirs
    )
    between, defect = (
        np.outer(along, theirs),
        errors.defect_covariance(angles, measured.data.abscissa),
    )
    between[:, : defect.shape[1]] += defect
    gains = np.linalg.solve(among, between.T).T
    smooth = errors.defects(angles) ** 2 + along**2 - np.sum(gains * between, axis=1)
    variance = smooth.clip(min=0.0) + errors.scatter**2
    return curve - gains @ measured.misses, variance, slopes - gains @ measured.slopes


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Record):
    """What the best fit predicts, and the least and greatest among all fits within the noise.

    The band holds at 95% for all its points at once, and takes in every family. For complex
    values, the real and the imaginary parts are two bands. No fitted normalisation is applied.
    `predict` can also give two bands that hold for one point at a time.

    Attributes:
        best: Its axes are the collisions, if several were given, and then the angles or waves.
        families: What the best fit of each family predicts, along a further first axis.
        collision: The collision or wave number, or a tuple of them.
        l: For phase shifts and S-matrix elements, the l of each value; `j` likewise with spin.
        warnings: Reasons why the truth may lie outside the band.
        band: What `low` and `high` are, in words.
        draws: What each draw of a posterior predicts, along a further first axis.
    """

    observable: str
    best: np.ndarray
    low: np.ndarray
    high: np.ndarray
    families: np.ndarray
    collision: Beam | tuple[Beam, ...]
    angles: np.ndarray | None = None
    l: np.ndarray | None = None
    j: np.ndarray | None = None
    warnings: tuple[str, ...] = ()
    band: str = _OF_THE_FITS
    draws: np.ndarray | None = None

    def __repr__(self) -> str:
        places = [""]
        if self.angles is not None:
            places = [f"{angle:g} degrees: " for angle in self.angles.flat]
        elif self.l is not None:
            spins = [""] * self.l.size if self.j is None else [f", j = {j:g}" for j in self.j]
            places = [f"l = {l}{spin}: " for l, spin in zip(self.l.flat, spins, strict=True)]
        title = self.observable
        if isinstance(self.collision, tuple):
            names = map(describe, self.collision)
            places = [f"{name}{', ' if at else ': '}{at}" for name in names for at in places]
        else:
            title += f" for {describe(self.collision)}"
        rows = zip(places, self.best.flat, self.low.flat, self.high.flat, strict=True)
        lines = [f"  {at}{best:.5g}  ({low:.5g} to {high:.5g})" for at, best, low, high in rows]
        if len(lines) > _MOST_PRINTED:
            lines[_MOST_PRINTED:] = [f"  and {len(lines) - _MOST_PRINTED} more"]
        notes = [f"Warning: {text}" for text in self.warnings]
        return "\n".join([f"{title}, with {self.band}:", *lines, *notes])


def predict(
    result: Result,
    angles: Numbers | None = None,
    collision: Any = None,
    observable: str = "cross_section",
    *,
    energies: Any = None,
    k: Any = None,
    l: Any = None,
    measurement: bool = False,
    posterior: Posterior | None = None,
    resolution: Numbers | None = None,
) -> Prediction:
    """An observable with its band over all potentials that fit, in the units of its function.

    Args:
        angles: Centre-of-mass degrees; by default those of the data.
        collision: One or a list; by default that of the first data set.
        observable: "cross_section", "rutherford_ratio", "analyzing_power",
            "reaction_cross_section", "total_cross_section", "elastic_cross_section",
            "phase_shifts" or "s_matrix".
        energies: One laboratory energy or a list, for the same particles.
        k: One wave number or a list, in place of a collision where the data has a bare k.
        l: The partial waves; by default those of the data. With spin, each has all its j.
        measurement: Predict further points of the experiment, and not the potential's own curve.
            They have its fitted scale, smooth defect and scatter, but not yet their own errors.
        posterior: From `sample`. The prediction is then the median over its draws, with the central
            95% at each point.
        resolution: A detector's full width in degrees, to average over. By default there is none,
            and for a `measurement` it is the experiment's.
    """
    require_fit(result, "predict")
    kind = observable_named(observable)
    chosen = measured_beams(result)[:1]
    if collision is not None or k is not None:
        chosen = given_beams(result, collision, k)
    if energies is not None:
        require(len(chosen) == 1, "give a list of collisions or of energies, and not both.")
        chosen = at_energies(chosen, energies)
    several = any(np.ndim(given) for given in (collision, k, energies))

    where, j = _places(result, kind, chosen[0], angles, l), None
    if kind.across == "wave":
        waves = waves_of(result, chosen[0], where.ravel())
        where, j = waves if result.space.has_spin_orbit else (where, None)
    require(resolution is None or kind.across == "angle", f"{kind.name} takes no resolution.")
    widths = np.ravel(resolution) if np.ndim(resolution) else resolution  # type: ignore[arg-type]
    sets = [
        kind.blank(beam, where.ravel(), j, absorbs=result.space.absorbs, resolution=widths)
        for beam in chosen
    ]
    band, draws = _OF_THE_FITS, None
    if posterior is not None:
        require(not measurement, "give either measurement=True or a posterior, and not both.")
        require(
            isinstance(posterior, Posterior) and list(posterior.samples) == list(result.parameters),
            "give the posterior that `sample` made of this result.",
        )
        tables = of_draws(result, sets, posterior.points[:_MOST_DRAWS])
        band, draws = _OF_A_POSTERIOR, np.stack(tables, axis=-2)[len(result.families) :]
        forecasts = [from_draws(table, len(result.families)) for table in tables]
    elif measurement:
        sets = [with_its_resolution(result, one) for one in sets] if resolution is None else sets
        band, forecasts = _OF_A_MEASUREMENT, further_points(result, sets)
    else:
        forecasts = forecast(result, sets, _BUDGET)
    *arrays, warnings = zip(*forecasts, strict=True)
    doubts = _doubts(result, chosen) + warnings[0] + (posterior.doubts if posterior else ())
    best, low, high, families = (np.stack(array, axis=-2) for array in arrays)
    shape = (len(chosen),) * several + where.shape
    return Prediction(
        kind.name,
        best.reshape(shape),
        low.reshape(shape),
        high.reshape(shape),
        families.reshape(len(families), *shape),
        tuple(chosen) if several else chosen[0],
        angles=where if kind.across == "angle" else None,
        l=where.astype(int) if kind.across == "wave" else None,
        j=j,
        warnings=tuple(dict.fromkeys(doubts)),
        band=band,
        draws=None if draws is None else draws.reshape(len(draws), *shape),
    )


def _doubts(result: Result, chosen: list[Beam]) -> tuple[str, ...]:
    """What a band over the fits of one space cannot show."""
    texts = []
    if result.noise is None:
        texts.append("There are too few data to estimate the noise, so the band is unbounded.")
    texts += inherited(result)
    if result.units and not set(chosen) <= set(measured_beams(result)):
        texts.append(
            "This collision was not measured. The band assumes that the potential changes with "
            "energy and target only as its space says, which for most spaces is not at all."
        )
    return tuple(texts)


def _places(
    result: Result, kind: Observable, beam: Beam, angles: Any, l: Numbers | None
) -> np.ndarray:
    """The angles or waves asked for, or else those measured, at this energy if there are any."""
    given = {"angle": ("angles", angles), "wave": ("l", l)}
    for across, (name, value) in given.items():
        require(value is None or across == kind.across, f"{kind.name} takes no {name}.")
    if kind.across not in given:
        return np.zeros(())
    name, value = given[kind.across]
    if value is None:
        sets = sorted(result.data, key=lambda data: beam_of(data) != beam)
        value = next((getattr(data, name) for data in sets if hasattr(data, name)), None)
        require(value is not None, f"{kind.name} needs {name}, and the data has none; give some.")
        value = np.unique(finite(name, value)) if kind.across == "wave" else value
    places = finite(name, value)
    require(places.size > 0, f"{name} is empty; give at least one.")
    return places

"""Any observable, at any angle or energy, with its range over all that fits."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stabjax.analysis.forecast import forecast, from_draws, of_draws
from stabjax.analysis.measurement import measurements
from stabjax.analysis.observables import (
    Beam,
    Observable,
    at_energies,
    beam_of,
    describe,
    given_beams,
    measured_beams,
    observable_named,
    waves_of,
)
from stabjax.base.checks import Numbers, finite, require
from stabjax.base.pytree import Record
from stabjax.inversion.posterior import Posterior
from stabjax.inversion.result import Result, require_fit
from stabjax.inversion.solution import inherited

_MOST_PRINTED = 24
# Evaluations at most: with a dozen parameters, the last tenth of a band comes slowly.
_BUDGET = 12_000
_MOST_DRAWS = 1000  # of a posterior, which give the ends of a band to a twentieth of its half-width
_OF_THE_FITS = "its range within the noise (95%)"
_OF_A_MEASUREMENT = "the range for each further point, before its own error (95%)"
_OF_A_POSTERIOR = "the central interval of its posterior (95%)"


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
            A global fit also predicts a new experiment, on any target and at any energy.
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
        band, forecasts = _OF_A_MEASUREMENT, measurements(result, sets, resolution is not None)
    else:
        forecasts = forecast(result, sets, _BUDGET)
    *arrays, warnings = zip(*forecasts, strict=True)
    doubts = (
        _doubts(result, chosen, measurement)
        + sum(warnings, ())
        + (posterior.doubts if posterior else ())
    )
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


def _doubts(result: Result, chosen: list[Beam], has_the_defect: bool) -> tuple[str, ...]:
    """What a band over the fits of one space cannot show."""
    texts = []
    if result.noise is None:
        texts.append("There are too few data to estimate the noise, so the band is unbounded.")
    if (
        not result.is_large or result.caveats
    ):  # the other warnings of a global fit are about its data
        texts += inherited(result)
    if result.is_large:
        texts += _of_a_global_fit(result, chosen, has_the_defect)
    elif result.units and not has_the_defect and not set(chosen) <= set(measured_beams(result)):
        texts.append(
            "This collision was not measured. The band assumes that the potential changes with "
            "energy and target only as its space says, which for most spaces is not at all."
        )
    return tuple(texts)


def _of_a_global_fit(result: Result, chosen: list[Beam], has_the_defect: bool) -> list[str]:
    fitted, asked = (
        np.array([result.space.site(pair)[:2] for pair in pairs])  # type: ignore[arg-type]
        for pairs in (measured_beams(result), chosen)
    )
    (least_E, least_A), (most_E, most_A) = low, high = fitted.min(axis=0), fitted.max(axis=0)
    beyond = (
        f"The data covers {least_E:g} to {most_E:g} MeV and A = {least_A:.0f} to {most_A:.0f}. "
        "Beyond that, the model may miss by more than the band shows."
    )
    narrow = (
        "This band holds only the errors of the coefficients. The model misses real data by far "
        "more, which measurement=True includes."
    )
    return [beyond] * bool((asked < low).any() or (asked > high).any()) + [narrow] * (
        not has_the_defect
    )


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

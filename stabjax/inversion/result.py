"""The answer to a scattering problem, with what papers quote of its potential."""

import dataclasses
import pkgutil
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import jax
import numpy as np

from stabjax.base.checks import InputError, require, whole
from stabjax.base.progress import doing
from stabjax.base.pytree import Array, Deferred, Lazy, Record, replace
from stabjax.base.rows import Blocks, map_rows
from stabjax.inversion.data.base import Data, as_real, whitened
from stabjax.inversion.errors.model import ErrorModel, weighted
from stabjax.inversion.model import SAMPLE, bare
from stabjax.inversion.priors.marginals import Prior
from stabjax.inversion.solution import Family, Solution
from stabjax.inversion.spaces.base import Space
from stabjax.scattering.collision import Units
from stabjax.scattering.observables.partial import HIGH_BARRIER, Integral
from stabjax.scattering.potentials.layers import Layers
from stabjax.scattering.potentials.moments import moments, radii_of
from stabjax.scattering.potentials.norms import Potential
from stabjax.scattering.potentials.woods_saxon import WoodsSaxon
from stabjax.scattering.solvers.grid.preparation import known_field, prepare
from stabjax.scattering.solvers.grid.trials import FEW_WAVES, Bench
from stabjax.search.domain import Point
from stabjax.uncertainty.valley import AT_BOUND, UNDETERMINED
from stabjax.uncertainty.verdict import POOR_FIT, Status

# Of central differences, in widths of the box. They take the same program as the values.
_STEP = 1e-4
_ROUNDING = 1e-11  # of a value, as a share of it

# The chi2 of a large global fit is mostly the model's defect, which is no noise. Free coefficients
# gain up to this share of it by following single nuclei, and then predict the others no better.
_OF_A_GLOBAL_CHI2 = 0.15

DERIVED = ("Jv", "Jw", "rms_v", "rms_w", "reaction_cross_section")


@dataclass(frozen=True, eq=False)
class DerivedValue(Record):
    """A value with one standard `error`, and its `low` and `high` over all that fits the noise.

    It is not `reliable` if a parameter is at a bound or is not determined, or if the range belies
    the error. The error is then half the range at most. Where there is no such quantity, as for the
    moments of a steep core, it is not finite.
    """

    value: float
    error: float
    low: float
    high: float
    reliable: bool = True


Derived = dict[str, DerivedValue]


def derive(families: Sequence[Family], space: Space, data: Data) -> list[Derived]:
    """Each family's values in the collision of `data`; none if its potential cannot be computed.

    Their ranges are those among the family's points, which a verdict has taken to their extremes.
    """
    try:
        with jax.enable_x64(True):
            traced = space.with_traced_functions()
            batches = [_points(family, traced, data) for family in families]
            table = _values(np.vstack(batches), traced, data)
    except InputError:  # a loaded result without its function
        return [{} for _ in families]
    tables = np.split(table, np.cumsum([len(batch) for batch in batches])[:-1])
    return [
        {
            name: _estimate(family, space, batch, values)
            for name, values in zip(DERIVED, table.T, strict=True)
        }
        for family, batch, table in zip(families, batches, tables, strict=True)
    ]


def of_points(points: np.ndarray, space: Space, data: Data) -> dict[str, np.ndarray]:
    """Each value at each point, but for those that are not finite or do not vary."""
    distinct, places = np.unique(points, axis=0, return_inverse=True)
    table = _values(distinct, space.with_traced_functions(), data)[places.ravel()]
    columns = zip(DERIVED, table.T, strict=True)
    return {
        name: column
        for name, column in columns
        if np.isfinite(column).all() and np.ptp(column) > _ROUNDING * abs(column[0])
    }


def overall(derived: Sequence[Derived]) -> Derived:
    """The first family's values and errors, with ranges that span all families."""
    return {
        name: DerivedValue(
            best.value,
            best.error,
            float(np.min([one.get(name, best).low for one in derived])),
            float(np.max([one.get(name, best).high for one in derived])),
            best.reliable,
        )
        for name, best in derived[0].items()
    }


def _points(family: Family, space: Space, data: Data) -> np.ndarray:
    """The best point, a step up and a step down each parameter, and the family's good points."""
    point: Any = family.point
    steps = np.diag(_STEP * space.width * np.asarray(space.free(point)))
    near = np.clip(np.vstack([point + steps, point - steps]), space.lower, space.upper)
    good = point if family.points is None else _records(point, family.points, space, data)
    return np.vstack([point, near, good])


def _records(best: np.ndarray, points: np.ndarray, space: Space, data: Data) -> np.ndarray:
    """Those of the points that may take a value to its extreme, by rough estimates.

    A curve that has no closed form needs a fine mesh for each of its precise values.
    """
    usual = space.potential_for(best[None], data.collision)
    if isinstance(usual, Layers | WoodsSaxon):
        return points
    rough = map_rows(_rough_moments, bare(space.adapted([data])), points, Blocks(64))
    if space.absorbs:
        potentials = space.potential_for(points, data.collision)
        rough = np.column_stack([rough, _reaction(potentials, usual, space, data)])
    ranks = np.argsort(np.nan_to_num(rough), axis=0)
    return points[np.union1d(ranks[:2], ranks[-2:])]


def _rough_moments(space: Space, point: Point) -> Array:
    return space.derived(point)


def _values(points: np.ndarray, space: Space, data: Data) -> np.ndarray:
    """One column for each of `DERIVED`."""
    potentials = space.potential_for(points, data.collision)
    integrals = moments(potentials)
    integrals = np.pad(integrals, [(0, 0), (0, 0), (0, 2 - integrals.shape[-1])])
    reaction = np.zeros(len(points))
    if space.absorbs:
        reaction = _reaction(potentials, potentials, space, data)
    volumes = 0.0 - integrals[:, 0] / (data.collision.pairs if data.collision else 1.0)
    return np.column_stack([volumes, radii_of(integrals), reaction])


@dataclass(frozen=True)
class _Reaction(Integral):
    """It converges to a share of its greatest value, since some fits may hardly absorb."""

    def allowed(self, values: np.ndarray, tolerance: float) -> np.ndarray | float:
        return Integral.allowed(self, values.max(), tolerance)


def _reaction(potentials: Potential, probes: Potential, space: Space, data: Data) -> np.ndarray:
    """The grid is tried on the `probes` as the search's are, so that those programs serve again."""
    k = None if data.collision else float(data.k)
    field = known_field(potentials, k, data.collision, space.tail_for(data.collision), data.spin)
    quantity = _Reaction("reaction", is_relative=field.eta > HIGH_BARRIER)
    grid = prepare(probes, field, space.grid, [quantity], SAMPLE).grid
    bench = Bench(potentials, field, [quantity], grid.tolerance, waves=FEW_WAVES, block=8)
    trial = bench.run(grid)
    return trial.up_to(grid.lmax or trial.channels.lmax).values[0][:, 0]


def _estimate(family: Family, space: Space, points: np.ndarray, values: np.ndarray) -> DerivedValue:
    value, valley, count = float(values[0]), family.valley, len(family.parameters)
    if np.isfinite(value) and np.ptp(values) <= _ROUNDING * abs(value):
        return DerivedValue(value, 0.0, value, value)  # no free parameter moves it
    if valley is None or not np.isfinite(value):
        return DerivedValue(value, np.inf, -np.inf, np.inf, reliable=False)
    up, down = slice(1, count + 1), slice(count + 1, 2 * count + 1)
    runs = np.diag(points[up] - points[down])
    slope = (values[up] - values[down]) / np.where(runs > 0, runs, np.inf)
    error, step = valley.slope_error(slope)
    reached = np.append(value, values[2 * count + 1 :])
    low, high = float(np.nanmin(reached)), float(np.nanmax(reached))
    is_blind = {AT_BOUND, UNDETERMINED} & set(valley.unreliable.values())
    doubt = is_blind or valley.belies(space, family.point, step, error, reached - value)
    if doubt and valley.reach > 1:
        # The parabola knows nothing of the box, and can be absurdly wide along a flat direction.
        error = min(error, (high - low) / 2)
    return DerivedValue(value, error, low, high, not doubt and error < np.inf)


def units_of_derived(units: Units | None) -> dict[str, str]:
    """The unit of each derived value; empty with a bare k."""
    if units is None:
        return dict.fromkeys(DERIVED, "")
    volume, area = f"{units.energy} {units.length}^3", units.cross_section.removesuffix("/sr")
    return dict(zip(DERIVED, (volume, volume, units.length, units.length, area), strict=True))


@dataclass(frozen=True, eq=False)
class Band(Record):
    """The least and greatest value at each radius, among potentials that fit within the noise.

    For absorbing potentials, the real and imaginary parts are two bands.
    """

    r: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True, eq=False)
class PotentialFamily(Family):
    """A family's best potential, and its `derived` values.

    A smooth one also has its `curve`, and any `spin_orbit_curve`, on the result's `radii`.
    """

    potential: Potential
    curve: np.ndarray | None
    spin_orbit_curve: np.ndarray | None = None
    derived: Any = field(default=Lazy(), compare=False, repr=False)


def with_derived(
    families: Sequence[PotentialFamily], space: Space, data: Sequence[Data]
) -> tuple[PotentialFamily, ...]:
    """The same families, which compute their derived values together when one is first asked."""
    values = Deferred(derive, families, space, data[0])
    return tuple(replace(one, derived=values.item(n)) for n, one in enumerate(families))


@dataclass(frozen=True, eq=False)
class LayerEvidence(Record):
    """The best fit with one number of layers. It is `sufficient` if more fit no clearly better."""

    layers: int
    misfit: float
    chi2: float | None
    uncertainty: float
    verdict: str
    sufficient: bool

    counts = "layers"  # the name of the size, here and in the space


@dataclass(frozen=True, eq=False)
class KnotEvidence(Record):
    """The best fit with one number of knots. It is `sufficient` if more fit no clearly better."""

    knots: int
    misfit: float
    chi2: float | None
    uncertainty: float
    verdict: str
    sufficient: bool

    counts = "knots"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Solution):
    """A potential, and whether the data determines it. `Solution` lists the other fields.

    Where the potential depends on the collision, it and the bands are those of the first data set.

    Attributes:
        potential: The best fit, without empty layers and without the known tail.
        radii: The radii of the bands and of the families' curves.
        band: `r`, `low` and `high` of the central potential, whose real and imaginary parts are
            two bands. `spin_orbit_band` is that of any spin-orbit part.
        derived: Volume integrals, rms radii and the reaction cross section.
        units: Of `length`, `energy` and `cross_section`; None with a bare k.
        data: The data sets that were fitted together; `space` and `settings` are the run's too.
        fit: What the best potential predicts for each of them, and `chi2_by_set` and
            `chi2_stated` how well.
        normalization: The factor fitted to each of them, or None.
        evidence: For each number of layers, or of knots, that was tried.
        added_error: The relative error that `add_error="auto"` added to the data's own.
        error_model: Each data set's fitted `scale`, `scatter`, smooth `defect` and `outliers`.
        prior: Its `marginals` by name. Ranges and bands are those of the families that it allows.
        without_prior: If there is one, the result of the data alone, with the same errors.
    """

    data: tuple[Data, ...]
    space: Space
    potential: Potential | None = None
    families: tuple[PotentialFamily, ...] = ()
    radii: np.ndarray | None = None
    band: Band | None = None
    spin_orbit_band: Band | None = None
    fit: tuple[np.ndarray, ...] = ()
    normalization: tuple[float | None, ...] = ()
    evidence: tuple[LayerEvidence | KnotEvidence, ...] = ()
    added_error: float = 0.0
    error_model: ErrorModel | None = None
    prior: Prior | None = None
    without_prior: "Result | None" = None

    @property
    def _weighted(self) -> tuple[Data, ...]:
        """The data sets as they were fitted, with all their errors."""
        return weighted(self.data, self.error_model)

    @property
    def chi2_by_set(self) -> tuple[float, ...] | None:
        """Each data set's share of `chi2`."""
        if self.chi2 is None:
            return None
        sets = self._weighted
        fits = zip(sets, self.fit, self.normalization, strict=True)
        residuals = whitened(sets, [one.differences(fit, factor) for one, fit, factor in fits])
        return tuple(float(np.sum(own**2)) for own in residuals)

    @property
    def chi2_stated(self) -> tuple[float | None, ...]:
        """Each data set's chi2 per point against its stated errors alone, as other codes give it.

        It is that of `fit`, which holds any fitted scale. It is None where no errors are stated.
        """
        return tuple(map(_chi2_per_point, self.data, self.fit, [self.added_error] * len(self.fit)))

    @property
    def is_large(self) -> bool:
        """Whether it is a large global fit, whose errors are the normal approximation's."""
        return self.space.is_large(self.data)

    @property
    def units(self) -> Units | None:
        """None for a bare k, where r is in any unit of length and q in its inverse square."""
        collision = self.data[0].collision if self.data else None
        return collision.units if collision else None

    @property
    def derived(self) -> Derived:
        """`Jv`, `Jw`, `rms_v`, `rms_w` and `reaction_cross_section`, for the first data set.

        Values and errors are the best family's, and `low` and `high` span the allowed ones.
        J is positive for attraction or absorption, and between nuclei is for each pair of nucleons.
        """
        allowed = self.families[: len(self.allowed_families)]
        values = overall([family.derived or {} for family in allowed]) if allowed else {}
        if not self._defies_the_prior:
            return values
        # Such a fit is a compromise, and the truth may lie far from both the prior and the box.
        return {name: replace(one, reliable=not one.error) for name, one in values.items()}

    @property
    def _defies_the_prior(self) -> bool:
        """Whether the data alone is fitted far better."""
        noise = self.without_prior and self.without_prior.noise
        if not noise:
            return False
        allowance = max(noise.allowance, _OF_A_GLOBAL_CHI2 * noise.cost * self.is_large)
        return (self.chi2 or 0.0) > noise.cost + allowance

    def derived_for(self, data_set: int) -> Derived:
        """`derived` at the energy and target of another of the data sets, counting from 0."""
        data_set = whole("data_set", data_set, 0, len(self.data) - 1)
        if not self.families:
            return {}
        # That module makes a problem of a result, so it stands above this one.
        derived_again = pkgutil.resolve_name("stabjax.inversion.provenance:derived_again")
        with doing("finding the ranges of volume integrals and radii"):
            return overall(derived_again(self, data_set)[: len(self.allowed_families)])

    def complete(self) -> Self:
        if not self.space.is_smooth and not self.space.absorbs:
            return self  # whose values need no program and no function, so they can wait
        with doing("computing volume integrals and radii"):
            _ = self.derived, self.without_prior and self.without_prior.derived
        return self


def _chi2_per_point(data: Data, fit: np.ndarray, added_error: float) -> float | None:
    if data.error is None:
        return None
    added = replace(data, error=None, covariance=None).with_added_level(added_error).error
    variances = data.error**2 - (0.0 if added is None else added**2)
    if np.any(variances < _ROUNDING * data.error**2):
        return None
    misses = as_real(fit - data.observed).reshape(-1, len(fit))
    if data.covariance is None:
        return float(np.mean(misses**2 / variances))
    covariance = data.covariance + np.diag(variances - data.error**2)
    return float(np.mean(misses.T * np.linalg.solve(covariance, misses.T)))


def as_poor(result: Result, warnings: Sequence[str]) -> Result:
    """For a fit whose chi2 looks right only because its errors were made to suit it."""
    is_demoted = result.status == Status.STABLE and not result.settings.paper_rule
    return dataclasses.replace(
        result,
        status=Status.UNSTABLE if is_demoted else result.status,
        caveats=tuple(dict.fromkeys((POOR_FIT, *result.caveats))),
        warnings=(*warnings, *result.warnings),
    )


def require_fit(result: Solution, purpose: str, *, of_any_problem: bool = False) -> None:
    require(isinstance(result, Solution), f"give one Result to {purpose}; index a batch first.")
    require(
        of_any_problem or isinstance(result, Result),
        f"the solution of a Problem has no potential or scattering data to {purpose}.",
    )
    require(
        result.status != Status.FAILED, f"this result failed, so there is nothing to {purpose}."
    )

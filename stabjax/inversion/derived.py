"""What papers quote of a potential, with errors: its moments and its reaction cross section."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from stabjax.base.checks import InputError
from stabjax.base.pytree import Record
from stabjax.inversion.data.base import Data
from stabjax.inversion.groups import SAMPLE
from stabjax.inversion.solution import Family
from stabjax.inversion.spaces.base import Space
from stabjax.scattering.collision import Units
from stabjax.scattering.observables.integral import HIGH_BARRIER, Integral
from stabjax.scattering.potentials.moments import moments, radii_of
from stabjax.scattering.potentials.norms import Potential
from stabjax.scattering.solvers.grid.preparation import known_field, prepare
from stabjax.scattering.solvers.grid.trials import Bench
from stabjax.uncertainty.valley import AT_BOUND, UNDETERMINED

# Of central differences, in widths of the box. They take the same program as the values.
_STEP = 1e-4
_ROUNDING = 1e-11  # of a value, as a share of it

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
    batches = [_points(family, space) for family in families]
    points = np.vstack(batches)
    try:
        with jax.enable_x64(True):
            table = _values(points, space.pinned(), data)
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
    table = _values(distinct, space.pinned(), data)[places.ravel()]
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


def _points(family: Family, space: Space) -> np.ndarray:
    """The best point, a step up and a step down each parameter, and the family's good points."""
    point: Any = family.point
    steps = np.diag(_STEP * space.width * np.asarray(space.free(point)))
    near = np.clip(np.vstack([point + steps, point - steps]), space.lower, space.upper)
    return np.vstack([point, near, point if family.points is None else family.points])


def _values(points: np.ndarray, space: Space, data: Data) -> np.ndarray:
    """One column for each of `DERIVED`."""
    potentials = space.potential_for(points, data.collision)
    integrals = moments(potentials)
    integrals = np.pad(integrals, [(0, 0), (0, 0), (0, 2 - integrals.shape[-1])])
    reaction = _reaction(potentials, space, data) if space.absorbs else np.zeros(len(points))
    volumes = 0.0 - integrals[:, 0] / (data.collision.pairs if data.collision else 1.0)
    return np.column_stack([volumes, radii_of(integrals), reaction])


@dataclass(frozen=True)
class _Reaction(Integral):
    """It converges to a share of its greatest value, since some fits may hardly absorb."""

    def allowed(self, values: np.ndarray, tolerance: float) -> np.ndarray | float:
        return Integral.allowed(self, values.max(), tolerance)


def _reaction(potentials: Potential, space: Space, data: Data) -> np.ndarray:
    """The grid is tried as the search's are, so that those programs serve again."""
    k = None if data.collision else float(data.k)
    field = known_field(potentials, k, data.collision, space.tail, data.spin)
    quantity = _Reaction("reaction", is_relative=field.eta > HIGH_BARRIER)
    grid = prepare(potentials, field, space.grid, [quantity], SAMPLE).grid
    trial = Bench(potentials, field, [quantity], grid.tolerance).run(grid)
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

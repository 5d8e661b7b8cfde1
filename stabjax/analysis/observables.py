"""What can be predicted, and for what beam. A measurement not yet made is a blank data set."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from stabjax.base.checks import InputError, Numbers, positive, require
from stabjax.inversion.data import (
    AnalyzingPowers,
    CrossSections,
    IntegralCrossSection,
    PhaseShifts,
    SMatrix,
)
from stabjax.inversion.data.base import Data
from stabjax.inversion.result import Result
from stabjax.scattering.collision import Collision

# The conditions of a measurement: a collision, or a bare wave number where none is named.

Beam = Collision | float


def beam_of(data: Data) -> Beam:
    return data.collision or float(data.k)


def describe(beam: Beam) -> str:
    return str(beam) if isinstance(beam, Collision) else f"k = {beam:g}"


def measured_beams(result: Result) -> list[Beam]:
    return list(dict.fromkeys(beam_of(data) for data in result.data))


def given_beams(result: Result, collisions: Any, k: Any) -> list[Beam]:
    """One or several of either argument, which must be of the same sort as the data's."""
    require(collisions is None or k is None, "give either k or a collision, and not both.")
    given = k if collisions is None else collisions
    listed = list(given) if np.ndim(given) else [given]
    require(bool(listed), "the list of collisions or wave numbers is empty.")
    named = [isinstance(one, Collision) for one in listed]
    if result.units is None:
        require(not any(named), "the data has a bare k, and so no units; give k, not a collision.")
        return positive("k", listed).ravel().tolist()
    if not all(named):
        raise InputError(
            f"the data is of {result.data[0].collision}; give a Collision(projectile, target, "
            "energy), or laboratory energies by their keyword."
        )
    require(
        all(one.units == result.units for one in listed),
        f"the potential is in {result.units.energy} and {result.units.length}, and this collision "
        "is not; give one of the same kind as the data's.",
    )
    return listed


def at_energies(beams: Sequence[Beam], energies: Numbers) -> list[Beam]:
    """Each pair of particles among `beams`, at each laboratory energy."""
    pairs = [one for one in beams if isinstance(one, Collision)]
    require(bool(pairs), "the data has a bare k, and so no energy; give wave numbers as k.")
    values = positive("energies", energies).ravel().tolist()
    require(bool(values), "the list of energies is empty.")
    return [dataclasses.replace(pair, energy=energy) for pair in pairs for energy in values]


def waves_of(result: Result, beam: Beam, l: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The l and j of each partial wave that exists. Without a spin-orbit term there is no j."""
    if not result.space.has_spin_orbit:
        return l, None
    spin = spin_of(result, beam)
    l, j = np.broadcast_arrays(l[:, None], l[:, None] + np.arange(-spin, spin + 1))
    exists = j >= abs(l - spin)
    return l[exists], j[exists]


def spin_of(result: Result, beam: Beam) -> float:
    if isinstance(beam, Collision):
        return beam.spin or 0.0
    return next((data.spin for data in result.data if data.spin), 0.5)  # shown by the data's j


# Any value that every kind of data accepts; predictions do not depend on it.
_BLANK = 0.5


class Observable(NamedTuple):
    """`name` is that of the function which computes it, as `sj.cross_section`."""

    name: str
    across: Literal["angle", "wave", "energy"]
    kind: Callable[..., Data]
    limits: tuple[float, float] = (-np.inf, np.inf)
    logarithmic: bool = False  # it spans decades, and is never 0
    period: float | None = None

    def blank(
        self,
        beam: Beam,
        where: Any = None,
        j: Numbers | None = None,
        *,
        absorbs: bool = False,
        resolution: Numbers | None = None,
    ) -> Data:
        """A data set at the angles or waves `where`."""
        if self.across == "energy":
            return self.kind(_BLANK, beam)
        values = np.full(len(where), _BLANK)
        if self.across == "angle":
            return self.kind(where, values, beam, resolution=resolution)
        return self.kind(values + 0j if absorbs else values, beam, l=where, j=j)


_POSITIVE = (0.0, np.inf)
_INTEGRALS = ("reaction", "total", "elastic")
OBSERVABLES = {
    one.name: one
    for one in (
        Observable("cross_section", "angle", CrossSections, _POSITIVE, logarithmic=True),
        Observable(
            "rutherford_ratio",
            "angle",
            partial(CrossSections, ratio=True),
            _POSITIVE,
            logarithmic=True,
        ),
        Observable("analyzing_power", "angle", AnalyzingPowers, (-1.0, 1.0)),
        *(
            Observable(
                f"{kind}_cross_section",
                "energy",
                partial(IntegralCrossSection, kind=kind),
                _POSITIVE,
            )
            for kind in _INTEGRALS
        ),
        Observable("phase_shifts", "wave", PhaseShifts, period=np.pi),
        Observable("s_matrix", "wave", SMatrix, (-1.0, 1.0)),
    )
}
_OTHER_NAMES = {
    "ratio": "rutherford_ratio",
    "analysing_power": "analyzing_power",
    "phase_shift": "phase_shifts",
    **{kind: f"{kind}_cross_section" for kind in _INTEGRALS},
}


def observable_named(name: object) -> Observable:
    key = str(name).replace("-", "_")
    try:
        return OBSERVABLES[_OTHER_NAMES.get(key, key)]
    except KeyError:
        raise InputError(
            f"{name!r:.60} is not an observable; choose from {', '.join(OBSERVABLES)}."
        ) from None


def observable_of(data: Data) -> Observable:
    return OBSERVABLES[data.observable]


def alike(first: Observable, second: Observable) -> bool:
    """Whether their errors compare: a cross section's is the same fraction as its ratio's."""
    return first is second or (first.logarithmic and second.logarithmic)

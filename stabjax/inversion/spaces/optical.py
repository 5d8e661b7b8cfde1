"""A Woods-Saxon space that suits the data, chosen from the systematics of optical potentials."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from stabjax.base.checks import InputError, require
from stabjax.inversion.data.base import Data
from stabjax.inversion.spaces import GlobalSpace, TabulatedSpace, WoodsSaxonSpace
from stabjax.inversion.spaces.smooth import CurveSpace
from stabjax.scattering.collision import NUCLEAR, SAME_ENERGY, Collision
from stabjax.scattering.potentials.global_sets import (
    CORRECTIONS,
    Corrected,
    LightIon,
    choose_set,
    light_ion,
)
from stabjax.scattering.potentials.tabulated import STRENGTHS, Tabulated
from stabjax.scattering.potentials.tails import Tails
from stabjax.scattering.potentials.woods_saxon import REDUCED_RADII
from stabjax.scattering.solvers.mesh import Grid

Range = tuple[float, float]

_VOLUME, _SURFACE = ("W", "rw", "aw"), ("Wd", "rd", "ad")
_SPIN_ORBIT = ("Vso", "Wso", "rso", "aso")
# Folded potentials need factors from about 0.5, for weakly bound ions, to 1.5.
_STRENGTH = (0.2, 2.0)
# A depth that is small at the middle energy may be large at another, so its factor is limited.
_MOST_FACTOR, _LEAST_SHIFT = 5.0, 0.1
# Wso counts above so many MeV, as in the Koning-Delaroche potential.
_COMPLEX_SPIN_ORBIT_ABOVE = 100.0
# The boxes below suit targets from this A^(1/3), calcium's. The reduced radii of lighter ones
# scatter more, by this many fm over A^(1/3).
_REGULAR_SCALE, _RADIUS_SCATTER = 3.42, 1.2

# In MeV and fm. Each holds the published potentials of its kind with room to spare, and for ions
# the families with a few nodes more or fewer inside the well, and the depth of a folded potential.
_NUCLEON_BOX = {
    "r0": (0.9, 1.5), "a": (0.3, 1.0),
    "W": (0, 25), "rw": (0.8, 1.7), "aw": (0.2, 1.1),
    "Wd": (0, 25), "rd": (0.8, 1.7), "ad": (0.2, 1.1),
    "Vso": (0, 12), "Wso": (-6, 3), "rso": (0.7, 1.4), "aso": (0.3, 1.0),
}  # fmt: skip
_DEUTERON_BOX = _NUCLEON_BOX | {
    "V": (20, 280), "r0": (0.8, 1.7), "a": (0.35, 1.1),
    "W": (0, 40), "rw": (0.8, 2.0), "Wd": (0, 50), "rd": (0.8, 2.0), "aso": (0.3, 1.2),
}  # fmt: skip
_LIGHT_ION_BOX = _NUCLEON_BOX | {
    "V": (20, 450), "r0": (0.85, 1.9), "a": (0.3, 1.1),
    "W": (0, 80), "rw": (0.85, 2.2), "aw": (0.2, 1.3), "rso": (0.7, 1.7), "aso": (0.15, 1.0),
}  # fmt: skip
_HEAVY_ION_BOX = _NUCLEON_BOX | {
    "V": (2, 500), "r0": (0.55, 1.5), "a": (0.3, 1.1),
    "W": (0, 100), "rw": (0.7, 1.7), "aw": (0.2, 1.3), "rso": (0.5, 1.4),
}  # fmt: skip
# Heavy ions have no global set here. These are round values of the usual size.
_HEAVY_ION = {"V": 50, "r0": 1.15, "a": 0.65, "W": 20, "rw": 1.2, "aw": 0.6}
_HEAVY_ION_SPIN_ORBIT = {"Vso": 2.5, "rso": 1.0, "aso": 0.65}


class Ranges(NamedTuple):
    """What is known of the parameters before the data is seen."""

    typical: dict[str, float]
    box: dict[str, Range]


def optical_space(
    data: Data | Sequence[Data],
    *,
    tail: Tails = None,
    grid: Grid | None = None,
    corrections: bool | Literal["auto"] = False,
    table: Tabulated | None = None,
) -> CurveSpace:
    """The terms and the box for the projectile, target and energy of one data set or several.

    Nucleons and deuterons get volume and surface absorption and a spin-orbit term. Other ions get
    volume absorption, and a spin-orbit term only if the data shows one. Every parameter is free,
    however few the data, since a fixed one would count as exact. Only the shape of the spin-orbit
    term is a global potential's, unless the data shows spin.

    Args:
        corrections: In place of one Woods-Saxon potential, search corrections to the global one,
            which carries the dependence on energy and mass: factors on its depths (`NV`, `NW`,
            `NWd`, `NVso`), and changes in fm of its reduced radii and diffusenesses (`dr0`, `da`,
            and so on). "auto" does so where the data has several energies or targets.
        table: Its real part, times `N`, takes the place of the real Woods-Saxon term. If it
            absorbs, its imaginary part times `Nw` takes that of the absorption.
    """
    sets = _nuclear(data)
    require(corrections in (True, False, "auto"), 'corrections is True, False or "auto".')
    require(table is None or corrections is not True, "give a table or corrections, and not both.")
    collisions = [one.collision for one in sets if one.collision]
    middle = sorted(collisions, key=lambda one: one.energy)[len(collisions) // 2]
    shows_spin = any(_shows_spin(one) for one in sets)
    usual = [usual_ranges(collision, shows_spin) for collision in collisions]
    typical = usual_ranges(middle, shows_spin).typical

    free = [name for name in typical if shows_spin or name not in _SPIN_ORBIT[1:]]
    if table is None and (_are_several(collisions) if corrections == "auto" else corrections):
        return _corrections(middle, free, "Vso" in typical, tail, grid).adapted(sets)
    parameters: dict[str, Any] = dict(typical)
    for name in free:
        lows, highs = zip(*(one.box[name] for one in usual), strict=True)
        parameters[name] = (min(lows), max(highs))
    # Short numbers, so that the box as it is printed is the box that was searched.
    parameters = {name: np.round(value, 2) for name, value in parameters.items()}
    if table is None:
        return WoodsSaxonSpace(**parameters, tail=tail, grid=grid).adapted(sets)
    return TabulatedSpace(table, **_beside(table, parameters), tail=tail, grid=grid).adapted(sets)


def _beside(table: Tabulated, parameters: dict[str, Any]) -> dict[str, Any]:
    """The strengths of a table, and the Woods-Saxon terms that it lacks."""
    require(isinstance(table, Tabulated), "table is a Tabulated, such as read_potential gives.")
    absorbs, replaced = np.iscomplexobj(table.values), ["V", "r0", "a"]
    replaced += [*_VOLUME, *_SURFACE] * absorbs + [*_SPIN_ORBIT] * (table.spin_orbit is not None)
    strengths = dict.fromkeys(STRENGTHS[: 1 + absorbs], _STRENGTH)
    return strengths | {name: value for name, value in parameters.items() if name not in replaced}


def _are_several(collisions: Sequence[Collision]) -> bool:
    energies = [one.energy for one in collisions]
    targets = {(one.A, one.Z) for one in collisions}
    return len(targets) > 1 or max(energies) > (1 + SAME_ENERGY) * min(energies)


def _corrections(
    middle: Collision, free: Sequence[str], has_spin_orbit: bool, tail: Tails, grid: Grid | None
) -> GlobalSpace:
    """Each reaches as far from the global potential as the box does at the middle energy."""
    model, box = Corrected.of(middle, has_spin_orbit), usual_ranges(middle, has_spin_orbit).box
    values, scale = model.uncorrected(middle.energy, middle.A, middle.Z)
    values |= {name: values[R] / scale for name, R in REDUCED_RADII.items() if R in values}
    parameters = {}
    for name, correction in CORRECTIONS.items():
        if name in free and values.get(name):
            low, high = np.array(box[name], float)
            if correction.startswith("N"):
                ends = min(low / values[name], 0.5), np.clip(high / values[name], 2.0, _MOST_FACTOR)
            else:
                ends = (
                    min(low - values[name], -_LEAST_SHIFT),
                    max(high - values[name], _LEAST_SHIFT),
                )
            parameters[correction] = np.round(ends, 2)
    return GlobalSpace(model, parameters, tail=tail, grid=grid)


def _nuclear(data: object) -> tuple[Data, ...]:
    sets = tuple(data) if isinstance(data, list | tuple) else (data,)
    if not sets or not all(isinstance(one, Data) for one in sets):
        raise InputError("give optical_space a data set, or a list of them, as `read` returns.")
    if not all(one.collision and one.collision.units == NUCLEAR for one in sets):
        raise InputError(
            "an optical potential is for two nuclei; name the data's projectile, target and "
            "energy, or choose a space yourself."
        )
    beams = {(one.collision.projectile_Z, one.collision.projectile_A) for one in sets}
    if len(beams) > 1:
        raise InputError("the data sets have different projectiles; fit each on its own.")
    return sets


def _shows_spin(data: Data) -> bool:
    return data.observable == "analyzing_power" or getattr(data, "j", None) is not None


def usual_ranges(collision: Collision, shows_spin: bool) -> Ranges:
    ion = light_ion(collision)
    if ion is None:
        typical, box = _HEAVY_ION | _HEAVY_ION_SPIN_ORBIT, _HEAVY_ION_BOX
        own_scale = collision.radius_scale
    else:
        typical, box = _of_a_light_ion(ion)
        own_scale = ion.A ** (1 / 3)

    usual = ion is not None and ion.name in ("n", "p", "d") and not collision.exchange
    if not (shows_spin or (usual and collision.spin and collision.projectile_A <= 2)):
        typical = {name: value for name, value in typical.items() if not name.endswith("so")}

    # The two scales differ in inverse kinematics, where the light ion is the target.
    change = own_scale / collision.radius_scale
    margin = _RADIUS_SCATTER * max(0.0, 1 / own_scale - 1 / _REGULAR_SCALE)
    radii = REDUCED_RADII.keys() & typical.keys()
    return Ranges(
        typical | {name: change * typical[name] for name in radii},
        {name: box[name] for name in typical}
        | {
            name: (change * (box[name][0] - margin / 2), change * (box[name][1] + margin))
            for name in radii
        },
    )


def _of_a_light_ion(ion: LightIon) -> Ranges:
    chosen = choose_set(ion)
    values = chosen.within_its_range(ion.energy, ion.A, ion.Z)
    values |= {
        name: values[R] / ion.A ** (1 / 3) for name, R in REDUCED_RADII.items() if R in values
    }
    typical = {name: value for name, value in values.items() if not name.startswith("R")}
    if ion.energy < _COMPLEX_SPIN_ORBIT_ABOVE:
        typical.pop("Wso", None)
    if ion.name not in ("n", "p"):
        return Ranges(typical, _DEUTERON_BOX if ion.name == "d" else _LIGHT_ION_BOX)

    # Past the set's range the real well turns repulsive, and the absorption goes on growing.
    V, beyond = typical["V"], max(ion.energy - chosen.energies[1], 0.0)
    depths = (np.floor(min(0.3 * V, V - 25) - beyond / 8), np.ceil(max(2 * V, V + 30)))
    return Ranges(typical, _NUCLEON_BOX | {"V": depths, "W": (0, max(25, ion.energy // 4))})

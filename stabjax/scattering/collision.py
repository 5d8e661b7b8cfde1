"""Who meets whom at what energy, and the numbers and units that follow."""

import math
import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from stabjax.base.checks import InputError, is_traced, positive
from stabjax.base.pytree import assign


@dataclass(frozen=True)
class Units:
    """The names of the units of lengths, potentials and differential cross sections."""

    length: str
    energy: str
    cross_section: str


NUCLEAR = Units("fm", "MeV", "mb/sr")
ATOMIC = Units("bohr", "eV", "bohr^2/sr")
REDUCED = Units("length", "1/length^2", "length^2/sr")  # with a bare k

_MILLIBARN_PER_SQUARE_FM = 10.0
_ELECTRONS = ("e", "e-", "electron")
_LIGHT_NUCLEI = {
    **dict.fromkeys(("n", "neutron"), (0, 1)),
    **dict.fromkeys(("p", "proton"), (1, 1)),
    **dict.fromkeys(("d", "deuteron"), (1, 2)),
    **dict.fromkeys(("t", "triton"), (1, 3)),
    "helion": (2, 3),
    **dict.fromkeys(("a", "α", "alpha"), (2, 4)),
}
_CODATA_NAMES = {
    (0, 1): "neutron",
    (1, 1): "proton",
    (1, 2): "deuteron",
    (1, 3): "triton",
    (2, 3): "helion",
    (2, 4): "alpha particle",
}


@dataclass(frozen=True)
class Collision:
    """A projectile on a target at rest, treated non-relativistically.

    Nuclei ("n", "p", "d", "t", "alpha", "3He", "40Ca", "Ca-40"; "Ca" is the natural mixture) are
    bare, and use MeV and fm. An electron ("e") meets a neutral atom ("Ar"), in eV and bohr.
    `energy` is the projectile's kinetic energy in the laboratory. `masses` replaces the tabulated
    masses of (projectile, target), in u.
    """

    projectile: str
    target: str
    energy: float
    masses: tuple[float, float] | None = None

    projectile_mass: float = field(init=False, repr=False)
    target_mass: float = field(init=False, repr=False)
    reduced_mass: float = field(init=False, repr=False)
    k: float = field(init=False, repr=False)  # in the centre of mass
    eta: float = field(init=False, repr=False)  # Sommerfeld's parameter
    energy_scale: float = field(init=False, repr=False)  # hbar^2 / (2 mu), which is U / q
    area_scale: float = field(init=False, repr=False)  # length^2, in the unit of cross sections
    units: Units = field(init=False, repr=False)

    def __post_init__(self) -> None:
        from scipy import constants

        atomic = str(self.projectile).strip().lower() in _ELECTRONS
        if atomic:
            first = _Particle(-1, constants.value("electron mass in u"))
            second = _atom(self.target)
            joules, metres = constants.eV, constants.value("Bohr radius")
        else:
            first, second = _nucleus(self.projectile), _nucleus(self.target)
            joules, metres = constants.mega * constants.eV, constants.femto

        (energy,) = _floats("energy", self.energy, (), "one number")
        masses = None
        if self.masses is not None:
            masses = _floats("masses", self.masses, (2,), "a pair (projectile, target), in u")
        projectile_mass, target_mass = masses or (first.mass, second.mass)

        reduced_mass = projectile_mass * target_mass / (projectile_mass + target_mass)
        hbar_c = constants.hbar * constants.c / (joules * metres)
        rest_energy = reduced_mass * constants.atomic_mass * constants.c**2 / joules
        energy_scale = hbar_c**2 / (2 * rest_energy)
        k = math.sqrt(energy * reduced_mass / projectile_mass / energy_scale)
        coupling = first.charge * second.charge * constants.alpha * hbar_c
        assign(
            self,
            energy=energy,
            masses=masses,
            projectile_mass=projectile_mass,
            target_mass=target_mass,
            reduced_mass=reduced_mass,
            k=k,
            eta=coupling / (2 * k * energy_scale),
            energy_scale=energy_scale,
            area_scale=1.0 if atomic else _MILLIBARN_PER_SQUARE_FM,
            units=ATOMIC if atomic else NUCLEAR,
        )

    def __str__(self) -> str:
        return f"{self.projectile} + {self.target} at {self.energy:g} {self.units.energy}"


class _Particle(NamedTuple):
    charge: int
    mass: float


def _floats(name: str, value: Any, shape: tuple[int, ...], expected: str) -> tuple[float, ...]:
    if is_traced(value):
        raise InputError(
            f"{name} cannot be traced; build the Collision outside jit, grad and vmap."
        )
    array = positive(name, value)
    if array.shape != shape:
        raise InputError(f"{name} must be {expected}, not {value!r:.60}.")
    return tuple(array.ravel().tolist())


def _nucleus(name: str) -> _Particle:
    from scipy import constants

    charge, nucleons = _identify(name)
    if (charge, nucleons) in _CODATA_NAMES:
        return _Particle(charge, constants.value(f"{_CODATA_NAMES[charge, nucleons]} mass in u"))
    electrons = charge * constants.value("electron mass in u")
    return _Particle(charge, _atomic_mass(name, charge, nucleons) - electrons)


def _atom(name: str) -> _Particle:
    if str(name).strip() in _LIGHT_NUCLEI:
        raise InputError(f"An electron's target is a neutral atom such as 'Ar', not {name!r}.")
    return _Particle(0, _atomic_mass(name, *_identify(name)))


def _identify(name: str) -> tuple[int, int]:
    """The numbers of protons and nucleons; no nucleons stands for the natural mixture."""
    import periodictable

    text = str(name).strip()
    # Case tells "n" and "p" from nitrogen and phosphorus, and matters nowhere else.
    light = text if text in ("N", "P") else text.lower()
    if light in _LIGHT_NUCLEI:
        return _LIGHT_NUCLEI[light]
    numbers = {element.symbol: element.number for element in periodictable.elements}
    parts = re.fullmatch(r"([1-9]\d{0,2})?[- ]?([A-Za-z]{1,2})[- ]?([1-9]\d{0,2})?", text)
    if not parts or (parts[1] and parts[3]) or parts[2].capitalize() not in numbers:
        raise InputError(
            f"{name!r:.60} is not a known particle; write n, p, d, t, alpha, a nuclide such as "
            "40Ca or Ca-40, or e for an electron as the projectile."
        )
    return numbers[parts[2].capitalize()], int(parts[1] or parts[3] or 0)


def _atomic_mass(name: str, protons: int, nucleons: int) -> float:
    import periodictable

    element = periodictable.elements[protons]
    if nucleons and nucleons not in element.isotopes:
        raise InputError(
            f"{name!r} is not a known nuclide; {element.name} has mass numbers from "
            f"{element.isotopes[0]} to {element.isotopes[-1]}."
        )
    return float((element[nucleons] if nucleons else element).mass)

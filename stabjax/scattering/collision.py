"""Who meets whom at what energy, and the numbers and units that follow."""

import math
from dataclasses import dataclass, field

import numpy as np

from stabjax.base.checks import InputError, constant, is_traced, positive, require
from stabjax.base.pytree import assign
from stabjax.scattering import particles
from stabjax.scattering.particles import Particle


@dataclass(frozen=True)
class Units:
    """The names of the units of lengths, potentials and differential cross sections."""

    length: str
    energy: str
    cross_section: str


NUCLEAR = Units("fm", "MeV", "mb/sr")
ATOMIC = Units("bohr", "eV", "bohr^2/sr")
REDUCED = Units("length", "1/length^2", "length^2/sr")  # with a bare k

# Within this share of the energy, two measurements are of one reaction: a real depth changes by 1%.
SAME_ENERGY = 0.04
# Up to the alpha particle, a projectile's own size is by convention left out of reduced radii.
HEAVIEST_LIGHT_ION = 4

_MILLIBARN_PER_SQUARE_FM = 10.0
_THOMAS_FERMI = 46_850.0  # fm, which is 0.8853 bohr
_SCREENED = 0.1  # the closest approach, as a share of the radius at which electrons screen a charge
_TOLERABLE_K_ERROR = 0.02
_TOLERABLE_ETA_ERROR = 0.01  # which is 2% of Rutherford's cross section


@dataclass(frozen=True)
class Collision:
    """A projectile on a target at rest.

    Nuclei ("n", "p", "d", "t", "h" or "3He", "alpha", "40Ca", "Ca-40"; "Ca" is the natural mixture)
    are bare, and use MeV and fm. An electron ("e") or a positron ("e+") meets an atom ("Ar"), an
    ion ("Na+", "Ca2+") or a molecule ("CH4"), in eV and bohr. `energy` is the projectile's kinetic
    energy in the laboratory. `masses` replaces the tabulated masses of (projectile, target), in u.

    `relativistic` keeps the Schroedinger equation, with the exact momentum, and with
    E1 E2 / (E1 + E2) of the total energies in the centre of mass in place of the reduced mass.
    `identical` says whether the pair's amplitude is symmetrised, and by default goes by the names.
    `spin` is the projectile's. It is known for n, p, d, t, 3He, even-even nuclei and electrons,
    and otherwise stays None unless given.
    """

    projectile: str
    target: str
    energy: float
    masses: tuple[float, float] | None = None
    relativistic: bool = False
    identical: bool | None = None
    spin: float | None = None

    projectile_mass: float = field(init=False, repr=False)
    target_mass: float = field(init=False, repr=False)
    reduced_mass: float = field(init=False, repr=False)  # as it stands in the equation, in u
    k: float = field(init=False, repr=False)  # in the centre of mass
    eta: float = field(init=False, repr=False)  # Sommerfeld's parameter
    energy_scale: float = field(init=False, repr=False)  # hbar^2 / (2 mu), which is U / q
    area_scale: float = field(init=False, repr=False)  # length^2, in the unit of cross sections
    units: Units = field(init=False, repr=False)
    A: float = field(init=False, repr=False)  # the target's nucleons, or a mixture's mean
    Z: int = field(init=False, repr=False)  # the target's protons
    projectile_A: float = field(init=False, repr=False)  # 0 for an electron
    projectile_Z: int = field(init=False, repr=False)
    needs_relativity: bool = field(init=False, repr=False)  # k is over 2% wrong without it
    warnings: tuple[str, ...] = field(init=False, repr=False, compare=False)  # for the solver

    def __post_init__(self) -> None:
        lepton = particles.lepton(self.projectile)
        first = lepton or particles.nucleus(self.projectile)
        target = "H" if str(self.target).strip() == "h" else self.target  # only a beam is a helion
        second = (particles.atom_or_molecule if lepton else particles.nucleus)(target)
        (energy,) = _floats("energy", self.energy, (), "one number")
        assign(self, energy=energy, units=ATOMIC if lepton else NUCLEAR)
        assign(self, area_scale=1.0 if lepton else _MILLIBARN_PER_SQUARE_FM)
        assign(self, A=second.A, Z=second.Z, projectile_A=first.A, projectile_Z=first.Z)
        self._set_masses(first, second)
        doubts = (
            "" if lepton else particles.doubt_of_case(self.projectile, self.target, first),
            second.doubt,
            self._set_kinematics(first.charge * second.charge),
            "" if lepton else self._doubt_of_atoms(first, second),
            self._set_symmetry(first, second),
        )
        assign(self, warnings=tuple(filter(None, doubts)))

    @property
    def exchange(self) -> float:
        """w in |f(θ)|^2 + |f(π - θ)|^2 + 2 w Re f(θ) f*(π - θ); 0 for a distinguishable pair.

        For an unpolarised identical pair of spin s it is (-1)^(2s) / (2s + 1).
        """
        if not self.identical or self.spin is None:
            return 0.0
        return (-1) ** round(2 * self.spin) / (2 * self.spin + 1)

    @property
    def pairs(self) -> float:
        """The number of pairs of nucleons, one from each side; 1 where there are no nuclei."""
        return float(self.projectile_A * self.A) if self.units == NUCLEAR else 1.0

    @property
    def radius_scale(self) -> float:
        """R / r0: A^(1/3) of the target, plus that of a projectile heavier than an alpha."""
        is_heavy = self.projectile_A > HEAVIEST_LIGHT_ION
        return self.A ** (1 / 3) + is_heavy * self.projectile_A ** (1 / 3)

    def __str__(self) -> str:
        return f"{self.projectile} + {self.target} at {self.energy:g} {self.units.energy}"

    def _set_masses(self, first: Particle, second: Particle) -> None:
        if self.masses is not None:
            masses = _floats("masses", self.masses, (2,), "a pair (projectile, target), in u")
            assign(self, masses=masses, projectile_mass=masses[0], target_mass=masses[1])
            return
        for name, particle in ((self.projectile, first), (self.target, second)):
            if particle.mass is None:
                raise particles.unknown_mass(name, particle)
        assign(self, projectile_mass=first.mass, target_mass=second.mass)

    def _set_kinematics(self, charges: int) -> str:
        """Set k and what goes with it. Returns a warning, or nothing."""
        from scipy import constants

        joules, metres = constants.mega * constants.eV, constants.femto
        if self.units == ATOMIC:
            joules, metres = constants.eV, constants.value("Bohr radius")
        hbar_c = constants.hbar * constants.c / (joules * metres)
        u = constants.atomic_mass * constants.c**2 / joules

        rest_energies = self.projectile_mass * u, self.target_mass * u
        slow, fast = _newton(*rest_energies, self.energy), _einstein(*rest_energies, self.energy)
        relativistic = _switch("relativistic", self.relativistic)
        momentum, reduced_energy = fast if relativistic else slow
        k, energy_scale = momentum / hbar_c, hbar_c**2 / (2 * reduced_energy)
        require(0 < k < math.inf, f"the energy {self.energy:g} is out of range; check its unit.")
        k_error = abs(slow[0] / fast[0] - 1)
        assign(
            self,
            relativistic=relativistic,
            reduced_mass=reduced_energy / u,
            k=k,
            eta=charges * constants.alpha * hbar_c / (2 * k * energy_scale),
            energy_scale=energy_scale,
            needs_relativity=k_error > _TOLERABLE_K_ERROR,
        )
        if relativistic:
            return self._doubt_of_eta(charges * constants.alpha, rest_energies[0])
        if not self.needs_relativity:
            return ""
        return (
            f"for {self}, k is {k_error:.1%} too small without relativistic kinematics; "
            "pass relativistic=True or --relativistic."
        )

    def _doubt_of_eta(self, coupling: float, rest_energy: float) -> str:
        """Frescox's eta divides by the sum of both speeds in the centre of mass, where the exact
        one has their relative speed (Landau and Lifshitz, Classical Theory of Fields, section 12).
        """
        speed = math.sqrt(self.energy * (self.energy + 2 * rest_energy)) / (
            self.energy + rest_energy
        )
        error = 1 - self.eta * speed / coupling if coupling else 0.0
        return (
            f"for {self}, eta follows Frescox's convention, and is {error:.1%} under Z1 Z2 alpha / "
            f"beta; Coulomb scattering is about {1 - (1 - error) ** 2:.0%} too weak, so distrust "
            "the angles at which it rules."
        ) * (error > _TOLERABLE_ETA_ERROR)

    def _doubt_of_atoms(self, first: Particle, second: Particle) -> str:
        """Two elements, or nuclei that turn back among the electrons, may be meant as atoms."""
        names_nuclei = self.projectile in particles.LIGHT_NUCLEI and not second.is_mixture
        if self.eta <= 1 or names_nuclei:
            return ""
        screening_radius = _THOMAS_FERMI / math.hypot(first.Z ** (1 / 3), second.Z ** (1 / 3))
        is_screened = 2 * self.eta / self.k > _SCREENED * screening_radius
        return (
            f"{self} is taken as two bare nuclei, which repel each other without any electrons to "
            "screen them; for atoms or ions, give the wave number k in place of a collision."
        ) * (is_screened or (first.is_mixture and second.is_mixture))

    def _set_symmetry(self, first: Particle, second: Particle) -> str:
        """Set the spin, and whether the pair is identical. Returns a warning, or nothing."""
        spin = first.spin if self.spin is None else constant("spin", self.spin)
        require(
            spin is None or (spin >= 0 and 2 * spin % 1 == 0),
            f"spin must be 0, 0.5, 1, 1.5 and so on, not {spin}.",
        )
        same_element = self.units == NUCLEAR and first.Z == second.Z
        is_vague = first.is_mixture or second.is_mixture
        by_name = same_element and first.A == second.A and not is_vague
        asked = None if self.identical is None else _switch("identical", self.identical)
        require(
            not asked or by_name or (same_element and is_vague),
            f"{self.projectile} and {self.target} are not identical; leave `identical` out.",
        )
        assign(self, spin=spin, identical=by_name if asked is None else asked)

        pair = f"{self.projectile} and {self.target}"
        if self.identical and spin is None:
            return (
                f"{pair} are identical, but of unknown spin, and are computed as distinguishable; "
                "give it, as spin= or --spin, or pass identical=False or --distinguishable."
            )
        nuclide = second if first.is_mixture else first
        mostly_same = same_element and is_vague
        mostly_same = mostly_same and (nuclide.is_mixture or particles.abundance(nuclide) > 0.5)
        if asked is None and mostly_same:
            return (
                f"{pair} are computed as distinguishable, though mostly the same nuclide; name "
                "both isotopes to have their exchange, or pass identical=False or "
                "--distinguishable."
            )
        return ""


def _newton(first: float, second: float, energy: float) -> tuple[float, float]:
    """p c in the centre of mass, and mu c^2, from the rest energies and the kinetic one."""
    reduced = first * second / (first + second)
    return reduced * math.sqrt(2 * energy / first), reduced


def _einstein(first: float, second: float, energy: float) -> tuple[float, float]:
    """The exact p c in the centre of mass, and the reduced energy E1 E2 / (E1 + E2)."""
    total = math.hypot(first + second, math.sqrt(2 * second * energy))
    momentum = second / total * math.sqrt(energy * (energy + 2 * first))
    return momentum, math.hypot(first, momentum) * math.hypot(second, momentum) / total


def _switch(name: str, value: object) -> bool:
    if not isinstance(value, int | np.bool_) or value not in (0, 1):
        raise InputError(f"{name} must be True or False, not {value!r:.60}.")
    return bool(value)


def _floats(name: str, value: object, shape: tuple[int, ...], expected: str) -> tuple[float, ...]:
    if is_traced(value):
        raise InputError(
            f"{name} cannot be traced; build the Collision outside jit, grad and vmap."
        )
    array = positive(name, value)
    if array.shape != shape:
        raise InputError(f"{name} must be {expected}, not {value!r:.60}.")
    return tuple(array.ravel().tolist())

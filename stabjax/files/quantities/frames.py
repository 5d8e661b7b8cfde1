"""Kinematics of elastic scattering: from the laboratory to the centre of mass."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stabjax.files import units
from stabjax.scattering.collision import NUCLEAR, Collision

MEV_PER_U = 931.49410372  # CODATA 2022
# Newton's kinematics, which the solver uses by default, serve while they are this close.
_NEGLIGIBLE = 0.01
_FAST = 0.08  # kinetic over rest energy, where the momentum is 2% off


class Boost(NamedTuple):
    """How the centre of mass moves: tan(lab) = sin(cm) / (gamma (cos(cm) + ratio))."""

    gamma: float
    ratio: float  # its speed, over that of the detected particle within it
    exact: bool

    @classmethod
    def of(cls, collision: Collision, *, recoil: bool = False) -> "Boost":
        first, second = _rest_energies(collision)
        exact = collision.relativistic or _is_fast(collision)
        gamma, ratio = _motion(first, second, collision.energy if exact else 0.0)
        return cls(gamma, 1.0 if recoil else ratio, exact)

    @property
    def widest(self) -> float:
        """The laboratory angle, in degrees, that the particle stays below."""
        if self.ratio < 1:
            return np.inf
        return float(np.degrees(np.arctan2(1, self.gamma * np.sqrt(self.ratio**2 - 1))))

    def angles(self, laboratory: np.ndarray) -> np.ndarray:
        """Degrees to degrees. With a `ratio` over 1 this is the forward one of two solutions."""
        laboratory = np.radians(laboratory)
        unboosted = np.arctan2(self.gamma * np.sin(laboratory), np.cos(laboratory))
        sine = np.minimum(self.ratio * np.sin(unboosted), 1.0)
        return np.minimum(np.degrees(unboosted + np.arcsin(sine)), 180.0)

    def stretches(self, angles: np.ndarray) -> np.ndarray:
        """Centre-of-mass degrees for each laboratory one, at centre-of-mass angles in degrees."""
        sine, cosine = np.sin(np.radians(angles)), np.cos(np.radians(angles))
        momentum = np.hypot(sine, self.gamma * (cosine + self.ratio))
        return momentum**2 / np.maximum(self.gamma * abs(1 + self.ratio * cosine), 1e-300)

    def solid_angles(self, angles: np.ndarray) -> np.ndarray:
        """Centre-of-mass over laboratory cross section, at centre-of-mass angles in degrees."""
        sine, cosine = np.sin(np.radians(angles)), np.cos(np.radians(angles))
        momentum = np.hypot(sine, self.gamma * (cosine + self.ratio))
        return self.gamma * abs(1 + self.ratio * cosine) / momentum**3


def _motion(first: float, second: float, energy: float) -> tuple[float, float]:
    """`gamma` and `ratio`, from the rest energies and the kinetic one. At 0 they are Newton's."""
    total = first + energy
    gamma = (total + second) / math.sqrt(first**2 + second**2 + 2 * second * total)
    return (gamma if energy else 1.0), (first**2 + second * total) / (second**2 + second * total)


def _is_fast(collision: Collision) -> bool:
    """Whether Newton's kinematics would be noticeably wrong at this energy for each nucleon."""
    if collision.units != NUCLEAR:
        return collision.needs_relativity
    first, second = collision.projectile_A * MEV_PER_U, collision.A * MEV_PER_U
    gamma, ratio = _motion(first, second, collision.energy)
    # Cross sections change most at 0 degrees, where they grow by (gamma (1 + ratio))^2.
    change = (gamma * (1 + ratio) / (1 + first / second)) ** 2 - 1
    return abs(change) > _NEGLIGIBLE or collision.energy > _FAST * first


def laboratory_energies(in_centre: np.ndarray, pair: Collision) -> np.ndarray:
    """The projectile's kinetic energy, from that of both particles in their centre of mass."""
    first, second = _rest_energies(pair)
    exact = in_centre * (1 + first / second + in_centre / (2 * second))
    fastest = replace(pair, energy=float(exact.max()))
    return exact if Boost.of(fastest).exact else in_centre * (1 + first / second)


def energy_of_momentum(momenta: np.ndarray, pair: Collision, in_centre: bool) -> np.ndarray:
    """sqrt(p^2 + m^2) - m, of the projectile or in the centre of mass of both particles."""
    masses = _rest_energies(pair)[: 1 + in_centre]
    return np.sum([momenta**2 / (np.hypot(momenta, mass) + mass) for mass in masses], axis=0)


def threshold(pair: Collision) -> float:
    """The excitation, in MeV, of the nucleus that the pair would form at rest."""
    import periodictable

    symbol = periodictable.elements[min(pair.projectile_Z + pair.Z, 118)].symbol
    compound = Collision("n", f"{round(pair.projectile_A + pair.A)}{symbol}", 1.0)
    return (pair.projectile_mass + pair.target_mass - compound.target_mass) * MEV_PER_U


def _rest_energies(collision: Collision) -> tuple[float, float]:
    scale = MEV_PER_U / units.MEV[collision.units.energy]
    return collision.projectile_mass * scale, collision.target_mass * scale

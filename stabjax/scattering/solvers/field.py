"""The part of the radial equation that is known before the potential is."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stabjax.base.checks import InputError, require
from stabjax.scattering.potentials.tails import Tail


@dataclass(frozen=True)
class Field:
    """All that is known before the potential is: k and the tails, as q = U / energy_scale.

    Attributes:
        k: The wave number; fm^-1 for nuclei.
        eta: Sommerfeld's parameter.
        energy_scale: hbar^2 / 2 mu, in MeV fm^2 for nuclei; 1 with a bare k.
        charge_radius: Of the uniformly charged sphere, or 0.
        functions: The user's tails.
    """

    k: Any
    eta: float
    energy_scale: float
    charge_radius: float
    functions: tuple[Tail, ...]
    spin: float = 0.0  # of the projectile, where a spin-orbit force makes it matter
    exchange: float = 0.0  # see `Collision`
    area_scale: float = 1.0  # a square unit of length, in the unit of cross sections
    warnings: tuple[str, ...] = ()  # about the collision and its tails

    @property
    def is_free(self) -> bool:
        return not self.eta and not self.functions

    def of_points(self, r: np.ndarray) -> np.ndarray:
        """The field of two point charges, less k^2. Phase shifts are counted from its waves."""
        return 2 * self.eta * self.k / r - self.k**2

    def of_sphere(self, r: np.ndarray) -> np.ndarray:
        """What spreading the charge through a uniform sphere adds to that."""
        outer = np.maximum(r, self.charge_radius)
        inside = (3 - (r / outer) ** 2) / outer - 2 / r
        return np.where(r < outer, self.eta * self.k * inside, 0.0)

    def of_tails(self, r: np.ndarray, *, lenient: bool = False) -> np.ndarray:
        """The users' tails. Unless `lenient`, they must be finite."""
        total = np.zeros(r.shape)
        for tail in self.functions:
            radii = np.maximum(r, tail.start)
            values = tail.values(radii.ravel())
            if np.iscomplexobj(values):
                raise InputError("a Tail must be real; put absorption in the potential.")
            message = "the tail is not finite at r = {:g}; mend it, or start it further out."
            require(np.isfinite(values) | lenient, message, radii.ravel())
            total += np.where(r >= tail.start, values.reshape(r.shape), 0.0)
        return total / self.energy_scale

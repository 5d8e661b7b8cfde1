"""The partial waves: which there are, the known field they move in, and what a solver finds."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact, PyTree

from stabjax.base.checks import InputError, require
from stabjax.base.pytree import pytree
from stabjax.scattering.potentials.tails import Tail


@dataclass(frozen=True)
class Channels:
    """l = 0..lmax, each with j = l - spin .. l + spin. Without a spin-orbit force, spin is 0."""

    lmax: int
    spin: float = 0.0

    @cached_property
    def shape(self) -> tuple[int, int]:
        return self.lmax + 1, round(2 * self.spin + 1)

    @cached_property
    def l(self) -> np.ndarray:  # noqa: E743
        """Of each channel, in one flat row."""
        return np.repeat(np.arange(self.lmax + 1), self.shape[1])

    @cached_property
    def j(self) -> np.ndarray:
        return self.l + np.tile(np.arange(self.shape[1]) - self.spin, self.lmax + 1)

    @cached_property
    def exist(self) -> np.ndarray:
        """The lowest l have fewer j than the rest, and their spare channels are not scattered."""
        return self.j >= abs(self.l - self.spin)

    @cached_property
    def centrifugal(self) -> np.ndarray:
        return self.l * (self.l + 1.0)

    @cached_property
    def coupling(self) -> np.ndarray:
        """Twice l.s, which multiplies the spin-orbit part."""
        twice = self.j * (self.j + 1) - self.centrifugal - self.spin * (self.spin + 1)
        return np.where(self.exist, twice, 0.0)

    @cached_property
    def multiplicity(self) -> np.ndarray:
        """The weight of each channel in an unpolarised sum, which is 2l + 1 without spin."""
        return self.exist * (2 * self.j + 1) / self.shape[1]

    def potential(self, parts: PyTree) -> Any:
        """What each channel feels of a `central` and a `spin_orbit` part."""
        if parts.spin_orbit is None:
            return parts.central
        return parts.central + parts.spin_orbit * self.coupling


@pytree
class WaveTable:
    """`Waves` with each property worked out, so that the host can read them without JAX."""

    phase_shifts: Inexact[np.ndarray, "*probes channels"]
    scattered: Complex[np.ndarray, "*probes channels"]
    absorbed: Float[np.ndarray, "*probes channels"]
    distant: Inexact[np.ndarray, "*probes nodes"] | None


@pytree
class Waves:
    """One potential's partial waves, inside a compiled program.

    `result` holds the phase shifts of a real potential, or S - 1 of a complex one. Both keep their
    relative precision where they are tiny, which S itself would not.
    """

    result: Inexact[Array, " channels"]
    flux: Float[Array, " channels"] | None = None  # 1 - |S|^2, if it was integrated
    distant: Inexact[Array, " nodes"] | None = None  # a long-range potential, far out

    @property
    def phase_shifts(self) -> Inexact[Array, " channels"]:
        if not np.iscomplexobj(self.result):
            return self.result
        # The parts are set apart, since dividing by 2i would give NaN where S is 0.
        logarithm = jnp.log1p(self.result)
        phase = jnp.where(logarithm.imag <= -np.pi, logarithm.imag + 2 * np.pi, logarithm.imag)
        return lax.complex(phase / 2, -logarithm.real / 2)

    @property
    def scattered(self) -> Complex[Array, " channels"]:
        """S - 1."""
        return self.result if np.iscomplexobj(self.result) else jnp.expm1(2j * self.result)

    @property
    def absorbed(self) -> Float[Array, " channels"]:
        """1 - |S|^2."""
        if self.flux is not None:
            return self.flux
        if not np.iscomplexobj(self.result):
            return 0 * self.result
        return -self.result.real * (2 + self.result.real) - self.result.imag**2

    def tabulated(self) -> WaveTable:
        values: Any = self.phase_shifts, self.scattered, self.absorbed, self.distant
        return WaveTable(*values)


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

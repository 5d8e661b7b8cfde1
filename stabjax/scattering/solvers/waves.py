"""The partial waves: which there are, and what a solver finds of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact, PyTree

from stabjax.base.pytree import pytree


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

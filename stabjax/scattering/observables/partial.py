"""What needs no angle: phase shifts, S-matrix elements, and cross sections over all angles."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stabjax.base.checks import require
from stabjax.base.pytree import pytree, static
from stabjax.scattering.solvers.grid.survey import SMALLEST_SHIFT
from stabjax.scattering.solvers.grid.trials import Quantity, at_most, highest_summed, share_allowed
from stabjax.scattering.solvers.mesh import Grid
from stabjax.scattering.solvers.waves import Channels, Field, Waves, WaveTable

# Tiny shifts converge to this multiple of the tolerance, as a share of themselves.
_TINY_SHARE = 100.0
# S is found to about this, so the phase of a smaller one is less precise than the tolerance.
_ROUNDING = 1e-12
_LOWEST_WAVES = 7  # every sum has these

INTEGRALS = ("reaction", "total", "elastic")
# Up to this eta, Gamow's factor exp(-2 pi eta) keeps any absorption far above rounding.
HIGH_BARRIER = 3.0


@pytree
class WaveReading:
    channel: Any  # None for all
    as_phase: bool = static()

    def __call__(self, waves: Waves | WaveTable) -> Any:
        values = waves.phase_shifts if self.as_phase else waves.scattered
        return values if self.channel is None else values[..., self.channel]


@dataclass(frozen=True)
class PartialWaves(Quantity):
    """Phase shifts, or else S - 1: of every channel up to `lmax`, or of the chosen `l` and `j`.

    Unless `is_relative`, a tiny value converges as a share of the largest, not of itself.
    """

    lmax: int | None = None
    as_phase: bool = True
    is_relative: bool = False
    l: Any = None
    j: Any = None

    def shape(self, channels: Channels) -> tuple[int, ...]:
        return channels.shape if channels.spin else channels.shape[:1]

    def for_trials(self) -> list[Quantity]:
        if self.lmax is not None:
            return [replace(self, l=None, j=None)]
        # The highest waves of a sum are there because they no longer matter.
        return [PartialWaves(None, self.as_phase), replace(self, lmax=_LOWEST_WAVES)]

    def reading(self, field: Field, grid: Grid, channels: Channels) -> WaveReading:
        if self.l is None:
            count = (channels.lmax if self.lmax is None else self.lmax) + 1
            is_all = count == channels.lmax + 1
            return WaveReading(
                None if is_all else np.arange(count * channels.shape[1]), self.as_phase
            )
        channel = self.l * channels.shape[1]
        if channels.spin:
            channel = channel + (self.j - self.l + channels.spin).round().astype(int)
        return WaveReading(channel, self.as_phase)

    def allowed(self, values: np.ndarray, tolerance: float) -> np.ndarray | float:
        sizes = abs(values)
        if not self.is_relative:
            sizes = sizes.max(axis=1, keepdims=True)
        allowed = np.minimum(tolerance, _TINY_SHARE * tolerance * sizes + SMALLEST_SHIFT)
        if not self.as_phase:
            return allowed
        with np.errstate(over="ignore"):
            absorbed = np.expm1(2 * np.maximum(values.imag, 0.0))
        return np.maximum(allowed, _ROUNDING * absorbed)

    def tolerated(self, values: np.ndarray, tolerance: float) -> np.ndarray | float:
        return PartialWaves(self.lmax, self.as_phase).allowed(values, 100 * tolerance)

    def error(self, values: np.ndarray, reference: np.ndarray) -> np.ndarray:
        spare = reference.shape[1] - values.shape[1]  # trials may differ in their number of waves
        values = np.pad(values[:, : reference.shape[1]], ((0, 0), (0, max(spare, 0))))
        with np.errstate(invalid="ignore"):
            difference = values - reference
            if self.as_phase:
                difference = difference - np.pi * np.round(difference.real / np.pi)
        return np.where(np.isinf(reference.imag), 0.0, abs(difference))

    def describe(self, error: float, value: complex) -> str:
        if _TINY_SHARE * abs(value) < 1 and error < 1e-6:
            size = f"a phase shift of {abs(value):.1g}" if self.as_phase else "S"
            return f"{size} may be off by {at_most(error)}"
        if self.as_phase:
            return f"phase shifts may be off by {at_most(error)} radians"
        return f"S may be off by {at_most(error)}"


@pytree
class _AbsorptionReading(WaveReading):
    def __call__(self, waves: Waves | WaveTable) -> Any:
        return waves.absorbed if self.channel is None else waves.absorbed[..., self.channel]


@dataclass(frozen=True)
class Transmission(PartialWaves):
    """1 - |S|^2, which keeps its digits far under a barrier, where |S| is 1 to rounding."""

    def reading(self, field: Field, grid: Grid, channels: Channels) -> WaveReading:
        return _AbsorptionReading(super().reading(field, grid, channels).channel, False)


@pytree
class IntegralReading:
    """Sums of 1 - |S|^2 and of |S - 1|^2. Together they are 2 (1 - Re S), without its rounding."""

    of_absorbed: np.ndarray
    of_scattered: np.ndarray

    def __call__(self, waves: Waves | WaveTable) -> Any:
        scattered = waves.scattered.real**2 + waves.scattered.imag**2
        return (waves.absorbed @ self.of_absorbed + scattered @ self.of_scattered)[..., None]


def require_finite(kind: str, eta: float) -> None:
    require(
        kind == "reaction" or not eta,
        f"the {kind} cross section of two charges is infinite; use the reaction cross section.",
    )


@dataclass(frozen=True)
class Integral(Quantity):
    kind: str  # one of INTEGRALS
    is_relative: bool = True

    @property
    def lengths(self) -> int:
        return 2

    def reading(self, field: Field, grid: Grid, channels: Channels) -> IntegralReading:
        require_finite(self.kind, field.eta)
        symmetry = 1 + field.exchange * (-1.0) ** channels.l
        symmetry *= channels.l <= highest_summed(grid, channels)
        weights = field.area_scale * np.pi / field.k**2 * channels.multiplicity * symmetry
        return IntegralReading(
            weights * (self.kind != "elastic"), weights * (self.kind != "reaction")
        )

    def allowed(self, values: np.ndarray, tolerance: float) -> np.ndarray | float:
        # One number can agree by chance, and precision is cheap here.
        return share_allowed(tolerance) / 100 * abs(values) + SMALLEST_SHIFT

    def tolerated(self, values: np.ndarray, tolerance: float) -> np.ndarray | float:
        return share_allowed(10 * tolerance) * abs(values) + SMALLEST_SHIFT

    def describe(self, error: float, value: complex) -> str:
        return f"the {self.kind} cross section may be off by {at_most(100 * error / abs(value))}%"

"""Cross sections over all angles."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stabjax.base.checks import require
from stabjax.base.pytree import pytree
from stabjax.scattering.solvers.field import Field
from stabjax.scattering.solvers.grid.quantity import (
    Quantity,
    at_most,
    highest_summed,
    share_allowed,
)
from stabjax.scattering.solvers.grid.survey import SMALLEST_SHIFT
from stabjax.scattering.solvers.mesh import Grid
from stabjax.scattering.solvers.waves import Channels, Waves, WaveTable

INTEGRALS = ("reaction", "total", "elastic")
# Up to this eta, Gamow's factor exp(-2 pi eta) keeps any absorption far above rounding.
HIGH_BARRIER = 3.0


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

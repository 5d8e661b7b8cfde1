"""What the choice of a grid needs to know of the thing that is to converge."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from stabjax.scattering.solvers.field import Field
from stabjax.scattering.solvers.mesh import Grid
from stabjax.scattering.solvers.waves import Channels, Waves, WaveTable

# A pytree that is called with waves, which may have leading axes. It needs only arithmetic and
# indexing, so a trial reads a table of them with no program to compile for each number of angles.
Reading = Callable[[Waves | WaveTable], Any]


class Quantity:
    """Something that follows from the partial waves. This description stays on the host."""

    lmax: int | None = None  # the highest wave that it needs; None for a sum over all
    is_relative: bool = False  # whether it needs tiny shifts or absorption to their own precision

    @property
    def lengths(self) -> int:
        """The power of length in its unit."""
        return 0

    def shape(self, channels: Channels) -> tuple[int, ...]:
        """What a user is given, of the one flat row that is read."""
        return ()

    def for_trials(self) -> "list[Quantity]":
        """What must converge for it to, in concrete numbers."""
        return [self]

    def reading(self, field: Field, grid: Grid, channels: Channels) -> Reading:
        raise NotImplementedError

    def allowed(self, values: np.ndarray, tolerance: float) -> np.ndarray | float:
        """The error that meets the tolerance, for each of one row of values for each probe."""
        raise NotImplementedError

    def tolerated(self, values: np.ndarray, tolerance: float) -> np.ndarray | float:
        """The error past which a grid of the user's own is warned of."""
        return self.allowed(values, 10 * tolerance)

    def error(self, values: np.ndarray, reference: np.ndarray) -> np.ndarray:
        return abs(values - reference)

    def describe(self, error: float, value: complex) -> str:
        """As in "cross sections may be off by 2%"."""
        raise NotImplementedError


def highest_summed(grid: Grid, channels: Channels) -> int:
    """Waves beyond the grid's own are padding, and change no result."""
    return channels.lmax if grid.lmax is None else min(grid.lmax, channels.lmax)


def share_allowed(tolerance: float) -> float:
    """Of a cross section: 0.1% at the default tolerance, and still only 3% at 1000 times it."""
    return min(1e3 * tolerance, math.sqrt(tolerance))


def at_most(error: float) -> str:
    """One digit, rounded up."""
    if not 0 < error < math.inf:
        return "any amount"
    unit = 10.0 ** math.floor(math.log10(error))
    return f"{math.ceil(error / unit) * unit:.3g}"

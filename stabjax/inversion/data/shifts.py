"""Data by partial wave: phase shifts and S-matrix elements."""

from typing import Any, Self

import numpy as np
from jaxtyping import Float, Inexact, Int

from stabjax.base.checks import (
    MAX_L,
    InputError,
    Numbers,
    as_numbers,
    finite,
    is_traced,
    require,
    whole,
)
from stabjax.base.pytree import Array, assign, magnitude, pytree, static, static_if_known
from stabjax.inversion.data.base import Data, Labels, as_real
from stabjax.scattering.collision import Collision
from stabjax.scattering.observables.partial import PartialWaves
from stabjax.search.likelihood import Likelihood

# Shifts fall to nothing at high l, where a purely relative error would claim endless precision.
_SMALLEST_RELATIVE_SIZE = 1e-3


def wrap(delta: Any) -> Array:
    """The same phase with its real part within pi / 2 of zero."""
    return delta - np.pi * (delta.real / np.pi).round()


@pytree
class _WaveData(Data):
    l: Int[Array, " points"] = static_if_known()
    j: Float[Array, " points"] | None = static_if_known()
    highest: int = static()
    projectile_spin: float | None = static()

    _by_point = ("l", "j")

    def _store_waves(self, l: Numbers | None, j: Numbers | None) -> None:
        count = self.observed.shape[-1]
        if is_traced((l, j)):
            raise InputError("l sets the size of the program; give it as a concrete array.")
        require(j is None or l is not None, "j goes with l; give both for each value.")
        l = np.arange(count) if l is None else finite("l", l)
        if l.shape != (count,):
            raise InputError(f"l has shape {l.shape} for {count} values; give one l for each.")
        require((l >= 0) & (l % 1 == 0), "l must be whole and not negative, but holds {:g}.", l)
        highest = whole("the highest l", int(l.max()), 0, MAX_L)
        j = None if j is None else finite("j", j)
        spin = None if j is None else self._spin_of(l, j)
        waves, repeats = np.unique(l if j is None else l + 1j * j, return_counts=True)
        require(
            repeats == 1,
            "l = {:g} appears more than once"
            + " with one j" * (j is not None)
            + "; give each energy or measurement as its own data set.",
            waves.real,
        )
        assign(self, l=l.astype(int), j=j, highest=highest, projectile_spin=spin)

    def _spin_of(self, l: np.ndarray, j: np.ndarray) -> float:
        if j.shape != l.shape:
            raise InputError(f"j has shape {j.shape} for {len(l)} values; give one j for each.")
        spin = self.collision.spin if self.collision else None
        spin = (0.5 if j[0] % 1 else 1.0) if spin is None else spin
        require(
            ((j - l + spin) % 1 == 0) & (abs(l - spin) <= j) & (j <= l + spin),
            f"j = {{:g}} does not go with its l and a spin of {spin:g}; it is |l - s| to l + s.",
            j,
        )
        return float(spin)

    @property
    def lmax(self) -> int:
        return self.highest

    @property
    def spin(self) -> float | None:
        return self.projectile_spin

    @property
    def abscissa(self) -> np.ndarray:
        return np.asarray(self.l)

    def arguments(self) -> dict[str, Any]:
        return Data.arguments(self) | {"l": self.l} | ({} if self.j is None else {"j": self.j})

    @classmethod
    def _from_arguments(cls, **arguments: Any) -> Self:
        return cls(arguments.pop("values"), **arguments)

    def check_space(self, *, absorbs: bool, has_spin_orbit: bool) -> None:
        require(
            self.j is not None or not has_spin_orbit,
            "with a spin-orbit term each l has several waves; give the data's j, or drop the term.",
        )

    def _likelihood(self, values: Inexact[Array, " points"], period: float) -> Likelihood:
        """An error applies to the real and the imaginary part alike, and a period to the first."""
        parts, count = 1 + np.iscomplexobj(values), len(values)
        observed, ones = as_real(values), np.ones(parts * count)
        weights = ones if self.error is None else 1 / self.error[np.arange(parts * count) % count]
        periods = period * (np.arange(parts * count) < count)
        size = (observed**2).sum()
        return Likelihood(observed, ones, weights, ones > 0, size, observed, periods)

    def _sizes(self) -> Array:
        sizes = magnitude(self.observed)
        return sizes.clip(min=_SMALLEST_RELATIVE_SIZE * sizes.max(axis=-1, keepdims=True))


@pytree
class PhaseShifts(_WaveData):
    """Phase shifts in radians, at wave number `k` or for a `collision`.

    `l` is 0, 1, 2, ... unless given. `error` holds standard errors, or `covariance` their whole
    matrix; for complex shifts either applies to the real and the imaginary part alike. Under a
    Coulomb tail these are the nuclear shifts. For a projectile with spin, `j` gives each value's
    total angular momentum.
    """

    tag = "phase_shifts"

    def __init__(
        self,
        delta: Numbers,
        k: Any = None,
        *,
        error: Any = None,
        l: Any = None,
        collision: Collision | None = None,
        source: str = "",
        j: Any = None,
        covariance: Numbers | None = None,
    ) -> None:
        self._store(
            as_numbers("delta", delta, complex_ok=True), error, k, collision, source, covariance
        )
        self._store_waves(l, j)

    @property
    def delta(self) -> Inexact[Array, "*rows points"]:
        return self.observed

    @property
    def signal(self) -> Any:
        return wrap(self.observed)

    @property
    def observable(self) -> str:
        return "phase_shifts"

    @property
    def labels(self) -> Labels:
        return Labels("l", "δ", "rad", False)

    def quantity(self) -> PartialWaves:
        return PartialWaves(self.highest, as_phase=True, l=self.l, j=self.j)

    def likelihood(self, periodic: bool = True) -> Likelihood:
        return (
            self._likelihood(self.signal, np.pi) if periodic else self._likelihood(self.delta, 0.0)
        )

    def check_space(self, *, absorbs: bool, has_spin_orbit: bool) -> None:
        _WaveData.check_space(self, absorbs=absorbs, has_spin_orbit=has_spin_orbit)
        if absorbs and not np.iscomplexobj(self.delta):
            raise InputError(
                "the potentials absorb but the phase shifts are real; give complex shifts or "
                "S-matrix elements, or search without absorption."
            )
        if np.iscomplexobj(self.delta) and not absorbs:
            raise InputError(
                "the phase shifts are complex but the potentials are real; allow absorption."
            )


@pytree
class SMatrix(_WaveData):
    """S-matrix elements, exp(2i delta). The other arguments are those of `PhaseShifts`."""

    tag, offset = "s_matrix", 1.0

    def __init__(
        self,
        s: Numbers,
        k: Any = None,
        *,
        error: Any = None,
        l: Any = None,
        collision: Collision | None = None,
        source: str = "",
        j: Any = None,
        covariance: Numbers | None = None,
    ) -> None:
        self._store(
            as_numbers("s", s, complex_ok=True) + 0j, error, k, collision, source, covariance
        )
        self._store_waves(l, j)

    @property
    def s(self) -> Inexact[Array, "*rows points"]:
        return self.observed

    @property
    def signal(self) -> Any:
        return self.observed - 1

    @property
    def observable(self) -> str:
        return "s_matrix"

    @property
    def labels(self) -> Labels:
        return Labels("l", "S", "", False)

    def quantity(self) -> PartialWaves:
        return PartialWaves(self.highest, as_phase=False, l=self.l, j=self.j)

    def likelihood(self, periodic: bool = True) -> Likelihood:
        return self._likelihood(self.signal, 0.0)

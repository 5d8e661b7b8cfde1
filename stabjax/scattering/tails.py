"""Known long-range parts of a potential."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from stabjax.base.checks import InputError, constant, require
from stabjax.base.pytree import assign


@dataclass(frozen=True)
class Coulomb:
    """The field of a uniformly charged sphere. The collision supplies the charges."""

    radius: float

    def __post_init__(self) -> None:
        assign(self, radius=constant("the Coulomb radius", self.radius))
        require(self.radius >= 0, "the Coulomb radius must not be negative.")


@dataclass(frozen=True)
class Tail:
    """A known real potential `function(r)`, added from `start` outward.

    The function takes an array of radii, is in the units of the potential, and must fall faster
    than 1 / r^2.
    """

    function: Callable[[Any], Any]
    start: float = 0.0

    def __post_init__(self) -> None:
        require(callable(self.function), "give a Tail a function of r.")
        assign(self, start=constant("the start of a tail", self.start))
        require(self.start >= 0, "the start of a tail must not be negative.")


Tails = Coulomb | Tail | tuple[Coulomb | Tail, ...] | None


def as_tails(tail: Tails) -> tuple[Coulomb | Tail, ...]:
    tails = () if tail is None else tuple(tail) if isinstance(tail, tuple | list) else (tail,)
    require(
        all(isinstance(one, Coulomb | Tail) for one in tails),
        "tail must be Coulomb(radius), Tail(function, start), or a tuple of them.",
    )
    require(sum(isinstance(one, Coulomb) for one in tails) <= 1, "give one Coulomb tail at most.")
    return tails


@dataclass(frozen=True)
class Field:
    """All that is known before the potential is: k and the tails, as q = U / energy_scale."""

    k: Any
    eta: float
    energy_scale: float
    charge_radius: float
    functions: tuple[Tail, ...]

    @property
    def is_free(self) -> bool:
        return not self.eta and not self.functions

    @property
    def start(self) -> float:
        """The radius inside which there is no tail."""
        return 0.0 if self.eta else min((tail.start for tail in self.functions), default=np.inf)

    @property
    def jumps(self) -> list[float]:
        return [tail.start for tail in self.functions if tail.start]

    @property
    def kinks(self) -> list[float]:
        return self.jumps + [self.charge_radius] * bool(self.eta and self.charge_radius)

    def __call__(self, r: np.ndarray) -> np.ndarray:
        outer = np.maximum(r, self.charge_radius)
        return self.eta * self.k * (3 - (r / outer) ** 2) / outer + self.beyond_coulomb(r)

    def beyond_coulomb(self, r: np.ndarray) -> np.ndarray:
        total = np.zeros(r.shape)
        for tail in self.functions:
            radii = np.maximum(r, tail.start)
            with jax.core.eval_context(), np.errstate(over="ignore", under="ignore"):
                values = np.asarray(tail.function(radii.ravel())) + np.zeros(r.size)
            if np.iscomplexobj(values):
                raise InputError("a Tail must be real; put absorption in the potential.")
            message = "the tail is not finite at r = {:g}; mend it, or start it further out."
            require(np.isfinite(values), message, radii.ravel())
            total += np.where(r >= tail.start, values.reshape(r.shape), 0.0)
        return total / self.energy_scale

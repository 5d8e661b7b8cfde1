"""Known long-range parts of a potential."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from stabjax.base.checks import InputError, constant, require
from stabjax.base.functions import Frozen
from stabjax.base.pytree import assign
from stabjax.base.tuning.tracing import untraced
from stabjax.scattering.collision import ATOMIC, HEAVIEST_LIGHT_ION, Collision
from stabjax.scattering.potentials.norms import ALL_LENGTHS

# Reduced Coulomb radii in fm, as most published optical potentials have them.
_FOR_NUCLEONS, _FOR_IONS = 1.25, 1.3


@dataclass(frozen=True)
class Coulomb:
    """The field of a uniformly charged sphere. The collision supplies the charges.

    Without a radius it takes a conventional one for each collision: 1.25 A^(1/3) fm for protons,
    1.3 A^(1/3) fm for light ions, 1.3 (A1^(1/3) + A2^(1/3)) fm for heavy ions, and 0 for electrons.
    """

    radius: float | None = None

    def __post_init__(self) -> None:
        if self.radius is not None:
            radius = constant("the Coulomb radius", self.radius)
            require(radius >= 0, "the Coulomb radius must not be negative.")
            assign(self, radius=radius)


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

    def values(self, r: np.ndarray) -> np.ndarray:
        """The function at a flat array of radii, on the host. It need not be finite there."""
        with untraced(), np.errstate(all="ignore"):
            return np.asarray(self.function(r)) + np.zeros(r.size)

    def frozen(self) -> "Tail":
        """The function need not be written in JAX, so it can only be refused once it changes."""
        if isinstance(self.function, Frozen):
            return self
        radii = self.start + ALL_LENGTHS
        values = self.values(radii)

        def then(r: np.ndarray) -> np.ndarray:
            require(
                np.array_equal(self.values(radii), values, equal_nan=True),
                "the function of this result's tail no longer gives what it gave in the fit; "
                "restore the constants that it read then, or invert again.",
            )
            return self.function(r)

        return Tail(Frozen(self.function, then, values), self.start)


Tails = Coulomb | Tail | tuple[Coulomb | Tail, ...] | None


def as_tails(tail: Tails) -> tuple[Coulomb | Tail, ...]:
    tails = () if tail is None else tuple(tail) if isinstance(tail, tuple | list) else (tail,)
    require(
        all(isinstance(one, Coulomb | Tail) for one in tails),
        "tail must be Coulomb(radius), Tail(function, start), or a tuple of them.",
    )
    require(sum(isinstance(one, Coulomb) for one in tails) <= 1, "give one Coulomb tail at most.")
    return tails


def charge_radius(tails: Tails, collision: Collision | None) -> float:
    """The radius of the charged sphere: the one given, or else the conventional one.

    It is 0 where there is no Coulomb force.
    """
    sphere = _sphere(tails)
    if sphere and collision is None:
        raise InputError("a Coulomb tail takes its charges from a collision; give one, not k.")
    if collision is None or not collision.eta:
        return 0.0
    if sphere and sphere.radius is not None:
        return sphere.radius
    if collision.units == ATOMIC:
        return 0.0
    # By the lighter and the heavier, so that inverse kinematics changes nothing.
    lighter, heavier = sorted((collision.projectile_A, collision.A))
    scale = heavier ** (1 / 3) + (lighter > HEAVIEST_LIGHT_ION) * lighter ** (1 / 3)
    return (_FOR_NUCLEONS if round(lighter) == 1 else _FOR_IONS) * scale


def field_warnings(tails: Tails, collision: Collision | None) -> tuple[str, ...]:
    """The collision's own warnings, and one if a Coulomb tail was given in vain."""
    if collision is None:
        return ()
    if collision.units == ATOMIC and _sphere(tails) and not collision.eta:
        return (
            *collision.warnings,
            f"{collision.target} is neutral, so the Coulomb tail does nothing; name an ion, such "
            f"as {collision.target + '+'!r}, or put a screened charge in the potential.",
        )
    return collision.warnings


def _sphere(tails: Tails) -> Coulomb | None:
    return next((tail for tail in as_tails(tails) if isinstance(tail, Coulomb)), None)

"""Potentials that are a table, such as a folded potential from another code."""

import hashlib
import warnings
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from stabjax.base.checks import MAX_ROWS, Numbers, finite, is_traced, require
from stabjax.base.pytree import assign, pytree
from stabjax.scattering.potentials.smooth import Part, Smooth
from stabjax.scattering.potentials.woods_saxon import (
    WOODS_SAXON_NAMES,
    parts_moved_by,
    spin_orbit_formula,
    thomas_term,
    woods_saxon,
)

_FEWEST_POINTS = 4  # of a cubic
# Shares of its depth at which a table ends: too early to be used, and early enough to be
# told of. A nuclear potential falls by these within 3 and 4.5 fm of its surface.
_UNFINISHED, _NEARLY_FINISHED = 1e-2, 1e-3
# A spline that leaves the range of its neighbours by this share of the depth is ringing.
_RINGING = 0.04
_NARROWEST_WELL = 1.1  # the ratio of its outer radius to its inner one
_DEEPEST = 10.0  # times the value where r^2 U peaks; an exponential well reaches e^2 times it
_LATE_START = 0.15  # of the last radius


@dataclass(frozen=True, eq=False)
class Curve:
    """The cubic spline through a table, as a function of r.

    Before the first point it is a parabola that is flat at 0, and after the last an exponential.
    """

    r: Float[np.ndarray, " points"]
    values: Any  # one for each point, which may be traced

    @cached_property
    def _slopes(self) -> Any:
        from scipy.interpolate import CubicSpline

        if is_traced(self.values):  # a spline is linear in its values
            return CubicSpline(self.r, np.eye(len(self.r)))(self.r, 1) @ self.values
        return CubicSpline(self.r, self.values)(self.r, 1)

    def __post_init__(self) -> None:
        _ = self._slopes  # now, so that no later trace leaves its tracers here

    def __call__(self, r: Array) -> Array:
        steps = np.diff(self.r)
        is_even = np.allclose(steps, steps[0], rtol=1e-9, atol=0)
        part = partial(_spline, r, self.r, is_even=is_even, starts_late=bool(self.r[0] > 0))
        real = part(self.values.real, self._slopes.real)
        if not self.is_complex:
            return real
        return jax.lax.complex(real, part(self.values.imag, self._slopes.imag))

    @property
    def is_complex(self) -> bool:
        return self.values.dtype.kind == "c"

    @cached_property
    def _identity(self) -> object:
        if is_traced(self.values):
            return id(self)
        return hashlib.sha256(self.r.tobytes() + self.values.tobytes()).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Curve) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        return f"<table of {len(self.r)} points, r = {self.r[0]:g} to {self.r[-1]:g}>"


@partial(jax.jit, static_argnames=("is_even", "starts_late"))  # one program for a plain call
def _spline(
    r: Array, knots: Array, y: Array, slopes: Array, *, is_even: bool, starts_late: bool
) -> Array:
    """A real `Curve` at `r`, from its values `y` and its slopes at the knots."""
    # Each piece as a cubic in t, between 0 and 1, from the values and slopes at its ends.
    steps = jnp.diff(knots)
    rise, first, last = jnp.diff(y), steps * slopes[:-1], steps * slopes[1:]
    cubics = [y[:-1], first, 3 * rise - 2 * first - last, first + last - 2 * rise]
    # At the end points themselves, `clip` alone would halve the derivative in r.
    inside = jnp.where((r >= knots[0]) & (r <= knots[-1]), r, jnp.clip(r, knots[0], knots[-1]))
    if is_even:
        place = ((inside - knots[0]) / steps[0]).astype(int)
    else:
        place = jnp.searchsorted(knots, inside, "right", method="scan_unrolled") - 1
    table = jnp.stack([knots[:-1], steps, *cubics], axis=-1)
    start, step, a, b, c, d = jnp.moveaxis(table[jnp.clip(place, 0, len(steps) - 1)], -1, 0)
    t = (inside - start) / step
    values = a + t * (b + t * (c + t * d))
    if starts_late:
        values += slopes[0] * (jnp.minimum(r, knots[0]) ** 2 - knots[0] ** 2) / (2 * knots[0])
    # A tail that does not fall, as rounding may leave it, fades within a step.
    falls = y[-1] * slopes[-1] < 0
    rate = jnp.where(falls, -slopes[-1] / jnp.where(falls, y[-1], 1.0), 1 / steps[-1])
    rate = jnp.maximum(rate, 1 / knots[-1])
    return values * jnp.exp(-rate * jnp.where(r > knots[-1], r - knots[-1], 0.0))


def checked_curve(r: Numbers, values: Numbers, name: str = "values") -> Curve:
    require(not is_traced(r), "the radii of a table cannot be traced; its values can.")
    knots, heights = np.array(finite("r", r)), finite(name, values, complex_ok=True)
    require(
        knots.ndim == 1
        and knots.shape == heights.shape
        and _FEWEST_POINTS <= len(knots) <= MAX_ROWS,
        f"r has shape {knots.shape} and {name} {heights.shape}; give one value for each radius, "
        f"and {_FEWEST_POINTS} points at least.",
    )
    require(knots >= 0, "a radius is {:g}, but cannot be negative.", knots)
    require(np.diff(knots) > 0, "the radii must rise, but {:g} does not; sort them.", knots[1:])
    return Curve(knots, heights)


def _depth(r: np.ndarray, y: np.ndarray) -> float:
    """The size of a potential outside any core, which may be as high as the table likes."""
    is_well = y < 0
    start = int(np.argmax(is_well))
    end = start + int(np.argmin(np.append(is_well[start:], False)))
    # Rounding may leave a few negative values in a repulsive tail, but they make no wide well.
    if y[0] > 0 and end - start > 1 and (end == len(r) or r[end] > _NARROWEST_WELL * r[start]):
        r, y = r[start:], y[start:]
    # A core like 1/r adds little to the volume integral, so look where most of that comes from.
    return min(abs(y).max(), _DEEPEST * abs(y[np.argmax(r**2 * abs(y))]))


def _check_shape(curve: Curve) -> None:
    from scipy.interpolate import CubicSpline

    r, values = curve.r, np.asarray(curve.values)
    for part, y in (("the potential", values.real), ("its absorption", values.imag)):
        if not y.any():
            continue
        depth = _depth(r, y)
        ending = f"the table ends at r = {r[-1]:g}, where {part} is still {y[-1]:.3g}"
        ending += f", or {100 * abs(y[-1]) / depth:.2g}% of its depth"
        is_coulombic = y[-1] > 0 and np.isclose(r[-1] * y[-1], r[-2] * y[-2], rtol=1e-3)
        cure = "take out the Coulomb potential, which is added" if is_coulombic else "extend it"
        require(abs(y[-1]) < _UNFINISHED * depth, f"{ending}; {cure}, so that it dies away.")
        if abs(y[-1]) > _NEARLY_FINISHED * depth:
            warnings.warn(f"{ending}. It is continued as an exponential; {cure}.", stacklevel=3)
        between = (r[1:] + r[:-1]) / 2
        middles = CubicSpline(r, y)(between)
        beyond = abs(middles - (y[1:] + y[:-1]) / 2) - abs(np.diff(y)) / 2
        # A spline through the logarithm of a core does not ring, so it shows what the core does to
        # the well. Below the knee, arcsinh leaves the values as they are.
        knee, heights = _DEEPEST * depth, np.minimum(abs(y[1:]), abs(y[:-1]))
        calm = knee * np.sinh(CubicSpline(r, np.arcsinh(y / knee))(between))
        beyond = np.where(heights <= depth, np.maximum(beyond, abs(middles - calm)), beyond)
        require(
            beyond < _RINGING * np.maximum(depth, heights),
            f"near r = {{:g}} {part} jumps, or has too few points for a smooth curve; give a finer "
            "table, or describe steps as Layers.",
            r[:-1],
        )
    if r[0] > _LATE_START * r[-1]:
        message = f"the table begins at r = {r[0]:g}, and a parabola stands for it further in."
        warnings.warn(message, stacklevel=3)


@pytree
class Tabulated(Smooth):
    """A potential that is data: a cubic spline through `values` at the radii `r`.

    It is differentiable in r and in the values. With a collision of nuclei they are in fm and MeV.
    Negative values attract, and a negative imaginary part absorbs. The table must go on until the
    potential has died away, and must not hold the Coulomb potential.

    `spin_orbit` has the values that are multiplied by j(j + 1) - l(l + 1) - s(s + 1).

    Example:
        >>> r = np.arange(0, 12, 0.1)
        >>> print(f"{sj.Tabulated(r, -50 * np.exp(-r * r / 9))(3.0):.3f}")
        -18.394
    """

    def __init__(self, r: Numbers, values: Numbers, *, spin_orbit: Numbers | None = None) -> None:
        central = checked_curve(r, values)
        coupled = None if spin_orbit is None else checked_curve(r, spin_orbit, "spin_orbit")
        if not is_traced(central.values):
            require(central.values.any(), "the table's values are all 0; check its columns.")
            _check_shape(central)
        assign(self, function=central, parameters={}, spin_orbit=coupled, shapes=())

    @property
    def r(self) -> Float[np.ndarray, " points"]:
        """The table's radii."""
        return self.function.r.copy()  # type: ignore[attr-defined]

    @property
    def values(self) -> Inexact[Array, " points"]:
        """Its values at them."""
        return self.function.values.copy()  # type: ignore[attr-defined]


# A table with a fitted strength, and Woods-Saxon terms beside it.

STRENGTHS = ("N", "Nw")
NO_WELL = {"V": 0.0, "R": 1.0, "a": 1.0}  # stands for a real Woods-Saxon term that is absent


@dataclass(frozen=True)
class Scaled:
    """N Re(table) + i Nw Im(table), or i Nw table if that is real; and any Woods-Saxon terms.

    As the `is_spin_orbit` part, it is that table, if there is one, and Thomas's term.
    """

    table: Curve | None
    is_spin_orbit: bool = False

    def __call__(self, r: Array, **parameters: Array) -> Array:
        own = NO_WELL | {name: x for name, x in parameters.items() if name in WOODS_SAXON_NAMES}
        values = 0.0 if self.table is None else self.table(r)
        if self.is_spin_orbit:
            return values + (thomas_term(r, **own) if spin_orbit_formula(own) else 0 * r)
        total = parameters["N"] * jnp.real(values) + woods_saxon(r, **own)
        if "Nw" not in parameters:
            return total
        return total + 1j * parameters["Nw"] * (
            jnp.imag(values) if jnp.iscomplexobj(values) else values
        )


@pytree
class ScaledTable(Smooth):
    """A `Scaled` table with its parameters."""

    def parts_moved_by(self, name: str) -> tuple[Part, ...]:
        if name in STRENGTHS:
            return (Part.REAL,) if name == "N" else (Part.IMAGINARY,)
        return parts_moved_by(name, NO_WELL | self.parameters)

"""Elementary functions and complex numbers, in arithmetic that vectorises.

On a CPU, XLA calls the C library for each double-precision sine and arctangent, and guards each
complex division with branches. These versions vectorise, and are as accurate as their arguments.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from numpy.polynomial import Chebyshev, Polynomial

from stabjax.base.pytree import pytree

# Series in the square of the argument, good to rounding up to pi / 4 and to tan(pi / 8).
_COSINE = [(-1) ** n / math.factorial(2 * n) for n in range(9)]
_SINC = [(-1) ** n / math.factorial(2 * n + 1) for n in range(9)]
# Taylor's series needs 20 terms, and is economised to 11 as one of Chebyshev's polynomials.
_TAYLOR = Polynomial([(-1) ** n / (2 * n + 1) for n in range(24)])
_ECONOMISED = _TAYLOR.convert([0.0, math.tan(math.pi / 8) ** 2], Chebyshev).truncate(11)
_ARCTANGENT = [float(c.real) for c in _ECONOMISED.convert(kind=Polynomial).coef]


class Limits(NamedTuple):
    """The constants that depend on the precision."""

    # pi / 2 in three parts. The first has so few bits that its whole multiples are exact.
    quarter_turn: tuple[float, float, float]
    terms: int  # of the series of the cosine
    # Far below the rounding error of a denominator, so it changes only one that is exactly zero.
    off_the_pole: float
    tiny: float  # near the least number
    smallest_radius: float  # stands in for 0; what lies inside it changes no digit
    strongest: float  # a greater |q| r^2 is taken as this, since no wave enters such a wall


_DOUBLE = Limits(
    (1.5707963109016418, 1.5893254773528196e-08, 6.36831716351095e-25),
    9,
    1e-30,
    1e-300,
    1e-25,
    1e36,
)
_SINGLE = Limits(
    (1.5703125, 4.8351287841796875e-04, 3.139164786504813e-07), 5, 1e-9, 1e-36, 1e-9, 1e10
)


def limits(array: Array) -> Limits:
    return _SINGLE if jnp.finfo(jnp.result_type(array)).bits == 32 else _DOUBLE


def divide(numerator: Array | float, denominator: Array) -> Array:
    """A quotient of dimensionless numbers that stays finite at a pole."""
    denominator = denominator + limits(denominator).off_the_pole
    if not jnp.iscomplexobj(denominator):
        return numerator / denominator
    scale = 1 / (denominator.real**2 + denominator.imag**2)
    return numerator * lax.complex(denominator.real * scale, -denominator.imag * scale)


def cos_sinc_of_root(z: Array) -> tuple[Array, Array]:
    """cos(x) and sin(x) / x for x^2 = z, where |x| <= pi / 4. Both are smooth at z = 0."""
    return polynomial(_COSINE[: limits(z).terms], z), polynomial(_SINC[: limits(z).terms], z)


def cos_sin(x: Array) -> tuple[Array, Array]:
    """The cosine and sine of a real number."""
    turns = jnp.floor(x * (2 / math.pi) + 0.5)
    for part in limits(x).quarter_turn:
        x = x - turns * part
    x = jnp.clip(x, -1.0, 1.0)  # a huge x has no phase left, but must still give a unit vector
    cos, sinc = cos_sinc_of_root(x * x)
    quadrant = turns - 4 * jnp.floor(turns / 4)
    odd = (quadrant == 1) | (quadrant == 3)
    sign = jnp.where(quadrant >= 2, -1.0, 1.0)
    return sign * jnp.where(odd, -x * sinc, cos), sign * jnp.where(odd, cos, x * sinc)


def arctan_of_ratio(numerator: Array, denominator: Array | float) -> Array:
    """arctan(numerator / denominator), in (-pi/2, pi/2]."""
    rise, run = jnp.abs(numerator), jnp.abs(denominator)
    flat = rise <= math.tan(math.pi / 8) * run
    steep = run < math.tan(math.pi / 8) * rise
    x = jnp.where(flat, rise, jnp.where(steep, -run, rise - run)) / jnp.where(
        flat, run, jnp.where(steep, rise, rise + run)
    )
    angle = jnp.where(flat, 0.0, jnp.where(steep, math.pi / 2, math.pi / 4))
    angle = angle + x * polynomial(_ARCTANGENT, x * x)
    negative = ((numerator < 0) != (denominator < 0)) & (angle < math.pi / 2)
    return jnp.where(negative, 0.0 - angle, angle)


# Complex numbers as two real arrays, which vectorise where interleaved parts do not.
#
# The functions here take a real array as well, so that one kernel serves real and complex
# potentials.

Number = Any  # a real array or a Split


@pytree
class Split:
    real: Array
    imag: Array

    __array_priority__ = 1000  # so that an array on the left hands the operation over

    def __add__(self, other: Number) -> "Split":
        if isinstance(other, Split):
            return Split(self.real + other.real, self.imag + other.imag)
        return Split(self.real + other, self.imag)

    def __sub__(self, other: Number) -> "Split":
        if isinstance(other, Split):
            return Split(self.real - other.real, self.imag - other.imag)
        return Split(self.real - other, self.imag)

    def __mul__(self, other: Number) -> "Split":
        if isinstance(other, Split):
            return Split(
                self.real * other.real - self.imag * other.imag,
                self.real * other.imag + self.imag * other.real,
            )
        return Split(self.real * other, self.imag * other)

    __radd__, __rmul__ = __add__, __mul__

    def __getitem__(self, index: Any) -> "Split":
        return Split(self.real[index], self.imag[index])

    def conj(self) -> "Split":
        return Split(self.real, -self.imag)


def split(array: Any) -> Number:
    return Split(array.real, array.imag) if jnp.iscomplexobj(array) else array


def joined(number: Number) -> Array:
    if not isinstance(number, Split):
        return number
    return lax.complex(*jnp.broadcast_arrays(number.real, number.imag))


def size(number: Number) -> Array:
    """Within a factor of sqrt(2) of the modulus, without a root."""
    return abs(number.real) + abs(number.imag) if isinstance(number, Split) else abs(number)


def wronskian(first: Any, second: Any) -> Any:
    """Of two waves, each of which begins with its value and its slope."""
    return first[1] * second[0] - first[0] * second[1]


def where(condition: Array, if_true: Number, if_false: Number) -> Number:
    if not isinstance(if_true, Split):
        return jnp.where(condition, if_true, if_false)
    real = jnp.where(condition, if_true.real, if_false.real)
    return Split(real, jnp.where(condition, if_true.imag, if_false.imag))


def polynomial(coefficients: Sequence[Any], z: Number) -> Number:
    """The sum of coefficients[n] z^n, for real coefficients.

    A complex z is a root of z^2 = 2 Re(z) z - |z|^2. Horner's rule with that in place of the
    complex product needs half the work (Knuth, The Art of Computer Programming 2, 4.6.4).
    """
    if not isinstance(z, Split):
        total = coefficients[-1]
        for coefficient in coefficients[-2::-1]:
            total = total * z + coefficient
        return total
    twice_real, square = z.real + z.real, z.real * z.real + z.imag * z.imag
    slope, offset = coefficients[-1], coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        slope, offset = offset + twice_real * slope, coefficient - square * slope
    return Split(slope * z.real + offset, slope * z.imag)

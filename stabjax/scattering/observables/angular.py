"""What is measured at an angle: the amplitude, the cross section and the analysing power.

A detector's angular resolution: the mean of the cross section under a Gaussian in the angle.

The mean is a sum over a few angles near each nominal one. They are the nodes of Gauss's rule for
the Gaussian times Rutherford's cross section, so what is summed is the ratio to that, which is
smooth even where the cross section is steep.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float
from numpy.polynomial.chebyshev import chebinterpolate, chebval
from numpy.polynomial.legendre import leggauss

from stabjax.base.checks import MAX_LAYER_WAVES, InputError, Numbers, finite, is_traced, require
from stabjax.base.pytree import pytree, static
from stabjax.scattering.collision import Collision
from stabjax.scattering.observables.partial import PartialWaves
from stabjax.scattering.solvers import distant
from stabjax.scattering.solvers.coulomb import coulomb_phases
from stabjax.scattering.solvers.grid.survey import SMALLEST_SHIFT
from stabjax.scattering.solvers.grid.trials import Quantity, at_most, highest_summed, share_allowed
from stabjax.scattering.solvers.mesh import Grid
from stabjax.scattering.solvers.waves import Channels, Field, Waves, WaveTable

Angles = Float[np.ndarray, " angles"]
Table = Float[np.ndarray, "angles nodes"]
Resolution = float | Angles | None  # a full width at half maximum, in centre-of-mass degrees

FWHM = np.sqrt(8 * np.log(2))  # in standard deviations
WIDEST = 90.0  # degrees
# The Gaussian is cut off at so many standard deviations, which leaves out 6e-7 of it.
_REACH = 5.0
# Rutherford's cross section has no finite mean under a whole Gaussian, and no detector looks into
# the beam. So it is cut off sooner, on both sides, at this share of the way there.
_TOWARDS_THE_BEAM = 2 / 3
# A cut within so many standard deviations is felt: it leaves out 0.3% of the Gaussian.
_FELT = 3.0
_SIZES = (6, 8, 12, 16, 24, 32, 48, 64, 96, 128)  # of a rule; few, so that programs are shared
_ERROR = 1e-6  # of a rule, on the fastest oscillation that the waves can give

# Functions of the scattering angle. They are plain arithmetic, so that known angles need no
# program, and traced ones have derivatives.

_LARGEST_KEPT = 2**18  # numbers in a table


def as_resolution(given: Numbers | None, angles: Numbers) -> Resolution:
    """One width, or one for each angle. None where all are 0."""
    if given is None:
        return None
    if is_traced((given, angles)):
        raise InputError("a resolution and its angles choose a quadrature, so cannot be traced.")
    widths = finite("resolution", given)
    require(
        (widths >= 0) & (widths <= WIDEST),
        f"resolution is a full width in degrees, from 0 to {WIDEST:g}, but one is {{:g}}.",
        widths,
    )
    require(
        widths.shape in ((), np.shape(angles)),
        f"resolution has shape {widths.shape}; give one width, or one for each angle.",
    )
    if not widths.any():
        return None
    return float(widths.flat[0]) if np.ptp(widths) == 0 else widths


def _cuts(angles: Angles, sigmas: Angles, charged: bool, identical: bool) -> Angles:
    """In standard deviations."""
    to_the_beam = np.minimum(angles, 180 - angles) if identical else angles
    return np.minimum(
        _REACH, _TOWARDS_THE_BEAM * to_the_beam / sigmas if charged else np.inf + sigmas
    )


def _sigmas(angles: Angles, resolution: float | Angles) -> Angles:
    return np.maximum(np.ravel(resolution) / FWHM, 1e-9) + 0 * angles


def nears_the_beam(angles: Angles, resolution: float | Angles, identical: bool) -> np.ndarray:
    """For a charged pair, the angles whose mean depends on where the Gaussian is cut off."""
    return _cuts(angles, _sigmas(angles, resolution), True, identical) < _FELT


def quadrature(
    angles: Angles, resolution: float | Angles, lmax: int, eta: float, identical: bool
) -> tuple[Table, Table]:
    """Angles in degrees, and the weights that make the mean of a cross section at them."""
    sigmas = _sigmas(angles, resolution)
    # A product of two waves oscillates as fast as both together. Coulomb's have l near this.
    to_the_beam = np.minimum(angles, 180 - angles) if identical else angles
    coulomb = abs(eta) / np.tan(np.radians(to_the_beam) / 2) if eta else 0 * angles
    fastest = np.maximum(lmax, coulomb) + np.maximum(lmax, coulomb * identical)
    size = _size_for(float(np.max(fastest * np.radians(sigmas))))
    return _rule(angles.tobytes(), sigmas.tobytes(), size, bool(eta), identical)


def _size_for(frequency: float) -> int:
    """Gauss and Hermite's rule of n nodes misses cos(w x) by n! w^(2n) / (2n)!."""

    def log_error(n: int) -> float:
        return 2 * n * np.log(frequency + 1e-300) - np.log(np.arange(n + 1, 2 * n + 1)).sum()

    return next((n for n in _SIZES if log_error(n) < np.log(_ERROR)), _SIZES[-1])


@lru_cache(maxsize=16)  # the trials of a grid ask for the same ones again
def _rule(
    of_angles: bytes, of_sigmas: bytes, size: int, charged: bool, identical: bool
) -> tuple[Table, Table]:
    angles, sigmas = np.frombuffer(of_angles), np.frombuffer(of_sigmas)
    cuts = _cuts(angles, sigmas, charged, identical)[:, None]

    def degrees(shares: Table) -> Table:
        return angles[:, None] + sigmas[:, None] * cuts * shares

    def steepness(shares: Table) -> Table:
        half = np.radians(degrees(shares)) / 2
        if not charged:
            return np.ones(half.shape)
        return np.sin(half) ** -4 + (np.cos(half) ** -4 if identical else 0.0)

    fine, widths = leggauss(2 * size + 40)
    gaussian = widths * np.exp(-((cuts * fine) ** 2) / 2)
    masses = gaussian / gaussian.sum(axis=1, keepdims=True) * steepness(fine)
    nodes, weights = _gauss(fine, masses, size)
    return degrees(nodes), weights / steepness(nodes)


def _gauss(x: np.ndarray, masses: Table, size: int) -> tuple[Table, Table]:
    """Gauss's rule for each row of masses at `x`, by Golub and Welsch (Math. Comp. 23, 221).

    The recurrence of the orthonormal polynomials makes a matrix whose eigenvalues are the nodes.
    """
    total = masses.sum(axis=1, keepdims=True)
    jacobi = np.zeros((len(masses), size + 1, size + 1))
    last, this = 0 * masses, np.sqrt(masses / total)
    for n in range(size):
        jacobi[:, n, n] = np.sum(x * this**2, axis=1)
        following = (x - jacobi[:, n, n, None]) * this - jacobi[:, n, n - 1, None] * last
        jacobi[:, n + 1, n] = np.linalg.norm(following, axis=1)
        last, this = this, following / jacobi[:, n + 1, n, None]
    nodes, vectors = np.linalg.eigh(jacobi[:, :size, :size])
    return nodes, total * vectors[:, 0] ** 2


def _cos_sin(theta: Any) -> tuple[Any, Any]:
    turn = np.e ** (1j * theta)
    return turn.real, turn.imag


def legendre(theta: Any, count: int, order: int = 0) -> Any:
    """sin(theta)^m times the m-th derivative of P_l, with a row for each l below `count`."""
    if is_traced(theta):
        return _scanned(theta, count, order)
    tabulate = _tabulated if count * len(theta) < _LARGEST_KEPT else _tabulated.__wrapped__
    return tabulate(theta.tobytes(), count, order)


@lru_cache(maxsize=16)  # the trials of a grid ask for the same ones again
def _tabulated(of_theta: bytes, count: int, order: int) -> np.ndarray:
    ascend, pair = _recurrence(np.frombuffer(of_theta), order)
    rows = np.zeros((count, len(pair[0])))
    for l in range(order, count):
        pair, rows[l] = ascend(pair, l)
    return rows


@partial(jax.jit, static_argnums=(1, 2))
def _scanned(theta: Array, count: int, order: int) -> Array:
    rows = lax.scan(*_recurrence(theta, order), np.arange(order, count, dtype=float))[1]
    return jnp.pad(rows, ((order, 0), (0, 0)))[:count]


def _recurrence(theta: Any, order: int) -> tuple[Callable[..., Any], tuple[Any, Any]]:
    """A step from the functions at l - 1 and l to the next pair, and the pair at l = `order`."""
    cos, sin = _cos_sin(theta)

    def ascend(pair: tuple[Any, Any], l: Any) -> tuple[tuple[Any, Any], Any]:
        lower, this = pair
        return (this, ((2 * l + 1) * cos * this - (l + order) * lower) / (l + 1 - order)), this

    return ascend, (0 * cos, math.prod(range(1, 2 * order, 2)) * sin**order)


# The amplitudes of a projectile with spin on a target without, and what follows from them.
#
# Each amplitude is the sum over l of exp(2i sigma_l) / 2ik, times a Legendre function of some
# order, times a combination of that l's S - 1. For spin 1/2 they are A, which keeps the spin, and
# B, which flips it. For spin 1 they are the five elements of the matrix between spin states along
# the beam: A = M(0, 0), B = M(1, 1), C = M(1, 0), D = M(0, 1) and E = M(-1, 1), up to signs.


class Amplitude(NamedTuple):
    order: int  # of its Legendre functions. At 0 the spin is kept, and Coulomb's amplitude adds.
    weight: float  # of its square in the unpolarised cross section
    combination: np.ndarray  # with the axes (l, j)


@lru_cache(maxsize=32)
def spin_amplitudes(channels: Channels) -> list[Amplitude]:
    l = np.arange(channels.lmax + 1.0)
    one, pairs = np.ones_like(l), np.maximum(l * (l + 1), 1.0)
    terms: list[tuple[int, float, Any]]
    if channels.spin == 0:
        terms = [(0, 1.0, [2 * l + 1])]
    elif channels.spin == 0.5:
        terms = [(0, 1.0, [l, l + 1]), (1, 1.0, [-one, one])]
    else:
        terms = [
            (0, 1 / 3, [l, 0 * l, l + 1]),
            (0, 2 / 3, np.array([l - 1, 2 * l + 1, l + 2]) / 2),
            (1, 2 / 3, np.array([-one, 0 * l, one]) / 2**0.5),
            (1, 2 / 3, np.array([1 - l**2, -2 * l - 1, l * (l + 2)]) / (2**0.5 * pairs)),
            (2, 2 / 3, np.array([l + 1, -2 * l - 1, l]) / (2 * pairs)),
        ]
    exist = channels.exist.reshape(channels.shape)
    return [Amplitude(order, weight, np.transpose(by_j) * exist) for order, weight, by_j in terms]


def asymmetry(f: list[Any]) -> Any:
    """A_y times the cross section, with y along k_in x k_out (the Madison convention)."""
    if len(f) == 2:
        return 2 * (f[0] * f[1].conj()).imag
    a, b, c, d, e = f
    return 8**0.5 / 3 * (a * c.conj() + b * d.conj() + d * e.conj()).imag


# The amplitude of the waves that pass outside the mesh, under a long-range force.
#
# Their shifts are tiny, so they add up linearly, but under 1 / r^4 the sum converges only as 1 / l.
# It is faded out smoothly, and what the fading leaves is an integral over l, with P_l as J_0.

_FEWEST_WAVES = 2048
_LOG_STEP = 0.04  # of the integral over l
# Beyond l theta of this, J_0 oscillates too fast to add anything.
_LAST_PHASE = 30.0
_J0_ANGLES = np.pi / 2 * (np.arange(24) + 0.5) / 24  # J_0(x) is the mean of cos(x sin t)
_J0_DEGREE = 44  # of the series, which is then good to rounding


@cache
def _faded_bessel() -> np.ndarray:
    """J_0(x), faded out before the last phase, as Chebyshev's series in 2 (x / last)^2 - 1."""

    def faded(variable: np.ndarray) -> np.ndarray:
        share = np.sqrt((variable + 1) / 2)
        bessel = np.cos(_LAST_PHASE * share[:, None] * np.sin(_J0_ANGLES)).mean(axis=-1)
        return bessel * np.exp(-((2.2 * share) ** 4))

    return chebinterpolate(faded, _J0_DEGREE)


def passing_waves(field: Field, outer: float, lmax: int, theta: Any) -> Any:
    """The matrix from q at the distant nodes to the amplitude of all l above `lmax`."""
    count = max(_FEWEST_WAVES, 4 * (lmax + 1))

    def summed(l: np.ndarray) -> np.ndarray:
        return distant.fade(np.log((l + 0.5) / count) / np.log(distant.WINDOW) + 1)

    l = np.arange(lmax + 1, count)
    weights = (2 * l + 1) * summed(l) * np.exp(2j * coulomb_phases(field.eta, count)[l]) / field.k
    terms = distant.turns(field, outer, l).T * weights
    functions = legendre(theta, count)[lmax + 1 :]
    matrix = terms.real @ functions + 1j * (terms.imag @ functions)
    if field.eta:  # at angles so small that the rest would count, Rutherford's amplitude is all
        return matrix

    first, last = count / distant.WINDOW, distant.highest_wave(field, outer)
    order = np.exp(np.arange(np.log(first), np.log(last), _LOG_STEP))  # l + 1/2
    weights = 2 * order**2 * _LOG_STEP * (1 - summed(order - 0.5)) / field.k
    share = (order[:, None] * theta / _LAST_PHASE).clip(max=1.0)
    bessel = chebval(2 * share**2 - 1, _faded_bessel())
    return matrix + (distant.turns(field, outer, order - 0.5).T * weights) @ bessel


AMPLITUDE, CROSS_SECTION, ANALYZING_POWER = "amplitude", "cross_section", "analyzing_power"
# Where a grid is tried when the angles that it will serve are not known, and how far down.
ALL_ANGLES, DEEPEST_FALL = np.arange(2.5, 180, 5), 1e-12


@pytree
class Detector:
    """All of a measurement that does not depend on the potential.

    With a resolution, the angles are the nodes of its quadrature. For identical particles, each
    angle's supplement follows the angles themselves.
    """

    functions: tuple[Float[Array, "waves angles"], ...]  # Legendre's, of each order
    weights: Complex[Array, " waves"]  # exp(2i sigma_l) / 2ik
    known: Complex[Array, " angles"]  # Coulomb's amplitude, and that of a distant tail
    passing: Complex[Array, "nodes angles"] | None  # from a distant potential to its amplitude
    scale: Float[np.ndarray, " measured"]  # from |f|^2 to what is measured
    exchange: Any  # None for distinguishable particles
    averaging: Float[np.ndarray, "measured nodes"] | None  # the quadrature's weights
    channels: Channels = static()
    measures: str = static()

    def __call__(self, waves: Waves | WaveTable) -> Any:
        terms, f = spin_amplitudes(self.channels), self._amplitudes(waves)
        if self.measures == AMPLITUDE:
            return sum(t.weight * one for t, one in zip(terms, f, strict=True) if t.order == 0)
        square = sum(t.weight * _square(one) for t, one in zip(terms, f, strict=True))
        if self.measures == ANALYZING_POWER:
            counted = self._mean(square)
            return (
                self._mean(asymmetry(f)) / (counted + 1e-300) if self.channels.spin else 0 * counted
            )
        square = square if self.exchange is None else _mixed(f[0], self.exchange)
        return self.scale * self._mean(square)

    def _mean(self, values: Any) -> Any:
        if self.averaging is None:
            return values
        return (values.reshape(*values.shape[:-1], *self.averaging.shape) * self.averaging).sum(-1)

    def _amplitudes(self, waves: Waves | WaveTable) -> list[Any]:
        scattered, known = waves.scattered, self.known
        scattered = scattered.reshape(*scattered.shape[:-1], *self.channels.shape)
        if self.passing is not None and waves.distant is not None:
            known = known + waves.distant @ self.passing
        amplitudes = []
        for order, _, combination in spin_amplitudes(self.channels):
            terms = self.weights * sum(
                scattered[..., j] * row for j, row in enumerate(combination.T)
            )
            summed = terms.real @ self.functions[order] + 1j * (terms.imag @ self.functions[order])
            amplitudes.append(summed if order else summed + known)
        return amplitudes


def _square(f: Any) -> Any:
    return f.real**2 + f.imag**2


def _mixed(f: Any, exchange: Any) -> Any:
    """The cross section of identical particles, from f at the angles and at their supplements."""
    half = f.shape[-1] // 2
    direct, crossed = f[..., :half], f[..., half:]
    return (1 + exchange) / 2 * _square(direct + crossed) + (1 - exchange) / 2 * _square(
        direct - crossed
    )


def check_angles(angles: Numbers, charged: bool, identical: bool = False) -> Any:
    angles = finite("angles", angles)
    inside = (angles >= 0) & (angles <= 180)
    require(inside, "angles are degrees from 0 to 180, but one is {:g}.", angles)
    if charged:
        require(angles > 0, "Coulomb scattering is infinite at 0 degrees; leave that angle out.")
    if charged and identical:
        message = "identical charges recoil infinitely often at 180 degrees; leave that angle out."
        require(angles < 180, message)
    return angles


def require_spin(collision: Collision | None) -> None:
    if collision is not None and collision.spin == 0:
        raise InputError(
            f"{collision.projectile} has no spin, and so no analysing power; check its name."
        )


@dataclass(frozen=True)
class Angular(Quantity):
    """At centre-of-mass degrees. A `ratio` is to Rutherford's cross section, or to Mott's.

    That is taken at the nominal angle, also where the cross section is averaged over a resolution.
    """

    measures: str
    angles: Any
    ratio: bool = False
    deepest: float = 0.0  # smaller values than this share of the largest converge as if they had it
    resolution: Resolution = None

    @property
    def lengths(self) -> int:
        return {AMPLITUDE: 1, CROSS_SECTION: 2, ANALYZING_POWER: 0}[self.measures]

    def shape(self, channels: Channels) -> tuple[int, ...]:
        return jnp.shape(finite("angles", self.angles))

    def for_trials(self) -> list[Quantity]:
        if is_traced(self.angles):
            return [replace(self, angles=ALL_ANGLES, deepest=DEEPEST_FALL, resolution=None)]
        # An angle that happens to converge early says little, so the waves must converge too.
        return [self, PartialWaves(None, as_phase=False)]

    def reading(self, field: Field, grid: Grid, channels: Channels) -> Detector:
        require(
            bool(field.eta) or not self.ratio,
            "a ratio to Rutherford needs a charged projectile and target.",
        )
        exchanges = bool(field.exchange) and self.measures == CROSS_SECTION
        angles = check_angles(self.angles, bool(field.eta), exchanges).ravel()
        count, lmax = channels.lmax + 1, highest_summed(grid, channels)

        def coulomb(degrees: Any) -> tuple[Any, Any]:
            """The angles in radians, with any supplements, and the amplitude of point charges."""
            if exchanges:
                degrees = (np.array([[0.0], [180.0]]) + np.array([[1.0], [-1.0]]) * degrees).ravel()
            theta = degrees * (np.pi / 180)
            if not field.eta:
                return theta, 0j * theta
            half = _cos_sin(theta / 2)[1] ** 2
            turn = np.exp(2j * phases[0]) * half ** (-1j * field.eta)
            return theta, turn * (-field.eta / (2 * field.k * half))

        phases = coulomb_phases(field.eta, count) if field.eta else np.zeros(count)
        (theta, known), averaging = coulomb(angles), None
        scale = field.area_scale * np.ones(angles.shape)
        if self.ratio:
            scale = 1 / (_mixed(known, field.exchange) if exchanges else _square(known))
        if (widths := as_resolution(self.resolution, self.angles)) is not None:
            nodes, averaging = quadrature(np.asarray(angles), widths, count, field.eta, exchanges)
            theta, known = coulomb(angles := nodes.ravel())
        require(
            count * len(angles) <= MAX_LAYER_WAVES,
            f"angles times waves may be {MAX_LAYER_WAVES:,} at most; use fewer angles at a time.",
        )

        passing, layout = None, grid.layout
        if layout and (layout.distant_tail or layout.distant_potential):
            passing = passing_waves(field, layout.outer, lmax, abs(theta))
            known = known + field.of_tails(distant.nodes(layout.outer)) @ passing
        return Detector(
            tuple(legendre(theta, count, order) for order in range(channels.shape[1])),
            np.exp(2j * phases) * (np.arange(count) <= lmax) / (2j * field.k),
            known,
            passing if layout and layout.distant_potential else None,
            scale,
            np.float64(field.exchange) if exchanges else None,
            averaging,
            channels,
            self.measures,
        )

    def allowed(self, values: np.ndarray, tolerance: float) -> np.ndarray | float:
        share = share_allowed(tolerance) / 2
        if self.measures == ANALYZING_POWER:
            return share / 2
        sizes = abs(values) ** (2 / self.lengths)
        sizes = np.maximum(sizes, self.deepest * sizes.max(axis=1, keepdims=True, initial=0.0))
        return share * self.lengths / 2 * sizes ** (self.lengths / 2) + SMALLEST_SHIFT

    def describe(self, error: float, value: complex) -> str:
        if self.measures == ANALYZING_POWER:
            return f"analysing powers may be off by {at_most(error)}"
        name = "an amplitude" if self.measures == AMPLITUDE else "a cross section"
        share = at_most(100 * error / (abs(value) + 1e-300))
        return f"{name} of {abs(value):.1g} may be off by {share}%"

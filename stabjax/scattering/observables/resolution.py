"""A detector's angular resolution: the mean of the cross section under a Gaussian in the angle.

The mean is a sum over a few angles near each nominal one. They are the nodes of Gauss's rule for
the Gaussian times Rutherford's cross section, so what is summed is the ratio to that, which is
smooth even where the cross section is steep.
"""

from functools import lru_cache

import numpy as np
from jaxtyping import Float
from numpy.polynomial.legendre import leggauss

from stabjax.base.checks import InputError, Numbers, finite, is_traced, require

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

"""The amplitudes of a projectile with spin on a target without, and what follows from them.

Each amplitude is the sum over l of exp(2i sigma_l) / 2ik, times a Legendre function of some order,
times a combination of that l's S - 1. For spin 1/2 they are A, which keeps the spin, and B, which
flips it. For spin 1 they are the five elements of the matrix between spin states along the beam:
A = M(0, 0), B = M(1, 1), C = M(1, 0), D = M(0, 1) and E = M(-1, 1), up to signs.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from stabjax.scattering.solvers.waves import Channels


class Amplitude(NamedTuple):
    order: int  # of its Legendre functions. At 0 the spin is kept, and Coulomb's amplitude adds.
    weight: float  # of its square in the unpolarised cross section
    combination: np.ndarray  # with the axes (l, j)


@lru_cache(maxsize=32)
def amplitudes(channels: Channels) -> list[Amplitude]:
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

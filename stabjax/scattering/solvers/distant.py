"""The far part of a long-range potential, such as 1 / r^4, which no mesh reaches.

A window fades the potential out over the outer two thirds of the mesh. What it removes is weak, and
smooth beside a wavelength, so it only turns each wave's phase, by the first order of WKB:

    Delta_l = -1 / (2k) times the integral of q(r) r dt,    along r = eta / k + c cosh(t),

the classical orbit, with (k c)^2 = eta^2 + (l + 1/2)^2. This holds for every l, also for those that
pass outside the mesh, which add up to much of the forward amplitude.
"""

import math
from functools import lru_cache

import numpy as np

from stabjax.scattering.solvers.waves import Field

REACH = 4  # nodes on each side of a point
_OFFSETS = np.arange(1 - REACH, REACH + 1)
# Row n holds the coefficients of x^n in the polynomial of each node.
_POLYNOMIALS = np.linalg.inv(np.vander(_OFFSETS.astype(float), increasing=True))

WINDOW = 3.0  # its outer radius over its inner one
_SHARPNESS = 4.0  # erfc of this is what the window leaves out at each end: 1e-8
# The potential is sampled this far, where r^-4 has 1e-7 of its forward amplitude left.
_LOG_RANGE = math.log(1e7)
_LOG_STEP = 0.1
_REFINEMENT = 5  # the window needs finer steps than the potential does
_ORBIT_STEP = 0.02


def stencils(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes around each x and their weights, on a new last axis."""
    below = np.floor(x)
    weights = np.vander(x - below, 2 * REACH, increasing=True) @ _POLYNOMIALS
    return below.astype(int)[:, None] + _OFFSETS, weights


def shared_out(x: np.ndarray, amounts: np.ndarray, count: int) -> np.ndarray:
    """Weights at the nodes 0..count - 1 that sum a smooth function as `amounts` at `x` would."""
    nodes, weights = stencils(x)
    kept = (nodes >= 0) & (nodes < count)
    return np.bincount(nodes[kept], (weights * amounts[:, None])[kept], count)


def fade(share: np.ndarray) -> np.ndarray:
    """Falls from 1 to 0 as `share` goes from 0 to 1, with no edge that could reflect a wave."""
    return np.vectorize(math.erfc)(_SHARPNESS * (2 * share - 1)) / 2


def window(r: np.ndarray, outer: float) -> np.ndarray:
    """The share of the potential that stays on a mesh."""
    return fade(1 + np.log(r / outer) / math.log(WINDOW))


def nodes(outer: float) -> np.ndarray:
    """Where the potential is sampled."""
    steps = np.arange(-REACH, round(_LOG_RANGE / _LOG_STEP))
    return outer / WINDOW * np.exp(_LOG_STEP * steps)


def highest_wave(field: Field, outer: float) -> float:
    """The l that passes at the last node."""
    return field.k * nodes(outer)[-1]


def turns(field: Field, outer: float, l: np.ndarray) -> np.ndarray:
    """The matrix from q at the `nodes` to Delta at each `l`, which need not be whole."""
    least, table = _turns_by_orbit(field.k, field.eta, outer)
    closest = np.hypot(field.eta, l + 0.5) / field.k
    places, weights = stencils(np.log(closest / least) / (_LOG_STEP / _REFINEMENT))
    return np.einsum("ln,lnq->lq", weights, table[np.minimum(places, len(table) - 1)])


@lru_cache(maxsize=8)
def _turns_by_orbit(k: float, eta: float, outer: float) -> tuple[float, np.ndarray]:
    """The least c of a table that is even in log c, and the table: Delta for q at each node."""
    step, samples = _LOG_STEP / _REFINEMENT, nodes(outer)
    least = 0.5 / k * math.exp(-(REACH + 1) * step)
    c = least * np.exp(step * np.arange(math.log(samples[-1] / least) / step))
    r = np.clip(eta / k + c, samples[REACH], samples[-REACH - 1])
    places, weights = stencils(np.log(r / samples[0]) / _LOG_STEP + 1e-12)
    integrand = np.zeros((len(c), len(samples)))
    outside = (1 - window(r, outer)) * r * (r == eta / k + c)
    np.put_along_axis(integrand, places, weights * outside[:, None], axis=1)

    # In log c, every orbit has the same shape, so one set of weights serves them all.
    t = _ORBIT_STEP * (np.arange(len(c) * step / _ORBIT_STEP) + 0.5)
    along = shared_out(np.log(np.cosh(t)) / step + REACH, np.full(len(t), _ORBIT_STEP), len(c))
    ahead = np.arange(len(c)) - np.arange(len(c))[:, None] + REACH
    orbits = np.where(ahead >= 0, along[np.clip(ahead, 0, len(c) - 1)], 0.0)
    return least, orbits @ integrand / (-2 * k)

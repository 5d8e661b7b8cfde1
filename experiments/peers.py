"""What one would write without stabjax, for layered wells: SciPy, Numba and a global search."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
from common import CORES, RADIUS, VALUES
from scipy.optimize import differential_evolution, least_squares
from scipy.special import spherical_jn, spherical_yn

Kernel = Callable[[np.ndarray, np.ndarray, float, int], np.ndarray]


def scipy_shifts(radii: np.ndarray, values: np.ndarray, k: float, lmax: int) -> np.ndarray:
    """The paper's matching, vectorised. Slopes come from the next order, not from a second call."""
    orders = np.arange(lmax + 2)

    def solution(bessel: Callable, kappa: np.ndarray, r: np.ndarray) -> tuple[np.ndarray, ...]:
        table = bessel(orders, kappa * r)
        return table[:, :-1], -kappa * table[:, 1:]  # the slope less l / r, which cancels

    kappas = np.sqrt(k * k - np.pad(values, ((0, 0), (0, 1)))).T[..., None]
    mixing = None
    for r, inside, outside in zip(radii.T[..., None] + 1e-6, kappas, kappas[1:], strict=False):
        u, du = solution(spherical_jn, inside, r)
        if mixing is not None:
            n, dn = solution(spherical_yn, inside, r)
            u, du = u + mixing * n, du + mixing * dn
        (j, dj), (n, dn) = solution(spherical_jn, outside, r), solution(spherical_yn, outside, r)
        with np.errstate(all="ignore"):
            mixing = np.nan_to_num((du * j - u * dj) / (u * dn - du * n))
    return -np.arctan(mixing)


def threaded(kernel: Kernel) -> Kernel:
    """SciPy's functions release the interpreter's lock, so threads can share a batch."""
    pool = ThreadPoolExecutor(CORES)

    def run(radii: np.ndarray, values: np.ndarray, k: float, lmax: int) -> np.ndarray:
        if len(radii) < 32:
            return kernel(radii, values, k, lmax)
        parts = zip(np.array_split(radii, CORES), np.array_split(values, CORES), strict=True)
        return np.concatenate(list(pool.map(lambda part: kernel(*part, k, lmax), parts)))

    return run


@numba.njit(fastmath=True, error_model="numpy", inline="always")
def _bessel(x: float, j: np.ndarray, n: np.ndarray) -> None:
    """Riccati-Bessel functions: n upward; j upward while it oscillates, and otherwise downward."""
    top, inverse, sin, cos = len(j) - 1, 1 / x, math.sin(x), math.cos(x)
    n[0], n[1] = -cos, -cos * inverse - sin
    for l in range(1, top):
        n[l + 1] = (2 * l + 1) * inverse * n[l] - n[l - 1]
    if x > top:
        j[0], j[1] = sin, sin * inverse - cos
        for l in range(1, top):
            j[l + 1] = (2 * l + 1) * inverse * j[l] - j[l - 1]
        return
    above, this = 0.0, 1e-280
    for l in range(top + 10 + int(8 * x ** (1 / 3)), 0, -1):
        above, this = this, (2 * l + 1) * inverse * this - above
        if l <= top + 1:
            j[l - 1] = this
    scale = 1 / (j[1] * n[0] - j[0] * n[1])
    for l in range(top + 1):
        j[l] *= scale


@numba.njit(fastmath=True, error_model="numpy", parallel=True)
def numba_shifts(radii: np.ndarray, values: np.ndarray, k: float, lmax: int) -> np.ndarray:
    count, layers = radii.shape
    delta = np.empty((count, lmax + 1))
    for block in numba.prange((count + 15) // 16):
        j0, n0, j1, n1 = (
            np.empty(lmax + 2),
            np.empty(lmax + 2),
            np.empty(lmax + 2),
            np.empty(lmax + 2),
        )
        for row in range(16 * block, min(count, 16 * block + 16)):
            mixing = delta[row]
            mixing[:] = 0.0
            for i in range(layers):
                r = max(radii[row, i], 1e-3)
                inside = math.sqrt(k * k - values[row, i])
                outside = math.sqrt(k * k - values[row, i + 1]) if i + 1 < layers else k
                _bessel(inside * r, j0, n0)
                _bessel(outside * r, j1, n1)
                for l in range(lmax + 1):
                    u = j0[l] + mixing[l] * n0[l]
                    du = -inside * (j0[l + 1] + mixing[l] * n0[l + 1])
                    mixing[l] = -(du * j1[l] + u * outside * j1[l + 1]) / (
                        u * outside * n1[l + 1] + du * n1[l]
                    )
            for l in range(lmax + 1):
                mixing[l] = -math.atan(mixing[l])
    return delta


def evolve(
    kernel: Kernel, delta: np.ndarray, k: float, layers: int, seed: int, generations: int = 1000
) -> tuple[np.ndarray, np.ndarray]:
    """One run of `differential_evolution`, stopped at Phi < 1e-3 and polished by least squares."""

    def residuals(points: np.ndarray) -> np.ndarray:
        radii, values = np.sort(points[:layers].T), np.ascontiguousarray(points[layers:].T)
        excess = kernel(np.ascontiguousarray(radii), values, k, len(delta) - 1) - delta
        return excess - np.pi * np.round(excess / np.pi)

    bounds = [(0.0, RADIUS)] * layers + [VALUES] * layers
    found = differential_evolution(
        lambda points: np.sum(residuals(points) ** 2, axis=1) / (delta @ delta),
        bounds,
        rng=seed,
        maxiter=generations,
        vectorized=True,
        updating="deferred",
        polish=False,
        callback=lambda intermediate_result: intermediate_result.fun < 1e-3,
    )
    box = tuple(np.transpose(bounds))
    point = least_squares(lambda x: residuals(x[:, None])[0], found.x, bounds=box).x
    return np.sort(point[:layers]), point[layers:]

"""Time Woods-Saxon cross sections beside a threaded Numba Numerov code of equal accuracy."""

import math
from functools import partial

import common
import mpmath
import numba
import numpy as np
import pandas as pd
from optical import BOX, CHARGE
from scipy.special import eval_legendre, loggamma

import stabjax as sj

COLLISION = sj.Collision("alpha", "40Ca", 104.0)
ANGLES = np.linspace(5, 80, 112)


@numba.njit(fastmath=True, error_model="numpy", parallel=True)
def _last_ratio(
    table: np.ndarray, r: np.ndarray, known: np.ndarray, scale: float, waves: int
) -> np.ndarray:
    """u at the last node over u at the one before. The inner loop, over waves, vectorises."""
    result = np.empty((len(table), waves), np.complex128)
    step2 = r[0] ** 2 / 12
    barrier = np.arange(waves) * (np.arange(waves) + 1.0) / 12
    for row in numba.prange(len(table)):
        depth, radius, edge, absorption, radius_w, edge_w = table[row]
        # 1 / (the ratio of neighbouring w), where w = (1 - T) u
        back_re, back_im = np.zeros(waves), np.zeros(waves)
        back_re[1] = -0.2  # the p wave's T u is not 0 at the origin
        before = this = 0j
        for n in range(len(r)):
            well = depth / (1 + math.exp((r[n] - radius) / edge))
            loss = absorption / (1 + math.exp((r[n] - radius_w) / edge_w))
            before, this = this, 1 - step2 * (known[n] - complex(well, loss) / scale)
            if n == len(r) - 1:
                break
            real, imag, inverse = this.real, this.imag, 1.0 / (n + 1) ** 2
            for l in range(min(waves, 2 * n + 3)):
                x = real - barrier[l] * inverse
                size = 12 / (x * x + imag * imag)
                a, b = x * size - 10 - back_re[l], -imag * size - back_im[l]
                size = 1 / (a * a + b * b)
                back_re[l], back_im[l] = a * size, -b * size
        for l in range(waves):
            gauge = (before - barrier[l] / (len(r) - 1) ** 2) / (this - barrier[l] / len(r) ** 2)
            result[row, l] = gauge / complex(back_re[l], back_im[l])
    return result


class Numerov:
    """The textbook method. Its Coulomb functions and Legendre table are made once, untimed."""

    def __init__(self, radius: float, steps: int, lmax: int) -> None:
        k, eta, edge = COLLISION.k, COLLISION.eta, CHARGE.radius
        self.r = r = radius / steps * np.arange(1, steps + 1)
        self.known = eta * k * np.where(r < edge, (3 - (r / edge) ** 2) / edge, 2 / r) - k * k
        f, g = (
            np.array([[float(wave(l, eta, k * x)) for l in range(lmax + 1)] for x in r[-2:]])
            for wave in (mpmath.coulombf, mpmath.coulombg)
        )
        self.outgoing, l, theta = g + 1j * f, np.arange(lmax + 1), np.radians(ANGLES)
        phases, half = np.exp(2j * loggamma(l + 1 + 1j * eta).imag), np.sin(theta / 2) ** 2
        self.terms = ((2 * l + 1) * phases / (2j * k))[:, None] * eval_legendre(
            l[:, None], np.cos(theta)
        )
        self.coulomb = -eta / (2 * k * half) * phases[0] * half ** (-1j * eta)

    def s_matrix(self, table: np.ndarray) -> np.ndarray:
        ratio = _last_ratio(table, self.r, self.known, COLLISION.energy_scale, len(self.terms))
        before, last = self.outgoing
        return (ratio * before.conj() - last.conj()) / (ratio * before - last)

    def cross_section(self, table: np.ndarray) -> np.ndarray:
        # einsum, because BLAS's idle threads would slow the next call.
        return (
            10
            * np.abs(self.coulomb + np.einsum("nl,la->na", self.s_matrix(table) - 1, self.terms))
            ** 2
        )


if __name__ == "__main__":
    arguments = common.parser(__doc__).parse_args()
    table = np.random.default_rng(0).uniform(*np.transpose(list(BOX.values())), (2000, len(BOX)))
    batch, shared = sj.WoodsSaxon(*table.T), {"collision": COLLISION, "tail": CHARGE}
    grid = sj.converged_grid(batch, **shared)
    exact = Numerov(1.2 * grid.radius, 32_000, grid.lmax).s_matrix(table[:200])

    def error(s: np.ndarray) -> float:
        return float(np.abs(s[:200] - exact).max())

    rows = []
    for tolerance in (1e-4, sj.Grid().tolerance):
        chosen = sj.converged_grid(batch, **shared, tolerance=tolerance)
        options = shared | {"grid": sj.Grid(tolerance=tolerance)}
        ours = error(sj.s_matrix(batch, lmax=grid.lmax, **options))
        # The peer gets our radius and waves, and the fewest steps that are as accurate.
        for steps in (250 * 1.2 ** np.arange(25)).astype(int):
            peer = Numerov(chosen.radius, steps, chosen.lmax)
            waves = chosen.lmax + 1
            theirs = error(np.hstack([peer.s_matrix(table[:200]), exact[:, waves:]]))
            if theirs <= 1.1 * ours:
                break
        calls = {
            "stabjax": partial(sj.cross_section, batch, ANGLES, **options),
            "Numba": partial(peer.cross_section, table),
        }
        assert np.median(np.abs(calls["stabjax"]() / calls["Numba"]() - 1)) < 1e-2
        times = common.race(calls, rounds=5)
        speed = [1e3 * times["stabjax"], 1e3 * times["Numba"], times["Numba"] / times["stabjax"]]
        rows.append((tolerance, ours, theirs, steps, *speed))
    names = ["tolerance", "error in S", "Numba's", "its steps", "stabjax, ms", "Numba, ms", "ratio"]
    print(common.hardware())
    title = "2000 optical potentials, 112 angles"
    common.show(title, pd.DataFrame(rows, columns=names), arguments.out / "optical-benchmark.csv")

"""What one would write without stabjax, for optical potentials: Numba's Numerov and SciPy's fits.

stabjax only reads the data and supplies the kinematics. Run as a script, this lists the minima
that random starts find, and with `--grids` the coarsest grids that keep the families.
"""

import argparse
import dataclasses
import math
import time
from pathlib import Path
from typing import Any, NamedTuple

import mpmath
import numba
import numpy as np
from scipy.optimize import least_squares
from scipy.special import eval_legendre, loggamma, lpmv

import stabjax as sj

NAMES = ("V", "R", "a", "W", "Rw", "aw", "Wd", "Rd", "ad", "Vso", "Wso", "Rso", "aso")
# A term that is not fitted has no depth, and a harmless shape.
ABSENT = np.array([0.0 if name[0] in "VW" else 1.0 for name in NAMES])
_PION_LENGTH_SQUARED = 2.0  # fm^2, the conventional factor of the spin-orbit term
_MILLIBARNS = 10.0  # in one fm^2


class Mesh(NamedTuple):
    radius: float
    steps: int
    lmax: int


CONVERGED = Mesh(20.0, 2000, 90)


@numba.njit(fastmath=True, error_model="numpy", inline="always")
def _potential(p: np.ndarray, r: float) -> tuple[complex, complex]:
    """The central and the spin-orbit part in MeV, of parameters in the order of NAMES."""
    real = -p[0] / (1 + math.exp((r - p[1]) / p[2]))
    imag, spin_orbit = -p[3] / (1 + math.exp((r - p[4]) / p[5])), 0j
    if p[6]:
        f = 1 / (1 + math.exp((r - p[7]) / p[8]))
        imag -= 4 * p[6] * f * (1 - f)
    if p[9] or p[10]:
        f = 1 / (1 + math.exp((r - p[11]) / p[12]))
        spin_orbit = complex(p[9], p[10]) * (-_PION_LENGTH_SQUARED * f * (1 - f) / (p[12] * r))
    return complex(real, imag), spin_orbit


@numba.njit(fastmath=True, error_model="numpy", nogil=True)
def _last_ratio(
    p: np.ndarray, r: np.ndarray, known: np.ndarray, scale: float, l: np.ndarray, ls: np.ndarray
) -> np.ndarray:
    """u at the last node over u at the one before, for channels in the order of their `l`.

    With u'' = Q u, T = h^2 Q / 12 and w = (1 - T) u, Numerov's rule is
    w[n + 1] + w[n - 1] = (12 / (1 - T[n]) - 10) w[n]. It is carried as the ratio w[n - 1] / w[n],
    which cannot overflow, and in real arithmetic, so that the loop over channels vectorises.
    """
    step2, barrier, per_wave = r[0] ** 2 / 12, l * (l + 1) / 12, np.sum(l == 0)
    back_re, back_im = np.where(l == 1, -0.2, 0.0), np.zeros(len(l))  # the p wave's T u is not 0
    for n in range(len(r) - 1):
        central, spin_orbit = _potential(p, r[n])
        common, split = 1 - step2 * (known[n] + central / scale), step2 / scale * spin_orbit
        inverse = 1.0 / (n + 1) ** 2
        for c in range(min(len(l), per_wave * (2 * n + 3))):  # high waves start further out
            x = common.real - split.real * ls[c] - barrier[c] * inverse
            y = common.imag - split.imag * ls[c]
            size = 12 / (x * x + y * y)
            a, b = x * size - 10 - back_re[c], -y * size - back_im[c]
            size = 1 / (a * a + b * b)
            back_re[c], back_im[c] = a * size, -b * size
    gauge = np.empty((2, len(l)), np.complex128)
    for row in range(2):
        n = len(r) - 2 + row
        central, spin_orbit = _potential(p, r[n])
        for c in range(len(l)):
            q = known[n] + (central + spin_orbit * ls[c]) / scale
            gauge[row, c] = 1 - step2 * q - barrier[c] / (n + 1) ** 2
    return gauge[0] / (gauge[1] * (back_re + 1j * back_im))


@numba.njit(parallel=True)
def _last_ratios(
    table: np.ndarray, r: np.ndarray, known: np.ndarray, scale: float, l: np.ndarray, ls: np.ndarray
) -> np.ndarray:
    result = np.empty((len(table), len(l)), np.complex128)
    for row in numba.prange(len(table)):
        result[row] = _last_ratio(table[row], r, known, scale, l, ls)
    return result


class Numerov:
    """The textbook method, for spin 0 or 1/2. Its Coulomb and Legendre tables are made once.

    Its methods take parameters in the order of NAMES: one vector, or a table that threads share.
    """

    def __init__(
        self, collision: Any, charge_radius: float, angles: np.ndarray, mesh: Mesh, spin: bool
    ) -> None:
        k, eta, edge = collision.k, collision.eta, charge_radius
        r = mesh.radius / mesh.steps * np.arange(1, mesh.steps + 1)
        known = eta * k * np.where(r < edge, (3 - (r / edge) ** 2) / edge, 2 / r) - k * k
        waves = np.arange(mesh.lmax + 1)
        f, g = (
            np.array([[float(wave(int(l), eta, k * x)) for l in waves] for x in r[-2:]])
            for wave in (mpmath.coulombf, mpmath.coulombg)
        )
        # With spin the channels are j = l - 1/2 and j = l + 1/2 in turn; `ls` is 2 l.s.
        l = np.repeat(waves, 1 + spin)
        upper = np.arange(len(l)) % 2 == 1
        ls = np.where(upper, l, -l - 1.0) * spin
        self.outgoing = (g + 1j * f)[:, l]
        self.equation = (r, known, collision.energy_scale, 1.0 * l, ls)

        cosine, half = np.cos(np.radians(angles)), np.sin(np.radians(angles) / 2) ** 2
        phases = np.exp(2j * loggamma(l + 1 + 1j * eta).imag)
        weights = np.where(upper, l + 1, l) if spin else 2 * l + 1
        self.coulomb = -eta / (2 * k * half) * phases[0] * half ** (-1j * eta)
        self.plain = (weights * phases / (2j * k))[:, None] * eval_legendre(l[:, None], cosine)
        signs = np.where(upper, 1, -1) * spin
        self.flip = (signs * phases / (2 * k))[:, None] * -lpmv(1, l[:, None], cosine)
        self.spin = spin

    def s_matrix(self, p: np.ndarray) -> np.ndarray:
        ratio = (_last_ratio if p.ndim == 1 else _last_ratios)(p, *self.equation)
        before, last = self.outgoing
        return (ratio * before.conj() - last.conj()) / (ratio * before - last)

    def observables(self, p: np.ndarray) -> np.ndarray:
        """The cross sections in mb/sr, followed by the analysing powers if there is spin."""
        # A table goes through einsum, because BLAS's idle threads would slow the next call.
        summed = np.dot if p.ndim == 1 else lambda s, terms: np.einsum("nc,ca->na", s, terms)
        scattered = self.s_matrix(p) - 1
        plain = self.coulomb + summed(scattered, self.plain)
        if not self.spin:
            return _MILLIBARNS * np.abs(plain) ** 2
        flip = summed(scattered, self.flip)
        intensity = np.abs(plain) ** 2 + np.abs(flip) ** 2
        power = 2 * (plain * flip.conj()).real / intensity
        return np.concatenate([_MILLIBARNS * intensity, power], axis=-1)


@dataclasses.dataclass(frozen=True)
class Analysis:
    """Measured data and a box. `data` is cross sections, then any A_y at the same angles."""

    data: tuple[Any, ...]
    box: dict[str, tuple[float, float]]
    charge_radius: float
    mesh: Mesh  # the coarsest that keeps the families
    families: int  # how many of the best minima count

    @property
    def space(self) -> Any:
        return sj.WoodsSaxonSpace(**self.box, tail=sj.Coulomb(self.charge_radius))


def alphas(path: Path, max_angle: float = 35.0) -> Analysis:
    """104 MeV alpha particles on 40Ca, from EXFOR's D0216, as in docs/optical.md."""
    (data,) = sj.read(path, subentry="009", add_error="10%", resolution="none")
    box = {"V": (20, 300), "R": (3, 6.5), "a": (0.4, 1), "W": (5, 60), "Rw": (3, 7), "aw": (0.3, 1)}
    return Analysis((data.between(0, max_angle),), box, 4.446, Mesh(13.0, 89, 54), families=4)


def protons(path: Path) -> Analysis:
    """65 MeV protons on 40Ca, from EXFOR's O0032, with 5% and 0.03 added to the errors."""
    cross, power = sj.read(path, subentry="002", observables="all", resolution="none")
    box = {"V": (10, 70), "R": (3.08, 5.13), "a": (0.3, 1)}
    box |= {"W": (0, 25), "Rw": (2.74, 5.81), "aw": (0.2, 1.1)}
    box |= {"Wd": (0, 15), "Rd": (2.74, 5.81), "ad": (0.2, 1.1)}
    box |= {"Vso": (0, 12), "Rso": (2.74, 4.79), "aso": (0.3, 1)}
    data = (cross.add_error(relative=0.05), power.add_error(absolute=0.03))
    return Analysis(data, box, 1.25 * 40 ** (1 / 3), Mesh(11.0, 37, 16), families=3)


class Minimum(NamedTuple):
    chi2: float
    point: np.ndarray


class Fit:
    """Residuals of the parameters in an analysis's box, and SciPy's fits of them."""

    def __init__(self, analysis: Analysis, mesh: Mesh | None = None) -> None:
        cross, spin = analysis.data[0], len(analysis.data) > 1
        self.model = Numerov(
            cross.collision, analysis.charge_radius, cross.angles, mesh or analysis.mesh, spin
        )
        self.observed = np.concatenate([one.observed for one in analysis.data])
        self.error = np.concatenate([one.error for one in analysis.data])
        if cross.ratio:
            rutherford = _MILLIBARNS * np.abs(self.model.coulomb) ** 2
            self.observed[: len(rutherford)] *= rutherford
            self.error[: len(rutherford)] *= rutherford
        self.places = np.array([NAMES.index(name) for name in analysis.box])
        self.lower, self.upper = np.array(list(analysis.box.values()), float).T
        self.evaluations = 0

    def residuals(self, point: np.ndarray) -> np.ndarray:
        self.evaluations += 1
        p = ABSENT.copy()
        p[self.places] = point
        return (self.model.observables(p) - self.observed) / self.error

    def chi2(self, point: np.ndarray) -> float:
        residuals = self.residuals(point)
        return float(residuals @ residuals)

    def descend(self, start: np.ndarray) -> Minimum:
        bounds = (self.lower, self.upper)
        found = least_squares(self.residuals, start, bounds=bounds, x_scale=self.upper - self.lower)
        return Minimum(2 * found.cost, found.x)

    def search(self, seed: int = 0, starts: int = 100) -> list[Minimum]:
        """The different minima that uniform starts lead to, best first."""
        points = np.random.default_rng(seed).uniform(
            self.lower, self.upper, (starts, len(self.lower))
        )
        different: list[Minimum] = []
        for found in sorted(map(self.descend, points), key=lambda minimum: minimum.chi2):
            if not any(self.agree(found, known) for known in different):
                different.append(found)
        return different

    def agree(self, first: Minimum, second: Minimum) -> bool:
        """Whether two minima are one: within 0.5 in chi2, and 2% of the box in each parameter."""
        apart = np.abs(first.point - second.point) / (self.upper - self.lower)
        return abs(first.chi2 - second.chi2) < 0.5 and apart.max() < 0.02


def coarsest(analysis: Analysis, minima: list[Minimum]) -> Mesh:
    """Shrink the radius, the steps and the waves in turn, for as long as the minima stay."""
    converged = Fit(analysis, CONVERGED)
    exact = [converged.descend(minimum.point) for minimum in minima]

    def keeps_them(mesh: Mesh) -> bool:
        fit = Fit(analysis, mesh)
        return all(fit.agree(fit.descend(minimum.point), minimum) for minimum in exact)

    shrinks = [
        lambda m: Mesh(m.radius - 1, round(m.steps * (1 - 1 / m.radius)), m.lmax),
        lambda m: m._replace(lmax=int(0.9 * m.lmax)),
        lambda m: m._replace(steps=int(0.9 * m.steps)),
    ]
    mesh = Mesh(15.0, 300, 60)
    for shrink in shrinks:
        while keeps_them(shrink(mesh)):
            mesh = shrink(mesh)
    return mesh


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("exfor", type=Path, help="EXFOR's entry D0216 or O0032, as an X4 file")
    options.add_argument("--starts", type=int, default=100)
    options.add_argument("--grids", action="store_true", help="look for the coarsest grid")
    arguments = options.parse_args()
    analysis = (protons if "O0032" in arguments.exfor.name.upper() else alphas)(arguments.exfor)
    fit = Fit(analysis)
    fit.chi2(fit.lower)  # compiles
    start = time.process_time()
    minima = fit.search(starts=arguments.starts)[: analysis.families]
    print(f"{fit.evaluations} evaluations in {time.process_time() - start:.2f} s of CPU time")
    for chi2, point in minima:
        print(f"{chi2:.2f}", *(f"{n}={x:.4g}" for n, x in zip(analysis.box, point, strict=True)))
    if arguments.grids:
        print(coarsest(analysis, minima))

"""Is the fit with no flags as good as an expert's?

The expert is many local fits by SciPy on the Numba peer, with every usual parameter free in a
generous box. Both see the same points with the same errors, which include the one that stabjax
added. The peer has spin 0 and 1/2, so it fits deuterons without a spin-orbit term.
"""

import itertools
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import common
import jax
import numpy as np
import pandas as pd
from optical_peer import NAMES, Mesh, Numerov
from scipy.optimize import least_squares

import stabjax as sj
from stabjax.cli.options import spell_parameters
from stabjax.files.reader import contents
from stabjax.scattering.potentials.tails import charge_radius

BEAMS = {(0, 1): "n", (1, 1): "p", (1, 2): "d", (1, 3): "t", (2, 3): "3He", (2, 4): "alpha"}
READING = {"observables": "cross_section,analyzing_power", "companions": True}
# Depths in MeV, reduced radii and diffusenesses in fm.
GENEROUS = {"V": (0, 400), "R": (0.5, 2.0), "a": (0.2, 1.3)}
GENEROUS |= {"W": (0, 150), "Rw": (0.5, 2.3), "aw": (0.15, 1.4)}
SURFACE = {"Wd": (0, 60), "Rd": (0.5, 2.3), "ad": (0.15, 1.4)}
SPIN_ORBIT = {"Vso": (0, 15), "Rso": (0.6, 1.6), "aso": (0.2, 1.2)}
NUCLEON_DEPTHS = {"V": (0, 120), "W": (0, 40), "Wd": (0, 30)}
RADIANS_IN_A_STEP = 0.35
MOST_WAVES = 150  # past which the peer's Coulomb functions take minutes


def beam(collision: Any) -> str:
    return BEAMS.get((collision.projectile_Z, collision.projectile_A), "heavy ion")


def mesh(collision: Any) -> Mesh:
    radius = 1.6 * collision.radius_scale + 10
    deepest = 120 if collision.projectile_A == 1 else 400
    inside = np.sqrt(collision.k**2 + deepest / collision.energy_scale)
    steps = int(radius * max(inside / RADIANS_IN_A_STEP, 7))
    return Mesh(radius, steps, int(np.sqrt(max(waves_squared(collision, radius), 0))) + 8)


def waves_squared(collision: Any, radius: float) -> float:
    """l^2 of the orbit that just reaches `radius`."""
    return collision.k * radius * (collision.k * radius - 2 * collision.eta)


def suits_the_peer(data: tuple[Any, ...]) -> bool:
    first, collision = data[0], data[0].collision
    kinds = [one.observable == "analyzing_power" for one in data]
    return (
        kinds in ([False], [False, True])
        and (len(data) == 1 or collision.spin == 0.5)
        and 20 <= len(first.observed) <= 150
        and first.normalization_error is None
        and max(12, collision.projectile_A + 1) <= collision.A
        and collision.energy / collision.projectile_A < 250
        and mesh(collision).lmax <= MOST_WAVES
        and collision.eta < 25
    )


def distributions(folder: Path) -> Iterator[tuple[str, tuple[Any, ...]]]:
    """The projectiles in turn, each in a seeded order that takes every entry before any twice."""
    random, found = np.random.default_rng(0), defaultdict(list)
    for path in sorted(folder.glob("*.x4")):
        try:
            items = contents(path, **READING, relativistic="auto")
        except sj.InputError:
            continue
        items = [item for item in items if item.data and suits_the_peer(item.data)]
        for rank, place in enumerate(random.permutation(len(items))):
            item = items[place]
            name = f"{path.stem} {item.label or item.subentry}"
            found[beam(item.data[0].collision)].append((rank + random.uniform(), name, item.data))
    for turn in itertools.zip_longest(*map(sorted, found.values())):
        yield from (entry[1:] for entry in turn if entry)


def generous_box(data: tuple[Any, ...]) -> dict[str, tuple[float, float]]:
    nucleons = data[0].collision.projectile_A
    box = GENEROUS | (SURFACE if nucleons <= 2 else {})
    box |= SPIN_ORBIT if nucleons == 1 or len(data) > 1 else {}
    return box | (NUCLEON_DEPTHS if nucleons == 1 else {})


def expert(data: tuple[Any, ...], starts: int) -> tuple[float, dict[str, float]]:
    """The least chi2 of many local fits, and its parameters with reduced radii."""
    cross, collision, box = data[0], data[0].collision, generous_box(data)
    spin = "Vso" in box
    scale = np.array([collision.radius_scale if name[0] == "R" else 1.0 for name in box])
    lower, upper = np.array(list(box.values()), float).T * scale

    angles = np.concatenate([one.angles for one in data])
    model = Numerov(collision, charge_radius(None, collision) or 1.0, angles, mesh(collision), spin)
    count = len(cross.angles)
    used = np.r_[:count, len(angles) + count : 2 * len(angles)]
    units = np.ones(len(angles))
    if cross.ratio:
        units[:count] = collision.area_scale * np.abs(model.coulomb[:count]) ** 2
    observed = units * np.concatenate([one.observed for one in data])
    error = units * np.concatenate([one.error for one in data])
    absent = np.array([float(name[0] in "Ra") for name in NAMES])
    places = [NAMES.index(name) for name in box]

    def residuals(point: np.ndarray) -> np.ndarray:
        parameters = absent.copy()
        parameters[places] = point
        return (model.observables(parameters)[used] - observed) / error

    # An expert starts from plausible potentials: here, the best twentieth of a uniform sample.
    sample = np.random.default_rng(0).uniform(lower, upper, (20 * starts, len(box)))
    chosen = sample[np.argsort([np.sum(residuals(point) ** 2) for point in sample])[:starts]]
    options = {"bounds": (lower, upper), "x_scale": upper - lower, "ftol": 1e-5, "max_nfev": 100}
    best = min((least_squares(residuals, x, **options) for x in chosen), key=lambda fit: fit.cost)
    return 2 * best.cost, dict(zip(box, best.x / scale, strict=True))


def compare(name: str, data: tuple[Any, ...], starts: int) -> dict[str, Any]:
    start = time.process_time()
    result = sj.invert(jax.random.key(0), data, sj.optical_space(data), add_error="auto")
    middle = time.process_time()
    chi2, parameters = expert(result.data, starts)
    return {
        "set": name,
        "collision": str(data[0].collision),
        "points": sum(len(one.observed) for one in data),
        "free": len(result.parameters),
        "expert's free": len(parameters),
        "added error": result.added_error,
        "chi2": result.chi2,
        "expert's chi2": chi2,
        # Whether the expert's fit is no better than the noise allows a fit to be.
        "as good": result.chi2 - chi2 <= result.noise.allowance,
        "verdict": result.verdict,
        "CPU s": middle - start,
        "expert's CPU s": time.process_time() - middle,
        "fit": spell_parameters(result.parameters, 3),
        "expert's fit": spell_parameters(parameters, 3),
    }


if __name__ == "__main__":
    options = common.parser(__doc__)
    options.add_argument("folder", type=Path, help="a folder of EXFOR entries")
    options.add_argument("--count", type=int, default=35, help="of distributions")
    options.add_argument("--first", type=int, default=0, help="skip this many")
    options.add_argument("--starts", type=int, default=50, help="the expert's local fits")
    arguments = options.parse_args()

    rows = []
    for name, data in itertools.islice(
        distributions(arguments.folder), arguments.first, arguments.count
    ):
        rows.append(compare(name, data, arguments.starts))
        common.save(pd.DataFrame(rows), arguments.out / "expert.csv")
    table = pd.DataFrame(rows)
    common.show("Against an expert", table.drop(columns=["fit", "expert's fit"]))
    ratio = table["chi2"] / table["expert's chi2"]
    print(
        f"\nAs good as the expert's: {table['as good'].sum()} of {len(table)}. Our chi2 over the "
        f"expert's: median {ratio.median():.2f}, from {ratio.min():.2f} to {ratio.max():.2f}."
    )

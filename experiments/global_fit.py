"""Fit KD03's coefficients to a table of nucleon scattering, and test the bands on other entries.

The table has a row for each point, with the columns entry, subentry, projectile, target, energy,
observable, angle, value and error. Energies are laboratory MeV, and angles centre-of-mass degrees.
"""

import dataclasses
import time
import warnings
from pathlib import Path

import common
import jax
import numpy as np
import pandas as pd

import stabjax as sj

ONE_SET = ["entry", "subentry", "projectile", "target", "energy", "observable"]


def data_sets(path: Path) -> list:
    table, sets = pd.read_csv(path, dtype={"entry": str, "subentry": str}), []
    for (entry, _, projectile, target, energy, kind), rows in table.groupby(ONE_SET, sort=False):
        known = {
            "collision": sj.Collision(projectile, target, energy, relativistic=True),
            "error": rows.error.to_numpy() if rows.error.notna().all() else None,
            "experiment": entry,
        }
        angles, values = rows.angle.to_numpy(), rows.value.to_numpy()
        if kind in ("total", "reaction"):
            sets.append(sj.IntegralCrossSection(values[0], kind=kind, **known))
        elif kind == "analyzing_power":
            sets.append(sj.AnalyzingPowers(angles, values, **known))
        else:
            sets.append(sj.CrossSections(angles, values, ratio=kind == "rutherford_ratio", **known))
    return sets


def kept_out(sets: list, share: float, seed: int) -> tuple[list, list]:
    """The sets to fit, and those of some whole entries. Each observable loses its share of them."""
    random, entries = np.random.default_rng(seed), set()
    for kind in dict.fromkeys(map(kind_of, sets)):
        own = sorted({one.experiment for one in sets if kind_of(one) == kind})
        entries |= set(random.choice(own, round(share * len(own)), replace=False))
    return tuple(
        [one for one in sets if (one.experiment in entries) == out] for out in (False, True)
    )


def kind_of(data: sj.CrossSections | sj.AnalyzingPowers | sj.IntegralCrossSection) -> str:
    return data.observable.replace("rutherford_ratio", "cross_section")


def tested(result: sj.Result, sets: list) -> pd.DataFrame:
    """For each set, its points within the band, and the rms miss of the fit and of KD03."""
    rows = []
    for one in sets:
        angles, pair = getattr(one, "angles", None), one.collision
        found = sj.predict(result, angles, pair, one.observable, measurement=True)
        potential, tail = sj.global_potential(pair, "KD03")
        where = () if angles is None else (angles,)
        published = getattr(sj, one.observable)(potential, *where, collision=pair, tail=tail)
        is_a_share = one.observable != "analyzing_power"
        curves = np.reshape([found.best, found.low, found.high, published], (4, -1))
        values, (best, low, high, published) = (
            np.log(x) if is_a_share else x for x in (one.observed, curves)
        )
        own = 0.0 if one.error is None else 1.96 * one.error / (one.observed if is_a_share else 1.0)
        half = np.where(values > best, high - best, best - low)
        rows.append(
            {
                "observable": kind_of(one),
                "points": len(values),
                "held": np.sum(abs(values - best) <= np.hypot(half, own)),
                "held without own error": np.sum(abs(values - best) <= half),
                "miss": np.sqrt(np.mean((values - best) ** 2)),
                "KD03's miss": np.sqrt(np.mean((values - published) ** 2)),
            }
        )
    return pd.DataFrame(rows)


def summary(table: pd.DataFrame) -> pd.DataFrame:
    """Shares of the points in percent, and medians over the sets."""
    kinds = table.groupby("observable")
    shares = 100 * kinds[["held", "held without own error"]].sum().div(kinds.points.sum(), axis=0)
    parts = [kinds.size().rename("sets"), shares, kinds[["miss", "KD03's miss"]].median()]
    return pd.concat(parts, axis=1).reset_index()


if __name__ == "__main__":
    options = common.parser(__doc__)
    options.add_argument("table", type=Path)
    options.add_argument("--keep-out", type=float, default=0.0, help="a share of the entries")
    options.add_argument("--seed", type=int, default=0, help="which chooses them")
    options.add_argument("--draws", type=int, default=1000)
    arguments = options.parse_args()
    key, space = jax.random.key(0), sj.global_space("KD03")
    fitted, others = kept_out(data_sets(arguments.table), arguments.keep_out, arguments.seed)

    began = time.perf_counter()
    result = sj.invert(key, fitted, space, error_model="auto", prior="systematics")
    seconds = time.perf_counter() - began
    print(
        result, f"{seconds:.0f} s and {common.peak_megabytes():.0f} MB", common.hardware(), sep="\n"
    )

    arguments.out.mkdir(parents=True, exist_ok=True)
    if others:
        warnings.simplefilter("ignore")  # of Coulomb scattering at high energies, as in the report
        table = summary(tested(result, others))
        common.show("The entries that were kept out", table, arguments.out / "global-kept-out.csv")
    else:
        result = dataclasses.replace(result, posterior=sj.sample(key, result, arguments.draws))
        print(*result.posterior.warnings)
        (arguments.out / "global-draws.csv").write_text(sj.export(result, "draws"))
        sj.plot.misses(result).savefig(arguments.out / "global-misses.png", dpi=120)
    sj.save(result, arguments.out / "global.json")

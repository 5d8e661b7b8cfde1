"""Measure how often the uncertainty covers the true error, and how often "stable" is wrong."""

import itertools

import common
import jax
import numpy as np
import pandas as pd

import stabjax as sj

DEPTHS = {"deep": ((-18.0, -1.0), 1.5), "shallow": ((-2.0, -0.2), 0.3)}
CASE = ["layers", "depth", "k", "noise"]
NOISES = {
    "Gaussian 0.01, stated": ("gaussian", 0.01, True),
    "Gaussian 0.001, estimated": ("gaussian", 0.001, False),
    "paper's h = 0.01, estimated": ("paper", 0.01, False),
    "paper's h = 0.1, estimated": ("paper", 0.1, False),
    "paper's h = 0.1, stated": ("paper", 0.1, True),
    "Gaussian 1e-6, stated": ("gaussian", 1e-6, True),
}


def noisy(random: np.random.Generator, delta: np.ndarray, k: float, noise: str) -> sj.PhaseShifts:
    kind, level, stated = NOISES[noise]
    if kind == "gaussian":
        data = sj.PhaseShifts(delta + random.normal(0, level, delta.shape), k)
        return data.add_error(absolute=level) if stated else data
    data = sj.PhaseShifts(common.paper_noise(random, delta, level), k)
    return data.add_error(relative=level / 12**0.5) if stated else data


def runs(draws: int, seed: int) -> pd.DataFrame:
    """A case is one potential, k and kind of noise. One layer is searched for with two."""
    random, rows = np.random.default_rng(seed), []
    for layers in (1, 2, 3):
        cases, data = [], []
        for depth, k, noise in itertools.product(DEPTHS, (1.0, 4.0), NOISES):
            truth = common.random_potential(random, layers, *DEPTHS[depth])
            cases += [(depth, k, noise, truth)] * draws
            data += [noisy(random, common.shifts(truth, k), k, noise) for _ in range(draws)]
        keys = jax.random.split(jax.random.key(seed), len(data))
        results = sj.invert_batch(keys, data, common.paper_space(max(layers, 2)))
        for (*case, truth), result in zip(cases, results, strict=True):
            error = common.true_error(result.potential, truth, relative_to=result.potential)
            found = (result.status, result.index, result.uncertainty, error, result.rounds)
            rows.append((layers, *case, *found))
    names = [*CASE, "status", "index", "uncertainty", "error", "rounds"]
    return pd.DataFrame(rows, columns=names)


def summary(table: pd.DataFrame) -> dict[str, object]:
    tolerance = sj.IRRS().tolerance
    wrong, stable = table.error > tolerance, table.status == "stable"
    by_index = table["index"] <= tolerance
    cases = table.groupby(CASE)
    excess = cases.uncertainty.median() / cases.error.quantile(0.95)
    return {
        "runs": len(table),
        "covered, %": 100 * (table.error <= table.uncertainty).mean(),
        "uncertainty / error": excess.median(),
        "stable": stable.sum(),
        "stable and wrong": (stable & wrong).sum(),
        "paper's rule: stable": by_index.sum(),
        "paper's rule: stable and wrong": (by_index & wrong).sum(),
    }


if __name__ == "__main__":
    options = common.parser(__doc__)
    options.add_argument("--draws", type=int, default=10, help="of the noise, for each of 72 cases")
    options.add_argument("--seed", type=int, default=0)
    arguments = options.parse_args()
    table = runs(arguments.draws, arguments.seed)
    common.save(table, arguments.out / "verdict-runs.csv")
    groups = [*table.groupby("noise", sort=False), ("all", table)]
    scatter = table.groupby(CASE).error.transform("max")
    precise = table[scatter < 0.005]
    groups.append(("cases whose true errors are all under 0.5%", precise))
    groups.append(("those of them without a spare layer", precise[precise.layers > 1]))
    rows = [{"noise": name} | summary(group) for name, group in groups]
    common.show("The verdict", pd.DataFrame(rows), arguments.out / "verdict.csv")

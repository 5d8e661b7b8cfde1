"""Rerun the paper's 45 cases over several keys, beside its Tables 2 to 4."""

import itertools
from pathlib import Path

import common
import jax
import numpy as np
import pandas as pd

import stabjax as sj

CASE = ["potential", "k", "h"]
CASES = [(*case, h) for h, case in itertools.product((0.0, 0.01, 0.1), common.PAPER_CASES)]


def published() -> pd.DataFrame:
    table = pd.read_csv(Path(__file__).with_name("paper-tables2-4.csv"), comment="#")
    return table.sort_values("round").groupby(CASE).last()


def runs(method: str, seed: int) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    wells = [common.paper_well(name) for name, _, _ in CASES]
    data = [
        sj.PhaseShifts(common.paper_noise(random, common.shifts(well, k), h), k)
        for well, (_, k, h) in zip(wells, CASES, strict=True)
    ]
    keys = jax.random.split(jax.random.key(seed), len(CASES))
    results = sj.invert_batch(keys, data, common.paper_space(), method)
    errors = [common.true_error(r.potential, w) for r, w in zip(results, wells, strict=True)]
    found = pd.DataFrame(results.columns())[["status", "rounds", "index", "uncertainty"]]
    return (
        pd.DataFrame(CASES, columns=CASE).join(found).assign(error=errors, method=method, key=seed)
    )


def by_case(table: pd.DataFrame) -> pd.DataFrame:
    """Medians over the keys."""
    paper, rows = published(), []
    for case, group in table.groupby(CASE, sort=False):
        rounds, index = paper.loc[case, ["round", "index"]]
        verdict = "stable" if index <= sj.IRRS().tolerance else "not stable"
        row = dict(zip(CASE, case, strict=True))
        row["published"] = f"{rounds:.0f}; {index:.1g}; {verdict}"
        for method, own in group.groupby("method", sort=False):
            row[method] = (
                f"{own.rounds.median():.0f}; {own['index'].median():.1g}; "
                f"{(own.status == 'stable').sum()}/{len(own)}; {own.error.median():.1g}"
            )
        rows.append(row)
    return pd.DataFrame(rows)


def totals(table: pd.DataFrame) -> pd.DataFrame:
    """For each key, the sums over the 15 cases."""
    stable, right = table.status == "stable", table.error <= 0.02
    marked = table.assign(
        **{"stable and right": stable & right, "stable and wrong": stable & ~right}
    )
    names = ["stable and right", "stable and wrong", "rounds"]
    sums = marked.groupby(["method", "h", "key"], sort=False)[names].sum()
    return sums.groupby(["method", "h"]).agg(lambda x: ", ".join(map(str, x))).reset_index()


if __name__ == "__main__":
    options = common.parser(__doc__)
    options.add_argument("--keys", type=int, default=3)
    options.add_argument("--methods", nargs="+", default=["paper", "powell", "hybrid"])
    arguments = options.parse_args()
    table = pd.concat(runs(m, seed) for m in arguments.methods for seed in range(arguments.keys))
    common.save(table, arguments.out / "paper-runs.csv")
    title = "Rounds; index; stable runs; true error"
    common.show(title, by_case(table), arguments.out / "paper-cases.csv")
    common.show("Totals of 15 cases, for each key", totals(table))

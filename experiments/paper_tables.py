"""Print our Tables 2 to 4, the Stability Index after each round, beside the paper's.

With --keys or --methods, sum up the same 45 cases over several keys and methods instead.
"""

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
    return pd.read_csv(Path(__file__).with_name("paper-tables2-4.csv"), comment="#")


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
    found = found.assign(indices=[one.history.index for one in results])
    return (
        pd.DataFrame(CASES, columns=CASE).join(found).assign(error=errors, method=method, key=seed)
    )


def by_round(table: pd.DataFrame) -> pd.DataFrame:
    """As the paper lays it out: a row for each k and round, and columns for each noise level."""
    ours = table[[*CASE, "indices"]].explode("indices").rename(columns={"indices": "index"})
    ours["round"] = ours.groupby(CASE).cumcount() + 1
    both = pd.concat([published().assign(whose="paper"), ours.assign(whose="ours")])
    wide = both.pivot(index=["potential", "k", "round"], columns=["h", "whose"], values="index")
    wide = wide.sort_index(axis=1).map(lambda index: "" if pd.isna(index) else f"{index:.6f}")
    wide.columns = [f"h = {h:g}, {whose}" for h, whose in wide.columns]
    return wide.reset_index()


def by_case(table: pd.DataFrame) -> pd.DataFrame:
    """Medians over the keys."""
    paper, rows = published().sort_values("round").groupby(CASE).last(), []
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
    options.add_argument("--keys", type=int, default=1)
    options.add_argument("--methods", nargs="+", default=["paper"])
    arguments = options.parse_args()
    table = pd.concat(runs(m, seed) for m in arguments.methods for seed in range(arguments.keys))
    common.save(table.drop(columns="indices"), arguments.out / "paper-runs.csv")
    if len(table) == len(CASES):
        for number, (name, rows) in enumerate(by_round(table).groupby("potential"), 2):
            common.show(f"Table {number}: {name}", rows.drop(columns="potential"))
    else:
        title = "Rounds; index; stable runs; true error"
        common.show(title, by_case(table), arguments.out / "paper-cases.csv")
    common.show("Totals of 15 cases, for each key", totals(table))

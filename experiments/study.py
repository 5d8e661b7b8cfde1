"""Compare local methods in one round, from the same starts, after tuning each on other cases."""

import itertools
import time
from typing import NamedTuple

import common
import jax
import numpy as np
import optax
import pandas as pd
from matplotlib.figure import Figure

import stabjax as sj


def _adam(rate: float) -> sj.Optax:
    return sj.Optax(optax.adam(optax.cosine_decay_schedule(rate, 600, 1e-4)), steps=600)


def _hybrid(sweeps: int, points: int) -> sj.IRRS:
    coarse = sj.Powell(sweeps, reach=0.5, points=points, zooms=0, reorder=False)
    return sj.IRRS(local=coarse, refine=sj.LevenbergMarquardt())


CANDIDATES = {
    "Powell": {f"reach {x}": sj.IRRS(local=sj.Powell(reach=x)) for x in (0.01, 0.03, 0.1)},
    "Levenberg-Marquardt": {
        f"damping {x}": sj.IRRS(local=sj.LevenbergMarquardt(damping=x)) for x in (1e-5, 1e-3, 0.1)
    },
    "Adam": {f"rate {x}": sj.IRRS(local=_adam(x)) for x in (0.01, 0.03, 0.1, 0.3)},
    "L-BFGS": {
        f"memory {x}": sj.IRRS(local=sj.Optax(optax.lbfgs(memory_size=x), steps=100))
        for x in (5, 10, 20)
    },
    "hybrid": {f"{n} x {m} points": _hybrid(n, m) for n, m in ((1, 12), (1, 24), (2, 32))},
}


class Case(NamedTuple):
    group: str
    truth: sj.Layers
    h: float
    problem: sj.ScatteringProblem


def cases(seed: int, sizes: tuple[int, ...], count: int, paper: bool) -> list[Case]:
    random = np.random.default_rng(seed)
    plan = [("paper", common.paper_well(name), k, 2) for name, k in common.PAPER_CASES] * paper
    for layers, _ in itertools.product(sizes, range(count)):
        truth = common.random_potential(random, layers)
        plan.append((f"{layers} layer{'s' * (layers > 1)}", truth, random.uniform(1, 4), layers))
    made = []
    for (group, truth, k, layers), h in itertools.product(plan, (0.0, 0.01)):
        data = sj.PhaseShifts(common.paper_noise(random, common.shifts(truth, k), h), k)
        made.append(Case(group, truth, h, sj.ScatteringProblem(data, common.paper_space(layers))))
    return made


def compare(methods: dict[str, sj.IRRS], made: list[Case], keys: int) -> pd.DataFrame:
    """A start succeeds if its misfit is within 5%, or 1e-8, of the best known."""
    rows, warm = [], set()
    for case in made:
        space, found = case.problem.space, []
        for (name, method), seed in itertools.product(methods.items(), range(keys)):
            key, blank = jax.random.key(seed), sj.init(case.problem, method)
            if (name, space.layers) not in warm:
                sj.step(key, blank)
                warm.add((name, space.layers))
            start = time.perf_counter()
            state, done = sj.step(key, blank)
            row = {"group": case.group, "h": case.h, "method": name, "key": seed}
            row["seconds"] = time.perf_counter() - start
            row["evaluations"] = done.evaluations.mean()
            row["derivatives"] = done.derivative_evaluations.mean()
            row["error"] = common.true_error(space.potential(state.best), case.truth)
            found.append((row, done.found.misfits))
        data = case.problem.data[0]
        of_truth = np.sum((common.shifts(case.truth, data.k) - data.delta) ** 2) / np.sum(
            data.delta**2
        )
        best = min(of_truth, *(misfits.min() for _, misfits in found))
        rows += [row | {"share": np.mean(misfits <= 1.05 * best + 1e-8)} for row, misfits in found]
    return pd.DataFrame(rows)


def tuned() -> tuple[dict[str, sj.IRRS], pd.DataFrame]:
    flat = {f"{m}, {label}": one for m, tried in CANDIDATES.items() for label, one in tried.items()}
    table = compare(flat, cases(seed=1, sizes=(2,), count=10, paper=False), keys=1)
    means = table.groupby("method", sort=False)[["share", "seconds"]].mean()
    best = [means.share[means.index.str.startswith(method)].idxmax() for method in CANDIDATES]
    return {name: flat[name] for name in best}, means.reset_index()


def summary(table: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    def quartiles(values: pd.Series) -> str:
        return "{1:.2g} ({0:.2g} to {2:.2g})".format(*values.quantile([0.25, 0.5, 0.75]))

    def over_keys(shares: pd.Series) -> str:
        means = 100 * shares.groupby(table.key).mean()
        return f"{means.mean():.1f} ± {means.std():.1f}"

    columns = {"starts that succeed, %": ("share", over_keys)}
    columns["rounds with a success, %"] = ("share", lambda x: round(100 * (x > 0).mean()))
    columns |= {n: (n, quartiles) for n in ("evaluations", "derivatives", "seconds", "error")}
    return table.groupby(by, sort=False).agg(**columns).reset_index()


def figure(table: pd.DataFrame) -> Figure:
    page = Figure(figsize=(10, 6), layout="constrained")
    table = table.assign(share=100 * table.share, error=table.error.clip(lower=1e-9))
    panels = {
        "share": "starts that reach the best fit (%)",
        "evaluations": "evaluations for each start",
        "seconds": "seconds for each round",
        "error": "relative L2 error after one round",
    }
    groups = list(table.group.unique())
    for ax, (column, label) in zip(page.subplots(2, 2).flat, panels.items(), strict=True):
        for n, (method, own) in enumerate(table.groupby("method", sort=False)):
            low, middle, high = (
                own.groupby("group", sort=False)[column].quantile(q) for q in (0.25, 0.5, 0.75)
            )
            x = np.arange(len(groups)) + 0.13 * (n - 2)
            ax.errorbar(x, middle, [middle - low, high - middle], fmt="o", ms=4, label=method)
        ax.set_xticks(range(len(groups)), groups)
        ax.set(ylabel=label, yscale="linear" if column == "share" else "log")
    page.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    page.supxlabel("medians and quartiles over cases and keys", fontsize="medium")
    return page


if __name__ == "__main__":
    options = common.parser(__doc__)
    options.add_argument("--keys", type=int, default=3)
    options.add_argument("--count", type=int, default=5, help="random potentials of each size")
    arguments = options.parse_args()
    methods, tuning = tuned()
    common.show("Tuning", tuning, arguments.out / "study-tuning.csv")
    table = compare(methods, cases(0, (1, 2, 3, 4), arguments.count, paper=True), arguments.keys)
    common.save(table, arguments.out / "study-runs.csv")
    common.save(summary(table, ["group", "h", "method"]), arguments.out / "study.csv")
    common.show("All cases", summary(table, ["h", "method"]))
    figure(table).savefig(arguments.out / "study.png", dpi=110)

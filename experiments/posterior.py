"""The posterior: its accuracy and time beside dynesty's, and its calibration.

python experiments/posterior.py race D0216.x4
python experiments/posterior.py calibrate --cases 100
"""

import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import common
import jax
import numpy as np
import optical_peer as peer
import pandas as pd
from scipy import special, stats

import stabjax as sj
from stabjax.analysis.posterior.sampling import sample

# Finer than the peer's search needs, since a change of 0.1 in chi2 changes a weight by 5%.
MESH = peer.Mesh(15.0, 200, 60)
SAMPLERS = ("stabjax", "reference", "dynesty-rwalk", "dynesty-auto")
# Draws of another sampler that are followed downhill to learn their family.
FOLLOWED = 400


def cpu_seconds(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return call(), time.process_time() - start


def row(name: str, weights: Any, *figures: float) -> dict[str, Any]:
    log_evidence, ess, evaluations, seconds = figures
    return {
        "sampler": name,
        **{f"family {n + 1}": f"{weight:.3f}" for n, weight in enumerate(weights)},
        "log evidence": f"{log_evidence:.2f}",
        "effective draws": round(ess),
        "evaluations": evaluations,
        "CPU s": seconds,
    }


def peer_weights(fit: peer.Fit, families: np.ndarray, points: Any, weights: Any) -> np.ndarray:
    """The share of the draws that SciPy's descent takes to each family."""
    ladder = (np.arange(FOLLOWED) + 0.5) / FOLLOWED
    order = np.argsort(points[:, 0])  # in order of depth, so each family gets its share exactly
    chosen = order[np.searchsorted(np.cumsum(weights[order]) / weights.sum(), ladder)]
    depths = np.array([fit.descend(point).point[0] for point in points[chosen]])
    nearest = np.abs(depths[:, None] - families[:, 0]).argmin(axis=1)
    return np.bincount(nearest, minlength=len(families)) / FOLLOWED


def by_stabjax(analysis: peer.Analysis, keys: int) -> list[dict[str, Any]]:
    """The first call compiles, and imports ArviZ."""
    result, seconds = cpu_seconds(
        lambda: sj.invert(jax.random.key(0), analysis.data, analysis.space)
    )
    print(f"The search took {seconds:.1f} s of CPU time, with its compilation.")
    rows = []
    for seed in range(keys):
        found, seconds = cpu_seconds(lambda seed=seed: sample(jax.random.key(seed), result))
        name = (
            f"stabjax, key {seed}" + ", first call" * (not seed) + ", doubted" * (not found.trusted)
        )
        figures = (found.log_evidence, found.ess, found.evaluations, seconds)
        rows.append(row(name, found.family_weights, *figures))
    return rows


def by_brute_force(fit: peer.Fit, families: np.ndarray, count: int) -> dict[str, Any]:
    """A reference that shares no code with `sample`: wide Student-t draws on the peer's model."""
    random, width, parts = np.random.default_rng(0), fit.upper - fit.lower, []
    for point in families:
        steps = 1e-6 * np.diag(width)
        slopes = np.array([fit.residuals(point + step) - fit.residuals(point) for step in steps])
        shape = np.linalg.inv(slopes @ slopes.T / 1e-12 + 12 * np.eye(len(point)))
        parts.append(stats.multivariate_t((point - fit.lower) / width, 1.5 * shape, df=3))

    def run() -> tuple[np.ndarray, np.ndarray]:
        shares = np.vstack([part.rvs(count // len(parts), random) for part in parts])
        shares = shares[np.all((shares > 0) & (shares < 1), axis=1)]
        density = np.mean([part.pdf(shares) for part in parts], axis=0)
        points = fit.lower + width * shares
        return points, np.array([-fit.chi2(point) / 2 for point in points]) - np.log(density)

    (points, logs), seconds = cpu_seconds(run)
    weights = special.softmax(logs)
    figures = (special.logsumexp(logs) - np.log(count), 1 / (weights @ weights), len(logs), seconds)
    return row("reference", peer_weights(fit, families, points, weights), *figures)


def by_dynesty(fit: peer.Fit, families: np.ndarray, moves: str) -> dict[str, Any]:
    """`moves` is "auto", its default, or "rwalk", which it advises here and is far quicker."""
    import dynesty

    def run() -> Any:
        sampler = dynesty.NestedSampler(
            lambda point: -fit.chi2(point) / 2,
            lambda shares: fit.lower + (fit.upper - fit.lower) * shares,
            len(fit.lower),
            sample=moves,
            rstate=np.random.default_rng(0),
        )
        sampler.run_nested(print_progress=False)
        return sampler.results

    found, seconds = cpu_seconds(run)
    weights = found.importance_weights()
    figures = (found.logz[-1], 1 / (weights @ weights), int(np.sum(found.ncall)), seconds)
    return row(f"dynesty, {moves}", peer_weights(fit, families, found.samples, weights), *figures)


def race(path: Path, samplers: list[str], keys: int, out: Path) -> None:
    analysis = peer.alphas(path)
    rows = by_stabjax(analysis, keys) if "stabjax" in samplers else []
    if set(samplers) - {"stabjax"}:
        fit = peer.Fit(analysis, MESH)
        families = np.array([found.point for found in fit.search(starts=60)[: analysis.families]])
        if "reference" in samplers:
            rows.append(by_brute_force(fit, families, 500_000))
        for moves in ("rwalk", "auto"):
            if f"dynesty-{moves}" in samplers:
                rows.append(by_dynesty(fit, families, moves))
    common.show("104 MeV alphas on 40Ca, to 35 degrees", pd.DataFrame(rows), out / "posterior.csv")


def calibrate(cases: int, out: Path) -> None:
    """If the truth is drawn from the prior, its rank among the posterior's draws is uniform.

    So is the rank of its chi2, which shows faults that no single parameter does.
    """
    random, k, lmax, error = np.random.default_rng(0), 1.5, 10, 0.05
    space = sj.LayerSpace(layers=2, radius=4.0, values=(-5.0, 0.0))
    truths = random.uniform(space.lower, space.upper, (cases, 4))
    truths[:, :2].sort()
    noise = random.normal(size=(cases, lmax + 1))
    shifts = np.asarray(sj.phase_shifts(space.potential(truths), k, lmax)) + error * noise
    keys = jax.random.split(jax.random.key(0), cases)
    results = sj.invert_batch(keys, sj.PhaseShifts(shifts, k, error=error), space)

    ranks, doubted = [], 0
    for key, result, truth, chi2 in zip(keys, results, truths, np.sum(noise**2, 1), strict=True):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            found = sample(key, result, draws=2000)
        ranks.append([*np.mean(found.points < truth, axis=0), np.mean(found.chi2 < chi2)])
        doubted += not found.trusted
    rows = [
        {
            "quantity": name,
            "in the 68% interval": np.mean(np.abs(column - 0.5) < 0.6827 / 2),
            "in the 95% interval": np.mean(np.abs(column - 0.5) < 0.95 / 2),
            "p of uniform ranks": stats.kstest(column, "uniform").pvalue,
        }
        for name, column in zip([*space.names, "chi2"], np.transpose(ranks), strict=True)
    ]
    several = sum(len(result.families) > 1 for result in results)
    title = f"{cases} truths from the prior: {several} with several families, {doubted} doubted"
    common.show(title, pd.DataFrame(rows), out / "calibration.csv")


if __name__ == "__main__":
    options = common.parser(__doc__)
    options.add_argument("task", choices=("race", "calibrate"))
    options.add_argument("exfor", type=Path, nargs="?", help="EXFOR's entry D0216, for the race")
    options.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=SAMPLERS[:3])
    options.add_argument("--keys", type=int, default=5)
    options.add_argument("--cases", type=int, default=100)
    arguments = options.parse_args()
    print(common.hardware())
    if arguments.task == "calibrate":
        calibrate(arguments.cases, arguments.out)
    elif arguments.exfor is None:
        options.error("the race needs the path of D0216.x4")
    else:
        race(arguments.exfor, arguments.samplers, arguments.keys, arguments.out)

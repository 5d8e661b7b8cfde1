"""Whether the search finds random two-layer potentials from precise shifts at low k."""

import common
import jax
import numpy as np
import pandas as pd

import stabjax as sj

# The least and the greatest k, and the error of each shift.
KINDS = ((0.1, 0.45, 1e-6), (1.0, 1.0, 1e-4), (1.0, 1.0, 0.01))


def outcomes(low: float, high: float, error: float, count: int) -> dict[str, object]:
    random, rows = np.random.default_rng(0), []
    for seed in range(count):
        truth = sj.Layers(np.sort(random.uniform(1, 9.5, 2)), random.uniform(-19, -1, 2))
        k = random.uniform(low, high)
        data = sj.PhaseShifts(random.normal(common.shifts(truth, k), error), k, error=error)
        result = sj.invert(jax.random.key(seed), data, common.paper_space())
        miss = common.true_error(result.potential, truth, relative_to=result.potential)
        is_stable, is_poor = result.status == "stable", "poor fit" in result.caveats
        rows.append((is_stable, miss > 0.02, is_poor, miss <= result.uncertainty, result.rounds))
    is_stable, is_wrong, is_poor, is_covered, rounds = map(np.array, zip(*rows, strict=True))
    return {
        "k": f"{low:g} to {high:g}",
        "errors": f"{error:g}",
        "stable": is_stable.sum(),
        "stable and wrong": np.sum(is_stable & is_wrong),
        "no good fit, %": 100 * is_poor.mean(),
        "of the rest, covered, %": 100 * is_covered[~is_poor].mean(),
        "mean rounds": rounds.mean(),
    }


if __name__ == "__main__":
    options = common.parser(__doc__)
    options.add_argument("--count", type=int, default=300, help="potentials of each kind")
    arguments = options.parse_args()
    table = pd.DataFrame([outcomes(*kind, arguments.count) for kind in KINDS])
    common.show("Precise shifts", table, arguments.out / "precise.csv")

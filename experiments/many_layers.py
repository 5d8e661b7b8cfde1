"""Recover random potentials of three to six layers from exact shifts, beside SciPy's evolution."""

import time

import common
import jax
import numpy as np
import pandas as pd
import peers

import stabjax as sj

K = 3.0


def compare(layers: int, count: int, seed: int) -> dict[str, object]:
    random, space = np.random.default_rng([seed, layers]), common.paper_space(layers)
    truths = [common.random_potential(random, layers) for _ in range(count)]
    shifts = [common.shifts(truth, K) for truth in truths]
    sj.invert(jax.random.key(0), sj.PhaseShifts(shifts[0], K), space)
    peers.evolve(peers.numba_shifts, shifts[0], K, layers, 0, generations=1)

    start = time.perf_counter()
    ours = [sj.invert(jax.random.key(n), sj.PhaseShifts(d, K), space) for n, d in enumerate(shifts)]
    middle = time.perf_counter()
    theirs = [peers.evolve(peers.numba_shifts, d, K, layers, n) for n, d in enumerate(shifts)]
    end = time.perf_counter()

    errors = np.array(
        [common.true_error(r.potential, t) for r, t in zip(ours, truths, strict=True)]
    )
    stable = np.array([result.status == "stable" for result in ours])
    evolved = [common.true_error(sj.Layers(*p), t) for p, t in zip(theirs, truths, strict=True)]
    return {
        "layers": layers,
        "potentials": count,
        "within 1%": np.sum(errors < 0.01),
        "stable and wrong": np.sum(stable & (errors >= 0.01)),
        "s each": (middle - start) / count,
        "evolution: within 1%": np.sum(np.array(evolved) < 0.01),
        "evolution: s each": (end - middle) / count,
    }


if __name__ == "__main__":
    options = common.parser(__doc__)
    options.add_argument("--count", type=int, default=40, help="potentials of each size")
    options.add_argument("--seed", type=int, default=0)
    arguments = options.parse_args()
    rows = [compare(layers, arguments.count, arguments.seed) for layers in (3, 4, 5, 6)]
    common.show("Many layers", pd.DataFrame(rows), arguments.out / "many-layers.csv")

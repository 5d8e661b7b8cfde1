"""Time stabjax beside SciPy and Numba, warm, in float64, on whatever device JAX finds."""

import itertools
import subprocess
import sys
from functools import partial

import common
import jax
import numpy as np
import pandas as pd
import peers
from common import LMAX, race, seconds, show

import stabjax as sj


def wells(count: int, layers: int) -> sj.Layers:
    random = np.random.default_rng(0)
    radii = np.sort(random.uniform(0.1, common.RADIUS, (count, layers)))
    return sj.Layers(radii, random.uniform(*common.VALUES, (count, layers)))


def ratios(times: dict[str, float]) -> pd.DataFrame:
    rows = [(name, 1e3 * time, time / times["stabjax"]) for name, time in times.items()]
    return pd.DataFrame(rows, columns=["code", "ms", "time over stabjax's"])


def kernel() -> pd.DataFrame:
    batch = wells(5000, 2)
    kernels = {
        "SciPy, one thread": peers.scipy_shifts,
        "SciPy, threaded": peers.threaded(peers.scipy_shifts),
        "Numba, threaded": peers.numba_shifts,
    }
    calls = {"stabjax": partial(sj.phase_shifts, batch, 2.5, LMAX)}
    calls |= {n: partial(run, batch.radii, batch.values, 2.5, LMAX) for n, run in kernels.items()}
    for name, call in calls.items():
        assert np.abs(np.sin(call() - calls["stabjax"]())).mean() < 1e-4, f"{name} disagrees"
    return ratios(race(calls, rounds=7))


def inversions(seeds: int = 3) -> pd.DataFrame:
    cases = [(common.paper_well(name), k) for name, k in common.PAPER_CASES]
    cases = [(well, k, common.shifts(well, k)) for well, k in cases]
    space = common.paper_space()

    def ours(seed: int) -> None:
        for well, k, delta in cases:
            result = sj.invert(jax.random.key(seed), sj.PhaseShifts(delta, k), space)
            assert result.status == "stable" and common.true_error(result.potential, well) < 1e-3

    def theirs(run: peers.Kernel, seed: int) -> None:
        for well, k, delta in cases:
            for attempt in itertools.count(1000 * seed):
                if (
                    common.true_error(sj.Layers(*peers.evolve(run, delta, k, 2, attempt)), well)
                    < 1e-3
                ):
                    break

    contenders = {
        "stabjax": ours,
        "evolution on SciPy": partial(theirs, peers.scipy_shifts),
        "evolution on Numba": partial(theirs, peers.numba_shifts),
    }
    print(f"\nThe first inversions, with their compilation: {seconds(partial(ours, 0)):.1f} s")
    peers.evolve(peers.numba_shifts, cases[0][2], 1.0, 2, 0, generations=1)
    times = [[seconds(partial(run, seed)) for run in contenders.values()] for seed in range(seeds)]
    return ratios(dict(zip(contenders, np.mean(times, axis=0), strict=True)))


def jacobians() -> pd.DataFrame:
    rows = []
    for layers in (2, 8):
        space = common.paper_space(layers)
        data = sj.PhaseShifts(common.shifts(common.paper_well("q3"), 2.5), 2.5)
        objective = sj.ScatteringProblem(data, space).objective(sj.IRRS())
        batch = wells(5000, layers)
        points = jax.device_put(np.hstack([batch.radii, batch.values]))
        names = ("residuals", "linearize")
        calls = {
            name: partial(jax.jit(jax.vmap(getattr(objective, name))), points) for name in names
        }
        forward, both = race(calls, rounds=5).values()
        rows.append((layers, 1e3 * forward, 1e3 * both, both / forward))
    return pd.DataFrame(rows, columns=["layers", "residuals, ms", "with Jacobian, ms", "ratio"])


def scaling() -> pd.DataFrame:
    sizes = {
        "usual": (5000, 2, LMAX),
        "10 times the batch": (50_000, 2, LMAX),
        "10 times the layers": (5000, 20, LMAX),
        "10 times the waves": (5000, 2, 10 * LMAX + 9),
    }
    calls = {
        name: partial(sj.phase_shifts, wells(count, layers), 2.5, lmax)
        for name, (count, layers, lmax) in sizes.items()
    }
    times = race(calls, rounds=5)
    rows = [(name, 1e3 * time, time / times["usual"]) for name, time in times.items()]
    return pd.DataFrame(rows, columns=["size", "ms", "time over the usual"])


_MILLION = """
import sys, benchmark, common, stabjax as sj
delta = sj.phase_shifts(benchmark.wells(int(sys.argv[1]), 2), 2.5, 30).block_until_ready()
print(delta.nbytes / 1e6, common.peak_megabytes())
"""


def memory() -> pd.DataFrame:
    rows = []
    for count in (1000, 1_000_000):
        command = [sys.executable, "-c", _MILLION, str(count)]
        printed = subprocess.check_output(command, cwd=common.ROOT / "experiments")
        rows.append((count, *map(float, printed.split())))
    return pd.DataFrame(rows, columns=["potentials", "output, MB", "peak of the process, MB"])


PARTS = {
    "kernel": (kernel, "5000 two-layer potentials, 31 waves"),
    "inversions": (inversions, "The paper's 15 noise-free cases"),
    "jacobians": (jacobians, "The residuals of 5000 potentials, and their Jacobians"),
    "scaling": (scaling, "Scaling"),
    "memory": (memory, "Memory"),
}

if __name__ == "__main__":
    options = common.parser(__doc__)
    options.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    arguments = options.parse_args()
    print(common.hardware())
    for part in arguments.only:
        measure, title = PARTS[part]
        show(title, measure(), arguments.out / f"benchmark-{part}.csv")

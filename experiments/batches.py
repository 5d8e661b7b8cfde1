"""Time `invert_batch` beside a warm loop over `invert`, and show its time and memory by size."""

import subprocess
import sys

import common
import jax
import numpy as np
import pandas as pd

import stabjax as sj


def noisy_rows(count: int) -> tuple[jax.Array, np.ndarray, np.ndarray]:
    """The paper's wells and wave numbers in turn, with errors of 0.01."""
    cases = [(common.shifts(common.paper_well(name), k), k) for name, k in common.PAPER_CASES]
    delta, k = map(np.array, zip(*(cases[n % len(cases)] for n in range(count)), strict=True))
    noise = np.random.default_rng(0).normal(0, 0.01, delta.shape)
    return jax.random.split(jax.random.key(0), count), delta + noise, k


def as_batch(keys: jax.Array, delta: np.ndarray, k: np.ndarray) -> sj.Results:
    return sj.invert_batch(keys, sj.PhaseShifts(delta, k, error=0.01), common.paper_space())


def as_loop(keys: jax.Array, delta: np.ndarray, k: np.ndarray) -> list[sj.Result]:
    space, rows = common.paper_space(), zip(keys, delta, k, strict=True)
    return [sj.invert(key, sj.PhaseShifts(one, k, error=0.01), space) for key, one, k in rows]


def against_a_loop() -> pd.DataFrame:
    rows = noisy_rows(128)
    calls = {"invert_batch": lambda: as_batch(*rows), "loop over invert": lambda: as_loop(*rows)}
    times = common.race(calls, rounds=3)
    table = [(name, time, time / times["invert_batch"]) for name, time in times.items()]
    return pd.DataFrame(table, columns=["call", "s", "time over the batch's"])


def by_size(sizes: list[int]) -> pd.DataFrame:
    """Each size has a process of its own, so that its peak is its own."""
    table = []
    for count in sizes:
        printed = subprocess.check_output([sys.executable, __file__, "--one", str(count)])
        time, peak = map(float, printed.split())
        table.append((count, time, 1e3 * time / count, round(peak)))
    return pd.DataFrame(table, columns=["data sets", "warm, s", "ms each", "peak memory, MB"])


if __name__ == "__main__":
    options = common.parser(__doc__)
    options.add_argument("--sizes", type=int, nargs="*", default=[100, 1000, 10_000])
    options.add_argument("--one", type=int, help="print seconds and peak MB for this size only")
    arguments = options.parse_args()
    if arguments.one:
        as_batch(*noisy_rows(2))
        rows = noisy_rows(arguments.one)
        print(common.seconds(lambda: as_batch(*rows)), common.peak_megabytes())
    else:
        print(common.hardware())
        common.show("128 data sets", against_a_loop(), arguments.out / "batches-loop.csv")
        common.show("By size", by_size(arguments.sizes), arguments.out / "batches-sizes.csv")

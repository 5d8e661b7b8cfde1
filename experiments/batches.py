"""Time `invert_batch`: the host's share, beside a warm loop over `invert`, and by size."""

import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import common
import jax
import numpy as np
import pandas as pd

import stabjax as sj

PARTS = ("kinds", "loop", "sizes")


class Rows(NamedTuple):
    """The paper's wells and wave numbers in turn, exact or with errors."""

    keys: jax.Array
    delta: np.ndarray
    k: np.ndarray
    error: float | None
    space: sj.LayerSpace

    @classmethod
    def of(cls, count: int, error: float | None = 0.01, layers: int = 2) -> "Rows":
        cases = [(common.shifts(common.paper_well(name), k), k) for name, k in common.PAPER_CASES]
        delta, k = map(np.array, zip(*(cases[n % len(cases)] for n in range(count)), strict=True))
        noise = np.random.default_rng(0).normal(0, error or 0, delta.shape)
        keys = jax.random.split(jax.random.key(0), count)
        return cls(keys, delta + noise, k, error, common.paper_space(layers))

    def as_batch(self) -> sj.Results:
        data = sj.PhaseShifts(self.delta, self.k, error=self.error)
        return sj.invert_batch(self.keys, data, self.space)

    def as_loop(self) -> list[sj.Result]:
        return [
            sj.invert(key, sj.PhaseShifts(delta, k, error=self.error), self.space)
            for key, delta, k in zip(self.keys, self.delta, self.k, strict=True)
        ]


def _two_layers(count: int, k: float | np.ndarray) -> tuple[object, object, np.ndarray]:
    random = np.random.default_rng(0)
    radii, values = np.sort(random.uniform(1, 8, (count, 2))), random.uniform(-18, -1, (count, 2))
    noise = random.normal(size=(count, common.LMAX + 1))
    delta = sj.phase_shifts(sj.Layers(radii, values), k, common.LMAX) + 0.01 * noise
    return sj.PhaseShifts(delta, k, error=0.01), common.paper_space(), np.sum(noise**2, axis=1)


def _seconds_for(count: int) -> float:
    keys, (data, space, _) = jax.random.split(jax.random.key(0), count), _two_layers(count, 4.0)
    return common.seconds(partial(sj.invert_batch, keys, data, space))


def _random_batches() -> Iterator[tuple[str, object, object, np.ndarray]]:
    """A name, the data, its space, and each row's chi2 at the truth."""
    random = np.random.default_rng(0)
    for name, count, k in (("k = 1", 2048, 1.0), ("k = 4", 2048, 4.0), ("own k", 512, None)):
        yield f"two layers, {name}", *_two_layers(count, k or random.uniform(1, 4, count))

    box = {"V": (35, 60), "R": (3.5, 4.8), "a": (0.5, 0.8), "W": (3, 12), "Rw": (3.5, 5.5)}
    box |= {"aw": (0.4, 0.8)}
    wells = sj.WoodsSaxon(**{name: random.uniform(*ends, 128) for name, ends in box.items()})
    neutrons, angles = sj.Collision("n", "40Ca", 14.0), np.linspace(10, 160, 31)
    exact, noise = sj.cross_section(wells, angles, neutrons), random.normal(size=(128, 31))
    data = sj.CrossSections(
        angles, exact * (1 + 0.03 * noise), collision=neutrons, error=0.03 * exact
    )
    yield "Woods-Saxon", data, sj.WoodsSaxonSpace(**box), np.sum(noise**2, axis=1)


def by_kind() -> pd.DataFrame:
    """The host's time is that of the calling thread. A right fit is as good as the truth."""
    table = []
    for name, data, space, true_chi2 in _random_batches():
        keys = jax.random.split(jax.random.key(0), len(true_chi2))
        sj.invert_batch(keys[:128], data.row(slice(128)), space)
        began = np.array([time.perf_counter(), time.thread_time()])
        results = sj.invert_batch(keys, data, space)
        each = 1e3 * (np.array([time.perf_counter(), time.thread_time()]) - began) / len(keys)
        right = np.sum(results.estimate.chi2 <= true_chi2)
        table.append((name, len(keys), *each, right))
    return pd.DataFrame(table, columns=["space", "rows", "ms each", "on the host", "right"])


def against_a_loop(rounds: int) -> pd.DataFrame:
    table = []
    for error, layers in ((None, 1), (None, 2), (0.01, 2)):
        rows = Rows.of(128, error, layers)
        batch, loop = common.race({"batch": rows.as_batch, "loop": rows.as_loop}, rounds).values()
        table.append((error or "exact", layers, batch, loop, loop / batch))
    return pd.DataFrame(table, columns=["errors", "layers", "batch, s", "loop, s", "ratio"])


def by_size(sizes: list[int]) -> pd.DataFrame:
    """Each size has a process of its own, so that its peak is its own."""
    table = []
    for count in sizes:
        printed = subprocess.check_output([sys.executable, __file__, "--one", str(count)])
        first, seconds, peak = map(float, printed.split())
        table.append((count, first, seconds, 1e3 * seconds / count, round(peak)))
    columns = ["data sets", "first call of 16, s", "warm, s", "ms each", "peak memory, MB"]
    return pd.DataFrame(table, columns=columns)


if __name__ == "__main__":
    options = common.parser(__doc__)
    options.add_argument("--sizes", type=int, nargs="*", default=[100, 1000, 10_000])
    options.add_argument("--rounds", type=int, default=3, help="against the loop")
    options.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    options.add_argument("--one", type=int, help="print seconds and peak MB for this size only")
    arguments = options.parse_args()
    if arguments.one:
        print(_seconds_for(16), _seconds_for(arguments.one), common.peak_megabytes())
    else:
        print(common.hardware())
        if "kinds" in arguments.only:
            common.show("Random potentials", by_kind(), arguments.out / "batches-kinds.csv")
        if "loop" in arguments.only:
            table = against_a_loop(arguments.rounds)
            common.show("128 data sets", table, arguments.out / "batches-loop.csv")
        if "sizes" in arguments.only:
            table = by_size(arguments.sizes)
            common.show("By size", table, arguments.out / "batches-sizes.csv")

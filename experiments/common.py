"""What the experiments share. Importing it sets JAX up, so it comes before any JAX work."""

import argparse
import os
import platform
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import stabjax as sj

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", CORES)

ROOT = Path(__file__).parents[1]
LMAX, RADIUS, VALUES = 30, 10.0, (-20.0, 0.0)
PAPER_WELLS = {"q1": -2 / 3, "q2": -4.0, "q3": -10.0}
PAPER_K = (1.0, 2.0, 2.5, 3.0, 4.0)
PAPER_CASES = [(name, k) for name in PAPER_WELLS for k in PAPER_K]


def parser(description: str | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--out", type=Path, default=ROOT / "build", help="folder for the output")
    return arguments


def paper_well(name: str) -> sj.Layers:
    return sj.Layers([8.0], [PAPER_WELLS[name]])


def paper_space(layers: int = 2) -> sj.LayerSpace:
    return sj.LayerSpace(layers, RADIUS, VALUES)


def shifts(potential: sj.Layers, k: float) -> np.ndarray:
    return np.asarray(sj.phase_shifts(potential, k, LMAX))


def paper_noise(random: np.random.Generator, delta: np.ndarray, h: float) -> np.ndarray:
    return delta * (1 + (0.5 - random.uniform(size=delta.shape)) * h)


def random_potential(
    random: np.random.Generator,
    layers: int,
    values: tuple[float, float] = (-18.0, -1.0),
    step: float = 1.5,
) -> sj.Layers:
    """Radii from 1 to 8, layers at least 0.7 wide, and values at least `step` apart."""
    while True:
        radii, depths = np.sort(random.uniform(1, 8, layers)), random.uniform(*values, layers)
        if np.all(np.diff(radii) >= 0.7) and np.all(np.abs(np.diff(depths)) >= step):
            return sj.Layers(radii, depths)


def true_error(found: sj.Layers, truth: sj.Layers, relative_to: sj.Layers | None = None) -> float:
    """The L2 distance over the norm of the truth, in NumPy so that no shape is compiled."""
    edges = np.unique([0.0, *found.radii, *truth.radii])
    volumes = np.diff(edges**3)

    def values(potential: sj.Layers) -> np.ndarray:
        return np.append(potential.values, 0.0)[np.searchsorted(potential.radii, edges[1:])]

    size = volumes @ values(relative_to or truth) ** 2
    return float(np.sqrt(volumes @ (values(found) - values(truth)) ** 2 / size))


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def race(calls: dict[str, Callable[[], Any]], rounds: int, budget: float = 0.2) -> dict[str, float]:
    """Median warm seconds. The calls take turns, so that a busy moment hurts them alike."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for call in calls.values():
        seconds(call)
    for _ in range(rounds):
        for name, call in calls.items():
            start = time.perf_counter()
            while time.perf_counter() - start < budget:
                times[name].append(seconds(call))
    return {name: float(np.median(values)) for name, values in times.items()}


def peak_megabytes() -> float:
    """Of this process alone, on Linux: `getrusage` would include its parent's."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def hardware() -> str:
    device = jax.devices()[0]
    return (
        f"{platform.machine()}, {CORES} cores; JAX {jax.__version__} on {jax.device_count()} "
        f"{device.device_kind} devices; Python {platform.python_version()}"
    )


def show(title: str, table: pd.DataFrame, path: Path | None = None) -> None:
    """Print a table as Markdown, and save it as CSV."""

    def line(cells: Any) -> str:
        texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
        return "| " + " | ".join(texts) + " |"

    rows = [line(row) for row in table.itertuples(index=False)]
    print(
        f"\n{title}\n",
        line(table.columns),
        "|---" * table.shape[1] + "|",
        *rows,
        sep="\n",
        flush=True,
    )
    if path:
        save(table, path)


def save(table: pd.DataFrame, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(path, index=False)

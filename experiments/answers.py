"""How long one waits for an answer, beside another checkout that takes turns with this one.

The part `inversions` includes measured data if EXFOR names a folder with O0032.x4 and D0332.x4.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import common
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from shape_free import BOX

import stabjax as sj

COMMANDS = {
    "the README's fit": "examples/simulated.x4 --subentry 002 --plot {folder}/calcium.png",
    "the paper's Table 1": "examples/table1-k4.csv --k 4 --layers 2 --radius 10 --values=-20:0",
}
KEY = jax.random.key(0)
Times = Iterator[tuple[str, float]]


def commands() -> Times:
    """Seconds by the clock, with an empty cache and again."""
    for name, flags in COMMANDS.items():
        with tempfile.TemporaryDirectory() as folder:
            words = [word.format(folder=folder) for word in flags.split()]
            command = [sys.executable, "-m", "stabjax", "invert", *words]
            settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": folder}
            for cache in ("empty cache", "again"):
                run = partial(subprocess.check_output, command, env=settings)
                yield f"{name}, {cache}", common.seconds(run)


def _cpu_seconds(call: Callable[[], object]) -> float:
    start = time.process_time()
    str(call())
    return time.process_time() - start


def notebook() -> Times:
    """CPU seconds of one cell after another."""
    import optax

    def layers(waves: int = 21, error: float | None = 0.01, **settings: object) -> sj.Result:
        data = sj.PhaseShifts(noisy[:waves], 2.5, error=error)
        return sj.invert(KEY, data, common.paper_space(), sj.IRRS.named("hybrid", **settings))

    def own_function() -> sj.Result:
        def gaussian(r: jax.Array, V: jax.Array, width: jax.Array) -> jax.Array:
            return -V * jnp.exp(-((r / width) ** 2))

        space = sj.SmoothSpace(gaussian, {"V": (0.5, 5.0), "width": (0.5, 3.0)})
        return sj.invert(KEY, sj.PhaseShifts(smooth, 2.0, error=0.01), space)

    def own_optimiser() -> sj.Result:
        return layers(refine=sj.Optax(optax.lbfgs(), steps=30))

    noisy = np.asarray(sj.phase_shifts(common.paper_well("q2"), 2.5, 41))
    noisy = noisy + np.random.default_rng(0).normal(0, 0.01, noisy.shape)
    smooth = np.asarray(sj.phase_shifts(sj.Smooth(lambda r: -2 * jnp.exp(-r * r / 2)), 2.0, 7))
    cells = {
        "the first inversion of two layers": layers,
        "one more wave": partial(layers, 22),
        "another damping": partial(layers, refine=sj.LevenbergMarquardt(damping=0.01)),
        "another max_rounds": partial(layers, max_rounds=7),
        "twice the waves": partial(layers, 42),
        "the same data without errors": partial(layers, error=None),
    }
    for name, cell in cells.items():
        yield name, _cpu_seconds(cell)
    for name, cell in (("function", own_function), ("optax optimiser", own_optimiser)):
        cell()
        yield f"the same cell again, with its {name} defined anew", _cpu_seconds(cell)


def warm() -> Times:
    """Median seconds by the clock of calls that have been compiled, and that choose their grid."""
    random, angles = np.random.default_rng(0), np.linspace(5, 120, 112)
    alphas = {"collision": sj.Collision("alpha", "40Ca", 104.0), "tail": sj.Coulomb(4.446)}
    protons, coulomb = sj.Collision("p", "40Ca", 20.0), sj.Coulomb(4.3)
    exact = sj.s_matrix(sj.Layers([4.5], [-45 - 6j]), protons, 7, tail=coulomb)
    space = sj.LayerSpace(1, 8.0, (-80.0, 0.0), absorption=(0.0, 20.0), tail=coulomb)
    box = ((20, 300), (3, 6.5), (0.4, 1), (5, 60), (3, 7), (0.3, 1))
    wide = sj.WoodsSaxon(*(random.uniform(*ends, 1000) for ends in box))

    def of_depths(count: int | None) -> jax.Array:
        potential = sj.WoodsSaxon(random.uniform(90, 110, count), 4.6, 0.7, 20.0, 5.5, 0.6)
        return sj.cross_section(potential, angles, **alphas)

    def of_any_shape() -> jax.Array:
        potential = sj.WoodsSaxon(*(random.uniform(*ends) for ends in box))
        return sj.cross_section(potential, angles, **alphas)

    calls = {
        "one Woods-Saxon cross section, of another depth": partial(of_depths, None),
        "one from a wide box": of_any_shape,
        "1,000 that differ in depth": partial(of_depths, 1000),
        "1,000 from a wide box": partial(sj.cross_section, wide, angles, **alphas),
        "an absorbing layer under a Coulomb tail": lambda: (
            sj.invert(KEY, sj.SMatrix(exact, protons), space).misfit
        ),
    }
    yield from common.race(calls, rounds=5).items()


def inversions() -> Times:
    """Seconds by the clock of the first inversion, and the mean of later ones with other keys."""
    random, space = np.random.default_rng(0), common.paper_space()

    def noisy(k: float) -> sj.PhaseShifts:
        truth = sj.Layers(np.sort(random.uniform(1, 8, 2)), random.uniform(-18, -1, 2))
        return sj.PhaseShifts(random.normal(common.shifts(truth, k), 0.01), k, error=0.01)

    def mean_time(invert: Callable[..., object], inputs: list[object]) -> float:
        keys = map(jax.random.key, range(1, len(inputs) + 1))
        return np.mean(
            [common.seconds(partial(invert, *a)) for a in zip(keys, inputs, strict=True)]
        )

    jax.config.update("jax_enable_compilation_cache", False)
    layers = partial(sj.invert, space=space)
    yield "two noisy layers, the first answer", common.seconds(lambda: layers(KEY, noisy(2.0)))
    mean_time(layers, [noisy(2.0) for _ in range(20)])
    for k in (1.0, 2.0, 4.0):
        yield f"two noisy layers at k = {k:g}", mean_time(layers, [noisy(k) for _ in range(100)])
    if folder := os.getenv("EXFOR"):
        protons = sj.read(Path(folder, "O0032.x4"), subentry="002", observables="all")
        options = {"error_model": "auto", "prior": "systematics"}
        measured = partial(sj.invert, space=sj.optical_space(protons), **options)
        yield "O0032, the first answer", common.seconds(partial(measured, KEY, protons))
        yield "O0032, with the error model and the prior", mean_time(measured, [protons] * 4)
        alphas = sj.read(Path(folder, "D0332.x4"), subentry="002", add_error="5%")
        formula = sj.invert(KEY, alphas, sj.WoodsSaxonSpace(**BOX, tail=sj.Coulomb(4.446)))
        sj.shape_free(KEY, formula)
        yield "shape_free on D0332", mean_time(sj.shape_free, [formula] * 3)


def batch() -> Times:
    """Seconds by the clock. Each inversion is of its own two layers at its own k, with noise."""
    random, space = np.random.default_rng(0), common.paper_space()
    radii, values = np.sort(random.uniform(1, 8, (5000, 2))), random.uniform(-18, -1, (5000, 2))
    k, keys = random.uniform(1, 4, 512), jax.random.split(KEY, 512)
    delta = sj.phase_shifts(sj.Layers(radii[:512], values[:512]), k, 30)
    data = sj.PhaseShifts(random.normal(delta, 0.01), k, error=0.01)

    shifts = partial(sj.phase_shifts, sj.Layers(radii, values), 2.5, 30)
    yield from common.race({"the shifts of 5,000 potentials": shifts}, rounds=9).items()
    for name in ("512 inversions, with any compiling", "512 inversions, again"):
        yield name, common.seconds(partial(sj.invert_batch, keys, data, space))


PARTS = {part.__name__: part for part in (commands, notebook, warm, inversions, batch)}


def in_checkout(checkout: Path, part: str) -> dict[str, float]:
    settings = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    command = [sys.executable, __file__, "--child", part]
    return json.loads(subprocess.check_output(command, env=settings, cwd=checkout))


if __name__ == "__main__":
    options = common.parser(__doc__)
    options.add_argument("part", choices=PARTS)
    options.add_argument("--beside", type=Path, help="a checkout of another version")
    options.add_argument("--repeats", type=int, default=3)
    options.add_argument("--child", action="store_true", help="print this version's times as JSON")
    arguments = options.parse_args()
    if arguments.child:
        print(json.dumps(dict(PARTS[arguments.part]())))
        sys.exit()
    checkouts = {"s": common.ROOT} | ({"beside, s": arguments.beside} if arguments.beside else {})
    runs = [
        pd.DataFrame({name: in_checkout(path, arguments.part) for name, path in checkouts.items()})
        for _ in range(arguments.repeats)
    ]
    table = pd.concat(runs).groupby(level=0, sort=False).median()
    if arguments.beside:
        table["beside, over this"] = table["beside, s"] / table["s"]
    print(common.hardware())
    path = arguments.out / f"answers-{arguments.part}.csv"
    common.show(PARTS[arguments.part].__doc__, table.reset_index(names="answer"), path)

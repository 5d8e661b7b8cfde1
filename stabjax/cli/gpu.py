"""`stabjax gpu`."""

import platform
import time
from collections.abc import Callable
from typing import NamedTuple

import click
import jax
import numpy as np
from jaxtyping import PyTree

import stabjax as sj
from stabjax.base.compiled import cpu_device
from stabjax.base.page import Table, as_text
from stabjax.base.progress import doing
from stabjax.base.rows import cores
from stabjax.cli.runtime import set_up_jax

_POTENTIALS, _WAVE_NUMBER, _LMAX, _ERROR = 5000, 2.5, 30, 0.01
_REPEATS = 5  # of a call that takes milliseconds
# Another order of rounding moves a value by far less than this share of the largest.
_ROUNDING, _SINGLE = 1e-7, 1e-4
# It may lead a search elsewhere, so some rows may differ by more than a tenth of their errors.
_SAME_FIT, _FEW_ROWS = 0.1, 0.03


class _Check(NamedTuple):
    name: str
    run: Callable[[], PyTree]
    difference: Callable[[PyTree, PyTree], float]
    limit: float
    repeats: int = _REPEATS


@click.command()
@click.option(
    "--rows",
    type=click.IntRange(1, 100_000),
    default=256,
    show_default=True,
    help="Inversions to compare.",
)
@click.option(
    "--chunk-size",
    "sizes",
    type=click.IntRange(1, 100_000),
    multiple=True,
    help="One to try; repeat it for more. On a GPU they are 256, 1024 and 4096.",
)
def gpu(rows: int, sizes: tuple[int, ...]) -> int:
    """Check a GPU's answers against the CPU's, time both, and find a good chunk size.

    It takes some minutes, most of them to compile. The exit status is 1 if the two disagree.

    \b
    On a machine with a GPU:
      stabjax gpu > report.txt
    """
    set_up_jax()
    own, cpu = jax.local_devices()[0], cpu_device("the comparison with the CPU")
    click.echo(
        f"stabjax {sj.__version__}, JAX {jax.__version__}, Python {platform.python_version()}; "
        f"{own.device_kind} beside {cores()} cores of {platform.machine()}."
    )
    if own.platform == "cpu":
        click.echo('JAX finds no GPU, so the CPU stands in for it. For one, pip install ".[cuda]".')

    lines, agree = [], True
    for check in _checks(rows):
        (theirs, slow), (ours, quick) = (_timed(check, device) for device in (cpu, own))
        difference = check.difference(ours, theirs)
        agree &= difference <= check.limit
        verdict = (
            f"{difference:.1g}, {'within' if difference <= check.limit else 'OVER'} {check.limit:g}"
        )
        lines.append(
            [check.name, f"{1e3 * slow:.4g}", f"{1e3 * quick:.4g}", f"{slow / quick:.3g}", verdict]
        )
    click.echo(
        "\n" + as_text([[Table(["", "CPU, ms", "device, ms", "ratio", "difference"], lines)]])
    )

    sizes = sizes or ((rows,) if own.platform == "cpu" else (256, 1024, 4096))
    times = {size: _timed(_inversions(size, size), own)[1] / size for size in sizes}
    lines = [[f"{size:,}", f"{1e3 * seconds:.3g}"] for size, seconds in times.items()]
    click.echo("\n" + as_text([[Table(["chunk_size", "ms a row"], lines)]]))
    click.echo(
        f"\nThe quickest is chunk_size={min(times, key=times.__getitem__)}, for each device."
    )
    click.echo(
        "The device agrees with the CPU. Please send us this report."
        if agree
        else "The device DISAGREES with the CPU. Do not use it; please send us this report."
    )
    return int(not agree)


def _timed(check: _Check, device: jax.Device) -> tuple[PyTree, float]:
    """Its outputs, and its least time once it is compiled."""
    with jax.default_device(device), doing(f"{check.name}, on {device.device_kind}"):
        outputs, times = jax.device_get(check.run()), []
        for _ in range(check.repeats):
            start = time.perf_counter()
            jax.block_until_ready(check.run())
            times.append(time.perf_counter() - start)
    return outputs, min(times)


def _checks(rows: int) -> list[_Check]:
    layers = _random_layers(_POTENTIALS)
    alphas, angles = sj.Collision("alpha", "40Ca", 30.0), np.linspace(10, 170, 100)
    optical = np.array([150, 4.8, 0.6, 20, 5.0, 0.6]) * np.linspace(0.95, 1.05, 256)[:, None]
    with jax.default_device(cpu_device("the comparison with the CPU")):
        grid = sj.converged_grid(sj.WoodsSaxon(*optical.T), alphas, angles=angles)

    def shifts(point: jax.Array) -> jax.Array:
        """As sines, since a shift near pi / 2 may round to either end of its range."""
        return jax.numpy.sin(
            2 * sj.phase_shifts(sj.Layers(point[:2], point[2:]), _WAVE_NUMBER, _LMAX)
        )

    def logarithms(point: jax.Array) -> jax.Array:
        return jax.numpy.log(sj.cross_section(sj.WoodsSaxon(*point), angles, alphas, grid=grid))

    def of_values(name: str, function: Callable[..., PyTree], points: np.ndarray) -> _Check:
        mapped = jax.jit(jax.vmap(function))
        return _Check(name, lambda: mapped(points), _largest_share, _ROUNDING)

    def in_single() -> jax.Array:
        with jax.enable_x64(False):
            return sj.phase_shifts(sj.Layers(*np.split(layers, 2, axis=1)), _WAVE_NUMBER, _LMAX)

    return [
        of_values(f"shifts of {len(layers):,} layered potentials", shifts, layers),
        of_values("their Jacobians", jax.jacfwd(shifts), layers),
        of_values(f"{len(optical)} Woods-Saxon cross sections", logarithms, optical),
        of_values("their Jacobians", jax.jacfwd(logarithms), optical),
        _Check("the shifts in single precision", in_single, _usual_difference, _SINGLE),
        _inversions(rows, rows),
        _inversions(rows, rows, error=None),
        _optical_inversions(max(rows // 8, 1)),
    ]


def _random_layers(count: int) -> np.ndarray:
    random = np.random.default_rng(0)
    return np.hstack(
        [np.sort(random.uniform(1, 8, (count, 2))), random.uniform(-18, -1, (count, 2))]
    )


def _inversions(count: int, chunk_size: int, error: float | None = _ERROR) -> _Check:
    """Noisy data is searched in single precision, and exact data in double."""
    points, keys = _random_layers(count), jax.random.split(jax.random.key(0), count)
    delta = sj.phase_shifts(sj.Layers(points[:, :2], points[:, 2:]), _WAVE_NUMBER, _LMAX)
    data = sj.PhaseShifts(
        np.random.default_rng(1).normal(delta, error or 0), _WAVE_NUMBER, error=error
    )

    def run() -> sj.Estimate:
        space = sj.LayerSpace(2, 10.0, (-20.0, 0.0))
        return sj.invert_batch(keys, data, space, chunk_size=chunk_size).estimate

    return _Check(
        f"{count:,} {'noisy' if error else 'exact'} two-layer inversions",
        run,
        _share_of_rows,
        _FEW_ROWS,
        repeats=1,
    )


def _optical_inversions(count: int) -> _Check:
    neutrons, angles = sj.Collision("n", "40Ca", 14.0), np.linspace(10, 160, 31)
    wells = sj.WoodsSaxon(np.linspace(42, 52, count), 4.1, 0.65, 6.0)
    exact = np.asarray(sj.cross_section(wells, angles, neutrons))
    noisy = exact * np.random.default_rng(2).normal(1, 0.03, exact.shape)
    data = sj.CrossSections(angles, noisy, neutrons, error=0.03 * exact)

    def run() -> sj.Estimate:
        space = sj.WoodsSaxonSpace(V=(35, 60), R=(3.5, 4.8), a=(0.5, 0.8), W=(3, 12))
        keys = jax.random.split(jax.random.key(0), count)
        return sj.invert_batch(keys, data, space, "gradient").estimate

    return _Check(f"{count:,} Woods-Saxon inversions", run, _share_of_rows, _FEW_ROWS, repeats=1)


def _usual_difference(ours: np.ndarray, theirs: np.ndarray) -> float:
    """The median potential's, since a sharp resonance magnifies rounding."""
    return float(np.nan_to_num(np.median(abs(ours - theirs).max(axis=1)), nan=np.inf))


def _largest_share(ours: np.ndarray, theirs: np.ndarray) -> float:
    """In any potential, of its largest value. NaN counts as infinite."""
    axes = tuple(range(1, ours.ndim))
    shares = abs(ours - theirs).max(axes) / abs(theirs).max(axes)
    return float(np.nan_to_num(shares, nan=np.inf).max())


def _share_of_rows(ours: sj.Estimate, theirs: sj.Estimate) -> float:
    """Those whose fit or verdict differs."""
    is_near = (
        abs(ours.point - theirs.point)
        <= _SAME_FIT * np.column_stack([*theirs.errors.values()]) + _SINGLE
    ).all(axis=1)
    return float(np.mean(~is_near | (ours.stable != theirs.stable)))

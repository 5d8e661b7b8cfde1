"""Time the work on measured data, beside the Numba Numerov code of optical_peer.py."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import common
import jax
import numpy as np
import optical_peer as peer
import pandas as pd

import stabjax as sj
from stabjax.files.reader import contents
from stabjax.search.objective import fits_at
from stabjax.search.slide import linearized

KEY = jax.random.key(0)
BATCH = 256
# Small rounds, for the rows that are about compiling and not about searching.
BRIEF = sj.IRRS.named("hybrid", samples=256, starts=16, max_rounds=1)
WELL = {"V": (30, 70), "R": (3.5, 5), "a": (0.4, 0.9), "W": (1, 15), "Rw": (3.5, 5.5)}
WELL |= {"aw": (0.4, 0.9)}

# What was measured, how, and the figure.
Row = tuple[str, str, float]


def _analysis(name: str, analysis: peer.Analysis, meshes: list[peer.Mesh]) -> list[Row]:
    """`invert` with its verdict, against 100 starts of SciPy's fit. Both must find the minima."""
    exact = peer.Fit(analysis, peer.CONVERGED)
    fits = {str(mesh): peer.Fit(analysis, mesh) for mesh in meshes}
    minima = fits[str(analysis.mesh)].search()[: analysis.families]
    minima = [exact.descend(minimum.point) for minimum in minima]
    result = sj.invert(KEY, analysis.data, analysis.space)
    ours = [
        peer.Minimum(family.chi2, np.array([family.parameters[name] for name in analysis.box]))
        for family in result.families
    ]
    print(f"{name}: chi2 of the peer's best minima", *(f"{one.chi2:.2f}" for one in minima))
    print(f"{name}: chi2 of our families", *(f"{one.chi2:.2f}" for one in ours))
    found = sum(any(exact.agree(minimum, one) for one in ours) for minimum in minima)

    calls = {"ours": lambda: sj.invert(KEY, analysis.data, analysis.space).chi2}
    calls |= {mesh: partial(lambda fit: fit.search()[0].chi2, fit) for mesh, fit in fits.items()}
    times = common.race(calls, rounds=3)
    rows = [(f"{name}: the peer's minima among our families", f"of {len(minima)}", found)]
    for mesh in fits:
        how = f"{times[mesh]:.2f} s on {mesh} over {times['ours']:.2f} s"
        rows.append((f"{name}: the peer's time over ours", how, times[mesh] / times["ours"]))
    return rows


def alphas(folder: Path) -> list[Row]:
    analysis = peer.alphas(folder / "D0216.x4")
    # Beside the coarsest grid, one that a careful user would choose without knowing the answer.
    return _analysis("Alpha particles", analysis, [analysis.mesh, peer.Mesh(14.0, 229, 60)])


def protons(folder: Path) -> list[Row]:
    analysis = peer.protons(folder / "O0032.x4")
    return _analysis("Protons", analysis, [analysis.mesh, peer.Mesh(12.0, 120, 24)])


def _evaluations(data: Any, space: Any) -> tuple[Callable[[], Any], Callable[[], Any]]:
    """Calls that give a batch of residuals, and of those with Jacobians, on the search's grid."""
    objective = sj.ScatteringProblem(data, space).search_objective(sj.IRRS())
    shares = np.random.default_rng(0).uniform(size=(BATCH, len(objective.lower)))
    points = objective.lower + shares * objective.domain.width
    return partial(fits_at, objective, points), partial(linearized, objective, points)


def jacobians(folder: Path) -> list[Row]:
    analysis, rows = peer.alphas(folder / "D0216.x4"), []
    base = sj.WoodsSaxon(V=112.2, R=4.447, a=0.755, W=19.8, Rw=5.719, aw=0.556)
    spline = sj.SplineSpace(base, knots=10, radius=10.0, tail=sj.Coulomb(analysis.charge_radius))
    for space in (analysis.space, spline):
        values, slopes = _evaluations(analysis.data, space)
        times = common.race({"values": values, "slopes": slopes}, rounds=5)
        how = f"{1e6 * times['slopes'] / BATCH:.0f} us over {1e6 * times['values'] / BATCH:.0f} us"
        what = f"Jacobian of {len(space.names)} parameters, in forward evaluations"
        rows.append((what, how, times["slopes"] / times["values"]))
    return rows


def _energies(count: int) -> list[Any]:
    """Protons on 40Ca from 65 MeV down to 10, at 20 to 39 angles. The values are made up."""
    sets = []
    for number, energy in enumerate(np.linspace(65, 10, count)):
        angles = np.linspace(10, 150, 39 - number % 20)
        values, collision = 3000 * np.exp(-angles / 20), sj.Collision("p", "40Ca", energy)
        sets.append(sj.CrossSections(angles, values, error=0.1 * values, collision=collision))
    return sets


def _first_time(count: int) -> float:
    """The seconds of a first inversion, less those that a second one spends after its set-up."""
    jax.config.update("jax_enable_compilation_cache", False)
    data, space = _energies(count), sj.WoodsSaxonSpace(**WELL, tail=sj.Coulomb(4.3))
    first, again = (common.seconds(lambda: sj.invert(KEY, data, space, BRIEF).chi2) for _ in "12")
    start = time.perf_counter()
    sj.init(sj.ScatteringProblem(data, space), BRIEF)
    return first - again + time.perf_counter() - start


def setup(_: Path) -> list[Row]:
    times = []
    for count in (1, 40):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            times.append(fresh.submit(_first_time, count).result())
    how = f"{times[1]:.1f} s over {times[0]:.1f} s, each in a new process"
    return [("Setting up and compiling 40 energies, over one", how, times[1] / times[0])]


def energies(_: Path) -> list[Row]:
    space = sj.WoodsSaxonSpace(**WELL, tail=sj.Coulomb(4.3))
    few, many = (_evaluations(_energies(count), space) for count in (4, 40))
    rows = []
    for name, *calls in zip(("residuals", "Jacobians"), few, many, strict=True):
        times = common.race(dict(zip(("few", "many"), calls, strict=True)), rounds=5)
        what = f"Time of {name} at ten times the energies"
        rows.append((what, "40 over 4", times["many"] / times["few"]))
    return rows


def targets(folder: Path) -> list[Row]:
    """Each target is inverted in its own default box, one after the other."""
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    items = [item for item in contents(folder / "O0032.x4", observables="all") if item.data]
    compiling = []
    for item in items:
        events.clear()
        sj.invert(KEY, item.data, sj.optical_space(item.data), BRIEF)
        if any(name.endswith("backend_compile_duration") for name in events):
            compiling.append(item.label)
    how = f"of {len(items)}: subentries {', '.join(compiling)}"
    return [("Targets that need a compilation", how, len(compiling))]


def forward(folder: Path) -> list[Row]:
    """2000 cross sections at 112 angles, against threaded Numba with as small an error in S."""
    analysis = peer.alphas(folder / "D0216.x4")
    collision, angles = analysis.data[0].collision, np.linspace(5, 80, 112)
    drawn = np.random.default_rng(0).uniform(*np.transpose(list(analysis.box.values())), (2000, 6))
    table = np.tile(peer.ABSENT, (len(drawn), 1))
    table[:, :6] = drawn
    batch = sj.WoodsSaxon(*drawn.T)
    shared = {"collision": collision, "tail": sj.Coulomb(analysis.charge_radius)}
    numerov = partial(peer.Numerov, collision, analysis.charge_radius, angles, spin=False)
    grid = sj.converged_grid(batch, **shared)
    exact = numerov(peer.Mesh(1.2 * grid.radius, 32_000, grid.lmax)).s_matrix(table[:200])

    def error(s: np.ndarray) -> float:
        waves = min(s.shape[1], exact.shape[1])
        return float(np.abs(s[:200, :waves] - exact[:, :waves]).max())

    rows = []
    for tolerance in (1e-4, sj.Grid().tolerance):
        chosen = sj.converged_grid(batch, **shared, tolerance=tolerance)
        options = shared | {"grid": sj.Grid(tolerance=tolerance)}
        ours = error(sj.s_matrix(batch, lmax=grid.lmax, **options))
        # The peer gets our radius and waves, and the fewest steps that are as accurate.
        for steps in (250 * 1.2 ** np.arange(25)).astype(int):
            code = numerov(peer.Mesh(chosen.radius, steps, chosen.lmax))
            if error(code.s_matrix(table[:200])) <= 1.1 * ours:
                break
        calls = {
            "ours": partial(sj.cross_section, batch, angles, **options),
            "peer": partial(code.observables, table),
        }
        assert np.median(np.abs(calls["ours"]() / calls["peer"]() - 1)) < 1e-2
        times = common.race(calls, rounds=5)
        what = f"Cross sections with an error of {ours:.1e} in S: the peer's time over ours"
        how = f"{1e3 * times['peer']:.0f} ms with {steps} steps over {1e3 * times['ours']:.0f} ms"
        rows.append((what, how, times["peer"] / times["ours"]))
    return rows


ROWS = {f.__name__: f for f in (alphas, protons, jacobians, setup, energies, forward, targets)}

if __name__ == "__main__":
    options = common.parser(__doc__)
    options.add_argument("exfor", type=Path, help="a folder with EXFOR's D0216.x4 and O0032.x4")
    options.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    arguments = options.parse_args()
    print(common.hardware())
    for name in arguments.rows:
        table = pd.DataFrame(ROWS[name](arguments.exfor), columns=["what", "how", "measured"])
        common.show(name, table, arguments.out / f"optical-benchmark-{name}.csv")

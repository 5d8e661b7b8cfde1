"""A way of solving that is built once, on the host, and then runs inside compiled code."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from stabjax.base.checks import MAX_LAYER_WAVES, MAX_STEPS, is_traced, require
from stabjax.base.compiled import cpu_device
from stabjax.base.pytree import pytree, replace, static
from stabjax.scattering.potentials.layers import Layers
from stabjax.scattering.potentials.norms import Potential
from stabjax.scattering.solvers import distant
from stabjax.scattering.solvers.mesh import Grid, Mesh, numerov_mesh, slab_mesh, step_count
from stabjax.scattering.solvers.numerov import Numerov
from stabjax.scattering.solvers.propagate import BLOCK
from stabjax.scattering.solvers.slabs import Slabs
from stabjax.scattering.solvers.stepped import Stepping, sample_layers, sample_smooth, scatter
from stabjax.scattering.solvers.transfer import scatter_layers
from stabjax.scattering.solvers.waves import Channels, Field, Waves


@pytree
class Solver:
    """The partial waves of one potential at a time. This one is exact, for layers alone."""

    k: ArrayLike
    energy_scale: ArrayLike
    channels: Channels = static()
    single: bool = static(default=False, kw_only=True)  # precision, for a rough search of layers

    def __call__(self, potential: Any) -> Waves:
        def run(values: Array) -> Any:
            values = values / self.energy_scale
            return scatter_layers(
                potential.radii, values, self.k, self.channels.lmax, single=self.single
            )

        if potential.spin_orbit is None:
            return Waves(run(potential.values))
        # Each channel meets layers of its own, and the kernel gives all l of each.
        channels = self.channels
        table = jax.vmap(run)(potential.values + channels.coupling[:, None] * potential.spin_orbit)
        return Waves(table[np.arange(len(table)), channels.l] * channels.exist)


@pytree
class _Distant:
    """What turns the phases beyond the mesh; see `distant`."""

    known: np.ndarray  # the tails' turn of each channel
    r: np.ndarray | None = None  # where a long-range potential is sampled
    turns: np.ndarray | None = None  # from its q there to each channel's turn

    def added(self, waves: Waves, potential: Potential, energy_scale: Any) -> Waves:
        turn, values = self.known, None
        if self.r is not None:
            values = potential(self.r) / energy_scale
            turn = turn + self.turns @ values
        if not jnp.iscomplexobj(waves.result):
            delta = waves.result + turn
            return Waves(delta - np.pi * jnp.ceil(delta / np.pi - 0.5), None, values)
        flux = waves.flux
        if flux is not None:
            flux = flux - (1 - flux) * jnp.expm1(-4 * jnp.imag(turn))
        return Waves(waves.result + (1 + waves.result) * jnp.expm1(2j * turn), flux, values)


@pytree
class SteppedSolver(Solver):
    """For all that is not exact. Its mesh is data, so one program serves many energies."""

    mesh: Mesh
    far: _Distant | None
    careful: bool = static()
    stretch: Array | None = None  # k over that of the mesh: 1, but with a derivative

    def __call__(self, potential: Any) -> Waves:
        if isinstance(potential, Layers):
            parameters, steps, moved = sample_layers(potential, self.mesh)
        else:
            parameters, steps, moved = sample_smooth(potential, self.mesh, self.stretch)
        scheme = Numerov() if self.mesh.known.width is None else Slabs()
        plan = Stepping(scheme, self.channels, self.careful, steps, tuple(moved.items()))
        waves = scatter(plan, *jax.tree.map(jnp.asarray, (self.mesh, parameters)))
        if self.far is not None:
            waves = self.far.added(waves, potential, self.energy_scale)
        if not self.channels.spin:
            return waves
        result, flux = jax.tree.map(lambda a: a * self.channels.exist, (waves.result, waves.flux))
        return Waves(result, flux, waves.distant)

    def padded(self, more: int) -> Self:
        """The same with `more` steps, which are not run. For cells it is an even number."""

        def pad(array: np.ndarray, count: int = more) -> np.ndarray:
            return np.concatenate([array, np.repeat(array[..., -1:], count, axis=-1)], axis=-1)

        mesh = self.mesh
        r, weight = (pad(array, more // array.ndim) for array in (mesh.r, mesh.weight))
        known = jax.tree.map(pad, mesh.known)
        return replace(self, mesh=mesh._replace(r=r, weight=weight, known=known))


def is_exact(potential: Potential, field: Field) -> bool:
    return isinstance(potential, Layers) and field.is_free


def steps_needed(potential: Potential, grid: Grid) -> int:
    """Those of the mesh, and one more for each interface of layers."""
    if grid.layout is None or grid.step is None:
        return 0
    return step_count(grid.layout, grid.step) + _interfaces(potential)


def _interfaces(potential: Potential) -> int:
    return potential.radii.shape[-1] if isinstance(potential, Layers) else 0


def rounded_up(size: int, least: int, rungs: tuple[int, ...] = (2, 3)) -> int:
    """The next of a ladder of sizes, so that similar problems share a compiled program."""
    ladder = (least * rung * 2**n // rungs[0] for n in range(40) for rung in rungs)
    return next(rung for rung in ladder if rung >= size)


def build(
    potential: Potential,
    field: Field,
    grid: Grid,
    lmax: int,
    *,
    room: int = 0,
    careful: bool = False,
) -> Solver:
    """A solver for potentials of this kind, on a complete grid, with `room` for that many steps."""
    channels = Channels(lmax, field.spin)
    layers = _interfaces(potential)
    require(
        layers * (lmax + 1) * (len(channels.l) if field.spin else 1) <= MAX_LAYER_WAVES,
        f"layers times waves may be {MAX_LAYER_WAVES:,} at most; use fewer of either.",
    )
    if is_exact(potential, field):
        return Solver(field.k, field.energy_scale, channels)

    if is_traced(field.k):
        return _at_a_traced_k(
            field.k,
            lambda k: build(potential, replace(field, k=k), grid, lmax, room=room, careful=careful),
            grid,
        )

    layout = grid.layout
    assert layout is not None and grid.step is not None and grid.radius is not None
    steps = step_count(layout, grid.step)
    require(steps <= MAX_STEPS, f"the grid has over {MAX_STEPS:,} steps; give a longer step.")
    mesh = (slab_mesh if layout.edges else numerov_mesh)(field, layout, steps, channels)
    mesh = mesh._replace(reach=grid.radius, blocks=math.ceil((steps + layers) / BLOCK))
    if not layout.distant_potential:
        mesh = mesh._replace(weight=mesh.weight * (mesh.r <= grid.radius * (1 + 1e-9)))

    far = None
    if layout.distant_tail or layout.distant_potential:
        r = distant.nodes(layout.outer)
        turns = distant.turns(field, layout.outer, np.arange(lmax + 1))[channels.l]
        far = _Distant(turns @ field.of_tails(r), *(r, turns) * layout.distant_potential)
    solver = SteppedSolver(
        field.k, field.energy_scale, channels, mesh, far, careful or layout.careful
    )
    room = max(room, rounded_up(steps + layers, 2 * BLOCK))
    return solver.padded(room - steps - layers)


def _at_a_traced_k(k: jax.Array, build_at: Callable[[float], Solver], grid: Grid) -> Solver:
    """The host makes the mesh when the program runs. Its sizes are the grid's, whatever k is."""
    assert grid.radius and grid.layout
    require(
        not grid.layout.distant_potential,
        "a potential of long range takes no traced k; pass one number for each call.",
    )
    arrays, structure = jax.tree.flatten(build_at(1 / grid.radius))
    blanks = [np.zeros_like(array) for array in arrays]

    def on_the_host(k: np.ndarray) -> list[np.ndarray]:
        if not 0 < k < np.inf:
            return [blank * np.nan if blank.dtype == float else blank for blank in blanks]
        return [*map(np.asarray, jax.tree.leaves(build_at(float(k))))]

    cpu_device("a mesh for a traced k")
    known = jax.lax.stop_gradient(k)
    arrays = jax.pure_callback(on_the_host, blanks, known, vmap_method="sequential")
    return replace(jax.tree.unflatten(structure, arrays), stretch=k / known)

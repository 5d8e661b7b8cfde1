"""One potential on a mesh: its partial waves, and their derivatives in closed form.

For a wave u -> sin(kr - l pi / 2 + delta), d delta = -1 / k times the integral of u^2 dq, also for
complex q. So one pass through the mesh gives the derivatives in all parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import ArrayLike, PyTree

from stabjax.scattering.potentials.layers import Layers
from stabjax.scattering.potentials.smooth import Part, Smooth, is_closed
from stabjax.scattering.solvers.arithmetic import (
    Number,
    Split,
    arctan_of_ratio,
    divide,
    split,
    wronskian,
)
from stabjax.scattering.solvers.mesh import Mesh
from stabjax.scattering.solvers.numerov import HIGHEST_BARRIER, Numerov
from stabjax.scattering.solvers.propagate import Propagated, Scheme, Steps, propagate
from stabjax.scattering.solvers.slabs import halves
from stabjax.scattering.solvers.waves import Channels, Waves

Parameters = dict[str, Array]  # all real
WIDTH = len(Part)  # after the parts of a potential, one more thing that a parameter can move
# Derivatives in closed form need a table of every step for every number that varies. Past this
# size, as for thousands of layers under a tail, JAX differentiates the steps themselves.
_LARGEST_TABLE = 2**22
_FEW_LAYERS = 64  # up to this many, comparing all pairs beats a search


@dataclass(frozen=True)
class Stepping:
    """All that is fixed when the program is compiled."""

    scheme: Scheme
    channels: Channels
    careful: bool
    steps: Callable[[Mesh, Parameters], Steps]
    moved: tuple[tuple[str, tuple[int, ...]], ...]  # the parts that each parameter moves


def _solved(plan: Stepping, mesh: Mesh, parameters: Parameters) -> Waves:
    return _matched(mesh, _propagate(plan, mesh, plan.steps(mesh, parameters), ()))[0]


def _propagate(
    plan: Stepping, mesh: Mesh, steps: Steps, directions: tuple[Array, ...]
) -> Propagated:
    start = (mesh.start[0], mesh.start[1])
    return propagate(
        plan.scheme, plan.channels, steps, start, mesh.blocks, directions, careful=plan.careful
    )


def _matched(mesh: Mesh, end: Propagated) -> tuple[Waves, Array]:
    """The waves, and the change of their result for a unit growth of the Wronskian."""
    cosine = wronskian(end.wave, mesh.irregular)
    if end.overlap is None:
        sine = -wronskian(end.wave, mesh.regular)
    else:
        sine = -end.overlap * (mesh.wronskian / wronskian(end.reference, mesh.irregular))
    if not jnp.iscomplexobj(sine):
        return Waves(arctan_of_ratio(sine, cosine)), -mesh.wronskian / (sine**2 + cosine**2)
    incoming = divide(1.0, cosine - 1j * sine)
    flux = end.flux
    if flux is not None:
        flux = -4 * mesh.wronskian * flux * (incoming.real**2 + incoming.imag**2)
    return Waves(2j * sine * incoming, flux), -2j * mesh.wronskian * incoming**2


def _real_parts(steps: Steps) -> dict[int, Array]:
    named = _as_real(steps.central, steps.spin_orbit)
    parts = {int(Part[name]): values for name, values in named.items()}
    return parts if steps.width is None else parts | {WIDTH: steps.width}


def _derivatives(
    plan: Stepping, point: tuple[Mesh, Parameters], tangents: PyTree
) -> tuple[Waves, Waves]:
    mesh, parameters = point
    changes = {name: t for name, t in tangents[1].items() if not isinstance(t, SymbolicZero)}
    if not changes:
        waves = scatter(plan, mesh, parameters)
        return waves, jax.tree.map(jnp.zeros_like, waves)

    varied = {name: parameters[name] for name in changes}
    count = mesh.r.size + np.size(parameters.get("radii", ()))  # of the steps
    if sum(array.size for array in varied.values()) * count > _LARGEST_TABLE:
        return jax.jvp(lambda own: _solved(plan, mesh, parameters | own), (varied,), (changes,))

    def parts(varied: Parameters) -> tuple[dict[int, Array], Steps]:
        steps = plan.steps(mesh, parameters | varied)
        return _real_parts(steps), steps

    # Each number that varies has a real direction for each part that it moves.
    tables, steps = jax.jacfwd(parts, has_aux=True)(varied)
    columns: tuple[list[Any], list[Any]] = ([], [])  # of values, and of widths
    for name, moved in plan.moved:
        for part in sorted(tables.keys() & set(moved)) if name in changes else ():
            table = tables[part][name].reshape(len(steps.free), -1)
            columns[part == WIDTH].append((table, part, jnp.ravel(changes[name])))

    rows = slice(1, -1) if isinstance(plan.scheme, Numerov) else slice(None)
    kinds = columns if columns[1] else columns[:1]
    empty = np.zeros((len(steps.free), 0))
    directions = tuple(jnp.hstack([empty, *(one[0] for one in kind)])[rows] for kind in kinds)
    end = _propagate(plan, mesh, steps, directions)
    waves, scale = _matched(mesh, end)

    coupling, ones = plan.channels.coupling, np.ones(len(plan.channels.l))
    factors = (ones, 1j * ones, coupling, 1j * coupling, ones)  # of each part in u'' / u
    listed = [one for kind in kinds for one in kind]
    weights = np.vstack([np.tile(factors[part], (table.shape[1], 1)) for table, part, _ in listed])
    jacobian = jnp.concatenate(end.slopes) * weights * scale
    change = jnp.concatenate([one[2] for one in listed])
    if not jnp.iscomplexobj(jacobian):
        return waves, Waves(change @ jacobian)
    result = lax.complex(change @ jacobian.real, change @ jacobian.imag)
    flux = None if waves.flux is None else -2 * ((1 + waves.result).conj() * result).real
    return waves, Waves(result, flux)


scatter = jax.custom_jvp(_solved, nondiff_argnums=(0,))
scatter.defjvp(_derivatives, symbolic_zeros=True)


# Each kind of potential as real parameters, and as the steps of a scheme.

# u'' / u in the cells' units: a wall that no wave enters, and whose square does not overflow.
_HIGHEST_WALL = 1e40


class Sampled(NamedTuple):
    parameters: Parameters
    steps: Callable[[Mesh, Parameters], Steps]
    moved: dict[str, tuple[int, ...]]


def sample_smooth(potential: Smooth, mesh: Mesh, stretch: Array | None) -> Sampled:
    if is_closed(potential):
        arrays, structure = jax.tree.flatten((stretch, potential))
        moved = [tuple(Part)] * (stretch is not None) + [
            potential.parts_moved_by(name)
            for name in sorted(potential.parameters)
            for _ in potential.shape_of(name).leaves
        ]
        places = [f"{place:06}" for place in range(len(arrays))]  # which sort as they count
        by_place = dict(zip(places, arrays, strict=True))
        return Sampled(by_place, _Formula(structure), dict(zip(places, moved, strict=True)))
    # The function has traced values of its own, so its values at the nodes stand for them.
    steps = _smooth_steps(mesh, stretch, potential)
    parameters = _as_real(steps.central, steps.spin_orbit)
    return Sampled(parameters, _tabulated, {name: (Part[name],) for name in parameters})


def sample_layers(potential: Layers, mesh: Mesh) -> Sampled:
    """The layers are inside any window, so one weight serves them all."""
    scale = mesh.weight.ravel()[0]
    parts = (split(a * scale) for a in jax.tree.leaves((potential.values, potential.spin_orbit)))
    parameters = _as_real(*parts)
    moved: dict[str, tuple[int, ...]] = {name: (Part[name],) for name in parameters}
    return Sampled(parameters | {"radii": potential.radii}, _merged, moved | {"radii": (WIDTH,)})


def _as_real(central: Number, spin_orbit: Number = None) -> Parameters:
    parameters = {}
    for first, number in ((Part.REAL, central), (Part.SPIN_ORBIT_REAL, spin_orbit)):
        for offset, values in enumerate(jax.tree.leaves(number)):
            parameters[Part(first + offset).name] = values
    return parameters


def _from_real(parameters: Parameters) -> list[Number]:
    """The central and the spin-orbit part."""
    real, imaginary, coupled, coupled_imaginary = (parameters.get(part.name) for part in Part)
    pairs: Any = ((real, imaginary), (coupled, coupled_imaginary))
    return [a if b is None else Split(a, b) for a, b in pairs]


@dataclass(frozen=True)
class _Formula:
    structure: Any

    def __call__(self, mesh: Mesh, parameters: Parameters) -> Steps:
        return _smooth_steps(mesh, *jax.tree.unflatten(self.structure, jax.tree.leaves(parameters)))


def _smooth_steps(mesh: Mesh, stretch: Array | None, potential: Smooth) -> Steps:
    if stretch is not None:  # q(r) at s k scatters as q(r / s) / s^2 does at k
        mesh = mesh._replace(r=mesh.r / stretch, weight=mesh.weight / stretch**2)
    in_slabs = mesh.known.width is not None
    highest = _HIGHEST_WALL if in_slabs else HIGHEST_BARRIER

    def limited(values: Array) -> Array:
        values = jnp.where(mesh.weight > 0, values * mesh.weight, 0.0)
        values = jnp.where(values > highest, highest, values)
        return halves(values) if in_slabs else values

    def sampled(part: Smooth | None) -> Number:
        if part is None:
            return None
        return jax.tree.map(limited, split(part(mesh.r.ravel()).reshape(mesh.r.shape)))

    central = sampled(potential) + mesh.known.central
    return _with_parts(mesh, central, sampled(potential.spin_orbit_part()))


def _tabulated(mesh: Mesh, parameters: Parameters) -> Steps:
    return _with_parts(mesh, *_from_real(parameters))


def _with_parts(mesh: Mesh, central: Number, spin_orbit: Number) -> Steps:
    width = None if mesh.known.width is None else jnp.diff(mesh.known.width)
    return mesh.known._replace(central=central, spin_orbit=spin_orbit, width=width)


def _merged(mesh: Mesh, parameters: Parameters) -> Steps:
    """The slabs of the known field, cut at each interface of the layers.

    They are merged by rank, not by position, so that equal radii keep their own derivatives.
    """
    known = jax.tree.map(jnp.asarray, mesh.known)
    first, edges = known.width[0], known.width[1:]
    radii = parameters["radii"] / mesh.unit
    radii = radii + lax.stop_gradient(jnp.maximum(first - radii, 0.0))

    def count_below(ordered: ArrayLike, limits: ArrayLike) -> Array:
        if len(radii) > _FEW_LAYERS:
            return jnp.searchsorted(ordered, limits)
        return jnp.sum(ordered < jnp.expand_dims(limits, 1), axis=1)

    slots = np.arange(len(radii) + len(edges))
    places = np.arange(len(radii)) + count_below(edges, radii)
    layer = count_below(places, slots)
    slab = jnp.minimum(slots - layer, len(edges) - 1)
    is_interface = jnp.append(places, -1)[layer] == slots
    ends = jnp.where(is_interface, jnp.append(radii, 0.0)[layer], edges[slab])
    central, spin_orbit = jax.tree.map(
        lambda values: jnp.append(jnp.minimum(values, _HIGHEST_WALL), 0.0)[layer],
        _from_real(parameters),
    )
    # Only traced layers can have escaped the check on the matching radius.
    spoilt = jnp.where(jnp.any(radii > mesh.reach / mesh.unit), jnp.nan, 0.0)
    return Steps(
        known.free[slab] + spoilt,
        known.centrifugal[slab],
        central + known.central[slab],
        spin_orbit,
        jnp.diff(ends, prepend=first),
    )

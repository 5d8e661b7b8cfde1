"""From the arguments that every calculation shares to a converged grid."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from stabjax.base.checks import (
    MAX_PHASE,
    MAX_STRENGTH,
    InputError,
    is_traced,
    positive,
    require,
)
from stabjax.base.pytree import replace
from stabjax.base.tuning.tracing import is_tracing, untraced, value_of
from stabjax.scattering.collision import Collision
from stabjax.scattering.potentials.layers import Layers
from stabjax.scattering.potentials.norms import Potential, require_potential
from stabjax.scattering.potentials.smooth import Smooth, is_closed, may_move_a_jump
from stabjax.scattering.potentials.tails import Tail, Tails, as_tails, charge_radius, field_warnings
from stabjax.scattering.potentials.woods_saxon import SPIN_ORBIT_NAMES, WoodsSaxon
from stabjax.scattering.solvers.grid.convergence import EMISSION, Demand, blind_grid, converge
from stabjax.scattering.solvers.grid.trials import Quantity, Trial
from stabjax.scattering.solvers.mesh import Grid, as_grid
from stabjax.scattering.solvers.solver import is_exact
from stabjax.scattering.solvers.waves import Field

_SWITCH = (
    "The potential's function switches at a radius that is traced. If it jumps there, derivatives "
    "leave out the movement of the jump; use Layers, or give the edge a width."
)


class Setup(NamedTuple):
    field: Field
    grid: Grid
    lmax: int
    warnings: tuple[str, ...]
    trial: Trial | None = None  # which holds the quantities already; see `Demand.is_one_off`


def k_or_collision(k: Any, collision: Collision | None) -> tuple[Any, Collision | None]:
    """The wave number, and the collision if one was given, in either place."""
    if isinstance(k, Collision) and collision is None:
        k, collision = None, k
    if (k is None) == (collision is None):
        raise InputError("give either the wave number k or a collision, and not both.")
    require(
        collision is None or isinstance(collision, Collision),
        "collision must be a Collision(projectile, target, energy).",
    )
    return (collision.k if collision else k), collision


def without_idle_spin_orbit(potential: Potential, collision: Collision | None) -> Potential:
    """Tables list Vso = 0 also for projectiles that can have no such term."""
    require_potential(potential)
    if not isinstance(potential, WoodsSaxon) or collision is None:
        return potential
    depths = [potential.parameters.get(name, 0.0) for name in ("Vso", "Wso")]
    if (collision.spin and not collision.exchange) or is_traced(depths) or any(map(np.any, depths)):
        return potential
    kept = {n: value for n, value in potential.parameters.items() if n not in SPIN_ORBIT_NAMES}
    return replace(potential, parameters=kept, spin_orbit=None)


def known_field(
    potential: Potential,
    k: Any,
    collision: Collision | None,
    tail: Tails,
    spin: float | None = None,
) -> Field:
    """`spin` is for a bare k; a collision knows its own."""
    require_potential(potential)
    k, collision = k_or_collision(k, collision)
    k = positive("k", k)
    return Field(
        k if is_traced(k) or np.ndim(k) else float(k),
        collision.eta if collision else 0.0,
        collision.energy_scale if collision else 1.0,
        charge_radius(tail, collision),
        tuple(one for one in as_tails(tail) if isinstance(one, Tail)),
        0.0 if potential.spin_orbit is None else _coupled_spin(collision, spin),
        collision.exchange if collision else 0.0,
        collision.area_scale if collision else 1.0,
        field_warnings(tail, collision),
    )


def _coupled_spin(collision: Collision | None, spin: float | None) -> float:
    if collision is None:
        require(spin in (None, 0.5, 1), f"a spin-orbit term needs spin 0.5 or 1, not {spin!r:.40}.")
        return float(spin or 0.5)
    name = collision.projectile
    require(
        collision.spin is not None,
        f"a spin-orbit term needs the spin of {name}; give it as Collision(..., spin=) or --spin.",
    )
    require(collision.spin != 0, f"{name} has no spin, so leave out the spin-orbit term.")
    require(
        collision.spin in (0.5, 1),
        f"{name} has spin {collision.spin}, and a spin-orbit term needs 0.5 or 1; leave it out.",
    )
    require(
        not collision.exchange,
        "identical particles are computed with central forces only; leave out the spin-orbit term, "
        "or pass identical=False (--distinguishable).",
    )
    return float(collision.spin or 0.0)


def prepare(
    potentials: Potential,
    field: Field,
    grid: Grid | None,
    quantities: Sequence[Quantity],
    demand: Demand = Demand(),  # noqa: B008 (it is immutable)
) -> Setup:
    """A grid on which the `quantities` have converged for all `potentials`."""
    potentials = potentials.with_traced_functions()
    grid, exact, warnings = as_grid(grid), is_exact(potentials, field), field.warnings
    require(
        exact or isinstance(field.k, float) or (field.is_free and not np.ndim(field.k)),
        "only layers take several k at once, and nothing with a tail takes a traced one; pass one "
        "number for each call.",
    )
    if isinstance(potentials, Layers) and not is_traced((potentials, field.k)):
        _check_scales(potentials, field)
        warnings += (EMISSION,) * bool(np.any(np.imag(potentials.values) > 0))

    trial = None
    is_summed = any(one.lmax is None for one in quantities)
    if is_summed or not exact:
        is_hidden = is_tracing() and isinstance(potentials, Smooth) and not is_closed(potentials)
        values = None if is_hidden else _values_of((potentials, field.k))
        if values is not None:
            demand = demand._replace(slopes=demand.slopes or is_traced(potentials))
            with untraced(), jax.enable_x64(True):
                known = replace(field, k=values[1] if np.ndim(values[1]) else float(values[1]))
                grid, shortfalls, trial = converge(values[0], known, grid, quantities, demand)
            warnings += shortfalls
        elif (is_summed and grid.lmax is None) or not (exact or (grid.step and grid.radius)):
            raise InputError(
                "under jit or vmap the solver cannot see the potential to choose its grid; pass "
                + ("lmax, or " * exact)
                + "grid=sj.converged_grid(examples, ...), made outside."
            )
        elif not exact:
            # `converged_grid` has seen the parameters move, but not what a function closes over.
            is_unseen = is_hidden or grid.layout is None
            if is_unseen and isinstance(potentials, Smooth) and may_move_a_jump(potentials):
                warnings += (_SWITCH,)
            with untraced(), jax.enable_x64(True):
                # Where k is traced, any that the step resolves will do to lay the mesh out.
                known = replace(field, k=0.1 / grid.step) if is_traced(field.k) else field  # type: ignore[operator]
                grid = blind_grid(potentials, known, grid)
    lmax = max((grid.lmax or 0) * is_summed, *(one.lmax or 0 for one in quantities))
    return Setup(field, grid, lmax, warnings, trial)


def _check_scales(layers: Layers, field: Field) -> None:
    radius = float(layers.radii.max(initial=0.0))
    depth = float(abs(layers.values).max(initial=0.0)) / field.energy_scale
    require(
        radius * float(np.max(field.k, initial=0.0)) <= MAX_PHASE
        and depth * radius * radius <= MAX_STRENGTH,
        f"k r may be {MAX_PHASE:g} at most, and |q| r^2 {MAX_STRENGTH:g}; check the units.",
    )


def _values_of(tree: PyTree) -> Any:
    """The tree as NumPy arrays, which `grad` alone still shows; None under `jit` or `vmap`."""
    leaves, structure = jax.tree.flatten(tree)
    values = [value_of(leaf) if is_traced(leaf) else leaf for leaf in leaves]
    if any(value is None for value in values):
        return None
    return jax.tree.unflatten(structure, [np.asarray(value) for value in values])

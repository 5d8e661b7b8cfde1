"""What can be measured, for one potential or a batch.

Every function takes the wave number `k`, in which case q is in the inverse square of the unit of
length, or else a `collision` and its units. `tail` is a known potential that is added, and `grid`
overrides the solver's own choices. Angles are centre-of-mass degrees, and their axes come last.
"""

import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from stabjax.base.checks import MAX_L, InputError, Numbers, require, whole
from stabjax.base.pytree import replace
from stabjax.base.rows import Blocks, is_placed, map_batch, map_rows
from stabjax.base.tuning.tracing import is_tracing
from stabjax.scattering.collision import Collision
from stabjax.scattering.observables.angular import (
    ALL_ANGLES,
    AMPLITUDE,
    ANALYZING_POWER,
    CROSS_SECTION,
    DEEPEST_FALL,
    Angular,
    as_resolution,
    require_spin,
)
from stabjax.scattering.observables.partial import (
    Integral,
    PartialWaves,
    Transmission,
    require_finite,
)
from stabjax.scattering.potentials.norms import Potential, as_rows, flattened
from stabjax.scattering.potentials.tails import Tails
from stabjax.scattering.solvers.grid.convergence import Demand
from stabjax.scattering.solvers.grid.preparation import (
    Setup,
    k_or_collision,
    known_field,
    prepare,
    without_idle_spin_orbit,
)
from stabjax.scattering.solvers.grid.trials import Quantity, Reading
from stabjax.scattering.solvers.mesh import Grid, as_grid
from stabjax.scattering.solvers.solver import Solver, SteppedSolver, build


def phase_shifts(
    potential: Potential,
    k: Numbers | Collision | None = None,
    lmax: int | None = None,
    *,
    collision: Collision | None = None,
    tail: Tails = None,
    grid: Grid | None = None,
    spin: float | None = None,
) -> Inexact[Array, "*batch waves"]:
    """Phase shifts in radians for l = 0..lmax, with the real part in (-pi/2, pi/2].

    Without `lmax` there are as many as a cross section needs. They are complex if the potential
    is. Under a Coulomb tail they are the nuclear shifts, without Coulomb's own.

    With a spin-orbit term there is one more axis, for j = l - s .. l + s, and a j that does not
    exist has the shift 0. The spin s is the collision's; with a bare k it is `spin`, or 1/2.

    Args:
        potential: One, or a batch. With a collision of nuclei it is in MeV and fm.
        k: The wave number, in the inverse of the potential's unit of length. The potential is then
            q = 2 mu U / hbar^2, in the square of that. A `collision` gives k and the units instead.
        tail: A known potential that is added, such as `Coulomb(radius)`.
        grid: Overrides the solver's own choices. A smooth potential needs one under `jit`.

    Example:
        >>> sj.phase_shifts(sj.Layers([8.0], [-10.0]), k=2.5, lmax=30).shape
        (31,)
    """
    quantity = PartialWaves(_checked(lmax), as_phase=True, is_relative=True)
    return observe(quantity, potential, k, collision, tail, grid, spin)


def s_matrix(
    potential: Potential,
    k: Numbers | Collision | None = None,
    lmax: int | None = None,
    *,
    collision: Collision | None = None,
    tail: Tails = None,
    grid: Grid | None = None,
    spin: float | None = None,
) -> Complex[Array, "*batch waves"]:
    """exp(2i delta). The arguments and the shape are those of `phase_shifts`."""
    quantity = PartialWaves(_checked(lmax), as_phase=False)
    return observe(quantity, potential, k, collision, tail, grid, spin) + 1


def transmission(
    potential: Potential,
    k: Numbers | Collision | None = None,
    lmax: int | None = None,
    *,
    collision: Collision | None = None,
    tail: Tails = None,
    grid: Grid | None = None,
    spin: float | None = None,
) -> Float[Array, "*batch waves"]:
    """The transmission coefficients `1 - |S|^2`, which a statistical-model code takes.

    The arguments and the shape are those of `phase_shifts`: with a spin-orbit term, the axes are l
    and j. A coefficient far under a barrier keeps its digits.
    """
    quantity = Transmission(_checked(lmax), as_phase=False, is_relative=True)
    return observe(quantity, potential, k, collision, tail, grid, spin)


def amplitude(
    potential: Potential,
    angles: Any,
    k: Numbers | Collision | None = None,
    lmax: int | None = None,
    *,
    collision: Collision | None = None,
    tail: Tails = None,
    grid: Grid | None = None,
) -> Complex[Array, "*batch_and_angles"]:
    """The elastic amplitude f(theta), a length, with Coulomb's included.

    It is the one that keeps the spin, averaged over its directions, and it has no exchange term.
    For nuclei it is in fm. The arguments are those of `cross_section`.
    """
    quantity = Angular(AMPLITUDE, angles)
    return observe(quantity, potential, k, collision, tail, _with_lmax(grid, lmax))


def cross_section(
    potential: Potential,
    angles: Any,
    k: Numbers | Collision | None = None,
    lmax: int | None = None,
    *,
    collision: Collision | None = None,
    tail: Tails = None,
    grid: Grid | None = None,
    resolution: Numbers | None = None,
) -> Float[Array, "*batch_and_angles"]:
    """The elastic differential cross section: mb/sr for nuclei, and else a square length per sr.

    `angles` are centre-of-mass degrees, and their axes come last. `lmax` ends the sum over waves,
    which otherwise goes on until it has converged. With `resolution`, it is the mean under a
    Gaussian of that full width at half maximum, in degrees: one, or one for each angle. The other
    arguments are those of `phase_shifts`.
    """
    quantity = Angular(CROSS_SECTION, angles, resolution=as_resolution(resolution, angles))
    return observe(quantity, potential, k, collision, tail, _with_lmax(grid, lmax))


def rutherford_ratio(
    potential: Potential,
    angles: Any,
    collision: Collision,
    lmax: int | None = None,
    *,
    tail: Tails = None,
    grid: Grid | None = None,
    resolution: Numbers | None = None,
) -> Float[Array, "*batch_and_angles"]:
    """The elastic differential cross section over that of point charges: Mott's if identical.

    `angles` are centre-of-mass degrees. The arguments are those of `cross_section`.
    """
    quantity = Angular(
        CROSS_SECTION, angles, ratio=True, resolution=as_resolution(resolution, angles)
    )
    return observe(quantity, potential, None, collision, tail, _with_lmax(grid, lmax))


def analyzing_power(
    potential: Potential,
    angles: Any,
    k: Numbers | Collision | None = None,
    lmax: int | None = None,
    *,
    collision: Collision | None = None,
    tail: Tails = None,
    grid: Grid | None = None,
    spin: float | None = None,
    resolution: Numbers | None = None,
) -> Float[Array, "*batch_and_angles"]:
    """The vector analysing power A_y, in the Madison convention; 0 without a spin-orbit term.

    `angles` are centre-of-mass degrees. The arguments are those of `cross_section`.
    """
    require_spin(k_or_collision(k, collision)[1])
    quantity = Angular(ANALYZING_POWER, angles, resolution=as_resolution(resolution, angles))
    return observe(quantity, potential, k, collision, tail, _with_lmax(grid, lmax), spin)


def reaction_cross_section(
    potential: Potential,
    k: Numbers | Collision | None = None,
    lmax: int | None = None,
    *,
    collision: Collision | None = None,
    tail: Tails = None,
    grid: Grid | None = None,
) -> Float[Array, "*batch"]:
    """The cross section for absorption: mb for nuclei, and else a square length."""
    return observe(Integral("reaction"), potential, k, collision, tail, _with_lmax(grid, lmax))


def elastic_cross_section(
    potential: Potential,
    k: Numbers | Collision | None = None,
    lmax: int | None = None,
    *,
    collision: Collision | None = None,
    tail: Tails = None,
    grid: Grid | None = None,
) -> Float[Array, "*batch"]:
    """The elastic cross section over all angles, where there is no Coulomb force.

    It is in mb for nuclei, and else a square length.
    """
    return observe(Integral("elastic"), potential, k, collision, tail, _with_lmax(grid, lmax))


def total_cross_section(
    potential: Potential,
    k: Numbers | Collision | None = None,
    lmax: int | None = None,
    *,
    collision: Collision | None = None,
    tail: Tails = None,
    grid: Grid | None = None,
) -> Float[Array, "*batch"]:
    """The elastic and the reaction cross section together, and in their units."""
    return observe(Integral("total"), potential, k, collision, tail, _with_lmax(grid, lmax))


def converged_grid(
    potentials: Potential,
    k: Numbers | Collision | None = None,
    *,
    collision: Collision | None = None,
    tail: Tails = None,
    tolerance: float = Grid.tolerance,
    angles: Any = None,
    lmax: int | None = None,
    spin: float | None = None,
) -> Grid:
    """A grid that has converged for these examples, to use under `jit` and `vmap`.

    It serves phase shifts, their derivatives, the reaction cross section, and cross sections down
    to twelve decades below their peak. With `angles` it serves those alone, however deep they lie.
    With `lmax`, tiny shifts up to it converge relative to themselves.
    """
    potentials = without_idle_spin_orbit(
        potentials, k_or_collision(k, collision)[1]
    ).with_traced_functions()
    field = known_field(potentials, k, collision, tail, spin)
    quantities: list[Quantity] = [PartialWaves(None, as_phase=False), Integral("reaction")]
    if angles is None:
        everywhere = ALL_ANGLES if field.eta else np.append(0.0, ALL_ANGLES)
        quantities.append(Angular(CROSS_SECTION, everywhere, deepest=DEEPEST_FALL))
    else:
        quantities.append(Angular(CROSS_SECTION, angles))
    if lmax is not None:
        quantities.append(PartialWaves(_checked(lmax), as_phase=True, is_relative=True))
    demand = Demand(slopes=True, is_sample=True)
    setup = prepare(potentials, field, Grid(tolerance=tolerance), quantities, demand)
    _warn(setup, stacklevel=3)
    return setup.grid


def _checked(lmax: int | None) -> int | None:
    return None if lmax is None else whole("lmax", lmax, 0, MAX_L)


def _with_lmax(grid: Grid | None, lmax: int | None) -> Grid | None:
    return grid if lmax is None else dataclasses.replace(as_grid(grid), lmax=lmax)


def _warn(setup: Setup, stacklevel: int) -> None:
    for message in setup.warnings:
        warnings.warn(message, RuntimeWarning, stacklevel=stacklevel)


def observe(
    quantity: Any,
    potential: Potential,
    k: Any,
    collision: Collision | None,
    tail: Tails,
    grid: Grid | None,
    spin: float | None = None,
) -> Array:
    named = k_or_collision(k, collision)[1]
    require(spin is None or named is None, "a collision has its own spin; give it to Collision.")
    potential = without_idle_spin_orbit(potential, named).with_traced_functions()
    field = known_field(potential, k, collision, tail, spin)
    if isinstance(quantity, Integral):
        require_finite(quantity.kind, field.eta)
    # Without an lmax, the number of waves that are given is part of the answer.
    is_sized = not isinstance(quantity, PartialWaves) or quantity.lmax is not None
    is_plain = not (is_tracing(potential, field.k, vars(quantity)) or is_placed(potential))
    setup = prepare(
        potential, field, grid, quantity.for_trials(), Demand(is_one_off=is_sized and is_plain)
    )
    _warn(setup, stacklevel=4)
    if setup.trial:
        shape = (*potential.batch_shape, *quantity.shape(setup.trial.channels))
        return jax.device_put(setup.trial.values[0].reshape(shape))

    solver = build(potential, field, setup.grid, setup.lmax, careful=quantity.is_relative)
    # Layers may have a traced k, or many, so what is read at k = 1 is scaled afterwards.
    is_scaled = not isinstance(field.k, float)
    reading = quantity.reading(
        replace(field, k=1.0) if is_scaled else field, setup.grid, solver.channels
    )
    if not jax.config.read("jax_enable_x64"):
        # JAX remembers the precision in which it first took an array, and these may be cached ones.
        solver, reading = jax.tree.map(
            lambda a: a.copy() if isinstance(a, np.ndarray) else a, (solver, reading)
        )
    values = read_each(potential, solver, reading)
    if is_scaled and quantity.lengths:
        values = values / jnp.asarray(field.k)[..., None] ** quantity.lengths
    return values.reshape((*values.shape[:-1], *quantity.shape(solver.channels)))


# One solver and one reading, over a batch of potentials.

# The fastest on two cores. A block's meshes stay in cache, and bound the memory.
_SMALL_BLOCK, _LARGE_BLOCK, _MANY = 16, 64, 256


def read_each(potential: Potential, solver: Solver, reading: Reading) -> Array:
    """The reading of each potential. An array of k broadcasts against the batch."""
    shape, k = potential.batch_shape, None
    is_plain = not (is_tracing(potential, reading) or is_placed(potential))
    if isinstance(solver, SteppedSolver) and is_plain and 0 not in shape:
        blocks = Blocks(
            _LARGE_BLOCK if np.prod(shape) >= _MANY else _SMALL_BLOCK, uses_threads=True
        )
        values = map_rows(_one_row, (solver, reading), as_rows(flattened(potential)), blocks)
        return jax.device_put(values.reshape(*shape, -1))
    if of_k := np.shape(solver.k):
        own = len(shape)
        try:
            shape = np.broadcast_shapes(shape, of_k)
        except ValueError:
            raise InputError(
                f"k has shape {of_k} and the batch {shape}; give one k, or one for each."
            ) from None
        k, solver = jnp.broadcast_to(solver.k, shape), replace(solver, k=None)
        potential = jax.tree.map(lambda a: jnp.broadcast_to(a, shape + a.shape[own:]), potential)
    return map_batch(_solver, (potential, k), shape, solver, reading)


def _solver(case: tuple[Potential, Any], solver: Solver, reading: Reading) -> Array:
    potential, k = case
    return reading((solver if k is None else replace(solver, k=k))(potential))


def _one_row(shared: tuple[Solver, Reading], row: tuple[Potential, Array]) -> Array:
    return _solver((row[0], None), *shared)

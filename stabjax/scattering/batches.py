"""One solver and one reading, over a batch of potentials."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stabjax.base.checks import InputError
from stabjax.base.devices import map_batch
from stabjax.base.programs import is_placed, is_tracing
from stabjax.base.pytree import replace
from stabjax.base.rows import Blocks, RowMap
from stabjax.scattering.potentials.norms import Potential
from stabjax.scattering.solvers.probes import as_rows, flattened
from stabjax.scattering.solvers.quantity import Reading
from stabjax.scattering.solvers.solver import Solver, SteppedSolver

# The fastest on two cores. A block's meshes stay in cache, and bound the memory.
_BLOCKS = Blocks(size=16, count=16, per_thread=2)


def read_each(potential: Potential, solver: Solver, reading: Reading) -> Array:
    """The reading of each potential. An array of k broadcasts against the batch."""
    shape, k = potential.batch_shape, None
    is_plain = not (is_tracing(potential, reading) or is_placed(potential))
    if isinstance(solver, SteppedSolver) and is_plain and math.prod(shape):
        values = RowMap(_one_row, (solver, reading), _BLOCKS, "solver")(
            as_rows(flattened(potential))
        )
        return jax.device_put(values.reshape(*shape, -1))
    if np.ndim(solver.k):
        own = len(shape)
        try:
            shape = np.broadcast_shapes(shape, solver.k.shape)
        except ValueError:
            raise InputError(
                f"k has shape {solver.k.shape} and the batch {shape}; give one k, or one for each."
            ) from None
        k, solver = jnp.broadcast_to(solver.k, shape), replace(solver, k=None)
        potential = jax.tree.map(lambda a: jnp.broadcast_to(a, shape + a.shape[own:]), potential)
    return map_batch(_solver, (potential, k), shape, solver, reading)


def _solver(case: tuple[Potential, Any], solver: Solver, reading: Reading) -> Array:
    potential, k = case
    return reading((solver if k is None else replace(solver, k=k))(potential))


def _one_row(shared: tuple[Solver, Reading], row: tuple[Potential, Array]) -> Array:
    return _solver((row[0], None), *shared)

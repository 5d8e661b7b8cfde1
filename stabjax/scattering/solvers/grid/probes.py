"""The few potentials of a batch on which a grid is tried, and their values on the host."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import ArrayLike

from stabjax.base.checks import require
from stabjax.base.rows import Blocks, map_rows
from stabjax.base.tuning.tracing import untraced
from stabjax.scattering.potentials.layers import Layers
from stabjax.scattering.potentials.norms import Potential, as_rows, flattened, parts

MOST_PROBES = 64
# Each derivative is a curve of its own in a survey, so those of a large network would fill memory.
_MOST_SLOPES = 512
POINTS_AT_ONCE = 2048  # one size, so one compiled program


def choose_probes(potentials: Potential, most: int = MOST_PROBES) -> Potential:
    """A flat batch of the potentials that lie farthest out, in a fixed set of directions."""
    count, flat = math.prod(potentials.batch_shape), flattened(potentials)
    require(count > 0, "the batch is empty; give at least one potential.")
    if count <= most:
        return flat
    table = np.hstack([a.reshape(count, -1) for a in jax.tree.leaves(flat)])
    table = np.hstack([table.real, table.imag]) if np.iscomplexobj(table) else table
    table = table / (np.ptp(table, axis=0) + 1e-300 + 1e-9 * np.abs(table[0]))
    directions = np.random.default_rng(0).choice([-1.0, 1.0], (most, table.shape[1]))
    axes = np.eye(table.shape[1])[np.ptp(table, axis=0) > 0][: most // 4]
    directions[: 2 * len(axes)] = np.vstack([axes, -axes])
    chosen = (directions @ table.T).argmax(axis=1)
    if isinstance(flat, Layers) and flat.radii.size:
        chosen[-1] = flat.radii[:, -1].argmax()
    return flat[np.array(list(dict.fromkeys(chosen)))]


def probed_parameters(count: int) -> np.ndarray:
    """The places of those whose derivatives must converge: all, or an even sample of very many."""
    return np.linspace(0, count - 1, min(count, _MOST_SLOPES)).round().astype(int)


def with_slopes(function: Any, potential: Any) -> tuple[Any, Any]:
    """`function(potential)`, and its derivative in each probed parameter on a new first axis."""
    numbers, rebuilt = ravel_pytree(potential)

    def along(place: ArrayLike) -> Any:
        direction = jax.nn.one_hot(place, len(numbers), dtype=float)
        return jax.jvp(function, (potential,), (rebuilt(direction),))

    return jax.vmap(along, out_axes=(None, 0))(probed_parameters(len(numbers)))


def _curves(r: Array, row: tuple[Potential, Array]) -> Array:
    return _parts(row[0], r)[None]


def _curves_with_slopes(r: Array, row: tuple[Potential, Array]) -> Array:
    values, slopes = with_slopes(lambda potential: _parts(potential, r), row[0])
    return jnp.concatenate([values[None], slopes])


def _parts(potential: Potential, r: Array) -> Array:
    return jnp.stack([part(r) for part in parts(potential)])


def curves(probes: Potential, r: np.ndarray, *, slopes: bool = False) -> np.ndarray:
    """With the axes: probe; the value, then each derivative; central, then spin-orbit; r."""
    padded = np.resize(r, (math.ceil(len(r) / POINTS_AT_ONCE), POINTS_AT_ONCE))
    function, rows = _curves_with_slopes if slopes else _curves, as_rows(probes.pinned())
    with untraced():
        chunks = [map_rows(function, row, rows, Blocks(1)) for row in padded]
    return np.concatenate(chunks, axis=-1)[..., : len(r)]

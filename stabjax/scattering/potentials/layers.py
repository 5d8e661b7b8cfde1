"""Piecewise-constant potentials and their geometry."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from stabjax.base.checks import (
    MAX_LAYERS,
    InputError,
    Numbers,
    finite,
    positive,
    require,
    whole,
)
from stabjax.base.pytree import assign, pytree, replace

# Up to this many layers, comparing all pairs beats sorting and searching.
_FEW, _FEWEST = 16, 4


@pytree
class Layers:
    """A potential that is `values[i]` from `radii[i - 1]` (or 0) to `radii[i]`, and 0 outside.

    Leading axes make a batch. A negative imaginary part absorbs. `spin_orbit` has one more value
    for each layer, which is multiplied by j(j + 1) - l(l + 1) - s(s + 1) and added.
    """

    radii: Float[Array, "*batch layers"]
    values: Inexact[Array, "*batch layers"]
    spin_orbit: Inexact[Array, "*batch layers"] | None

    def __init__(
        self, radii: Numbers, values: Numbers, *, spin_orbit: Numbers | None = None
    ) -> None:
        radii = finite("radii", radii)
        given = {"values": finite("values", values, complex_ok=True)}
        if spin_orbit is not None:
            given["spin_orbit"] = finite("spin_orbit", spin_orbit, complex_ok=True)
        shapes = f"radii has shape {radii.shape}" + "".join(
            f" and {name} {array.shape}" for name, array in given.items()
        )
        if not radii.ndim or any(a.shape[-1:] != radii.shape[-1:] for a in given.values()):
            raise InputError(f"{shapes}; give lists with one entry for each layer.")
        whole("the number of layers", radii.shape[-1], 0, MAX_LAYERS)
        require(radii >= 0, "radii must not be negative, but one is {:g}.", radii)
        require(
            radii[..., 1:] >= radii[..., :-1],
            "radii must not decrease, but {:g} follows a larger one; list layers from the inside.",
            radii[..., 1:],
        )
        arrays = {"radii": radii, **given}
        try:
            shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
        except ValueError:
            raise InputError(f"{shapes}; give them the same batch axes.") from None
        for name, array in arrays.items():
            if array.shape != shape:
                arrays[name] = array + np.zeros(shape)
        assign(self, **{"spin_orbit": None} | arrays)

    @classmethod
    def from_function(cls, q: Callable[[Any], Any], radius: Numbers, layers: int) -> "Layers":
        """`q(r)` on equal layers up to `radius`, each with the value at its middle.

        `q` takes an array of radii. The error of the phase shifts falls as 1 / layers^2.
        """
        steps = np.arange(1, whole("layers", layers, 1, MAX_LAYERS) + 1)
        radius = positive("radius", radius)[..., None]
        middles = radius * ((steps - 0.5) / layers)
        return cls(radius * (steps / layers), q(middles) + 0 * middles)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.radii.shape[:-1]

    def __len__(self) -> int:
        if self.radii.ndim < 2:
            raise TypeError("one potential has no length; len(potential.radii) counts its layers.")
        return len(self.radii)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "Layers":
        """Part of a batch."""
        if self.radii.ndim < 2:
            raise TypeError("one potential cannot be indexed; use its radii and values.")
        where = (*np.index_exp[index], slice(None))
        return jax.tree.map(lambda array: array[where], self)

    def __call__(self, r: ArrayLike) -> Inexact[Array, "*batch_and_r"]:
        """The central part at `r`, whose axes follow those of the batch."""
        r = jnp.asarray(r)
        values = self._at(jnp.broadcast_to(r.ravel(), (*self.radii.shape[:-1], r.size)))
        return values.reshape((*self.radii.shape[:-1], *r.shape))

    def spin_orbit_part(self) -> "Layers | None":
        """What multiplies j(j + 1) - l(l + 1) - s(s + 1), as a potential of its own."""
        if self.spin_orbit is None:
            return None
        return replace(self, values=self.spin_orbit, spin_orbit=None)

    def with_traced_functions(self) -> "Layers":
        return self  # they hold no function

    def _at(self, r: Float[Array, "*batch points"]) -> Inexact[Array, "*batch points"]:
        radii, values = jnp.asarray(self.radii), jnp.asarray(self.values)
        if radii.shape[-1] <= _FEW:
            r, inner = r[..., None], _inner(radii)[..., None, :]
            within = (inner <= r) & (r < radii[..., None, :])
            return jnp.sum(jnp.where(within, values[..., None, :], 0.0), axis=-1)

        def look_up(radii: Array, values: Array, r: Array) -> Array:
            return jnp.append(values, 0.0)[jnp.searchsorted(radii, r, side="right")]

        return jnp.vectorize(look_up, signature="(n),(n),(m)->(m)")(radii, values, r)

    def trimmed(self) -> "Layers":
        """The same single potential without empty layers, repeated values or outer zeros."""
        require(np.ndim(self.radii) == 1, "trimmed() takes one potential; index the batch first.")
        thick = np.diff(self.radii, prepend=0.0) > 0
        layers = jax.tree.map(lambda array: np.asarray(array)[thick], self)
        parts = jax.tree.leaves((layers.values, layers.spin_orbit))
        steps = np.any([part != np.append(part[1:], 0.0) for part in parts], axis=0)
        return jax.tree.map(lambda array: array[steps], layers)


def _inner(radii: Float[Array, "*batch layers"]) -> Float[Array, "*batch layers"]:
    return jnp.concatenate([jnp.zeros_like(radii[..., :1]), radii[..., :-1]], axis=-1)


def ordered(radii: Float[Array, "*batch layers"]) -> Float[Array, "*batch layers"]:
    """The radii in ascending order."""
    if radii.shape[-1] > _FEW:
        return jnp.sort(radii, axis=-1)
    if 0 < radii.shape[-1] <= _FEWEST:  # an insertion sort, which is all minima and maxima
        columns = list(jnp.moveaxis(radii, -1, 0))
        for n in (n for last in range(len(columns)) for n in range(last, 0, -1)):
            pair = columns[n - 1 : n + 1]
            columns[n - 1 : n + 1] = jnp.minimum(*pair), jnp.maximum(*pair)
        return jnp.stack(columns, axis=-1)
    index = np.arange(radii.shape[-1])
    this, other = radii[..., :, None], radii[..., None, :]
    rank = jnp.sum(jnp.where(index < index[:, None], other <= this, other < this), axis=-1)
    return jnp.sum(jnp.where(rank[..., None, :] == index[:, None], other, 0.0), axis=-1)


def mix(first: Layers, second: Layers, weights: tuple[Any, Any]) -> Layers:
    """`weights[0] * first + weights[1] * second`, on the radii of both."""
    batch = jnp.broadcast_shapes(first.radii.shape[:-1], second.radii.shape[:-1])
    both = [jnp.broadcast_to(p.radii, (*batch, p.radii.shape[-1])) for p in (first, second)]
    radii = ordered(jnp.concatenate(both, axis=-1))
    inner = _inner(radii)
    values = weights[0] * first._at(inner) + weights[1] * second._at(inner)
    terms = [
        weight * part._at(inner)
        for weight, potential in zip(weights, (first, second), strict=True)
        if (part := potential.spin_orbit_part())
    ]
    return replace(first, radii=radii, values=values, spin_orbit=sum(terms) if terms else None)


def norm(potential: Layers) -> Float[Array, "*batch"]:
    """The L2 norm of the potential over three-dimensional space. The squares of its parts add."""
    volumes = 4 / 3 * jnp.pi * jnp.diff(potential.radii**3, axis=-1, prepend=0.0)
    parts = jax.tree.leaves((potential.values, potential.spin_orbit))
    return jnp.sqrt(jnp.sum(volumes * sum(jnp.abs(part) ** 2 for part in parts), axis=-1))


def distance(first: Layers, second: Layers) -> Float[Array, "*batch"]:
    """The L2 norm of the difference. The numbers of layers may differ, and batches broadcast."""
    return norm(mix(first, second, (1.0, -1.0)))

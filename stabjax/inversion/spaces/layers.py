"""The paper's admissible set: layered potentials in a box, with its Reduction."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from stabjax.base.checks import (
    MAX_SEARCH_LAYERS,
    InputError,
    Numbers,
    interval,
    positive,
    require,
    whole,
)
from stabjax.base.pytree import Array, assign, pytree, replace, stacked, static
from stabjax.inversion.data.base import Data
from stabjax.inversion.spaces.base import Saved, Space
from stabjax.inversion.spaces.layer_changes import Changes, Table, extended, without
from stabjax.scattering.potentials.layers import Layers, distance, mix, norm, ordered
from stabjax.scattering.potentials.tails import Tails, as_tails
from stabjax.scattering.solvers.mesh import Grid, as_grid
from stabjax.search.domain import Point, Points
from stabjax.search.settings import FOR_MANY_LAYERS, IRRS, settings_for

_NUMBERS = ("one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten")
_MANY_LAYERS = 5


@pytree
class LayerSpace(Space):
    """Potentials of up to `layers` layers within `radius`, with values in the range `values`.

    With a range of `absorption` w, a layer's value is q - i w. A `tail` is known, and is added.
    With a range of `spin_orbit`, each layer also has a real value so, which adds
    so [j(j + 1) - l(l + 1) - s(s + 1)] to it; the squared norms of the two parts add.

    A point is (r1, r2, ..., q1, q2, ..., w1, w2, ..., so1, so2, ...). Layers that Reduction has
    removed wait at the origin with radius 0, so that every point has the same size.

    Example:
        >>> sj.LayerSpace(layers=2, radius=10.0, values=(-20.0, 0.0)).names
        ('r1', 'r2', 'q1', 'q2')
    """

    layers: int = static()
    # The data's energy, and the energy of a unit k^2. They only guide `mutate`.
    _wave: tuple[Any, Any] = dataclasses.field(compare=False, repr=False)

    kind = "layers"

    def __init__(
        self,
        layers: int,
        radius: Numbers,
        values: Numbers,
        *,
        absorption: Numbers | None = None,
        spin_orbit: Numbers | None = None,
        tail: Tails = None,
        grid: Grid | None = None,
    ) -> None:
        layers = whole("layers", layers, 1, MAX_SEARCH_LAYERS)
        radius = positive("radius", radius)
        if radius.ndim:
            raise InputError("radius must be one number, the largest radius to search.")
        ranges = {"r": radius * np.array([0.0, 1.0]), "q": interval("values", values)}
        if absorption is not None:
            ranges["w"] = interval("absorption", absorption)
            require(
                ranges["w"][0] >= 0,
                "absorption is w in q - i w, so its range must start at 0 or above.",
            )
        if spin_orbit is not None:
            ranges["so"] = interval("spin_orbit", spin_orbit)
        lower, upper = stacked(ranges.values()).T.repeat(layers, axis=1)
        names = tuple(f"{letter}{n + 1}" for letter in ranges for n in range(layers))
        assign(self, lower=lower, upper=upper, names=names, layers=layers)
        assign(self, tail=as_tails(tail), grid=as_grid(grid))
        low, high = self.values
        assign(self, _wave=(high + (high - low) / 2, np.float64(1.0)))  # a guess

    def adapted(self, data: Sequence[Data]) -> Self:
        first = data[0]
        scale = np.float64(first.collision.energy_scale if first.collision else 1.0)
        mean = first.collision.k if first.collision else first.k.mean()
        return replace(self, _wave=(mean**2 * scale, scale))

    @property
    def radius(self) -> Any:
        return self.upper[0]

    @property
    def values(self) -> tuple[Any, Any]:
        return self._range("q")

    @property
    def absorption(self) -> tuple[Any, Any] | None:
        return self._range("w") if self.absorbs else None

    @property
    def spin_orbit(self) -> tuple[Any, Any] | None:
        return self._range("so") if self.has_spin_orbit else None

    @property
    def absorbs(self) -> bool:
        return "w1" in self.names

    @property
    def has_spin_orbit(self) -> bool:
        return "so1" in self.names

    @property
    def description(self) -> str:
        number = _NUMBERS[self.layers - 1] if self.layers <= len(_NUMBERS) else self.layers
        return f"{number}-layer potentials" + " with a spin-orbit part" * self.has_spin_orbit

    @property
    def extent(self) -> Array:
        return self.radius

    @property
    def natural_lower(self) -> Bool[Array | np.ndarray, " parameters"]:
        return (self.lower == 0) & np.array([name[0] in "rw" for name in self.names])

    @property
    def patience(self) -> int:
        """From three layers on, some searches find the truth only after a long lull."""
        return max(len(self.names), 4 * self.layers**2 * (self.layers >= 3))

    def settings(self, method: str | IRRS, tolerance: float | None = None) -> IRRS:
        if self.layers >= _MANY_LAYERS and isinstance(method, str):
            method = FOR_MANY_LAYERS.get(method, method)
        return settings_for(method, tolerance)

    def dimension(self, name: str) -> str:
        return "length" if name[0] == "r" else "energy"

    def degrees_beyond(self, simpler: Self) -> int:
        """All of them, since a new interface can go wherever the noise favours it most."""
        return len(self.names)

    def with_layers(self, layers: int) -> "LayerSpace":
        """The same bounds, for another number of layers."""
        return LayerSpace(
            layers,
            self.radius,
            self.values,
            absorption=self.absorption,
            spin_orbit=self.spin_orbit,
            tail=self.tail,
            grid=self.grid,
        )

    def potential(self, point: Float[Array, "*batch parameters"]) -> Layers:
        count = self.layers
        values = point[..., count : 2 * count]
        if self.absorbs:
            values = values - 1j * point[..., 2 * count : 3 * count]
        spin_orbit = point[..., -count:] if self.has_spin_orbit else None
        layers = object.__new__(Layers)  # admissible points need no checks
        assign(layers, radii=point[..., :count], values=values, spin_orbit=spin_orbit)
        return layers

    def saved(self, name_of: Callable[[Any], str]) -> Saved:
        ranges = {"values": self.values, "absorption": self.absorption}
        if self.has_spin_orbit:
            ranges["spin_orbit"] = self.spin_orbit
        lists = {name: ends and [float(end) for end in ends] for name, ends in ranges.items()}
        return {"layers": self.layers, "radius": float(self.radius), **lists}

    @classmethod
    def restored(
        cls, saved: Saved, function_named: Callable[[str], Any], tail: Tails, grid: Grid
    ) -> Self:
        ranges = {"absorption": saved["absorption"], "spin_orbit": saved.get("spin_orbit")}
        return cls(
            saved["layers"], saved["radius"], saved["values"], **ranges, tail=tail, grid=grid
        )

    def saved_potential(self, potential: Layers) -> Saved:
        values = np.asarray(potential.values)
        if np.iscomplexobj(values):
            values = np.stack([values.real, values.imag], axis=-1)
        saved = {"radii": np.asarray(potential.radii).tolist(), "values": values.tolist()}
        if self.has_spin_orbit:
            saved["spin_orbit"] = np.asarray(potential.spin_orbit).real.tolist()
        return saved

    def restored_potential(self, saved: Saved) -> Layers:
        values = np.array(saved["values"], float)
        if values.ndim == 2:
            values = values @ [1, 1j]
        if self.has_spin_orbit:
            return Layers(saved["radii"], values, spin_orbit=saved["spin_orbit"])
        return Layers(saved["radii"], values)

    def probes(self) -> Layers:
        shares = np.random.default_rng(0).uniform(size=(16, len(self.names)))
        table = shares.reshape(16, -1, self.layers)
        table[:, 0].sort()
        table[:4, 0, -1] = 1.0
        table[:4, 1], table[:4, 2:] = [[0], [1], [0], [1]], [[[0]], [[0]], [[1]], [[1]]]
        return self.potential(self.lower + self.width * shares)

    def blend(self, first: Point, second: Point, share: Array) -> Layers:
        return mix(self.potential(first), self.potential(second), (1 - share, share))

    def norm(self, point: Point) -> Float[Array, ""]:
        return norm(self.potential(point))

    def distance(self, first: Point, second: Point) -> Float[Array, ""]:
        return distance(self.potential(first), self.potential(second))

    def project(self, point: Point) -> Point:
        point = jnp.clip(point, self.lower, self.upper)
        return jnp.concatenate([ordered(point[: self.layers]), point[self.layers :]])

    def rearrangement(self, point: Point) -> Float[Array, "parameters parameters"]:
        rest = jnp.arange(self.layers, len(point))
        return jnp.eye(len(point))[jnp.concatenate([jnp.argsort(point[: self.layers]), rest])]

    def margins(self, point: Point) -> Float[Array, " constraints"]:
        return jnp.diff(point[: self.layers]) / self.radius

    def free(self, point: Point) -> Bool[Array, " parameters"]:
        return point[np.arange(len(point)) % self.layers] > 0

    def simplifications(
        self, point: Point
    ) -> tuple[Float[Array, "candidates parameters"], Bool[Array, " candidates"]]:
        """The paper's adjustments: each layer takes the value of the next, or gives it its own."""
        table = self._table(point)
        layer = jnp.arange(self.layers)
        downward = jax.vmap(without, (None, 0))(table, layer)
        upward = jax.vmap(lambda n: extended(table, n, self.radius))(layer)
        present = table[0] > 0
        # Data is never all zero, so the last layer left is worth keeping.
        removable = present & (jnp.sum(present) > 1)
        grows = (layer < self.layers - 1) | (table[0, -1] < self.radius)
        candidates = jnp.concatenate([downward, upward]).reshape(2 * self.layers, -1)
        return candidates, jnp.concatenate([removable, present & grows])

    def redescribe(self, key: PRNGKeyArray, point: Point) -> Point:
        draws = jax.random.uniform(key, (self.layers, 2 + len(point) // self.layers))
        return self._changes().unfrozen(self._table(point), draws).ravel()

    def mutate(self, key: PRNGKeyArray, point: Point) -> Point:
        return self.project(self._changes().random(key, self._table(point)).ravel())

    def _changes(self) -> Changes:
        return Changes(self._table(self.lower), self._table(self.upper), *self._wave)

    def drawing_radii(self, fits: Points) -> Array:
        """Even radii, and both sides of each interface at its best, least and greatest radius."""
        radii = fits[:, : self.layers]
        edges = jnp.concatenate([radii[0], radii.min(axis=0), radii.max(axis=0)])
        return jnp.concatenate([super().drawing_radii(fits), edges, edges * (1 - 1e-12)])

    def _range(self, letter: str) -> tuple[Any, Any]:
        place = self.names.index(f"{letter}1")
        return self.lower[place], self.upper[place]

    def _table(self, point: Point) -> Table:
        return jnp.reshape(point, (-1, self.layers))

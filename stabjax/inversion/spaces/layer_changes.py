"""Random changes of a layered potential, each of which escapes from one kind of false minimum.

Where layers are many, a false minimum gives each wave nearly the right phase: the integral of
sqrt(kappa^2 - l^2 / r^2) over r, modulo pi, with kappa^2 = k^2 - q. It differs from the truth in
the weaker reflections at its interfaces. So the most useful changes keep those phases.

Each change takes `draw`, numbers that are uniform from 0 to 1.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from stabjax.scattering.potentials.layers import ordered

# Removing and inserting layers, in a table whose size stays the same.
#
# A removed layer is spare: it waits in the first column, with radius 0.

# One row for each of radii, values and, if the space has them, absorption and spin-orbit values.
Table = Float[Array, "rows layers"]


def without(table: Table, layer: Array) -> Table:
    """The next layer, or the empty space outside, takes this one's place."""
    index = jnp.arange(table.shape[1])
    moved = jnp.where(index <= layer, jnp.roll(table, 1, axis=1), table)
    return moved.at[0, 0].set(0.0)


def extended(table: Table, layer: Array, radius: Array) -> Table:
    """This layer takes the place of the next, or of the empty space up to `radius`."""
    index = jnp.arange(table.shape[1])
    merged = without(
        table.at[1:].set(jnp.where(index == layer + 1, table[1:, layer, None], table[1:])), layer
    )
    return jnp.where(layer == table.shape[1] - 1, table.at[0, -1].set(radius), merged)


def inserted(table: Table, column: Array) -> Table:
    """The spare first layer, moved to the radius in `column` and given its values."""
    index = jnp.arange(table.shape[1])
    place = jnp.sum(table[0, 1:] < column[0])
    moved = jnp.where(index < place, jnp.roll(table, -1, axis=1), table)
    return jnp.where(index == place, column[:, None], moved)


def widths(table: Table) -> Float[Array, " layers"]:
    return jnp.diff(table[0], prepend=0.0)


# How often each change is made, from trials on random potentials of two, six and eight layers.
_SHARES_FOR_FEW = {"moved": 0.2, "redrawn": 0.1, "deepened": 0.1, "shaken": 0.05}
_SHARES_FOR_FEW |= {"rescaled": 0.2, "slipped": 0.175, "refilled": 0.175}
_SHARES_FOR_MANY = {"moved": 0.08, "redrawn": 0.09, "deepened": 0.08, "shaken": 0.06}
_SHARES_FOR_MANY |= {"rescaled": 0.22, "slipped": 0.06, "swapped": 0.07, "cored": 0.06}
# The rest only have their weakest interface reused, and so has this share of the others.
_ALSO_REUSED = 0.3
_FEW = 2
_TINY = 1e-100  # keeps an empty layer from dividing by zero


@dataclass(frozen=True)
class Changes:
    """The changes within a box. In the units of the values, kappa^2 = (energy - q) / scale."""

    lower: Table
    upper: Table
    energy: Array
    scale: Array

    @property
    def layers(self) -> int:
        return self.lower.shape[1]

    @property
    def index(self) -> np.ndarray:
        return np.arange(self.layers)

    @property
    def width(self) -> Table:
        return self.upper - self.lower

    def random(self, key: PRNGKeyArray, table: Table) -> Table:
        """One of the changes. Its result may lie outside the box."""
        draws = jax.random.uniform(key, (self.layers + 3, 3 + len(table)))
        own, draw, choices = draws[3:].T, draws[1], draws[2]
        full = self.unfrozen(table, own.T)
        anywhere = self.lower + self.width * own[3:]
        changes = [
            self.moved(table, draws[0]),
            self.redrawn(full, anywhere, draw, own[2]),
            self.deepened(full, draw),
            self.shaken(full, anywhere, draw),
            self.rescaled(full, anywhere, draw),
            self.slipped(full, draw),
        ]
        if self.layers <= _FEW:
            return _one_of([*changes, self.refilled(full, anywhere)], _SHARES_FOR_FEW, choices[0])
        changes += [self.swapped(full, draw), self.cored(full, anywhere, draw), full]
        changed = _one_of(changes, _SHARES_FOR_MANY, choices[0])
        reuse = (choices[0] > sum(_SHARES_FOR_MANY.values())) | (choices[1] < _ALSO_REUSED)
        admissible = jnp.clip(changed, self.lower, self.upper)
        admissible = admissible.at[0].set(ordered(admissible[0]))
        fresh = jax.random.uniform(jax.random.fold_in(key, 1), (self.layers + 1 + len(table),))
        return jnp.where(reuse, self.reused(admissible, fresh), changed)

    # Changes that keep the phases.

    def reused(self, table: Table, draw: Array) -> Table:
        """Merge the two layers that differ least, and split another, keeping the mean values."""
        values, width, span = table[1:], widths(table), self.width[1:]
        outer = jnp.pad(values[:, 1:], ((0, 0), (0, 1)))
        # The share of a merged layer that comes from its inner part. Empty space has no end.
        share = jnp.append(width[:-1] / (width[:-1] + width[1:] + _TINY), 0.0)
        loss = jnp.sum(((values - outer) / span) ** 2, axis=0) * width * (1 - share)
        # Chance has a say, so that the same parent has different children.
        layer = jnp.argmin(loss / -jnp.log(draw[: self.layers]))
        mean = (outer + share * (values - outer))[:, layer, None]
        table = without(table.at[1:].set(jnp.where(self.index == layer + 1, mean, values)), layer)

        place, size, steps = draw[self.layers], draw[self.layers + 1], draw[self.layers + 2 :]
        radius = 1.1 * table[0, -1] * place**0.7  # outer layers are the harder to find
        step = jnp.where(size < 0.7, 0.2, 0.8) * span[:, 0] * (2 * steps - 1)
        host = self.index == jnp.sum(table[0] < radius)  # none, beyond the last layer
        outside = jnp.sum(host * (table[0] - radius) / (widths(table) + _TINY))
        inner = jnp.sum(host * table[1:], axis=1) + step * jnp.where(host.any(), outside, 1.0)
        table = table.at[1:].add(host * step[:, None] * (outside - 1))
        return inserted(table, jnp.append(radius, inner))

    def swapped(self, table: Table, draw: Array) -> Table:
        """Two neighbours change places in ln r, and each keeps its r kappa."""
        first = 1 + (jnp.sqrt(draw[0]) * (self.layers - 2)).astype(int)
        start, middle, end = (table[0, first + n] + _TINY for n in (-1, 0, 1))
        inner, outer = self.index == first, self.index == first + 1
        stretch = jnp.where(inner, end / middle, jnp.where(outer, start / middle, 1.0))
        moved = self._stretched(table, stretch)[:, self.index + inner - outer.astype(int)]
        return moved.at[0].set(jnp.where(inner, start * end / middle, table[0]))

    def rescaled(self, table: Table, random: Table, draw: Array) -> Table:
        """The inner layers grow or shrink by up to a fifth, and the next makes up for it.

        That one keeps its phase modulo pi, with a value as near as it can to a random one.
        """
        next_one = 1 + (jnp.sqrt(draw[0]) * (self.layers - 0.3)).astype(int)  # or there is none
        room = jnp.append(table[0], jnp.inf)[next_one] / (table[0, next_one - 1] + _TINY)
        factor = jnp.minimum(jnp.exp(0.4 * (draw[1] - 0.5)), room)
        new = self._stretched(table, jnp.where(self.index < next_one, factor, 1.0))
        phase, width = self._kappa(table) * widths(table), widths(new)
        phase += np.pi * jnp.round((self._kappa(random) * width - phase) / np.pi)
        value = self._value(phase / jnp.where(width > 0, width, 1.0))
        return new.at[1].set(jnp.where(self.index == next_one, value, new[1]))

    def slipped(self, table: Table, draw: Array) -> Table:
        """A run of layers gains or loses a phase of pi."""
        first = (draw[0] * self.layers).astype(int)
        run = (self.index >= first) & (self.index <= first + draw[1] * (self.layers - first))
        length = jnp.maximum(jnp.sum(run * widths(table)), self.upper[0, 0] / 10)
        kappa = self._kappa(table) + jnp.sign(draw[2] - 0.5) * np.pi / length
        return table.at[1].set(jnp.where(run, self._value(kappa), table[1]))

    def deepened(self, table: Table, draw: Array) -> Table:
        """Deeper or shallower throughout, with the inner radii keeping their phase.

        Potentials whose shifts differ by pi look alike, and this is the way between them.
        """
        # This stands in for k^2 - q, and keeps the step in proportion to the box at any energy.
        depths = self.upper[1] + self.width[1] / 2 - table[1]
        factor = 1 + 0.7 * (draw[0] - 0.5)
        radii = table[0] / jnp.where(self.index < self.layers - 1, jnp.sqrt(factor), 1.0)
        return table.at[0].set(radii).at[1].add((1 - factor) * depths)

    # Changes that keep a part of the potential.

    def moved(self, table: Table, draw: Array) -> Table:
        """Remove one interface, if no layer is spare, and insert another with a new value."""
        remove, direction, side, new = draw[0], draw[1], draw[2], self._column(draw[3:])
        layer = jnp.where(table[0, 0] > 0, (remove * self.layers).astype(int), 0)
        inward = (direction < 0.5) | (layer == self.layers - 1) | (table[0, 0] == 0)
        table = jnp.where(inward, without(table, layer), extended(table, layer, self.upper[0, 0]))
        host = jnp.sum(table[0] < new[0])
        # The new value goes inside the new interface, or outside it if a layer is there.
        outside = (side < 0.5) & (host < self.layers)
        old = table[:, jnp.minimum(host, self.layers - 1)]
        changed = table.at[1:, host].set(new[1:], mode="drop")
        return inserted(
            jnp.where(outside, changed, table), jnp.where(outside, old.at[0].set(new[0]), new)
        )

    def redrawn(self, table: Table, random: Table, draw: Array, each: Array) -> Table:
        """New values from some layer outward, or here and there."""
        outer = self.index >= (0.3 + 0.7 * draw[0]) * (self.layers - 1)
        chosen = jnp.where(draw[1] < 0.6, outer, each < 2 / (self.layers + 1))
        return table.at[1:].set(jnp.where(chosen, random[1:], table[1:]))

    def cored(self, table: Table, random: Table, draw: Array) -> Table:
        """New inner layers, which the high waves do not reach."""
        kept = 1 + (0.6 * draw[0] * self.layers).astype(int)
        new = random.at[0].multiply(table[0, kept] / self.upper[0])
        return jnp.where(self.index < kept, new, table)

    def refilled(self, table: Table, random: Table) -> Table:
        """Only the outer radius is kept. The high waves fix it before anything else."""
        radii = table[0, -1] * random[0] / self.upper[0]
        return random.at[0].set(jnp.where(self.index < self.layers - 1, radii, table[0, -1]))

    def shaken(self, table: Table, random: Table, draw: Array) -> Table:
        """Radii move by up to 4% of their range, and values by up to 16%."""
        reach = jnp.full((len(table), 1), 0.16).at[0].set(0.04) * draw[2]
        return table + reach * (2 * (random - self.lower) - self.width)

    # Changes that keep all of it.

    def unfrozen(self, table: Table, draws: Array) -> Table:
        """The same potential with no spare layer. `draws` has a row for each layer."""

        def use_spare_layer(table: Table, draw: Array) -> tuple[Table, None]:
            return jnp.where(table[0, 0] > 0, table, self._split(table, draw)), None

        return jax.lax.scan(use_spare_layer, table, draws[:, : 2 + len(table)])[0]

    def _split(self, table: Table, draw: Array) -> Table:
        """The same potential with its spare layer cut from another, or empty at an interface."""
        kind, which, new = draw[0], draw[1], self._column(draw[2:])
        present, last = jnp.sum(table[0] > 0), self.layers - 1
        edge = table[0, jnp.minimum(last - (which * present).astype(int), last)]
        host = jnp.sum(table[0] < new[0])
        beyond = host == self.layers
        inherited = jnp.where(beyond, 0.0, table[:, jnp.minimum(host, last)])
        zero_allowed = jnp.all((self.lower <= 0) & (self.upper >= 0))
        cut = (kind < 0.5) & (zero_allowed | ~beyond)
        # An empty layer comes just after the layer whose radius it shares.
        empty = new.at[0].set(jnp.nextafter(edge, jnp.inf))
        return inserted(table, jnp.where(cut, inherited.at[0].set(new[0]), empty))

    def _column(self, shares: Array) -> Array:
        """One layer's radius and values, from their shares of their ranges."""
        return self.lower[:, 0] + shares * self.width[:, 0]

    def _kappa(self, table: Table) -> Array:
        """The wave number in each layer, or 0 in a barrier."""
        return jnp.sqrt(jnp.maximum(self.energy - table[1], 0.0) / self.scale)

    def _value(self, kappa: Array) -> Array:
        return self.energy - self.scale * jnp.maximum(kappa, 0.0) ** 2

    def _stretched(self, table: Table, factor: Array) -> Table:
        """Radii times `factor` and kappa over it, which leaves the wave as it is."""
        values = (table[1:].at[0].add(-self.energy) / factor**2).at[0].add(self.energy)
        return jnp.vstack([table[0] * factor, values])


def _one_of(changes: list[Table], shares: dict[str, float], draw: Array) -> Table:
    """Each change in its share of the draws; the last takes what is left."""
    limits = np.cumsum(list(shares.values()))[: len(changes) - 1]
    return jnp.stack(changes)[jnp.sum(draw > limits)]

"""Carry the waves outward through a mesh, and gather the integrals that need the whole wave.

A wave is a pair (u, v) of its value and its slope. Two waves under potentials that differ by dq
have a Wronskian W(a, b) = v_a u_b - u_a v_b that grows by the integral of u_a u_b dq. Three such
integrals give what the wave at the end cannot, since there it is lost to rounding:

    overlap   with the wave that has no potential: a phase shift, however small;
    flux      with its own conjugate: the absorption, however weak;
    slopes    with itself, for each direction dq: the derivatives, all in one pass.

Inside the kernel, arrays have the axes (step, lane, channel); see `base.tuning.batching`.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, PyTree

from stabjax.base.tuning.batching import in_lanes
from stabjax.scattering.solvers.arithmetic import Number, Split, joined, size
from stabjax.scattering.solvers.waves import Channels

BLOCK = 8  # steps between two rescalings of the wave
# Arrays of one block that are in use at a time, which sets how many lanes share the cache.
_WORKING_ARRAYS = 8 * BLOCK

Pair = tuple[Number, Number]


class Steps(NamedTuple):
    """The terms of u'' / u at each step, in a scheme's own units."""

    free: Any  # of point charges, less k^2
    centrifugal: Any  # to be multiplied by l (l + 1)
    central: Number
    spin_orbit: Number | None
    width: Any = None  # of each slab, in `slabs`


class Crossing(NamedTuple):
    """A block of steps: the waves after it, and what each step adds to each integral."""

    wave: Pair
    reference: Pair | None
    overlap: Number | None
    flux: Array | None
    densities: tuple[Number, ...]  # the growth of W for a unit change of each kind


class Scheme(Protocol):
    def tabulate(self, steps: Steps, /) -> Any:
        """Arrays with a row for each step."""

    def cross(
        self,
        rows: PyTree,
        channels: Channels,
        wave: Pair,
        reference: Pair | None,
        densities: int,
        on_cpu: bool,
        /,
    ) -> Crossing: ...


class Propagated(NamedTuple):
    wave: Pair
    reference: Pair | None
    overlap: Number | None
    flux: Array | None
    slopes: tuple[Number, ...]  # for each kind of density, with a row for each direction


def propagate(
    scheme: Scheme,
    channels: Channels,
    steps: Steps,
    start: Any,
    blocks: ArrayLike,
    directions: tuple[Array, ...] = (),
    *,
    careful: bool,
) -> Propagated:
    """One potential's waves after `blocks` blocks; further steps are padding.

    The overlap and the flux are gathered only if `careful`. Each of `directions` has the axes
    (step, direction), and is real.
    """
    arrays, inputs = jax.tree.flatten((steps, start, jnp.asarray(blocks, float), directions))
    outputs = _run(_MeshKernel(scheme, channels, inputs, careful), *map(jnp.asarray, arrays))
    layout = jax.tree.structure(_blank(steps, start, directions, careful, lambda *_: 0))
    arrival = jax.tree.unflatten(layout, outputs)
    return jax.tree.map(joined, arrival, is_leaf=lambda leaf: isinstance(leaf, Split))


def _blank(steps: Steps, start: Any, directions: Any, careful: bool, zeros: Any) -> Propagated:
    """An arrival of zeros, which are complex if the potential is."""
    absorbs = isinstance(steps.central, Split) or isinstance(steps.spin_orbit, Split)

    def number(*rows: int) -> Number:
        return Split(zeros(*rows), zeros(*rows)) if absorbs else zeros(*rows)

    return Propagated(
        (number(), number()),
        (zeros(), zeros()) if careful else None,
        number() if careful else None,
        zeros() if careful and absorbs else None,
        tuple(number(table.shape[1]) for table in directions),
    )


@dataclass(frozen=True)
class _MeshKernel:
    scheme: Scheme
    channels: Channels
    inputs: Any
    careful: bool
    # JAX cannot run a loop of traced length backward, so second derivatives run through padding.
    # So does an accelerator, whose host would wait for it at each pass and each branch.
    skips_padding: bool = True

    def __call__(self, *arrays: Array, on_cpu: bool) -> tuple[Array, ...]:
        steps, start, blocks, directions = jax.tree.unflatten(self.inputs, arrays)
        start = tuple(part.T for part in start)
        tables = jax.tree.map(lambda a: a[..., None], (self.scheme.tabulate(steps), directions))
        first = _blank(
            steps, start, directions, self.careful, lambda *n: jnp.zeros((*n, *start[0].shape))
        )
        first = first._replace(
            wave=(first.wave[0] + start[0], first.wave[1] + start[1]),
            reference=start if self.careful else None,
        )

        def advance(index: Array, old: Propagated) -> Propagated:
            rows, directions = jax.tree.map(
                lambda a: lax.dynamic_slice_in_dim(a, index * BLOCK, BLOCK), tables
            )
            return self._after_block(old, index < blocks[:, None], rows, directions, on_cpu)

        count = len(steps.free) // BLOCK
        last = lax.fori_loop(
            0,
            jnp.max(blocks).astype(int) if self.skips_padding and on_cpu else count,
            # A reverse pass works each block out again, where it would keep every array of it.
            advance if self.skips_padding else jax.checkpoint(advance, prevent_cse=False),
            first,
        )
        return tuple(jnp.swapaxes(array, -1, -2) for array in jax.tree.leaves(last))

    def _after_block(
        self,
        old: Propagated,
        is_running: Array,
        rows: PyTree,
        directions: tuple[Array, ...],
        on_cpu: bool,
    ) -> Propagated:
        """Lanes that have reached their padding stay as they are."""
        new = self.scheme.cross(
            rows, self.channels, old.wave, old.reference, len(directions), on_cpu
        )
        wave, scale = _rescaled(new.wave)
        reference = overlap = flux = None
        if new.reference is not None:
            reference, other_scale = _rescaled(new.reference)
            overlap = (old.overlap + _total(new.overlap)) * (scale * other_scale)
            flux = None if old.flux is None else (old.flux + _total(new.flux)) * (scale * scale)

        def kept(new: PyTree, old: PyTree) -> PyTree:
            return jax.tree.map(partial(jnp.where, is_running), new, old)

        def gathered() -> tuple[Number, ...]:
            return tuple(
                kept((total + _total(density[:, None] * table)) * (scale * scale), total)
                for total, density, table in zip(old.slopes, new.densities, directions, strict=True)
            )

        # The branch makes XLA keep the densities, where it would work them out for each direction.
        # A matrix product would too, but cannot always be compiled inside one kernel.
        branches = on_cpu and directions
        slopes = (
            lax.cond(is_running.any(), gathered, lambda: old.slopes) if branches else gathered()
        )
        arrived = kept(Propagated(wave, reference, overlap, flux, ()), old._replace(slopes=()))
        return arrived._replace(slopes=slopes)


def _total(terms: Any) -> Any:
    """The sum over a block, spelt out since XLA vectorises additions better than a reduction."""
    return sum((terms[step] for step in range(1, BLOCK)), terms[0])


def _rescaled(wave: Pair) -> tuple[Pair, Array]:
    scale = lax.stop_gradient(1 / (size(wave[0]) + size(wave[1])))
    return (wave[0] * scale, wave[1] * scale), scale


def _in_lanes(kernel: _MeshKernel, *arrays: Array) -> tuple[Array, ...]:
    return in_lanes(kernel, _WORKING_ARRAYS * np.size(kernel.channels.l), *arrays)


def _differentiate(kernel: _MeshKernel, arrays: tuple[Array, ...], tangents: PyTree) -> Any:
    padded = replace(kernel, skips_padding=False)
    return jax.jvp(lambda *a: _in_lanes(padded, *a), arrays, tangents)


_run = jax.custom_jvp(_in_lanes, nondiff_argnums=(0,))
_run.defjvp(_differentiate)

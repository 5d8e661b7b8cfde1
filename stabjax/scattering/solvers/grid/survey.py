"""A look at a few potentials of a batch before any wave is solved for: where they matter and jump.

Every length is measured against 1 / k or the potential itself, so no unit is assumed. A part of a
potential matters by its share of Born's integral of |q| F_l^2, in which a barrier counts only as
much as a hard wall would.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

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
from stabjax.scattering.potentials.woods_saxon import WoodsSaxon
from stabjax.scattering.solvers.waves import Field

MOST_PROBES = 64
# Each derivative is a curve of its own in a survey, so those of a large network would fill memory.
_MOST_SLOPES = 512
POINTS_AT_ONCE = 2048  # one size, so one compiled program

# How fast a potential varies, and where it jumps. Runs on the host.

Rows = Callable[[np.ndarray], np.ndarray]  # from radii to real functions of them, one a row

_ZOOM_POINTS = 33
_MOST_SPOTS = 256
_JUMP_WIDTH = 1e-13  # of its radius; rounding hides anything narrower
# Samples away, beyond a fourth difference's reach. A smooth one may pass through 0 at one of two.
_NEIGHBOURS = np.array([[-7], [-6], [6], [7]])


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
    function, rows = (
        _curves_with_slopes if slopes else _curves,
        as_rows(probes.with_traced_functions()),
    )
    with untraced():
        chunks = [map_rows(function, row, rows, Blocks(1)) for row in padded]
    return np.concatenate(chunks, axis=-1)[..., : len(r)]


class Spot(NamedTuple):
    """A place where a function changes faster than its samples show."""

    r: float
    width: float  # on which it looks smooth
    is_jump: bool


def roughness(
    r: np.ndarray, values: np.ndarray, negligible: np.ndarray, rows: Rows
) -> tuple[np.ndarray, list[Spot]]:
    """The inverse of the length on which the rows vary at each r, and the spots among them.

    `r` is even in its logarithm. For exp(-r / a) the first result is 1 / a; it is less where a row
    is small beside `negligible`.
    """
    fourth = np.pad(abs(np.diff(values, 4)), ((0, 0), (2, 2)), "edge")
    size = abs(values)
    size = np.maximum(size, np.maximum(np.roll(size, 2, 1), np.roll(size, -2, 1)))
    shares = fourth / (size + negligible)
    rate = np.sqrt(np.sqrt(shares.max(axis=0))) / (r * np.log(r[1] / r[0]))

    spots: list[Spot] = []
    margin = _NEIGHBOURS.max()
    row, place = np.nonzero(shares[:, margin:-margin] > 1e-7)
    place = place + margin
    own = fourth[row, place]
    beside = fourth[row, place + _NEIGHBOURS].max(axis=0)
    is_peak = (own >= fourth[row, place - 1]) & (own > fourth[row, place + 1])
    chosen = np.flatnonzero(is_peak & (own > 1e-4 * size[row, place]) & (own > 20 * beside))
    if len(chosen):
        chosen = chosen[np.argsort(-shares[row, place][chosen])[:_MOST_SPOTS]]
        spots = _zoomed(rows, row[chosen], r[place[chosen] - 2], r[place[chosen] + 2])
    return rate, spots


def _zoomed(rows: Rows, row: np.ndarray, low: np.ndarray, high: np.ndarray) -> list[Spot]:
    """Close in on the largest second difference in each interval, until it has faded."""
    each, first = np.arange(len(row)), None
    is_open = np.ones(len(row), bool)
    while is_open.any():
        r = np.linspace(low, high, _ZOOM_POINTS, axis=1)
        values = rows(r.ravel()).reshape(-1, *r.shape)[row, each]
        second = abs(np.diff(values, 2))
        place, largest = second.argmax(axis=1), second.max(axis=1)
        first = largest if first is None else np.maximum(first, largest)
        is_rough = largest > 0.02 * first
        is_open &= is_rough & (high - low > _JUMP_WIDTH * high)
        low = np.where(is_open, r[each, np.maximum(place - 1, 0)], low)
        high = np.where(is_open, r[each, np.minimum(place + 3, _ZOOM_POINTS - 1)], high)
    spots = zip(r[each, place + 1].tolist(), (high - low).tolist(), is_rough.tolist(), strict=True)
    return list({f"{spot[0]:.11g}": Spot(*spot) for spot in spots}.values())


_SWEEP = np.geomspace(1e-18, 1e9, 384)  # k r, for a first look
# Samples of one unknown formula in the second look; a thinner shell than they show goes unseen.
_MOST_SAMPLES = 32 * POINTS_AT_ONCE
SMALLEST_SHIFT = 1e-200  # its square root is still far from underflow
_HUGE = 1e100
# Powers of e by which a wave dies in a core. Absorption in a core may be all that there is.
_CORE_DEPTH, _ABSORBING_CORE_DEPTH = 20.0, 45.0


@dataclass(frozen=True)
class Survey:
    """Arrays are along `r`, and hold the worst of all probes."""

    r: np.ndarray
    within: np.ndarray  # the share that lies inside r
    beyond: np.ndarray  # the share of the potential that lies outside r
    known_beyond: np.ndarray  # likewise of the charged sphere and the tails
    spin_orbit_beyond: np.ndarray
    strength: np.ndarray  # the most that anything outside r turns a phase
    wave_number: np.ndarray  # the local one, or the rate of decay in a barrier
    roughness: np.ndarray
    bulk: float  # the radius from which the potential, or k, first acts
    emits: bool  # whether an imaginary part is positive
    weakest: float  # the least phase shift that Born's integral suggests
    spots: tuple[Spot, ...]
    moving_jump: float | None  # the radius of a jump that a parameter moves
    warnings: tuple[str, ...]


def survey(probes: Potential, field: Field, lmax: int, *, slopes: bool = False) -> Survey:
    """`lmax` is the highest wave whose shift matters relative to itself."""
    with np.errstate(all="ignore"):
        return _survey(probes, field, lmax, slopes)


def _survey(probes: Potential, field: Field, lmax: int, slopes: bool) -> Survey:
    look = partial(_Look, probes, field, slopes)
    sweep = look(_SWEEP / field.k, checked=True)
    low, high = _range_that_matters(sweep, is_known=isinstance(probes, WoodsSaxon | Layers))
    count = POINTS_AT_ONCE // 2
    if not isinstance(probes, WoodsSaxon | Layers):
        count = max(_MOST_SAMPLES // len(sweep.values.reshape(-1, len(sweep.r))), POINTS_AT_ONCE)
    dense = np.geomspace(low, high, count)
    r = np.concatenate([sweep.r[sweep.r < low / 1.01], dense, sweep.r[sweep.r > 1.01 * high]])
    seen, first = look(r, checked=True), int(np.sum(sweep.r < low / 1.01))
    inside = slice(first, first + count)

    central = seen.values[:, 0, 0] + seen.tails
    absorbs = (central.imag != 0).any(axis=1)
    is_live = _outside_the_core(r, central.real - field.k**2, absorbs)
    is_live |= isinstance(probes, Layers)  # their slabs are exact, so a core costs nothing
    live_rows = np.broadcast_to(is_live[:, None, None], seen.values.shape)
    rows, live = _real_rows(seen.values), _real_rows(live_rows, like=seen.values)
    is_slope, is_spin_orbit = (
        _real_rows(np.indices(seen.values.shape[:3])[axis, ..., None] > 0, like=seen.values)[:, 0]
        for axis in (1, 2)
    )
    sizes, known = abs(rows) * live, abs(np.stack([seen.tails, field.of_sphere(r)]))
    known *= is_live.any(axis=0)
    beyond, totals = _shares_beyond(r, field, sizes, is_slope, lmax)
    known_beyond, known_totals = _shares_beyond(r, field, known, np.zeros(2, bool), lmax)

    # Layers are exact, so only a tail can make them rough.
    chosen = slice(-1, None) if isinstance(probes, Layers) else slice(None)
    negligible = 0.01 * np.append(totals, known_totals[0])[:, None] * field.k
    negligible = negligible / (dense * _intensity(r, field, 0)[inside] + 1e-300) + 1e-300
    negligible[:-1][~live[:, inside]] = np.inf

    def all_rows(one: _Look) -> np.ndarray:
        return np.vstack([_real_rows(one.values), one.tails])[chosen]

    rate, spots = roughness(
        dense, all_rows(seen)[:, inside], negligible[chosen], lambda r: all_rows(look(r))
    )
    jumps = np.array([spot.r for spot in spots if spot.is_jump])
    moving = _moving_jump(probes, jumps)
    for jump in jumps:  # which gets an edge of its own
        near = np.searchsorted(dense, jump) + np.arange(-4, 4)
        rate[np.clip(near, 0, count - 1)] = 0.0

    local = central + field.of_sphere(r) + field.of_points(r)
    # A wave decays through a barrier with far fewer steps than it needs to oscillate.
    barrier = 0.0 if isinstance(probes, Layers) else local.real / 9
    wave_number = np.sqrt(np.maximum(np.maximum(-local.real, barrier), abs(local.imag)) * is_live)
    within, bulk = _shares_within(r, field, np.vstack([sizes, known]), np.append(is_slope, [0, 0]))
    turn = abs(central).max(axis=0) * np.maximum(r, 1 / field.k) / field.k
    all_totals = totals[~is_slope & ~is_spin_orbit].reshape(-1, len(central)).sum(axis=0)
    return Survey(
        r=r,
        within=within,
        beyond=beyond.max(axis=0),
        known_beyond=known_beyond.max(axis=0),
        spin_orbit_beyond=beyond[is_spin_orbit].max(axis=0, initial=0.0),
        strength=np.maximum.accumulate(turn[::-1])[::-1],
        wave_number=np.maximum(wave_number.max(axis=0), field.k),
        roughness=np.pad(rate, (first, len(r) - first - count)),
        bulk=bulk,
        emits=bool((central.imag > 1e-12 * abs(central.imag).max()).any()),
        weakest=float(np.min(all_totals + known_totals.sum())),
        spots=tuple(spots),
        moving_jump=moving,
        warnings=_warnings(r, central),
    )


class _Look:
    """The potentials and the tails at `r`, as q, with what is not a number mended or refused."""

    def __init__(
        self, probes: Potential, field: Field, slopes: bool, r: np.ndarray, checked: bool = False
    ) -> None:
        self.r, self.k = r, field.k
        values = curves(probes, r, slopes=slopes)
        tails = field.of_tails(r, lenient=True)
        if checked:
            _check("the tail", r, tails[None], field.k)
            _check(
                "the potential", r, values[:, 0].reshape(-1, len(r)) / field.energy_scale, field.k
            )
        self.values, self.tails = _mended(values) / field.energy_scale, _mended(tails)


def _mended(values: np.ndarray) -> np.ndarray:
    """An infinite wall becomes a high one. NaN is an overflow, where nothing else is left."""
    if np.iscomplexobj(values):
        return _mended(values.real) + 1j * _mended(values.imag)
    return np.clip(np.where(np.isnan(values), 0.0, values), -_HUGE, _HUGE)


def _check(name: str, r: np.ndarray, rows: np.ndarray, k: float) -> None:
    """A formula may overflow deep in a core, or far out once it has fallen to nothing."""
    finite = np.isfinite(rows) | (rows.real == np.inf)
    for row, good in zip(rows[~finite.all(axis=1)], finite[~finite.all(axis=1)], strict=True):
        begin = int(np.argmax(good))
        end = begin + int(np.argmin(np.append(good[begin:], False)))
        is_core = begin == 0 or (row[begin].real * r[begin] ** 2 > 1e3 or k * r[begin] < 1e-7)
        has_fallen = end == len(r) or abs(row[end - 1]) * r[end - 1] < 1e-7 * k
        require(
            good.any() and is_core and has_fallen,
            f"{name} is not finite at r = {r[min(end, len(r) - 1) if is_core else begin - 1]:.3g}; "
            "check its formula and its parameters.",
        )
    cure = "use Coulomb for a charge" if name == "the tail" else "give a charge as a Coulomb tail"
    require(
        ~(abs(rows[finite.all(axis=1), -1]) * r[-1] > 1e-6 * k),
        f"{name} does not fall to 0 faster than 1 / r^2; {cure}.",
    )


def _real_rows(values: np.ndarray, like: np.ndarray | None = None) -> np.ndarray:
    """All functions of r as rows, with the imaginary parts after the real ones."""
    rows = values.reshape(-1, values.shape[-1])
    if like is not None:
        return np.vstack([rows, rows]) if np.iscomplexobj(like) else rows
    return np.vstack([rows.real, rows.imag]) if np.iscomplexobj(rows) else rows


def _range_that_matters(sweep: _Look, is_known: bool) -> tuple[float, float]:
    r = sweep.r
    strength = abs(np.vstack([_real_rows(sweep.values), sweep.tails])) * r**2
    strength = (strength / np.clip(strength.max(axis=1, keepdims=True), 1e-300, 1.0)).max(axis=0)
    if not strength.max() > 0.5:
        return 1e-4 / sweep.k, 1e3 / sweep.k
    low, high = r[np.argmax(strength > 1e-4)], r[strength > 1e-10][-1]
    # An unknown formula may hide a thin shell where the sweep saw nothing.
    margin = 1.5 if is_known else 30.0
    return max(low / margin, r[1]), min(high * margin, r[-2])


def _outside_the_core(r: np.ndarray, barrier: np.ndarray, absorbs: np.ndarray) -> np.ndarray:
    """False where each probe's wave has died, in a barrier that reaches the origin."""
    has_begun = np.logical_or.accumulate(barrier * r**2 > 1, axis=1)
    is_core = np.logical_and.accumulate((barrier > 0) | ~has_begun, axis=1)
    is_core &= (barrier * r**2 > -1e-6).cumprod(axis=1, dtype=bool) & has_begun[:, -1:]
    rate = np.sqrt(np.maximum(barrier, 0.0)) * is_core
    growth = np.minimum(rate[:, 1:], rate[:, :-1]) * np.diff(r)
    depth = np.pad(np.cumsum(growth[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, 1)))
    return depth < np.where(absorbs, _ABSORBING_CORE_DEPTH, _CORE_DEPTH)[:, None]


def _intensity(r: np.ndarray, field: Field, l: int) -> np.ndarray:
    """The envelope of F_l^2, by WKB."""
    square = (l + 0.5) ** 2 + field.of_points(r) * r**2
    growth = np.sqrt(np.maximum(square, 0.0)) * np.gradient(np.log(r))
    return field.k * r / np.sqrt(abs(square) + 1) * np.exp(-2 * np.cumsum(growth[::-1])[::-1])


def _shares_beyond(
    r: np.ndarray, field: Field, sizes: np.ndarray, is_slope: np.ndarray, lmax: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's share beyond r, and its whole integral for l = 0. A large shift counts as 1."""
    shares, most = [], np.where(is_slope, np.inf, 1.0)[:, None]
    for l in sorted({0, *np.geomspace(lmax + 1e-9, lmax / 8 + 1e-9, 4).round().astype(int)}):
        wall = most * (((l + 1) / r) ** 2 + field.k**2)
        terms = np.minimum(sizes, wall) * (_intensity(r, field, l) * np.gradient(r) / field.k)
        outside = np.cumsum(terms[:, ::-1], axis=1)[:, ::-1]
        total = np.clip(outside[:, :1], SMALLEST_SHIFT, most)
        # Tiny shifts are asked for to 100 times the tolerance.
        shares.append((outside / np.minimum(total * (100 if l else 1), most), total[:, 0]))
    return np.max([share for share, _ in shares], axis=0), shares[0][1]


def _shares_within(
    r: np.ndarray, field: Field, sizes: np.ndarray, is_slope: np.ndarray
) -> tuple[np.ndarray, float]:
    """The share inside r of the integral of |q| r^2, up to where the wave first bends."""
    strength = sizes * r**2
    bends = np.where(is_slope[:, None] > 0, 0.0, strength).max(axis=0) + (field.k * r) ** 2 > 1
    end = int(np.argmax(bends)) + 1
    inside = np.cumsum(strength[:, :end] * np.gradient(r)[:end], axis=1)
    shares = (inside / (inside[:, -1:] + 1e-300)).max(axis=0)
    shares[-1] = 1.0
    return np.pad(shares, (0, len(r) - end), constant_values=1.0), float(r[np.argmax(shares > 0.1)])


def _moving_jump(probes: Potential, jumps: np.ndarray) -> float | None:
    if not len(jumps) or isinstance(probes, Layers):
        return None
    leaves, structure = jax.tree.flatten(probes)
    nudged = [leaf * (1 + 1e-7 * np.sqrt(n + 2)) for n, leaf in enumerate(leaves)]
    sides = (jumps * (1 + 1e-11 * np.array([[-1.0], [1.0]]))).ravel()
    before, after = (
        abs(np.subtract(*np.split(_mended(curves(one, sides)), 2, axis=-1)))
        for one in (probes, jax.tree.unflatten(structure, nudged))
    )
    has_moved = (after < 0.5 * before).any(axis=(0, 1, 2))
    return float(jumps[has_moved][0]) if has_moved.any() else None


def _warnings(r: np.ndarray, central: np.ndarray) -> tuple[str, ...]:
    if not (central.real[:, 0] * r[0] ** 2 < -0.25).any():
        return ()
    return (
        "The potential attracts more strongly than -1 / (4 r^2) at the origin, so the s wave falls "
        "to the centre and has no phase shift of its own; give the potential a core.",
    )

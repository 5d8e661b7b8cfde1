"""A `Grid`, which is the solver's settings, and the `Mesh` of numbers that the host makes of it."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from stabjax.base.checks import MAX_L, constant, require, whole
from stabjax.base.pytree import assign
from stabjax.scattering.solvers import distant
from stabjax.scattering.solvers.arithmetic import polynomial, wronskian
from stabjax.scattering.solvers.coulomb import coulomb_waves, regular_directions
from stabjax.scattering.solvers.distant import REACH, shared_out
from stabjax.scattering.solvers.numerov import FACTOR_SLOPE, HIGHEST_BARRIER, Numerov
from stabjax.scattering.solvers.propagate import BLOCK, Steps
from stabjax.scattering.solvers.slabs import GAUSS, halves
from stabjax.scattering.solvers.waves import Channels, Field

# Numerical settings of the solver.


@dataclass(frozen=True)
class Layout:
    """Where a mesh lies and how it is graded. The grid's step says how fine it is."""

    inner: float
    outer: float
    knee: float = 0.0  # Numerov's steps are in proportion to r inside this, and even outside
    edges: tuple[float, ...] = ()  # of cells, which take the place of Numerov's steps
    distant_tail: bool = False  # whether a tail reaches beyond the mesh; see `distant`
    distant_potential: bool = False
    careful: bool = (
        False  # whether scattering is so weak that it must be integrated; see `propagate`
    )

    def __post_init__(self) -> None:
        assign(self, edges=tuple(map(float, self.edges)))
        require(0 < self.inner < self.outer, "a grid's layout must run outward from above 0.")
        require(self.knee > 0 or len(self.edges) > 1, "a grid's layout needs a knee or edges.")


@dataclass(frozen=True)
class Grid:
    """What is left as None is chosen so that what you ask for converges.

    Attributes:
        step: The longest radial step, for smooth potentials and for tails. Layers alone are exact.
        radius: The matching radius, beyond which only the known tails act.
        lmax: The highest partial wave in amplitudes and cross sections.
        tolerance: Of phase shifts, in radians. Tiny shifts converge to 100 times this share of
            themselves, and cross sections to 1000 times.
        layout: The rest of what `converged_grid` chose.
    """

    step: float | None = None
    radius: float | None = None
    lmax: int | None = None
    tolerance: float = 1e-6
    layout: Layout | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        for name in ("step", "radius", "tolerance"):
            if getattr(self, name) is not None or name == "tolerance":
                assign(self, **{name: constant(f"the grid's {name}", getattr(self, name))})
                require(getattr(self, name) > 0, f"the grid's {name} must be positive.")
        if self.lmax is not None:
            assign(self, lmax=whole("lmax", self.lmax, 0, MAX_L))
        if isinstance(self.layout, Mapping):  # as `dataclasses.asdict` leaves it
            assign(self, layout=Layout(**self.layout))


def as_grid(grid: Grid | None) -> Grid:
    require(grid is None or isinstance(grid, Grid), "grid must be a Grid(step, radius, lmax).")
    return grid or Grid()


_SUBSTEPS = 8  # of the free waves, across one of Numerov's steps
_DEEPEST_STEP = -6.0  # T; beyond it a wave has under three nodes in a wavelength


class Mesh(NamedTuple):
    """The host makes it, and a program takes it as an argument.

    A wave is (value, slope) for each channel, in the scheme's own form.
    """

    r: Any  # where the potential is sampled
    weight: Any  # from the potential there to the scheme's units
    known: Steps  # its `central` has the charged sphere and the tails
    blocks: Any  # that are not padding
    start: np.ndarray  # the regular wave of point charges, at the inner end
    regular: np.ndarray  # the same at the outer end
    irregular: np.ndarray
    wronskian: Any  # of those two; it is tiny where a wave is far under its barrier
    unit: float = 1.0  # of the cells' lengths
    reach: float = np.inf  # the radius up to which the potential counts


def softplus_position(r: np.ndarray | float, knee: np.ndarray | float) -> Any:
    """The inverse of r = knee softplus(position / knee). Numerov's nodes are even in it."""
    return r + knee * np.log(-np.expm1(-r / knee))


def span(layout: Layout) -> float:
    """The length that is divided into steps: all of Numerov's mesh, or the widest cell."""
    if layout.edges:
        return float(np.diff(layout.edges).max())
    return float(np.diff(softplus_position(np.array([layout.inner, layout.outer]), layout.knee))[0])


def step_count(layout: Layout, step: float) -> int:
    """The slabs, or Numerov's steps in whole blocks."""
    parts = math.ceil(span(layout) / step - 1e-9)
    if layout.edges:
        return 2 * parts * (len(layout.edges) - 1)
    return max(math.ceil((parts - 1) / BLOCK), 2) * BLOCK


def numerov_mesh(field: Field, layout: Layout, steps: int, channels: Channels) -> Mesh:
    """A user's tails are evaluated afresh, since what they read may have changed."""
    mesh = _without_tails(dataclasses.replace(field, functions=()), layout, steps, channels)
    if not field.functions:
        return mesh
    tails = mesh.weight * field.energy_scale * field.of_tails(mesh.r)
    return mesh._replace(known=mesh.known._replace(central=mesh.known.central + tails))


@lru_cache(maxsize=32)  # a grid's last trial is often the grid itself
def _without_tails(field: Field, layout: Layout, steps: int, channels: Channels) -> Mesh:
    knee, step = layout.knee, span(layout) / (steps + 1)
    first = softplus_position(layout.inner, knee)

    def place(node: np.ndarray) -> tuple[Any, Any]:
        """r and its step."""
        r = knee * np.logaddexp(0.0, (first + step * node) / knee)
        return r, -step * np.expm1(-r / knee)

    def free_terms(node: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        r, h = place(node)
        # The last term is what the change of variable adds: minus half its Schwarzian derivative.
        return h**2 * field.of_points(r) + (step**2 - h**2) / (4 * knee**2), (h / r) ** 2

    def as_pair(waves: np.ndarray, given: int, other: int) -> np.ndarray:
        """The scheme's (w, rise) across two nodes, from [[u], [u' / k]] for each l at one."""
        (r, h), l = place(np.array([given, other])), np.arange(channels.lmax + 1)
        free, centrifugal = free_terms(np.array([given, other]) + np.array([[-1], [0], [1]]))
        t = free[..., None] + centrifugal[..., None] * l * (l + 1)
        t = np.clip(t, _DEEPEST_STEP, HIGHEST_BARRIER)[..., None]
        u, slope = np.moveaxis(np.stack([waves, _carried(field, waves, *r)]), 2, 0)
        h = h[:, None, None]
        y, dy = u / np.sqrt(h), (field.k * h * slope - u * (step - h) / (2 * knee)) / np.sqrt(h)
        w = y / np.sqrt(polynomial(FACTOR_SLOPE, t[1])) + (t[2] - t[0]) / 240 * dy
        earlier, later = w[:: 1 if given < other else -1] * np.sqrt(h[0])
        return np.array([later, later - earlier])[:, channels.l]

    nodes = np.arange(steps + 2)
    r, h = place(nodes)
    kept = _kept(layout, r)
    sphere = h**2 * field.of_sphere(r)
    if field.eta and layout.inner < field.charge_radius:
        edge = (softplus_position(field.charge_radius, knee) - first) / step
        sphere = _across_a_kink(
            sphere, lambda n: place(n)[1] ** 2 * field.of_sphere(place(n)[0]), edge
        )
    known = Steps(*free_terms(nodes), sphere, None)

    inside = regular_directions(field.eta, field.k * r[0], channels.lmax)
    start = as_pair(inside[..., None], 0, 1)[..., 0]
    outside = as_pair(coulomb_waves(field.eta, field.k * r[-1], channels.lmax), steps + 1, steps)
    irregular, size = outside[..., 1], wronskian(outside[..., 0], outside[..., 1])
    # With the scheme's own free wave in place of the exact one, no potential gives no scattering.
    regular = Numerov().free_wave(known, channels, start)
    regular = regular * size / wronskian(regular, irregular)
    weight = h**2 * kept / field.energy_scale
    return Mesh(r, weight, known, steps // BLOCK, start, regular, irregular, size)


def slab_mesh(field: Field, layout: Layout, steps: int, channels: Channels) -> Mesh:
    """Lengths are in units of the outer radius. `known.width` holds each slab's outer edge."""
    unit, cells = layout.outer, len(layout.edges) - 1
    edges = np.interp(np.linspace(0, cells, steps // 2 + 1), np.arange(cells + 1), layout.edges)
    width = np.diff(edges)
    r = edges[:-1] + GAUSS * width
    kept = _kept(layout, r)
    terms = (field.of_points(r), r**-2.0, field.of_sphere(r) + kept * field.of_tails(r))
    free, centrifugal, central = (halves(term * unit**2) for term in terms)
    ends = np.stack([edges[1:] - width / 2, edges[1:]], axis=1).ravel() / unit
    known = Steps(free, centrifugal, central, None, np.append(edges[0] / unit, ends))

    to_units = np.array([[1.0], [field.k * unit]])
    inside = regular_directions(field.eta, field.k * edges[0], channels.lmax)
    outside = coulomb_waves(field.eta, field.k * unit, channels.lmax)[channels.l]
    regular, irregular = (outside[..., column].T * to_units for column in (0, 1))
    start, weight = inside[channels.l].T * to_units, kept * unit**2 / field.energy_scale
    size = wronskian(regular, irregular)
    return Mesh(r, weight, known, math.ceil(steps / BLOCK), start, regular, irregular, size, unit)


def _kept(layout: Layout, r: np.ndarray) -> np.ndarray:
    is_distant = layout.distant_tail or layout.distant_potential
    return distant.window(r, layout.outer) if is_distant else np.ones(r.shape)


def _across_a_kink(values: np.ndarray, function: Any, kink: float) -> np.ndarray:
    """Values at the nodes whose sum with a smooth wave is right, of a function that ends at `kink`.

    Plain samples of the charged sphere would bring the scheme down to third order.
    """
    points, weights = np.polynomial.legendre.leggauss(REACH + 2)
    ends = np.append(np.arange(math.floor(kink) - 2 * REACH, math.floor(kink) + 1), kink)
    widths = np.diff(ends)[:, None]
    x = (ends[:-1, None] + widths * (points + 1) / 2).ravel()
    projected = shared_out(x, function(x) * (widths * weights / 2).ravel(), len(values))
    return np.where(abs(np.arange(len(values)) - kink) < REACH, projected, values)


def _carried(field: Field, waves: np.ndarray, origin: float, goal: float) -> np.ndarray:
    """Waves of point charges a short way on, by the slabs of `slabs`. The axes are l, u or u'."""
    l, width = np.arange(len(waves)), (goal - origin) / _SUBSTEPS
    r = origin + width * (np.arange(_SUBSTEPS) + GAUSS)
    values = halves(field.of_points(r))[:, None] + halves(r**-2.0)[:, None] * l * (l + 1)
    h = field.k * width / 2
    square = np.minimum(values * (width / 2) ** 2, 1.0)  # steeper waves are not scattered at all
    x = np.sqrt(square + 0j) + 1e-300
    cosh, sinhc = np.cosh(x).real[..., None], (np.sinh(x) / x).real[..., None]
    u, slope = waves[:, 0], waves[:, 1]
    for diagonal, upper, lower in zip(cosh, sinhc * h, sinhc * square[..., None] / h, strict=True):
        u, slope = diagonal * u + upper * slope, lower * u + diagonal * slope
    return np.stack([u, slope], axis=1)

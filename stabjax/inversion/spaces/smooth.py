"""The potentials of one formula, each parameter fixed or free."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from stabjax.base.checks import (
    InputError,
    interval,
    is_traced,
    require,
    require_x64,
)
from stabjax.base.pytree import Array, assign, pytree, replace, stacked, static
from stabjax.base.shapes import (
    SCALAR,
    Named,
    Shape,
    Shapes,
    as_arrays,
    as_plain,
    from_plain,
    matching_bounds,
    shapes_of,
)
from stabjax.base.tuning.tracing import untraced
from stabjax.inversion.data.base import Data
from stabjax.inversion.spaces.base import DRAWN_RADII, Saved, Space
from stabjax.inversion.spaces.quadrature import RadialQuadrature, quadrature_for, unseen_quadrature
from stabjax.scattering.potentials.norms import Potential, parts
from stabjax.scattering.potentials.smooth import Formula, Smooth
from stabjax.scattering.potentials.tabulated import Curve, Scaled, ScaledTable, checked_curve
from stabjax.scattering.potentials.tails import Tails, as_tails
from stabjax.scattering.solvers.mesh import Grid, as_grid
from stabjax.search.domain import Point, Points
from stabjax.search.settings import IRRS, for_wide_valleys, settings_for

# What the spaces of smooth potentials share: named parameters, probes and a norm.

_PROBES = 64
# A core is drawn from this share of its turning point: its wall shows, and does not fill the page.
_DRAWN_WALL = 0.95


@pytree
class CurveSpace(Space):
    """Smooth potentials with named parameters, each a fixed number or a range (low, high)."""

    constants: dict[str, Any]  # the fixed parameters
    order: tuple[str, ...] = static()
    is_complex: bool = static()
    shapes: Shapes = static()
    # These follow from the data, and `adapted` sets them. A saved space keeps only its reach.
    quadrature: RadialQuadrature | None = dataclasses.field(compare=False)
    reach: Array = dataclasses.field(compare=False)

    is_smooth = True

    def _store(self, parameters: Mapping[str, Any], tail: Tails, grid: Grid | None) -> None:
        require(isinstance(parameters, Mapping), "parameters must be a dict, as {'V': (0, 50)}.")
        if is_traced(dict(parameters)):
            raise InputError("a smooth space chooses its grid from its bounds; build it untraced.")
        ranges = {
            n: matching_bounds(n, *one) for n, one in parameters.items() if _is_a_range(n, one)
        }
        constants = {n: as_arrays(n, one) for n, one in parameters.items() if n not in ranges}
        require(bool(ranges), "every parameter is fixed; give at least one a range (low, high).")
        shapes = shapes_of(constants | {name: low for name, (low, _) in ranges.items()})
        for name, _ in () if self.kind == "smooth" else shapes:
            raise InputError(
                f"{name} must be a number or a pair (low, high); only a SmoothSpace takes arrays."
            )
        assign(self, order=tuple(parameters), constants=constants, shapes=tuple(sorted(shapes)))
        lower, upper = (
            np.concatenate([self._shape(n).flattened(ends[side]) for n, ends in ranges.items()])
            for side in (0, 1)
        )
        names = tuple(label for name in ranges for label in self._shape(name).labels(name))
        for label, low, high in zip(names, lower, upper, strict=True):
            interval(label, (low, high))
        assign(self, lower=lower, upper=upper, names=names)
        assign(self, tail=as_tails(tail), grid=as_grid(grid), quadrature=None, reach=None)

    def _shape(self, name: str) -> Shape:
        return dict(self.shapes).get(name, SCALAR)

    def by_name(self, points: Float[Array, "*batch parameters"]) -> dict[str, PyTree]:
        values, start = {}, 0
        for name in (name for name in self.order if name not in self.constants):
            shape = self._shape(name)
            values[name], start = (
                shape.unflattened(points[..., start : start + shape.size]),
                start + shape.size,
            )
        return values

    def named(self, point: Point) -> dict[str, float]:
        numbers = Space.named(self, point)
        return Named(numbers, self.shapes) if self.shapes else numbers

    @property
    def parameters(self) -> dict[str, Any]:
        """The value of each fixed parameter, and a range for each free one."""
        low, high = self.by_name(self.lower), self.by_name(self.upper)
        free = {name: jax.tree.map(lambda a: a[()], (low[name], high[name])) for name in low}
        return {name: (self.constants | free)[name] for name in self.order}

    @property
    def fixed(self) -> dict[str, float]:
        numbers = self.constants.keys() - dict(self.shapes).keys()
        return {name: float(self.constants[name]) for name in self.order if name in numbers}

    @property
    def absorbs(self) -> bool:
        return self.is_complex

    @property
    def extent(self) -> Array:
        return self._quadrature().edges[-1] if self.reach is None else self.reach

    def _values(self, point: Float[Array, "*batch parameters"]) -> dict[str, Any]:
        """Every parameter of a point or a batch, fixed or free."""
        values = self.by_name(point)
        values |= jax.tree.map(
            lambda a: a + np.zeros(point.shape[:-1] + np.shape(a)), self.constants
        )
        return {name: values[name] for name in self.order}

    def probes(self) -> Any:
        return self.realize(self._probe_points())

    def _probe_points(self) -> Float[Array, "probes parameters"]:
        """The corners of the box, or a sample of them, and then points inside it."""
        random, count = np.random.default_rng(0), len(self.names)
        shares = random.uniform(size=(_PROBES, count))
        if 2**count <= _PROBES:
            shares[: 2**count] = list(itertools.product((0.0, 1.0), repeat=count))
        else:
            shares = np.vstack([np.zeros(count), np.ones(count), shares[2:].round()])
        return self.lower + self.width * shares

    def settings(self, method: str | IRRS, tolerance: float | None = None) -> IRRS:
        return settings_for(for_wide_valleys(method), tolerance)

    def adapted(self, data: Sequence[Data]) -> Self:
        quadrature = self._quadrature_for(lambda: self.potential(self._probe_points()), data)
        return replace(self, quadrature=quadrature, reach=quadrature.edges[-1])

    def _quadrature_for(
        self, probes: Callable[[], Potential], data: Sequence[Data]
    ) -> RadialQuadrature:
        k, energy = fastest_wave(data)
        if not is_traced((self.lower, self.upper, self.constants, k)):
            with untraced():
                return quadrature_for(probes(), k, energy)
        require(
            self.grid.step is not None and self.grid.radius is not None,
            "with a traced k or traced bounds the solver cannot see the potentials to choose its "
            "grid; give the space grid=sj.converged_grid(examples, ...), made outside.",
        )
        return unseen_quadrature(self.grid.radius, k, energy)  # type: ignore[arg-type]

    def _quadrature(self) -> RadialQuadrature:
        require_x64()
        return self.quadrature or quadrature_for(self.potential(self._probe_points()))

    def moments(self, point: Point) -> Float[Array, "2 parts"]:
        r, widths = self._quadrature().r, self._quadrature().widths
        values = self.potential(point)(r)
        parts = jnp.stack([values.real, values.imag] if self.absorbs else [values], axis=1)
        return 4 * np.pi * (r ** np.array([[2], [4]]) * widths) @ parts

    def norm(self, point: Point) -> Float[Array, ""]:
        return self._quadrature().norm(self.potential(point))

    def distance(self, first: Point, second: Point) -> Float[Array, ""]:
        return self._quadrature().distance(self.potential(first), self.potential(second))

    def drawing_radii(self, fits: Points) -> Array:
        """Even radii, which keep out of the best fit's core and off a singular origin."""
        quadrature, best = self._quadrature(), self.potential(fits[0])
        turning = jnp.asarray(quadrature.edges)[jnp.argmax(quadrature.reached(best(quadrature.r)))]
        regular = jnp.isfinite(best(jnp.zeros(1))[0]) & (not self.has_spin_orbit)
        innermost = jnp.where(regular | (turning > 0), 0.0, self.extent / DRAWN_RADII)
        return jnp.linspace(innermost + _DRAWN_WALL * turning, self.extent, DRAWN_RADII)

    def saved(self, name_of: Callable[[Any], str]) -> Saved:
        return {
            "parameters": {
                name: np.asarray(one).tolist() if self._shape(name) == SCALAR else as_plain(one)
                for name, one in self.parameters.items()
            },
            "absorbs": self.absorbs,
            "extent": None if self.reach is None else float(self.reach),
        }

    @classmethod
    def _restored_box(cls, saved: Saved, tail: Tails, grid: Grid) -> Self:
        """Built without the constructor, which would call a function that may be absent."""
        space = object.__new__(cls)
        given = {
            n: from_plain(x) if isinstance(x, dict) else x for n, x in saved["parameters"].items()
        }
        space._store(given, tail, grid)
        reach = None if saved["extent"] is None else np.float64(saved["extent"])
        return replace(space, is_complex=bool(saved["absorbs"]), reach=reach)


def _is_a_range(name: str, value: object) -> bool:
    if not isinstance(value, tuple | list) or hasattr(value, "_fields"):
        return getattr(value, "shape", None) == (2,)
    if all(isinstance(one, int | float) for one in value):
        return interval(name, value) is not None
    return len(value) == 2


def fastest_wave(data: Sequence[Data]) -> tuple[Any, Any]:
    """The greatest wave number of the data, and its energy in the units of the potential."""
    k: Any = stacked(one.collision.k if one.collision else one.k for one in data)
    scales = np.array([one.collision.energy_scale if one.collision else 1.0 for one in data])
    return k.max(), (k**2 * scales)[k.argmax()]


def is_complex(potential: Potential) -> bool:
    """Whether any part of a potential is complex. It is traced, and not computed."""
    require_x64()
    shapes = jax.eval_shape(lambda one: [part(np.ones(2)) for part in parts(one)], potential)
    return any(shape.dtype.kind == "c" for shape in shapes)


@pytree
class SmoothSpace(CurveSpace):
    """The potentials `function(r, **parameters)`, with any `spin_orbit` term; see `Smooth`.

    Each of `parameters` is a number, which is fixed, or a range (low, high), which is searched.
    It may also be an array or a pytree, whose `low` and `high` have its shape. A `tail` is known,
    and is added.
    """

    formula: Smooth  # without parameters

    kind = "smooth"

    def __init__(
        self,
        function: Formula,
        parameters: Mapping[str, Any],
        *,
        spin_orbit: Formula | None = None,
        tail: Tails = None,
        grid: Grid | None = None,
    ) -> None:
        self._store(parameters, tail, grid)
        assign(self, formula=replace(Smooth(function, spin_orbit=spin_orbit), shapes=self.shapes))
        assign(self, is_complex=is_complex(self.potential(self.lower)))

    @property
    def description(self) -> str:
        return "potentials of the given formula"

    @property
    def has_spin_orbit(self) -> bool:
        return self.formula.spin_orbit is not None

    def potential(self, point: Float[Array, "*batch parameters"]) -> Smooth:
        return replace(self.formula, parameters=self._values(point))

    def with_traced_functions(self) -> Self:
        example = replace(self.formula, parameters=self._values(self.lower))
        return replace(self, formula=replace(example.with_traced_functions(), parameters={}))

    def frozen(self) -> Self:
        example = replace(self.formula, parameters=self._values(self.lower))
        return replace(Space.frozen(self), formula=replace(example.frozen(), parameters={}))

    def saved(self, name_of: Callable[[Any], str]) -> Saved:
        return saved_formula(self.formula, name_of) | CurveSpace.saved(self, name_of)

    @classmethod
    def restored(
        cls, saved: Saved, function_named: Callable[[str], Any], tail: Tails, grid: Grid
    ) -> Self:
        formula = restored_formula(saved, function_named)
        space = cls._restored_box(saved, tail, grid)
        return replace(space, formula=replace(formula, shapes=space.shapes))

    def saved_potential(self, potential: Smooth) -> Saved:
        return {
            label: float(number)
            for name in self._potential_names()
            for label, number in zip(
                self._shape(name).labels(name),
                self._shape(name).flattened(potential.parameters[name]),
                strict=True,
            )
        }

    def restored_potential(self, saved: Saved) -> Smooth:
        numbers = Named({label: np.float64(x) for label, x in saved.items()}, self.shapes)
        return replace(
            self.formula, parameters={name: numbers[name] for name in self._potential_names()}
        )

    def _potential_names(self) -> tuple[str, ...]:
        return self.order


def saved_formula(formula: Smooth, name_of: Callable[[Any], str]) -> Saved:
    functions = {"function": formula.function, "spin_orbit": formula.spin_orbit}
    if isinstance(formula.function, Scaled | Curve):
        tables = {key: _saved_table(one) for key, one in functions.items() if one is not None}
        kind = "scaled_table" if isinstance(formula.function, Scaled) else "table"
        return {"function": kind, "tables": tables}
    saved = {key: name_of(one) for key, one in functions.items() if one is not None}
    # Two lambdas have one name, and must be told apart when they are passed to `load`.
    if saved.get("spin_orbit") == saved["function"] and formula.spin_orbit != formula.function:
        saved["spin_orbit"] = "spin_orbit"
    return saved


def restored_formula(saved: Saved, function_named: Callable[[str], Any]) -> Smooth:
    if "tables" in saved:
        return _restored_tables(saved["tables"], is_scaled=saved["function"] == "scaled_table")
    spin_orbit = function_named(saved["spin_orbit"]) if saved.get("spin_orbit") else None
    return Smooth(function_named(saved["function"]), spin_orbit=spin_orbit)


def _saved_table(function: Formula) -> Saved | None:
    curve: Any = function.table if isinstance(function, Scaled) else function
    if curve is None:
        return None
    parts = {"real": curve.values.real} | (
        {"imaginary": curve.values.imag} if curve.is_complex else {}
    )
    return {"r": curve.r.tolist()} | {name: values.tolist() for name, values in parts.items()}


def _restored_tables(tables: Saved, *, is_scaled: bool) -> Smooth:
    def curve(saved: Saved) -> Curve:
        absorption = 1j * np.array(saved["imaginary"], float) if "imaginary" in saved else 0.0
        return checked_curve(saved["r"], np.array(saved["real"], float) + absorption)

    central, other = curve(tables["function"]), tables.get("spin_orbit")
    coupled = None if other is None else curve(other)
    if not is_scaled:
        return Smooth(central, spin_orbit=coupled)
    spin_orbit = Scaled(coupled, True) if "spin_orbit" in tables else None
    return ScaledTable(Scaled(central), {}, spin_orbit)

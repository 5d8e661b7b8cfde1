"""The potentials of one formula, each parameter fixed or free."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from stabjax.base.checks import (
    EitherArray,
    InputError,
    finite,
    interval,
    is_traced,
    require,
    require_x64,
)
from stabjax.base.pytree import assign, pytree, replace, static
from stabjax.inversion.data.base import Data
from stabjax.inversion.spaces.base import DRAWN_RADII, Saved, Space
from stabjax.inversion.spaces.quadrature import RadialQuadrature, quadrature_for
from stabjax.scattering.potentials.norms import Potential, parts
from stabjax.scattering.potentials.smooth import Formula, Smooth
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
    # These follow from the data, and `adapted` sets them. A saved space keeps only its reach.
    quadrature: RadialQuadrature | None = dataclasses.field(compare=False)
    reach: EitherArray = dataclasses.field(compare=False)

    is_smooth = True

    def _store(self, parameters: Mapping[str, Any], tail: Tails, grid: Grid | None) -> None:
        require(isinstance(parameters, Mapping), "parameters must be a dict, as {'V': (0, 50)}.")
        if is_traced(dict(parameters)):
            raise InputError("a smooth space chooses its grid from its bounds; build it untraced.")
        given = {name: finite(name, value) for name, value in parameters.items()}
        ranges = {name: interval(name, value) for name, value in given.items() if value.ndim}
        require(bool(ranges), "every parameter is fixed; give at least one a range (low, high).")
        lower, upper = np.array(list(ranges.values())).T
        assign(self, lower=lower, upper=upper, names=tuple(ranges), order=tuple(given))
        assign(self, constants={name: a for name, a in given.items() if name not in ranges})
        assign(self, tail=as_tails(tail), grid=as_grid(grid), quadrature=None, reach=None)

    @property
    def parameters(self) -> dict[str, Any]:
        """A number for each fixed parameter, and a range for each free one."""
        free = dict(zip(self.names, zip(self.lower, self.upper, strict=True), strict=True))
        return {name: (self.constants | free)[name] for name in self.order}

    @property
    def fixed(self) -> dict[str, float]:
        return {name: float(self.constants[name]) for name in self.order if name in self.constants}

    @property
    def absorbs(self) -> bool:
        return self.is_complex

    @property
    def extent(self) -> EitherArray:
        return self._quadrature().edges[-1] if self.reach is None else self.reach

    def _values(self, point: Float[EitherArray, "*batch parameters"]) -> dict[str, Any]:
        """Every parameter of a point or a batch, fixed or free."""
        values = {name: point[..., n] for n, name in enumerate(self.names)}
        values |= {name: a + np.zeros(point.shape[:-1]) for name, a in self.constants.items()}
        return {name: values[name] for name in self.order}

    def probes(self) -> Any:
        return self.realize(self._probe_points())

    def _probe_points(self) -> Float[EitherArray, "probes parameters"]:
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
        quadrature = quadrature_for(self.potential(self._probe_points()), *fastest_wave(data))
        return replace(self, quadrature=quadrature, reach=quadrature.edges[-1])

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
            "parameters": {name: np.asarray(a).tolist() for name, a in self.parameters.items()},
            "absorbs": self.absorbs,
            "extent": None if self.reach is None else float(self.reach),
        }

    @classmethod
    def _restored_box(cls, saved: Saved, tail: Tails, grid: Grid) -> Self:
        """Built without the constructor, which would call a function that may be absent."""
        space = object.__new__(cls)
        space._store(saved["parameters"], tail, grid)
        reach = None if saved["extent"] is None else np.float64(saved["extent"])
        return replace(space, is_complex=bool(saved["absorbs"]), reach=reach)


def fastest_wave(data: Sequence[Data]) -> tuple[float, float]:
    """The greatest wave number of the data, and its energy in the units of the potential."""
    require(not is_traced([one.k for one in data]), "only layers take a traced k; pass a number.")
    fastest = max(data, key=lambda one: float(one.k))
    k, collision = float(fastest.k), fastest.collision
    return k, k**2 * (collision.energy_scale if collision else 1.0)


def is_complex(potential: Potential) -> bool:
    """Whether any part of a potential is complex. It is traced, and not computed."""
    require_x64()
    shapes = jax.eval_shape(lambda one: [part(np.ones(2)) for part in parts(one)], potential)
    return any(shape.dtype.kind == "c" for shape in shapes)


@pytree
class SmoothSpace(CurveSpace):
    """The potentials `function(r, **parameters)`, with any `spin_orbit` term; see `Smooth`.

    Each of `parameters` is a number, which is fixed, or a range (low, high), which is searched.
    A `tail` is known, and is added.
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
        assign(self, formula=Smooth(function, spin_orbit=spin_orbit))
        assign(self, is_complex=is_complex(self.potential(self.lower)))

    @property
    def template(self) -> Smooth:
        """The formula with its fixed parameters."""
        return replace(self.formula, parameters=self.constants)

    @property
    def description(self) -> str:
        return "potentials of the given formula"

    @property
    def has_spin_orbit(self) -> bool:
        return self.formula.spin_orbit is not None

    def potential(self, point: Float[EitherArray, "*batch parameters"]) -> Smooth:
        return replace(self.formula, parameters=self._values(point))

    def pinned(self) -> Self:
        example = replace(self.formula, parameters=self._values(self.lower))
        return replace(self, formula=replace(example.pinned(), parameters={}))

    def saved(self, name_of: Callable[[Any], str]) -> Saved:
        return saved_formula(self.formula, name_of) | CurveSpace.saved(self, name_of)

    @classmethod
    def restored(
        cls, saved: Saved, function_named: Callable[[str], Any], tail: Tails, grid: Grid
    ) -> Self:
        formula = restored_formula(saved, function_named)
        return replace(cls._restored_box(saved, tail, grid), formula=formula)

    def saved_potential(self, potential: Smooth) -> Saved:
        return {name: float(potential.parameters[name]) for name in self._potential_names()}

    def restored_potential(self, saved: Saved) -> Smooth:
        values = {name: np.float64(saved[name]) for name in self._potential_names()}
        return replace(self.formula, parameters=values)

    def _potential_names(self) -> tuple[str, ...]:
        return self.order


def saved_formula(formula: Smooth, name_of: Callable[[Any], str]) -> Saved:
    functions = {"function": formula.function, "spin_orbit": formula.spin_orbit}
    saved = {key: name_of(one) for key, one in functions.items() if one is not None}
    # Two lambdas have one name, and must be told apart when they are passed to `load`.
    if saved.get("spin_orbit") == saved["function"] and formula.spin_orbit != formula.function:
        saved["spin_orbit"] = "spin_orbit"
    return saved


def restored_formula(saved: Saved, function_named: Callable[[str], Any]) -> Smooth:
    spin_orbit = function_named(saved["spin_orbit"]) if saved.get("spin_orbit") else None
    return Smooth(function_named(saved["function"]), spin_orbit=spin_orbit)

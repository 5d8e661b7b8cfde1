"""Shape-free potentials: any smooth shape around a base."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from stabjax.base.checks import (
    InputError,
    constant,
    is_traced,
    require,
    require_x64,
    whole,
)
from stabjax.base.compiled import jitted, on_the_host
from stabjax.base.pytree import Array, assign, pytree, replace, static
from stabjax.base.tuning.tracing import untraced
from stabjax.inversion.data.base import Data
from stabjax.inversion.spaces.base import Saved, Space
from stabjax.inversion.spaces.quadrature import sampled
from stabjax.inversion.spaces.smooth import (
    CurveSpace,
    SmoothSpace,
    is_complex,
    restored_formula,
    saved_formula,
)
from stabjax.inversion.spaces.woods_saxon import woods_saxon_formula
from stabjax.scattering.potentials.layers import Layers
from stabjax.scattering.potentials.norms import ALL_LENGTHS, Potential, require_potential
from stabjax.scattering.potentials.smooth import Formula, Part, Smooth
from stabjax.scattering.potentials.tails import Tails
from stabjax.scattering.potentials.woods_saxon import WoodsSaxon, woods_saxon
from stabjax.scattering.solvers.mesh import Grid
from stabjax.search.domain import Point
from stabjax.search.memory import DISTINCT_SOLUTIONS
from stabjax.search.settings import FOR_SPLINES, IRRS, settings_for

# A potential that is a base, bent by cubic splines.
#
# Each part is U(r) = base(r) + F(r) s(r). The envelope F is a Woods-Saxon shape as deep and as wide
# as that part of the base, so the spline s is a relative change, as telling in the tail as at the
# centre. The potential is linear in the spline's coefficients, which keeps the valleys straight.

BASE = "base_"  # before the names of the base's own parameters
# Absorption is rounded off at 0 over this share of its envelope, so that it has no kink.
_ROUNDING = 0.02
# A sharp edge is given this diffuseness, as a share of its radius.
_LEAST_DIFFUSENESS = 0.05
_PARTS_MOVED = {
    "v": (Part.REAL,),
    "w": (Part.IMAGINARY,),
    "so": (Part.SPIN_ORBIT_REAL, Part.SPIN_ORBIT_IMAGINARY),
}


class Envelope(NamedTuple):
    depth: Array
    radius: Array
    diffuseness: Array

    def __call__(self, r: Array) -> Any:
        return self.depth * jnp.exp(-jnp.logaddexp(0.0, (r - self.radius) / self.diffuseness))

    def named(self, letter: str) -> dict[str, Any]:
        return {f"{letter}_{name}": value for name, value in self._asdict().items()}


def envelope_of(curve: Callable[[np.ndarray], np.ndarray]) -> Envelope | None:
    """The envelope of a real curve, or of its well if it has a steep core. None if it has none."""

    def profile(r: np.ndarray, well_only: bool) -> np.ndarray:
        values = np.nan_to_num(curve(r), posinf=0.0, neginf=0.0)
        return np.maximum(-values, 0.0) if well_only else abs(values)

    for well_only in (False, True):
        moments = np.sqrt(profile(ALL_LENGTHS, well_only)) * ALL_LENGTHS
        peak = np.argmax(moments)  # of r^2 |U|
        if np.argmax(moments > 0) < peak < len(moments) - 1:
            # From a third of that radius, since the centre may be singular.
            r = ALL_LENGTHS[peak] * np.geomspace(1 / 3, 100.0, len(ALL_LENGTHS))
            sizes = profile(r, well_only)
            half, hundredth = (r[sizes >= share * sizes.max()][-1] for share in (0.5, 0.01))
            diffuseness = max((hundredth - half) / np.log(99), _LEAST_DIFFUSENESS * half)
            return Envelope(sizes.max(), half, diffuseness)
    return None


def basis(r: Array, radius: Any, knots: int) -> Float[Any, "knots ..."]:
    """Cubic B-splines on even knots from 0 to `radius`, which sum to 1 everywhere.

    They are mirrored at the origin, where a potential is flat. The last stays 1 far out.
    """
    x = r * (knots - 1) / radius
    centres = np.arange(knots - 1.0).reshape(-1, *[1] * np.ndim(r))

    def bump(x: Any) -> Array:
        return (jnp.maximum(2 - abs(x), 0.0) ** 3 - 4 * jnp.maximum(1 - abs(x), 0.0) ** 3) / 6

    inner = bump(x - centres) + (centres > 0) * bump(x + centres)
    return jnp.concatenate([inner, 1 - inner.sum(axis=0, keepdims=True)])


def coefficient_names(letter: str, knots: int) -> list[str]:
    return [f"{letter}{n + 1}" for n in range(knots)]


def spin_orbit_knots(knots: int) -> int:
    """Fewer, because a spin-orbit term lives at the surface alone."""
    return max(knots // 2, 2)


@pytree
class SplinePotential(Smooth):
    """A `SplineFormula` with its parameters, which knows the part that each coefficient bends."""

    def parts_moved_by(self, name: str) -> tuple[Part, ...]:
        return _PARTS_MOVED.get(name.rstrip("0123456789"), tuple(Part))


@dataclasses.dataclass(frozen=True)
class SplineFormula:
    """The central or the spin-orbit part, as a function of r and all the parameters."""

    base: Formula
    base_spin_orbit: Formula | None
    knots: int
    spin_orbit: bool = False

    def __call__(self, r: Array, **parameters: Any) -> Array:
        own = {n.removeprefix(BASE): x for n, x in parameters.items() if n.startswith(BASE)}
        base: Any = Smooth(self.base, own, spin_orbit=self.base_spin_orbit)
        r = jnp.asarray(r)

        def spline(letter: str, knots: int) -> Array:
            coefficients = jnp.stack([parameters[n] for n in coefficient_names(letter, knots)])
            return jnp.tensordot(coefficients, basis(r, parameters["radius"], knots), 1)

        def envelope(letter: str) -> Array:
            return Envelope(*(parameters[f"{letter}_{name}"] for name in Envelope._fields))(r)

        if self.spin_orbit:
            return base.spin_orbit_part()(r) * (1 + spline("so", spin_orbit_knots(self.knots)))
        values = base(r)
        real = values.real - envelope("v") * spline("v", self.knots)
        if "w1" not in parameters:
            return real
        # In units of the envelope. Far out both underflow, and the ratio no longer matters.
        scale = envelope("w")
        share = -values.imag / jnp.maximum(scale, 1e-100 * parameters["w_depth"])
        share += spline("w", self.knots)
        return jax.lax.complex(real, -scale * (share + jnp.sqrt(share**2 + _ROUNDING**2)) / 2)


FEWEST_KNOTS, MOST_KNOTS = 3, 40
# The default radius is where the envelopes have fallen to this share of their depth.
_FADED = 0.003
# A coefficient of -1 takes all the absorption away, and a little more lets it vanish in between.
_NO_ABSORPTION = -1.5
# Starts and their variations are shaken by up to this share of the envelope.
_SHAKE = 0.3
_PROBES = 32


@pytree
class SplineSpace(SmoothSpace):
    """Any smooth shape around the potential `base`, in its real and its imaginary part.

    Each part is bent by a cubic spline with 3 to 40 even `knots` from 0 to `radius`; by default, to
    where the base has fallen to 0.3% of its depth. A coefficient of 1 deepens the part by the
    base's own size at that radius, and `latitude` bounds the coefficients. Absorption never turns
    into emission, and a real base stays real. A spin-orbit term is multiplied by a spline of half
    as many knots.

    `base` may also be a list or a batch of potentials, or a `Result`, which gives its families and
    its tail. The first is then the base, and the search starts from each of them.
    """

    knots: int = static()
    latitude: Any
    seeds: Float[np.ndarray, "seeds parameters"]  # the given potentials, repeated to a fixed number

    kind = "spline"
    parametric = False

    def __init__(
        self,
        base: Any,
        knots: int = 8,
        radius: float | None = None,
        *,
        latitude: float = 2.0,
        tail: Tails = None,
        grid: Grid | None = None,
    ) -> None:
        require_x64()
        knots = whole("knots", knots, FEWEST_KNOTS, MOST_KNOTS)
        latitude = constant("latitude", latitude)
        require(latitude > 0, "latitude is a share of the base's depth; give more than 0.")
        if hasattr(base, "families") and hasattr(base, "space"):
            require_a_base(base.space, base.data)
            tail = base.space.tail if tail is None else tail
            grid = base.space.grid if grid is None else grid
        given = _potentials(base)
        envelopes = _envelopes(given[0])
        if radius is None:
            radius = max(e.radius - e.diffuseness * np.log(_FADED) for e in envelopes.values())
        radius = constant("radius", radius)
        require(radius > 0, "radius is that of the last knot; give more than 0.")

        base = _smooth_base(given[0], envelopes)
        constants = {"radius": radius} | {BASE + n: x for n, x in base.parameters.items()}
        for letter, envelope in envelopes.items():
            constants |= envelope.named(letter)
        names, seeds = _projected(given, base, envelopes, radius, knots)
        lower = np.minimum(seeds.min(axis=0), 0.0) - latitude
        lower = np.where([n[0] == "w" for n in names], np.maximum(lower, _NO_ABSORPTION), lower)
        upper = np.maximum(seeds.max(axis=0), 0.0) + latitude
        self._store(dict(zip(names, np.c_[lower, upper], strict=True)) | constants, tail, grid)
        seeds = np.clip(seeds, lower, upper)[np.arange(DISTINCT_SOLUTIONS) % len(seeds)]
        assign(self, formula=_formula(base, knots), is_complex=is_complex(base))
        assign(self, knots=knots, latitude=np.float64(latitude), seeds=seeds)

    @property
    def radius(self) -> float:
        return float(self.constants["radius"])

    @property
    def base(self) -> Smooth:
        own = [name for name in self.order if name.startswith(BASE)]
        parameters = {name.removeprefix(BASE): self.constants[name] for name in own}
        spline: Any = self.formula.function
        if spline.base is woods_saxon:
            return replace(woods_saxon_formula(parameters), parameters=parameters)
        return Smooth(spline.base, parameters, spin_orbit=spline.base_spin_orbit)

    @property
    def description(self) -> str:
        return f"smooth potentials of {self.knots} knots"

    @property
    def fixed(self) -> dict[str, float]:
        return {}

    @property
    def natural_lower(self) -> Bool[Array | np.ndarray, " parameters"]:
        return (self.lower <= -1) & np.array([name[0] == "w" for name in self.names])

    def with_knots(self, knots: int) -> "SplineSpace":
        """The same base, families and radius, for another number of knots."""
        seeds = self.seeds[np.sort(np.unique(self.seeds, axis=0, return_index=True)[1])]
        given = [self.base, *(self.potential(seed) for seed in seeds if seed.any())]
        options = {"latitude": self.latitude, "tail": self.tail, "grid": self.grid}
        return SplineSpace(given, knots, self.radius, **options)

    # A uniform point of so many dimensions is a wild curve, so the search keeps near the families.

    def starts(self, key: PRNGKeyArray, count: int) -> Float[Array, "count parameters"]:
        """The families in turn, shaken more and more."""
        seeds = jnp.asarray(self.seeds)[np.arange(count) % len(self.seeds)]
        shakes = _SHAKE * np.linspace(0.0, 1.0, count)[:, None] ** 2
        return self.project(seeds + shakes * jax.random.uniform(key, seeds.shape, float, -1, 1))

    def mutate(self, key: PRNGKeyArray, point: Point) -> Point:
        return self.project(point + _SHAKE * jax.random.uniform(key, point.shape, float, -1, 1))

    def settings(self, method: str | IRRS, tolerance: float | None = None) -> IRRS:
        return settings_for(FOR_SPLINES if method in ("hybrid", "gradient") else method, tolerance)

    def _probe_points(self) -> Float[np.ndarray, "probes parameters"]:
        """The families, shaken as far as a search is likely to go from them."""
        noise = np.random.default_rng(0).uniform(-1, 1, (_PROBES, len(self.names)))
        shakes = 2 * _SHAKE * np.linspace(0.0, 1.0, _PROBES)[:, None] ** 2 * noise
        seeds = self.seeds[np.arange(_PROBES) % len(self.seeds)]
        return np.clip(seeds + shakes, self.lower, self.upper)

    def saved(self, name_of: Callable[[Any], str]) -> Saved:
        base = self.base
        return CurveSpace.saved(self, name_of) | {
            "base": None if isinstance(base, WoodsSaxon) else saved_formula(base, name_of),
            "knots": self.knots,
            "latitude": float(self.latitude),
            "seeds": self.seeds.tolist(),
        }

    @classmethod
    def restored(
        cls, saved: Saved, function_named: Callable[[str], Any], tail: Tails, grid: Grid
    ) -> Self:
        space = cls._restored_box(saved, tail, grid)
        knots = whole("knots", saved["knots"], FEWEST_KNOTS, MOST_KNOTS)
        if saved["base"] is None:
            base = woods_saxon_formula(n[len(BASE) :] for n in space.order if n.startswith(BASE))
        else:
            base = restored_formula(saved["base"], function_named)
        seeds = np.array(saved["seeds"], float).reshape(DISTINCT_SOLUTIONS, len(space.names))
        own = {"knots": knots, "latitude": np.float64(saved["latitude"]), "seeds": seeds}
        return replace(space, formula=_formula(base, knots), **own)


def require_a_base(space: Space, data: Sequence[Data]) -> None:
    """Refuse a space whose fits no spline can begin from."""
    require(
        not space.is_global,
        "a spline is one potential, and a global model is many; fit one data set by itself.",
    )
    require(
        space.is_smooth or not space.has_spin_orbit, "a base with a spin-orbit term must be smooth."
    )
    first, *others = (space.potential_for(space.upper, one.collision) for one in data)
    require(
        all(one == first for one in others),
        "a spline is one potential, and reduced radii give each target its own; fit each target by "
        "itself, or give radii in fm.",
    )


def _formula(base: Smooth, knots: int) -> Smooth:
    central = SplineFormula(base.function, base.spin_orbit, knots)
    spin_orbit = base.spin_orbit and dataclasses.replace(central, spin_orbit=True)
    return SplinePotential(central, {}, spin_orbit)


def _potentials(base: Any) -> list[Any]:
    """The single potentials of a result, a list or a batch."""
    if hasattr(base, "families"):
        base = [family.potential for family in base.families]
    given = []
    for one in base if isinstance(base, list | tuple) else [base]:
        require_potential(one)
        require(not is_traced(one), "a spline is laid out from its base; build it untraced.")
        require(
            not getattr(one, "shapes", ()),
            "a spline's base takes no arrays as parameters; close over them.",
        )
        require(len(one.batch_shape) < 2, "the base has several batch axes; give one at most.")
        given += [one[n] for n in range(len(one))] if one.batch_shape else [one]
    require(bool(given), "there is no potential to begin from; give a base, or a finished fit.")
    return given[:DISTINCT_SOLUTIONS]


def _envelopes(base: Any) -> dict[str, Envelope]:
    """Of the real part, "v", and of any absorption, "w". A part that is 0 borrows the other's."""
    real = envelope_of(lambda r: sampled(base, r)[0].real)
    imaginary = envelope_of(lambda r: sampled(base, r)[0].imag)
    if not (either := real or imaginary):
        raise InputError(
            "the base sets the spline's depth and range, but it is 0, or a bare core; begin from "
            "a rough fit, such as a WoodsSaxon."
        )
    absorbs = np.iscomplexobj(jax.eval_shape(lambda: base(np.ones(1))))
    return {"v": real or either} | ({"w": imaginary or either} if absorbs else {})


def _smooth_base(base: Any, envelopes: dict[str, Envelope]) -> Smooth:
    """Steps would stay in every fit, so layers give way to their envelopes."""
    if not isinstance(base, Layers):
        return base
    require(base.spin_orbit_part() is None, "a base with a spin-orbit term must be smooth.")
    depth, radius, diffuseness = envelopes["v"]
    moment = np.sum(np.real(base.values) * np.diff(base.radii**3, prepend=0.0))
    return WoodsSaxon(-np.sign(moment) * depth, radius, diffuseness, *envelopes.get("w", ()))


def _projected(
    given: list[Any], base: Smooth, envelopes: dict[str, Envelope], radius: float, knots: int
) -> tuple[list[str], Float[np.ndarray, "given parameters"]]:
    """The names of the coefficients, and those that come nearest to each given potential."""
    r = radius * (np.arange(200) + 0.5) / 200
    own = sampled(base, r)
    with untraced():
        columns = on_the_host(_columns(r, radius, envelopes, own, knots=knots))
    columns = {letter: columns[letter] for letter in _PARTS_MOVED if letter in columns}

    def nearest(potential: Potential) -> np.ndarray:
        change = [a - b for a, b in zip(sampled(potential, r), own, strict=False)]
        wanted = {"v": -change[0].real, "w": -change[0].imag}
        wanted["so"] = change[1].real if len(change) > 1 else np.zeros(len(r))
        # Directions that hardly change the potential are left at 0.
        fits = [np.linalg.lstsq(columns[n], wanted[n], rcond=1e-2)[0] for n in columns]
        return np.concatenate(fits)

    names = [name for n in columns for name in coefficient_names(n, columns[n].shape[1])]
    return names, np.array([nearest(potential) for potential in given])


@jitted
def _columns(
    r: Array, radius: float, envelopes: dict[str, Envelope], base: Sequence[Array], *, knots: int
) -> dict[str, Array]:
    """How each coefficient changes its part of the potential."""
    columns = {letter: (e(r) * basis(r, radius, knots)).T for letter, e in envelopes.items()}
    if len(base) > 1:
        columns["so"] = (base[1].real * basis(r, radius, spin_orbit_knots(knots))).T
    return columns

"""One model for many data sets, whose potential depends on the energy and the target."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from stabjax.base.checks import InputError, require, require_x64
from stabjax.base.compiled import jitted
from stabjax.base.functions import Frozen, is_fixed, recorded, traced_once
from stabjax.base.pytree import Array, Static, assign, pytree, replace, static
from stabjax.inversion.data.base import Data
from stabjax.inversion.spaces.base import Saved
from stabjax.inversion.spaces.quadrature import RadialQuadrature
from stabjax.inversion.spaces.smooth import CurveSpace, fastest_wave, is_complex
from stabjax.inversion.spaces.woods_saxon import woods_saxon_formula
from stabjax.scattering.collision import Collision
from stabjax.scattering.potentials.global_sets import Corrected, choose_set, light_ion, outside
from stabjax.scattering.potentials.norms import parts
from stabjax.scattering.potentials.smooth import Smooth
from stabjax.scattering.potentials.tails import Tails
from stabjax.scattering.potentials.woods_saxon import WoodsSaxon
from stabjax.scattering.solvers.mesh import Grid
from stabjax.search.domain import Point

Model = Callable[..., Smooth]

_SITE = ("energy", "A", "Z", "projectile")  # the last only for a model that asks for it
# Where a model is tried before there is data. It is only traced, so the numbers do not matter.
_ANY_SITE = np.array([30.0, 40.0, 20.0, 1.0])


@pytree
class GlobalSpace(CurveSpace):
    """The potentials `model(energy, A, Z, **parameters)`, a `WoodsSaxon` or other `Smooth`.

    The first three arguments are each data set's laboratory energy and its target's numbers of
    nucleons and protons. A model with an argument named `projectile` also gets that: +1 for a
    proton and -1 for a neutron. All arguments may be traced. Each of `parameters` is a number,
    which is fixed, or a range (low, high), which is searched. A `tail` is known, and is added.

    A result's potential and band are those of the first data set, and `potential_for` gives any
    other. The norm is the root mean square over the first data set and those of the least and
    greatest energy and A, so a verdict holds across the data.
    """

    model: Model = static()
    # The parameters of the Woods-Saxon potential that the model gives; none for another formula.
    terms: tuple[str, ...] = static()
    spins: bool = static()
    site_names: tuple[str, ...] = static()
    sites: Float[np.ndarray, "sites names"] | None  # at which the norm is taken
    quadratures: RadialQuadrature | None = dataclasses.field(compare=False)  # one for each site

    kind = "global"
    is_global = True

    def __init__(
        self,
        model: Model,
        parameters: Mapping[str, Any],
        *,
        tail: Tails = None,
        grid: Grid | None = None,
    ) -> None:
        require(callable(model), "give a function model(energy, A, Z, **parameters).")
        self._store(parameters, tail, grid)
        for name in sorted(set(_SITE[:3]) & set(self.order)):
            raise InputError(f"{name} comes from each data set; give the parameter another name.")
        sees_it = "projectile" in inspect.signature(model).parameters.keys() - set(self.order)
        assign(self, site_names=_SITE[: 3 + sees_it])
        terms, spins = _examine(model, self._at(self._values(self.lower), *_ANY_SITE))
        assign(self, model=model, terms=terms, spins=spins, sites=None, quadratures=None)
        example = self._wrapped(self._values(self.lower), *_ANY_SITE)
        assign(self, is_complex=is_complex(example))

    @property
    def description(self) -> str:
        if isinstance(self.model, Corrected):
            return f"corrections to {self.model.name}"
        return "potentials of the given global model"

    @property
    def natural_lower(self) -> Bool[Array | np.ndarray, " parameters"]:
        is_absorption = np.isin(self.names, ("NW", "NWd")) & isinstance(self.model, Corrected)
        return (self.lower == 0) & is_absorption

    def dimension(self, name: str) -> str | None:
        return "length" if isinstance(self.model, Corrected) and name[0] == "d" else None

    def doubts(self, data: Sequence[Data]) -> Iterable[str]:
        if not isinstance(self.model, Corrected) or not self.model.ion:
            return ()
        ions = filter(None, (light_ion(one.collision) for one in data if one.collision))
        return [text for ion in ions for text in outside(choose_set(ion, self.model.name), ion)]

    @property
    def has_spin_orbit(self) -> bool:
        return self.spins

    def adapted(self, data: Sequence[Data]) -> Self:
        table = np.array([self.site(one.collision) for one in data])
        but_for_Z = np.delete(table, 2, axis=1)
        chosen = [0, *but_for_Z.argmin(axis=0), *but_for_Z.argmax(axis=0)]

        def quadrature_at(n: int) -> RadialQuadrature:
            return self._quadrature_for(lambda: self._wrapped(self.probes(), *table[n]), [data[n]])

        found = {n: quadrature_at(n) for n in set(chosen)}
        if any(quadrature.energy is not None for quadrature in found.values()):
            found = {n: replace(found[n], energy=fastest_wave([data[n]])[1]) for n in found}
        quadratures = jax.tree.map(lambda *a: np.stack(a), *(found[n] for n in chosen))
        first = found[0]
        return replace(
            self,
            sites=table[chosen],
            quadratures=quadratures,
            quadrature=first,
            reach=first.edges[-1],
        )

    def with_traced_functions(self) -> Self:
        def use(r: Array, values: dict[str, Array]) -> list[PyTree]:
            potential = _called(self.model, values)
            return [potential.parameters, *(part(r) for part in parts(potential))]

        values = dict.fromkeys(self.site_names + self.order, np.ones(()))
        return replace(self, model=traced_once(self.model, use, np.ones(2), values))

    def frozen(self) -> Self:
        if is_fixed(self.model) or isinstance(self.model, Frozen):
            return CurveSpace.frozen(self)
        values = dict.fromkeys(self.site_names + self.order, np.ones(()))
        if self.terms:
            terms, trace = recorded(lambda values: _called(self.model, values).parameters, values)

            def then(*site: Array, **values: Array) -> Smooth:
                parameters = terms(dict(zip(_SITE, site, strict=False)) | values)
                return replace(woods_saxon_formula(self.terms), parameters=parameters)
        else:
            formula = self._wrapped(values, *_ANY_SITE).frozen()
            trace = [getattr(part, "digest", "") for part in (formula.function, formula.spin_orbit)]

            def then(*site: Array, **values: Array) -> Smooth:
                return replace(formula, parameters=dict(zip(_SITE, site, strict=False)) | values)

        return replace(CurveSpace.frozen(self), model=Frozen(self.model, then, trace))

    def realize(self, point: Point) -> dict[str, Any]:
        return self._values(point)

    def site(self, collision: Collision | None) -> tuple[float, ...]:
        if collision is None:
            raise InputError(
                "a global model takes the energy, A and Z of each data set; give each a collision, "
                "not a bare k."
            )
        if self.site_names != _SITE:
            return collision.energy, float(collision.A), float(collision.Z)
        ion = light_ion(collision)
        if ion is None or ion.name not in ("n", "p"):
            raise InputError(f"this model is for neutrons and protons; leave out {collision}.")
        return ion.energy, float(ion.A), float(ion.Z), 1.0 if ion.name == "p" else -1.0

    def _at(self, values: Mapping[str, Any], *site: Any) -> dict[str, Any]:
        """All the model's arguments, in one shape."""
        zeros = np.zeros(np.shape(values[self.order[0]]))
        arguments = {name: x + zeros for name, x in zip(self.site_names, site, strict=False)}
        return arguments | {name: values[name] for name in self.order}

    def localize(self, realized: PyTree, *site: Any) -> Smooth:
        if not self.terms:
            return self._wrapped(realized, *site)
        # Always traced: at a corner of the box a depth may turn negative, and that is no error.
        model = Static(self.with_traced_functions().model)
        values = _woods_saxon_values(model, self._at(realized, *site))
        formula = woods_saxon_formula(self.terms)
        return replace(formula, parameters={name: values[name] for name in self.terms})

    def _wrapped(self, values: Mapping[str, Any], *site: Any) -> Smooth:
        """The model as one formula, since the function that it returns may be new at each call."""
        parameters = self._at(values, *site)
        spin_orbit = _Part(self.model, spin_orbit=True) if self.spins else None
        return replace(Smooth(_Part(self.model), spin_orbit=spin_orbit), parameters=parameters)

    def potential(self, point: Float[Array, "*batch parameters"]) -> Smooth:
        if self.sites is None:
            raise InputError(
                "a global model needs a collision; use potential_for(point, collision)."
            )
        return self.localize(self._values(point), *self.sites[0])

    def potential_for(
        self, point: Float[Array, "*batch parameters"], collision: Collision | None
    ) -> Smooth:
        return self.localize(self._values(point), *self.site(collision))

    def norm(self, point: Point) -> Float[Array, ""]:
        return self._over_sites(RadialQuadrature.norm, point)

    def distance(self, first: Point, second: Point) -> Float[Array, ""]:
        return self._over_sites(RadialQuadrature.distance, first, second)

    def _over_sites(self, measure: Callable[..., Array], *points: Point) -> Array:
        require(
            self.quadratures is not None, "a global model's norm needs data; use adapted(data)."
        )

        def at(quadrature: Any, site: Any) -> Array:
            return measure(quadrature, *(self._wrapped(self._values(x), *site) for x in points))

        return jnp.sqrt(jnp.mean(jax.vmap(at)(self.quadratures, self.sites) ** 2))

    def saved(self, name_of: Callable[[Any], str]) -> Saved:
        ours = {"corrects": vars(self.model)} if isinstance(self.model, Corrected) else {}
        return (
            CurveSpace.saved(self, name_of)
            | ours
            | {
                "function": name_of(self.model),
                "terms": list(self.terms),
                "spin_orbit": self.spins,
                **({"projectile": True} if self.site_names == _SITE else {}),
                "sites": None if self.sites is None else self.sites.tolist(),
            }
        )

    @classmethod
    def restored(
        cls, saved: Saved, function_named: Callable[[str], Any], tail: Tails, grid: Grid
    ) -> Self:
        return replace(
            cls._restored_box(saved, tail, grid),
            model=Corrected.restored(saved["corrects"])
            if "corrects" in saved
            else function_named(saved["function"]),
            terms=tuple(saved["terms"]),
            spins=bool(saved["spin_orbit"]),
            site_names=_SITE[: 3 + bool(saved.get("projectile"))],
            sites=None if saved["sites"] is None else np.array(saved["sites"], float),
            quadratures=None,
        )

    def saved_potential(self, potential: Smooth) -> Saved:
        names = self.terms or self.site_names + self.order
        return {name: float(potential.parameters[name]) for name in names}

    def restored_potential(self, saved: Saved) -> Smooth:
        values = {
            name: np.float64(saved[name]) for name in self.terms or self.site_names + self.order
        }
        if self.terms:
            return replace(woods_saxon_formula(self.terms), parameters=values)
        return self._wrapped(values, *(values[name] for name in self.site_names))


@dataclasses.dataclass(frozen=True)
class _Part:
    """The central or the spin-orbit part of a model, as a formula in r."""

    model: Model
    spin_orbit: bool = False

    def __call__(self, r: Array, /, **parameters: Any) -> Array:
        potential: Any = _called(self.model, parameters)
        return (potential.spin_orbit_part() if self.spin_orbit else potential)(r)


def _called(model: Model, values: Mapping[str, Any]) -> Any:
    """A model may give its first three arguments any names."""
    others = {name: value for name, value in values.items() if name not in _SITE[:3]}
    return model(*(values[name] for name in _SITE[:3]), **others)


@jitted
def _woods_saxon_values(model: Static, values: dict[str, Array]) -> dict[str, Array]:
    def one(values: dict[str, Any]) -> dict[str, Array]:
        return _called(model.value, values).parameters

    for _ in range(np.ndim(next(iter(values.values())))):
        one = jax.vmap(one)
    return one(values)


def _examine(model: Model, values: dict[str, Any]) -> tuple[tuple[str, ...], bool]:
    """The model's Woods-Saxon parameters, if it has them, and whether it has a spin-orbit term."""
    require_x64()
    found = []

    def call(values: dict[str, Any]) -> None:
        potential = _called(model, values)
        if not isinstance(potential, Smooth) or potential.batch_shape:
            raise InputError(
                f"the model must return one WoodsSaxon or Smooth, not {potential!r:.60}."
            )
        terms = tuple(potential.parameters) if isinstance(potential, WoodsSaxon) else ()
        found.append((terms, potential.spin_orbit_part() is not None))

    try:
        jax.eval_shape(call, values)
    except TypeError as error:
        raise InputError(
            f"the model failed ({str(error).splitlines()[0]}); write it with jax.numpy, and "
            f"jnp.where for a choice, to take ({', '.join(values)})."
        ) from error
    return found[0]

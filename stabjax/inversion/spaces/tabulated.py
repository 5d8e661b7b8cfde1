"""A table whose strength is fitted, with absorption of its own shape or of Woods-Saxon's."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Bool

from stabjax.base.checks import InputError, finite, is_traced, require
from stabjax.base.pytree import Array, assign, pytree, replace
from stabjax.inversion.data.base import Data
from stabjax.inversion.spaces.base import Saved
from stabjax.inversion.spaces.smooth import restored_formula, saved_formula
from stabjax.inversion.spaces.woods_saxon import WoodsSaxonSpace, checked_parameters
from stabjax.scattering.collision import NUCLEAR
from stabjax.scattering.potentials.tabulated import (
    NO_WELL,
    STRENGTHS,
    Scaled,
    ScaledTable,
    Tabulated,
)
from stabjax.scattering.potentials.tails import Tails
from stabjax.scattering.potentials.woods_saxon import REDUCED_RADII
from stabjax.scattering.solvers.mesh import Grid

# What nuclear potentials have, with room to spare: volume integrals for each pair of nucleons in
# MeV fm^3, and rms radii over the sum of the two A^(1/3) in fm. Another unit lies far outside.
_VOLUME_INTEGRALS, _RADII = (30.0, 3000.0), (0.4, 2.5)
# Each depth, and the endings of the names that may give its shape.
_SHAPES = {"W": ("w",), "Wd": ("d", "w"), "Vso": ("so",), "Wso": ("so",)}


@pytree
class TabulatedSpace(WoodsSaxonSpace):
    """N times a `Tabulated` potential, as in `TabulatedSpace(folded, N=(0.5, 2), Nw=(0, 1))`.

    A number is fixed, and a range (low, high) is searched. The table is saved whole in a result.

    Args:
        potential: The table.
        parameters: `N` multiplies its real part, and is 1 unless given. `Nw` gives absorption: it
            multiplies the table's imaginary part, or if there is none the real part. Any parameters
            of `WoodsSaxonSpace` add their terms, as `W=(0, 30), rw=(1, 1.5), aw=0.6` does.
    """

    kind = "tabulated"

    def __init__(
        self,
        potential: Tabulated,
        *,
        tail: Tails = None,
        grid: Grid | None = None,
        **parameters: Any,
    ) -> None:
        require(
            isinstance(potential, Tabulated) and not is_traced(potential.values),
            "give a Tabulated(r, values) first, or what read_potential gives, made untraced.",
        )
        self._store(_completed(potential, parameters), tail, grid)
        absorbs = bool({"Nw", "W", "Wd", "Wso"} & set(self.order))
        absorbs |= getattr(potential.spin_orbit, "is_complex", False)
        assign(self, formula=_formula(potential, self.order), is_complex=absorbs, sizes=None)

    @property
    def description(self) -> str:
        return "multiples of the tabulated potential"

    @property
    def natural_lower(self) -> Bool[Array | np.ndarray, " parameters"]:
        return super().natural_lower | (self.lower == 0) & (np.array(self.names) == "Nw")

    def dimension(self, name: str) -> str | None:  # type: ignore[override]
        return None if name in STRENGTHS else super().dimension(name)

    def doubts(self, data: Sequence[Data]) -> Iterator[str]:
        collisions = [one.collision for one in data if one.collision]
        if not collisions or collisions[0].units != NUCLEAR:
            return
        if len({(one.projectile_A, one.A, one.Z) for one in collisions}) > 1:
            yield "One table is fitted to several pairs of nuclei, but it is the shape of one."
        table, first = self.formula.function.table, collisions[0]  # type: ignore[attr-defined]
        volume, spread = (np.trapezoid(table.values.real * table.r**n, table.r) for n in (2, 4))
        J, radius = -4 * np.pi * volume / first.pairs, np.sqrt(abs(spread / (volume or np.inf)))
        if (
            not _RADII[0]
            < radius / (first.projectile_A ** (1 / 3) + first.A ** (1 / 3))
            < _RADII[1]
        ):
            yield (
                f"The table's rms radius is {radius:.3g} fm, which does not suit {first}. Check "
                "that it is for this pair, and that the unit of its radii is fm."
            )
        elif J * np.max(self.parameters["N"]) < 0:
            yield "The table is repulsive. If positive values attract in it, change its sign."
        elif not _VOLUME_INTEGRALS[0] < abs(J) < _VOLUME_INTEGRALS[1]:
            yield (
                f"The table's volume integral is {J:.3g} MeV fm^3 for each pair of nucleons, where "
                "100 to 500 is usual. Check that the unit of its values is MeV."
            )

    def saved(self, name_of: Callable[[Any], str]) -> Saved:
        return super().saved(name_of) | saved_formula(self.formula, name_of)

    @classmethod
    def restored(
        cls, saved: Saved, function_named: Callable[[str], Any], tail: Tails, grid: Grid
    ) -> Self:
        space = cls._restored_box(saved | {"parameters": _checked(saved["parameters"])}, tail, grid)
        formula = restored_formula(saved, function_named)
        require(isinstance(formula, ScaledTable) and "N" in space.order, "it lacks its table.")
        sizes = np.array(saved["sizes"], float).reshape(2) if "sizes" in saved else None
        return replace(space, formula=formula, sizes=sizes)


def scaled(table: Tabulated, parameters: Mapping[str, float]) -> ScaledTable:
    """The potential of such a space with every parameter fixed, and with radii in fm."""
    values = {name: np.float64(x) for name, x in _completed(table, parameters).items()}
    return replace(_formula(table, values), parameters=values)


def _completed(table: Tabulated, parameters: Mapping[str, Any]) -> dict[str, Any]:
    whole = dict.fromkeys(STRENGTHS[: 1 + np.iscomplexobj(table.values)], 1.0)
    return _checked(whole | {name: x for name, x in parameters.items() if x is not None})


def _formula(table: Any, names: Iterable[str]) -> ScaledTable:
    has_spin = table.spin_orbit is not None or not {"Vso", "Wso"}.isdisjoint(names)
    spin_orbit = Scaled(table.spin_orbit, True) if has_spin else None
    return ScaledTable(Scaled(table.function), {}, spin_orbit)


def _checked(parameters: Mapping[str, Any]) -> dict[str, Any]:
    strengths = {name: parameters[name] for name in STRENGTHS if name in parameters}
    if "Nw" in strengths:
        Nw = finite("Nw", strengths["Nw"])
        require(Nw >= 0, "Nw must not be negative, but holds {:g}.", Nw)
    terms = {name: value for name, value in parameters.items() if name not in strengths}
    if "V" in terms:
        return strengths | checked_parameters(terms)
    for name in sorted(terms.keys() & {"R", "r0", "a"}):
        raise InputError(f"the table gives the real part its shape; leave out {name}, or add V.")
    try:
        checked = checked_parameters(NO_WELL | terms)
    except InputError as error:
        more = " A table's strengths are N and Nw." * ("has no" in str(error))
        raise InputError(f"{error}{more}") from None
    spelt = {REDUCED_RADII.get(name, name) for name in terms}
    for depth in (depth for depth in _SHAPES if depth in terms):
        if not all(spelt & {x + end for end in _SHAPES[depth]} for x in "Ra"):
            end = _SHAPES[depth][0]
            raise InputError(f"{depth} needs a shape of its own; give r{end} and a{end} too.")
    return strengths | {name: value for name, value in checked.items() if name in terms}

"""The potentials of one formula, each parameter fixed or free."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from stabjax.base.pytree import assign, pytree, replace
from stabjax.inversion.spaces.base import Saved
from stabjax.inversion.spaces.curves import CurveSpace, is_complex
from stabjax.scattering.potentials.smooth import Formula, Smooth
from stabjax.scattering.potentials.tails import Tails
from stabjax.scattering.solvers.grid import Grid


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

    def potential(self, point: Float[Any, "*batch parameters"]) -> Smooth:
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

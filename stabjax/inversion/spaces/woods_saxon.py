"""Woods-Saxon potentials, with radii in fm or reduced."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, PyTree

from stabjax.base.checks import InputError, require
from stabjax.base.pytree import Array, assign, pytree, replace
from stabjax.inversion.data.base import Data
from stabjax.inversion.spaces.base import Saved
from stabjax.inversion.spaces.smooth import CurveSpace, SmoothSpace
from stabjax.scattering.collision import NUCLEAR, Collision
from stabjax.scattering.potentials.smooth import Smooth
from stabjax.scattering.potentials.tails import Tails
from stabjax.scattering.potentials.woods_saxon import (
    REDUCED_RADII,
    WoodsSaxon,
    woods_saxon_parameters,
)
from stabjax.scattering.solvers.mesh import Grid
from stabjax.search.domain import Point


@pytree
class WoodsSaxonSpace(SmoothSpace):
    """`WoodsSaxon` potentials, as in `WoodsSaxonSpace(V=(20, 300), R=4.5, a=(0.4, 1))`.

    The reduced radii `r0`, `rw`, `rd` and `rso` may stand for `R`, `Rw`, `Rd` and `Rso`. They are
    multiplied by A^(1/3) of each data set's target, plus that of a projectile heavier than an alpha
    particle.
    """

    # With reduced radii, what the first data set's target and projectile add to R / r0.
    sizes: Float[np.ndarray, " 2"] | None

    kind = "woods_saxon"

    def __init__(self, *, tail: Tails = None, grid: Grid | None = None, **parameters: Any) -> None:
        self._store(checked_parameters(parameters), tail, grid)
        absorbs = bool({"W", "Wd", "Wso"} & set(self.order))
        assign(self, formula=woods_saxon_formula(self.order), is_complex=absorbs, sizes=None)

    @property
    def description(self) -> str:
        return "Woods-Saxon potentials"

    @property
    def natural_lower(self) -> Bool[Array | np.ndarray, " parameters"]:
        # A spin-orbit depth may have either sign, so its bound at 0 does cut something off.
        return (self.lower == 0) & np.array([n[0] in "WRr" and n != "Wso" for n in self.names])

    def dimension(self, name: str) -> str:
        return "energy" if name[0] in "VW" else "length"

    @property
    def _is_reduced(self) -> bool:
        return any(name in REDUCED_RADII for name in self.order)

    def adapted(self, data: Sequence[Data]) -> Self:
        if not self._is_reduced:
            return CurveSpace.adapted(self, data)
        sizes = np.array([_sizes(one.collision) for one in data])
        require(
            np.allclose(sizes[:, 1], sizes[0, 1]),
            "reduced radii would count the sizes of different projectiles; fit each projectile "
            "by itself, or give radii in fm.",
        )
        return CurveSpace.adapted(replace(self, sizes=sizes[0]), data)

    def realize(self, point: Point) -> Any:
        return self._values(point) if self._is_reduced else self.potential(point)

    def localize(self, realized: PyTree, *site: Any) -> Smooth:
        if not self._is_reduced:
            return realized
        return self._scaled(realized, site[1] ** (1 / 3) + self._known_sizes()[1])

    def potential(self, point: Float[Array, "*batch parameters"]) -> Smooth:
        size = self._known_sizes().sum() if self._is_reduced else None
        return self._scaled(self._values(point), size)

    def potential_for(
        self, point: Float[Array, "*batch parameters"], collision: Collision | None
    ) -> Smooth:
        size = sum(_sizes(collision)) if self._is_reduced else None
        return self._scaled(self._values(point), size)

    def _scaled(self, values: Mapping[str, Any], size: Any) -> Smooth:
        parameters = {
            REDUCED_RADII.get(name, name): values[name] * size
            if name in REDUCED_RADII
            else values[name]
            for name in self.order
        }
        return replace(self.formula, parameters=parameters)

    def _known_sizes(self) -> Any:
        require(
            self.sizes is not None,
            "reduced radii need a target; use potential_for(point, collision), or result.space.",
        )
        return self.sizes

    def _potential_names(self) -> tuple[str, ...]:
        return tuple(REDUCED_RADII.get(name, name) for name in self.order)

    def saved(self, name_of: Callable[[Any], str]) -> Saved:
        sizes = {} if self.sizes is None else {"sizes": self.sizes.tolist()}
        return {"function": "woods_saxon"} | CurveSpace.saved(self, name_of) | sizes

    @classmethod
    def restored(
        cls, saved: Saved, function_named: Callable[[str], Any], tail: Tails, grid: Grid
    ) -> Self:
        space = cls._restored_box(
            saved | {"parameters": checked_parameters(saved["parameters"])}, tail, grid
        )
        sizes = np.array(saved["sizes"], float).reshape(2) if "sizes" in saved else None
        return replace(space, formula=woods_saxon_formula(space.order), sizes=sizes)


def woods_saxon_formula(names: Iterable[str]) -> Smooth:
    """A Woods-Saxon potential with the terms that `names` call for, and no parameters yet."""
    ones = {REDUCED_RADII.get(name, name): 1.0 for name in names}
    return replace(WoodsSaxon(**ones), parameters={})


def checked_parameters(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Those that are given, in the usual order, with reduced radii checked as radii."""
    given = {name: value for name, value in parameters.items() if value is not None}
    spelt = {radius: name for name, radius in REDUCED_RADII.items() if name in given}
    for radius in sorted(spelt.keys() & given.keys()):
        raise InputError(f"{spelt[radius]} and {radius} are the same radius; give one of them.")
    try:
        checked = woods_saxon_parameters({REDUCED_RADII.get(n, n): x for n, x in given.items()})
    except InputError as error:
        message = re.sub(r"^\w+", lambda word: spelt.get(word[0], word[0]), str(error))
        if "has no" in message:
            message += f" The reduced radii are {', '.join(REDUCED_RADII)}."
        raise InputError(message) from None
    return {spelt.get(name, name): value for name, value in checked.items()}


def _sizes(collision: Collision | None) -> tuple[float, float]:
    """What the target and the projectile each add to R / r0."""
    if collision is None or collision.units != NUCLEAR:
        raise InputError(
            "a reduced radius is multiplied by A^(1/3) of a nucleus; give the data a nuclear "
            "collision, or give the radius itself, as R."
        )
    target = collision.A ** (1 / 3)
    return target, collision.radius_scale - target

"""A published global potential, with its coefficients as the parameters."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from stabjax.base.checks import InputError, require
from stabjax.base.pytree import Array, pytree
from stabjax.inversion.data.base import Data
from stabjax.inversion.spaces.base import Saved
from stabjax.inversion.spaces.global_model import GlobalSpace
from stabjax.scattering.collision import Collision
from stabjax.scattering.potentials.global_sets import (
    KD03,
    choose_set,
    koning_delaroche,
    light_ion,
    outside,
)
from stabjax.scattering.potentials.tails import Coulomb, Tail, Tails
from stabjax.scattering.potentials.woods_saxon import WoodsSaxon
from stabjax.scattering.solvers.mesh import Grid
from stabjax.search.domain import Points

# For each coefficient, a step that moves a depth or a shape by about as much as fits to single data
# sets differ from KD03. They are a judgement, and alike for neutrons and protons.
_STEPS = {
    "v1_0": 3.0, "v1_asymm": 5.0, "v1_A": 0.015, "v2_0": 8e-4, "v2_A": 4e-6,
    "v3_0": 6e-6, "v3_A": 3e-8, "v4_0": 1.5e-8,
    "rv_0": 0.04, "rv_A": 0.15, "av_0": 0.04, "av_A": 2e-4,
    "w1_0": 2.4, "w1_A": 0.015, "w2_0": 14.0, "w2_A": 0.08,
    "d1_0": 3.0, "d1_asymm": 5.0, "d2_0": 0.0035, "d2_A": 0.004, "d2_A2": 1.5, "d2_A3": 25.0,
    "d3_0": 2.2, "rd_0": 0.06, "rd_A": 0.012, "ad_0": 0.06, "ad_A": 3e-4,
    "vso1_0": 1.0, "vso1_A": 0.004, "vso2_0": 0.002, "wso1_0": 2.0, "wso2_0": 30.0,
    "rso_0": 0.08, "rso_A": 0.3, "aso_0": 0.08,
}  # fmt: skip
# In those steps: the box on each side, the region for which the grids are chosen, and the starts.
_BOX, _PROBED, _STARTED = 5.0, 1.5, 0.3
_LEAST = {"W": 0.0, "Wd": 0.0, "a": 0.2, "aw": 0.2, "ad": 0.2}  # which far corners would pass


def kd03(energy: Array, A: Array, Z: Array, projectile: Array, **coefficients: Array) -> WoodsSaxon:
    values = koning_delaroche(energy, A, Z, proton=(1 + projectile) / 2, **coefficients)  # type: ignore[arg-type]
    del values["Rc"]
    return WoodsSaxon(**values | {n: jnp.maximum(values[n], least) for n, least in _LEAST.items()})


def step_of(name: str) -> float:
    return _STEPS[name.removesuffix("_n").removesuffix("_p")]


@pytree
class PublishedSpace(GlobalSpace):
    """What `global_space` gives. Its search starts at and near the `published` point."""

    __init__ = GlobalSpace.__init__
    kind = "published"

    @property
    def published(self) -> np.ndarray:
        return np.array([KD03[name] for name in self.names])

    @property
    def _steps(self) -> np.ndarray:
        return np.array([*map(step_of, self.names)])

    @property
    def description(self) -> str:
        return "potentials of KD03's form"

    def starts(self, key: PRNGKeyArray, count: int) -> Points:
        deviates = jax.random.normal(key, (count, len(self.names))).at[0].set(0.0)
        return self.published + _STARTED * self._steps * deviates

    def _probe_points(self) -> Points:
        shares = 2 * (GlobalSpace._probe_points(self) - self.lower) / self.width - 1
        return self.published + _PROBED * self._steps * shares

    def tail_for(self, collision: Collision | None) -> tuple[Coulomb | Tail, ...]:
        """With the published Coulomb radius."""
        if not (collision and collision.eta):
            return ()
        return (Coulomb(koning_delaroche(*self.site(collision)[:3], proton=True)["Rc"]),)  # type: ignore[arg-type]

    def doubts(self, data: Sequence[Data]) -> Iterable[str]:
        ions = filter(None, (light_ion(one.collision) for one in data if one.collision))
        return [text for ion in ions for text in outside(choose_set(ion, "KD03"), ion)][:1]

    @classmethod
    def restored(
        cls, saved: Saved, function_named: Callable[[str], Any], tail: Tails, grid: Grid
    ) -> Self:
        require(saved["parameters"].keys() == KD03.keys(), "it must have KD03's coefficients.")
        return super().restored(saved, lambda _: kd03, tail, grid)


def global_space(name: str, free: Sequence[str] | None = None) -> GlobalSpace:
    """The global potential "KD03" for neutrons and protons, with its coefficients as parameters.

    `free` names those that are fitted, and by default is all 43. The others keep their published
    values, as do the Coulomb radius and the Fermi energies. `space.published` is the published
    point, on which `prior="systematics"` is centred.
    """
    if not isinstance(name, str) or name.strip().casefold() != "kd03":
        raise InputError(
            f'only "KD03" has its coefficients as parameters, and not {name!r:.40}; write any '
            "other form as a GlobalSpace."
        )
    chosen = list(KD03) if free is None else [free] if isinstance(free, str) else list(free)
    for one in chosen:
        require(one in KD03, f"KD03 has no coefficient {one!r:.40}; choose from {', '.join(KD03)}.")
    ranges = {n: (KD03[n] - _BOX * step_of(n), KD03[n] + _BOX * step_of(n)) for n in chosen}
    return PublishedSpace(kd03, KD03 | ranges)

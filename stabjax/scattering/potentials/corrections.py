"""A global optical potential with corrections, which are the same at every energy and target."""

from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array

from stabjax.scattering.collision import Collision
from stabjax.scattering.potentials.global_sets import (
    LightIon,
    Number,
    Parameters,
    choose_set,
    heavy_ion_potential,
    light_ion,
    usual_set,
)
from stabjax.scattering.potentials.woods_saxon import REDUCED_RADII, SPIN_ORBIT_NAMES, WoodsSaxon

# The name of the correction to each parameter of a Woods-Saxon space. Those that begin with N
# multiply a depth, and the others are added to a reduced radius or a diffuseness, in fm.
CORRECTIONS = {"V": "NV", "W": "NW", "Wd": "NWd", "Vso": "NVso"} | {
    name: f"d{name}" for name in ("r0", "a", "rw", "aw", "rd", "ad", "rso", "aso")
}
_RADII = {radius: CORRECTIONS[reduced] for reduced, radius in REDUCED_RADII.items()}
_AKYUZ_WINTHER = "Akyuz-Winther"
_LEAST_DIFFUSENESS = 0.05  # fm


@dataclass(frozen=True)
class Corrected:
    """A model for `GlobalSpace`. A correction that is not given changes nothing."""

    name: str  # of the global potential
    ion: str  # the light one of the pair; empty between heavy ions
    # The nucleons and protons of a heavy projectile, and the light ion's share of its energy.
    projectile: tuple[float, int, float] | None
    has_spin_orbit: bool

    @classmethod
    def of(cls, collision: Collision, has_spin_orbit: bool) -> Self:
        """With the set that suits this collision."""
        ion, heavy = light_ion(collision), (float(collision.projectile_A), collision.projectile_Z)
        if ion is None:
            return cls(_AKYUZ_WINTHER, "", (*heavy, 1.0), False)
        is_inverse = (ion.A, ion.Z) != (collision.A, collision.Z)
        projectile = (*heavy, ion.energy / collision.energy) if is_inverse else None
        return cls(usual_set(ion).name, ion.name, projectile, has_spin_orbit)

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> Self:
        heavy = saved["projectile"]
        projectile = heavy and (float(heavy[0]), int(heavy[1]), float(heavy[2]))
        model = cls(
            str(saved["name"]), str(saved["ion"]), projectile, bool(saved["has_spin_orbit"])
        )
        model.uncorrected(30.0, 40.0, 20.0)  # for its checks
        return model

    def uncorrected(self, energy: Number, A: Number, Z: Number) -> tuple[Parameters, Number]:
        """The global potential's parameters, and its radii over the reduced ones."""
        scale = A ** (1 / 3) + (self.projectile[0] ** (1 / 3) if self.projectile else 0.0)
        if self.projectile and not self.ion:
            return heavy_ion_potential(*self.projectile[:2], A, Z), scale
        A, Z, share = self.projectile or (A, Z, 1.0)
        chosen = choose_set(LightIon(self.ion, 0.0, 0.0, 0), self.name)
        values = chosen.within_its_range(share * energy, A, Z)
        kept = (name for name in values if self.has_spin_orbit or name not in SPIN_ORBIT_NAMES)
        return {name: values[name] for name in kept if name != "Rc"}, scale

    def __call__(self, energy: Array, A: Array, Z: Array, **corrections: Array) -> WoodsSaxon:
        values, scale = self.uncorrected(energy, A, Z)

        def corrected(name: str) -> Array:
            if name[0] in "VW":  # Wso goes with Vso
                return values[name] * corrections.get("NVso" if name == "Wso" else f"N{name}", 1.0)
            if name in _RADII:
                return values[name] + scale * corrections.get(_RADII[name], 0.0)
            return jnp.maximum(values[name] + corrections.get(f"d{name}", 0.0), _LEAST_DIFFUSENESS)

        return WoodsSaxon(**{name: corrected(name) for name in values})

"""The family and the data set of a result that are exported."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stabjax.inversion.completion import derived_again
from stabjax.inversion.data.base import Data
from stabjax.inversion.derived import Derived
from stabjax.inversion.result import PotentialFamily, Result
from stabjax.report import error_model, prior
from stabjax.report.numbers import counted
from stabjax.report.page import PLUS_MINUS
from stabjax.scattering.collision import Collision
from stabjax.scattering.potentials.layers import Layers


@dataclass(frozen=True)
class Choice:
    result: Result
    number: int | None  # of the family, if the user chose one
    data_set: int

    @property
    def family(self) -> PotentialFamily:
        return self.result.families[(self.number or 1) - 1]

    @property
    def data(self) -> Data:
        return self.result.data[self.data_set - 1]

    @property
    def collision(self) -> Collision | None:
        return self.data.collision

    @property
    def is_first_collision(self) -> bool:
        """Whether the saved potentials and curves are those of this collision."""
        return self.collision == self.result.data[0].collision

    @property
    def potential(self) -> Any:
        if self.is_first_collision:
            return self.family.potential
        return self.result.space.potential_for(self.family.point, self.collision)

    def likelihood(self) -> str:
        """What the potential was fitted by, in a sentence."""
        result = self.result
        if result.error_model:
            pairs = enumerate(zip(result.data, result.error_model, strict=True), 1)
            sizes = [
                f"set {number}: " * (len(result.data) > 1)
                + error_model.sizes(one, errors)
                + f", {counted(len(errors.outliers), 'outlier')}" * bool(errors.outliers)
                for number, (one, errors) in pairs
            ]
            return f"The likelihood has a fitted error model ({'; '.join(sizes)})."
        if result.added_error:
            return f"An error of {100 * result.added_error:.2g}% was added to the data's own."
        if result.chi2 is None:
            return "The data has no errors, so its points weigh alike."
        is_correlated = any(one.covariance is not None for one in result.data)
        return f"The likelihood has the data's {'covariance' if is_correlated else 'errors'}."

    def prior(self) -> str:
        if self.result.prior is None:
            return "There is no prior but the box."
        return prior.description(self.result).replace(PLUS_MINUS, " +- ")

    def provenance(self) -> list[str]:
        """Which fit, likelihood and prior an export holds, as plain sentences."""
        result, number = self.result, self.number or 1
        fit = (
            f"chi2 {self.family.chi2:.4g}"
            if self.family.chi2 is not None
            else f"misfit {self.family.misfit:.2g}"
        )
        excluded = (
            ", which only the prior excludes, fitted without it" * self.family.excluded_by_prior
        )
        which = f"Family {number} of {len(result.families)}{excluded}, with {fit}"
        return [f"{which}; the verdict is {result.verdict}.", self.likelihood(), self.prior()]

    def derived(self) -> list[Derived]:
        """Of each family, at the energy and target of the data set."""
        if self.is_first_collision and self.data.k == self.result.data[0].k:
            return [family.derived or {} for family in self.result.families]
        return derived_again(self.result, self.data_set - 1)

    def curve(self, *, spin_orbit: bool) -> np.ndarray:
        """The central or spin-orbit part on the result's radii. It needs no user's function."""
        potential = self.family.potential
        if not isinstance(potential, Layers):
            return np.asarray(self.family.spin_orbit_curve if spin_orbit else self.family.curve)
        values = potential.spin_orbit if spin_orbit else potential.values
        layer = np.searchsorted(potential.radii, np.asarray(self.result.radii), side="right")
        return np.append(np.asarray(values), 0.0)[layer]

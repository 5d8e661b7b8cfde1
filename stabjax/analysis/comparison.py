"""A fit beside a published global potential."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stabjax.base.checks import require
from stabjax.inversion.data.base import Data
from stabjax.inversion.result import Result
from stabjax.inversion.scattering_problem import ScatteringProblem
from stabjax.inversion.spaces import WoodsSaxonSpace
from stabjax.scattering.potentials.global_sets import Systematics, systematics
from stabjax.scattering.potentials.tails import Coulomb
from stabjax.scattering.potentials.woods_saxon import REDUCED_RADII
from stabjax.search.objective import fits_at


@dataclass(frozen=True)
class GlobalComparison:
    """How a global potential does, with nothing adjusted, on the data and errors of a fit.

    Attributes:
        name: That of the set, or of each set if the energies call for several.
        parameters: Those of the first data set, in MeV and fm, with reduced radii.
        chi2, fit_chi2: The global potential's and the fit's. None if the data has no errors.
    """

    name: str
    parameters: dict[str, float]
    chi2: float | None
    fit_chi2: float | None
    warnings: tuple[str, ...]

    def lines(self) -> list[str]:
        head = f"For comparison, the global potential {self.name}"
        if self.chi2 is not None and self.fit_chi2 is not None:
            head += f" gives chi2 = {self.chi2:.1f}, where this fit gives {self.fit_chi2:.1f}"
        values = ",".join(f"{name}={value:.4g}" for name, value in self.parameters.items())
        return [f"{head}:", f"  {values}", *(f"  ({text.rstrip('.')})" for text in self.warnings)]

    def __repr__(self) -> str:
        return "\n".join(self.lines())


def compare_with_global(result: Result, name: str | None = None) -> GlobalComparison:
    """The global potential `name` (see `global_potential`) at each data set's own energy."""
    require(isinstance(result, Result) and bool(result.families), "give the Result of a fit.")
    collisions = [one.collision for one in result.data if one.collision]
    require(bool(collisions), "a global potential needs a collision, and this data has only a k.")
    sets = [systematics(collision, name) for collision in collisions]
    chi2 = None if result.chi2 is None else sum(map(_chi2, result._weighted, sets))

    reduced = {radius: short for short, radius in REDUCED_RADII.items()}
    parameters = {
        reduced.get(key, key): value / (collisions[0].radius_scale if key in reduced else 1)
        for key, value in sets[0].parameters.items()
    }
    names = " and ".join(dict.fromkeys(one.name for one in sets))
    warnings = tuple(dict.fromkeys(text for one in sets for text in one.warnings))
    return GlobalComparison(names, parameters, chi2, result.chi2, warnings)


def _chi2(data: Data, found: Systematics) -> float:
    """As the cost of one point of a space, which serves every kind of data and normalisation."""
    depth = found.parameters["V"]
    box: dict[str, Any] = found.parameters | {"V": (depth - 1, depth + 1)}
    space = WoodsSaxonSpace(**box, tail=Coulomb(found.charge_radius))
    objective = ScatteringProblem(data, space).objective(space.settings("gradient", None))
    return float(fits_at(objective, np.array([[depth]])).cost[0])

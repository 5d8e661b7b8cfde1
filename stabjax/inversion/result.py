"""The answer to a scattering problem."""

import dataclasses
import pkgutil
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from stabjax.base.checks import require, whole
from stabjax.base.progress import doing
from stabjax.base.pytree import Deferred, Lazy, Record, replace
from stabjax.inversion.data.base import Data, whitened
from stabjax.inversion.derived import Derived, derive, overall
from stabjax.inversion.errors.model import ErrorModel, weighted
from stabjax.inversion.priors.marginals import Prior
from stabjax.inversion.solution import Family, Solution
from stabjax.inversion.spaces.base import Space
from stabjax.scattering.collision import Units
from stabjax.scattering.potentials.norms import Potential
from stabjax.uncertainty.verdict import POOR_FIT, Status


@dataclass(frozen=True, eq=False)
class Band(Record):
    """The least and greatest value at each radius, among potentials that fit within the noise.

    For absorbing potentials, the real and imaginary parts are two bands.
    """

    r: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True, eq=False)
class PotentialFamily(Family):
    """A family's best potential, and its `derived` values.

    A smooth one also has its `curve`, and any `spin_orbit_curve`, on the result's `radii`.
    """

    potential: Potential
    curve: np.ndarray | None
    spin_orbit_curve: np.ndarray | None = None
    derived: Any = field(default=Lazy(), compare=False, repr=False)


def with_derived(
    families: Sequence[PotentialFamily], space: Space, data: Sequence[Data]
) -> tuple[PotentialFamily, ...]:
    """The same families, which compute their derived values together when one is first asked."""
    values = Deferred(derive, families, space, data[0])
    return tuple(replace(one, derived=values.item(n)) for n, one in enumerate(families))


@dataclass(frozen=True, eq=False)
class LayerEvidence(Record):
    """The best fit with one number of layers. It is `sufficient` if more fit no clearly better."""

    layers: int
    misfit: float
    chi2: float | None
    uncertainty: float
    verdict: str
    sufficient: bool

    counts = "layers"  # the name of the size, here and in the space


@dataclass(frozen=True, eq=False)
class KnotEvidence(Record):
    """The best fit with one number of knots. It is `sufficient` if more fit no clearly better."""

    knots: int
    misfit: float
    chi2: float | None
    uncertainty: float
    verdict: str
    sufficient: bool

    counts = "knots"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Solution):
    """A potential, and whether the data determines it. `Solution` lists the other fields.

    Where the potential depends on the collision, it and the bands are those of the first data set.

    Attributes:
        potential: The best fit, without empty layers and without the known tail.
        radii: The radii of the bands and of the families' curves.
        band: `r`, `low` and `high` of the central potential, whose real and imaginary parts are
            two bands. `spin_orbit_band` is that of any spin-orbit part.
        derived: Volume integrals, rms radii and the reaction cross section.
        units: Of `length`, `energy` and `cross_section`; None with a bare k.
        data: The data sets that were fitted together; `space` and `settings` are the run's too.
        fit: What the best potential predicts for each of them, and `chi2_by_set` how well.
        normalization: The factor fitted to each of them, or None.
        evidence: For each number of layers, or of knots, that was tried.
        added_error: The relative error that `add_error="auto"` added to the data's own.
        error_model: Each data set's fitted `scale`, `scatter`, smooth `defect` and `outliers`.
        prior: Its `marginals` by name. Ranges and bands are those of the families that it allows.
        without_prior: If there is one, the result of the data alone, with the same errors.
    """

    data: tuple[Data, ...]
    space: Space
    potential: Potential | None = None
    families: tuple[PotentialFamily, ...] = ()
    radii: np.ndarray | None = None
    band: Band | None = None
    spin_orbit_band: Band | None = None
    fit: tuple[np.ndarray, ...] = ()
    normalization: tuple[float | None, ...] = ()
    evidence: tuple[LayerEvidence | KnotEvidence, ...] = ()
    added_error: float = 0.0
    error_model: ErrorModel | None = None
    prior: Prior | None = None
    without_prior: "Result | None" = None

    @property
    def _weighted(self) -> tuple[Data, ...]:
        """The data sets as they were fitted, with all their errors."""
        return weighted(self.data, self.error_model)

    @property
    def chi2_by_set(self) -> tuple[float, ...] | None:
        """Each data set's share of `chi2`."""
        if self.chi2 is None:
            return None
        sets = self._weighted
        fits = zip(sets, self.fit, self.normalization, strict=True)
        residuals = whitened(sets, [one.differences(fit, factor) for one, fit, factor in fits])
        return tuple(float(np.sum(own**2)) for own in residuals)

    @property
    def units(self) -> Units | None:
        """None for a bare k, where r is in any unit of length and q in its inverse square."""
        collision = self.data[0].collision if self.data else None
        return collision.units if collision else None

    @property
    def derived(self) -> Derived:
        """`Jv`, `Jw`, `rms_v`, `rms_w` and `reaction_cross_section`, for the first data set.

        Values and errors are the best family's, and `low` and `high` span the allowed ones.
        J is positive for attraction or absorption, and between nuclei is for each pair of nucleons.
        """
        allowed = self.families[: len(self.allowed_families)]
        return overall([family.derived or {} for family in allowed]) if allowed else {}

    def derived_for(self, data_set: int) -> Derived:
        """`derived` at the energy and target of another of the data sets, counting from 0."""
        data_set = whole("data_set", data_set, 0, len(self.data) - 1)
        if not self.families:
            return {}
        # That module makes a problem of a result, so it stands above this one.
        derived_again = pkgutil.resolve_name("stabjax.inversion.provenance:derived_again")
        with doing("profiling the derived values"):
            return overall(derived_again(self, data_set)[: len(self.allowed_families)])

    def complete(self) -> Self:
        if not self.space.is_smooth and not self.space.absorbs:
            return self  # whose values need no program and no function, so they can wait
        with doing("computing the derived values"):
            _ = self.derived, self.without_prior and self.without_prior.derived
        return self


def as_poor(result: Result, warnings: Sequence[str]) -> Result:
    """For a fit whose chi2 looks right only because its errors were made to suit it."""
    is_demoted = result.status == Status.STABLE and not result.settings.paper_rule
    return dataclasses.replace(
        result,
        status=Status.UNSTABLE if is_demoted else result.status,
        caveats=tuple(dict.fromkeys((POOR_FIT, *result.caveats))),
        warnings=(*warnings, *result.warnings),
    )


def require_fit(result: Result, purpose: str) -> None:
    require(isinstance(result, Result), f"give one Result to {purpose}; index a batch first.")
    require(
        result.status != Status.FAILED, f"this result failed, so there is nothing to {purpose}."
    )

"""The details of a result, in the terms of scattering."""

from fractions import Fraction
from typing import Any

import numpy as np

from stabjax.base.page import Section, Table, percent, rounded, span
from stabjax.inversion.result import DERIVED, units_of_derived
from stabjax.report.knowledge import error_lines, known_radii, parts_of, prior_lines, stated_quality
from stabjax.report.solution import Report, with_error
from stabjax.scattering.collision import NUCLEAR, Collision
from stabjax.scattering.potentials.layers import Layers
from stabjax.scattering.potentials.tails import Coulomb, charge_radius
from stabjax.scattering.potentials.woods_saxon import REDUCED_RADII
from stabjax.uncertainty.valley import AT_BOUND, NEAR_BOUND, NOT_QUADRATIC, UNDETERMINED
from stabjax.uncertainty.verdict import POOR_FIT

_LABELS = {"reaction_cross_section": "sigma_R"}
_IN_WORDS = {
    "Jv": "real volume integral Jv",
    "Jw": "imaginary volume integral Jw",
    "reaction_cross_section": "reaction cross section",
}
_RADII_OF_A_CURVE = 8
_ROUNDING = 1e-11  # of a value, as a share of it
# A derived value counts as determined if all that fits is within this factor of it.
_DETERMINED = 1.5
# Why a derived value has a star, by why a parameter has one.
_CAUSES = {
    AT_BOUND: "from a fit at a bound",
    UNDETERMINED: "from a fit with a parameter that is not determined",
    NEAR_BOUND: "from a fit near a bound",
}


class PotentialReport(Report):
    subject = "potential"

    def __init__(self, result: Any) -> None:
        super().__init__(result)
        self.space, self.units = result.space, result.units
        self.evidence = "the data" + " and the prior" * (result.prior is not None)
        self.collisions = list(dict.fromkeys(d.collision for d in result.data if d.collision))

    @property
    def alone(self) -> Any:
        """The result of the data alone."""
        return self.solution.without_prior or self.solution

    def answer(self) -> str:
        answer, alone = super().answer(), self.alone
        if alone is self.solution or alone.caveats or self.solution.caveats:
            return answer
        count, size = len(alone.families), percent(alone.uncertainty)
        found = f"{count} fit, up to {size} apart" if count > 1 else f"it is known to {size}"
        return f"{answer} Without the prior, {found}."

    def other_reason(self) -> str:
        return ", since only the prior makes it so sharp" * (self.alone is not self.solution)

    def where_known(self) -> list[str]:
        """Not of a poor fit, whose band may be nowhere near the truth."""
        if POOR_FIT in self.solution.caveats:
            return []
        radii = known_radii(self.alone)
        if self.alone is not self.solution:
            radii = ["By the data alone:", *radii]
            if (volume := self.solution.derived.get("Jv")) and not is_determined(volume):
                radii += [
                    "With the prior:",
                    *known_radii(self.solution),
                ]  # all that there is to quote
        return [*self.determined(), *radii]

    def determined(self) -> list[str]:
        """What papers quote of an optical potential, as far as it is known."""
        if self.units != NUCLEAR or not self.space.absorbs or self.solution.noise is None:
            return []
        units = units_of_derived(self.units)
        by_data, by_prior, left = (list[str]() for _ in range(3))
        for name in (name for name in self._quoted() if not name.startswith("rms")):
            own = self.solution.derived[name]
            alone, label = self.alone.derived.get(name, own), _LABELS.get(name, name)
            if not is_determined(alone) and np.isfinite(alone.high - alone.low):
                left.append(f"{label} from {span(alone.low, alone.high)} {units[name]}")
            if is_determined(own):
                value = (
                    with_error(own.value, own.error) if own.reliable else span(own.low, own.high)
                )
                text = f"{_IN_WORDS[name]} = {value} {units[name]}"
                (by_data if is_determined(alone) else by_prior).append(text)
        heads = {
            "Determined": by_data,
            "Determined only with the prior": by_prior,
            "The data allows" if self.alone is self.solution else "The data alone allows": left,
        }
        return [f"{head}: {', '.join(texts)}." for head, texts in heads.items() if texts]

    def quality(self) -> str:
        added = self.solution.added_error
        note = f" An error of {100 * added:.2g}% was added to the data's own to reach that."
        return super().quality() + note * bool(added)

    # The values.

    def values(self) -> Section:
        if self.space.parametric:
            own = self.parameter_rows() + self._radius_rows()
            rows = self._derived_rows() + own if self.units else own + self._derived_rows()
            return [*self._layers(), self.table(rows), *self._fixed(), *self._normalizations()]
        rows = self._derived_rows()
        return [*self.curve(), *([self.table(rows)] if rows else []), *self._normalizations()]

    def table(self, rows: list[list[str]]) -> Table:
        """With a prior, a last column has the ranges of the data alone."""
        table = super().table(rows)
        if self.alone is self.solution:
            return table
        other = PotentialReport(self.alone)
        theirs = other.parameter_rows() + other._radius_rows() + other._derived_rows()
        ranges = {row[0]: row[-1] for row in theirs}
        rows = [[*row, ranges.get(row[0], "")] for row in table.rows]
        return Table([*table.headings, "by the data alone"], rows)

    def other_families(self) -> list[str]:
        families, allowed = self.solution.families, len(self.solution.allowed_families)
        excluded = [
            f"  family {number}, chi2 {family.chi2:.4g}: {self._with_volume(family)}"
            for number, family in enumerate(families[allowed:], allowed + 1)
        ]
        head = ["These fit the data too, and only the prior excludes them:"] * bool(excluded)
        return [*super().other_families(), *head, *excluded]

    def _with_volume(self, family: Any) -> str:
        volume = self.space.parametric and (family.derived or {}).get("Jv")
        return (f"Jv = {volume.value:.4g}, " if volume else "") + self.describe(family)

    def statistics(self) -> list[str]:
        return (
            stated_quality(self.solution) + error_lines(self.solution) + prior_lines(self.solution)
        )

    def label(self, name: str) -> str:
        dimension = self.units and self.space.dimension(name)
        return f"{name} ({getattr(self.units, dimension)})" if dimension else name

    def _radius_scale(self) -> float | None:
        """R / r0, for a Woods-Saxon potential between nuclei."""
        if self.space.kind not in ("woods_saxon", "tabulated") or self.units != NUCLEAR:
            return None
        return self.collisions[0].radius_scale

    def _radius_rows(self) -> list[list[str]]:
        """The reduced radius of each radius that was fitted, and the other way round."""
        scale, ranges, rows = self._radius_scale(), self.solution.ranges, []
        for name in self.solution.parameters:
            if scale and (twin := _twin(name, scale)):
                cells = [self.cell(family, name, twin[1]) for family in self.shown]
                limits = span(*np.multiply(ranges[name], twin[1])) if ranges else ""
                rows.append([f"{twin[0]} ({self.units.length})", *cells, limits])
        return rows

    def _quoted(self) -> list[str]:
        """The derived values that the potentials have, and that are finite."""
        return [
            name
            for name, estimate in self.solution.derived.items()
            if np.isfinite(estimate.value) and (estimate.value or 0 < estimate.high < np.inf)
        ]

    def _derived_rows(self) -> list[list[str]]:
        rows, units, overall = [], units_of_derived(self.units), self.solution.derived
        for name in self._quoted():
            estimates = [family.derived[name] for family in self.shown]
            cells = [
                with_error(one.value, one.error if family.valley else None, not one.reliable)
                for one, family in zip(estimates, self.shown, strict=True)
            ]
            label = _LABELS.get(name, name) + f" ({units[name]})" * bool(units[name])
            low, high = overall[name].low, overall[name].high
            rows.append(
                [
                    label,
                    *cells,
                    span(low, high) if _ROUNDING * abs(high) < high - low < np.inf else "",
                ]
            )
        return rows

    def starred(self, family: Any) -> dict[str, str]:
        own = family.unreliable if self.space.parametric else {}
        causes = set(family.unreliable.values())
        reason = next((text for cause, text in _CAUSES.items() if cause in causes), NOT_QUADRATIC)
        doubtful = [name for name in self._quoted() if not family.derived[name].reliable]
        return own | {_LABELS.get(name, name): reason for name in doubtful if family.valley}

    def _fixed(self) -> list[str]:
        scale, values = self._radius_scale(), []
        for name, value in self.space.fixed.items():
            twin = scale and _twin(name, scale)
            other = f" ({twin[0]} = {value * twin[1]:.4g})" if twin else ""
            values.append(f"{name} = {value:.6g}{other}")
        return [f"Fixed: {', '.join(values)}."] if values else []

    def _normalizations(self) -> list[str]:
        factors = () if self.solution.error_model else self.solution.normalization  # it has them
        values = [
            f"{factor:.4g}" + f" (data set {number})" * (len(factors) > 1)
            for number, factor in enumerate(factors, 1)
            if factor is not None
        ]
        return [f"Fitted normalisation: {', '.join(values)}."] if values else []

    def _layers(self) -> list[str]:
        """The best layers, with their radii and values rounded to their errors."""
        if not isinstance(self.solution.potential, Layers):
            return []
        parameters, errors = self.solution.parameters, self.solution.errors or {}
        point = [
            value if name in self.solution.unreliable else float(rounded(value, error)[0])
            for name, value in parameters.items()
            for error in [errors.get(name, np.inf)]
        ]
        best = self.space.potential(np.array(point)).trimmed()
        symbol = "U" if self.units else "q"
        lines = [
            f"  {symbol} = {value:.6g}{spin} for {inner:.6g} <= r < {outer:.6g}"
            for inner, outer, value, spin in zip(
                [0, *best.radii], best.radii, best.values, _spin_orbit(best), strict=False
            )
        ]
        units = f" ({self.units.energy}, {self.units.length})" if self.units else ""
        return [f"Potential{units}:", *(lines or [f"  {symbol} = 0 everywhere"])]

    def curve(self) -> Section:
        """The potential at a few round radii, for a space whose parameters mean nothing."""
        radii, parts = self.solution.radii, list(parts_of(self.solution))
        if not parts:
            return []
        rough = radii[-1] / _RADII_OF_A_CURVE
        decade = 10 ** np.floor(np.log10(rough))
        step = decade * max(round(rough / decade), 1)
        rows = []
        for r in np.arange(0.0, radii[-1], step):
            cells = [[np.interp(r, radii, curve) for curve in curves] for _, *curves in parts]
            rows.append([f"{r:g}", *(_with_range(*cell) for cell in cells)])
        units = (f" ({self.units.length})", f" in {self.units.energy}") if self.units else ("", "")
        headings = [f"r{units[0]}", *(f"{name} part{units[1]}" for name, *_ in parts)]
        return ["The best potential, with its 95% range:", Table(headings, rows)]

    def describe(self, family: Any) -> str:
        potential = family.potential
        if isinstance(potential, Layers):
            layers = zip(potential.radii, potential.values, _spin_orbit(potential), strict=True)
            return ", ".join(f"{q:.4g}{spin} to r = {radius:.4g}" for radius, q, spin in layers)
        if self.space.parametric:
            return super().describe(family)
        quoted = [name for name in self._quoted() if name in DERIVED[:4]]
        return ", ".join(f"{name} = {family.derived[name].value:.4g}" for name in quoted)

    def correlations(self) -> list[str]:
        return super().correlations() if self.space.parametric else []

    # What the numbers rest on.

    def conditions(self) -> list[str]:
        sources = [f"Read {one.source}" for one in self.solution.data if one.source]
        searched = f"The search was among {self.space.description}."
        return [*sources, searched, *self._evidence(), *self._physics()]

    def _evidence(self) -> list[str]:
        rows = self.solution.evidence
        lines = [f"Number of {rows[0].counts}:"] if rows else []
        for row in rows:
            size = getattr(row, row.counts)
            chosen = size == getattr(self.space, row.counts, None)
            note = "chosen" if chosen else "enough" if row.sufficient else "too few"
            lines.append(f"  {size}: {' '.join(self._fit_of(row))}, {row.verdict}; {note}")
        return lines

    def _physics(self) -> list[str]:
        """One line for all collisions that are treated alike."""
        groups: dict[str, list[Collision]] = {}
        for collision in self.collisions:
            groups.setdefault(self._treatment(collision), []).append(collision)
        lines = [
            f"{first}{f' and {len(more)} more' * bool(more)}: {treatment}."
            for treatment, (first, *more) in groups.items()
        ]
        if scale := self._radius_scale():
            lines.append(f"Radii are reduced radii times {scale:.4g}.")
        if self.units == NUCLEAR and self._quoted():
            lines.append("Volume integrals J are for each pair of nucleons.")
        if len(self.collisions) > 1 and self._quoted():
            lines.append(f"Derived values are those of {self.collisions[0]}.")
        remarks = lines[len(groups) :]
        return lines[: len(groups)] + [" ".join(remarks)] * bool(remarks)

    def _treatment(self, collision: Collision) -> str:
        parts = [f"{'' if collision.relativistic else 'non-'}relativistic kinematics"]
        if collision.eta:
            radius = charge_radius(tail := self.space.tail_for(collision), collision)
            given = any(isinstance(t, Coulomb) and t.radius is not None for t in tail)
            reduced = f"{radius / collision.radius_scale:.3g}"
            if not radius:
                parts.append("a point charge")
            elif collision.units != NUCLEAR:
                parts.append(f"Coulomb radius {radius:.4g} {collision.units.length}")
            elif given or len({(one.A, one.projectile_A) for one in self.collisions}) == 1:
                source = "" if given else "by convention, "
                parts.append(f"Coulomb radius {radius:.4g} fm ({source}reduced {reduced})")
            else:
                parts.append(f"reduced Coulomb radius {reduced} fm (by convention)")
        if collision.exchange:
            parts.append(
                f"identical particles of spin {Fraction(collision.spin or 0)}, with exchange"
            )
        elif (collision.projectile_A, collision.projectile_Z) == (collision.A, collision.Z):
            parts.append("taken as distinguishable, without exchange")
        if self.space.has_spin_orbit:
            parts.append(f"spin-orbit force on spin {Fraction(collision.spin or 0)}")
        return "; ".join(parts)


def is_determined(estimate: Any) -> bool:
    low, high = sorted(np.divide([estimate.low, estimate.high], estimate.value or np.nan))
    return bool(low >= 1 / _DETERMINED and high <= _DETERMINED)


def _with_range(best: float, low: float, high: float) -> str:
    return f"{rounded(best, (high - low) / 2)[0]} ({span(low, high)})"


def _twin(name: str, scale: float) -> tuple[str, float] | None:
    """The reduced name of a radius or the full name of a reduced one, and the factor to it."""
    for reduced, full in REDUCED_RADII.items():
        if name in (full, reduced):
            return (reduced, 1 / scale) if name == full else (full, scale)
    return None


def _spin_orbit(layers: Any) -> list[str]:
    """What to print after each layer's central value."""
    values = getattr(layers, "spin_orbit", None)
    if values is None:
        return [""] * len(layers.radii)
    return [f" with spin-orbit {value:.6g}" for value in values]

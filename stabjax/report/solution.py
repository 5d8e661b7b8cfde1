"""The details of a solution: first the answer, then the parameters, then what the numbers mean."""

from typing import Any

import numpy as np

from stabjax.base.page import (
    PLUS_MINUS,
    Section,
    Table,
    counted,
    percent,
    rounded,
    span,
)
from stabjax.uncertainty.valley import UNDETERMINED, UNUSED
from stabjax.uncertainty.verdict import POOR_FIT, Status

COLUMNS = 4  # so many families get a column each, and the others a line
_STRONG_CORRELATION, _MOST_CORRELATIONS = 0.9, 6
_UNDETERMINED = 0.5  # fits that differ by more than this share do not determine a solution


def with_error(value: float, error: float | None, unreliable: Any = False) -> str:
    """A value rounded to its error, with a star if that is unreliable."""
    if not error:
        return f"{value:.6g}"
    if error == np.inf:
        return f"{value:.4g}{PLUS_MINUS}? *"
    return PLUS_MINUS.join(rounded(value, error)) + " *" * bool(unreliable)


class Report:
    """A problem that knows more of its solutions overrides the parts that it can say better."""

    subject, evidence = "solution", "the data"

    def __init__(self, solution: Any) -> None:
        self.solution = solution
        self.shown = solution.allowed_families[:COLUMNS]

    def sections(self) -> list[Section]:
        solution = self.solution
        warnings = [f"Warning: {warning}" for warning in solution.warnings]
        if solution.status == Status.FAILED:
            return [[self.answer(), *warnings]]
        verdict = f"Verdict: {self.verdict()}."
        return [
            [self.answer(), *self.where_known(), *warnings, self.quality(), verdict],
            [*self.values(), *self.other_families(), *self.correlations()],
            [*self.legend()],
            [*self.statistics()],
            [*solution.posterior.lines()] if solution.posterior else [],
            [*self.conditions(), *solution.notes],
        ]

    # The answer.

    def answer(self) -> str:
        """One solution, several, or no good fit, and how well it is known."""
        solution, subject = self.solution, self.subject
        size, count = percent(solution.uncertainty), len(solution.allowed_families)
        if solution.status == Status.FAILED:
            return "The inversion failed, since the data was refused."
        if POOR_FIT in solution.caveats:
            return "No good fit was found, so the values below may all be wrong."
        if solution.caveats:
            return "The best fit presses on a bound, so the values below may all be wrong."
        if solution.status == Status.EXHAUSTED:
            return (
                "The search did not settle; allow more rounds or starts. Fits as good as the best "
                f"so far differ from it by up to {size}."
            )
        if solution.noise is None:
            return f"There are too few data to tell how well they determine the {subject}."
        if count > 1:
            return f"{count} separate {subject}s fit {self.evidence}, and differ by up to {size}."
        if solution.uncertainty > _UNDETERMINED:
            return (
                f"The {subject} is not determined: one broad family fits {self.evidence}, and "
                f"differs from the best fit by up to {size}."
            )
        answer = f"One {subject} fits {self.evidence}, and it is determined to {size}"
        if solution.status == Status.STABLE and not solution.settings.paper_rule:
            answer += f": stable, at a tolerance of {100 * solution.settings.tolerance:.4g}%"
        return answer + "."

    def where_known(self) -> list[str]:
        return []

    def quality(self) -> str:
        solution, parts = self.solution, []
        if solution.chi2 is not None:
            degrees = counted(max(solution.freedom, 0), "degree")
            parts.append(f"chi2 {solution.chi2:.4g} for {degrees} of freedom")
        if solution.noise and solution.noise.source == "residuals":
            parts.append(f"noise {solution.noise.level:.2g}, estimated from the residuals")
        parts.append(f"misfit {solution.misfit:.2g}")
        parts.append(f"index {solution.index:.2g} after {counted(solution.rounds, 'round')}")
        return f"Fit: {'; '.join(parts)}."

    def verdict(self) -> str:
        """The status, and the rule that gave it."""
        solution, tolerance = self.solution, self.solution.settings.tolerance
        limit = f"the tolerance of {100 * tolerance:.4g}%"
        if solution.settings.paper_rule:
            reason = ", by the paper's rule, which looks at the index alone"
        elif solution.status == Status.STABLE:
            reason = f", within {limit}"
        elif solution.status == Status.EXHAUSTED or solution.caveats or solution.noise is None:
            reason = ""
        elif solution.uncertainty > tolerance:
            reason = f", since {percent(solution.uncertainty)} is over {limit}"
        elif solution.index > tolerance:
            reason = f", since the index is over {limit}"
        else:
            reason = self.other_reason()
        return solution.verdict + reason

    def other_reason(self) -> str:
        return ""

    # The values.

    def values(self) -> Section:
        return [self.table(self.parameter_rows())]

    def table(self, rows: list[list[str]]) -> Table:
        """Each row has a label, a cell for each family that is shown, and a range."""
        headings = ["best fit"]
        if len(self.shown) > 1:
            headings = [f"family {place + 1}" for place in range(len(self.shown))]
            fits = [self._fit_of(family) for family in self.shown]
            rows = [[fits[0][0], *(size for _, size in fits), ""], *rows]
        if self.solution.ranges is None:
            return Table(["", *headings], [row[:-1] for row in rows])
        return Table(["", *headings, "95% range"], rows)

    def parameter_rows(self) -> list[list[str]]:
        rows, ranges = [], self.solution.ranges
        for name in self.solution.parameters:
            cells = [self.cell(family, name) for family in self.shown]
            if set(cells) != {UNUSED}:
                rows.append([self.label(name), *cells, span(*ranges[name]) if ranges else ""])
        return rows

    def label(self, name: str) -> str:
        return name

    @staticmethod
    def cell(family: Any, name: str, factor: float = 1.0) -> str:
        doubt, errors = family.unreliable.get(name), family.errors
        if doubt == UNUSED:
            return UNUSED
        if doubt == UNDETERMINED:
            return f"{factor * family.parameters[name]:.3g}, {UNDETERMINED} *"
        return with_error(factor * family.parameters[name], errors and factor * errors[name], doubt)

    @staticmethod
    def _fit_of(family: Any) -> tuple[str, str]:
        if family.chi2 is None:
            return "misfit", f"{family.misfit:.2g}"
        return "chi2", f"{family.chi2:.4g}"

    def other_families(self) -> list[str]:
        families, lines = self.solution.allowed_families, []
        for number, family in enumerate(families[COLUMNS:], COLUMNS + 1):
            bound = f" ({', '.join(family.at_bound)} at a bound)" if family.at_bound else ""
            fit = " ".join(self._fit_of(family))
            lines.append(f"  family {number}, {fit}: {self.describe(family)}{bound}")
        return lines

    def describe(self, family: Any) -> str:
        return ", ".join(f"{name} = {value:.4g}" for name, value in family.parameters.items())

    def correlations(self) -> list[str]:
        matrix, names = self.solution.correlations, list(self.solution.parameters)
        if matrix is None:
            return []
        strong = np.argwhere(np.triu(np.abs(matrix), 1) >= _STRONG_CORRELATION).tolist()
        strong.sort(key=lambda pair: -abs(matrix[tuple(pair)]))
        pairs = [
            f"{names[m]} and {names[n]} {matrix[m, n]:+.{2 + (abs(matrix[m, n]) > 0.99)}f}"
            for m, n in strong[:_MOST_CORRELATIONS]
        ]
        pairs += [f"and {len(strong) - len(pairs)} more"] * (len(strong) > len(pairs))
        whose = " in family 1" * (len(self.shown) > 1)
        return [f"Strong correlations{whose}: {', '.join(pairs)}."] if pairs else []

    # What the numbers mean.

    def legend(self) -> list[str]:
        noise, lines = self.solution.noise, []
        if noise is None:
            return []
        if self.solution.errors is not None:
            scaled = noise.source == "errors" and noise.level >= 1.005
            lines.append(
                "± is one standard error (68%), with the other parameters refitted"
                + f", and scaled by sqrt(chi2 / freedom) = {noise.level:.3g}" * scaled
                + "."
            )
        width = noise.allowance**0.5 / noise.level if noise.level > 0 else 0.0
        joint = " for all parameters at once" * (len(self.solution.parameters) > 1)
        lines.append(
            "Ranges and percentages span all that fits within the noise: "
            f"95%{joint}, or {width:.1f} standard errors each way."
        )
        if doubts := self.doubts():
            lines.append(f"* Unreliable error; quote the range. {doubts}.")
        return lines

    def doubts(self) -> str:
        """The parameters that have a star, gathered by the reason."""
        names: dict[str, dict[str, None]] = {}
        for family in self.shown:
            for name, reason in self.starred(family).items():
                names.setdefault(reason, {})[name] = None
        names.pop(UNUSED, None)
        return ". ".join(f"{why.capitalize()}: {', '.join(which)}" for why, which in names.items())

    def starred(self, family: Any) -> dict[str, str]:
        return family.unreliable

    def statistics(self) -> list[str]:
        return []

    def conditions(self) -> list[str]:
        return []

"""The short report: the answer, the values, any warnings, and what they rest on.

It uses no word that needs the manual. `details()` gives all that it leaves out.
"""

import contextlib
import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from stabjax.analysis.chain import by_collision
from stabjax.base.checks import InputError
from stabjax.base.page import Section, Table, counted, rounded, span
from stabjax.inversion.data.base import MANY, Data, assumptions
from stabjax.inversion.posterior import Posterior
from stabjax.inversion.result import Result
from stabjax.report.global_fit import GlobalReport
from stabjax.report.knowledge import known_radii, stated_quality
from stabjax.report.result import PotentialReport, is_determined
from stabjax.report.solution import COLUMNS, Report, with_error
from stabjax.scattering.collision import NUCLEAR
from stabjax.scattering.potentials.layers import Layers
from stabjax.uncertainty.valley import REDUCED, UNDETERMINED, UNUSED
from stabjax.uncertainty.verdict import POOR_FIT, Status

# The command's note on the box that it chose begins so, and goes on in the next line.
BOX_NOTE = "The box was chosen from systematics. To change it, edit and add:"

_MOST_CELLS = 30  # of the table of values; families beyond those are left to the details
_MOST_SETS = 3  # that get a line each
_EXACT = 1e-7  # an error below this share of its value is rounding, and is not printed
# What a reader says of every file, and which only the details repeat.
_ROUTINE = re.compile(
    r'; (?:ERR-ANALYS: ".*?"(?=; |$)|columns (?![^;]*assumed)[^;]*|systematic and other [^;]*'
    r"|errors from the file(?=;|$))"
)


def short_report(report: Report) -> list[Section]:
    solution = report.solution
    warnings: Section = [f"Warning: {warning}" for warning in dict.fromkeys(solution.warnings)]
    if solution.status == Status.FAILED:
        return [[report.answer(), *warnings]]
    if isinstance(report, GlobalReport):
        known, values = (
            [report.scope(), *report.misses(), *report.knowledge()],
            report.coefficients(),
        )
        basis = [*stated_quality(solution), *_choices(solution)]
    elif isinstance(report, PotentialReport):
        known, values = _what_is_known(report), _potential(report)
        basis = [*_sources(solution.data), *stated_quality(solution), *_choices(solution)]
    else:
        known, values, basis = [], _parameters(report), [*stated_quality(solution)]
    return [
        [report.answer(), *known],
        [*values, *_legend(values)],
        warnings,
        _posterior(solution.posterior, report),
        [*basis, _search(report), *_notes(solution.notes)],
        ["For more, call details() or pass --details."],
    ]


def _posterior(posterior: Posterior | None, report: Report) -> Section:
    lines: Section = [*posterior.lines()] if posterior else []
    return lines[:2] if isinstance(report, GlobalReport) else lines  # whose errors are those above


def _what_is_known(report: PotentialReport) -> Section:
    """Where an optical potential's volume is open, only its value at some radii can be quoted."""
    result, lines = report.solution, report.determined()
    if POOR_FIT in result.caveats:
        return []
    if not result.space.parametric or (lines and not is_determined(result.derived["Jv"])):
        lines += known_radii(result)
    if lines and report.collisions[1:]:
        lines.append(f"Those are of {report.collisions[0]}.")
    return [*lines]


# The values.


def _cell(family: Any, name: str) -> str:
    """A value with its error, or with its range where the error would mislead."""
    value, doubt = family.parameters[name], family.unreliable.get(name)
    if doubt == UNUSED:
        return doubt
    if doubt and doubt != REDUCED and (ends := family.ranges[name])[1] > ends[0]:
        return f"{rounded(value, (ends[1] - ends[0]) / 2)[0]} ({span(*ends)})"
    if doubt == UNDETERMINED:
        return f"{value:.3g}, {doubt}"
    error = family.errors and family.errors[name]
    return f"{value:#.5g}" if not error or error < _EXACT * abs(value) else with_error(value, error)


def _parameters(report: Report) -> Section:
    names, families = [*report.solution.parameters], report.solution.allowed_families
    shown = families[: np.clip(_MOST_CELLS // len(names), 1, COLUMNS)]
    headings = [f"family {n}" for n in range(1, len(shown) + 1)] if families[1:] else ["best fit"]
    rows = [[report.label(name), *(_cell(one, name) for one in shown)] for name in names]
    if report.solution.errors is None and (ranges := report.solution.ranges):  # as in format 1
        rows = [
            [*row[:1], f"{row[1]} ({span(*ranges[n])})", *row[2:]]
            for n, row in zip(names, rows, strict=True)
        ]
    return [Table(["", *headings], [row for row in rows if set(row[1:]) != {UNUSED}])]


def _potential(report: PotentialReport) -> Section:
    result = report.solution
    if isinstance(result.potential, Layers):
        section = _layers(report)
    else:
        section = _parameters(report) if result.space.parametric else report.curve()
    with contextlib.suppress(InputError):  # a loaded result may lack its model
        section += _chain(result)
    if count := len(result.families) - len(result.allowed_families):
        which = "One more family fits" if count == 1 else f"{count} more families fit"
        section.append(
            f"{which} the data, and only the prior excludes {'them' if count > 1 else 'it'}."
        )
    return section


def _layers(report: PotentialReport) -> Section:
    """Those that the best fit needs, numbered from the centre, and any rivals in a line each."""
    result, (best, *others) = report.solution, report.solution.allowed_families
    words = {"r": "outer radius", "q": "U" if result.units else "q"}
    words |= {"w": "absorption", "so": "spin-orbit"}
    kinds = [kind for kind in words if f"{kind}1" in best.parameters]
    headings = [report.label(f"{kind}1").replace(f"{kind}1", words[kind]) for kind in kinds]
    needed = [n for n in range(1, result.space.layers + 1) if best.parameters[f"r{n}"] > 0]
    rows = [
        [str(number), *(_cell(best, f"{kind}{n}") for kind in kinds)]
        for number, n in enumerate(needed, 1)
    ]
    section: Section = [Table(["layer", *headings], rows) if rows else "  The potential is 0."]
    if spare := result.space.layers - len(needed):
        more = "One more layer was" if spare == 1 else f"{spare} more layers were"
        section.append(f"  {more} allowed, and not needed.")
    return section + [
        f"  Family {number}: {report.describe(family)}"
        for number, family in enumerate(others[: COLUMNS - 1], 2)
    ]


def _chain(result: Result) -> Section:
    potentials = by_collision(result)
    if not potentials:
        return []
    names = [*next(iter(potentials.values()))]
    headings = [f"{name} ({'MeV' if name[0] in 'VW' else 'fm'})" for name in names]
    rows = [
        [str(collision), *(with_error(*values[name]) for name in names)]
        for collision, values in potentials.items()
    ]
    return ["The best fit gives these Woods-Saxon potentials:", Table(["", *headings], rows)]


def _legend(values: Section) -> Section:
    cells = [c for one in values if isinstance(one, Table) for row in one.rows for c in row[1:]]
    meanings = {"±": "± is one standard error.", "(": "Brackets hold 95% ranges."}
    said = [text for sign, text in meanings.items() if any(sign in cell for cell in cells)]
    return [" ".join(said)] if said else []


# What the values rest on.


def _sources(data: Sequence[Data]) -> Section:
    lines: Section = [_source(one) for one in data[:_MOST_SETS] if one.source]
    if rest := [one for one in data[_MOST_SETS:] if one.source]:
        assumed = "".join(f"; {fact}" for fact in assumptions(rest))
        lines.append(f"And {counted(len(rest), 'more data set')}{assumed}.")
    return lines


def _source(data: Data) -> str:
    place, colon, facts = data.source.partition(": ")
    return f"Read {os.path.basename(place)}{colon}{_ROUTINE.sub('', facts)}."


def _choices(result: Result) -> Section:
    lines: Section = []
    scales = [f"{scale:.3g}" for scale in dict.fromkeys(result.normalization) if scale is not None]
    if scales and len(result.data) < MANY:
        lines.append(f"The data's scale was fitted: {', '.join(scales)} times the prediction.")
    if result.prior:
        lines.append(f"The prior is {result.prior.origin}.")
    if result.evidence:
        kind = result.evidence[0].counts
        tried = ", ".join(str(getattr(row, kind)) for row in result.evidence)
        lines.append(
            f"Numbers of {kind} that were tried: {tried}. The fewest that fit were chosen."
        )
    return lines


def _search(report: Report) -> str:
    """No measured optical potential is known to the tolerance, so its status would say nothing."""
    solution = report.solution
    text = f"Stability Index {solution.index:.2g} after {counted(solution.rounds, 'round')}"
    if isinstance(report, PotentialReport):
        text += f" among {solution.space.description}"
    is_optical = getattr(solution, "units", None) == NUCLEAR and solution.space.absorbs
    is_said = solution.status == Status.STABLE or (is_optical and not solution.caveats)
    return (
        text + "."
        if is_said and not solution.settings.paper_rule
        else f"{text}: {report.verdict()}."
    )


def _notes(notes: Sequence[str]) -> list[str]:
    box = notes.index(BOX_NOTE) if BOX_NOTE in notes else len(notes)
    return [*notes[:box], *notes[box + 2 :]]

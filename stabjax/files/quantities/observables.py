"""From a sheet to the data sets of each observable.

An observable has two steps, which `BY_OBSERVABLE` lists. The first prepares the whole sheet, for
what must be settled on all energies at once. The second builds the data sets of one energy.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stabjax.base.checks import MAX_L
from stabjax.base.page import counted
from stabjax.files import units
from stabjax.files.headings import lowest_wave
from stabjax.files.options import Level, ReadOptions
from stabjax.files.quantities.angles import in_centre_of_mass, in_degrees, stated_unit
from stabjax.files.quantities.errors import completed, in_unit_of, with_errors
from stabjax.files.quantities.kinematics import AtEnergy
from stabjax.files.quantities.plausibility import (
    UNIT_CURE,
    with_checked_integral,
    with_checked_ratios,
    with_checked_unit,
)
from stabjax.files.sheet import Sheet
from stabjax.inversion.data import AnalyzingPowers, IntegralCrossSection
from stabjax.inversion.data.base import Data
from stabjax.inversion.data.measured import CrossSections
from stabjax.inversion.data.shifts import PhaseShifts, SMatrix
from stabjax.scattering.collision import Collision

# Differential cross sections, in the centre of mass.

_RATIOS = (units.RATIO, units.MOTT)


def _prepare_cross_sections(sheet: Sheet, options: ReadOptions) -> Sheet:
    sheet = in_degrees(sheet, options.degrees)
    positive = sheet["cross_section"] > 0
    sheet = sheet.keeping("cross_section", positive, "the cross section", "positive")
    values, unit = sheet["cross_section"], _unit_of_cross_sections(sheet, options)
    sizes = units.MILLIBARNS if unit in units.MILLIBARNS else {}
    sheet = in_unit_of(sheet.having("cross_section", values, unit=unit), values, unit, sizes)
    return completed(sheet, values, sheet["angle"], options.add_error.general, relative=True)


def _build_cross_sections(part: AtEnergy, options: ReadOptions) -> list[CrossSections]:
    found = in_centre_of_mass(part, "cross_section", options)
    sheet, collision = found.sheet, part.collision
    unit = sheet.heading("cross_section").unit
    scale, unit_note = _scale(sheet, collision)
    stated = sheet.normalization_error
    if stated and stated < 1 and not (sheet["error"].all() or options.add_error.general):
        # Without errors of the points to weigh it against, only an error model can use it.
        sheet = replace(sheet, normalization_error=None, systematic_error=stated)
    normalization, notes = _normalization(sheet, options)
    if collision and normalization != math.inf and unit in (None, *_RATIOS):
        check = with_checked_ratios if unit else with_checked_unit
        sheet = check(sheet, collision, found.angles)
    scales = scale * found.solid_angles
    data = CrossSections(
        found.angles,
        sheet["cross_section"] * scales,
        part.k,
        collision=collision,
        ratio=unit in _RATIOS,
        normalization_error=normalization,
        systematic_error=sheet.systematic_error,
        resolution=found.resolution,
        source=sheet.noting(*notes).report(
            found.extent("cross section", part), unit_note, found.frame
        ),
    )
    return [with_errors(data, sheet, options.add_error.general, scales)]


def _unit_of_cross_sections(sheet: Sheet, options: ReadOptions) -> str | None:
    heading = sheet.heading("cross_section")
    if options.unit and (heading.unit not in units.KNOWN or heading.doubtful):
        return options.unit
    known = [*units.MILLIBARNS, units.LENGTH_SQUARED, units.ARBITRARY, *_RATIOS]
    unit = sheet.unit("cross_section", known, UNIT_CURE)
    if options.unit not in (None, unit) and (options.unit, unit) != _RATIOS:
        message = f"{heading.text} is in {unit}, but --unit is {options.unit}; correct one of them."
        raise sheet.problem(message, sheet.header_line)
    if unit is None and "error" in sheet and sheet.heading("error").unit in units.MILLIBARNS:
        return sheet.heading("error").unit
    return unit


def _scale(sheet: Sheet, collision: Collision | None) -> tuple[float, str]:
    """The factor from the unit of the file to that of the data set, and words for the report."""
    own = collision.units.cross_section if collision else units.LENGTH_SQUARED
    unit = sheet.heading("cross_section").unit
    if unit is None:
        _refuse_other_units(sheet, own)
        return 1.0, f"{own} (assumed)"
    if unit in (own, units.ARBITRARY):
        return 1.0, own if unit == own else "arbitrary units"
    if unit in _RATIOS:
        return 1.0, _reference(sheet, unit, collision)
    if unit in units.MILLIBARNS and collision:
        return units.MILLIBARNS[unit] / units.MILLIBARNS[own], f"{unit}, converted to {own}"
    needs = "--k, not a collision" if collision else "--projectile, --target and --energy, not --k"
    raise sheet.problem(f"cross sections in {unit} need {needs}.")


def _reference(sheet: Sheet, unit: str, collision: Collision | None) -> str:
    if not (collision and collision.eta):
        raise sheet.problem("a ratio to Rutherford needs a charged --projectile and --target.")
    if not collision.exchange:
        if unit == units.MOTT:
            raise sheet.problem(
                "a ratio to Mott's cross section is for identical particles of known spin; pass "
                "--spin, and leave out --distinguishable."
            )
        return "ratio to Rutherford"
    if unit == units.MOTT:
        return unit
    return "ratio to Mott (assumed: the file says Rutherford, but the particles are identical)"


def _normalization(sheet: Sheet, options: ReadOptions) -> tuple[float | None, list[str]]:
    stated = sheet.normalization_error
    if stated == math.inf or sheet.heading("cross_section").unit == units.ARBITRARY:
        alone = ", so one point says nothing of the potential" * (len(sheet.lines) == 1)
        return math.inf, ["the normalisation is free" + alone]
    share = options.normalization_error or stated
    return share, [f"normalisation fitted to {100 * share:g}%"] if share else []


def _refuse_other_units(sheet: Sheet, default: str) -> None:
    named = {*units.MILLIBARNS, units.RATIO, units.ARBITRARY}
    if others := units.mentioned(sheet.remarks) & named - {default}:
        message = f"the header gives no unit, and a comment or title speaks of {min(others)}"
        raise sheet.problem(f"{message}; {UNIT_CURE}.")


# Analysing powers A_y, in the Madison convention.

_AY = "analyzing_power"
_LARGEST_AY = 1.5  # a measured value may pass 1 by some errors, but many past this are per cent
_SLACK = 0.1  # past 1, for a value without an error


def _prepare_analyzing_powers(sheet: Sheet, options: ReadOptions) -> Sheet:
    sheet = in_degrees(sheet, options.degrees)
    values = sheet[_AY]
    unit = sheet.unit(_AY, [units.PERCENT, units.IT11], "correct the heading")
    sheet = in_unit_of(sheet, values, unit, {})
    if unit is None and np.mean(abs(values) > _LARGEST_AY) > 1 / 3 and abs(values).max() < 150:
        unit = units.PERCENT
        sheet = sheet.noting(f"per cent (assumed, as the values reach {abs(values).max():g})")
    if unit == units.PERCENT:
        for role in {_AY, "error", "least_error"} & sheet.columns.keys():
            sheet = sheet.having(role, sheet[role] / 100)
        sheet = sheet.noting("converted from per cent")
    sheet = completed(sheet, sheet[_AY], sheet["angle"], _added_to_ay(options), relative=False)
    possible = abs(sheet[_AY]) <= 1 + np.maximum(3 * sheet["error"], _SLACK)
    return sheet.keeping(_AY, possible, "the analysing power", "from -1 to 1")


def _added_to_ay(options: ReadOptions) -> Level | None:
    return options.add_error.analyzing_power or options.add_error.general


def _obstacle_to_ay(collision: Collision) -> str | None:
    if collision.spin not in (0.5, 1):
        state = "is not known (--spin)" if collision.spin is None else f"is {collision.spin:g}"
        return (
            "an analysing power is computed for a projectile of spin 1/2 or 1, and that of "
            f"{collision.projectile} {state}"
        )
    if collision.identical:
        return "identical particles are computed without a spin-orbit force"
    return None


def _build_analyzing_powers(part: AtEnergy, options: ReadOptions) -> list[AnalyzingPowers]:
    sheet, collision = part.sheet, part.collision
    if collision is None:
        raise sheet.problem("analysing powers need --projectile, --target and --energy, not --k.")
    spin, is_tensor = collision.spin, sheet.heading(_AY).unit == units.IT11
    if obstacle := _obstacle_to_ay(collision):
        if options.fit_only or spin == 0 or (is_tensor and spin is None):
            raise sheet.nothing_left(obstacle + ".")
        part = replace(part, sheet=sheet.noting(f"note: these cannot be fitted, since {obstacle}"))
    found = in_centre_of_mass(part, _AY, options)
    sheet, scale, convention = found.sheet, 1.0, "A_y in the Madison convention"
    if is_tensor and spin:
        scale = math.sqrt(2 * (spin + 1) / (3 * spin))
        convention = f"iT11, converted to A_y by a factor of {scale:.4f}"
    source = sheet.report(found.extent("analysing power", part), convention, found.frame)
    data = AnalyzingPowers(
        found.angles,
        sheet[_AY] * scale,
        collision,
        # Only for the check of how far a value passes 1; `with_errors` sets the real ones.
        error=np.where(sheet["error"] > 0, sheet["error"] * scale, _SLACK / 3),
        normalization_error=sheet.normalization_error if sheet["error"].all() else None,
        systematic_error=sheet.systematic_error,
        resolution=found.resolution,
        source=source,
    )
    return [with_errors(data, sheet, _added_to_ay(options), scale)]


# Reaction, total and angle-integrated elastic cross sections.

INTEGRALS = ("reaction", "total", "elastic")


def _kind_of_integral(sheet: Sheet) -> str:
    return next(kind for kind in INTEGRALS if kind in sheet)


def _prepare_integrals(sheet: Sheet, options: ReadOptions) -> Sheet:
    kind = _kind_of_integral(sheet)
    sheet = sheet.keeping(kind, sheet[kind] > 0, f"the {kind} cross section", "positive")
    # An area is spelt as it is for each steradian.
    unit = sheet.unit(kind, units.MILLIBARNS, "correct the heading") or options.unit
    if options.unit not in (None, unit) or unit not in (None, *units.MILLIBARNS):
        message = f"--unit {options.unit} does not suit {sheet.heading(kind).text}; leave it out."
        raise sheet.problem(message, sheet.header_line)
    if unit is None and "error" in sheet and sheet.heading("error").unit in units.MILLIBARNS:
        unit = sheet.heading("error").unit
    values = sheet[kind]
    sheet = in_unit_of(sheet.having(kind, values, unit=unit), values, unit, units.MILLIBARNS)
    return completed(sheet, values, np.zeros(len(values)), options.add_error.general, relative=True)


def _build_integrals(part: AtEnergy, options: ReadOptions) -> list[IntegralCrossSection]:
    """One data set for each row, since an energy may have been measured twice."""
    sheet, collision, kind = part.sheet, part.collision, _kind_of_integral(part.sheet)
    if collision is None:
        raise sheet.problem(f"a {kind} cross section needs --projectile and --target, not --k.")
    own, unit = collision.units.cross_section, sheet.heading(kind).unit
    if unit is None and units.mentioned(sheet.remarks) & units.MILLIBARNS.keys() - {own}:
        message = "the header gives no unit, and a comment or title names one; pass --unit."
        raise sheet.problem(message)
    if unit is None:
        sheet = with_checked_integral(sheet, kind, collision)
    scale = units.MILLIBARNS[unit or own] / units.MILLIBARNS[own]
    note = own if unit == own else f"{unit}, converted to {own}" if unit else f"{own} (assumed)"
    source = sheet.report(f"1 {kind} cross section, {part}", note.replace("/sr", ""))
    shared: dict[str, Any] = {
        "kind": kind,
        "source": source,
        "systematic_error": sheet.systematic_error,
    }
    return [
        with_errors(
            IntegralCrossSection(value * scale, collision, **shared),
            sheet.rows(np.array([row])),
            options.add_error.general,
            scale,
        )
        for row, value in enumerate(sheet[kind])
    ]


# Phase shifts and S-matrix elements.

# Radians that were wrapped, or moved by a half turn, stay below this.
_LARGEST_UNLABELLED = 2 * np.pi


def _prepare_waves(sheet: Sheet, options: ReadOptions) -> Sheet:
    """Settle the unit on the whole file, since the shifts at one energy may all be small."""
    if flags := options.of_cross_sections():
        raise sheet.problem(f"{flags[0]} is for cross sections, but the table is by partial wave.")
    if "delta" not in sheet:
        if options.degrees is not None:
            raise sheet.problem("an S-matrix has no unit; leave out --degrees and --radians.")
        return sheet

    parts = [role for role in ("delta", "delta_im") if role in sheet]
    unit = stated_unit(sheet, parts, options.degrees)
    if unit is None and "error" in sheet and sheet.heading("error").unit == "degrees":
        unit = "degrees"
    if unit is None:
        for role in parts:
            sheet.require(
                abs(sheet[role]) <= _LARGEST_UNLABELLED,
                role + " is {:g}, which looks like degrees; pass --degrees, or --radians if it is "
                "not.",
                sheet[role],
            )
        if units.mentioned(sheet.remarks) & units.RADIANS.keys() == {"degrees"}:
            raise sheet.problem(
                "a comment or title speaks of degrees, but the header gives no unit; pass "
                "--degrees, or --radians if the shifts are not."
            )
        unit, note = "radians", "radians (assumed)"
    else:
        note = unit if unit == "radians" else f"{unit}, converted to radians"
    return replace(sheet.having("delta", sheet["delta"], unit=unit), notes=(note, *sheet.notes))


def _build_waves(part: AtEnergy, options: ReadOptions) -> list[PhaseShifts | SMatrix]:
    sheet = _one_row_a_wave(_with_waves(part))
    kind: type[PhaseShifts | SMatrix]
    if "delta" in sheet:
        unit = sheet.heading("delta").unit or "radians"
        values, scale = sheet["delta"], units.RADIANS[unit]
        kind, name = PhaseShifts, "phase shift"
        if "delta_im" in sheet:
            values, name = values + 1j * sheet["delta_im"], "complex phase shift"
        sheet = in_unit_of(sheet, values, unit, units.RADIANS)
    else:
        values, scale = sheet["s_re"] + 1j * sheet["s_im"], 1.0
        kind, name = SMatrix, "S-matrix element"
        sheet = in_unit_of(sheet, values, None, {})
    if not values.any():
        raise sheet.nothing_left(f"the {name}s for {part} are all zero, so nothing scatters.")

    sheet = completed(sheet, values, sheet["l"], options.add_error.general, relative=False)
    l, j = sheet["l"].astype(int), (sheet["j"] if "j" in sheet.columns else None)
    lacking = l[-1] - l[0] + 1 - len(set(l))
    waves = f"l = {l[0]} to {l[-1]}" + (f" ({lacking} left out)" if lacking else "")
    waves += "" if j is None else ", by j"
    source = sheet.report(f"{counted(len(l), name)}, {waves}, {part}")
    data = kind(values * scale, part.k, l=l, j=j, collision=part.collision, source=source)
    return [with_errors(data, sheet, options.add_error.general, scale)]


def _with_waves(part: AtEnergy) -> Sheet:
    """Rows count l from 0, unless something speaks against that."""
    sheet, lowest = part.sheet, lowest_wave(part.sheet.remarks)
    if "l" in sheet:
        return sheet
    is_alone = len(sheet.lines) == 1 and ("energy" in sheet or "k" in sheet)
    skips = part.collision and part.collision.exchange == 1 and len(sheet.lines) > 1
    if lowest or skips or (is_alone and lowest is None):
        raise sheet.problem(
            "the table does not say which wave each row is of; add a column l, or name the wave "
            "with --columns, as in energy,delta2,error2 for d waves.",
            sheet.header_line,
        )
    sheet = sheet.having("l", np.arange(len(sheet.lines), dtype=float))
    return sheet.noting("l counts the rows from 0 (assumed)")


def _one_row_a_wave(sheet: Sheet) -> Sheet:
    """Sorted by l and j. A row that a code repeats for each j counts once."""
    l = sheet["l"]
    sheet.require((l >= 0) & (l % 1 == 0), "l is {:g}, but must be whole and not negative.", l)
    sheet.require(l <= MAX_L, f"l is {{:g}}; the limit is {MAX_L:,}.", l)

    if "j" in sheet:
        spinless = replace(sheet, columns={r: c for r, c in sheet.columns.items() if r != "j"})
        firsts, agree = _repeats(spinless, ["l"])
        if (sheet["j"] == l).all() or (agree.all() and len(firsts) < len(l)):
            sheet = spinless.noting("the values do not depend on j")
    firsts, agree = _repeats(sheet, ["l", "j"] if "j" in sheet else ["l"])
    sheet.require(
        agree,
        "l = {:g} comes again with other values; keep one row for each wave, or tell the rows "
        "apart with a j, k or energy column.",
        l,
    )
    if repeats := len(l) - len(firsts):
        sheet = sheet.noting(f"{counted(repeats, 'repeated row')} counted once")
    return sheet.rows(firsts)


def _repeats(sheet: Sheet, roles: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each wave, and whether each row agrees with the first of its wave."""
    keys = np.stack([sheet[role] for role in roles], axis=1)
    _, firsts, wave = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    table = np.nan_to_num([column.values for column in sheet.columns.values()])
    return firsts, (table == table[:, firsts[wave.ravel()]]).all(axis=0)


_Prepare = Callable[[Sheet, ReadOptions], Sheet]
_Build = Callable[[AtEnergy, ReadOptions], Sequence[Data]]

BY_OBSERVABLE: dict[str, tuple[_Prepare, _Build]] = {
    "cross_section": (_prepare_cross_sections, _build_cross_sections),
    "phase_shift": (_prepare_waves, _build_waves),
    "analyzing_power": (_prepare_analyzing_powers, _build_analyzing_powers),
    **dict.fromkeys(INTEGRALS, (_prepare_integrals, _build_integrals)),
}

"""From a sheet to phase shifts or S-matrix elements."""

from dataclasses import replace

import numpy as np

from stabjax.base.checks import MAX_L
from stabjax.files import remarks, units
from stabjax.files.options import Options
from stabjax.files.quantities.angles import stated_unit
from stabjax.files.quantities.energies import Part
from stabjax.files.quantities.errors import completed, in_unit_of, with_errors
from stabjax.files.sheet import Sheet
from stabjax.files.text import counted
from stabjax.inversion.data.shifts import PhaseShifts, SMatrix

# Radians that were wrapped, or moved by a half turn, stay below this.
_LARGEST_UNLABELLED = 2 * np.pi


def prepare(sheet: Sheet, options: Options) -> Sheet:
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


def build(part: Part, options: Options) -> list[PhaseShifts | SMatrix]:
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


def _with_waves(part: Part) -> Sheet:
    """Rows count l from 0, unless something speaks against that."""
    sheet, lowest = part.sheet, remarks.lowest_wave(part.sheet.remarks)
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

"""From a sheet to reaction, total or angle-integrated elastic cross sections."""

import numpy as np

from stabjax.files import units
from stabjax.files.options import Options
from stabjax.files.quantities.energies import Part
from stabjax.files.quantities.errors import completed, in_unit_of, with_errors
from stabjax.files.quantities.plausibility import with_checked_integral
from stabjax.files.sheet import Sheet
from stabjax.inversion.data import IntegralCrossSection

KINDS = ("reaction", "total", "elastic")


def _kind(sheet: Sheet) -> str:
    return next(kind for kind in KINDS if kind in sheet)


def prepare(sheet: Sheet, options: Options) -> Sheet:
    kind = _kind(sheet)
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


def build(part: Part, options: Options) -> list[IntegralCrossSection]:
    """One data set for each row, since an energy may have been measured twice."""
    sheet, collision, kind = part.sheet, part.collision, _kind(part.sheet)
    if collision is None:
        raise sheet.problem(f"a {kind} cross section needs --projectile and --target, not --k.")
    own, unit = collision.units.cross_section, sheet.heading(kind).unit
    if unit is None and units.mentioned(sheet.remarks) & units.MILLIBARNS.keys() - {own}:
        message = "the header gives no unit, and a comment or title names one; pass --unit."
        raise sheet.problem(message)
    if unit is None:
        sheet = with_checked_integral(sheet, kind, collision)
    scale = units.MILLIBARNS[unit or own] / units.MILLIBARNS[own]
    note = (
        f"{own} (assumed)"
        if unit is None
        else own
        if unit == own
        else f"{unit}, converted to {own}"
    )
    source = sheet.report(f"1 {kind} cross section, {part}", note.replace("/sr", ""))
    return [
        with_errors(
            IntegralCrossSection(value * scale, collision, kind=kind, source=source),
            sheet.rows(np.array([row])),
            options.add_error.general,
            scale,
        )
        for row, value in enumerate(sheet[kind])
    ]

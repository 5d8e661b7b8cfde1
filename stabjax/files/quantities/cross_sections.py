"""From a sheet to centre-of-mass differential cross sections."""

import math

from stabjax.files import units
from stabjax.files.options import Options
from stabjax.files.quantities.angles import in_degrees
from stabjax.files.quantities.distributions import in_centre_of_mass
from stabjax.files.quantities.energies import Part
from stabjax.files.quantities.errors import completed, in_unit_of, with_errors
from stabjax.files.quantities.plausibility import UNIT_CURE, with_checked_ratios, with_checked_unit
from stabjax.files.sheet import Sheet
from stabjax.inversion.data.measured import CrossSections
from stabjax.scattering.collision import Collision

_RATIOS = (units.RATIO, units.MOTT)


def prepare(sheet: Sheet, options: Options) -> Sheet:
    sheet = in_degrees(sheet, options.degrees)
    positive = sheet["cross_section"] > 0
    sheet = sheet.keeping("cross_section", positive, "the cross section", "positive")
    values, unit = sheet["cross_section"], _stated_unit(sheet, options)
    sheet = in_unit_of(sheet.having("cross_section", values, unit=unit), values, unit, _sizes(unit))
    return completed(sheet, values, sheet["angle"], options.add_error.general, relative=True)


def _sizes(unit: str | None) -> dict[str, float]:
    return units.MILLIBARNS if unit in units.MILLIBARNS else {}


def build(part: Part, options: Options) -> list[CrossSections]:
    found = in_centre_of_mass(part, "cross_section", options)
    sheet, collision = found.sheet, part.collision
    unit = sheet.heading("cross_section").unit
    scale, unit_note = _scale(sheet, collision)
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


def _stated_unit(sheet: Sheet, options: Options) -> str | None:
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


def _normalization(sheet: Sheet, options: Options) -> tuple[float | None, list[str]]:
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

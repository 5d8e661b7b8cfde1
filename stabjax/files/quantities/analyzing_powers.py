"""From a sheet to analysing powers A_y, in the Madison convention."""

import math
from dataclasses import replace

import numpy as np

from stabjax.files import units
from stabjax.files.options import Level, Options
from stabjax.files.quantities.angles import in_degrees
from stabjax.files.quantities.distributions import in_centre_of_mass
from stabjax.files.quantities.energies import Part
from stabjax.files.quantities.errors import completed, in_unit_of, with_errors
from stabjax.files.sheet import Sheet
from stabjax.inversion.data import AnalyzingPowers
from stabjax.scattering.collision import Collision

_ROLE = "analyzing_power"
_LARGEST = 1.5  # a measured value may pass 1 by some errors, but many past this are per cent
_SLACK = 0.1  # past 1, for a value without an error


def prepare(sheet: Sheet, options: Options) -> Sheet:
    sheet = in_degrees(sheet, options.degrees)
    values = sheet[_ROLE]
    unit = sheet.unit(_ROLE, [units.PERCENT, units.IT11], "correct the heading")
    sheet = in_unit_of(sheet, values, unit, {})
    if unit is None and np.mean(abs(values) > _LARGEST) > 1 / 3 and abs(values).max() < 150:
        unit = units.PERCENT
        sheet = sheet.noting(f"per cent (assumed, as the values reach {abs(values).max():g})")
    if unit == units.PERCENT:
        for role in {_ROLE, "error", "least_error"} & sheet.columns.keys():
            sheet = sheet.having(role, sheet[role] / 100)
        sheet = sheet.noting("converted from per cent")
    sheet = completed(sheet, sheet[_ROLE], sheet["angle"], _added(options), relative=False)
    possible = abs(sheet[_ROLE]) <= 1 + np.maximum(3 * sheet["error"], _SLACK)
    return sheet.keeping(_ROLE, possible, "the analysing power", "from -1 to 1")


def _added(options: Options) -> Level | None:
    return options.add_error.analyzing_power or options.add_error.general


def _obstacle(collision: Collision) -> str | None:
    if collision.spin not in (0.5, 1):
        state = "is not known (--spin)" if collision.spin is None else f"is {collision.spin:g}"
        return (
            "an analysing power is computed for a projectile of spin 1/2 or 1, and that of "
            f"{collision.projectile} {state}"
        )
    if collision.identical:
        return "identical particles are computed without a spin-orbit force"
    return None


def build(part: Part, options: Options) -> list[AnalyzingPowers]:
    sheet, collision = part.sheet, part.collision
    if collision is None:
        raise sheet.problem("analysing powers need --projectile, --target and --energy, not --k.")
    spin, is_tensor = collision.spin, sheet.heading(_ROLE).unit == units.IT11
    if obstacle := _obstacle(collision):
        if options.fit_only or spin == 0 or (is_tensor and spin is None):
            raise sheet.nothing_left(obstacle + ".")
        part = replace(part, sheet=sheet.noting(f"note: these cannot be fitted, since {obstacle}"))
    found = in_centre_of_mass(part, _ROLE, options)
    sheet, scale, convention = found.sheet, 1.0, "A_y in the Madison convention"
    if is_tensor and spin:
        scale = math.sqrt(2 * (spin + 1) / (3 * spin))
        convention = f"iT11, converted to A_y by a factor of {scale:.4f}"
    source = sheet.report(found.extent("analysing power", part), convention, found.frame)
    data = AnalyzingPowers(
        found.angles,
        sheet[_ROLE] * scale,
        collision,
        # Only for the check of how far a value passes 1; `with_errors` sets the real ones.
        error=np.where(sheet["error"] > 0, sheet["error"] * scale, _SLACK / 3),
        normalization_error=sheet.normalization_error if sheet["error"].all() else None,
        systematic_error=sheet.systematic_error,
        resolution=found.resolution,
        source=source,
    )
    return [with_errors(data, sheet, _added(options), scale)]

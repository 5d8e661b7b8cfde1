"""Whether a column of angles or phases is in degrees or radians."""

from stabjax.files import units
from stabjax.files.sheet import Sheet

CURE = "pass --degrees or --radians"


def stated_unit(sheet: Sheet, roles: list[str], degrees: bool | None) -> str | None:
    """The unit on which the headings of these columns and the user agree, if any gives one."""
    unit = None if degrees is None else "degrees" if degrees else "radians"
    origin = f"--{unit} is passed"
    for role in roles:
        heading = sheet.heading(role)
        if heading.unit is None or (degrees is not None and heading.unit not in units.KNOWN):
            continue
        sheet.unit(role, units.RADIANS, CURE)
        if unit not in (None, heading.unit):
            message = f"{heading.text} is in {heading.unit}, but {origin}; correct one of them."
            raise sheet.problem(message, sheet.header_line)
        unit, origin = heading.unit, f"{heading.text} is in {heading.unit}"
    return unit

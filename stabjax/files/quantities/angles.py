"""The angles of a sheet: their unit, their frame, their resolution, and which of them are kept."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stabjax.files import units
from stabjax.files.headings import words_of_another_frame, words_of_recoils
from stabjax.files.options import ReadOptions
from stabjax.files.quantities.kinematics import AtEnergy, Boost
from stabjax.files.quantities.plausibility import with_likely_side
from stabjax.files.sheet import Column, Sheet
from stabjax.files.text import extremes
from stabjax.scattering.observables.angular import WIDEST

_CURE = "pass --degrees or --radians"


def stated_unit(sheet: Sheet, roles: list[str], degrees: bool | None) -> str | None:
    """The unit on which the headings of these columns and the user agree, if any gives one."""
    unit = None if degrees is None else "degrees" if degrees else "radians"
    origin = f"--{unit} is passed"
    for role in roles:
        heading = sheet.heading(role)
        if heading.unit is None or (degrees is not None and heading.unit not in units.KNOWN):
            continue
        sheet.unit(role, units.RADIANS, _CURE)
        if unit not in (None, heading.unit):
            message = f"{heading.text} is in {heading.unit}, but {origin}; correct one of them."
            raise sheet.problem(message, sheet.header_line)
        unit, origin = heading.unit, f"{heading.text} is in {heading.unit}"
    return unit


def in_degrees(sheet: Sheet, degrees: bool | None) -> Sheet:
    """With the scattering angle in degrees, and without the rows that have no possible one."""
    if "cosine" in sheet:
        if degrees is not None:
            raise sheet.problem("the file gives cosines; leave out --degrees and --radians.")
        sheet = sheet.keeping("cosine", abs(sheet["cosine"]) <= 1, "the cosine", "from -1 to 1")
        columns = dict(sheet.columns)
        cosine = columns.pop("cosine")
        angle = Column(replace(cosine.heading, role="angle"), np.degrees(np.arccos(cosine.values)))
        sheet = replace(sheet, columns=columns | {"angle": angle})
        return sheet.noting("angles converted from cosines")

    angles, unit = sheet["angle"], stated_unit(sheet, ["angle"], degrees)
    if unit is None and angles.max() < 3.15:
        raise sheet.problem(
            f"the largest angle is {angles.max():g}, which looks like radians; pass --radians, "
            "or --degrees if it is not.",
            int(sheet.lines[angles.argmax()]),
        )
    if unit not in (None, "degrees"):
        angles = np.degrees(angles * units.RADIANS[unit])
        angles[np.isclose(angles, 180, rtol=1e-3) & (angles > 180)] = 180  # pi, rounded up
        sheet = sheet.having("angle", angles).noting(f"angles converted from {unit}")
    inside = (angles >= 0) & (angles <= 180)
    return sheet.keeping("angle", inside, "the angle", "from 0 to 180 degrees")


# An angular distribution in the centre of mass.

# A neutron on a proton is heavier by 0.1%, and its second solution has next to no energy.
_HEAVIEST_PROJECTILE = 1.01


class Distribution(NamedTuple):
    """The rows that are kept, in the order of their centre-of-mass angles."""

    sheet: Sheet
    angles: np.ndarray
    solid_angles: np.ndarray  # what takes a cross section to the centre of mass
    points: str  # how many, and of how many
    frame: str
    resolution: np.ndarray | None  # in the centre of mass

    def extent(self, name: str, part: AtEnergy) -> str:
        low, high = self.angles[0], self.angles[-1]
        if len(self.angles) == 1:
            return f"{self.points} {name} at {low:.5g} degrees, {part}"
        return f"{self.points} {name}s from {low:.5g} to {high:.5g} degrees, {part}"


def in_centre_of_mass(part: AtEnergy, role: str, options: ReadOptions) -> Distribution:
    sheet, collision = part.sheet, part.collision
    angle_frame, value_frame, note = _frames(sheet, role, options)
    if words := words_of_recoils(sheet.remarks):
        sheet = sheet.doubting(f"the angles are taken as the projectile's, though it says {words}")
    if sheet.recoil and angle_frame == "cm" and collision:
        sheet = with_likely_side(sheet, collision)
    angles, solid_angles = sheet["angle"], np.ones(len(sheet.lines))
    stretches = np.ones(len(angles))
    if "lab" in (angle_frame, value_frame):
        if collision is None:
            message = "laboratory data needs --projectile, --target and --energy, not --k."
            raise sheet.problem(message)
        boost = Boost.of(collision, recoil=sheet.recoil)
        note += ", relativistically" * boost.exact
        if angle_frame == "lab":
            sheet = _reachable(sheet, boost)
            angles = boost.angles(sheet["angle"])
            stretches = boost.stretches(angles)
        solid_angles = boost.solid_angles(angles) if value_frame == "lab" else np.ones(len(angles))
    if sheet.recoil:
        angles = 180 - angles
    sheet = sheet.having("cm_angle", angles).having("solid_angle", solid_angles)
    sheet = sheet.having("stretch", stretches)

    sheet = sheet.leaving_out(~(solid_angles > 1e-12), "no particle leaves at this angle")
    if collision and collision.eta:
        angles = sheet["cm_angle"]
        poles = (angles <= 0) | ((angles >= 180) & bool(collision.exchange))
        sheet = sheet.leaving_out(poles, "Coulomb scattering is infinite there")
    total, sheet = len(sheet.lines), _between(sheet, options)
    count = f"{total}" if len(sheet.lines) == total else f"{len(sheet.lines)} of {total}"
    sheet, widths = _with_resolution(sheet, options)
    return Distribution(sheet, sheet["cm_angle"], sheet["solid_angle"], count, note, widths)


def _with_resolution(sheet: Sheet, options: ReadOptions) -> tuple[Sheet, np.ndarray | None]:
    if options.resolution is not None:
        widths, origin = options.resolution * sheet["stretch"], "as given"
    elif "resolution" in sheet:
        heading, known = sheet.heading("resolution"), ~np.isnan(sheet["resolution"])
        if not known.any():
            return sheet, None
        widths = np.interp(sheet["cm_angle"], sheet["cm_angle"][known], sheet["resolution"][known])
        widths = np.where(known, sheet["resolution"], widths)
        widths *= sheet["stretch"] if heading.frame == "lab" else 1.0
        origin = heading.text
    else:
        return sheet, None
    if not widths.any():
        return sheet, None
    widths = np.minimum(widths, WIDEST)  # it has no limit at a heavy projectile's largest angle
    span = extremes(widths, "{:.3g}")
    return sheet.noting(f"resolution {span} degrees in the centre of mass ({origin})"), widths


def _between(sheet: Sheet, options: ReadOptions) -> Sheet:
    angles = sheet["cm_angle"]
    low = 0.0 if options.min_angle is None else options.min_angle
    high = 180.0 if options.max_angle is None else options.max_angle
    # Angles that were converted may miss a bound by rounding.
    kept = np.flatnonzero((angles >= low - 1e-9) & (angles <= high + 1e-9))
    if not kept.size:
        raise sheet.nothing_left(
            f"no angle lies from {low:g} to {high:g} degrees; the data runs from "
            f"{angles.min():g} to {angles.max():g}."
        )
    return sheet.rows(kept[np.argsort(angles[kept], kind="stable")])


def _frames(sheet: Sheet, role: str, options: ReadOptions) -> tuple[str, str, str]:
    """The frames of the angles and of the values; one that is not stated follows the other."""
    angle, value = sheet.heading("angle"), sheet.heading(role)
    for heading in (angle, value):
        if options.frame and heading.frame not in (None, options.frame):
            message = f"{heading.text} is in the {heading.frame} frame; leave out --frame."
            raise sheet.problem(message, sheet.header_line)
    stated = options.frame or angle.frame or value.frame
    if not stated and (words := words_of_another_frame(sheet.remarks)):
        raise sheet.problem(
            f"{words} may speak of the laboratory frame, but no heading gives one; pass --frame "
            "lab, or --frame cm if the data is in the centre of mass."
        )
    of_angles, of_values = angle.frame or stated or "cm", value.frame or stated or "cm"
    # Ratios and analysing powers are the same in every frame.
    invariant = role != "cross_section" or value.unit in (units.RATIO, units.MOTT)
    if invariant:
        of_values = "cm"
    note = {
        ("cm", "cm"): "centre of mass" if stated else "centre of mass (assumed)",
        ("lab", "lab"): "converted from the laboratory to the centre of mass",
        ("lab", "cm"): "centre of mass, with angles converted from the laboratory",
        ("cm", "lab"): "centre of mass, with values converted from the laboratory",
    }[of_angles, of_values]
    if angle.frame and not (value.frame or options.frame or invariant):
        note += f" ({value.text} taken in the frame of {angle.text})"
    return of_angles, of_values, note


def _reachable(sheet: Sheet, boost: Boost) -> Sheet:
    who = "a recoil" if sheet.recoil else "a projectile no lighter than its target"
    if boost.ratio > _HEAVIEST_PROJECTILE:
        who = "a projectile heavier than its target"
        sheet = sheet.noting(
            "the projectile is heavier than the target, so each laboratory angle has two "
            "centre-of-mass angles: the forward one is taken"
        )
    rule = f"under {boost.widest:.4g} degrees for {who}"
    return sheet.keeping("angle", sheet["angle"] < boost.widest, "the laboratory angle", rule)

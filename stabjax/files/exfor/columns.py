"""The energy, angle and value of an EXFOR measurement, from the many headings that give them."""

import re
from collections.abc import Callable

import numpy as np

from stabjax.files import units
from stabjax.files.exfor import x4
from stabjax.files.exfor.reactions import RELATIVE
from stabjax.files.exfor.x4 import Field, Measurement, first_given, span
from stabjax.files.headings import Heading
from stabjax.files.sheet import Column

Reading = tuple[Column, list[str]]  # with notes for the report

# Headings in order of preference. Each may also come as a mean, as roughly known, or as a range.
_ENERGIES = ("EN", "EN-CM", "MOM", "MOM-CM", "E-EXC-CMP")
_ANGLES = ("ANG-CM", "COS-CM", "ANG", "COS")
_FORMS = ("", "-MEAN", "-APRX")
# Past these, the middle of a range no longer stands for the average over it.
_WIDEST_ENERGY_RATIO = 2.0
_WIDEST_BIN = 30.0  # degrees

_PER_NUCLEON = {f"{name}/A": size for name, size in x4.ENERGIES.items()}
_MOMENTA = {f"{name}/C": size for name, size in x4.ENERGIES.items()}
_NUMBERS = {"NO-DIM": 1.0}


def energy(found: Measurement) -> Reading:
    def sizes(field: Field) -> tuple[str, dict[str, float]]:
        if field.heading.startswith("MOM"):
            return units.MOMENTUM, _MOMENTA
        if field.unit in _PER_NUCLEON:
            return units.PER_NUCLEON, _PER_NUCLEON
        return units.EXCITATION if "EXC" in field.heading else "MeV", x4.ENERGIES

    def read(fields: list[Field]) -> np.ndarray:
        return first_given([found.converted(field, sizes(fields[0])[1]) for field in fields])

    field, values, bounds = _variable(found, _ENERGIES, read)
    unit, notes = sizes(field)[0], []
    if bounds:
        low, high = bounds
        if (high > _WIDEST_ENERGY_RATIO * low).any():
            raise found.problem(
                f"the values are averages over energies from {np.nanmin(low):g} to "
                f"{np.nanmax(high):g} {unit}, too wide a range to be fitted at one energy."
            )
        notes.append(f"each energy is the middle of a range {span(high - low)} {unit} wide")
    frame = "cm" if re.search(r"-CM\b", field.heading) else "lab"
    return Column(Heading(field.heading, "energy", unit, frame), values), notes


def angle(found: Measurement) -> Reading:
    def read(fields: list[Field]) -> np.ndarray:
        if fields[0].heading.startswith("COS"):
            return first_given([found.converted(field, _NUMBERS) for field in fields])
        # Minutes and seconds of arc stand in columns of their own, and are often blank.
        whole = [found.converted(f, x4.ANGLES) for f in fields if f.unit not in ("AMIN", "ASEC")]
        parts = [found.converted(f, x4.ANGLES) for f in fields if f.unit in ("AMIN", "ASEC")]
        degrees = first_given(whole) if whole else parts.pop(0)
        return degrees + np.copysign(np.nansum(parts, axis=0), degrees)

    field, values, bounds = _variable(found, _ANGLES, read)
    is_cosine, notes = field.heading.startswith("COS"), []
    if bounds:
        low, high = np.degrees(np.arccos(np.clip(bounds, -1, 1))) if is_cosine else bounds
        if (widths := abs(high - low).round(3)).any() and np.nanmin(widths) > _WIDEST_BIN:
            raise found.problem(
                f"the values are averages over {span(widths)} degrees, too wide a range to be "
                "fitted at one angle."
            )
        notes.append(f"each angle is the middle of a bin {span(widths)} degrees wide")
    role, unit = ("cosine", None) if is_cosine else ("angle", "degrees")
    frame = "cm" if "-CM" in field.heading else "lab"
    return Column(Heading(field.heading, role, unit, frame), values), notes


def _variable(
    found: Measurement, stems: tuple[str, ...], read: Callable[[list[Field]], np.ndarray]
) -> tuple[Field, np.ndarray, tuple[np.ndarray, np.ndarray] | None]:
    """The heading that gives a variable, its values, and their bounds if they are middles."""
    for form in _FORMS:
        for stem in stems:
            if fields := found.under(stem + form):
                values = read(fields)
                if not np.isnan(values).any() or not (bounds := _bounds(found, stem, read)):
                    return fields[0], values, None
                return fields[0], first_given([values, np.mean(bounds, axis=0)]), bounds
    for stem in stems:
        if bounds := _bounds(found, stem, read):
            field = _ends(found, stem, "MIN")[0]
            return field, np.mean(bounds, axis=0), bounds
    others = [field.heading for field in found.subentry.data if "DATA" not in field.heading]
    others = [heading for heading in others if "ERR" not in heading]
    instead = f", but only {', '.join(others)}" if others else ""
    raise found.problem(
        f"subentry {found.subentry.number} has none of {', '.join(stems)}{instead}; convert the "
        "numbers and give them as a table."
    )


def _ends(found: Measurement, stem: str, end: str) -> list[Field]:
    # A heading has ten characters, so some ends are spelt MN and MX.
    return found.under(f"{stem}-{end}") or found.under(f"{stem}-{end[0]}{end[2]}")


def _bounds(
    found: Measurement, stem: str, read: Callable[[list[Field]], np.ndarray]
) -> tuple[np.ndarray, np.ndarray] | None:
    low, high = _ends(found, stem, "MIN"), _ends(found, stem, "MAX")
    if low and high and not np.isnan(read(low) + read(high)).all():
        return read(low), read(high)
    return None


def value(found: Measurement, role: str) -> tuple[Column, dict[str, float]]:
    """The measured values, and the sizes in their unit of the units that an error may have."""
    headings = [heading for heading in ("DATA-CM", "DATA", "DATA-APRX") if found.under(heading)]
    if not headings:
        limits = found.under("DATA-MAX") or found.under("DATA-MIN")
        what = "only upper or lower limits" if limits else "no DATA"
        raise found.problem(f"subentry {found.subentry.number} holds {what}, so it has no values.")
    fields = found.under(headings[0])
    unit, sizes = _unit(found, role, fields[0].unit)
    values = first_given([found.converted(field, sizes) for field in fields])
    # Compilers often write a plain DATA beside ANG-CM for centre-of-mass values, so DATA follows
    # the frame of its angles.
    frame = "cm" if headings[0] == "DATA-CM" else None
    heading = Heading(headings[0], role, unit, frame, doubtful=unit == units.RATIO)
    return Column(heading, values), sizes


def _unit(found: Measurement, role: str, stated: str) -> tuple[str | None, dict[str, float]]:
    marks = found.reaction.modifiers
    if role == "analyzing_power":
        # Nobody quotes iT11 for nucleons, whose A_y is at times coded as VAP.
        is_tensor = "VAP" in marks and found.reaction.projectile not in ("n", "p", "3H", "3He")
        sizes = {"PER-CENT": 0.01} if stated == "PER-CENT" else {}
        return units.IT11 if is_tensor else None, _NUMBERS | sizes
    relative = bool(marks & RELATIVE) or stated == "ARB-UNITS"
    named = re.search(r"(?:ratios?|relative) to (?:the )?(mott|ruth)", found.reaction.text, re.I)
    reference = named[1].upper()[0] if named and (relative or "RTH" in marks) else None
    plain = {stated: 1.0} if stated in ("NO-DIM", "ARB-UNITS") else _NUMBERS
    if "MOT" in marks or reference == "M":
        return units.MOTT, plain
    if "RTH" in marks or reference == "R":
        return units.RATIO, plain
    areas = x4.AREAS_PER_SR if role == "cross_section" else x4.AREAS
    if "4PI" in marks:
        areas = {name: size / (4 * np.pi) for name, size in (x4.AREAS | areas).items()}
    if relative and role == "cross_section" and stated not in areas:
        return units.ARBITRARY, plain
    # The file's own unit is kept where we have it, since --add-error may be an amount in it.
    own = units.unit_named(stated if role == "cross_section" else f"{stated}/sr")
    own = own if own in units.MILLIBARNS else "mb/sr"
    return own, {name: size / units.MILLIBARNS[own] for name, size in areas.items()}

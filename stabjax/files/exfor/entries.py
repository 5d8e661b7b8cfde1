"""The measurements of EXFOR as blocks, and how one of them becomes a sheet."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from stabjax.base.errors import InputError
from stabjax.base.page import counted
from stabjax.files import units
from stabjax.files.exfor import reactions, uncertainties, x4
from stabjax.files.exfor.x4 import (
    Measurement,
    X4Field,
    first_given,
    measurements,
    read_subentries,
)
from stabjax.files.headings import Heading
from stabjax.files.options import ReadOptions
from stabjax.files.sheet import Block, Column, Sheet, Unusable
from stabjax.files.text import File, extremes, one_line, problem
from stabjax.scattering.collision import Collision

_REPLACED = {"SPSDD": "superseded", "OUTDT": "out of date"}
_STATES = _REPLACED | {"DEP": "dependent on others", "PRELM": "preliminary"}
_STATUS = re.compile(rf"\(({'|'.join(_STATES)})\b(?:, *(\w+))?")
_RECOILS = {"1H": "proton", "2H": "deuteron", "3H": "triton", "4He": "alpha"}
_LEVELS = ("E-LVL", "E-EXC", "LVL-NUMB", "Q-VAL")
_NUCLIDES = ("ELEMENT", "MASS")


def x4_blocks(file: File, options: ReadOptions) -> list[Block]:
    if options.columns is not None:
        raise problem(file.name, None, "an EXFOR file names its own columns; leave out --columns.")
    return blocks_of(list(measurements(file.name, read_subentries(file.name, file.lines))))


def blocks_of(found: list[Measurement]) -> list[Block]:
    several_entries = len({one.subentry.number[:5] for one in found}) > 1
    repeats = Counter((one.subentry.number, one.reaction.holds) for one in found)
    by_number: dict[str, list[Measurement]] = {}
    for one in found:
        by_number.setdefault(one.subentry.number, []).append(one)
    result = []
    for one in found:
        number, reaction = one.subentry.number, one.reaction
        label = number if several_entries else number[5:]
        if repeats[number, reaction.holds] > 1 and isinstance(reaction.holds, str) and one.pointer:
            label += f"-{one.pointer}"
        holds = reaction.holds if one.subentry.data else Unusable("a description without numbers")
        if holds == "analyzing_power" and _has_only_a_polarised_target(one):
            holds = reactions.POLARISED_TARGET
        load = partial(_sheet, one)
        block = Block(holds, load, label or None, number, one.pointer, reaction.pair, one.citation)
        marks = _STATUS.findall(one.text("STATUS"))
        replaced = [_state(code, other) for code, other in marks if code in _REPLACED]
        sources = frozenset(_sources(one, by_number))
        result.append(replace(block, superseded=", ".join(replaced), sources=sources))
    return result


def _state(code: str, other: str) -> str:
    return _STATES[code] + f" (see {other})" * bool(other)


def _sources(found: Measurement, by_number: dict[str, list[Measurement]]) -> Iterator[str]:
    """The measurements of which this one is another form, or an integral.

    EXFOR also calls data dependent if only its scale is from another energy, pair or observable.
    Such data is a measurement of its own.
    """
    reaction = found.reaction
    for other in by_number[found.subentry.number] if "RTH" in reaction.modifiers else ():
        if other.reaction.holds == "cross_section" and not other.reaction.modifiers:
            yield other.subentry.number + other.pointer
    for code, number in _STATUS.findall(found.text("STATUS")):
        for other in by_number.get(number, ()) if code == "DEP" else ():
            is_alike = reaction.holds in (other.reaction.holds, "elastic", "reaction", "total")
            if is_alike and other.reaction.pair == reaction.pair and _overlap(found, other):
                yield number + other.pointer


def _overlap(first: Measurement, second: Measurement) -> bool:
    """Whether both have numbers, and their ranges of energy meet within 1%."""
    if not (first.subentry.data and second.subentry.data):
        return False
    try:
        (ours, _), (theirs, _) = _energy(first), _energy(second)
    except InputError:
        return False
    if (ours.heading.unit, ours.heading.frame) != (theirs.heading.unit, theirs.heading.frame):
        return True  # they cannot be compared as they stand, so the entry's word holds
    lowest = max(np.nanmin(ours.values), np.nanmin(theirs.values))
    return bool(lowest <= 1.01 * min(np.nanmax(ours.values), np.nanmax(theirs.values)))


def _has_only_a_polarised_target(found: Measurement) -> bool:
    """EXFOR's codes for polarised beams are POLIS, POLNS and so on, and for targets POLTR."""
    codes = set(re.findall(r"\b(?:POL[A-Z]{2}|ATOMI|LAMB)\b", found.text("INC-SOURCE")))
    is_beams = found.under("POL-BM") or re.search(
        r"\b(?:beam|proton) an", found.reaction.text, re.I
    )
    return codes == {"POLTR"} and "ANA" in found.reaction.modifiers and not is_beams


def _sheet(found: Measurement) -> Sheet:
    reaction, role = found.reaction, str(found.reaction.holds)
    value, sizes = _value(found, role)
    energy, notes = _energy(found)
    variables, angle = {"energy": energy}, None
    if role in ("cross_section", "analyzing_power"):
        angle, angle_notes = _angle(found)
        variables[angle.heading.role] = angle
        notes += angle_notes
    _refuse_other_variables(found)

    errors = uncertainties.errors(found, value.values, sizes, role)
    table = variables | {role: value}
    names = [column.heading.text for column in table.values()] + errors.headings
    for name, values in (("error", errors.values), ("least_error", errors.least)):
        if values is not None:
            table[name] = Column(Heading(", ".join(errors.headings), name), values)
    if angle:
        widths, width_notes = _resolution(found, angle)
        table |= {"resolution": widths} if widths else {}
        notes += width_notes
    free = reaction.modifiers & reactions.RELATIVE or "ARB-UNITS" in sizes
    sheet = Sheet(
        found.name,
        found.lines,
        table,
        header_line=found.subentry.data[0].line,
        notes=(*found.notes, "columns " + ", ".join(names), *notes),
        projectile=reaction.projectile or None,
        target=reaction.target or None,
        normalization_error=math.inf if free else errors.normalization,
        systematic_error=errors.systematic,
    )
    for name in (role, *variables):
        sheet = sheet.leaving_out(np.isnan(sheet[name]), f"{sheet.heading(name).text} is blank")
    return _with_detected_particle(found, sheet).noting(*_notes(found, sheet), *errors.notes)


def _refuse_other_variables(found: Measurement) -> None:
    for field in found.fields:
        is_excited = field.heading in _LEVELS and np.nan_to_num(found.values(field)).any()
        if is_excited or (field.heading in _NUCLIDES and len({c for _, c in field.cells}) > 1):
            raise found.problem(
                f"the values depend on {field.heading}, so they are not those of one elastic "
                "channel; give the elastic ones as a table."
            )


def _with_detected_particle(found: Measurement, sheet: Sheet) -> Sheet:
    """Beams heavier than their target are often measured by the recoil, and seldom coded so."""
    reaction, note = found.reaction, "the angles are those of the recoiling target"
    if reaction.recoil:
        return replace(sheet, recoil=True).noting(note)
    if "angle" not in sheet or sheet.heading("angle").frame != "lab" or not reaction.target:
        return sheet
    pair = Collision(reaction.projectile, reaction.target, 1.0, masses=(1.0, 1.0))
    if round(pair.projectile_A) <= round(pair.A):
        return sheet
    codes = re.findall(r"^\(([^)]*)\)", found.text("PART-DET"), re.M)
    detected = [reactions.nuclide(code.strip()) for code in ",".join(codes).split(",") if code]
    words = rf"between beam and (?:recoil|{_RECOILS.get(reaction.target, 'recoil')})"
    if re.search(words, one_line(found.text("EN-SEC")), re.I) or (
        detected and all(reactions.is_same(name, reaction.target) for name in detected)
    ):
        return replace(sheet, recoil=True).noting(f"{note}, which the entry says was detected")
    widest = np.degrees(np.arcsin(pair.A / pair.projectile_A))
    angles = sheet["angle"]
    if np.mean((angles <= 0) | (angles > widest)) > 0.5 and (angles < 90).all():
        reason = "assumed, as the projectile cannot be measured there"
        return replace(sheet, recoil=True).noting(f"{note} ({reason})")
    return sheet


def _notes(found: Measurement, sheet: Sheet) -> Iterator[str]:
    reaction = found.reaction
    if reactions.BRANCHES[reaction.branch]:
        yield reactions.BRANCHES[reaction.branch]
    if reaction.holds == "analyzing_power" and not reaction.modifiers & {"ANA", "VAP"}:
        yield "a polarisation, which in elastic scattering equals the analysing power"
    elif "VAP" in reaction.modifiers and sheet.heading("analyzing_power").unit != units.IT11:
        yield "coded as iT11, but taken as A_y, which is what is quoted for spin 1/2"
    if "4PI" in reaction.modifiers:
        yield "divided by 4 pi"
    if reaction.isomer:
        yield "note: the target is an isomer, and is taken with the mass of its ground state"
    for field in found.under("FLAG")[:1]:
        flagged = int((~np.isnan(found.values(field))).sum())
        yield f"{counted(flagged, 'flagged row')} kept: {one_line(found.text('FLAG'), 500)}"
    if reaction.origin not in ("", "EXP"):
        yield f"note: EXFOR marks these values as {reaction.origin}, not as measured"
    for code, other in _STATUS.findall(found.text("STATUS")):
        yield f"note: EXFOR marks these data as {_state(code, other)}"
    if critique := one_line(found.text("CRITIQUE"), 500):
        yield f'CRITIQUE: "{critique}"'


# The energy, angle and value of a measurement, from the many headings that give them.

_NotedColumn = tuple[Column, list[str]]  # with notes for the report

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


def _energy(found: Measurement) -> _NotedColumn:
    def sizes(field: X4Field) -> tuple[str, dict[str, float]]:
        if field.heading.startswith("MOM"):
            return units.MOMENTUM, _MOMENTA
        if field.unit in _PER_NUCLEON:
            return units.PER_NUCLEON, _PER_NUCLEON
        return units.EXCITATION if "EXC" in field.heading else "MeV", x4.ENERGIES

    def read(fields: list[X4Field]) -> np.ndarray:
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
        notes.append(f"each energy is the middle of a range {extremes(high - low)} {unit} wide")
    frame = "cm" if re.search(r"-CM\b", field.heading) else "lab"
    return Column(Heading(field.heading, "energy", unit, frame), values), notes


def _angle(found: Measurement) -> _NotedColumn:
    def read(fields: list[X4Field]) -> np.ndarray:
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
                f"the values are averages over {extremes(widths)} degrees, too wide a range to be "
                "fitted at one angle."
            )
        notes.append(f"each angle is the middle of a bin {extremes(widths)} degrees wide")
    role, unit = ("cosine", None) if is_cosine else ("angle", "degrees")
    frame = "cm" if "-CM" in field.heading else "lab"
    return Column(Heading(field.heading, role, unit, frame), values), notes


def _variable(
    found: Measurement, stems: tuple[str, ...], read: Callable[[list[X4Field]], np.ndarray]
) -> tuple[X4Field, np.ndarray, tuple[np.ndarray, np.ndarray] | None]:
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


def _ends(found: Measurement, stem: str, end: str) -> list[X4Field]:
    # A heading has ten characters, so some ends are spelt MN and MX.
    return found.under(f"{stem}-{end}") or found.under(f"{stem}-{end[0]}{end[2]}")


def _bounds(
    found: Measurement, stem: str, read: Callable[[list[X4Field]], np.ndarray]
) -> tuple[np.ndarray, np.ndarray] | None:
    low, high = _ends(found, stem, "MIN"), _ends(found, stem, "MAX")
    if low and high and not np.isnan(read(low) + read(high)).all():
        return read(low), read(high)
    return None


def _value(found: Measurement, role: str) -> tuple[Column, dict[str, float]]:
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
    relative = bool(marks & reactions.RELATIVE) or stated == "ARB-UNITS"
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


# An entry's angular resolution, as a full width at half maximum.

# The sign of one side, the variable, its frame, and the kind of width.
_RESOLUTION = re.compile(r"([+-]?)(ANG|COS)(-CM)?-RSL(?:-([FH])W)?")
_FINITE_SIZE = r"(?:ang\w*\.? (?:resol|spread|accept)|finite (?:ang|geom|size|solid|detect|sampl))"
_DENIAL = r"\b(?:no|not|without|uncorrected|negligible|small)\b"
_NAMES_A_WIDTH = (
    r"(?:ANG|COS)(?:-CM)?-RSL|ang\w*\.? (?:resol|spread|accept|apert|open|width)|subtend"
)
_PLUS_MINUS = r"(?:\+ ?(?:/|or)? ?-|±|plus or minus) ?"
_HALF_WIDTH = rf"half[- ](?:width|angle)|HWHM|{_PLUS_MINUS}(?![ \d.])"
_FULL_WIDTH = r"full[- ]width|FWHM"


def _resolution(found: Measurement, angle: Column) -> tuple[Column | None, list[str]]:
    """In degrees, with notes for the report. Where it is blank it is NaN."""
    named = [(one, parts) for one in found.fields if (parts := _RESOLUTION.fullmatch(one.heading))]
    if not named:
        return None, []
    field, (side, variable, in_centre, kind) = named[0][0], named[0][1].groups()
    if _is_corrected(found):
        note = f"{field.heading} is not applied, since the entry says that the data is corrected"
        return None, [note + " for it (--resolution gives one)"]
    sizes = _NUMBERS if variable == "COS" else x4.ANGLES
    if any(one.unit not in sizes for one, _ in named):
        return None, [f"note: {field.heading} in {field.unit} is not read (--resolution gives one)"]

    def under(heading: str) -> np.ndarray:
        fields = found.under(heading) or [field]  # one side alone stands for both
        return abs(first_given([found.converted(one, sizes) for one in fields]))

    if side:
        widths, how = under(f"+{field.heading[1:]}") + under(f"-{field.heading[1:]}"), "both sides"
    else:
        factor, how = _kind_of_width(found, field, kind)
        widths = factor * under(field.heading)
    if variable == "COS":
        cosines = (
            angle.values if angle.heading.role == "cosine" else np.cos(np.radians(angle.values))
        )
        ends = np.arccos(np.clip([cosines - widths / 2, cosines + widths / 2], -1, 1))
        widths = np.degrees(ends[0] - ends[1])
    # As with DATA, compilers write the plain heading for the frame of the angles.
    frame = "cm" if in_centre else angle.heading.frame
    return Column(Heading(f"{field.heading}, {how}", "resolution", "degrees", frame), widths), []


def _kind_of_width(found: Measurement, field: X4Field, coded: str | None) -> tuple[float, str]:
    """The factor that makes it a full width, and words for it."""
    keywords = dict.fromkeys(key for key, _ in found.first.keywords | found.subentry.keywords)
    sentences = [one for key in keywords if not coded for one in _sentences(found.text(key))]
    about = [words for one in sentences if (words := re.search(_NAMES_A_WIDTH, one, re.I))]
    # "±0.75 degrees" may describe a column of 1.5 as well, so it is the number that decides.
    halves = re.findall(rf"{_PLUS_MINUS}(\d*\.?\d+)", " ".join(one.string for one in about), re.I)
    is_half = np.isin(abs(found.values(field)), [*map(float, halves)]).any()
    said = " ".join(one.string[one.start() :] for one in about)
    is_full = coded == "F" or re.search(_FULL_WIDTH, said, re.I)
    if coded == "H" or is_half or (re.search(_HALF_WIDTH, said, re.I) and not is_full):
        return 2.0, "a half width"
    return 1.0, "a full width" + " (assumed)" * (not is_full)


def _sentences(text: str) -> list[str]:
    """A code in brackets at the start of a line begins a new one."""
    parts = (one_line(part, 10**5) for part in re.split(r"\n(?=\([A-Z])", text))
    return [one for part in parts for one in re.split(r"(?i)(?<!ang)(?<!resol)[.;] ", part)]


def _is_corrected(found: Measurement) -> bool:
    return any(
        re.search(_FINITE_SIZE, one, re.I) and not re.search(_DENIAL, one, re.I)
        for one in _sentences(found.text("CORRECTION"))
    )

"""The measurements in an X4 file of EXFOR, and how one becomes a sheet."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from stabjax.files import units
from stabjax.files.exfor import columns, reactions, uncertainties
from stabjax.files.exfor.resolution import resolution
from stabjax.files.exfor.x4 import Measurement, is_x4, measurements, read_subentries
from stabjax.files.headings import Heading
from stabjax.files.options import Options
from stabjax.files.sheet import Block, Column, Sheet, Unusable
from stabjax.files.text import File, counted, one_line, problem
from stabjax.scattering.collision import Collision

_STATES = {"SPSDD": "superseded", "OUTDT": "out of date", "PRELM": "preliminary"}
_STATUS = re.compile(rf"\(({'|'.join(_STATES)})(?:,(\w+))?")
_RECOILS = {"1H": "proton", "2H": "deuteron", "3H": "triton", "4He": "alpha"}
_LEVELS = ("E-LVL", "E-EXC", "LVL-NUMB", "Q-VAL")
_NUCLIDES = ("ELEMENT", "MASS")


def recognizes(file: File, options: Options) -> bool:
    return is_x4(file.lines)


def blocks(file: File, options: Options) -> list[Block]:
    if options.columns is not None:
        raise problem(file.name, None, "an EXFOR file names its own columns; leave out --columns.")
    return blocks_of(list(measurements(file.name, read_subentries(file.name, file.lines))))


def blocks_of(found: list[Measurement]) -> list[Block]:
    several_entries = len({one.subentry.number[:5] for one in found}) > 1
    repeats = Counter((one.subentry.number, one.reaction.holds) for one in found)
    absolute = {
        one.subentry.number
        for one in found
        if one.reaction.holds == "cross_section" and not one.reaction.modifiers
    }
    result = []
    for one in found:
        number, reaction = one.subentry.number, one.reaction
        label = number if several_entries else number[5:]
        if repeats[number, reaction.holds] > 1 and isinstance(reaction.holds, str) and one.pointer:
            label += f"-{one.pointer}"
        holds = reaction.holds if one.subentry.data else Unusable("a description without numbers")
        if holds == "analyzing_power" and _has_only_a_polarised_target(one):
            holds = reactions.POLARISED_TARGET
        spare = number in absolute and "RTH" in reaction.modifiers
        spare |= "(SPSDD" in one.text("STATUS")
        load = partial(_sheet, one)
        result.append(Block(holds, load, label or None, number, one.pointer, reaction.pair, spare))
    return result


def _has_only_a_polarised_target(found: Measurement) -> bool:
    """EXFOR's codes for polarised beams are POLIS, POLNS and so on, and for targets POLTR."""
    codes = set(re.findall(r"\b(?:POL[A-Z]{2}|ATOMI|LAMB)\b", found.text("INC-SOURCE")))
    is_beams = found.under("POL-BM") or re.search(
        r"\b(?:beam|proton) an", found.reaction.text, re.I
    )
    return codes == {"POLTR"} and "ANA" in found.reaction.modifiers and not is_beams


def _sheet(found: Measurement) -> Sheet:
    reaction, role = found.reaction, str(found.reaction.holds)
    value, sizes = columns.value(found, role)
    readings = [columns.energy(found)]
    if role in ("cross_section", "analyzing_power"):
        readings.append(columns.angle(found))
    variables = {column.heading.role: column for column, _ in readings}
    _refuse_other_variables(found)

    errors = uncertainties.errors(found, value.values, sizes, role)
    table = variables | {role: value}
    names = [column.heading.text for column in table.values()] + errors.headings
    for name, values in (("error", errors.values), ("least_error", errors.least)):
        if values is not None:
            table[name] = Column(Heading(", ".join(errors.headings), name), values)
    if role in ("cross_section", "analyzing_power"):
        widths, notes = resolution(found, readings[1][0])
        table |= {"resolution": widths} if widths else {}
        readings[1][1].extend(notes)
    free = reaction.modifiers & reactions.RELATIVE or "ARB-UNITS" in sizes
    sheet = Sheet(
        found.name,
        found.lines,
        table,
        header_line=found.subentry.data[0].line,
        notes=(
            *found.notes,
            "columns " + ", ".join(names),
            *(n for _, notes in readings for n in notes),
        ),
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
    if mark := _STATUS.search(found.text("STATUS")):
        see = f" (see {mark[2]})" if mark[2] else ""
        yield f"note: EXFOR marks these data as {_STATES[mark[1]]}{see}"
    if critique := one_line(found.text("CRITIQUE"), 500):
        yield f'CRITIQUE: "{critique}"'

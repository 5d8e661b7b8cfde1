"""R33, the format of the IAEA's ion-beam library IBANDL (I. Vickridge, revised in 2004).

Energies are in keV, and they, the angles and the cross sections are in the laboratory.
"""

import re
from dataclasses import replace
from functools import partial

import numpy as np

from stabjax.files import units
from stabjax.files.codes.rows import Row, sheet_of
from stabjax.files.headings import Heading
from stabjax.files.options import Options
from stabjax.files.sheet import Block, Sheet, Unusable
from stabjax.files.text import File, problem, to_number

_ENTRY = re.compile(r"\s*([A-Za-z][A-Za-z\d ]*):(.*)")
_REACTION = re.compile(r"(?:nat)?(\d*[a-z]+)\((\w+),(\d*[a-z]+)(\d*)\)", re.I)
_LIGHT = {"p": "1H", "d": "2H", "t": "3H", "a": "4He"}
_UNITS = {"mb": "mb/sr", "mb/sr": "mb/sr", "b/sr": "b/sr", "rr": units.RATIO}

Entries = dict[str, Row]  # by keyword, in lower case


def recognizes(file: File, options: Options) -> bool:
    keywords = {found[1].lower() for line in file.lines[:200] if (found := _ENTRY.match(line))}
    return (
        options.columns is None
        and {"reaction", "distribution"} <= keywords
        and bool(keywords & {"data", "nvalues"})
    )


def blocks(file: File, options: Options) -> list[Block]:
    entries, rows = _parts(file)
    line, code = entries["reaction"]
    reaction = _REACTION.match(code.replace(" ", ""))
    if not reaction:
        raise problem(file.name, line, "R33 needs a Reaction such as 28Si(p,p0)28Si.")
    target, beam, detected = (_LIGHT.get(name, name) for name in reaction.groups()[:3])
    holds: str | Unusable = "cross_section"
    if detected.lower() not in (beam.lower(), target.lower()):
        holds = Unusable(f"R33 data of the reaction {reaction[0]}")
    elif int(reaction[4][:9] or 0) or any(_numbers(file.name, entries, "qvalue", [0.0])):
        holds = Unusable("R33 data of inelastic scattering")
    elif entries.get("units", (0, "mb"))[1].lower() not in _UNITS:
        holds = Unusable(f"R33 data in the unit {entries['units'][1][:20]}")
    projectile = {"1H": "p", "2H": "d", "4He": "alpha"}.get(beam, beam)
    blank = Sheet(file.name, np.zeros(0), {}, projectile=projectile, target=target)
    load = partial(_sheet, replace(blank, recoil=detected.lower() != beam.lower()), entries, rows)
    return [Block(holds, load, pair=f"{projectile} + {target}")]


def _parts(file: File) -> tuple[Entries, list[Row]]:
    """A later entry overrules an earlier, and the comment runs to the first blank line."""
    entries: Entries = {}
    rows: list[Row] = []
    for number, text in enumerate(file.lines, 1):
        found = _ENTRY.match(text)
        keyword = found[1].lower().replace(" ", "") if found else ""
        if keyword == "enddata":
            break
        if found:
            entries[keyword] = number, found[2].strip()
        elif text.strip() and entries.keys() & {"data", "nvalues"}:
            rows.append((number, text.replace(";", " ")))
    return entries, rows


def _numbers(name: str, entries: Entries, keyword: str, usual: list[float]) -> list[float]:
    line, text = entries.get(keyword, (0, ""))
    numbers = [to_number(cell) for cell in re.findall(r"[^\s,;]+", text)]
    if None in numbers or not (numbers or usual):
        raise problem(name, line, f"R33 needs numbers under {keyword.capitalize()}; correct it.")
    return [number or 0.0 for number in numbers] + usual[len(numbers) :]


def _sheet(blank: Sheet, entries: Entries, rows: list[Row]) -> Sheet:
    name, unit = blank.name, _UNITS[entries.get("units", (0, "mb"))[1].lower()]
    energy, angle = (
        Heading("Energy", "energy", "keV", "lab"),
        Heading("Theta", "angle", "degrees", "lab"),
    )
    is_by_angle = entries["distribution"][1].lower().startswith("ang")
    variable, constant = (angle, energy) if is_by_angle else (energy, angle)
    value = Heading("Sigma", "cross_section", unit, "lab")
    notes = ["R33", *["the angles are those of the recoiling target"] * blank.recoil]
    read = sheet_of(name, rows, [variable, None, value, Heading("error", "error")], notes)
    sheet = replace(blank, lines=read.lines, columns=read.columns, notes=read.notes)
    fixed = np.full(len(rows), _numbers(name, entries, constant.text.lower(), [])[0])
    sheet = sheet.having(constant.role, fixed, unit=constant.unit, frame="lab")

    scale, offset, *_ = _numbers(name, entries, "enfactors", [1.0, 0.0])
    factor, error, *_ = _numbers(name, entries, "sigfactors", [1.0, 0.0])
    sheet = sheet.having("energy", scale * sheet["energy"] + offset)
    for role in ("cross_section", "error"):
        sheet = sheet.having(role, factor * sheet[role])
    if (scale, offset, factor) != (1, 0, 1):
        sheet = sheet.noting("Enfactors and Sigfactors applied")
    return replace(
        sheet, factor=factor, normalization_error=error / factor if 0 < error < factor else None
    )

"""EXFOR's computational format C4: one point to a line, in eV, barns and cosines.

The columns are those of X4TOC4 (D. E. Cullen and A. Trkov, report IAEA-NDS-80).
"""

import math
import re
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from stabjax.base.checks import MAX_ROWS
from stabjax.files import units
from stabjax.files.exfor import reactions
from stabjax.files.exfor.x4 import Field, Record
from stabjax.files.headings import Heading
from stabjax.files.options import Options
from stabjax.files.sheet import Block, Column, Sheet, Unusable
from stabjax.files.text import File, problem

# Projectile, target, its state, ENDF's MF and MT, the product's state, status, and frame.
_ROW = re.compile(
    r"([ \d-]{4}\d)([ \d]{5}\d)([ A-Z\d+?])([ \d]{2}\d)([ \d]{3}\d).(.)([ CL])(?=.{27})"
)
_FIRST, _WIDTH = 22, 9  # of the fields of numbers
_PLACES = {"energy": 0, "value": 2, "error": 3, "cosine": 4}
_SOURCE = slice(122, 131)  # entry, subentry and pointer
_QUANTITIES: dict[tuple[int, int], str | Unusable] = {
    (4, 2): "cross_section",
    (3, 1): "total",
    (3, 2): "elastic",
    (3, 3): "reaction",
    (154, 2): reactions.LEGENDRE,
}
_LIGHT = {1: "n", 1001: "p", 1002: "d", 2004: "alpha"}
_STATES = {"S": "superseded", "O": "out of date", "P": "preliminary"}


@dataclass
class _Run:
    """The rows of one quantity from one subentry."""

    code: str  # the REACTION, which only the extended format gives
    rows: list[Record] = field(default_factory=list)


def recognizes(file: File, options: Options) -> bool:
    first = next((line for line in file.lines if line.strip() and line[0] != "#"), "")
    return bool(_ROW.match(first)) and "." in first[_FIRST : _FIRST + _WIDTH]


def blocks(file: File, options: Options) -> list[Block]:
    if options.columns is not None:
        raise problem(file.name, None, "a C4 file has fixed columns; leave out --columns.")
    runs: dict[tuple[str, ...], _Run] = {}
    code = ""
    for number, line in enumerate(file.lines, 1):
        if line.startswith(("#REACTION", "#/DATASET")):
            code = line[len("#REACTION") :].strip() if "REACTION" in line else ""
        elif line.strip() and not line.startswith("#"):
            if not (row := _ROW.match(line)) or not all(map(_is_whole, row.group(1, 2, 4, 5))):
                raise problem(file.name, number, "this is not a row of C4; restore its columns.")
            key = (line[_SOURCE].ljust(9), *row.groups())
            runs.setdefault(key, _Run(code)).rows.append((number, line))
    several_entries = len({key[0][:5] for key in runs}) > 1
    return [_block(file.name, key, run, several_entries) for key, run in runs.items()]


def _is_whole(text: str) -> bool:
    return bool(re.fullmatch(r" *-?\d+", text))


def _block(name: str, key: tuple[str, ...], run: _Run, several_entries: bool) -> Block:
    source, projectile, target, _, mf, mt, status, _ = key
    number, pointer = source[:5].strip() + source[5:8].strip().zfill(3), source[8].strip()
    label = (number if several_entries else number[-3:]) + f"-{pointer}" * bool(pointer)
    names = _LIGHT.get(int(projectile)) or _nuclide(int(projectile)), _nuclide(int(target))
    holds = _QUANTITIES.get((int(mf), int(mt)), Unusable(f"data of MF {int(mf)} and MT {int(mt)}"))
    reaction = reactions.parse(f"({run.code})") if run.code else None
    if reaction and reaction.target and isinstance(reaction.holds, Unusable):
        holds = reaction.holds
    elif reaction and (reaction.modifiers & {"RTH", "MOT"} or reaction.recoil):
        holds = Unusable("ratios or recoils", "C4 does not say if it converted them; use the X4")
    elif int(projectile) == 0:
        holds = reactions.PHOTONS
    elif not all(names):
        holds = Unusable("scattering of particles that are not nuclei")
    free = bool(reaction and reaction.modifiers & reactions.RELATIVE)
    load = partial(_sheet, name, key, run, str(holds), names, free)
    pair = " + ".join(names) if all(names) else ""
    return Block(holds, load, label, number, pointer, pair, spare=status == "S")


def _nuclide(za: int) -> str:
    """1000 Z + A as a name, or nothing."""
    import periodictable

    protons, nucleons = divmod(za, 1000)
    if not 0 < protons <= 118 or nucleons > 300:
        return ""
    return f"{nucleons or ''}{periodictable.elements[protons].symbol}"


def _sheet(
    name: str, key: tuple[str, ...], run: _Run, role: str, names: tuple[str, str], free: bool
) -> Sheet:
    if len(run.rows) > MAX_ROWS:
        raise problem(name, None, f"the subentry has more than {MAX_ROWS:,} rows, the limit.")

    def column(place: str, heading: Heading) -> Column:
        start = _FIRST + _PLACES[place] * _WIDTH
        cells = [(number, line[start : start + _WIDTH].strip()) for number, line in run.rows]
        return Column(heading, Field(heading.text, "", "", 0, cells).values(name))

    *_, status, flag = key
    frame, unit = "cm" if flag == "C" else "lab", units.ARBITRARY if free else "b/sr"
    table = {
        "energy": column("energy", Heading("Energy", "energy", "eV", "lab")),
        role: column("value", Heading("Data", role, unit, frame)),
    }
    if role == "cross_section":
        table["cosine"] = column("cosine", Heading("Cos", "cosine", None, frame))
    sheet = Sheet(
        name,
        np.array([number for number, _ in run.rows]),
        table | {"error": column("error", Heading("dData", "error"))},
        notes=(
            "C4",
            *[f"note: EXFOR marks these data as {_STATES.get(status)}"] * (status in _STATES),
        ),
        projectile=names[0],
        target=names[1],
        normalization_error=math.inf if free else None,
    )
    if role == "cross_section":  # Fortran reads a blank field as 0, and C4 writes 90 degrees so
        sheet = sheet.having("cosine", np.nan_to_num(sheet["cosine"]))
    for variable in ("energy", role):
        sheet = sheet.leaving_out(np.isnan(sheet[variable]), f"the {variable} field is blank")
    return sheet

"""CX4, the four columns for plotting that the IAEA's ForEXy makes of an EXFOR data set."""

import re
from dataclasses import replace

from stabjax.files.exfor import reactions
from stabjax.files.exfor.entries import blocks_of
from stabjax.files.exfor.x4 import Field, Measurement, Record
from stabjax.files.options import Options
from stabjax.files.sheet import Block, Unusable
from stabjax.files.text import File, problem

_START = re.compile(r"# *EXFOR # *: *(\S*)")
_CONSTANT = re.compile(r"# *(\S+) \((\S+)\) *: *(\S+)")
_HEADINGS = {
    "Einc": "EN",
    "Einc,lab": "EN",
    "Einc,cm": "EN-CM",
    "theta,cm": "ANG-CM",
    "theta,lab": "ANG",
    "Elvl": "E-LVL",
    "adx,cm": "DATA-CM",
    "adx,lab": "DATA",
    "adx": "DATA",
    "sig": "DATA",
}


def recognizes(file: File, options: Options) -> bool:
    return options.columns is None and any(map(_START.match, file.lines[:20]))


def blocks(file: File, options: Options) -> list[Block]:
    lines = list(enumerate(file.lines, 1))
    starts = [index for index, line in enumerate(file.lines) if _START.match(line)]
    ends = [*starts[1:], len(lines)]
    return blocks_of(
        [_measurement(file.name, lines[a:b]) for a, b in zip(starts, ends, strict=True)]
    )


def _measurement(name: str, lines: list[Record]) -> Measurement:
    comments = [(number, text) for number, text in lines if text.startswith("#")]
    rows = [(n, text.split()) for n, text in lines if text.strip() and not text.startswith("#")]
    if not rows:
        raise problem(name, lines[0][0], "this CX4 data set has no rows; the file is cut short.")
    header = [(n, text[1:].split()) for n, text in comments if n < rows[0][0] and ":" not in text]
    header = [(number, cells) for number, cells in header if len(cells) > 1][-2:]
    if [len(cells) for _, cells in header] != [4, 4]:
        raise problem(name, rows[0][0], "CX4 needs four headings and their units above its rows.")
    for number, cells in rows:
        if len(cells) != 4:
            raise problem(name, number, f"the row has {len(cells)} cells, but CX4 has four.")

    (_, (variable, _, value, _)), (line, units) = header
    columns = {0: _HEADINGS.get(variable), 2: _HEADINGS.get(value), 3: "DATA-ERR"}
    fields = [
        Field(heading or "", "", _unit(units[i]), line, [(n, cells[i]) for n, cells in rows])
        for i, heading in columns.items()
    ]
    for number, text in comments:
        if (constant := _CONSTANT.match(text)) and constant[1] in _HEADINGS:
            heading, unit = _HEADINGS[constant[1]], _unit(constant[2])
            fields.append(Field(heading, "", unit, number, [(number, constant[3])]))

    said = "\n".join(text for _, text in comments)
    code = re.search(r"^# *REACTION *: *(\S+)", said, re.M)
    reaction = reactions.parse(f"({code[1]})" if code else "")
    if isinstance(reaction.holds, str) and not all(columns.values()):
        reaction = replace(reaction, holds=Unusable(f"{value[:20]} by {variable[:20]}"))
    elif reaction.modifiers & {"RTH", "MOT"} and fields[1].unit == "B/SR":
        reason = "CX4 does not say if it converted them; use the X4"
        reaction = replace(reaction, holds=Unusable("ratios to Rutherford", reason))
    label = re.sub(r"^.*:|\W", "", lines[0][1])
    return Measurement.of_fields(name, label, fields, reaction, "CX4")


def _unit(text: str) -> str:
    return "ADEG" if text == "deg" else text.upper()

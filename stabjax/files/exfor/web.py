"""The CSV of EXFOR's web retrieval, whose headings are those of X4: `DATA (B/SR) 0.1`."""

import re
from dataclasses import replace

from stabjax.base.checks import MAX_ROWS
from stabjax.files import units
from stabjax.files.exfor import reactions
from stabjax.files.exfor.entries import blocks_of
from stabjax.files.exfor.x4 import AREAS, Field, Measurement
from stabjax.files.headings import understand
from stabjax.files.options import Options
from stabjax.files.sheet import Block
from stabjax.files.tables.grid import COMMENT, split
from stabjax.files.text import File, problem

_HEADING = re.compile(r"([+-]?[A-Z][A-Z\d-]*) ?\(([A-Z\d/*-]+)\)(?: [\d.]+)?", re.I)
_VALUES, _VARIABLES = ("DATA", "DATA-CM"), ("EN", "ANG", "COS", "MOM")

Row = tuple[int, list[str]]  # the number of a line, and its cells


def recognizes(file: File, options: Options) -> bool:
    return options.columns is None and _start(file) is not None


def blocks(file: File, options: Options) -> list[Block]:
    start, separator = _start(file) or (0, ",")
    lines = [(n, x) for n, x in enumerate(file.lines[start:], start + 1) if not COMMENT.match(x)]
    if len(lines) > MAX_ROWS:
        raise problem(file.name, None, f"the file has more than {MAX_ROWS:,} rows, the limit.")
    header, *rows = [(number, split(text, separator)) for number, text in lines]
    sets: dict[str, tuple[Row, list[Row]]] = {}
    for number, cells in rows:
        if _is_header(cells):
            header = number, cells
        elif len(cells) > len(header[1]):
            message = f"the row has {len(cells)} cells, but the header names {len(header[1])}."
            raise problem(file.name, number, message)
        elif any(cells):
            cells += [""] * (len(header[1]) - len(cells))
            label = dict(zip(header[1], cells, strict=False)).get("DatasetID", "")
            if sets.setdefault(label, (header, []))[0][1] != header[1]:
                raise problem(file.name, header[0], "a second table begins; keep one in a file.")
            sets[label][1].append((number, cells))
    if not sets:
        raise problem(file.name, header[0], "the file holds no rows of numbers.")
    return blocks_of([_measurement(file.name, n, *table, options) for n, table in sets.items()])


def _is_header(cells: list[str]) -> bool:
    """With values and energies or angles, and no heading of an ordinary table among them."""
    names = {parts[1].upper() for cell in cells if (parts := _HEADING.fullmatch(cell))}
    if not (names & set(_VALUES) and any(name.startswith(_VARIABLES) for name in names)):
        return False
    others = [understand(cell).role for cell in cells if not _HEADING.fullmatch(cell)]
    return not {"error", "angle", "energy"} & {*others} and not {"ANGLE", "ERROR", "ERR"} & names


def _start(file: File) -> tuple[int, str] | None:
    """The place of the header among the first lines, and its separator."""
    for index, text in enumerate(file.lines[:20]):
        for mark in ",;\t":
            if not COMMENT.match(text) and _is_header(split(text[:5000], mark)):
                return index, mark
    return None


def _measurement(
    name: str, number: str, header: Row, rows: list[Row], options: Options
) -> Measurement:
    fields = [
        Field(
            parts[1].upper(),
            "",
            parts[2].upper(),
            header[0],
            [(n, cells[index]) for n, cells in rows],
        )
        for index, text in enumerate(header[1])
        if (parts := _HEADING.fullmatch(text))
    ]
    unit = next(field.unit for field in fields if field.heading in _VALUES)
    codes = [reactions.parse(f"({cell})") for cell in rows[0][1] if "(" in cell and "," in cell]
    reaction = next((code for code in codes if code.target), None)
    notes = ["EXFOR's CSV"]
    if reaction is None:
        reaction = _by_unit(name, header[0], unit, options)
        notes.append("elastic scattering (assumed, as the file has no reaction code)")
    elif reaction.holds == "cross_section" and unit == "NO-DIM" and not reaction.modifiers:
        reaction = replace(reaction, modifiers=frozenset({"RTH"}))
        notes.append("ratios (assumed, as the values have no unit)")
    return Measurement.of_fields(name, re.sub(r"\W", "", number), fields, reaction, *notes)


def _by_unit(name: str, line: int, unit: str, options: Options) -> reactions.Reaction:
    """Without a code, a pure number or an area can be several things, so the user must say."""
    if unit == "NO-DIM" and options.unit == units.RATIO:
        return reactions.Reaction("cross_section", modifiers=frozenset({"RTH"}))
    if unit != "NO-DIM" and unit not in AREAS:
        return reactions.Reaction("cross_section")
    kinds = ["analyzing_power"] if unit == "NO-DIM" else ["reaction", "total", "elastic"]
    if len(options.observables or ()) == 1 and (kind := (options.observables or ())[0]) in kinds:
        return reactions.Reaction(kind, modifiers=frozenset({"ANA"}))
    cure = "--unit ratio, or " * (unit == "NO-DIM") + "--observables " + " or ".join(kinds)
    raise problem(name, line, f"the file does not say what its DATA in {unit} is; pass {cure}.")

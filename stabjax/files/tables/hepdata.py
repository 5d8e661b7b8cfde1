"""HEPData's CSV: a table for each dependent variable, under its qualifiers, which start with #:."""

import re
from dataclasses import dataclass, field, replace
from functools import partial

from stabjax.base.checks import InputError
from stabjax.files.options import Options
from stabjax.files.sheet import Block, Sheet, Unusable
from stabjax.files.tables.cells import as_line
from stabjax.files.tables.grid import COMMENT, split
from stabjax.files.tables.table import blocks_of_lines
from stabjax.files.text import File, one_line, problem, to_number

_METADATA = re.compile(r"#: (?:name|description|data_file|table_doi|keyword \w+): ")
_PARTICLES = {"P": "p", "N": "n", "DEUT": "d", "TRITIUM": "t", "TRIT": "t", "HE4": "alpha"}
# Its names for columns and qualifiers, in ours. The unit follows in square brackets.
_HEADINGS = {
    r"D\(?SIG\)?/D\(?OMEGA\)?": "cross_section",
    r"POL(?:\(\w+=[AN]?Y?\))?|ASYM|AY": "Ay",
    r"PLAB|P(?:\(P=1\))?": "p_lab",
    r"EKIN(?:\(P=1\))?|TLAB": "E_lab",
}


@dataclass
class _Table:
    lines: dict[int, list[str]] = field(default_factory=dict)  # the cells, by the line's number
    qualifiers: dict[str, str] = field(default_factory=dict)


def recognizes(file: File, options: Options) -> bool:
    return options.columns is None and any(map(_METADATA.match, file.lines[:5]))


def blocks(file: File, options: Options) -> list[Block]:
    said = [line[2:] for line in file.lines if line.startswith("#: description:")]
    stated = [line.split(":", 2)[2] for line in file.lines if "#: keyword reactions:" in line]
    tables = _tables(file)
    if not tables:
        raise problem(file.name, None, "the file holds no rows of numbers.")
    found = []
    for label, table in enumerate(tables, 1):
        reaction = table.qualifiers.get("RE") or "|".join(stated)
        try:
            found += [(label, b) for b in _blocks(file.name, table, reaction, said, options)]
        except InputError as error:
            if len(tables) == 1:
                raise
            reason = str(error).removeprefix(file.name).lstrip(",: ").rstrip(".")
            found.append((label, Block(Unusable("a table that is not understood", reason))))
    # Tables of one pair are read together if only their energies tell them apart.
    kinds = {(b.pair, *_other_qualifiers(tables[n - 1])) for n, b in found if b.observable}
    return [replace(block, label=str(label)) if len(kinds) > 1 else block for label, block in found]


def _tables(file: File) -> list[_Table]:
    tables = [_Table()]
    separator = max(",;\t", key="".join(x for x in file.lines[:200] if x[:1] != "#").count)
    for number, line in enumerate(file.lines, 1):
        cells = split(line, separator)
        is_row = cells and not COMMENT.match(line)
        is_header = is_row and not any(to_number(cell) is not None for cell in cells)
        if tables[-1].lines and (line.startswith("#:") or is_header):
            tables.append(_Table())
        if is_row:
            tables[-1].lines[number] = cells
        elif line.startswith("#:") and not _METADATA.match(line) and cells[1:]:
            tables[-1].qualifiers[cells[0][2:].strip(" '")] = cells[-1]
    return [table for table in tables if table.lines]


def _translated(heading: str) -> str:
    name, frame, unit = re.findall(r"(.*?)(\([^()]*RF=\w+[^()]*\))? *(\[.*)?$", heading)[0]
    ours = next((new for old, new in _HEADINGS.items() if re.fullmatch(old, name)), None)
    if ours == "p_lab":
        unit = re.sub(r"EV\]", "EV/C]", unit)
    return f"{ours}{frame} {unit}".strip() if ours else heading


def _other_qualifiers(table: _Table) -> list[tuple[str, str]]:
    return [
        (key, value)
        for key, value in table.qualifiers.items()
        if not re.match(r"RE$|SQRT|p_lab|E_lab|THETA", _translated(key))
    ]


def _blocks(
    name: str, table: _Table, reaction: str, said: list[str], options: Options
) -> list[Block]:
    before, _, after = (side.split() for side in reaction.partition("-->"))
    names = [_particle(particle) for particle in before] if "|" not in reaction else []
    header = next(iter(table.lines.values()))
    if "|" not in reaction and sorted(before) != sorted(after):
        return [Block(Unusable(f"the reaction {one_line(reaction, 60)}"))]
    if names and (len(names) != 2 or not all(names)):
        return [Block(Unusable(f"scattering of {one_line(' + '.join(before), 60)}"))]
    if any(re.match(r"D\(?SIG\)?/D\(?T\b", heading) for heading in header):
        return [Block(Unusable("cross sections by momentum transfer, dσ/dt"))]

    constants = {
        _translated(key): value
        for key, value in table.qualifiers.items()
        if re.match(r"p_lab|E_lab|THETA", _translated(key))
    }
    if any(key.startswith("E_lab") for key in constants):
        constants = {key: value for key, value in constants.items() if not key.startswith("p_lab")}
    lines = [""] * max(table.lines)
    for number, cells in table.lines.items():
        lines[number - 1] = as_line([*constants.values(), *cells])
    headings = (text.replace('"', "'") for text in (*constants, *map(_translated, header)))
    lines[min(table.lines) - 1] = ";".join(f'"{text}"' for text in headings)
    found = blocks_of_lines(name, [*lines, *(f"#{text}" for text in said)], options, ";")
    pair = " + ".join(names)
    return [replace(b, load=partial(_sheet, b, table, names), pair=pair) for b in found]


def _particle(code: str) -> str:
    """`PB208` is 208Pb, and `PB` the natural element."""
    import periodictable

    parts = re.fullmatch(r"([A-Z]{1,2})(\d*)", code)
    is_element = parts and hasattr(periodictable.elements, parts[1].capitalize())
    return _PARTICLES.get(code) or (
        parts[2] + parts[1].capitalize() if parts and is_element else ""
    )


def _sheet(block: Block, table: _Table, names: list[str]) -> Sheet:
    assert block.load
    others = [f"{key} = {value}" for key, value in _other_qualifiers(table)]
    sheet = block.load().noting("HEPData", *(one_line(text, 80) for text in others))
    return replace(sheet, projectile=names[0], target=names[1]) if names else sheet

"""Tables within documents: Excel workbooks, LaTeX, and the CSV of HEPData.

A document may hold several tables, of which some hold no data. Each is turned into lines of cells
between semicolons, and then read as a plain table.
"""

import io
import math
import re
import warnings
import zipfile
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from stabjax.base.checks import MAX_CELLS, MAX_FILE_BYTES, InputError, load_extra
from stabjax.files.options import ReadOptions
from stabjax.files.sheet import Block, Sheet, Unusable
from stabjax.files.tables.grid import COMMENT, as_line, split
from stabjax.files.tables.table import blocks_of_lines
from stabjax.files.text import File, one_line, plain_typography, problem, to_number, without_place


def _blocks_of_tables(name: str, tables: dict[str, list[str]], options: ReadOptions) -> list[Block]:
    """The tables are lines of cells between semicolons, under their labels."""
    if len(tables) == 1 and not options.subentry:
        return blocks_of_lines(name, next(iter(tables.values())), options, ";")
    blocks = []
    for label, lines in tables.items():
        try:
            found = blocks_of_lines(name, lines, options, ";")
        except InputError as error:
            reason = without_place(error, name).rstrip(".")
            found = [Block(Unusable(f"a table {label} that is not understood", reason))]
        blocks += [replace(block, label=label) for block in found]
    return blocks


# Excel workbooks (.xlsx), through openpyxl. Each sheet is a table.

_MOST_LETTERS = 5_000_000


def is_workbook(file: File) -> bool:
    return file.content.startswith(b"PK\x03\x04")


def workbook_blocks(file: File, options: ReadOptions) -> list[Block]:
    try:
        _check_archive(file)
        tables = _sheets(file)
    except InputError:
        raise
    except ImportError as error:
        raise problem(file.name, None, f"{error}, or save the sheet as CSV.") from None
    except Exception as error:  # a damaged workbook fails in zipfile, zlib, XML or openpyxl
        cause = one_line(str(error), 80) or type(error).__name__
        message = f"this is not a text file, nor a whole workbook ({cause}); save the table again."
        raise problem(file.name, None, message) from None
    if not tables:
        message = "the workbook is empty; if it holds only formulas, open it and save it again."
        raise problem(file.name, None, message)
    return _blocks_of_tables(file.name, tables, options)


def _check_archive(file: File) -> None:
    with zipfile.ZipFile(io.BytesIO(file.content)) as archive:
        members = archive.infolist()
    if not any(member.filename.startswith("xl/") for member in members):
        raise problem(file.name, None, "this is a ZIP archive, and no workbook; unpack it first.")
    # zipfile unpacks no more of a member than the size that it declares.
    if sum(member.file_size for member in members) > MAX_FILE_BYTES:
        message = f"the workbook unpacks to over {MAX_FILE_BYTES // 10**6} MB, the limit"
        raise problem(file.name, None, f"{message}; save the one sheet as CSV.")


def _sheets(file: File) -> dict[str, list[str]]:
    openpyxl = load_extra("openpyxl", "xlsx")
    tables, cells, letters = {}, 0, 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions, which hold no numbers
        book = openpyxl.load_workbook(io.BytesIO(file.content), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state a wrong size
            lines: list[list[str]] = []
            for row in sheet.iter_rows():
                # A few bytes can stand for a million empty rows, or repeat a long text.
                cells += max(len(row), 1)
                letters += sum(len(cell.value) for cell in row if isinstance(cell.value, str))
                if cells > MAX_CELLS or letters > _MOST_LETTERS:
                    limits = f"{MAX_CELLS:,} cells or {_MOST_LETTERS:,} characters of text"
                    message = f"the workbook has more than {limits}, the limit; save the table "
                    raise problem(file.name, None, message + "as CSV.")
                lines.append([_text_of_cell(cell) for cell in row])
            if any(map(any, lines)):
                tables[one_line(sheet.title).replace(",", "")] = _from_first_column(lines)
        book.close()
    return tables


def _from_first_column(rows: list[list[str]]) -> list[str]:
    """A table may start anywhere in its sheet."""
    start = min(next(i for i, cell in enumerate(row) if cell) for row in rows if any(row))
    return [as_line(row[start:]) for row in rows]


def _text_of_cell(cell: Any) -> str:
    value = cell.value
    if isinstance(value, int | float) and not isinstance(value, bool):
        # A cell that shows 3% holds 0.03.
        is_share = "%" in cell.number_format.replace('"%"', "").replace("\\%", "")
        return f"{100 * value:.15g}%" if is_share else repr(value)
    return "" if value is None else one_line(plain_typography(str(value)))


# Tables in LaTeX, alone or within a paper.

_GROUP = r"\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*\}"  # braces, up to three deep
_BEGIN = re.compile(rf"\\begin\{{(tabular[*x]?|longtable)\}}(?:[ \t]*(?:\[\w\]|{_GROUP})){{1,3}}")
_INNER = rf"{_BEGIN.pattern}(.*?)\\end\{{\1\}}"
_CAPTION = re.compile(rf"\\caption\s*({_GROUP})")
_ROW_END = re.compile(r"\\\\\*?(?:\[[^\]]*\])?|\\tabularnewline")
_MULTICOLUMN = re.compile(rf"\\multicolumn\s*\{{(\d{{1,2}})\}}\s*{_GROUP}\s*({_GROUP})")
_REPLACEMENTS = {
    rf"\\(?:cmidrule|cline|label|footnote\w*|tnote|cite|[hv]?phantom|[hv]space|noalign)"
    rf"(?:\([lr]*\))?\s*{_GROUP}": "",
    rf"\\multirow\s*{_GROUP}\s*{_GROUP}": "",
    r"\\[dt]?frac\s*\{([^{}]*(?:\{[^{}]*\}[^{}]*)*)\}": r"\1/",
    r"\\(?:hline|toprule|midrule|bottomrule|colrule|botrule|endhead|endfirsthead)\b": "",
    r"\\pm(?![a-z])": "±",
    r"\^\s*\{?\s*\\circ\s*\}?|\\(?:text)?degree\b": "°",
    r"\\(?:times|cdot)\s*10\s*\^\s*\{?\s*([+-]?\d+)\s*\}?": r"e\1",
    r"\\(?:cdots|ldots|dots|textemdash|textendash)\b": "-",
    r"\\(?:math\w+|text\w*|rm|it|bf|mbox|hbox|num|si|unit|left|right|quad|ensuremath)\b": "",
    r"\\ell\b": "l",
    r"\\mu(?![a-z])\s*": "μ",
    r"\\[,;:! ]|~": " ",
    r"\\%": "%",
    r"[${}]": "",
    r"[_^](?=[+-][\d.]+[_^][+-])|(?<=[\d.])[_^](?=[+-][\d.]+\)?(?:e\S+)?\s*$)": " ",
    r"\\": " ",
    r"(?<=[\d)])\s+(?=e[+-]?\d)|(?<=^[+-])\s+|(?<=\d) (?=\d{3}\b)": "",
    r"^--(?=[\d.])": "-",
}


def is_latex(file: File) -> bool:
    """Rows that were cut from their tabular are known by how they end."""
    rows = sum("&" in line and line.rstrip().endswith("\\\\") for line in file.lines[:200])
    return rows > 1 or any("\\begin{" in line and _BEGIN.search(line) for line in file.lines)


def latex_blocks(file: File, options: ReadOptions) -> list[Block]:
    text = "\n".join(re.sub(r"(?<!\\)%.*", "", line) for line in file.lines)
    tables: dict[str, list[str]] = {}
    after = 0
    for begin in _BEGIN.finditer(text):
        if begin.start() < after:  # a tabular within a cell, which breaks a heading's line
            continue
        end = _end_of_tabular(text, begin)
        if end is None:
            line = text.count("\n", 0, begin.start()) + 1
            raise problem(file.name, line, f"{begin[1]} has no \\end; the file is cut short.")
        start = max(after, text.rfind("\\begin{table", 0, begin.start()))
        stop = re.compile(r"\\end\{table|\\begin\{tab|\Z").search(text, end + 1)
        caption = _CAPTION.search(text, start, stop.start() if stop else len(text))
        lines = _latex_rows(text, begin.end(), end)
        tables[str(len(tables) + 1)] = [
            *lines,
            f"# {_without_markup(caption[1])}" if caption else "",
        ]
        after = end
    return _blocks_of_tables(file.name, tables or {"1": _latex_rows(text, 0, len(text))}, options)


def _end_of_tabular(text: str, begin: re.Match[str]) -> int | None:
    depth, marks = 1, re.compile(rf"\\(begin|end)\{{{re.escape(begin[1])}\}}")
    for mark in marks.finditer(text, begin.end()):
        depth += 1 if mark[1] == "begin" else -1
        if not depth:
            return mark.start()
    return None


def _latex_rows(text: str, start: int, end: int) -> list[str]:
    """Each row as cells between semicolons, on the line where it ends in the file."""
    body = text[start:end]
    for inner in (rf"\\(?:makecell|shortstack|thead)(?:\[\w*\])?({_GROUP})", _INNER):
        body = re.sub(
            inner, lambda cell: _ROW_END.sub(" ", cell[cell.lastindex or 0]), body, flags=re.S
        )
    lines = [""] * text.count("\n", 0, start)
    number = len(lines)
    for row in _ROW_END.split(_CAPTION.sub(lambda c: "\n" * c[0].count("\n"), body)):
        lines += [""] * (number + row.rstrip().count("\n") - len(lines))
        number += row.count("\n")
        row = _MULTICOLUMN.sub(lambda cell: cell[2] + "&" * (int(cell[1]) - 1), row)
        lines.append(as_line([_without_markup(cell) for cell in re.split(r"(?<!\\)&", row)]))
    return lines


def _without_markup(cell: str) -> str:
    for pattern, replacement in _REPLACEMENTS.items():
        cell = re.sub(pattern, replacement, " ".join(cell.split()))
    return cell


# HEPData's CSV: a table for each dependent variable, under its qualifiers, which start with #:.

_METADATA = re.compile(r"#: (?:name|description|data_file|table_doi|keyword \w+): ")
_HEP_PARTICLES = {"P": "p", "N": "n", "DEUT": "d", "TRITIUM": "t", "TRIT": "t", "HE4": "alpha"}
# Its names for columns and qualifiers, in ours. The unit follows in square brackets.
_HEP_HEADINGS = {
    r"D\(?SIG\)?/D\(?OMEGA\)?": "cross_section",
    r"POL(?:\(\w+=[AN]?Y?\))?|ASYM|AY": "Ay",
    r"PLAB|P(?:\(P=1\))?": "p_lab",
    r"EKIN(?:\(P=1\))?|TLAB": "E_lab",
}


@dataclass
class _HepTable:
    lines: dict[int, list[str]] = field(default_factory=dict)  # the cells, by the line's number
    qualifiers: dict[str, str] = field(default_factory=dict)


def is_hepdata(file: File) -> bool:
    return any(map(_METADATA.match, file.lines[:5]))


def hepdata_blocks(file: File, options: ReadOptions) -> list[Block]:
    said = [line[2:] for line in file.lines if line.startswith("#: description:")]
    stated = [line.split(":", 2)[2] for line in file.lines if "#: keyword reactions:" in line]
    tables = _hep_tables(file)
    if not tables:
        raise problem(file.name, None, "the file holds no rows of numbers.")
    found = []
    for label, table in enumerate(tables, 1):
        reaction = table.qualifiers.get("RE") or "|".join(stated)
        try:
            found += [(label, b) for b in _hep_blocks(file.name, table, reaction, said, options)]
        except InputError as error:
            if len(tables) == 1:
                raise
            reason = without_place(error, file.name).rstrip(".")
            found.append((label, Block(Unusable("a table that is not understood", reason))))
    # Tables of one pair are read together if only their energies tell them apart.
    kinds = {(b.pair, *_other_qualifiers(tables[n - 1])) for n, b in found if b.observable}
    return [replace(block, label=str(label)) if len(kinds) > 1 else block for label, block in found]


def _hep_tables(file: File) -> list[_HepTable]:
    tables = [_HepTable()]
    separator = max(",;\t", key="".join(x for x in file.lines[:200] if x[:1] != "#").count)
    for number, line in enumerate(file.lines, 1):
        cells = split(line, separator)
        is_row = cells and not COMMENT.match(line)
        is_header = is_row and not any(to_number(cell) is not None for cell in cells)
        if tables[-1].lines and (line.startswith("#:") or is_header):
            tables.append(_HepTable())
        if is_row:
            tables[-1].lines[number] = cells
        elif line.startswith("#:") and not _METADATA.match(line) and cells[1:]:
            tables[-1].qualifiers[cells[0][2:].strip(" '")] = cells[-1]
    return [table for table in tables if table.lines]


def _translated(heading: str) -> str:
    name, frame, unit = re.findall(r"(.*?)(\([^()]*RF=\w+[^()]*\))? *(\[.*)?$", heading)[0]
    ours = next((new for old, new in _HEP_HEADINGS.items() if re.fullmatch(old, name)), None)
    if ours == "p_lab":
        unit = re.sub(r"EV\]", "EV/C]", unit)
    return f"{ours}{frame} {unit}".strip() if ours else heading


def _other_qualifiers(table: _HepTable) -> list[tuple[str, str]]:
    return [
        (key, value)
        for key, value in table.qualifiers.items()
        if not re.match(r"RE$|SQRT|p_lab|E_lab|THETA", _translated(key))
    ]


def _hep_blocks(
    name: str, table: _HepTable, reaction: str, said: list[str], options: ReadOptions
) -> list[Block]:
    before, _, after = (side.split() for side in reaction.partition("-->"))
    names = [_particle(particle) for particle in before] if "|" not in reaction else []
    rows = _with_one_error(table.lines)
    header = next(iter(rows.values()))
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
    for number, cells in rows.items():
        lines[number - 1] = as_line([*constants.values(), *cells])
    headings = (text.replace('"', "'") for text in (*constants, *map(_translated, header)))
    lines[min(table.lines) - 1] = ";".join(f'"{text}"' for text in headings)
    found = blocks_of_lines(name, [*lines, *(f"#{text}" for text in said)], options, ";")
    pair = " + ".join(names)
    return [replace(b, load=partial(_hep_sheet, b, table, names), pair=pair) for b in found]


def _with_one_error(rows: dict[int, list[str]]) -> dict[int, list[str]]:
    """Errors without labels come as `error_1 +`, `error_1 -` and so on, and add in quadrature."""
    (top, header), *body = rows.items()
    places = [i for i, text in enumerate(header) if re.fullmatch(r"error_\d+ [+-]", text)]
    if not places or len(places) % 2 or places != [*range(max(places[0], 1), len(header))]:
        return rows
    merged = {top: [*header[: places[0]], "error"]}
    for number, cells in body:
        cells = cells + [""] * (len(header) - len(cells))
        value, sides = to_number(cells[places[0] - 1]) or 0.0, []
        for cell in cells[places[0] :]:
            size = 0.0 if cell in ("", "-") else to_number(cell.removesuffix("%"))
            if size is None or len(cells) > len(header):
                return rows  # to be refused as any other table is
            sides.append(abs(size * value / 100 if cell.endswith("%") else size))
        error = (math.hypot(*sides[::2]) + math.hypot(*sides[1::2])) / 2
        merged[number] = [*cells[: places[0]], repr(error)]
    return merged


def _particle(code: str) -> str:
    """`PB208` is 208Pb, and `PB` the natural element."""
    import periodictable

    parts = re.fullmatch(r"([A-Z]{1,2})(\d*)", code)
    is_element = parts and hasattr(periodictable.elements, parts[1].capitalize())
    return _HEP_PARTICLES.get(code) or (
        parts[2] + parts[1].capitalize() if parts and is_element else ""
    )


def _hep_sheet(block: Block, table: _HepTable, names: list[str]) -> Sheet:
    assert block.load
    others = [f"{key} = {value}" for key, value in _other_qualifiers(table)]
    sheet = block.load().noting("HEPData", *(one_line(text, 80) for text in others))
    return replace(sheet, projectile=names[0], target=names[1]) if names else sheet

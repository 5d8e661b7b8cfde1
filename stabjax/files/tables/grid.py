"""Find the table in a text: its separator, its rows and its header, among titles and comments."""

import csv
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise, zip_longest
from typing import NamedTuple

from stabjax.base.checks import MAX_CELLS, MAX_LINE_LENGTH, MAX_ROWS
from stabjax.files.headings import understand
from stabjax.files.text import problem, to_number
from stabjax.files.units import unit_named

# In order of preference. A space stands for any run of white space.
_SEPARATORS = (";", "\t", ",", "|", "&", " ")
# A spreadsheet's failed formula, such as #DIV/0!, is a bad cell and starts no comment.
_HASH = r"#(?!DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)"
COMMENT = re.compile(rf'\s*"?(?:(?:{_HASH}|[%!@])+|//|```)')
_TRAILING_COMMENT = re.compile(rf"\s{_HASH}.*")
_NO_CONTENT = re.compile(r'[\s,;|&"=_+:*-]*')
_MOST_REMARKS = 100_000  # characters


@dataclass(frozen=True)
class _Line:
    number: int
    text: str
    comment: bool


@dataclass(frozen=True)
class CellGrid:
    """Cells as text, in rows of one length."""

    header: list[str] | None
    header_line: int | None
    rows: list[list[str]]
    lines: list[int]
    breaks: list[int]  # the rows that follow a comment or a repeated header
    skipped: list[int]  # lines of text that are not marked as comments
    remarks: str  # titles, comments and footnotes


def find_grid(
    name: str,
    texts: list[str],
    separator: str | None = None,
    names_columns: Callable[[list[str]], bool] | None = None,
) -> CellGrid:
    """`names_columns` knows the header of a table that does not hold scattering data."""
    lines = _content(_without_quoted_breaks(texts))
    uncommented = [line.text for line in lines if not line.comment]
    if len(uncommented) > 2 * MAX_ROWS:  # far too many to be worth a search for the table
        raise problem(name, None, f"the file has more than {MAX_ROWS:,} rows, the limit.")
    separator, fewest = _separator(uncommented[:500], (separator,) if separator else _SEPARATORS)
    start, end = _extent(name, lines, separator, fewest)
    above = lines[:start][-50:]
    repeats = {line.text for line in above}
    body = [line for line in lines[start:end] if not line.comment and line.text not in repeats]
    rows = _cells(name, body, separator)
    if separator == "\t":
        rows = _without_aligning_tabs(rows, above)
    if separator == " ":
        _refuse_gaps(name, body, rows)

    candidates = [_Candidate(x.number, x.comment, _splits(x, separator)) for x in above]
    header = names_columns and _other_header(candidates, rows, names_columns)
    header = header or _find_header(name, candidates, rows, spaced=separator in " \t")
    if header:
        _refuse_long_rows(name, body, rows, header.names)
    width = len(header.names) if header else max(map(len, rows))

    used = {line.number for line in body}.union(header.lines if header else ())
    after_break = {b.number for a, b in pairwise(lines[start:end]) if a.number not in used}
    rest = [line for line in lines if line.number not in used]
    return CellGrid(
        header.names if header else None,
        header.lines[0] if header else None,
        [row + [""] * (width - len(row)) for row in rows],
        [line.number for line in body],
        [index for index, line in enumerate(body) if line.number in after_break],
        [line.number for line in rest if not line.comment],
        "\n".join(line.text for line in rest)[:_MOST_REMARKS],
    )


def _extent(name: str, lines: list[_Line], separator: str, fewest: int) -> tuple[int, int]:
    """Where the rows start and end. One with a bad cell must not pass for a title."""
    start = next((i for i, line in enumerate(lines) if _is_row(line, separator, fewest)), None)
    if start is None:
        last = lines[-1].number if lines else None
        raise problem(name, last, "the file holds no rows of numbers; give one point to a line.")
    width, end = len(split(lines[start].text, separator)), len(lines)
    while start and _is_damaged_row(lines[start - 1], separator, width):
        start -= 1
    while _is_footnote(lines[end - 1], separator, fewest):
        end -= 1
    return start, end


def _content(texts: list[str]) -> list[_Line]:
    lines = []
    for number, text in enumerate(texts, 1):
        if mark := COMMENT.match(text):
            lines.append(_Line(number, text[mark.end() :], comment=True))
        elif not _NO_CONTENT.fullmatch(text):
            lines.append(_Line(number, _TRAILING_COMMENT.sub("", text).rstrip(), comment=False))
    return lines


def split(text: str, separator: str) -> list[str]:
    """The cells of a line, up to the last that is not empty."""
    if separator == " ":
        cells = re.findall(r'"[^"]*"|\S+', re.sub(r"±|\+/-", " ", text))
    else:
        text = text.strip().strip("|") if separator == "|" else text.removesuffix("\\\\")
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _splits(line: _Line, separator: str) -> list[list[str]]:
    """Ways to cut a header, which is often typed with another separator than the rows."""
    text = line.text[:2000]
    text = re.sub(r"^\s*(?:columns?|fields|format)\s*[:=]", "", text, flags=re.I)
    own = [] if separator == " " else [split(text, separator)]
    if own and f'"{separator}' in text:  # quotes leave no doubt of where the cells end
        return own * 2
    return [
        *own,
        *(split(text, other) for other in ";\t," if other in text and other != separator),
        re.split(r"\s{2,}", text.strip()),
        split(text, " "),
    ]


def _count_numbers(cells: list[str]) -> int:
    return sum(to_number(cell) is not None or 2 * bool(with_error(cell)) for cell in cells)


def _separator(sample: list[str], choices: tuple[str, ...]) -> tuple[str, int]:
    """The separator that yields most numbers, and the fewest numbers that make a row."""

    def score(separator: str) -> int:
        counts = (_count_numbers(split(text[:1000], separator)) for text in sample)
        return sum(count for count in counts if count > 1)

    best = max(choices, key=score)
    lone_numbers = sum(to_number(text.strip()) is not None for text in sample)
    return (best, 2) if score(best) >= max(lone_numbers, 1) else (" ", 1)


def _is_row(line: _Line, separator: str, fewest: int) -> bool:
    cells = [] if line.comment else split(line.text, separator)
    numbers, words = _count_numbers(cells), sum(bool(re.search(r"\w", cell)) for cell in cells)
    if numbers < fewest or (fewest == 1 and words > 1):
        return False
    # "k = 1 R = 8" is a title, though half of its words are numbers.
    return 2 * numbers > words or (2 * numbers == words and separator != " ")


def _is_damaged_row(line: _Line, separator: str, width: int) -> bool:
    cells = [] if line.comment else split(line.text, separator)
    if not 0 < len(cells) <= width:
        return False
    if cells[0].startswith("#"):
        return True
    if to_number(cells[0]) is not None:
        return len(cells) == width or line.text.endswith(separator) or cells == ["0"]
    # A mistyped first cell, such as the letter O, before a measured value.
    measured = any(to_number(cell) is not None and not cell.isdigit() for cell in cells)
    return len(cells) == width and measured and len(cells[0]) <= 2 and cells[0] not in ("k", "E")


def _is_footnote(line: _Line, separator: str, fewest: int) -> bool:
    if line.comment:
        return True
    words = re.match(r'\s*"?[*(]?\s*[^\W\d]{3}', line.text)
    return bool(words) and not _is_row(line, separator, fewest)


def _cells(name: str, body: list[_Line], separator: str) -> list[list[str]]:
    if len(body) > MAX_ROWS:
        raise problem(name, None, f"the table has {len(body):,} rows; the limit is {MAX_ROWS:,}.")
    rows, width = [], 0
    for line in body:
        rows.append(split(line.text, separator))
        width = max(width, len(rows[-1]))
        if width * len(body) > MAX_CELLS:
            raise problem(name, None, f"the table has more than {MAX_CELLS:,} cells, the limit.")
    return rows


def _without_aligning_tabs(rows: list[list[str]], above: list[_Line]) -> list[list[str]]:
    """Tabs that only line columns up leave every row with a number for every heading."""
    filled = [[cell for cell in row if cell] for row in rows]
    headings = max((sum(map(bool, split(line.text, "\t"))) for line in above), default=0)
    counts = set(map(len, filled))
    return filled if len(counts) == 1 and headings <= min(counts) else rows


def _refuse_gaps(name: str, body: list[_Line], rows: list[list[str]]) -> None:
    """Between spaces an empty cell leaves no trace, and its neighbours would move left."""
    width = max(map(len, rows))
    if all(len(row) == width for row in rows):
        return
    texts = [line.text.expandtabs() for line in body]
    starts = [[cell.start() for cell in re.finditer(r"\S+", text)] for text in texts]
    full = [start for start in starts if len(start) >= width]
    leftmost = [min(column) for column in zip(*full, strict=False)]
    for line, text, row in zip(body, texts, rows, strict=True):
        if len(row) < len(leftmost) and len(text) > leftmost[len(row)] and "  " in text.strip():
            if len(full) < len(rows) / 10:
                odd = next(one for one, own in zip(body, rows, strict=True) if len(own) == width)
                message = f"this line has {width} cells, and most rows have fewer; keep one table "
                raise problem(name, odd.number, message + "in a file, with - for missing numbers.")
            message = "a cell is empty, and spaces do not show which; write - in empty cells."
            raise problem(name, line.number, message)


def _refuse_long_rows(
    name: str, body: list[_Line], rows: list[list[str]], header: list[str]
) -> None:
    for line, row in zip(body, rows, strict=True):
        if len(row) > len(header):
            raise problem(
                name,
                line.number,
                f"the row has {len(row)} cells, but the header names {len(header)}; "
                "name every column, and put no decimal commas between commas.",
            )


# Tell the header from the titles and comments above a table.

_AGAINST = {"vs", "vs.", "versus", "against", "function"}  # only a title has these
_PROSE = {"and", "of", "for", "at", "from", "is", "the", "=", *_AGAINST}


class _Candidate(NamedTuple):
    """A line above the table, with the ways to cut it into cells; the last is by words."""

    number: int
    comment: bool
    splits: list[list[str]]


class _Header(NamedTuple):
    lines: list[int]  # a second one holds units
    names: list[str]


def _find_header(
    name: str, above: list[_Candidate], rows: list[list[str]], *, spaced: bool
) -> _Header | None:
    """The last line that names columns. `spaced` says that white space separates the cells."""
    usual, widest = Counter(map(len, rows)).most_common(1)[0][0], max(map(len, rows))
    for index in reversed(range(len(above))):
        if names := _known_names(above[index], {usual, widest}):
            header = _Header([above[index].number], names)
            header = _with_units(name, header, above[index + 1 :], spaced)
            if spaced and len(names) == widest - 1 and _starts_with_index(rows):
                return _Header(header.lines, ["", *header.names])
            return header
    if above and (names := _unknown_names(above[-1], widest, spaced)):
        return _Header([above[-1].number], names)
    return None


def _other_header(
    above: list[_Candidate], rows: list[list[str]], names_columns: Callable[[list[str]], bool]
) -> _Header | None:
    """The last line with a name for each column, and any line of units after it."""
    for index, line in reversed(list(enumerate(above))):
        for names in (*line.splits[:-1], _with_brackets(line.splits[-1])):
            if len(names) == max(map(len, rows)) and names_columns(names):
                below = above[index + 1 : index + 2]
                units = [u for u in below[0].splits if len(u) == len(names)] if below else []
                if not units or not any(re.search(r"fm|eV", unit, re.I) for unit in units[0]):
                    return _Header([line.number], names)
                pairs = zip(names, units[0], strict=True)
                joined = [f"{name} ({unit.strip('()[] ')})" for name, unit in pairs]
                return _Header([line.number, below[0].number], joined)
    return None


def _roles(names: list[str]) -> set[tuple[str, int | None]]:
    return {(heading.role, heading.wave) for heading in map(understand, names) if heading.role}


def _is_prose(names: list[str]) -> bool:
    return any(name.lower() in _PROSE or to_number(name) is not None for name in names)


def _known_names(line: _Candidate, widths: set[int]) -> list[str] | None:
    widest = max(widths)
    if _AGAINST & {word.lower() for word in line.splits[-1]}:
        return None
    splits = [*line.splits[:-1], _join_words(line.splits[-1], widest)]
    # Some codes name more columns than they fill, so only the first names count.
    splits = [s for s in splits if len(_roles(s[:widest])) >= 2 and not _is_prose(s[:widest])]
    if not splits:
        return None
    names = min(splits, key=lambda names: (len(names) not in widths, -len(_roles(names))))
    if line.comment and len(names) not in widths and len(_roles(names)) < min(len(names), widest):
        return None  # a sentence that happens to name two quantities
    return names


def _unknown_names(line: _Candidate, width: int, spaced: bool) -> list[str] | None:
    """Unknown names are a header still, and the columns under them must not be guessed."""
    for names in (line.splits[0], _with_brackets(line.splits[-1])):
        if len(names) != width or _is_prose(names):
            continue
        if width > 1 and understand(" ".join(names)).role in ("delta", "cross_section"):
            return None  # a title such as "phase shifts"
        headings = [understand(name) for name in names]
        leads = {"l", "angle", "energy"} if line.comment and width > 1 else None
        known = any(h.unit or (h.role in leads if leads else h.role) for h in headings)
        in_cells = not (spaced or line.comment) and names is line.splits[0]
        if known or (in_cells and not re.search(r"\d", "".join(names))):
            return names
    return None


def _with_brackets(words: list[str]) -> list[str]:
    """Join units, and whatever stands in brackets, to the word before."""
    names: list[str] = []
    for word in filter(None, words):
        is_open = names and re.search(r"[(\[][^)\]]*$", names[-1])
        if names and (is_open or word[0] in "([/" or unit_named(word)):
            names[-1] += " " + word
        else:
            names.append(word)
    return names


def _join_words(words: list[str], width: int) -> list[str]:
    """Gather words into headings: `l`, `phase shift (deg)`, `error`."""
    names, index = _with_brackets(words), 0
    while len(names) > width and index < len(names) - 1:
        pair = f"{names[index]} {names[index + 1]}"
        joined, parts = understand(pair), _roles(names[index : index + 2])
        # Anything with "error" in it is an error, which must not swallow the column before it.
        if joined.role and (joined.role != "error" or parts <= {("error", None)}):
            names[index : index + 2] = [pair]
        else:
            index += 1
    return names


def _with_units(name: str, header: _Header, below: list[_Candidate], spaced: bool) -> _Header:
    """Join a line of units to the headings. No other text may stand between header and rows."""
    if below and (units := _units(below[0], header.names, spaced)):
        pairs = zip_longest(header.names, units, fillvalue="")
        names = [f"{name} ({unit})" if unit else name for name, unit in pairs]
        header, below = _Header([*header.lines, below[0].number], names), below[1:]
    for line in below:
        if not line.comment:
            message = "this is neither a row of numbers nor one unit for each column"
            raise problem(name, line.number, message + "; correct it, or start it with #.")
    return header


def _units(line: _Candidate, names: list[str], spaced: bool) -> list[str] | None:
    for cells in line.splits:
        # Between spaces, the place of a column without a unit is left empty.
        if len(cells) == len(names) - 1 and understand(names[0]).role == "l" and cells[0]:
            cells = ["", *cells]
        known = any(unit_named(cell) or re.fullmatch(r"[(\[].+[)\]]", cell) for cell in cells)
        # Separators show where each unit stands, even if the last columns have none.
        placed = "" in cells or (not spaced and cells is line.splits[0] and len(cells) > 1)
        if known and (len(cells) == len(names) or (placed and len(cells) < len(names))):
            return [cell.strip("()[]- ") for cell in cells]
    return None


def _starts_with_index(rows: list[list[str]]) -> bool:
    """R and pandas print row numbers under no heading."""
    first = to_number(rows[0][0])
    if first is None or first not in (0, 1) or any(len(row) < 2 for row in rows):
        return False
    second = [to_number(row[1]) or 0.0 for row in rows]
    counts = all(to_number(row[0]) == first + i for i, row in enumerate(rows))
    return counts and all(a <= b for a, b in pairwise(second))


# Cells that hold more than a number: a value with its error, or a line break.

_DIGITS = r"(?:\d+(?:[.,]\d*)?|\.\d+)"
_POWER = r"(?:[eE][+-]?\d{1,3})"
_PLUS_MINUS = re.compile(
    rf"\(? ?([+-]?{_DIGITS}{_POWER}?) ?(?:±|\+/?-) ?({_DIGITS}{_POWER}?) ?(%?) ?\)? ?({_POWER}?)"
)
_UNEVEN = re.compile(rf"\(?([+-]?{_DIGITS}) ?([+-]{_DIGITS}) ?/? ?([+-]{_DIGITS})\)?({_POWER}?)")
_CONCISE = re.compile(rf"([+-]?{_DIGITS}) ?\(({_DIGITS})\)({_POWER}?)")
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t]) ?"[^"]*$')
_CLOSING_QUOTE = re.compile(r'[^"]*"(?:[,;\t]|\s*$)')
_MOST_BREAKS = 5  # in one cell


def with_error(cell: str) -> tuple[str, str] | None:
    """Value and error of `9.63 ± 0.51`, `9.63(51)`, `9.63 +0.6 -0.4` or `(9.6 ± 0.5)e-3`."""
    if len(cell) > 60 or not re.search(r"[±(+]", cell) or to_number(cell) is not None:
        return None
    if parts := _PLUS_MINUS.fullmatch(cell):
        value, error, percent, power = parts.groups()
        size = _decimal(error) * (abs(_decimal(value)) / 100 if percent else 1)
    elif parts := _CONCISE.fullmatch(cell):
        value, error, power = parts.groups()
        # Digits in brackets count in the value's last place, unless they have a point themselves.
        places = len(re.sub(r"^[^.,]*[.,]?", "", value)) if error.isdigit() else 0
        size = _decimal(error).scaleb(-places)
    elif (parts := _UNEVEN.fullmatch(cell)) and parts[2][0] != parts[3][0]:
        value, upper, lower, power = parts.groups()
        size = (abs(_decimal(upper)) + abs(_decimal(lower))) / 2
    else:
        return None
    error = f"{size:f}".replace(".", "," if "," in cell else ".")
    return value + power, error + power


def _decimal(text: str) -> Decimal:
    return Decimal(text.replace(",", "."))


def _without_quoted_breaks(lines: list[str]) -> list[str]:
    """A spreadsheet quotes a heading that wraps. Blank lines keep the others' numbers."""
    lines = list(lines)
    for index in range(len(lines)):
        last = index
        while lines[index].count('"') % 2 and _OPEN_QUOTE.search(lines[index]):
            following = lines[last + 1 : last + 1 + _MOST_BREAKS]
            count = next((n for n, line in enumerate(following, 1) if '"' in line), 0)
            if not count or not _CLOSING_QUOTE.match(following[count - 1]):
                break
            lines[index] = " ".join([lines[index], *following[:count]])[:MAX_LINE_LENGTH]
            lines[last + 1 : last + 1 + count] = [""] * count
            last += count
    return lines


def as_line(cells: list[str]) -> str:
    """A row of another kind of table, as text with semicolons between its cells."""
    quoted = (
        '"' + cell.replace('"', "'") + '"' if re.search('[;"]', cell) else cell for cell in cells
    )
    return ";".join(" ".join(cell.split()) for cell in quoted)[:MAX_LINE_LENGTH]

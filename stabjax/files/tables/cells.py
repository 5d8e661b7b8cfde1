"""Cells that hold more than a number: a value with its error, or a line break."""

import re
from decimal import Decimal

from stabjax.base.checks import MAX_LINE_LENGTH
from stabjax.files.text import to_number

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


def without_quoted_breaks(lines: list[str]) -> list[str]:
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

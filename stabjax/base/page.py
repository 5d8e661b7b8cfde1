"""Numbers, lines and tables as they are printed: plain, or as HTML with all text escaped."""

import math
import pkgutil
import textwrap
from collections.abc import Iterable, Sequence
from html import escape
from typing import NamedTuple

import numpy as np

# A value is not printed to more digits than this, however small its error.
_MOST_DIGITS = 10
_WIDTH = 120  # characters of a line


def element(tag: str, text: object) -> str:
    return f"<{tag}>{escape(str(text))}</{tag}>"


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = ["".join(element("th", heading) for heading in headings)]
    lines += ["".join(element("td", cell) for cell in row) for row in rows]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


PLUS_MINUS = " ± "


class Table(NamedTuple):
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]


# Lines and tables that belong together.
Section = list[str | Table]


def as_text(sections: Sequence[Section]) -> str:
    return "\n\n".join(
        "\n".join(
            _wrapped(block) if isinstance(block, str) else _aligned(block) for block in section
        )
        for section in sections
        if section
    )


def _wrapped(line: str) -> str:
    """Flags are left on one line, to be copied."""
    if len(line) <= _WIDTH or line.lstrip().startswith("--"):
        return line
    indent = " " * (len(line) - len(line.lstrip()) + 2)
    glued = line.replace(PLUS_MINUS, "\0±\0")  # a value stays beside its error
    options = {"break_long_words": False, "break_on_hyphens": False}
    return textwrap.fill(glued, _WIDTH, subsequent_indent=indent, **options).replace("\0", " ")  # type: ignore[arg-type]


def _aligned(table: Table) -> str:
    columns = []
    for heading, *cells in zip(table.headings, *table.rows, strict=True):
        # Errors stand under one another, and so do their values.
        indent = max((cell.find(PLUS_MINUS) for cell in cells), default=0)
        cells = [" " * (indent - c.find(PLUS_MINUS)) * (PLUS_MINUS in c) + c for c in cells]
        width = max(map(len, [heading, *cells]))
        columns.append([cell.ljust(width) for cell in (heading, *cells)])
    return "\n".join(f"  {'   '.join(row)}".rstrip() for row in zip(*columns, strict=True))


def as_html(sections: Sequence[Section]) -> str:
    """The first line is the answer, and is bold."""
    answer, *blocks = [block for section in sections for block in section]
    parts = [element("b", answer)]
    parts += [element("span", b) if isinstance(b, str) else table(*b) for b in blocks]
    rows = "".join(f"<div>{part}</div>" for part in parts)
    return f'<div style="white-space: pre-wrap">{rows}</div>'


def percent(share: float) -> str:
    """Two digits, rounded up so that it never claims more than was measured."""
    if not abs(share) < 1e100:
        return "any amount"
    value = max(100 * share, 1e-4)
    unit = 10.0 ** (np.floor(np.log10(value)) - 1)
    return f"{np.ceil(value / unit - 1e-9) * unit:.6g}%"


def span(low: float, high: float) -> str:
    """A range, with enough digits to show two of half its width."""
    return " to ".join(rounded(end, (high - low) / 2)[0] for end in (low, high))


def rounded(value: float, error: float) -> tuple[str, str]:
    """An error to two digits, and its value to the same decimal place: ("112.2", "1.4")."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.6g}", f"{error:.2g}"
    place = _exponent(error, digits=2) - 1
    leading = max(_exponent(value, _MOST_DIGITS), place + 1) if value else place + 1
    if leading - place >= _MOST_DIGITS:
        return f"{value:.{_MOST_DIGITS}g}", f"{error:.1e}"
    # Adding 0.0 turns -0.0 into 0.0.
    value, error = (round(float(number), -place) + 0.0 for number in (value, error))
    if -4 <= leading < 6:
        return f"{value:.{max(-place, 0)}f}", f"{error:.{max(-place, 0)}f}"
    digits = max(_exponent(value, _MOST_DIGITS) - place, 0)
    return f"{value:.{digits}e}" if value else "0", f"{error:.1e}"


def _exponent(number: float, digits: int) -> int:
    """The power of ten of the first digit, after rounding to so many `digits`."""
    return int(f"{number:.{digits - 1}e}".partition("e")[2])


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


class Reported:
    """What prints as its report, in a terminal and in a notebook.

    `stabjax.report` stands above all that it describes, so it is found by name, when it is needed.
    """

    def _sections(self, *, in_a_notebook: bool = False) -> list[Section]:
        return pkgutil.resolve_name("stabjax.report:sections")(self, in_a_notebook)

    def __repr__(self) -> str:
        return as_text(self._sections())

    def _repr_html_(self) -> str:
        return as_html(self._sections(in_a_notebook=True))

"""Lines and tables, laid out as plain text or as HTML, in which all text is escaped."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import NamedTuple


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
        "\n".join(block if isinstance(block, str) else _aligned(block) for block in section)
        for section in sections
        if section
    )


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

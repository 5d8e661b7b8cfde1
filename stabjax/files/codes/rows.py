"""Rows of numbers as Fortran programs write and read them."""

import re

import numpy as np

from stabjax.base.checks import MAX_ROWS
from stabjax.files.headings import Heading
from stabjax.files.sheet import Column, Sheet
from stabjax.files.text import problem, to_number

Row = tuple[int, str]  # the number of a line, and its text


def cells_of(text: str) -> list[str]:
    return re.findall(r"[^\s,]+", text)


def sheet_of(name: str, rows: list[Row], headings: list[Heading | None], notes: list[str]) -> Sheet:
    """The first cells of each row, under these headings. None skips a column."""
    if not 0 < len(rows) <= MAX_ROWS:
        raise problem(name, None, f"a block has {len(rows):,} rows; give 1 to {MAX_ROWS:,}.")
    table = np.zeros((len(headings), len(rows)))
    for index, (line, text) in enumerate(rows):
        cells = cells_of(text)
        for place, heading in enumerate(headings):
            cell = cells[place] if place < len(cells) else ""
            number = to_number(cell) if heading else 0.0
            if heading and number is None:
                state = f"is {cell[:40]!r}, which is not a number" if cell else "is missing"
                raise problem(name, line, f"{heading.text} {state}; correct the row.")
            table[place, index] = number
    columns = {h.role: Column(h, values) for h, values in zip(headings, table, strict=True) if h}
    return Sheet(name, np.array([line for line, _ in rows]), columns, notes=tuple(notes))


def at_energy(sheet: Sheet, energy: float | None) -> Sheet:
    """With the laboratory energy, in MeV, that a header gives for all rows."""
    if energy is None:
        return sheet
    return sheet.having("energy", np.full(len(sheet.lines), energy), unit="MeV", frame="lab")

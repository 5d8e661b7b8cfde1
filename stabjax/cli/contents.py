"""What `stabjax list` prints of one file."""

from itertools import groupby
from typing import Any

import click

from stabjax.files.reader import Item, contents
from stabjax.files.text import one_line, without_place

_HEADINGS = ("subentry", "collision", "energy", "points", "holds")
_MOST_ENERGIES = 8  # of one subentry, each on a line of its own


def print_contents(file: str, notes: bool, flags: dict[str, Any]) -> None:
    items = contents(file, observables="all", relativistic="auto", **flags)
    rows = [row for _, group in groupby(items, _kind) for row in _rows(list(group), file, notes)]
    cells = [_HEADINGS, *(row for row, _ in rows)]
    shown = [column for column in range(len(_HEADINGS)) if any(row[column] for row in cells[1:])]
    widths = [max(len(row[column]) for row in cells) for column in range(len(_HEADINGS))]
    for row, below in [(_HEADINGS, []), *rows]:
        click.echo("  ".join(row[column].ljust(widths[column]) for column in shown).rstrip())
        for line in below:
            click.echo(f"    {line}")


def _kind(item: Item) -> tuple[Any, ...]:
    return item.subentry, item.title, item.observables, item.refusal


def _rows(items: list[Item], file: str, notes: bool) -> list[tuple[tuple[str, ...], list[str]]]:
    """The cells of each row, with the lines below it. An excitation function takes one row."""
    together = len(items) > _MOST_ENERGIES or not items[0].data
    rows = []
    for group in [items] if together else [[item] for item in items]:
        first = group[0]
        below = [one_line(data.source, 5000) for data in first.data] if notes else []
        if first.refusal:
            below = ["cannot be used: " + one_line(without_place(first.refusal, file))]
        points = str(sum(item.points for item in group) or "")
        cells = (first.subentry or "", first.title, _energies(group), points)
        rows.append((tuple(map(one_line, (*cells, ", ".join(first.observables)))), below))
    return rows


def _energies(items: list[Item]) -> str:
    energies = sorted({item.energy for item in items if item.energy})
    collision = items[0].data[0].collision if items[0].data else None
    unit = f" {collision.units.energy}" if collision else ""
    if len(energies) > 1:
        return f"{len(energies)} from {energies[0]:.5g} to {energies[-1]:.5g}{unit}"
    return f"{energies[0]:.6g}{unit}" if energies else ""

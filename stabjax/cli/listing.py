"""`stabjax list`: what a file holds, or a search of a folder.

The readers are imported only where they are used. They bring JAX, which a search does without.
"""

import os
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import click

from stabjax.base.errors import InputError
from stabjax.files.choices import EnergyRange
from stabjax.library.catalogue import find_data

if TYPE_CHECKING:
    from stabjax.files.reader import Item


@click.command("list")
@click.argument("file", metavar="FILE_OR_FOLDER")
@click.option("--projectile", help="To search for; or for a file that does not name it.")
@click.option("--target", help="Likewise. In a search, Sn finds every isotope.")
@click.option("--energy", metavar="E,...|LOW:HIGH", help="Laboratory, in MeV (eV for electrons).")
@click.option("--thin", metavar="SHARE", help="Keep energies at least this far apart, as 10%.")
@click.option("--observables", metavar="NAME,...", help="Only these, such as total,reaction.")
@click.option("--k", type=float, help="The wave number, if no collision is named.")
@click.option("--columns", metavar="NAME,...", help="Names in place of a header.")
@click.option("--degrees/--radians", default=None, help="The unit of shifts or angles.")
@click.option("--unit", help="Of cross sections, such as b/sr, or ratio (to Rutherford).")
@click.option("--subentry", help="Only this one, or several.")
@click.option("--notes", is_flag=True, help="Also say what was assumed, converted and left out.")
def listing(file: str, notes: bool, **flags: Any) -> None:
    """Show what a file holds, and why any part cannot be used; or search a copy of EXFOR.

    A search prints what `stabjax invert` takes. The first one in a folder makes an index of it.

    \b
    Examples:
      stabjax list examples/simulated.x4
      stabjax list examples --projectile p --target Ca --energy 60:70
    """
    if os.path.isdir(file):
        _search(file, notes, flags)
    else:
        _print_contents(file, notes, flags)


def _search(folder: str, notes: bool, flags: dict[str, Any]) -> None:
    wanted = {name: flags.pop(name) for name in ("projectile", "target", "energy", "observables")}
    for name in (name for name, value in flags.items() if value is not None):
        raise InputError(
            f"--{name} is for one file; a search takes --projectile, --target, --energy and "
            "--observables."
        )
    found = find_data(folder, **wanted)
    click.echo(str(found))
    for path, reason in found.unreadable.items() if notes else ():
        click.echo(f"{path}: {reason}")
    if found.unreadable and not notes:
        click.echo("--notes names the files that could not be read.")


# What one file holds, as a table.

_HEADINGS = ("subentry", "first author", "collision", "energy", "points", "holds")
_MOST_ENERGIES = 8  # of one subentry, each on a line of its own
_KIND = attrgetter("subentry", "title", "observables", "refusal")


def _print_contents(file: str, notes: bool, flags: dict[str, Any]) -> None:
    from stabjax.files.reader import contents

    wanted = flags.pop("observables")
    groups: dict[Any, list[Item]] = {}
    for item in contents(file, observables=wanted or "all", relativistic="auto", **flags):
        if item.data or not wanted:
            groups.setdefault(_KIND(item), []).append(item)
    if wanted and not groups:
        raise InputError(f"{file}: no {wanted} can be read; leave out --observables to see why.")
    rows = [row for group in groups.values() for row in _rows(group, file, notes)]
    cells = [_HEADINGS, *(row for row, _ in rows)]
    shown = [column for column in range(len(_HEADINGS)) if any(row[column] for row in cells[1:])]
    widths = [max(len(row[column]) for row in cells) for column in range(len(_HEADINGS))]
    for row, below in [(_HEADINGS, []), *rows]:
        click.echo("  ".join(row[column].ljust(widths[column]) for column in shown).rstrip())
        for line in below:
            click.echo(f"    {line}")


def _rows(items: list["Item"], file: str, notes: bool) -> list[tuple[tuple[str, ...], list[str]]]:
    """The cells of each row, with the lines below it. An excitation function takes one row."""
    from stabjax.files.text import one_line, without_place

    is_angular = any(data.tag != "integral_cross_section" for data in items[0].data)
    together = len(items) > _MOST_ENERGIES or not is_angular
    rows = []
    for group in [items] if together else [[item] for item in items]:
        first = group[0]
        below = [one_line(data.source, 5000) for data in first.data] if notes else []
        if first.refusal:
            below = ["cannot be used: " + one_line(without_place(first.refusal, file))]
        points = str(sum(item.points for item in group) or "")
        cells = (first.subentry or "", first.citation, first.title, _energies(group), points)
        rows.append((tuple(map(one_line, (*cells, ", ".join(first.observables)))), below))
    return rows


def _energies(items: list["Item"]) -> str:
    energies = sorted({item.energy for item in items if item.energy})
    collision = items[0].data[0].collision if items[0].data else None
    unit = f" {collision.units.energy}" if collision else ""
    if len(energies) > 1:
        return f"{EnergyRange(energies[0], energies[-1])}{unit} ({len(energies)} energies)"
    return f"{energies[0]:.6g}{unit}" if energies else ""

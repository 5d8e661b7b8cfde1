"""`stabjax list`: what a file holds, or a search of a folder."""

import os
from typing import Any

import click

from stabjax.base.errors import InputError
from stabjax.library.catalogue import find_data


@click.command("list")
@click.argument("file", metavar="FILE_OR_FOLDER")
@click.option("--projectile", help="To search for; or for a file that does not name it.")
@click.option("--target", help="Likewise. In a search, Sn finds every isotope.")
@click.option("--energy", metavar="E,...|LOW:HIGH", help="Laboratory, in MeV (eV for electrons).")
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
        from stabjax.cli.contents import print_contents  # and JAX, which a search does without

        print_contents(file, notes, flags)


def _search(folder: str, notes: bool, flags: dict[str, Any]) -> None:
    wanted = {name: flags.pop(name) for name in ("projectile", "target", "energy")}
    for name in (name for name, value in flags.items() if value is not None):
        raise InputError(
            f"--{name} is for one file; a search takes --projectile, --target and --energy."
        )
    found = find_data(folder, **wanted)
    click.echo(str(found))
    for path, reason in found.unreadable.items() if notes else ():
        click.echo(f"{path}: {reason}")
    if found.unreadable and not notes:
        click.echo("--notes names the files that could not be read.")

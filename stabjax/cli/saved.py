"""`stabjax export` and `stabjax suggest`, which take a saved result further."""

import dataclasses
import json
import warnings
from pathlib import Path
from typing import Any

import click

from stabjax.analysis import suggestion
from stabjax.base.checks import InputError, require
from stabjax.cli.destinations import check_destinations
from stabjax.cli.options import ANGLES, SHARE, Parsed
from stabjax.cli.runtime import set_up_jax
from stabjax.files.atomic import write_atomically
from stabjax.files.export import (
    BEGINNINGS,
    SIGNATURE,
    TABLE,
    WRITERS,
    Choice,
    needs_table,
    reads_a_table,
)
from stabjax.files.export import export as exported
from stabjax.files.overwriting import refuse_to_replace_data
from stabjax.files.potentials import read_potential
from stabjax.files.results.storage import load_result
from stabjax.inversion.result import Result
from stabjax.inversion.spaces import TabulatedSpace
from stabjax.scattering.collision import Collision

_LONGEST_INPUT = 10_000  # bytes; ours have under a thousand


@click.command()
@click.argument("file", metavar="RESULT.json")
@click.option(
    "--to",
    type=click.Choice(list(WRITERS), case_sensitive=False),
    required=True,
    help="An input of Frescox, the table that it may need, the potential with its band, the "
    "table of parameters, or the draws of a posterior.",
)
@click.option("--family", type=int, help="As the report numbers them. [default: the best]")
@click.option("--data-set", type=int, default=1, help="Whose collision. [default: 1]")
@click.option("--output", "-o", type=Path, metavar="FILE", help="[default: standard output]")
def export(file: str, to: str, family: int | None, data_set: int, output: Path | None) -> None:
    """Write a saved result for another code, a figure or a paper.

    \b
    Example:
      stabjax export result.json --to fresco -o elastic.in
    """
    set_up_jax()
    result = load_result(file)
    files = {output: exported(result, to, family=family, data_set=data_set)}
    choice = Choice(result, family, data_set)
    if to == "fresco" and needs_table(choice):
        files |= _table_beside(output, WRITERS[TABLE](choice))
    check_destinations(files, [file])
    for old in filter(None, files):
        refuse_to_replace_data(old, BEGINNINGS)
        require(
            not _is_its_table(old, result),
            f"{old} is the table that this potential was fitted from; choose another name.",
        )
    for path, text in files.items():
        if path:
            write_atomically(path, text.encode())
        else:
            click.echo(text, nl=False)


def _is_its_table(path: Path, result: Result) -> bool:
    """An earlier export may have been the input of this fit."""
    if not (isinstance(result.space, TabulatedSpace) and path.is_file()):
        return False
    try:
        with warnings.catch_warnings(action="ignore"):
            return read_potential(path).function == result.space.formula.function.table  # type: ignore[attr-defined]
    except InputError:
        return False


def _table_beside(output: Path | None, text: str) -> dict[Path | None, str]:
    """Frescox reads every table by one name, and another input may need the one that has it."""
    if output is None or output.name == TABLE:
        warnings.warn(
            f"this input reads its potential from {TABLE}; write it with --to {TABLE} -o {TABLE}.",
            stacklevel=1,
        )
        return {}
    table = output.with_name(TABLE)
    if _may_replace(table, text, output):
        click.echo(f"Frescox will read the potential from {table}.", err=True)
        return {table: text}
    own = output.with_name(f"{output.name}.{TABLE}")
    warnings.warn(
        f"{table} belongs to another input, and Frescox would read that potential; run {output} in "
        f"a folder of its own, with {own} copied to {TABLE}.",
        stacklevel=1,
    )
    return {own: text}


def _may_replace(table: Path, text: str, output: Path) -> bool:
    """If it is the same, or is ours and only the input that is being replaced reads a table."""
    if not table.is_file():
        return not table.exists()
    held = _beginning(table, len(text) + 1)
    if held == text or not held.startswith(SIGNATURE):
        return held == text
    files = filter(Path.is_file, table.parent.iterdir())
    readers = [path for path in files if reads_a_table(_beginning(path, _LONGEST_INPUT))]
    return [path.name for path in readers] == [output.name]


def _beginning(path: Path, length: int) -> str:
    try:
        with path.open("rb") as file:
            return file.read(length).decode("latin-1")
    except OSError:
        return ""


def _numbers(example: str) -> Parsed:
    return Parsed(ANGLES.parse, "FIRST:LAST:STEP", example)


@click.command()
@click.argument("file", metavar="RESULT.json")
@click.option("--angles", type=ANGLES, help="Those within reach, in centre-of-mass degrees.")
@click.option(
    "--energies", type=_numbers("20:60:10, or as a list 20,45"), help="Laboratory energies."
)
@click.option("--k", type=_numbers("1:4:0.5, or as a list 1,4"), help="Wave numbers, for a bare k.")
@click.option("--waves", "l", type=_numbers("0:20:1, or as a list 0,1,2"), help="Values of l.")
@click.option(
    "--observables", metavar="NAME,...", help="Such as cross_section,analyzing_power,reaction."
)
@click.option("--error", type=SHARE, help="Of a new point; by default the data's median.")
@click.option("--count", type=int, default=5, show_default=True, help="How many to name.")
@click.option("--json", "as_json", is_flag=True, help="Print the rows as JSON.")
def suggest(file: str, as_json: bool, **choices: Any) -> None:
    """Name the measurements that would best settle a saved result.

    \b
    Example:
      stabjax suggest result.json --angles 40:120:2
    """
    set_up_jax()
    rows = suggestion.suggest(load_result(file), **choices)
    click.echo(json.dumps([_plain(row) for row in rows], indent=1) if as_json else repr(rows))
    for warning in rows.warnings if as_json else ():
        click.echo(f"Warning: {warning}", err=True)


def _plain(row: suggestion.Suggestion) -> dict[str, Any]:
    given = [field.name for field in dataclasses.fields(Collision) if field.init]
    collision = row.collision and {name: getattr(row.collision, name) for name in given}
    return vars(row) | {"collision": collision}

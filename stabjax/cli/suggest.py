"""`stabjax suggest`."""

import dataclasses
import json
from typing import Any

import click

from stabjax.analysis import suggestion
from stabjax.cli.parsing import ANGLES, SHARE, Parsed
from stabjax.cli.runtime import set_up_jax
from stabjax.files.results.storage import load_result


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
    collision = row.collision and {
        field.name: getattr(row.collision, field.name)
        for field in dataclasses.fields(row.collision)
        if field.init
    }
    return vars(row) | {"collision": collision}

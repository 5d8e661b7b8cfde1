"""`stabjax invert` and `stabjax show`."""

import importlib.util
import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from stabjax import plot
from stabjax.base.checks import require
from stabjax.cli import options
from stabjax.cli.destinations import check_destinations
from stabjax.cli.job import Job
from stabjax.cli.runtime import set_up_jax
from stabjax.files.atomic import write_atomically
from stabjax.files.overwriting import refuse_to_replace_data
from stabjax.files.results.document import write_solution
from stabjax.files.results.storage import SIGNATURE, load_result, save, to_json
from stabjax.inversion.result import Result

_FIGURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")
_json = click.option("--json", "as_json", is_flag=True, help="Print the whole result as JSON.")
_details = click.option(
    "--details", is_flag=True, help="Print the whole report, and not the short one."
)
_plot = click.option(
    "--plot", "figure", type=Path, metavar="FILE", help="Draw it: .png, .pdf, .svg."
)


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@options.inversion
@_details
@_json
@click.option("--output", "-o", type=Path, metavar="FILE", help="Save the result as JSON.")
@_plot
def invert(
    files: tuple[str, ...],
    as_json: bool,
    details: bool,
    output: Path | None,
    figure: Path | None,
    **flags: Any,
) -> None:
    """Find the potential that fits the data in FILE, and give the verdict.

    FILE is a table or an EXFOR file, and FILE:SUBENTRY@ENERGY a part of one. Several are fitted
    together, each experiment with its own scale. With no space given, nuclear data gets an optical
    potential that suits it; at several energies or targets, corrections to a global one.

    \b
    Examples:
      stabjax invert shifts.csv --k 2.5 --layers 2 --radius 10 --values=-20:0
      stabjax invert examples/simulated.x4:002 -o result.json

    \b
    With entries of EXFOR:
      stabjax invert D0216.x4:009 D0332.x4:002
      stabjax invert 13569.x4:010@10:200 --thin 10%
      stabjax invert O1878.x4:003@33 --potential folded.dat \\
          --woods-saxon N=0.3:2,W=0:30,rw=1:1.5,aw=0.6
    """
    set_up_jax()
    _check_destinations([*files, flags["potential"]], output, figure)
    job = Job.of(flags)
    data = [one for path in files for one in job.read(path)]
    result = job.search(data, progress=sys.stderr.isatty())
    try:
        _keep(result, output)
        for result in job.sequels(result, sys.stderr.isatty()):  # noqa: B020
            _keep(result, output)
    except Exception:
        _deliver(result, as_json, details, figure)  # as far as it got
        raise
    _deliver(result, as_json, details, figure)


@click.command()
@click.argument("file", metavar="RESULT.json")
@_details
@_json
@_plot
def show(file: str, as_json: bool, details: bool, figure: Path | None) -> None:
    """Print or plot a saved result.

    \b
    Example:
      stabjax show result.json --plot result.pdf
    """
    set_up_jax()
    _check_destinations([file], None, figure)
    _deliver(load_result(file), as_json, details, figure)


def _keep(result: Result, output: Path | None) -> None:
    if output:
        save(result, output)


def _deliver(result: Result, as_json: bool, details: bool, figure: Path | None) -> None:
    """The figure is drawn even if nothing can be printed."""
    try:
        _print(result, as_json, details)
    finally:
        if figure:
            _draw(result, figure)


def _check_destinations(inputs: Sequence[str], output: Path | None, figure: Path | None) -> None:
    """Before the search, so that its time is not lost."""
    check_destinations([output, figure], inputs)
    for path in filter(None, (output, figure)):
        require(
            path.parent.is_dir() and os.access(path.parent, os.W_OK),
            f"{path}: the folder is missing or cannot be written; choose another.",
        )
    if output:
        refuse_to_replace_data(output, SIGNATURE)
    if figure:
        require(figure.suffix.lower() in _FIGURES, f"--plot takes a file in {', '.join(_FIGURES)}.")
        require(
            importlib.util.find_spec("matplotlib") is not None,
            '--plot needs matplotlib; in the checkout, pip install ".[plot]".',
        )


def _print(result: Result, as_json: bool, details: bool) -> None:
    if not as_json:
        click.echo(result.details() if details else str(result))
        return
    click.echo(to_json(write_solution(result)).rstrip())
    said = [f"Read {one.source}" for one in result.data if one.source]
    for line in said + [f"Warning: {warning}" for warning in result.warnings]:
        click.echo(line, err=True)


def _draw(result: Result, path: Path) -> None:
    from matplotlib.figure import Figure

    picture = io.BytesIO()
    page = plot.report(result, Figure(figsize=plot.PAGE, layout="constrained"))
    page.savefig(picture, format=path.suffix[1:].lower(), dpi=150)
    write_atomically(path, picture.getvalue())

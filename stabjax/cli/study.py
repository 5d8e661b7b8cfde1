"""`stabjax study`."""

import io
from pathlib import Path

import click
import jax

from stabjax import plot
from stabjax.analysis.bench.design import CONTRASTS, StudyPart, candidates, parts
from stabjax.base.checks import InputError, load_extra, require
from stabjax.base.page import as_text
from stabjax.cli import options
from stabjax.cli.destinations import check_destinations
from stabjax.cli.runtime import set_up_jax
from stabjax.files.atomic import write_atomically
from stabjax.files.reader import read
from stabjax.files.results.storage import save
from stabjax.inversion.data.base import Data
from stabjax.inversion.spaces.optical import optical_space
from stabjax.report.summaries import of_a_part

# Measured data does not fit within its own errors, so that a few points would rule the cost.
_ADDED_ERROR = "5%,Ay=0.03"
_PANEL = (4.6, 3.3)  # inches


@click.command()
@click.argument("file", required=False)
@click.option("--subentry", metavar="N", help="Which part of an EXFOR file.")
@click.option("--out", type=Path, required=True, metavar="FOLDER", help="For what it writes.")
@click.option("--problems", type=click.IntRange(1, 1000), default=4, help="Of a kind. [default: 4]")
@click.option("--starts", type=click.IntRange(1, 1000), default=4, help="For each. [default: 4]")
@click.option("--budget", type=click.IntRange(1), default=500, help="Of a start. [default: 500]")
@click.option("--seed", type=options.SEED, default=0, metavar="INTEGER", help="[default: 0]")
@click.option("--overwrite", is_flag=True, help="Replace an earlier study in the folder.")
def study(
    file: str | None, subentry: str | None, out: Path, seed: int, overwrite: bool, **sizes: int
) -> None:
    """Compare gradient and derivative-free methods, on layers and on any measured FILE.

    It needs the extra `study`, and takes a quarter of an hour on one core. The folder gets the
    tables, a figure, and each part as a file for `sj.load`.

    \b
    With an entry of EXFOR:
      stabjax study O0032.x4 --subentry 002 --out study
    """
    set_up_jax()
    try:
        candidates()
        load_extra("matplotlib", "study")
    except ImportError as error:
        raise InputError(str(error)) from None
    require(file is not None or subentry is None, "--subentry goes with a FILE.")
    measured: tuple[Data, ...] = ()
    if file is not None:
        measured = read(
            file, subentry=subentry, observables="all", add_error=_ADDED_ERROR, relativistic="auto"
        )
        optical_space(measured)  # for its checks
    require(
        overwrite or not (out / "study.txt").exists(),
        f"{out} holds a study; choose another folder, or add --overwrite.",
    )
    check_destinations([out / "study.txt", out / "study.png"], [file])
    out.mkdir(parents=True, exist_ok=True)

    done, texts = [], []
    for part in parts(jax.random.key(seed), measured=measured, **sizes):
        done.append(part)
        texts.append(as_text(of_a_part(part, CONTRASTS)) + "\n")
        save(part.study, out / f"{part.name.replace(' ', '-')}.npz")
        write_atomically(out / "study.txt", "\n".join(texts).encode())
        click.echo(texts[-1])
    write_atomically(out / "study.png", _figure(done))


def _figure(done: list[StudyPart]) -> bytes:
    from matplotlib.figure import Figure

    page = Figure(figsize=(3 * _PANEL[0], len(done) * _PANEL[1]), layout="constrained")
    for part, row in zip(done, page.subplots(len(done), 3, squeeze=False), strict=True):
        plot.convergence(part.study, row[0])
        plot.data_profile(part.study, row[1], tau=part.tau)
        plot.performance_profile(part.study, row[2], tau=part.tau)
        for ax in row:
            ax.set_title(f"{part.name}. {ax.get_title()}", fontsize="medium")
            ax.get_legend().remove()
    page.legend(*page.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=8)
    page.savefig(picture := io.BytesIO(), format="png", dpi=80)
    return picture.getvalue()

"""`stabjax batch`."""

import functools
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import click
import jax

from stabjax.base.checks import InputError, require
from stabjax.base.progress import counting
from stabjax.batches.seating import usual_chunk_size
from stabjax.cli import options
from stabjax.cli.job import Job
from stabjax.cli.parts import (
    Part,
    Source,
    Stored,
    fingerprint,
    parts_of,
    result_names,
    sources,
    store,
    stored_result,
)
from stabjax.cli.runtime import set_up_jax
from stabjax.files.options import Pick
from stabjax.files.results.storage import load_result
from stabjax.files.summary import is_summary, write_summary
from stabjax.inversion.batch import Results
from stabjax.inversion.data.base import Data
from stabjax.inversion.result import Result
from stabjax.inversion.spaces import LayerSpace
from stabjax.uncertainty.verdict import Status

# Rows between two saves on a CPU. A smooth potential takes far longer to find than layers.
_LAYERED_CHUNK, _SMOOTH_CHUNK = 64, 8

Reader = Callable[[Source], tuple[list[Part], list[str]]]


@dataclass
class _Entry:
    source: Source
    label: str = ""
    about: dict[str, Any] = field(default_factory=dict)  # which part of the file it is
    fingerprint: str = ""
    path: Path = Path()  # of its result
    row: dict[str, Any] | None = None  # of the summary, once it is settled
    is_searched: bool = False  # so that its file holds the search's result

    def settle(self, result: Result) -> None:
        columns = Results((result,)).columns(derived=bool(result.units))
        first = {name: values[0] for name, values in columns.items()}
        self.row = {"file": self.source.file, "result": self.path.name, **self.about, **first}

    def fail(self, reason: str) -> None:
        file = self.source.file
        place = f"{file} ({self.label})" if self.label else file
        reason = reason if reason.startswith(file) else f"{place}: {reason}"
        click.echo(f"Failed: {reason}", err=True)
        self.row = {"file": file, "result": "", "status": str(Status.FAILED)}
        self.row |= {"caveats": "", "warnings": reason, **self.about}

    def data(self, reader: Reader) -> tuple[Data, ...]:
        for part in reader(self.source)[0]:
            if part.label == self.label:
                return part.data
        raise InputError("the file changed while the batch ran; run the command again.")


@click.command()
@click.argument("paths", nargs=-1, required=True, metavar="FILE_OR_FOLDER...")
@click.option("--out", type=Path, required=True, metavar="DIR", help="The folder of the results.")
@click.option("--chunk-size", type=click.IntRange(1, 100_000), help="Rows between two saves.")
@click.option("--overwrite", is_flag=True, help="Replace results of other data or settings.")
@options.inversion
def batch(
    paths: tuple[str, ...], out: Path, chunk_size: int | None, overwrite: bool, **flags: Any
) -> int:
    """Invert each file, subentry and energy on its own, into DIR/NAME.json and DIR/summary.csv.

    After an interruption, the same command does only what is left.

    \b
    Example:
      stabjax batch shifts.csv --out results --k 2.5 --layers 2 \\
          --radius 10 --values=-20:0

    \b
    With an entry of EXFOR:
      stabjax batch O0032.x4 --subentry all --out sakaguchi
    """
    set_up_jax()
    job, summary = Job.of(flags), out / "summary.csv"
    require(out.is_dir() or not out.exists(), f"{out} is a file; give --out a folder.")
    # Files are read again when they are needed, so that memory holds one chunk.
    reader = functools.lru_cache(1)(lambda source: parts_of(source, job))
    entries = [entry for source in sources(paths, out) for entry in _entries(source, reader, job)]
    require(bool(entries), "nothing here can be fitted; `stabjax list FILE` says what one holds.")
    _place(entries, out, summary)
    _take_finished(entries)
    if not overwrite:
        _refuse_to_overwrite(entries, summary)

    out.mkdir(parents=True, exist_ok=True)
    left = [entry for entry in entries if entry.row is None]
    unit = "row" if any(entry.label for entry in entries) else "file"
    click.echo(f"{len(left)} of {len(entries)} {unit}s to invert.", err=True)
    if left and summary.exists():
        write_summary(summary, [])  # it would describe results that are about to change
    size = 1 if job.chooses_layers else chunk_size or _default_chunk_size(job)
    with counting(sys.stderr.isatty(), total=len(left), unit=unit) as advance:
        for first in range(0, len(left), size):
            _work_on(left[first : first + size], reader, job, size)
            advance(len(left[first : first + size]))
            if not sys.stderr.isatty():
                click.echo(f"{min(first + size, len(left))} of {len(left)} done.", err=True)

    rows = [entry.row for entry in entries if entry.row]
    write_summary(summary, rows)
    verdicts = Counter(r["status"] + f" ({r['caveats']})" * bool(r["caveats"]) for r in rows)
    click.echo(f"{summary}: " + ", ".join(f"{n} {name}" for name, n in verdicts.most_common()))
    return 2 * (Status.FAILED in verdicts)


def _default_chunk_size(job: Job) -> int:
    if jax.default_backend() == "cpu":
        return _LAYERED_CHUNK if isinstance(job.space, LayerSpace) else _SMOOTH_CHUNK
    return usual_chunk_size(not isinstance(job.space, LayerSpace))


def _entries(source: Source, reader: Reader, job: Job) -> list[_Entry]:
    try:
        parts, skipped = reader(source)
    except InputError as error:
        failed = _Entry(source)
        failed.fail(str(error))
        return [failed]
    for text in skipped:
        click.echo(f"Skipped: {text}", err=True)
    return [
        _Entry(source, part.label, _about(part, job), fingerprint(part.data, job)) for part in parts
    ]


def _about(part: Part, job: Job) -> dict[str, Any]:
    if not (part.label or part.subentry or job.space is None):
        return {}
    about: dict[str, Any] = {"subentry": part.subentry}
    if collision := part.data[0].collision:
        about |= {name: getattr(collision, name) for name in ("projectile", "target", "energy")}
    return about | {"points": sum(one.observed.size for one in part.data)}


def _place(entries: Sequence[_Entry], out: Path, summary: Path) -> None:
    names = result_names([(entry.source.file, entry.label) for entry in entries])
    for entry, name in zip(entries, names, strict=True):
        entry.path = out / name
    inputs = {os.path.realpath(Pick.of(entry.source.file).path) for entry in entries}
    for path in (summary, *(entry.path for entry in entries)):
        require(os.path.realpath(path) not in inputs, f"{path} is an input; choose another --out.")


def _take_finished(entries: Sequence[_Entry]) -> None:
    for entry in entries:
        if entry.row is None and entry.path.is_file():
            stored = stored_result(entry.path, entry.fingerprint)
            entry.is_searched = stored is not None
            if stored and stored.is_finished:
                entry.settle(stored.result)


def _refuse_to_overwrite(entries: Sequence[_Entry], summary: Path) -> None:
    foreign = [summary] if summary.is_file() and not is_summary(summary) else []
    foreign += [
        entry.path
        for entry in entries
        if not (entry.row or entry.is_searched) and entry.path.exists()
    ]
    if foreign:
        others = f" (and {len(foreign) - 1} more)" * (len(foreign) > 1)
        raise InputError(
            f"{foreign[0]}{others} is not from this data and these settings; choose another "
            "--out, or pass --overwrite."
        )


def _work_on(chunk: Sequence[_Entry], reader: Reader, job: Job, size: int) -> None:
    """Every search is saved before anything follows from it."""
    searched = [(entry, load_result(entry.path)) for entry in chunk if entry.is_searched]
    for entry, result in _search([one for one in chunk if not one.is_searched], reader, job, size):
        store(Stored(result, not job.has_sequels), entry.path, entry.fingerprint)
        searched.append((entry, result))
    for entry, result in searched:
        try:
            if job.has_sequels:
                *_, result = job.sequels(result)
                store(Stored(result, True), entry.path, entry.fingerprint)
            entry.settle(result)
        except InputError as error:
            entry.fail(f"{error} The search's result is in {entry.path}.")


def _search(
    chunk: Sequence[_Entry], reader: Reader, job: Job, size: int
) -> Iterator[tuple[_Entry, Result]]:
    ready = []
    for entry in chunk:
        try:
            data = entry.data(reader)
            entry.fingerprint = fingerprint(data, job)
            if job.chooses_layers:
                yield entry, job.search(data)
            else:
                ready.append((entry, data, job.space_for(data)))
        except InputError as error:
            entry.fail(str(error))
    if not ready:
        return
    entries, rows, spaces = zip(*ready, strict=True)
    for entry, result in zip(entries, job.search_rows(rows, spaces, size), strict=True):
        if result.status == Status.FAILED:
            entry.fail(result.warnings[0])
        else:
            yield entry, result

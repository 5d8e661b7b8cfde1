"""`stabjax batch`: from files and folders to rows, and from each row to a result in a folder."""

import csv
import functools
import hashlib
import io
import json
import math
import os
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import click
import jax

from stabjax.base.checks import InputError, require
from stabjax.base.page import counted
from stabjax.base.progress import counting
from stabjax.batches.mapped import usual_chunk_size
from stabjax.cli import options
from stabjax.cli.destinations import check_destinations
from stabjax.cli.job import Job
from stabjax.cli.runtime import set_up_jax
from stabjax.files.atomic import write_atomically
from stabjax.files.options import Pick
from stabjax.files.reader import FEWEST_POINTS, Item
from stabjax.files.results import inputs
from stabjax.files.results.document import write_solution
from stabjax.files.results.storage import from_document, load_result, read_document, to_json
from stabjax.files.text import listed
from stabjax.inversion.batch import Results
from stabjax.inversion.data.base import Data, assumptions, scale_groups
from stabjax.inversion.result import Result
from stabjax.inversion.spaces import LayerSpace
from stabjax.inversion.spaces.smooth import saved_formula
from stabjax.library.catalogue import ENDINGS
from stabjax.library.folders import files_under
from stabjax.uncertainty.verdict import Status

# Rows between two saves on a CPU. A smooth potential takes far longer to find than layers.
_LAYERED_CHUNK, _SMOOTH_CHUNK = 64, 8
_MOST_OPTICAL_PARAMETERS = 13
# Ends the fingerprint of a result that is saved after its search, and before what follows from it.
_SEARCHED = ", searched"


class Source(NamedTuple):
    file: str
    from_folder: bool


class FilePart(NamedTuple):
    label: str  # empty where the file has no other
    subentry: str
    data: tuple[Data, ...]


_Reader = Callable[[Source], tuple[list[FilePart], list[str]]]


@dataclass
class _Entry:
    """One row of the batch, and how far it has got."""

    source: Source
    label: str = ""
    about: dict[str, Any] = field(default_factory=dict)  # which part of the file it is
    fingerprint: str = ""
    path: Path = Path()  # of its result
    row: dict[str, Any] | None = None  # of the summary, once it is settled
    is_searched: bool = False  # so that its file holds the search's result

    def store(self, result: Result, is_finished: bool) -> None:
        mark = self.fingerprint + ("" if is_finished else _SEARCHED)
        write_atomically(
            self.path, to_json(write_solution(result) | {"fingerprint": mark}).encode()
        )

    def resume(self) -> None:
        """Take up the result in its file, if that is whole and of the same data and settings."""
        if self.row or not self.path.is_file():
            return
        try:
            document = read_document(self.path)
            if document.get("fingerprint") not in (self.fingerprint, self.fingerprint + _SEARCHED):
                return
            result = from_document(self.path, document)
        except InputError:
            return
        self.is_searched = True
        if document["fingerprint"] == self.fingerprint:
            self.settle(result)

    def settle(self, result: Result) -> None:
        columns = Results((result,)).columns(derived=bool(result.units))
        first = {name: values[0] for name, values in columns.items()}
        self.row = {"file": self.source.file, "result": self.path.name, **self.about, **first}
        self.row["assumed"] = "; ".join(assumptions(result.data))

    def fail(self, reason: str) -> None:
        file = self.source.file
        place = f"{file} ({self.label})" if self.label else file
        reason = reason if reason.startswith(file) else f"{place}: {reason}"
        click.echo(f"Failed: {reason}", err=True)
        self.row = {"file": file, "result": "", "status": str(Status.FAILED)}
        self.row |= {"caveats": "", "warnings": reason, **self.about}

    def data(self, reader: _Reader) -> tuple[Data, ...]:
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
    names = _result_names([(entry.source.file, entry.label) for entry in entries])
    for entry, name in zip(entries, names, strict=True):
        entry.path = out / name
        entry.resume()
    left = [entry for entry in entries if entry.row is None]
    files = [flags["potential"], *(entry.source.file for entry in entries)]
    check_destinations([summary, *(entry.path for entry in left)], files)
    if not overwrite:
        _refuse_to_overwrite(entries, summary)

    out.mkdir(parents=True, exist_ok=True)
    unit = "row" if any(entry.label for entry in entries) else "file"
    click.echo(f"{len(left)} of {len(entries)} {unit}s to invert.", err=True)
    if left and summary.exists():
        _write_summary(summary, [])  # it would describe results that are about to change
    size = 1 if job.chooses_layers else chunk_size or _default_chunk_size(job)
    with counting(sys.stderr.isatty(), total=len(left), unit=unit) as advance:
        for first in range(0, len(left), size):
            _work_on(left[first : first + size], reader, job, size)
            advance(len(left[first : first + size]))
            if not sys.stderr.isatty():
                click.echo(f"{min(first + size, len(left))} of {len(left)} done.", err=True)

    rows = [entry.row for entry in entries if entry.row]
    _write_summary(summary, rows)
    verdicts = Counter(r["status"] + f" ({r['caveats']})" * bool(r["caveats"]) for r in rows)
    click.echo(f"{summary}: " + ", ".join(f"{n} {name}" for name, n in verdicts.most_common()))
    assumed = Counter(fact for row in rows for fact in row.get("assumed", "").split("; ") if fact)
    for fact, count in assumed.most_common():
        click.echo(f"In {counted(count, unit)}: {fact}")
    return 2 * (Status.FAILED in verdicts)


def _default_chunk_size(job: Job) -> int:
    if jax.default_backend() == "cpu":
        return _LAYERED_CHUNK if isinstance(job.space, LayerSpace) else _SMOOTH_CHUNK
    unknowns = len(job.space.names) if job.space else _MOST_OPTICAL_PARAMETERS
    return usual_chunk_size(not isinstance(job.space, LayerSpace), unknowns)


def _entries(source: Source, reader: _Reader, job: Job) -> list[_Entry]:
    try:
        parts, skipped = reader(source)
    except InputError as error:
        failed = _Entry(source)
        failed.fail(str(error))
        return [failed]
    for text in skipped:
        click.echo(f"Skipped: {text}", err=True)
    return [
        _Entry(source, part.label, _about(part, job), _fingerprint(part.data, job))
        for part in parts
    ]


def _about(part: FilePart, job: Job) -> dict[str, Any]:
    if not (part.label or part.subentry or job.space is None):
        return {}
    about: dict[str, Any] = {"subentry": part.subentry}
    if collision := part.data[0].collision:
        about |= {name: getattr(collision, name) for name in ("projectile", "target", "energy")}
    return about | {"points": sum(one.observed.size for one in part.data)}


def _refuse_to_overwrite(entries: Sequence[_Entry], summary: Path) -> None:
    foreign = [summary] if summary.is_file() and not _is_summary(summary) else []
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


def _work_on(chunk: Sequence[_Entry], reader: _Reader, job: Job, size: int) -> None:
    """Every search is saved before anything follows from it."""
    searched = [(entry, load_result(entry.path)) for entry in chunk if entry.is_searched]
    for entry, result in _search([one for one in chunk if not one.is_searched], reader, job, size):
        entry.store(result, is_finished=not job.has_sequels)
        searched.append((entry, result))
    for entry, result in searched:
        try:
            if job.has_sequels:
                *_, result = job.sequels(result)
                entry.store(result, is_finished=True)
            entry.settle(result)
        except InputError as error:
            entry.fail(f"{error} The search's result is in {entry.path}.")


def _search(
    chunk: Sequence[_Entry], reader: _Reader, job: Job, size: int
) -> Iterator[tuple[_Entry, Result]]:
    ready = []
    for entry in chunk:
        try:
            data = entry.data(reader)
            entry.fingerprint = _fingerprint(data, job)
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


# The rows of a batch: from files and folders to the parts that are each inverted alone.

_TABLES = {".csv", ".tsv", ".txt", ".dat", ".tex", ".xlsx"}


def sources(paths: Sequence[str], out: Path) -> list[Source]:
    """Each data file once, in the order given."""
    found: dict[str, Source] = {}
    for path in paths:
        is_folder = os.path.isdir(path)
        for file in _data_files(Path(path), out) if is_folder else [path]:
            found[os.path.abspath(file)] = Source(file, is_folder)
    summary = out / "summary.csv"
    if summary.is_file() and _is_summary(summary):  # *.csv catches it, when DIR holds the data
        found.pop(os.path.abspath(summary), None)
    require(bool(found), "the only file is the summary itself; give the data files.")
    return list(found.values())


def _data_files(folder: Path, out: Path) -> list[str]:
    """The EXFOR entries in and under a folder, or its tables if it has no entry."""
    # Files under --out are results, unless the data's own folder is there.
    own = out.resolve() if not folder.resolve().is_relative_to(out.resolve()) else None
    found, lost = files_under(str(folder))
    for name, reason in lost.items():
        click.echo(f"Skipped: {folder / name}: {reason}", err=True)
    files = [
        path
        for path in sorted(folder / name for name in found)
        if own not in path.resolve().parents
        and path.suffix != ".json"
        and not (path.name == "summary.csv" and _is_summary(path))
    ]
    entries = [path for path in files if path.suffix.lower() in ENDINGS]
    chosen = entries or [path for path in files if path.suffix.lower() in _TABLES]
    if not chosen:
        endings = ", ".join(sorted({*ENDINGS, *_TABLES}))
        raise InputError(f"{folder} holds no file that ends in {endings}; name the files.")
    if others := sorted(path.name for path in set(files) - set(chosen)):
        click.echo(f"Skipped in {folder}, by the ending of the name: {listed(others, 1)}", err=True)
    return [str(path) for path in chosen]


def parts_of(source: Source, job: Job) -> tuple[list[FilePart], list[str]]:
    """What to invert in a file, and a sentence for each thing that is passed over."""
    flags = job.flags | Pick.of(source.file).choices
    subentry, chosen_energies = str(flags["subentry"] or ""), flags["energy"] is not None
    wants_many = subentry.strip().lower() == "all" or "," in subentry
    if not wants_many and (chosen_energies or (job.space is not None and not source.from_folder)):
        data = job.read(source.file)
        if chosen_energies or len({one.collision for one in data}) == 1:
            return [FilePart("", "", data)], []

    items = job.contents(source.file)
    if len(items) == 1 and items[0].data and not (source.from_folder and _obstacle(items[0], job)):
        return [FilePart("", items[0].subentry or "", items[0].data)], []
    usable = [item for item in items if not _obstacle(item, job)]
    skipped = list(_skipped(source.file, items, job))
    is_entry = any(item.subentry for item in items)  # which may well hold nothing elastic
    if not usable and not (source.from_folder and is_entry):
        raise InputError(skipped[0] + f" (and {len(skipped) - 1} more)" * (len(skipped) > 1))
    return [FilePart(item.label, item.subentry or "", item.data) for item in usable], skipped


def _obstacle(item: Item, job: Job) -> str | None:
    if item.refusal:
        return item.refusal
    if item.points < FEWEST_POINTS:
        return f"it has fewer than {FEWEST_POINTS} points at an energy"
    if not job.takes_spin and all(one.observable == "analyzing_power" for one in item.data):
        return "it holds analysing powers, and the space has no spin-orbit term"
    return None


def _skipped(file: str, items: Sequence[Item], job: Job) -> Iterator[str]:
    counts = Counter((item.subentry, _obstacle(item, job)) for item in items)
    for (subentry, reason), count in counts.items():
        if reason:
            place = file + f", subentry {subentry}" * bool(subentry)
            text = reason if reason.startswith(file) else f"{place}: {reason}"
            yield text + f" ({count} times)" * (count > 1)


# The folder of a batch: what each result is called, and whose it is.

# Leaves room for a suffix within the 255 bytes that file systems allow.
_LONGEST_STEM = 230
_GRID = ("coulomb_radius", "step", "matching_radius", "lmax")
_AFTER_THE_SEARCH = ("shape_free", "knots", "posterior", "draws", "compare")


def _result_names(parts: Sequence[tuple[str, str]]) -> list[str]:
    """`a.json` for the file `a.csv`, and `a-002.json` for its part with the label 002.

    Inputs that share a name are told apart by a hash of their paths.
    """
    names = [_stem(Pick.of(file), label) for file, label in parts]
    stems = [os.fsdecode(os.fsencode(name)[:_LONGEST_STEM]) for name in names]
    counts = Counter(stem.casefold() for stem in stems)
    return [
        f"{stem}.json"
        if counts[stem.casefold()] == 1
        else f"{stem}-{_digest(os.path.relpath(file) + label)[:8]}.json"
        for (file, label), stem in zip(parts, stems, strict=True)
    ]


def _stem(pick: Pick, label: str) -> str:
    chosen = [] if label else [re.sub(r"[^\w.-]+", "_", one) for one in pick.choices.values()]
    return "-".join(filter(None, [Path(pick.path).stem, *chosen, label]))


def _fingerprint(data: Sequence[Data], job: Job) -> str:
    """Everything that decides a result, and so not the name of its file."""
    flags = job.flags
    space = [flags[name] for name in _GRID] if job.space is None else inputs.write_space(job.space)
    if job.table and job.space is None:
        space = [space, saved_formula(job.table, str)]
    search = [
        space,
        inputs.settings_for_a_fingerprint(job.settings),
        flags["seed"],
        job.chooses_layers,
    ]
    numbers = [inputs.write_data(one) | {"source": ""} for one in data]
    for one, group in zip(numbers, scale_groups(data), strict=True):
        if one.pop("experiment", None) and len(data) > 1:  # it may be the name of the file
            one["experiment"] = group
    run = [numbers, search, job.add_error, [flags[n] for n in _AFTER_THE_SEARCH]]
    if job.error_model or job.prior:
        return _digest([*run, job.error_model, job.prior])
    for one in numbers:  # only an error model uses it
        one.pop("systematic_error", None)
    return _digest(run)


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


# The summary, as CSV that is safe to open in a spreadsheet.

_FIRST_HEADINGS = ("file", "result", "status", "caveats", "warnings")
_HEADER = b'"file","result","status",'
# A spreadsheet would take these for a formula, a number or a date.
_NOT_TEXT = re.compile(r"\s*[=+\-@＝＋－＠].*|[\t\r].*|[\d\s.,:/eE%+-]*\d[\s%]*", re.DOTALL)


def _write_summary(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    text = io.StringIO()
    headings = list(dict.fromkeys(heading for row in (_FIRST_HEADINGS, *rows) for heading in row))
    writer = csv.DictWriter(text, headings, quoting=csv.QUOTE_NONNUMERIC)
    writer.writeheader()
    writer.writerows({heading: _cell(value) for heading, value in row.items()} for row in rows)
    # Excel reads UTF-8 only if it is marked.
    encoding = "ascii" if text.getvalue().isascii() else "utf-8-sig"
    write_atomically(path, text.getvalue().encode(encoding, "backslashreplace"))


def _is_summary(path: Path) -> bool:
    with path.open("rb") as file:
        return _HEADER in file.read(len(_HEADER) + 3)


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return "'" + value if _NOT_TEXT.fullmatch(value) else value
    return "" if math.isnan(value) else value

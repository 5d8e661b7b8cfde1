"""The rows of a batch: from files and folders to the parts that are each inverted alone."""

import contextlib
import hashlib
import json
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import click

from stabjax.base.checks import InputError, require
from stabjax.cli.job import Job
from stabjax.files.atomic import write_atomically
from stabjax.files.options import Pick
from stabjax.files.reader import FEWEST_POINTS, Item
from stabjax.files.results import inputs
from stabjax.files.results.document import write_result
from stabjax.files.results.storage import from_document, read_document, to_json
from stabjax.files.summary import is_summary
from stabjax.inversion.data.base import Data, scale_groups
from stabjax.inversion.result import Result
from stabjax.inversion.spaces.smooth import saved_formula
from stabjax.library.index import ENDINGS

_EXFOR = set(ENDINGS)
_TABLES = {".csv", ".tsv", ".txt", ".dat", ".tex", ".xlsx"}


class Source(NamedTuple):
    file: str
    from_folder: bool


class Part(NamedTuple):
    label: str  # empty where the file has no other
    subentry: str
    data: tuple[Data, ...]


def sources(paths: Sequence[str], out: Path) -> list[Source]:
    """Each data file once, in the order given."""
    found: dict[str, Source] = {}
    for path in paths:
        is_folder = os.path.isdir(path)
        for file in _data_files(Path(path), out) if is_folder else [path]:
            found[os.path.abspath(file)] = Source(file, is_folder)
    summary = out / "summary.csv"
    if summary.is_file() and is_summary(summary):  # *.csv catches it, when DIR holds the data
        found.pop(os.path.abspath(summary), None)
    require(bool(found), "the only file is the summary itself; give the data files.")
    return list(found.values())


def _data_files(folder: Path, out: Path) -> list[str]:
    """The EXFOR entries in and under a folder, or its tables if it has no entry."""
    own = (
        out.resolve()
        if out.resolve() not in (folder.resolve(), *folder.resolve().parents)
        else None
    )
    files = [
        path
        for path in sorted(folder.rglob("*"))
        if path.is_file()
        and not any(name.startswith(".") for name in path.relative_to(folder).parts)
        and own not in path.resolve().parents
        and path.suffix != ".json"
        and not (path.name == "summary.csv" and is_summary(path))
    ]
    entries = [path for path in files if path.suffix.lower() in _EXFOR]
    chosen = entries or [path for path in files if path.suffix.lower() in _TABLES]
    if not chosen:
        endings = ", ".join(sorted(_EXFOR | _TABLES))
        raise InputError(f"{folder} holds no file that ends in {endings}; name the files.")
    if others := sorted(path.name for path in set(files) - set(chosen)):
        more = f" and {len(others) - 1} more" * (len(others) > 1)
        click.echo(f"Skipped in {folder}, by the ending of the name: {others[0]}{more}", err=True)
    return [str(path) for path in chosen]


def parts_of(source: Source, job: Job) -> tuple[list[Part], list[str]]:
    """What to invert in a file, and a sentence for each thing that is passed over."""
    flags = job.flags | Pick.of(source.file).choices
    subentry, chosen_energies = str(flags["subentry"] or ""), flags["energy"] is not None
    wants_many = subentry.strip().lower() == "all" or "," in subentry
    if not wants_many and (chosen_energies or (job.space is not None and not source.from_folder)):
        data = job.read(source.file)
        if chosen_energies or len({one.collision for one in data}) == 1:
            return [Part("", "", data)], []

    items = job.contents(source.file)
    if len(items) == 1 and items[0].data and not (source.from_folder and _obstacle(items[0], job)):
        return [Part("", items[0].subentry or "", items[0].data)], []
    usable = [item for item in items if not _obstacle(item, job)]
    skipped = list(_skipped(source.file, items, job))
    is_entry = any(item.subentry for item in items)  # which may well hold nothing elastic
    if not usable and not (source.from_folder and is_entry):
        raise InputError(skipped[0] + f" (and {len(skipped) - 1} more)" * (len(skipped) > 1))
    return [Part(item.label, item.subentry or "", item.data) for item in usable], skipped


def _obstacle(item: Item, job: Job) -> str | None:
    if item.refusal:
        return item.refusal
    if item.points < FEWEST_POINTS:
        return f"it has fewer than {FEWEST_POINTS} points at an energy"
    if not job.takes_spin and all(one.observable == "analyzing_power" for one in item.data):
        return "it holds analysing powers, and the space has no spin-orbit term"
    return None


def _skipped(file: str, items: Sequence[Item], job: Job) -> Iterator[str]:
    for (subentry, reason), count in Counter(
        (i.subentry, _obstacle(i, job)) for i in items
    ).items():
        if reason:
            place = file + f", subentry {subentry}" * bool(subentry)
            text = reason if reason.startswith(file) else f"{place}: {reason}"
            yield text + f" ({count} times)" * (count > 1)


# The folder of a batch: what each result is called, and whose it is.

# Leaves room for a suffix within the 255 bytes that file systems allow.
_LONGEST_STEM = 230
_GRID = ("coulomb_radius", "step", "matching_radius", "lmax")
_AFTER_THE_SEARCH = ("shape_free", "knots", "posterior", "draws", "compare")
_SEARCHED = ", searched"  # ends the fingerprint of a result that still lacks those


def result_names(parts: Sequence[tuple[str, str]]) -> list[str]:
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


def fingerprint(data: Sequence[Data], job: Job) -> str:
    """Everything that decides a result, and so not the name of its file."""
    flags = job.flags
    space = [flags[name] for name in _GRID] if job.space is None else inputs.write_space(job.space)
    if job.table and job.space is None:
        space = [space, saved_formula(job.table, str)]
    search = [space, inputs.write_settings(job.settings), flags["seed"], job.chooses_layers]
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


class Stored(NamedTuple):
    result: Result
    is_finished: bool  # or else it is the search's, and its sequels are still to come


def stored_result(path: Path, expected: str) -> Stored | None:
    """The result at `path`, if it is whole and comes from the same data and settings."""
    with contextlib.suppress(InputError):
        document = read_document(path)
        if (mark := document.get("fingerprint")) in (expected, expected + _SEARCHED):
            return Stored(from_document(path, document), mark == expected)
    return None


def store(stored: Stored, path: Path, mark: str) -> None:
    mark += "" if stored.is_finished else _SEARCHED
    write_atomically(path, to_json(write_result(stored.result) | {"fingerprint": mark}).encode())


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()

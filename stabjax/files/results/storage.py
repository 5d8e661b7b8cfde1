"""`save` and `load`."""

import contextlib
import json
import os
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from stabjax.analysis.bench.study import Study
from stabjax.base.checks import MAX_FILE_BYTES, MAX_RESULT_BYTES, InputError, require
from stabjax.files.atomic import write_atomically
from stabjax.files.overwriting import refuse_to_replace_data
from stabjax.files.results import batch
from stabjax.files.results.batch import DOCUMENT, read_study, write_study
from stabjax.files.results.document import (
    FORMAT_VERSION,
    is_posterior,
    migrated,
    read_posterior,
    read_result,
    read_solution,
    write_posterior,
    write_solution,
)
from stabjax.files.results.node import DamageError, Document, Functions, Node
from stabjax.inversion.batch import Results
from stabjax.inversion.posterior import Posterior
from stabjax.inversion.provenance import require_same_functions
from stabjax.inversion.result import Result
from stabjax.inversion.solution import BoxSolution, Solution

_Path = str | os.PathLike[str]

# No document of ours is nested nearly as deep.
_DEEPEST = 16
# What every saved file has: a key of its document, or the name of that document in its archive.
SIGNATURE = rb'"format_version"|\bbatch\.json\b'


def to_json(document: Document) -> str:
    """One key to a line, so that the verdict is readable at the top."""
    lines = [
        f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}"
        for key, value in document.items()
    ]
    return "{\n" + ",\n".join(lines) + "\n}\n"


def save(result: Solution | Posterior | Results | Study, path: _Path) -> None:
    """Write a result or a solution as JSON, with its settings and seed; or a posterior alone.

    A batch or a study is written as a zip of arrays, for which `.npz` is the fitting ending.
    An earlier result is replaced, but a file that is read-only or holds other data is not.
    """
    require(
        isinstance(result, Result | BoxSolution | Posterior | Results | Study)
        and isinstance(path, str | os.PathLike),
        "save takes one Result, Solution, Posterior, Study or batch of Results, and then a path.",
    )
    refuse_to_replace_data(path, SIGNATURE)
    if isinstance(result, Results):
        write_atomically(path, partial(batch.write_batch, result))
    elif isinstance(result, Study):
        write_atomically(path, partial(write_study, result))
    elif isinstance(result, Result | BoxSolution):
        write_atomically(path, to_json(write_solution(result)).encode())
    elif isinstance(result, Posterior):
        document = {"format_version": FORMAT_VERSION, "posterior": write_posterior(result)}
        write_atomically(path, to_json(document).encode())


def load(path: _Path, *, functions: Functions | None = None) -> Any:
    """The `Result`, `Solution`, `Posterior`, `Results` or `Study` that `save` or the command wrote.

    A file holds only the names of a user's own functions. `functions` gives them back by name; it
    is needed to evaluate such a potential or to repeat the run, but not to print or plot it.
    """
    if _is_an_archive(path):
        return _load_archive(path, functions)
    document = read_document(path)
    if "box" in document:
        with _naming(path):
            return read_solution(Node(document), functions or {})
    if not is_posterior(document):
        return _with_its_functions(path, from_document(path, document, functions), functions)
    with _naming(path):
        return read_posterior(Node(migrated(document))["posterior"])


def _is_an_archive(path: _Path) -> bool:
    with contextlib.suppress(OSError, ValueError, TypeError):
        if os.path.isfile(path):  # a pipe can be read only once
            with Path(path).open("rb") as file:
                return file.read(2) == b"PK"
    return False


def _load_archive(path: _Path, functions: Functions | None) -> Results | Study:
    try:
        with zipfile.ZipFile(path) as archive, _naming(path):
            _refuse_inflation(path, archive)
            document = _parsed(path, archive.read(DOCUMENT), _DEEPEST + 2)
            if "study" in document:
                return read_study(archive, Node(document)["study"])
            results = batch.read_batch(archive, Node(document), functions or {})
    except InputError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        LookupError,
        ValueError,
        TypeError,
        EOFError,
        OSError,
        RuntimeError,
        MemoryError,  # of an array whose header claims far more than the file holds
        OverflowError,
    ):
        raise InputError(
            f"{path}: not a whole stabjax batch or study; give a file that it saved."
        ) from None
    if functions:
        for first in results[~results.estimate.failed][:1] if len(results) else ():
            _with_its_functions(path, first, functions)
    return results


def _refuse_inflation(path: _Path, archive: zipfile.ZipFile) -> None:
    """zipfile unpacks no more of a member than the size that it declares."""
    arrays = sum(member.file_size for member in archive.infolist())
    document = archive.getinfo(DOCUMENT).file_size
    for unpacked, limit in ((arrays, MAX_RESULT_BYTES), (document, MAX_FILE_BYTES)):
        if unpacked > os.path.getsize(path) + limit:
            raise InputError(
                f"{path}: it grows by over {limit // 10**6} MB as it is unpacked, the limit; if it "
                "is whole, zip it again without compression."
            )


def _with_its_functions(path: _Path, result: Result, functions: Functions | None) -> Result:
    """With another function it still prints and plots, but nothing more can follow from it."""
    try:
        if functions and isinstance(result, Result):
            require_same_functions(result, where_present=True)
    except InputError as error:
        warnings.warn(f"{path}: {error}", stacklevel=3)
    return result


def load_result(path: _Path) -> Result:
    """`load`, where a posterior on its own will not do."""
    return from_document(path, read_document(path))


def read_document(path: _Path) -> Document:
    require(isinstance(path, str | os.PathLike), "give the path of a saved result.")
    require(
        not _is_an_archive(path),
        f"{path}: is not one result, and may be a batch; in Python, save one of its rows, as "
        'sj.save(sj.load(path)[0], "row.json").',
    )
    try:
        with Path(path).open("rb") as file:
            content = file.read(MAX_RESULT_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', error)}; check the path.") from None
    if len(content) > MAX_RESULT_BYTES:
        raise InputError(f"{path}: over the limit of {MAX_RESULT_BYTES:,} bytes for a result.")
    return _parsed(path, content, _DEEPEST)


def _parsed(path: _Path, content: bytes, deepest: int) -> Document:
    place = ""
    try:
        document: Any = json.loads(content)
    except json.JSONDecodeError as error:
        document, place = None, f", line {error.lineno}, column {error.colno}"
    except (ValueError, RecursionError):
        document = None
    version = document.get("format_version") if isinstance(document, dict) else None
    if type(version) is not int or version < 1:
        raise InputError(
            f"{path}{place}: not a whole stabjax result; give a JSON file that it saved."
        )
    if version > FORMAT_VERSION:
        raise InputError(f"{path}: has format {version}, from a later stabjax; upgrade to read it.")
    with _naming(path):
        for member in Node(document).items().values():
            member.require(_is_plain(member.value, deepest), "is nested too deep, or is not text")
    return document


def from_document(path: _Path, document: Document, functions: Functions | None = None) -> Result:
    if is_posterior(document):
        raise InputError(f"{path}: holds a posterior alone; give the result that it came from.")
    require("box" not in document, f"{path}: holds the solution of a Problem; use sj.load.")
    with _naming(path):
        return read_result(Node(migrated(document)), functions or {})


def _is_plain(value: object, depth: int) -> bool:
    """Not nested beyond `depth`, and without a lone surrogate, which could not be printed."""
    if isinstance(value, str):
        # Those from DC80 up stand for the bytes of a file name that is not UTF-8.
        return value.isascii() or not any(
            "\ud800" <= c < "\udc80" or "\udd00" <= c <= "\udfff" for c in value
        )
    if not isinstance(value, dict | list):
        return True
    members = [*value, *value.values()] if isinstance(value, dict) else value
    return depth > 0 and all(type(one) is float or _is_plain(one, depth - 1) for one in members)


@contextlib.contextmanager
def _naming(path: _Path) -> Iterator[None]:
    try:
        yield
    except DamageError as error:
        raise InputError(
            f"{path}: the result is damaged ({error}); undo the change, or run it again."
        ) from None

"""`save` and `load`."""

import json
import os
from pathlib import Path
from typing import Any

from stabjax.base.checks import InputError, require
from stabjax.base.limits import MAX_RESULT_BYTES
from stabjax.files.atomic import write_atomically
from stabjax.files.results.document import FORMAT_VERSION, read_result, write_result
from stabjax.files.results.inputs import Document
from stabjax.files.results.values import Functions
from stabjax.inversion.result import Result

File = str | os.PathLike[str]


def to_json(document: Document) -> str:
    """One key to a line, so that the verdict is readable at the top."""
    lines = [
        f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}"
        for key, value in document.items()
    ]
    return "{\n" + ",\n".join(lines) + "\n}\n"


def save(result: Result, path: File) -> None:
    """Write a result as JSON, with its data, settings and seed."""
    require(isinstance(result, Result), "save takes one Result and then a path.")
    write_atomically(path, to_json(write_result(result)).encode())


def load(path: File, *, functions: Functions | None = None) -> Result:
    """Read what `save` or the command wrote.

    A file holds only the names of a user's own functions. `functions` gives them back by name; it
    is needed to evaluate such a potential or to repeat the run, but not to print or plot it.
    """
    return from_document(path, read_document(path), functions)


def read_document(path: File) -> Document:
    try:
        with Path(path).open("rb") as file:
            content = file.read(MAX_RESULT_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path.") from None
    if len(content) > MAX_RESULT_BYTES:
        raise InputError(f"{path}: over the limit of {MAX_RESULT_BYTES:,} bytes for a result.")
    try:
        document: Any = json.loads(content)
    except (ValueError, RecursionError):
        document = None
    version = document.get("format_version") if isinstance(document, dict) else None
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path}: not a whole stabjax result; give a JSON file that it saved.")
    if version > FORMAT_VERSION:
        raise InputError(f"{path}: has format {version}, from a later stabjax; upgrade to read it.")
    return document


def from_document(path: File, document: Document, functions: Functions | None = None) -> Result:
    try:
        result = read_result(document, functions or {})
        repr(result)  # finds text where a number belongs
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"{path}: the result is damaged ({cause}); run it again.") from None
    return result

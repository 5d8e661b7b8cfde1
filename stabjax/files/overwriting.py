"""Which files an output may replace.

A result does not know where its inputs are by now, and they may have been moved or copied. So a
file is judged by what it holds.
"""

import os
import re
import zipfile

from stabjax.base.errors import InputError
from stabjax.files.text import BINARY, File, problem, to_number

_BEGINNING = 1_000_000  # bytes; the rows of a table begin within these


def refuse_to_replace_data(path: str | os.PathLike[str], signature: bytes) -> None:
    """Raise if the file holds numbers, unless it is an earlier output of the same kind.

    `signature` is a pattern that such an output has in its text, or among the names in its archive.
    """
    if not os.path.isfile(path):
        return
    try:
        with zipfile.ZipFile(path) as archive:
            content, is_archive = "\n".join(archive.namelist()).encode(), True
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        with open(path, "rb") as file:
            content, is_archive = file.read(_BEGINNING), False
    if not re.search(signature, content) and (is_archive or _holds_numbers(content)):
        message = "this file holds other data, which would be lost; choose another name, or "
        raise problem(os.fspath(path), None, message + "delete the file first.")


def _holds_numbers(content: bytes) -> bool:
    try:
        lines = File("", content).lines
    except InputError:  # empty, or not text
        return any(re.match(pattern, content, re.S) for pattern in BINARY)
    cells = re.findall(r"[-+\w.]+", "\n".join(lines))
    return sum(to_number(cell) is not None for cell in cells) > 1

"""From the bytes of a file to its lines and numbers, and the words for a message about them."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import chardet
import numpy as np

from stabjax.base.checks import MAX_FILE_BYTES, MAX_LINE_LENGTH, MAX_LINES, InputError

# A table has too few letters to tell code pages apart. Those of Windows agree on digits, dashes,
# ° and µ, so one of them stands for all.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("−–—‐‑", "-")
    | dict.fromkeys("\xa0\u2007\u2009\u202f\f", " ")
    | dict.fromkeys("“”„", '"')
    | dict.fromkeys("\ufeff\u200b\x1a", "")
)
_LARGEST = 1e100  # so that squares and changes of unit stay finite
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a]")
_NUMBER = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+|\d+,\d+))(?:[ed]([+-]?\d+))?", re.I | re.A)
_BARE_EXPONENT = re.compile(r"([+-]?(?:\d+\.\d*|\.\d+))([+-]\d{1,3})", re.A)
# Thousands are told from decimals only where a number shows both marks.
_GROUPED = re.compile(r"[+-]?\d{1,3}([,. '])\d{3}(?:\1\d{3})*(?!\1)[,.]\d+", re.A)

# Files that are not text, by their first bytes.
_AS_CSV = "save the table as CSV or .xlsx"
BINARY = {
    rb"\xd0\xcf\x11\xe0": f"an old Excel (.xls) or Word file; {_AS_CSV}",
    rb"PK\x03\x04.{26}mimetypeapplication/vnd.oasis": f"an OpenDocument file; {_AS_CSV}",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf": "a compressed archive; unpack it first",
    rb"%PDF-": "a PDF; copy its table into a text file",
    rb"\x89PNG|\xff\xd8\xff": "a picture; read its points off into a table",
    rb"\x89HDF|\x93NUMPY|root\x00": "binary data (HDF5, NumPy or ROOT); write its table as CSV",
}

NumberedLine = tuple[int, str]  # the number of a line, counting from 1, and its text


def problem(name: str, line: int | None, message: str) -> InputError:
    """An error that starts with its place."""
    return InputError(f"{name}, line {line}: {message}" if line else f"{name}: {message}")


def without_place(message: object, name: str) -> str:
    """A message about the file `name`, less that name."""
    return str(message).removeprefix(name).lstrip(",: ")


@dataclass(frozen=True)
class File:
    name: str
    content: bytes

    @classmethod
    def at(cls, path: str | os.PathLike[str]) -> "File":
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"path must be the name of a file, not {path!r:.60}.")
        return cls(os.fspath(path), _read_bytes(os.fspath(path)))

    @cached_property
    def lines(self) -> list[str]:
        """The text, in any common encoding, with plain spaces and minus signs."""
        found = chardet.detect(self.content, max_bytes=MAX_FILE_BYTES, include_encodings=_ENCODINGS)
        text = found["encoding"] and self.content.decode(found["encoding"], errors="replace")
        return _lines(self.name, text)

    def refuse_binary(self) -> None:
        for pattern, what in BINARY.items():
            if re.match(pattern, self.content, re.S):
                raise problem(self.name, None, f"this is {what}.")

    def sections(self, is_start: Callable[[str], object]) -> list[list[NumberedLine]]:
        """The lines from each one that starts a section up to the next."""
        sections: list[list[NumberedLine]] = []
        for number, line in enumerate(self.lines, 1):
            if is_start(line):
                sections.append([])
            if sections:
                sections[-1].append((number, line))
        return sections


def plain_typography(text: str) -> str:
    return text.translate(_TYPOGRAPHY)


def _lines(path: str, text: str | None) -> list[str]:
    if text is None or _CONTROL.search(text := plain_typography(text)):
        raise problem(path, None, "this is not a text file; save the table as CSV.")
    if not text.strip():
        raise problem(path, None, "the file is empty.")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if text.count("\n") > MAX_LINES:
        raise problem(path, None, f"the file has more than {MAX_LINES:,} lines, the limit.")
    lines = text.split("\n")
    for number, line in enumerate(lines, 1):
        if len(line) > MAX_LINE_LENGTH:
            message = f"the line is longer than {MAX_LINE_LENGTH:,} characters, the limit."
            raise problem(path, number, message)
    return lines


def _read_bytes(path: str) -> bytes:
    try:
        with open(path, "rb") as file:
            # A pipe has no size to ask for, so stop one byte past the limit.
            content = file.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        raise problem(path, None, "there is no such file.") from None
    except IsADirectoryError:
        raise problem(path, None, "this is a directory; name a file in it.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise problem(path, None, f"the file cannot be read ({reason}).") from None
    if len(content) > MAX_FILE_BYTES:
        raise problem(path, None, f"the file is over {MAX_FILE_BYTES // 10**6} MB, the limit.")
    return content


def to_number(cell: str) -> float | None:
    """The finite number in a cell, which may have a decimal comma or a Fortran exponent."""
    if grouped := _GROUPED.fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    match = _NUMBER.fullmatch(cell) or _BARE_EXPONENT.fullmatch(cell)
    if not match:
        return None
    number = float(f"{match[1].replace(',', '.')}e{match[2] or 0}")
    return number if abs(number) < _LARGEST else None


def one_line(text: str, most: int = 1500) -> str:
    """A file's free text, fit for a report."""
    text = " ".join("".join(c if c.isprintable() else " " for c in text).split())
    return text if len(text) <= most else text[:most] + "..."


def extremes(values: np.ndarray, form: str = "{:g}") -> str:
    """The least and the greatest value that is given, or just one if they print alike."""
    given = values[~np.isnan(values)]
    return " to ".join(dict.fromkeys(map(form.format, (given.min(), given.max()))))


def listed(items: list[str], most: int = 30) -> str:
    """Items for a one-line message."""
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest

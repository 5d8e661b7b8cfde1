"""Files that we do not read, known well enough to be refused for what they are."""

import re
from itertools import takewhile
from typing import NoReturn

from stabjax.files.options import Options
from stabjax.files.text import File, problem

_AS_CSV = "save the table as CSV or .xlsx"
_UNPACK = "a compressed archive; unpack it first"
_BINARY = {
    rb"\xd0\xcf\x11\xe0": f"an old Excel (.xls) or Word file; {_AS_CSV}",
    rb"PK\x03\x04.{26}mimetypeapplication/vnd.oasis": f"an OpenDocument file; {_AS_CSV}",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf": _UNPACK,
    rb"%PDF-": "a PDF; copy its table into a text file",
    rb"\x89PNG|\xff\xd8\xff": "a picture; read its points off into a table",
    rb"\x89HDF|\x93NUMPY|root\x00": "binary data (HDF5, NumPy or ROOT); write its table as CSV",
}
_TEXT = {
    r'\A\s*\{\s*"(?:format|stabjax)\w*"': (
        "a saved result in JSON, not data; open it with stabjax show or load"
    ),
    r'\A\s*(?:\[\s*)?\{\s*["}]|\A\s*\[\s*\[?\s*["\d-][^\]]*\]\s*(?:[,\]]|\Z)': (
        "JSON, not a table; write its angles, values and errors as columns of a CSV file"
    ),
    r"\A\s*<(?:\?xml|!doctype|html|table)": "HTML or XML, not a table; download the data as text",
    r"\A\{\\rtf": "rich text (RTF); save it as plain text",
    r"^\s*&fresco\b": "an input of Frescox, which holds no data; give its output fort.16 or fort.7",
    r"^.{66}[ \d]{3}\d 1451": "an ENDF evaluation; give the measurements, from EXFOR",
    r"\A.*\by:Value\b.*\bx2\b": "EXFOR's universal CSV; retrieve it with its own headings",
    r"^(?:in)?dependent_variables:": "HEPData's YAML; download the table as CSV",
    r"\Aversion https://git-lfs": "a Git LFS pointer; fetch the file with git lfs pull",
}


def refuse_binary(file: File) -> None:
    for pattern, what in _BINARY.items():
        if re.match(pattern, file.content, re.S):
            raise problem(file.name, None, f"this is {what}.")


def _is_form_factor(lines: list[str]) -> bool:
    """A title; the number of points, their step and start; and one or two numbers for each."""
    sizes = len(lines) > 2 and re.fullmatch(r" *([1-9]\d{0,5}) +0?\.\d+ +[\d.]+ *", lines[1])
    if not sizes:
        return False
    rows = takewhile(lambda line: re.fullmatch(r"[-+\d.eEdD\s]*", line), lines[2:])
    return int(sizes[1]) > 3 and sum(len(row.split()) for row in rows) / int(sizes[1]) in (1, 2)


def _what(file: File) -> str | None:
    if _is_form_factor(file.lines):
        return "a tabulated potential, as in Frescox's fort.4, and no scattering data"
    start = "\n".join(file.lines[:200])[:20_000]
    return next((what for p, what in _TEXT.items() if re.search(p, start, re.I | re.M)), None)


def recognizes(file: File, options: Options) -> bool:
    return _what(file) is not None


def blocks(file: File, options: Options) -> NoReturn:
    raise problem(file.name, None, f"this is {_what(file)}.")

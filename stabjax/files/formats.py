"""The kinds of file that are read, and those that are refused by name."""

import re
from collections.abc import Callable
from itertools import takewhile
from typing import NamedTuple

from stabjax.files import codes
from stabjax.files.exfor import entries, forms, x4
from stabjax.files.options import ReadOptions
from stabjax.files.sheet import Block
from stabjax.files.tables import documents, table
from stabjax.files.text import File, problem


class Format(NamedTuple):
    recognizes: Callable[[File], bool]
    blocks: Callable[[File, ReadOptions], list[Block]]
    yields_to_columns: bool = False  # whether --columns has the file read as a plain table


# The first that recognises a file reads it.
FORMATS = (
    Format(documents.is_workbook, documents.workbook_blocks),
    Format(x4.is_x4, entries.x4_blocks),
    Format(forms.is_c4, forms.c4_blocks),
    Format(forms.is_cx4, forms.cx4_blocks, yields_to_columns=True),
    Format(forms.is_web_csv, forms.web_csv_blocks, yields_to_columns=True),
    Format(forms.is_r33, forms.r33_blocks, yields_to_columns=True),
    Format(documents.is_hepdata, documents.hepdata_blocks, yields_to_columns=True),
    Format(codes.is_sfresco, codes.sfresco_blocks, yields_to_columns=True),
    Format(codes.is_frescox, codes.frescox_blocks, yields_to_columns=True),
    Format(codes.is_talys, codes.talys_blocks),
    Format(documents.is_latex, documents.latex_blocks),
)


def blocks_of(file: File, options: ReadOptions) -> list[Block]:
    """Text of no known kind is taken for a plain table."""
    file.refuse_binary()
    for kind in FORMATS:
        if not (kind.yields_to_columns and options.columns) and kind.recognizes(file):
            return kind.blocks(file, options)
    _refuse_unsupported(file)
    return table.blocks_of_lines(file.name, file.lines, options)


# Text that is not read, but is known well enough to be refused for what it is.

_UNSUPPORTED = {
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


def _is_form_factor(lines: list[str]) -> bool:
    """A title; the number of points, their step and start; and one or two numbers for each."""
    sizes = len(lines) > 2 and re.fullmatch(r" *([1-9]\d{0,5}) +0?\.\d+ +[\d.]+ *", lines[1])
    if not sizes:
        return False
    rows = takewhile(lambda line: re.fullmatch(r"[-+\d.eEdD\s]*", line), lines[2:])
    return int(sizes[1]) > 3 and sum(len(row.split()) for row in rows) / int(sizes[1]) in (1, 2)


def _refuse_unsupported(file: File) -> None:
    if _is_form_factor(file.lines):
        what = "a tabulated potential, as in Frescox's fort.4, and no scattering data"
        raise problem(file.name, None, f"this is {what}.")
    start = "\n".join(file.lines[:200])[:20_000]
    for pattern, what in _UNSUPPORTED.items():
        if re.search(pattern, start, re.I | re.M):
            raise problem(file.name, None, f"this is {what}.")

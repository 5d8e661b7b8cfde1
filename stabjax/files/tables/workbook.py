"""Excel workbooks (.xlsx), through openpyxl. Each sheet is a table."""

import io
import warnings
import zipfile
from typing import Any

from stabjax.base.checks import MAX_CELLS, MAX_FILE_BYTES, MAX_LINES, InputError, load_extra
from stabjax.files.options import Options
from stabjax.files.sheet import Block
from stabjax.files.tables.cells import as_line
from stabjax.files.tables.several import blocks_of_tables
from stabjax.files.text import File, one_line, plain_typography, problem


def recognizes(file: File, options: Options) -> bool:
    return file.content.startswith(b"PK\x03\x04")


def blocks(file: File, options: Options) -> list[Block]:
    try:
        _check_archive(file)
        tables = _sheets(file)
    except InputError:
        raise
    except ImportError as error:
        raise problem(file.name, None, f"{error}, or save the sheet as CSV.") from None
    except Exception as error:  # a damaged workbook fails in zipfile, zlib, XML or openpyxl
        cause = one_line(str(error), 80) or type(error).__name__
        message = f"this is not a text file, nor a whole workbook ({cause}); save the table again."
        raise problem(file.name, None, message) from None
    if not tables:
        message = "the workbook is empty; if it holds only formulas, open it and save it again."
        raise problem(file.name, None, message)
    return blocks_of_tables(file.name, tables, options)


def _check_archive(file: File) -> None:
    with zipfile.ZipFile(io.BytesIO(file.content)) as archive:
        members = archive.infolist()
    if not any(member.filename.startswith("xl/") for member in members):
        raise problem(file.name, None, "this is a ZIP archive, and no workbook; unpack it first.")
    # zipfile unpacks no more of a member than the size that it declares.
    if sum(member.file_size for member in members) > MAX_FILE_BYTES:
        message = f"the workbook unpacks to over {MAX_FILE_BYTES // 10**6} MB, the limit"
        raise problem(file.name, None, f"{message}; save the one sheet as CSV.")


def _sheets(file: File) -> dict[str, list[str]]:
    openpyxl = load_extra("openpyxl", "xlsx")
    tables, cells = {}, 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions, which hold no numbers
        book = openpyxl.load_workbook(io.BytesIO(file.content), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state a wrong size
            lines: list[list[str]] = []
            for row in sheet.iter_rows():
                cells += len(row)
                if cells > MAX_CELLS or len(lines) > MAX_LINES:
                    message = f"the workbook has more than {MAX_CELLS:,} cells, the limit."
                    raise problem(file.name, None, message)
                lines.append([_text(cell) for cell in row])
            if any(map(any, lines)):
                tables[one_line(sheet.title).replace(",", "")] = _from_first_column(lines)
        book.close()
    return tables


def _from_first_column(rows: list[list[str]]) -> list[str]:
    """A table may start anywhere in its sheet."""
    start = min(next(i for i, cell in enumerate(row) if cell) for row in rows if any(row))
    return [as_line(row[start:]) for row in rows]


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, int | float) and not isinstance(value, bool):
        # A cell that shows 3% holds 0.03.
        is_share = "%" in cell.number_format.replace('"%"', "").replace("\\%", "")
        return f"{100 * value:.15g}%" if is_share else repr(value)
    return "" if value is None else one_line(plain_typography(str(value)))

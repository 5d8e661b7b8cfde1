"""The kinds of file that are read. Each is a module with `recognizes` and `blocks`."""

from types import ModuleType

from stabjax.files import strangers
from stabjax.files.codes import frescox, sfresco, talys
from stabjax.files.exfor import c4, cx4, entries, r33, web
from stabjax.files.options import Options
from stabjax.files.sheet import Block
from stabjax.files.tables import hepdata, latex, table, workbook
from stabjax.files.text import File

# The first that recognises a file reads it. Any text may be a table.
FORMATS: tuple[ModuleType, ...] = (workbook, entries, c4, cx4, web, r33, hepdata)
FORMATS += (sfresco, frescox, talys, latex, strangers, table)


def blocks_of(file: File, options: Options) -> list[Block]:
    strangers.refuse_binary(file)
    return next(kind for kind in FORMATS if kind.recognizes(file, options)).blocks(file, options)

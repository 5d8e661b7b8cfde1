"""A file with several tables, such as a paper or a workbook, of which some hold no data."""

from dataclasses import replace

from stabjax.base.checks import InputError
from stabjax.files.options import Options
from stabjax.files.sheet import Block, Unusable
from stabjax.files.tables.table import blocks_of_lines


def blocks_of_tables(name: str, tables: dict[str, list[str]], options: Options) -> list[Block]:
    """The tables are lines of cells between semicolons, under their labels."""
    if len(tables) == 1 and not options.subentry:
        return blocks_of_lines(name, next(iter(tables.values())), options, ";")
    blocks = []
    for label, lines in tables.items():
        try:
            found = blocks_of_lines(name, lines, options, ";")
        except InputError as error:
            reason = str(error).removeprefix(name).lstrip(",: ").rstrip(".")
            found = [Block(Unusable(f"a table {label} that is not understood", reason))]
        blocks += [replace(block, label=label) for block in found]
    return blocks

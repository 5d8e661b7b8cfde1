"""Tables in LaTeX, alone or within a paper."""

import re

from stabjax.files.options import Options
from stabjax.files.sheet import Block
from stabjax.files.tables.cells import as_line
from stabjax.files.tables.several import blocks_of_tables
from stabjax.files.text import File, problem

_GROUP = r"\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*\}"  # braces, up to three deep
_BEGIN = re.compile(rf"\\begin\{{(tabular[*x]?|longtable)\}}(?:[ \t]*(?:\[\w\]|{_GROUP})){{1,3}}")
_INNER = rf"{_BEGIN.pattern}(.*?)\\end\{{\1\}}"
_CAPTION = re.compile(rf"\\caption\s*({_GROUP})")
_ROW_END = re.compile(r"\\\\\*?(?:\[[^\]]*\])?|\\tabularnewline")
_MULTICOLUMN = re.compile(rf"\\multicolumn\s*\{{(\d{{1,2}})\}}\s*{_GROUP}\s*({_GROUP})")
_REPLACEMENTS = {
    rf"\\(?:cmidrule|cline|label|footnote\w*|tnote|cite|[hv]?phantom|[hv]space|noalign)"
    rf"(?:\([lr]*\))?\s*{_GROUP}": "",
    rf"\\multirow\s*{_GROUP}\s*{_GROUP}": "",
    r"\\[dt]?frac\s*\{([^{}]*(?:\{[^{}]*\}[^{}]*)*)\}": r"\1/",
    r"\\(?:hline|toprule|midrule|bottomrule|colrule|botrule|endhead|endfirsthead)\b": "",
    r"\\pm(?![a-z])": "±",
    r"\^\s*\{?\s*\\circ\s*\}?|\\(?:text)?degree\b": "°",
    r"\\(?:times|cdot)\s*10\s*\^\s*\{?\s*([+-]?\d+)\s*\}?": r"e\1",
    r"\\(?:cdots|ldots|dots|textemdash|textendash)\b": "-",
    r"\\(?:math\w+|text\w*|rm|it|bf|mbox|hbox|num|si|unit|left|right|quad|ensuremath)\b": "",
    r"\\ell\b": "l",
    r"\\mu(?![a-z])\s*": "μ",
    r"\\[,;:! ]|~": " ",
    r"\\%": "%",
    r"[${}]": "",
    r"[_^](?=[+-][\d.]+[_^][+-])|(?<=[\d.])[_^](?=[+-][\d.]+\)?(?:e\S+)?\s*$)": " ",
    r"\\": " ",
    r"(?<=[\d)])\s+(?=e[+-]?\d)|(?<=^[+-])\s+|(?<=\d) (?=\d{3}\b)": "",
    r"^--(?=[\d.])": "-",
}


def recognizes(file: File, options: Options) -> bool:
    """Rows that were cut from their tabular are known by how they end."""
    rows = sum("&" in line and line.rstrip().endswith("\\\\") for line in file.lines[:200])
    return rows > 1 or any("\\begin{" in line and _BEGIN.search(line) for line in file.lines)


def blocks(file: File, options: Options) -> list[Block]:
    text = "\n".join(re.sub(r"(?<!\\)%.*", "", line) for line in file.lines)
    tables: dict[str, list[str]] = {}
    after = 0
    for begin in _BEGIN.finditer(text):
        if begin.start() < after:  # a tabular within a cell, which breaks a heading's line
            continue
        end = _end(text, begin)
        if end is None:
            line = text.count("\n", 0, begin.start()) + 1
            raise problem(file.name, line, f"{begin[1]} has no \\end; the file is cut short.")
        start = max(after, text.rfind("\\begin{table", 0, begin.start()))
        stop = re.compile(r"\\end\{table|\\begin\{tab|\Z").search(text, end + 1)
        caption = _CAPTION.search(text, start, stop.start() if stop else len(text))
        lines = _rows(text, begin.end(), end)
        tables[str(len(tables) + 1)] = [*lines, f"# {_plain(caption[1])}" if caption else ""]
        after = end
    return blocks_of_tables(file.name, tables or {"1": _rows(text, 0, len(text))}, options)


def _end(text: str, begin: re.Match[str]) -> int | None:
    depth = 1
    for mark in re.compile(rf"\\(begin|end)\{{{re.escape(begin[1])}\}}").finditer(
        text, begin.end()
    ):
        depth += 1 if mark[1] == "begin" else -1
        if not depth:
            return mark.start()
    return None


def _rows(text: str, start: int, end: int) -> list[str]:
    """Each row as cells between semicolons, on the line where it ends in the file."""
    body = text[start:end]
    for inner in (rf"\\(?:makecell|shortstack|thead)(?:\[\w*\])?({_GROUP})", _INNER):
        body = re.sub(
            inner, lambda cell: _ROW_END.sub(" ", cell[cell.lastindex or 0]), body, flags=re.S
        )
    lines = [""] * text.count("\n", 0, start)
    number = len(lines)
    for row in _ROW_END.split(_CAPTION.sub(lambda c: "\n" * c[0].count("\n"), body)):
        lines += [""] * (number + row.rstrip().count("\n") - len(lines))
        number += row.count("\n")
        row = _MULTICOLUMN.sub(lambda cell: cell[2] + "&" * (int(cell[1]) - 1), row)
        lines.append(as_line([_plain(cell) for cell in re.split(r"(?<!\\)&", row)]))
    return lines


def _plain(cell: str) -> str:
    for pattern, replacement in _REPLACEMENTS.items():
        cell = re.sub(pattern, replacement, " ".join(cell.split()))
    return cell

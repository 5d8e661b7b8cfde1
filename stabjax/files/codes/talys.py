"""The tables of TALYS, whose headers give the collision: YANDF since version 2, prose before."""

import re
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest

from stabjax.files.codes.rows import at_energy
from stabjax.files.exfor.reactions import LEGENDRE, PHOTONS
from stabjax.files.options import Options
from stabjax.files.sheet import Block, Sheet, Unusable
from stabjax.files.tables.cells import as_line
from stabjax.files.tables.table import blocks_of_lines
from stabjax.files.text import File, problem, to_number

_YANDF = re.compile(r"# *header:")
_PROSE = re.compile(r"# ([gnpdtha]) \+ +(\d+[A-Z][a-z]?) *:? *(.*(?:distribution|coefficients).*)")
_PARTICLES = {"n": "n", "p": "p", "d": "d", "t": "t", "h": "3He", "a": "alpha"}
_INTEGRALS = {"tot": "total", "non": "reaction", "el": "elastic"}


@dataclass(frozen=True)
class _Table:
    name: str
    start: int  # the lines above it
    lines: list[str]

    def value(self, pattern: str) -> str:
        found = re.search(rf"^#.*?{pattern}", "\n".join(self.lines[:200]), re.M)
        return found[1].strip() if found else ""


def recognizes(file: File, options: Options) -> bool:
    return bool(_YANDF.match(file.lines[0]) or _PROSE.match(file.lines[0]))


def blocks(file: File, options: Options) -> list[Block]:
    """With `block y` the energies follow each other in one file."""
    starts = [i for i, line in enumerate(file.lines) if _YANDF.match(line) or _PROSE.match(line)]
    ends = [*starts[1:], len(file.lines)]
    tables = [_Table(file.name, a, file.lines[a:b]) for a, b in zip(starts, ends, strict=True)]
    return [_block(table, options) for table in tables]


def _block(table: _Table, options: Options) -> Block:
    if prose := _PROSE.match(table.lines[0]):
        beam, target, title = prose.groups()
        process = "el" if title.startswith("Elastic") else "other"
    else:
        beam, _, process = table.value(r"type: *\((\w+,[^)]+)\)").partition(",")
        target = re.sub(r"(?<=[a-zA-Z])0+", "", table.value(r"nuclide:(.*)"))
        title = table.value(r"title:(.*)")
    holds: str | Unusable = Unusable(f"a table of TALYS, {title[:80]!r}")
    if beam == "g":
        holds = PHOTONS
    elif "Legendre" in title:
        holds = LEGENDRE
    elif beam in _PARTICLES and process == "el" and "angular distribution" in title:
        holds = "cross_section"
    elif beam in _PARTICLES and process in _INTEGRALS and "cross section" in title:
        holds = _INTEGRALS[process]
    projectile = _PARTICLES.get(beam, beam)
    load = partial(_sheet, table, str(holds), projectile, target, options)
    return Block(holds, load, pair=f"{projectile} + {target}")


def _sheet(table: _Table, role: str, projectile: str, target: str, options: Options) -> Sheet:
    names = [line[2:] for line in table.lines if line.startswith("##")]
    header = _header(table, role, names)
    rows = [as_line(line.split()) if not line.startswith("#") else "" for line in table.lines]
    rows[0] = as_line(header)
    blocks = blocks_of_lines(table.name, [""] * table.start + rows, options, ";")
    load = next((block.load for block in blocks if block.observable == role), None)
    if load is None:
        raise problem(table.name, table.start + 1, f"no column is the {role}; check --columns.")
    sheet = replace(load(), projectile=projectile, target=target)
    if role != "cross_section":
        return sheet
    if "Compound" in " ".join(header) and options.columns is None:
        sheet = sheet.noting(
            "note: xs includes compound-elastic scattering, which no potential gives; the direct "
            "part alone is --columns angle,skip,cross_section,..."
        )
    energy = to_number(table.value(r"E-incident(?: \[MeV\]:| *=) *(\S+)"))
    return at_energy(sheet, energy)


def _header(table: _Table, role: str, names: list[str]) -> list[str]:
    """The headings, with their units and frame."""
    if len(names) < 2:
        first = next((line for line in table.lines if line.strip() and line[0] != "#"), "")
        known = ["angle_cm (deg)", "xs (mb/sr)", "Direct (mb/sr)", "Compound (mb/sr)"]
        return (known + ["other"] * 20)[: max(len(first.split()), 2)]
    frame = "lab" if table.value(r"frame: *(\w)").upper() == "L" else "cm"
    spelling = {"Angle": f"angle_{frame}", "xs": "xs" if role == "cross_section" else role}
    spelling |= {"dxs": "error", "xs/Rutherford": "ratio"}
    stated = re.findall(r"\[([^\]]*)\]", names[1])
    pairs = zip_longest(names[0].split(), stated[: len(names[0].split())], fillvalue="")
    return [spelling.get(name, name) + f" ({unit})" * bool(unit) for name, unit in pairs]

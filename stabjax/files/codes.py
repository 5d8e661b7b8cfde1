"""The files of other scattering codes: Frescox, its search program SFRESCO, and TALYS."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import takewhile, zip_longest
from pathlib import Path

import numpy as np

from stabjax.files import units
from stabjax.files.exfor.reactions import LEGENDRE, PHOTONS, TENSOR
from stabjax.files.headings import Heading
from stabjax.files.options import ReadOptions
from stabjax.files.quantities.plausibility import rutherford
from stabjax.files.sheet import Block, Sheet, Unusable, at_energy, cells_of, sheet_of
from stabjax.files.tables.grid import as_line
from stabjax.files.tables.table import blocks_of_lines
from stabjax.files.text import File, NumberedLine, problem, to_number

# The outputs of Frescox: fort.16 (distributions), fort.7 (S-matrix) and fort.45 (shifts).

_STATE = re.compile(r"Partition= *(\d+) +Excit= *(\d+) +near/far= *(\d+)")
_RANKS = re.compile(r"angles, *(\d) tensor ranks")
_ENERGY = re.compile(r"Lab energy *= *([^\s\"]+)")
_NARROWEST_FORMAT = 6  # numbers in a line; later versions write 10
_L, _J = Heading("L", "l"), Heading("J", "j")
# By the label that ends or divides each row.
_WAVE_FILES: dict[str, tuple[str, list[Heading | None]]] = {
    ": S(L,J,JT)": ("fort.7", [Heading("Re S", "s_re"), Heading("Im S", "s_im"), _L, _J]),
    "for LJin =": (
        "fort.45",
        [
            Heading("E", "energy", "MeV", "cm"),
            Heading("Re delta", "delta", "degrees"),
            Heading("Im delta", "delta_im", "degrees"),
            *[None] * 3,
            _L,
            _J,
        ],
    ),
}


@dataclass
class _Curve:
    state: tuple[int, ...]  # partition, excitation, and 1 unless it is the near or the far side
    energy: float | None = None
    rows: list[NumberedLine] = field(default_factory=list)
    of_projectile: bool = True
    ranks: int | None = None  # of the tensors in each row, counting the cross section


def is_frescox(file: File) -> bool:
    start = "\n".join(file.lines[:40])
    is_known = _STATE.search(start) or any(label in file.lines[0] for label in _WAVE_FILES)
    return bool(is_known)


def frescox_blocks(file: File, options: ReadOptions) -> list[Block]:
    for label, (kind, headings) in _WAVE_FILES.items():
        if label in file.lines[0]:
            rows = [(number, line) for number, line in enumerate(file.lines, 1) if line.strip()]
            load = partial(sheet_of, file.name, rows, headings, [f"Frescox's {kind}"])
            return [Block("phase_shift", load)]
    return [
        block for curve in _curves(file) for block in _blocks_of_curve(file.name, curve, options)
    ]


def _curves(file: File) -> list[_Curve]:
    curves: list[_Curve] = []
    is_open, ranks = False, None
    for number, line in enumerate(file.lines, 1):
        text = line.strip()
        if stated := _RANKS.search(text):
            ranks = int(stated[1])
        elif state := _STATE.search(text):
            curves.append(_Curve(tuple(int(part[:9]) for part in state.groups()), ranks=ranks))
            is_open = True
        elif is_open and (energy := _ENERGY.search(text)):
            curves[-1].energy = to_number(energy[1])
        elif is_open and "Theta" in text:
            curves[-1].of_projectile = not re.search(r"target|residu|iT10", text)
        elif text in ("END", "&"):
            is_open = False
        elif text and text[0] not in "#@":
            if not is_open:
                raise problem(file.name, number, "this row follows no legend; restore the header.")
            curves[-1].rows.append((number, text))
    return [curve for curve in curves if curve.rows]


def _blocks_of_curve(name: str, curve: _Curve, options: ReadOptions) -> Iterator[Block]:
    partition, excitation, side = curve.state
    if (partition, excitation) != (1, 1):
        yield Block(Unusable("inelastic scattering" if partition == 1 else "transfer reactions"))
    elif side != 1:
        yield Block(Unusable("the near or far side of the scattering"))
    else:
        curve = replace(curve, rows=_unwrapped(name, curve.rows))
        yield Block("cross_section", partial(_cross_sections, name, curve, options))
        if curve.of_projectile and (place := _place_of_it11(curve)):
            heading = Heading("iT11", "analyzing_power", units.IT11)
            yield Block(
                "analyzing_power",
                partial(_sheet_of_curve, name, curve, *[None] * (place - 1), heading),
            )


def _unwrapped(name: str, rows: list[NumberedLine]) -> list[NumberedLine]:
    """A row with more numbers than Frescox's format takes goes on in a shorter line."""
    widths = [len(cells_of(text)) for _, text in rows]
    span = next((n for n, width in enumerate(widths, 1) if width != widths[0]), 1)
    pattern = widths[:span] if widths[0] >= _NARROWEST_FORMAT else widths[:1]
    for index, ((line, _), width) in enumerate(zip(rows, widths, strict=True)):
        if width != pattern[index % len(pattern)]:
            raise problem(name, line, "the rows differ in length; restore the file.")
    starts = range(0, len(rows), len(pattern))
    return [(rows[i][0], " ".join(text for _, text in rows[i : i + len(pattern)])) for i in starts]


def _place_of_it11(curve: _Curve) -> int | None:
    """It follows the cross section, or T10 if that is written, which parity makes 0.

    With xstabl=1 there is no tensor, and a third column is Kyy.
    """
    table = [[to_number(cell) or 0.0 for cell in cells_of(text)] for _, text in curve.rows]
    width, ranks = len(table[0]), curve.ranks or 2
    has_t10 = width >= 1 + ranks * (ranks + 1) // 2 and (curve.ranks or width == 4)
    places = (2, 3) if has_t10 else (2,)
    filled = (i for i in places if any(abs(x) > 1e-9 for row in table for x in row[i : i + 1]))
    return next(filled, None) if ranks > 1 else None


def _sheet_of_curve(name: str, curve: _Curve, *headings: Heading | None) -> Sheet:
    angle = Heading("Theta", "angle", "degrees", "cm")
    notes = ["the elastic block of Frescox's fort.16"]
    return at_energy(sheet_of(name, curve.rows, [angle, *headings], notes), curve.energy)


def _cross_sections(name: str, curve: _Curve, options: ReadOptions) -> Sheet:
    """Whatever the label says, charged particles get a ratio to Rutherford unless thmax < 0."""
    sheet = _sheet_of_curve(name, curve, Heading("sigma", "cross_section", None, "cm"))
    energy = curve.energy or (options.energy[0] if isinstance(options.energy, tuple) else None)
    if options.unit or not (options.projectile and options.target and energy):
        return sheet
    collision = options.collision(options.projectile, options.target, energy)
    values, unit = sheet["cross_section"], "mb/sr"
    forward = np.argmin(np.where(sheet["angle"] > 0, sheet["angle"], np.inf))
    if collision.eta and sheet["angle"][forward] > 0:
        # At the smallest angle a ratio is near 1, and a cross section near Rutherford's.
        coulomb = rutherford(collision, sheet["angle"][forward])
        unit = "mb/sr" if coulomb > 100 and values[forward] > np.sqrt(coulomb) else units.RATIO
        sheet = sheet.noting("the unit is judged by the forward values, since the label is fixed")
    if collision.exchange and unit == units.RATIO:
        # Frescox divides by Rutherford's cross section, where our ratios are to Mott's.
        values, unit = values * rutherford(collision, sheet["angle"].clip(0.01)), "mb/sr"
        sheet = sheet.noting("ratios converted to cross sections")
    return sheet.having("cross_section", values, unit=unit)


# The data in a search file of SFRESCO, with the defaults that its source (FRESCO 3.4) sets.

_NAMELIST = re.compile(r"\s*&data\b", re.I)
_QUOTED = r"'[^']*'|\"[^\"]*\""
_SETTING = re.compile(rf"(\w+)\s*=\s*({_QUOTED}|[^\s,/]+)")
_UNITS_BY_ISCALE = {-1: "mb/sr", 0: "fm^2/sr", 1: "b/sr", 2: "mb/sr", 3: "ub/sr"}
_INTEGRALS_BY_IA = {1: "reaction", -1: "elastic", -2: "total"}  # where ic = 0
_BY_ANGLE, _BY_BOTH, _BY_ENERGY, _INTEGRATED, _PHASE_SHIFTS = range(5)  # the types


@dataclass
class _Namelist:
    name: str  # of the file
    line: int
    settings: dict[str, str]
    rows: list[NumberedLine] = field(default_factory=list)

    def number(self, key: str, default: float) -> float:
        number = to_number(self.settings[key]) if key in self.settings else default
        if number is None:
            message = f"{key} is {self.settings[key][:40]!r}, which is not a number; correct it."
            raise problem(self.name, self.line, message)
        return number

    def switch(self, key: str) -> bool:
        letter = self.settings.get(key, "F").lstrip(".").upper()[:1]
        if letter not in ("T", "F"):
            raise problem(self.name, self.line, f"{key} must be T or F; correct it.")
        return letter == "T"


def is_sfresco(file: File) -> bool:
    return any(map(_NAMELIST.match, file.lines))


def sfresco_blocks(file: File, options: ReadOptions) -> list[Block]:
    """The sets of one search belong together, so all of one observable are read."""
    return [
        Block(holds := _holds(data), partial(_sheet_of_namelist, data, str(holds)))
        for data in _namelists(file)
    ]


def _namelists(file: File) -> Iterator[_Namelist]:
    for lines in file.sections(_NAMELIST.match):
        start, _ = lines[0]
        is_end = ["/" in re.sub(rf"{_QUOTED}|!.*", "", text) for _, text in lines]
        if not any(is_end):
            raise problem(file.name, start, "&data has no closing /; add one.")
        count = is_end.index(True) + 1
        text = " ".join(re.sub(r"\s!.*", "", text) for _, text in lines[:count])
        settings = {key.lower(): value.strip("'\"") for key, value in _SETTING.findall(text)}
        yield _Namelist(file.name, start, settings, lines[count:])


def _holds(data: _Namelist) -> str | Unusable:
    kind, state = data.number("type", 0), (data.number("ic", 1), data.number("ia", 1))
    rank = data.number("k", 0), data.number("q", 0)
    if kind == _PHASE_SHIFTS:
        reason = "it does not give their l; write them as a table of energy, l, j and delta"
        return Unusable("SFRESCO's phase shifts of one spin and parity", reason)
    if kind not in range(4):
        return Unusable(f"SFRESCO data of type {kind:g}")
    if data.number("idir", 0) < 0:
        return Unusable("astrophysical S-factors")
    if kind == _INTEGRATED and state[0] == 0:
        return _INTEGRALS_BY_IA.get(int(state[1]), Unusable("fusion or partial cross sections"))
    if state != (1, 1) or data.number("pel", 1) > 1 or data.number("exl", 1) > 1:
        return Unusable("inelastic scattering or another reaction")
    if kind == _INTEGRATED:
        return "elastic"
    known: dict[tuple[float, float], str] = {(0, 0): "cross_section", (1, 1): "analyzing_power"}
    return known.get(rank, TENSOR)


def _sheet_of_namelist(data: _Namelist, role: str) -> Sheet:
    kind, frame = data.number("type", 0), "lab" if data.switch("lab") else "cm"
    angle = Heading("angle", "angle", "degrees", frame)
    energy = Heading("energy", "energy", "MeV", "lab")
    variables = [angle] if kind == _BY_ANGLE else [energy, angle] if kind == _BY_BOTH else [energy]
    value = Heading("value", role, _unit(data, role), frame)
    error = Heading("error", "error", None if data.switch("abserr") else units.FRACTION)
    step = data.number("delta", 0) if kind != _BY_BOTH else 0
    notes = [f"SFRESCO's &data at line {data.line} of {Path(data.name).name}"]
    name, rows = _rows_of_namelist(data, notes)
    sheet = sheet_of(name, rows, [*(variables if step <= 0 else []), value, error], notes)

    def having(sheet: Sheet, heading: Heading, values: float | np.ndarray) -> Sheet:
        values = values + np.zeros(len(rows))
        return sheet.having(heading.role, values, unit=heading.unit, frame=heading.frame)

    if step > 0:  # SFRESCO takes a step before its first point
        grid = data.number("xmin", 0) + step * np.arange(1, len(rows) + 1)
        sheet = having(sheet, variables[0], grid).noting("the first point is at xmin + delta")
    if kind == _BY_ENERGY:
        sheet = having(sheet, angle, data.number("angle", 0))
    if kind == _BY_ANGLE and data.number("energy", 0) > 0:
        sheet = at_energy(sheet, data.number("energy", 0))
    if kind == _INTEGRATED:
        sheet = sheet.noting(f"ia = {data.number('ia', 1):g} taken as in FRESCO 3.4")
    return sheet.having("error", abs(sheet["error"]))


def _unit(data: _Namelist, role: str) -> str:
    if role == "analyzing_power":
        return units.IT11
    if data.number("idir", 0) == 1:
        return units.RATIO
    if (scale := data.number("iscale", -1)) not in _UNITS_BY_ISCALE:
        raise problem(data.name, data.line, f"iscale is {scale:g}; give one from -1 to 3.")
    return _UNITS_BY_ISCALE[int(scale)]


def _rows_of_namelist(data: _Namelist, notes: list[str]) -> tuple[str, list[NumberedLine]]:
    """The file that holds the points, and their rows, which end at a line without a number."""
    name, rows = data.name, data.rows
    if (other := data.settings.get("data_file", "=").strip()) != "=":
        path = Path(data.name).parent / other
        if not os.path.isfile(path):
            message = f"the data is in {other[:80]!r}, which is not beside this file; put it there."
            raise problem(data.name, data.line, message)
        name, rows = str(path), list(enumerate(File.at(path).lines, 1))

    # A negative angle or energy ends them too.
    sign = "[+-]" if data.number("delta", 0) > 0 else "[+]"
    point = re.compile(rf"\s*{sign}?\.?\d")
    rows = [row for row in rows if cells_of(row[1])]
    found = list(takewhile(lambda row: point.match(row[1]), rows))
    count = int(data.number("points", -1))
    if len(found) < max(count, 1):
        message = f"&data has {len(found)} points" + f", but points is {count}" * (count > 0)
        raise problem(data.name, data.line, message + "; correct the rows or the count.")
    if 0 < count < len(found):
        notes.append(f"{len(found) - count} rows left out, since points is {count}")
    return name, found[:count] if count > 0 else found


# The tables of TALYS, whose headers give the collision: YANDF since version 2, prose before.

_YANDF = re.compile(r"# *header:")
_PROSE = re.compile(r"# ([gnpdtha]) \+ +(\d+[A-Z][a-z]?) *:? *(.*(?:distribution|coefficients).*)")
_PARTICLES = {"n": "n", "p": "p", "d": "d", "t": "t", "h": "3He", "a": "alpha"}
_INTEGRALS_BY_PROCESS = {"tot": "total", "non": "reaction", "el": "elastic"}


@dataclass(frozen=True)
class _TalysTable:
    name: str
    start: int  # the lines above it
    lines: list[str]

    def value(self, pattern: str) -> str:
        found = re.search(rf"^#.*?{pattern}", "\n".join(self.lines[:200]), re.M)
        return found[1].strip() if found else ""


def is_talys(file: File) -> bool:
    return bool(_YANDF.match(file.lines[0]) or _PROSE.match(file.lines[0]))


def talys_blocks(file: File, options: ReadOptions) -> list[Block]:
    """With `block y` the energies follow each other in one file."""
    sections = file.sections(lambda line: _YANDF.match(line) or _PROSE.match(line))
    tables = [_TalysTable(file.name, own[0][0] - 1, [text for _, text in own]) for own in sections]
    return [_talys_block(table, options) for table in tables]


def _talys_block(table: _TalysTable, options: ReadOptions) -> Block:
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
    elif beam in _PARTICLES and process in _INTEGRALS_BY_PROCESS and "cross section" in title:
        holds = _INTEGRALS_BY_PROCESS[process]
    projectile = _PARTICLES.get(beam, beam)
    load = partial(_talys_sheet, table, str(holds), projectile, target, options)
    return Block(holds, load, pair=f"{projectile} + {target}")


def _talys_sheet(
    table: _TalysTable, role: str, projectile: str, target: str, options: ReadOptions
) -> Sheet:
    names = [line[2:] for line in table.lines if line.startswith("##")]
    header = _talys_header(table, role, names)
    takes_direct = len(header) > 2 and header[2].startswith("Direct") and options.columns is None
    if takes_direct:  # xs includes compound-elastic scattering, which no potential gives
        header[1:3] = "Direct+Compound", header[2].replace("Direct", "xs")
    rows = [as_line(line.split()) if not line.startswith("#") else "" for line in table.lines]
    rows[0] = as_line(header)
    blocks = blocks_of_lines(table.name, [""] * table.start + rows, options, ";")
    load = next((block.load for block in blocks if block.observable == role), None)
    if load is None:
        raise problem(table.name, table.start + 1, f"no column is the {role}; check --columns.")
    sheet = replace(load(), projectile=projectile, target=target)
    if role != "cross_section":
        return sheet
    sheet = sheet.noting(*["without compound-elastic scattering"] * takes_direct)
    energy = to_number(table.value(r"E-incident(?: \[MeV\]:| *=) *(\S+)"))
    return at_energy(sheet, energy)


def _talys_header(table: _TalysTable, role: str, names: list[str]) -> list[str]:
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

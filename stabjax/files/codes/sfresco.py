"""The data in a search file of SFRESCO, with the defaults that its source (FRESCO 3.4) sets."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import takewhile
from pathlib import Path

import numpy as np

from stabjax.files import units
from stabjax.files.codes.rows import Row, at_energy, cells_of, sheet_of
from stabjax.files.headings import Heading
from stabjax.files.options import Options
from stabjax.files.sheet import Block, Sheet, Unusable
from stabjax.files.text import File, problem, to_number

_START = re.compile(r"\s*&data\b", re.I)
_QUOTED = r"'[^']*'|\"[^\"]*\""
_SETTING = re.compile(rf"(\w+)\s*=\s*({_QUOTED}|[^\s,/]+)")
_UNITS = {-1: "mb/sr", 0: "fm^2/sr", 1: "b/sr", 2: "mb/sr", 3: "ub/sr"}  # by iscale
_INTEGRALS = {1: "reaction", -1: "elastic", -2: "total"}  # by ia, where ic = 0
_BY_ANGLE, _BY_BOTH, _BY_ENERGY, _INTEGRATED = range(4)  # the types


@dataclass
class _Namelist:
    name: str  # of the file
    line: int
    settings: dict[str, str]
    rows: list[Row] = field(default_factory=list)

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


def recognizes(file: File, options: Options) -> bool:
    return options.columns is None and any(map(_START.match, file.lines))


def blocks(file: File, options: Options) -> list[Block]:
    """The sets of one search belong together, so all of one observable are read."""
    return [
        Block(holds := _holds(data), partial(_sheet, data, str(holds))) for data in _namelists(file)
    ]


def _namelists(file: File) -> Iterator[_Namelist]:
    lines = list(enumerate(file.lines, 1))
    starts = [index for index, (_, text) in enumerate(lines) if _START.match(text)]
    for start, end in zip(starts, [*starts[1:], len(lines)], strict=True):
        ends = (i for i in range(start, end) if "/" in re.sub(rf"{_QUOTED}|!.*", "", lines[i][1]))
        if (last := next(ends, None)) is None:
            raise problem(file.name, start + 1, "&data has no closing /; add one.")
        text = " ".join(re.sub(r"\s!.*", "", text) for _, text in lines[start : last + 1])
        settings = {key.lower(): value.strip("'\"") for key, value in _SETTING.findall(text)}
        yield _Namelist(file.name, start + 1, settings, lines[last + 1 : end])


def _holds(data: _Namelist) -> str | Unusable:
    kind, state = data.number("type", 0), (data.number("ic", 1), data.number("ia", 1))
    rank = data.number("k", 0), data.number("q", 0)
    if kind not in range(4):
        return Unusable(f"SFRESCO data of type {kind:g}")
    if data.number("idir", 0) < 0:
        return Unusable("astrophysical S-factors")
    if kind == _INTEGRATED and state[0] == 0:
        return _INTEGRALS.get(int(state[1]), Unusable("fusion or partial cross sections"))
    if state != (1, 1) or data.number("pel", 1) > 1 or data.number("exl", 1) > 1:
        return Unusable("inelastic scattering or another reaction")
    if kind == _INTEGRATED:
        return "elastic"
    known: dict[tuple[float, float], str] = {(0, 0): "cross_section", (1, 1): "analyzing_power"}
    return known.get(rank, Unusable("tensor analysing powers", "they need a tensor force"))


def _sheet(data: _Namelist, role: str) -> Sheet:
    kind, frame = data.number("type", 0), "lab" if data.switch("lab") else "cm"
    angle = Heading("angle", "angle", "degrees", frame)
    energy = Heading("energy", "energy", "MeV", "lab")
    variables = [angle] if kind == _BY_ANGLE else [energy, angle] if kind == _BY_BOTH else [energy]
    value = Heading("value", role, _unit(data, role), frame)
    error = Heading("error", "error", None if data.switch("abserr") else units.FRACTION)
    step = data.number("delta", 0) if kind != _BY_BOTH else 0
    notes = [f"SFRESCO's &data at line {data.line} of {Path(data.name).name}"]
    name, rows = _rows(data, notes)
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
    if (scale := data.number("iscale", -1)) not in _UNITS:
        raise problem(data.name, data.line, f"iscale is {scale:g}; give one from -1 to 3.")
    return _UNITS[int(scale)]


def _rows(data: _Namelist, notes: list[str]) -> tuple[str, list[Row]]:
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

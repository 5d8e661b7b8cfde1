"""The outputs of Frescox: fort.16 (distributions), fort.7 (S-matrix) and fort.45 (shifts)."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from stabjax.files import units
from stabjax.files.codes.rows import Row, at_energy, cells_of, sheet_of
from stabjax.files.headings import Heading
from stabjax.files.options import Options
from stabjax.files.quantities.plausibility import rutherford
from stabjax.files.sheet import Block, Sheet, Unusable
from stabjax.files.text import File, problem, to_number
from stabjax.scattering.collision import Collision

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
    rows: list[Row] = field(default_factory=list)
    of_projectile: bool = True
    ranks: int | None = None  # of the tensors in each row, counting the cross section


def recognizes(file: File, options: Options) -> bool:
    start = "\n".join(file.lines[:40])
    is_known = _STATE.search(start) or any(label in file.lines[0] for label in _WAVE_FILES)
    return bool(is_known) and options.columns is None


def blocks(file: File, options: Options) -> list[Block]:
    for label, (kind, headings) in _WAVE_FILES.items():
        if label in file.lines[0]:
            rows = [(number, line) for number, line in enumerate(file.lines, 1) if line.strip()]
            load = partial(sheet_of, file.name, rows, headings, [f"Frescox's {kind}"])
            return [Block("phase_shift", load)]
    return [block for curve in _curves(file) for block in _blocks(file.name, curve, options)]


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


def _blocks(name: str, curve: _Curve, options: Options) -> Iterator[Block]:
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
                "analyzing_power", partial(_sheet, name, curve, *[None] * (place - 1), heading)
            )


def _unwrapped(name: str, rows: list[Row]) -> list[Row]:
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


def _sheet(name: str, curve: _Curve, *headings: Heading | None) -> Sheet:
    angle = Heading("Theta", "angle", "degrees", "cm")
    notes = ["the elastic block of Frescox's fort.16"]
    return at_energy(sheet_of(name, curve.rows, [angle, *headings], notes), curve.energy)


def _cross_sections(name: str, curve: _Curve, options: Options) -> Sheet:
    """Whatever the label says, charged particles get a ratio to Rutherford unless thmax < 0."""
    sheet = _sheet(name, curve, Heading("sigma", "cross_section", None, "cm"))
    energy = curve.energy or (options.energy[0] if isinstance(options.energy, tuple) else None)
    if options.unit or not (options.projectile and options.target and energy):
        return sheet
    collision = Collision(
        options.projectile,
        options.target,
        energy,
        options.masses,  # type: ignore[arg-type]
        relativistic=options.relativistic is True,
        identical=options.identical,
        spin=options.spin,
    )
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

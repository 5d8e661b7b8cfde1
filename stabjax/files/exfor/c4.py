"""EXFOR's computational formats C4 and C5: one point to a line, in eV, barns and cosines.

The columns are those of X4TOC4 (D. E. Cullen and A. Trkov, report IAEA-NDS-80). C5 is what
V. Zerkin's x4toc5 writes: the same columns, with a frame for each quantity and more comments.
"""

import re
from dataclasses import dataclass, field, replace

from stabjax.base.checks import MAX_ROWS
from stabjax.files.exfor import reactions
from stabjax.files.exfor.entries import blocks_of
from stabjax.files.exfor.x4 import Field, Measurement, Record
from stabjax.files.options import Options
from stabjax.files.sheet import Block, Unusable
from stabjax.files.text import File, problem

# Projectile, target, its state, ENDF's MF and MT, the product's state, status, and frame.
_ROW = re.compile(
    r"([ \d-]{4}\d)([ \d]{5}\d)([ A-Z\d+?])([ \d]{2}\d)([ \d]{3}\d).(.)([ A-P])(?=.{27})"
)
_FIRST, _WIDTH = 22, 9  # of the fields of numbers
_PLACES = {"EN": 0, "DATA": 2, "DATA-ERR": 3, "COS": 4}
_SOURCE = slice(122, 131)  # entry, subentry and pointer
_QUANTITIES: dict[tuple[int, int], str | Unusable] = {
    (4, 2): "cross_section",
    (3, 1): "total",
    (3, 2): "elastic",
    (3, 3): "reaction",
    (154, 2): reactions.LEGENDRE,
}
_LIGHT = {1: "n", 1001: "p", 1002: "d", 2004: "alpha"}
_STATES = {"S": "(SPSDD)", "O": "(OUTDT)", "P": "(PRELM)"}
_ENERGY, _VALUE, _ANGLE = 1, 2, 4  # C5's letter is A plus those that are in the centre of mass


@dataclass
class _Run:
    """The rows of one quantity from one subentry."""

    comments: dict[str, str]  # by keyword; only the extended formats have them
    rows: list[Record] = field(default_factory=list)


def recognizes(file: File, options: Options) -> bool:
    first = next((line for line in file.lines if line.strip() and line[0] != "#"), "")
    is_row = _ROW.match(first) and "." in first[_FIRST : _FIRST + _WIDTH]
    return bool(is_row) or file.lines[0].startswith("#C5")


def blocks(file: File, options: Options) -> list[Block]:
    if options.columns is not None:
        raise problem(file.name, None, "a C4 or C5 file has fixed columns; leave out --columns.")
    runs: dict[tuple[str, ...], _Run] = {}
    comments: dict[str, str] = {}
    keyword, in_covariances = "", False
    for number, line in enumerate(file.lines, 1):
        word = line.split(" ")[0]
        if word in ("#DATASET", "#/DATASET", "#/COVARDATA", "#COVARDATA"):
            comments = {} if word.endswith("DATASET") else comments
            in_covariances = word == "#COVARDATA"
        elif line.startswith("#"):
            keyword = keyword if word == "#+" else word
            comments[keyword] = comments.get(keyword, "") + " " * len(word) + line[len(word) :]
        elif line.strip() and not in_covariances:
            if not (row := _ROW.match(line)) or not all(map(_is_whole, row.group(1, 2, 4, 5))):
                message = "this is not a row of C4 or C5; restore its columns."
                raise problem(file.name, number, message)
            key = (line[_SOURCE].ljust(9), *row.groups())
            runs.setdefault(key, _Run(comments)).rows.append((number, line))
    is_c5 = any(line.startswith(("#C5", "#C.M.Flag")) for line in file.lines)
    return blocks_of([_measurement(file.name, key, run, is_c5) for key, run in runs.items()])


def _is_whole(text: str) -> bool:
    return bool(re.fullmatch(r" *-?\d+", text))


def _measurement(name: str, key: tuple[str, ...], run: _Run, is_c5: bool) -> Measurement:
    source, *_, status, letter = key
    if len(run.rows) > MAX_ROWS:
        raise problem(name, None, f"the subentry has more than {MAX_ROWS:,} rows, the limit.")
    reaction, in_centre = _reaction(key, run, is_c5), _frames(letter, run, is_c5)
    is_by_angle = reaction.holds in ("cross_section", "analyzing_power")
    unit = _unit(run) or ("B/SR" if is_by_angle else "B")
    if reaction.modifiers & reactions.RELATIVE:
        unit = "ARB-UNITS"

    def column(place: str, unit: str, frame: int = 0) -> Field:
        start = _FIRST + _PLACES[place] * _WIDTH
        blank = "0" * (place == "COS")  # as Fortran reads it, and C4 writes 90 degrees so
        cells = [(n, line[start : start + _WIDTH].strip() or blank) for n, line in run.rows]
        return Field(place + "-CM" * bool(in_centre & frame), "", unit, run.rows[0][0], cells)

    fields = [column("EN", "EV", _ENERGY), column("DATA", unit, _VALUE), column("DATA-ERR", unit)]
    fields += [column("COS", "NO-DIM", _ANGLE)] * is_by_angle
    number = source[:5].strip().zfill(5) + source[5:8].strip().zfill(3) + source[8]
    form = "C5" if is_c5 else "C4"
    return Measurement.of_fields(
        name, number, fields, reaction, form, status=_STATES.get(status, "")
    )


def _unit(run: _Run) -> str:
    start = _FIRST + _PLACES["DATA"] * _WIDTH
    return run.comments.get("#Units", "")[start : start + _WIDTH].strip()


def _frames(letter: str, run: _Run, is_c5: bool) -> int:
    """Which quantities are in the centre of mass. In C4 the letter C stands for value and angle."""
    if flags := re.match(r" *([01]{4})", run.comments.get("#C.M.Flag", "")):
        done = run.comments.get("#CompNotes", "")
        # x4toc5 converts only what is marked, but a plain DATA is in the frame of its angles.
        is_left = "Angle C.M. to LAB" in done and "Data C.M. to LAB" not in done
        return int(flags[1][::-1], 2) | _VALUE * is_left
    if letter == " " or (letter in "CL" and not is_c5):
        return (_VALUE | _ANGLE) * (letter == "C")
    return ord(letter) - ord("A")


def _reaction(key: tuple[str, ...], run: _Run, is_c5: bool) -> reactions.Reaction:
    """By the numbers of the rows, and by the REACTION code for what those cannot show."""
    _, projectile, target, _, mf, mt, *_ = key
    names = _LIGHT.get(int(projectile)) or _nuclide(int(projectile)), _nuclide(int(target))
    holds = _QUANTITIES.get((int(mf), int(mt)), Unusable(f"data of MF {int(mf)} and MT {int(mt)}"))
    code = run.comments.get("#REACTION", "").strip()
    stated = reactions.parse(f"({code})") if code else reactions.Reaction(holds)
    if not stated.target:
        stated = reactions.Reaction(holds)
    elif isinstance(stated.holds, Unusable) or (is_c5 and _unit(run)):
        holds = stated.holds
    is_ratio, done = stated.modifiers & {"RTH", "MOT"}, run.comments.get("#CompNotes", "")
    is_converted = _unit(run) in ("", "B/SR")
    if not is_c5 and (is_ratio or stated.recoil):
        holds = Unusable("ratios or recoils", "C4 does not say if it converted them; use the X4")
    elif is_ratio and is_converted and re.search(r"Algorithm(?:=2| changed)|C.M. to LAB", done):
        holds = Unusable("converted ratios", "C5 does not say in which frame they are; use the X4")
    elif int(projectile) == 0:
        holds = reactions.PHOTONS
    elif not all(names):
        holds, names = Unusable("scattering of particles that are not nuclei"), ("", "")
    modifiers = stated.modifiers - {"RTH", "MOT", "4PI"} if is_converted else stated.modifiers
    return replace(
        stated, holds=holds, projectile=names[0], target=names[1], modifiers=modifiers, text=""
    )


def _nuclide(za: int) -> str:
    """1000 Z + A as a name, or nothing."""
    import periodictable

    protons, nucleons = divmod(za, 1000)
    if not 0 < protons <= 118 or nucleons > 300:
        return ""
    return f"{nucleons or ''}{periodictable.elements[protons].symbol}"

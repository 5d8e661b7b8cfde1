"""`read_potential`: a table of a potential, as columns, as our own CSV, or as Frescox's fort.4."""

import os
import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stabjax.base.checks import MAX_ROWS, InputError, require
from stabjax.files.choices import names
from stabjax.files.options import numbers
from stabjax.files.tables.grid import COMMENT, find_grid
from stabjax.files.text import File, listed, problem, to_number
from stabjax.scattering.potentials.tabulated import Tabulated

_ByRole = dict[str, np.ndarray]  # the columns of a table

_PARTS = ("real", "imaginary", "spin_orbit_real", "spin_orbit_imaginary")
_POTENTIAL, _IMAGINARY = "pot|potential", "im|imag|imaginary"
_FOLDED = "f|df|fold|folded|folding|n|nuc|nuclear"
# What a heading is, once its unit and all but its letters are gone.
_ROLES = {
    "r": r"r|radius|radiusr|radii|x|distance|rcm",
    "real": rf"(?:re|real|realpart)?(?:[uv]|{_POTENTIAL})?(?:{_FOLDED})?r?|[uv](?:re|real)"
    rf"|(?:{_FOLDED})(?:{_POTENTIAL})",
    "imaginary": rf"wr?|(?:{_IMAGINARY})(?:part)?(?:[uvw]|{_POTENTIAL})?r?|[uvw](?:i|{_IMAGINARY})",
    "spin_orbit_real": r"spinorbit(?:real)?",
    "spin_orbit_imaginary": r"spinorbitimaginary",
    "skip": r"|skip|index|family|.*(?:low|high)|.*err.*|[uv]c|.*coul.*",
}
_UNIT = re.compile(
    r"[(\[](?!r[)\]])([^)\]]*)[)\]]?|(?:/| in |[_ ])\s*((?:[kmg]?ev\W?)?fm|[kmg]?ev)\b", re.I
)
# A column of r U or r^2 U, with the radius before or after it, and any power.
_POWER_OF_R = r"r(?:\^|\*\*)?([2²])?"
_TIMES_R = re.compile(rf"^{_POWER_OF_R} ?[*×·.]? ?(?=[uvw])|[*×·] ?{_POWER_OF_R}\s*$", re.I)
_ARITHMETIC = re.compile(r"[*×·/^]|\bx ?\d|^\W*\d")
# Words that put a column in doubt, unless its heading has a unit.
_OTHER_LENGTH = re.compile(
    r"(?i:\b(?:bohr|[aå]ngstr[oö]e?m)s?\b|Å|\ba\.u\.|atomic units)|\bnm\b|(?:in |[(\[/])pm\b"
)
_OTHER_ENERGY = re.compile(
    r"(?<![a-zA-Z])(?:[kKmG]?e[Vv](?<!mev)|KEV|GEV|Ry|Ha|K(?! ?[=\d-]|\. ?[A-Z]))\b"
    r"|(?i:\b(?:hartree|rydberg|kelvin|kcal|kJ|joule)s?\b|\ba\.u\.|atomic units"
    r"|wave ?numbers|\b1/cm|\b1/fm\W*[2²]|cm[ ^*({]*(?:-1|⁻¹)|fm[ ^*({]*(?:-2|⁻²))"
)
_OTHER_QUANTITY = re.compile(
    rf"\b{_POWER_OF_R}(?: ?[*×·] ?[uvw]|(?-i:[UVW])\b(?! ?[=:]? ?\d))"
    r"|\b[uvw](?:\(r\))? ?[*×·] ?r\b|\br\W+r [uvw]\b"
    r"|\br times\b|(?:times|multiplied by) (?:r|the radius)\b|(?:screened|effective) charge",
    re.I,
)
_BEAM_ENERGY = re.compile(r"(?:\bat|\bE\w* ?=|\b[Ee]nergy:?) *[\d.]+ *[kG]?eV")
_LENGTHS = {"fm": 1.0}
_ENERGIES = {"MeV": 1.0, "keV": 1e-3, "GeV": 1e3}


def read_potential(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | str | None = None,
    scale: float | Sequence[float] | str | None = None,
) -> Tabulated:
    """A potential from a file, in fm and MeV.

    The file has the columns r and U, or r, Re U and Im U; or it is the CSV of `export`; or it is a
    `fort.4` of Frescox. A column with a heading such as `r*V(r)` is divided by r. A sign or a unit
    that is in doubt raises `InputError`.

    Args:
        columns: Names in place of the header, from "r", "real", "imaginary", "spin_orbit_real",
            "spin_orbit_imaginary" and "skip". In a `fort.4` they name its real blocks.
        scale: A factor on the values, or one for the real and one for the imaginary part. -1 suits
            a table in which positive values attract, and 1 takes signs and units as they stand.
    """
    file = File.at(path)
    file.refuse_binary()
    roles = None if columns is None else _roles_named(names("--potential-columns", columns))
    factors = None if scale is None else numbers("--potential-scale", scale)
    require(factors is None or len(factors) in (1, 2), "scale is one factor, or one for each part.")
    is_scaled = factors is not None
    table = _fort_4(file, roles, is_scaled=is_scaled) or _columns(file, roles, is_scaled=is_scaled)
    if not is_scaled:
        _require_usual_signs(file.name, table)
    real, imaginary = np.resize(factors or 1.0, 2)

    def joined(prefix: str) -> np.ndarray | None:
        if prefix + "real" not in table:
            return None
        absorption = imaginary * table.get(prefix + "imaginary", np.zeros(1))
        return real * table[prefix + "real"] + (1j * absorption if absorption.any() else 0.0)

    # A shape may be infinite at the origin, or be left at 0 there.
    r, central, spin_orbit = table["r"], joined(""), joined("spin_orbit_")
    assert central is not None
    if r[0] == 0 and len(r) > 3 and central[0] == 0 and abs(central[1]) > abs(central).max() / 2:
        r, central, spin_orbit = r[1:], central[1:], None if spin_orbit is None else spin_orbit[1:]
    try:
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always")
            potential = Tabulated(r, central, spin_orbit=spin_orbit)
    except InputError as error:
        raise problem(file.name, None, str(error)) from None
    for doubt in doubts:
        warnings.warn(f"{file.name}: {doubt.message}", stacklevel=2)
    return potential


def _role(heading: str) -> str | None:
    name = _TIMES_R.sub("", _UNIT.sub("", heading).strip())
    letters = re.sub(r"[^a-z]", "", name.lower())
    if not letters:
        return "skip"
    role = next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, letters)), None)
    return None if role != "skip" and _ARITHMETIC.search(name) else role


def _power_of_r(heading: str) -> int:
    found = _TIMES_R.search(_UNIT.sub("", heading).strip())
    return 1 + any(found.groups()) if found else 0


def _refuse_words(name: str, doubtful: re.Pattern[str], text: str) -> None:
    """Free text can put the unit or the quantity in doubt, but it settles neither."""
    if said := doubtful.search(_BEAM_ENERGY.sub("", text.replace("_", " "))):
        raise problem(
            name,
            None,
            f"the file speaks of {said[0]}, where a potential in MeV and radii in fm are expected; "
            "say in each heading what the column holds, as in r (fm), V (keV) or r*V (MeV fm), or "
            "give the factor on the values as --potential-scale (1 takes them as they stand).",
        )


def _roles_named(given: Sequence[str]) -> list[str]:
    roles = [*map(_role, given)]
    if None in roles:
        raise InputError(
            f"--potential-columns has {given[roles.index(None)]!r:.40}; choose from r, "
            f"{', '.join(_PARTS)} and skip."
        )
    return roles  # type: ignore[return-value]


def _require_usual_signs(name: str, table: _ByRole) -> None:
    """A repulsive potential is rare, and a table of positive depths is not."""
    repels, emits = (
        bool(np.trapezoid(table.get(part, 0.0) * table["r"] ** 2, table["r"]) > 0)
        for part in _PARTS[:2]
    )
    if repels or emits:
        what = " and ".join(["real part"] * repels + ["imaginary part"] * emits)
        cure = (
            "-1" if repels and (emits or "imaginary" not in table) else "-1,1" if repels else "1,-1"
        )
        raise problem(
            name,
            None,
            f"its {what} is positive, but here negative values attract and absorb, so the sign is "
            f"in doubt; pass --potential-scale={cure} (scale=) to change it, or 1 to keep it.",
        )


# Columns.


def _columns(file: File, roles: Sequence[str | None] | None, *, is_scaled: bool) -> _ByRole:
    grid = find_grid(file.name, file.lines, names_columns=_names_a_potential)
    header, width = grid.header or [""] * len(grid.rows[0]), len(grid.rows[0])
    if roles is None and grid.header:
        columns = zip(header, *grid.rows, strict=False)
        roles = [_role(name) or _role_of_unknown(cells) for name, *cells in columns]
        if roles == ["r", None] and _is_of_a_potential(header[1]):
            roles = ["r", "real"]
    elif roles is None and width in (2, 3) and any(to_number(row[1]) for row in grid.rows):
        roles = ["r", *_PARTS][:width]  # a column of zeros would be the Coulomb part, of neutrons
    taken = [role for role in roles or () if role != "skip"]
    if (
        not roles
        or len(roles) != width
        or None in taken
        or len(set(taken)) < len(taken)
        or not {"r", "real"} <= set(taken)
    ):
        seen = (
            f"the columns are {listed(header, 8)}" if grid.header else f"there are {width} columns"
        )
        message = f"{seen}; name each once with --potential-columns, as in r,real,imaginary,skip."
        raise problem(file.name, grid.header_line, message)

    table, powers = {}, {}
    for place, role in enumerate(roles):
        if role and role != "skip":
            cells, heading = [row[place] for row in grid.rows], header[place]
            factor = _factor(file.name, grid.header_line, heading, role, is_scaled)
            table[role] = factor * _numbers(file.name, cells, grid.lines)
            powers[role] = _power_of_r(heading)
            if not (is_scaled or _UNIT.search(heading)):
                doubtful = _OTHER_LENGTH if role == "r" else _OTHER_ENERGY
                _refuse_words(file.name, doubtful, f"{heading}\n{grid.remarks}")
    if not (is_scaled or any(powers.values()) or _UNIT.search(header[roles.index("real")])):
        _refuse_words(file.name, _OTHER_QUANTITY, grid.remarks)
    order = np.argsort(table["r"], kind="stable")
    if not (np.all(np.diff(order) == 1) or np.all(np.diff(order) == -1)):
        line = grid.lines[1 + int(np.argmax(np.diff(table["r"]) <= 0))]
        raise problem(file.name, line, "the radii do not rise; give one potential, in order.")
    if any(powers.values()):  # r U says nothing of U at the origin
        order = order[table["r"][order] != 0]
    return {role: table[role][order] / table["r"][order] ** powers[role] for role in table}


def _is_of_a_potential(heading: str) -> bool:
    """For a name that is not known, such as U_M3Y or "CDM3Y6 (MeV)"."""
    name = _TIMES_R.sub("", _UNIT.sub("", heading).strip())
    is_named = re.search(r"^[uv]|pot|fold|m3y", name, re.I) or _UNIT.search(heading)
    return bool(is_named) and not _ARITHMETIC.search(name)


def _role_of_unknown(cells: list[str]) -> str | None:
    """A column of remarks can be left out. One of numbers might be part of the potential."""
    return "skip" if all(to_number(cell) is None for cell in cells) else None


def _names_a_potential(headings: list[str]) -> bool:
    return "r" in map(_role, headings)


def _factor(name: str, line: int | None, heading: str, role: str, is_scaled: bool) -> float:
    stated = _UNIT.search(heading)
    if not stated:
        return 1.0
    unit, known = (stated[1] or stated[2] or "").strip(), _LENGTHS if role == "r" else _ENERGIES
    if _power_of_r(heading):
        unit = re.sub(r"\W?fm\W{0,2}[2²]?$", "", unit)
    factors = [size for own, size in known.items() if own.lower() == unit.lower() and unit != "meV"]
    if not factors and not is_scaled:
        cure = "convert it, or pass --potential-scale 1 to take the numbers as they stand"
        raise problem(name, line, f"the unit of {heading!r} is not {' or '.join(known)}; {cure}.")
    return factors[0] if factors else 1.0


def _numbers(name: str, cells: Sequence[str], lines: Sequence[int]) -> np.ndarray:
    values = [*map(to_number, cells)]
    if None in values:
        row = values.index(None)
        message = f"{cells[row]!r:.40} is not a finite number; correct it, or leave out the row."
        raise problem(name, lines[row], message)
    return np.array(values)


# Frescox's fort.4. Each block is a line of comment; the number of points, their step and the first
# radius; and the values, as pairs if they are complex. Fortran reads the last two in free format:
# it takes as many lines as they need, and skips what is left of the last.


class _Block(NamedTuple):
    line: int  # of its comment
    r: np.ndarray
    start: int  # the number of lines before its values


def _fort_4(file: File, roles: list[str] | None, *, is_scaled: bool) -> _ByRole | None:
    """None if the file is not one."""
    lines = file.lines
    first = next((n for n, x in enumerate(lines) if x.strip() and not COMMENT.match(x)), 0)
    block = _block_at(lines, first) or (_block_at(lines, first - 1) if first else None)
    if block is None:
        return None
    table: _ByRole = {"r": block.r}
    wanted = iter([role for role in roles or () if role != "r"])
    while block:
        comment, place = lines[block.line - 1], block.line + 1
        if not np.array_equal(table["r"], block.r):
            raise problem(file.name, place, "this block has other radii; keep one potential.")
        for doubtful in () if is_scaled else (_OTHER_LENGTH, _OTHER_ENERGY, _OTHER_QUANTITY):
            _refuse_words(file.name, doubtful, comment)
        usual = "spin_orbit_real" if "spin-orbit" in comment.lower() else "real"
        role = next(wanted, None) if roles else usual
        if role is None or role in table:
            message = "another block begins here; name each with --potential-columns, as in "
            raise problem(file.name, place, message + "real,imaginary,skip.")
        parts, block = _values(file, block)
        if role != "skip":
            table |= zip((role, role.replace("real", "imaginary")), parts, strict=False)
    if "real" not in table:
        raise problem(file.name, None, "no block is the real part; check --potential-columns.")
    return table


def _free_format(lines: list[str], start: int, count: int) -> tuple[list[float], int]:
    """The numbers in as many lines as `count` of them need, and the place of the line after."""
    found: list[float] = []
    while len(found) < count and start < len(lines):
        cells = re.findall(r"[^\s,()]+", lines[start])
        start += 1
        for cell in cells:
            repeats, _, text = cell.rpartition("*")  # 5*0.0 is five zeros
            number = to_number(text)
            if number is None or not re.fullmatch(r"\d{0,6}", repeats) or len(found) > 2 * count:
                return found, start
            found += [number] * int(repeats or 1)
    return found, start


def _block_at(lines: list[str], place: int) -> _Block | None:
    """The block whose comment is this line. A table of columns is not to be taken for one."""
    head, start = _free_format(lines, place + 1, 3)
    if len(head) < 3 or not (head[0] % 1 == 0 and 4 <= head[0] <= MAX_ROWS):
        return None
    cells = lines[place].replace(",", " ").split()
    is_row = len(cells) > 1 and None not in map(to_number, cells)
    is_spread = len(head) > 3 and start > place + 2 and lines[place + 1].strip()
    count, step, first = head[:3]
    if is_row or is_spread or not (0 < step <= 2 and first >= 0):
        return None
    return _Block(place + 1, first + step * np.arange(count), start)


def _values(file: File, block: _Block) -> tuple[np.ndarray, _Block | None]:
    """A row for each part, and the next block. Only what follows tells whether there are two."""
    count, lines = len(block.r), file.lines
    for parts in (1, 2):
        values, end = _free_format(lines, block.start, parts * count)
        rest = next((n for n in range(end, len(lines)) if lines[n].strip()), len(lines))
        following = _block_at(lines, rest) or _block_at(lines, max(rest - 1, end))
        is_whole = following or not _free_format(lines, end, 1)[0]
        if is_whole and len(values) // count == parts:
            return np.reshape(values[: parts * count], (count, parts)).T, following
    found, end = _free_format(lines, block.start, 2 * MAX_ROWS)
    raise problem(
        file.name,
        block.line + 1,
        f"this line announces {count} points, but {len(found)} numbers follow, up to line {end}; "
        "the file may be cut short.",
    )

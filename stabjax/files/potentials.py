"""`read_potential`: a table of a potential, as columns, as our own CSV, or as Frescox's fort.4."""

import os
import re
import warnings
from collections.abc import Sequence

import numpy as np

from stabjax.base.checks import InputError, require
from stabjax.files.options import names, numbers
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
_UNIT = re.compile(r"[(\[](?!r[)\]])([^)\]]*)[)\]]?|(?:/| in |_)\s*(fm|[kmg]?ev)\b", re.I)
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
    `fort.4` of Frescox. A sign or a unit that is in doubt raises `InputError`.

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
    table = _fort_4(file, roles) or _columns(file, roles, is_scaled=factors is not None)
    if factors is None:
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
    letters = re.sub(r"[^a-z]", "", _UNIT.sub("", heading).lower())
    if not letters:
        return "skip"
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, letters)), None)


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
        if width == 2 and roles == ["r", None]:
            roles = ["r", "real"]
    elif roles is None and width in (2, 3):
        roles = ["r", *_PARTS][:width]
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

    table = {}
    for place, role in enumerate(roles):
        if role and role != "skip":
            cells = [row[place] for row in grid.rows]
            factor = _factor(file.name, grid.header_line, header[place], role, is_scaled)
            table[role] = factor * _numbers(file.name, cells, grid.lines)
    said = re.search(
        r"\b(?:[keG]e?V|GeV|bohr|[Hh]artree|[Aa]ngstrom)\b(?<!\beV)|fm ?\^?\(?-2", grid.remarks
    )
    if said and not is_scaled and not any(map(_UNIT.search, header)):
        message = f"no heading gives a unit, and a comment speaks of {said[0]}"
        raise problem(file.name, None, f"{message}; give the factor to MeV as --potential-scale.")
    order = np.argsort(table["r"], kind="stable")
    if not (np.all(np.diff(order) == 1) or np.all(np.diff(order) == -1)):
        line = grid.lines[1 + int(np.argmax(np.diff(table["r"]) <= 0))]
        raise problem(file.name, line, "the radii do not rise; give one potential, in order.")
    return {role: values[order] for role, values in table.items()}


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
# radius; and the values in free format, as pairs if they are complex.


def _fort_4(file: File, roles: list[str] | None) -> _ByRole | None:
    """None if the file is not one."""
    rows = [(n, re.findall(r"[^\s,()]+", text)) for n, text in enumerate(file.lines, 1)]
    is_text = [not all(to_number(cell) is not None for cell in cells) for _, cells in rows]
    heads = [
        place
        for place in range(1, len(rows))
        if (is_text[place - 1] or not rows[place - 1][1]) and _is_a_head(rows[place][1])
    ]
    if not heads or not all(
        not cells or COMMENT.match(" ".join(cells)) for _, cells in rows[: heads[0] - 1]
    ):
        return None
    table: _ByRole = {}
    wanted = iter([role for role in roles or () if role != "r"])
    for start, end in zip(heads, [*(place - 1 for place in heads[1:]), len(rows)], strict=True):
        line, head = rows[start]
        count, step, first = (to_number(cell) or 0.0 for cell in head[:3])
        cells = [(n, cell) for n, own in rows[start + 1 : end] for cell in own]
        values = _numbers(file.name, [cell for _, cell in cells], [n for n, _ in cells])
        if len(values) not in (count, 2 * count):
            message = f"this line announces {count:g} points, but {len(values)} numbers follow"
            raise problem(file.name, line, message + "; the file may be cut short.")
        r = first + step * np.arange(count)
        if not np.array_equal(table.setdefault("r", r), r):
            raise problem(file.name, line, "this block has other radii; keep one potential.")
        is_spin_orbit = "spin-orbit" in file.lines[start - 1].lower()
        usual = "spin_orbit_real" if is_spin_orbit else "real"
        role = next(wanted, None) if roles else usual
        if role is None or role in table:
            message = "another block begins here; name each with --potential-columns, as in "
            raise problem(file.name, line, message + "real,imaginary,skip.")
        if role != "skip":
            parts = values.reshape(len(r), -1).T
            table |= zip((role, role.replace("real", "imaginary")), parts, strict=False)
    if "real" not in table:
        raise problem(file.name, None, "no block is the real part; check --potential-columns.")
    return table


def _is_a_head(cells: list[str]) -> bool:
    """A table of three columns could begin with a whole number, but with a small one."""
    if len(cells) < 3 or not cells[0].isdecimal() or int(cells[0]) < 4:
        return False
    step, first = map(to_number, cells[1:3])
    return step is not None and first is not None and 0 < step <= 2 and first >= 0

"""Read a table, as people save them, into a sheet for each of its observables."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from stabjax.base.checks import MAX_ROWS
from stabjax.files import units
from stabjax.files.choices import OBSERVABLES
from stabjax.files.headings import Heading, understand, words_of_a_factor, words_of_a_power_of_ten
from stabjax.files.options import ReadOptions
from stabjax.files.sheet import Block, Column, Sheet
from stabjax.files.tables.grid import CellGrid, find_grid, with_error
from stabjax.files.tables.roles import LOWER_ERROR, assign_roles, observable_of
from stabjax.files.text import listed, problem, to_number

_EMPTY = re.compile(r"|-+|\.+|…|nan|na|n/a|#n/a|none|null", re.I)
# "Errors in %" labels a column, and "errors of 3%" does not.
_IN_PERCENT = re.compile(
    r"(?:err|uncert)[^\d\n]{0,30}(?:%|per ?cent)"
    r"|(?:relative|percent(?:age)?) (?:err|uncert)[^\d\n]*$",
    re.I | re.M,
)


def blocks_of_lines(
    name: str, lines: list[str], options: ReadOptions, separator: str | None = None
) -> list[Block]:
    """One block for each observable in the table."""
    grid = _with_error_columns(find_grid(name, lines, separator))
    headings, notes = assign_roles(name, grid, options)
    present = [key for key in OBSERVABLES if any(observable_of(h) == key for h in headings)]
    return [
        Block(key, partial(_sheet, name, grid, headings, notes, key, options)) for key in present
    ]


def _with_error_columns(grid: CellGrid) -> CellGrid:
    """Give the errors in cells such as `9.6 ± 0.5` a column of their own."""
    header, columns = [], []
    for index, cells in enumerate(zip(*grid.rows, strict=True)):
        pairs = [with_error(cell) for cell in cells]
        title = grid.header[index] if grid.header else ""
        header.append(title)
        columns.append([pair[0] if pair else cell for pair, cell in zip(pairs, cells, strict=True)])
        if any(pairs):
            of_variable = understand(title).role in ("angle", "cosine", "energy", "k")
            header.append(f"spread of {title}" if of_variable and title else "error")
            columns.append([pair[1] if pair else "" for pair in pairs])
    if len(header) == len(grid.rows[0]):
        return grid
    rows = [list(row) for row in zip(*columns, strict=True)]
    return replace(grid, header=header if grid.header else None, rows=rows)


def _sheet(
    name: str,
    grid: CellGrid,
    headings: list[Heading],
    notes: list[str],
    key: str,
    options: ReadOptions,
) -> Sheet:
    taken = [i for i, h in enumerate(headings) if h.role and observable_of(h) in (None, key)]
    columns = [_column(name, grid, index, headings[index]) for index in taken]
    notes = [*notes, *["decimal commas"] * _has_decimal_commas(name, grid, taken)]
    if grid.skipped:
        notes.append("lines skipped as text: " + listed([str(line) for line in grid.skipped], 10))

    # A heading may speak of a frame in words that are not understood.
    of_angles = [
        text
        for text, heading in zip(grid.header or (), headings, strict=False)
        if heading.role in ("angle", "cosine")
    ]
    said = "\n".join([grid.remarks, *of_angles])
    sheet = Sheet(name, np.array(grid.lines), {}, grid.header_line, tuple(notes), said)
    if any(column.heading.wave is not None for column in columns):
        sheet = _one_row_a_wave(sheet, columns)
    else:
        sheet = replace(sheet, columns={column.heading.role: column for column in columns})
    sheet = _with_factors(sheet, key, options)
    for index, heading in enumerate(headings):
        if not (heading.role or heading.named) and ("angle" in sheet or "cosine" in sheet):
            cells = np.full(grid.lines[-1] + 1, "", object)
            cells[grid.lines] = ["" if _EMPTY.fullmatch(r[index]) else r[index] for r in grid.rows]
            sheet = _of_one_measurement(sheet, heading, cells)
    _refuse_second_table(sheet, [grid.lines[row] for row in grid.breaks])
    if LOWER_ERROR in sheet:
        upper, lower = abs(sheet["error"]), abs(sheet[LOWER_ERROR])
        sheet = sheet.having("error", (np.fmax(upper, lower) + np.fmin(upper, lower)) / 2)
        sheet = sheet.noting("upper and lower errors averaged")
    if key in sheet:  # observables are seldom all measured at the same angles or energies
        sheet = sheet.leaving_out(np.isnan(sheet[key]), f"{sheet.heading(key).text} is blank")
    for role, column in sheet.columns.items():
        if role not in ("error", LOWER_ERROR):
            message = f"{column.heading.text} has no value; fill it in or delete the row."
            sheet.require(~np.isnan(column.values), message)
    return _with_relative_errors(sheet) if "error" in sheet else sheet


def _with_factors(sheet: Sheet, key: str, options: ReadOptions) -> Sheet:
    """In units without a factor. An error that has no unit shares that of the values."""
    role = key if key in sheet else "delta" if "delta" in sheet else "s_re"
    heading, is_area = sheet.heading(role), key not in ("phase_shift", "analyzing_power")
    given = options.unit_factor if is_area else None
    if given and heading.factor and not np.isclose(given, heading.factor, atol=0):
        raise sheet.problem(f"--unit has another factor than {heading.text!r}; leave it out.")
    factor = heading.factor or given
    if factor is None and is_area and (words := words_of_a_power_of_ten(sheet.remarks)):
        raise sheet.problem(
            f"a comment or title speaks of a factor: {words}; pass the unit of the numbers as they "
            "stand, such as --unit '1e-16 cm^2/sr', or --unit '1 mb/sr' if they need none."
        )
    if factor is None and (words := words_of_a_factor(sheet.remarks)):
        sheet = sheet.doubting(
            f"the numbers are taken as they stand, though a comment says {words}"
        )
    for name, column in sheet.columns.items():
        shares = name in (role, "delta_im") or ("error" in name and column.heading.unit is None)
        if own := column.heading.factor or (factor if shares else None):
            sheet = sheet.having(name, column.values * own)
    if factor in (None, 1):
        return sheet
    return replace(sheet, factor=factor).noting(f"multiplied by the unit's factor of {factor:g}")


def _with_relative_errors(sheet: Sheet) -> Sheet:
    """A relative error may be a fraction or a percentage, and only its size tells which."""
    heading, errors = sheet.heading("error"), sheet["error"]
    given = errors[errors > 0]
    if heading.unit == units.FRACTION and given.size:
        if np.median(given) > 0.5 and given.max() >= 1:
            sheet = sheet.having("error", errors, unit=units.PERCENT)
            return sheet.noting(
                f"{heading.text} in per cent (assumed, as it reaches {given.max():g})"
            )
        return sheet.noting(f"{heading.text} as a fraction of the value (assumed)")
    if heading.unit is None and not heading.named and _IN_PERCENT.search(sheet.remarks):
        raise sheet.problem(
            "a comment or title speaks of errors in per cent, but the header does not; name the "
            "columns with --columns, as in angle,cross_section,error% (or plain error if they are "
            "not)."
        )
    return sheet


def _column(name: str, grid: CellGrid, index: int, heading: Heading) -> Column:
    cells = [row[index] for row in grid.rows]
    if heading.role == "j":
        cells = [re.sub(r"^(\d{1,5})/2$", lambda half: str(int(half[1]) / 2), c) for c in cells]
    filled = [cell for cell in cells if not _EMPTY.fullmatch(cell)]
    for sign, unit in (("%", units.PERCENT), ("°", "degrees")):
        if filled and heading.unit in (None, unit) and all(c.endswith(sign) for c in filled):
            heading = replace(heading, unit=unit)
            cells = [cell.rstrip(sign + " ") for cell in cells]
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        if (number := to_number(cell)) is not None:
            values[row] = number
        elif not _EMPTY.fullmatch(cell):
            message = f"{heading.text} is {cell[:40]!r}, which is not a number; correct the cell."
            raise problem(name, grid.lines[row], message)
    return Column(heading, values)


def _has_decimal_commas(name: str, grid: CellGrid, taken: list[int]) -> bool:
    def first_with(mark: str) -> tuple[int, str] | None:
        cells = ((n, row[i]) for n, row in zip(grid.lines, grid.rows, strict=True) for i in taken)
        last_mark = re.compile(rf"[{mark}][^.,]*$")
        numbers = ((n, c) for n, c in cells if last_mark.search(c) and to_number(c) is not None)
        return next(numbers, None)

    comma, point = first_with(","), first_with(".")
    if comma and point:
        raise problem(
            name,
            comma[0],
            f"{comma[1]} has a comma and {point[1]} in line {point[0]} a point, so one may mark "
            "thousands; use one decimal mark and no thousands separator.",
        )
    return comma is not None


def _one_row_a_wave(sheet: Sheet, columns: list[Column]) -> Sheet:
    """Unfold a table that has one row an energy and one column a wave."""
    waves = sorted({c.heading.wave for c in columns if c.heading.wave is not None})
    count = len(sheet.lines)
    if count * len(waves) > MAX_ROWS:
        raise sheet.problem(f"the table has more than {MAX_ROWS:,} points, the limit.")
    long = {"l": Column(Heading("l", "l"), np.tile(np.array(waves, float), count))}
    for role in dict.fromkeys(column.heading.role for column in columns):
        group = [column for column in columns if column.heading.role == role]
        values = np.full((count, len(waves)), np.nan)
        for column in group:
            wave = column.heading.wave
            values[:, slice(None) if wave is None else [waves.index(wave)]] = column.values[:, None]
        long[role] = Column(_shared_heading(sheet, group), values.ravel())
    sheet = replace(sheet, lines=np.repeat(sheet.lines, len(waves)), columns=long)
    # High waves are often left out at low energies.
    given = ~np.isnan(sheet["delta" if "delta" in sheet else "s_re"])
    if not given.any():
        raise sheet.problem("the columns of the waves are empty.")
    return sheet.rows(given)


def _shared_heading(sheet: Sheet, group: Sequence[Column]) -> Heading:
    headings = [column.heading for column in group]
    stated = {heading.unit for heading in headings}
    # A unit is often written over the first wave only, but a "%" holds for its own column.
    if len(stated if units.PERCENT in stated else stated - {None}) > 1:
        message = f"the units of {listed([h.text for h in headings])} differ; give them one unit."
        raise sheet.problem(message, sheet.header_line)
    first = next((heading for heading in headings if heading.unit), headings[0])
    return first if first.wave is None or first.unit else replace(first, text=first.role)


def _refuse_second_table(sheet: Sheet, breaks: list[int]) -> None:
    """Angles may repeat, so two distributions in a row would otherwise pass for one."""
    if "angle" not in sheet or "energy" in sheet or "k" in sheet:
        return
    angles = sheet["angle"]
    for row in np.flatnonzero(np.isin(sheet.lines, breaks)):
        if row > 1 and angles[row] < angles[row - 1] and (np.diff(angles[:row]) >= 0).all():
            raise sheet.problem(
                "the angles start again, as if a second table began; keep one table in a file, "
                "or add an energy column.",
                int(sheet.lines[row]),
            )


# Columns that are not read, but show that the rows are not all of one measurement.

_LEVEL = re.compile(r"e ?\W?(?:x|exc|lvl|level)|e ?\*|exc(?:it\w*)?(?: energy)?|q\W?val(?:ue)?")
_STATE = re.compile(r"level|lvl|state|channel")
_GROUND = re.compile(r"g\.? ?s\.?|ground(?: state)?|el(?:astic)?\.?|[npda]0", re.I)
# What may differ within one measurement.
_INCIDENTAL = re.compile(
    r"err|unc|sys|stat(?!e)|std|spread|resol|width|^d\W?(?:theta|θ|ang|e\b)|^δ|^∆|±|run|det|tele"
    r"|arm|side|set\b|series|day|date|time|file|flag|note|comment|ref|author|source|index|^unnamed"
    r"|^(?:i|n|no|nr|id|#|point)\W*$|count|yield|charge|weight|norm|thick|eff|solid|theo|calc|fit"
)


def _of_one_measurement(sheet: Sheet, heading: Heading, cells: np.ndarray) -> Sheet:
    """Without the rows of excited levels, if this unread column shows some.

    `cells` has one text for each line of the file.
    """
    name = re.sub(r"[(\[].*", "", units.take_unit(units.plain(heading.text))[1]).strip()
    own = cells[sheet.lines]
    if _LEVEL.fullmatch(name) or _STATE.fullmatch(name):
        is_ground = np.array([to_number(c) == 0 or bool(_GROUND.fullmatch(c)) for c in own])
        if is_ground.any() and all(own):
            return sheet.leaving_out(~is_ground, f"{heading.text!r} shows an excited level")
        if _LEVEL.fullmatch(name) and len(set(own)) == 1 and own[0]:
            raise _refusal(sheet, heading, f"is {own[0]}, so the scattering is not elastic")
    if not name or _INCIDENTAL.search(name):
        return sheet
    shown = listed(list(dict.fromkeys(filter(None, own))), 4)
    series = [rows for rows in _by_energy(sheet) if len(set(own[rows]) - {""}) > 1]
    angles = sheet["angle" if "angle" in sheet else "cosine"]
    if any(_overlap(angles[rows], own[rows]) for rows in series):
        raise _refusal(sheet, heading, f"tells rows apart ({shown}), but is not understood")
    if any(_is_in_blocks(own[rows]) for rows in series):
        return sheet.doubting(
            f"rows are taken together, though {heading.text!r} tells them apart ({shown}); if it "
            "is the energy, name it so in --columns, and otherwise skip"
        )
    return sheet


def _refusal(sheet: Sheet, heading: Heading, cause: str) -> Exception:
    return sheet.problem(
        f"the column {heading.text!r} {cause}; keep the elastic rows of one measurement, or name "
        "it in --columns: energy if it is that, or skip to take all rows together.",
        sheet.header_line,
    )


def _by_energy(sheet: Sheet) -> list[list[int]]:
    groups = defaultdict(list)
    for row, energy in enumerate(sheet.energies):
        groups[energy].append(row)
    return list(groups.values())


def _overlap(angles: np.ndarray, cells: np.ndarray) -> bool:
    """Whether the rows are several distributions, or series at a few angles."""
    labels = set(cells) - {""}
    is_repeated = len(set(zip(angles, cells, strict=True))) > len(set(angles))
    if is_repeated and len(set(angles)) <= len(angles) / 3:
        return True
    if len(labels) > np.count_nonzero(cells) / 2:
        return False
    order = np.argsort(angles, kind="stable")
    changes = np.count_nonzero(cells[order][1:] != cells[order][:-1])
    return int(changes) >= len(labels) and (is_repeated or _is_in_blocks(cells))


def _is_in_blocks(cells: np.ndarray) -> bool:
    """Whether each label has one run of several rows."""
    runs = 1 + int(np.count_nonzero(cells[1:] != cells[:-1]))
    return runs == len(set(cells)) <= len(cells) / 3

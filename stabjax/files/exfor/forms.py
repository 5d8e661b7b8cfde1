"""The IAEA's other forms of data: C4, C5, CX4 and CSV, which it makes from X4, and R33."""

import re
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from stabjax.base.checks import MAX_ROWS
from stabjax.files import units
from stabjax.files.exfor import reactions
from stabjax.files.exfor.entries import blocks_of
from stabjax.files.exfor.x4 import AREAS, Measurement, X4Field
from stabjax.files.headings import Heading, understand
from stabjax.files.options import ReadOptions
from stabjax.files.sheet import Block, Sheet, Unusable, sheet_of
from stabjax.files.tables.grid import COMMENT, split
from stabjax.files.text import File, NumberedLine, problem, to_number

# The computational formats C4 and C5: one point to a line, in eV, barns and cosines.
#
# The columns are those of X4TOC4 (D. E. Cullen and A. Trkov, report IAEA-NDS-80). C5 is what
# V. Zerkin's x4toc5 writes: the same columns, with a frame for each quantity and more comments.

# Projectile, target, its state, ENDF's MF and MT, the product's state, status, and frame.
_C4_ROW = re.compile(
    r"([ \d-]{4}\d)([ \d]{5}\d)([ A-Z\d+?])([ \d]{2}\d)([ \d]{3}\d).(.)([ A-P])(?=.{27})"
)
_FIRST, _WIDTH = 22, 9  # of the fields of numbers
_PLACES = {"EN": 0, "DATA": 2, "DATA-ERR": 3, "COS": 4}
_CITATION = slice(97, 122)
_SOURCE = slice(122, 131)  # entry, subentry and pointer
_QUANTITIES: dict[tuple[int, int], str | Unusable] = {
    (4, 2): "cross_section",
    (3, 1): "total",
    (3, 2): "elastic",
    (3, 3): "reaction",
    (154, 2): reactions.LEGENDRE,
}
_LIGHT_BY_ZA = {1: "n", 1001: "p", 1002: "d", 2004: "alpha"}
_STATES = {"S": "(SPSDD)", "O": "(OUTDT)", "P": "(PRELM)"}
_ENERGY, _VALUE, _ANGLE = 1, 2, 4  # C5's letter is A plus those that are in the centre of mass


@dataclass
class _Run:
    """The rows of one quantity from one subentry."""

    comments: dict[str, str]  # by keyword; only the extended formats have them
    rows: list[NumberedLine] = field(default_factory=list)


def is_c4(file: File) -> bool:
    first = next((line for line in file.lines if line.strip() and line[0] != "#"), "")
    is_row = _C4_ROW.match(first) and "." in first[_FIRST : _FIRST + _WIDTH]
    return bool(is_row) or file.lines[0].startswith("#C5")


def c4_blocks(file: File, options: ReadOptions) -> list[Block]:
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
            if not (row := _C4_ROW.match(line)) or not all(map(_is_whole, row.group(1, 2, 4, 5))):
                message = "this is not a row of C4 or C5; restore its columns."
                raise problem(file.name, number, message)
            key = (line[_SOURCE].ljust(9), *row.groups())
            runs.setdefault(key, _Run(comments)).rows.append((number, line))
    is_c5 = any(line.startswith(("#C5", "#C.M.Flag")) for line in file.lines)
    return blocks_of([_c4_measurement(file.name, key, run, is_c5) for key, run in runs.items()])


def _is_whole(text: str) -> bool:
    return bool(re.fullmatch(r" *-?\d+", text))


def _c4_measurement(name: str, key: tuple[str, ...], run: _Run, is_c5: bool) -> Measurement:
    source, *_, status, letter = key
    if len(run.rows) > MAX_ROWS:
        raise problem(name, None, f"the subentry has more than {MAX_ROWS:,} rows, the limit.")
    reaction, in_centre = _c4_reaction(key, run, is_c5), _c4_frames(letter, run, is_c5)
    is_by_angle = reaction.holds in ("cross_section", "analyzing_power")
    unit = _c4_unit(run) or ("B/SR" if is_by_angle else "B")
    if reaction.modifiers & reactions.RELATIVE:
        unit = "ARB-UNITS"

    def column(place: str, unit: str, frame: int = 0) -> X4Field:
        start = _FIRST + _PLACES[place] * _WIDTH
        blank = "0" * (place == "COS")  # as Fortran reads it, and C4 writes 90 degrees so
        cells = [(n, line[start : start + _WIDTH].strip() or blank) for n, line in run.rows]
        return X4Field(place + "-CM" * bool(in_centre & frame), "", unit, run.rows[0][0], cells)

    fields = [column("EN", "EV", _ENERGY), column("DATA", unit, _VALUE), column("DATA-ERR", unit)]
    fields += [column("COS", "NO-DIM", _ANGLE)] * is_by_angle
    number = source[:5].strip().zfill(5) + source[5:8].strip().zfill(3) + source[8]
    form, state = "C5" if is_c5 else "C4", _STATES.get(status, "")
    # Without the comments of the extended formats, each row ends in "A.Name,ET.AL. (82)".
    author, _, year = run.rows[0][1][_CITATION].partition("(")
    author, year = run.comments.get("#AUTHOR1", author), run.comments.get("#YEAR", year)
    return Measurement.of_fields(
        name, number, fields, reaction, form, status=state, author=author, reference=year.strip()
    )


def _c4_unit(run: _Run) -> str:
    start = _FIRST + _PLACES["DATA"] * _WIDTH
    return run.comments.get("#Units", "")[start : start + _WIDTH].strip()


def _c4_frames(letter: str, run: _Run, is_c5: bool) -> int:
    """Which quantities are in the centre of mass. In C4 the letter C stands for value and angle."""
    if flags := re.match(r" *([01]{4})", run.comments.get("#C.M.Flag", "")):
        done = run.comments.get("#CompNotes", "")
        # x4toc5 converts only what is marked, but a plain DATA is in the frame of its angles.
        is_left = "Angle C.M. to LAB" in done and "Data C.M. to LAB" not in done
        return int(flags[1][::-1], 2) | _VALUE * is_left
    if letter == " " or (letter in "CL" and not is_c5):
        return (_VALUE | _ANGLE) * (letter == "C")
    return ord(letter) - ord("A")


def _c4_reaction(key: tuple[str, ...], run: _Run, is_c5: bool) -> reactions.Reaction:
    """By the numbers of the rows, and by the REACTION code for what those cannot show."""
    _, projectile, target, _, mf, mt, *_ = key
    names = _LIGHT_BY_ZA.get(int(projectile)) or _nuclide(int(projectile)), _nuclide(int(target))
    holds = _QUANTITIES.get((int(mf), int(mt)), Unusable(f"data of MF {int(mf)} and MT {int(mt)}"))
    code = run.comments.get("#REACTION", "").strip()
    stated = reactions.parse(f"({code})") if code else reactions.Reaction(holds)
    if not stated.target:
        stated = reactions.Reaction(holds)
    elif isinstance(stated.holds, Unusable) or (is_c5 and _c4_unit(run)):
        holds = stated.holds
    is_ratio, done = stated.modifiers & {"RTH", "MOT"}, run.comments.get("#CompNotes", "")
    is_converted = _c4_unit(run) in ("", "B/SR")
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


# CX4, the four columns for plotting that the IAEA's ForEXy makes of an EXFOR data set.

_CX4_START = re.compile(r"# *EXFOR # *: *(\S*)")
_CX4_CONSTANT = re.compile(r"# *(\S+) \((\S+)\) *: *(\S+)")
_CX4_HEADINGS = {
    "Einc": "EN",
    "Einc,lab": "EN",
    "Einc,cm": "EN-CM",
    "theta,cm": "ANG-CM",
    "theta,lab": "ANG",
    "Elvl": "E-LVL",
    "adx,cm": "DATA-CM",
    "adx,lab": "DATA",
    "adx": "DATA",
    "sig": "DATA",
}


def is_cx4(file: File) -> bool:
    return any(map(_CX4_START.match, file.lines[:20]))


def cx4_blocks(file: File, options: ReadOptions) -> list[Block]:
    return blocks_of(
        [_cx4_measurement(file.name, lines) for lines in file.sections(_CX4_START.match)]
    )


def _cx4_measurement(name: str, lines: list[NumberedLine]) -> Measurement:
    comments = [(number, text) for number, text in lines if text.startswith("#")]
    rows = [(n, text.split()) for n, text in lines if text.strip() and not text.startswith("#")]
    if not rows:
        raise problem(name, lines[0][0], "this CX4 data set has no rows; the file is cut short.")
    header = [(n, text[1:].split()) for n, text in comments if n < rows[0][0] and ":" not in text]
    header = [(number, cells) for number, cells in header if len(cells) > 1][-2:]
    if [len(cells) for _, cells in header] != [4, 4]:
        raise problem(name, rows[0][0], "CX4 needs four headings and their units above its rows.")
    for number, cells in rows:
        if len(cells) != 4:
            raise problem(name, number, f"the row has {len(cells)} cells, but CX4 has four.")

    (_, (variable, _, value, _)), (line, stated_units) = header
    columns = {0: _CX4_HEADINGS.get(variable), 2: _CX4_HEADINGS.get(value), 3: "DATA-ERR"}
    fields = [
        X4Field(
            heading or "",
            "",
            _cx4_unit(stated_units[i]),
            line,
            [(n, cells[i]) for n, cells in rows],
        )
        for i, heading in columns.items()
    ]
    for number, text in comments:
        if (constant := _CX4_CONSTANT.match(text)) and constant[1] in _CX4_HEADINGS:
            heading, unit = _CX4_HEADINGS[constant[1]], _cx4_unit(constant[2])
            fields.append(X4Field(heading, "", unit, number, [(number, constant[3])]))

    said = "\n".join(text for _, text in comments)
    code = re.search(r"^# *REACTION *: *(\S+)", said, re.M)
    reaction = reactions.parse(f"({code[1]})" if code else "")
    if isinstance(reaction.holds, str) and not all(columns.values()):
        reaction = replace(reaction, holds=Unusable(f"{value[:20]} by {variable[:20]}"))
    elif reaction.modifiers & {"RTH", "MOT"} and fields[1].unit == "B/SR":
        reason = "CX4 does not say if it converted them; use the X4"
        reaction = replace(reaction, holds=Unusable("ratios to Rutherford", reason))
    label = re.sub(r"^.*:|\W", "", lines[0][1])
    return Measurement.of_fields(name, label, fields, reaction, "CX4")


def _cx4_unit(text: str) -> str:
    return "ADEG" if text == "deg" else text.upper()


# The CSV of EXFOR's web retrieval, whose headings are those of X4: `DATA (B/SR) 0.1`.

_CSV_HEADING = re.compile(r"([+-]?[A-Z][A-Z\d-]*) ?\(([A-Z\d/*-]+)\)(?: [\d.]+)?", re.I)
_VALUES, _VARIABLES = ("DATA", "DATA-CM"), ("EN", "ANG", "COS", "MOM")

_CsvRow = tuple[int, list[str]]  # the number of a line, and its cells


def is_web_csv(file: File) -> bool:
    return _csv_start(file) is not None


def web_csv_blocks(file: File, options: ReadOptions) -> list[Block]:
    start, separator = _csv_start(file) or (0, ",")
    lines = [(n, x) for n, x in enumerate(file.lines[start:], start + 1) if not COMMENT.match(x)]
    if len(lines) > MAX_ROWS:
        raise problem(file.name, None, f"the file has more than {MAX_ROWS:,} rows, the limit.")
    header, *rows = [(number, split(text, separator)) for number, text in lines]
    sets: dict[str, tuple[_CsvRow, list[_CsvRow]]] = {}
    for number, cells in rows:
        if _is_csv_header(cells):
            header = number, cells
        elif len(cells) > len(header[1]):
            message = f"the row has {len(cells)} cells, but the header names {len(header[1])}."
            raise problem(file.name, number, message)
        elif any(cells):
            cells += [""] * (len(header[1]) - len(cells))
            label = dict(zip(header[1], cells, strict=False)).get("DatasetID", "")
            if sets.setdefault(label, (header, []))[0][1] != header[1]:
                raise problem(file.name, header[0], "a second table begins; keep one in a file.")
            sets[label][1].append((number, cells))
    if not sets:
        raise problem(file.name, header[0], "the file holds no rows of numbers.")
    return blocks_of([_csv_measurement(file.name, n, *table, options) for n, table in sets.items()])


def _is_csv_header(cells: list[str]) -> bool:
    """With values and energies or angles, and no heading of an ordinary table among them."""
    names = {parts[1].upper() for cell in cells if (parts := _CSV_HEADING.fullmatch(cell))}
    if not (names & set(_VALUES) and any(name.startswith(_VARIABLES) for name in names)):
        return False
    others = [understand(cell).role for cell in cells if not _CSV_HEADING.fullmatch(cell)]
    return not {"error", "angle", "energy"} & {*others} and not {"ANGLE", "ERROR", "ERR"} & names


def _csv_start(file: File) -> tuple[int, str] | None:
    """The place of the header among the first lines, and its separator."""
    for index, text in enumerate(file.lines[:20]):
        for mark in ",;\t":
            if not COMMENT.match(text) and _is_csv_header(split(text[:5000], mark)):
                return index, mark
    return None


def _csv_measurement(
    name: str, number: str, header: _CsvRow, rows: list[_CsvRow], options: ReadOptions
) -> Measurement:
    fields = [
        X4Field(parts[1].upper(), "", parts[2].upper(), header[0], [(n, row[i]) for n, row in rows])
        for i, text in enumerate(header[1])
        if (parts := _CSV_HEADING.fullmatch(text))
    ]
    unit = next(field.unit for field in fields if field.heading in _VALUES)
    codes = [reactions.parse(f"({cell})") for cell in rows[0][1] if "(" in cell and "," in cell]
    reaction = next((code for code in codes if code.target), None)
    notes = ["EXFOR's CSV"]
    if reaction is None:
        reaction = _by_unit(name, header[0], unit, options)
        notes.append("elastic scattering (assumed, as the file has no reaction code)")
    elif reaction.holds == "cross_section" and unit == "NO-DIM" and not reaction.modifiers:
        reaction = replace(reaction, modifiers=frozenset({"RTH"}))
        notes.append("ratios (assumed, as the values have no unit)")
    return Measurement.of_fields(name, re.sub(r"\W", "", number), fields, reaction, *notes)


def _by_unit(name: str, line: int, unit: str, options: ReadOptions) -> reactions.Reaction:
    """Without a code, a pure number or an area can be several things, so the user must say."""
    if unit == "NO-DIM" and options.unit == units.RATIO:
        return reactions.Reaction("cross_section", modifiers=frozenset({"RTH"}))
    if unit != "NO-DIM" and unit not in AREAS:
        return reactions.Reaction("cross_section")
    kinds = ["analyzing_power"] if unit == "NO-DIM" else ["reaction", "total", "elastic"]
    if len(options.observables or ()) == 1 and (kind := (options.observables or ())[0]) in kinds:
        return reactions.Reaction(kind, modifiers=frozenset({"ANA"}))
    cure = "--unit ratio, or " * (unit == "NO-DIM") + "--observables " + " or ".join(kinds)
    raise problem(name, line, f"the file does not say what its DATA in {unit} is; pass {cure}.")


# R33, the format of the ion-beam library IBANDL (I. Vickridge, revised in 2004).
#
# Energies are in keV, and they, the angles and the cross sections are in the laboratory.

_R33_ENTRY = re.compile(r"\s*([A-Za-z][A-Za-z\d ]*):(.*)")
_R33_REACTION = re.compile(r"(?:nat)?(\d*[a-z]+)\((\w+),(\d*[a-z]+)(\d*)\)", re.I)
_R33_PARTICLES = {"p": "1H", "d": "2H", "t": "3H", "h": "3He", "a": "4He"}
_R33_UNITS = {"mb": "mb/sr", "mb/sr": "mb/sr", "b/sr": "b/sr", "rr": units.RATIO}

_Entries = dict[str, NumberedLine]  # by keyword, in lower case


def is_r33(file: File) -> bool:
    keywords = {found[1].lower() for line in file.lines[:200] if (found := _R33_ENTRY.match(line))}
    return {"reaction", "distribution"} <= keywords and bool(keywords & {"data", "nvalues"})


def r33_blocks(file: File, options: ReadOptions) -> list[Block]:
    entries, rows = _r33_parts(file)
    line, code = entries["reaction"]
    reaction = _R33_REACTION.match(code.replace(" ", ""))
    if not reaction:
        raise problem(file.name, line, "R33 needs a Reaction such as 28Si(p,p0)28Si.")
    target, beam, detected = (_R33_PARTICLES.get(name, name) for name in reaction.groups()[:3])
    holds: str | Unusable = "cross_section"
    if detected.lower() not in (beam.lower(), target.lower()):
        holds = Unusable(f"R33 data of the reaction {reaction[0]}")
    elif int(reaction[4][:9] or 0) or any(_r33_numbers(file.name, entries, "qvalue", [0.0])):
        holds = Unusable("R33 data of inelastic scattering")
    elif entries.get("units", (0, "mb"))[1].lower() not in _R33_UNITS:
        holds = Unusable(f"R33 data in the unit {entries['units'][1][:20]}")
    projectile = {"1H": "p", "2H": "d", "4He": "alpha"}.get(beam, beam)
    blank = Sheet(file.name, np.zeros(0), {}, projectile=projectile, target=target)
    load = partial(
        _r33_sheet, replace(blank, recoil=detected.lower() != beam.lower()), entries, rows
    )
    return [Block(holds, load, pair=f"{projectile} + {target}")]


def _r33_parts(file: File) -> tuple[_Entries, list[NumberedLine]]:
    """A later entry overrules an earlier, and the comment runs to the first blank line."""
    entries: _Entries = {}
    rows: list[NumberedLine] = []
    for number, text in enumerate(file.lines, 1):
        found = _R33_ENTRY.match(text)
        keyword = found[1].lower().replace(" ", "") if found else ""
        if keyword == "enddata":
            break
        if found:
            entries[keyword] = number, found[2].strip()
        elif text.strip() and entries.keys() & {"data", "nvalues"}:
            rows.append((number, text.replace(";", " ")))
    return entries, rows


def _r33_numbers(name: str, entries: _Entries, keyword: str, usual: list[float]) -> list[float]:
    line, text = entries.get(keyword, (0, ""))
    numbers = [to_number(cell) for cell in re.findall(r"[^\s,;]+", text)]
    if None in numbers or not (numbers or usual):
        raise problem(name, line, f"R33 needs numbers under {keyword.capitalize()}; correct it.")
    return [number or 0.0 for number in numbers] + usual[len(numbers) :]


def _r33_sheet(blank: Sheet, entries: _Entries, rows: list[NumberedLine]) -> Sheet:
    name, unit = blank.name, _R33_UNITS[entries.get("units", (0, "mb"))[1].lower()]
    energy = Heading("Energy", "energy", "keV", "lab")
    angle = Heading("Theta", "angle", "degrees", "lab")
    is_by_angle = entries["distribution"][1].lower().startswith("ang")
    variable, constant = (angle, energy) if is_by_angle else (energy, angle)
    value = Heading("Sigma", "cross_section", unit, "lab")
    notes = ["R33", *["the angles are those of the recoiling target"] * blank.recoil]
    read = sheet_of(name, rows, [variable, None, value, Heading("error", "error")], notes)
    sheet = replace(blank, lines=read.lines, columns=read.columns, notes=read.notes)
    fixed = np.full(len(rows), _r33_numbers(name, entries, constant.text.lower(), [])[0])
    sheet = sheet.having(constant.role, fixed, unit=constant.unit, frame="lab")

    scale, offset, *_ = _r33_numbers(name, entries, "enfactors", [1.0, 0.0])
    factor, error, *_ = _r33_numbers(name, entries, "sigfactors", [1.0, 0.0])
    sheet = sheet.having("energy", scale * sheet["energy"] + offset)
    for role in ("cross_section", "error"):
        sheet = sheet.having(role, factor * sheet[role])
    if (scale, offset, factor) != (1, 0, 1):
        sheet = sheet.noting("Enfactors and Sigfactors applied")
    return replace(
        sheet, factor=factor, normalization_error=error / factor if 0 < error < factor else None
    )

"""The layout of EXFOR's X4 files: subentries, their keywords, and their fields of numbers."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from stabjax.base.checks import MAX_CELLS, MAX_ROWS, InputError
from stabjax.files import units
from stabjax.files.exfor import reactions
from stabjax.files.text import File, NumberedLine, one_line, problem, to_number

_WIDTH, _PER_LINE = 11, 6
_START = re.compile(r"(?:ENTRY|SUBENT) +[A-Z\d]\d{4}")


@dataclass(frozen=True)
class X4Field:
    """A column of a DATA section, or a constant of a COMMON section."""

    heading: str
    pointer: str  # ties the field to one of several reactions; empty for all
    unit: str
    line: int
    cells: list[NumberedLine]

    @property
    def is_filled(self) -> bool:
        return any(cell for _, cell in self.cells)

    def values(self, name: str) -> np.ndarray:
        values = np.full(len(self.cells), np.nan)
        for row, (line, cell) in enumerate(self.cells):
            # Fortran allows blanks after a sign and around an exponent, but not among digits.
            number = to_number(re.sub(r"(?<=[-+E]) +| +(?=[-+E])", "", cell))
            if cell and number is None:
                message = f"{self.heading} is {cell!r}, which is not a number; "
                raise problem(name, line, message + "correct it, and keep any fixed columns.")
            values[row] = np.nan if number is None else number
        return values


@dataclass
class Subentry:
    number: str  # five characters of the entry, and three digits
    keywords: dict[tuple[str, str], str] = field(default_factory=dict)  # by keyword and pointer
    common: list[X4Field] = field(default_factory=list)
    data: list[X4Field] = field(default_factory=list)


def is_x4(file: File) -> bool:
    return any(_START.match(line) for line in file.lines[:100])


def read_subentries(name: str, lines: list[str]) -> list[Subentry]:
    # Columns 67 to 80 only number the records.
    records = ((number, line[: _WIDTH * _PER_LINE]) for number, line in enumerate(lines, 1))
    subentries: list[Subentry] = []
    for number, text in records:
        keyword, count = text[:10].strip(), text[_WIDTH : 2 * _WIDTH].strip()
        if keyword == "SUBENT":
            subentries.append(Subentry(count))
        elif keyword == "BIB" and subentries:
            subentries[-1].keywords = _keywords(_section(name, number, keyword, records))
        elif keyword in ("COMMON", "DATA") and subentries:
            fields = _fields(name, number, count, _section(name, number, keyword, records))
            if keyword == "COMMON" and len(fields[0].cells) != 1:
                raise problem(name, number, "COMMON must hold headings, units and one row.")
            setattr(subentries[-1], keyword.lower(), fields)
    return subentries


def _section(
    name: str, start: int, keyword: str, records: Iterator[NumberedLine]
) -> list[NumberedLine]:
    section: list[NumberedLine] = []
    for number, text in records:
        if text.startswith("END" + keyword):
            return section
        section.append((number, text))
    raise problem(name, start, f"{keyword} has no END{keyword}; the file is cut short.")


def _keywords(section: list[NumberedLine]) -> dict[tuple[str, str], str]:
    texts: dict[tuple[str, str], list[str]] = {}
    key = ("", "")
    for _, text in section:
        keyword, pointer = text[:10].strip(), text[10:_WIDTH].strip()
        if keyword or pointer:
            key = (keyword or key[0], pointer)
        texts.setdefault(key, []).append(text[_WIDTH:].strip())
    return {key: "\n".join(parts) for key, parts in texts.items()}


def _fields(name: str, start: int, count: str, section: list[NumberedLine]) -> list[X4Field]:
    if not count.isdecimal() or int(count) == 0:
        raise problem(name, start, "the number of fields is missing from columns 12 to 22.")
    span = -(-int(count) // _PER_LINE)  # a long row wraps
    if span == 1:
        section = [record for record in section if record[1].strip()]
    if len(section) % span or len(section) < 3 * span:
        raise problem(name, start, f"the section does not hold whole rows of {count} fields.")
    if len(section) // span - 2 > MAX_ROWS or len(section) * _PER_LINE > MAX_CELLS:
        raise problem(name, start, f"the section has over {MAX_ROWS:,} rows, the limit.")

    fields = []
    for index in range(int(count)):
        wrap, place = divmod(index, _PER_LINE)
        cut = slice(place * _WIDTH, (place + 1) * _WIDTH)
        (_, heading), (line, unit), *cells = [(n, text[cut]) for n, text in section[wrap::span]]
        cells = [(number, cell.strip()) for number, cell in cells]
        fields.append(
            X4Field(heading[:10].strip(), heading[10:].strip(), unit.strip(), line, cells)
        )
    return fields


# One reaction of one subentry, with the fields and texts that apply to it.

# The sizes of the units in EXFOR's dictionary 25, in MeV, degrees and mb.
ENERGIES = {"MILLI-EV": 1e-9, "EV": 1e-6, "KEV": 1e-3, "MEV": 1.0, "GEV": 1e3}
ANGLES = {"ADEG": 1.0, "AMIN": 1 / 60, "ASEC": 1 / 3600}
ANGLES |= {"ARAD": 1 / units.RADIANS["degrees"], "MRAD": 1e-3 / units.RADIANS["degrees"]}
AREAS = {"KB": 1e6, "B": 1e3, "MB": 1.0, "MICRO-B": 1e-3, "MU-B": 1e-3, "NB": 1e-6, "PB": 1e-9}
AREAS |= {"FM2": 10.0}
AREAS_PER_SR = {f"{name}/SR": size for name, size in AREAS.items()}


@dataclass(frozen=True)
class Measurement:
    name: str  # of the file
    subentry: Subentry
    first: Subentry  # number 001, which holds for the whole entry
    pointer: str
    reaction: reactions.Reaction
    notes: tuple[str, ...] = ()  # of the form that it came in, if that is not X4

    @classmethod
    def of_fields(
        cls,
        name: str,
        number: str,
        fields: list[X4Field],
        reaction: reactions.Reaction,
        *notes: str,
        **bibliography: str,
    ) -> "Measurement":
        """From another form of the library. `number` may be empty, or end in a pointer."""
        keywords = {(keyword.upper(), ""): text for keyword, text in bibliography.items()}
        subentry = Subentry(number[:8], keywords, data=fields)
        return cls(name, subentry, Subentry(""), number[8:].strip(), reaction, notes)

    @property
    def lines(self) -> np.ndarray:
        return np.array([line for line, _ in self.subentry.data[0].cells])

    @property
    def fields(self) -> list[X4Field]:
        """Those that hold numbers: the columns, then the subentry's and the entry's constants."""
        fields = self.subentry.data + self.subentry.common + self.first.common
        return [f for f in fields if f.pointer in ("", self.pointer) and f.is_filled]

    def under(self, heading: str) -> list[X4Field]:
        return [field for field in self.fields if field.heading == heading]

    def text(self, keyword: str) -> str:
        """What the entry and the subentry say under a keyword of their bibliography."""
        keys = dict.fromkeys(((keyword, ""), (keyword, self.pointer)))
        texts = (s.keywords.get(key) for s in (self.first, self.subentry) for key in keys)
        return "\n".join(filter(None, texts))

    @property
    def citation(self) -> str:
        """The first author, and the year of the first reference, as in "H.Sakaguchi 1982"."""
        author = re.split(r"[,+)\n]", self.text("AUTHOR").lstrip("( "))[0].strip()
        # A reference ends in its date. Old entries leave out the century, as in 8604.
        date = re.search(r"(?:^|,) *(19|20)?(\d\d)\d{0,4}(?:\)(?!,)|$)", self.text("REFERENCE"))
        year = (date[1] or ("19" if date[2] > "31" else "20")) + date[2] if date else ""
        return one_line(f"{author.title() if author.isupper() else author} {year}".strip(), 40)

    def values(self, field: X4Field) -> np.ndarray:
        """One for each row. A constant holds for them all."""
        return field.values(self.name) + np.zeros(len(self.subentry.data[0].cells))

    def converted(self, field: X4Field, sizes: dict[str, float]) -> np.ndarray:
        if field.unit not in sizes:
            message = (
                f"the unit of {field.heading} is {field.unit or 'blank'}, not one of "
                f"{', '.join(sizes)}; convert the numbers and give them as a table."
            )
            raise problem(self.name, field.line, message)
        return self.values(field) * sizes[field.unit]

    def problem(self, message: str) -> InputError:
        return problem(self.name, self.subentry.data[0].line - 1, message)


def measurements(name: str, subentries: list[Subentry]) -> Iterator[Measurement]:
    firsts = {s.number[:5]: s for s in subentries if s.number.endswith("001")}
    for subentry in subentries:
        first = firsts.get(subentry.number[:5], Subentry(""))
        if subentry is first and not subentry.data:
            continue
        keywords = first.keywords | subentry.keywords
        codes = {pointer: text for (key, pointer), text in keywords.items() if key == "REACTION"}
        # One reaction may have several columns, each tied by a pointer to its own constants.
        columns = {f.pointer for f in subentry.data if f.heading in ("DATA", "DATA-CM")} - {""}
        if list(codes) == [""] and columns:
            codes = dict.fromkeys(sorted(columns), codes[""])
        for pointer, text in codes.items():
            yield Measurement(name, subentry, first, pointer, reactions.parse(text))


def first_given(parts: list[np.ndarray]) -> np.ndarray:
    """For each row the first part that is not blank."""
    merged = parts[0]
    for part in parts[1:]:
        merged = np.where(np.isnan(merged), part, merged)
    return merged

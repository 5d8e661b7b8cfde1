"""What every format is read into.

A file offers blocks, each of one observable. A block that is chosen is loaded as a sheet: columns
of numbers with roles, one row a point.
"""

import re
import warnings
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from stabjax.base.checks import MAX_ROWS, InputError
from stabjax.base.page import counted
from stabjax.files.choices import OBSERVABLES
from stabjax.files.headings import Heading
from stabjax.files.text import NumberedLine, listed, problem, to_number


class NothingLeft(InputError):
    """No usable point remains of one part of a file, which need not stop the others."""


@dataclass(frozen=True)
class Column:
    heading: Heading
    values: np.ndarray  # NaN where a cell is empty


@dataclass(frozen=True)
class Sheet:
    name: str
    lines: np.ndarray  # where each row stands in the file
    columns: dict[str, Column]  # by role
    header_line: int | None = None
    notes: tuple[str, ...] = ()  # for the report
    remarks: str = ""  # free text, which may raise a doubt but never settles one
    projectile: str | None = None
    target: str | None = None
    subentry: str | None = None
    normalization_error: float | None = None  # as the file states it; infinite for a free one
    systematic_error: float | None = None  # a further share of all values, for an error model
    recoil: bool = False  # whether the angles are those of the recoiling target
    factor: float = 1.0  # of the unit in the file, by which the values have been multiplied

    def __contains__(self, role: str) -> bool:
        return role in self.columns

    def __getitem__(self, role: str) -> np.ndarray:
        return self.columns[role].values

    def heading(self, role: str) -> Heading:
        return self.columns[role].heading

    @property
    def energies(self) -> np.ndarray:
        """What tells its data sets apart, for each row."""
        role = next((role for role in ("energy", "k") if role in self), None)
        return self[role] if role else np.zeros(len(self.lines))

    def rows(self, chosen: np.ndarray) -> "Sheet":
        columns = {role: Column(c.heading, c.values[chosen]) for role, c in self.columns.items()}
        return replace(self, lines=self.lines[chosen], columns=columns)

    def having(self, role: str, values: np.ndarray, **changes: Any) -> "Sheet":
        """With new values in a column, and `changes` to its heading."""
        heading = self.heading(role) if role in self else Heading(role, role)
        column = Column(replace(heading, **changes), values)
        return replace(self, columns=self.columns | {role: column})

    def noting(self, *notes: str) -> "Sheet":
        return replace(self, notes=self.notes + notes)

    def doubting(self, doubt: str) -> "Sheet":
        """With a warning, which the report repeats."""
        warnings.warn(f"{self.place}: {doubt}.", stacklevel=2)
        return self.noting(f"note: {doubt}")

    @property
    def place(self) -> str:
        return f"{self.name}, subentry {self.subentry}" if self.subentry else self.name

    def report(self, *facts: str) -> str:
        """One line on what was read."""
        return f"{self.place}: " + "; ".join(facts + self.notes)

    def problem(self, message: str, line: int | None = None) -> InputError:
        return problem(self.name, line, message)

    def nothing_left(self, message: str, line: int | None = None) -> NothingLeft:
        return NothingLeft(*problem(self.place, line, message).args)

    def require(self, holds: np.ndarray, message: str, culprits: Any = None) -> None:
        """Raise at the first row that fails; `{}` in the message takes its culprit."""
        if not holds.all():
            row = int(np.argmin(holds))
            text = message if culprits is None else message.format(culprits[row])
            raise self.problem(text, int(self.lines[row]))

    def keeping(self, role: str, holds: np.ndarray, name: str, rule: str) -> "Sheet":
        """Leave out and report the rows that cannot be data.

        Where that is every other row, the column is not what it was taken for.
        """
        if holds.all():
            return self
        if holds.mean() <= 0.5:
            self.require(holds, f"{name} is {{:g}}, but must be {rule}.", self[role])
        return self.leaving_out(~holds, f"{name} must be {rule}")

    def leaving_out(self, rows: np.ndarray, reason: str) -> "Sheet":
        if not rows.any():
            return self
        if rows.all():
            raise self.nothing_left(f"no row is left, since {reason}.", int(self.lines[0]))
        count = counted(int(rows.sum()), "row")
        return self.rows(~rows).noting(f"{count} left out, since {reason}: {self.places(rows)}")

    def places(self, rows: np.ndarray) -> str:
        """Some rows by line, and by angle or wave as the file gives it."""
        lines = np.unique(self.lines[rows])
        runs = np.split(lines, np.flatnonzero(np.diff(lines) > 1) + 1)
        spans = [f"{run[0]}" + f"-{run[-1]}" * (len(run) > 1) for run in runs]
        text = f"line{'s' * (len(lines) > 1)} {listed(spans, 12)}"
        for role in {"angle", "cosine", "l"} & self.columns.keys():
            values = [f"{x:.5g}" for x in dict.fromkeys(self[role][rows]) if not np.isnan(x)]
            text += f" ({role} {listed(values, 8)})" if values else ""
        return text

    def unit(self, role: str, known: Collection[str], cure: str) -> str | None:
        """The unit that a column states, which must be a known one."""
        heading = self.heading(role)
        if heading.unit is None or heading.unit in known:
            return heading.unit
        message = f"the unit of {heading.text!r} is not one of {', '.join(known)}; {cure}."
        raise self.problem(message, self.header_line)


# What every format offers: the blocks of data in a file, each read only when it is chosen.


class Unusable(NamedTuple):
    """What a block is, where that cannot be fitted."""

    what: str
    reason: str = ""

    @property
    def refusal(self) -> str:
        return f"{self.what}: {self.reason or 'only elastic scattering can be fitted'}."

    def __str__(self) -> str:
        return f"{self.what} ({self.reason})" if self.reason else self.what


@dataclass(frozen=True, eq=False)
class Block:
    """One observable of one pair, at any number of energies.

    Blocks with different labels are separate measurements, among which `subentry` chooses.
    """

    holds: str | Unusable  # a key of OBSERVABLES, or what it is instead
    load: Callable[[], Sheet] | None = None
    label: str | None = None
    number: str = ""  # EXFOR's entry and subentry in full
    pointer: str = ""
    pair: str = ""  # such as "p + 40Ca", where the file names it
    citation: str = ""  # the first author and the year, where the file names them
    superseded: str = ""  # words such as "superseded by D4251006"
    sources: frozenset[str] = frozenset()  # the blocks that it is computed from, by their `key`

    @property
    def key(self) -> str:
        return self.number + self.pointer

    def why_spare(self, others: Iterable["Block"]) -> str:
        """Why it should not be fitted beside these, or nothing if it should."""
        for other in others if self.sources and not self.superseded else ():
            if other.key in self.sources and not (other.superseded or self.key in other.sources):
                return f"derived from subentry {other.label}"
        return self.superseded

    @property
    def observable(self) -> str | None:
        return self.holds if isinstance(self.holds, str) else None

    @property
    def what(self) -> str:
        return OBSERVABLES[self.holds] if isinstance(self.holds, str) else str(self.holds)

    def is_called(self, name: str) -> bool:
        if not self.number:
            return name.lower() == (self.label or "").lower()
        number, _, pointer = name.upper().replace(".", "").partition("-")
        return self.number.endswith(number.zfill(3)) and pointer in ("", self.pointer)


# A sheet from rows of numbers, as Fortran programs write and read them.


def cells_of(text: str) -> list[str]:
    return re.findall(r"[^\s,]+", text)


def sheet_of(
    name: str, rows: list[NumberedLine], headings: list[Heading | None], notes: list[str]
) -> Sheet:
    """The first cells of each row, under these headings. None skips a column."""
    if not 0 < len(rows) <= MAX_ROWS:
        raise problem(name, None, f"a block has {len(rows):,} rows; give 1 to {MAX_ROWS:,}.")
    table = np.zeros((len(headings), len(rows)))
    for index, (line, text) in enumerate(rows):
        cells = cells_of(text)
        for place, heading in enumerate(headings):
            cell = cells[place] if place < len(cells) else ""
            number = to_number(cell) if heading else 0.0
            if heading and number is None:
                state = f"is {cell[:40]!r}, which is not a number" if cell else "is missing"
                raise problem(name, line, f"{heading.text} {state}; correct the row.")
            table[place, index] = number
    columns = {h.role: Column(h, values) for h, values in zip(headings, table, strict=True) if h}
    return Sheet(name, np.array([line for line, _ in rows]), columns, notes=tuple(notes))


def at_energy(sheet: Sheet, energy: float | None) -> Sheet:
    """With the laboratory energy, in MeV, that a header gives for all rows."""
    if energy is None:
        return sheet
    return sheet.having("energy", np.full(len(sheet.lines), energy), unit="MeV", frame="lab")

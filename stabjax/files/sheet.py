"""What every format is read into: columns of numbers with roles, one row a point."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stabjax.base.checks import InputError
from stabjax.files.headings import Heading
from stabjax.files.text import problem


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

    def __contains__(self, role: str) -> bool:
        return role in self.columns

    def __getitem__(self, role: str) -> np.ndarray:
        return self.columns[role].values

    def heading(self, role: str) -> Heading:
        return self.columns[role].heading

    def rows(self, chosen: np.ndarray) -> "Sheet":
        columns = {role: Column(c.heading, c.values[chosen]) for role, c in self.columns.items()}
        return replace(self, lines=self.lines[chosen], columns=columns)

    def noting(self, *notes: str) -> "Sheet":
        return replace(self, notes=self.notes + notes)

    def report(self, *facts: str) -> str:
        """One line on what was read."""
        place = f"{self.name}, subentry {self.subentry}" if self.subentry else self.name
        return f"{place}: " + "; ".join(facts + self.notes)

    def problem(self, message: str, line: int | None = None) -> InputError:
        return problem(self.name, line, message)

    def require(self, holds: np.ndarray, message: str, culprits: Any = None) -> None:
        """Raise at the first row that fails; `{}` in the message takes its culprit."""
        if not holds.all():
            row = int(np.argmin(holds))
            text = message if culprits is None else message.format(culprits[row])
            raise self.problem(text, int(self.lines[row]))

    def unit(self, role: str, known: Collection[str], cure: str) -> str | None:
        """The unit that a column states, which must be a known one."""
        heading = self.heading(role)
        if heading.unit is None or heading.unit in known:
            return heading.unit
        message = f"the unit of {heading.text!r} is not one of {', '.join(known)}; {cure}."
        raise self.problem(message, self.header_line)

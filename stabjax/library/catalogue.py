"""`find_data`, and what it finds."""

import math
import os
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, overload

import numpy as np

from stabjax.base.errors import InputError
from stabjax.library.index import ENDINGS, current_index
from stabjax.report.numbers import counted
from stabjax.report.page import Section, Table, as_html, as_text
from stabjax.scattering.particles import identify

if TYPE_CHECKING:
    from stabjax.inversion.data.base import Data

_HOLDS = {"cross_section": "cross sections", "analyzing_power": "analysing powers"}
_NEAR = 0.04  # the share of one energy within which others are found


class Found(NamedTuple):
    """One angular distribution. `pick` is what `stabjax invert` and `read` take for it."""

    pick: str
    projectile: str
    target: str
    energy: float  # laboratory, MeV
    observable: str
    points: int
    first_angle: float  # centre-of-mass degrees
    last_angle: float

    def read(self, **options: Any) -> tuple["Data", ...]:
        """Its data. The keywords are those of `sj.read`."""
        from stabjax.files import read

        options.setdefault("observables", self.observable)
        return read(self.pick, **options)


@dataclass(frozen=True, repr=False)
class Catalogue(Sequence[Found]):
    """What `find_data` found, by pair and energy.

    Attributes:
        files: How many were searched.
        unreadable: For each that could not be read, in whole or in part, its path and the reason.
    """

    rows: tuple[Found, ...]
    files: int
    unreadable: dict[str, str]

    def __len__(self) -> int:
        return len(self.rows)

    @overload
    def __getitem__(self, index: int) -> Found: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Found]: ...
    def __getitem__(self, index: int | slice) -> Found | Sequence[Found]:
        return self.rows[index]

    def _sections(self) -> list[Section]:
        rows = [
            (
                shlex.quote(one.pick),
                f"{one.projectile} + {one.target}",
                f"{one.energy:.6g}",
                str(one.points),
                f"{one.first_angle:.3g} to {one.last_angle:.3g}",
                _HOLDS[one.observable],
            )
            for one in self.rows
        ]
        table = Table(
            ("for stabjax invert", "collision", "MeV", "points", "degrees", "holds"), rows
        )
        lost = f"; {len(self.unreadable):,} could not be read" * bool(self.unreadable)
        return [
            [
                f"{counted(len(self), 'data set')} in {counted(self.files, 'file')}{lost}.",
                *[table] * bool(rows),
            ]
        ]

    def __repr__(self) -> str:
        return as_text(self._sections())

    def _repr_html_(self) -> str:
        return as_html(self._sections())


def find_data(
    folder: str | os.PathLike[str],
    *,
    projectile: str | None = None,
    target: str | None = None,
    energy: float | Sequence[float] | str | None = None,
    progress: bool | None = None,
) -> Catalogue:
    """The elastic angular distributions, of five points or more, in a copy of EXFOR.

    The first call reads every file in and under `folder`, and keeps an index in the user's cache.
    Later ones read only the files that have changed.

    Args:
        projectile, target: Names such as "n", "alpha" or "120Sn". "Sn" finds every isotope.
        energy: Laboratory MeV: a range, as (10, 15) or "10:15", or one energy, to within 4%.
        progress: False shows no bar while files are read, and True shows one even in a pipe.
    """
    if not (isinstance(folder, str | os.PathLike) and os.path.isdir(folder)):
        raise InputError(f"{folder} is not a folder; give one that holds EXFOR's files.")
    low, high = _energies(energy)
    wanted = [None if name is None else identify(name) for name in (projectile, target)]
    index = current_index(os.fspath(folder), progress)
    if not index:
        raise InputError(f"{folder} holds no file that ends in {', '.join(ENDINGS)}.")

    def matches(nuclide: Sequence[int], asked: tuple[int, int] | None) -> bool:
        return asked is None or (nuclide[0] == asked[0] and asked[1] in (0, nuclide[1]))

    found = sorted(
        (nuclides, row[2], Found(os.path.join(folder, name) + choices, *row))
        for name, (_, _, rows) in index.items()
        for nuclides, choices, row in rows
        if low <= row[2] <= high and all(map(matches, nuclides, wanted))
    )
    lost = {os.path.join(folder, name): reason for name, (_, reason, _) in index.items() if reason}
    return Catalogue(tuple(row for *_, row in found), len(index), lost)


def _energies(energy: Any) -> tuple[float, float]:
    if energy is None:
        return 0.0, math.inf
    given = energy.split(":") if isinstance(energy, str) else np.ravel(energy).tolist()
    try:
        ends = [float(end or open_end) for end, open_end in zip(given, (0, math.inf), strict=False)]
    except (TypeError, ValueError):
        ends = []
    if not (0 < len(ends) == len(given) and 0 <= ends[0] <= ends[-1]):
        raise InputError(
            f"--energy is {energy!r:.40}; give one energy or a range in MeV, such as 10:15."
        )
    margin = _NEAR if len(ends) == 1 else 1e-9
    return ends[0] * (1 - margin), ends[-1] * (1 + margin)

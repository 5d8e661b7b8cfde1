"""`find_data`, what it finds, and the index of a folder that makes it quick."""

import contextlib
import hashlib
import json
import os
import re
import shlex
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, overload

import platformdirs

from stabjax.base.errors import InputError
from stabjax.base.page import Reported, Section, Table, counted
from stabjax.base.progress import counting
from stabjax.files.atomic import write_atomically
from stabjax.files.cache import obstacle_to_caching
from stabjax.files.choices import OBSERVABLES, EnergyRange, observables_named
from stabjax.library.folders import files_under
from stabjax.scattering.particles import identify

if TYPE_CHECKING:
    from stabjax.inversion.data.base import Data

_HEADINGS = ("for stabjax invert", "first author", "collision", "MeV", "points", "degrees", "holds")
_NEAR = 0.04  # the share of one energy within which others are found


class Found(NamedTuple):
    """An angular distribution, or an integral cross section at all its energies.

    `pick` is what `stabjax invert` and `read` take for the part that the search asked for.
    """

    pick: str
    projectile: str
    target: str
    energy: float  # laboratory, MeV; the lowest, if there are several
    observable: str
    points: int
    first_angle: float | None  # centre-of-mass degrees
    last_angle: float | None
    citation: str  # the first author and the year, where the file names them
    last_energy: float

    def read(self, **options: Any) -> tuple["Data", ...]:
        """Its data. The keywords are those of `sj.read`."""
        from stabjax.files.reader import read

        options.setdefault("observables", self.observable)
        return read(self.pick, **options)


@dataclass(frozen=True, repr=False)
class Catalogue(Reported, Sequence[Found]):
    """What `find_data` found, by pair and energy.

    Attributes:
        files: How many were searched.
        unreadable: The path of each file or link that could not be read whole, and the reason.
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

    def _sections(self, *, in_a_notebook: bool = False) -> list[Section]:
        rows = [
            (
                shlex.quote(one.pick),
                one.citation,
                f"{one.projectile} + {one.target}",
                " to ".join(dict.fromkeys(f"{end:.6g}" for end in (one.energy, one.last_energy))),
                str(one.points),
                f"{one.first_angle:.3g} to {one.last_angle:.3g}" if one.last_angle else "",
                OBSERVABLES[one.observable],
            )
            for one in self.rows
        ]
        lost = f"; {len(self.unreadable):,} could not be read" * bool(self.unreadable)
        summary = f"{counted(len(self), 'data set')} in {counted(self.files, 'file')}{lost}."
        return [[summary, Table(_HEADINGS, rows)] if rows else [summary]]


def find_data(
    folder: str | os.PathLike[str],
    *,
    projectile: str | None = None,
    target: str | None = None,
    energy: float | Sequence[float] | str | None = None,
    observables: Sequence[str] | str | None = None,
    progress: bool | None = None,
) -> Catalogue:
    """Search a copy of EXFOR for integral cross sections, and distributions of 5 points or more.

    The first call reads every file in and under `folder`, and keeps an index in the user's cache.
    Later ones read only the files that have changed.

    Args:
        projectile, target: Names such as "n", "alpha" or "120Sn". "Sn" finds every isotope.
        energy: Laboratory MeV: a range, as (10, 15) or "10:15", or one energy, to within 4%.
        observables: Some of "cross_section", "analyzing_power", "reaction", "total" and "elastic".
        progress: False shows no bar while files are read, and True shows one even in a pipe.
    """
    if not (isinstance(folder, str | os.PathLike) and os.path.isdir(folder)):
        raise InputError(f"{folder} is not a folder; give one that holds EXFOR's files.")
    span = EnergyRange() if energy is None else EnergyRange.of("--energy", energy)
    if span.low == span.high:
        span = EnergyRange(span.low * (1 - _NEAR), span.high * (1 + _NEAR))
    kinds = observables_named("--observables", "all" if observables is None else observables)
    wanted = [None if name is None else identify(name) for name in (projectile, target)]
    files, lost = files_under(os.fspath(folder))
    index = _current_index(os.fspath(folder), files, progress)
    if not (index or lost):
        raise InputError(f"{folder} holds no file that ends in {', '.join(ENDINGS)}.")

    def matches(nuclide: Sequence[int], asked: tuple[int, int] | None) -> bool:
        return asked is None or (nuclide[0] == asked[0] and asked[1] in (0, nuclide[1]))

    def pick(name: str, subentry: str, energies: list[float]) -> str:
        ends = (min(max(end, energies[0]), energies[-1]) for end in (span.low, span.high))
        return f"{os.path.join(folder, name)}{subentry}@{EnergyRange(*ends)}"

    found = sorted(
        (nuclides, row[2], Found(pick(name, subentry, energies), *row))
        for name, (_, _, rows) in index.items()
        for nuclides, subentry, energies, row in rows
        if row[3] in kinds and all(map(matches, nuclides, wanted))
        if any(map(span.holds, energies))
    )
    lost |= {name: reason for name, (_, reason, _) in index.items() if reason}
    unreadable = {os.path.join(folder, name): reason for name, reason in lost.items()}
    return Catalogue(tuple(row for *_, row in found), len(index), unreadable)


# The index of a folder, which is JSON in the user's cache.
#
# For each file it has its size and times; why it could not be read, or ""; and a row for each data
# set, with both nuclides' Z and A, its `:SUBENTRY`, its energies, and the rest of a `Found`.

ENDINGS = (".x4", ".c4", ".c5", ".cx4", ".exf", ".r33")
# Raise this when the readers change what they find, so that old indexes are made anew.
_INDEX_VERSION = 4
# The IAEA also names entries by their number alone, as D0216.txt.
_NAME_OF_AN_ENTRY = re.compile(rf"(?:{'|'.join(map(re.escape, ENDINGS))}|^\w\d{{4}}\.txt)$", re.I)

_Index = dict[str, Any]


def _current_index(folder: str, files: dict[str, os.stat_result], progress: bool | None) -> _Index:
    name = hashlib.sha256(os.fsencode(os.path.realpath(folder))).hexdigest()[:16]
    path = Path(platformdirs.user_cache_dir("stabjax"), f"exfor-{_INDEX_VERSION}-{name}.json")
    if obstacle := obstacle_to_caching(path.parent):
        warnings.warn(f"no index is kept in {path.parent}: {obstacle}.", stacklevel=3)
    old = {} if obstacle else _stored(path)
    stamps = {
        name: [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
        for name, status in files.items()
        if _NAME_OF_AN_ENTRY.search(os.path.basename(name))
    }
    index = {name: old[name] for name, stamp in stamps.items() if old.get(name, [0])[0] == stamp}
    left = sorted(stamps.keys() - index.keys())
    try:
        with counting(progress, total=len(left), unit="file", unasked=True) as advance:
            for name in left:
                index[name] = [stamps[name], *_rows_of(os.path.join(folder, name))]
                advance()
    finally:  # so that an interrupted call goes on where it was
        if not obstacle and (left or len(index) < len(old)):
            _store(index, path)
    return index


def _stored(path: Path) -> _Index:
    """Its first line is the digest of the rest. One that is damaged is made anew."""
    with contextlib.suppress(OSError):
        digest, _, content = path.read_bytes().partition(b"\n")
        if hashlib.sha256(content).hexdigest().encode() == digest:
            return json.loads(content)
    return {}


def _rows_of(path: str) -> tuple[str, list[Any]]:
    from stabjax.library.entries import rows_of

    return rows_of(path)


def _store(index: _Index, path: Path) -> None:
    content = json.dumps(index, separators=",:").encode()  # type: ignore[arg-type]
    with contextlib.suppress(OSError):  # a full disk only makes the next search slower
        write_atomically(path, hashlib.sha256(content).hexdigest().encode() + b"\n" + content)

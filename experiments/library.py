"""The measured angular distributions of a folder of EXFOR entries with an `index.tsv`."""

import csv
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import stabjax as sj
from stabjax.inversion.data.base import Data

# One entry in so many is kept out of every estimate, and so is each entry that has a twin.
_KEPT_OUT = 5


class Distribution(NamedTuple):
    row: dict[str, str]  # file, subentry, projectile, target, energy, points and twin
    data: tuple[Data, ...]  # its cross sections, and then any analysing powers
    is_kept_out: bool

    def __str__(self) -> str:
        return "{file} {subentry}: {projectile} + {target}, {energy} MeV".format(**self.row)


def distributions(folder: Path) -> Iterator[Distribution]:
    with (folder / "index.tsv").open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    with_twins = {row["file"] for row in rows if row["twin"]}
    for row in rows:
        choice = {"subentry": row["subentry"], "energy": float(row["energy"])}
        is_kept_out = row["file"] in with_twins or zlib.crc32(row["file"].encode()) % _KEPT_OUT == 0
        for observables in ("cross_section,analyzing_power", "cross_section"):
            try:
                data = sj.read(
                    folder / row["file"],
                    observables=observables,
                    companions=True,
                    relativistic="auto",
                    **choice,
                )
            except sj.InputError:
                continue
            yield Distribution(row, tuple(data), is_kept_out)
            break

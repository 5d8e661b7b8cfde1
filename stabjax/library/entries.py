"""What the index keeps of one file."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from stabjax.base.checks import InputError
from stabjax.files.options import Pick, ReadOptions
from stabjax.files.reader import FEWEST_POINTS, assemble, blocks_of
from stabjax.files.text import File, one_line, problem, without_place
from stabjax.scattering.particles import identify

_ANGULAR = ("cross_section", "analyzing_power")
_X4 = re.compile(rb"^(?:ENTRY|SUBENT) ", re.M)
_X4_END = re.compile(rb"^END(?:ENTRY|SUBENT)[^\n]*\s*\Z|^END(?:TRANS|REQUEST|MASTER|LIB)", re.M)


def rows_of(path: str) -> tuple[str, list[Any]]:
    """Why the file, or a distribution in it, cannot be read; and the rows of those that can."""
    rows: list[Any] = []
    refusals: list[Exception]
    try:
        with warnings.catch_warnings(action="ignore"):  # `read` gives them, for what is chosen
            refusals = [*_read_into(rows, File.at(path))]
    except Exception as error:  # one odd entry among thousands must not stop the rest
        refusals = [error]
    return one_line(without_place(refusals[0], path), 300) if refusals else "", rows


def _read_into(rows: list[Any], file: File) -> Iterator[InputError]:
    if _X4.search(file.content[:2000]):
        if not _X4_END.search(file.content[-400:]):
            yield problem(file.name, None, "the entry has no end; the file is cut short.")
        if not re.search(rb",\s*EL\s*\)", file.content):  # six entries in seven, and the longest
            return
    options = replace(ReadOptions.of(relativistic="auto"), apart=True, fewest_points=FEWEST_POINTS)
    blocks = blocks_of(file, options)
    for block in (b for b in blocks if b.observable in _ANGULAR and not b.why_spare(blocks)):
        for outcome in assemble(file.name, [block], [block], replace(options, fit_only=True)):
            if outcome.refusal and block.observable == "cross_section":
                yield outcome.refusal
            for data in (one for one in outcome.data if len(one.observed) >= FEWEST_POINTS):
                pair, angles = data.collision, data.abscissa
                assert pair is not None
                names = pair.projectile, pair.target
                about = pair.energy, block.observable, len(angles), angles.min(), angles.max()
                choices = str(Pick("", block.label, f"{pair.energy:.8g}"))
                nuclides = [list(identify(name)) for name in names]
                rows.append([nuclides, choices, [*names, *about, block.citation]])

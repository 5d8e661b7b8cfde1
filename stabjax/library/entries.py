"""What the index keeps of one file."""

import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any

from stabjax.base.checks import InputError
from stabjax.files.choices import thinned
from stabjax.files.options import Pick, ReadOptions
from stabjax.files.quantities.kinematics import energies_of
from stabjax.files.quantities.observables import INTEGRALS
from stabjax.files.reader import FEWEST_POINTS, assemble, blocks_of
from stabjax.files.sheet import Block
from stabjax.files.text import File, one_line, problem, without_place
from stabjax.scattering.collision import Collision
from stabjax.scattering.particles import identify

_ANGULAR = ("cross_section", "analyzing_power")
_ENERGY_STEP = 0.01  # between the energies that the index keeps, so that it stays small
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
        if not re.search(rb",\s*(?:EL|TOT|NON)\s*\)", file.content):  # most entries
            return
    options = replace(ReadOptions.of(relativistic="auto"), apart=True, fewest_points=FEWEST_POINTS)
    blocks = blocks_of(file, options)
    for block in (b for b in blocks if not b.why_spare(blocks)):
        if block.observable in INTEGRALS:
            rows += _excitation_function(file, block)
        if block.observable not in _ANGULAR:
            continue
        for outcome in assemble(file.name, [block], [block], replace(options, fit_only=True)):
            if outcome.refusal and block.observable == "cross_section":
                yield outcome.refusal
            for data in (one for one in outcome.data if len(one.observed) >= FEWEST_POINTS):
                assert data.collision
                extent = len(data.abscissa), data.abscissa.min(), data.abscissa.max()
                rows.append(_row(block, data.collision, [data.collision.energy], *extent))


def _excitation_function(file: File, block: Block) -> Iterator[list[Any]]:
    """Its row, if it can be read. Of what may be thousands of data sets, only the first is made."""
    assert block.load and block.observable
    load = cache(block.load)
    # With its pointer, the pick leaves out the other observables of the subentry.
    label = block.label and block.label.partition("-")[0] + f"-{block.pointer}".rstrip("-")
    own = replace(block, load=load, label=label)
    (lowest,) = assemble(file.name, [own], [own], ReadOptions(thin=math.inf))
    if lowest.data and (pair := lowest.data[0].collision):
        sheet = load().rows((load()[block.observable] > 0) & (load()["energy"] > 0))
        _, energies, _ = energies_of(sheet, pair)
        *lower, highest = sorted(energies.tolist())
        yield _row(own, pair, [*thinned(lower, _ENERGY_STEP), highest], len(energies), None, None)


def _row(block: Block, pair: Collision, energies: list[float], *extent: float | None) -> list[Any]:
    """`extent` is the number of points, and the first and the last angle."""
    names = pair.projectile, pair.target
    found = [*names, energies[0], block.observable, *extent, block.citation, energies[-1]]
    return [[list(identify(name)) for name in names], str(Pick("", block.label)), energies, found]

"""Columns that are not read, but show that the rows are not all of one measurement."""

import re
from collections import defaultdict

import numpy as np

from stabjax.files import units
from stabjax.files.headings import Heading
from stabjax.files.sheet import Sheet
from stabjax.files.text import listed, to_number

_LEVEL = re.compile(r"e ?\W?(?:x|exc|lvl|level)|e ?\*|exc(?:it\w*)?(?: energy)?|q\W?val(?:ue)?")
_STATE = re.compile(r"level|lvl|state|channel")
_GROUND = re.compile(r"g\.? ?s\.?|ground(?: state)?|el(?:astic)?\.?|[npda]0", re.I)
# What may differ within one measurement.
_INCIDENTAL = re.compile(
    r"err|unc|sys|stat(?!e)|std|spread|resol|width|^d\W?(?:theta|θ|ang|e\b)|^δ|^∆|±|run|det|tele"
    r"|arm|side|set\b|series|day|date|time|file|flag|note|comment|ref|author|source|index|^unnamed"
    r"|^(?:i|n|no|nr|id|#|point)\W*$|count|yield|charge|weight|norm|thick|eff|solid|theo|calc|fit"
)


def of_one_measurement(sheet: Sheet, heading: Heading, cells: np.ndarray) -> Sheet:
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

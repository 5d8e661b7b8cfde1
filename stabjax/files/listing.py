"""`contents`: every part of a file that can be analysed on its own, and why the others cannot."""

import os
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from stabjax.base.checks import InputError
from stabjax.files.assembly import Outcome, assemble, select, wants_all, with_losses
from stabjax.files.formats import blocks_of
from stabjax.files.options import Options
from stabjax.files.picks import Pick
from stabjax.files.sheet import Block, Unusable
from stabjax.files.text import File
from stabjax.inversion.data.base import Data

# Excitation functions have one or two angles at each of hundreds of energies.
FEWEST_POINTS = 5


@dataclass(frozen=True)
class Item:
    """One subentry at one energy: its `data` as `read` gives it, or a `refusal`."""

    subentry: str | None
    energy: float | None
    title: str  # the pair, where it is known
    observables: tuple[str, ...]  # in words
    data: tuple[Data, ...] = ()
    refusal: str | None = None
    label: str = ""  # unique in the file and safe in a file's name; empty for a lone item

    @property
    def points(self) -> int:
        return sum(data.observed.size for data in self.data)


def contents(path: str | os.PathLike[str], **arguments: Any) -> list[Item]:
    """What a file holds, by subentry and energy. The keywords are those of `read`."""
    pick = Pick.of(path)
    options = replace(Options.of(**arguments | pick.choices), apart=True, fit_only=True)
    file = File.at(pick.path)
    blocks = blocks_of(file, options)
    if not blocks or (options.subentry and not wants_all(options)):
        groups = [(chosen[0].label, chosen) for chosen in _named(file, blocks, options)]
    else:
        labels = dict.fromkeys(block.label for block in blocks)
        groups = [(label, [b for b in blocks if b.label == label]) for label in labels]
    read = {label: _outcomes(file, blocks, group, options) for label, group in groups}
    # A companion is analysed with the cross sections that it joined, and not again by itself.
    joined = {
        (outcome.block, outcome.energy)
        for label, outcomes in read.items()
        for outcome in outcomes
        if outcome.data
        and outcome.block.label != label
        and outcomes[0].block.observable == "cross_section"
    }
    items: list[Item] = []
    for label, outcomes in read.items():
        own = [o for o in outcomes if o.block.label == label and (o.block, o.energy) not in joined]
        leads = outcomes[0].block.observable == "cross_section"
        items += _items(label, outcomes if leads else own)
    return _with_labels(items)


def _named(file: File, blocks: list[Block], options: Options) -> Iterator[list[Block]]:
    for name in options.subentry or [None]:
        yield select(file.name, blocks, replace(options, subentry=(name,) if name else None))


def _outcomes(
    file: File, blocks: list[Block], group: list[Block], options: Options
) -> list[Outcome]:
    unusable = [
        Outcome(block, None, None, [], InputError(block.holds.refusal))
        for block in group
        if isinstance(block.holds, Unusable)
    ]
    if len(unusable) == len(group):
        return unusable
    try:
        chosen = select(file.name, group, replace(options, subentry=None))
    except InputError as refusal:
        return [Outcome(group[0], None, None, [], refusal)]
    return assemble(file.name, blocks, chosen, options) + unusable


def _items(label: str | None, outcomes: list[Outcome]) -> Iterator[Item]:
    together: dict[tuple[float | None, float | None], list[Outcome]] = {}
    fitted = {o.energy for o in outcomes if o.data and o.energy and o.block.label == label}
    for outcome in outcomes:
        if outcome.block.label != label and fitted:  # its energy may be rounded otherwise
            nearest = min((abs(e - (outcome.energy or 0)), e) for e in fitted)[1]
            outcome = outcome._replace(energy=nearest)
        if outcome.refusal and outcome.energy not in fitted:
            block, refusal = outcome.block, str(outcome.refusal)
            what = (block.holds.what if not isinstance(block.holds, str) else block.what,)
            yield Item(label, outcome.energy, block.pair, what, refusal=refusal)
            continue
        together.setdefault((outcome.energy, outcome.k), []).append(outcome)
    for (energy, k), group in together.items():
        data = with_losses([data for outcome in group for data in outcome.data], group)
        collision = data[0].collision
        title = f"{collision.projectile} + {collision.target}" if collision else f"k = {k:g}"
        yield Item(
            label, energy, title, tuple(dict.fromkeys(o.block.what for o in group if o.data)), data
        )


def _with_labels(items: list[Item]) -> list[Item]:
    usable = Counter(item.subentry for item in items if item.data)
    used: Counter[str] = Counter()
    labelled = []
    for item in items:
        parts = [item.subentry or ""]
        if item.energy and (usable[item.subentry] > 1 or not item.data):
            collision = item.data[0].collision if item.data else None
            parts.append(f"{item.energy:g}{collision.units.energy if collision else ''}")
        elif item.data and usable[item.subentry] > 1:
            parts.append(item.title.replace(" = ", ""))
        label = re.sub(r"[^\w.-]+", "_", "-".join(filter(None, parts))).lstrip(".")
        used[label.lower()] += 1
        repeat = f"~{used[label.lower()]}" if used[label.lower()] > 1 else ""
        labelled.append(replace(item, label=label + repeat if len(items) > 1 else ""))
    return labelled

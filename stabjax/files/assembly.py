"""From the chosen blocks of a file to data sets, with what became of each energy."""

import contextlib
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stabjax.base import pytree
from stabjax.base.checks import InputError
from stabjax.files.options import Options
from stabjax.files.quantities import BY_OBSERVABLE
from stabjax.files.quantities.energies import split_by_energy
from stabjax.files.sheet import OBSERVABLES, Block, NothingLeft
from stabjax.files.text import listed, problem
from stabjax.inversion.data.base import Data
from stabjax.inversion.data.measured import AngularData

# An optical potential hardly changes within this share of the energy. Each set keeps its own.
_ALIKE = 0.01


# Which blocks of a file the user means, by `subentry` and `observables`.


def select(name: str, blocks: list[Block], options: Options) -> list[Block]:
    if options.subentry is None:
        return _one_measurement(name, blocks, options.observables, "the file")
    if wants_all(options):
        usable = _wanted(name, blocks, options.observables, "the file")
        return [block for block in usable if not block.spare] or usable
    if not any(block.label for block in blocks):
        message = "--subentry is for EXFOR files and others of several parts, and this has one."
        raise problem(name, None, message)
    chosen = []
    for wanted in options.subentry:
        called = [block for block in blocks if block.is_called(wanted)]
        if not called:
            usable = [block for block in blocks if block.observable] or blocks
            raise problem(name, None, f"there is no subentry {wanted}; {_choices(usable)}")
        chosen += _one_measurement(name, called, options.observables, f"subentry {wanted}")
    return list(dict.fromkeys(chosen))


def wants_all(options: Options) -> bool:
    return [name.lower() for name in options.subentry or ()] == ["all"]


def _wanted(
    name: str, blocks: list[Block], observables: Sequence[str] | None, place: str
) -> list[Block]:
    """The blocks of the observables that are asked for, or else of the first kind there is."""
    present = [key for key in OBSERVABLES if any(block.observable == key for block in blocks)]
    asked = [key for key in present if key in observables] if observables else present[:1]
    if asked:
        return [block for key in asked for block in blocks if block.observable == key]
    holds = listed(list(dict.fromkeys(block.what for block in blocks)), 6) or "no data"
    if present:
        cure = f"pass --observables {','.join(present)}"
        raise problem(name, None, f"{place} holds {holds}, and not what was asked for; {cure}.")
    raise problem(name, None, f"{place} holds {holds}, and no elastic data that can be fitted.")


def _one_measurement(
    name: str, blocks: list[Block], observables: Sequence[str] | None, place: str
) -> list[Block]:
    """The first observable must have one label. The others follow if they are of its pair."""
    wanted = _wanted(name, blocks, observables, place)
    leading = [block for block in wanted if block.observable == wanted[0].observable]
    if len({block.number for block in leading}) == 1:
        leading = [block for block in leading if not block.spare] or leading
    if (count := len({block.label for block in leading})) > 1:
        cause = f"{place} holds {count} sets of {leading[0].what}"
        raise problem(name, None, f"{cause}; {_choices(leading)}")
    first = leading[0]
    others = [block for block in wanted if block.observable != first.observable]
    return leading + [b for b in others if b.label == first.label or is_companion(b, first)]


def is_companion(block: Block, of: Block) -> bool:
    """Whether a block is another observable of the same pair, from the same EXFOR entry."""
    alike = bool(block.number) and (block.number[:5], block.pair) == (of.number[:5], of.pair)
    return alike and block.observable not in (None, of.observable) and not block.spare


def _choices(blocks: Iterable[Block]) -> str:
    names = (
        f"{block.label} ({block.pair})" if block.pair else f"{block.label}" for block in blocks
    )
    return f"choose with --subentry from {listed(list(dict.fromkeys(names)), 100)}."


def not_read(blocks: list[Block], chosen: list[Block], block: Block) -> list[str]:
    """Notes on what stands beside a block and is left."""
    left = [other for other in blocks if other not in chosen]
    beside = [o for o in left if (o.number or o.label) == (block.number or block.label)]
    names = [
        f"{other.what} (--subentry {other.label})"
        if other.observable and other.label != block.label
        else other.what + " (--observables all)" * bool(other.observable)
        for other in beside + [o for o in left if o not in beside and is_companion(o, block)]
    ]
    return ["also in the file, not read: " + listed(list(dict.fromkeys(names)), 6)] if names else []


class Outcome(NamedTuple):
    """The data of one block at one energy or wave number, or why there is none."""

    block: Block
    energy: float | None
    k: float | None
    data: list[Data]
    refusal: InputError | None = None


def assemble(
    name: str, blocks: list[Block], chosen: list[Block], options: Options
) -> list[Outcome]:
    companions = [
        other
        for other in blocks
        if options.companions
        and other.observable in (options.observables or ())
        and all(other.observable != block.observable for block in chosen)
        and any(is_companion(other, block) for block in chosen)
    ]
    if options.spin is None and any(_is_polarized_lithium(b, options) for b in chosen + companions):
        options = replace(options, spin=1.0)
    if any(block.observable == "cross_section" for block in chosen):
        options = replace(options, fit_only=True)  # or they would stop the fit of the rest
    outcomes: list[Outcome] = []
    for block in chosen:
        notes = not_read(blocks, chosen + companions, block)
        follows = isinstance(options.energy, tuple) and block.observable != chosen[0].observable
        own = _near(outcomes, options) if follows else options
        outcomes += _outcomes(name, block, notes, own, len(chosen) == 1)
    near = _near(outcomes, options)
    offered = [o for block in companions for o in _outcomes(name, block, [], near, False)]
    offered = [o for o in offered if o.energy and near is not options]
    # What was only offered must not stop the reading of what was chosen.
    return outcomes + [
        o._replace(refusal=o.refusal and NothingLeft(*o.refusal.args)) for o in offered
    ]


def _near(outcomes: list[Outcome], options: Options) -> Options:
    """For the energies that are nearest to those read so far."""
    energies = tuple(dict.fromkeys(o.energy for o in outcomes if o.data and o.energy))
    return replace(options, energy=energies, energy_tolerance=_ALIKE) if energies else options


def _is_polarized_lithium(block: Block, options: Options) -> bool:
    """6Li is the one beam of spin 1, past the deuteron, whose analysing powers are common."""
    name = options.projectile or block.pair.partition(" + ")[0]
    return block.observable == "analyzing_power" and name.lower() in ("6li", "li6", "li-6", "6-li")


def with_losses(sets: list[Data], outcomes: list[Outcome]) -> tuple[Data, ...]:
    """Tell in the report of the first data set what gave none."""
    lost = [outcome for outcome in outcomes if outcome.refusal and outcome.energy]
    if not lost:
        return tuple(sets)
    names = listed(
        [f"{outcome.block.what} at an energy of {outcome.energy:g}" for outcome in lost], 8
    )
    reason = str(lost[0].refusal).partition(": ")[2].rstrip(".")
    source = f"{sets[0].source}; left out: {names} ({reason})"
    return (pytree.replace(sets[0], source=source), *sets[1:])


def _outcomes(
    name: str, block: Block, notes: list[str], options: Options, every: bool
) -> list[Outcome]:
    assert block.observable and block.load
    kind, outcomes = BY_OBSERVABLE[block.observable], []
    try:
        with _placed(name, block):
            sheet = kind.prepare(block.load(), options).noting(*notes)
            if options.fewest_points:
                _, places, counts = np.unique(sheet.energies, False, True, True)
                if not (kept := counts[places] >= options.fewest_points).any():
                    return []
                sheet = sheet.rows(kept)
            parts = split_by_energy(replace(sheet, subentry=block.label), options, every=every)
    except InputError as refusal:
        return [Outcome(block, None, None, [], refusal)]
    for part in parts:
        try:
            with _placed(name, block):
                data = [_named(one, name, block, options) for one in kind.build(part, options)]
            outcomes.append(Outcome(block, part.energy, part.k, data))
        except InputError as refusal:
            outcomes.append(Outcome(block, part.energy, part.k, [], refusal))
    return outcomes


def _named(data: Data, name: str, block: Block, options: Options) -> Data:
    """Curves in arbitrary units have a scale each, unless the user says that they share one."""
    if not options.experiment or not isinstance(data, AngularData):
        return data
    if options.experiment is not True:
        return pytree.replace(data, experiment=options.experiment)
    own = block.number[:5] or os.path.normpath(name)
    return data if data.has_a_free_scale else pytree.replace(data, experiment=own)


@contextlib.contextmanager
def _placed(name: str, block: Block) -> Iterator[None]:
    """Collisions and data sets refuse without knowing of a file, so add the place."""
    try:
        with np.errstate(all="ignore"):  # absurd numbers are refused once they are data
            yield
    except NothingLeft:
        raise
    except InputError as error:
        if str(error).startswith(name):
            raise
        place = f"{name}, subentry {block.label}" if block.label else name
        raise problem(place, None, str(error)) from None

"""`read` and `contents`: from a file, of any kind that is read, to data sets.

The file's format gives its blocks, and the user's options select some. Each is loaded as a sheet,
which is split by energy, and each energy gives data sets or the reason why it cannot.
"""

import contextlib
import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from stabjax.base import pytree
from stabjax.base.checks import InputError
from stabjax.files import codes
from stabjax.files.choices import OBSERVABLES
from stabjax.files.exfor import entries, forms, x4
from stabjax.files.options import Pick, ReadOptions
from stabjax.files.quantities.kinematics import is_close, split_by_energy
from stabjax.files.quantities.observables import BY_OBSERVABLE, INTEGRALS
from stabjax.files.sheet import Block, NothingLeft, Unusable
from stabjax.files.tables import documents, table
from stabjax.files.text import File, listed, problem
from stabjax.inversion.data.base import Data
from stabjax.inversion.data.measured import NormalizedData


class Format(NamedTuple):
    recognizes: Callable[[File], bool]
    blocks: Callable[[File, ReadOptions], list[Block]]
    yields_to_columns: bool = False  # whether --columns has the file read as a plain table


# The first that recognises a file reads it.
FORMATS = (
    Format(documents.is_workbook, documents.workbook_blocks),
    Format(x4.is_x4, entries.x4_blocks),
    Format(forms.is_c4, forms.c4_blocks),
    Format(forms.is_cx4, forms.cx4_blocks, yields_to_columns=True),
    Format(forms.is_web_csv, forms.web_csv_blocks, yields_to_columns=True),
    Format(forms.is_r33, forms.r33_blocks, yields_to_columns=True),
    Format(documents.is_hepdata, documents.hepdata_blocks, yields_to_columns=True),
    Format(codes.is_sfresco, codes.sfresco_blocks, yields_to_columns=True),
    Format(codes.is_frescox, codes.frescox_blocks, yields_to_columns=True),
    Format(codes.is_talys, codes.talys_blocks),
    Format(documents.is_latex, documents.latex_blocks),
)


def blocks_of(file: File, options: ReadOptions) -> list[Block]:
    """Text of no known kind is taken for a plain table."""
    file.refuse_binary()
    for kind in FORMATS:
        if not (kind.yields_to_columns and options.columns) and kind.recognizes(file):
            return kind.blocks(file, options)
    _refuse_unsupported(file)
    return table.blocks_of_lines(file.name, file.lines, options)


# Text that is not read, but is known well enough to be refused for what it is.

_UNSUPPORTED = {
    r'\A\s*\{\s*"(?:format|stabjax)\w*"': (
        "a saved result in JSON, not data; open it with stabjax show or load"
    ),
    r'\A\s*(?:\[\s*)?\{\s*["}]|\A\s*\[\s*\[?\s*["\d-][^\]]*\]\s*(?:[,\]]|\Z)': (
        "JSON, not a table; write its angles, values and errors as columns of a CSV file"
    ),
    r"\A\s*<(?:\?xml|!doctype|html|table)": "HTML or XML, not a table; download the data as text",
    r"\A\{\\rtf": "rich text (RTF); save it as plain text",
    r"^\s*&fresco\b": "an input of Frescox, which holds no data; give its output fort.16 or fort.7",
    r"^.{66}[ \d]{3}\d 1451": "an ENDF evaluation; give the measurements, from EXFOR",
    r"\A.*\by:Value\b.*\bx2\b": "EXFOR's universal CSV; retrieve it with its own headings",
    r"^(?:in)?dependent_variables:": "HEPData's YAML; download the table as CSV",
    r"\Aversion https://git-lfs": "a Git LFS pointer; fetch the file with git lfs pull",
}


def _is_form_factor(lines: list[str]) -> bool:
    """A title; the number of points, their step and start; and one or two numbers for each."""
    sizes = len(lines) > 2 and re.fullmatch(r" *([1-9]\d{0,5}) +0?\.\d+ +[\d.]+ *", lines[1])
    if not sizes:
        return False
    rows = takewhile(lambda line: re.fullmatch(r"[-+\d.eEdD\s]*", line), lines[2:])
    return int(sizes[1]) > 3 and sum(len(row.split()) for row in rows) / int(sizes[1]) in (1, 2)


def _refuse_unsupported(file: File) -> None:
    if _is_form_factor(file.lines):
        what = "a tabulated potential, as in Frescox's fort.4, and no scattering data"
        raise problem(file.name, None, f"this is {what}.")
    start = "\n".join(file.lines[:200])[:20_000]
    for pattern, what in _UNSUPPORTED.items():
        if re.search(pattern, start, re.I | re.M):
            raise problem(file.name, None, f"this is {what}.")


class Outcome(NamedTuple):
    """The data of one block at one energy or wave number, or why there is none."""

    block: Block
    energy: float | None
    k: float | None
    data: list[Data]
    refusal: InputError | None = None


def read(
    path: str | os.PathLike[str],
    *,
    k: float | None = None,
    projectile: str | None = None,
    target: str | None = None,
    energy: float | Sequence[float] | str | None = None,
    thin: float | str | None = None,
    masses: Sequence[float] | str | None = None,
    columns: Sequence[str] | str | None = None,
    degrees: bool | None = None,
    unit: str | None = None,
    frame: str | None = None,
    subentry: int | str | Sequence[int | str] | None = None,
    min_angle: float | None = None,
    max_angle: float | None = None,
    add_error: float | str | None = None,
    normalization_error: float | str | None = None,
    observables: Sequence[str] | str | None = None,
    companions: bool = False,
    relativistic: bool | str | None = False,
    identical: bool | None = None,
    spin: float | None = None,
    resolution: float | str | None = None,
    experiment: str | bool = False,
) -> tuple[Data, ...]:
    """Read scattering data from a table, an EXFOR file, or a file of Frescox or TALYS.

    There is one data set for each observable and energy, and its `source` says what was read,
    assumed, converted and left out.

    An argument supplies what the file leaves out, or chooses among what it holds; one that
    contradicts the file raises `InputError`.

    Args:
        path: The file. `FILE:SUBENTRY@ENERGY`, or either part, stands for those two arguments.
        k: The wave number, where no collision is named. Of a column of k it picks one.
        projectile, target: Names such as "n", "alpha", "40Ca" or "e".
        energy: The laboratory energy in MeV (eV for electrons). From a file with several,
            take one or a list in place of all; each is matched within 0.1%. A range is text, as
            "10:200" or "10:", and includes its ends. The pair (10, 200) is two energies.
        thin: Keep the lowest energy, and then each that is at least "10%" or 0.1 above the last
            one kept. Nothing is averaged, and energies that `energy` lists are all kept.
        masses: Those of projectile and target in u, in place of the tabulated ones.
        columns: Names in place of the header, whose units still hold, as in "l,delta,error" or
            "energy,delta0,error0,delta1,error1". "skip" leaves one out, and "..." the rest.
        degrees: Whether shifts or angles are in degrees (True) or radians (False).
        unit: That of the cross sections, such as "b/sr" or "1e-16 cm^2/sr". "ratio" is to
            Rutherford's, and "arbitrary" frees the normalisation.
        frame: That of angles and cross sections, "cm" or "lab".
        subentry: Which part of an EXFOR file, sheet of a workbook or table of a paper to read,
            such as "009"; or a list of them, or "all".
        min_angle, max_angle: The centre-of-mass degrees to keep, ends included.
        add_error: An error to add in quadrature: "10%", an amount in the unit of the file, or
            both, as in "10%+0.02". Analysing powers may have their own: "5%,Ay=0.03".
        normalization_error: Fit a common factor of the cross sections, known to "5%" or 0.05.
        observables: "all", or some of "cross_section", "analyzing_power", "reaction", "total"
            and "elastic". Unasked, the first of these that the file holds.
        companions: Whether to take these observables from other subentries as well, where they
            are of the same pair, at the nearest energy within 1%.
        relativistic, identical, spin: As in `Collision`. With `relativistic="auto"` it is on
            where k would otherwise be over 2% wrong.
        resolution: The detector's full width at half maximum, in degrees in the frame of the
            file's angles. It replaces an entry's ANG-RSL, and "none" leaves that out.
        experiment: A name for all that is read, which then shares one scale. True takes that of
            the EXFOR entry, or of the file. An excitation function has one scale anyway.

    Example:
        >>> (data,) = sj.read("examples/simulated.x4:002@65")
        >>> print(data.collision)
        p + 40Ca at 65 MeV
    """
    arguments = dict(locals())  # first, while the arguments are the only local names
    pick = Pick.of(arguments.pop("path"))
    options = ReadOptions.of(**arguments | pick.choices)
    file = File.at(pick.path)
    blocks = blocks_of(file, options)
    outcomes = assemble(file.name, blocks, _select(file.name, blocks, options), options)

    sets = [data for outcome in outcomes for data in outcome.data]
    for outcome in outcomes:
        if outcome.refusal and not (sets and isinstance(outcome.refusal, NothingLeft)):
            raise outcome.refusal
    if isinstance(options.energy, tuple):
        _require_energies(file.name, outcomes, options.energy)
    return _with_losses(sets, outcomes)


def _require_energies(name: str, outcomes: list[Outcome], energies: tuple[float, ...]) -> None:
    """Each energy that is asked for must give data, of one observable at least."""
    if not any(outcome.energy for outcome in outcomes):
        return
    for wanted in energies:
        here = [o for o in outcomes if o.energy and is_close(o.energy, wanted)]
        if not any(outcome.data for outcome in here):
            refusal = here[0].refusal if here else None
            raise refusal or problem(name, None, f"there is no data at an energy of {wanted:g}.")


# Every part of a file that can be analysed on its own, and why the others cannot.

# Excitation functions have one or two angles at each of hundreds of energies.
FEWEST_POINTS = 5


@dataclass(frozen=True)
class Item:
    """One subentry at one energy: its `data` as `read` gives it, or a `refusal`.

    Its `citation` is the first author and the year, where the file names them.
    """

    subentry: str | None
    energy: float | None
    title: str  # the pair, where it is known
    observables: tuple[str, ...]  # in words
    data: tuple[Data, ...] = ()
    refusal: str | None = None
    label: str = ""  # unique in the file and safe in a file's name; empty for a lone item
    citation: str = ""

    @property
    def points(self) -> int:
        return sum(data.observed.size for data in self.data)


def contents(path: str | os.PathLike[str], **arguments: Any) -> list[Item]:
    """What a file holds, by subentry and energy. The keywords are those of `read`."""
    pick = Pick.of(path)
    options = replace(ReadOptions.of(**arguments | pick.choices), apart=True, fit_only=True)
    file = File.at(pick.path)
    blocks = blocks_of(file, options)
    if not blocks or _names_a_part(options):
        each = [replace(options, subentry=(name,)) for name in options.subentry or ()] or [options]
        selections = [_select(file.name, blocks, own) for own in each]
        groups = [(chosen[0].label, chosen) for chosen in selections]
    else:
        labels = dict.fromkeys(block.label for block in blocks)
        groups = [(label, [b for b in blocks if b.label == label]) for label in labels]
    by_label = {label: _outcomes_of_group(file, blocks, group, options) for label, group in groups}
    # A companion is analysed with the cross sections that it joined, and not again by itself.
    joined = {
        (outcome.block, outcome.energy)
        for label, outcomes in by_label.items()
        for outcome in outcomes
        if outcome.data
        and outcome.block.label != label
        and outcomes[0].block.observable == "cross_section"
    }
    items: list[Item] = []
    for label, outcomes in by_label.items():
        own = [o for o in outcomes if o.block.label == label and (o.block, o.energy) not in joined]
        leads = outcomes[0].block.observable == "cross_section"
        items += _items(label, outcomes if leads else own)
    return _with_labels(items)


def _outcomes_of_group(
    file: File, blocks: list[Block], group: list[Block], options: ReadOptions
) -> list[Outcome]:
    unusable = [
        Outcome(block, None, None, [], InputError(block.holds.refusal))
        for block in group
        if isinstance(block.holds, Unusable)
    ]
    if len(unusable) == len(group):
        return unusable
    try:
        chosen = _one_measurement(file.name, group, options, "the file")
        if not _names_a_part(options):  # each item is fitted alone, so only its like can repeat it
            alike = [block for block in blocks if block.observable == chosen[0].observable]
            _current(file.name, chosen[:1], alike)
    except InputError as refusal:
        return [Outcome(group[0], None, None, [], refusal)]
    return assemble(file.name, blocks, chosen, options) + unusable


def _items(label: str | None, outcomes: list[Outcome]) -> Iterator[Item]:
    together: dict[tuple[float | None, float | None], list[Outcome]] = {}
    fitted = {o.energy for o in outcomes if o.data and o.energy and o.block.label == label}
    citation = outcomes[0].block.citation if outcomes else ""
    for outcome in outcomes:
        if outcome.block.label != label and fitted:  # its energy may be rounded otherwise
            nearest = min((abs(e - (outcome.energy or 0)), e) for e in fitted)[1]
            outcome = outcome._replace(energy=nearest)
        if outcome.refusal and outcome.energy not in fitted:
            block, refusal = outcome.block, str(outcome.refusal)
            what = (block.what if isinstance(block.holds, str) else block.holds.what,)
            yield Item(label, outcome.energy, block.pair, what, refusal=refusal, citation=citation)
            continue
        together.setdefault((outcome.energy, outcome.k), []).append(outcome)
    for (energy, k), group in together.items():
        data = _with_losses([data for outcome in group for data in outcome.data], group)
        collision = data[0].collision
        title = f"{collision.projectile} + {collision.target}" if collision else f"k = {k:g}"
        observables = tuple(dict.fromkeys(o.block.what for o in group if o.data))
        yield Item(label, energy, title, observables, data, citation=citation)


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


# Which blocks of a file the user means, by `subentry` and `observables`.


def _select(name: str, blocks: list[Block], options: ReadOptions) -> list[Block]:
    if options.subentry is None:
        return _one_measurement(name, blocks, options, "the file")
    if _wants_all(options):
        wanted_blocks = _wanted(name, blocks, options.observables, "the file")
        return _current(name, wanted_blocks, wanted_blocks)
    if not any(block.label for block in blocks):
        message = "--subentry is for EXFOR files and others of several parts, and this has one."
        raise problem(name, None, message)
    chosen = []
    for wanted in options.subentry:
        called = [block for block in blocks if block.is_called(wanted)]
        if not called:
            usable = [block for block in blocks if block.observable] or blocks
            raise problem(name, None, f"there is no subentry {wanted}; {_choices(usable)}")
        chosen += _one_measurement(name, called, options, f"subentry {wanted}")
    return list(dict.fromkeys(chosen))


def _wants_all(options: ReadOptions) -> bool:
    return [name.lower() for name in options.subentry or ()] == ["all"]


def _names_a_part(options: ReadOptions) -> bool:
    return bool(options.subentry) and not _wants_all(options)


def _current(name: str, blocks: list[Block], others: list[Block]) -> list[Block]:
    """Without the blocks that are superseded, or that only repeat one of the `others`."""
    if kept := [block for block in blocks if not block.why_spare(others)]:
        return kept
    first = blocks[0]
    cure = f"to fit them all the same, pass --subentry {first.label}"
    raise problem(name, None, f"these data are {first.why_spare(others)}; {cure}.")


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
    name: str, blocks: list[Block], options: ReadOptions, place: str
) -> list[Block]:
    """The first observable must have one label. The others follow if they are of its pair."""
    wanted = _wanted(name, blocks, options.observables, place)
    if _names_a_part(options):  # what is asked for by name is read, even if it is superseded
        current = {block.observable for block in wanted if not block.why_spare(wanted)}
        wanted = [b for b in wanted if b.observable not in current or not b.why_spare(wanted)]
    else:
        wanted = _current(name, wanted, wanted)
    leading = [block for block in wanted if block.observable == wanted[0].observable]
    if (count := len({block.label for block in leading})) > 1:
        cause = f"{place} holds {count} sets of {leading[0].what}"
        raise problem(name, None, f"{cause}; {_choices(leading)}")
    first = leading[0]
    others = [block for block in wanted if block.observable != first.observable]
    return leading + [b for b in others if b.label == first.label or _is_companion(b, first)]


def _is_companion(block: Block, of: Block) -> bool:
    """Whether a block is another observable of the same pair, from the same EXFOR entry."""
    alike = bool(block.number) and (block.number[:5], block.pair) == (of.number[:5], of.pair)
    return alike and block.observable not in (None, of.observable) and not block.superseded


def _choices(blocks: Iterable[Block]) -> str:
    names = (
        f"{block.label} ({block.pair})" if block.pair else f"{block.label}" for block in blocks
    )
    return f"choose with --subentry from {listed(list(dict.fromkeys(names)), 100)}."


def _not_read(blocks: list[Block], chosen: list[Block], block: Block) -> list[str]:
    """Notes on what stands beside a block and is left."""
    left = [other for other in blocks if other not in chosen]
    beside = [o for o in left if (o.number or o.label) == (block.number or block.label)]
    names = [
        f"{other.what} (--subentry {other.label})"
        if other.observable and other.label != block.label
        else other.what + " (--observables all)" * bool(other.observable)
        for other in beside + [o for o in left if o not in beside and _is_companion(o, block)]
    ]
    spare = (o for o in left if o not in beside and o.observable == block.observable)
    reasons = ((o.label, o.why_spare(chosen)) for o in spare if o.pair == block.pair)
    names += [f"subentry {label}, which is {reason}" for label, reason in reasons if reason]
    return ["also in the file, not read: " + listed(list(dict.fromkeys(names)), 6)] if names else []


# From the chosen blocks to data sets, with what became of each energy.

# An optical potential hardly changes within this share of the energy. Each set keeps its own.
_ALIKE = 0.01


def assemble(
    name: str, blocks: list[Block], chosen: list[Block], options: ReadOptions
) -> list[Outcome]:
    companions = [
        other
        for other in blocks
        if options.companions
        and other.observable in (options.observables or ())
        and all(other.observable != block.observable for block in chosen)
        and any(_is_companion(other, block) for block in chosen)
    ]
    companions = [other for other in companions if not other.why_spare(chosen + companions)]
    if options.spin is None and any(_is_polarized_lithium(b, options) for b in chosen + companions):
        options = replace(options, spin=1.0)
    if any(block.observable == "cross_section" for block in chosen):
        options = replace(options, fit_only=True)  # or they would stop the fit of the rest
    outcomes: list[Outcome] = []
    for block in chosen:
        notes = _not_read(blocks, chosen + companions, block)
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


def _near(outcomes: list[Outcome], options: ReadOptions) -> ReadOptions:
    """For the energies that are nearest to those read so far."""
    energies = tuple(dict.fromkeys(o.energy for o in outcomes if o.data and o.energy))
    return replace(options, energy=energies, energy_tolerance=_ALIKE) if energies else options


def _is_polarized_lithium(block: Block, options: ReadOptions) -> bool:
    """6Li is the one beam of spin 1, past the deuteron, whose analysing powers are common."""
    name = options.projectile or block.pair.partition(" + ")[0]
    return block.observable == "analyzing_power" and name.lower() in ("6li", "li6", "li-6", "6-li")


def _with_losses(sets: list[Data], outcomes: list[Outcome]) -> tuple[Data, ...]:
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
    name: str, block: Block, notes: list[str], options: ReadOptions, every: bool
) -> list[Outcome]:
    assert block.observable and block.load
    (prepare, build), outcomes = BY_OBSERVABLE[block.observable], []
    try:
        with _placed(name, block):
            sheet = prepare(block.load(), options).noting(*notes)
            _, places, counts = np.unique(sheet.energies, False, True, True)
            if options.fewest_points:
                if not (kept := counts[places] >= options.fewest_points).any():
                    return []
                sheet = sheet.rows(kept)
            parts = split_by_energy(replace(sheet, subentry=block.label), options, every=every)
    except InputError as refusal:
        return [Outcome(block, None, None, [], refusal)]
    # An excitation function has one scale, as a curve has, though each energy is a data set.
    has_few_angles = counts.max() < min(FEWEST_POINTS, len(counts))
    is_by_energy = block.observable in INTEGRALS or has_few_angles
    experiment = _experiment(name, block, options, is_by_energy)
    for part in parts:
        try:
            with _placed(name, block):
                data = [_with_experiment(one, experiment, options) for one in build(part, options)]
            outcomes.append(Outcome(block, part.energy, part.k, data))
        except InputError as refusal:
            outcomes.append(Outcome(block, part.energy, part.k, [], refusal))
    return outcomes


def _experiment(name: str, block: Block, options: ReadOptions, is_by_energy: bool) -> str | None:
    if options.experiment is True:
        return block.number[:5] or os.path.normpath(name)
    own = block.number or str(Pick(os.path.normpath(name), block.label))
    return options.experiment or (own if is_by_energy else None)


def _with_experiment(data: Data, experiment: str | None, options: ReadOptions) -> Data:
    """Curves in arbitrary units have a scale each, unless the user says that they share one."""
    if not (experiment and isinstance(data, NormalizedData)):
        return data
    is_alone = data.has_a_free_scale and experiment != options.experiment
    return data if is_alone else pytree.replace(data, experiment=experiment)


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

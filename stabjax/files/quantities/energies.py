"""Split a sheet by energy, and give each part its collision or wave number."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stabjax.base.checks import MAX_FILE_SETS
from stabjax.files import remarks, units
from stabjax.files.options import TOLERANCE, Options
from stabjax.files.quantities import frames
from stabjax.files.sheet import NothingLeft, Sheet
from stabjax.files.text import listed
from stabjax.scattering.collision import ATOMIC, Collision
from stabjax.scattering.particles import nucleus

_FASTEST_ELECTRON = 2e6  # eV; far past it, the atom no longer matters
_STATED = r"\s*[=:]\s*(\d+\.?\d*(?:e[+-]?\d+)?)"


@dataclass(frozen=True)
class Part:
    """The rows at one energy. It has a wave number or a collision, never both."""

    sheet: Sheet
    k: float | None = None
    collision: Collision | None = None

    def __str__(self) -> str:
        return str(self.collision) if self.collision else f"k = {self.k:g}"

    @property
    def energy(self) -> float | None:
        return self.collision.energy if self.collision else None


def split_by_energy(sheet: Sheet, options: Options, *, every: bool) -> list[Part]:
    """`every` says that no other sheet is read, so this one must have each chosen energy."""
    pair = _pair(sheet, options)
    for role in {"k", "energy"} & sheet.columns.keys():
        sheet = sheet.keeping(role, sheet[role] > 0, role, "positive")
    if "energy" in sheet:
        parts = _by_energy_column(sheet, options, pair, every)
    elif pair:
        if not isinstance(options.energy, tuple) or len(options.energy) != 1:
            raise sheet.problem("the file has no energy column; pass one laboratory --energy.")
        parts = [Part(sheet, collision=replace(pair, energy=float(options.energy[0])))]
    elif options.energy and not ("k" in sheet and options.energy == "all"):
        raise sheet.problem("--energy needs --projectile and --target; or pass --k alone.")
    else:
        parts = [Part(sheet, options.k)]
    fastest = max(part.energy or 0.0 for part in parts)
    if pair and pair.units == ATOMIC and fastest > _FASTEST_ELECTRON:
        raise sheet.problem(
            f"at {fastest / 1e6:g} MeV this is electron scattering from a nucleus, which needs the "
            "Dirac equation; an electron's energy is in eV, and its target an atom."
        )
    parts = _with_kinematics(parts, options)
    return [_with_doubts(_with_mixture(p)) for part in parts for p in _by_k_column(part)]


def _pair(sheet: Sheet, options: Options) -> Collision | None:
    """Projectile and target, at an energy that stands in for those of the file."""
    projectile, target = options.projectile or sheet.projectile, options.target or sheet.target
    if not (projectile or target or options.masses):
        if options.relativistic is True or options.identical or options.spin is not None:
            raise sheet.problem(
                "relativity, identical particles and spin belong to a collision; pass "
                "--projectile, --target and --energy."
            )
        return None
    if options.k is not None:
        raise sheet.problem("projectile, target and energy fix the wave number; leave out --k.")
    if not (projectile and target):
        raise sheet.problem("a collision needs both --projectile and --target.")
    if sheet.projectile and sheet.target and (options.projectile or options.target):
        stated, given = (
            Collision(*names, 1.0, (1.0, 1.0))
            for names in ((sheet.projectile, sheet.target), (projectile, target))
        )
        # A natural target may be replaced by one of its isotopes.
        same_target = given.Z == stated.Z and (given.A == stated.A or sheet.target.isalpha())
        if not same_target or (
            (given.projectile_Z, given.projectile_A) != (stated.projectile_Z, stated.projectile_A)
        ):
            raise sheet.problem(
                f"the data is for {sheet.projectile} + {sheet.target}, not {projectile} + "
                f"{target}; leave out --projectile and --target."
            )
    return Collision(
        projectile,
        target,
        1.0,
        options.masses,  # type: ignore[arg-type]
        relativistic=options.relativistic is True,
        identical=options.identical,
        spin=options.spin,
    )


def _with_kinematics(parts: list[Part], options: Options) -> list[Part]:
    """Energies that are fitted together share their kinematics, so that k has no jump."""
    fast = [bool(part.collision and part.collision.needs_relativity) for part in parts]
    result = []
    for part, needs in zip(parts, fast, strict=True):
        if part.collision and options.relativistic == "auto":
            if needs if options.apart else any(fast):
                part = replace(part, collision=replace(part.collision, relativistic=True))
        elif part.collision and needs and not part.collision.relativistic:
            doubt = "note: this energy needs relativistic kinematics (--relativistic)"
            part = replace(part, sheet=part.sheet.noting(doubt))
        result.append(part)
    return result


def _by_energy_column(
    sheet: Sheet, options: Options, pair: Collision | None, every: bool
) -> list[Part]:
    energies = sheet["energy"]
    others = [units.PER_NUCLEON, units.MOMENTUM, units.EXCITATION]
    if sheet.heading("energy").unit == units.GEV_MOMENTUM:
        sheet = sheet.having("energy", 1e3 * energies, unit=units.MOMENTUM)
    unit = sheet.heading("energy").unit
    unit = unit if unit in others else sheet.unit("energy", units.MEV, "correct the heading")
    if pair:
        sheet, energies = _in_laboratory(sheet, unit, pair)
        unit = pair.units.energy
    present = np.unique(energies)
    chosen = present.tolist()
    if isinstance(options.energy, tuple):
        nearest = [float(present[np.argmin(abs(present - wanted))]) for wanted in options.energy]
        pairs = zip(nearest, options.energy, strict=True)
        chosen = list(
            dict.fromkeys(e for e, wanted in pairs if is_close(e, wanted, options.energy_tolerance))
        )
        if not chosen or (every and not all(map(is_close, nearest, options.energy))):
            raise no_such_energy(sheet, options.energy, present.tolist(), unit)
    if not pair and "k" not in sheet and (options.k is None or len(chosen) > 1):
        raise sheet.problem(
            "energies need --projectile and --target to give wave numbers; or choose one "
            "--energy and pass its --k."
        )
    _limit(sheet, len(chosen))
    if pair:
        return [Part(sheet.rows(energies == e), None, replace(pair, energy=e)) for e in chosen]
    if "k" in sheet:
        return [Part(sheet.rows(np.isin(energies, chosen)), options.k)]
    return [Part(sheet.rows(energies == chosen[0]).noting(f"energy {chosen[0]:g}"), options.k)]


def is_close(energy: float, wanted: float, tolerance: float = TOLERANCE) -> bool:
    return abs(energy - wanted) <= tolerance * wanted


def no_such_energy(
    sheet: Sheet, wanted: Sequence[float], present: list[float], unit: str | None
) -> NothingLeft:
    absent = next(w for w in wanted if not any(is_close(energy, w) for energy in present))
    choices = listed([f"{energy:g}" for energy in present], 100) + (f" {unit}" if unit else "")
    message = f"there is no data at an energy of {absent:g}; choose --energy from {choices}."
    return sheet.nothing_left(message)


def _in_laboratory(sheet: Sheet, unit: str | None, pair: Collision) -> tuple[Sheet, np.ndarray]:
    """The projectile's kinetic energy, from whatever the file gives in its place."""
    energies, own = sheet["energy"], pair.units.energy
    heading = sheet.heading("energy")
    in_centre, has_frame = heading.frame == "cm", bool(heading.frame)
    if words := remarks.of_energies(sheet.remarks, own, has_frame=has_frame, has_unit=bool(unit)):
        raise sheet.problem(
            f"a comment or title says {words}, but the heading {heading.text!r} does not; give "
            "its frame and unit in --columns, as in E_cm(keV) or E_lab(MeV)."
        )
    if unit is None and re.match(r"p|mom", heading.text, re.I) and "energ" not in heading.text:
        raise sheet.problem(f"{heading.text!r} is a momentum; give it a unit, MeV/c or GeV/c.")
    if unit in (units.PER_NUCLEON, units.MOMENTUM, units.EXCITATION) and own != "MeV":
        raise sheet.problem(f"energies in {unit} are for nuclei; give an electron's in eV.")
    if unit == units.PER_NUCLEON:
        if in_centre:
            raise sheet.problem(
                "the energy is in the centre of mass and for each nucleon, which does not say "
                "what it was divided by; convert the numbers and give them as a table."
            )
        energies = energies * round(pair.projectile_A)
    elif unit == units.MOMENTUM:
        energies = frames.energy_of_momentum(energies, pair, in_centre)
    elif unit == units.EXCITATION:
        energies, in_centre = energies - frames.threshold(pair), True
        message = "the compound nucleus's excitation of {:g} MeV is below that of the pair at rest."
        sheet.require(energies > 0, message, sheet["energy"])
    elif unit not in (None, own):
        energies = energies * (units.MEV[unit] / units.MEV[own])
    if unit != own:
        note = f"energies converted from {unit}" if unit else f"energies in {own} (assumed)"
        sheet = sheet.noting(note)
    if in_centre:
        energies = frames.laboratory_energies(energies, pair)
        sheet = sheet.noting("energies converted from the centre of mass")
    return sheet, energies


def _by_k_column(part: Part) -> list[Part]:
    sheet, wanted = part.sheet, part.collision.k if part.collision else part.k
    if "k" not in sheet:
        if wanted is None:
            raise sheet.problem("pass the wave number --k, or --projectile, --target and --energy.")
        return [part]
    if units.mentioned(sheet.heading("k").text) & units.MEV.keys():
        message = "k is a momentum; give a wave number, in an inverse length."
        raise sheet.problem(message, sheet.header_line)
    present = np.unique(sheet["k"])
    if wanted is None:
        _limit(sheet, len(present))
        return [Part(sheet.rows(sheet["k"] == k), k) for k in present.tolist()]
    origin = f"{part.collision} has k = {{:g}}" if part.collision else "--k is {:g}"
    refusal = f"{origin}, but the k column holds {listed([f'{k:g}' for k in present])}; "
    k = _nearest(sheet, present, wanted, refusal + "correct it, or let the column decide.")
    return [Part(sheet.rows(sheet["k"] == k), None if part.collision else k, part.collision)]


def _nearest(sheet: Sheet, present: np.ndarray, wanted: float, refusal: str) -> float:
    nearest = float(present[np.argmin(abs(present - wanted))])
    if abs(nearest - wanted) > TOLERANCE * wanted:
        raise sheet.problem(refusal.format(wanted))
    return nearest


def _limit(sheet: Sheet, count: int) -> None:
    if count > MAX_FILE_SETS:
        raise sheet.problem(f"there are {count:,} energies; choose at most {MAX_FILE_SETS:,}.")


def _with_mixture(part: Part) -> Part:
    collision = part.collision
    if not collision or collision.units == ATOMIC or not nucleus(collision.target).is_mixture:
        return part
    note = (
        f"natural {collision.target} is taken as one nucleus of its mean mass, "
        f"A = {collision.A:g}; --target names an isotope in its place"
    )
    return replace(part, sheet=part.sheet.noting(note))


def _with_doubts(part: Part) -> Part:
    """Report a comment that gives another k or energy than the one in use."""
    if part.collision:
        name, pattern = "energy", r"\b(?:lab|laboratory|incident) energy" + _STATED
        used = part.collision.energy
    else:
        name, pattern, used = "k", r"\bk" + _STATED, part.k or 0.0
    stated = [float(text) for text in re.findall(pattern, part.sheet.remarks, re.I)]
    if not stated or np.isclose(stated, used, rtol=TOLERANCE).any():
        return part
    doubt = f"note: a comment gives {name} = {stated[0]:g}, but {used:g} is used"
    return replace(part, sheet=part.sheet.noting(doubt))

"""The collisions that a sheet holds, and the change between laboratory and centre of mass."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from stabjax.base.checks import MAX_FILE_SETS
from stabjax.files import units
from stabjax.files.choices import EnergyRange, thinned
from stabjax.files.headings import words_of_energies
from stabjax.files.options import TOLERANCE, ReadOptions
from stabjax.files.sheet import NothingLeft, Sheet
from stabjax.files.text import extremes, listed
from stabjax.scattering.collision import ATOMIC, NUCLEAR, Collision
from stabjax.scattering.particles import nucleus

_FASTEST_ELECTRON = 2e6  # eV; far past it, the atom no longer matters
_STATED = r"\s*[=:]\s*(\d+\.?\d*(?:e[+-]?\d+)?)"


@dataclass(frozen=True)
class AtEnergy:
    """The rows at one energy. It has a wave number or a collision, never both."""

    sheet: Sheet
    k: float | None = None
    collision: Collision | None = None

    def __str__(self) -> str:
        return str(self.collision) if self.collision else f"k = {self.k:g}"

    @property
    def energy(self) -> float | None:
        return self.collision.energy if self.collision else None


def split_by_energy(sheet: Sheet, options: ReadOptions, *, every: bool) -> list[AtEnergy]:
    """`every` says that no other sheet is read, so this one must have each chosen energy."""
    pair = _pair(sheet, options)
    for role in {"k", "energy"} & sheet.columns.keys():
        sheet = sheet.keeping(role, sheet[role] > 0, role, "positive")
    if "energy" in sheet:
        parts = _by_energy_column(sheet, options, pair, every)
    elif pair:
        if not isinstance(options.energy, tuple) or len(options.energy) != 1:
            raise sheet.problem("the file has no energy column; pass one laboratory --energy.")
        parts = [AtEnergy(sheet, collision=replace(pair, energy=float(options.energy[0])))]
    elif options.energy and not ("k" in sheet and options.energy == "all"):
        raise sheet.problem("--energy needs --projectile and --target; or pass --k alone.")
    elif options.thin and "k" in sheet:
        raise sheet.problem("--thin needs a column of energies, and this table has one of k.")
    else:
        parts = [AtEnergy(sheet, options.k)]
    fastest = max(part.energy or 0.0 for part in parts)
    if pair and pair.units == ATOMIC and fastest > _FASTEST_ELECTRON:
        raise sheet.problem(
            f"at {fastest / 1e6:g} MeV this is electron scattering from a nucleus, which needs the "
            "Dirac equation; an electron's energy is in eV, and its target an atom."
        )
    parts = _with_kinematics(parts, options)
    return [_with_doubts(_with_mixture(p)) for part in parts for p in _by_k_column(part)]


def _pair(sheet: Sheet, options: ReadOptions) -> Collision | None:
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
    return options.collision(projectile, target, 1.0)


def _with_kinematics(parts: list[AtEnergy], options: ReadOptions) -> list[AtEnergy]:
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


def energies_of(sheet: Sheet, pair: Collision | None) -> tuple[Sheet, np.ndarray, str | None]:
    """The sheet with notes, each row's energy, and its unit. With a pair it is the laboratory's."""
    energies = sheet["energy"]
    others = [units.PER_NUCLEON, units.MOMENTUM, units.EXCITATION]
    if sheet.heading("energy").unit == units.GEV_MOMENTUM:
        sheet = sheet.having("energy", 1e3 * energies, unit=units.MOMENTUM)
    unit = sheet.heading("energy").unit
    unit = unit if unit in others else sheet.unit("energy", units.MEV, "correct the heading")
    if pair:
        return *_in_laboratory(sheet, unit, pair), pair.units.energy
    return sheet, energies, unit


def _by_energy_column(
    sheet: Sheet, options: ReadOptions, pair: Collision | None, every: bool
) -> list[AtEnergy]:
    sheet, energies, unit = energies_of(sheet, pair)
    present, unit = np.unique(energies), f" {unit}" if unit else ""
    if isinstance(options.energy, tuple):
        nearest = [_nearest(present, wanted) for wanted in options.energy]
        pairs = zip(nearest, options.energy, strict=True)
        chosen = list(
            dict.fromkeys(e for e, wanted in pairs if is_close(e, wanted, options.energy_tolerance))
        )
        if not chosen or (every and not all(map(is_close, nearest, options.energy))):
            raise _no_such_energy(sheet, options.energy, present.tolist(), unit)
    else:
        sheet, chosen = _in_range_and_thinned(sheet, present, options, unit)
    if not pair and "k" not in sheet and (options.k is None or len(chosen) > 1):
        raise sheet.problem(
            "energies need --projectile and --target to give wave numbers; or choose one "
            "--energy and pass its --k."
        )
    _limit(sheet, len(chosen))
    if pair:
        return [AtEnergy(sheet.rows(energies == e), None, replace(pair, energy=e)) for e in chosen]
    if "k" in sheet:
        return [AtEnergy(sheet.rows(np.isin(energies, chosen)), options.k)]
    return [AtEnergy(sheet.rows(energies == chosen[0]).noting(f"energy {chosen[0]:g}"), options.k)]


def _in_range_and_thinned(
    sheet: Sheet, present: np.ndarray, options: ReadOptions, unit: str
) -> tuple[Sheet, list[float]]:
    span = options.energy if isinstance(options.energy, EnergyRange) else EnergyRange()
    inside = [energy for energy in present.tolist() if span.holds(energy)]
    if not inside:
        raise sheet.nothing_left(
            f"there is no data in the range {span}; choose another --energy, since the data has "
            f"{len(present):,} at {extremes(present)}{unit}."
        )
    kept = thinned(inside, options.thin) if options.thin else inside
    if len(kept) < len(present):
        note = f"{len(kept):,} of {len(present):,} energies kept, {extremes(np.array(kept))}{unit}"
        if options.thin and len(kept) < len(inside):
            note += f", picked at least {100 * options.thin:g}% apart and not averaged"
        sheet = sheet.noting(note)
    return sheet, kept


def is_close(energy: float, wanted: float, tolerance: float = TOLERANCE) -> bool:
    return abs(energy - wanted) <= tolerance * wanted


def _no_such_energy(
    sheet: Sheet, wanted: Sequence[float], present: list[float], unit: str
) -> NothingLeft:
    absent = next(w for w in wanted if not any(is_close(energy, w) for energy in present))
    choices = listed([f"{energy:g}" for energy in present], 100) + unit
    message = f"there is no data at an energy of {absent:g}; choose --energy from {choices}"
    return sheet.nothing_left(message + ', or give a range such as "10:200".')


def _in_laboratory(sheet: Sheet, unit: str | None, pair: Collision) -> tuple[Sheet, np.ndarray]:
    """The projectile's kinetic energy, from whatever the file gives in its place."""
    energies, own = sheet["energy"], pair.units.energy
    heading = sheet.heading("energy")
    in_centre, has_frame = heading.frame == "cm", bool(heading.frame)
    if words := words_of_energies(sheet.remarks, own, has_frame=has_frame, has_unit=bool(unit)):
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
        energies = _energy_of_momentum(energies, pair, in_centre)
    elif unit == units.EXCITATION:
        energies, in_centre = energies - _threshold(pair), True
        message = "the compound nucleus's excitation of {:g} MeV is below that of the pair at rest."
        sheet.require(energies > 0, message, sheet["energy"])
    elif unit not in (None, own):
        energies = energies * (units.MEV[unit] / units.MEV[own])
    if unit != own:
        note = f"energies converted from {unit}" if unit else f"energies in {own} (assumed)"
        sheet = sheet.noting(note)
    if in_centre:
        energies = _laboratory_energies(energies, pair)
        sheet = sheet.noting("energies converted from the centre of mass")
    return sheet, energies


def _by_k_column(part: AtEnergy) -> list[AtEnergy]:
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
        return [AtEnergy(sheet.rows(sheet["k"] == k), k) for k in present.tolist()]
    origin = f"{part.collision} has k =" if part.collision else "--k is"
    k = _nearest(present, wanted)
    if not is_close(k, wanted):
        held = listed([f"{one:g}" for one in present])
        raise sheet.problem(
            f"{origin} {wanted:g}, but the k column holds {held}; correct it, or let the column "
            "decide."
        )
    return [AtEnergy(sheet.rows(sheet["k"] == k), None if part.collision else k, part.collision)]


def _nearest(present: np.ndarray, wanted: float) -> float:
    return float(present[np.argmin(abs(present - wanted))])


def _limit(sheet: Sheet, count: int) -> None:
    if count > MAX_FILE_SETS:
        raise sheet.problem(
            f"there are {count:,} energies; choose at most {MAX_FILE_SETS:,}, as with "
            "--energy 10:200 or --thin 10%."
        )


def _with_mixture(part: AtEnergy) -> AtEnergy:
    collision = part.collision
    if not collision or collision.units == ATOMIC or not nucleus(collision.target).is_mixture:
        return part
    note = (
        f"natural {collision.target} is taken as one nucleus of its mean mass, "
        f"A = {collision.A:g}; --target names an isotope in its place"
    )
    return replace(part, sheet=part.sheet.noting(note))


def _with_doubts(part: AtEnergy) -> AtEnergy:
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


# Kinematics of elastic scattering: from the laboratory to the centre of mass.

_MEV_PER_U = 931.49410372  # CODATA 2022
# Newton's kinematics, which the solver uses by default, serve while they are this close.
_NEGLIGIBLE = 0.01
_FAST = 0.08  # kinetic over rest energy, where the momentum is 2% off


class Boost(NamedTuple):
    """How the centre of mass moves: tan(lab) = sin(cm) / (gamma (cos(cm) + ratio))."""

    gamma: float
    ratio: float  # its speed, over that of the detected particle within it
    exact: bool

    @classmethod
    def of(cls, collision: Collision, *, recoil: bool = False) -> "Boost":
        first, second = _rest_energies(collision)
        exact = collision.relativistic or _is_fast(collision)
        gamma, ratio = _motion(first, second, collision.energy if exact else 0.0)
        return cls(gamma, 1.0 if recoil else ratio, exact)

    @property
    def widest(self) -> float:
        """The laboratory angle, in degrees, that the particle stays below."""
        if self.ratio < 1:
            return np.inf
        return float(np.degrees(np.arctan2(1, self.gamma * np.sqrt(self.ratio**2 - 1))))

    def angles(self, laboratory: np.ndarray) -> np.ndarray:
        """Degrees to degrees. With a `ratio` over 1 this is the forward one of two solutions."""
        laboratory = np.radians(laboratory)
        unboosted = np.arctan2(self.gamma * np.sin(laboratory), np.cos(laboratory))
        sine = np.minimum(self.ratio * np.sin(unboosted), 1.0)
        return np.minimum(np.degrees(unboosted + np.arcsin(sine)), 180.0)

    def stretches(self, angles: np.ndarray) -> np.ndarray:
        """Centre-of-mass degrees for each laboratory one, at centre-of-mass angles in degrees."""
        sine, cosine = np.sin(np.radians(angles)), np.cos(np.radians(angles))
        momentum = np.hypot(sine, self.gamma * (cosine + self.ratio))
        return momentum**2 / np.maximum(self.gamma * abs(1 + self.ratio * cosine), 1e-300)

    def solid_angles(self, angles: np.ndarray) -> np.ndarray:
        """Centre-of-mass over laboratory cross section, at centre-of-mass angles in degrees."""
        sine, cosine = np.sin(np.radians(angles)), np.cos(np.radians(angles))
        momentum = np.hypot(sine, self.gamma * (cosine + self.ratio))
        return self.gamma * abs(1 + self.ratio * cosine) / momentum**3


def _motion(first: float, second: float, energy: float) -> tuple[float, float]:
    """`gamma` and `ratio`, from the rest energies and the kinetic one. At 0 they are Newton's."""
    total = first + energy
    gamma = (total + second) / math.sqrt(first**2 + second**2 + 2 * second * total)
    return (gamma if energy else 1.0), (first**2 + second * total) / (second**2 + second * total)


def _is_fast(collision: Collision) -> bool:
    """Whether Newton's kinematics would be noticeably wrong at this energy for each nucleon."""
    if collision.units != NUCLEAR:
        return collision.needs_relativity
    first, second = collision.projectile_A * _MEV_PER_U, collision.A * _MEV_PER_U
    gamma, ratio = _motion(first, second, collision.energy)
    # Cross sections change most at 0 degrees, where they grow by (gamma (1 + ratio))^2.
    change = (gamma * (1 + ratio) / (1 + first / second)) ** 2 - 1
    return abs(change) > _NEGLIGIBLE or collision.energy > _FAST * first


def _laboratory_energies(in_centre: np.ndarray, pair: Collision) -> np.ndarray:
    """The projectile's kinetic energy, from that of both particles in their centre of mass."""
    first, second = _rest_energies(pair)
    exact = in_centre * (1 + first / second + in_centre / (2 * second))
    fastest = replace(pair, energy=float(exact.max()))
    return exact if Boost.of(fastest).exact else in_centre * (1 + first / second)


def _energy_of_momentum(momenta: np.ndarray, pair: Collision, in_centre: bool) -> np.ndarray:
    """sqrt(p^2 + m^2) - m, of the projectile or in the centre of mass of both particles."""
    masses = _rest_energies(pair)[: 1 + in_centre]
    return np.sum([momenta**2 / (np.hypot(momenta, mass) + mass) for mass in masses], axis=0)


def _threshold(pair: Collision) -> float:
    """The excitation, in MeV, of the nucleus that the pair would form at rest."""
    import periodictable

    symbol = periodictable.elements[min(pair.projectile_Z + pair.Z, 118)].symbol
    compound = Collision("n", f"{round(pair.projectile_A + pair.A)}{symbol}", 1.0)
    return (pair.projectile_mass + pair.target_mass - compound.target_mass) * _MEV_PER_U


def _rest_energies(collision: Collision) -> tuple[float, float]:
    scale = _MEV_PER_U / units.MEV[collision.units.energy]
    return collision.projectile_mass * scale, collision.target_mass * scale

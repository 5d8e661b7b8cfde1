"""Split a sheet by energy, and give each part its collision or wave number."""

import re
from dataclasses import dataclass, replace

import numpy as np

from stabjax.base.limits import MAX_FILE_SETS
from stabjax.files import units
from stabjax.files.options import Options
from stabjax.files.sheet import Sheet
from stabjax.files.text import listed
from stabjax.scattering.collision import Collision

# Enough for an energy that is typed with three or four digits.
_TOLERANCE = 1e-3
_STATED = r"\s*[=:]\s*(\d+\.?\d*(?:e[+-]?\d+)?)"


@dataclass(frozen=True)
class Part:
    """The rows at one energy. It has a wave number or a collision, never both."""

    sheet: Sheet
    k: float | None = None
    collision: Collision | None = None

    def __str__(self) -> str:
        return str(self.collision) if self.collision else f"k = {self.k:g}"


def split_by_energy(sheet: Sheet, options: Options) -> list[Part]:
    pair = _pair(sheet, options)
    for role in {"k", "energy"} & sheet.columns.keys():
        sheet.require(sheet[role] > 0, role + " is {:g}, but must be positive.", sheet[role])
    if "energy" in sheet:
        parts = _by_energy_column(sheet, options, pair)
    elif pair:
        if options.energies in (None, "all") or len(options.energies) != 1:
            raise sheet.problem("the file has no energy column; pass one laboratory --energy.")
        parts = [Part(sheet, collision=replace(pair, energy=float(options.energies[0])))]
    elif options.energies and not ("k" in sheet and options.energies == "all"):
        raise sheet.problem("--energy needs --projectile and --target; or pass --k alone.")
    else:
        parts = [Part(sheet, options.k)]
    return [_with_doubts(p) for part in parts for p in _by_k_column(part)]


def _pair(sheet: Sheet, options: Options) -> Collision | None:
    """Projectile and target, at an energy that stands in for those of the file."""
    projectile, target = options.projectile or sheet.projectile, options.target or sheet.target
    if not (projectile or target or options.masses):
        return None
    if options.k is not None:
        raise sheet.problem("projectile, target and energy fix the wave number; leave out --k.")
    if not (projectile and target):
        raise sheet.problem("a collision needs both --projectile and --target.")
    if sheet.projectile and sheet.target:
        stated, given = (
            Collision(*names, 1.0)
            for names in ((sheet.projectile, sheet.target), (projectile, target))
        )
        # A natural target may be replaced by one of its isotopes.
        isotope = sheet.target.isalpha() and re.sub(r"[\d -]", "", target).title() == sheet.target
        if given.projectile_mass != stated.projectile_mass or not (
            given.target_mass == stated.target_mass or isotope
        ):
            raise sheet.problem(
                f"the data is for {sheet.projectile} + {sheet.target}, not {projectile} + "
                f"{target}; leave out --projectile and --target."
            )
    return Collision(projectile, target, 1.0, options.masses)  # type: ignore[arg-type]


def _by_energy_column(sheet: Sheet, options: Options, pair: Collision | None) -> list[Part]:
    energies = sheet["energy"]
    unit = sheet.unit("energy", units.MEV, "correct the heading")
    if pair:
        sheet, energies = _in_laboratory(sheet, unit, pair)
        unit = pair.units.energy
    present = np.unique(energies)
    choices = listed([f"{energy:g}" for energy in present], 100) + (f" {unit}" if unit else "")
    if options.energies is None and len(present) > 1 and "k" not in sheet:
        raise sheet.problem(
            f"there are {len(present)} energies: {choices}; choose with --energy, which takes "
            "one, several with commas between, or all."
        )
    chosen = present.tolist()
    if isinstance(options.energies, tuple):
        refusal = "there is no data at an energy of {:g}; choose --energy from " + choices + "."
        chosen = list(dict.fromkeys(_nearest(sheet, present, e, refusal) for e in options.energies))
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


def _in_laboratory(sheet: Sheet, unit: str | None, pair: Collision) -> tuple[Sheet, np.ndarray]:
    energies, own = sheet["energy"], pair.units.energy
    if unit is None:
        sheet = sheet.noting(f"energies in {own} (assumed)")
    elif unit != own:
        energies = energies * (units.MEV[unit] / units.MEV[own])
        sheet = sheet.noting(f"energies converted from {unit}")
    if sheet.heading("energy").frame == "cm":
        energies = energies * (1 + pair.projectile_mass / pair.target_mass)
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
    if abs(nearest - wanted) > _TOLERANCE * wanted:
        raise sheet.problem(refusal.format(wanted))
    return nearest


def _limit(sheet: Sheet, count: int) -> None:
    if count > MAX_FILE_SETS:
        raise sheet.problem(f"there are {count:,} energies; choose at most {MAX_FILE_SETS:,}.")


def _with_doubts(part: Part) -> Part:
    """Report a comment that gives another k or energy than the one in use."""
    if part.collision:
        name, pattern = "energy", r"\b(?:lab|laboratory|incident) energy" + _STATED
        used = part.collision.energy
    else:
        name, pattern, used = "k", r"\bk" + _STATED, part.k or 0.0
    stated = [float(text) for text in re.findall(pattern, part.sheet.remarks, re.I)]
    if not stated or np.isclose(stated, used, rtol=_TOLERANCE).any():
        return part
    doubt = f"note: a comment gives {name} = {stated[0]:g}, but {used:g} is used"
    return replace(part, sheet=part.sheet.noting(doubt))

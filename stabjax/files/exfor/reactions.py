"""What a REACTION code measures: (target(projectile,process)product,branch,quantity,particle,
modifiers,origin). The codes are those of EXFOR's dictionaries 30 to 36 and 236.
"""

import re
from dataclasses import dataclass

from stabjax.files.sheet import Unusable

_CODE = re.compile(r"\(([^(),]+)\(([^(),]+),([^()]*)\)([^()]*)\)")
_NUCLIDE = re.compile(r"\d+-([A-Z]+)-(\d+)(?:-([GML]\d?))?")
_LIGHT = {"N": "n", "P": "p", "D": "d", "T": "3H", "HE3": "3He", "A": "alpha", "0-NN-1": "n"}
_LIGHT_NUCLIDES = {"p": "1H", "d": "2H", "alpha": "4He"}

ELECTRONS = Unusable("electron scattering from a nucleus", "it needs the Dirac equation")
PHOTONS = Unusable("photon scattering", "no potential describes it")
LEGENDRE = Unusable(
    "Legendre coefficients", "there are no angles, and points made from them are not independent"
)
POLARISED_TARGET = Unusable(
    "analysing powers of a polarised target", "only those of the beam are computed"
)
TENSOR = Unusable("tensor analysing powers", "they need a tensor force")
_OTHER_BEAMS = {
    r"E|E[+-]": ELECTRONS,
    r"G": PHOTONS,
    r"PI[NP0]": Unusable("pion scattering", "the projectile must be a nucleon or a nucleus"),
    r"0": Unusable("nuclear properties or decay data"),
}
_OTHER_MODIFIERS = {
    r"LEG": LEGENDRE,
    r"COS|S2T|SN2|1K2": Unusable("coefficients of a series in the angle", "there are no angles"),
    r"TAP": TENSOR,
    r"C|D|K|SRF|SF": Unusable("spin correlation or transfer", "only A_y is computed"),
    r"SPA|MXW|FIS|FST|EPI|BRA": Unusable("an average over a spectrum of energies"),
    r"FCT": Unusable("values times a factor that only the text gives"),
    r"RAW": Unusable("raw data, such as counts"),
    r"TT|TTA": Unusable("thick-target yields"),
}
_OTHER_QUANTITIES = {
    r"WID.*|EN|J|L|PTY|ARE|STF|D": "resonance parameters",
    r"AMP|RAD": "scattering lengths or radii",
    r"DT": "cross sections by momentum transfer, dσ/dt",
}
_INTEGRALS = {"NON": "reaction", "TOT": "total", "EL": "elastic"}
# Ratios to the value at one angle differ from cross sections only by a free factor.
RELATIVE = frozenset({"REL", "RS0", "RSD"})
_MODIFIERS = {
    "cross_section": {"RTH", "MOT", "AV", "4PI", *RELATIVE},
    "analyzing_power": {"ANA", "VAP", "AV"},
}
BRANCHES = {
    "": "",
    "EXL": "note: EXFOR warns that scattering to low levels may be included",
    "POT": "shape-elastic scattering only",
    "DI": "direct scattering only",
}


@dataclass(frozen=True)
class Reaction:
    holds: str | Unusable
    projectile: str = ""
    target: str = ""
    branch: str = ""
    recoil: bool = False  # whether the angles are coded as the target's
    modifiers: frozenset[str] = frozenset()
    origin: str = ""
    isomer: bool = False
    text: str = ""  # what the compiler wrote after the code

    @property
    def pair(self) -> str:
        return f"{self.projectile} + {self.target}" if self.target else ""


def parse(text: str) -> Reaction:
    code = _CODE.match(joined := text.replace("\n", ""))
    if not code and (equals := _equal_reactions(joined)):
        return _first_usable([parse(one) for one in equals])
    if not code:
        is_combined = joined.startswith("((")
        return Reaction(
            Unusable("a ratio or sum of reactions" if is_combined else "an unknown code")
        )
    target, projectile, process, rest = (part.strip() for part in code.groups())
    branch, quantity, particle, modifiers, origin = (rest + ",,,,,").split(",")[1:6]
    marks = frozenset(filter(None, modifiers.split("/")))
    holds = _of_particles(projectile, target) or _quantity(process, branch, quantity, marks)
    first, second = nuclide(projectile), nuclide(target)
    recoil = particle == "RSD" or (is_same(nuclide(particle), second) and first != second)
    if holds == "analyzing_power" and recoil:  # here the field names what is polarised
        holds = POLARISED_TARGET
    if isinstance(holds, str) and particle and not (recoil or is_same(nuclide(particle), first)):
        holds = Unusable(f"a distribution of another particle, {particle}")
    parts = _NUCLIDE.fullmatch(target)
    isomer = bool(parts and parts[3] not in (None, "G"))
    free_text = " ".join(text.split())[code.end() :]
    return Reaction(holds, first, second, branch, recoil, marks, origin, isomer, free_text)


def _equal_reactions(text: str) -> list[str]:
    """The codes in ((A)=(B)), which are names for one measurement."""
    codes = []
    while code := _CODE.match(text, 1):
        codes.append(code[0])
        text = re.sub(r"^= +", "=", text[code.end() :].lstrip())
        if text.startswith(")"):
            return codes
        if not text.startswith("="):
            break
    return []


def _first_usable(equals: list[Reaction]) -> Reaction:
    """The energies and angles are those of the first, so only its own pair can stand in for it."""
    usable = (one for one in equals if isinstance(one.holds, str) and one.pair == equals[0].pair)
    return next(usable, equals[0])


def nuclide(code: str) -> str:
    """`20-CA-40` is 40Ca, and `20-CA-0` natural Ca."""
    if code not in _LIGHT and (parts := _NUCLIDE.fullmatch(code)):
        return parts[2].lstrip("0") + parts[1].capitalize()
    return _LIGHT.get(code, code)


def is_same(first: str, second: str) -> bool:
    return _LIGHT_NUCLIDES.get(first, first) == _LIGHT_NUCLIDES.get(second, second)


def _of_particles(projectile: str, target: str) -> Unusable | None:
    if projectile not in _LIGHT and not _NUCLIDE.fullmatch(projectile):
        known = (what for code, what in _OTHER_BEAMS.items() if re.fullmatch(code, projectile))
        reason = "the projectile must be a nucleon or a nucleus"
        return next(known, Unusable(f"scattering of the particle {projectile}", reason))
    if not _NUCLIDE.fullmatch(target):
        return Unusable(f"scattering from the chemical compound {target}")
    return None


def _quantity(process: str, branch: str, quantity: str, marks: frozenset[str]) -> str | Unusable:
    if process not in _INTEGRALS:
        names = {"INL": "inelastic scattering", "SCT": "elastic and inelastic scattering together"}
        return Unusable(names.get(process, f"the reaction channel {process}"))
    for pattern, what in _OTHER_MODIFIERS.items():
        if any(re.fullmatch(pattern, mark) for mark in marks):
            # Some series, such as LEG/1K2, have two marks; the first pattern names them.
            return what
    if process == "EL" and quantity in ("DA", "POL/DA"):
        observable = "cross_section" if quantity == "DA" else "analyzing_power"
    elif quantity == "SIG":
        observable = _INTEGRALS[process]
    else:
        known = (what for code, what in _OTHER_QUANTITIES.items() if re.fullmatch(code, quantity))
        return Unusable(next(known, f"the quantity {quantity or 'without a code'}"))
    if quantity == "POL/DA" and branch and branch not in BRANCHES:
        return TENSOR if branch.isdigit() else Unusable("spin correlations", "only A_y is computed")
    if branch not in BRANCHES:
        return Unusable(f"a part of the cross section, coded {branch}")
    if unknown := marks - _MODIFIERS.get(observable, {"AV"}):
        relative = "REL" in unknown
        return Unusable("values in arbitrary units" if relative else f"values coded {min(unknown)}")
    return observable

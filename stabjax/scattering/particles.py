"""From the name of a nucleus, an atom, an ion or a molecule to its charge and its mass."""

import re
from typing import Any, NamedTuple

from stabjax.base.errors import InputError

_LEPTON_CHARGES = {"e": -1, "e-": -1, "electron": -1, "e+": 1, "positron": 1}
# By the numbers of protons and nucleons.
LIGHT_NUCLEI = {
    **dict.fromkeys(("n", "neutron"), (0, 1)),
    **dict.fromkeys(("p", "proton"), (1, 1)),
    **dict.fromkeys(("d", "deuteron"), (1, 2)),
    **dict.fromkeys(("t", "triton"), (1, 3)),
    **dict.fromkeys(("h", "helion"), (2, 3)),
    **dict.fromkeys(("a", "α", "alpha"), (2, 4)),
}
_CODATA_NAMES = {
    (0, 1): "neutron",
    (1, 1): "proton",
    (1, 2): "deuteron",
    (1, 3): "triton",
    (2, 3): "helion",
    (2, 4): "alpha particle",
}
_SPINS = {(0, 1): 0.5, (1, 1): 0.5, (1, 2): 1.0, (1, 3): 0.5, (2, 3): 0.5}
_ELEMENTS_IN_CAPITALS = {"N": ("nitrogen", "14N", "neutron"), "P": ("phosphorus", "31P", "proton")}
_DIATOMIC = ("H", "N", "O", "F", "Cl", "Br", "I")


class Particle(NamedTuple):
    charge: int  # in units of e
    mass: float | None  # in u; None if the table of masses lacks this nuclide
    Z: int = 0  # protons
    A: float = 0  # nucleons, or their mean over a natural mixture
    spin: float | None = None  # None if unknown
    is_mixture: bool = False
    doubt: str = ""  # a sentence, if the name can be read in two ways


def lepton(name: str) -> Particle | None:
    """An electron or a positron, or None if `name` is neither."""
    charge = _LEPTON_CHARGES.get(str(name).strip().lower())
    return Particle(charge, _codata_mass("electron"), spin=0.5) if charge else None


def nucleus(name: str) -> Particle:
    """A bare nucleus, such as "p", "alpha", "40Ca" or "Ca-40". "Ca" is the natural mixture."""
    numbers = protons, nucleons = identify(name)
    is_even_even = nucleons and protons % 2 == nucleons % 2 == 0
    spin = 0.0 if is_even_even else _SPINS.get(numbers)
    if numbers in _CODATA_NAMES:
        return Particle(protons, _codata_mass(_CODATA_NAMES[numbers]), protons, nucleons, spin)
    return _ionized(_atom(protons, nucleons), protons)._replace(spin=spin)


def atom_or_molecule(name: str) -> Particle:
    """What an electron can meet: "Ar", "40Ar", "CO", "N2", or an ion, "Na+", "Ca2+" or "Cl-"."""
    text = str(name).strip()
    if text in LIGHT_NUCLEI:
        raise InputError(
            "An electron's target is a neutral atom such as 'Ar', an ion such as 'Na+', or a "
            f"molecule, not {name!r}."
        )
    body, charge, doubt = _split_charge(text)
    neutral = _molecule(body) or _atom(*identify(body))
    if charge > neutral.Z:
        raise InputError(f"{name!r} cannot lose {charge} electrons; it has {neutral.Z}.")
    return _ionized(neutral, charge)._replace(doubt=doubt or neutral.doubt)


def doubt_of_case(projectile: str, target: str, beam: Particle) -> str:
    """EXFOR writes N and P for nucleons. Only under a light beam are they surely elements."""
    if str(target).strip() == "h":
        return "the target 'h' is taken for hydrogen; write 'H' for that, or '3He' for the helion."
    names = [projectile, *[target] * (beam.A > 4)]
    for name in {str(name).strip() for name in names} & _ELEMENTS_IN_CAPITALS.keys():
        element, nuclide, nucleon = _ELEMENTS_IN_CAPITALS[name]
        return (
            f"{name!r} is taken for {element}; write {name.lower()!r} for a {nucleon}, or "
            f"{nuclide!r} to be rid of this warning."
        )
    return ""


def abundance(nuclide: Particle) -> float:
    """The share of a nuclide in its natural element, from 0 to 1."""
    element = _elements()[nuclide.Z]
    return element[nuclide.A].abundance / 100 if nuclide.A in element.isotopes else 0.0


def unknown_mass(name: str, nuclide: Particle) -> InputError:
    element = _elements()[nuclide.Z]
    return InputError(
        f"{name!r} is not a known nuclide; {element.name} has mass numbers from "
        f"{element.isotopes[0]} to {element.isotopes[-1]} in the table of masses. For another, "
        "give both masses in u, as masses=(projectile, target) or --masses."
    )


def _elements() -> Any:
    import periodictable

    return periodictable.elements


def _symbols() -> dict[str, int]:
    return {element.symbol: element.number for element in _elements() if element.number}


def _codata_mass(name: str) -> float:
    from scipy import constants

    return constants.value(f"{name} mass in u")


def identify(name: str) -> tuple[int, int]:
    """The numbers of protons and nucleons; no nucleons stands for the natural mixture."""
    text = str(name).strip()
    # Case tells "n", "p" and "h" from nitrogen, phosphorus and hydrogen, and matters nowhere else.
    light = text if text in (*_ELEMENTS_IN_CAPITALS, "H") else text.lower()
    if light in LIGHT_NUCLEI:
        return LIGHT_NUCLEI[light]
    parts = re.fullmatch(r"([1-9]\d{0,2})?[- ]?([A-Za-z]{1,2})[- ]?([1-9]\d{0,2})?", text)
    protons = parts and _symbols().get(parts[2].capitalize())
    if not parts or not protons or (parts[1] and parts[3]):
        raise InputError(
            f"{name!r:.60} is not a known particle; write n, p, d, t, alpha, a nuclide such as "
            "40Ca or Ca-40, or e for an electron and e+ for a positron as the projectile."
        )
    nucleons = int(parts[1] or parts[3] or 0)
    if 0 < nucleons < protons:
        raise InputError(f"{name!r} is not a known nuclide: it has fewer nucleons than protons.")
    return protons, nucleons


def _atom(protons: int, nucleons: int) -> Particle:
    element = _elements()[protons]
    if nucleons:
        mass = float(element[nucleons].mass) if nucleons in element.isotopes else None
        return Particle(0, mass, protons, nucleons)
    shares = {A: element[A].abundance for A in element.isotopes if element[A].abundance}
    shares = shares or {round(element.mass): 1.0}
    mean = sum(A * share for A, share in shares.items()) / sum(shares.values())
    return Particle(0, float(element.mass), protons, round(mean, 3), is_mixture=True)


def _ionized(neutral: Particle, charge: int) -> Particle:
    mass = neutral.mass and neutral.mass - charge * _codata_mass("electron")
    return neutral._replace(charge=charge, mass=mass)


def _split_charge(text: str) -> tuple[str, int, str]:
    """The neutral's name, the charge, and any doubt: "Ca2+", "Ca++" and "Ca+2" are the same."""
    if parts := re.fullmatch(r"(.+?)\+(\d{1,3})", text):
        return parts[1], int(parts[2]), ""
    parts = re.fullmatch(r"(.+?)(\++|-+)", text)
    if not parts:
        return text, 0, ""
    body, charge = parts[1], parts[2].count("+") - parts[2].count("-")
    counted = re.fullmatch(r"(\d*[A-Z][a-z]?)\^?(\d{1,3})", body)
    if not counted or abs(charge) > 1 or body == "H2":
        return body, charge, ""
    doubt = (
        f"{text!r} is taken for an atom of charge {2 * charge:+}; for the molecular ion, "
        f"write {counted[1] * 2 + parts[2]!r}."
    )
    is_doubtful = counted[1] in _DIATOMIC and counted[2] == "2"
    return counted[1], charge * int(counted[2]), doubt * is_doubtful


def _molecule(text: str) -> Particle | None:
    """The molecule with this formula, or None if the text names one atom or is no formula."""
    symbols = _symbols()
    parts = re.findall(r"([A-Z][a-z]?)([1-9]\d{0,2})?", text)
    if "".join(map("".join, parts)) != text or not all(symbol in symbols for symbol, _ in parts):
        return None
    # After a lone symbol, a number other than 2 counts nucleons: "N2", but "Ar40".
    if len(parts) < 2 and not (parts and parts[0][1] == "2"):
        return None
    atoms = [_atom(symbols[symbol], 0) for symbol, count in parts for _ in range(int(count or 1))]
    doubt = f"{text!r} is taken for a molecule; the element is written {text.capitalize()!r}."
    return Particle(
        0,
        sum(atom.mass or 0.0 for atom in atoms),
        sum(atom.Z for atom in atoms),
        sum(atom.A for atom in atoms),
        doubt=doubt * (text.capitalize() in symbols),
    )

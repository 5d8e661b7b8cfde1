"""The units that files may use: their sizes, and how people spell them."""

import math
import re
import unicodedata

_BOHR = 52917.7210544  # fm, CODATA 2022

RADIANS = {"radians": 1.0, "degrees": math.pi / 180, "mrad": 1e-3}
MEV = {"eV": 1e-6, "keV": 1e-3, "MeV": 1.0, "GeV": 1e3}
MILLIBARNS = {
    "nb/sr": 1e-6,
    "ub/sr": 1e-3,
    "mb/sr": 1.0,
    "b/sr": 1e3,
    "fm^2/sr": 10.0,
    "bohr^2/sr": 10.0 * _BOHR**2,
    "angstrom^2/sr": 1e11,
    "cm^2/sr": 1e27,
    "m^2/sr": 1e31,
}
RATIO = "ratio"  # to the Rutherford cross section
MOTT = "ratio to Mott"  # the Coulomb cross section of identical particles
ARBITRARY = "arbitrary"
IT11 = "iT11"  # the vector analysing power as a spherical tensor
PER_NUCLEON = "MeV/A"
MOMENTUM, GEV_MOMENTUM = "MeV/c", "GeV/c"
EXCITATION = "MeV above the compound nucleus's ground state"
LENGTH_SQUARED = "length^2/sr"  # in the unit of 1/k
PERCENT = "%"
FRACTION = "fraction"  # of the value

_PER_SR = r"(?: ?/ ?| per | )(?:sr|str|ster|steradians?)(?:\^?-1)?"
_SQUARED = rf"(?:\^|\*\*)?2(?:{_PER_SR})?"
_BARN = rf"b(?:arns?)?(?:{_PER_SR})?"
_SPELLINGS = {
    "nb/sr": rf"(?:n|nano){_BARN}",
    "ub/sr": rf"(?:u|μ|mu-?|micro-?){_BARN}",
    "mb/sr": rf"(?:m|milli){_BARN}",
    "b/sr": rf"b{_PER_SR}|barns?(?:{_PER_SR})?|(?<=[(\[])b(?=[)\]])",
    "fm^2/sr": rf"fm{_SQUARED}",
    "bohr^2/sr": rf"(?:bohr|a ?0){_SQUARED}",
    "angstrom^2/sr": rf"(?:å|angstrom){_SQUARED}",
    "cm^2/sr": rf"cm{_SQUARED}",
    "m^2/sr": rf"m{_SQUARED}",
    LENGTH_SQUARED: rf"length{_SQUARED}",
    "degrees": r"de?grees?|a?deg\.?|°",
    "mrad": r"mrad",
    "radians": r"rad(?:ians?)?",
    ARBITRARY: r"arb(?:itrary)?\.?(?:[ -]?u(?:nits?)?\.?)?",
    MOMENTUM: r"mev ?/ ?c",
    GEV_MOMENTUM: r"gev ?/ ?c",
    PER_NUCLEON: r"mev(?: ?/ ?| per )(?:a|u|n|amu|nucleon)|a ?mev",
    "eV": "ev",
    "keV": "kev",
    "MeV": "mev",
    "GeV": "gev",
    PERCENT: r"%|per[- ]?cent(?:age)?|perc|pct",
}
_PATTERNS = {
    unit: re.compile(rf"(?<![^\W\d])(?:{spelling})(?!\w)") for unit, spelling in _SPELLINGS.items()
}
KNOWN = {*_SPELLINGS, RATIO, MOTT, IT11}

# As in 10^-16, 10**3, 10-16 (which has lost its superscript) or 1e-16.
_EXPONENT = r"(?:10 ?(?:\^|\*\*|(?=-))|1(?:\.0*)?e) ?(?:[{(][+-]?\d\d?[})]|[+-]?\d\d?(?!\d))"
POWER_OF_TEN = rf"(?<![\d.])(?:{_EXPONENT}|10{{1,9}}(?![\d.^])|0?\.0{{0,9}}1(?!\d))"
_FACTOR = re.compile(rf"(?:[x×*·] ?)?(?:({_EXPONENT})|(\d*\.?\d+)|π|pi) ?[x×*·]? ?")


def plain(text: str) -> str:
    """Lower case, without superscripts or underscores, and with ° and % set apart."""
    text = re.sub("(?<=10)(?=[⁻⁺⁰¹²³⁴-⁹])", "^", text.replace("º", "°"))
    text = unicodedata.normalize("NFKC", text).lower()
    return re.sub(r"([°%])", r" \1 ", text.replace("_", " ").replace("−", "-")).strip()


def take_unit(text: str) -> tuple[str | None, str]:
    """The first unit that plain text names, and the text without it."""
    for unit, pattern in _PATTERNS.items():
        if pattern.search(text):
            return unit, pattern.sub(" ", text, count=1)
    return None, text


def unit_named(text: str) -> str | None:
    """The unit that the whole of the text spells."""
    unit, rest = take_unit(f"({plain(text)})")
    return None if re.search(r"\w", rest) else unit


def unit_or_ratio(text: str) -> str | None:
    return RATIO if text.strip() == RATIO else unit_named(text)


def scaled_unit(text: str) -> tuple[float, str] | None:
    """The factor and the unit that text such as "10^-16 cm^2/sr" or "pi a0^2" spells."""
    found = _FACTOR.match(text := plain(text))
    if not found or not (unit := unit_or_ratio(text[found.end() :])):
        return None
    if found[1]:
        return 10.0 ** int(re.findall(r"[+-]?\d+", found[1])[-1]), unit
    factor = float(found[2]) if found[2] else math.pi
    return (factor, unit) if factor else None


def mentioned(text: str) -> set[str]:
    """Every unit that prose names."""
    text = re.sub(r"\d ?(?:°|deg\w*)", " ", plain(text))  # "at 20°" labels no column
    text = re.sub(r"/ ?cm(?:\^|\*\*)?2", " ", text)  # nor does a target's mg/cm2
    found = {unit for unit, pattern in _PATTERNS.items() if pattern.search(text)}
    return found | {RATIO} if re.search(r"ratio to ruth", text) else found

"""What a table's words say: a column's role, unit, frame and partial wave, and the remarks above.

What the titles and comments of a table say of its frame, its scale and its waves.

Free text can raise a doubt, but never settles one. Each function gives the words, to be quoted.
"""

import re
from dataclasses import dataclass, replace

from stabjax.files import units
from stabjax.files.text import one_line

_GREEK = str.maketrans(
    {"δ": " delta ", "∆": " delta ", "η": " eta ", "θ": " theta ", "σ": " sigma ", "ω": " omega "}
    | {"ς": " sigma ", "±": " error "}
)
FRAMES = {
    "cm": re.compile(r"\b(?:c\.? ?m\.?(?:s\.?)?|com|cent(?:re|er).of.(?:mass|momentum))(?!\w)"),
    "lab": re.compile(r"\blab(?:or(?:ator[yi]\w*|atoire|system)?)?\b|\bl\. ?s\.|\bls\b"),
}
_GLUED_FRAME = re.compile(
    r"\b(e|t|p|theta|angle|ang|th|cos|sigma|sig|xs|dcs)(cm|lab)\b|\b(cm|lab|labor)(ang\w*|winkel)"
)
_SUBSCRIPT_L = re.compile(r"\b(theta|angle|ang|th|omega)\s*\{?l\b(?! ?=)")
# Only EXFOR writes these, and its angles are in the laboratory unless they are marked -CM.
_ANGLE_OF_EXFOR = re.compile(r"ANG\b.*\bADEG\b|COS\b.*\bNO-DIM\b")
_ANY_FACTOR = re.compile(
    rf"(?:[×*·/]|(?<![a-z])x|[(\[]|^) ?{units.POWER_OF_TEN}|\b10 ?(?:\^|\*\*)|\d(?:\.\d*)?e[+-]?\d"
    r"|[×*] ?\d+(?<!\*\*2)|(?:π|\bpi) ?a ?0"
)
_FILLERS = re.compile(
    r"\b(?:in|of|to|exp|expt|measured|value|elastic|el|scattering|differential|incident|part|rf|frame)\b"
)
_WAVE = re.compile(r"(?<=[a-z])(?:\W*l ?=)?\W*(\d{1,4})(?!\d)|(?<=delta)\W+([spdfg])\b")
_NAMED_WAVE = re.compile(r"\b([spdfg])[ -]?waves?\b")

# Patterns for the letters that remain once unit, frame, wave and punctuation are gone.
_SHIFT = r"(?:delta|eta|(?:phase)?shifts?|phases?)l?"
_S = r"s(?:matrix)?l?"
_ANGLE = r"(?:angles?|ang|theta|th)(?:theta)?"
_SIGMA = r"(?:crosssections?|xs|xsec|dcs|sigma|sig|ds(?:ig|igma)?d(?:o|w|om|omega))"
_AY = r"(?:ay|py|itvector|pol|polari[sz]ation|(?:vector)?analy[sz]ingpowers?(?:ay)?)"
_ERROR = r"err|unc|std|stdev|sd$|^se$|^stat(?!e$)|deviation"
_ROLES = {
    "l": r"l|ell|(?:partial)?wave(?:l)?|(?:orbital)?angularmomentuml?",
    "j": r"j|totalangularmomentumj?",
    "k": r"k|wavenumberk?",
    "energy": r"e|en|energy|energye",
    # An energy, unless another column is that or this one follows the angle.
    "beam": r"[tp]|[et]?(?:kin|kinetic|beam|inc|proj|projectile)(?:energy|momentum)?[et]?"
    r"|[et](?:[pdna]|alpha)|momentum",
    "delta": rf"{_SHIFT}|phaseshifts?{_SHIFT}|(?:re|real){_SHIFT}|{_SHIFT}(?:re|real)",
    "delta_im": rf"(?:im|imag|imaginary)(?:{_SHIFT})?|{_SHIFT}(?:im|imag|imaginary)",
    "s_re": rf"(?:re|real){_S}|{_S}(?:re|real)",
    "s_im": rf"(?:im|imag|imaginary){_S}|{_S}(?:im|imag|imaginary)",
    "angle": _ANGLE,
    "cosine": rf"cos(?:ine)?(?:{_ANGLE})?",
    "sigma": r"sigmal?",  # an error or a cross section: the other columns decide
    "dsigma": r"dsig(?:ma)?",  # likewise
    "cross_section": rf"{_SIGMA}(?:theta)?",
    "ratio": rf"ratio|(?:ratio|{_SIGMA}){{1,2}}{_SIGMA}?(?:r|ruth|rutherford|rth)|rutherfordratio",
    "mott": rf"(?:ratio|{_SIGMA}){{2}}m|(?:ratio|{_SIGMA}{{2}})mott",
    "analyzing_power": rf"{_AY}(?:theta)?",
    "reaction": rf"{_SIGMA}?(?:total)?(?:reac|react|reaction|non|nonel|nonelastic){_SIGMA}?",
    "total": rf"{_SIGMA}?(?:tot|total){_SIGMA}?|{_SIGMA}t",
    # Only the error of the measured value weights the fit.
    "": rf".*sys.*|(?:{_ANGLE}|energy|e|en|k)(?:{_ERROR}).*|(?:{_ERROR})(?:or)?(?:{_ANGLE}|energy)",
    "error": rf".*(?:{_ERROR}).*|(?:d|delta|sigma)(?:{_SHIFT}|{_SIGMA}|{_AY}|ratio)",
}

_LAB = r"(?:\blab(?:or\w*|s)?\b|\bl\. ?s\.|(?:theta|θ|ang\w*|sig\w*|σ|xs)lab\b|\blabang\w*)"
_CM = FRAMES["cm"].pattern
# Mentions of a laboratory that say nothing of the angles.
_OF_AN_ENERGY = re.compile(
    rf"{_LAB}\W+(?:(?!ang)\w+ ){{0,2}}(?:energ|momentum)\w*"
    rf"|\b(?:e|en|[tpk]|e ?\w{{1,5}})\W{{0,3}}{_LAB}"
    rf"|(?:energ\w*|momentum|[kmg]?ev\b(?:/\w+)?)[ (]*(?:in )?(?:the )?{_LAB}(?!\W+ang)(?: frame)?"
)
_CONVERTED = re.compile(rf"(?:from )?(?:the )?{_LAB}(?: \w+)? ?(?:to|into|->) ?(?:the )?(?:{_CM})")
_INSTITUTE = re.compile(
    r"(?!(?:The|In|Angles?|Theta|Data)\b)[A-Z][\w.-]+ Lab\w*\b(?! ?(?i:frame|system|angle))"
    r"|\bLab\w* (?:of|for|de|di|Nazional[ei]|National)\b|\b(?:our|my|their|student|physics) lab\w*"
)
_OF_THE_DATA = re.compile(r"ang|winkel|theta|θ|cross|sig|σ|xs|frame|system")
_OTHER_FRAME = re.compile(r"(?<!data )(?<!time )\bframe\b|(?:target|detector|fixed)\W+system")
_NOT_CONVERTED = re.compile(rf"\bnot\b[^.;\n]{{0,30}}(?:{_CM})")
_ENERGY = r"\b(?:energ(?:y|ies)|e)\b"
_ENERGY_FRAME = re.compile(
    rf"(?:{_CM}) energ\w+(?!\W*(?:of )?\d)|{_ENERGY}(?: (?:is|are|given|in|the))*\W*(?:{_CM})"
    r"(?!\W*(?:\d|ang))"
)
_ENERGY_UNIT = re.compile(rf"{_ENERGY}(?: (?:is|are|given|in))*\W*([kmg]?ev)\b")
_SCALED = r"(?:(?:multipl|divid|scal|rescal|shift|offset|displac)\w+(?: \w+){0,2} (?:by|with)"
_SCALED += r"|\btimes|\bfactor(?: of)?)(?: an?)?(?: factors?)?(?: of)?\W{0,3}"
_POWER = re.compile(
    rf"(?:{_SCALED}|\bunits?\W+(?:of |is |are )?|(?<![\d ]) ?(?:[×*]|\bx) ?){units.POWER_OF_TEN}"
    r"(?! ?(?:%|[kmg]ev|deg|°))|(?<![\d=×x*] )(?<![\d=×x*])(?:10\^?|1e)\W?-\d+\W? ?"
    r"(?:c?m\^?2|m?b\b|barn)|(?:π|\bpi) ?a ?0"
)
_OTHER_FACTOR = re.compile(rf"{_SCALED}\d*\.?\d+(?! ?(?:%|[kmg]ev|deg|°|[\d.]))")
_WAVES = re.compile(
    r"\b([spdfg])[ -]?waves?\b|\bl ?(?:=|from|starts at|>=) ?(\d+)|\b(even|odd) [wl]"
)


@dataclass(frozen=True)
class Heading:
    """An empty role marks a column that is not read. An unknown unit is kept as written."""

    text: str
    role: str = ""
    unit: str | None = None
    frame: str | None = None
    wave: int | None = None
    of: str | None = None  # the role whose error this is, where the heading says so
    named: bool = False  # whether the user gave it
    factor: float | None = None  # of the unit, as in (10^-16 cm^2)
    doubtful: bool = False  # whether such files are known to misname this unit, so --unit decides


def understand(text: str) -> Heading:
    """Read a heading such as `l`, `δ₁ (deg)`, `Re S`, `theta_cm_deg` or `dXS(b/steradian)`."""
    text = " ".join(text.split())
    if len(text) > 100:
        return Heading(text[:100])
    if scaled := _with_factor(text):
        return scaled
    heading = _understand(text)
    if heading.role:
        return heading
    # A known name before something unknown, as in "delta (gon)": that must be its unit.
    parts = re.fullmatch(r"(.+?) ?(?:[(\[]| in | / )(.+?)[)\]]?", text)
    if parts and (name := _understand(parts[1])).role:
        return replace(name, text=text, unit=parts[2], frame=heading.frame)
    return heading


def _with_factor(text: str) -> Heading | None:
    """A number belongs to the unit only if it stands just before it."""
    for start in re.finditer(r"[(\[]|(?: in |/ ?|, )", text):
        unit = re.sub(r"^(?:in )?(?:units? of )?|[)\]]$", "", text[start.end() :].strip())
        if scaled := units.scaled_unit(unit):
            name = _understand(f"{text[: start.start()]} ({scaled[1]})")
            return replace(name, text=text, factor=scaled[0])
    return None


def has_unread_factor(heading: Heading) -> bool:
    """As in "sigma x 100", which does not say whether that is the column or its unit."""
    text = units.plain(heading.text)
    return heading.factor is None and bool(_ANY_FACTOR.search(text))


def _understand(text: str) -> Heading:
    unit, words = units.take_unit(units.plain(text.replace("\\", " ")))
    words = _GLUED_FRAME.sub(r"\1\3 \2\4", words.translate(_GREEK).replace("+/-", " error "))
    words = _SUBSCRIPT_L.sub(r"\1 lab", words)
    words = re.sub(r"i ?t ?11\b", "itvector", words)
    frame = next((frame for frame, pattern in FRAMES.items() if pattern.search(words)), None)
    if frame:
        words = FRAMES[frame].sub(" ", words)
    elif _ANGLE_OF_EXFOR.match(text):
        frame = "lab"
    wave = None
    if found := _NAMED_WAVE.search(words):
        wave, words = "spdfg".index(found[1]), _NAMED_WAVE.sub(" ", words, count=1)
    elif found := _WAVE.search(words):
        wave = int(found[1]) if found[1] else "spdfg".index(found[2])
        words = _WAVE.sub(" ", words, count=1)
    letters = re.sub(r"[\W_]", "", _FILLERS.sub(" ", words))
    role = next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, letters)), "")
    if wave is not None and role not in ("delta", "delta_im", "s_re", "s_im", "error", "sigma"):
        role, wave = "", None
    if role == "error":
        relative = re.search(r"rel(?!i)|frac", letters) and not unit
        return Heading(text, role, units.FRACTION if relative else unit, frame, wave, _of(letters))
    is_excitation = role == "energy" and "*" in words
    if is_excitation or (letters in ("t", "p") and not (frame or unit)):
        role = ""
    if role in ("ratio", "mott"):
        role, unit = "cross_section", units.RATIO if role == "ratio" else units.MOTT
    if letters.startswith("itvector") and role:
        unit = units.IT11
    if words.strip() == "elastic":
        role = "elastic"
    return Heading(text, role, unit, frame, wave)


def _of(letters: str) -> str | None:
    """What an error's heading says that it belongs to, as in `dAy` or `xs_err`."""
    for role, name in (("analyzing_power", _AY), ("cross_section", rf"(?:{_SIGMA}|ratio)")):
        if re.fullmatch(rf"(?:d|delta)?{name}.*|.*{name}", letters):
            return role
    return None


def words_of_another_frame(remarks: str) -> str | None:
    """Words that put angles or cross sections elsewhere than in the centre of mass."""
    is_in_centre = re.search(_CM, units.plain(remarks))
    for line in remarks.splitlines():
        text = _OF_AN_ENERGY.sub(" ", _CONVERTED.sub(" ", units.plain(_INSTITUTE.sub(" ", line))))
        for clause in re.split(r";|, ", text):
            if re.search(_LAB, clause) and (not is_in_centre or _OF_THE_DATA.search(clause)):
                return _quoted(line)
        if _NOT_CONVERTED.search(text) or (not is_in_centre and _OTHER_FRAME.search(text)):
            return _quoted(line)
    return None


def words_of_energies(remarks: str, unit: str, *, has_frame: bool, has_unit: bool) -> str | None:
    """Words that put a column of energies in the centre of mass, or in another than `unit`."""
    for line in remarks.splitlines():
        text = units.plain(line)
        other = (found := _ENERGY_UNIT.search(text)) and found[1] != unit.lower()
        if (other and not has_unit) or (_ENERGY_FRAME.search(text) and not has_frame):
            return _quoted(line)
    return None


def words_of_a_power_of_ten(remarks: str) -> str | None:
    return _first_line(_POWER, remarks)


def words_of_a_factor(remarks: str) -> str | None:
    return _first_line(_OTHER_FACTOR, remarks) or words_of_a_power_of_ten(remarks)


def words_of_recoils(remarks: str) -> str | None:
    return _first_line(re.compile(r"recoil.{0,20}angle|angle.{0,30}recoil"), remarks)


def lowest_wave(remarks: str) -> int | None:
    """The lowest l that is named. Waves that skip, as the even ones do, count as starting late."""
    found = _WAVES.findall(units.plain(remarks))
    if any(parity for *_, parity in found):
        return 1
    return min((int(l[:9]) if l else "spdfg".index(name) for name, l, _ in found), default=None)


def _first_line(pattern: re.Pattern[str], remarks: str) -> str | None:
    return next((_quoted(x) for x in remarks.splitlines() if pattern.search(units.plain(x))), None)


def _quoted(line: str) -> str:
    return f'"{one_line(line, 80)}"'

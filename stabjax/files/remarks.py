"""What the titles and comments of a table say of its frame, its scale and its waves.

Free text can raise a doubt, but never settles one. Each function gives the words, to be quoted.
"""

import re

from stabjax.files import units
from stabjax.files.headings import FRAMES
from stabjax.files.text import one_line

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


def of_another_frame(remarks: str) -> str | None:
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


def of_energies(remarks: str, unit: str, *, has_frame: bool, has_unit: bool) -> str | None:
    """Words that put a column of energies in the centre of mass, or in another than `unit`."""
    for line in remarks.splitlines():
        text = units.plain(line)
        other = (found := _ENERGY_UNIT.search(text)) and found[1] != unit.lower()
        if (other and not has_unit) or (_ENERGY_FRAME.search(text) and not has_frame):
            return _quoted(line)
    return None


def of_a_power_of_ten(remarks: str) -> str | None:
    return _first_line(_POWER, remarks)


def of_a_factor(remarks: str) -> str | None:
    return _first_line(_OTHER_FACTOR, remarks) or of_a_power_of_ten(remarks)


def of_recoils(remarks: str) -> str | None:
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

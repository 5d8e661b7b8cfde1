"""The error of each point, from EXFOR's error columns and what ERR-ANALYS says of them.

ERR-T is the total, and no less than any part, unless it is said to be the scale's. Without it the
parts are added in quadrature, but not a part that is a normalisation, and not twice one that
another part already holds. The partial errors ERR-n count only where the points have no other.
"""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from stabjax.files.exfor.x4 import Measurement, X4Field, first_given
from stabjax.files.text import extremes, one_line

_TOTAL, _STATISTICAL, _SYSTEMATIC, _DIGITISING = "ERR-T", "ERR-S", "ERR-SYS", "ERR-DIG"
_ROUNDING = 0.05  # of an error that is given with two digits
_PART = re.compile(r"DATA-ERR\d*|ERR-[TS]|ERR-DIG")
_NUMBERED = re.compile(r"ERR-\d+")
_REPORTED = re.compile(r"[+-]?(?:ERR-.*|DATA-ERR.*|MONIT.*ERR|(?:ANG|COS)-ERR.*)")
_CODED = re.compile(r"^\(([A-Z+-][A-Z\d+-]*)(?:,[^)]*)?\)", re.M)

_NORMALISATION = re.compile(r"normali[sz]ation|\bscal(?:e|ing)\b")
_COMMON_TO_ALL = re.compile(r"absolute|systematic|target thickness")
_OF_EACH_POINT = re.compile(r"statisti|relative|random|point|total|each")
_STATISTICS = re.compile(r"statisti|counting")
_INDEPENDENT = re.compile(r"statisti|counting|random|point.to.point|^(?!.*normali).*relative")
_SCALE_IN_WORDS = re.compile(
    r"normali[sz]ation (?:uncertaint|error)[^.;\d]{0,30}(\d\d?(?:\.\d*)?|\.\d+) ?(?:%|per ?cent)",
    re.I,
)
_INCLUDES = re.compile(r"includ|contain|compris|consist|combin|quadrat|sum of|part of|holds")
_DENIAL = re.compile(r"\b(?:not?|apart|besides?|without|negligible|other than|in addition)\b|exclu")


class PointErrors(NamedTuple):
    values: np.ndarray | None  # NaN where a point has none
    least: np.ndarray | None  # the digitising error, which a point without another still has
    normalization: float | None
    headings: list[str]
    notes: list[str]
    systematic: float | None  # a share of all values, which is in none of the above


def errors(
    found: Measurement, values: np.ndarray, sizes: dict[str, float], role: str
) -> PointErrors:
    """`sizes` takes each unit that suits the `values` to theirs."""
    stated = _parts(found, values, sizes)
    parts = {name: part for name, part in stated.items() if _PART.fullmatch(name)}
    texts, normalization, least = _descriptions(found), None, None
    notes: list[str] = []
    total: np.ndarray | None
    numbered = _numbered_of_points(found, stated, values, texts)
    used = parts | numbered
    is_angular = role in ("cross_section", "analyzing_power")
    if is_angular:
        normalization = _take_normalization(used, values, texts, notes)
    if used.keys() - numbered.keys() - {_DIGITISING}:
        used = {name: part for name, part in used.items() if name not in numbered}
    if _TOTAL in used:
        used = {_TOTAL: parts[_TOTAL]}
        # Where the total is blank, a column of statistical errors is better than a guess.
        columns = {field.heading.lstrip("+-") for field in found.subentry.data}
        rest = {name: part for name, part in parts.items() if name != _TOTAL}
        total = parts[_TOTAL]
        if np.isnan(total).any() and (rest.keys() - {_DIGITISING}) & columns:
            used |= rest
            total = first_given([total, _combined(rest, texts, notes)])
        for name, part in rest.items():
            if name != _DIGITISING and (part > (1 + _ROUNDING) * total).any():
                used[name], total = part, np.where(part > total, part, total)
                notes.append(f"{name} is taken where it is larger than {_TOTAL}")
    else:
        total = _combined(used, texts, notes) if used else None
        least = parts.get(_DIGITISING)
        if list(used) == [_DIGITISING]:
            notes.append("note: the only error is that of reading the points off a figure")

    if others := _not_added(found, used.keys() if _TOTAL in used else parts | used):
        notes.append("systematic and other errors, not added: " + ", ".join(others))
    if analysis := one_line(found.text("ERR-ANALYS")):
        notes.append(f'ERR-ANALYS: "{analysis}"')
    common = {name: part for name, part in stated.items() if name not in used}
    systematic = _systematic(common, values, texts)
    if not (systematic or is_angular) and (said := _SCALE_IN_WORDS.findall(analysis)):
        systematic = float(said[-1]) / 100 or None  # a subentry overrules its entry
    return PointErrors(total, least, normalization, list(used), notes, systematic)


def _parts(
    found: Measurement, values: np.ndarray, sizes: dict[str, float]
) -> dict[str, np.ndarray]:
    """Each kind of error in the unit of the values, with upper and lower ones averaged."""
    sides: dict[str, dict[str, list[np.ndarray]]] = {}
    for field in found.fields:
        name = field.heading.lstrip("+-")
        size = sizes.get(field.unit, abs(values) / 100 if field.unit == "PER-CENT" else None)
        if name.startswith(("ERR-", "DATA-ERR")) and size is not None:
            part = abs(found.values(field)) * size
            sign = field.heading.removesuffix(name)
            sides.setdefault(name, {}).setdefault(sign, []).append(np.where(part > 0, part, np.nan))
    parts = {}
    for name, signed in sides.items():
        merged = {sign: first_given(columns) for sign, columns in signed.items()}
        choices = [merged[sign] for sign in ("", "+", "-") if sign in merged]
        if "+" in merged and "-" in merged:
            choices.insert("" in merged, (merged["+"] + merged["-"]) / 2)
        if not np.isnan(part := first_given(choices))[~np.isnan(values)].all():
            parts[name] = part
    return parts


def _descriptions(found: Measurement) -> dict[str, list[str]]:
    """The sentences that ERR-ANALYS has for each heading. A subentry overrules its entry."""
    _, *pieces = _CODED.split(found.text("ERR-ANALYS"))
    return {
        name.lstrip("+-"): re.split(r"(?<=\w\w)\.\s+(?=[a-z])", " ".join(text.lower().split()))
        for name, text in zip(pieces[::2], pieces[1::2], strict=True)
    }


def _affirmed(sentence: str) -> str:
    """What a sentence says before it turns to what is not included."""
    denial = _DENIAL.search(sentence)
    if denial and re.match(
        r"negligible|not? (?:\w+ )?(?:included|taken)\W*$", sentence[denial.start() :]
    ):
        return re.split(r",[^,]*$|^[^,]*$", sentence[: denial.start()])[0]
    return sentence[: denial.start()] if denial else sentence


def _shares(part: np.ndarray, values: np.ndarray) -> np.ndarray:
    """An error as a fraction of the value, for the points that have both."""
    known = (abs(values) > 0) & (part > 0)
    return part[known] / abs(values[known])


def _numbered_of_points(
    found: Measurement,
    stated: dict[str, np.ndarray],
    values: np.ndarray,
    texts: dict[str, list[str]],
) -> dict[str, np.ndarray]:
    """Each ERR-n that is said to be the points' own, or is a column and not the scale's."""
    columns = {field.heading.lstrip("+-") for field in found.subentry.data}
    numbered = {}
    for name in filter(_NUMBERED.fullmatch, stated):
        words, share = _affirmed(texts.get(name, [""])[0]), _shares(stated[name], values)
        is_even = not share.size or np.ptp(share) < np.median(share) / 2
        is_common = _NORMALISATION.search(words) or (_COMMON_TO_ALL.search(words) and is_even)
        if _INDEPENDENT.search(words) or (name in columns and not is_common):
            numbered[name] = stated[name]
    return numbered


def _take_normalization(
    parts: dict[str, np.ndarray], values: np.ndarray, texts: dict[str, list[str]], notes: list[str]
) -> float | None:
    """Remove the parts that move all points alike, and give their share of the values."""
    shares = {}
    own = parts.keys() - {_TOTAL, _DIGITISING}
    for name, part in parts.items():
        if _TOTAL in parts and (name != _TOTAL or not own):
            continue
        words = _affirmed(texts.get(name, [""])[0])
        share = part[abs(values) > 0] / abs(values[abs(values) > 0])
        if (
            not name.startswith(("DATA-ERR", _TOTAL))
            or _OF_EACH_POINT.search(words)
            or not share.size
        ):
            continue
        # "Absolute error" may also mean one that is not in per cent, which varies with the point.
        spread = np.ptp(share) / np.median(share)
        if (_NORMALISATION.search(words) and spread < 0.5) or (
            _COMMON_TO_ALL.search(words) and spread < 1e-6
        ):
            shares[name] = float(np.median(share))
    if not shares:
        return None
    names = " and ".join(f"{name} = {100 * share:.3g}%" for name, share in shares.items())
    total = float(np.sqrt(sum(share**2 for share in shares.values())))
    if not parts.keys() - shares.keys() - {_DIGITISING} or total >= 1:
        notes.append(f"note: {names} is common to all points, but they have no other error")
        return None
    for name in shares:
        del parts[name]
    notes.append(f"{names} is a normalisation by ERR-ANALYS, and no part of each point's error")
    return total


def _systematic(
    parts: dict[str, np.ndarray], values: np.ndarray, texts: dict[str, list[str]]
) -> float | None:
    """ERR-SYS, or else the partial errors that ERR-ANALYS calls a normalisation."""
    shares = {}
    for name, part in parts.items():
        words, share = _affirmed(texts.get(name, [""])[0]), _shares(part, values)
        is_scale = _NUMBERED.fullmatch(name) and _NORMALISATION.search(words)
        if (name == _SYSTEMATIC or is_scale) and share.size:
            shares[name] = round(float(np.median(share)), 12)
    total = shares.get(_SYSTEMATIC) or float(np.linalg.norm(list(shares.values())))
    return total if 0 < total < 1 else None


def _holds(name: str, other: str, texts: dict[str, list[str]]) -> bool:
    """Whether ERR-ANALYS says that the error `name` includes the `other`."""
    first, *later = map(_affirmed, texts.get(name, [""]))
    said = " ".join([first, *(sentence for sentence in later if _INCLUDES.search(sentence))])
    if re.search(rf"\b{other.lower()}\b", said) and _INCLUDES.search(said):
        return True
    if other == _DIGITISING:
        return "digiti" in said and bool(_INCLUDES.search(said))
    is_statistical = other == _STATISTICAL or _STATISTICS.search(
        _affirmed(texts.get(other, [""])[0])
    )
    is_total = re.match(r"\W*(?:the |estimated )*(?:total|overall|combined) (?!syst|norm)", first)
    return bool(is_total or (is_statistical and _STATISTICS.search(said)))


def _combined(
    parts: dict[str, np.ndarray], texts: dict[str, list[str]], notes: list[str]
) -> np.ndarray:
    """The sum in quadrature. NaN where a point has nothing but the error of digitising."""
    groups = {name: np.nan_to_num(part) for name, part in parts.items()}
    for name in parts:
        for other in parts:
            if name != other and {name, other} <= groups.keys() and _holds(name, other, texts):
                notes.append(f"{name} holds {other} by ERR-ANALYS, so the larger is taken")
                groups[name] = np.maximum(groups[name], groups.pop(other))
    total = np.sqrt(sum(part**2 for part in groups.values()))
    real = [part for name, part in parts.items() if name != _DIGITISING] or list(parts.values())
    return np.where(np.isnan(real).all(axis=0), np.nan, total)


def _not_added(found: Measurement, taken: Collection[str]) -> list[str]:
    return [
        _describe(found, field)
        for field in found.fields
        if _REPORTED.fullmatch(field.heading) and field.heading.lstrip("+-") not in taken
    ]


def _describe(found: Measurement, field: X4Field) -> str:
    names = {"PER-CENT": "%", "NO-DIM": "", "ADEG": " degrees"}
    unit = names.get(field.unit, f" {field.unit.lower()}")
    return f"{field.heading} = {extremes(found.values(field))}{unit}"

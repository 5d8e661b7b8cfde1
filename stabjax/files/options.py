"""The arguments of `read`, checked. Each takes the text of its flag as well as a Python value."""

import os
import re
from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple, Self, get_args, get_origin

import numpy as np

from stabjax.base.checks import InputError, finite, positive
from stabjax.files import units
from stabjax.files.choices import EnergyRange, names, observables_named
from stabjax.files.text import to_number
from stabjax.scattering.collision import Collision

# Enough for an energy that is typed with three or four digits.
TOLERANCE = 1e-3


class Level(NamedTuple):
    """An error to add: a fraction of each value, and an amount in the unit of the file."""

    relative: float
    absolute: float


class Levels(NamedTuple):
    """The errors to add to all data, and to analysing powers if they have their own."""

    general: Level | None = None
    analyzing_power: Level | None = None


# Each parser takes the name of a flag, for its messages, and the value that was given.


def numbers(flag: str, value: object) -> tuple[float, ...]:
    if isinstance(value, str):
        parsed = [to_number(part.strip()) for part in value.split(",")]
        if None in parsed:
            raise InputError(f"{flag} takes numbers, not {value!r:.60}.")
        value = parsed
    return tuple(np.ravel(finite(flag, value)).tolist())


def _number(flag: str, value: object) -> float:
    parsed = numbers(flag, value)
    if len(parsed) != 1:
        raise InputError(f"{flag} takes one number, not {value!r:.60}.")
    return parsed[0]


def _wave_number(flag: str, value: object) -> float:
    return float(positive(flag, _number(flag, value)))


def _energies(flag: str, value: object) -> tuple[float, ...] | EnergyRange | Literal["all"]:
    if isinstance(value, str) and value.strip().lower() == "all":
        return "all"
    if isinstance(value, str) and re.search(r":|\d *(?:-|\.\.) *\d", value):  # 10-200 gets the cure
        return EnergyRange.of(flag, value)
    parsed = tuple(positive(flag, numbers(flag, value)).tolist())
    if not parsed:
        raise InputError(f"{flag} takes one energy, several, a range such as 10:200, or all.")
    return parsed


def _switch(flag: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{flag.lstrip('-')} must be True or False, not {value!r:.60}.")
    return bool(value)


def _text(flag: str, value: object) -> str:
    return str(value).strip()


def _unit(flag: str, value: object) -> str:
    given = _text(flag, value).lower()
    scaled = units.scaled_unit(given)
    parsed = scaled[1] if scaled else units.unit_or_ratio(given)
    if parsed is None or parsed not in (*units.MILLIBARNS, units.RATIO, units.ARBITRARY):
        known = ", ".join(units.MILLIBARNS)
        raise InputError(
            f"{flag} is {value!r:.60}; give one of {known}, arbitrary, or ratio (to Rutherford)."
        )
    return parsed


def _frame(flag: str, value: object) -> str:
    parsed = _text(flag, value).lower()
    if parsed not in ("cm", "lab"):
        raise InputError(f"{flag} must be cm or lab, not {value!r:.60}.")
    return parsed


def _level(flag: str, value: object) -> Level:
    parts = re.fullmatch(r"(?:([^%]+)%\+?)?([^%]*)", _text(flag, value).replace(" ", ""))
    percent, absolute = (to_number(part or "0") for part in parts.groups()) if parts else (0, 0)
    if percent is None or absolute is None or min(percent, absolute) < 0 or not percent + absolute:
        raise InputError(
            f"{flag} is {value!r:.60}; give a positive percentage (10%), an amount in the unit "
            "of the file (0.02), or both (10%+0.02)."
        )
    return Level(percent / 100, absolute)


def _fraction(flag: str, value: object) -> float:
    given = _text(flag, value)
    parsed = (to_number(given.removesuffix("%").strip()) or 0.0) / (100 if "%" in given else 1)
    if not 0 < parsed < 1:
        raise InputError(f"{flag} is {value!r:.60}; give a fraction below 1, as 5% or 0.05.")
    return parsed


def _levels(flag: str, value: object) -> Levels:
    parts = re.fullmatch(r"(.*?)[,; ]*(?:a_?y *[=:](.*))?", _text(flag, value), re.I | re.S)
    general, own = parts.groups() if parts else (value, None)
    if own is None:
        return Levels(_level(flag, general))
    return Levels(_level(flag, general) if general else None, _level(flag, own))


def _subentries(flag: str, value: object) -> tuple[str, ...]:
    parts = value if isinstance(value, list | tuple) else str(value).split(",")
    labels = tuple(dict.fromkeys(_text(flag, part) for part in parts))
    if not labels or not all(labels):
        raise InputError(f"{flag} takes a number such as 002, several, or all, not {value!r:.60}.")
    return labels


def _width(flag: str, value: object) -> float:
    parsed = 0.0 if str(value).strip().lower() == "none" else _number(flag, value)
    if parsed < 0:
        raise InputError(f"{flag} is {value!r:.60}; give a full width in degrees, or none.")
    return parsed


def _name_or_switch(flag: str, value: object) -> str | bool:
    return value if isinstance(value, bool) else _text(flag, value)


def _switch_or_auto(flag: str, value: object) -> bool | Literal["auto"]:
    return "auto" if isinstance(value, str) and value == "auto" else _switch(flag, value)


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `read`, each with its parser, and settings that only the readers use."""

    k: Annotated[float | None, _wave_number] = None
    projectile: Annotated[str | None, _text] = None
    target: Annotated[str | None, _text] = None
    energy: Annotated[tuple[float, ...] | EnergyRange | Literal["all"] | None, _energies] = None
    thin: Annotated[float | None, _fraction] = None
    masses: Annotated[tuple[float, ...] | None, numbers] = None
    columns: Annotated[tuple[str, ...] | None, names] = None
    degrees: Annotated[bool | None, _switch] = None
    unit: Annotated[str | None, _unit] = None
    unit_factor: float | None = None  # as in "1e-16 cm^2/sr"
    frame: Annotated[str | None, _frame] = None
    subentry: Annotated[tuple[str, ...] | None, _subentries] = None
    min_angle: Annotated[float | None, _number] = None
    max_angle: Annotated[float | None, _number] = None
    add_error: Annotated[Levels, _levels] = Levels()  # noqa: RUF009 (a tuple is immutable)
    normalization_error: Annotated[float | None, _fraction] = None
    observables: Annotated[tuple[str, ...] | None, observables_named] = None
    companions: Annotated[bool, _switch] = False
    relativistic: Annotated[bool | Literal["auto"], _switch_or_auto] = False
    identical: Annotated[bool | None, _switch] = None
    spin: Annotated[float | None, _number] = None
    resolution: Annotated[float | None, _width] = None  # in place of the file's; 0 for none
    # True names the experiment after the entry or the file.
    experiment: Annotated[str | bool, _name_or_switch] = False
    fewest_points: int = 0  # at an energy; those with fewer are passed over in silence
    fit_only: bool = False  # whether to leave out data that the solver cannot predict
    energy_tolerance: float = TOLERANCE
    apart: bool = False  # whether each energy will be fitted on its own

    @classmethod
    def of(cls, **arguments: Any) -> "ReadOptions":
        parsed = {}
        for name, value in arguments.items():
            if get_origin(hint := cls.__annotations__.get(name)) is not Annotated:
                raise TypeError(f"{name!r} is not an argument of read.")
            if value is not None:
                _, parse = get_args(hint)
                parsed[name] = parse("--" + name.replace("_", "-"), value)
        if scaled := units.scaled_unit(str(arguments.get("unit"))):
            parsed["unit_factor"] = scaled[0]
        return cls(**parsed)

    def collision(self, projectile: str, target: str, energy: float) -> Collision:
        return Collision(
            projectile,
            target,
            energy,
            self.masses,  # type: ignore[arg-type]
            relativistic=self.relativistic is True,
            identical=self.identical,
            spin=self.spin,
        )

    def of_cross_sections(self) -> list[str]:
        """The flags in use that mean nothing for phase shifts."""
        names = ("unit", "frame", "min_angle", "max_angle", "normalization_error", "resolution")
        return ["--" + name.replace("_", "-") for name in names if getattr(self, name) is not None]


# FILE:SUBENTRY@ENERGY gives the path and two of those arguments in one word.

# A colon after an @ is a range's only if the @ is not part of the file's name.
_PICKS = [rf"(?s)(.+?)(?::([^:@/\\]+))?(?:@([^{colon}@/\\]+))?" for colon in (":", "")]


class Pick(NamedTuple):
    path: Any  # as it was given, for the reader to check
    subentry: str | None = None
    energy: str | None = None

    @classmethod
    def of(cls, name: str | os.PathLike[str]) -> Self:
        """A file that really has such a name is taken as it is."""
        if not isinstance(name, str | os.PathLike) or os.path.lexists(name):
            return cls(name)
        matches = (re.fullmatch(pattern, os.fspath(name)) for pattern in _PICKS)
        return next((cls(*m.groups()) for m in matches if m and os.path.lexists(m[1])), cls(name))

    @property
    def choices(self) -> dict[str, str]:
        """As arguments of `read`, which they replace."""
        named = {"subentry": self.subentry, "energy": self.energy}
        return {name: value for name, value in named.items() if value is not None}

    def __str__(self) -> str:
        marked = zip(":@", self[1:], strict=True)
        return os.fspath(self.path) + "".join(mark + part for mark, part in marked if part)

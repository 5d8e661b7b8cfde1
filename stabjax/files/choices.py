"""Observables and ranges of energy, as `read` and a search take them. This imports no JAX."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stabjax.base.errors import InputError

# In the order in which `read` gives one unasked.
OBSERVABLES = {
    "cross_section": "differential cross sections",
    "phase_shift": "phase shifts or S-matrix elements",
    "analyzing_power": "analysing powers",
    "reaction": "reaction cross sections",
    "total": "total cross sections",
    "elastic": "angle-integrated elastic cross sections",
}

_OTHER_NAMES = {"ay": "analyzing_power", "a_y": "analyzing_power", "s_matrix": "phase_shift"}


def names(flag: str, value: str | Sequence[str | None]) -> tuple[str, ...]:
    parts = value.split(",") if isinstance(value, str) else value
    if not isinstance(parts, Sequence) or not parts:
        raise InputError(f"{flag} takes names such as l,delta,error, not {value!r:.60}.")
    return tuple(str(part or "").strip() for part in parts)


def observables_named(flag: str, value: Any) -> tuple[str, ...]:
    chosen = []
    for name in names(flag, value):
        key = re.sub(r"[ -]", "_", name.lower()).replace("analys", "analyz").removesuffix("s")
        key = _OTHER_NAMES.get(key, key.removesuffix("_cross_section"))
        if key == "all":
            return tuple(OBSERVABLES)
        if key not in OBSERVABLES:
            raise InputError(f"{flag} is {name!r:.60}; give all, or of {', '.join(OBSERVABLES)}.")
        chosen.append(key)
    return tuple(chosen)


@dataclass(frozen=True)
class EnergyRange:
    """Laboratory energies, ends included. It is no tuple, since that is a list of energies."""

    low: float = 0.0
    high: float = math.inf

    @classmethod
    def of(cls, flag: str, value: Any) -> "EnergyRange":
        """From "LOW:HIGH", where an end may be left open, or from one or two numbers."""
        given = value.split(":") if isinstance(value, str) else np.ravel(value).tolist()
        try:
            ends = [float(end or limit) for end, limit in zip(given, (0, math.inf), strict=False)]
        except (TypeError, ValueError):
            ends = []
        if not (0 < len(ends) == len(given) and 0 <= ends[0] <= ends[-1]):
            raise InputError(
                f"{flag} is {value!r:.40}; give one energy, or a range from the lower to the "
                "higher, such as 10:200, with no unit."
            )
        return cls(ends[0], ends[-1])

    def holds(self, energy: float) -> bool:
        # The slack is for the rounding of a converted energy, and of the ends that `str` prints.
        return self.low * (1 - 1e-7) <= energy <= self.high * (1 + 1e-7)

    def __str__(self) -> str:
        return ":".join(dict.fromkeys(f"{end:.8g}" for end in (self.low, self.high)))


def thinned(rising: list[float], share: float) -> list[float]:
    """The lowest energy, and then each that is at least `share` above the last one kept."""
    kept = rising[:1]
    for energy in rising[1:]:
        if EnergyRange(kept[-1] * (1 + share)).holds(energy):
            kept.append(energy)
    return kept

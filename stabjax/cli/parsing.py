"""The text of flags as numbers, ranges and parameters."""

from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any

import click
import numpy as np

from stabjax.base.checks import MAX_ROWS, InputError


class Parsed(click.ParamType):
    """A flag that `parse` reads. If that fails, the message shows `example`."""

    def __init__(self, parse: Callable[[str], Any], name: str, example: str) -> None:
        self.parse, self.name, self.example = parse, name, example

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return self.name

    def convert(
        self, value: object, param: click.Parameter | None, ctx: click.Context | None
    ) -> Any:
        if not isinstance(value, str):
            return value
        try:
            return self.parse(value.replace("−", "-").replace(" ", ""))
        except InputError as error:
            self.fail(str(error), param, ctx)
        except (ValueError, ArithmeticError):
            self.fail(f"{value!r:.60} is not {self.name}; write it as {self.example}.", param, ctx)


def _range(text: str) -> tuple[float, float]:
    low, high = map(float, text.split(":"))
    return low, high


def _complex(text: str) -> float | complex:
    number = complex(text[:-1] + "j" if text.endswith("i") else text)
    return number if number.imag else number.real


def _layer(text: str) -> tuple[float, float | complex, float | complex | None]:
    radius, value, *rest = text.split(":", 2)
    return float(radius), _complex(value), _complex(rest[0]) if rest else None


def _parameters(text: str) -> dict[str, Any]:
    pairs = [part.split("=") for part in text.split(",")]
    parameters = {name: _range(value) if ":" in value else float(value) for name, value in pairs}
    if len(parameters) < len(pairs):
        raise InputError("a parameter is given twice; keep one.")
    return parameters


def _prior(text: str) -> str | dict[str, tuple[float, float]]:
    if text.lower() in ("systematics", "none"):
        return text.lower()
    pairs = [part.split("=") for part in text.replace("±", "+-").replace("+/-", "+-").split(",")]
    normals = {name: _range(value.replace("+-", ":")) for name, value in pairs}
    if len(normals) < len(pairs):
        raise InputError("a value is given twice; keep one.")
    if any("+-" not in value for _, value in pairs):
        raise ValueError(text)
    for name, (mean, width) in normals.items():
        if not (np.isfinite([mean, width]).all() and mean - width < mean + width):
            raise InputError(f"the prior of {name} needs a finite mean and a positive width.")
    return normals


def spell_parameters(parameters: Mapping[str, Any], digits: int = 6) -> str:
    """Numbers and ranges, as `PARAMETERS` reads them."""
    return ",".join(
        f"{name}=" + ":".join(f"{number + 0.0:.{digits}g}" for number in np.ravel(value))
        for name, value in parameters.items()
    )


def _angles(text: str) -> np.ndarray:
    if ":" not in text:
        return np.array([float(part) for part in text.split(",")])
    first, last, step = map(float, text.split(":"))
    if not (step > 0 and 0 <= (last - first) / step < MAX_ROWS):
        raise InputError(f"angles must rise by a positive step, in under {MAX_ROWS:,} steps.")
    return np.round(first + step * np.arange(int((last - first) / step + 1e-9) + 1), 12)


RANGE = Parsed(_range, "LOW:HIGH", "-20:0")
PAIR = Parsed(lambda text: _range(text.replace(",", ":")), "M1,M2", "1,78")
LAYER = Parsed(_layer, "RADIUS:VALUE", "8:-10, 8:-10-2i to absorb, or 8:-10:0.5 with spin-orbit")
PARAMETERS = Parsed(_parameters, "NAME=VALUE,...", "V=20:300,R=4.5,a=0.65")
PRIOR = Parsed(_prior, "systematics|none|NAME=MEAN+-WIDTH,...", "V=50+-4,Jv=370+-20")
ANGLES = Parsed(_angles, "FIRST:LAST:STEP", "10:170:10, or as a list 10,20,45")
SPIN = Parsed(lambda text: float(Fraction(text)), "SPIN", "1/2, 0.5 or 1")
COUNT = Parsed(lambda text: text if text == "auto" else int(text), "N|auto", "3 or auto")
SHARE = Parsed(
    lambda text: float(text.removesuffix("%")) / (100 if "%" in text else 1), "SHARE", "5% or 0.05"
)
SEED = click.IntRange(0, 2**63 - 1)

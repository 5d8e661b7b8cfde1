"""The text of flags as numbers, ranges and parameters."""

from collections.abc import Callable
from typing import Any

import click
import numpy as np

from stabjax.base.checks import InputError
from stabjax.base.limits import MAX_ROWS


class Parsed(click.ParamType):
    """A flag that `parse` reads. If that fails, the message shows `example`."""

    def __init__(self, parse: Callable[[str], Any], name: str, example: str) -> None:
        self.parse, self.name, self.example = parse, name, example

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return self.name

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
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


def _layer(text: str) -> tuple[float, float | complex]:
    radius, value = text.split(":")
    number = complex(value[:-1] + "j" if value.endswith("i") else value)
    return float(radius), number if number.imag else number.real


def _parameters(text: str) -> dict[str, Any]:
    pairs = [part.split("=") for part in text.split(",")]
    parameters = {name: _range(value) if ":" in value else float(value) for name, value in pairs}
    if len(parameters) < len(pairs):
        raise InputError("a parameter is given twice; keep one.")
    return parameters


def _angles(text: str) -> np.ndarray:
    if ":" not in text:
        return np.array([float(part) for part in text.split(",")])
    first, last, step = map(float, text.split(":"))
    if not (step > 0 and 0 <= (last - first) / step < MAX_ROWS):
        raise InputError(f"angles must rise by a positive step, in under {MAX_ROWS:,} steps.")
    return np.round(first + step * np.arange(int((last - first) / step + 1e-9) + 1), 12)


RANGE = Parsed(_range, "LOW:HIGH", "-20:0")
PAIR = Parsed(lambda text: _range(text.replace(",", ":")), "M1,M2", "1,78")
LAYER = Parsed(_layer, "RADIUS:VALUE", "8:-10, or 8:-10-2i to absorb")
PARAMETERS = Parsed(_parameters, "NAME=VALUE,...", "V=20:300,R=4.5,a=0.65")
ANGLES = Parsed(_angles, "FIRST:LAST:STEP", "10:170:10, or as a list 10,20,45")
LAYERS = Parsed(lambda text: text if text == "auto" else int(text), "N|auto", "3 or auto")
SHARE = Parsed(
    lambda text: float(text.removesuffix("%")) / (100 if "%" in text else 1), "SHARE", "5% or 0.05"
)
SEED = click.IntRange(0, 2**63 - 1)

"""A place in a JSON document. What is read from it is checked, and a complaint names the place."""

import contextlib
import dataclasses
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NoReturn, TypeVar

import numpy as np

from stabjax.base.checks import InputError
from stabjax.base.functions import unfrozen

T = TypeVar("T")

NOT_FINITE = ("nan", "inf", "-inf")
_LARGEST_COUNT = 2**63 - 1


class DamageError(InputError):
    """A document is not what `save` writes."""


class Node:
    def __init__(self, value: Any, place: str = "") -> None:
        self.value, self.place = value, place

    def refuse(self, complaint: str) -> NoReturn:
        raise DamageError(f"{self.place or 'it'} {complaint}")

    def require(self, holds: Any, complaint: str) -> None:
        if not np.all(holds):
            self.refuse(complaint)

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        """For code that builds an object from this node, and knows nothing of files."""
        try:
            with np.errstate(all="ignore"):
                yield
        except DamageError:
            raise
        except KeyError as error:
            self.refuse(f"lacks {error!s:.60}")
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            self.refuse(f"cannot be used: {' '.join(str(error).split()).rstrip('.'):.200}")

    def _expect(self, kinds: Any, description: str) -> Any:
        if type(self.value) not in kinds:
            self.refuse(f"must be {description}, not {self.value!r:.40}")
        return self.value

    # Containers.

    def __getitem__(self, key: str) -> "Node":
        self.require(key in self._expect([dict], "an object"), f"lacks {key!r}")
        step = key if key.isidentifier() else f"{key!r:.40}"
        return Node(self.value[key], f"{self.place}.{step}".lstrip("."))

    def items(self, names: Sequence[str] | None = None) -> dict[str, "Node"]:
        """An object's members. With `names` it must have just those, and they give the order."""
        keys = list(self._expect([dict], "an object"))
        for key in keys:
            self.require(names is None or key in names, f"must not have {key!r:.40}")
        return {key: self[key] for key in (keys if names is None else names)}

    def rows(self, count: int | None = None) -> list["Node"]:
        values = self._expect([list], "a list")
        self.require(count in (None, len(values)), f"must have {count} entries, not {len(values)}")
        return [Node(value, f"{self.place}[{n}]") for n, value in enumerate(values)]

    def fill(self, defaults: dict[str, Any]) -> None:
        """Add the members that an earlier format lacked."""
        self.value.update({key: defaults[key] for key in defaults.keys() - self.items().keys()})

    def optional(self, read: Callable[..., T], *arguments: Any) -> T | None:
        return None if self.value is None else read(self, *arguments)

    # Plain values.

    def text(self) -> str:
        return self._expect([str], "text")

    def texts(self) -> tuple[str, ...]:
        return tuple(row.text() for row in self.rows())

    def choice(self, options: Any) -> str:
        self.require(
            self.text() in options, f"must be one of {', '.join(options)}, not {self.value!r:.40}"
        )
        return self.value

    def flag(self) -> bool:
        return self._expect([bool], "true or false")

    def count(self, least: int = 0, most: int = _LARGEST_COUNT) -> int:
        number = self._expect([int], "a whole number")
        self.require(least <= number <= most, f"must be from {least} to {most}")
        return number

    def real(self) -> float:
        """Any number, even one that is not finite."""
        if self.value not in NOT_FINITE:
            self._expect([int, float], "a number")
        with self.blamed():
            return float(self.value)

    def number(self) -> float:
        self.require(math.isfinite(self.real()), "must be finite")
        return self.real()

    def size(self) -> float:
        """A number that is not negative. It is null where it is unknown, and then infinite."""
        size = math.inf if self.value is None else self.real()
        self.require(size >= 0, "must not be negative")
        return size

    # Arrays.

    def array(self, *shape: int | None, finite: bool = True) -> np.ndarray:
        """Real numbers. An axis of None may have any length."""
        self._expect([list], "a list of numbers")
        try:
            cells = np.array(self.value, object)
            plain = all(type(x) in (int, float) or x in NOT_FINITE for x in cells.ravel())
            array = cells.astype(float) if plain else None
        except (ValueError, OverflowError):
            array = None
        if array is None:
            self.refuse("must hold only numbers, in rows of one length")
        fits = all(want in (None, has) for want, has in zip(shape, array.shape, strict=False))
        wanted = " by ".join("some" if size is None else str(size) for size in shape)
        self.require(array.ndim == len(shape) and fits, f"must hold {wanted} numbers")
        self.require(not finite or np.isfinite(array), "must be finite")
        return array

    def vector(self, length: int | None = None) -> np.ndarray:
        """Any numbers: real ones, or complex ones as [re, im]."""
        if type(self.value) is list and self.value and type(self.value[0]) is list:
            return self.array(length, 2, finite=False).view(complex)[:, 0]
        return self.array(length, finite=False)


# Numbers and functions in strict JSON.

Document = dict[str, Any]


def write_array(array: Any) -> Any:
    """Complex numbers become [re, im], and those that are not finite "nan", "inf" or "-inf"."""
    if array is None:
        return None
    array = np.asarray(array)
    if np.iscomplexobj(array):
        array = np.stack([array.real, array.imag], axis=-1)
    if np.isfinite(array).all():
        return array.tolist()
    return np.where(np.isfinite(array), array.astype(object), array.astype(str)).tolist()


def write_size(value: float) -> float | None:
    """An uncertainty, index or misfit, which is null where it is unknown."""
    return float(value) if np.isfinite(value) else None


def name_of(function: Any) -> str:
    """What stands in a file for a user's code, which is never saved or run from one."""
    function = unfrozen(function)
    if isinstance(function, Absent):
        return function.name
    if dataclasses.is_dataclass(function):
        return re.sub(r" at 0x[0-9a-fA-F]+|\n *", "", repr(function))
    return getattr(function, "__name__", type(function).__name__)


class Absent:
    """A user's function in a loaded result. It equals any function of that name."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise InputError(
            f"a saved result holds only the name of {self.name}; pass the function as "
            f"load(path, functions={{{self.name!r}: ...}})."
        )

    def __eq__(self, other: object) -> bool:
        return name_of(other) == self.name

    def __hash__(self) -> int:
        return hash(self.name)

    def __repr__(self) -> str:
        return f"<{self.name}, not loaded>"


Functions = Mapping[str, Any]


def function_named(name: str, functions: Functions) -> Any:
    if not isinstance(name, str):
        raise InputError(f"a function's name must be text, not {name!r:.40}.")
    return functions[name] if name in functions else Absent(name)

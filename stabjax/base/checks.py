"""Checks and limits at the public boundary. Concrete values are examined, and traced ones pass."""

import importlib
import math
import operator
import warnings
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import PyTree

from stabjax.base.errors import InputError as InputError

# What a user may give for an array: a number, nested lists, or an array of NumPy's or JAX's.
Numbers: TypeAlias = npt.ArrayLike


def require_x64() -> None:
    if not jax.config.read("jax_enable_x64"):
        raise InputError(
            'stabjax needs 64-bit floats; add jax.config.update("jax_enable_x64", True) '
            "before the first JAX call."
        )


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_numbers(name: str, value: object, *, complex_ok: bool = False) -> Any:
    """`value` in double precision: a NumPy array, or a JAX array if it is being traced."""
    if _is_masked(value):
        raise InputError(
            f"{name} has masked entries, which would count as numbers; leave those points out of "
            "every array, as in values[~values.mask]."
        )
    try:
        array = jnp.asarray(value) if _holds_tracer(value) else np.asarray(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers in a rectangular array.") from None
    if array.dtype.kind == "c" and not complex_ok:
        raise InputError(f"{name} must be real, but it is complex.")
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name} must be numbers, not {value!r:.60}.")
    return array.astype(complex if array.dtype.kind == "c" else float)


def _is_masked(value: object) -> bool:
    """NumPy's and Astropy's masked arrays have this attribute, and pandas a method of its name."""
    if isinstance(value, list | tuple):
        return any(_is_masked(item) for item in value if not isinstance(item, float | int))
    mask = getattr(value, "mask", False)
    return isinstance(mask, np.ndarray | np.bool_) and bool(mask.any())


def _holds_tracer(value: object) -> bool:
    return not isinstance(value, np.ndarray | float | int) and is_traced(value)


def require(holds: Any, message: str, culprits: object = None) -> None:
    """Raise unless `holds` everywhere; `{}` in the message takes the first failing culprit."""
    if holds is True or isinstance(holds, jax.core.Tracer) or np.all(holds):
        return
    if culprits is not None:
        message = message.format(np.asarray(culprits)[~np.asarray(holds)].flat[0])
    raise InputError(message)


def finite(name: str, value: object, *, complex_ok: bool = False) -> Any:
    array = as_numbers(name, value, complex_ok=complex_ok)
    if isinstance(array, np.ndarray):
        require(np.isfinite(array), name + " must be finite, but holds {}.", array)
    return array


def positive(name: str, value: object) -> Any:
    array = finite(name, value)
    require(array > 0, name + " must be positive, but holds {:g}.", array)
    return array


def positive_number(name: str, value: object) -> Any:
    """As a float, unless it is traced: an int and a float would compile separately."""
    number = positive(name, value)
    return number if is_traced(number) else constant(name, number)


def constant(name: str, value: object) -> float:
    """One number, which must be known when the program is compiled."""
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    number = finite(name, value)
    if is_traced(number) or number.ndim:
        raise InputError(f"{name} must be one number, and cannot be traced.")
    return float(number)


def whole(name: str, value: Any, lowest: int, highest: int) -> int:
    """A size, which must be known when the program is compiled."""
    try:
        number = operator.index(value)
    except TypeError:
        cure = "; make it a static argument of jit" if is_traced(value) else f", not {value!r}"
        raise InputError(f"{name} must be a whole number{cure}.") from None
    if not lowest <= number <= highest:
        raise InputError(f"{name} must be from {lowest} to {highest:,}, not {number:,}.")
    return number


def interval(name: str, bounds: Any) -> Any:
    """A pair (low, high) with low < high."""
    pair = finite(name, bounds)
    if pair.shape != (2,):
        raise InputError(f"{name} must be a pair (low, high), not {bounds!r}.")
    if isinstance(pair, np.ndarray) and pair[0] >= pair[1]:
        raise InputError(
            f"{name} runs from {pair[0]:g} to {pair[1]:g}; give the lower bound first, "
            "and a larger upper bound."
        )
    return pair


# Sizes past which input is refused before it takes memory. All are far above real use.

MAX_L = 5_000
MAX_LAYERS = 100_000
MAX_LAYER_WAVES = 50_000_000  # layers times partial waves, of one potential
MAX_PHASE = 1e7  # k r, past which rounding spoils a phase
MAX_STRENGTH = 1e120  # |q| r^2
MAX_STEPS = 16_384
MAX_SEARCH_LAYERS = 50
MAX_SAMPLES = 10_000_000
MAX_SAMPLED_NUMBERS = 50_000_000  # samples times parameters, of one round
MAX_MODELLED_POINTS = 5_000  # of one data set under an error model
MAX_STARTS = 10_000
MAX_ROUNDS = 10_000
MAX_FILE_BYTES = 50_000_000
MAX_RESULT_BYTES = 500_000_000
MAX_ROWS = 100_000
MAX_LINES = 1_000_000
MAX_LINE_LENGTH = 100_000
MAX_CELLS = 2_000_000
MAX_FILE_SETS = 10_000  # energies taken from one file


# Libraries that only an extra installs, loaded when they are first needed.


def load_extra(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which of this package's extras brings it."""
    try:
        with warnings.catch_warnings():
            # Notices of a library's next version are for those who call it, not for our users.
            warnings.simplefilter("ignore", FutureWarning)
            warnings.simplefilter("ignore", DeprecationWarning)
            return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}, which could not be imported ({error}); "
            f'install stabjax[{extra}]: in the checkout, pip install ".[{extra}]".'
        ) from error

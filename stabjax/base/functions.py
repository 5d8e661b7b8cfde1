"""A user's function is known by what it traces to, and not by its name or its address.

JAX remembers a compiled program by the identity of the functions in it. It would go on using a
constant that has since changed, and would compile again for a function that was only defined
again. So each call of this package first traces the functions that it was given, which takes a
millisecond or two, and its programs are remembered by a digest of that trace.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import sys
import types
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range)
_CONTAINERS = (tuple, list, dict)
# These hold their rules as Python functions, whose effect shows in the trace of a derivative.
_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call", "custom_lin")


class Foreign(Exception):
    """Something whose behaviour neither this package's source nor a trace fixes."""


class Pinned:
    """A function that equals any other which does the same, as of the moment when it was pinned.

    It is made for one call of this package, and is never kept in a result.
    """

    def __init__(self, function: Callable[..., Any], traces: object) -> None:
        self.__wrapped__, self._traces = function, traces  # kept, so that no address is used again
        self.is_portable = True
        self.digest = hashlib.sha256(repr(self._described(traces)).encode()).hexdigest()

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.__wrapped__(*arguments, **keywords)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pinned) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def _described(self, value: object) -> object:
        """Nested tuples whose repr holds every operation and constant of a trace."""
        if isinstance(value, jax.core.Tracer):  # a caller's, whose value cannot be known
            self.is_portable = False
            return uuid.uuid4().hex
        if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        if hasattr(value, "jaxpr") and hasattr(value, "consts") and value.jaxpr is not value:
            return self._described((value.jaxpr, value.consts))
        if hasattr(value, "eqns"):
            return tuple(self._equations(value))
        if isinstance(value, tuple | list):
            return tuple(map(self._described, value))
        if isinstance(value, dict):
            return self._described(sorted(value.items()))
        if hasattr(value, "__array__") and not isinstance(value, type):
            array = np.asarray(value)
            return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
        text = repr(value)
        if " at 0x" in text:  # as a callback is, which runs afresh at each evaluation
            self.is_portable = False
        return text

    def _equations(self, jaxpr: Any) -> Iterator[object]:
        numbers: dict[int, int] = {}

        def named(variable: Any) -> object:
            if hasattr(variable, "val"):
                return self._described(variable.val), str(variable.aval)
            return numbers.setdefault(id(variable), len(numbers)), str(variable.aval)

        yield tuple(map(named, [*jaxpr.constvars, *jaxpr.invars]))
        yield self._described(getattr(jaxpr, "consts", ()))
        for equation in jaxpr.eqns:
            name, settings = equation.primitive.name, equation.params
            if name in _CUSTOM_RULES:
                settings = {key: x for key, x in settings.items() if hasattr(x, "eqns")}
            yield name, self._described(settings), *map(named, equation.invars + equation.outvars)
        yield tuple(map(named, jaxpr.outvars))


def pin(function: Any, use: Callable[..., PyTree], *examples: PyTree, slopes: bool = True) -> Any:
    """`function`, known by the trace of `use(*examples)`. None and our own stay as they are.

    With `slopes` its derivative counts too, since a custom rule may read what the value does not.
    """
    if isinstance(function, Pinned) or is_fixed(function):
        return function

    # Both are new each time, so that JAX cannot answer from its own memory.
    def value(*arguments: PyTree) -> PyTree:
        return use(*arguments)

    def derivative(*arguments: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(arguments)
        real = {n: leaf for n, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, jnp.inexact)}

        def of_reals(real: dict[int, jax.Array]) -> PyTree:
            return use(
                *jax.tree.unflatten(structure, [real.get(n, leaf) for n, leaf in enumerate(leaves)])
            )

        return jax.jvp(of_reals, (real,), (real,))

    traces = [jax.make_jaxpr(value)(*examples)]
    if slopes and any(rule in str(traces[0]) for rule in _CUSTOM_RULES):
        with contextlib.suppress(TypeError, ValueError, NotImplementedError):  # it may have none
            traces.append(jax.make_jaxpr(derivative)(*examples))
    return Pinned(function, traces)


def digest(value: object) -> str:
    """A name that is the same in any process, and differs for all that could behave otherwise."""
    return hashlib.sha256(repr(_described(value)).encode()).hexdigest()


def _described(value: Any) -> object:
    kind = type(value)
    if kind in _PLAIN or isinstance(value, np.dtype):
        return value
    if kind is Pinned and value.is_portable:
        return "traced", value.digest
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        return kind.__name__, value.dtype, value.shape, value.tobytes()
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _described((value.node_data(), value.children()))
    if isinstance(value, jax.Device):
        return value.platform, value.id
    if isinstance(value, type | types.FunctionType):
        return _name(value)
    if kind in (functools.partial, jax.tree_util.Partial):
        return "partial", _described((value.func, value.args, value.keywords))
    if kind is dict:
        return "dict", *map(_described, value.items())
    if isinstance(value, tuple | list):
        return _name(kind), *map(_described, value)
    if isinstance(value, enum.Enum):
        return _name(kind), value.name
    if dataclasses.is_dataclass(value):
        fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return _name(kind), _described(fields)
    raise Foreign(kind)


def is_fixed(value: object) -> bool:
    """Whether it holds no function of a user's, or only pinned ones."""
    try:
        _described(value)
    except Foreign:
        return False
    return True


def _name(definition: Any) -> str:
    if definition not in (*_PLAIN, *_CONTAINERS) and not _is_ours(definition):
        raise Foreign(definition)
    return f"{definition.__module__}.{definition.__qualname__}"


def _is_ours(definition: object) -> bool:
    """Only what is defined at the top of one of our modules is known by its name."""
    module, name = getattr(definition, "__module__", "") or "", getattr(definition, "__name__", "")
    named = getattr(sys.modules.get(module), name, None)
    is_named = definition is named or definition is getattr(named, "__wrapped__", None)
    return module.partition(".")[0] == "stabjax" and is_named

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


class TracedFunction:
    """A function that equals any other which does the same, as of the moment when it was traced.

    It is made for one call of this package, and is never kept in a result.
    """

    def __init__(self, function: Callable[..., Any], traces: object) -> None:
        self.__wrapped__, self._traces = function, traces  # kept, so that no address is used again
        self.digest = hashlib.sha256(repr(self._described(traces)).encode()).hexdigest()

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.__wrapped__(*arguments, **keywords)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TracedFunction) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def _described(self, value: object) -> object:
        """Nested tuples whose repr holds every operation and constant of a trace."""
        if isinstance(value, jax.core.Tracer):  # a caller's, whose value cannot be known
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
        return repr(value)  # a callback's has its address, so it equals no other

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


def traced_once(
    function: Any, use: Callable[..., PyTree], *examples: PyTree, slopes: bool = True
) -> Any:
    """`function`, known by the trace of `use(*examples)`. None and our own stay as they are.

    With `slopes` its derivative counts too, since a custom rule may read what the value does not.
    """
    if is_fixed(function):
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
    return TracedFunction(function, traces)


def is_fixed(value: Any) -> bool:
    """Whether it holds no function or class of a user's, or only traced ones."""
    if type(value) in _PLAIN or isinstance(
        value, np.ndarray | np.generic | np.dtype | TracedFunction
    ):
        return True
    if isinstance(value, jax.tree_util.PyTreeDef):
        return is_fixed((value.node_data(), value.children()))
    if isinstance(value, type | types.FunctionType):
        return value in (*_PLAIN, *_CONTAINERS) or _is_ours(value)
    if isinstance(value, functools.partial):
        return is_fixed((value.func, value.args, value.keywords))
    if isinstance(value, _CONTAINERS):
        members = value.items() if isinstance(value, dict) else value
    elif dataclasses.is_dataclass(value):
        members = [getattr(value, field.name) for field in dataclasses.fields(value)]
    else:
        return isinstance(value, enum.Enum)
    return is_fixed(type(value)) and all(map(is_fixed, members))


def _is_ours(definition: Any) -> bool:
    """Only what is defined at the top of one of our modules cannot change."""
    module = definition.__module__ or ""
    named = getattr(sys.modules.get(module), definition.__name__, None)
    return module.partition(".")[0] == "stabjax" and definition is named

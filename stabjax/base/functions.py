"""A user's function is known by what it traces to, and not by its name or its address.

JAX remembers a compiled program by the identity of the functions in it. It would go on using a
constant that has since changed, and would compile again for a function that was only defined
again. So each call of this package first traces the functions that it was given, which takes a
millisecond or two, and its programs are remembered by a digest of that trace.

A result must go on describing what was fitted, so it holds each function `Frozen`.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import re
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

    It is made for one call of this package.
    """

    def __init__(self, function: Callable[..., Any], traces: object) -> None:
        self.__wrapped__, self._traces = function, traces  # kept, so that no address is used again
        self.digest = hashlib.sha256(repr(self._described(traces)).encode()).hexdigest()

    @functools.cached_property
    def lasting_digest(self) -> str:
        """Without the addresses of callbacks, so that another process gets the same."""
        text = re.sub(r"0x[0-9a-f]+", "", repr(self._described(self._traces)))
        return hashlib.sha256(text.encode()).hexdigest()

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


class Frozen(TracedFunction):
    """A user's function as it was once, whatever has become of the constants that it reads."""

    def __init__(
        self, function: Callable[..., Any], then: Callable[..., Any], traces: object
    ) -> None:
        super().__init__(function, traces)
        self._then = then

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._then(*arguments, **keywords)

    def __reduce__(self) -> tuple[Any, ...]:
        """A trace cannot be pickled. `inversion.provenance` checks the function that comes back."""
        return unfrozen, (self.__wrapped__,)

    def __repr__(self) -> str:
        return repr(self.__wrapped__)


def unfrozen(value: Any) -> Any:
    return value.__wrapped__ if isinstance(value, Frozen) else value


def recorded(function: Callable[..., PyTree], *examples: PyTree) -> tuple[Callable[..., Any], Any]:
    """A function that repeats what this one does now for real arrays of these shapes; its trace."""
    with jax.enable_x64(True):
        trace, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*examples)
    constants = [np.array(c) if isinstance(c, np.ndarray) else c for c in trace.consts]

    def repeated(*arguments: PyTree) -> PyTree:
        inputs = [jnp.asarray(leaf, float) for leaf in jax.tree.leaves(arguments)]
        outputs = jax.core.eval_jaxpr(trace.jaxpr, constants, *inputs)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return repeated, trace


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


def contents_of(value: Any, depth: int = 8) -> object:
    """For Python that cannot be traced: its code, and the constants that it holds or names."""
    members: Any = ()
    if type(value) in _PLAIN or isinstance(value, np.ndarray | np.generic):
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, types.FunctionType):
        named = [value.__globals__.get(name) for name in value.__code__.co_names]
        held = [cell.cell_contents for cell in value.__closure__ or ()]
        # A list is more likely a log of its calls, which changes, than one of its settings.
        constants = [one for one in named + held if not isinstance(one, list)]
        members = value.__code__, value.__defaults__, value.__kwdefaults__, *constants
    elif isinstance(value, types.CodeType):
        members = value.co_code, value.co_names, value.co_consts
    elif isinstance(value, functools.partial):
        members = value.func, value.args, value.keywords
    elif isinstance(value, _CONTAINERS):
        members = value.items() if isinstance(value, dict) else value
    elif not isinstance(value, type | types.ModuleType):
        members = getattr(value, "__dict__", {}).values()
    name = getattr(value, "__name__", type(value).__name__)
    return name, [contents_of(one, depth - 1) for one in members if depth]


def is_fixed(value: Any) -> bool:
    """Whether it holds no function or class of a user's, or only traced ones."""
    if type(value) in (*_PLAIN, TracedFunction) or isinstance(
        value, np.ndarray | np.generic | np.dtype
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

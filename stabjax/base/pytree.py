"""Frozen dataclasses that JAX can trace, and that compare by value."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable
from functools import cached_property
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from stabjax.base.checks import is_traced
from stabjax.base.functions import unfrozen
from stabjax.base.page import Reported

T = TypeVar("T")
# For annotations. A compiled step takes NumPy's arrays too, and the host keeps those between steps.
Array: TypeAlias = jax.Array | np.ndarray


def static(**options: Any) -> Any:
    """A field that is part of the compiled program: changing it compiles anew."""
    return dataclasses.field(metadata={"static": True}, **options)


def static_if_known(**options: Any) -> Any:
    """A field that is static if it is None, a float or a NumPy array, and else is traced."""
    return dataclasses.field(metadata={"static_if_known": True}, **options)


def assign(instance: object, **fields: Any) -> None:
    """Set fields of a frozen instance, while it is being built."""
    vars(instance).update(fields)


def replace(instance: T, **fields: Any) -> T:
    """A copy with other fields, without the constructor's checks."""
    copy = object.__new__(type(instance))
    vars(copy).update(vars(instance), **fields)
    return copy


def same(first: Any, second: Any) -> bool:
    """Equality by value through dataclasses, containers and arrays; NaN equals NaN."""
    first, second = unfrozen(first), unfrozen(second)
    if dataclasses.is_dataclass(first) != dataclasses.is_dataclass(second):
        # What stands for a user's object in a loaded result says itself what it equals.
        return _says_equal(first, second) or _says_equal(second, first)
    if dataclasses.is_dataclass(first):
        return type(first) is type(second) and all(
            same(getattr(first, field.name), getattr(second, field.name))
            for field in dataclasses.fields(first)
            if field.compare
        )
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(same(first[n], second[n]) for n in first)
    if isinstance(first, tuple | list) and isinstance(second, tuple | list):
        return len(first) == len(second) and all(map(same, first, second))
    numeric = np.ndarray | jax.Array | np.number | float | complex
    if isinstance(first, numeric) and isinstance(second, numeric):
        is_text = any(np.asarray(one).dtype.kind == "U" for one in (first, second))
        return bool(np.array_equal(first, second, equal_nan=not is_text))
    return bool(np.all(first == second))


def _says_equal(one: object, other: object) -> bool:
    """Asks `one` alone. With ==, Python would also ask the other, and so come back to `same`."""
    equals: Callable[..., object] = type(one).__eq__
    return equals is not same and equals(one, other) is True


def choose(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """`where` on two pytrees. The condition is one flag, or has one for each of their rows."""

    def where(first: ArrayLike, second: ArrayLike) -> jax.Array:
        later_axes = range(np.ndim(condition), np.ndim(second))
        return jnp.where(jnp.expand_dims(condition, tuple(later_axes)), first, second)

    return jax.tree.map(where, if_true, if_false)


def take(rows: T, index: Any) -> T:
    """The same rows of every array of a pytree."""
    return jax.tree.map(lambda array: array[index], rows)


def joined(*parts: T) -> T:
    """The rows of several pytrees of one structure, one after another.

    It only moves numbers, so it leaves NumPy's arrays on the host, and nothing is compiled.
    """
    concatenate: Any = jnp.concatenate if is_traced(parts) else np.concatenate
    return jax.tree.map(lambda *arrays: concatenate(arrays), *parts)


def stacked(trees: Iterable[T]) -> T:
    """Pytrees of one structure, as the rows of one."""

    def as_a_row(leaf: Any) -> Any:
        return (leaf if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf))[None]

    return joined(*(jax.tree.map(as_a_row, tree) for tree in trees))


def magnitude(array: Array) -> Array:
    """`abs`, whose result a type checker cannot infer for a union."""
    return array.__abs__()


def signature(tree: PyTree) -> Hashable:
    """The same for arguments that one compiled program can take."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)


@dataclass_transform(
    frozen_default=True, field_specifiers=(static, static_if_known, dataclasses.field)
)
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and a pytree that compares by value.

    JAX rebuilds pytrees around tracers and placeholders, so rebuilding skips the constructor
    and the checks in it.
    """
    own_init = "__init__" in vars(cls)
    plain = not issubclass(cls, Reported)
    record: Any = dataclasses.dataclass(frozen=True, eq=False, init=not own_init, repr=plain)(cls)
    register(record)
    record.__eq__ = same
    record.__hash__ = None
    return record


def register(record: type[T]) -> type[T]:
    """Make a dataclass a pytree, and leave its equality and its hash as they are."""
    fields = dataclasses.fields(record)  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    either = [field.name for field in fields if field.metadata.get("static_if_known")]
    traced = [field.name for field in fields if field.name not in fixed + either]

    def flatten(instance: T) -> tuple[list[Any], tuple[Any, ...]]:
        children = [getattr(instance, name) for name in traced]
        settings = [getattr(instance, name) for name in fixed]
        for name in either:
            value = getattr(instance, name)
            settings.append(_hashable(value))
            children.append(None if settings[-1] else value)
        return children, tuple(settings)

    def unflatten(settings: tuple[Any, ...], children: Iterable[Any]) -> T:
        instance, values = object.__new__(record), dict(zip(traced + either, children, strict=True))
        for name, known in zip(either, settings[len(fixed) :], strict=True):
            if known:
                values[name] = np.ndarray(*known).copy() if known[1:] else known[0]
        assign(instance, **dict(zip(fixed, settings, strict=False)), **values)
        return instance

    jax.tree_util.register_pytree_node(record, flatten, unflatten)
    return record


def _hashable(value: object) -> tuple[Any, ...]:
    """Empty for a value that is to be traced."""
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, value.tobytes()
    return (value,) if value is None or isinstance(value, float) else ()


@pytree
class Static:
    """A hashable argument that is part of the compiled program."""

    value: Any = static()


# Records that compare by value, and fields of them that are computed when first read.


class Record:
    """A dataclass that compares by value, although it holds arrays."""

    __eq__ = same
    __hash__ = None  # type: ignore[assignment]


class Deferred:
    """`function(*arguments)`, computed once, when its `value` is first read."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function, self.arguments = function, arguments

    @cached_property
    def value(self) -> Any:
        return self.function(*self.arguments)

    def item(self, index: int) -> "Deferred":
        """`value[index]`, for several records that share one computation."""
        return Deferred(_item, self, index)


def _item(whole: Deferred, index: int) -> Any:
    return whole.value[index]


class Lazy:
    """The default of a dataclass field that may be given a `Deferred`, and reads as its value."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __set__(self, record: Any, content: Any) -> None:
        vars(record)[self.name] = None if content is self else content

    def __get__(self, record: Any, owner: type | None = None) -> Any:
        if record is None:
            return self
        content = vars(record)[self.name]
        return content.value if isinstance(content, Deferred) else content

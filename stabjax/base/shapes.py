"""Parameters that are arrays or pytrees, such as the weights of a network.

A search, a report and a file see each of their numbers as a parameter of its own, as `w[0,1]`.
"""

import math
import operator
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Float, PyTree

from stabjax.base.checks import InputError, finite
from stabjax.base.pytree import joined


@dataclass(frozen=True)
class Shape:
    structure: PyTreeDef
    leaves: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: PyTree) -> Self:
        arrays, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(map(np.shape, arrays)))

    def ones(self) -> PyTree:
        return self.structure.unflatten(map(np.ones, self.leaves))

    def labels(self, name: str) -> list[str]:
        """One for each of its numbers."""
        return [
            name
            + "".join(f".{_word(key)}" for key in path)
            + f"[{','.join(map(str, place))}]" * bool(place)
            for path, array in jax.tree.leaves_with_path(self.ones())
            for place in np.ndindex(array.shape)
        ]

    def batch_shape(self, tree: PyTree) -> tuple[int, ...]:
        shape = np.shape(jax.tree.leaves(tree)[0])
        return shape[: len(shape) - len(self.leaves[0])]

    def flattened(self, tree: PyTree) -> Float[np.ndarray, "*batch numbers"]:
        batch = self.batch_shape(tree)
        return joined(*(np.reshape(a, (*batch, -1)).T for a in jax.tree.leaves(tree))).T

    def unflattened(self, numbers: Any) -> PyTree:
        if self == SCALAR:
            return numbers[..., 0]
        ends = np.cumsum([0, *map(math.prod, self.leaves)])
        return self.structure.unflatten(
            numbers[..., start:end].reshape(numbers.shape[:-1] + shape)
            for start, end, shape in zip(ends, ends[1:], self.leaves, strict=False)
        )

    @property
    def is_an_array(self) -> bool:
        return self.structure == SCALAR.structure

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.leaves))


SCALAR = Shape.of(0.0)
Shapes = tuple[tuple[str, Shape], ...]  # of the parameters that are not one number


def _word(key: object) -> str:
    return jax.tree_util.keystr((key,), simple=True)


def members_of(tree: PyTree) -> dict[str, PyTree]:
    """The children of a dict, a dataclass or a named tuple. Any other pytree has none by name."""
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda one: one is not tree)
    is_named = not jax.tree_util.all_leaves([tree]) and type(tree) not in (list, tuple)
    return {_word(path[0]): child for path, child in children if is_named}


def shapes_of(parameters: Mapping[str, PyTree]) -> Shapes:
    found = ((name, Shape.of(value)) for name, value in parameters.items())
    return tuple((name, shape) for name, shape in found if shape != SCALAR)


def as_arrays(name: str, value: object) -> PyTree:
    """A pytree of finite arrays, in which a list of plain numbers is one array."""

    def is_numbers(one: object) -> bool:
        if isinstance(one, list | tuple) and not hasattr(one, "_fields"):
            return all(isinstance(x, int | float | np.number) or is_numbers(x) for x in one)
        return False

    tree = jax.tree.map(lambda leaf: finite(name, leaf), value, is_leaf=is_numbers)
    if not Shape.of(tree).size:
        raise InputError(f"{name} holds no number; give a number, an array or a pytree of arrays.")
    return tree


def matching_bounds(name: str, low: object, high: object) -> tuple[PyTree, PyTree]:
    """A number may stand for a whole bound, or for any array of it."""
    ends = [as_arrays(name, end) for end in (low, high)]
    for side in (0, 1):
        if jax.tree_util.all_leaves([ends[side]]) and not np.ndim(ends[side]):
            ends[side] = jax.tree.map(lambda _, number=ends[side]: number, ends[1 - side])
    try:
        shapes = jax.tree.map(lambda a, b: np.zeros(np.broadcast_shapes(a.shape, b.shape)), *ends)
    except ValueError:
        raise InputError(
            f"the bounds of {name} differ in shape; give both the parameter's own."
        ) from None
    return jax.tree.map(operator.add, ends[0], shapes), jax.tree.map(operator.add, ends[1], shapes)


class Named(dict[str, float]):
    """Each number by its label. An array or a pytree is also found whole, by its own name."""

    def __init__(self, numbers: Mapping[str, float], shapes: Shapes) -> None:
        super().__init__(numbers)
        self.shapes = shapes

    def __missing__(self, name: str) -> Any:
        shape = dict(self.shapes)[name]
        return shape.unflattened(np.array([self[label] for label in shape.labels(name)]))


def as_plain(tree: PyTree) -> Any:
    """For JSON. A container that is not a list or a tuple becomes a dict."""
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda one: one is not tree)
    if tree is None or jax.tree_util.all_leaves([tree]):
        return tree if tree is None else {"array": np.asarray(tree).tolist()}
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [as_plain(child) for _, child in children]}
    return {"dict": {_word(key): as_plain(child) for (key,), child in children}}


def from_plain(plain: Any) -> PyTree:
    if plain is None:
        return None
    ((kind, content),) = plain.items()
    if kind == "array":
        return np.array(content, float)
    if kind == "dict":
        return {key: from_plain(child) for key, child in content.items()}
    return {"list": list, "tuple": tuple}[kind](map(from_plain, content))

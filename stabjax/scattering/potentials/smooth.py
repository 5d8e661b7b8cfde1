"""Potentials that are a formula in r and a few parameters."""

import enum
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, PyTree

from stabjax.base.checks import InputError, finite, is_traced, require
from stabjax.base.functions import Frozen, is_fixed, recorded, traced_once
from stabjax.base.pytree import assign, pytree, replace, static
from stabjax.base.shapes import SCALAR, Shape, Shapes, as_arrays, shapes_of

Formula = Callable[..., Any]


class Part(enum.IntEnum):
    """The four real functions of r that make up a potential."""

    REAL = 0
    IMAGINARY = 1
    SPIN_ORBIT_REAL = 2
    SPIN_ORBIT_IMAGINARY = 3


@pytree
class Smooth:
    """The potential `function(r, **parameters)`, for any differentiable JAX function.

    The function takes an array of radii and one number for each parameter, and must fall to 0 far
    out. Parameters that are arrays make a batch. With `batch=False` they are those of one
    potential, and may be any pytrees of arrays. A negative imaginary part absorbs.

    `spin_orbit` is a second such function, which is multiplied by j(j + 1) - l(l + 1) - s(s + 1)
    and added. Each of the two is given the parameters that it names.
    """

    function: Formula = static()
    parameters: dict[str, Float[Array, "*batch"]]
    spin_orbit: Formula | None = static()
    shapes: Shapes = static(default=(), kw_only=True, repr=False)

    def __init__(
        self,
        function: Formula,
        parameters: Mapping[str, Any] | None = None,
        *,
        spin_orbit: Formula | None = None,
        batch: bool = True,
    ) -> None:
        require(callable(function), "give a function(r, **parameters) and a dict of parameters.")
        require(
            spin_orbit is None or (callable(spin_orbit) and not hasattr(spin_orbit, "batch_shape")),
            "spin_orbit must be a function(r, **parameters).",
        )
        assign(self, function=function, spin_orbit=spin_orbit, shapes=())
        if not batch:
            trees = {name: as_arrays(name, value) for name, value in (parameters or {}).items()}
            assign(self, parameters=trees, shapes=shapes_of(trees))
            return
        for name in (n for n, value in (parameters or {}).items() if isinstance(value, Mapping)):
            raise InputError(f"{name} is a pytree, which is one potential's; pass batch=False.")
        arrays = {name: finite(name, value) for name, value in (parameters or {}).items()}
        try:
            shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
        except ValueError:
            shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
            raise InputError(
                f"the shapes differ ({shapes}); give all the same batch, "
                "or batch=False for one potential."
            ) from None
        arrays = {name: array + np.zeros(shape) for name, array in arrays.items()}
        assign(self, parameters=arrays)

    def shape_of(self, name: str) -> Shape:
        return dict(self.shapes).get(name, SCALAR)

    def _examples(self) -> dict[str, PyTree]:
        """Parameters of one potential, to trace it with."""
        return {name: self.shape_of(name).ones() for name in self.parameters}

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return next((self.shape_of(n).batch_shape(one) for n, one in self.parameters.items()), ())

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("one potential has no length.")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> Self:
        """Part of a batch."""
        if not self.batch_shape:
            raise TypeError("one potential cannot be indexed; use its parameters.")
        return replace(
            self,
            parameters={
                n: jax.tree.map(lambda a: a[index], one) for n, one in self.parameters.items()
            },
        )

    def __call__(self, r: ArrayLike) -> Inexact[Array, "*batch_and_r"]:
        """The central part at `r`, whose axes follow those of the batch."""
        r, shape = jnp.asarray(r, float), self.batch_shape
        function = _Taking(self.function) if self.spin_orbit else self.function

        def curve(parameters: dict[str, Array]) -> Array:
            try:
                return function(r, **parameters) + jnp.zeros_like(r)
            except TypeError as error:
                raise InputError(
                    f"the potential's function failed ({str(error).splitlines()[0]}); write it "
                    f"with jax.numpy, to take ({', '.join(['r', *parameters])})."
                ) from error

        if not shape:
            return curve(self.parameters)
        rows = jax.tree.map(
            lambda a: jnp.reshape(a, (math.prod(shape), *a.shape[len(shape) :])), self.parameters
        )
        return jax.vmap(curve)(rows).reshape(*shape, *r.shape)

    def spin_orbit_part(self) -> "Smooth | None":
        """What multiplies j(j + 1) - l(l + 1) - s(s + 1), as a potential of its own."""
        if self.spin_orbit is None:
            return None
        part = object.__new__(Smooth)
        own = _Taking(self.spin_orbit)
        assign(part, function=own, parameters=self.parameters, spin_orbit=None, shapes=self.shapes)
        return part

    def with_traced_functions(self) -> Self:
        """The same, with a user's functions known by their traces; see `base.functions`."""
        examples = np.ones(2), self._examples()

        def central(r: Array, parameters: dict[str, Array]) -> Array:
            return replace(self, parameters=parameters)(r)

        def coupled(r: Array, parameters: dict[str, Array]) -> Array:
            return replace(self, parameters=parameters).spin_orbit_part()(r)  # type: ignore[misc]

        function = traced_once(self.function, central, *examples)
        return replace(
            self, function=function, spin_orbit=traced_once(self.spin_orbit, coupled, *examples)
        )

    def frozen(self) -> Self:
        """The same, with a user's functions as they are now."""

        def as_it_is(function: Formula | None, part: Smooth | None) -> Formula | None:
            if function is None or part is None or is_fixed(function) or type(function) is Frozen:
                return function
            examples = self._examples()
            at_one_radius, trace = recorded(
                lambda r, values: replace(part, parameters=values)(r), np.ones(1), examples
            )

            def then(r: Array, **parameters: PyTree) -> Array:
                # It is given only the parameters that it names, and the others do not matter.
                values = examples | parameters
                curve = jax.vmap(at_one_radius, (0, None))(jnp.reshape(r, (-1, 1)), values)
                return curve.reshape(jnp.shape(r))

            return Frozen(function, then, trace)

        spin_orbit = as_it_is(self.spin_orbit, self.spin_orbit_part())
        return replace(self, function=as_it_is(self.function, self), spin_orbit=spin_orbit)

    def parts_moved_by(self, name: str) -> tuple[Part, ...]:
        """Those that may depend on a parameter. Naming fewer makes derivatives cheaper."""
        return tuple(Part)


@dataclass(frozen=True)
class _Taking:
    """`function` of those parameters that it names."""

    function: Formula

    def __call__(self, r: Array, **parameters: Any) -> Any:
        named = inspect.signature(self.function).parameters
        if not any(one.kind == one.VAR_KEYWORD for one in named.values()):
            parameters = {name: value for name, value in parameters.items() if name in named}
        return self.function(r, **parameters)


# What can be told of a user's function from its trace, when its values are hidden.

_SWITCHES = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round"}
_RADIUS, _PARAMETER = frozenset({"r"}), frozenset({"parameter"})


def _trace(potential: Smooth) -> Any:
    """Of its parts, as functions of r and then of each parameter."""

    def parts(r: Array, parameters: dict[str, Any]) -> Any:
        one = replace(potential, parameters=parameters)
        return [part(r) for part in (one, one.spin_orbit_part()) if part]

    return jax.make_jaxpr(parts)(jax.ShapeDtypeStruct((2,), float), potential._examples())


def is_closed(potential: Smooth) -> bool:
    """Whether the parameters are all that is traced in a potential."""
    return not is_traced(_trace(potential).consts)


def may_move_a_jump(potential: Smooth) -> bool:
    """Whether the function switches on something that depends on both r and a traced value."""
    trace = _trace(potential)
    sources = [_PARAMETER if is_traced(value) else frozenset() for value in trace.consts]
    sources += [_RADIUS, *[_PARAMETER] * len(jax.tree.leaves(potential.parameters))]
    return _switches(trace.jaxpr, sources)


def _switches(jaxpr: Any, sources: Sequence[frozenset[str]]) -> bool:
    inputs = [*jaxpr.constvars, *jaxpr.invars][-len(sources) :]
    depends = dict(zip(inputs, sources, strict=False))
    for step in jaxpr.eqns:
        own = [
            frozenset() if hasattr(one, "val") else depends.get(one, frozenset())
            for one in step.invars
        ]
        both: frozenset[str] = frozenset().union(*own)
        if step.primitive.name in _SWITCHES and both == _RADIUS | _PARAMETER:
            return True
        if step.primitive.name == "jit" and _switches(step.params["jaxpr"].jaxpr, own):
            return True
        depends |= dict.fromkeys(step.outvars, both)
    return False

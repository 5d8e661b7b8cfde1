"""Forward derivatives and `vmap` for a user's function that may lack them.

The search differentiates forward. A function with only a `custom_vjp`, such as an ODE under
diffrax's default adjoint, gets its Jacobian in reverse. One with no derivative at all, such as a
callback to other code, gets it from differences.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

# Real values from a point, its lower and upper bounds, and any further arrays.
Function = Callable[..., Array]
Jacobian = Callable[[Function, int], Function]  # of a function, by its n-th argument

# The step of a central difference, as a share of the argument. It balances rounding and curvature.
_STEP = 6e-6
_LEAST_SIZE = 1e-3  # of a parameter, in widths of its box


def completed(function: Function, *examples: jax.ShapeDtypeStruct) -> Function:
    """The same values, from a function that `vmap`, `jvp` and `grad` can all take."""

    def can_be(transformed: Function) -> bool:
        try:
            jax.eval_shape(transformed, *examples)
        except (TypeError, ValueError, NotImplementedError, RuntimeError):
            return False
        return True

    if not can_be(lambda x, *rest: jax.vmap(lambda one: function(one, *rest))(jnp.stack([x, x]))):
        function = jax.custom_batching.sequential_vmap(function)
    if can_be(jax.jacfwd(function)):
        return function
    return _with_a_jacobian(function, jax.jacrev if can_be(jax.jacrev(function)) else _differences)


def _with_a_jacobian(function: Function, jacobian: Jacobian) -> Function:
    """Higher derivatives, which those of a fit need, are differences of the first."""

    def along(arguments: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
        values = differentiable(*arguments)
        total = jnp.zeros_like(values)
        for n, change in enumerate(changes):
            if not isinstance(change, SymbolicZero):
                slopes = _with_a_jacobian(jacobian(function, n), _differences)(*arguments)
                total += jnp.tensordot(slopes, change, jnp.ndim(change))
        return values, total

    differentiable = jax.custom_jvp(lambda *arguments: function(*arguments))
    differentiable.defjvp(along, symbolic_zeros=True)
    return differentiable


def _differences(function: Function, n: int) -> Function:
    return functools.partial(_central_differences, function, n)


def _central_differences(function: Function, n: int, *arguments: Array) -> Array:
    """A point stays in its box, outside which the function may have no value."""
    middle, shape = jnp.ravel(arguments[n]), jnp.shape(arguments[n])
    lower, upper = arguments[1:3] if n == 0 else (-np.inf, np.inf)
    scale = upper - lower if n == 0 else jnp.where(middle.any(), abs(middle).max(), 1.0)
    step = _STEP * jnp.maximum(abs(middle), _LEAST_SIZE * scale)
    ends = jnp.clip(jnp.stack([middle - step, middle + step]), lower, upper)

    def moved(place: Array, value: Array) -> Array:
        argument = middle.at[place].set(value).reshape(shape)
        return function(*arguments[:n], argument, *arguments[n + 1 :])

    below, above = jax.vmap(jax.vmap(moved), (None, 0))(jnp.arange(len(middle)), ends)
    slopes = jnp.moveaxis(above - below, 0, -1) / (ends[1] - ends[0])
    return slopes.reshape(slopes.shape[:-1] + shape)

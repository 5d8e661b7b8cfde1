"""Values that have no derivative, for which one of 0 would be wrong in silence.

JAX's own rules would refuse a derivative of anything beside them too. So this is a primitive, which
objects only if a gradient is really pulled back through it. It has no fallback.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from stabjax.base.errors import InputError


@jax.custom_jvp
def without_a_derivative(found: dict[str, Array], moving: Array) -> dict[str, Array]:
    """`found` itself, which depends on whatever `moving` does. Its tangents are NaN."""
    return found


@without_a_derivative.defjvp
def _unknown_derivatives(point: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    found, change = without_a_derivative(*point), tangents[1].sum()
    return found, {
        name: jnp.broadcast_to(_unknown.bind(change, name=name), array.shape)
        for name, array in found.items()
    }


def _refuse(cotangent: Array | ad.Zero, change: object, *, name: str) -> list[None]:
    if isinstance(cotangent, ad.Zero):
        return [None]
    raise InputError(
        f"an estimate's {name} comes from a search, and has no derivative; differentiate its "
        "errors or its parameters, or hold it constant with jax.lax.stop_gradient."
    )


def _not_a_number(change: Array, *, name: str) -> Array:
    return jnp.full_like(change, jnp.nan)


_unknown = Primitive("stabjax_unknown_derivative")
_unknown.def_impl(_not_a_number)
_unknown.def_abstract_eval(lambda change, *, name: change)
ad.deflinear2(_unknown, _refuse)
batching.defvectorized(_unknown)
mlir.register_lowering(_unknown, mlir.lower_fun(_not_a_number, multiple_results=False))

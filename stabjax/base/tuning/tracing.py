"""Whether a caller's transformation is tracing, and how to compute on the host while it is."""

from contextlib import AbstractContextManager
from functools import cache

import jax
from jaxtyping import ArrayLike, PyTree

from stabjax.base.checks import is_traced
from stabjax.base.tuning import is_on, offered

_trace_state = offered("jax.extend.core", "get_opaque_trace_state")
_eval_context = offered("jax.core", "eval_context")


def untraced() -> AbstractContextManager[object]:
    """A context in which JAX computes at once, even under a caller's `jit`."""
    return (_eval_context or jax.ensure_compile_time_eval)()


def sees_every_transformation() -> bool:
    return bool(_trace_state and _eval_context)


def is_tracing(*inputs: PyTree) -> bool:
    """Whether a caller's transformation is under way. The fallback must look at the `inputs`."""
    if not sees_every_transformation():
        return is_traced((inputs, jax.lax.neg(0.0)))
    return _trace_state() != _state_outside()


@cache
def _state_outside() -> object:
    with _eval_context():
        return _trace_state()


def value_of(tracer: jax.core.Tracer) -> ArrayLike | None:
    """The value behind a tracer, which `grad` alone still shows; None under `jit` or `vmap`."""
    if is_on() and hasattr(tracer, "to_concrete_value"):
        return tracer.to_concrete_value()
    value = jax.lax.stop_gradient(tracer)
    return None if isinstance(value, jax.core.Tracer) else value

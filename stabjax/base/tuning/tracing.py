"""Whether a caller's transformation is tracing, and how to compute on the host while it is."""

from contextlib import AbstractContextManager

import jax
from jaxtyping import ArrayLike

from stabjax.base.tuning import is_on, offered

_trace_state = offered("jax.extend.core", "get_opaque_trace_state")
_eval_context = offered("jax.core", "eval_context")


def untraced() -> AbstractContextManager[object]:
    """A context in which JAX computes at once, even under a caller's `jit`."""
    return (_eval_context or jax.ensure_compile_time_eval)()


def sees_every_transformation() -> bool:
    return bool(_trace_state and _eval_context)


def under_transformation() -> bool:
    """Whether a caller's `jit` is tracing. The tuned path also sees `vmap` and `grad`."""
    if not sees_every_transformation():
        return isinstance(jax.lax.neg(0.0), jax.core.Tracer)
    current = _trace_state()
    with _eval_context():
        return current != _trace_state()


def value_of(tracer: jax.core.Tracer) -> ArrayLike | None:
    """The value behind a tracer, which `grad` alone still shows; None under `jit` or `vmap`."""
    if is_on() and hasattr(tracer, "to_concrete_value"):
        return tracer.to_concrete_value()
    value = jax.lax.stop_gradient(tracer)
    return None if isinstance(value, jax.core.Tracer) else value

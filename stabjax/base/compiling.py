"""`jit` for the package's own top-level calls, with XLA tuned when they run on a CPU."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

# The older emitters compile these programs in half the time, and wide vectors run them faster.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_prefer_vector_width": 512}


@cache
def _cpu_options() -> dict[str, Any]:
    """Those of the options that this version of XLA knows."""
    known = {}
    for name, value in _CPU_OPTIONS.items():
        try:
            jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


def under_transformation() -> bool:
    """Whether a caller's `jit`, `vmap` or `grad` is tracing."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()


def compiled(function: Callable[..., Any], *static: int) -> Callable[[], Any]:
    """Gives the jitted function that suits the moment: only an outermost jit may have options."""
    nested = jax.jit(function, static_argnums=static)

    @cache
    def on_cpu() -> Any:
        return jax.jit(function, static_argnums=static, compiler_options=_cpu_options())

    return lambda: nested if under_transformation() or jax.default_backend() != "cpu" else on_cpu()

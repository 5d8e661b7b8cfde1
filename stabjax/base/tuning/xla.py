"""Switches of XLA for CPUs. Each is tried once, and left alone if this XLA rejects it."""

import os
from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from stabjax.base.tuning import is_on, offered
from stabjax.base.tuning.tracing import untraced

Options = dict[str, bool | int | str]

_CPU_OPTIONS: Options = {
    "xla_cpu_use_fusion_emitters": False,  # the older emitters compile in half the time
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_multi_thread_eigen": False,  # our products are too small to share among threads
    "xla_cpu_experimental_ynn_fusion_type": "",  # calling a library costs more than our small sums
    # The first makes two kernels of every long sum. The second shares a kernel among threads, which
    # are busy with other rows.
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
    "xla_cpu_parallel_codegen_split_count": 1,  # programs are compiled side by side instead
    "xla_backend_optimization_level": 1,  # it compiles in 0.7 of the time, and runs as fast
}

# Unrolled loops make our short kernels no faster, and a third slower to compile.
_QUICK_TO_COMPILE = (
    "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer"
)


@cache
def cpu_options() -> Options:
    """Those of the options that this version of XLA knows."""
    options = _CPU_OPTIONS if is_on() else {}
    if not options or _are_known(options):
        return options
    return {name: value for name, value in options.items() if _are_known({name: value})}


def _are_known(options: Options) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def set_process_flags() -> None:
    """For the command: what only the environment can tell XLA, before it starts."""
    flags = os.getenv("XLA_FLAGS", "")
    # XLA_FLAGS may also be the name of a file of flags.
    if is_on() and "xla_backend_extra_options" not in flags and flags.strip()[:1] in ("", "-"):
        os.environ["XLA_FLAGS"] = f"{flags} {_QUICK_TO_COMPILE}".strip()


def as_one_kernel(function: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    """`function` compiled whole, loops included, which doubles the speed of short recurrences.

    XLA otherwise dispatches each operation of each pass. For plain arithmetic on a CPU only.
    """
    return _small_call(function) if _small_calls_work() else function


def _small_call(function: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    """XLA aborts the process if such a kernel has an argument that nothing in it reads.

    An argument ends up unread if the function has no use for it, if it is empty, or if it is a
    constant, which XLA copies into the kernel. Under a caller's `jit` the whole mesh is constant.
    """

    def call(*arrays: Array) -> list[Array]:
        def reading_all(*filled: Array) -> tuple[list[Array], Array]:
            given = iter(filled)
            own = [next(given) if a.size else jnp.zeros(a.shape, a.dtype) for a in arrays]
            # This spare output reads every argument. It also keeps the result a tuple, which XLA
            # does not try to split among threads.
            spare = sum((a[(0,) * a.ndim].real for a in filled), jnp.zeros(()))
            return function(*own), spare

        kernel = offered("jax.experimental.scheduling_groups", "xla_metadata_call")(
            reading_all, xla_cpu_small_call="true", inlineable="false"
        )
        # Behind a barrier, XLA cannot see that an argument is a constant.
        hidden = jax.lax.optimization_barrier([a for a in arrays if a.size])
        return jax.lax.optimization_barrier(kernel(*hidden))[0]

    return call


@cache
def _small_calls_work() -> bool:
    def doubled_thrice(x: Array) -> list[Array]:
        return [jnp.sqrt(jax.lax.fori_loop(0, 3, lambda _, x: x + x, x))]

    try:
        with untraced():
            halves = jax.device_put(np.full(2**18, 0.5), jax.local_devices(backend="cpu")[0])
            return bool(np.all(np.asarray(jax.jit(_small_call(doubled_thrice))(halves)[0]) == 2))
    except (TypeError, RuntimeError):  # the first, also where the call is not offered
        return False

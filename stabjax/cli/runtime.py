"""The command sets up JAX for itself. The library never does."""

import atexit
import contextlib
import gc
import os
from functools import partial

import click
import jax

from stabjax.base.programs import IS_LAST_CALL, cores
from stabjax.base.tuning.xla import set_process_flags
from stabjax.cli.cache import use_cache


def set_up_jax() -> None:
    """64-bit floats, a CPU device for each core, and a cache of compiled programs."""
    jax.config.update("jax_enable_x64", True)
    chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.getenv("XLA_FLAGS", "")
    if not chosen:
        with contextlib.suppress(RuntimeError):  # too late, if the caller has already used JAX
            jax.config.update("jax_num_cpu_devices", cores())
    set_process_flags()
    # These two take a third off the time of tracing.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)  # or Python would search all of JAX for garbage as it exits
    if command := click.get_current_context(silent=True):
        command.call_on_close(partial(IS_LAST_CALL.reset, IS_LAST_CALL.set(True)))
    use_cache()

"""The command sets up JAX for itself. The library never does."""

import contextlib
import gc
import os
import tempfile
from pathlib import Path

import jax
import platformdirs

# A round has 50 starts, so further devices would have next to nothing to do.
_MOST_CPU_DEVICES = 16


def set_up_jax() -> None:
    """64-bit floats, a CPU device for each core, and a cache of compiled programs."""
    jax.config.update("jax_enable_x64", True)
    chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.getenv("XLA_FLAGS", "")
    if not chosen:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        with contextlib.suppress(RuntimeError):  # too late, if the caller has already used JAX
            jax.config.update("jax_num_cpu_devices", min(cores or 1, _MOST_CPU_DEVICES))
    jax.config.update("jax_compilation_cache_dir", _cache_directory())
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    # Tracing is most of a cached run, and these two take a third off it.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    gc.set_threshold(1_000_000)


def _cache_directory() -> str | None:
    folder = os.getenv("JAX_COMPILATION_CACHE_DIR") or platformdirs.user_cache_dir("stabjax")
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder

"""The command sets up JAX for itself. The library never does."""

import atexit
import contextlib
import gc
import glob
import os
import re
import warnings
from pathlib import Path
from typing import Any

import jax
import platformdirs

from stabjax.base.rows import cores
from stabjax.base.tuning.xla import set_process_flags
from stabjax.files.cache import obstacle_to_caching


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
    use_cache()


# The command's folder of compiled programs: where it is, its bound, and its repair.

# Room for the programs of a hundred or so shapes of problem.
MOST_BYTES = 500_000_000
_UNREADABLE = "Error reading persistent compilation cache entry for '(.*?)'"
_UNWRITABLE = "Error writing persistent compilation cache entry"


def use_cache() -> None:
    """Keep compiled programs, if there is a folder that only this user can write to."""
    chosen = os.getenv("JAX_COMPILATION_CACHE_DIR")
    folder = Path(chosen or platformdirs.user_cache_dir("stabjax"))
    usable = jax.config.values["jax_enable_compilation_cache"]
    if usable and (obstacle := obstacle_to_caching(folder)):
        usable = False
        if folder.is_dir() and os.access(folder, os.W_OK):  # a read-only home needs no warning
            warnings.warn(f"compiled programs are not kept in {folder}: {obstacle}.", stacklevel=1)
    jax.config.update("jax_compilation_cache_dir", str(folder) if usable else None)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    if usable:
        # A folder that the user chose may hold other projects' programs.
        trim([*folder.glob("jit_stabjax_*" if chosen else "*")], MOST_BYTES)
        _heal_on_warning(folder)


def trim(entries: list[Path], most_bytes: int) -> None:
    """Remove the entries that were used longest ago, until the rest fit."""
    found = []
    for path in entries:
        with contextlib.suppress(OSError):  # another command may have removed it
            status = path.stat()
            found.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    for _, size, path in sorted(found, reverse=True):
        most_bytes -= size
        if most_bytes < 0:
            with contextlib.suppress(OSError):
                path.unlink()


def _heal_on_warning(folder: Path) -> None:
    """JAX warns of a damaged entry and compiles anew, but it never overwrites one.

    The warning comes in time to make room. It names only the function, so all its entries go.
    """
    show = warnings.showwarning

    def heal_or_show(message: Warning | str, *details: Any, **more: Any) -> None:
        if not (damaged := re.match(_UNREADABLE, str(message))):
            show(message, *details, **more)
            return
        with contextlib.suppress(OSError):
            for path in folder.glob(f"{glob.escape(damaged[1])}-*-cache"):
                path.unlink(missing_ok=True)

    warnings.filterwarnings("always", _UNREADABLE)
    warnings.filterwarnings("ignore", _UNWRITABLE)  # a full disk only makes the next run slower
    warnings.showwarning = heal_or_show

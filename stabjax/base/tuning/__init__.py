"""Every use of a private or experimental part of JAX or XLA. None changes an answer's accuracy.

Each has a plain fallback, which is taken if this JAX lacks the part, or if the environment has
STABJAX_TUNING=off when the package is imported. With STABJAX_TUNING=accelerator, a CPU runs the
programs that are laid out for a GPU, which is how they are tested.
"""

import contextlib
import gc
import importlib
import os
from collections.abc import Iterator
from typing import Any

_MODE = os.getenv("STABJAX_TUNING", "on").lower()


def is_on() -> bool:
    return _MODE not in ("off", "0", "false", "no")


def is_a_cpu(platform: str) -> bool:
    """Whether programs for this platform are laid out for a CPU."""
    return platform == "cpu" and _MODE != "accelerator"


def offered(module: str, name: str) -> Any:
    """That attribute of a module of JAX's, or None if it is absent or tuning is off."""
    try:
        return getattr(importlib.import_module(module), name) if is_on() else None
    except (ImportError, AttributeError):
        return None


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """For imports and traces, which make little garbage, and spend much time looking for it."""
    is_paused = is_on() and gc.isenabled()
    if is_paused:
        gc.disable()
    try:
        yield
    finally:
        if is_paused:
            gc.enable()

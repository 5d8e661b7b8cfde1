"""Every use of a private or experimental part of JAX or XLA. None changes an answer's accuracy.

Each has a plain fallback, which is taken if this JAX lacks the part, or if the environment has
STABJAX_TUNING=off when the package is imported.
"""

import importlib
import os
from typing import Any

_IS_ON = os.getenv("STABJAX_TUNING", "on").lower() not in ("off", "0", "false", "no")


def is_on() -> bool:
    return _IS_ON


def offered(module: str, name: str) -> Any:
    """That attribute of a module of JAX's, or None if it is absent or tuning is off."""
    try:
        return getattr(importlib.import_module(module), name) if is_on() else None
    except (ImportError, AttributeError):
        return None

"""Inverse scattering by the Stability Index method."""

import importlib as _importlib
import typing as _typing

from stabjax.base.tuning import collector_paused as _collector_paused

__version__ = "0.1.0"

if _typing.TYPE_CHECKING:
    from stabjax.public import *  # noqa: F403
else:
    # JAX takes seconds to import, and a search of EXFOR does not need it. So the names come when
    # the first is asked for.

    def _names() -> dict[str, object]:
        with _collector_paused():
            public = _importlib.import_module("stabjax.public")
        globals().update({name: getattr(public, name) for name in ("__all__", *public.__all__)})
        return globals()

    def __getattr__(name: str) -> object:
        if (name == "__all__" or not name.startswith("_")) and name in _names():
            return globals()[name]
        raise AttributeError(f"module 'stabjax' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted(_names())

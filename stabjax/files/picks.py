"""`FILE:SUBENTRY@ENERGY`, which names a data set in one word."""

import os
import re
from typing import Any, NamedTuple, Self

_PICK = re.compile(r"(.+?)(?::([^:@/\\]+))?(?:@([^:@/\\]+))?", re.S)


class Pick(NamedTuple):
    path: Any  # as it was given, for the reader to check
    subentry: str | None = None
    energy: str | None = None

    @classmethod
    def of(cls, name: str | os.PathLike[str]) -> Self:
        """A file that really has such a name is taken as it is."""
        if not isinstance(name, str | os.PathLike) or os.path.lexists(name):
            return cls(name)
        parts = _PICK.fullmatch(os.fspath(name))
        return cls(*parts.groups()) if parts and os.path.lexists(parts[1]) else cls(name)

    @property
    def choices(self) -> dict[str, str]:
        """As arguments of `read`, which they replace."""
        named = {"subentry": self.subentry, "energy": self.energy}
        return {name: value for name, value in named.items() if value is not None}

    def __str__(self) -> str:
        marked = zip(":@", self[1:], strict=True)
        return os.fspath(self.path) + "".join(mark + part for mark, part in marked if part)

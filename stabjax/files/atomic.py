"""Write a file whole or not at all."""

import contextlib
import errno
import os
import shutil
import stat
from collections.abc import Callable
from pathlib import Path
from typing import IO

_OWNER_ONLY, _ANYONE = 0o600, 0o666  # before the umask


def write_atomically(
    path: str | os.PathLike[str], content: bytes | Callable[[IO[bytes]], object]
) -> None:
    """If writing fails or is interrupted, whatever was at `path` stays as it was.

    A file that is replaced keeps its permissions, and a symbolic link keeps pointing at it.
    `content` may be a function that writes it.
    """
    write = content if callable(content) else lambda file: file.write(content)
    if os.path.exists(path) and not os.path.isfile(path):  # a pipe or device has no other name
        with open(path, "wb") as pipe:
            write(pipe)
        return
    refuse_read_only(path)
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".stabjax-{os.urandom(8).hex()}.part")
    try:
        old = target.stat() if target.exists() else None
        # Closed to others from the start: a reader who opened it early could read all of it.
        mode = _OWNER_ONLY if old else _ANYONE
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old:
                _inherit(draft, target, old)
            write(file)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def refuse_read_only(path: str | os.PathLike[str]) -> None:
    """A rename would replace it, since that asks only the folder; and root may write anything."""
    if os.path.isfile(path) and not (os.stat(path).st_mode & 0o222 and os.access(path, os.W_OK)):
        reason = "the file is read-only; choose another name, or allow writing to it"
        raise PermissionError(errno.EACCES, reason, os.fspath(path))


def _inherit(draft: Path, target: Path, old: os.stat_result) -> None:
    """The old file's owner, group, mode and access list, as far as we may give them."""
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(draft, owner, group)
    with contextlib.suppress(OSError):  # some file systems have no permissions
        if draft.stat().st_gid == old.st_gid:
            shutil.copystat(target, draft)
        else:  # what the old group was allowed is not for another
            draft.chmod(stat.S_IMODE(old.st_mode) & ~stat.S_IRWXG)

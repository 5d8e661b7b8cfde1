"""The folders in which compiled programs and indexes are kept between runs."""

import os
import stat
import tempfile
from pathlib import Path


def obstacle_to_caching(folder: Path) -> str:
    """Why the folder cannot serve as a cache, or nothing. It is made if it is missing.

    Whoever can write to a cache can change our answers, and run code through a compiled program.
    """
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        return f"it cannot be written ({error.strerror})"
    if os.name != "posix":  # Windows has no such bits, and gives each user a private cache
        return ""
    status = folder.stat()
    if status.st_uid not in (os.geteuid(), 0):
        return "it belongs to another user; choose a folder of your own"
    if status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        return "others can write to it; delete it, or choose a folder of your own"
    for parent in folder.resolve().parents:
        above = parent.stat()
        is_shared = above.st_mode & stat.S_IWGRP and above.st_gid != os.getegid()
        # In a sticky folder, such as /tmp, only its owner can put another in its place.
        if (is_shared or above.st_mode & stat.S_IWOTH) and not above.st_mode & stat.S_ISVTX:
            return f"others can replace it, since they can write to {parent}; choose another"
    return ""

"""The files in and under a folder."""

import os
import stat
from collections import deque


def files_under(folder: str) -> tuple[dict[str, os.stat_result], dict[str, str]]:
    """Each file's status by its name within the folder; and what cannot be opened, with the reason.

    Hidden names are passed over. Links are followed last, so what has two names is found once,
    under its own.
    """
    files, lost, seen = {}, {}, set()
    top, waiting = os.path.realpath(folder), deque([("", os.path.realpath(folder))])
    while waiting:
        name, real = waiting.popleft()
        path = os.path.join(folder, name)
        is_above = os.path.join(top, "").startswith(os.path.join(real, "")) and bool(name)
        try:
            status = os.stat(path)
            if real in seen or is_above:
                continue
            seen.add(real)
            if stat.S_ISREG(status.st_mode):
                files[name] = status
            elif stat.S_ISDIR(status.st_mode):
                for own in sorted(own for own in os.listdir(path) if not own.startswith(".")):
                    inner, place = os.path.join(name, own), os.path.join(real, own)
                    if os.path.islink(place):
                        waiting.append((inner, os.path.realpath(place)))
                    else:
                        waiting.appendleft((inner, place))
        except OSError as error:
            lost[name] = f"it cannot be opened ({error.strerror})."
    return files, lost

"""The index of a folder, which is JSON in the user's cache.

For each file it has its size and times; why it could not be read, or ""; and a row for each data
set, with both nuclides' Z and A, the `:SUBENTRY@ENERGY` that picks it, and the rest of a `Found`.
"""

import contextlib
import hashlib
import json
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import platformdirs

from stabjax.base.progress import counting

ENDINGS = (".x4", ".c4", ".c5", ".cx4", ".exf", ".r33")
# Raise this when the readers change what they find, so that old indexes are made anew.
_INDEX_VERSION = 1
# The IAEA also names entries by their number alone, as D0216.txt.
_NAME_OF_AN_ENTRY = re.compile(rf"(?:{'|'.join(map(re.escape, ENDINGS))}|^\w\d{{4}}\.txt)$", re.I)

Index = dict[str, Any]


def current_index(folder: str, progress: bool | None) -> Index:
    name = hashlib.sha256(os.fsencode(os.path.realpath(folder))).hexdigest()[:16]
    path = Path(platformdirs.user_cache_dir("stabjax"), f"exfor-{_INDEX_VERSION}-{name}.json")
    old, stamps = _stored(path), dict(_stamps(folder, ""))
    index = {name: old[name] for name, stamp in stamps.items() if old.get(name, [0])[0] == stamp}
    left = sorted(stamps.keys() - index.keys())
    try:
        with counting(progress, total=len(left), unit="file", unasked=True) as advance:
            for name in left:
                index[name] = [stamps[name], *_rows_of(os.path.join(folder, name))]
                advance()
    finally:  # so that an interrupted call goes on where it was
        if left or len(index) < len(old):
            _store(index, path)
    return index


def _stored(path: Path) -> Index:
    """Its first line is the digest of the rest. One that is damaged is made anew."""
    with contextlib.suppress(OSError):
        digest, _, content = path.read_bytes().partition(b"\n")
        if hashlib.sha256(content).hexdigest().encode() == digest:
            return json.loads(content)
    return {}


def _rows_of(path: str) -> tuple[str, list[Any]]:
    from stabjax.library.entries import rows_of

    return rows_of(path)


def _store(index: Index, path: Path) -> None:
    from stabjax.files.atomic import write_atomically

    content = json.dumps(index, separators=",:").encode()  # type: ignore[arg-type]
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_atomically(path, hashlib.sha256(content).hexdigest().encode() + b"\n" + content)
    except OSError as error:
        reason = f"the index cannot be kept in {path.parent} ({error.strerror})"
        warnings.warn(f"{reason}, so each search reads every file.", stacklevel=4)


def _stamps(folder: str, prefix: str) -> Iterator[tuple[str, list[int]]]:
    """Each file's name within the folder, and what changes when it does."""
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        for entry in (entry for entry in entries if not entry.name.startswith(".")):
            if entry.is_dir(follow_symlinks=False):
                yield from _stamps(entry.path, prefix + entry.name + os.sep)
            elif _NAME_OF_AN_ENTRY.search(entry.name) and entry.is_file():
                status = entry.stat()
                yield prefix + entry.name, [status.st_size, status.st_mtime_ns, status.st_ctime_ns]

"""Write a file whole or not at all."""

import os
from pathlib import Path


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """If writing fails or is interrupted, whatever was at `path` stays as it was."""
    if os.path.exists(path) and not os.path.isfile(path):  # a pipe or device has no other name
        Path(path).write_bytes(content)
        return
    target = Path(path).resolve()
    draft = target.with_name(f".stabjax-{os.urandom(8).hex()}.part")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)

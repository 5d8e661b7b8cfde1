"""The check of the files that a command will write, made before it spends any time."""

import os
from collections.abc import Iterable
from pathlib import Path

from stabjax.base.checks import require
from stabjax.files.atomic import refuse_read_only
from stabjax.files.options import Pick


def check_destinations(outputs: Iterable[Path | None], inputs: Iterable[str | None]) -> None:
    """None of the outputs may be an input, another output, a folder, or a read-only file."""
    taken = {os.path.realpath(Pick.of(name).path) for name in inputs if name}
    for path in filter(None, outputs):
        require(
            os.path.realpath(path) not in taken,
            f"{path} is an input, or is already in use here; choose another name.",
        )
        require(not path.is_dir(), f"{path} is a folder; give the name of a file.")
        refuse_read_only(path)
        taken.add(os.path.realpath(path))

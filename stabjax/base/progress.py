"""A progress bar on standard error, which works the same in a terminal and in a notebook."""

import shutil
from typing import Any

from tqdm import tqdm


def progress_bar(show: bool, *, total: int, unit: str) -> Any:
    # Left to itself, tqdm draws nothing on a terminal that reports no size.
    columns, rows = shutil.get_terminal_size()
    return tqdm(total=total, unit=unit, disable=not show, leave=False, ncols=columns, nrows=rows)

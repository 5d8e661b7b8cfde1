"""A progress bar on standard error, which works the same in a terminal and in a notebook."""

from typing import Any

from tqdm import tqdm


def progress_bar(show: bool, *, total: int, unit: str) -> Any:
    return tqdm(total=total, unit=unit, disable=not show, leave=False)

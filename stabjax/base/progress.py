"""What is being waited for, as one line on standard error, in a terminal or a notebook."""

import contextlib
import shutil
import sys
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar

# Seconds before a wait is announced unasked, and between two redrawings of its line.
_PATIENCE, _TICK = 0.7, 0.1


class _StatusLine:
    """A tqdm bar that a thread redraws, since the caller may be held up in compiled code."""

    def __init__(self, delay: float, total: int | None, unit: str) -> None:
        from tqdm import tqdm

        # Left to itself, tqdm draws nothing on a terminal that reports no size.
        columns, rows = shutil.get_terminal_size()
        self.bar = tqdm(
            total=total,
            unit=unit,
            delay=delay,
            bar_format=None if unit else "stabjax: {desc} [{elapsed}]",
            leave=False,
            ncols=columns,
            nrows=rows,
            miniters=0,
            position=0,
        )
        self.is_shown = True
        self._closed = threading.Event()
        self._ticker = threading.Thread(target=self._tick, daemon=True)
        self._ticker.start()

    def _tick(self) -> None:
        while not self._closed.wait(_TICK):
            if self.is_shown:
                self.bar.update(0)

    def close(self) -> None:
        self._closed.set()
        self._ticker.join()
        self.bar.close()


# None outside any call, and False inside one that is to be silent.
_LINE: ContextVar[_StatusLine | bool | None] = ContextVar("line", default=None)


def _is_watched() -> bool:
    is_terminal = getattr(sys.stderr, "isatty", bool)()
    return is_terminal or type(sys.stderr).__module__.startswith(("ipykernel", "google.colab"))


@contextlib.contextmanager
def _using(line: _StatusLine | bool) -> Iterator[None]:
    outer, token = _LINE.get(), _LINE.set(line)
    if isinstance(outer, _StatusLine):
        outer.is_shown = False
    try:
        yield
    finally:
        _LINE.reset(token)
        if isinstance(line, _StatusLine):
            line.close()
        if isinstance(outer, _StatusLine):
            outer.is_shown = True


@contextlib.contextmanager
def doing(task: str) -> Iterator[None]:
    """Name the task, if somebody is watching and the call goes on for long."""
    with contextlib.ExitStack() as stack:
        if _LINE.get() is None:
            stack.enter_context(_using(_is_watched() and _StatusLine(_PATIENCE, None, "")))
        if isinstance(line := _LINE.get(), _StatusLine):
            stack.callback(setattr, line.bar, "desc", line.bar.desc)
            line.bar.desc = task
        yield


@contextlib.contextmanager
def counting(
    show: bool | None, *, total: int, unit: str, unasked: bool = False
) -> Iterator[Callable[..., None]]:
    """A bar, and a function `advance(count=1, **figures)`.

    If `show` is None there is no bar, and long tasks are only named. If it is False, not even that.
    With `unasked`, None gives a bar if somebody is watching and the count goes on for long.
    """
    line = bool(show) and _StatusLine(0.0, total, unit)
    if show is None and unasked and _is_watched():
        show, line = True, _StatusLine(_PATIENCE, total, unit)

    def advance(count: int = 1, **figures: str) -> None:
        if isinstance(line, _StatusLine):
            line.bar.set_postfix(figures, refresh=False)
            line.bar.update(count)

    with contextlib.nullcontext() if show is None else _using(line):
        yield advance

"""What explains a wait: one progress bar, for whichever call the user made, once it is slow.

Whether it appears depends on the machine's speed. On standard error it would be stored with a
cell's output, and so fail nbval on a slow machine. In a kernel it is therefore a `StatusLine`, a
display that is first empty, then updated, and emptied again: nbval compares no updates, and
papermill keeps only the last.
"""

from __future__ import annotations

import multiprocessing
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_QUIET_SECONDS = 2.0  # a shorter wait needs no explanation


class StatusLine:
    """As much of a text file as tqdm writes to. Each line takes the place of the one before."""

    encoding = "utf-8"

    def __init__(self) -> None:
        self._display: Any = None

    def write(self, text: str) -> None:
        """Show `text`. Spaces erase the line, and a bare carriage return changes nothing."""
        from IPython.display import display

        line = text.strip("\r\n")
        if line:
            self._display = self._display or display(display_id=True)
            self._display.update({"text/plain": line} if line.strip() else {}, raw=True)

    def flush(self) -> None:
        """Nothing is held back."""

    def erase(self) -> None:
        """Leave an empty output."""
        if self._display is not None:
            self.write(" ")


def notebook_status() -> StatusLine | None:
    """A new line under the running cell. None outside a kernel, and in its worker processes."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    in_kernel = hasattr(shell, "kernel") and multiprocessing.parent_process() is None
    return StatusLine() if in_kernel else None


def progress_bar(items: Any = None, waited: bool = False, **options: Any) -> Any:
    """A tqdm bar that is erased at its end. It shows after a while, or at once if one `waited`."""
    from tqdm import tqdm

    delay = 0 if waited else _QUIET_SECONDS
    return tqdm(items, file=notebook_status(), delay=delay, leave=False, **options)


class Meter:
    """The progress of one task: a count of steps, or a position on the way to a `total`."""

    def __init__(self, task: str | None, total: float | None = None) -> None:
        self.task, self.total, self.position = task, total, 0.0
        self.bar: Any = None
        self._began: float | None = None

    def move_to(self, position: float, note: str = "") -> None:
        """Note how far the task has got."""
        if self.task is None:
            return
        # Timing starts at the first report, which comes after any compilation. It is not left to
        # tqdm's `delay`, since making a bar takes as long as a short run.
        self.position, self._began = position, self._began or time.monotonic()
        if self.bar is None and time.monotonic() - self._began >= _QUIET_SECONDS:
            shape = None if self.total is None else "{l_bar}{bar}| {elapsed}"
            self.bar = progress_bar(
                waited=True, desc=self.task, total=self.total, unit=" steps", bar_format=shape
            )
        if self.bar is not None:
            self.bar.set_description_str(self.task + note, refresh=False)
            self.bar.update(position - self.bar.n)


_current: ContextVar[Meter | None] = ContextVar("meter", default=None)


def under_way() -> bool:
    """Whether a larger task has the bar, or has asked for silence."""
    return _current.get() is not None


@contextmanager
def showing_progress(task: str | None, total: float | None = None) -> Iterator[Meter]:
    """Show the progress of `task`, unless a larger task is under way. None is silent."""
    if under_way():
        yield Meter(None)
        return
    meter = Meter(task, total)
    token = _current.set(meter)
    try:
        yield meter
    finally:
        _current.reset(token)
        if meter.bar is not None:
            meter.bar.close()


def tick() -> None:
    """Count one step of the task under way. A search cannot know how many it will take."""
    if (meter := _current.get()) is not None and meter.total is None:
        meter.move_to(int(meter.position) + 1)

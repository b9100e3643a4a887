"""A line that explains a wait, and leaves nothing in a notebook once the wait is over.

Whether it appears depends on the machine's speed. On standard error it would be stored with the
cell's output, and so fail nbval on a slow machine. In a kernel it is therefore a display that is
first empty, then updated, and emptied again: nbval compares no updates, and papermill keeps only
the last.
"""

from __future__ import annotations

import multiprocessing
import sys
from typing import Any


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

"""A progress bar for whichever analysis the user called, once it has taken a while."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_QUIET_SECONDS = 2.0


class _Meter:
    def __init__(self, task: str | None) -> None:
        self.task, self.start, self.steps = task, time.monotonic(), 0
        self.bar: Any = None


_current: ContextVar[_Meter | None] = ContextVar("meter", default=None)


def under_way() -> bool:
    """Whether a larger task has the bar, or has asked for silence."""
    return _current.get() is not None


@contextmanager
def showing_progress(task: str | None) -> Iterator[None]:
    """Count each `tick` towards `task`, unless a larger task is under way. None is silent."""
    if under_way():
        yield
        return
    meter = _Meter(task)
    token = _current.set(meter)
    try:
        yield
    finally:
        _current.reset(token)
        if meter.bar is not None:
            meter.bar.close()


def tick() -> None:
    """Note one step. A search cannot know how many it will take."""
    meter = _current.get()
    if meter is None or meter.task is None:
        return
    meter.steps += 1
    if meter.bar is not None:
        meter.bar.update()
    elif time.monotonic() - meter.start > _QUIET_SECONDS:
        from tqdm import tqdm

        meter.bar = tqdm(desc=meter.task, initial=meter.steps, unit=" steps", leave=False)

"""The way back to Python, for the user's functions, which are never compiled."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numba

from agemodels._numerics.jit import jit

_callbacks: dict[int, Callable[[int, int], None]] = {}
"""The Python side of each pass in progress, by its key."""


@contextmanager
def answering(key: int, answer: Callable[[int, int], None]) -> Iterator[None]:
    """Let compiled code reach `answer` by `key`."""
    _callbacks[key] = answer
    try:
        yield
    except SystemError as fault:
        # Ctrl-C takes this form when it lands between compiled code and a call to Python.
        if isinstance(fault.__cause__, KeyboardInterrupt):
            raise fault.__cause__ from None
        raise
    finally:
        del _callbacks[key]


def _dispatch(key: int, task: int, index: int) -> None:
    _callbacks[key](task, index)


@jit
def ask_python(key: int, task: int, index: int) -> None:
    with numba.objmode():
        _dispatch(key, task, index)

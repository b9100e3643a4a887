"""The way back to Python, for the user's functions, which are never compiled."""

from __future__ import annotations

from collections.abc import Callable

import numba

from agemodels._numerics.jit import jit

callbacks: dict[int, Callable[[int, int], None]] = {}
"""The Python side of each pass in progress, by its key."""


def _dispatch(key: int, task: int, index: int) -> None:
    callbacks[key](task, index)


@jit
def ask_python(key: int, task: int, index: int) -> None:
    with numba.objmode():
        _dispatch(key, task, index)

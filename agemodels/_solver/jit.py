"""How the inner loops are compiled."""

from __future__ import annotations

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.extending import register_jitable

from agemodels._solver import cache

# NaN must still compare as NaN, and a division by 0 gives one rather than an exception.
_FAST = {"contract", "nsz", "arcp"}
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": _FAST}


def jit(function: Callable[..., Any]) -> Any:
    """Let compiled code call `function`. It is compiled, and cached, as part of its `entry`."""
    return register_jitable(**_OPTIONS)(function)


def jit_sums(function: Callable[..., Any]) -> Any:
    """Like `jit`, but sums may be reordered, which lets them be vectorised.

    Not for arithmetic on times or ages. Beside a singularity, steps and cells are only a few
    roundings wide, and one length that is rounded in two ways would gain or lose people.
    """
    return register_jitable(**_OPTIONS | {"fastmath": _FAST | {"reassoc"}})(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Like `jit`, but written out in each caller, so that a loop around it can be vectorised."""
    return numba.njit(inline="always")(function)


class entry:
    """A compiled function that Python can call. It is compiled once and kept on disk."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.dispatcher: Any = None
        # Read now: by the first call, an upgrade may have replaced the files that were imported.
        self._source = Path(function.__code__.co_filename).read_bytes()
        self._fingerprint = cache.fingerprint(function.__module__)

    def __call__(self, *arguments: Any) -> Any:
        if self.dispatcher is not None:
            return self.dispatcher(*arguments)
        copy = cache.place(self.function.__name__, self._fingerprint, self._source)
        if copy is not None:
            # numba keeps its cache beside a function's source, and watches that file alone.
            self.function.__code__ = self.function.__code__.replace(co_filename=str(copy))
        if copy is None or not cache.is_filled(copy):
            _announce(self.function.__name__, kept=copy is not None)
        dispatcher = numba.njit(cache=copy is not None, **_OPTIONS)(self.function)
        result = dispatcher(*arguments)
        self.dispatcher = dispatcher
        if copy is not None:
            cache.mark_filled(copy)
        return result


def _announce(part: str, kept: bool) -> None:
    message = f"agemodels is compiling the part {part!r} of its solver. This takes up to a minute"
    if kept:
        message += ", once."
    else:
        message += ". To keep it, set NUMBA_CACHE_DIR to a folder that you can write to."
    print(message, file=sys.stderr, flush=True)

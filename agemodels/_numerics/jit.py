"""How the inner loops are compiled."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import errors, event
from numba.extending import register_jitable

from agemodels._numerics import cache
from agemodels._numerics.progress import StatusLine, notebook_status

# NaN must still compare as NaN, and a division by 0 gives one rather than an exception.
_FAST = {"contract", "nsz", "arcp"}
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": _FAST}
_ADVICE = "To keep it, set NUMBA_CACHE_DIR to a folder that you can write to."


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


class entry(event.Listener):
    """A compiled function that Python can call. It is compiled once and kept on disk.

    No fault of the disk stops it. It listens to numba's compiler, so the user is told of every
    wait, whatever its cause: a new version, a damaged file, or another kind of processor.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.dispatcher: Any = None
        # Read now: by the first call, an upgrade may have replaced the files that were imported.
        self._source = Path(function.__code__.co_filename).read_bytes()
        self._fingerprint = cache.fingerprint(function.__module__)
        self._copy: Path | None = None  # of the source, in the cache
        self._just_compiled = False
        self._status: StatusLine | None = None

    def __call__(self, *arguments: Any) -> Any:
        if self.dispatcher is None:
            event.register("numba:compile", self)
            self._use_cache(cache.place(self.function.__name__, self._fingerprint, self._source))
        try:
            return self.dispatcher(*arguments)
        except Exception as error:
            if not _is_cache_fault(error):
                raise
            if self._just_compiled:
                _tell(f"agemodels could not save what it compiled: {error}. {_ADVICE}")
            else:
                self._use_cache(None)
            return self.dispatcher(*arguments)
        finally:
            if self._just_compiled and self._copy is not None:
                cache.record_checksum(self._copy)
            self._just_compiled = False

    def _use_cache(self, copy: Path | None) -> None:
        if copy is not None:
            # numba keeps its cache beside a function's source, and watches that file alone.
            self.function.__code__ = self.function.__code__.replace(co_filename=str(copy))
            with contextlib.suppress(RuntimeError, OSError):  # numba may find nowhere to write.
                self.dispatcher = numba.njit(cache=True, **_OPTIONS)(self.function)
                self._copy = copy
                return
        self.dispatcher, self._copy = numba.njit(**_OPTIONS)(self.function), None

    def on_start(self, compiling: event.Event) -> None:
        if compiling.data["dispatcher"] is self.dispatcher:
            self._status = notebook_status()
            _tell(
                f"agemodels is compiling the part {self.function.__name__!r} of its solver. This "
                f"takes up to a minute{', once.' if self._copy else f'. {_ADVICE}'}",
                self._status,
            )

    def on_end(self, compiling: event.Event) -> None:
        if compiling.data["dispatcher"] is self.dispatcher:
            self._just_compiled = True
            if self._status is not None:
                self._status.erase()


def _is_cache_fault(error: Exception) -> bool:
    """Whether numba failed to load or save a function, which therefore has not begun to run.

    An error of the run itself, as in a user's rate, does not come through numba's Python code.
    """
    called = error.__traceback__ and error.__traceback__.tb_next
    module = called.tb_frame.f_globals.get("__name__", "") if called else ""
    return module.startswith("numba.") and not isinstance(error, errors.NumbaError)


def _tell(message: str, status: StatusLine | None = None) -> None:
    print(message, file=status or sys.stderr, flush=True)

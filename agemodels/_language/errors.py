"""The package's warnings, and the wording that its error messages share."""

from __future__ import annotations

import difflib
import inspect
import warnings
from collections.abc import Iterable

_MEMORY_LIMIT = 2 * 2**30


class AccuracyWarning(UserWarning):
    """A result could not be computed to the accuracy that was asked for."""


class InputWarning(UserWarning):
    """An input was taken as documented, but that is probably not what was meant."""


class MemoryRefusal(ValueError):
    """A request would need too much memory."""


def warn_of_input(message: str) -> None:
    """Raise an `InputWarning`."""
    _warn(message, InputWarning)


def warn_of_accuracy(message: str) -> None:
    """Raise an `AccuracyWarning`."""
    _warn(message, AccuracyWarning)


def _warn(message: str, category: type[Warning]) -> None:
    """At the user's own line, however deep the cause was found."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(("agemodels.", "functools")):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> str:
    """Word the refusal of a misspelt name, with the nearest valid one."""
    names = list(valid)
    folded = {known.lower(): known for known in names}
    nearest = difflib.get_close_matches(str(name).strip().lower(), folded, n=1, cutoff=0.5)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    return f"unknown {kind} {name!r}.{hint} Choose from: {', '.join(names)}."


def check_memory(needed: float, what: str, advice: str) -> None:
    """Refuse a request for too many bytes, before they are allocated."""
    if needed > _MEMORY_LIMIT:
        raise MemoryRefusal(
            f"{what} would need {needed / 2**30:.3g} GiB of memory, and the limit is "
            f"{_MEMORY_LIMIT / 2**30:g} GiB. {advice}"
        )

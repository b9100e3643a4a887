"""The package's warning, and the wording that its error messages share."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


class AccuracyWarning(UserWarning):
    """A result could not be computed to the accuracy that was asked for."""


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> str:
    """Word the refusal of a misspelt name, with the nearest valid one."""
    names = list(valid)
    folded = {known.lower(): known for known in names}
    nearest = difflib.get_close_matches(str(name).strip().lower(), folded, n=1, cutoff=0.5)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    return f"unknown {kind} {name!r}.{hint} Choose from: {', '.join(names)}."

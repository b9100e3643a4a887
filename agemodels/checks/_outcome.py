"""The outcome of one numerical experiment, and how a ledger reads it."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Check:
    """The outcome of one experiment. It is true if it passed.

    Parameters
    ----------
    passed : bool
    evidence : str
        A short line that is true either way, with the number that decided it. A ledger folds away
        any further lines.
    value : float, optional
        That number, unrounded.
    """

    passed: bool | np.bool_
    evidence: str
    value: float = math.nan

    def __post_init__(self) -> None:
        object.__setattr__(self, "passed", passes(self.passed))

    def __bool__(self) -> bool:
        return bool(self.passed)

    def __repr__(self) -> str:
        return f"{'passed' if self else 'not passed'}: {self.evidence}"


Outcome = bool | np.bool_ | float | Check | Sequence[Check]


def passes(outcome: Any, tolerance: float | None = None) -> bool:
    """Read a boolean, or an error with its tolerance. NaN never passes."""
    is_boolean = isinstance(outcome, bool | np.bool_)
    if tolerance is None and is_boolean:
        return bool(outcome)
    # Truthiness is no guide: NaN and any non-zero error are true.
    if tolerance is None or is_boolean or not isinstance(outcome, numbers.Real):
        raise TypeError(
            "the outcome of a check is either True or False, or one measured error together with "
            f"tolerance=, or what agemodels.checks returns; got {outcome!r} with "
            f"tolerance={tolerance!r}"
        )
    if not 0 <= tolerance < np.inf:
        raise ValueError(f"tolerance must be finite and not negative, got {tolerance!r}")
    return bool(abs(float(outcome)) <= tolerance)


def as_check(outcome: Outcome, tolerance: float | None) -> Check:
    """Any outcome as one check. Of several, all must pass, and the first that does not leads."""
    several: list[Any] = list(outcome) if isinstance(outcome, list | tuple) else [outcome]
    if not several or tolerance is not None or not all(isinstance(c, Check) for c in several):
        return Check(passes(outcome, tolerance), "")
    ordered = sorted(several, key=bool)
    return Check(all(ordered), "\n".join(check.evidence for check in ordered), ordered[0].value)


def about(what: str, finding: str) -> str:
    """A finding as a sentence, after the name of what was checked, if it has one."""
    return f"{what}: {finding}." if what else f"{finding[:1].upper()}{finding[1:]}."

"""The outcome of one experiment, and how a ledger reads it."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field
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
    proved : bool, optional
        True if the outcome, passed or not, follows from exact algebra or interval arithmetic. An
        enclosure that is too wide to decide the matter proves nothing.
    """

    passed: bool | np.bool_
    evidence: str
    value: float = math.nan
    proved: bool | np.bool_ = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "passed", passes(self.passed))
        if not isinstance(self.proved, bool | np.bool_):
            raise TypeError(f"proved must be True or False, not {self.proved!r}")
        object.__setattr__(self, "proved", bool(self.proved))

    def __bool__(self) -> bool:
        return bool(self.passed)

    def __repr__(self) -> str:
        outcome = "passed" if self else "not passed"
        return f"{outcome}{', proved' if self.proved else ''}: {self.evidence}"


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
    passed, evidence = all(ordered), "\n".join(check.evidence for check in ordered)
    # To prove a claim takes a proof of every part. To disprove it takes one.
    proved = all(c.proved for c in ordered) if passed else any(c.proved and not c for c in ordered)
    return Check(passed, evidence, ordered[0].value, proved=proved)


def about(what: str, finding: str) -> str:
    """A finding as a sentence, after the name of what was checked, if it has one."""
    return f"{what}: {finding}." if what else f"{finding[:1].upper()}{finding[1:]}."

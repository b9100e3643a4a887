"""From measurements to verdicts: a `Check` is one experiment, and a `Claim` sums up several."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from agemodels.checks._ledger import Claim
from agemodels.checks._outcome import passes
from agemodels.papers._toolkit.wording import numbers, within


@dataclass(frozen=True)
class Check:
    """Whether one experiment passed, and a sentence that is true either way."""

    passed: bool | np.bool_
    evidence: str

    def __post_init__(self) -> None:
        object.__setattr__(self, "passed", passes(self.passed))

    def __bool__(self) -> bool:
        return bool(self.passed)

    def __repr__(self) -> str:
        return f"{'passed' if self else 'not passed'}: {self.evidence}"


def all_of(*checks: Check) -> Check:
    """One check that passes when every one of `checks` does."""
    if not checks:
        raise ValueError("a verdict needs at least one check")
    return Check(all(checks), " ".join(check.evidence for check in checks))


def claim(id: str, *checks: Check, note: str = "") -> Claim:
    """A claim that "holds" if all its checks pass, and has "failed" otherwise."""
    check = all_of(*checks)
    return Claim(id, "holds" if check else "failed", f"{check.evidence} {note}".strip())


def erratum(
    id: str, printed: Check, repaired: Check | None = None, *also: Check, note: str = ""
) -> Claim:
    """A doubtful claim, judged by its printed form and by the repair, if one is known.

    The repair and the checks in `also` should pass whatever becomes of the printed form, so the
    claim has "failed" if one of them does not.
    """
    expected = [check for check in (repaired, *also) if check is not None]
    verdict = "holds" if printed else "not reproduced" if repaired is None else "corrected"
    parts = [check.evidence for check in also] + [f"As printed: {printed.evidence}"]
    if repaired is not None:
        parts.append(f"Repaired: {repaired.evidence}")
    return Claim(id, verdict if all(expected) else "failed", " ".join([*parts, note]).strip())


def not_applicable(id: str, reason: str) -> Claim:
    """A claim whose hypothesis the parameters do not meet."""
    return Claim(id, "not applicable", reason)


def agree(
    what: str,
    formula: ArrayLike,
    engine: ArrayLike,
    rtol: float = 1e-8,
    *,
    floor: float = 0.0,
    against: str = "the engine",
    digits: int = 4,
) -> Check:
    """Does a closed form match an independent value, entry by entry?

    Each difference is relative to that entry of `engine`, or to `floor` if that is larger. Give a
    floor when some entries are zero up to round-off. Up to six values are quoted.
    """
    ours, theirs = np.atleast_1d(formula), np.atleast_1d(engine)
    if ours.shape != theirs.shape or not ours.size:
        return Check(False, f"{what} has shape {ours.shape}, and {against} gives {theirs.shape}.")
    with np.errstate(all="ignore"):
        gap = np.abs(ours - theirs)
        error = float(np.max(np.where(gap == 0, 0.0, gap / np.maximum(np.abs(theirs), floor))))
    passed = passes(error, rtol)
    if ours.size > 6:
        return Check(passed, f"{what} against {against}: {within(error, rtol)}.")
    shown, other = (numbers(values, digits, zero=rtol * floor) for values in (ours, theirs))
    if passed:
        return Check(True, f"{what} = {shown}, {within(error, rtol)} of {against}.")
    return Check(False, f"{what} = {shown}, but {against} gives {other}: {within(error, rtol)}.")

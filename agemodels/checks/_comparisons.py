"""Checks of a formula against a computed value, and of an inequality."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from agemodels.checks._outcome import Check, about, passes
from agemodels.checks._wording import number, within


def agree(
    formula: ArrayLike,
    computed: ArrayLike,
    rtol: float = 1e-8,
    *,
    floor: float = 0.0,
    what: str = "",
    digits: int = 4,
) -> Check:
    """Does a formula match an independently computed value, entry by entry?

    Each difference is relative to that entry of `computed`, or to `floor` if that is larger. Give
    a floor when some entries are zero up to round-off. Up to three values are quoted, and the
    check's `value` is the largest difference.
    """
    ours, theirs = np.atleast_1d(formula), np.atleast_1d(computed)
    if ours.shape != theirs.shape or not ours.size:
        return Check(False, about(what, f"shape {ours.shape}, against {theirs.shape} computed"))
    with np.errstate(all="ignore"):
        gaps = np.abs(ours - theirs)
        errors = np.where(gaps == 0, 0.0, gaps / np.maximum(np.abs(theirs), floor))
    error = float(np.max(errors))
    passed, many = passes(error, rtol), ours.size > 3
    if many:
        worst = np.argmax(errors)
        ours, theirs = ours.flat[worst], theirs.flat[worst]
    shown, other = (number(values, digits, zero=rtol * floor) for values in (ours, theirs))
    if passed:
        finding = f"{f'{errors.size} values' if many else shown}, as computed to {number(rtol, 2)}"
    elif shown == other:
        finding = f"{shown}, {within(error, rtol)}"
    else:
        finding = f"{'at worst ' * many}{shown}, against {other} computed"
    return Check(passed, about(what, finding), error)


def below(
    values: ArrayLike, limits: ArrayLike, rtol: float = 1e-6, *, atol: float = 0.0, what: str = ""
) -> Check:
    """Is every value at most its limit? `what` states the inequality.

    The check's `value` is the largest ratio of the two sides, where the limit is well above 0. If
    that is far below 1, the check says little: look for the case that makes the bound tight.
    """
    values, limits = np.broadcast_arrays(np.asarray(values, float), np.asarray(limits, float))
    if not values.size or not np.all(np.isfinite(values) & np.isfinite(limits)):
        return Check(False, about(what, "the two sides are not finite everywhere"))
    excess = values - (limits + rtol * np.abs(limits) + atol)
    measurable = limits > 1e4 * atol
    ratio = float(np.max(values[measurable] / limits[measurable])) if measurable.any() else np.nan
    if excess.max() > 0:
        worst = np.argmax(excess)
        sides = [number(side.flat[worst], 3, zero=atol) for side in (values, limits)]
        finding = f"{'at worst ' * (values.size > 1)}{sides[0]}, above the bound of {sides[1]}"
        return Check(False, about(what, finding), ratio)
    if np.isnan(ratio):
        return Check(True, about(what, f"true at all {values.size} points"))
    finding = f"true, with at most {number(ratio, 2, zero=1e-9)} of the bound"
    return Check(True, about(what, finding), ratio)

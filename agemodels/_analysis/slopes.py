"""Derivatives of a user's incidence or saturation, which come without any."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from agemodels._language.forms import Array

_OFFSETS = np.array([1.0, 2.0, 3.0, 4.0])
_STENCIL = np.array([4 / 5, -1 / 5, 4 / 105, -1 / 280])  # central, of order 8


def slope(function: Callable[[Array], Array], points: Array) -> Array:
    """The derivative at positive `points`."""

    def estimate(step: float) -> Array:
        ahead, behind = (function(points[..., None] * (1 + s * _OFFSETS)) for s in (step, -step))
        return (ahead - behind) @ _STENCIL / (step * points)

    # The long step has less round-off; the short one is right nearer to a kink.
    long, short = estimate(2e-3), estimate(1e-6)
    scale = np.abs(short) + function(points) / points
    return np.where(np.abs(long - short) <= 1e-7 * scale, long, short)


def slope_at_zero(function: Callable[[Array], Array], label: str) -> float:
    """The limit of f(h)/h as h falls to 0."""
    tiny = np.array([1.1e-60, 1.3e-100])
    near, nearer = function(tiny) / tiny
    if nearer > 0 and abs(near - nearer) <= 1e-13 * nearer:
        return float(nearer)
    if nearer > near * (1 + 1e-6):
        raise ValueError(
            f"{label} has an infinite slope at 0, so a first case has no finite effect and the "
            "model cannot be linearised without disease. R0 needs a function with a finite slope."
        )
    if near > 0:  # a power above 1
        return 0.0
    # A formula such as 1 − exp(−h) cancels to nothing at tiny h: extrapolate from larger ones.
    steps = 1e12 / 1.7 ** np.arange(160)
    with np.errstate(all="ignore"):
        ratios = function(steps) / steps
        table = np.where(ratios > 0, ratios, math.nan)
        for order in range(1, 7):
            table = table[1:] + np.diff(table) / (1.7**order - 1)
        change = np.abs(np.diff(table) / table[1:])
        doubt = np.nan_to_num(np.maximum(change[1:], change[:-1]), nan=math.inf)
    best = int(np.argmin(doubt))
    return float(table[best + 1]) if doubt[best] < 1e-7 else 0.0

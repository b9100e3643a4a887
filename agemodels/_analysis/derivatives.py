"""Derivatives of a user's incidence, saturation or feedback, which come without any.

Away from 0 they are central differences of order 8. At 0 a function may have no left side, and its
scale is unknown, so the slope is the limit of f(h)/h.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from agemodels._language.forms import Array
from agemodels._numerics.tolerances import SAME_POINT
from agemodels._system.functions import Feedback, InvalidValue, UserFunction

_OFFSETS = np.array([1.0, 2.0, 3.0, 4.0])
_STENCIL = np.array([4 / 5, -1 / 5, 4 / 105, -1 / 280])  # central, of order 8
# Relative. The long has less round-off; the short, fewer kinks.
_LONG_STEP, _SHORT_STEP = 2e-3, 1e-6
_AGREE = 1e-7  # two estimates this close, relatively, are both sound
_NEAR_ZERO = np.array([1.1e-60, 1.3e-100])  # far below any scale of a model, and far from underflow
_STEEPER = 1 + 1e-6  # if f(h)/h grows by this much between those two, it grows without bound
_ONSET_SIZES = np.array([1e-30, 1e-8, 1e-3, 1.0, 1e4])  # at which a factor that is 0 may rise


class InfiniteSlope(ValueError):
    """A function rises from 0 faster than any line."""


def slope(function: Callable[[Array], Array], points: Array) -> Array:
    """The derivative at positive `points`. Several outputs may lie along a first axis."""

    def estimate(step: float) -> Array:
        ahead, behind = (function(points[..., None] * (1 + s * _OFFSETS)) for s in (step, -step))
        return (ahead - behind) @ _STENCIL / (step * points)

    long, short = estimate(_LONG_STEP), estimate(_SHORT_STEP)
    scale = np.abs(short) + np.abs(function(points)) / points
    return np.where(np.abs(long - short) <= _AGREE * scale, long, short)


def slope_at_zero(function: Callable[[Array], Array], label: str) -> float:
    """The limit of f(h)/h as h falls to 0."""
    near, nearer = function(_NEAR_ZERO) / _NEAR_ZERO
    if nearer > 0 and abs(near - nearer) <= SAME_POINT * nearer:
        return float(nearer)
    if nearer > near * _STEEPER:
        raise InfiniteSlope(
            f"{label} has an infinite slope at 0, so a first case has no finite effect and the "
            "model cannot be linearised without disease. R0 needs a function with a finite slope."
        )
    if near > 0:  # a power above 1
        return 0.0
    # A formula such as 1 − exp(−h) cancels to nothing at tiny h. Extrapolate from larger ones by
    # Richardson's method, and take the result that agrees best with its neighbours.
    steps = 1e12 / 1.7 ** np.arange(160)
    with np.errstate(all="ignore"):
        ratios = function(steps) / steps
        table = np.where(ratios > 0, ratios, math.nan)
        for order in range(1, 7):
            table = table[1:] + np.diff(table) / (1.7**order - 1)
        change = np.abs(np.diff(table) / table[1:])
        doubt = np.nan_to_num(np.maximum(change[1:], change[:-1]), nan=math.inf)
    best = int(np.argmin(doubt))
    return float(table[best + 1]) if doubt[best] < _AGREE else 0.0


def incidence_slope(incidence: UserFunction, people: float) -> float:
    """∂f/∂J at J = 0."""
    outside = incidence(np.array([people]), np.zeros(1))[0]
    return slope_at_zero(
        lambda J: incidence.raw(np.full(J.shape, people), J) - outside, incidence.label
    )


def force_slopes(incidence: UserFunction, people: float, pressure: float, higher: float) -> Array:
    """The derivatives of λ = f(S, J)/S by S and by J. The second is a secant if `higher` > J."""
    by_people = slope(lambda S: incidence(S, np.full(S.shape, pressure)) / S, np.array(people))
    if higher > pressure * (1 + _SHORT_STEP):
        low, high = incidence(np.full(2, people), np.array([pressure, higher]))
        if high != low:  # or else the formula has cancelled to nothing
            return np.array([by_people, (high - low) / (higher - pressure) / people])
    if pressure == 0:
        return np.array([by_people, incidence_slope(incidence, people) / people])
    by_pressure = slope(lambda J: incidence(np.full(J.shape, people), J), np.array(pressure))
    return np.array([by_people, by_pressure / people])


def feedback_slopes(feedback: Feedback, sizes: Array, read: np.ndarray) -> Array:
    """(group, state): the derivatives of a feedback by the sizes in the mask `read`.

    By an empty state, only a factor that is 0 gets its slope. Any other changes a flow that is
    running already, which leaves the empty states alone and so moves no root.
    """
    slopes = np.zeros((feedback.groups, len(sizes)))
    for state in np.flatnonzero(read).tolist():

        def along(values: Array, state: int = state) -> Array:
            trials = np.tile(sizes, (*values.shape, 1))
            trials[..., state] = values
            return np.moveaxis(feedback.raw(trials), -1, 0)

        if sizes[state] > 0:
            slopes[:, state] = slope(along, np.array(sizes[state]))
        else:
            slopes[:, state] = _onset(along, feedback.label)
    if not np.isfinite(slopes).all():
        raise InvalidValue(
            f"{feedback.label} has no finite slope here, so it cannot be linearised."
        )
    return slopes


def _onset(function: Callable[[Array], Array], label: str) -> Array:
    """The slope at 0 of each output that starts from 0."""

    def tolerant(values: Array) -> Array:
        try:
            return function(values)
        except InvalidValue:  # a size far beyond any that the model meets
            parts = np.array_split(values, 2)
            failed = np.full((len(at_zero), 1), np.nan)
            return failed if len(values) == 1 else np.hstack([tolerant(part) for part in parts])

    at_zero = function(np.zeros(1))[:, 0]
    slopes = np.zeros(len(at_zero))
    if not at_zero.all():
        rises = (tolerant(_ONSET_SIZES) > 0).any(axis=1)
        for k in np.flatnonzero(rises & (at_zero == 0)):
            slopes[k] = slope_at_zero(lambda h, k=k: tolerant(h)[k], label)  # type: ignore[misc]
    return slopes

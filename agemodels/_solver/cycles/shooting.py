"""Newton's method for a fixed point of the period map, with GMRES for its linear systems."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from agemodels._language.forms import Array
from agemodels._solver.cycles.period_map import PeriodMap
from agemodels._system.state import State

_AIM, _ACCEPTED = 2e-11, 2e-8  # gaps after a period: the solver's noise, and what a stall may leave
_MOST_STEPS = 30
_NUDGE = 1e-5  # relative. GMRES is asked for no more than the accuracy of such differences


def shoot(
    start: State, period: float, closed: list[list[int]], unforced: bool,
    hopeless: Callable[[PeriodMap], bool],
) -> PeriodMap | None:  # fmt: skip
    """The map at its fixed point near `start`, or None. If `unforced`, the period may change."""
    gaps, moved = [math.inf] * 6, 0.0
    for _ in range(_MOST_STEPS):
        near = PeriodMap(start, period, closed, unforced=unforced)
        if not near.size or hopeless(near):
            return None
        gap = near.length(near.residual, weighted=True)
        # A size that grows for ever has a small relative gap too, once the steps have made it vast.
        close = gap < _ACCEPTED and moved < 0.01
        if close and (gap < _AIM or gap > gaps[-1] / 3):
            return near
        if gap > 0.7 * max(gaps[-6:]):
            return None
        gaps.append(gap)
        step, stretch = _newton_step(near, max(gap, _AIM))
        moved = near.length(step, weighted=True)
        if (better := _descend(near, step, stretch)) is None:
            return near if gap < _ACCEPTED and moved < 0.01 else None
        start, period = better
    return None


def _newton_step(near: PeriodMap, gap: float) -> tuple[Array, float]:
    """The change in the coordinates, and the share by which the period grows."""
    matrix = LinearOperator(
        (near.size, near.size), lambda v: v - near.across(near.derivative(v, _NUDGE)), dtype=float
    )
    rtol = float(np.clip(max(0.1 * gap, 0.1 * _AIM / gap), _NUDGE, 0.01))
    # Far from the orbit the linear system is a rough guide, and not worth many simulations.
    most = 20 if gap > 0.05 else 200
    step = gmres(matrix, near.across(near.residual), rtol=rtol, restart=most, maxiter=1)[0]
    return step, -near.lead(near.residual + near.derivative(step, _NUDGE)) if near.unforced else 0.0


def _descend(near: PeriodMap, step: Array, stretch: float) -> tuple[State, float] | None:
    """Take as much of a step as brings the population nearer to its image."""
    gap = np.linalg.norm(near.residual)
    most = 1 / max(1.0, near.length(step) / 8, abs(stretch) / 0.2)
    for share in most * 0.5 ** np.arange(7):
        try:
            image = near(share * step, share * stretch)
        except ValueError:
            continue  # The model's own functions need not be valid this far out.
        if np.linalg.norm(image - share * step) < (1 - 0.1 * share) * gap:
            return near.population(share * step), near.period * (1 + share * stretch)
    return None

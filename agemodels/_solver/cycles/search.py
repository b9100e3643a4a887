"""From the end of a run to the periodic orbit near it, or to the reason why there is none.

`find_orbit` guesses the period, and which infections have died out. From each such start, `_shoot`
seeks a fixed point of the period map by Newton's method, with GMRES for the linear systems and a
backtracking line search (Kelley, Iterative Methods for Linear and Nonlinear Equations, 1995).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NoReturn

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from agemodels._language.forms import Array
from agemodels._solver.cycles.history import Recurrence, relative_range, repeats
from agemodels._solver.cycles.period_map import PeriodMap, advance, end_of
from agemodels._solver.cycles.support import closed_sets, without
from agemodels._system.infected import Roles
from agemodels._system.state import State

_STILL = 1e-7  # as a share of each size, a range that is taken for none at all
_SPIRALLED_IN = 1e-5  # the same where no forcing keeps an orbit open: Newton's method is slow there
_FADED = (1e-4, 0, 0.05, 1)  # shares of its peak below which a falling state is tried as extinct
_GROWING = 1 + 1e-6  # over a period, beyond the accuracy of a run
_LONG = 20  # periods, after which a run that has not begun to repeat is taken for irregular
_AIM, _ACCEPTED = 2e-11, 2e-8  # gaps after a period: the solver's noise, and what a stall may leave
_MOST_STEPS = 30
_PATIENCE, _PROGRESS = 6, 0.7  # In so many steps, the gap must fall to this share of what it was.
_SHORT_STEP = 0.01  # relative. After a longer one, the search is still on its way
_FAR = 0.05  # a gap at which the linear system is a rough guide, and not worth many simulations
_LONGEST_STEP, _MOST_STRETCH = 8.0, 0.2  # in the logarithm of a size, and as a share of the period
_MOST_HALVINGS, _SUFFICIENT_DECREASE = 7, 0.1  # of the line search (Armijo's rule)
_MOST_MULTIPLE = 16  # of a forcing's period: four doublings
_NUDGE = 1e-5  # relative. GMRES is asked for no more than the accuracy of such differences


def find_orbit(
    past: Recurrence, end: State, period: float | None, unit: float | None,
    stable: Callable[[PeriodMap], bool],
) -> PeriodMap:  # fmt: skip
    """The orbit near `end`. Its period is a multiple of `unit`, if given, and `period` a guess."""
    unforced = unit is None
    if not past.end:
        _refuse("it ends at time 0. Simulate for several periods.")
    candidates = _orbits(past, end, period or _guess_period(past, unit), unforced)
    while True:
        orbit, assumes_extinction = next(candidates)
        most = _MOST_MULTIPLE if unit is None else round(orbit.period / unit)
        if (count := repeats(orbit.solution, most)) > 1:
            candidates = _orbits(past, orbit.start, orbit.period / count, unforced)
        elif not assumes_extinction or stable(orbit):
            break
    if past.end >= _LONG * orbit.period and not past.ends_near(orbit.solution):
        lags = past.returns() if unit is None else _multiples(unit)
        if not any(past.keeps_repeating(lag) for lag in lags) and not stable(orbit):
            _refuse(
                "it does not repeat, and may be chaotic. There is an orbit of period "
                f"{orbit.period:.6g}, but it is unstable and far from the end. To get that one, "
                f"pass a run of fewer than {_LONG} periods."
            )
    return orbit


def _refuse(reason: str) -> NoReturn:
    raise ValueError(f"the run is near no cycle: {reason}")


def _multiples(unit: float) -> list[float]:
    return [k * unit for k in range(1, _MOST_MULTIPLE + 1)]


def _guess_period(past: Recurrence, unit: float | None) -> float:
    """The time after which the run comes nearest to repeating: a multiple of `unit`, if given."""
    if relative_range(past.solution, past.end / 2, past.end) < _STILL:
        _refuse("it has settled to an equilibrium.")
    if unit:
        return past.best([period for period in _multiples(unit) if period <= past.end]) or unit
    if (period := past.best(past.returns())) is None:
        _refuse(
            "it does not come back to where it ends. It may be settling to an equilibrium, "
            "growing, chaotic, or too short: plot it, and simulate for longer if need be."
        )
    return period


def _orbits(
    past: Recurrence, end: State, period: float, unforced: bool
) -> Iterator[tuple[PeriodMap, bool]]:
    """Orbits near `end`, likeliest first, and whether each takes some infection to die out.

    It ends with a refusal.
    """
    system, flat = end._system, []
    closed, infected = closed_sets(end, period), Roles(system).regrowing

    def hopeless(near: PeriodMap) -> bool:
        swing = relative_range(near.solution, 0.0, near.period)
        flat.append(swing < (_SPIRALLED_IN if unforced else _STILL))
        return flat[-1] or not period / 2 < near.period < 2 * period

    fading = (frozenset(past.fading(period, below) & infected) for below in _FADED)
    # A free period refills the states that are empty only by chance. Where a forced run
    # alternates, the other of its two phases may be the better start.
    tries = [(extinct, 1) for extinct in dict.fromkeys(fading)]
    for extinct, free in tries if unforced else [*tries, (frozenset(), 2)]:
        start = without(end_of(advance(without(end, extinct, closed), free * period)), (), closed)
        if not start._sizes.any():
            flat.append(True)
        elif orbit := _shoot(start, period, closed, unforced, hopeless):
            yield orbit, bool(extinct)
    before, now = past.solution.sizes(np.array([max(past.end - period, 0.0), past.end]))
    sinks = set(range(system.size)) - {flux.source for flux in system.fluxes + system.pulses}
    for state in sorted(sinks):
        if now[state] > before[state] * _GROWING:
            _refuse(
                f"nobody leaves {system.describe(state)}, and it is still growing. If it does so "
                "for ever, send its people to None instead, and count them with run.cumulative."
            )
    if any(flat):
        _refuse(
            "the search from its end led only to an equilibrium. If its swings are not dying "
            "away, simulate for longer or change period=."
        )
    _refuse(
        f"no orbit with a period of {'about ' * unforced}{period:.6g} was found from its end. It "
        "may be settling to an equilibrium, chaotic, too short, or have another period: plot it, "
        "and simulate for longer or change period=."
    )


def _shoot(
    start: State, period: float, closed: list[list[int]], unforced: bool,
    hopeless: Callable[[PeriodMap], bool],
) -> PeriodMap | None:  # fmt: skip
    """The map at its fixed point near `start`, or None. If `unforced`, the period may change."""
    gaps, moved = [math.inf] * _PATIENCE, 0.0
    for _ in range(_MOST_STEPS):
        near = PeriodMap(start, period, closed, unforced=unforced)
        if not near.size or hopeless(near):
            return None
        gap = near.length(near.residual, weighted=True)
        # A size that grows for ever has a small relative gap too, once the steps have made it vast.
        close = gap < _ACCEPTED and moved < _SHORT_STEP
        if close and (gap < _AIM or gap > gaps[-1] / 3):
            return near
        if gap > _PROGRESS * max(gaps[-_PATIENCE:]):
            return None
        gaps.append(gap)
        step, stretch = _newton_step(near, max(gap, _AIM))
        moved = near.length(step, weighted=True)
        if (better := _descend(near, step, stretch)) is None:
            return near if gap < _ACCEPTED and moved < _SHORT_STEP else None
        start, period = better
    return None


def _newton_step(near: PeriodMap, gap: float) -> tuple[Array, float]:
    """The change in the coordinates, and the share by which the period grows."""
    matrix = LinearOperator(
        (near.size, near.size), lambda v: v - near.across(near.derivative(v, _NUDGE)), dtype=float
    )
    # Solve as well as the quadratic convergence can use, and no better than the aim needs.
    rtol = float(np.clip(max(0.1 * gap, 0.1 * _AIM / gap), _NUDGE, 0.01))
    most = 20 if gap > _FAR else 200
    step = gmres(matrix, near.across(near.residual), rtol=rtol, restart=most, maxiter=1)[0]
    return step, -near.lead(near.residual + near.derivative(step, _NUDGE)) if near.unforced else 0.0


def _descend(near: PeriodMap, step: Array, stretch: float) -> tuple[State, float] | None:
    """Take as much of a step as brings the population nearer to its image."""
    gap = np.linalg.norm(near.residual)
    most = 1 / max(1.0, near.length(step) / _LONGEST_STEP, abs(stretch) / _MOST_STRETCH)
    for share in most * 0.5 ** np.arange(_MOST_HALVINGS):
        try:
            image = near(share * step, share * stretch)
        except ValueError:
            continue  # The model's own functions need not be valid this far out.
        if np.linalg.norm(image - share * step) < (1 - _SUFFICIENT_DECREASE * share) * gap:
            return near.population(share * step), near.period * (1 + share * stretch)
    return None

"""From the end of a run to the periodic orbit near it, or to the reason why there is none."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NoReturn

import numpy as np

from agemodels._solver.cycles.history import Recurrence, relative_range, repeats
from agemodels._solver.cycles.period_map import PeriodMap, advance, end_of
from agemodels._solver.cycles.shooting import shoot
from agemodels._solver.cycles.support import closed_sets, without
from agemodels._system.infected import Roles
from agemodels._system.state import State

_STILL = 1e-7  # as a share of each size, a range that is taken for none at all
_SPIRALLED_IN = 1e-5  # the same where no forcing keeps an orbit open: Newton's method is slow there
_FADED = (1e-4, 0, 0.05, 1)  # shares of its peak below which a falling state is tried as extinct
_GROWING = 1 + 1e-6  # over a period, beyond the accuracy of a run
_LONG = 20  # periods, after which a run that has not begun to repeat is taken for irregular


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
        most = 16 if unit is None else round(orbit.period / unit)
        if (count := repeats(orbit.solution, most)) > 1:
            candidates = _orbits(past, orbit.start, orbit.period / count, unforced)
        elif not assumes_extinction or stable(orbit):
            break
    if past.end >= _LONG * orbit.period and not past.ends_near(orbit.solution):
        lags = past.returns() if unit is None else [k * unit for k in range(1, 17)]
        if not any(past.keeps_repeating(lag) for lag in lags) and not stable(orbit):
            _refuse(
                "it does not repeat, and may be chaotic. There is an orbit of period "
                f"{orbit.period:.6g}, but it is unstable and far from the end. To get that one, "
                f"pass a run of fewer than {_LONG} periods."
            )
    return orbit


def _refuse(reason: str) -> NoReturn:
    raise ValueError(f"the run is near no cycle: {reason}")


def _guess_period(past: Recurrence, unit: float | None) -> float:
    """The time after which the run comes nearest to repeating: a multiple of `unit`, if given."""
    if relative_range(past.solution, past.end / 2, past.end) < _STILL:
        _refuse("it has settled to an equilibrium.")
    if unit:
        return past.best([k * unit for k in range(1, 17) if k * unit <= past.end]) or unit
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
        flat.append(
            relative_range(near.solution, 0.0, near.period)
            < (_SPIRALLED_IN if unforced else _STILL)
        )
        return flat[-1] or not period / 2 < near.period < 2 * period

    fading = (frozenset(past.fading(period, below) & infected) for below in _FADED)
    # A free period refills the states that are empty only by chance. Where a forced run
    # alternates, the other of its two phases may be the better start.
    tries = [(extinct, 1) for extinct in dict.fromkeys(fading)]
    for extinct, free in tries if unforced else [*tries, (frozenset(), 2)]:
        start = without(end_of(advance(without(end, extinct, closed), free * period)), (), closed)
        if not start._sizes.any():
            flat.append(True)
        elif orbit := shoot(start, period, closed, unforced, hopeless):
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

"""From the end of a run to the periodic orbit near it, or to the reason why there is none."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NoReturn

import numpy as np

from agemodels._solver.cycles.history import Recurrence, extremes, sample_times, swing
from agemodels._solver.cycles.occupants import closed_sets, without
from agemodels._solver.cycles.period_map import PeriodMap, advance, end_of
from agemodels._solver.cycles.shooting import shoot
from agemodels._solver.stays import infected_states
from agemodels._system.state import State

_STILL = 1e-7  # as a share of each size, a range that is taken for none at all


def refuse(reason: str) -> NoReturn:
    """Say that there is no cycle, and why."""
    raise ValueError(f"the run is near no cycle: {reason}")


def guess_period(past: Recurrence, unit: float | None) -> float:
    """The time after which the run comes nearest to repeating: a multiple of `unit`, if given."""
    if swing(past.solution, past.end / 2, past.end) < _STILL:
        refuse("it has settled to an equilibrium.")
    if unit:
        return past.best([k * unit for k in range(1, 17) if k * unit <= past.end]) or unit
    if (period := past.best(past.returns())) is None:
        refuse(
            "it does not come back to where it ends. It may be settling to an equilibrium, "
            "growing, chaotic, or too short: plot it, and simulate for longer if need be."
        )
    return period


def orbits(
    past: Recurrence, end: State, period: float, unforced: bool
) -> Iterator[tuple[PeriodMap, bool]]:
    """Orbits near `end`, likeliest first, and whether each takes some infection to die out.

    It ends with a refusal.
    """
    system, flat = end._system, []
    closed, infected = closed_sets(end, period), infected_states(system)

    def hopeless(near: PeriodMap) -> bool:
        flat.append(swing(near.solution, 0.0, near.period) < (1e-5 if unforced else _STILL))
        return flat[-1] or not period / 2 < near.period < 2 * period

    faded, fading = (frozenset(past.fading(period, below) & infected) for below in (1e-4, 1.0))
    for extinct in dict.fromkeys([faded, frozenset(), fading]):
        # A free period refills the states that are empty only by chance.
        start = without(end_of(advance(without(end, extinct, closed), period)), (), closed)
        if not start._sizes.any():
            flat.append(True)
        elif orbit := shoot(start, period, closed, unforced, hopeless):
            yield orbit, bool(extinct)
    if any(flat):
        refuse("the search from its end led only to an equilibrium.")
    before, now = past.solution.sizes(np.array([max(past.end - period, 0.0), past.end]))
    sinks = set(range(system.size)) - {flux.source for flux in system.fluxes + system.pulses}
    for state in sorted(sinks):
        if now[state] > before[state] * (1 + 1e-6):
            refuse(
                f"nobody leaves {system.describe(state)}, so it grows for ever. Send its people to "
                "None instead, and count them with run.cumulative."
            )
    refuse(
        f"no orbit with a period of {'about ' * unforced}{period:.6g} was found from its end. It "
        "may be chaotic, too short, or have another period: plot it, and simulate for longer or "
        "change period=."
    )


def repeats(orbit: PeriodMap, counts: range) -> int:
    """How many times an orbit goes round a shorter one, out of `counts`."""
    solution, period = orbit.solution, orbit.period
    low, high = extremes(solution, 0.0, period)
    times = sample_times(solution, 0.0, period / 2) + 1e-4 * np.pi * period
    for count in reversed(counts):
        gaps = np.abs(solution.sizes(times) - solution.sizes((times + period / count) % period))
        if np.all(gaps <= 1e-5 * (high - low) + 1e-8 * high):
            return count
    return 1

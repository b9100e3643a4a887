"""A system and an initial state, laid out in arrays for the compiled loops."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from agemodels._language.forms import Array
from agemodels._numerics.tolerances import SAME_STOP
from agemodels._solver.assembly import Assembly
from agemodels._solver.cohorts.clock_group import ClockGroup
from agemodels._solver.convolution.blocks import Block
from agemodels._solver.convolution.tables import forcing_table, pack
from agemodels._solver.plan import StayPlan, plan_stays, sort_clock_groups
from agemodels._system.functions import Feedback
from agemodels._system.periods import pulse_times
from agemodels._system.state import Profile, State
from agemodels._system.system import System
from agemodels._system.validation import refuse_late_arrivals

_GENERATIONS = 4  # each smooths a jump by one derivative, so the steps cope with later ones
_MOST_STOPS_A_GENERATION = 64  # beyond these, a few refused steps cost less than stopping at each
_MOST_PAIRS = 100_000  # of a time and a delay, that are worth forming


class Problem:
    """Everything about one simulation that does not depend on its steps.

    The tables are, in order: one for each block, and one for each forcing.
    """

    def __init__(
        self,
        system: System,
        initial: State,
        start: float,
        span: float,
        rtol: float,
        until: Feedback | None = None,
    ) -> None:
        self.system, self.initial, self.start, self.span = system, initial, start, span
        self.rtol, self.until = rtol, until
        self.fluxes, self.stays = plan_stays(system)
        alike: dict[Hashable, list[StayPlan]] = {}
        for stay in self.stays:
            if stay.aged and not stay.in_cohorts:
                alike.setdefault(stay.signature(), []).append(stay)
        self.blocks = [Block(system, stays, initial, span, rtol) for stays in alike.values()]
        members = sort_clock_groups(system, self.stays)
        self.clock_groups = [ClockGroup(system, stays, initial, span, rtol) for stays in members]
        self.starts = [own.initial_cells(initial._sizes, rtol) for own in self.clock_groups]
        # What no choice of steps can remove
        self.error = sum(b.error for b in self.blocks) + sum(f.error for f in self.clock_groups)
        if self.clock_groups:
            states = (state for own in self.clock_groups for state in own.states)
            oldest = {state: initial._profile(state).oldest for state in states}
            refuse_late_arrivals(system, oldest)

        tables = [block.table for block in self.blocks]
        self.first_forcing = len(tables)
        forcings = dict.fromkeys(flux.forcing for flux in self.fluxes if flux.forcing)
        table_of = {rate: len(tables) + k for k, rate in enumerate(forcings)}
        tables += [forcing_table(forcing, start, span) for forcing in forcings]
        self.tables = pack(tables, [len(block.states) for block in self.blocks])
        assembly = Assembly(
            system, self.fluxes, self.stays, self.blocks, self.clock_groups, table_of, span
        )
        self.network = assembly.network
        self.block_of, self.clock_group_of = assembly.block_of, assembly.clock_group_of

        self.pulses = pulse_times(system, start, span)
        aged = [(_breaks(block), block.profiles) for block in self.blocks]
        aged += [(clock_group.breaks, clock_group.profiles) for clock_group in self.clock_groups]
        self.delays = _joined(breaks for breaks, _ in aged)
        jumps = [np.array([0.0, *(time for time, _ in self.pulses)])]
        jumps += [_initial_jumps(breaks, profiles) for breaks, profiles in aged]
        jumps += [table.breaks for table in tables[self.first_forcing :]]
        self.stops = self.propagated(_joined(jumps))

    def propagated(self, times: Array) -> Array:
        """`times`, and the later ones at which a jump then is felt again, a delay at a time."""
        found = newest = times[times < self.span]
        # Propagated breakpoints, as for delay equations (Bellen and Zennaro, 2003, chapter 2)
        for generation in range(_GENERATIONS if self.delays.size else 0):
            if generation and newest.size * self.delays.size > _MOST_PAIRS:
                break
            sums = (newest[:, None] + self.delays).ravel()
            newest = distinct(sums[sums < self.span])
            crowded = newest.size > max(_MOST_STOPS_A_GENERATION, 2 * times.size)
            few = newest.size <= 2 * self.delays.size or (self.pulses and self.delays.size <= 16)
            if crowded and (generation or not few):
                break
            found = np.append(found, newest)
        return distinct(found)


def _breaks(block: Block) -> Array:
    """The ages at which a kernel jumps or kinks, or the stay ends."""
    return np.append(block.kernels.breaks, [block.end] * (block.kernels.final_exit is not None))


def _initial_jumps(breaks: Array, profiles: Sequence[Profile]) -> Array:
    """When the cohorts and the jumps of the initial densities reach the breaks of the kernels."""
    if not breaks.size:
        return breaks
    ages = _joined(np.append(p.breaks, p.cohorts[:, 0]) for p in profiles)
    ages = ages[ages > 0]
    if breaks.size * ages.size >= 10 * _MOST_PAIRS:
        return breaks
    times = (breaks[:, None] - ages).ravel()
    times = distinct(times[times > SAME_STOP * breaks[-1]])
    return times if times.size <= 4 * max(breaks.size, ages.size, 64) else breaks


def distinct(times: Array) -> Array:
    """Sorted, without those that round-off alone tells from the next."""
    if times.size < 2:
        return times
    ordered = np.sort(times)
    return ordered[np.append(np.diff(ordered) > SAME_STOP / 10 * ordered[1:], True)]


def _joined(parts: Iterable[Array | Sequence[float]]) -> Array:
    return distinct(np.concatenate([np.empty(0), *parts]))

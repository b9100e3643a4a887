"""A system and an initial state, laid out in arrays for the compiled loops."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from agemodels._language.forms import Array
from agemodels._solver.blocks import Block
from agemodels._solver.cohorts.family import Family
from agemodels._solver.cohorts.initial import place_people
from agemodels._solver.stays import Stay, sort_families, sort_stays
from agemodels._solver.tables import forcing_table, pack
from agemodels._solver.wiring import Wiring
from agemodels._system.periods import pulse_times
from agemodels._system.state import Profile, State
from agemodels._system.system import System
from agemodels._system.validation import refuse_late_arrivals

_GENERATIONS = 4
_MOST_STOPS_A_GENERATION = 64


class Layout:
    """Everything about one simulation that does not depend on its steps.

    The tables are, in order: one for each block, and one for each forcing.
    """

    def __init__(
        self, system: System, initial: State, start: float, span: float, rtol: float
    ) -> None:
        self.system, self.initial, self.start, self.span = system, initial, start, span
        self.rtol = rtol
        self.fluxes, self.stays = sort_stays(system)
        alike: dict[Hashable, list[Stay]] = {}
        for stay in self.stays:
            if stay.aged and not stay.followed:
                alike.setdefault(stay.signature(), []).append(stay)
        self.blocks = [Block(system, stays, initial, span, rtol) for stays in alike.values()]
        self.block_of = {s: b for b, block in enumerate(self.blocks) for s in block.states}
        members = sort_families(system, self.stays)
        self.families = [Family(system, stays, initial, span, rtol) for stays in members]
        self.starts = [place_people(f, initial._sizes[f.states], rtol) for f in self.families]
        self.family_of = {s: k for k, family in enumerate(self.families) for s in family.states}
        # What no choice of steps can remove
        self.error = sum(b.error for b in self.blocks) + sum(f.error for f in self.families)
        if self.families:
            refuse_late_arrivals(system, {s: initial._profile(s).oldest for s in self.family_of})

        tables = [block.table for block in self.blocks]
        self.first_forcing = len(tables)
        forcings = dict.fromkeys(flux.forcing for flux in self.fluxes if flux.forcing)
        table_of = {rate: len(tables) + k for k, rate in enumerate(forcings)}
        tables += [forcing_table(forcing, start, span) for forcing in forcings]
        self.tables = pack(tables, [len(block.states) for block in self.blocks])
        self.network = Wiring(
            system, self.fluxes, self.stays, self.blocks, self.families, table_of, span
        ).network

        self.pulses = pulse_times(system, start, span)
        aged = [(_breaks(block), block.profiles) for block in self.blocks]
        aged += [(family.breaks, family.profiles) for family in self.families]
        self.delays = _joined(breaks for breaks, _ in aged)
        jumps = [np.array([0.0, *(time for time, _ in self.pulses)])]
        jumps += [_initial_jumps(breaks, profiles) for breaks, profiles in aged]
        jumps += [table.breaks for table in tables[self.first_forcing :]]
        self.stops = self.echoes(_joined(jumps))

    def echoes(self, times: Array) -> Array:
        """`times`, and the later ones at which a jump then is felt again, a delay at a time."""
        found = newest = times[times < self.span]
        for generation in range(_GENERATIONS if self.delays.size else 0):
            if generation and newest.size * self.delays.size > 100_000:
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
    times = (breaks[:, None] - ages).ravel() if breaks.size * ages.size < 1e6 else breaks
    times = distinct(times[times > 1e-11 * breaks[-1]])
    return times if times.size <= 4 * max(breaks.size, ages.size, 64) else breaks


def distinct(times: Array) -> Array:
    """Sorted, without those that round-off alone tells from the next."""
    if times.size < 2:
        return times
    ordered = np.sort(times)
    return ordered[np.append(np.diff(ordered) > 1e-12 * ordered[1:], True)]


def _joined(parts: Iterable[Array | Sequence[float]]) -> Array:
    return distinct(np.concatenate([np.empty(0), *parts]))

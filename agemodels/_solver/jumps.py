"""People who move in an instant, between two steps: at the end of a fixed stay, or in a pulse.

They arrive as a cohort, a cell of width 0. A pulse takes the same share of every cell.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from agemodels._language.forms import Array
from agemodels._solver.cohorts.follower import Follower, Moves
from agemodels._solver.solution import Jump, Log, Thinning
from agemodels._solver.workspace import Workspace
from agemodels._system.fluxes import Flux
from agemodels._system.periods import pulse_shares


class Jumps:
    """Applies the jumps of one pass to its workspace, and keeps their `log`."""

    def __init__(self, work: Workspace, followers: Sequence[Follower]) -> None:
        self.followers = followers
        self.work, self.layout, self.log = work, work.layout, Log()
        blocks = self.layout.blocks
        self._bounded = [
            b for b, block in enumerate(blocks) if block.kernels.final_exit is not None
        ]
        self._next_pulse = 0
        for b, block in enumerate(blocks):
            if block.overdue.any():
                self._end_stay(b, block.overdue)
        for follower in followers:
            self._settle(follower, follower.release_overdue())

    def next_time(self) -> float:
        """When the next jump is due, or the run ends."""
        span, pulses = self.layout.span, self.layout.pulses
        ends = [self._deadlines(b).min(initial=math.inf) for b in self._bounded]
        ends += [follower.next_event() for follower in self.followers]
        deadline = float(min(ends, default=math.inf))
        goal = pulses[self._next_pulse][0] if self._next_pulse < len(pulses) else span
        return goal if deadline > goal * (1 - 1e-11) else deadline

    def release_cohorts(self) -> bool:
        """Move on the cohorts that have reached the end of their stay. Returns whether any had."""
        work, found = self.work, False
        for b in self._bounded:
            due = self._deadlines(b) <= work.now * (1 + 2e-11)
            if due.any():
                cells, people = work.cells_of(b)
                left = np.exp(cells["log_scale"][due] + self.layout.blocks[b].kernels.log_remaining)
                leaving = people[:, due, 0] @ left
                work.replace_cells(b, cells[~due], people[:, ~due])
                self._end_stay(b, leaving)
                found = True
        for follower in self.followers:
            found |= self._settle(follower, follower.pass_events(work.now))
        return found

    def apply_pulses(self) -> None:
        """Apply the pulses that are due now, in the order of their flows."""
        pulses, work, now = self.layout.pulses, self.work, self.work.now
        if self._next_pulse == len(pulses) or pulses[self._next_pulse][0] > now:
            return
        sizes = work.sizes
        self.log.before_pulses[now] = sizes.copy()
        for fluxes in pulses[self._next_pulse][1]:
            shares = pulse_shares(self.layout.system, fluxes, self.layout.start + now, sizes)
            for flux, share in zip(fluxes, shares, strict=True):
                self._pulse(flux, share, sizes)
        work.sizes = sizes
        self._next_pulse += 1

    def _pulse(self, flux: Flux, share: float, sizes: Array) -> None:
        source = flux.source
        self.log.thinnings.append(Thinning(self.work.now, flux, share))
        if (b := self.layout.block_of.get(source)) is not None:
            self.work.cells_of(b)[1][self.layout.blocks[b].states.index(source)] *= 1 - share
        elif (k := self.layout.family_of.get(source)) is not None:
            self.followers[k].pulse(flux, share)
        people = share * float(sizes[source])
        sizes[source] *= 1 - share
        self._hand_on(flux, people, sizes)

    def _deadlines(self, b: int) -> Array:
        """When each cell's stay ends, if it is a cohort."""
        cells = self.work.cells_of(b)[0]
        born = cells["entered_from"]
        return np.where(born == cells["entered_to"], born + self.layout.blocks[b].end, math.inf)

    def _end_stay(self, b: int, leaving: Array) -> None:
        block, sizes = self.layout.blocks[b], self.work.sizes
        if block.kernels.final_exit is None:
            return
        sizes[block.states] = sizes[block.states] - leaving if self.work.history.counts[b] else 0.0
        for stay, people in zip(block.stays, leaving.tolist(), strict=True):
            self._hand_on(self.layout.fluxes[stay.exits[block.kernels.final_exit]], people, sizes)
        self.work.sizes = sizes

    def _settle(self, follower: Follower, moves: Moves) -> bool:
        """Hand on those whom the events of a family have taken. Returns whether there were any."""
        if not any(people for _, people in moves):
            return False
        sizes = self.work.sizes
        for flux, people in moves:
            self._hand_on(flux, people, sizes)
        sizes[follower.family.states] = follower.sizes
        self.work.sizes = sizes
        return True

    def _hand_on(self, flux: Flux, people: float, sizes: Array) -> None:
        """Bring the `people` who have left by a flux to its targets."""
        if not people > 0:
            return
        self.log.jumps.append(Jump(self.work.now, flux, people, len(self.log.thinnings)))
        for target, share in flux.targets:
            sizes[target] += share * people
            if target in self.layout.block_of:
                self._add_cohort(target, share * people)
            elif (k := self.layout.family_of.get(target)) is not None and not flux.keep_age:
                self.followers[k].add_cohort(target, share * people, self.work.now)

    def _add_cohort(self, state: int, count: float) -> None:
        work, b, now = self.work, self.layout.block_of[state], self.work.now
        cells, people = work.cells_of(b)
        if not len(cells) or cells["entered_from"][-1] != now:
            work.make_room(len(cells) + 1)
            work.history.counts[b] += 1
            cells, people = work.cells_of(b)
            cells[-1], people[:, -1] = (now, now, 0.0), 0.0
        people[self.layout.blocks[b].states.index(state), -1, 0] += count

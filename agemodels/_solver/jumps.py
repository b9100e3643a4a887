"""People who move in an instant, between two steps: at the end of a fixed stay, or in a pulse.

They arrive as a cohort, a cell of width 0. A pulse takes the same share of every cell.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from agemodels._language.forms import Array
from agemodels._numerics.tolerances import SAME_STOP
from agemodels._solver.cohorts.stepper import CohortStepper, Moves
from agemodels._solver.solution import Jump, Log, Thinning
from agemodels._solver.workspace import Workspace
from agemodels._system.fluxes import Flux
from agemodels._system.periods import pulse_shares


class Jumps:
    """Applies the jumps of one pass to its workspace, and keeps their `log`."""

    def __init__(self, work: Workspace, steppers: Sequence[CohortStepper]) -> None:
        self.steppers = steppers
        self.work, self.problem, self.log = work, work.problem, Log()
        blocks = self.problem.blocks
        self._bounded = [b for b, own in enumerate(blocks) if own.kernels.final_exit is not None]
        self._next_pulse = 0
        self._after_step = work.sizes
        for b, block in enumerate(blocks):
            if block.overdue.any():
                self._end_stay(b, block.overdue)
        for stepper in steppers:
            self._settle(stepper, stepper.release_overdue())
        if self.log.jumps:
            work.sizes = self._with_totals(work.sizes)

    def next_time(self) -> float:
        """When the next jump is due, or the run ends."""
        span, pulses = self.problem.span, self.problem.pulses
        ends = [self._deadlines(b).min(initial=math.inf) for b in self._bounded]
        ends += [stepper.next_event() for stepper in self.steppers]
        deadline = float(min(ends, default=math.inf))
        goal = pulses[self._next_pulse][0] if self._next_pulse < len(pulses) else span
        return goal if deadline > goal * (1 - SAME_STOP) else deadline

    def release_cohorts(self) -> bool:
        """Move on the cohorts that have reached the end of their stay. Returns whether any had."""
        work, found = self.work, False
        self._after_step = work.sizes
        for b in self._bounded:
            due = self._deadlines(b) <= work.now * (1 + 2 * SAME_STOP)
            if due.any():
                cells, people = work.cells_of(b)
                remaining = self.problem.blocks[b].kernels.log_remaining
                left = np.exp(cells["log_scale"][due] + remaining)
                leaving = people[:, due, 0] @ left
                work.replace_cells(b, cells[~due], people[:, ~due])
                self._end_stay(b, leaving)
                found = True
        for stepper in self.steppers:
            found |= self._settle(stepper, stepper.pass_events(work.now))
        if found:
            work.sizes = self._with_totals(work.sizes)
        return found

    def apply_pulses(self) -> None:
        """Apply the pulses that are due now, in the order of their flows."""
        pulses, work, now = self.problem.pulses, self.work, self.work.now
        if self._next_pulse == len(pulses) or pulses[self._next_pulse][0] > now:
            return
        sizes = work.sizes
        self.log.before_pulses[now] = sizes.copy()
        for fluxes in pulses[self._next_pulse][1]:
            shares = pulse_shares(self.problem.system, fluxes, self.problem.start + now, sizes)
            self._refuse_outdated_totals(fluxes, sizes)
            for flux, share in zip(fluxes, shares, strict=True):
                self._pulse(flux, share, sizes)
            sizes = self._with_totals(sizes)
        work.sizes = sizes
        self._next_pulse += 1

    def _with_totals(self, sizes: Array) -> Array:
        """Bring the totals in `sizes` up to date with the jumps since the last step."""
        before = self._after_step
        for state, fluxes in self.problem.system.instant_readings.items():
            weights = ((flux.source, flux.rate.constant or 0.0) for flux in fluxes)
            sizes[state] = before[state] + sum(w * (sizes[s] - before[s]) for s, w in weights)
        return sizes

    def _refuse_outdated_totals(self, pulse: list[Flux], sizes: Array) -> None:
        """A total that weighs people by age is known again only after the next step."""
        system = self.problem.system
        outdated: set[int] = set()
        for state, fluxes in system.instant_readings.items():
            by_age = [flux.source for flux in fluxes if flux.rate.constant is None]
            moved = (sizes[by_age] != self._after_step[by_age]).any()
            if moved or any(flux.source in outdated for flux in fluxes):
                outdated.add(state)
        for name in {name for flux in pulse if flux.feedback for name in flux.feedback[0].seen}:
            if outdated.intersection(system.named(name)):
                raise ValueError(
                    f"{system.names[pulse[0].flow]} reads {name!r}, which weighs people by their "
                    f"age, just as some of them move at time {self.work.now:.6g}. Let that pulse "
                    "come a little earlier or later than the other move."
                )

    def _pulse(self, flux: Flux, share: float, sizes: Array) -> None:
        if flux.is_import:
            self._hand_on(flux, share, sizes)
            return
        source = flux.source
        self.log.thinnings.append(Thinning(self.work.now, flux, share))
        if (b := self.problem.block_of.get(source)) is not None:
            self.work.cells_of(b)[1][self.problem.blocks[b].states.index(source)] *= 1 - share
        elif (k := self.problem.clock_group_of.get(source)) is not None:
            self.steppers[k].pulse(flux, share)
        people = share * float(sizes[source])
        sizes[source] *= 1 - share
        self._hand_on(flux, people, sizes)

    def _deadlines(self, b: int) -> Array:
        """When each cell's stay ends, if it is a cohort."""
        cells = self.work.cells_of(b)[0]
        born = cells["entered_from"]
        return np.where(born == cells["entered_to"], born + self.problem.blocks[b].end, math.inf)

    def _end_stay(self, b: int, leaving: Array) -> None:
        block, sizes = self.problem.blocks[b], self.work.sizes
        if block.kernels.final_exit is None:
            return
        sizes[block.states] = sizes[block.states] - leaving if self.work.history.counts[b] else 0.0
        for stay, people in zip(block.stays, leaving.tolist(), strict=True):
            self._hand_on(self.problem.fluxes[stay.exits[block.kernels.final_exit]], people, sizes)
        self.work.sizes = sizes

    def _settle(self, stepper: CohortStepper, moves: Moves) -> bool:
        """Hand on those whom a clock group's events have taken. Returns whether there were any."""
        if not any(people for _, people in moves):
            return False
        sizes = self.work.sizes
        for flux, people in moves:
            self._hand_on(flux, people, sizes)
        sizes[stepper.clock_group.states] = stepper.sizes
        self.work.sizes = sizes
        return True

    def _hand_on(self, flux: Flux, people: float, sizes: Array) -> None:
        """Bring the `people` who have left by a flux to its targets."""
        if not people > 0:
            return
        self.log.jumps.append(Jump(self.work.now, flux, people, len(self.log.thinnings)))
        for target, share in flux.targets:
            sizes[target] += share * people
            if target in self.problem.block_of:
                self._add_cohort(target, share * people)
            elif (k := self.problem.clock_group_of.get(target)) is not None and not flux.keep_age:
                self.steppers[k].add_cohort(target, share * people, self.work.now)

    def _add_cohort(self, state: int, count: float) -> None:
        work, b, now = self.work, self.problem.block_of[state], self.work.now
        cells, people = work.cells_of(b)
        if not len(cells) or cells["entered_from"][-1] != now:
            work.reserve(len(cells) + 1)
            work.history.counts[b] += 1
            cells, people = work.cells_of(b)
            cells[-1], people[:, -1] = (now, now, 0.0), 0.0
        people[self.problem.blocks[b].states.index(state), -1, 0] += count

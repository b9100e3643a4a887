"""One pass from the initial state to the end, at one order and one local tolerance."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from agemodels._language.forms import Array
from agemodels._solver import arrays as ix
from agemodels._solver import compiled
from agemodels._solver.cohorts import Cohorts, refuse_saturated_cohort
from agemodels._solver.layout import Layout, distinct
from agemodels._solver.rule import radau
from agemodels._solver.solution import Jump, Solution, check_memory
from agemodels._solver.workspace import Settings, new_iteration, new_scratch, new_work
from agemodels._system.curves import TERMS
from agemodels._system.functions import InvalidValue, UserFunction


class March:
    """Drives the compiled loop, and does between its calls what needs Python."""

    def __init__(self, layout: Layout, settings: Settings) -> None:
        self.layout, self.rule = layout, radau(settings.stages)
        self.scratch = new_scratch(layout, settings.stages)
        self.work = new_work(layout, settings)
        self.clock, self.stops = self.work.clock, layout.stops
        self.iteration = new_iteration(layout, settings.stages)
        self.records: list[ix.Record] = []
        self.jumps: list[Jump] = []
        self._recorded_bytes = 0
        self._fault: InvalidValue | None = None

        blocks = layout.blocks
        self.history = ix.History(
            np.zeros(len(blocks), dtype=np.int64),
            np.zeros((len(blocks), 0, 3)),
            np.zeros((len(layout.members), 0, TERMS)),
        )
        self.make_room(max((len(block.cells) for block in blocks), default=0))
        for b, block in enumerate(blocks):
            self.replace_cells(b, block.cells, block.people)
            for state, profile in zip(block.states, block.profiles, strict=True):
                if profile.cohorts[:, 1].sum() > 1e-6 * layout.initial._sizes[state]:
                    refuse_saturated_cohort(layout, state)
        self.cohorts = {b: Cohorts(self, b) for b, block in enumerate(blocks) if block.by_cohort}
        self._incidences: dict[UserFunction, list[int]] = {}
        for f, flux in enumerate(layout.fluxes):
            if flux.incidence:
                self._incidences.setdefault(flux.incidence, []).append(f)
        self.clock[ix.NONLINEAR] = bool(self._incidences)

    def run(self, report: Callable[[float], None] = lambda time: None) -> Solution:
        """Solve, telling `report` now and then how far it has got."""
        layout = self.layout
        for b, block in enumerate(layout.blocks):
            if block.overdue.any():
                self._hand_on(b, block.overdue)
        compiled.callbacks[id(self)] = self._answer
        try:
            while self.clock[ix.NOW] < layout.span:
                self._advance(min(layout.span, self._next_deadline()), report)
                self._release_cohorts()
        except SystemError as fault:
            # Ctrl-C takes this form when it lands between compiled code and a call to Python.
            if isinstance(fault.__cause__, KeyboardInterrupt):
                raise fault.__cause__ from None
            raise
        finally:
            del compiled.callbacks[id(self)]
        self._trim_record()
        record = ix.Record(*map(np.concatenate, zip(*self.records, strict=True)))
        last = self.work.signals[layout.network.states[:-1, ix.SIZE], 0]
        return Solution(layout, self.rule, self.scratch, record, self.jumps, last)

    def _advance(self, goal: float, report: Callable[[float], None]) -> None:
        layout, clock = self.layout, self.clock
        ahead = (self.stops > clock[ix.NOW] * (1 + 1e-11)) & (self.stops < goal * (1 - 1e-11))
        stops = np.append(self.stops[ahead], goal)
        status = ix.PAUSED
        while status != ix.ARRIVED:
            if status == ix.PAUSED:
                self.make_room(int(self.history.counts.max(initial=0)))
                if not self.records or clock[ix.RECORDED] == len(self.records[-1].times):
                    self._open_record()
            status = compiled.advance(
                self.rule, layout.tables, self.history, layout.network, self.work, self.scratch,
                self.iteration, self.records[-1], stops, layout.first_forcing, id(self),
            )  # fmt: skip
            if status == ix.STUCK:
                raise self._fault or self._why_stuck()
            for cohorts in self.cohorts.values() if status == ix.COHORTS_DUE else ():
                cohorts.commit()
            report(clock[ix.NOW])

    def _open_record(self) -> None:
        """Short records bring the compiled loop back often enough to notice Ctrl-C."""
        network, stages = self.layout.network, len(self.rule.integrate)
        states, fluxes = len(network.memory), len(network.rates)
        effort = int(self.history.counts.sum()) * (4 + len(network.members) // 8) + states + fluxes
        steps = int(np.clip(50_000 // effort, 4, 64 << min(len(self.records), 2)))
        record = ix.Record(
            np.empty((steps, 2)),
            np.empty((steps, states, stages + 1)),
            np.empty((steps, fluxes, stages)),
            np.empty((steps, len(network.modulating), stages)),
        )
        self._recorded_bytes += 2 * sum(part.nbytes for part in record)
        if self.clock[ix.NOW] > 0:
            what = f"the steps up to time {self.clock[ix.NOW]:.6g} of {self.layout.span:.6g}"
            check_memory(self._recorded_bytes, what, "Simulate in parts, each from run.final.")
        self.records.append(record)
        self.clock[ix.RECORDED] = 0

    def _trim_record(self) -> None:
        used = int(self.clock[ix.RECORDED])
        self.records[-1] = ix.Record(*(part[:used] for part in self.records[-1]))

    def _why_stuck(self) -> ValueError:
        layout, now = self.layout, self.clock[ix.NOW]
        sizes = self.work.signals[layout.network.states[:-1, ix.SIZE], 0]
        largest = int(np.argmax(sizes))
        name = layout.system.describe(largest)
        if sizes[largest] > 100 * layout.initial._sizes.sum():
            return ValueError(
                f"the solution blows up near time {now:.6g}, where {name} has reached "
                f"{sizes[largest]:.3g}. Check the flows that feed it, or stop earlier."
            )
        return ValueError(
            f"the solution cannot be followed past time {now:.6g}: a flow there is infinite or "
            "jumps back and forth. Check the incidence, the saturation and the infectivities."
        )

    def make_room(self, cells: int) -> None:
        """See that every block can hold that many cells, and a few more."""
        counts, old_cells, old_people = self.history
        if cells + 4 > old_cells.shape[1]:
            capacity = 2 * cells + 32
            what = "the age structure"
            check_memory(8 * TERMS * capacity * len(old_people), what, "Use fewer groups.")
            self.history = ix.History(
                counts,
                np.zeros((len(counts), capacity, 3)),
                np.zeros((len(old_people), capacity, TERMS)),
            )
            self.history.cells[:, : old_cells.shape[1]] = old_cells
            self.history.people[:, : old_cells.shape[1]] = old_people

    def cells_of(self, b: int) -> tuple[Array, Array]:
        """Views of the cells of a block and of their people."""
        block, count = self.layout.tables.blocks[b], self.history.counts[b]
        members = slice(block[ix.FIRST_MEMBER], block[ix.FIRST_MEMBER] + block[ix.MEMBERS])
        return self.history.cells[b, :count], self.history.people[members, :count]

    def replace_cells(self, b: int, cells: Array, people: Array) -> None:
        """Overwrite the history of a block."""
        self.make_room(len(cells))
        self.history.counts[b] = len(cells)
        room_for_cells, room_for_people = self.cells_of(b)
        room_for_cells[:], room_for_people[:] = cells, people

    def _deadlines(self, b: int) -> Array:
        """When each cell's stay ends, if it is a cohort."""
        born, last_born = self.cells_of(b)[0][:, :2].T
        return np.where(born == last_born, born + self.layout.blocks[b].end, math.inf)

    def _next_deadline(self) -> float:
        blocks = self.layout.blocks
        deadline = min(
            (self._deadlines(b).min(initial=math.inf) for b in range(len(blocks))), default=math.inf
        )
        return math.inf if deadline > self.layout.span * (1 - 1e-11) else float(deadline)

    def _release_cohorts(self) -> None:
        """A cohort that reaches the end of a fixed stay moves on all at once."""
        for b, block in enumerate(self.layout.blocks):
            due = self._deadlines(b) <= self.clock[ix.NOW] * (1 + 2e-11)
            if due.any():
                cells, people = self.cells_of(b)
                left = np.exp(cells[due, ix.CELL_LOG_SCALE] + block.kernels.log_remaining)
                leaving = people[:, due, 0] @ left
                self.replace_cells(b, cells[~due], people[:, ~due])
                self._hand_on(b, leaving)

    def _hand_on(self, b: int, leaving: Array) -> None:
        layout, now = self.layout, float(self.clock[ix.NOW])
        block, size_signals = layout.blocks[b], layout.network.states[:, ix.SIZE]
        if block.kernels.final_exit is None:
            return
        for stay, count in zip(block.stays, leaving.tolist(), strict=True):
            source = self.work.signals[size_signals[stay.state]]
            source[0] = source[0] - count if self.history.counts[b] else 0.0
            for target, share in layout.fluxes[stay.exits[block.kernels.final_exit]].targets:
                if count > 0:
                    self.work.signals[size_signals[target], 0] += share * count
                    self.jumps.append(Jump(now, target, share * count))
                    if target in layout.block_of:
                        self._add_cohort(target, share * count)
        self.stops = distinct(np.append(self.stops, layout.echoes(np.array([now]))))

    def _add_cohort(self, state: int, count: float) -> None:
        b, now = self.layout.block_of[state], self.clock[ix.NOW]
        refuse_saturated_cohort(self.layout, state)
        cells, people = self.cells_of(b)
        if not len(cells) or cells[-1, ix.ENTERED_FROM] != now:
            self.make_room(len(cells) + 1)
            self.history.counts[b] += 1
            cells, people = self.cells_of(b)
            cells[-1], people[:, -1] = (now, now, 0.0), 0.0
        people[self.layout.blocks[b].states.index(state), -1, 0] += count

    def _answer(self, task: int, b: int) -> None:
        """Called from the compiled loop. If a user's function fails, a shorter step is tried."""
        if task == ix.PREPARE:
            self.cohorts[b].prepare()
            return
        try:
            with np.errstate(all="ignore"):
                if task == ix.SOLVE:
                    self.cohorts[b].solve()
                else:
                    self._apply_incidences()
        except InvalidValue as fault:
            self._fault = fault
            self.work.drive[self.layout.network.unknowns[0]] = math.nan
            self.work.signals[:-1, 1:] = math.nan

    def _apply_incidences(self) -> None:
        """Turn each pressure J into the force of infection f(S, J)/S."""
        network, work = self.layout.network, self.work
        for incidence, fluxes in self._incidences.items():
            signals = work.signals[network.fluxes[fluxes, ix.SIGNAL], 1:]
            susceptible = np.maximum(signals * network.rates[fluxes, None], 1e-100)
            pressure = np.maximum(work.drive[fluxes], 0.0)
            if math.isfinite(susceptible.sum() + pressure.sum()):
                work.drive[fluxes] = incidence(susceptible, pressure) / susceptible

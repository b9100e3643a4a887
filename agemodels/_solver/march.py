"""One pass from the initial state to the end, at one order and one local tolerance."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from agemodels._language.errors import check_memory
from agemodels._language.forms import Array
from agemodels._numerics.callbacks import callbacks
from agemodels._solver import arrays
from agemodels._solver.arrays import Record
from agemodels._solver.cohorts.follower import Follower
from agemodels._solver.compiled.steps import advance
from agemodels._solver.environment import UserFunctions
from agemodels._solver.jumps import Jumps
from agemodels._solver.layout import Layout, distinct
from agemodels._solver.solution import Solution
from agemodels._solver.workspace import Settings, Workspace
from agemodels._system.functions import InvalidValue


class March:
    """Drives the compiled loop, and does between its calls what needs Python."""

    def __init__(self, layout: Layout, settings: Settings) -> None:
        self.layout, self.work = layout, Workspace(layout, settings)
        self.records: list[Record] = []
        self._recorded_bytes = 0
        self._echoes = np.empty(0)  # of the jumps that the layout could not foresee
        self._fault: InvalidValue | None = None
        self.followers = [Follower(self.work, k) for k in range(len(layout.families))]

        self.functions = UserFunctions(self.work)
        self.work.step["has_user_functions"] = bool(self.functions)
        self.work.step["key"] = id(self)

    def run(self, report: Callable[[float], None] = lambda time: None) -> Solution:
        """Solve, telling `report` now and then how far it has got."""
        layout, work, jumps = self.layout, self.work, Jumps(self.work, self.followers)
        callbacks[id(self)] = self._answer
        try:
            while work.now < layout.span:
                jumps.apply_pulses()
                self._advance(jumps.next_time(), report)
                if jumps.release_cohorts():
                    self._echoes = np.append(self._echoes, layout.echoes(np.array([work.now])))
        except SystemError as fault:
            # Ctrl-C takes this form when it lands between compiled code and a call to Python.
            if isinstance(fault.__cause__, KeyboardInterrupt):
                raise fault.__cause__ from None
            raise
        finally:
            del callbacks[id(self)]
        self.functions.check_accepted()
        record = self._whole_record()
        return Solution(layout, work.rule, record, jumps.log, work.sizes)

    def _whole_record(self) -> Record:
        last = [part[: self.work.step["recorded"]] for part in self.records[-1]]
        return Record(*map(np.concatenate, zip(*self.records[:-1], last, strict=True)))

    def _stops_until(self, goal: float) -> Array:
        after, before = self.work.now * (1 + 1e-11), goal * (1 - 1e-11)
        first, last = self.layout.stops.searchsorted((after, before), side="right")
        stops = self.layout.stops[first:last]
        if self._echoes.size:
            self._echoes = self._echoes[self._echoes > after]
            stops = distinct(np.append(stops, self._echoes[self._echoes < before]))
        return np.append(stops, goal)

    def _advance(self, goal: float, report: Callable[[float], None]) -> None:
        work, stops, status = self.work, self._stops_until(goal), arrays.PAUSED
        while status != arrays.ARRIVED:
            if status == arrays.PAUSED:
                work.make_room(max(work.history.counts.tolist(), default=0))
                if not self.records or work.step["recorded"] == len(self.records[-1].times):
                    self._open_record()
            status = advance(
                work.steps, work.scratch, self.layout.tables, work.history, work.network,
                work.iteration, self.records[-1], stops,
            )  # fmt: skip
            if status == arrays.STUCK:
                raise self._fault or self._why_stuck()
            report(work.now)
        for follower in self.followers:
            follower.solve()

    def _open_record(self) -> None:
        """Short records bring the compiled loop back often enough to notice Ctrl-C."""
        layout, work, stages = self.layout, self.work, len(self.work.rule.integrate)
        states, fluxes = layout.system.size, len(layout.fluxes)
        effort = int(work.history.counts.sum()) * (4 + len(layout.block_of) // 8) + states + fluxes
        effort += sum(20 * follower.people[..., 0].size for follower in self.followers)
        steps = min(max(50_000 // effort, 4), 64 << min(len(self.records), 2))
        record = Record(
            np.empty((steps, 2)),
            np.empty((steps, states, stages + 1)),
            np.empty((steps, fluxes, stages)),
            np.empty((steps, sum(len(stay.hazards) for stay in layout.stays), stages)),
        )
        self._recorded_bytes += 2 * sum(part.nbytes for part in record)
        if work.now > 0:
            what = f"the steps up to time {work.now:.6g} of {layout.span:.6g}"
            check_memory(self._recorded_bytes, what, "Simulate in parts, each from run.final.")
        self.records.append(record)
        work.step["recorded"] = 0

    def _why_stuck(self) -> ValueError:
        layout, now, sizes = self.layout, self.work.now, self.work.sizes
        largest = int(np.argmax(sizes))
        name = layout.system.describe(largest)
        record = self._whole_record()
        earlier = record.sizes[record.times[:, 0] <= now / 2, largest, 0].max(initial=0.0)
        if sizes[largest] > 100 * max(layout.initial._sizes.sum(), earlier):
            return ValueError(
                f"the solution blows up near time {now:.6g}, where {name} has reached "
                f"{sizes[largest]:.3g}. Check the flows that feed it, or stop earlier."
            )
        labels = " and ".join(feedback.label for feedback in self.functions.feedbacks)
        suspects = "the incidence, the saturation and the infectivities"
        return ValueError(
            f"the solution cannot be followed past time {now:.6g}: a flow there is infinite or "
            f"jumps back and forth. Check {labels + ', and then ' if labels else ''}{suspects}."
        )

    def _answer(self, task: int, family: int) -> None:
        """Called from the compiled loop. If a user's function fails, a shorter step is tried."""
        self.functions.check_accepted()
        try:
            if task == arrays.SOLVE_FAMILY:
                self.followers[family].solve()
            else:
                with np.errstate(all="ignore"):
                    self.functions.apply()
        except InvalidValue as fault:
            self._fault, network = fault, self.work.network
            network.fluxes["drive"][network.unknowns["flux"][0]] = math.nan
            network.signals["values"][:, 1 : 1 + self.work.step["stages"]] = math.nan

"""One pass from the initial state to the end, at one order and one local tolerance."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from agemodels._language.errors import check_memory
from agemodels._language.forms import Array
from agemodels._numerics.callbacks import answering
from agemodels._numerics.tolerances import SAME_STOP
from agemodels._solver import arrays
from agemodels._solver.arrays import StepRecord
from agemodels._solver.cohorts.stepper import CohortStepper
from agemodels._solver.jumps import Jumps
from agemodels._solver.problem import Problem, distinct
from agemodels._solver.solution import Log, Solution
from agemodels._solver.steps.loop import advance
from agemodels._solver.stopping import Crossing
from agemodels._solver.user_functions import UserFunctions
from agemodels._solver.workspace import Settings, Workspace
from agemodels._system.functions import InvalidValue

_WORK_A_RECORD = 50_000  # cells, states and fluxes, times steps: a small fraction of a second
_FIRST_RECORD = 64  # steps, which is enough for a short run. Later records grow to four times that
_BLOWN_UP = 100  # a size that has grown by this factor in the second half of a stuck run


class March:
    """Drives the compiled loop, and does between its calls what needs Python."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.work = problem, Workspace(problem, settings)
        self.records: list[StepRecord] = []
        self._recorded_bytes = 0
        self._propagated = np.empty(0)  # of the jumps that the problem could not foresee
        self._fault: InvalidValue | None = None
        self.steppers = [CohortStepper(self.work, k) for k in range(len(problem.clock_groups))]
        self._crossing = problem.until and Crossing(
            problem.until, self.work.rule, problem.initial._sizes, problem.start
        )

        self.functions = UserFunctions(self.work)
        self.work.step["has_user_functions"] = bool(self.functions)
        self.work.step["key"] = id(self)

    def run(self, report: Callable[[float], None] = lambda time: None) -> Solution:
        """Solve, telling `report` now and then how far it has got."""
        problem, work, jumps = self.problem, self.work, Jumps(self.work, self.steppers)
        with answering(id(self), self._answer):
            while work.now < problem.span:
                jumps.apply_pulses()
                if not self._advance(jumps.next_time(), report):
                    return self._stopped(jumps.log)
                if jumps.release_cohorts():
                    felt_again = problem.propagated(np.array([work.now]))
                    self._propagated = np.append(self._propagated, felt_again)
        self.functions.check_accepted()
        record = self._whole_record()
        return Solution(problem, work.rule, record, jumps.log, work.sizes)

    def _stopped(self, log: Log) -> Solution:
        record = self._whole_record()
        self.functions.check_up_to(record.sizes[-1, :, 1:].T)
        return Solution(self.problem, self.work.rule, record, log, record.sizes[-1, :, -1], True)

    def _whole_record(self) -> StepRecord:
        last = [part[: self.work.step["recorded"]] for part in self.records[-1]]
        if len(self.records) == 1:
            return StepRecord(*last)
        return StepRecord(*map(np.concatenate, zip(*self.records[:-1], last, strict=True)))

    def _stops_until(self, goal: float) -> Array:
        after, before = self.work.now * (1 + SAME_STOP), goal * (1 - SAME_STOP)
        first, last = self.problem.stops.searchsorted((after, before), side="right")
        stops = self.problem.stops[first:last]
        if self._propagated.size:
            self._propagated = self._propagated[self._propagated > after]
            stops = distinct(np.append(stops, self._propagated[self._propagated < before]))
        return np.append(stops, goal)

    def _advance(self, goal: float, report: Callable[[float], None]) -> bool:
        """Step on to `goal`. Returns False if the run is stopped first."""
        work, stops, status = self.work, self._stops_until(goal), arrays.PAUSED
        while status != arrays.ARRIVED:
            if status == arrays.PAUSED:
                work.reserve(max(work.history.counts.tolist(), default=0))
                if not self.records or work.step["recorded"] == len(self.records[-1].times):
                    self._open_record()
            status = advance(
                work.steps, work.scratch, self.problem.tables, work.history, work.network,
                work.iteration, self.records[-1], stops,
            )  # fmt: skip
            if status == arrays.STUCK:
                raise self._fault or self._why_stuck()
            if self._crossing and work.step["recorded"] and self._crossing.ends(self.records[-1]):
                return False
            report(work.now)
        for stepper in self.steppers:
            stepper.solve()
        return True

    def _open_record(self) -> None:
        """Short records bring the compiled loop back often enough to notice Ctrl-C."""
        problem, work, stages = self.problem, self.work, len(self.work.rule.integrate)
        states, fluxes = problem.system.size, len(problem.fluxes)
        effort = int(work.history.counts.sum()) * (4 + len(problem.block_of) // 8) + states + fluxes
        effort += sum(20 * stepper.people[..., 0].size for stepper in self.steppers)
        steps = min(max(_WORK_A_RECORD // effort, 4), _FIRST_RECORD << min(len(self.records), 2))
        if self._crossing:  # Beyond the crossing, the model need not even have a solution.
            steps = 1
        record = StepRecord(
            np.empty((steps, 2)),
            np.empty((steps, states, stages + 1)),
            np.empty((steps, fluxes, stages)),
            np.empty((steps, sum(len(stay.modulated) for stay in problem.stays), stages)),
        )
        self._recorded_bytes += 2 * sum(part.nbytes for part in record)
        if work.now > 0:
            what = f"the steps up to time {work.now:.6g} of {problem.span:.6g}"
            check_memory(self._recorded_bytes, what, "Simulate in parts, each from run.final.")
        self.records.append(record)
        work.step["recorded"] = 0

    def _why_stuck(self) -> ValueError:
        problem, now, sizes = self.problem, self.work.now, self.work.sizes
        largest = int(np.argmax(sizes))
        name = problem.system.describe(largest)
        record = self._whole_record()
        earlier = record.sizes[record.times[:, 0] <= now / 2, largest, 0].max(initial=0.0)
        if sizes[largest] > _BLOWN_UP * max(problem.initial._sizes.sum(), earlier):
            return ValueError(
                f"the solution blows up near time {now:.6g}, where {name} has reached "
                f"{sizes[largest]:.3g}. Check the flows that feed it, or stop earlier."
            )
        labels = " and ".join(feedback.label for feedback in self.functions.feedbacks)
        suspects = "the incidence, the saturation and the infectivities"
        remedy = (
            " For a measure that switches at a threshold, stop there with simulate(..., until=), "
            "and carry on from run.final with another model."
        )
        return ValueError(
            f"the solution cannot be followed past time {now:.6g}: a flow there is infinite or "
            f"jumps back and forth. Check {labels + ', and then ' if labels else ''}{suspects}."
            f"{remedy if labels else ''}"
        )

    def _answer(self, task: int, clock_group: int) -> None:
        """Called from the compiled loop. If a user's function fails, a shorter step is tried."""
        self.functions.check_accepted()
        try:
            if task == arrays.SOLVE_CLOCK_GROUP:
                self.steppers[clock_group].solve()
            else:
                with np.errstate(all="ignore"):
                    self.functions.apply()
        except InvalidValue as fault:
            self._fault, network = fault, self.work.network
            network.fluxes["environment"][network.unknowns["flux"][0]] = math.nan
            network.integrals["values"][:, 1 : 1 + self.work.step["stages"]] = math.nan

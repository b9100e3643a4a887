"""Densities on one clock, found by following single characteristics through a solution again."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from agemodels._language.forms import Array
from agemodels._numerics.polynomials import TERMS
from agemodels._numerics.tolerances import SAME_POINT, SAME_STOP
from agemodels._solver.cohorts.clock_group import ClockGroup
from agemodels._solver.cohorts.sweep import trace
from agemodels._solver.cohorts.workspace import CohortWorkspace
from agemodels._solver.solution import Solution
from agemodels._system.fluxes import Targets

_REMEMBERED = 3  # answers, since the members of a clock ask the same in turn
_SHARE_OF_RTOL = 1e-3  # no second pass checks a density, so it is traced far within the tolerance
_PEOPLE_AT_ONCE = 200_000  # times steps, between two chances for Ctrl-C


class Tracer(CohortWorkspace):
    """Results have a column for each of `clock_group.states`."""

    def __init__(self, solution: Solution, clock: Sequence[int]) -> None:
        self.solution, problem = solution, solution.problem
        stays, stages = [problem.stays[s] for s in clock], len(solution.rule.integrate)
        self.clock_group = clock_group = ClockGroup(
            problem.system, stays, problem.initial, problem.span, problem.rtol
        )
        super().__init__(clock_group, stages, max(_SHARE_OF_RTOL * problem.rtol, SAME_POINT))
        self.births = [solution.births(state) for state in clock_group.states]
        # The density at the last age is that of those who are about to leave.
        self.table.exits["event"][self.table.exits["event"] == clock_group.last_age] = math.inf
        fluxes = problem.network.fluxes[clock_group.exits]
        self._hazards = np.zeros((len(solution.record.times), len(fluxes), TERMS))
        self._hazards[:, :, :stages] = fluxes["constant"][:, None]
        varying = np.flatnonzero(fluxes["recorded_as"] >= 0)
        recorded = solution.record.hazard[:, fluxes["recorded_as"][varying]]
        self._hazards[:, varying, :stages] = recorded
        self._pulse_times = np.array([thinning.time for thinning in solution.log.thinnings])
        self._known: dict[bytes, Array] = {}

    def densities(self, times: Array, ages: Array) -> Array:
        """At pairs of a time and an age. Both are (point,), and the result is (point, member)."""
        key = times.tobytes() + ages.tobytes()
        if key not in self._known:
            earlier, values = (ages > times) | (times == 0), np.empty((len(ages), len(self.births)))
            for m, profile in enumerate(self.clock_group.profiles):
                values[earlier, m] = profile.density((ages - times)[earlier])
                values[~earlier, m] = self.births[m]((times - ages)[~earlier])
            values[ages > self.clock_group.last_age] = 0.0
            self._release_overdue(values, np.where(times > 0, ages - times, 0.0))
            first = self._pulse_times.searchsorted(times - ages)
            self._known = dict(list(self._known.items())[1 - _REMEMBERED :])
            self._known[key] = self._follow(values, times - ages, times, first, 0.0)
        return self._known[key]

    def cohorts(self, time: float, arrivals: Sequence[Array]) -> tuple[Array, Array]:
        """The ages and the people at `time` of the initial cohorts and of each member's `arrivals`.

        An arrival is a row of its time, its people, and the first pulse in the log that it meets.
        """
        rows = [
            (m, *row)
            for m, profile in enumerate(self.clock_group.profiles)
            for row in [*((-age, people, 0) for age, people in profile.cohorts), *arrivals[m]]
        ]
        member, entered, count, first = np.array(rows).reshape(-1, 4).T
        people = np.zeros((len(rows), len(arrivals)))
        people[np.arange(len(rows)), member.astype(int)] = count
        self._release_overdue(people, -entered)
        magnitude = self.solution.problem.start + time - entered.min(initial=0)
        slack = 2 * SAME_STOP * time + SAME_POINT * magnitude
        people[time - entered >= self.clock_group.last_age - slack] = 0.0
        return time - entered, self._follow(people, entered, np.full(len(rows), time), first, slack)

    def _release_overdue(self, people: Array, initial_ages: Array) -> None:
        for w in self.clock_group.overdue_exits():
            flux = self.clock_group.fluxes[self.clock_group.exits[w]]
            self._move(people, initial_ages >= flux.rate.end, flux.source, 1.0, flux.kept_targets)

    def _move(
        self, people: Array, rows: np.ndarray, source: int, share: float,
        targets: Targets,
    ) -> None:  # fmt: skip
        states = self.clock_group.states
        taken = share * people[rows, states.index(source)]
        people[rows, states.index(source)] *= 1 - share
        for target, part in targets:
            people[rows, states.index(target)] += part * taken

    def _follow(
        self, people: Array, entered: Array, until: Array, first: np.ndarray, slack: float
    ) -> Array:
        """From entry or time 0 to `until`, through the steps and the log's pulses from `first`."""
        order = np.flatnonzero(people.any(axis=1))
        order = order[np.argsort(entered[order], kind="stable")]
        moving, entered, until, first = people[order], entered[order], until[order], first[order]
        self.work["slack"], edges, step = slack, self.solution.edges, 0
        for k, (time, flux, share) in enumerate(self.solution.log.thinnings):
            if flux.source in self.clock_group.states:
                step = self._steps(step, int(edges.searchsorted(time)), entered, until, moving)
                met = (first <= k) & (until > time)
                self._move(moving, met, flux.source, share, flux.kept_targets)
        self._steps(step, len(edges) - 1, entered, until, moving)
        people[order] = moving
        return people

    def _steps(self, first: int, last: int, entered: Array, until: Array, people: Array) -> int:
        times, chunk = self.solution.record.times, max(1, _PEOPLE_AT_ONCE // (people.size + 1))
        # A few steps at a time, so that Ctrl-C is noticed and only those under way are searched.
        while first < last:
            steps = slice(first, min(last, first + chunk))
            active = (until > times[first, 0]) & (entered < times[steps.stop - 1, 1])
            moving = people[active]
            first += trace(
                self.works, self.table, self.storage, times[steps], self._hazards[steps],
                entered[active], until[active], moving,
            )  # fmt: skip
            people[active] = moving
            if first < steps.stop:
                self.grow()
        return last

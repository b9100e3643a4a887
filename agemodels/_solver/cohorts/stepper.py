"""A clock group during one pass: its sweeps, and what happens to its cells between steps."""

from __future__ import annotations

import math

import numpy as np

from agemodels._language.forms import Array
from agemodels._numerics.graphs import descendants
from agemodels._numerics.tolerances import SAME_POINT, SAME_STOP
from agemodels._solver.cohorts.arrays import CELLS, STORED
from agemodels._solver.cohorts.sweep import OUT_OF_SPACE, add_saturated, solve
from agemodels._solver.cohorts.workspace import CohortWorkspace
from agemodels._solver.workspace import Workspace
from agemodels._system.fluxes import Flux

_FEW_IN_A_COHORT = 1e-6  # a share of people that a saturation may misread, as after a restart
_TRIAL_DENSITIES = np.array([1e-3, 1.0, 1e3, 1e12])  # at which a saturation is seen to be linear

Moves = list[tuple[Flux, float]]
"""The people whom each flux has taken in an instant."""


class CohortStepper(CohortWorkspace):
    """Follows clock group number `index` of the workspace's problem."""

    def __init__(self, workspace: Workspace, index: int) -> None:
        problem, step, network = workspace.problem, workspace.step, workspace.network
        self.clock_group = clock_group = problem.clock_groups[index]
        super().__init__(clock_group, int(step["stages"]), float(step["tolerance"]))
        self._around = workspace.steps, network.states, network.fluxes, network.integrals
        self._start, self._released = problem.start, 0.0
        self._events = sorted(set(self.table.exits["event"].tolist()) - {math.inf})
        self.work["negligible"], self.work["measured"] = step["negligible"], True
        self.work["steady"] = not self.table.exits["varies"].any()
        self.table.members["level"] = problem.initial._sizes[clock_group.states]
        counts = [stay.integral_count for stay in clock_group.stays]
        first_integrals = network.states["integral"][clock_group.states]
        self.table.kernels["integral"] += np.repeat(first_integrals, counts)

        young, old, _, people = problem.starts[index]
        self._reserve(len(old))
        self.work["cells"] = len(old)
        self.cells["entered_from"], self.cells["entered_to"], self.people[:] = -old, -young, people
        for state, profile in zip(clock_group.states, clock_group.profiles, strict=True):
            if profile.cohorts[:, 1].sum() > _FEW_IN_A_COHORT * problem.initial._sizes[state]:
                self._refuse_saturated_cohort(state)

    @property
    def cells(self) -> np.ndarray:
        cells: np.ndarray = self.storage.cells[CELLS, : self.work["cells"]]
        return cells

    @property
    def people(self) -> Array:
        """(cells, members, TERMS)."""
        return self.storage.people[STORED, : self.work["cells"]]

    @property
    def sizes(self) -> Array:
        sizes: Array = self.people[:, :, 0].sum(axis=0)
        return sizes

    def solve(self) -> None:
        """One sweep. Called once a step is accepted, it brings the cells up to date."""
        while (count := solve(self.works, self.table, self.storage, *self._around)) == OUT_OF_SPACE:
            self.grow()
        if count:
            self._saturate(self.storage.samples, self.storage.densities[:count])

    def _saturate(self, samples: np.ndarray, densities: Array) -> None:
        saturations, kernels = self.clock_group.saturations, self.table.kernels
        if len(saturations) == 1:
            parts, values = [densities], np.ascontiguousarray(saturations[0].raw(densities))
        else:
            which = kernels["saturation"][samples["kernel"][: len(densities)]]
            parts = [densities[which == k] for k in range(len(saturations))]
            values = np.empty(densities.shape)
            for k, saturation in enumerate(saturations):
                values[which == k] = saturation.raw(parts[k])
        valid = add_saturated(self.works, kernels, samples, values, self._around[-1])
        if not valid and math.isfinite(densities.sum()):
            for saturation, part in zip(saturations, parts, strict=True):
                saturation(part)  # This raises, and says what is wrong.

    def next_event(self) -> float:
        """When a cohort next reaches the age of a `Fixed` exit."""
        times = [self._event_times(age) for age in self._events]
        return min((float(own.min(initial=math.inf)) for own in times), default=math.inf)

    def pass_events(self, now: float) -> Moves:
        """Move the cohorts that have reached such an age."""
        moves: Moves = []
        for age in self._events:
            due = self._event_times(age) <= self._by(now, age)
            if due.any():
                moves += self._take(np.flatnonzero(self.table.exits["event"] == age).tolist(), due)
        self._released = now
        return moves

    def release_overdue(self) -> Moves:
        """Move the initial people who are older than a stay can last."""
        exits, ages = self.clock_group.overdue_exits(), self.table.exits["event"]
        moves: Moves = []
        for age in sorted(set(ages[exits].tolist())):
            older = -self.cells["entered_to"] >= age * (1 - SAME_POINT)
            moves += self._take([w for w in exits if ages[w] == age], older)
        return moves

    def pulse(self, flux: Flux, share: float) -> None:
        """Take a share of every cell of the pulse's source."""
        m = self.clock_group.states.index(flux.source)
        taken = share * self.people[:, m]
        self.people[:, m] *= 1 - share
        self._bring(flux, slice(None), taken)

    def add_cohort(self, state: int, count: float, now: float) -> None:
        """People who arrive all at once, at age 0."""
        self._refuse_saturated_cohort(state)
        if not len(self.cells) or self.cells["entered_from"][-1] != now:
            self._reserve(len(self.cells) + 1)
            self.work["cells"] += 1
            self.cells[-1], self.people[-1] = (now, now, False), 0.0
        self.people[-1, self.clock_group.states.index(state), 0] += count

    def _reserve(self, cells: int) -> None:
        while cells + 4 > self.storage.cells.shape[1]:
            self.grow()

    def _by(self, now: float, age: float) -> float:
        """The latest time of an event that round-off alone tells from `now`."""
        return now + 2 * SAME_STOP * now + SAME_POINT * (self._start + age)

    def _event_times(self, age: float) -> Array:
        """When each cell reaches an age, if it is a cohort that has yet to."""
        entered = self.cells["entered_from"]
        ahead = entered + age > self._by(self._released, age)
        return np.where(ahead & (entered == self.cells["entered_to"]), entered + age, math.inf)

    def _take(self, exits: list[int], cells: np.ndarray) -> Moves:
        """Apply the events of one age to a mask of `cells`, in the order that `Events` gives."""
        clock_group, moves = self.clock_group, []
        fluxes = [clock_group.fluxes[clock_group.exits[w]] for w in exits]
        for keep_age in (True, False):
            acting = [flux for flux in fluxes if flux.keep_age == keep_age]
            members = [clock_group.states.index(flux.source) for flux in acting]
            taken = [self.people[cells, m] for m in members]
            for m in members:
                self.people[cells, m] = 0.0
            for flux, people in zip(acting, taken, strict=True):
                self._bring(flux, cells, people)
                moves.append((flux, float(people[:, 0].sum())))
        return moves

    def _bring(self, flux: Flux, cells: np.ndarray | slice, people: Array) -> None:
        for target, share in flux.kept_targets:
            self.people[cells, self.clock_group.states.index(target)] += share * people

    def _refuse_saturated_cohort(self, state: int) -> None:
        """A point mass has no density to saturate, so only a linear saturation can read it."""
        clock_group = self.clock_group
        if not clock_group.saturations:
            return
        fluxes = clock_group.fluxes + clock_group.system.pulses
        reached = descendants([state], [(x.source, t) for x in fluxes for t, _ in x.kept_targets])
        for r in (r for stay in clock_group.stays if stay.state in reached for r in stay.saturated):
            carrier, _, saturation = clock_group.system.infectivities[r]
            assert saturation is not None
            densities = _TRIAL_DENSITIES
            slopes = saturation.raw(densities) / densities
            if not np.allclose(slopes, slopes[0], rtol=10 * SAME_POINT, atol=0):
                name, origin = map(clock_group.system.describe, (carrier, state))
                raise ValueError(
                    f"{saturation.label} acts on the density of {name} in age, but people who all "
                    f"have one age have no density. In place of an initial number for {origin}, "
                    "give a density such as am.Piecewise([0, 1], [10]); and let no Pulse fill it."
                )

"""A family during one pass: its sweeps, and what happens to its cells between steps."""

from __future__ import annotations

import math

import numpy as np

from agemodels._language.forms import Array
from agemodels._solver.cohorts.arrays import CELLS, STORED
from agemodels._solver.cohorts.entries import NO_ROOM, add_saturated, solve
from agemodels._solver.cohorts.initial import older_than
from agemodels._solver.cohorts.room import Room
from agemodels._solver.workspace import Workspace
from agemodels._system.fluxes import Flux

Moves = list[tuple[Flux, float]]
"""The people whom each flux has taken in an instant."""


class Follower(Room):
    """Follows family number `index` of the workspace's layout."""

    def __init__(self, workspace: Workspace, index: int) -> None:
        layout, step, network = workspace.layout, workspace.step, workspace.network
        self.family = family = layout.families[index]
        super().__init__(family, int(step["stages"]), float(step["tolerance"]))
        self._around = workspace.steps, network.states, network.fluxes, network.signals
        self._start, self._released = layout.start, 0.0
        self._events = sorted(set(self.table.ways["event"].tolist()) - {math.inf})
        self.work["negligible"], self.work["measured"] = step["negligible"], True
        self.work["steady"] = not self.table.ways["varies"].any()
        self.table.members["level"] = layout.initial._sizes[family.states]
        counts = [stay.signals for stay in family.stays]
        self.table.gauges["signal"] += np.repeat(network.states["signal"][family.states], counts)

        cells, people = layout.starts[index]
        self._make_room(len(cells))
        self.work["cells"] = len(cells)
        self.cells[:], self.people[:] = cells, people
        for state, profile in zip(family.states, family.profiles, strict=True):
            if profile.cohorts[:, 1].sum() > 1e-6 * layout.initial._sizes[state]:
                self._refuse_saturated_cohort(state)

    @property
    def cells(self) -> np.ndarray:
        cells: np.ndarray = self.crowd.cells[CELLS, : self.work["cells"]]
        return cells

    @property
    def people(self) -> Array:
        """(cells, members, TERMS)."""
        return self.crowd.people[STORED, : self.work["cells"]]

    @property
    def sizes(self) -> Array:
        sizes: Array = self.people[:, :, 0].sum(axis=0)
        return sizes

    def solve(self) -> None:
        """One sweep. Called once a step is accepted, it brings the cells up to date."""
        while (count := solve(self.works, self.table, self.crowd, *self._around)) == NO_ROOM:
            self.grow()
        if count:
            self._saturate(self.crowd.samples, self.crowd.densities[:count])

    def _saturate(self, samples: np.ndarray, densities: Array) -> None:
        saturations, gauges = self.family.saturations, self.table.gauges
        if len(saturations) == 1:
            parts, values = [densities], np.ascontiguousarray(saturations[0].raw(densities))
        else:
            which = gauges["saturation"][samples["gauge"][: len(densities)]]
            parts = [densities[which == k] for k in range(len(saturations))]
            values = np.empty(densities.shape)
            for k, saturation in enumerate(saturations):
                values[which == k] = saturation.raw(parts[k])
        valid = add_saturated(self.works, gauges, samples, values, self._around[-1])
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
                moves += self._take(np.flatnonzero(self.table.ways["event"] == age).tolist(), due)
        self._released = now
        return moves

    def release_overdue(self) -> Moves:
        """Move the initial people who are older than a stay can last."""
        ways, ages = self.family.overdue_ways(), self.table.ways["event"]
        moves: Moves = []
        for age in sorted(set(ages[ways].tolist())):
            moves += self._take([w for w in ways if ages[w] == age], older_than(self.cells, age))
        return moves

    def pulse(self, flux: Flux, share: float) -> None:
        """Take a share of every cell of the pulse's source."""
        m = self.family.states.index(flux.source)
        taken = share * self.people[:, m]
        self.people[:, m] *= 1 - share
        self._bring(flux, slice(None), taken)

    def add_cohort(self, state: int, count: float, now: float) -> None:
        """People who arrive all at once, at age 0."""
        self._refuse_saturated_cohort(state)
        if not len(self.cells) or self.cells["entered_from"][-1] != now:
            self._make_room(len(self.cells) + 1)
            self.work["cells"] += 1
            self.cells[-1], self.people[-1] = (now, now, False), 0.0
        self.people[-1, self.family.states.index(state), 0] += count

    def _make_room(self, cells: int) -> None:
        while cells + 4 > self.crowd.cells.shape[1]:
            self.grow()

    def _by(self, now: float, age: float) -> float:
        """The latest time of an event that round-off alone tells from `now`."""
        return now + 2e-11 * now + 1e-13 * (self._start + age)

    def _event_times(self, age: float) -> Array:
        """When each cell reaches an age, if it is a cohort that has yet to."""
        entered = self.cells["entered_from"]
        ahead = entered + age > self._by(self._released, age)
        return np.where(ahead & (entered == self.cells["entered_to"]), entered + age, math.inf)

    def _take(self, ways: list[int], cells: np.ndarray) -> Moves:
        """Events that keep the age act together, and then the others."""
        family, moves = self.family, []
        fluxes = [family.fluxes[family.ways[w]] for w in ways]
        for keep_age in (True, False):
            acting = [flux for flux in fluxes if flux.keep_age == keep_age]
            members = [family.states.index(flux.source) for flux in acting]
            taken = [self.people[cells, m] for m in members]
            for m in members:
                self.people[cells, m] = 0.0
            for flux, people in zip(acting, taken, strict=True):
                self._bring(flux, cells, people)
                moves.append((flux, float(people[:, 0].sum())))
        return moves

    def _bring(self, flux: Flux, cells: np.ndarray | slice, people: Array) -> None:
        for target, share in flux.kept_targets:
            self.people[cells, self.family.states.index(target)] += share * people

    def _refuse_saturated_cohort(self, state: int) -> None:
        """A point mass has no density to saturate, so only a linear saturation can read it."""
        family, reached = self.family, [state]
        for source in reached:  # The list grows as it is read.
            kept = [x for x in family.fluxes + family.system.pulses if x.keep_age]
            targets = {t for flux in kept if flux.source == source for t, _ in flux.targets}
            reached += sorted(targets - set(reached))
        for r in (r for stay in family.stays if stay.state in reached for r in stay.saturated):
            carrier, _, saturation = family.system.infectivities[r]
            assert saturation is not None
            densities = np.array([1e-3, 1.0, 1e3, 1e12])
            slopes = saturation.raw(densities) / densities
            if not np.allclose(slopes, slopes[0], rtol=1e-12, atol=0):
                name, origin = map(family.system.describe, (carrier, state))
                raise ValueError(
                    f"{saturation.label} acts on the density of {name} in age, but people who all "
                    f"have one age have no density. In place of an initial number for {origin}, "
                    "give a density such as am.Piecewise([0, 1], [10]); and let no Pulse fill it."
                )

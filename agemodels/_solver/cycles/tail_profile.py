"""The true ages of those whom a mesh counts as one cohort because their age does not matter."""

from __future__ import annotations

import numpy as np

from agemodels._language.forms import Array
from agemodels._numerics.polynomials import with_edges
from agemodels._numerics.tolerances import SAME_STOP
from agemodels._solver.cycles.mesh import last_age
from agemodels._solver.cycles.period_map import PeriodMap, advance, all_clocks, end_of
from agemodels._system.state import Population, Profile, State

_MOST_PERIODS = 5000
_FEW, _NOBODY = 1e-12, 1e-14  # shares of a state: too few to spread, and where the spreading ends


class OnOrbit(State):
    """The start of a periodic orbit.

    Those who are alike all fare the same in a period, so u(a + period) = M u(a) for one matrix M a
    clock. Its powers extend the ages that one period fills.
    """

    def __init__(self, orbit: PeriodMap) -> None:
        self._lumped, self._period = orbit.population(np.zeros(orbit.size)), orbit.period
        self._profiles: dict[int, Profile] = {}
        super().__init__(orbit.system, self._lumped._sizes, self._lumped.time)

    def _profile(self, state: int) -> Profile:
        if state not in self._profiles:
            clock = next(clock for clock in all_clocks(self._system) if state in clock)
            age = last_age(self._system, clock)
            lumps = {s: self._lumped._profile(s).cohorts for s in clock}
            counts = np.array([x[x[:, 0] == age, 1].sum() for x in lumps.values()])
            if np.any(counts > _FEW * self._sizes[clock]):
                self._profiles |= self._spread(clock, age, counts)
        return self._profiles.setdefault(state, self._lumped._profile(state))

    def _spread(self, clock: list[int], age: float, counts: Array) -> dict[int, Profile]:
        period = self._period
        firsts, step = self._marked_period(clock, age, counts)
        powers = [np.eye(len(clock))]
        while (powers[-1] @ counts).sum() > _NOBODY * counts.sum():
            if len(powers) == _MOST_PERIODS:
                return {}  # Hardly anyone leaves, so there is no periodic density.
            powers.append(step @ powers[-1])
        matrices, shifts = np.array(powers), period * np.arange(len(powers))
        window = np.array([age, age + period])
        edges = with_edges(window, np.concatenate([first.edges for first in firsts]))[:-1]
        edges = np.append(shifts[:, None] + edges, age + shifts[-1] + period)
        profiles = {}
        for m, state in enumerate(clock):
            young = self._lumped._profile(state)

            def density(ages: Array, young: Profile = young, rows: Array = matrices[:, m]) -> Array:
                turns = np.clip(np.ceil((ages - age) / period) - 1, 0, len(rows) - 1).astype(int)
                values = np.stack([x.density_at(ages - turns * period) for x in firsts], axis=-1)
                old = np.where(ages <= edges[-1], (rows[turns] * values).sum(axis=-1), 0.0)
                return np.where(ages < age, young.density_at(ages), old)

            cohorts = [young.cohorts[young.cohorts[:, 0] < age]]
            for j, first in enumerate(firsts):
                cohorts += [
                    np.column_stack([old + shifts, people * matrices[:, m, j]])
                    for old, people in first.cohorts
                    if age * (1 - SAME_STOP) <= old <= (age + period) * (1 + SAME_STOP)
                ]
            profiles[state] = Profile(
                density, np.union1d(young.edges, edges), np.vstack(cohorts), young.breaks
            )
        return profiles

    def _marked_period(
        self, clock: list[int], age: float, counts: Array
    ) -> tuple[list[Profile], Array]:
        """The profiles after a period, and M, from marking each state's cohort by its own age."""
        marks = age + self._period * (1 + np.arange(len(clock)))
        profiles = dict(self._lumped._profiles)
        for state, mark in zip(clock, marks, strict=True):
            cohorts = self._lumped._profile(state).cohorts.copy()
            cohorts[cohorts[:, 0] == age, 0] = mark
            profiles[state] = self._lumped._profile(state)._replace(cohorts=cohorts)
        marked = Population(self._system, self._sizes, self.time, profiles)
        end = end_of(advance(marked, self._period))
        later = [end._profile(state) for state in clock]
        marks = marks[:, None] + self._period
        people = [
            np.isclose(marks, x.cohorts[:, 0], SAME_STOP, 0.0) @ x.cohorts[:, 1] for x in later
        ]
        return later, np.array(people) / np.where(counts > 0, counts, np.inf)

"""The period map: what one period does to a population, with its ages.

Its fixed points are the cycles, and the eigenvalues of its Jacobian their Floquet multipliers. The
Jacobian is never formed: Newton's and Arnoldi's methods need only its products with vectors, which
are differences of simulations.
"""

from __future__ import annotations

import warnings
from functools import cached_property

import numpy as np

from agemodels._language.errors import AccuracyWarning
from agemodels._language.forms import Array
from agemodels._numerics.tolerances import TINY
from agemodels._solver.cycles.mesh import AgeMesh
from agemodels._solver.density import Snapshot
from agemodels._solver.march import March
from agemodels._solver.problem import Problem
from agemodels._solver.solution import Solution
from agemodels._solver.workspace import Settings
from agemodels._system.infected import Roles
from agemodels._system.state import Population, State
from agemodels._system.system import System

_ROUND_OFF = 1e-11  # of its peak, in a state whose error is measured against that peak
_TABLES, _STEPS, _FORGOTTEN = 1e-9, 1e-10, 1e-15  # the solver's tolerances; see `Settings`
# An error in a trough comes back with the next wave, so small states must keep their relative
# accuracy. The second floor is for a state that starts from 0 too abruptly for that.
_DEEP_FLOOR, _USUAL_FLOOR = 1e-200, 1e-6
_TAIL = 1e-13  # the share of people who may be older than the mesh
_STRETCH = 1e-6  # of the period, for the central difference that gives the direction of the orbit


def advance(start: State, span: float, stages: int = 10) -> Solution:
    """One pass, accurate enough for differences of its results to give derivatives."""
    with warnings.catch_warnings():
        # Round-off can leave a trial population with a trace of people who are too old.
        warnings.simplefilter("ignore", AccuracyWarning)
        problem = Problem(start._system, start, start.time, span, _TABLES)
    try:
        return March(problem, Settings(stages, _STEPS, _DEEP_FLOOR, _FORGOTTEN)).run()
    except ValueError:
        return March(problem, Settings(stages, _STEPS, _USUAL_FLOOR, _FORGOTTEN)).run()


def end_of(solution: Solution) -> State:
    """The population at the end, with the clock put back to the start."""
    end = Snapshot(solution, solution.problem.span, np.maximum(solution.last, 0.0))
    end.time = solution.problem.start
    return end


def all_clocks(system: System) -> list[list[int]]:
    """The states by clock, including those that share theirs with no other."""
    shared = system.clocks
    return shared + [[s] for s in range(system.size) if not any(s in clock for clock in shared)]


class PeriodMap:
    """The map near `start`, which has the coordinates 0. Empty states are left out.

    A state's coordinates are the change in its `shares` by age, plus those shares times the change
    in the logarithm of its size. So sizes stay positive, and a trough counts as much as a peak.

    Each `closed` set of states is scaled back to its total after the period, and `across` takes
    out a shift along the orbit. Both turn a multiplier of 1 into 0, and leave the others alone.
    """

    def __init__(
        self, start: State, period: float, closed: list[list[int]], *,
        unforced: bool, tail: float = _TAIL, stages: int = 10,
    ) -> None:  # fmt: skip
        self.system, self.start, self.period = start._system, start, period
        self.closed, self.unforced, self.stages = closed, unforced, stages
        self.solution = advance(start, period, stages)
        self.end = end_of(self.solution)
        smaller, peaks = np.minimum(start._sizes, self.end._sizes), self.solution.peaks
        infected = np.isin(np.arange(self.system.size), list(Roles(self.system).regrowing))
        present = smaller > np.where(infected, 0.0, _ROUND_OFF * peaks)
        self.meshes: dict[int, AgeMesh] = {}
        for clock in all_clocks(self.system):
            if present[clock].any():
                mesh = AgeMesh(self.solution, self.end, clock, tail)
                self.meshes |= {state: mesh for state in clock if present[state]}
        self.shares = {state: mesh.shares(start, state) for state, mesh in self.meshes.items()}
        lengths = [len(shares) for shares in self.shares.values()]
        self.size, self._cuts = sum(lengths), np.cumsum(lengths)[:-1]
        weights = [1.0 if infected[s] else smaller[s] / peaks[s] for s in self.meshes]
        self._weights = np.array(weights)
        self.linear: set[int] = set()  # states whose size itself is the coordinate

    def parts(self, coordinates: Array) -> dict[int, Array]:
        """The coordinates of each state."""
        return dict(zip(self.meshes, np.split(coordinates, self._cuts), strict=True))

    def length(self, coordinates: Array, weighted: bool = False) -> float:
        """The largest relative change in any state, `weighted` as the solver's errors are."""
        changes = np.array([np.abs(part).sum() for part in self.parts(coordinates).values()])
        return float(np.max(changes * self._weights if weighted else changes))

    def population(self, coordinates: Array) -> Population:
        """The population that has these coordinates."""
        sizes, people = np.zeros(self.system.size), {}
        for state, part in self.parts(coordinates).items():
            mesh, shares = self.meshes[state], self.shares[state]
            growth = part[mesh.counted].sum()
            entries = shares + part
            if state not in self.linear:
                entries = np.exp(growth) * (entries - growth * shares)
            people[state] = entries * self.start._sizes[state]
            sizes[state] = people[state][mesh.counted].sum()
        factors = self._closing(sizes)
        profiles = {s: self.meshes[s].profile(x * factors[s]) for s, x in people.items()}
        return Population(self.system, sizes * factors, self.start.time, profiles)

    def _closing(self, sizes: Array) -> Array:
        """The factors that give each closed set its total."""
        factors = np.ones(len(sizes))
        for states in self.closed:
            factors[states] = self.start._sizes[states].sum() / sizes[states].sum()
        return factors

    def coordinates(self, population: State) -> Array:
        """The coordinates of a population, once each closed set has its total."""
        sizes, parts = population._sizes * self._closing(population._sizes), []
        for state, mesh in self.meshes.items():
            ratio, shares = sizes[state] / self.start._sizes[state], mesh.shares(population, state)
            if state in self.linear:
                parts.append(ratio * shares - self.shares[state])
            else:
                parts.append(shares + (np.log(max(ratio, TINY)) - 1) * self.shares[state])
        return np.concatenate(parts)

    def __call__(self, coordinates: Array, stretch: float = 0.0) -> Array:
        """Where a population is one period later, if that is longer by the share `stretch`."""
        solution = advance(self.population(coordinates), self.period * (1 + stretch), self.stages)
        return self.coordinates(end_of(solution))

    @cached_property
    def residual(self) -> Array:
        """Where the start is one period later."""
        return self(np.zeros(self.size))

    def derivative(self, direction: Array, step: float) -> Array:
        """The Jacobian times `direction`, from a relative change of `step` in the population."""
        if not (length := self.length(direction)):
            return np.zeros(self.size)
        nudge = direction * (step / length)
        # The solver drops negative numbers of people, which a nudge would make at the oldest ages.
        parts = self.parts(nudge).items()
        centre = np.concatenate([self.meshes[s].shortfall(self.shares[s], x) for s, x in parts])
        return (self(centre + nudge) - self(centre - nudge)) * (length / step / 2)

    @cached_property
    def velocity(self) -> Array:
        """The direction of the orbit, in coordinates a period."""
        origin = np.zeros(self.size)
        velocity = (self(origin, _STRETCH) - self(origin, -_STRETCH)) / (2 * _STRETCH)
        for state, part in self.parts(velocity).items():
            part *= state not in self.linear
        return velocity

    def lead(self, change: Array) -> float:
        """The share of a period by which `change` moves an unforced orbit along itself."""
        if not self.unforced:
            return 0.0
        return float(self.velocity @ change / (self.velocity @ self.velocity))

    def across(self, change: Array) -> Array:
        """`change`, less its part along an unforced orbit."""
        return change - self.lead(change) * self.velocity if self.unforced else change

"""Which states an orbit can keep occupied, and which sets of states keep their total."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from agemodels._language.forms import Array
from agemodels._numerics.graphs import component_labels
from agemodels._solver.cycles.mesh import last_age
from agemodels._solver.cycles.period_map import advance, all_clocks
from agemodels._solver.density import Confined
from agemodels._system.fluxes import Flux
from agemodels._system.state import Population, Profile, State
from agemodels._system.system import System

_CONSERVED = 1e-9  # a relative change in a total over a period that is the solver's error alone
_SEED = 1e-40  # of the largest state: too few to change any other, even after great growth


def scaled(population: State, factors: Array) -> Population:
    """The population with the people of each state multiplied by a factor."""
    system, profiles = population._system, {}
    aged = [s for clock in all_clocks(system) if last_age(system, clock) for s in clock]
    for state in aged:
        if factor := factors[state]:
            old = population._profile(state)
            profiles[state] = old._replace(
                density=lambda ages, old=old, factor=factor: factor * old.density(ages),  # type: ignore[misc]
                cohorts=old.cohorts * [1.0, factor],
            )
    return Population(system, population._sizes * factors, population.time, profiles)


def closed_sets(population: State, period: float) -> list[list[int]]:
    """The sets of states, joined by moves, whose total is the same after a period from any start.

    This is tried and not read from the flows, since births may be written to balance deaths.
    """
    system = population._system
    joined = np.zeros((system.size, system.size), dtype=bool)
    for flux in _flowing(system):
        if flux.moves_people:
            joined[flux.source, [target for target, _ in flux.targets]] = True
    labels = component_labels(joined | joined.T)
    trial = scaled(population, np.random.default_rng(0).uniform(0.95, 0.99, system.size))
    before, after = (np.bincount(labels, x) for x in (trial._sizes, advance(trial, period).last))
    kept = np.abs(after - before) < _CONSERVED * before
    return [np.flatnonzero(labels == k).tolist() for k in np.flatnonzero(kept)]


def without(population: State, extinct: Collection[int], closed: list[list[int]]) -> Population:
    """Empty the `extinct` states, and those that nothing then feeds. Closed totals are kept."""
    system, sizes, fluxes = population._system, population._sizes, _flowing(population._system)
    alive = {own.state for own in system.infectivities}
    alive |= {flux.source for flux in fluxes if flux.is_infection or flux.is_production}
    for states in closed:
        alive |= set(states) if alive.isdisjoint(states) else set()
    alive = {state for state in alive if sizes[state] and state not in extinct} | {-1}

    def runs(flux: Flux) -> bool:
        if flux.pressure is None or (flux.incidence and flux.incidence.raw(*np.eye(2, 1))[0] > 0):
            return flux.source in alive
        carriers = (system.infectivities[r].state for r in flux.pressure.infectivities)
        return flux.source in alive and not alive.isdisjoint(carriers)

    while fed := {target for flux in filter(runs, fluxes) for target, _ in flux.targets} - alive:
        alive |= fed
    factors = np.isin(np.arange(system.size), list(alive)).astype(float)
    for states in closed:
        factors[states] *= sizes[states].sum() / (factors[states] @ sizes[states] or 1.0)
    return scaled(population, factors)


def seeded(
    population: State, states: Collection[int], period: float, like: State | None = None
) -> Population:
    """Add to the empty `states` too few people to affect the others, with the ages of `like`."""
    system, sizes = population._system, population._sizes.copy()
    few = _SEED * sizes.max()
    profiles = {s: population._profile(s) for s in np.flatnonzero(sizes).tolist()}
    if like is not None:
        like = scaled(like, few / np.where(like._sizes > 0, like._sizes, np.inf))
    for state in states:
        sizes[state] = few
        if like is not None and like._sizes[state]:
            profiles[state] = like._profile(state)
        else:
            oldest = min([period, *(f.rate.end for f in system.fluxes)]) / 2
            edges = np.array([0.0, oldest])
            profiles[state] = Profile(Confined(edges, np.array([[few / oldest]])), edges)
    return Population(system, sizes, population.time, profiles)


def _flowing(system: System) -> list[Flux]:
    return [flux for flux in system.fluxes + system.pulses if flux.rate.constant != 0]

"""Which states hold people while there is no infection, and which of them the seasons reach.

Both are questions about graphs. `HostGraph` reads the flow diagram, in which any feedback may act.
Its `support` keeps only the flows that act at some time on a given trial orbit, and sorts the
states as those of a Markov chain are sorted: into closed classes, which keep their people, and the
rest (Kemeny and Snell, Finite Markov Chains, 1960, chapters 2 and 3).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agemodels._analysis.equilibria.closed import People, is_closed_class
from agemodels._analysis.equilibria.listing import unbounded
from agemodels._analysis.seasons.averaged import AveragedModel
from agemodels._language.forms import Array
from agemodels._numerics.graphs import closure, reached, strong_components
from agemodels._numerics.matrices import solve_each, with_one
from agemodels._numerics.tolerances import ENDLESS
from agemodels._system.state import State

_CERTAIN = 1e-9  # a chance of absorption this near to 0 or 1 differs from it by round-off alone


class HostSupport(NamedTuple):
    """The varying states that hold people.

    Attributes
    ----------
    states : array of states
        Those that people enter and leave.
    absorbed : (kernel,)
        The integrals in those that nobody enters or leaves any more.
    closed : list of (states, float)
        The sets within `states` that keep their total, and that total.
    """

    states: np.ndarray
    absorbed: Array
    closed: list[tuple[np.ndarray, float]]


class HostGraph:
    """How the states of a disease-free population act on each other.

    Attributes
    ----------
    infected : (state,)
    read : (state,)
        The states whose people a rare infection meets, or that a feedback reads.
    relevant : (state,)
        The healthy states that may hold people and bear on those.
    seasonal : (state,)
        The states that the seasons may reach.
    breeding : (state,)
        The healthy states that live on their own births, so that they can die out.
    """

    def __init__(self, model: AveragedModel, population: State | None) -> None:
        self.network = network = model.network
        links, coupling = network.links, network.coupling
        self._given = People.of(network, population)
        self.people = np.zeros(network.size) if population is None else population._sizes
        self.infected = np.isin(np.arange(network.size), network.roles.infected)
        self.read = coupling.read_states() | coupling.met_states()
        self.read[coupling.infecting_state] = True
        self.read[links.source[self.infected[links.target] & (links.source >= 0)]] = True

        self._reads = self._read_by_components()
        self.breeding = self._breeding()
        possible, acting = self._possible()
        # (state, component): whether the component changes the size of the state.
        self._acts_on = np.zeros((network.size, network.components), dtype=bool)
        for flux, component in network.modulation:
            if component >= 0 and acting[component] and (flux.is_inflow or possible[flux.source]):
                self._acts_on[[target for target, _ in flux.targets], component] = True
                self._acts_on[flux.source, component] |= flux.moves_people
        influence = self._pattern(acting[links.component]) | self._acts_on @ self._reads
        paths = closure(influence & possible & possible[:, None])
        self.relevant = paths[self.read].any(axis=0) & possible & ~self.infected
        self.seasonal = paths @ self._acts_on[:, list(model.seasons)].any(axis=1) & possible

    def _pattern(self, chosen: np.ndarray) -> np.ndarray:
        """(to, from): where the `chosen` (link,) join two states."""
        links, pattern = self.network.links, np.zeros((self.network.size,) * 2, dtype=bool)
        chosen = chosen & (links.source >= 0)
        pattern[links.target[chosen], links.source[chosen]] = True
        return pattern

    def _read_by_components(self) -> np.ndarray:
        """(component, state): the states on which each component depends."""
        network, system = self.network, self.network.system
        reads = np.zeros((network.components, network.size), dtype=bool)
        for flux, component in network.modulation:
            for name in flux.feedback.function.seen if flux.feedback else ():
                reads[component, system.states(name)] = True
            if flux.pressure:
                infectors = network.coupling.infecting_state[flux.pressure.infectivities]
                reads[component, infectors] = True
                reads[component, flux.source] |= flux.incidence is not None
                for denominator in set(flux.pressure.denominators.tolist()) - {-1}:
                    reads[component, list(system.denominators[denominator].states)] = True
        return reads

    def _breeding(self) -> np.ndarray:
        """The states on a cycle with a birth: a `Production`, or an `Inflow` that reads it."""
        network, links = self.network, self.network.links
        born = links.producing | (links.source < 0)
        births = self._pattern(links.producing)
        for link in np.flatnonzero(born & (links.component >= 0)):
            births[links.target[link]] |= self._reads[links.component[link]]
        infections = (links.component >= 0) & (links.component < network.forces)
        steps = (births | self._pattern(~infections)) & ~self.infected & ~self.infected[:, None]
        breeding = np.zeros(network.size, dtype=bool)
        for states in strong_components(steps):
            breeding[states] = (births & steps)[np.ix_(states, states)].any()
        return breeding

    def _possible(self) -> tuple[np.ndarray, np.ndarray]:
        """The states that may ever hold people, and the components (with one for -1) that may act.

        An `Infection` acts if the healthy exert it, as they do where it stands for crowding.
        """
        network, links, coupling = self.network, self.network.links, self.network.coupling
        possible = self.breeding | (self.people > 0)
        acting = np.ones(network.components + 1, dtype=bool)
        while True:
            integrals = (possible & ~self.infected)[network.owner] * 1.0
            pressures = coupling.pressures(integrals, integrals[coupling.infecting_kernel])
            acting[: len(pressures)] = pressures > 0
            # Cases that are given at the start pass through other infected states, and add none.
            by_cases = self.infected[links.source] & (links.source >= 0)
            allowed = np.where(by_cases, ~links.producing, ~self.infected[links.target])
            sources = np.append(possible, True)[links.source]
            entered = links.target[allowed & sources & acting[links.component]]
            if possible[entered].all():
                return possible, acting
            possible[entered] = True

    def fed_back(self, varying: np.ndarray) -> np.ndarray:
        """(state,): those of the `varying` (state,) that set an environment which acts on them."""
        return self._acts_on[varying].any(axis=0) @ self._reads & varying

    def support(self, varying: np.ndarray, environment: Array, integrals: Array) -> HostSupport:
        """Sort the `varying` (state,), given a trial orbit's mean `environment` and `integrals`.

        Only which components are 0 counts, and whether a set of states loses anyone under them.
        """
        network, links = self.network, self.network.links
        lifetimes = network.lifetimes(environment)
        matrix = network.transition_matrix(environment, lifetimes)
        stays = network.mean_stays(lifetimes)
        classes = [
            states
            for states in strong_components(matrix > 0)
            if (stays[states] > ENDLESS).all() or is_closed_class(matrix, states)
        ]
        totals = self._totals(classes, environment, matrix, varying)

        sizes = integrals[network.size_kernel]
        occupied = np.append(np.where(varying, self.breeding & (sizes > 0), sizes > 0), True)
        for states, total in zip(classes, totals, strict=True):
            occupied[states[varying[states]]] = total > 0
        carrying = np.append(varying, True)[links.source] | (with_one(integrals)[links.kernel] > 0)
        carrying &= (with_one(environment)[links.component] > 0) & varying[links.target]
        occupied = reached(occupied, links.source[carrying], links.target[carrying])
        carrying &= occupied[links.source]

        passing, entries, closed = occupied[:-1] & varying, np.zeros(network.size), []
        for states, total in zip(classes, totals, strict=True):
            if not passing[states].any():
                continue
            if (carrying & np.isin(links.target, states) & ~np.isin(links.source, states)).any():
                raise unbounded(network, states)
            if stays[states[0]] > ENDLESS and not network.on_shared[states[0]]:
                passing[states], entries[states] = False, total / stays[states].sum()
            else:
                closed.append((states, total))
        return HostSupport(np.flatnonzero(passing), network.integrals(lifetimes, entries), closed)

    def _totals(
        self, classes: list[np.ndarray], environment: Array, matrix: Array, varying: np.ndarray
    ) -> Array:
        """(class,): how many of the given people end up in each closed class."""
        names, size = self.network.system.compartments_of, self.network.size
        members = np.array([np.isin(np.arange(size), states) for states in classes], dtype=bool)
        members = members.reshape(len(classes), size)
        paths, kept = closure(matrix > 0), members.any(axis=0)
        entering, staying = (
            self._given.entering_and_staying(environment) if self._given else (self.people,) * 2
        )
        if (stranded := np.flatnonzero((staying > 0) & varying & ~kept)).size:
            raise ValueError(
                f"the people given in {names(stranded)} are too old ever to leave it, though "
                "others pass through with the seasons. Give them a compartment of their own."
            )
        transient = paths[kept].any(axis=0) & paths[:, entering > 0].any(axis=1) & ~kept
        starts = np.eye(size) * (entering > 0)
        visits = solve_each(np.eye(size) - matrix * transient, starts)
        chances = members @ visits  # (class, state at the start)
        open_ended = (np.abs(chances - chances.round()) > _CERTAIN) & (members @ varying)[:, None]
        for start in np.flatnonzero(open_ended.any(axis=0)).tolist():
            if (paths[:, start] & transient & self.seasonal).any():
                ends = np.flatnonzero(paths[:, start] & kept)
                raise ValueError(
                    f"the people of {names([start])} end up in {names(ends)}, in "
                    "shares that depend on the season in which they start. Give population= as "
                    "they end up."
                )
        return np.where(chances > _CERTAIN, chances, 0.0) @ entering + members @ staying

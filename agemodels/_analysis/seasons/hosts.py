"""The population without infection: which of its states hold people, and which the seasons reach.

States that no season reaches are at an equilibrium, which the averaged model has exactly. For the
others, the *varying* states, it gives a first guess and no more: they may live where it lets them
die out, or the reverse.

So both are asked of graphs. `HostGraph` reads the flow diagram, in which any feedback may act. Its
`support` keeps only the flows that act at some time on a given trial orbit, and sorts the states as
those of a Markov chain are sorted: into closed classes, which keep their people, and the rest
(Kemeny and Snell, Finite Markov Chains, 1960, chapters 2 and 3). `Hosts` joins that to the
equilibrium.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agemodels._analysis.equilibria import listing
from agemodels._analysis.equilibria.closed import People, closed_classes
from agemodels._analysis.equilibria.listing import NoDiseaseFreeState, unbounded
from agemodels._analysis.equilibria.steady import SteadyState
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
        The states that the seasons may reach, if only while the given people settle.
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
        possible, acting = self._possible(self.people > 0)
        self._seasons, self._acts_on = list(model.seasons), self._effects(possible, acting)
        influence = self._pattern(acting[links.component]) | self._acts_on @ self._reads
        self._paths = closure(influence & possible & possible[:, None])
        self.relevant = self._paths[self.read].any(axis=0) & possible & ~self.infected
        self.seasonal = self._paths @ self._acts_on[:, self._seasons].any(axis=1) & possible

    def seasonal_for_good(self, occupied: np.ndarray) -> np.ndarray:
        """(state,): those that still follow the seasons once the given people have settled.

        They settle in the `occupied` (state,), or where a feedback may bar their way out.
        """
        barred = self._acts_on[:, self._reads.any(axis=1)].any(axis=1) & self.seasonal
        effects = self._effects(*self._possible((occupied | barred) & ~self.infected))
        return self._paths @ effects[:, self._seasons].any(axis=1) & self.seasonal

    def _effects(self, possible: np.ndarray, acting: np.ndarray) -> np.ndarray:
        """(state, component): whether each of the `acting` changes a size, among the `possible`."""
        effects = np.zeros((self.network.size, self.network.components), dtype=bool)
        for flux, component in self.network.modulation:
            if component >= 0 and acting[component] and (flux.is_inflow or possible[flux.source]):
                effects[[target for target, _ in flux.targets], component] = True
                effects[flux.source, component] |= flux.moves_people
        return effects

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
                reads[component, system.named(name)] = True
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

    def _possible(self, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The states that may ever hold people, and the components (with one for -1) that may act.

        People start in the `given` (state,). An `Infection` acts if the healthy exert it, as they
        do where it stands for crowding.
        """
        network, links, coupling = self.network, self.network.links, self.network.coupling
        possible = self.breeding | given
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
        stays = network.mean_stays(lifetimes)
        classes, totals = self.destinations(environment, varying)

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
            if not passing[states].any() or network.on_shared[states[0]]:  # `Stays` refuses those.
                continue
            if (carrying & np.isin(links.target, states) & ~np.isin(links.source, states)).any():
                raise unbounded(network, states)
            if stays[states[0]] > ENDLESS:
                passing[states], entries[states] = False, total / stays[states].sum()
            else:
                closed.append((states, total))
        return HostSupport(np.flatnonzero(passing), network.integrals(lifetimes, entries), closed)

    def destinations(
        self, environment: Array, varying: np.ndarray
    ) -> tuple[list[np.ndarray], Array]:
        """The states of each closed class, and (class,) how many of the given people end there.

        It is an error if that depends on the season of the start, in a class among `varying`.
        """
        network, lifetimes = self.network, self.network.lifetimes(environment)
        matrix = network.transition_matrix(environment, lifetimes)
        classes = closed_classes(network, matrix, lifetimes)
        names, size = network.system.compartments_of, network.size
        members = np.array([np.isin(np.arange(size), states) for states in classes], dtype=bool)
        members = members.reshape(len(classes), size)
        paths, kept = closure(matrix > 0), members.any(axis=0)
        entering = staying = self.people
        if self._given:
            entering, staying = self._given.entering_and_staying(environment)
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
        return classes, np.where(chances > _CERTAIN, chances, 0.0) @ entering + members @ staying


class Hosts:
    """The population without infection. `population` is the people of a closed one.

    Attributes
    ----------
    steady : SteadyState or None
        The equilibrium of the averaged model, if it has just one.
    varying : (state,)
        The states that are solved for.
    """

    def __init__(self, model: AveragedModel, population: State | None) -> None:
        self.model, self.network = model, model.network
        self.steady: SteadyState | None = None
        fault = None
        try:
            self.steady = listing.disease_free(model.network, population)
        except NoDiseaseFreeState as error:
            fault = error
        # The search has shown what the feedbacks read, so the graph comes after it.
        self.graph = graph = HostGraph(model, population)
        self.varying = graph.relevant & graph.seasonal
        if fault:
            if not self.varying.any() or graph.relevant[self.network.on_shared].any():
                raise fault
            self.varying = graph.relevant
        elif self.steady:
            self.varying &= graph.seasonal_for_good(self.steady.sizes > 0)
            # The seasons must not decide how many of the given people settle in the others.
            settled = self.steady.balance.placed.kept & graph.relevant & ~self.varying
            if (settled & graph.seasonal).any():
                graph.destinations(self.steady.environment, settled & graph.seasonal)
            listing.require_bounded(self.steady, graph.read & ~self.varying)

    def environment(self, integrals: Array) -> Array:
        """(node, component): what the `integrals` (node, kernel) set, before the seasons act."""
        network, coupling = self.network, self.network.coupling
        integrals = integrals.clip(0)
        factors = coupling.factors(integrals[:, network.size_kernel], lenient=True)
        return coupling.environment(integrals, self.infectiousness(integrals), factors)

    def infectiousness(self, integrals: Array) -> Array:
        """(node, infectivity). Those that saturate are of states that do not vary."""
        coupling = self.network.coupling
        infectiousness = integrals[:, coupling.infecting_kernel]
        if self.steady and (saturated := list(coupling.saturated)):
            infectiousness[:, saturated] = self.steady.infectiousness[saturated]
        return infectiousness

    def support(self, environment: Array, integrals: Array) -> HostSupport:
        """That of the graph, and the sets in which an `Inflow` just replaces those who leave."""
        support = self.graph.support(self.varying, environment, integrals)
        for part, total in self.steady.balance.replaced if self.steady else ():
            people = part & self.network.system.holds_people
            if (states := support.states[people[support.states]]).size:
                support.closed.append((states, total))
        return support


def no_solution(reason: str) -> NoDiseaseFreeState:
    """The error for hosts who have no periodic solution."""
    return NoDiseaseFreeState(
        f"no disease-free periodic solution was found: {reason}. Name the population with at=, or "
        "simulate the model."
    )

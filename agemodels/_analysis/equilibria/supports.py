"""Who can be present at an equilibrium: the strains and populations that can go on together.

Equilibria are sought in logarithms, where 0 is no solution. So each *support*, a set of occupied
states, has a search of its own. The supports are grown from *seeds*, the states in which something
may keep itself going, by following the links that then carry anyone. Sets of states are masks.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from agemodels._analysis.equilibria.balance import Balance, Support
from agemodels._analysis.equilibria.closed import People, closed_classes, needs_population
from agemodels._analysis.network import REPLACEMENT, Network
from agemodels._numerics.graphs import component_labels, reached
from agemodels._numerics.matrices import sum_by, with_one
from agemodels._numerics.tolerances import ENDLESS

MOST_SUPPORTS = 64  # six independent strains or groups. Each further one doubles the work
_TRIAL_SUSCEPTIBLES = np.array([1e-6, 1.0, 1e6])


class Supports:
    """The supports of a network. `people` are those of a closed population, if given.

    Attributes
    ----------
    base : (state,)
        The states that are occupied without any seed.
    """

    def __init__(self, network: Network, people: People | None) -> None:
        self.network, self.people, links = network, people, network.links
        network.coupling.require_usable_feedbacks()
        # The kernels that can differ from 0, and last that of an inflow.
        self._used = np.append(network.undisturbed[: network.kernel_count] > 0, True)
        for clock in network.shared:
            self._used[clock.kernels] = clock.survival.used_kernels
        self._known: dict[bytes, np.ndarray] = {}
        self._residents = np.zeros(network.size, dtype=bool)
        if people is None:
            self._require_births()
        else:
            self._residents = self._settled(people)
        # Every occupied state lies downstream of a resident, or of one of these links.
        self._originating = (links.component >= 0) | links.producing | (links.source < 0)
        self.base = self.sustained(self._residents)

    def _require_births(self) -> None:
        """Refuse a model in which nothing fixes the size of a population that matters."""
        network, links = self.network, self.network.links
        recruited = links.target[links.source < 0]
        sources = self._renewing()
        sources[recruited] = True
        if not sources.any() and not any(flux.is_inflow for flux in network.system.fluxes):
            raise needs_population("no births from an Inflow")
        environment = network.without_infection(network.coupling.typical_factors())
        lifetimes = network.lifetimes(environment)
        matrix = network.transition_matrix(environment, lifetimes)
        if lifetimes.max() <= ENDLESS and matrix.sum(axis=0).max() < REPLACEMENT:
            return
        closed = closed_classes(network, matrix, lifetimes)
        sources[np.concatenate([[], *closed]).astype(int)] = False
        sources[recruited] = True
        fed = self._downstream(sources, links.source >= 0)
        for states in closed:
            matters = np.isin(states, network.coupling.source).any() or not sources.any()
            if matters and not fed[states].any():
                names = network.system.compartments_of(states)
                raise needs_population(f"no births in {names} beyond replacement")

    def _settled(self, people: People) -> np.ndarray:
        """Where the people of a closed population are in the end, if nobody infects them."""
        network = self.network
        healthy = self._downstream(people.sizes > 0, network.links.component < 0)
        healthy[network.roles.infected] = False
        acting = self.acting(healthy).copy()
        acting[: network.forces] = False
        nobody = np.zeros(network.size, dtype=bool)
        return Balance(network, Support(nobody, acting, acting), people).placed.kept

    def _downstream(self, start: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """`start`, and the states that it leads to by the `chosen` (link,)."""
        links = self.network.links
        chosen = chosen & (links.source >= 0)
        return reached(start, links.source[chosen], links.target[chosen])

    def _renewing(self, by_infection: bool = True) -> np.ndarray:
        """The states that may keep themselves going, by births or by a feedback."""
        network, links = self.network, self.network.links
        chosen = (links.component >= 0) & (links.producing | (links.source < 0))
        if links.producing.any():
            steps = by_infection | (links.component < 0) | (links.component >= network.forces)
            pattern = np.zeros((network.size + 1, network.size + 1), dtype=bool)
            pattern[links.target[steps], links.source[steps]] = True
            labels = component_labels(pattern)
            chosen |= links.producing & (labels[links.target] == labels[links.source])
        return sum_by(links.target, chosen * 1.0, network.size) > 0

    def acting(self, occupied: np.ndarray) -> np.ndarray:
        """(component,): those that are above 0, and felt, when these states are occupied."""
        if (key := occupied.tobytes()) not in self._known:
            positive = occupied[self.network.owner] & self._used[:-1]
            felt = self.network.coupling.susceptibles(positive * 1.0) > 0
            self._known[key] = self._exerted(positive, occupied)
            self._known[key][: len(felt)] &= felt
        return self._known[key]

    def _exerted(self, positive: np.ndarray, occupied: np.ndarray) -> np.ndarray:
        """(component,): those that are above 0 when the `positive` (kernel,) are, felt or not."""
        coupling, integrals = self.network.coupling, positive * 1.0
        factors = coupling.typical_factors(occupied)
        forces = coupling.pressures(integrals, integrals[coupling.infecting_kernel]) > 0
        forces = (forces | self._from_outside) & (with_one(factors)[coupling.factor_of] > 0)
        return np.append(forces, factors > 0)

    @cached_property
    def _from_outside(self) -> np.ndarray:
        """(infection,): those whose incidence is not 0 without pressure."""
        outside = np.zeros(self.network.forces, dtype=bool)
        for k, incidence in self.network.coupling.nonlinear.items():
            outside[k] = (incidence.raw(_TRIAL_SUSCEPTIBLES, 0 * _TRIAL_SUSCEPTIBLES) > 0).any()
        return outside

    def _carrying(self, occupied: np.ndarray) -> np.ndarray:
        """(link,): those that carry anyone."""
        links = self.network.links
        acts = np.append(self.acting(occupied), True)[links.component] & (links.gain > 0)
        return acts & np.append(occupied, True)[links.source] & self._used[links.kernel]

    def sustained(self, seeds: np.ndarray) -> np.ndarray:
        """Add the states that the seeds lead to, and then drop those that nothing feeds."""
        links, occupied = self.network.links, seeds | self._residents
        while not occupied[fed := links.target[self._carrying(occupied)]].all():
            occupied[fed] = True
        while True:
            carrying, origins = self._carrying(occupied), self._residents.copy()
            origins[links.target[carrying & self._originating]] = True
            following = self._downstream(origins, carrying) & occupied
            if np.array_equal(following, occupied):
                return occupied
            occupied = following

    def seeds(self, healthy: bool = False) -> np.ndarray:
        """The states in which something new may start; if `healthy`, anything but a disease."""
        if healthy:
            return self._renewing(by_infection=False) & self.hosts
        links, seeds = self.network.links, self._renewing()
        seeds[links.target[links.component >= 0]] = True
        return seeds

    @cached_property
    def hosts(self) -> np.ndarray:
        """The states that are not infected, but may bear on an infection."""
        network, links = self.network, self.network.links
        met = network.coupling.met_states() | bool(network.system.factors) | (not network.forces)
        met[network.coupling.infecting_state] = True
        inside = links.source >= 0
        hosts = reached(met, links.target[inside], links.source[inside])
        hosts[network.roles.infected] = False
        return hosts

    def combinations(self, seeds: np.ndarray) -> list[np.ndarray] | None:
        """The occupied states of each support, from the base upwards. None if they are too many."""
        everything, found = self.sustained(seeds), {self.base.tobytes(): self.base}
        pending = [self.base]
        for known in pending:  # The list grows as it is read.
            for state in np.flatnonzero(seeds & everything & ~known):
                occupied = self.sustained(known | (np.arange(len(known)) == state))
                if found.setdefault(occupied.tobytes(), occupied) is occupied:
                    pending.append(occupied)
            if len(found) > MOST_SUPPORTS:
                return None
        return list({**found, everything.tobytes(): everything}.values())

    def balance(self, occupied: np.ndarray) -> Balance:
        """The equations of the support in which these states are occupied."""
        acting, background = self.acting(occupied), self.acting(self.base)
        while True:
            balance = Balance(self.network, Support(occupied, acting, background), self.people)
            if not balance.placed.kept.any() or not balance.unknown_forces.any():
                return balance
            # An infection can use up a closed population, and ends unless some stay infectious.
            positive = ~(balance.typical_integrals() < 1 / ENDLESS)
            following = acting & self._exerted(positive, occupied)
            if np.array_equal(following, acting):
                return balance
            acting = following

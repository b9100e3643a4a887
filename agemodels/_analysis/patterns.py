"""Who can be present at an equilibrium: the strains and populations that can go on together.

Equilibria are sought in logarithms, where 0 is no solution. So each set of occupied states has a
search of its own.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from agemodels._analysis.balance import Balance, Pattern, keeps_everyone, needs_population
from agemodels._analysis.network import Network
from agemodels._language.forms import Array
from agemodels._numerics.graphs import component_labels, reached, strong_components
from agemodels._numerics.matrices import sum_by, with_one
from agemodels._numerics.tolerances import ENDLESS

MOST_PATTERNS = 64


class Patterns:
    """The patterns of a network. `people` (state,) are those of a closed population, if given.

    Attributes
    ----------
    base : (state,)
        The states that are occupied without any seed.
    """

    def __init__(self, network: Network, people: Array | None) -> None:
        self.network, self.people, links = network, people, network.links
        network.environment.require_usable_feedbacks()
        self._used = np.append(network.undisturbed[: network.channels] > 0, True)
        for clock in network.clocks:
            self._used[clock.channels] = clock.used
        self._known: dict[bytes, np.ndarray] = {}
        self._residents = np.zeros(network.size, dtype=bool)
        if people is None:
            self._require_births()
        else:
            self._residents = self._settled(people)
        self._kindled = (links.dial >= 0) | network.producing | (links.source < 0)
        self.base = self.sustained(self._residents)

    def _require_births(self) -> None:
        network, links = self.network, self.network.links
        sources = self._renewing()
        sources[links.target[links.source < 0]] = True
        if not sources.any() and not any(f.is_inflow for f in network.system.fluxes):
            raise needs_population("no births from an Inflow")
        dials = np.zeros(network.dials)
        dials[len(network.infections) :] = network.environment.typical_factors(
            np.ones(1, dtype=bool)
        )
        cells = network.cells(dials[None])[0]
        passage, resting = network.passage(dials, cells), network.stays(cells) > ENDLESS
        if not resting.any() and passage.sum(axis=0).max() < 1 - 1e-9:
            return
        closed = [
            loop
            for loop in strong_components(passage > 0)
            if keeps_everyone(passage, loop) or resting[loop].all()
        ]
        sources[np.concatenate([[], *closed]).astype(int)] = False
        sources[links.target[links.source < 0]] = True
        fed = self._onward(sources, links.source >= 0)
        for loop in closed:
            matters = np.isin(loop, network.environment.victim).any() or not sources.any()
            if matters and not fed[loop].any():
                raise needs_population(f"no births in {network.names(loop)} beyond replacement")

    def _settled(self, people: Array) -> np.ndarray:
        """Where the people of a closed population are in the end, if nobody infects them."""
        network, healthy = self.network, self._onward(people > 0, self.network.links.dial < 0)
        healthy[network.roles.infected] = False
        acting = self.acting(healthy).copy()
        acting[: len(network.infections)] = False
        nobody = np.zeros(network.size, dtype=bool)
        return Balance(network, Pattern(nobody, acting, acting), people).kept

    def _onward(self, start: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        links = self.network.links
        chosen = chosen & (links.source >= 0)
        return reached(start, links.source[chosen], links.target[chosen])

    def _renewing(self, by_infection: bool = True) -> np.ndarray:
        """The states that may keep themselves going, by births or by a feedback."""
        network, links = self.network, self.network.links
        chosen = (links.dial >= 0) & (network.producing | (links.source < 0))
        if network.producing.any():
            steps = by_infection | (links.dial < 0) | (links.dial >= len(network.infections))
            pattern = np.zeros((network.size + 1, network.size + 1), dtype=bool)
            pattern[links.target[steps], links.source[steps]] = True
            labels = component_labels(pattern)
            chosen |= network.producing & (labels[links.target] == labels[links.source])
        return sum_by(links.target, chosen * 1.0, network.size) > 0

    def acting(self, live: np.ndarray) -> np.ndarray:
        """The dials that are above 0 and felt when these states are occupied."""
        if (key := live.tobytes()) not in self._known:
            held = live[self.network.owner] & self._used[:-1]
            felt = self.network.environment.susceptibles(held * 1.0) > 0
            self._known[key] = self._exerted(held, live)
            self._known[key][: len(felt)] &= felt
        return self._known[key]

    def _exerted(self, held: np.ndarray, live: np.ndarray) -> np.ndarray:
        """The dials that are above 0 when these channels hold anyone, felt or not."""
        environment, amounts = self.network.environment, held * 1.0
        factors = environment.typical_factors(live)
        forces = environment.pressures(amounts, amounts[environment.read_channel]) > 0
        forces = (forces | self._from_outside) & (with_one(factors)[environment.factor_of] > 0)
        return np.append(forces, factors > 0)

    @cached_property
    def _from_outside(self) -> np.ndarray:
        """The infections whose incidence is not 0 without pressure."""
        outside = np.zeros(len(self.network.infections), dtype=bool)
        for k, incidence in self.network.environment.bent:
            outside[k] = (incidence.raw(np.array([1e-6, 1.0, 1e6]), np.zeros(3)) > 0).any()
        return outside

    def _open(self, live: np.ndarray) -> np.ndarray:
        """The links that carry anyone."""
        links = self.network.links
        acts = np.append(self.acting(live), True)[links.dial]
        return (
            acts
            & np.append(live, True)[links.source]
            & self._used[links.channel]
            & (links.gain > 0)
        )

    def sustained(self, seeds: np.ndarray) -> np.ndarray:
        """Add the states that the seeds lead to, and then drop those that nothing feeds."""
        links, live = self.network.links, seeds | self._residents
        while not live[fed := links.target[self._open(live)]].all():
            live[fed] = True
        while True:
            carrying, roots = self._open(live), self._residents.copy()
            roots[links.target[carrying & self._kindled]] = True
            if np.array_equal(following := self._onward(roots, carrying) & live, live):
                return live
            live = following

    def seeds(self, healthy: bool = False) -> np.ndarray:
        """The states in which something new may start; if `healthy`, anything but a disease."""
        if healthy:
            return self._renewing(by_infection=False) & self.hosts
        links, seeds = self.network.links, self._renewing()
        seeds[links.target[links.dial >= 0]] = True
        return seeds

    @cached_property
    def hosts(self) -> np.ndarray:
        """The states that are not infected, but may bear on an infection."""
        network, links, environment = self.network, self.network.links, self.network.environment
        felt = np.full(network.size, bool(network.factors) or not network.infections)
        felt[environment.victim] = felt[environment.read_state] = True
        felt[network.owner[environment.crowds[1]]] = True
        inside = links.source >= 0
        felt = reached(felt, links.target[inside], links.source[inside])
        felt[network.roles.infected] = False
        return felt

    def combinations(self, seeds: np.ndarray) -> list[np.ndarray] | None:
        """The live states of each pattern, from the base upwards. None if they are too many."""
        everything, found = self.sustained(seeds), {self.base.tobytes(): self.base}
        pending = [self.base]
        for known in pending:  # the list grows as it is read
            for state in np.flatnonzero(seeds & everything & ~known):
                live = self.sustained(known | (np.arange(len(known)) == state))
                if found.setdefault(live.tobytes(), live) is live:
                    pending.append(live)
            if len(found) > MOST_PATTERNS:
                return None
        return list({**found, everything.tobytes(): everything}.values())

    def balance(self, live: np.ndarray) -> Balance:
        """The equations of the pattern in which these states are occupied."""
        network, acting = self.network, self.acting(live)
        while True:
            balance = Balance(network, Pattern(live, acting, self.acting(self.base)), self.people)
            if not balance.kept.any() or not balance.active.any():
                return balance
            # An infection can use up a closed population, and ends unless some stay infectious.
            held = ~(balance.probed() < 1 / ENDLESS)
            following = acting & self._exerted(held, live)
            if np.array_equal(following, acting):
                return balance
            acting = following

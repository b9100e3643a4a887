"""Which flows start a generation, and which states hold the infected: read off the flow diagram."""

from __future__ import annotations

from collections.abc import Container, Iterable
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np

from agemodels._analysis.graphs import ENDLESS, loops, spectral_radius
from agemodels._language.flows import Infection
from agemodels._system.fluxes import Flux

if TYPE_CHECKING:
    from agemodels._analysis.network import Network

Steps = tuple[tuple[int, int], ...]
States = frozenset[int]
Routes = tuple[tuple[States, int, int], ...]  # of infections: by, from, to


class Roles:
    """The parts that the flows and states of a network play in an epidemic.

    Attributes
    ----------
    generations : list of Flux
        The marked fluxes. A population that has none counts its generations by births.
    """

    def __init__(self, network: Network) -> None:
        self.network, fluxes = network, network.system.fluxes
        self.generations = marked = [flux for flux in fluxes if flux.new_generation]
        self._known: dict[tuple[int, int], np.ndarray] = {}
        self._renewed: set[int] = set()
        self._by_births = not any(flux.targets for flux in marked)
        if self._by_births:
            # An infection that leads nowhere is crowding or predation, and a fed state its scene.
            fed = _reached(self._recruits(), self._steps(), ()) if marked else set()
            births = [f for f in fluxes if f.kind == "production" and f.source not in fed]
            self.generations, self._by_births = births or marked, bool(births)
            self._parents = {flux.source for flux in births}

    def require_generations(self) -> None:
        """Refuse a model that has no R0."""
        if not self.generations:
            raise ValueError(
                "nothing in this model starts a generation. Add an Infection or a Production, or "
                "mark a flow with new_generation=True."
            )

    def is_new(self, flux: Flux) -> bool:
        """Whether a flux starts a generation."""
        if self._by_births:
            return flux.kind == "production" and flux.source in self._parents
        return flux.new_generation

    @cached_property
    def births(self) -> list[int]:
        """The states in which a generation starts."""
        return sorted({target for flux in self.generations for target, _ in flux.targets})

    @cached_property
    def infected(self) -> list[int]:
        """The states on the way from the start of one generation to the start of the next."""
        parents, routes = set[int](), []
        infections = [f for f in self.generations if f.kind == "infection" and f.targets]
        for flux in self.generations:
            if flux.kind != "infection":
                parents.update(self._triggers(flux) or [flux.source])
        infectors = {index: self._infectors(index) for index in {f.flow for f in infections}}
        parents.update(*infectors.values())
        for flux in infections:
            routes += [(infectors[flux.flow], flux.source, target) for target, _ in flux.targets]
        births, recruits, steps = frozenset(self.births), self._recruits(), self._steps()
        self._renewed = self._self_renewing(infections, births, parents, steps)
        recruits |= self._renewed
        hosts = recruits.intersection(flux.source for flux in self.network.infections)
        return list(_infected(births, frozenset(parents), recruits, hosts, steps, tuple(routes)))

    @property
    def infected_hosts(self) -> list[int]:
        """The hosts who last by their own births, and yet bring about cases on their own."""
        shared = set(self.infected) & self._renewed
        return sorted(shared and shared & self.lasting)

    def _self_renewing(
        self, infections: list[Flux], births: States, parents: set[int], steps: Steps
    ) -> set[int]:
        """The susceptibles whom their own births sustain, in a model that recruits none."""
        victims, fluxes = {flux.source for flux in infections}, self.network.fluxes
        born = [
            (origin, target)
            for f in fluxes
            if f.kind in ("production", "inflow") and not f.new_generation
            for origin in self._triggers(f) or [f.source]
            for target, _ in f.targets
        ]
        fed = [target for origin, target in born if origin < 0]
        if len(fed) == len(born) or victims & _reached(fed, steps, ()):
            return set()
        cases = births & _reached(parents, tuple((to, origin) for origin, to in steps), ())

        def renewed(barred: Container[int]) -> set[int]:
            families = ((o, target, _reached([target], steps, barred)) for o, target in born)
            return {t for origin, t, family in families if origin in family and family & victims}

        # Cases renew themselves too, by vertical transmission, and are the hosts only as a last
        # resort. Before that come those who have enough births to last.
        healthy, anyone = renewed(cases), renewed(())
        if healthy == anyone and len({t // self.network.system.groups.count for t in anyone}) < 2:
            return anyone
        return healthy & self.lasting or anyone & self.lasting or healthy or anyone

    @cached_property
    def lasting(self) -> set[int]:
        """The states of the compartments that, at some density, keep going without infection."""
        network, links = self.network, self.network.links
        found = set(links.target[(links.source < 0) & (links.dial >= 0)].tolist())
        for factors in network.environment.factors_by_density():
            dials = np.append(np.zeros(len(network.infections)), factors)
            passage = network.passage(dials, network.cells(dials[None])[0]).clip(max=ENDLESS)
            for loop in loops(passage > 0):
                if spectral_radius(passage[np.ix_(loop, loop)]) > 1 - 1e-9:
                    found.update(loop.tolist())
        count = network.system.groups.count
        return {state - state % count + group for state in found for group in range(count)}

    def _infectors(self, index: int) -> States:
        flow = self.network.flows[index]
        assert isinstance(flow, Infection)
        return frozenset(s for name in flow.by for s in self.network.system.states(name))

    def _recruits(self) -> States:
        inflows = (f for f in self.network.fluxes if f.kind == "inflow" and not self._triggers(f))
        return frozenset(target for flux in inflows for target, _ in flux.targets)

    def _steps(self) -> Steps:
        """From each state to those that it feeds without any infection."""
        network, steps = self.network, []
        hosts = {flux.source for flux in network.infections} if network.factors else ()
        for flux in network.fluxes:
            if flux.targets and flux.kind != "infection":
                triggers = self._triggers(flux)
                contagious = triggers and (flux.new_generation or flux.source in hosts)
                origins = triggers if contagious or flux.source < 0 else [flux.source, *triggers]
                steps += [(origin, target) for origin in origins for target, _ in flux.targets]
        return tuple(steps)

    def _triggers(self, flux: Flux) -> list[int]:
        """The states that set off a flux whose feedback is 0 among recruits alone."""
        if not flux.feedback or not flux.targets:
            return []
        system, dial = self.network.system, self.network.factors[flux.feedback]
        factor, own = dial - len(self.network.infections), flux.source // system.groups.count
        if self._acting(own, own)[factor]:
            return []
        others = [
            name for k, name in enumerate(system.compartments) if self._acting(own, k)[factor]
        ]
        return [state for name in others for state in system.states(name)]

    def _acting(self, first: int, second: int) -> np.ndarray:
        """Which factors can be positive when recruits and two compartments alone are there."""
        if (first, second) not in self._known:
            compartment = np.arange(self.network.size) // self.network.system.groups.count
            live = (compartment == first) | (compartment == second)
            live[self._residents] = True
            self._known[first, second] = self.network.environment.typical_factors(live) > 0
        return self._known[first, second]

    @cached_property
    def _residents(self) -> list[int]:
        plain = [f for f in self.network.fluxes if f.kind != "infection" and not f.feedback]
        steps = tuple((flux.source, target) for flux in plain for target, _ in flux.targets)
        return sorted(_reached([-1], steps, ()) - {-1})


@lru_cache(maxsize=32)
def _infected(
    births: States, parents: States, recruits: States, hosts: States, onward: Steps, routes: Routes
) -> tuple[int, ...]:
    """The healthy may drive an infection too, as target cells do that take up virus.

    The diagram cannot tell that from a disease that comes from outside. It is taken for one, if
    some of the `hosts`, the recruits whom infections act on, then remain uninfected.
    """
    plain, healthy = _between(births, parents, recruits, onward), _reached(recruits, onward, ())
    if not healthy & parents or (healthy.intersection(plain) and hosts.difference(plain)):
        return plain
    while (
        fresh := {to for by, source, to in routes if source in healthy and by & healthy} - healthy
    ):
        healthy |= _reached(fresh, onward, ())
    carriers = {source for by, source, _ in routes if by & healthy}
    others = births - healthy, (parents | carriers) - healthy
    return _between(*others, frozenset(healthy), onward) or plain


def _between(births: States, parents: States, recruits: States, onward: Steps) -> tuple[int, ...]:
    backward = tuple((to, origin) for origin, to in onward)
    cases = _reached(parents, backward, ()) & births
    # Recruits are not infected, even if an outside source may infect them later.
    healthy = _reached(recruits, onward, cases | parents)
    return tuple(sorted(_reached(cases, onward, healthy) & _reached(parents, backward, healthy)))


def _reached(start: Iterable[int], steps: Steps, barred: Container[int]) -> set[int]:
    found, fresh = set(), {state for state in start if state not in barred}
    while fresh:
        found |= fresh
        fresh = {to for origin, to in steps if origin in fresh and to not in barred} - found
    return found

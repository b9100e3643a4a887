"""Which flows start a generation, and which states hold the infected: read off the flow diagram.

A generation starts at each `Infection` and at each flow marked `new_generation`. Its *births* are
the states that those flows enter, and its *parents* the states that cause them. The **infected
states** are those on a path from a birth to a parent, by flows other than infections: the states
that a case passes through while it may still cause another (Diekmann, Heesterbeek and Roberts,
J. R. Soc. Interface 7, 2010).

A feedback can stand for contagion, as in ``Transition("S", "I", b, feedback=lambda n: n["I"])``.
It is only a function, so its *triggers* are found by trial: the compartments whose presence lifts
it from 0 in a healthy population.
"""

from __future__ import annotations

from collections.abc import Callable, Container
from functools import cached_property, lru_cache

import numpy as np

from agemodels._language.flows import Infection
from agemodels._numerics.graphs import descendants
from agemodels._system.fluxes import Flux
from agemodels._system.system import System

Edges = frozenset[tuple[int, int]]
"""Pairs of a state and one that it feeds. The origin -1 is the outside."""
StateSet = frozenset[int]
Routes = tuple[tuple[StateSet, int, int], ...]
"""For each infection: the states that infect, the source and the target."""


class Roles:
    """The parts that the flows and states of a system play in an epidemic.

    Where hosts and cases both give birth, the diagram alone cannot tell which is which. The hosts
    are then those that `persistent` returns: the states that keep going without infection.

    Attributes
    ----------
    generations : list of Flux
        The marked fluxes. A population that has none counts its generations by births.
    """

    def __init__(self, system: System, persistent: Callable[[], set[int]] = set) -> None:
        self.system, self._persistent = system, persistent
        # Imports may be cases or hosts, and make no one else either.
        everything = system.fluxes + [flux for flux in system.pulses if not flux.is_import]
        self._fluxes = [f for f in everything if f.may_act]
        self.generations = self._marked = [flux for flux in everything if flux.new_generation]
        self._breeders: set[int] = set()
        if not any(flux.targets for flux in self._marked):
            # An infection that leads nowhere is crowding or predation, and a fed state its scene.
            fed = descendants(self._recruits, self._edges) if self._marked else set()
            births = [f for f in everything if f.is_production and f.source not in fed]
            self.generations = births or self._marked
            self._breeders = {flux.source for flux in births}

    def require_generations(self) -> None:
        """Refuse a model that has no R0."""
        if not self.generations:
            raise ValueError(
                "nothing in this model starts a generation. Add an Infection or a Production, or "
                "mark a flow with new_generation=True."
            )

    def is_new(self, flux: Flux) -> bool:
        """Whether a flux starts a generation."""
        if self._breeders:
            return flux.is_production and flux.source in self._breeders
        return flux.new_generation

    @cached_property
    def births(self) -> list[int]:
        """The states in which a generation starts."""
        return sorted({target for flux in self.generations for target, _ in flux.targets})

    @cached_property
    def infected(self) -> list[int]:
        """The states on the way from the start of one generation to the start of the next."""
        routes = tuple(
            (self._infectors[flux.flow], flux.source, target)
            for flux in self._infections
            for target, _ in flux.targets
        )
        recruits = self._recruits | self._renewed
        hosts = recruits.intersection(flux.source for flux in self.system.infections)
        births = frozenset(self.births)
        found = _infected(births, self._parents, recruits, hosts, self._edges, routes)
        if not recruits and (hosts := self._closed_hosts(self._edges)).intersection(found):
            found = _infected(births, self._parents, hosts, hosts, self._edges, routes)
        return list(found)

    @cached_property
    def forces(self) -> list[int]:
        """The components of the environment that infect: also the feedbacks that stand for one."""
        system = self.system
        marked = (flux for flux in self._marked if self._contagion(flux))
        feedbacks = {system.factors[flux.feedback] for flux in marked if flux.feedback}
        return [*range(len(system.infections)), *sorted(feedbacks)]

    @property
    def infected_hosts(self) -> list[int]:
        """The hosts who last by their own births, and yet bring about cases on their own."""
        shared = self._renewed.intersection(self.infected)
        return sorted(shared and shared & self._persistent())

    @cached_property
    def self_renewing(self) -> list[int]:
        """The other states that can grow back from tiny numbers: those that live on their births.

        They are hosts without recruits, predators or immune cells.
        """
        found, edges = set[int](), self._edges
        if offspring := {(origin, to) for origin, to in self._born if origin >= 0}:
            barred = descendants(self._recruits, edges, self.infected).union(self.infected)
            for origin, target in offspring:
                if origin in (family := descendants([target], edges, barred)):
                    found |= family & descendants([origin], _reversed(edges), barred)
        return sorted(found)

    @property
    def regrowing(self) -> set[int]:
        """The states in which even tiny numbers must be accurate, because a wave may follow."""
        return {*self.infected, *self.self_renewing}

    def _closed_hosts(self, edges: Edges) -> StateSet:
        """In place of recruits, in a closed population: the susceptibles to whom people return."""
        hosts = set()
        for source in {flux.source for flux in self._catching}:
            onward = descendants([source], edges, barred=self.system.feeding)
            if onward.isdisjoint(self.births) and onward <= descendants([source], _reversed(edges)):
                hosts.add(source)
        return frozenset(hosts)

    def _breeding_hosts(self) -> set[int]:
        """Or else: the susceptibles whose offspring join them, and who infect nobody."""
        hosts = {flux.source for flux in self._catching}.difference(*self._infectors.values())
        births = (f for f in self._fluxes if f.is_production and not f.new_generation)
        return {
            flux.source
            for flux in births
            if flux.source in hosts & descendants(dict(flux.targets), self._plain_edges)
        }

    @property
    def _catching(self) -> list[Flux]:
        """The marked fluxes that move people from one state to another."""
        return [flux for flux in self._marked if flux.moves_people and flux.targets]

    @cached_property
    def _infections(self) -> list[Flux]:
        return [flux for flux in self._marked if flux.is_infection and flux.targets]

    @cached_property
    def _infectors(self) -> dict[int, StateSet]:
        """For each of those flows, the states in its `by`, even if their infectivity is 0."""
        system, infectors = self.system, {}
        for index in {flux.flow for flux in self._infections}:
            flow = system.flows[index]
            assert isinstance(flow, Infection)
            infectors[index] = frozenset(s for name in flow.by for s in system.states(name))
        return infectors

    @cached_property
    def _parents(self) -> StateSet:
        others = (self._triggers(f) or [f.source] for f in self.generations if not f.is_infection)
        marked_parents = frozenset[int]().union(*others)
        everyone = marked_parents.union(*self._infectors.values())
        upstream = descendants(everyone, _reversed(self._edges))
        # An `Infection` that returns people to the healthy, as peer pressure may, has no cases.
        hosts = self._recruits or {flux.source for flux in self._infections} - upstream
        harmless = descendants(hosts, self._edges) - upstream
        with_cases = (f for f in self._infections if any(to not in harmless for to, _ in f.targets))
        infectors = [self._infectors[flux.flow] for flux in with_cases]
        return marked_parents.union(*(infectors or self._infectors.values()))

    @cached_property
    def _recruits(self) -> StateSet:
        inflows = (flux for flux in self._fluxes if flux.is_inflow and not self._triggers(flux))
        return frozenset(target for flux in inflows for target, _ in flux.targets)

    @cached_property
    def _born(self) -> list[tuple[int, int]]:
        """The births that start no generation, as pairs of what brings them about and a target."""
        return [
            (origin, target)
            for flux in self._fluxes
            if not (flux.moves_people or flux.new_generation or flux.is_reading)
            for origin in self._triggers(flux) or [flux.source]
            for target, _ in flux.targets
        ]

    @cached_property
    def _renewed(self) -> set[int]:
        """The susceptibles whom their own births sustain, in a model that recruits none."""
        susceptible, edges = {flux.source for flux in self._infections}, self._edges
        fed = [target for origin, target in self._born if origin < 0]
        if len(fed) == len(self._born) or susceptible & descendants(fed, edges):
            return set()
        cases = descendants(self._parents, _reversed(edges)).intersection(self.births)

        def renewed(barred: Container[int]) -> set[int]:
            families = ((o, to, descendants([to], edges, barred)) for o, to in self._born)
            return {to for o, to, family in families if o in family and family & susceptible}

        # Cases renew themselves too, by vertical transmission, and are the hosts only as a last
        # resort. Before that come those who have enough births to last.
        healthy, anyone = renewed(cases), renewed(())
        if healthy == anyone and len({to // self.system.groups.count for to in anyone}) < 2:
            return anyone
        persistent = self._persistent()
        return healthy & persistent or anyone & persistent or healthy or anyone

    @cached_property
    def _edges(self) -> Edges:
        """From each state to those that it feeds without any infection."""
        edges, hosts = set(), {flux.source for flux in self.system.infections}
        for flux in self._fluxes:
            if flux.targets and not flux.is_infection:
                triggers = self._triggers(flux)
                # Where a trigger makes cases of hosts, they owe that to it and not to their state.
                contagious = triggers and (flux.new_generation or flux.source in hosts)
                origins = triggers if contagious or flux.is_inflow else [flux.source, *triggers]
                edges |= {(origin, target) for origin in origins for target, _ in flux.targets}
        return frozenset(edges)

    def _triggers(self, flux: Flux) -> list[int]:
        """The states that set off a flux whose feedback is 0 among the healthy."""
        if not flux.feedback or not flux.targets:
            return []
        if flux.new_generation and flux.moves_people:
            return self._lifting(flux, self._residents, flux.source) or self._other_triggers(flux)
        triggers = self._lifting(flux, self._healthy, flux.source)
        if flux.new_generation or flux.source not in self._cases:
            return triggers
        # A flow out of cases is of first order in them already, so nothing else can drive it. It
        # may still be how its target breeds, as immune cells do on meeting infected ones.
        targets = {target for target, _ in flux.targets} if flux.is_production else set()
        return [state for state in triggers if state in targets]

    def _runs(self, flux: Flux, present: set[int]) -> bool:
        """Whether a flux's feedback is above 0 where only `present` are."""
        assert flux.feedback is not None
        feedback, group = flux.feedback
        return bool(feedback.typical(np.isin(np.arange(self.system.size), [*present]))[group])

    def _other_triggers(self, flux: Flux) -> list[int]:
        """Where cases set off a marked flux out of their own compartment, others may do so too."""
        triggers = self._lifting(flux, self._residents, -1) if self._residents else []
        others = len(triggers) > self.system.groups.count
        return triggers if others and flux.source in triggers else []

    def _lifting(self, flux: Flux, present: set[int], source: int) -> list[int]:
        """The states that lift a feedback from 0, among `present` and a `source`'s compartment."""
        assert flux.feedback is not None
        system, (feedback, group) = self.system, flux.feedback
        compartment = np.arange(system.size) // system.groups.count
        occupied = compartment == source // system.groups.count
        occupied[list(present)] = True
        if feedback.typical(occupied := self._with_quantities(occupied))[group]:
            return []
        return [
            state
            for name, k in system.row_of.items()
            if feedback.typical(occupied | (compartment == k))[group]
            for state in system.named(name)
        ]

    def _with_quantities(self, occupied: np.ndarray) -> np.ndarray:
        """Add to a mask the quantities that its states make positive."""
        for state, fluxes in self.system.feeding.items():
            occupied[state] |= any(occupied[f.source] for f in fluxes if f.rate.constant != 0)
        return occupied

    @cached_property
    def _plain_edges(self) -> Edges:
        """The flows that run whatever the environment."""
        plain = (f for f in self._fluxes if not f.is_infection and not f.feedback)
        return frozenset((flux.source, target) for flux in plain for target, _ in flux.targets)

    @cached_property
    def _residents(self) -> set[int]:
        """The states that are occupied without any infection."""
        edges = self._plain_edges
        found = descendants([-1], edges) - {-1}
        found = found or descendants(self._closed_hosts(edges) or self._breeding_hosts(), edges)
        moves = [f for f in self._fluxes if f.feedback and f.moves_people and not f.new_generation]
        while True:
            running = (f for f in moves if f.source in found and self._runs(f, found))
            if (onward := {target for flux in running for target, _ in flux.targets}) <= found:
                return found
            found |= descendants(onward, edges)

    @cached_property
    def _healthy(self) -> set[int]:
        """Those states, and the susceptibles, who in a closed population are there all the same."""
        catching = self._catching
        sick = {target for flux in catching for target, _ in flux.targets}
        sick = sick.union(*self._infectors.values(), *map(self._contagion, catching))
        susceptible = {flux.source for flux in catching}
        return self._residents | descendants(susceptible, self._plain_edges, sick)

    def _contagion(self, flux: Flux) -> list[int]:
        return [] if flux.is_infection else self._triggers(flux)

    @cached_property
    def _cases(self) -> set[int]:
        """The states that only those who have been infected can be in."""
        births = {target for flux in self._marked for target, _ in flux.targets}
        onward = (f for f in self._fluxes if f.moves_people or not f.feedback)
        edges = {(flux.source, target) for flux in onward for target, _ in flux.targets}
        inflowing = {t for flux in self._fluxes if flux.is_inflow for t, _ in flux.targets}
        return descendants(births, edges, self._healthy | inflowing)


@lru_cache(maxsize=32)
def _infected(
    births: StateSet,
    parents: StateSet,
    recruits: StateSet,
    hosts: StateSet,
    edges: Edges,
    routes: Routes,
) -> tuple[int, ...]:
    """The healthy may drive an infection too, as target cells do that take up virus.

    The diagram cannot tell that from a disease that comes from outside. It is taken for one, if
    some of the `hosts`, the recruits whom infections act on, then remain uninfected.
    """
    plain, healthy = _between(births, parents, recruits, edges), descendants(recruits, edges)
    # Cases can come from outside only if the healthy alone bring some about.
    leaks = healthy & births or any(source in healthy and by & healthy for by, source, _ in routes)
    imported = leaks and healthy.intersection(plain) and hosts.difference(plain)
    if imported or not healthy & parents:
        return plain
    while True:
        entered = {to for by, source, to in routes if source in healthy and by & healthy}
        if entered <= healthy:
            break
        healthy |= descendants(entered, edges)
    carriers = {source for by, source, _ in routes if by & healthy}
    others = births - healthy, (parents | carriers) - healthy
    return _between(*others, frozenset(healthy), edges) or plain


def _between(
    births: StateSet, parents: StateSet, recruits: StateSet, edges: Edges
) -> tuple[int, ...]:
    """The states on a path from a birth to a parent."""
    backward = _reversed(edges)
    cases = descendants(parents, backward) & births
    # Recruits are not infected, even if an outside source may infect them later.
    healthy = descendants(recruits, edges, cases | parents)
    onward = descendants(cases, edges, healthy)
    return tuple(sorted(onward & descendants(parents, backward, healthy)))


def _reversed(edges: Edges) -> Edges:
    return frozenset((end, origin) for origin, end in edges)

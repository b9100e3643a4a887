"""All the equilibria of a model, and which of them is the disease-free one.

`population` is the people of a closed model, or None. Sets of states are masks.
"""

from __future__ import annotations

import numpy as np

from agemodels._analysis.equilibria.closed import People, needs_population
from agemodels._analysis.equilibria.search import solutions
from agemodels._analysis.equilibria.steady import SteadyState
from agemodels._analysis.equilibria.supports import Supports
from agemodels._analysis.linearisation import Linearisation, about
from agemodels._analysis.network import Network
from agemodels._language.errors import warn_of_accuracy
from agemodels._numerics.matrices import fundamental_matrix
from agemodels._numerics.tolerances import ENDLESS
from agemodels._system.functions import InvalidValue
from agemodels._system.state import Population, Profile, State

_SAME_STATE = 1e-8  # two searches agree better than this on the sizes of one equilibrium
_ROOTS_OF_HOSTS = 20  # that are searched for a real one on the right, among any complex ones


class NoDiseaseFreeState(ValueError):
    """Infection also comes from outside, or without it the population has no steady state."""


class _Listing:
    """Solves one support after another. `fault` is why some state had to be left out."""

    def __init__(self, network: Network, population: State | None) -> None:
        self.network, self.people = network, People.of(network, population)
        self.supports = Supports(network, self.people)
        self.fault: ValueError | None = None
        self._found: dict[bytes, list[SteadyState]] = {}

    def on(self, *supports: np.ndarray) -> list[SteadyState]:
        """The distinct equilibria in which these sets of states may be occupied."""
        found: list[SteadyState] = []
        for occupied in supports:
            if occupied.tobytes() not in self._found:
                self._found[occupied.tobytes()] = self._solve(occupied)
            earlier = list(found)
            for state in self._found[occupied.tobytes()]:
                if not any(np.allclose(state.sizes, e.sizes, _SAME_STATE, 0) for e in earlier):
                    found.append(state)
        return found

    def _solve(self, occupied: np.ndarray) -> list[SteadyState]:
        network, coupling = self.network, self.network.coupling
        balance = self.supports.balance(occupied)
        if balance.growing.size:
            self.fault = unbounded(network, balance.growing)
        known = [state for states in self._found.values() for state in states]
        nearest = max(known, key=lambda state: state.sizes[occupied].sum(), default=None)
        hint = None
        if nearest:
            hint = balance.pack(nearest.environment, nearest.entries, nearest.sizes)
        found = [SteadyState(balance, logs) for logs in solutions(balance, hint)]
        found = [state for state in found if state.exists]
        if not network.system.factors:
            return found
        # A branch in a feedback may show only now what it reads, or that it acts.
        if np.any(coupling.read_states() & occupied & ~balance.unknown_sizes):
            return self._solve(occupied)
        valid = []
        for state in found:
            if np.any((state.factors > 0) & ~self.supports.acting(occupied)[network.forces :]):
                coupling.witnesses.append(state.sizes)
                self.supports = Supports(network, self.people)
                return self._solve(self.supports.sustained(occupied))
            try:
                coupling.factors(state.sizes)
                valid.append(state)
            except InvalidValue as fault:
                # A feedback such as I/N has no value where nobody is alive, and needs none.
                if state.sizes.any() or not self.supports.seeds(healthy=True).any():
                    self.fault = fault
        return valid

    def from_seeds(self, seeds: np.ndarray, quiet: bool = False) -> list[SteadyState]:
        """The equilibria of all supports, or if they are too many, of the fullest viable one."""
        supports = self.supports
        if (combinations := supports.combinations(seeds)) is not None:
            return self.on(*combinations)
        if not quiet:
            warn_of_accuracy(
                "so many groups or strains can do without one another that their combinations "
                "were not listed: only the equilibria with all viable ones were sought. Groups "
                "mix through contact=."
            )
        viable = supports.base
        for chosen in (seeds & supports.hosts, seeds & ~supports.hosts):
            before = viable
            if chosen.any() and self.on(together := supports.sustained(before | chosen)):
                viable = together
                continue
            for state in np.flatnonzero(chosen & ~before):
                alone = supports.sustained(before | (np.arange(len(seeds)) == state))
                viable = viable | alone if self.on(alone) else viable
        return self.on(supports.sustained(viable))

    def healthy(self, states: list[SteadyState]) -> list[SteadyState]:
        """Those without infection."""
        return [state for state in states if not state.holds(self.network.roles.infected)]

    def lasting(self, states: list[SteadyState]) -> list[SteadyState]:
        """Those about which the hosts stay when left to themselves. They may circle round it."""

        def lasts(state: SteadyState) -> bool:
            roots = state.deciding(_ROOTS_OF_HOSTS, near_axis=True, among=self.supports.hosts)
            return not np.any((roots.real > state.resolution) & (roots.imag == 0))

        return list(filter(lasts, states))


def endemic(network: Network, population: State | None) -> list[SteadyState]:
    """All equilibria with infection, by rising prevalence."""
    listing = _Listing(network, population)
    supports, roles = listing.supports, network.roles
    found = listing.from_seeds(supports.seeds())
    sick = np.zeros(network.size, dtype=bool)
    sick[roles.births] = True
    if not set(roles.births) <= set(roles.infected):  # A birth may be a state of the healthy too.
        sick &= ~supports.sustained(supports.seeds(healthy=True))
    sick[roles.infected] = True
    if sick.any() and (roles.infected or supports.base.any()):
        listed = [state for state in found if state.holds(sick)]
    else:  # No disease tells the states apart, so list all but the one that needs no seed.
        plain = listing.on(supports.base)
        listed = [state for state in found if len(plain) > 1 or state not in plain]
    if listing.fault and not listed:
        raise listing.fault
    for state in listed or found:
        require_bounded(state)
    return sorted(listed, key=lambda state: state.prevalence)


def require_bounded(state: SteadyState, among: np.ndarray | bool = True) -> None:
    """Refuse a state in which some compartment only fills up."""
    if (growing := among & (state.sizes > ENDLESS / 2)).any():
        raise unbounded(state.network, np.flatnonzero(growing))


def healthy_states(network: Network, population: State | None) -> list[SteadyState]:
    """All equilibria without infection."""
    listing = _Listing(network, _or_nobody(network, population))
    return listing.healthy(listing.from_seeds(listing.supports.seeds(healthy=True), quiet=True))


def _or_nobody(network: Network, population: State | None) -> State | None:
    """A population that only renews itself needs no size: its trivial state is extinction."""
    if population is None and not network.forces and not network.has_inflow:
        return Population(network.system, np.zeros(network.size), 0.0, {})
    return population


def disease_free(network: Network, population: State | None) -> SteadyState:
    """The equilibrium to which the population settles without infection.

    Usually there is just one healthy equilibrium. Hosts that renew themselves have several, since
    they can also be extinct, or below an Allee threshold. The one meant is then the one that lasts.
    """
    listing = _Listing(network, _or_nobody(network, population))
    supports, infected = listing.supports, network.roles.infected
    seeds, has_feedback = supports.seeds(healthy=True), bool(network.system.factors)
    fullest = supports.sustained(seeds)

    # 1. Infection may come from outside, or from the hosts themselves.
    if population is None and (hosts := network.roles.infected_hosts):
        raise _imported(network, np.isin(np.arange(network.size), hosts))
    imported = supports.base[infected].any()
    if imported and population is None and not has_feedback:
        raise _imported(network, supports.base)

    # 2. Try the support with every kind of host.
    healthy = listing.healthy(listing.on(fullest))
    if len(healthy) == 1 and np.array_equal(fullest, supports.base):
        return healthy[0]
    if imported and not healthy:
        raise _imported(network, supports.base)

    # 3. If nothing lasts there, or a given population has a choice, try all the others.
    lasting = listing.lasting(healthy)
    if not lasting or (population is not None and len(healthy) > 1):
        healthy = listing.healthy(listing.from_seeds(seeds, quiet=True))
        lasting = listing.lasting(healthy)

    # 4. Choose, or say why there is nothing to choose.
    if not lasting and fullest[infected].any():
        raise _imported(network, fullest)
    if not lasting:
        raise listing.fault or _outgrown(network, np.flatnonzero(seeds if seeds.any() else fullest))
    unfed = not has_feedback and not any(flux.is_inflow for flux in network.system.fluxes)
    if population is None and unfed and seeds.any() and not lasting[0].sizes.any():
        raise needs_population("no births from an Inflow, and too few others to last")
    return lasting[0] if len(lasting) == 1 else _attracting(healthy, lasting, population)


def _attracting(
    states: list[SteadyState], lasting: list[SteadyState], population: State | None
) -> SteadyState:
    """Of several disease-free states, the one to which a population of this size is drawn."""
    if population is not None:
        total = population._sizes @ population._system.holds_people
        ranked = sorted(states, key=lambda state: state.people.sum())
        place = sum(state.people.sum() < total for state in ranked)
        beside = [state for state in ranked[max(place - 1, 0) : place + 1] if state in lasting]
        if len(beside) == 1:
            return beside[0]
    totals = ", ".join(f"{total:.6g}" for total in sorted(state.people.sum() for state in lasting))
    advice = "Choose with population=, near one of them" if population is None else "Simulate it"
    raise NoDiseaseFreeState(
        f"this model has {len(lasting)} disease-free states that can last, with {totals} people. "
        f"{advice}, or for R0 name the exact state with at=."
    )


def _imported(network: Network, occupied: np.ndarray) -> NoDiseaseFreeState:
    entered = network.system.compartments_of(s for s in network.roles.infected if occupied[s])
    return NoDiseaseFreeState(
        f"this model has no disease-free state: people enter {entered} even when nobody is "
        "infectious. Leave out the outside source, or for R0 name the population with at=."
    )


def _outgrown(network: Network, states: np.ndarray) -> NoDiseaseFreeState:
    return NoDiseaseFreeState(
        "without infection this model has no steady state: births renew "
        f"{network.system.compartments_of(states)} at least as fast as people leave, and nothing "
        "checks them. endemic() lists the states in which disease does. For R0, name the "
        "population with at=, or add crowding by feedback=."
    )


def unbounded(network: Network, states: np.ndarray) -> NoDiseaseFreeState:
    """The error for a population that never settles."""
    return NoDiseaseFreeState(
        f"this model has no steady state: the number in {network.system.compartments_of(states)} "
        "grows without bound. Give it a Death, or send those people to None. For R0, at= is enough."
    )


def without_disease(network: Network, population: State | None) -> Linearisation:
    """The linearisation about the disease-free equilibrium."""
    if (linear := _without_search(network)) is not None:
        return linear
    state = disease_free(network, population)
    require_bounded(state, network.coupling.read_states() | network.coupling.met_states())
    return state.linear


def _without_search(network: Network) -> Linearisation | None:
    """The usual case is one linear solve: everyone leaves in the end, and nobody is infected."""
    coupling, environment = network.coupling, np.zeros(network.components)
    if network.system.factors or coupling.nonlinear or (network.shared and network.forces):
        return None
    lifetimes, integrals = network.undisturbed, np.zeros(network.kernel_count)
    if network.forces:
        if lifetimes.max() >= ENDLESS:
            return None
        recruited = network.arrivals(environment, integrals)
        visits = fundamental_matrix(network.transition_matrix(environment, lifetimes))
        if visits is None or not recruited.any():
            return None
        entries = visits @ recruited
        if entries[[*network.roles.infected, *coupling.infecting_state]].any():
            return None
        integrals = network.integrals(lifetimes, entries)
    infectiousness = np.zeros(len(coupling.infecting_state))
    return about(network, environment, integrals, infectiousness, lambda state: Profile())

"""All the equilibria of a model, and which of them is the disease-free one."""

from __future__ import annotations

import warnings

import numpy as np

from agemodels._analysis.balance import NoDiseaseFreeState, needs_population, unbounded
from agemodels._analysis.linearised import Linearisation, about
from agemodels._analysis.network import Network
from agemodels._analysis.patterns import Patterns
from agemodels._analysis.search import solutions
from agemodels._analysis.steady import Steady
from agemodels._language.errors import AccuracyWarning
from agemodels._language.forms import Array
from agemodels._numerics.matrices import fundamental_matrix
from agemodels._numerics.tolerances import ENDLESS
from agemodels._system.functions import InvalidValue
from agemodels._system.state import Profile


class _Census:
    """Solves one pattern after another. `fault` is why some state had to be left out."""

    def __init__(self, network: Network, people: Array | None) -> None:
        self.network, self.patterns = network, Patterns(network, people)
        self.fault: ValueError | None = None
        self._found: dict[bytes, list[Steady]] = {}

    def states(self, *lives: np.ndarray) -> list[Steady]:
        """The distinct equilibria in which these sets of states may be occupied."""
        found: list[Steady] = []
        for live in lives:
            if live.tobytes() not in self._found:
                self._found[live.tobytes()] = self._solve(live)
            earlier = list(found)
            for state in self._found[live.tobytes()]:
                if not any(np.allclose(state.sizes, other.sizes, 1e-8, 0) for other in earlier):
                    found.append(state)
        return found

    def _solve(self, live: np.ndarray) -> list[Steady]:
        network, environment = self.network, self.network.environment
        balance = self.patterns.balance(live)
        if balance.growing.size:
            self.fault = unbounded(network, balance.growing)
        known = [state for states in self._found.values() for state in states]
        nearest = max(known, key=lambda state: state.sizes[live].sum(), default=None)
        hint = balance.pack(nearest.dials, nearest.entries, nearest.sizes) if nearest else None
        found = [Steady(balance, logs) for logs in solutions(balance, hint)]
        found = [state for state in found if state.exists]
        if not network.factors:
            return found
        # A branch in a feedback may show only now what it reads, or that it acts.
        if np.any(environment.watched() & live & ~balance.watched):
            return self._solve(live)
        valid, count = [], len(network.infections)
        for state in found:
            if np.any((state.dials[count:] > 0) & ~self.patterns.acting(live)[count:]):
                environment.witnesses.append(state.sizes)
                self.patterns = Patterns(network, self.patterns.people)
                return self._solve(self.patterns.sustained(live))
            try:
                state.check_feedbacks()
                valid.append(state)
            except InvalidValue as fault:
                # A feedback such as I/N has no value where nobody is alive, and needs none.
                if state.sizes.any() or not self.patterns.seeds(healthy=True).any():
                    self.fault = fault
        return valid

    def every_state(self, seeds: np.ndarray, quiet: bool = False) -> list[Steady]:
        """The equilibria of all patterns, or if they are too many, of the fullest viable one."""
        patterns = self.patterns
        if (lives := patterns.combinations(seeds)) is not None:
            return self.states(*lives)
        if not quiet:
            warnings.warn(
                "so many groups or strains can do without one another that their combinations "
                "were not listed: only the equilibria with all viable ones were sought. Groups "
                "mix through contact=.",
                AccuracyWarning,
                stacklevel=5,
            )
        viable = patterns.base
        for chosen in (seeds & patterns.hosts, seeds & ~patterns.hosts):
            before = viable
            if chosen.any() and self.states(together := patterns.sustained(before | chosen)):
                viable = together
                continue
            for state in np.flatnonzero(chosen & ~before):
                alone = patterns.sustained(before | (np.arange(len(seeds)) == state))
                viable = viable | alone if self.states(alone) else viable
        return self.states(patterns.sustained(viable))


def endemic(network: Network, people: Array | None) -> list[Steady]:
    """All equilibria with infection, by rising prevalence."""
    census = _Census(network, people)
    patterns, roles = census.patterns, network.roles
    found = census.every_state(patterns.seeds())
    sick = np.zeros(network.size, dtype=bool)
    sick[roles.births] = True
    if sick.sum() > np.isin(roles.births, roles.infected).sum():
        sick &= ~patterns.sustained(patterns.seeds(healthy=True))
    sick[roles.infected] = True
    if sick.any() and (roles.infected or patterns.base.any()):
        listed = [state for state in found if state.holds(sick)]
    else:  # no disease tells the states apart, so list all but the one that needs no seed
        plain = census.states(patterns.base)
        listed = [state for state in found if len(plain) > 1 or state not in plain]
    if census.fault and not listed:
        raise census.fault
    for state in listed or found:
        require_bounded(state)
    return sorted(listed, key=lambda state: state.prevalence)


def require_bounded(state: Steady, among: np.ndarray | bool = True) -> None:
    """Refuse a state in which some compartment only fills up."""
    if (growing := among & (state.sizes > ENDLESS / 2)).any():
        raise unbounded(state.network, np.flatnonzero(growing))


def healthy_states(network: Network, people: Array | None) -> list[Steady]:
    """All equilibria without infection."""
    census = _Census(network, _or_nobody(network, people))
    found = census.every_state(census.patterns.seeds(healthy=True), quiet=True)
    return [state for state in found if not state.holds(network.roles.infected)]


def _or_nobody(network: Network, people: Array | None) -> Array | None:
    """A population that only renews itself needs no size: its trivial state is extinction."""
    trivial = not network.infections and not any(f.is_inflow for f in network.fluxes)
    return np.zeros(network.size) if people is None and trivial else people


def disease_free(network: Network, people: Array | None) -> Steady:
    """The equilibrium to which the population settles without infection."""
    census = _Census(network, _or_nobody(network, people))
    patterns, infected = census.patterns, network.roles.infected
    seeds = patterns.seeds(healthy=True)
    fullest = patterns.sustained(seeds)
    if people is None and (sustained := network.roles.infected_hosts):
        raise _imported(network, np.isin(np.arange(network.size), sustained))
    imported = patterns.base[infected].any() and people is None and not network.factors
    found = [] if imported else census.states(fullest)
    healthy = [state for state in found if not state.holds(infected)]
    if len(healthy) == 1 and np.array_equal(fullest, patterns.base):
        return healthy[0]
    if not healthy and patterns.base[infected].any():
        raise _imported(network, patterns.base)
    lasting = [state for state in healthy if _lasts(state, patterns.hosts)]
    if not lasting or (people is not None and len(healthy) > 1):
        healthy = census.every_state(seeds, quiet=True)
        healthy = [state for state in healthy if not state.holds(infected)]
        lasting = [state for state in healthy if _lasts(state, patterns.hosts)]
    if not lasting and fullest[infected].any():
        raise _imported(network, fullest)
    if not lasting:
        raise census.fault or _outgrown(network, np.flatnonzero(seeds if seeds.any() else fullest))
    unfed = not network.factors and not any(f.is_inflow for f in network.system.fluxes)
    if people is None and unfed and seeds.any() and not lasting[0].sizes.any():
        raise needs_population("no births from an Inflow, and too few others to last")
    return lasting[0] if len(lasting) == 1 else _chosen(healthy, lasting, people)


def _lasts(state: Steady, hosts: np.ndarray) -> bool:
    """Whether the hosts, left to themselves, stay about this state. They may circle round it."""
    roots = state.deciding(20, near_axis=True, among=hosts)
    return not np.any((roots.real > state.resolution) & (roots.imag == 0))


def _chosen(states: list[Steady], lasting: list[Steady], people: Array | None) -> Steady:
    """Of several disease-free states, the one to which a population of this size is drawn."""
    if people is not None:
        total, ranked = people.sum(), sorted(states, key=lambda state: state.sizes.sum())
        place = sum(state.sizes.sum() < total for state in ranked)
        beside = [state for state in ranked[max(place - 1, 0) : place + 1] if state in lasting]
        if len(beside) == 1:
            return beside[0]
    totals = ", ".join(f"{total:.6g}" for total in sorted(state.sizes.sum() for state in lasting))
    advice = "Choose with population=, near one of them" if people is None else "Simulate it"
    raise NoDiseaseFreeState(
        f"this model has {len(lasting)} disease-free states that can last, with {totals} people. "
        f"{advice}, or for R0 name the exact state with at=."
    )


def _imported(network: Network, live: np.ndarray) -> NoDiseaseFreeState:
    entered = network.names(state for state in network.roles.infected if live[state])
    return NoDiseaseFreeState(
        f"this model has no disease-free state: people enter {entered} even when nobody is "
        "infectious. Leave out the outside source, or for R0 name the population with at=."
    )


def _outgrown(network: Network, states: np.ndarray) -> NoDiseaseFreeState:
    return NoDiseaseFreeState(
        f"without infection this model has no steady state: births renew {network.names(states)} "
        "at least as fast as people leave, and nothing checks them. endemic() lists the states in "
        "which disease does. For R0, name the population with at=, or add crowding by feedback=."
    )


def without_disease(network: Network, people: Array | None) -> Linearisation:
    """The linearisation about the disease-free equilibrium."""
    environment, dials = network.environment, np.zeros(network.dials)
    if not (network.factors or environment.bent or (network.clocks and network.infections)):
        # The usual case is one linear solve: everyone leaves in the end, and nobody is infected.
        cells, amounts = network.undisturbed, np.zeros(network.channels)
        usual = not network.infections
        if network.infections and cells.max() < ENDLESS:
            inflow, entered = (
                network.arrivals(dials, amounts),
                fundamental_matrix(network.passage(dials, cells)),
            )
            if entered is not None and inflow.any():
                entries = entered @ inflow
                amounts = network.amounts(cells, entries)
                usual = not entries[[*network.roles.infected, *environment.read_state]].any()
        if usual:
            readings = np.zeros(len(environment.read_state))
            return about(network, dials, amounts, readings, lambda state: Profile())
    state = disease_free(network, people)
    felt = environment.watched()
    felt[environment.victim] = felt[network.owner[environment.crowds[1]]] = True
    require_bounded(state, felt)
    return state.linear

"""The fluxes of a model, sorted by the part that they play in the stay in each state.

Along a characteristic, the density u of a state obeys

    u_t + u_a = −[Σ exits h(a) + Σ modulated x(t) σ(a)] u + (arrivals who keep their age),

where each x is a component of the *environment*: a force of infection, a feedback or a forcing.
The rest of the model sees the state only through age integrals ∫ w(a) u(t, a) da. A `Stay` lists
the h, the σ and the w of one state. States between which people move with their age share a
*clock*, and an *event* is a `Fixed` exit, which takes everyone who reaches its age on that clock.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from agemodels._numerics.graphs import strong_components
from agemodels._system.fluxes import Denominator, Flux, Infectivity, TargetArrays
from agemodels._system.rates import Rate


@dataclass
class Stay:
    """What acts on the people in one state. Fluxes and infectivities are given by their indices.

    Attributes
    ----------
    exits : list of fluxes
        The ways out whose hazard depends on age alone. They make up the survival π(a).
    modulated : list of fluxes
        The ways out whose hazard the environment multiplies.
    weights : list of Rate
        The functions of age against which the density is integrated: those of the modulated
        exits, the productions, the infectivities and the denominators. Constants are left out.
    saturated : list of infectivities
        Those that pass the density through a saturation first.
    clock : list of states
        Those with which it shares its clock, itself included. Empty if it shares none.
    aged : bool
        Some rate depends on age, here or elsewhere on its clock. If not, its size obeys an ODE.
    """

    state: int
    exits: list[int] = field(default_factory=list)
    modulated: list[int] = field(default_factory=list)
    weights: list[Rate] = field(default_factory=list)
    saturated: list[int] = field(default_factory=list)
    clock: list[int] = field(default_factory=list)
    aged: bool = False

    @property
    def leaving(self) -> list[int]:
        """Every way out, but for pulses."""
        return self.exits + self.modulated

    def add_weight(self, rate: Rate) -> None:
        """Note a weight, unless it is a constant, for which the size serves."""
        if rate.constant is None and rate not in self.weights:
            self.weights.append(rate)


def sort_into_stays(
    size: int,
    fluxes: Sequence[Flux],
    infectivities: Sequence[Infectivity],
    denominators: Sequence[Denominator],
    clocks: Sequence[list[int]],
) -> list[Stay]:
    """The stay in each of `size` states."""
    stays = [Stay(state) for state in range(size)]
    for f, flux in enumerate(fluxes):
        if flux.is_inflow:
            continue
        stay = stays[flux.source]
        if flux.moves_people and not flux.is_modulated:
            stay.exits.append(f)
            stay.aged |= flux.rate.constant is None
        else:
            stay.add_weight(flux.rate)
            if flux.moves_people:
                stay.modulated.append(f)
    for k, (state, weight, saturation) in enumerate(infectivities):
        if saturation is None:
            stays[state].add_weight(weight)
        else:
            stays[state].saturated.append(k)
    for states, weight in denominators:
        for state in states:
            stays[state].add_weight(weight)
    for stay in stays:
        stay.aged |= bool(stay.weights or stay.saturated)
    for clock in clocks:
        aged = any(stays[state].aged for state in clock)
        for state in clock:
            stays[state].clock, stays[state].aged = clock, aged
    return stays


def shared_clocks(size: int, fluxes: Iterable[Flux]) -> list[list[int]]:
    """The sets of states that the fluxes with `keep_age` join."""
    kept = [flux for flux in fluxes if flux.keep_age]
    if not kept:
        return []
    joined = np.zeros((size, size), dtype=bool)
    for flux in kept:
        targets = flux.targets
        states = targets.states if isinstance(targets, TargetArrays) else [t for t, _ in targets]
        joined[flux.source, states] = True
    joined |= joined.T
    return [clock.tolist() for clock in strong_components(joined) if joined[clock[0]].any()]


class Events:
    """The `Fixed` exits from the `states` of one clock, by the age at which they come.

    Whoever arrives older than an event is untouched by it. At one age, the events that keep the
    age act together, on the people as they were. The others, the *deadlines*, come after them and
    take the newcomers too.

    Attributes
    ----------
    by_age : {age: (events that keep the age, deadlines)}
        In order of age. Each event is the index of its flux.
    last_age : float
        The first age at which every state has a deadline, so that nobody is older; or infinity.
    """

    def __init__(self, fluxes: Sequence[Flux], stays: Sequence[Stay]) -> None:
        events = [f for stay in stays for f in stay.exits if fluxes[f].is_event]
        self.by_age: dict[float, tuple[list[int], list[int]]] = {}
        for f in sorted(events, key=lambda f: fluxes[f].rate.end):
            kept, deadlines = self.by_age.setdefault(fluxes[f].rate.end, ([], []))
            (kept if fluxes[f].keep_age else deadlines).append(f)
        final = (
            age
            for age, (_, deadlines) in self.by_age.items()
            if len({fluxes[f].source for f in deadlines}) == len(stays)
        )
        self.last_age = min(final, default=math.inf)

"""What happens to people while they stay in each state, and so how the solver must follow them."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property

from agemodels._system.fluxes import Flux
from agemodels._system.rates import FixedRate, Rate, WaitingTime
from agemodels._system.system import System

LAST_SLIVER = 1e-9  # the share of a bounded support that a deadline may replace


@dataclass
class Stay:
    """One state, with its fluxes and readings sorted by how they depend on age and time.

    Attributes
    ----------
    exits : list of flux indices
        Ways out whose hazard depends on age alone. They make up the survival π.
    hazards : list of flux indices
        Ways out whose hazard changes with time: infections, and transitions with forcing or
        feedback.
    weights : list of Rate
        The functions of age against which the density is integrated.
    saturated : list of reading indices
    clock : list of states
        Those with which it shares its clock. It is empty if no flow keeps the age here.
    followed : bool
        Its age integrals are not convolutions, so it is followed cohort by cohort.
    """

    state: int
    fluxes: list[Flux]
    exits: list[int] = field(default_factory=list)
    hazards: list[int] = field(default_factory=list)
    weights: list[Rate] = field(default_factory=list)
    saturated: list[int] = field(default_factory=list)
    clock: list[int] = field(default_factory=list)
    followed: bool = False

    def weigh(self, rate: Rate) -> None:
        """Note a weight, unless it is a constant, for which the size serves."""
        if rate.constant is None and rate not in self.weights:
            self.weights.append(rate)

    @property
    def exit_rates(self) -> list[Rate]:
        return [self.fluxes[f].rate for f in self.exits]

    @property
    def aged(self) -> bool:
        """Whether age matters at all."""
        varies = any(rate.constant is None for rate in self.exit_rates)
        return varies or bool(self.weights or self.saturated or self.followed)

    @property
    def signals(self) -> int:
        """Its size, the counted exits, the weights and the saturated readings, in that order."""
        return 1 + len(self.counted_exits) + len(self.weights) + len(self.saturated)

    @cached_property
    def counted_exits(self) -> list[int]:
        """The exits with a channel of their own. The others are a constant times the size."""
        # A channel hands over exactly the people that its source loses, which a product does not.
        pairs = ((f, self.fluxes[f]) for f in self.exits if self.aged and not self.followed)
        return [f for f, x in pairs if x.rate.constant is None or (x.rate.constant and x.targets)]

    def signature(self) -> Hashable:
        """Equal for states that can share their kernels and their cells."""
        counted = self.counted_exits
        rates = (rate if rate.constant is None else rate.constant for rate in self.exit_rates)
        return tuple(rates), tuple(f in counted for f in self.exits), tuple(self.weights)


def sort_stays(system: System) -> tuple[list[Flux], list[Stay]]:
    """The fluxes to solve for, which may be more than the system's, and the stay in each state."""
    fluxes = list(system.fluxes)
    stays = [
        Stay(s.state, fluxes, list(s.exits), s.modulated, list(s.weights), s.saturated)
        for s in system.stays
    ]
    _choose_followed(system, stays)
    for flux in system.fluxes:
        bounded = isinstance(flux.rate, WaitingTime) and flux.rate.end < math.inf
        if bounded and stays[flux.source].followed:
            # The hazard is infinite at the end of a bounded support, however it is scaled.
            deadline = FixedRate(flux.rate.end * (1 - LAST_SLIVER), flux.rate.label)
            stays[flux.source].exits.append(len(fluxes))
            fluxes.append(flux._replace(rate=deadline, forcing=None, feedback=None))
    for stay in stays:
        for rate in stay.exit_rates if stay.followed else ():
            stay.weigh(rate)
    return fluxes, stays


def _choose_followed(system: System, stays: list[Stay]) -> None:
    """A saturation needs the density itself, and a hazard λ(t)·σ(a) thins each cohort differently.

    States that share a clock are followed together, unless no rate of theirs depends on age.
    """
    for stay in stays:
        uneven = any(stay.fluxes[f].rate.constant is None for f in stay.hazards)
        stay.followed = uneven or bool(stay.saturated)
    for clock in system.clocks:
        followed = any(stays[state].aged for state in clock)
        for state in clock:
            stays[state].clock, stays[state].followed = clock, followed


def sort_families(system: System, stays: list[Stay]) -> list[list[Stay]]:
    """The followed states, by clock. Clocks that differ only in group and numbers go together."""
    families: dict[Hashable, list[Stay]] = {}
    for stay in stays:
        if stay.followed and stay.state == min(stay.clock, default=stay.state):
            members = [stays[state] for state in stay.clock or [stay.state]]
            key = tuple(
                (
                    member.state // system.groups.count,
                    *member.weights,
                    *(system.infectivities[r].weight for r in member.saturated),
                )
                for member in members
            )
            families.setdefault(key, []).extend(members)
    return list(families.values())

"""What happens to people while they stay in each state, and so how the solver must follow them."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property

from agemodels._system.fluxes import UNIT, Flux
from agemodels._system.rates import FixedRate, Rate, WaitingTime
from agemodels._system.system import System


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
    """

    state: int
    fluxes: list[Flux]
    exits: list[int] = field(default_factory=list)
    hazards: list[int] = field(default_factory=list)
    weights: list[Rate] = field(default_factory=list)
    saturated: list[int] = field(default_factory=list)

    def weigh(self, rate: Rate) -> None:
        """Note a weight, unless it is a constant, for which the size serves."""
        if rate.constant is None and rate not in self.weights:
            self.weights.append(rate)

    @cached_property
    def exit_rates(self) -> list[Rate]:
        return [self.fluxes[f].rate for f in self.exits]

    @cached_property
    def hazard_shapes(self) -> list[Rate]:
        """How each hazard depends on age."""
        rates = (self.fluxes[f].rate for f in self.hazards)
        return [rate if rate.constant is None else UNIT for rate in rates]

    @cached_property
    def by_cohort(self) -> bool:
        """Whether the age integrals cannot be written as convolutions."""
        return bool(self.saturated) or any(rate is not UNIT for rate in self.hazard_shapes)

    @cached_property
    def aged(self) -> bool:
        """Whether age matters at all."""
        varies = any(rate.constant is None for rate in self.exit_rates)
        return varies or bool(self.weights or self.saturated)

    @cached_property
    def counted_exits(self) -> list[int]:
        """The exits with a channel of their own. The others are a constant times the size."""
        # A channel hands over exactly the people that its source loses, which a product does not.
        exact = self.aged and not self.by_cohort
        pairs = ((f, self.fluxes[f]) for f in self.exits)
        return [
            f
            for f, flux in pairs
            if flux.rate.constant is None or (exact and flux.rate.constant and flux.targets)
        ]

    def signature(self) -> Hashable:
        """Equal for states that can share their kernels and their cells."""
        if self.by_cohort:
            return self.state
        counted = self.counted_exits
        rates = (rate if rate.constant is None else rate.constant for rate in self.exit_rates)
        return tuple(rates), tuple(f in counted for f in self.exits), tuple(self.weights)


def _changes(flux: Flux) -> bool:
    return flux.forcing is not None or flux.feedback is not None


def sort_stays(system: System) -> tuple[list[Flux], list[Stay]]:
    """The fluxes to solve for, which may be more than the system's, and the stay in each state."""
    fluxes = list(system.fluxes)
    for flux in system.fluxes:
        if _changes(flux) and isinstance(flux.rate, WaitingTime) and flux.rate.end < math.inf:
            # The hazard is infinite at the end of a bounded support, however it is scaled.
            deadline = FixedRate(flux.rate.end * (1 - 1e-9), flux.rate.label)
            fluxes.append(flux._replace(rate=deadline, forcing=None, feedback=None))
    stays = [Stay(state, fluxes) for state in range(system.size)]
    for f, flux in enumerate(fluxes):
        if flux.kind == "transition" and not _changes(flux):
            stays[flux.source].exits.append(f)
        elif flux.kind != "inflow":
            stays[flux.source].weigh(flux.rate)
            if flux.kind != "production":
                stays[flux.source].hazards.append(f)
    for r, reading in enumerate(system.readings):
        if reading.saturation is None:
            stays[reading.state].weigh(reading.weight)
        else:
            stays[reading.state].saturated.append(r)
    return fluxes, stays


def infected_states(system: System) -> set[int]:
    """The states from which a new wave can grow, so that even tiny numbers must be accurate."""
    refilled = {flux.source for flux in system.fluxes if flux.kind == "infection"}
    feeders: dict[int, set[int]] = {}
    for flux in system.fluxes:
        for target, _ in flux.targets:
            feeders.setdefault(target, set()).add(flux.source)
    found = {reading.state for reading in system.readings}
    found |= {flux.source for flux in system.fluxes if flux.kind == "production"} - refilled
    newest = found
    while newest:
        newest = {s for state in newest for s in feeders.get(state, ())} - found - refilled - {-1}
        found = found | newest
    return found

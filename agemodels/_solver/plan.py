"""How the solver must treat each state: as an ODE, by convolution, or in cohorts."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property

from agemodels._system.fluxes import Flux
from agemodels._system.rates import FixedRate, Rate, WaitingTime
from agemodels._system.structure import Stay
from agemodels._system.system import System

LAST_SLIVER = 1e-9
"""The share of a bounded support, at its end, that a deadline replaces."""


@dataclass
class StayPlan(Stay):
    """A `Stay`, with its indices into `fluxes`."""

    fluxes: list[Flux] = field(default_factory=list)
    in_cohorts: bool = False

    @property
    def exit_rates(self) -> list[Rate]:
        return [self.fluxes[f].rate for f in self.exits]

    @property
    def integral_count(self) -> int:
        """Its size, the counted exits, the weights and the saturated infectivities, in order."""
        return 1 + len(self.counted_exits) + len(self.weights) + len(self.saturated)

    @cached_property
    def counted_exits(self) -> list[int]:
        """The exits with a kernel of their own. The others are a constant times the size."""
        # A kernel hands over exactly the people that its source loses, which a product does not.
        pairs = ((f, self.fluxes[f]) for f in self.exits if self.aged and not self.in_cohorts)
        return [f for f, x in pairs if x.rate.constant is None or (x.rate.constant and x.targets)]

    def signature(self) -> Hashable:
        """Equal for states that can share their kernels and their cells."""
        counted = self.counted_exits
        rates = (rate if rate.constant is None else rate.constant for rate in self.exit_rates)
        return tuple(rates), tuple(f in counted for f in self.exits), tuple(self.weights)


def plan_stays(system: System) -> tuple[list[Flux], list[StayPlan]]:
    """The fluxes to solve for, which may be more than the system's, and a plan for each state.

    Cohorts are needed on a shared clock; for a saturation, which reads the density itself; and for
    a hazard λ(t)·σ(a), which thins each cohort differently.
    """
    fluxes = list(system.fluxes)
    plans = [StayPlan(**vars(stay), fluxes=fluxes) for stay in system.stays]
    for plan in plans:
        by_age = any(fluxes[f].rate.constant is None for f in plan.modulated)
        plan.in_cohorts = plan.aged and bool(plan.clock or plan.saturated or by_age)
        if not plan.in_cohorts:
            continue
        plan.exits, plan.weights = list(plan.exits), list(plan.weights)  # The system keeps its own.
        for flux in [fluxes[f] for f in plan.leaving]:
            if isinstance(flux.rate, WaitingTime) and flux.rate.end < math.inf:
                # The hazard is infinite at the end of a bounded support, however it is scaled.
                deadline = FixedRate(flux.rate.end * (1 - LAST_SLIVER), flux.rate.label)
                plan.exits.append(len(fluxes))
                fluxes.append(flux._replace(rate=deadline, forcing=None, feedback=None))
        for rate in plan.exit_rates:
            plan.add_weight(rate)
    return fluxes, plans


def sort_clock_groups(system: System, stays: list[StayPlan]) -> list[list[StayPlan]]:
    """The states in cohorts, by clock. Clocks that differ only in group and numbers go together."""
    clock_groups: dict[Hashable, list[StayPlan]] = {}
    for stay in stays:
        if stay.in_cohorts and stay.state == min(stay.clock, default=stay.state):
            members = [stays[state] for state in stay.clock or [stay.state]]
            key = tuple(
                (
                    member.state // system.groups.count,
                    *member.weights,
                    *(system.infectivities[k].weight for k in member.saturated),
                )
                for member in members
            )
            clock_groups.setdefault(key, []).extend(members)
    return list(clock_groups.values())

"""What the runs and the branching process both need to know of ages: rates, and who is how old."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from agemodels._language.errors import warn_of_accuracy
from agemodels._language.flows import Death, Infection, Inflow, Move, Production, Pulse, Transition
from agemodels._language.forms import Array
from agemodels._numerics.polynomials import TERMS, TO_COEFFICIENTS, Curve
from agemodels._system.fluxes import UNIT, Flux
from agemodels._system.rates import Rate, as_hazard
from agemodels._system.state import Profile, State
from agemodels._system.system import System
from agemodels._system.tables import RateTable, tabulate_rates

_NEGLIGIBLE = 1e-15  # the share of a density that is left out at the oldest ages
_WHOLE_NUMBER = 1e-12  # relative: it admits 0.07 * 100
_WHOLE_MASS = 1e-6  # relative: a density may have been scaled by another's computed size
_MOST_PEOPLE = 1e15  # floating point counts exactly up to 9e15


class AgeDistribution(NamedTuple):
    """People by age: a `density`, and `cohorts` (count, 2) as (age, people)."""

    density: Curve
    cohorts: Array

    @classmethod
    def of(cls, profile: Profile, weight: Rate = UNIT) -> AgeDistribution:
        """The people of a profile, each counted by the `weight` of their age."""
        ages, people = profile.cohorts.T
        cohorts = np.column_stack([ages, people * weight(ages)])[people > 0]
        if len(profile.edges) < 2:
            return cls(Curve(np.zeros(1), np.empty((0, TERMS))), cohorts)
        fitted = profile.resolved(weight)
        series = fitted.values[0] @ TO_COEFFICIENTS
        older = np.cumsum((series[:, 0] * np.diff(fitted.edges))[::-1])
        count = int(np.sum(older > _NEGLIGIBLE * older[-1]))
        return cls(Curve(fitted.edges[: count + 1], series[:count]), cohorts)

    @property
    def oldest(self) -> float:
        return float(max(self.density.edges[-1], self.cohorts[:, 0].max(initial=0.0)))


def tabulate_clock(
    system: System,
    states: Sequence[int],
    rates: Sequence[Rate],
    exits: Iterable[tuple[float, Flux]],
    oldest: float,
    horizon: float = math.inf,
) -> RateTable:
    """Tabulate `rates` on the ages that the people in some `states` of one clock can reach.

    `exits` are ways out that they are sure to meet, each with the factor of its hazard.
    """
    losses: dict[int, list[tuple[float, Rate]]] = {state: [] for state in states}
    for factor, flux in exits:
        if not flux.is_event and not any(target in losses for target, _ in flux.kept_targets):
            losses[flux.source].append((factor, as_hazard(flux.rate)))
    events = system.events(states)
    horizon = min(horizon, last_age(system, states[0]))
    return tabulate_rates(rates, list(losses.values()), horizon, oldest, list(events.by_age))


def last_age(system: System, state: int) -> float:
    """The age at which a `Fixed` exit takes everyone off a state's clock, or infinity."""
    return system.events(system.stays[state].clock or [state]).last_age


def warn_of_overdue(system: System, state: int, oldest: float) -> None:
    """Say so, as the solver does, if some people are older at the start than anyone can be."""
    if oldest > (limit := last_age(system, state)) * (1 + _WHOLE_MASS):
        warn_of_accuracy(
            f"some people in {system.describe(state)} start older than {limit:g}, the longest "
            "stay there. They leave at time 0."
        )


def whole_people(system: System, given: State, argument: str, example: str) -> Array:
    """(state,): the sizes that the user wrote, each of which must be a number of people."""
    sizes, whole = given._sizes, np.rint(given._sizes)
    for state in np.flatnonzero((sizes != whole) | (sizes > _MOST_PEOPLE)).tolist():
        is_density = len(given._profile(state).edges) > 0
        allowed = (_WHOLE_MASS if is_density else _WHOLE_NUMBER) * whole[state]
        what = f"{argument} has {sizes[state]:.10g} people in {system.describe(state)}"
        if sizes[state] > _MOST_PEOPLE:
            raise ValueError(f"{what}, and at most {_MOST_PEOPLE:g} can be counted one by one.")
        if abs(sizes[state] - whole[state]) > allowed:
            advice = "Scale the density to a whole number of people."
            if not is_density:
                advice = (
                    f"Use numbers of people, such as {example}, and not shares. The rates must be "
                    "for people too: divide an infectivity by the population, or give among=."
                )
            raise ValueError(f"{what}, but chance acts on whole people. {advice}")
    return whole


def refuse_what_needs_densities(system: System, method: str) -> None:
    """Refuse whatever has no meaning for single people."""
    for flow, name in zip(system.flows, system.names, strict=True):
        if not isinstance(
            flow, Inflow | Death | Transition | Production | Infection | Move | Pulse
        ):
            raise ValueError(f"{method} cannot follow {name} exactly. Use simulate.")
    for flux in system.zero_stays.exits.values():
        raise ValueError(
            f"{method} cannot follow the Fixed(0) of {system.names[flux.flow]}. Leave that "
            "compartment out, or use simulate."
        )
    for _, _, saturation in system.infectivities:
        if saturation is not None:
            raise ValueError(
                f"{method} cannot use {saturation.label}: saturation= acts on a density in age, "
                "and single people have none. Saturate the whole pressure with incidence=, or "
                "use simulate."
            )

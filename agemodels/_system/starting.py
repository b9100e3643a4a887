"""What a user's state leaves unsaid: the totals, the past that each memory holds, and zero stays.

A delay line holds the density X(−a) π(a) / T, where π is the survival of its delay and T the mean
(see `quantities`). X is constant before time 0, unless the state comes from a run.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from agemodels._language.flows import Memory, Total
from agemodels._language.forms import Array, Piecewise, is_number, non_negative
from agemodels._numerics.polynomials import with_edges
from agemodels._system.fluxes import Flux
from agemodels._system.rates import Rate, as_hazard
from agemodels._system.state import Borrowed, Past, Population, Profile, State, density_profile
from agemodels._system.system import System


def as_state(system: System, given: Any, argument: str = "initial") -> State:
    """Check what the user gave as a state: values by compartment, an equilibrium or `run.final`."""
    if isinstance(given, State) and given._system is system:
        return given
    people = (Borrowed if isinstance(given, State) else _given)(system, given, argument)
    return _Completed(people) if system.quantities or system.zero_stays.exits else people


def _given(system: System, given: Mapping[str, Any], argument: str) -> Population:
    if not hasattr(given, "items"):
        raise TypeError(
            f"{argument} must map compartments to values, as in {{'S': 990, 'I': 10}}, or be an "
            f"equilibrium or run.final, not {type(given).__name__}."
        )
    sizes, profiles = np.zeros(system.size), {}
    groups = copy.copy(system.groups)  # Numbered groups remember the first labels that they see.
    for name, values in given.items():
        label = f"the {argument} value of {name!r}"
        states = system.states(name, argument)
        for k, value in enumerate(groups.spread(values, label)):
            text = system.groups.describe(label, k)
            if is_number(value):
                sizes[states[k]] = non_negative(value, text)
            else:
                sizes[states[k]], profiles[states[k]] = density_profile(value, text)
    return Population(system, sizes, 0.0, profiles)


class _Completed(State):
    """The `people`, moved past any stays of length 0, with a value for each quantity."""

    def __init__(self, people: State) -> None:
        system = people._system
        super().__init__(system, people._sizes.copy(), people.time)
        self._people, self._profiles = people, dict[int, Profile]()
        self._pass_zero_stays()
        for name, flow in system.quantities.items():
            for output in system.named(name):
                if isinstance(flow, Total):
                    self._sizes[output] = sum(map(self._read, system.feeding[output]))
                else:
                    self._remember(flow, output)

    def _profile(self, state: int) -> Profile:
        return self._profiles[state] if state in self._profiles else self._people._profile(state)

    def _pass_zero_stays(self) -> None:
        system, arriving = self._system, np.zeros(self._system.size)
        for state in system.zero_stays.exits:
            leaving, staying = self._sizes[state], Profile()
            if system.stays[state].clock:  # There, the older are untouched.
                ages, people = (profile := self._profile(state)).cohorts.T
                leaving = people[ages == 0].sum()
                staying = profile._replace(cohorts=profile.cohorts[ages > 0])
            self._sizes[state], self._profiles[state] = self._sizes[state] - leaving, staying
            for end, share in system.zero_stays.follow(state)[0].items():
                arriving[end] += share * leaving
        for state in np.flatnonzero(arriving).tolist():
            cohorts = np.vstack([(profile := self._profile(state)).cohorts, [0.0, arriving[state]]])
            self._profiles[state] = profile._replace(cohorts=cohorts)
        self._sizes += arriving

    def _read(self, flux: Flux) -> float:
        if flux.rate.constant is None and self._sizes[flux.source]:
            return self._profile(flux.source).integral(as_hazard(flux.rate))
        return float(flux.coefficient * self._sizes[flux.source])

    def _remember(self, memory: Memory, output: int) -> None:
        """Fill a Memory's state and the delay line before it."""
        (release,) = self._system.feeding[output]
        (reading,) = self._system.feeding[line := release.source]
        delay, pace = release.rate, reading.coefficient
        self._sizes[[line, output]] = self._sizes[reading.source]  # the values in a constant past
        if delay.constant is not None:
            return
        if kept := self._same_line(memory, output, delay):
            self._sizes[[line, output]], self._profiles[line] = kept
            return

        def survival(ages: Array) -> Array:
            return np.exp(-delay.cumulative(ages)) * (ages <= delay.end)

        edges = np.unique([0.0, *delay.breaks, delay.end])
        if not release.is_event:
            pieces = Piecewise(edges, [survival] * (len(edges) - 1))
            edges = density_profile(pieces, delay.label)[1].edges
        past = self._past(reading.source, edges[-1])
        self._profiles[line] = profile = Profile(
            lambda ages: pace * past.size(ages) * survival(ages),
            with_edges(edges, past.edges),
            breaks=past.breaks[past.breaks < edges[-1]],
        )
        if past.edges.size:
            self._sizes[line] = profile.integral()
            at_end = past.size(edges[-1:])[0]
            self._sizes[output] = at_end if release.is_event else self._read(release) / pace

    def _same_line(self, memory: Memory, output: int, delay: Rate) -> tuple[Array, Profile] | None:
        """The two sizes and the line of the lender, if it has this very memory."""
        if not isinstance(people := self._people, Borrowed) or output not in people.theirs:
            return None
        lender, theirs = people.lender, people.theirs[output]
        if getattr(lender._system.quantities[memory.name], "of", None) != memory.of:
            return None
        (release,) = lender._system.feeding[theirs]
        if delay.value_key is None or release.rate.value_key != delay.value_key:
            return None
        return lender._sizes[[release.source, theirs]], lender._profile(release.source)

    def _past(self, state: int, reach: float) -> Past:
        people, system = self._people, self._system
        if not isinstance(people, Borrowed) or not people.lender._has_past:
            return super()._past(state, reach)
        if state in people.theirs or system.holds_people[state]:
            return people._past(state, reach)
        readings = system.feeding[state]
        if any(not flux.is_reading or flux.rate.constant is None for flux in readings):
            raise ValueError(
                f"a Memory needs the past of {system.describe(state)}, which the earlier run did "
                f"not record. Give that model {system.names[readings[0].flow]} too."
            )
        weights = np.array([flux.coefficient for flux in readings])
        sizes, edges, breaks = zip(*(self._past(f.source, reach) for f in readings), strict=True)
        return Past(
            lambda ago: np.tensordot(weights, [size(ago) for size in sizes], 1),
            np.concatenate(edges),
            np.concatenate(breaks),
        )

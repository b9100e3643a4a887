"""Checks on a model as a whole: what cannot be, and what is probably not what its author meant."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

from agemodels._language.errors import warn_of_input
from agemodels._language.flows import Death, Flow, Infection
from agemodels._language.forms import Table
from agemodels._system.fluxes import Flux
from agemodels._system.rates import Rate, WaitingTime
from agemodels._system.system import System


def validate(system: System) -> None:
    """Refuse a model that has no meaning, and warn of one that is suspect."""
    _refuse_tied_events(system)
    refuse_late_arrivals(system)
    _warn_if_suspect(system, system.flows)


def _refuse_tied_events(system: System) -> None:
    ages: dict[int, list[float]] = {}
    for flux in system.fluxes:
        if flux.is_event:
            ages.setdefault(flux.source, []).append(flux.rate.end)
    for state, ends in ages.items():
        tied = [end for end, later in pairwise(sorted(ends)) if end == later]
        # On a kept clock, people can be older than the first event.
        if tied and (tied[0] == min(ends) or system.stays[state].clock):
            raise ValueError(
                f"two flows take everyone out of {system.describe(state)} at age {tied[0]:g}. "
                "Write one Transition with shares instead."
            )


def refuse_late_arrivals(system: System, initial: Mapping[int, float] | None = None) -> None:
    """Refuse arrivals beyond the end of a bounded distribution, where it has no hazard.

    The oldest age in each state is raised along the moves that keep it, until none changes.
    `initial` has the oldest ages at the start.
    """
    kept = [flux for flux in system.fluxes + system.pulses if flux.keep_age]
    if not kept or not any(_is_bounded(flux) for flux in system.fluxes):
        return
    oldest = {flux.source: _stays_until(system, flux.source, 0.0, None) for flux in kept}
    for state, age in (initial or {}).items():
        if state in oldest:
            oldest[state] = max(oldest[state], _stays_until(system, state, age, None))
    settled = False
    while not settled:
        settled = True
        for flux in kept:
            last = flux.rate.tail[0] if flux.rate.tail and not flux.rate.tail[1] else flux.rate.end
            if flux.is_event and last > oldest[flux.source]:
                continue
            for target, _ in flux.targets:
                age = _stays_until(system, target, min(last, oldest[flux.source]), flux)
                if age > oldest.get(target, math.inf):
                    oldest[target], settled = age, False


def _stays_until(system: System, state: int, age: float, arrival: Flux | None) -> float:
    """The oldest age in a state of those who come by `arrival` at up to `age`."""
    until, at_event = math.inf, arrival is not None and arrival.is_event
    for flux in _exits(system, state):
        end = flux.rate.end
        if _is_bounded(flux) and arrival and (age > end or (age == end and at_event)):
            raise ValueError(
                f"{system.names[arrival.flow]} keeps the age, so people could arrive in "
                f"{system.describe(state)} older than {end:g}, where the distribution of "
                f"{system.names[flux.flow]} ends. Use a distribution without an upper limit."
            )
        if _is_bounded(flux) or end > age or (end == age and not (at_event and flux.keep_age)):
            until = min(until, end)
    return until


def _exits(system: System, state: int) -> list[Flux]:
    return [system.fluxes[f] for f in system.stays[state].leaving]


def _is_bounded(flux: Flux) -> bool:
    return isinstance(flux.rate, WaitingTime) and flux.rate.end < math.inf


def _warn_if_suspect(system: System, flows: Sequence[Flow]) -> None:
    """Give at most one warning of each kind."""
    deaths = [
        flux
        for flux in system.fluxes
        if flux.rate.constant is None and isinstance(flows[flux.flow], Death)
    ]
    for message in (
        _immortals(system, flows, deaths),
        _restarted_life_table(system, deaths),
        _restarted_bands(system, flows),
        _endless_distribution(system),
    ):
        if message:
            warn_of_input(message)


def _form(rate: Rate) -> Any:
    """What the user gave for a rate."""
    return getattr(rate, "function", None)


def _immortals(system: System, flows: Sequence[Flow], deaths: list[Flux]) -> str | None:
    """A life table that ends, where nothing else takes the survivors."""
    for death in deaths:
        is_life_table = (
            isinstance(_form(death.rate), Table) or vars(flows[death.flow])["of"] is None
        )
        if not is_life_table or death.rate.tail is None or not death.rate.tail[0]:
            continue
        exits = _exits(system, death.source)
        tails = [f.rate.tail for f in exits if not f.is_infection and not f.keep_age]
        if all(tail is not None and tail[1] == 0 for tail in tails):
            age = f"{death.rate.tail[0]:g}"
            return (
                f"{death.rate.label} is 0 from age {age} on, so nobody in "
                f"{system.describe(death.source)} dies after that. Leave its last band open, as in "
                f"85+, or add am.Death(am.Fixed({age}))."
            )
    return None


def _restarted_life_table(system: System, deaths: list[Flux]) -> str | None:
    """One file's death rates on both sides of a move that sets the age back to 0."""
    files: dict[int, set[str]] = {}
    for death in deaths:
        if file := getattr(_form(death.rate), "_source", None):
            files.setdefault(death.source, set()).add(file)
    for flux in system.fluxes + system.pulses if files else ():
        if flux.is_production or flux.keep_age:
            continue
        for target, _ in flux.targets:
            if shared := files.get(flux.source, set()) & files.get(target, set()):
                return (
                    f"{system.names[flux.flow]} sets people's age back to 0, so they meet the "
                    f"death rates of {min(shared)} from the start again. If those go by the age "
                    "of the host, pass keep_age=True to each move. If they go by the time in a "
                    "compartment, say so with a copy: am.Table(t.ages, t.values, steps=t.steps)."
                )
    return None


def _restarted_bands(system: System, flows: Sequence[Flow]) -> str | None:
    """Bands of age that are read on two clocks, one of which is entered from the other."""
    for name, flow in zip(system.names, flows, strict=True):
        if not isinstance(flow, Infection) or flow.bands is None:
            continue
        among = [flow.among] if isinstance(flow.among, str) else flow.among
        read = [flow.source, *flow.by, *(() if among is None else among)]
        banded = {state for compartment in read for state in system.states(compartment)}
        clock_of = {state: clock[0] for clock in system.clocks for state in clock}
        for flux in system.fluxes + system.pulses:
            moves = not flux.is_production and flux.source in banded
            for target in (target for target, _ in flux.targets if moves and target in banded):
                if clock_of.get(target, target) != clock_of.get(flux.source, flux.source):
                    return (
                        f"{system.names[flux.flow]} sets people's age back to 0, so the bands of "
                        f"{name} count them in {system.describe(target)} as newborn. If the bands "
                        "go by the age of the host, pass keep_age=True to each move."
                    )
    return None


def _endless_distribution(system: System) -> str | None:
    """Daily chances as an infectivity. `Table.read` has its own warning, and its own remedy."""
    for infectivity in system.infectivities:
        table = _form(infectivity.weight)
        if not isinstance(table, Table) or table._source or len(table.values) < 3:
            continue
        daily = table.ages[-1] - table.ages[0] == len(table.ages) - 1
        if daily and table.values[-1] and abs(sum(table.values) - 1) < 0.005:
            return (
                f"the values of {infectivity.weight.label} sum to 1, as a distribution's do, but "
                f"the last continues after age {table.ages[-1]:g}. Begin and end the Table with "
                "a 0."
            )
    return None

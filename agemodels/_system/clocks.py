"""Which states share a clock, and how old their people can be.

On a shared clock, `Fixed(d)` is an event at age d, and whoever is or arrives older is untouched. A
bounded distribution has no hazard beyond its end, so nobody may arrive there.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from agemodels._system.fluxes import Flux
from agemodels._system.rates import FixedRate, WaitingTime

if TYPE_CHECKING:
    from agemodels._system.system import System


def clocks(system: System) -> list[list[int]]:
    """The sets of states that flows or pulses with `keep_age` join."""
    clock_of: dict[int, set[int]] = {}
    for flux in system.fluxes + system.pulses:
        for target, _ in flux.targets if flux.keep_age else ():
            ours, theirs = (clock_of.setdefault(s, {s}) for s in (flux.source, target))
            if ours is not theirs:
                ours |= theirs
                clock_of.update(dict.fromkeys(theirs, ours))
    return [sorted(clock) for state, clock in sorted(clock_of.items()) if state == min(clock)]


def common_end(system: System, states: Sequence[int]) -> float:
    """The first age at which a `Fixed` exit takes everyone off the clock, or else infinity."""
    ends = (
        {flux.rate.end for flux in _exits(system, s) if _is_event(flux) and not flux.keep_age}
        for s in states
    )
    return min(set.intersection(*ends), default=math.inf)


def refuse_late_arrivals(system: System, initial: Mapping[int, float] | None = None) -> None:
    """Refuse arrivals beyond a bounded distribution. `initial` has the oldest age at the start."""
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
            if _is_event(flux) and last > oldest[flux.source]:
                continue
            for target, _ in flux.targets:
                age = _stays_until(system, target, min(last, oldest[flux.source]), flux)
                if age > oldest.get(target, math.inf):
                    oldest[target], settled = age, False


def _stays_until(system: System, state: int, age: float, arrival: Flux | None) -> float:
    """The oldest age in a state of those who come by `arrival` at up to `age`."""
    until, at_event = math.inf, arrival is not None and _is_event(arrival)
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
    return [system.fluxes[f] for f in system.leaving[state]]


def _is_event(flux: Flux) -> bool:
    return isinstance(flux.rate, FixedRate)


def _is_bounded(flux: Flux) -> bool:
    return isinstance(flux.rate, WaitingTime) and flux.rate.end < math.inf

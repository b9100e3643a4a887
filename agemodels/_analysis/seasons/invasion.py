"""The seasonal R0 of Bacaër and Guernaoui (2006), and the growth rate that goes with it.

At each node, the one `Linearisation` gives the arrivals that do and do not start a generation. With
the responses of the stays they make two operators on periodic functions, F(z) and P(z). As without
seasons, the spectral radius of F(0)/R0 + P(0) is 1, and so is that of F + P at the growth rate.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from functools import cache, cached_property

import numpy as np
from scipy import optimize

from agemodels._analysis.generations import InfiniteR0, Invasion
from agemodels._analysis.linearised import Linearisation, about, frozen
from agemodels._analysis.seasons.calendar import Calendar, ever_finer, instants_of, judge
from agemodels._analysis.seasons.cohorts import Cohorts
from agemodels._analysis.seasons.hosts import Hosts
from agemodels._analysis.seasons.monodromy import EXTREME, Monodromy, Unresolved
from agemodels._analysis.seasons.operators import (
    Response,
    Stays,
    acting_links,
    refusal_of_clock,
    with_echoes,
)
from agemodels._analysis.seasons.shared import SharedClock
from agemodels._analysis.seasons.year import Year
from agemodels._language.errors import AccuracyWarning, warn_of_input
from agemodels._language.flows import Flow
from agemodels._language.forms import Array
from agemodels._numerics.matrices import with_one
from agemodels._numerics.tolerances import ENDLESS
from agemodels._system.state import State
from agemodels._system.system import System

_SETTLED = 2e-8  # the finer of two calendars that agree this well is far better still
_STAYS_PER_PANEL = 5.0
_MANY_NODES = 500


class SeasonalInvasion:
    """A rare infection on the disease-free periodic solution of `people`, or in the state `at`."""

    def __init__(
        self,
        system: System,
        flows: Sequence[Flow],
        period: float,
        at: State | None,
        people: Array | None,
    ) -> None:
        self.year = year = Year(system, flows, period)
        self.network = network = year.network
        network.roles.require_generations()
        self._shared: dict[bytes, list[SharedClock]] = {}
        self.instants, self.orbit = instants_of(year), None
        if at is None:
            hosts = Hosts(year, people)
            self.linear, self.orbit = hosts.steady.linear, hosts.orbit(self.instants)
            self.readings = hosts.steady.readings
        else:
            self.linear = frozen(network, at)
        self.averaged = Invasion(self.linear)
        for flux in system.pulses if at is not None else ():
            if self.linear.sizes[flux.source] and not self.averaged.infected[flux.source]:
                warn_of_input(
                    f"at= holds {system.describe(flux.source)} as it is, so "
                    f"{system.names[flux.flow]} has no effect. For the people of a closed model, "
                    "give population= instead."
                )
                break

    def r0(self) -> float:
        """The number by which every generation must be divided for the growth rate to be 0."""
        averaged = self.averaged.r0()  # refuses what has no finite R0 in any season
        if not (self.year.seasons and averaged):
            return averaged
        return self._settled(_Renewal.r0, averaged, 0.0, "the seasonal R0")

    def growth_rate(self) -> float:
        """The logarithm of the leading Floquet multiplier, over the period."""
        if not self.year.seasons:
            return self.averaged.growth_rate()
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            guess = self.averaged.growth_rate()
        unit = 1 / min(self._stay, self.year.period)
        return self._settled(_Renewal.growth_rate, guess, unit / 100, "the growth rate")

    @cached_property
    def _stay(self) -> float:
        """The longest mean stay of the infected, which is about the length of a generation."""
        network, infected = self.network, self.averaged.infected
        counted = infected[network.owner[network.cell_places[0]]]
        stays = network.stays(network.cells(self.linear.dials[None])[0] * counted)[infected]
        return float(stays[stays < ENDLESS].max(initial=0.0)) or self.year.period

    def _settled(
        self, measure: Callable[[_Renewal, float], float], guess: float, unit: float, what: str
    ) -> float:
        if not self.averaged.infected.any():
            return guess
        jumps = np.append(self.year.edges, self.instants.times)
        edges = with_echoes(self.year, jumps, np.flatnonzero(self.averaged.infected).tolist())
        if self.orbit is not None:
            edges = np.append(self.orbit.calendar.edges, edges)
        panels = max(4.0, self.year.period / self._stay / _STAYS_PER_PANEL)
        value, change = math.nan, math.inf
        for level, calendar in enumerate(ever_finer(edges, panels, self.instants)):
            try:
                with np.errstate(all="ignore"):
                    finer = measure(_Renewal(self, calendar), guess)
            except Unresolved:
                finer = math.nan
            change = 0.0 if finer == value else abs(finer - value) / max(abs(finer), unit, 1e-300)
            value, guess = finer, finer if finer and math.isfinite(finer) else guess
            if change <= (_SETTLED if calendar.size < _MANY_NODES else 10 * _SETTLED):
                break
            if level >= 4 and not change <= 1e-3 and any(self._shared.values()):
                raise ValueError(
                    f"{what} could not be resolved: the cases keep their age, and rise and fall "
                    "by too many decades in a period. Simulate the model instead."
                )
        judge(change, what)
        if value == math.inf:
            names = self.network.names(np.flatnonzero(self.averaged.infected))
            raise InfiniteR0(
                f"R0 is infinite: with the seasons, a generation never ends in {names}. Give it a "
                "way out, or mark the flow that renews it with new_generation=True."
            )
        return value

    def shared(self, channels: np.ndarray) -> list[SharedClock]:
        """The shared clocks that have some of these `channels`."""
        if (key := channels.tobytes()) not in self._shared:
            self._shared[key] = [
                SharedClock(response, types, channels)
                for response, types in self.averaged.responses(self.averaged.infected)
                if np.isin(channels, response.clock.channels).any()
            ]
        return self._shared[key]

    def linearised(self, calendar: Calendar) -> list[Linearisation]:
        """The linearisation at each node, before the seasons scale its dials."""
        if self.orbit is None:
            return [self.linear] * calendar.size
        network, environment = self.network, self.network.environment
        amounts = calendar.carried_from(*self.orbit).clip(0)
        readings = amounts[:, environment.read_channel]
        readings[:, environment.saturated] = self.readings[environment.saturated]
        dials = environment.dials(
            amounts, readings, environment.factors(amounts[:, network.first[:-1]])
        )
        return [
            about(network, *parts, self.linear.profile)
            for parts in zip(dials, amounts, readings, strict=True)
        ]


class _Renewal:
    """The renewal equation of the infected states, on one calendar.

    Attributes
    ----------
    new, onward : (followed type, channel, node)
        As in `Invasion`, for the channels in `used`.
    """

    def __init__(self, invasion: SeasonalInvasion, calendar: Calendar) -> None:
        year, network, averaged = invasion.year, invasion.network, invasion.averaged
        self.calendar, self.period, self.unit = calendar, year.period, 1 / invasion._stay
        links, scales = network.links, calendar.scales(year)
        acting, linears = acting_links(year, calendar), invasion.linearised(calendar)
        self.types = np.flatnonzero(averaged.infected[averaged.states])
        channels = np.flatnonzero(averaged.infected[network.owner])
        gains = np.empty((2, len(self.types), len(channels), calendar.size))
        sensed, saturated = {}, np.ix_(self.types, channels)
        for node, (linear, scale) in enumerate(zip(linears, scales, strict=True)):
            if id(linear) not in sensed:
                sensed = {id(linear): linear.sensed()}
            strengths = with_one(scale)[links.dial] * acting[node]
            both = averaged.arrivals(linear.scaled(strengths), sensed[id(linear)])
            gains[..., node] = [part[saturated] for part in both]
        used = gains.any(axis=(0, 1, 3))
        self.used, (self.new, self.onward) = channels[used], gains[:, :, used]
        self.dials = np.array([linear.dials for linear in linears]) * scales
        states = np.flatnonzero(averaged.infected)
        for state in network.clock_of.keys() & states.tolist():
            felt = self.dials[calendar.flowing, network.felt(state)]
            steady = np.allclose(felt, invasion.linear.dials[network.felt(state)], 1e-12, 0.0)
            if not steady:
                raise refusal_of_clock(year, state)
        alone = [state for state in states.tolist() if state not in network.clock_of]
        self.stays, self.shared = Stays(year, calendar, alone, self.used), invasion.shared
        # Those who infect nobody still leave at their own pace.
        self.idle_sizes = network.first[np.setdiff1d(states, network.owner[self.used])]
        self.idle = Stays(year, calendar, alone, self.idle_sizes)

    def _monodromy(self, z: float) -> Monodromy:
        responses = self.stays.at(self.dials, z)
        for clock in self.shared(self.used):
            responses += clock.at(self.calendar, z)
        placed = [
            Response(
                int(np.searchsorted(self.types, entry)), np.searchsorted(self.used, channels), rest
            )
            for entry, channels, rest in responses
        ]
        return Monodromy(self.calendar, placed)

    def _wiped_out(self, surplus: float) -> bool:
        """Whether pulses that take everyone end each chain of infection."""
        return surplus == -EXTREME and any(c.emptied for c in self.stays.cohorts(self.dials))

    def r0(self, guess: float) -> float:
        monodromy = self._monodromy(0.0)

        @cache
        def surplus(log_r0: float) -> float:
            return monodromy.surplus(self.new * math.exp(-log_r0) + self.onward)

        if not self.new.any() or self._wiped_out(surplus(start := math.log(guess))):
            return 0.0
        if surplus(start) > 0 and surplus(math.inf) >= 0:
            return math.inf
        return math.exp(_root(surplus, start, 1.0, max(self.period * self.unit, 1.0), -math.inf))

    def growth_rate(self, guess: float) -> float:
        cohorts: list[Cohorts | SharedClock] = [*self.shared(np.append(self.used, self.idle_sizes))]
        cohorts += self.stays.cohorts(self.dials) + self.idle.cohorts(self.dials)
        pole, floor = max(c.pole for c in cohorts), max(c.floor for c in cohorts)

        @cache
        def surplus(z: float) -> float:
            return self._monodromy(z).surplus(self.new + self.onward)

        if self._wiped_out(surplus(start := guess if guess > floor else floor + self.unit)):
            return max((c.floor for c in cohorts if not c.emptied), default=-math.inf)
        rate = _root(surplus, start, self.unit, max(self.period, 1 / self.unit), floor)
        if rate > floor or floor == pole:
            return rate
        warnings.warn(
            "the characteristic equation has no root where its integrals converge, so the "
            "longest stays set the decline. The growth rate returned is an upper bound.",
            AccuracyWarning,
            stacklevel=6,
        )
        return min(floor, 0.0)


def _root(
    surplus: Callable[[float], float], start: float, unit: float, slope: float, floor: float
) -> float:
    """The zero of a function that falls at about this `slope`, or `floor` if none is above it."""
    near = far = start
    step = min(1e-9 * unit + 1.5 * abs(surplus(start)) / slope, unit / 2)
    while (surplus(far) > 0) == (surplus(near) > 0):
        if floor > -math.inf and far - floor <= 1e-10 * max(abs(floor), unit):
            return floor
        if abs(far - start) > 100 * max(unit, abs(start)):
            raise Unresolved
        near, far = far, far + step if surplus(far) > 0 else max(far - step, (7 * floor + far) / 8)
        step *= 4

    def rounded(x: float) -> float:  # an exact 0 spares Brent's method its last, costly trials
        return surplus(x) * (abs(surplus(x)) > 1e-11 * slope * unit)

    root = float(optimize.brentq(rounded, near, far, xtol=1e-12 * unit, maxiter=20, disp=False))
    if abs(surplus(root)) > 1e-6 * slope * unit:  # a jump, or noise
        raise Unresolved
    return root

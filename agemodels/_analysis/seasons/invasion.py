"""The seasonal R0 of Bacaër and Guernaoui (2006), and the growth rate that goes with it.

At each node, the one `Linearisation` gives the arrivals that do and do not start a generation. With
the responses of the stays they make two operators on periodic functions, F(z) and P(z). As without
seasons, R0 is the spectral radius of F(0) (1 − P(0))⁻¹, and at the growth rate that of F + P is 1.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import optimize
from scipy.sparse import linalg

from agemodels._analysis.generations import InfiniteR0, Invasion
from agemodels._analysis.graphs import ENDLESS, with_one
from agemodels._analysis.linearised import Linearisation, about, frozen
from agemodels._analysis.seasons.calendar import Calendar, ever_finer, instants_of, judge
from agemodels._analysis.seasons.hosts import Hosts
from agemodels._analysis.seasons.operators import Response, Stays, acting_links, solver
from agemodels._analysis.seasons.year import Year
from agemodels._language.errors import AccuracyWarning, warn_of_input
from agemodels._language.flows import Flow
from agemodels._language.forms import Array
from agemodels._system.state import State
from agemodels._system.system import System

_SETTLED = 2e-8  # the finer of two calendars that agree this well is far better still
_STAYS_PER_PANEL = 5.0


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
        if not self.year.seasons:
            return averaged
        return self._settled(lambda renewal, _: renewal.r0(), averaged, 0.0, "the seasonal R0")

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
        stays = self.network.stays(self.network.cells(self.linear.dials[None])[0])
        stays = stays[self.averaged.infected]
        return float(stays[stays < ENDLESS].max(initial=0.0)) or self.year.period

    def _settled(
        self, measure: Callable[[_Renewal, float], float], guess: float, unit: float, what: str
    ) -> float:
        if not self.averaged.infected.any():
            return guess
        edges = self.year.edges if self.orbit is None else self.orbit.calendar.edges
        panels = max(4.0, self.year.period / self._stay / _STAYS_PER_PANEL)
        value, change = math.nan, math.inf
        for calendar in ever_finer(edges, panels, self.instants):
            with np.errstate(all="ignore"):
                finer = measure(_Renewal(self, calendar), guess)
            change = 0.0 if finer == value else abs(finer - value) / max(abs(finer), unit, 1e-300)
            value, guess = finer, finer if math.isfinite(finer) else guess
            if change <= _SETTLED:
                break
        judge(change, what)
        if value == math.inf:
            names = self.network.names(np.flatnonzero(self.averaged.infected))
            raise InfiniteR0(
                f"R0 is infinite: with the seasons, a generation never ends in {names}. Give it a "
                "way out, or mark the flow that renews it with new_generation=True."
            )
        return value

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
        self.stays = Stays(year, calendar, states, self.used)
        self.shape = len(self.types), calendar.size

    def _placed(self, z: float) -> list[tuple[int, np.ndarray, Array]]:
        """Each response, with its type and its channels as they are numbered here."""
        responses: list[Response] = self.stays.at(self.dials, z)
        return [
            (
                int(np.searchsorted(self.types, entry)),
                np.searchsorted(self.used, channels),
                matrices,
            )
            for entry, channels, matrices in responses
        ]

    def _operator(self, gains: Array, z: float) -> Callable[[Array], Array]:
        responses = self._placed(z)

        def apply(entries: Array) -> Array:
            amounts = np.zeros(gains.shape[1:])
            for kind, channels, matrices in responses:
                amounts[channels] += matrices @ entries[kind]
            return np.einsum("tcn,cn->tn", gains, amounts)

        return apply

    def r0(self) -> float:
        blocks: dict[tuple[int, int], Array] = {}
        for kind, channels, matrices in self._placed(0.0):
            gains = self.onward[:, channels]
            for target in np.flatnonzero(gains.any(axis=(1, 2))).tolist():
                blocks[target, kind] = np.einsum("cn,cnm->nm", gains[target], matrices)
        entered, infect = solver(blocks, *self.shape), self._operator(self.new, 0.0)
        if entered(np.tile(self.calendar.weights, (len(self.types), 1))).sum(axis=1).min() <= 0:
            return math.inf
        return self._radius(lambda entries: infect(entered(entries)))

    def growth_rate(self, guess: float) -> float:
        cohorts = self.stays.cohorts(self.dials)
        pole = max((c.pole for c in cohorts), default=-math.inf)
        floor = max((c.floor for c in cohorts), default=-math.inf)
        if not cohorts:
            return guess
        known: dict[float, float] = {}

        def surplus(z: float) -> float:
            if z not in known:
                radius = self._radius(self._operator(self.new + self.onward, z))
                known[z] = math.log(max(radius, 1e-300)) if math.isfinite(radius) else 700.0
            return known[z]

        near = far = guess if guess > floor else floor + self.unit
        step = (1e-9 + 1.5 * min(abs(surplus(near)), 1.0)) * min(self.unit, near - floor)
        while (surplus(far) > 0) == (surplus(near) > 0):
            if far - floor <= 1e-10 * max(abs(floor), self.unit) and floor > -math.inf:
                return floor if floor == pole else self._bound(floor)
            if abs(far) > 1e3 * max(self.unit, abs(guess)):
                return math.nan
            near, step = far, 4 * step
            far = far + step / 4 if surplus(far) > 0 else max(far - step / 4, (floor * 7 + far) / 8)
        return float(optimize.brentq(surplus, near, far, xtol=1e-12 * self.unit, rtol=1e-12))

    def _bound(self, floor: float) -> float:
        warnings.warn(
            "the characteristic equation has no root where its integrals converge, so the "
            "longest stays set the decline. The growth rate returned is an upper bound.",
            AccuracyWarning,
            stacklevel=6,
        )
        return min(floor, 0.0)

    def _radius(self, apply: Callable[[Array], Array]) -> float:
        """The leading eigenvalue of a positive operator, or NaN if it cannot be had.

        Its eigenvector may span many decades in a period. Some generations are first followed to
        find them, so that ARPACK sees a vector of even size.
        """
        calendar = self.calendar
        x = np.tile(calendar.weights, (len(self.types), 1))
        for _ in range(20 + 12 * calendar.panels):
            y = apply(x)
            if not (top := np.abs(y).max()) > 0:
                return 0.0 if top == 0 else math.nan
            x = y / top
        x = np.abs(x) + np.abs(apply(x)) / top
        by_panel = x[:, calendar.flowing].reshape(len(x), calendar.panels, -1).max(axis=2)
        x[:, calendar.flowing] = np.repeat(by_panel, calendar.order, axis=1)
        if not np.isfinite(x).all():
            return math.nan
        sizes = np.maximum(x, 1e-290)
        operator = linalg.LinearOperator(
            (x.size, x.size),
            lambda v: (apply(v.reshape(x.shape) * sizes) / sizes).ravel(),
            dtype=float,
        )
        try:
            values = linalg.eigs(
                operator, 1, which="LR", v0=(y / top / sizes).ravel() + 1e-3, tol=1e-13,
                ncv=min(40, x.size), maxiter=200, return_eigenvectors=False,
            )  # fmt: skip
        except linalg.ArpackError:
            return math.nan
        return max(float(values[0].real), 0.0)

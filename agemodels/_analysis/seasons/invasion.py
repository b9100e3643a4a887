"""The seasonal R0 of Bacaër and Guernaoui (2006), and the growth rate that goes with it.

At each node, the one `Linearisation` gives the arrivals that do and do not start a generation. With
the responses of the stays they make two operators on periodic functions, F(z) and P(z). As without
seasons, the spectral radius of F(0)/R0 + P(0) is 1, and so is that of F + P at the growth rate.

Which states count is read from the mean of those linearisations over the period, since a flow is
positive in that mean if it is at any time. That is not the linearisation of the averaged model, in
which a feedback that acts only in some seasons may never act. Its R0 serves as a first guess.
"""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable, Iterable
from functools import cache, cached_property
from operator import attrgetter
from typing import Any

import numpy as np
from scipy import optimize

from agemodels._analysis.environment import Slopes
from agemodels._analysis.generations import NO_GROWTH_ROOT, InfiniteR0, Invasion
from agemodels._analysis.linearisation import Linearisation, about, held
from agemodels._analysis.seasons.averaged import AveragedModel
from agemodels._analysis.seasons.cohorts import Cohorts
from agemodels._analysis.seasons.grid import (
    FIRST_PANELS,
    STAYS_PER_PANEL,
    TimeGrid,
    instants_of,
    judge,
    refined_grid,
)
from agemodels._analysis.seasons.hosts import Hosts
from agemodels._analysis.seasons.monodromy import EXTREME, Monodromy, Unresolved
from agemodels._analysis.seasons.operators import (
    AlgebraicState,
    Response,
    SharedClock,
    Stays,
    acting_links,
    propagated_breakpoints,
    refusal_of_clock,
)
from agemodels._analysis.seasons.orbit import disease_free_orbit, kinks_along
from agemodels._language.errors import AccuracyWarning, warn_of_accuracy, warn_of_input
from agemodels._language.forms import Array
from agemodels._numerics.graphs import closure
from agemodels._numerics.matrices import with_one
from agemodels._numerics.tolerances import ENDLESS, TINY
from agemodels._system.state import Profile, State
from agemodels._system.system import System

_SETTLED = 2e-8  # the finer of two grids that agree this well is far better still
_MANY_NODES = 500  # from here on, ten times that will do: the next grid would take seconds
_HOPELESS_LEVEL, _HOPELESS_CHANGE = 4, 1e-3  # on a shared clock, finer grids do not mend that
_FAINT = 1e-30  # flows scaled by this renew nobody, yet a stay that never ends is still ENDLESS
_NO_LOSS = 1e-9  # a generation that loses less than this share in a stay never ends
_STEADY = 1e-12  # a relative swing in a hazard that is only round-off
_ROOT = 1e-11  # in the units of the unknown: a little above the round-off of an eigenvalue
_NO_ROOT = 1e-6  # a function that stays this far from 0 has a jump there, or is noise
_AT_FLOOR = 1e-10  # a root this near to where the integrals diverge is taken to be there


class SeasonalInvasion:
    """A rare infection on the disease-free periodic solution, or in the state `at`."""

    def __init__(
        self,
        system: System,
        period: float,
        at: State | None,
        population: State | None,
    ) -> None:
        self.model = model = AveragedModel(system, period)
        self.network = network = model.network
        self._shared: dict[bytes, list[SharedClock]] = {}
        self.instants, self.orbit = instants_of(model), None
        if at is not None:
            self.linear = held(network, at)
        else:
            self.hosts = hosts = Hosts(model, population)
            self.orbit = disease_free_orbit(hosts, self.instants)
            if hosts.steady and not self.orbit:
                self.linear = hosts.steady.linear
            else:
                self.linear = self._mean_linearisation()
        self.mean = Invasion(self.linear)
        for flux in system.pulses if at is not None else ():
            if self.linear.sizes[flux.source] and not self.mean.infected[flux.source]:
                warn_of_input(
                    f"at= holds {system.describe(flux.source)} as it is, so "
                    f"{system.names[flux.flow]} has no effect. For the people of a closed model, "
                    "give population= instead."
                )
                break

    def r0(self) -> float:
        """The number by which every generation must be divided for the growth rate to be 0."""
        if not (self.model.seasons and self.mean.infected.any()):
            return self.mean.r0()
        try:
            guess = self.mean.r0() or 1.0
        except InfiniteR0:
            # Pulses or seasons may end a generation that the mean flows renew for ever. They do
            # not end a stay that has no way out, and that alone is refused here.
            Invasion(self.linear.scaled(np.array(_FAINT))).r0()
            guess = 1.0
        return self._settled(_Renewal.r0, guess, 0.0, "the seasonal R0")

    def growth_rate(self) -> float:
        """The logarithm of the leading Floquet multiplier, over the period."""
        if not self.model.seasons:
            return self.mean.growth_rate()
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            guess = self.mean.growth_rate()
        unit = 1 / min(self._stay, self.model.period)
        return self._settled(_Renewal.growth_rate, guess, unit / 100, "the growth rate")

    @cached_property
    def followed(self) -> np.ndarray:
        """(state,): the infected states, or if no case causes another, those that cases enter."""
        births = np.isin(np.arange(self.network.size), self.network.roles.births)
        return self.mean.infected if self.mean.infected.any() else births

    def _mean_linearisation(self) -> Linearisation:
        assert self.orbit is not None
        grid = self._grid(FIRST_PANELS, [], 0) or self.orbit.grid
        linears, weights = self.linearised(grid), grid.weights / grid.weights.sum()

        def mean(values: Iterable[Array]) -> Array:
            return np.tensordot(weights, list(values), 1)

        fields = ("environment", "arriving", "exposure", "sizes")
        means: dict[str, Any] = {name: mean(map(attrgetter(name), linears)) for name in fields}
        slopes = Slopes(*map(mean, zip(*(linear.slopes for linear in linears), strict=True)))
        return linears[0]._replace(slopes=slopes, **means)

    @cached_property
    def _host_edges(self) -> Array:
        if self.orbit is None:
            return np.empty(0)
        return np.append(self.orbit.grid.edges, kinks_along(self.hosts, self.orbit))

    def _grid(self, panels: float, states: list[int], level: int) -> TimeGrid | None:
        """A grid that suits the hosts, and the fixed stays in these `states`."""
        jumps = np.append(self.model.edges, self.instants.times)
        edges = np.append(self._host_edges, propagated_breakpoints(self.model, jumps, states))
        return refined_grid(edges, panels, self.instants, level)

    @cached_property
    def _stay(self) -> float:
        """The longest mean stay of the infected, which is about the length of a generation."""
        network, infected = self.network, self.followed & ~self.network.system.algebraic
        counted = infected[network.owner[network.lifetime_places[0]]]
        stays = network.mean_stays(network.lifetimes(self.linear.environment) * counted)[infected]
        return float(stays[stays < ENDLESS].max(initial=0.0)) or self.model.period

    def _settled(
        self, measure: Callable[[_Renewal, float], float], guess: float, unit: float, what: str
    ) -> float:
        """`measure` on ever finer grids, until two agree relative to itself or to `unit`."""
        states = np.flatnonzero(self.followed).tolist()
        panels = max(FIRST_PANELS, self.model.period / self._stay / STAYS_PER_PANEL)
        value, change = math.nan, math.inf
        for level in itertools.count():
            if not (grid := self._grid(panels, states, level)):
                break
            try:
                with np.errstate(all="ignore"):
                    finer = measure(_Renewal(self, grid), guess)
            except Unresolved:
                finer = math.nan
            change = 0.0 if finer == value else abs(finer - value) / max(abs(finer), unit, TINY)
            value, guess = finer, finer if finer and math.isfinite(finer) else guess
            if change <= (_SETTLED if grid.size < _MANY_NODES else 10 * _SETTLED):
                break
            hopeless = level >= _HOPELESS_LEVEL and not change <= _HOPELESS_CHANGE
            if hopeless and any(self._shared.values()):
                raise ValueError(
                    f"{what} could not be resolved: the cases keep their age, and rise and fall "
                    "by too many decades in a period. Simulate the model instead."
                )
        judge(change, what)
        if value == math.inf:
            names = self.network.system.compartments_of(np.flatnonzero(self.followed))
            raise InfiniteR0(
                f"R0 is infinite: with the seasons, a generation never ends in {names}. Give it a "
                "way out, or mark the flow that renews it with new_generation=True."
            )
        return value

    def shared(self, kernels: np.ndarray) -> list[SharedClock]:
        """The shared clocks that have some of these `kernels`."""
        if (key := kernels.tobytes()) not in self._shared:
            self._shared[key] = [
                SharedClock(clock, self.mean.transfer(clock, self.followed, types), types, kernels)
                for clock in self.network.shared
                if np.isin(kernels, clock.kernels).any()
                and (types := self.mean.types_on(clock, self.followed)).size
            ]
        return self._shared[key]

    def linearised(self, grid: TimeGrid) -> list[Linearisation]:
        """The linearisation at each node, before the seasons scale its environment."""
        if self.orbit is None:
            return [self.linear] * grid.size
        hosts, integrals = self.hosts, grid.carried_from(*self.orbit).clip(0)
        profile = hosts.steady.profile if hosts.steady else lambda state: Profile()
        return [
            about(self.network, *parts, profile)
            for parts in zip(
                hosts.environment(integrals),
                integrals,
                hosts.infectiousness(integrals),
                strict=True,
            )
        ]


class _Renewal:
    """The renewal equation of the infected states, on one grid.

    Attributes
    ----------
    new, onward : (followed type, kernel, node)
        As in `Invasion`, for the kernels in `used`.
    """

    def __init__(self, invasion: SeasonalInvasion, grid: TimeGrid) -> None:
        model, network, mean = invasion.model, invasion.network, invasion.mean
        self.grid, self.period, self.unit = grid, model.period, 1 / invasion._stay
        links, scales = network.links, grid.scales(model)
        acting, linears = acting_links(model, grid), invasion.linearised(grid)
        self.types = np.flatnonzero(invasion.followed[mean.states])
        kernels = np.flatnonzero(invasion.followed[network.owner])
        gains = np.empty((2, len(self.types), len(kernels), grid.size))
        sensitivity, among_cases = {}, np.ix_(self.types, kernels)
        for node, (linear, scale) in enumerate(zip(linears, scales, strict=True)):
            if id(linear) not in sensitivity:
                sensitivity = {id(linear): linear.sensitivity()}
            strengths = with_one(scale)[links.component] * acting[node]
            both = mean.arrivals(linear.scaled(strengths), sensitivity[id(linear)])
            gains[..., node] = [part[among_cases] for part in both]
        used = gains.any(axis=(0, 1, 3))
        self.used, (self.new, self.onward) = kernels[used], gains[:, :, used]
        self.renews = self._renews(invasion)
        self.environment = np.array([linear.environment for linear in linears]) * scales
        states = np.flatnonzero(invasion.followed)
        self._refuse_seasonal_clocks(invasion)
        alone = [state for state in states.tolist() if not network.on_shared[state]]
        self.stays, self.shared = Stays(model, grid, alone, self.used), invasion.shared
        # Those who infect nobody still leave at their own pace.
        self.idle_sizes = network.first[np.setdiff1d(states, network.owner[self.used])]
        self.idle = Stays(model, grid, alone, self.idle_sizes)

    def _refuse_seasonal_clocks(self, invasion: SeasonalInvasion) -> None:
        """On a shared clock, the hazards of the infected must be the same all year."""
        flowing, mean = self.environment[self.grid.flowing], invasion.linear.environment
        for states, _, components, survival in invasion.network.shared:
            followed = invasion.followed[states]
            exits = (own for own in survival.exits if followed[own.source] and own.component >= 0)
            felt = [components[own.component] for own in exits]
            if not np.allclose(flowing[:, felt], mean[felt], _STEADY, 0.0):
                raise refusal_of_clock(invasion.model, states[followed][0])

    def _renews(self, invasion: SeasonalInvasion) -> bool:
        """Whether a flow that starts a generation lies on a cycle of flows that ever act."""
        network, links = invasion.network, invasion.network.links
        new, onward = np.zeros((2, network.size, network.size), dtype=bool)
        entered, owner = invasion.mean.states[self.types], network.owner[self.used]
        for pattern, gains in ((new, self.new), (onward, self.onward)):
            kind, kernel = np.nonzero(gains.any(axis=2))
            pattern[entered[kind], owner[kernel]] = True
        onward[links.target[links.inner], links.source[links.inner]] = True
        return bool((new & closure(new | onward).T).any())

    def _monodromy(self, z: float) -> Monodromy:
        responses = self.stays.at(self.environment, z)
        for clock in self.shared(self.used):
            responses += clock.at(self.grid, z)
        placed = [
            Response(int(self.types.searchsorted(entry)), self.used.searchsorted(kernels), matrices)
            for entry, kernels, matrices in responses
        ]
        return Monodromy(self.grid, placed)

    def _wiped_out(self, log_radius: float) -> bool:
        """Whether pulses that take everyone end each chain of infection."""
        cohorts = self.stays.cohorts(self.environment)
        return log_radius == -EXTREME and any(own.emptied for own in cohorts)

    def r0(self, guess: float) -> float:
        monodromy = self._monodromy(0.0)

        @cache
        def log_radius(log_r0: float) -> float:
            return monodromy.log_radius(self.new * math.exp(-log_r0) + self.onward)

        if log_radius(start := math.log(guess)) > 0:
            if log_radius(math.inf) > -_NO_LOSS * min(self.period * self.unit, 1.0):
                return math.inf
        elif not self.renews or self._wiped_out(log_radius(start)):
            return 0.0
        return math.exp(_root(log_radius, start, 1.0, max(self.period * self.unit, 1.0), -math.inf))

    def growth_rate(self, guess: float) -> float:
        cohorts: list[Cohorts | AlgebraicState | SharedClock] = []
        cohorts += self.shared(np.append(self.used, self.idle_sizes))
        cohorts += self.stays.cohorts(self.environment) + self.idle.cohorts(self.environment)
        pole, floor = max(c.pole for c in cohorts), max(c.floor for c in cohorts)

        @cache
        def log_radius(z: float) -> float:
            return self._monodromy(z).log_radius(self.new + self.onward)

        if self._wiped_out(log_radius(start := guess if guess > floor else floor + self.unit)):
            return max((c.floor for c in cohorts if not c.emptied), default=-math.inf)
        rate = _root(log_radius, start, self.unit, max(self.period, 1 / self.unit), floor)
        if rate > floor or floor == pole:
            return rate
        warn_of_accuracy(NO_GROWTH_ROOT)
        return min(floor, 0.0)


def _root(
    log_radius: Callable[[float], float], start: float, unit: float, slope: float, floor: float
) -> float:
    """The zero of a function that falls at about this `slope`, or `floor` if none is above it."""
    # Step out from the start, a little further than the slope says, until the sign changes.
    near = far = start
    step = min(100 * _ROOT * unit + 1.5 * abs(log_radius(start)) / slope, unit / 2)
    while (log_radius(far) > 0) == (log_radius(near) > 0):
        if floor > -math.inf and far - floor <= _AT_FLOOR * max(abs(floor), unit):
            return floor
        if abs(far - start) > 100 * max(unit, abs(start)):
            raise Unresolved
        near = far
        far = far + step if log_radius(far) > 0 else max(far - step, (7 * floor + far) / 8)
        step *= 4

    def rounded(x: float) -> float:  # an exact 0 spares Brent's method its last, costly trials
        return log_radius(x) * (abs(log_radius(x)) > _ROOT * slope * unit)

    root = optimize.brentq(rounded, near, far, xtol=_ROOT / 10 * unit, maxiter=30, disp=False)
    if abs(log_radius(root)) > _NO_ROOT * slope * unit:
        raise Unresolved
    return float(root)

"""R0, the next-generation matrix and the growth rate.

While infection is rare, the inflows to the infected states obey a linear renewal equation with
kernels F(a), for the flows that start a generation, and P(a), for all others. With a hat for the
Laplace transform, the next-generation matrix is F̂(0) (1 − P̂(0))⁻¹, and the growth rate is the real
z at which F̂(z) + P̂(z) has spectral radius 1.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from agemodels._analysis.balance import unbounded
from agemodels._analysis.network import Network, loops, spectral_radius, visits
from agemodels._analysis.slopes import slope_at_zero
from agemodels._analysis.stay import ENDLESS
from agemodels._analysis.steady import settle_without_disease
from agemodels._language.errors import AccuracyWarning
from agemodels._language.forms import Array
from agemodels._system.curves import WEIGHTS, fit, with_edges
from agemodels._system.functions import UserFunction
from agemodels._system.rates import Rate
from agemodels._system.state import Profile, as_state


class InfiniteR0(ValueError):
    """One case causes others without end."""


class Invasion:
    """The linear model of a rare infection.

    `new` and `onward` (state, channel) give the arrivals in each state, per unit of each channel,
    that do and that do not start a generation.
    """

    def __init__(self, network: Network) -> None:
        if not network.generations:
            raise ValueError(
                "nothing in this model starts a generation. Add an Infection or a Production, or "
                "mark a flow with new_generation=True."
            )
        self.network = network
        self.onward, self.new = arrivals = np.zeros((2, network.size, network.first[-1]))
        for target, _, channel, force, gain, new in network.link_rows:
            if force < 0:
                arrivals[int(new), target, channel] += gain

    def infect(self, caused: Array) -> None:
        """Add the infections. `caused` (infection, reading) is the incidence per unit read."""
        shares = np.zeros((self.network.size, len(caused)))
        for k, flux in enumerate(self.network.infections):
            for target, share in flux.targets:
                shares[target, k] = share
        np.add.at(self.new.T, self.network.read_channel, (shares @ caused).T)

    @classmethod
    def of(cls, network: Network, at: Any) -> Invasion:
        """Into the population `at`, or into the disease-free one."""
        invasion = cls(network)
        slopes, sizes = invasion._disease_free() if at is None else _population(network, at)
        for k, flux in enumerate(network.infections):
            if flux.incidence and slopes[k]:
                slopes[k] = incidence_slope(flux.incidence, slopes[k])
        caused = slopes[:, None] * pressure_slopes(network, sizes)
        for k in network.saturated:
            saturation = network.system.readings[k].saturation
            assert saturation is not None
            caused[:, k] *= slope_at_zero(saturation, saturation.label)
        invasion.infect(caused)
        return invasion

    def _disease_free(self) -> tuple[Array, Array]:
        """The S of each infection, and the size of each state."""
        network, channels = self.network, self.network.undisturbed
        if not any(flux.targets for flux in network.infections):
            return np.zeros(len(network.infections)), np.zeros(network.size)
        # The usual case is one linear solve: everyone leaves in the end, and nobody is infected.
        entered = visits(self.by_state(self.new + self.onward, channels))
        usual = entered is not None and channels.max() < ENDLESS and network.inflow.any()
        entries = network.inflow if entered is None else entered @ network.inflow
        sick = entries[[*network.infected, *network.read_state]].any()
        if sick or not usual or any(flux.incidence for flux in network.infections):
            _, _, entries, channels = settle_without_disease(network, None)
            felt = network.crowds.any(axis=0) | np.isin(np.arange(network.size), network.victim)
            if (growing := felt & (entries * channels[network.first[:-1]] > ENDLESS)).any():
                raise unbounded(network, np.flatnonzero(growing))
        return network.susceptibles(entries, channels), entries * channels[network.first[:-1]]

    def by_state(self, arrivals: Array, channels: Array) -> Array:
        """(target, source): arrivals per entrant."""
        return np.add.reduceat(arrivals * channels, self.network.first[:-1], axis=1)

    def offspring(self, channels: Array) -> Array:
        """(state, state): all that an entrant to an infected state adds to the next generation."""
        network = self.network
        infected = np.zeros(network.size)
        infected[network.infected] = 1.0
        new = self.by_state(self.new, channels) * infected
        onward = self.by_state(self.onward, channels) * infected * infected[:, None]
        if (both := new + onward).max() > ENDLESS:
            raise InfiniteR0(
                f"R0 is infinite: a stay in {network.names(np.nonzero(both > ENDLESS)[1])} causes "
                "new cases without end. Give it a way out, or an infectivity that fades with age."
            )
        if (entered := visits(onward)) is None:
            raise InfiniteR0(
                f"R0 is infinite: a generation never ends in {network.names(network.infected)}. "
                "Give it a way out, or mark the flow that renews it with new_generation=True."
            )
        return new @ entered

    def next_generation(self) -> Array:
        """The matrix between the states in which a generation starts."""
        births, offspring = self.network.births, self.offspring(self.network.undisturbed)
        return np.maximum(offspring.take(births, 0).take(births, 1), 0.0)

    def growth_rate(self) -> float:
        """The largest rate at which any loop of infected states grows."""
        network = self.network
        infected = np.array(network.infected or network.births, dtype=int)
        arrivals = (self.new + self.onward) * (network.undisturbed > 0)
        pattern = self.by_state(arrivals, np.ones(1))[infected[:, None], infected] > 0
        rate, certain = max(self._loop_rate(arrivals, infected[loop]) for loop in loops(pattern))
        if not certain:
            warnings.warn(
                "the characteristic equation has no root where its integrals converge, so the "
                "longest stays set the decline. The growth rate returned is an upper bound.",
                AccuracyWarning,
                stacklevel=3,
            )
        return rate

    def _loop_rate(self, arrivals: Array, states: np.ndarray) -> tuple[float, bool]:
        """The growth rate of one loop, and whether it is more than a bound."""
        network = self.network
        parts = []
        for state in states:
            columns = arrivals[states, network.first[state] : network.first[state + 1]]
            used = np.flatnonzero(columns.any(axis=0))
            tables = network.stay(state).tables()
            if not used.size:  # no loop: whoever is here just leaves
                if tables.decay is not None:
                    return -tables.decay, True
                return (
                    (min(tables.abscissa(False), 0.0), False) if tables.cut else (-math.inf, True)
                )
            parts.append((columns[:, used], tables.only(used)))

        def surplus(z: float) -> float:
            columns = []
            for gains, tables in parts:
                entry = tables.transform(np.array([z]))[0][0]
                tail = entry[-1] / (z + (tables.decay or 0.0)) if tables.beyond.any() else 0.0
                columns.append(gains @ (entry[:-1] + tail * tables.beyond))
            return math.log(max(spectral_radius(np.array(columns)), 1e-300))

        pole = max((-(t.decay or 0.0) for _, t in parts if t.beyond.any()), default=-math.inf)
        floor = max(pole, *(tables.abscissa(False) for _, tables in parts))
        if floor == -math.inf:  # only fixed delays
            floor = -600 / max(tables.edges[-1] for _, tables in parts)
        root = _falling_root(surplus, floor, network.rates[1])
        return (min(floor, 0.0), floor == pole) if root is None else (root, True)


def _falling_root(function: Callable[[float], float], floor: float, scale: float) -> float | None:
    """The zero of a decreasing function on the right of `floor`, if there is one."""
    low = high = max(floor, 0.0) + scale
    while function(high) > 0:
        low, high = high, 4 * high
    while function(low) <= 0:
        if low - floor <= 1e-14 * max(abs(floor), 1e-6 * scale):
            return None
        low, high = max(floor + (low - floor) / 4, low - 2 * max(abs(low), scale)), low
    return float(optimize.brentq(function, low, high, xtol=1e-18 * scale, rtol=1e-15, maxiter=300))


def incidence_slope(incidence: UserFunction, people: float) -> float:
    """∂f/∂J at J = 0."""
    outside = incidence(np.array([people]), np.zeros(1))[0]
    return slope_at_zero(
        lambda J: incidence.raw(np.full(J.shape, people), J) - outside, incidence.label
    )


def pressure_slopes(network: Network, sizes: Array) -> Array:
    """(infection, reading): the pressure per unit of each reading."""
    slopes = np.zeros((len(network.infections), len(network.read_state)))
    np.add.at(slopes.T, network.terms.reading, (network.terms.weights * network.per_head(sizes)).T)
    return slopes


def _population(network: Network, at: Any) -> tuple[Array, Array]:
    """The S of each infection, and the size of each state."""
    state = as_state(network.system, at, "at")
    susceptibles = [
        _weighted(state._profile(flux.source), flux.rate)
        if flux.rate.constant is None
        else flux.rate.constant * state._sizes[flux.source]
        for flux in network.infections
    ]
    return np.array(susceptibles, dtype=float), state._sizes


def _weighted(profile: Profile, weight: Rate) -> float:
    """∫ weight(a) u(a) da."""
    ages, people = profile.cohorts.T
    total = float(weight(ages) @ people)
    if len(profile.edges) > 1:

        def sample(points: Array) -> tuple[Array, float]:
            values = weight(points) * profile.density(points.ravel()).reshape(points.shape)
            return values[None], 1e-14 * float(values.max())

        fitted = fit(sample, with_edges(profile.edges, weight.breaks))
        total += float(fitted.values[0] @ WEIGHTS @ np.diff(fitted.edges)) / 2
    return total

"""A Volterra functional, weighted by reproductive values.

    L = Σ_c ∫ v_c(a) u*_c(a) G(u_c / u*_c) da,      G(x) = x − 1 − ln x,

with v·u in place of the integrand where u* = 0. An infected person is worth the cases still to
come, each counted by the left Perron vector of the next-generation matrix at the equilibrium. A
susceptible is worth the case that they would become, which cancels the incidence from dL/dt.
Anyone else is worth what they will be on becoming susceptible. docs/analysis.md says when L falls.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from agemodels._analysis.generations import Invasion
from agemodels._analysis.linearised import Linearisation
from agemodels._analysis.slopes import incidence_slope, slope_at_zero
from agemodels._analysis.steady import Steady
from agemodels._language.forms import Array
from agemodels._numerics.matrices import spectral_radius
from agemodels._numerics.polynomials import (
    TO_COEFFICIENTS,
    WEIGHTS,
    Curve,
    gauss_points,
    locate,
    with_edges,
)
from agemodels._numerics.tolerances import ENDLESS
from agemodels._system.functions import UserFunction
from agemodels._system.state import Profile

Distance = Callable[[Array, Array], Array]
"""u* G(u/u*), from u and u*."""

_MOST_STEPS = 48
_QUADRATURE = legendre.leggauss(32)


class Course(NamedTuple):
    """What the functional needs of a run.

    `sizes` is (time, state), and `steps` are the times at which the solver's steps end. `density`
    and `cohorts` give the ages in a state at the time with some index; `initial` those at 0.
    """

    times: Array
    sizes: Array
    steps: Array
    density: Callable[[int, int, Array], Array]
    cohorts: Callable[[int, int], Array]
    initial: Callable[[int], Profile]


def along(steady: Steady, course: Course) -> Array:
    """The functional at each time of a run."""
    _require_applicable(steady)
    network, values, total = steady.network, _Values(steady), np.zeros(len(course.times))
    for state in np.flatnonzero(values.at_entry > 0).tolist():
        distance, size = values.distances.get(state, _volterra), steady.sizes[state]
        resting = steady.cells[network.first[state]] > ENDLESS
        if resting or network.stay(state).kernels is None:  # age makes no difference
            total += values.at_entry[state] * distance(course.sizes[:, state], np.array(size))
        else:
            total += _over_ages(steady, course, state, values.by_age(state), distance)
    return total


def _require_applicable(steady: Steady) -> None:
    network, reasons = steady.network, []
    for flux in network.fluxes:
        name = network.system.names[flux.flow]
        if flux.feedback or flux.keep_age:
            reasons.append(f"{name} {'has a feedback' if flux.feedback else 'keeps the age'}")
        elif flux.is_infection and getattr(network.flows[flux.flow], "to", "") is None:
            reasons.append(f"{name} takes people out of the model")
    if steady.balance.anchors.any() and not any(f.is_inflow for f in network.fluxes):
        reasons.append("the population renews itself")
    if reasons:
        raise ValueError(
            f"the Lyapunov functional does not apply to this model: {reasons[0]}. For local "
            "stability, use .stable and .eigenvalues()."
        )


class _Values:
    """The reproductive values at an equilibrium: `at_entry` to each state, and `by_age`."""

    def __init__(self, steady: Steady) -> None:
        network, environment = steady.network, steady.network.environment
        self.steady, self.network, roles = steady, network, network.roles
        self.people = environment.susceptibles(steady.amounts)
        self.pressures = environment.pressures(steady.amounts, steady.readings)
        plain = steady.amounts[environment.read_channel]
        self.secants = np.divide(steady.readings, plain, out=np.ones(len(plain)), where=plain > 0)
        for k in environment.saturated:
            if plain[k] == 0 and (saturation := network.system.infectivities[k].saturation):
                self.secants[k] = slope_at_zero(saturation, saturation.label)
        linear = self._by_secants()
        self.caused = self.people[:, None] * linear.by_reading
        self.distances: dict[int, Distance] = {}
        invasion = Invasion(linear, linear.sensed(self.secants[environment.saturated]))
        offspring = invasion.offspring()
        radius = spectral_radius(offspring[np.ix_(roles.births, roles.births)]) or 1.0
        # One step of inverse iteration keeps a weight on every strain or group, mixing or not.
        shifted = radius * (1 + 1e-12) * np.eye(network.size) - offspring
        perron = np.linalg.solve(shifted.T, np.isin(np.arange(network.size), roles.infected))
        self.case = perron / max(perron[roles.births].max(), 1e-300) / radius
        self.at_entry = self.case @ offspring
        self.worth = self.case @ invasion.new + self.at_entry @ invasion.onward  # of each channel
        self.susceptible: set[int] = set()
        self._value_the_healthy(invasion)

    def _by_secants(self) -> Linearisation:
        """The steady flows, each put down to those who cause it, in proportion."""
        steady, network, links = self.steady, self.network, self.network.links
        per_pressure = np.ones(network.dials)
        for k, incidence in network.environment.bent:
            if self.pressures[k] > 0:
                per_pressure[k] = steady.dials[k] / self.pressures[k]
            elif self.people[k] > 0:
                per_pressure[k] = incidence_slope(incidence, self.people[k]) / self.people[k]
        return Linearisation(
            network,
            steady.dials,
            0 * steady.dials,
            links.gain * steady.amounts[links.channel],
            np.zeros((network.dials, network.channels)),
            per_pressure[:, None] * network.environment.pressure_slopes(steady.amounts),
            steady.sizes,
            steady.profile,
        )

    def _value_the_healthy(self, invasion: Invasion) -> None:
        network, values = self.network, self.at_entry
        for k, flux in enumerate(network.infections):
            value = sum(share * values[target] for target, share in flux.targets)
            if flux.source not in network.roles.infected and value > values[flux.source]:
                values[flux.source] = value
                self.susceptible.add(flux.source)
                if flux.incidence and self.people[k] > 0:
                    bent = _adapted(flux.incidence, self.people[k], self.pressures[k])
                    self.distances[flux.source] = bent
        sources = sorted(self.susceptible)
        others = np.setdiff1d(np.arange(network.size), [*network.roles.infected, *sources]).astype(
            int
        )
        if not sources or not others.size:
            return
        onward = invasion.by_state(invasion.onward * self.steady.cells)
        among = np.eye(len(others)) - onward[np.ix_(others, others)]
        returns = values[sources, None] * onward[sources][:, others] @ np.linalg.pinv(among)
        values[others] = np.where(returns > 1e-14, returns, 0.0).sum(axis=0)
        theirs = np.repeat(np.isin(np.arange(network.size), others), np.diff(network.first))
        self.worth[theirs] = (values @ invasion.onward)[theirs]
        for state, k in zip(others, returns.argmax(axis=0), strict=True):
            self.distances[state] = self.distances.get(sources[k], _volterra)

    def by_age(self, state: int) -> Callable[[Array], Array]:
        """v(a) = ∫ₐ^∞ (the worth of all that a stay yields at age s) ds / π(a)."""
        network = self.network
        if state in self.susceptible:
            return lambda ages: np.full(ages.shape, self.at_entry[state])
        tables = network.stay(state).tables(self.steady.dials[network.felt(state)])
        worth = self.worth[network.first[state] : network.first[state + 1]]
        yields = np.tensordot(worth, tables.values, 1) + self._saturation_by_age(state)
        width, kept = np.diff(tables.edges), np.exp(np.diff(tables.log_survival))
        last = worth @ tables.atoms + worth @ tables.beyond / (tables.decay or math.inf)
        at_edges = np.append(yields @ WEIGHTS * width / 2, last)
        for piece in reversed(range(len(width))):
            at_edges[piece] += kept[piece] * at_edges[piece + 1]
        series = -legendre.legint(yields @ TO_COEFFICIENTS, lbnd=1, axis=1) * width[:, None] / 2
        to_come = Curve(tables.edges, series)
        survival = Curve(tables.edges, tables.values[0] @ TO_COEFFICIENTS)

        def value(ages: Array) -> Array:
            later = (kept * at_edges[1:])[locate(tables.edges, ages)[0]]
            within = np.maximum(to_come(ages) + later, 0.0) / np.maximum(survival(ages), 1e-14)
            return np.where(ages < tables.edges[-1], within, last if tables.decay else 0.0)

        return value

    def _saturation_by_age(self, state: int) -> Array | float:
        """What the yield gains when g(u*)/u* at each age replaces its mean over the stay."""
        network, entry = self.network, self.steady.entries[state]
        tables = network.stay(state).tables(self.steady.dials[network.felt(state)])
        cases = [sum(share * self.case[t] for t, share in f.targets) for f in network.infections]
        gain: Array | float = 0.0
        for k in network.environment.saturated:
            saturation = network.system.infectivities[k].saturation
            if network.environment.read_state[k] == state and entry > 0 and saturation:
                share = np.maximum(tables.values[0] * np.exp(tables.log_survival[:-1, None]), 1e-12)
                secant = saturation(entry * share) / (entry * share) - self.secants[k]
                kernel = tables.values[network.environment.read_channel[k] - network.first[state]]
                gain = gain + np.dot(cases, self.caused[:, k]) * secant * kernel
        return gain


def _volterra(present: Array, steady: Array) -> Array:
    with np.errstate(all="ignore"):
        change = (present - steady) / steady
        close = steady * (change - np.log1p(change))  # keeps its digits near the equilibrium
        far = present - steady + special.xlogy(steady, steady) - special.xlogy(steady, present)
    return np.where(np.abs(change) < 0.5, close, far)


def _adapted(incidence: UserFunction, people: float, pressure: float) -> Distance:
    """G(x) = ∫₁ˣ (1 − f(S*, J*) / f(s S*, J*)) ds, which is the usual one if f is linear in S."""
    if pressure == 0:  # take the limit, at a pressure as small as the formula can bear
        trials: Array = np.logspace(-60, 9, 70, dtype=float)
        ratios = incidence.raw(np.full(len(trials), people), trials) / trials
        pressure = trials[np.nanargmin(np.abs(ratios - incidence_slope(incidence, people)))]
    level = incidence(np.array([people]), np.array([pressure]))[0]
    nodes, weights = _QUADRATURE

    def distance(present: Array, steady: Array) -> Array:
        if level == 0:
            return _volterra(present, steady)
        steady = np.maximum(steady, 1e-9 * present)
        with np.errstate(all="ignore"):
            span = np.log(np.maximum(np.nan_to_num(present / steady, nan=1.0), 1e-100))
            s = np.exp(span[..., None] * (nodes + 1) / 2)
            slopes = 1 - level / incidence(s * people, np.full(s.shape, pressure))
        shape = (slopes * s) @ weights * span / 2
        return np.where((present == 0) & (shape > 30), math.inf, steady * shape)

    return distance


def _over_ages(
    steady: Steady, course: Course, state: int, value: Callable[[Array], Array], distance: Distance
) -> Array:
    network, target, initial = steady.network, steady.profile(state), course.initial(state)
    stay, totals = network.stay(state), np.zeros(len(course.times))
    fixed = stay.profile(steady.dials[network.felt(state)], 1.0).edges
    for k, time in enumerate(course.times):
        # The inflow is smooth within a step, and roughest at the start of the run.
        steps = course.steps[(course.steps < time) & (course.steps >= time - fixed[-1])]
        steps = np.append(steps[:_MOST_STEPS], steps[:: 1 + len(steps) // _MOST_STEPS])
        older = time + np.concatenate([[0.0], initial.edges, initial.breaks])
        oldest = stay.end if stay.atoms.any() else max(fixed[-1], older.max())
        cuts = np.concatenate([fixed, time - steps, older, time + target.breaks])
        ages, weights = (a.ravel() for a in gauss_points(with_edges(np.array([0.0, oldest]), cuts)))
        weights = weights * value(ages)
        ages, weights = ages[weights > 0], weights[weights > 0]
        present, expected = np.maximum(course.density(state, k, ages), 0.0), target.density(ages)
        # An empty range of ages is infinitely far from the equilibrium, unless that is empty too.
        counted = (present > 0) | (weights * expected > 1e-14 * (weights @ expected))
        totals[k] = weights[counted] @ distance(present[counted], expected[counted])
        age, people = course.cohorts(state, k).T
        totals[k] += value(age) @ distance(people, np.zeros(len(age)))
    return totals

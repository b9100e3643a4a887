"""A Volterra functional, weighted by reproductive values.

    L = Σ_c ∫ v_c(a) u*_c(a) G(u_c / u*_c) da,      G(x) = x − 1 − ln x,

with v·u in place of the integrand where u* = 0. An infected person is worth the cases still to
come, each counted by the left Perron vector of the next-generation matrix at the equilibrium. A
susceptible is worth the case that they would become, which cancels the incidence from dL/dt.
Anyone else is worth what they will be on becoming susceptible. docs/analysis.md says when L falls.
See Magal, McCluskey and Webb, Appl. Anal. 89, 2010, and Guo, Li and Shuai, Proc. AMS 136, 2008.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from agemodels._analysis.derivatives import incidence_slope, slope_at_zero
from agemodels._analysis.equilibria.steady import SteadyState
from agemodels._analysis.generations import Invasion
from agemodels._analysis.linearisation import Linearisation
from agemodels._analysis.survival.single import single_stay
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
from agemodels._numerics.tolerances import ENDLESS, TINY
from agemodels._system.functions import UserFunction
from agemodels._system.state import Profile

Distance = Callable[[Array, Array], Array]
"""u* G(u/u*), from u and u*."""

_MOST_STEPS = 48  # of the solver's steps that become edges: the first, and as many spread evenly
_SHIFT = 1 + 1e-12  # puts the shift of an inverse iteration just beside the Perron root
_NEGLIGIBLE = 1e-14  # a share of a value that round-off alone can make
_QUADRATURE = legendre.leggauss(32)
_LARGEST_RATIO = 1e9  # u/u*. Beyond it, u* G(u/u*) has reached its limit for u* = 0


class Trajectory(NamedTuple):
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


def along(steady: SteadyState, trajectory: Trajectory) -> Array:
    """The functional at each time of a run."""
    _require_applicable(steady)
    network = steady.network
    values = _ReproductiveValues(steady)
    total = np.zeros(len(trajectory.times))
    for state in np.flatnonzero(values.at_entry > 0).tolist():
        distance, size = values.distances.get(state, _volterra), steady.sizes[state]
        resting = steady.lifetimes[network.first[state]] > ENDLESS
        ageless = not (network.system.stays[state].aged and network.clock(state).survival.end)
        if resting or ageless:
            total += values.at_entry[state] * distance(trajectory.sizes[:, state], np.array(size))
        else:
            total += _over_ages(steady, trajectory, state, values.by_age(state), distance)
    return total


def _require_applicable(steady: SteadyState) -> None:
    network, reasons = steady.network, []
    for flux in (f for f in network.system.fluxes if f.may_act):
        name = network.system.names[flux.flow]
        if flux.feedback or flux.keep_age:
            reasons.append(f"{name} {'has a feedback' if flux.feedback else 'keeps the age'}")
        elif flux.is_reading:
            reasons.append(f"it has {name}")
        elif flux.is_infection and getattr(network.system.flows[flux.flow], "to", "") is None:
            reasons.append(f"{name} takes people out of the model")
    if steady.balance.unknown_births.any() and not network.has_inflow:
        reasons.append("the population renews itself")
    if reasons:
        raise ValueError(
            f"the Lyapunov functional does not apply to this model: {reasons[0]}. For local "
            "stability, use .stable and .eigenvalues()."
        )


class _ReproductiveValues:
    """The reproductive values at an equilibrium: `at_entry` to each state, and `by_age`."""

    def __init__(self, steady: SteadyState) -> None:
        network, coupling = steady.network, steady.network.coupling
        self.steady, self.network, roles = steady, network, network.roles
        self.people = coupling.susceptibles(steady.integrals)
        self.pressures = coupling.pressures(steady.integrals, steady.infectiousness)
        plain = steady.integrals[coupling.infecting_kernel]
        self.secants = {
            k: steady.infectiousness[k] / plain[k] if plain[k] else slope_at_zero(g, g.label)
            for k, g in coupling.saturated.items()
        }
        linear = self._by_secants()
        self.caused = self.people[:, None] * linear.slopes.by_infectiousness
        self.distances: dict[int, Distance] = {}
        invasion = Invasion(linear)
        offspring = invasion.offspring()
        radius = spectral_radius(offspring[np.ix_(roles.births, roles.births)]) or 1.0
        # One step of inverse iteration keeps a weight on every strain or group, mixing or not.
        shifted = radius * _SHIFT * np.eye(network.size) - offspring
        perron = np.linalg.solve(shifted.T, np.isin(np.arange(network.size), roles.infected))
        self.case = perron / max(perron[roles.births].max(), TINY) / radius
        self.at_entry = self.case @ offspring
        self.worth = self.case @ invasion.new + self.at_entry @ invasion.onward  # of each kernel
        self.susceptible: set[int] = set()
        self._value_the_healthy(invasion)

    def _by_secants(self) -> Linearisation:
        """The steady flows, each put down to those who cause it, in proportion."""
        steady, network, links = self.steady, self.network, self.network.links
        none, no_feedback = 0 * steady.infectiousness, np.zeros((0, network.size))
        slopes = network.coupling.slopes(
            steady.integrals, none, np.empty(0), no_feedback, steady.infectiousness
        )
        slopes = slopes._replace(by_integral=0 * slopes.by_integral)
        exposure = links.gain * steady.integrals[links.kernel]
        parts = exposure, slopes, steady.sizes, steady.profile, self.secants
        return Linearisation(network, steady.environment, 0 * steady.environment, *parts)

    def _value_the_healthy(self, invasion: Invasion) -> None:
        network, values = self.network, self.at_entry
        for k, flux in enumerate(network.system.infections):
            value = sum(share * values[target] for target, share in flux.targets)
            if flux.source not in network.roles.infected and value > values[flux.source]:
                values[flux.source] = value
                self.susceptible.add(flux.source)
                if flux.incidence and self.people[k] > 0:
                    adapted = _adapted(flux.incidence, self.people[k], self.pressures[k])
                    self.distances[flux.source] = adapted
        sources = sorted(self.susceptible)
        others = np.delete(np.arange(network.size), [*network.roles.infected, *sources])
        if not sources or not others.size:
            return
        onward = invasion.by_state(invasion.onward * self.steady.lifetimes)
        among = np.eye(len(others)) - onward[np.ix_(others, others)]
        returns = values[sources, None] * onward[sources][:, others] @ np.linalg.pinv(among)
        values[others] = np.where(returns > _NEGLIGIBLE, returns, 0.0).sum(axis=0)
        theirs = np.repeat(np.isin(np.arange(network.size), others), np.diff(network.first))
        self.worth[theirs] = (values @ invasion.onward)[theirs]
        for state, k in zip(others.tolist(), returns.argmax(axis=0), strict=True):
            self.distances[state] = self.distances.get(sources[k], _volterra)

    def by_age(self, state: int) -> Callable[[Array], Array]:
        """v(a) = ∫ₐ^∞ (the worth of all that a stay yields at age s) ds / π(a)."""
        if state in self.susceptible:
            return lambda ages: np.full(ages.shape, self.at_entry[state])
        _, kernels, components, survival = self.network.clock(state)
        environment, worth = self.steady.environment[components], self.worth[kernels]
        edges, at_edges, staying, weights, deadline, decay, beyond = single_stay(
            survival, environment
        )
        saturated = self._saturation_by_age(state, weights, staying * np.exp(at_edges[:-1, None]))
        yields = (np.tensordot(worth, weights, 1) + saturated) * staying
        width, kept = np.diff(edges), np.exp(np.diff(at_edges))
        in_tail = worth @ beyond / (decay or math.inf)
        to_come = np.append(yields @ WEIGHTS * width / 2, worth @ deadline + in_tail)
        for piece in reversed(range(len(width))):
            to_come[piece] += kept[piece] * to_come[piece + 1]
        series = -legendre.legint(yields @ TO_COEFFICIENTS, lbnd=1, axis=1) * width[:, None] / 2
        in_piece = Curve(edges, series)

        def value(ages: Array) -> Array:
            inside = np.minimum(ages, edges[-1])
            piece = locate(edges, inside)[0]
            staying = np.exp(survival.log_survival(environment, inside) - at_edges[piece])
            ahead = np.maximum(in_piece(inside) + (kept * to_come[1:])[piece], 0.0)
            return np.where(ages < edges[-1], ahead / np.maximum(staying, _NEGLIGIBLE), in_tail)

        return value

    def _saturation_by_age(self, state: int, weights: Array, survival: Array) -> Array | float:
        """What the worth gains when g(u*)/u* at each age replaces its mean over the stay.

        `weights` is (kernel, piece, node), and `survival` and the result are (piece, node).
        """
        network, entry, gain = self.network, self.steady.entries[state], 0.0
        infections = network.system.infections
        cases = [sum(share * self.case[t] for t, share in flux.targets) for flux in infections]
        density = entry * np.maximum(survival, 100 * _NEGLIGIBLE)
        for k in network.system.stays[state].saturated if entry > 0 else ():
            secant = network.coupling.saturated[k](density) / density - self.secants[k]
            weight = weights[network.infectivity_kernel(k) - network.first[state]]
            gain = gain + np.dot(cases, self.caused[:, k]) * secant * weight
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
        steady = np.maximum(steady, present / _LARGEST_RATIO)
        with np.errstate(all="ignore"):
            span = np.log(np.maximum(np.nan_to_num(present / steady, nan=1.0), 1 / ENDLESS))
            s = np.exp(span[..., None] * (nodes + 1) / 2)
            slopes = 1 - level / incidence(s * people, np.full(s.shape, pressure))
        shape = (slopes * s) @ weights * span / 2
        return np.where((present == 0) & (shape > 30), math.inf, steady * shape)

    return distance


def _over_ages(
    steady: SteadyState,
    trajectory: Trajectory,
    state: int,
    value: Callable[[Array], Array],
    distance: Distance,
) -> Array:
    network, target, initial = steady.network, steady.profile(state), trajectory.initial(state)
    _, _, components, survival = network.clock(state)
    environment, totals = steady.environment[components], np.zeros(len(trajectory.times))
    mean_stay = steady.lifetimes[network.first[[state]]]
    fixed = survival.profiles(environment, np.ones(1), mean_stay)[0].edges
    for k, time in enumerate(trajectory.times):
        # The inflow is smooth within a step, and roughest at the start of the run.
        steps = trajectory.steps[(trajectory.steps < time) & (trajectory.steps >= time - fixed[-1])]
        steps = np.append(steps[:_MOST_STEPS], steps[:: 1 + len(steps) // _MOST_STEPS])
        older = time + np.concatenate([[0.0], initial.edges, initial.breaks])
        oldest = survival.end if survival.end == survival.last_age else max(fixed[-1], older.max())
        cuts = np.concatenate([fixed, time - steps, older, time + target.breaks])
        ages, weights = (a.ravel() for a in gauss_points(with_edges(np.array([0.0, oldest]), cuts)))
        weights = weights * value(ages)
        ages, weights = ages[weights > 0], weights[weights > 0]
        present = np.maximum(trajectory.density(state, k, ages), 0.0)
        expected = target.density(ages)
        # An empty range of ages is infinitely far from the equilibrium, unless that is empty too.
        counted = (present > 0) | (weights * expected > _NEGLIGIBLE * (weights @ expected))
        totals[k] = weights[counted] @ distance(present[counted], expected[counted])
        age, people = trajectory.cohorts(state, k).T
        totals[k] += value(age) @ distance(people, np.zeros(len(age)))
    return totals

"""The age profiles of one clock as finite vectors, on a mesh that repeats with the period.

A period moves each cell onto a later one, so that nothing is smeared. Each cell holds a Legendre
series. Cohorts that recur have entries of their own, and the oldest people count as one cohort.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import legendre

from agemodels._language.errors import check_memory
from agemodels._language.forms import Array
from agemodels._numerics.polynomials import TERMS, gauss_points, locate, with_edges
from agemodels._numerics.tolerances import SAME_STOP
from agemodels._solver.density import Characteristics, Confined
from agemodels._solver.problem import distinct
from agemodels._solver.solution import Solution
from agemodels._system.state import Profile, State
from agemodels._system.system import System

_MOST_PERIODS = 1000  # that a mesh may span: each adds its cells to every vector
_SAME_AGE = 1e-9  # relative. A cohort's age is a sum of many periods, each rounded
_NORMS = np.sqrt(2 * np.arange(TERMS) + 1)


def last_age(system: System, clock: Sequence[int]) -> float:
    """The age at which a clock ends, or from which its people are all alike."""
    fluxes = [flux for flux in system.fluxes if flux.source in clock]
    infectivities = [own for own in system.infectivities if own.state in clock]
    denominators = system.denominators
    rates = [flux.rate for flux in fluxes] + [own.weight for own in infectivities]
    rates += [weight for states, weight in denominators if not set(states).isdisjoint(clock)]
    ages = [rate.tail[0] if rate.tail else rate.end for rate in rates]
    ages += [math.inf for own in infectivities if own.saturation]
    ends = [flux.rate.end for flux in fluxes if len(clock) == 1 and not flux.keep_age]
    return min(max(ages, default=0.0), system.events(clock).last_age, *ends)


class AgeMesh:
    """Cells and cohorts that suit `image`, the end of one period of `solution`.

    A share `tail` of the people may be older than the cells, which span `periods` periods.
    The mesh is `provisional` if the image has no ages old enough to tell where that is.
    """

    def __init__(self, solution: Solution, image: State, clock: Sequence[int], tail: float) -> None:
        system, period = solution.problem.system, solution.problem.span
        self.edges, self.cohorts, self.breaks = np.zeros(1), np.empty(0), np.empty(0)
        self.provisional, self.periods = False, 0
        self._saturated = any(r.saturation and r.state in clock for r in system.infectivities)
        if last := last_age(system, clock):
            profiles = [image._profile(state) for state in clock]
            reach = max(_reach(profile, tail) for profile in profiles)
            if reach >= max(profile.oldest for profile in profiles):
                reach, self.provisional = 2 * reach + period, reach < last * (1 - _SAME_AGE)
            reach = min(last, period * math.ceil(max(reach / period, 1)))
            self.periods = math.ceil(reach / period)
            if self.periods > _MOST_PERIODS:
                raise ValueError(
                    f"people stay in {system.describe(clock[0])} for over {_MOST_PERIODS} periods "
                    "with rates that depend on their age, which is too long for cycle. Let those "
                    "rates be constant from some age on, or simulate."
                )
            shifts = period * np.arange(self.periods + 1)
            needed = 8.0 * TERMS**2 * len(shifts) * len(solution.edges)
            what = f"the ages of {system.describe(clock[0])}, over {len(shifts)} periods,"
            check_memory(needed, what, "Let its rates be constant from some age on.")

            def repeated(*parts: Array) -> Array:
                ages = np.concatenate(parts)
                ages = (shifts[:, None] + ages[ages <= period * (1 + SAME_STOP)]).ravel()
                return distinct(ages[ages < reach * (1 - SAME_STOP)])

            if system.forced or system.pulses:
                self.cohorts = repeated(*(profile.cohorts[:, 0] for profile in profiles))
            characteristics = Characteristics(solution, clock[0])
            self.breaks = repeated(*(profile.breaks for profile in profiles))
            ages = [
                repeated(period - solution.edges),
                self.breaks,
                characteristics.edges,
                characteristics.breaks,
            ]
            self.edges = with_edges(np.array([0.0, reach]), distinct(np.concatenate(ages)))
        self.cohorts = np.append(self.cohorts, self.edges[-1])
        self._terms = TERMS * (len(self.edges) - 1)
        # The age of each entry, and whether it is a number of people or a higher term of a series
        self.ages = np.append(np.repeat(self.edges[:-1], TERMS), self.cohorts)
        self.counted = np.arange(len(self.ages)) % TERMS == 0
        self.counted[self._terms :] = True

    def shares(self, population: State, state: int) -> Array:
        """The entries that stand for the people of one state, scaled to one person in all."""
        if not self._terms:
            return np.ones(1)
        profile, edges = population._profile(state), self.edges
        grid = with_edges(np.array([0.0, max(edges[-1], profile.oldest)]), edges)
        grid = with_edges(grid, profile.edges)
        ages, weights = gauss_points(grid)
        people = profile.density_at(ages) * weights
        inside = ages.mean(axis=1) < edges[-1]
        cell, place = locate(edges, ages[inside])
        series, cohorts = np.zeros((len(edges) - 1, TERMS)), np.zeros(len(self.cohorts))
        moments = np.einsum("pn,pnk->pk", people[inside], legendre.legvander(place, TERMS - 1))
        np.add.at(series, cell[:, TERMS // 2], moments * _NORMS)
        cohorts[-1] = people[~inside].sum()
        for age, count in profile.cohorts:
            k = min(int(self.cohorts.searchsorted(age * (1 - _SAME_AGE))), len(cohorts) - 1)
            if self.cohorts[k] <= age * (1 + _SAME_AGE):
                cohorts[k] += count
            else:  # It does not recur, so it is no part of the orbit.
                series[edges.searchsorted(age, side="right") - 1, 0] += count
        if self._saturated:  # It acts on a density, so the oldest cannot be a cohort.
            series[-1, 0], cohorts[-1] = series[-1, 0] + cohorts[-1], 0.0
        entries = np.append(series, cohorts)
        shares: Array = entries / (entries[self.counted].sum() or 1.0)
        return shares

    def shortfall(self, entries: Array, change: Array) -> Array:
        """People to add to `entries`, so that `change` can be added or taken away again."""
        series = np.abs(change[: self._terms]).reshape(-1, TERMS) @ _NORMS
        needed = np.zeros(len(entries))
        needed[self.counted] = np.append(series, np.abs(change[self._terms :]))
        return np.where(self.counted, np.maximum(2 * needed - entries, 0.0), 0.0)

    def profile(self, entries: Array) -> Profile:
        """The people for whom `entries` stand."""
        cohorts = np.column_stack([self.cohorts, entries[self._terms :]])
        cohorts = cohorts[cohorts[:, 1] != 0]
        series = entries[: self._terms].reshape(-1, TERMS)
        if not series.any():
            return Profile(cohorts=cohorts)
        count = np.flatnonzero(series.any(axis=1))[-1] + 1
        edges = self.edges[: count + 1]
        density = Confined(edges, series[:count] * _NORMS / np.diff(edges)[:, None])
        return Profile(density, edges, cohorts, self.breaks[self.breaks <= edges[-1]])


def _reach(profile: Profile, tail: float) -> float:
    """The age beyond which a share `tail` of the people are."""
    ages, people = profile.cohorts.T
    if profile.edges.size:
        points, weights = gauss_points(profile.edges)
        ages = np.append(ages, profile.edges[1:])
        people = np.append(people, (profile.density(points) * weights).sum(axis=1))
    order = np.argsort(-ages)
    older = np.cumsum(np.abs(people[order]))
    return float(ages[order][older > tail * older.max(initial=0.0)].max(initial=0.0))

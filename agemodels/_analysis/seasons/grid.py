"""One period as a list of *nodes*: the Gauss points of some panels, and then the instants.

A flow is held as the people that it moves at each node. On a panel these stand for a polynomial in
time, which keeps its relative accuracy in a trough however deep. An *instant* is one pulse, or the
end of the `Fixed` stays that pulses begin; those at one time act in the order of the list.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from agemodels._analysis.seasons.averaged import MOST_INSTANTS, TOO_FINE, AveragedModel
from agemodels._language.errors import warn_of_accuracy
from agemodels._language.forms import Array
from agemodels._numerics.polynomials import locate, subdivided
from agemodels._system.fluxes import Flux

SAME_TIME = 1e-11  # as a share of the period
DEADLINE = -1  # in place of a pulse's flow
FIRST_PANELS = 4  # enough for a smooth wave
STAYS_PER_PANEL = 5.0  # on a first grid: a population changes by a few e-folds in as many stays
_MOST_NODES = 2400  # a dense matrix of this order takes 46 MB, and a second to invert
_MANY_EDGES = 48  # with more, the panels are short already, and low orders are tried first
_SILENT, _USELESS = 1e-6, 1e-3  # the relative errors above which a result warns, and is refused


class GaussRule(NamedTuple):
    """Gauss quadrature on [-1, 1], and maps from its values to a series and a running integral."""

    nodes: Array
    weights: Array
    to_series: Array
    to_integral: Array


@cache
def gauss_rule(order: int) -> GaussRule:
    """The rule with this many nodes."""
    nodes, weights = legendre.leggauss(order)
    to_series: np.ndarray = np.linalg.inv(legendre.legvander(nodes, order - 1)).T
    integrals = legendre.legval(nodes, legendre.legint(np.eye(order), lbnd=-1))
    return GaussRule(nodes, weights, to_series, to_series @ integrals)


class Instants(NamedTuple):
    """When people move all at once, and by the pulse of which flow."""

    times: Array
    flows: np.ndarray


def instants_of(model: AveragedModel) -> Instants:
    """Each pulse in one period, and each time at which those whom one moved end a fixed stay."""
    network, period = model.network, model.period
    known = [0.0]

    @cache
    def phase(time: float) -> float:
        time = (time + SAME_TIME * period) % period - SAME_TIME * period
        if not (close := [t for t in known if abs(t - time) <= SAME_TIME * period]):
            known.append(time)
        return close[0] if close else time

    found: set[tuple[float, int]] = set()
    fresh: set[tuple[float, int]] = set()
    deadlines: dict[int, list[Flux]] = {}
    for flux, component in network.modulation:
        if component in model.seasons:
            times = [phase(time) for time in model.seasons[component].times]
            found.update((time, flux.flow) for time in times)
            fresh.update((time, target) for time in times for target, _ in flux.targets)
        elif flux.is_event and not network.on_shared[flux.source]:
            deadlines.setdefault(flux.source, []).append(flux)
    seen: set[tuple[float, int]] = set()
    while fresh:
        seen.add(cohort := fresh.pop())
        for flux in deadlines.get(cohort[1], ()):
            found.add((time := phase(cohort[0] + flux.rate.end), DEADLINE))
            fresh.update({(time, target) for target, _ in flux.targets} - seen)
            if len(found) > MOST_INSTANTS:
                raise ValueError(
                    f"those whom a pulse moves go round through {network.system.names[flux.flow]} "
                    "and other Fixed stays, and so come at ever new times of the period. Give one "
                    "of those stays a distribution, or simulate the model."
                )
    ordered = np.array(sorted(found)).reshape(-1, 2)
    return Instants(ordered[:, 0], ordered[:, 1].astype(int))


class TimeGrid:
    """The nodes of one period.

    Attributes
    ----------
    times, weights : (node,)
        An instant has the weight 1.
    flowing : slice
        The nodes that are not instants.
    instant : (node,)
        The mask of the others.
    """

    def __init__(self, edges: Array, order: int, instants: Instants) -> None:
        self.edges, self.order, self.instants = edges, order, instants
        self.period, self.panels, self.rule = float(edges[-1]), len(edges) - 1, gauss_rule(order)
        half = np.diff(edges)[:, None] / 2
        self.times = np.append(edges[:-1, None] + half * (self.rule.nodes + 1), instants.times)
        self.weights = np.append(half * self.rule.weights, np.ones(len(instants.times)))
        self.size, self.flowing = len(self.times), slice(0, self.panels * order)
        self.instant = np.arange(self.size) >= self.flowing.stop

    def mean(self, values: Array) -> Array:
        """The average over the period of a function of time with these `values` (node, ...)."""
        return self.weights[self.flowing] @ values[self.flowing] / self.period

    def mean_environment(self, environment: Array) -> Array:
        """The same for an `environment` (node, component). A pulse is spread over the period."""
        return self.weights @ environment / self.period

    def steps(self) -> list[slice]:
        """The nodes of each panel and of each instant, in the order of time."""
        instants = [slice(k, k + 1) for k in range(self.flowing.stop, self.size)]
        panels = [slice(k, k + self.order) for k in range(0, self.flowing.stop, self.order)]
        return sorted(instants + panels, key=lambda step: self.times[step.start])

    def interpolation(self, times: Array) -> Array:
        """(time, node): takes the values at the nodes to those at other times of the period."""
        panel, place = locate(self.edges, times)
        matrix = np.zeros((len(times), self.size))
        columns = panel[:, None] * self.order + np.arange(self.order)
        basis = legendre.legvander(place, self.order - 1) @ self.rule.to_series.T
        np.put_along_axis(matrix, columns, basis, axis=1)
        return matrix

    def harmonics(self, frequencies: Array) -> np.ndarray:
        """(frequency, node): the mean of e^(−iωt) over the people of each node."""
        half, degrees = np.diff(self.edges)[:, None] / 2, np.arange(self.order)
        waves = frequencies[:, None, None]
        moments = 2 * (-1j) ** degrees * special.spherical_jn(degrees, waves * half)
        moments *= np.exp(-1j * waves * (self.edges[:-1, None] + half))
        flowing = (moments @ self.rule.to_series.T / self.rule.weights).reshape(len(waves), -1)
        return np.hstack([flowing, np.exp(-1j * np.outer(frequencies, self.instants.times))])

    def carried_from(self, other: TimeGrid, values: Array) -> Array:
        """The values (node, ...) of another grid, at the nodes of this one."""
        between = other.interpolation(self.times[self.flowing]) @ values
        return np.concatenate([between, values[other.flowing.stop :]])

    def scales(self, model: AveragedModel) -> Array:
        """(node, component): what the seasons multiply each component by."""
        scales = np.zeros((self.size, model.network.components))
        scales[self.flowing] = ~model.pulsed
        for component, season in model.seasons.items():
            if season.times:
                own = self.flowing.stop + np.flatnonzero(self.instants.flows == season.flow)
                times = np.array(season.times)
                scales[own, component] = season.scale(np.where(times > 0, times, self.period))
            else:
                scales[self.flowing, component] = season.scale(self.times[self.flowing])
        return scales


def refined_grid(edges: Array, panels: float, instants: Instants, level: int) -> TimeGrid | None:
    """A grid with these `edges` and at least so many `panels`, or None if it is too large.

    The last edge is the period. Each `level` raises the order, and then halves the panels.
    """
    period = float(edges[-1])
    inner = np.sort(np.append(edges % period, instants.times))
    inner = inner[inner < period * (1 - SAME_TIME)]
    edges = np.append(inner[np.diff(inner, prepend=-period) > SAME_TIME * period], period)
    panels = min(panels, _MOST_NODES / 12)
    orders = [3, 4, 6, 9] if len(edges) > max(_MANY_EDGES, 2 * panels) else [6, 9]
    order, halvings = orders[min(level, len(orders) - 1)], max(level + 1 - len(orders), 0)
    counts = np.ceil((np.diff(edges) / period * panels).round(9)).clip(1) * 2**halvings
    # A first grid is of no use unless a second can check it.
    if counts.sum() * max(order, orders[1]) > _MOST_NODES:
        return None
    return TimeGrid(subdivided(edges, counts), order, instants)


def judge(change: float, what: str) -> None:
    """Warn of a result that the finest grid has not settled, or refuse it."""
    if change <= _SILENT:
        return
    if not change <= _USELESS:
        raise ValueError(f"{what} could not be resolved: {TOO_FINE}. Simulate the model instead.")
    message = f"{what} has only about {-math.log10(change):.0f} correct digits: {TOO_FINE}."
    warn_of_accuracy(message)

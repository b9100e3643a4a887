"""A family of states, laid out in records."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import accumulate

import numpy as np
from numpy.polynomial import legendre

from agemodels._language.forms import Array
from agemodels._numerics.polynomials import TERMS, TO_VALUES, locate
from agemodels._solver.arrays import records
from agemodels._solver.cohorts import arrays
from agemodels._solver.cohorts.arrays import NOTHING, ONE, Table
from agemodels._solver.cohorts.mesh import Reach, build_mesh
from agemodels._solver.stays import Stay
from agemodels._system.fluxes import Flux
from agemodels._system.rates import FixedRate, Rate, WaitingTime
from agemodels._system.state import State
from agemodels._system.system import System
from agemodels._system.tables import MARGIN

_PROBES = np.geomspace(1e-9, 1.0, 96)


class Family:
    """The states of one clock, or of several clocks with the same functions of age.

    Attributes
    ----------
    states : list of int
        The members, each as far as possible after those from which people reach it.
    ways : list of int
        The flux of each way.
    last_age : float
        The age at which a deadline takes everyone from every member, or infinity.
    breaks : array
        The ages at which a rate jumps or kinks, or an event comes.
    """

    def __init__(
        self, system: System, stays: Sequence[Stay], initial: State, span: float, rtol: float
    ) -> None:
        self.system, self.fluxes = system, stays[0].fluxes
        self.stays, self.cyclic = _in_order(stays)
        self.states = [stay.state for stay in self.stays]
        self.profiles = [initial._profile(state) for state in self.states]
        self.ways = [f for stay in self.stays for f in stay.exits + stay.hazards]
        functions = (system.infectivities[r].saturation for stay in stays for r in stay.saturated)
        self.saturations = [g for g in dict.fromkeys(functions) if g]
        leaving = [self.fluxes[f].rate for f in self.ways]
        used = leaving + [rate for stay in stays for rate in self._weights(stay)]
        rates = [r for r in dict.fromkeys(used) if r.constant is None and not _is_event(r)]
        self._shape_of = {rate: k for k, rate in enumerate(rates, 2)}
        hazards = [self.fluxes[f].rate for f in self.ways if self.fluxes[f].kind == "transition"]
        hazards = [rate for rate in rates if rate in hazards]
        events = sorted({rate.end for rate in leaving if _is_event(rate)})

        self.last_age = min(set.intersection(*map(self._deadlines, stays)), default=math.inf)
        oldest = min(max(profile.oldest for profile in self.profiles), self.last_age)
        reach = Reach(min(self.last_age, (oldest + span) * MARGIN), oldest, self._common())
        mesh = build_mesh(rates, hazards, events, reach, min(1e-3 * rtol, 1e-7))
        self.edges, series, self.breaks, self.error = mesh
        if self.edges[-1] == self.last_age:
            # One more piece lies beyond the deadline, so that it is an edge like any other.
            self.edges = np.append(self.edges, 2 * self.last_age)
            self.breaks = np.append(self.breaks, self.last_age)
            series = np.concatenate([series, 0 * series[:1]])
        constants = np.zeros((len(series), 2, TERMS))
        constants[:, ONE, 0] = 1.0
        self.table = self._table(np.concatenate([constants, series], axis=1))

    def _weights(self, stay: Stay) -> list[Rate]:
        """The weight of each of a member's gauges after the first, in the order of its signals."""
        return stay.weights + [self.system.infectivities[r].weight for r in stay.saturated]

    def _shape(self, rate: Rate) -> int:
        return NOTHING if _is_event(rate) else self._shape_of.get(rate, ONE)

    def _deadlines(self, stay: Stay) -> set[float]:
        exits = (self.fluxes[f] for f in stay.exits)
        return {flux.rate.end for flux in exits if _is_event(flux.rate) and not flux.keep_age}

    def _common(self) -> list[Rate]:
        """Hazards of leaving the clock that every member suffers, at the least."""
        exits = [
            [self.fluxes[f].rate for f in stay.exits if not self.fluxes[f].keep_age]
            for stay in self.stays
        ]
        least = min(sum(rate.constant or 0.0 for rate in own) for own in exits)
        shared = [r for r in exits[0] if r in self._shape_of and all(r in own for own in exits)]
        return [Rate(least, "the constant exits"), *shared]

    def _table(self, series: Array) -> Table:
        values = np.abs(series @ TO_VALUES)
        flat = np.abs(series[..., 1:]).sum(axis=2) <= 2e-13 * np.abs(series[..., 0])
        series[flat, 1:] = 0.0
        shapes = np.zeros(series.shape[:2], arrays.SHAPE)
        shapes["series"], shapes["largest"] = series, values.max(axis=2)
        shapes["smallest"] = values.min(axis=2)
        shapes["terms"] = np.where(flat, series[..., 0] != 0, TERMS)
        before, after = series[:-1].sum(axis=2), series[1:] @ (-1.0) ** np.arange(TERMS)
        at_break = np.isin(self.edges[1:-1], self.breaks)[:, None]
        shapes["jump"][1:] = at_break * (
            np.abs(after - before) + np.abs(np.diff(series[..., 1], axis=0))
        )
        least = np.minimum.accumulate(shapes["smallest"][::-1])
        shapes["swing"] = (np.maximum.accumulate(shapes["largest"][::-1]) - least)[::-1]

        gauges = self._gauges(shapes["largest"].max(axis=0))
        saturating = gauges["shape"][gauges["saturation"] >= 0]
        first_gauge = list(accumulate((stay.signals for stay in self.stays), initial=0))
        member_of = {state: m for m, state in enumerate(self.states)}
        rows, arrivals = [], [[] for _ in self.stays]  # type: ignore[var-annotated]
        for w, flux in enumerate(self.fluxes[f] for f in self.ways):
            m, kept = member_of[flux.source], dict(flux.kept_targets)
            stay, leaves, event, gauge = self.stays[m], 1 - kept.pop(flux.source, 0.0), math.inf, 0
            for target, share in kept.items():
                arrivals[member_of[target]].append((w, share))
            if _is_event(flux.rate):
                gauge = first_gauge[m] + 1 + stay.weights.index(flux.rate)
                nearest = self.edges[np.argmin(np.abs(self.edges - flux.rate.end))]
                event = nearest if abs(nearest / flux.rate.end - 1) < 1e-12 else math.inf
            varies = self.ways[w] in stay.hazards
            rows.append((m, self._shape(flux.rate), gauge, leaves, varies, event, flux.keep_age))
        names = "member", "shape", "gauge", "leaves", "varies", "event", "keeps_age"
        columns = dict(zip(names, zip(*rows, strict=True), strict=False))
        first_way = list(accumulate((len(s.exits + s.hazards) for s in self.stays), initial=0))
        first_link = list(accumulate(map(len, arrivals), initial=0))
        members = records(
            arrays.MEMBER, len(self.stays), state=self.states,
            first_way=first_way[:-1], last_way=first_way[1:],
            first_link=first_link[:-1], last_link=first_link[1:],
            first_gauge=first_gauge[:-1], last_gauge=first_gauge[1:],
        )  # fmt: skip
        return Table(
            self._pieces(shapes, saturating, set(columns.get("event", ()))),
            shapes,
            members,
            records(arrays.WAY, len(rows), flux=self.ways, **columns),
            np.array([pair for own in arrivals for pair in own], arrays.ARRIVAL),
            gauges,
            np.zeros(len(members) if self.cyclic else 1, arrays.FACTORS),
        )

    def _gauges(self, largest: Array) -> np.ndarray:
        infecting = {(r.state, r.weight) for r in self.system.infectivities}
        infecting |= {(x.source, x.rate) for x in self.fluxes if x.is_production}
        by_size = {state for state, weight in infecting if weight.constant is not None}
        rows: list[tuple[int, int, int, bool]] = []
        for stay in self.stays:
            saturations = [self.system.infectivities[r].saturation for r in stay.saturated]
            which = [-1] * len(stay.weights) + [self.saturations.index(g) for g in saturations if g]
            rows.append((0, ONE, -1, stay.state in by_size and not stay.saturated))
            for k, (rate, g) in enumerate(zip(self._weights(stay), which, strict=True), 1):
                rows.append((k, self._shape(rate), g, (stay.state, rate) in infecting))
        signal, shape, saturation, infects = map(list, zip(*rows, strict=True))
        return records(
            arrays.GAUGE, len(rows), signal=signal, shape=shape, saturation=saturation,
            reach=largest[shape] * infects,
        )  # fmt: skip

    def _pieces(self, shapes: np.ndarray, saturating: np.ndarray, events: set[float]) -> np.ndarray:
        low, high = self.edges[:-1], self.edges[1:]
        saturated = shapes["terms"][:, saturating].sum(axis=1) > 0
        # Over z e-folds, term 8 of an exponential is about (z / 4) ** 8 / 8! of its largest value.
        late = np.abs(shapes["series"][..., 8:]).sum(axis=2) / (shapes["largest"] + 1e-300)
        pace = 4 * (math.factorial(8) * late.max(axis=1)) ** (1 / 8) / (high - low)
        # A cell may be as wide as the narrowest piece that it has still to pass.
        widest = np.minimum.accumulate(np.append(high[:-1] - low[:-1], math.inf)[::-1])[::-1]
        sharp_until = max(self.breaks.max(initial=0.0), high[saturated].max(initial=0.0))
        return records(
            arrays.PIECE, len(low), low=low, high=high, pace=pace, saturated=saturated,
            after_event=[age in events for age in low.tolist()],
            widest=np.where(low < sharp_until, 0.0, widest),
        )  # fmt: skip

    def memories(self) -> Array:
        """For each member, ten times the mean age at which it infects, or else of its people."""
        table, ages = self.table, self.edges[-1] * _PROBES
        piece, place = locate(self.edges, ages)
        basis = legendre.legvander(place, TERMS - 1)
        values = np.abs(np.einsum("ask,ak->sa", table.shapes["series"][piece], basis))
        losses, weights = np.zeros((2, len(self.stays), len(values)))
        for m, stay in enumerate(self.stays):
            for rate in stay.exit_rates:
                losses[m, self._shape(rate)] += 1.0 if rate.constant is None else rate.constant
        owners = np.repeat(np.arange(len(self.stays)), [stay.signals for stay in self.stays])
        np.add.at(weights, (owners, table.gauges["shape"]), table.gauges["reach"] > 0)
        weights[~weights.any(axis=1), ONE] = 1.0
        widths = np.diff(ages, prepend=0.0)
        folds = np.minimum(np.cumsum(losses @ values * widths, axis=1), 600.0)
        masses = (weights @ values + 1e-30) * np.exp(-folds) * widths
        memories: Array = 10 * (masses @ ages) / masses.sum(axis=1)
        return memories

    def overdue_ways(self) -> list[int]:
        """The events that also take initial people who are older. Others leave those alone."""
        found = []
        for w, age in enumerate(self.table.ways["event"].tolist()):
            flux = self.fluxes[self.ways[w]]
            stay = self.stays[self.states.index(flux.source)]
            clock = [other for other in self.stays if other.state in stay.clock] or [stay]
            ends = set.intersection(*map(self._deadlines, clock))
            if age < math.inf and (flux.rate.end in ends or self._ends_a_distribution(flux, stay)):
                found.append(w)
        return found

    def _ends_a_distribution(self, event: Flux, stay: Stay) -> bool:
        others = (self.fluxes[f] for f in stay.exits + stay.hazards)
        return any(x.flow == event.flow and isinstance(x.rate, WaitingTime) for x in others)


def _is_event(rate: Rate) -> bool:
    return isinstance(rate, FixedRate)


def _in_order(stays: Sequence[Stay]) -> tuple[list[Stay], bool]:
    """Sources before their targets as far as possible, and whether a cycle prevents it."""
    feeders: dict[int, set[int]] = {stay.state: set() for stay in stays}
    for stay in stays:
        for flux in (stay.fluxes[f] for f in stay.exits + stay.hazards):
            for target, _ in () if _is_event(flux.rate) else flux.kept_targets:
                feeders[target] |= {stay.state} - {target}
    ordered, waiting, cyclic = [], list(stays), False
    while waiting:
        left = {stay.state for stay in waiting}
        ready = [stay for stay in waiting if not feeders[stay.state] & left]
        cyclic |= not ready
        ordered += ready or waiting[:1]
        waiting = [stay for stay in waiting if feeders[stay.state] & left] if ready else waiting[1:]
    return ordered, cyclic

"""The states of a clock group and their rates, laid out in the records of `arrays`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import accumulate

import numpy as np
from numpy.polynomial import legendre

from agemodels._language.forms import Array
from agemodels._numerics.graphs import components_in_order
from agemodels._numerics.polynomials import TERMS, TO_VALUES, locate
from agemodels._numerics.tolerances import DEEPEST_HAZARD, ENDLESS, SAME_POINT, TINY
from agemodels._solver.arrays import records
from agemodels._solver.cohorts import arrays
from agemodels._solver.cohorts.arrays import NOTHING, ONE, ClockTable
from agemodels._solver.cohorts.shapes import AgeLimit, tabulate_shapes
from agemodels._solver.initial import InitialCells, initial_cells, warn_of_overdue
from agemodels._solver.plan import StayPlan
from agemodels._system.fluxes import Flux
from agemodels._system.rates import FixedRate, Rate, WaitingTime
from agemodels._system.state import State
from agemodels._system.structure import Events
from agemodels._system.system import System
from agemodels._system.tables import MARGIN

_PROBES = np.geomspace(1e-9, 1.0, 96)  # shares of the last age, at which a mean age is estimated
_FLAT = 2e-13  # a series whose later terms are this small beside its first is a constant


class ClockGroup:
    """The states of one clock, or of several clocks with the same functions of age.

    Attributes
    ----------
    states : list of int
        The members, each as far as possible after those from which people reach it.
    exits : list of int
        The flux of each exit.
    last_age : float
        The age at which a deadline takes everyone from every member, or infinity.
    breaks : array
        The ages at which a rate jumps or kinks, or an event comes.
    """

    def __init__(
        self, system: System, stays: Sequence[StayPlan], initial: State, span: float, rtol: float
    ) -> None:
        self.system, self.fluxes = system, stays[0].fluxes
        self.stays, self.cyclic = _in_order(stays)
        self.states = [stay.state for stay in self.stays]
        self.profiles = [initial._profile(state) for state in self.states]
        self.exits = [f for stay in self.stays for f in stay.leaving]
        self.events = Events(self.fluxes, self.stays)
        self.last_age = self.events.last_age
        functions = (system.infectivities[k].saturation for stay in stays for k in stay.saturated)
        self.saturations = [g for g in dict.fromkeys(functions) if g]
        leaving = [self.fluxes[f] for f in self.exits]
        used = [flux.rate for flux in leaving] + [r for stay in stays for r in self._weights(stay)]
        rates = [r for r in dict.fromkeys(used) if r.constant is None and not _is_event(r)]
        self._shape_of = {rate: k for k, rate in enumerate(rates, 2)}
        hazards = [r for r in rates if any(x.rate is r and not x.is_infection for x in leaving)]

        oldest = min(max(profile.oldest for profile in self.profiles), self.last_age)
        reach = AgeLimit(min(self.last_age, (oldest + span) * MARGIN), oldest, self._common())
        mesh = tabulate_shapes(rates, hazards, list(self.events.by_age), reach, rtol)
        self.edges, series, self.breaks, self.error = mesh
        if self.edges[-1] == self.last_age:
            # One more piece lies beyond the deadline, so that it is an edge like any other.
            self.edges = np.append(self.edges, 2 * self.last_age)
            self.breaks = np.append(self.breaks, self.last_age)
            series = np.concatenate([series, 0 * series[:1]])
        constants = np.zeros((len(series), 2, TERMS))
        constants[:, ONE, 0] = 1.0
        self.table = self._table(np.concatenate([constants, series], axis=1))

    def _weights(self, stay: StayPlan) -> list[Rate]:
        """The weight of each of a member's kernels after the first, in their order."""
        return stay.weights + [self.system.infectivities[r].weight for r in stay.saturated]

    def _shape(self, rate: Rate) -> int:
        return NOTHING if _is_event(rate) else self._shape_of.get(rate, ONE)

    def _common(self) -> list[Rate]:
        """Hazards of leaving the clock that every member suffers, at the least."""
        exits = [
            [self.fluxes[f].rate for f in stay.exits if not self.fluxes[f].keep_age]
            for stay in self.stays
        ]
        least = min(sum(rate.constant or 0.0 for rate in own) for own in exits)
        shared = [r for r in exits[0] if r in self._shape_of and all(r in own for own in exits)]
        return [Rate(least, "the constant exits"), *shared]

    def _table(self, series: Array) -> ClockTable:
        """All the records, from the `series` (piece, shape, TERMS) of the shapes."""
        shapes = self._shapes(series)
        kernels = self._kernels(shapes["largest"].max(axis=0))
        first_kernel = list(accumulate((stay.integral_count for stay in self.stays), initial=0))
        exits, arrivals = self._exits(first_kernel)
        first_exit = list(accumulate((len(stay.leaving) for stay in self.stays), initial=0))
        first_link = list(accumulate(map(len, arrivals), initial=0))
        members = records(
            arrays.MEMBER, len(self.stays), state=self.states,
            first_exit=first_exit[:-1], last_exit=first_exit[1:],
            first_link=first_link[:-1], last_link=first_link[1:],
            first_kernel=first_kernel[:-1], last_kernel=first_kernel[1:],
        )  # fmt: skip
        saturating = kernels["shape"][kernels["saturation"] >= 0]
        return ClockTable(
            self._pieces(shapes, saturating, set(exits["event"].tolist())),
            shapes,
            members,
            exits,
            np.array([pair for own in arrivals for pair in own], arrays.ARRIVAL),
            kernels,
            np.zeros(len(members) if self.cyclic else 1, arrays.FACTORS),
        )

    def _shapes(self, series: Array) -> np.ndarray:
        """(piece, shape): each series, with the bounds by which spans and cells are chosen."""
        values, shapes = np.abs(series @ TO_VALUES), np.zeros(series.shape[:2], arrays.SHAPE)
        flat = np.abs(series[..., 1:]).sum(axis=2) <= _FLAT * np.abs(series[..., 0])
        series[flat, 1:] = 0.0
        shapes["series"], shapes["terms"] = series, np.where(flat, series[..., 0] != 0, TERMS)
        shapes["smallest"], shapes["largest"] = values.min(axis=2), values.max(axis=2)
        # Pₖ(1) = 1 and Pₖ(−1) = (−1)ᵏ, which gives the values on both sides of each inner edge.
        before, after = series[:-1].sum(axis=2), series[1:] @ (-1.0) ** np.arange(TERMS)
        change = np.abs(after - before) + np.abs(np.diff(series[..., 1], axis=0))
        shapes["jump"][1:] = np.isin(self.edges[1:-1], self.breaks)[:, None] * change
        least = np.minimum.accumulate(shapes["smallest"][::-1])
        shapes["spread"] = (np.maximum.accumulate(shapes["largest"][::-1]) - least)[::-1]
        return shapes

    def _exits(self, first_kernel: list[int]) -> tuple[np.ndarray, list[list[tuple[int, float]]]]:
        """The `EXIT` records, and for each member the exits that bring it people, with shares."""
        member_of = {state: m for m, state in enumerate(self.states)}
        exits = records(arrays.EXIT, len(self.exits), flux=self.exits, event=math.inf)
        arrivals: list[list[tuple[int, float]]] = [[] for _ in self.stays]
        for w, (f, exit_) in enumerate(zip(self.exits, exits, strict=True)):
            flux = self.fluxes[f]
            m, kept = member_of[flux.source], dict(flux.kept_targets)
            exit_["member"], exit_["shape"] = m, self._shape(flux.rate)
            exit_["varies"], exit_["keeps_age"] = flux.is_modulated, flux.keep_age
            exit_["leaves"] = 1 - kept.pop(flux.source, 0.0)
            for target, share in kept.items():
                arrivals[member_of[target]].append((w, share))
            if flux.is_event:
                exit_["kernel"] = first_kernel[m] + 1 + self.stays[m].weights.index(flux.rate)
                # An event lies on an edge, unless nobody gets that old in this run.
                nearest = self.edges[np.argmin(np.abs(self.edges - flux.rate.end))]
                if abs(nearest / flux.rate.end - 1) < 10 * SAME_POINT:
                    exit_["event"] = nearest
        return exits, arrivals

    def _kernels(self, largest: Array) -> np.ndarray:
        """The `KERNEL` records. `largest` (shape,) has the peak of each shape."""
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
        integral, shape, saturation, infects = map(list, zip(*rows, strict=True))
        return records(
            arrays.KERNEL, len(rows), integral=integral, shape=shape, saturation=saturation,
            reach=largest[shape] * infects,
        )  # fmt: skip

    def _pieces(self, shapes: np.ndarray, saturating: np.ndarray, events: set[float]) -> np.ndarray:
        low, high = self.edges[:-1], self.edges[1:]
        saturated = shapes["terms"][:, saturating].sum(axis=1) > 0
        # Over a fall by exp(−z), term 8 of an exponential is about (z / 4) ** 8 / 8! of
        # its largest value.
        late = np.abs(shapes["series"][..., 8:]).sum(axis=2) / (shapes["largest"] + TINY)
        typical_rate = 4 * (math.factorial(8) * late.max(axis=1)) ** (1 / 8) / (high - low)
        # A cell may be as wide as the narrowest piece that it has still to pass.
        widest = np.minimum.accumulate(np.append(high[:-1] - low[:-1], math.inf)[::-1])[::-1]
        sharp_until = max(self.breaks.max(initial=0.0), high[saturated].max(initial=0.0))
        return records(
            arrays.PIECE, len(low), low=low, high=high, typical_rate=typical_rate,
            saturated=saturated,
            after_event=[age in events for age in low.tolist()],
            widest=np.where(low < sharp_until, 0.0, widest),
        )  # fmt: skip

    def infectious_spans(self) -> Array:
        """For each member, ten times the mean age at which it infects, or else of its people."""
        table, ages = self.table, self.edges[-1] * _PROBES
        piece, place = locate(self.edges, ages)
        basis = legendre.legvander(place, TERMS - 1)
        values = np.abs(np.einsum("ask,ak->sa", table.shapes["series"][piece], basis))
        losses, weights = np.zeros((2, len(self.stays), len(values)))
        for m, stay in enumerate(self.stays):
            for rate in stay.exit_rates:
                losses[m, self._shape(rate)] += 1.0 if rate.constant is None else rate.constant
        owners = np.repeat(np.arange(len(self.stays)), [stay.integral_count for stay in self.stays])
        np.add.at(weights, (owners, table.kernels["shape"]), table.kernels["reach"] > 0)
        weights[~weights.any(axis=1), ONE] = 1.0
        widths = np.diff(ages, prepend=0.0)
        hazard = np.minimum(np.cumsum(losses @ values * widths, axis=1), DEEPEST_HAZARD / 2)
        masses = (weights @ values + 1 / ENDLESS) * np.exp(-hazard) * widths
        infectious_spans: Array = 10 * (masses @ ages) / masses.sum(axis=1)
        return infectious_spans

    def overdue_exits(self) -> list[int]:
        """The events that also take initial people who are older. Others leave those alone."""
        found = []
        for w, age in enumerate(self.table.exits["event"].tolist()):
            flux = self.fluxes[self.exits[w]]
            stay = self.stays[self.states.index(flux.source)]
            clock = [other for other in self.stays if other.state in stay.clock] or [stay]
            ends_all = flux.rate.end >= Events(self.fluxes, clock).last_age and not flux.keep_age
            if age < math.inf and (ends_all or self._ends_a_distribution(flux, stay)):
                found.append(w)
        return found

    def initial_cells(self, sizes: Array, rtol: float) -> InitialCells:
        """The members' people at time 0. `sizes` is (state,)."""
        start = initial_cells(self.profiles, sizes[self.states], self.edges, rtol)
        overdue = np.sort(self.table.exits[self.overdue_exits()][["event", "member"]])
        for m, end in {m: end for end, m in overdue[::-1].tolist()}.items():
            people = start.people[start.young >= end * (1 - SAME_POINT), m, 0].sum()
            state = self.states[m]
            warn_of_overdue(self.system.describe(state), people, sizes[state], end, rtol)
        return start

    def _ends_a_distribution(self, event: Flux, stay: StayPlan) -> bool:
        others = (self.fluxes[f] for f in stay.leaving)
        return any(x.flow == event.flow and isinstance(x.rate, WaitingTime) for x in others)


def _is_event(rate: Rate) -> bool:
    return isinstance(rate, FixedRate)


def _in_order(stays: Sequence[StayPlan]) -> tuple[list[StayPlan], bool]:
    """Sources before their targets as far as possible, and whether a cycle prevents it."""
    place = {stay.state: k for k, stay in enumerate(stays)}
    moves = np.zeros((len(stays), len(stays)), dtype=bool)
    for flux in (stay.fluxes[f] for stay in stays for f in stay.leaving):
        if not flux.is_event:
            moves[[place[target] for target, _ in flux.kept_targets], place[flux.source]] = True
    components = components_in_order(moves)
    return [stays[k] for k in np.concatenate(components)], len(components) < len(stays)

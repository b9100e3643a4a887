"""From a system and its initial people to the arrays of the compiled loop in `events`."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from agemodels._language.errors import check_memory
from agemodels._language.forms import Array
from agemodels._numerics.tolerances import SAME_POINT
from agemodels._stochastic import events
from agemodels._stochastic.ages import AgeDistribution, last_age, tabulate_clock, warn_of_overdue
from agemodels._stochastic.bounds import averaged_until, cut_into_cells, endless, on_cell_mesh
from agemodels._stochastic.people import CELL, ENTRY, PERSON
from agemodels._stochastic.series import NO_TABLE, Tables
from agemodels._stochastic.sums import ONE, TERM, SumBuilder
from agemodels._system.fluxes import UNIT, Flux
from agemodels._system.periods import pulse_times, scan_forcing
from agemodels._system.rates import FunctionRate, Rate, as_hazard
from agemodels._system.state import State
from agemodels._system.system import System
from agemodels._system.tables import MARGIN
from agemodels._system.validation import refuse_late_arrivals

# An age is a difference of times, so one below this share of the run has under four digits. A
# weight that is infinite at age 0 is spread evenly up to there, which keeps its integral.
_YOUNGEST = 1e-12
_BYTES_A_TERM = 5 * TERM.itemsize  # with its nodes, its readers, and the copies made in sorting

Route = tuple[str | None, str | None]
"""The compartments from and to which people go. None is the outside."""


class Cells(NamedTuple):
    """The `ends` (cell,) of a state's cells, and for each weight its table and bounds (cell,)."""

    ends: Array
    weights: dict[Rate, tuple[int, Array]]


class ProcessBuilder:
    """Builds a `Process`, and keeps what Python needs to answer it and to read its results.

    Attributes
    ----------
    routes : {Route: int}
        The first tally of each. There is one for each group.
    factors : {Factor: quantity}
        The feedbacks.
    incidences : list of (flux, quantity, quantity, quantity)
        Each flux with an incidence, its people at risk, its pressure, and the value of f(S, J).
    pulses : list of (time, fluxes, index)
        Each pulse of each flow, with the index of its first flux in the process.
    """

    def __init__(self, system: System, initial: State, start: float, span: float) -> None:
        self.system, self.start, self.span = system, start, span
        terms = sum(len(flux.pressure.weights) for flux in system.infections if flux.pressure)
        check_memory(_BYTES_A_TERM * terms, "the contacts of this model", "Use fewer groups.")
        self.tables, self.routes = Tables(), dict[Route, int]()
        self.states = np.zeros(system.size, events.STATE)
        self._agenda: list[tuple[float, float, int, int]] = []
        self._hazards: dict[tuple[int, Rate], int] = {}  # the table of each exit from each state
        self._cells = self._tabulate(self._place_people(initial))
        self.states["cells"] = [len(cells.ends) for cells in self._cells]
        self.states["first_cell"][1:] = np.cumsum(self.states["cells"])[:-1]

        self.sums = SumBuilder(int(self.states["cells"].sum()))
        fed = dict.fromkeys(flux.feedback for flux in system.fluxes if flux.feedback)
        self.factors = {factor: self.sums.new_input() for factor in fed}
        bent = [f for f, flux in enumerate(system.fluxes) if flux.incidence]
        self._incidence_of = {f: self.sums.new_input() for f in bent}
        self.incidences: list[tuple[Flux, int, int, int]] = []
        self._integrals: dict[tuple[tuple[int, ...], Rate], int] = {}
        self._forcings: dict[Rate, tuple[int, int]] = {}
        self.states["size"] = [self._integral((state,), UNIT) for state in range(system.size)]
        first_flux = {flux.flow: f for f, flux in reversed(list(enumerate(system.pulses)))}
        self.pulses = [
            (time, fluxes, len(system.fluxes) + first_flux[fluxes[0].flow])
            for time, due in pulse_times(system, start, span)
            for fluxes in due
        ]

    def process(self, times: Array, sizes: Array) -> events.Process:
        """The arrays, as yet without room for people or results. `sizes` is (state,)."""
        fluxes, targets = self._fluxes()
        status = np.zeros(1, events.STATUS)
        status["rate"] = self._total_rate(fluxes)
        status["first_factor"] = self.states["cells"].sum()
        status["factors"] = len(self.factors) + len(self.incidences)
        cells = np.zeros(self.states["cells"].sum(), CELL)
        cells["end"] = np.concatenate([own.ends for own in self._cells])
        cells["aged"] = np.repeat([stay.aged for stay in self.system.stays], self.states["cells"])
        self.states["initial"] = sizes
        return events.Process(
            status=status,
            agenda=self._sorted_agenda(times),
            states=self.states,
            exits=self._exits(),
            fluxes=fluxes,
            targets=targets,
            pieces=self.tables.pieces(),
            sums=self.sums.arrays(),
            cells=cells,
            people=np.zeros(0, PERSON),
            queue=np.zeros(0, ENTRY),
            members=np.zeros(0, dtype=np.int32),
            tallies=np.zeros(len(self.routes) * self.system.groups.count, dtype=np.int64),
            results=np.zeros((0, 0, 0), dtype=np.int64),
        )

    # Ages.

    def _place_people(self, initial: State) -> Array:
        """Tabulate the initial ages. Returns the oldest in each state."""
        oldest = np.zeros(self.system.size)
        for stay in self.system.stays:
            if stay.aged and initial._sizes[stay.state]:
                ages = AgeDistribution.of(initial._profile(stay.state))
                series = endless(ages.density.coefficients, np.zeros(()))
                table = self.tables.add(ages.density.edges, series, ages.cohorts)
                self.states["ages"][stay.state], oldest[stay.state] = table, ages.oldest
                warn_of_overdue(self.system, stay.state, ages.oldest)
        refuse_late_arrivals(self.system, dict(enumerate(oldest.tolist())))
        return oldest

    def _tabulate(self, oldest: Array) -> list[Cells]:
        """Tabulate the rates on each clock, once for all groups that are alike."""
        system, steps = self.system, self._step_weights()
        found = [Cells(np.array([math.inf]), {})] * system.size
        alike: dict[Hashable, tuple[list[Cells], list[dict[Rate, int]]]] = {}
        for clock in dict.fromkeys(tuple(s.clock or [s.state]) for s in system.stays if s.aged):
            eldest = float(oldest[list(clock)].max())
            key = eldest, *(self._signature(state, steps) for state in clock)
            if key not in alike:
                alike[key] = self._tabulate_clock(clock, eldest, steps)
            for state, cells, hazards in zip(clock, *alike[key], strict=True):
                found[state] = cells
                self._hazards |= {(state, rate): table for rate, table in hazards.items()}
        return found

    def _signature(self, state: int, steps: dict[tuple[int, Rate], str]) -> Hashable:
        """All on which the tables and the cells of a state depend."""
        stay = self.system.stays[state]
        exits = tuple((f.rate, f.keep_age) for f in self._plain_exits(state))
        return exits, tuple((weight, (state, weight) in steps) for weight in stay.weights)

    def _plain_exits(self, state: int) -> list[Flux]:
        return [self.system.fluxes[f] for f in self.system.stays[state].exits]

    def _step_weights(self) -> dict[tuple[int, Rate], str]:
        """The weights in each state whose integrals must be known exactly, and what needs each."""
        system = self.system
        steps = {(s, weight): "among=" for states, weight in system.denominators for s in states}
        for flux in system.infections:
            if flux.incidence and flux.pressure:
                read = [system.infectivities[k][:2] for k in flux.pressure.infectivities]
                steps |= dict.fromkeys([(flux.source, flux.rate), *read], flux.incidence.label)
        return steps

    def _tabulate_clock(
        self, clock: tuple[int, ...], oldest: float, steps: dict[tuple[int, Rate], str]
    ) -> tuple[list[Cells], list[dict[Rate, int]]]:
        """For each state of a clock, its cells and the table of each hazard."""
        system = self.system
        exits = [flux for state in clock for flux in self._plain_exits(state)]
        hazards = dict.fromkeys(f.rate for f in exits if f.rate.constant is None and not f.is_event)
        weights = dict.fromkeys(weight for state in clock for weight in system.stays[state].weights)
        rates = [*hazards, *weights]
        table = tabulate_clock(
            system,
            clock,
            [as_hazard(rate) for rate in rates or [UNIT]],
            [(1.0, flux) for flux in exits],
            oldest,
            (oldest + self.span) * MARGIN,
        )
        edges, series = on_cell_mesh(table)
        hazard_tables = {rate: self.tables.add(edges, series[k]) for k, rate in enumerate(hazards)}
        row = {weight: k for k, weight in enumerate(weights, len(hazards))}
        for k in row.values():
            series[k] = averaged_until(edges, series[k], _YOUNGEST * self.span)
        weight_tables = {weight: self.tables.add(edges, series[k]) for weight, k in row.items()}
        found = []
        for state in clock:
            own = system.stays[state].weights
            exact = np.array([(state, weight) in steps for weight in own], dtype=bool)
            for weight in own:
                if (state, weight) in steps and series[row[weight], :, 1:].any():
                    raise ValueError(
                        f"sample cannot follow {steps[state, weight]} exactly: incidence= needs S "
                        f"and J to be constant between events, but {weight.label} changes smoothly "
                        "with age. Give that in steps, with am.Piecewise, or use simulate."
                    )
            ends, bounds = cut_into_cells(edges, series[[row[weight] for weight in own]], exact)
            found.append(Cells(ends, {w: (weight_tables[w], bounds[k]) for k, w in enumerate(own)}))
        return found, [hazard_tables] * len(clock)

    def _exits(self) -> np.ndarray:
        """Those that are drawn on arrival, state by state."""
        rows: list[tuple[float, int, int, bool, bool]] = []
        for stay in self.system.stays:
            self.states["first_exit"][stay.state] = len(rows)
            for f in filter(self._is_queued, stay.exits):
                flux = self.system.fluxes[f]
                deadline = flux.is_event and not flux.keep_age
                final = deadline and flux.rate.end >= last_age(self.system, stay.state)
                hazard = NO_TABLE if flux.is_event else self._hazards[stay.state, flux.rate]
                rows.append((flux.rate.end, f, hazard, deadline, final))
        self.states["exits"] = np.diff(self.states["first_exit"], append=len(rows))
        return np.array(rows, events.EXIT)

    def _is_queued(self, f: int) -> bool:
        flux = self.system.fluxes[f]
        return flux.moves_people and not flux.is_modulated and flux.rate.constant is None

    # Rates.

    def _total_rate(self, records: np.ndarray) -> int:
        """The sum of the bounding rates. Notes in the `records` what is needed to thin each."""
        system, rows = self.system, []
        infectiousness = [self._integral((s,), weight) for s, weight, _ in system.infectivities]
        denominators = [self._integral(*denominator) for denominator in system.denominators]
        integrals, divisors = np.array(infectiousness, dtype=int), np.array([*denominators, ONE])
        by_age = np.array([i.weight.constant is None for i in system.infectivities], dtype=bool)
        for f, flux in enumerate(system.fluxes):
            if self._is_queued(f):
                continue
            record, coefficient, pressure = records[f], flux.coefficient, ONE
            at_risk = ONE if flux.is_inflow else self._integral((flux.source,), flux.rate)
            record["at_risk"] = at_risk
            if flux.pressure:
                read, weights, among = flux.pressure
                pressure = self.sums.new_sum(weights, integrals[read], divisors=divisors[among])
                if by_age[read].any() and not flux.incidence:
                    record["pressure"] = pressure
            if flux.incidence:
                self.incidences.append((flux, at_risk, pressure, self._incidence_of[f]))
                coefficient, at_risk, pressure = 1.0, self._incidence_of[f], ONE
            if isinstance(flux.forcing, FunctionRate):
                record["forcing"], record["bound"] = self._forcing(flux.forcing)
            elif flux.forcing:
                coefficient *= flux.forcing.at_time(self.start)
            feedback = self.factors[flux.feedback] if flux.feedback else ONE
            rows.append((coefficient, f, at_risk, pressure, record["bound"], feedback))
        coefficients, labels, *factors = np.array(rows, dtype=float).reshape(-1, 6).T
        return self.sums.new_sum(coefficients, *factors, labels=labels)

    def _integral(self, states: tuple[int, ...], weight: Rate) -> int:
        """The quantity that bounds the sum of a weight over the people of some states."""
        key = states, weight if weight.constant is None else UNIT
        if key[1] is UNIT and len(states) == 1 and self.states["cells"][states[0]] == 1:
            return int(self.states["first_cell"][states[0]])
        if key not in self._integrals:
            terms = []
            for state in states:
                ends, weights = self._cells[state]
                table, bounds = weights.get(weight, (NO_TABLE, np.ones(len(ends))))
                first = self.states["first_cell"][state]
                terms += [(bounds[c], first + c, table) for c in np.flatnonzero(bounds)]
            bounds, cells, tables = np.array(terms).reshape(-1, 3).T
            self._integrals[key] = self.sums.new_sum(bounds, cells, labels=tables)
        return self._integrals[key]

    def _forcing(self, forcing: FunctionRate) -> tuple[int, int]:
        """A forcing's table, and the quantity that the agenda keeps at its bound."""
        if forcing not in self._forcings:
            curve = scan_forcing(forcing, self.start, self.span).curve
            edges, series = curve.edges - self.start, endless(curve.coefficients, np.zeros(()))
            ends, (bounds,) = cut_into_cells(edges, series[None], np.array([False]))
            quantity = self.sums.new_input()
            for time, bound in zip([0.0, *ends[:-1]], bounds, strict=True):
                self._agenda.append((time, bound, events.BOUND, quantity))
            self._forcings[forcing] = self.tables.add(edges, series), quantity
        return self._forcings[forcing]

    # Where people go, and when.

    def _fluxes(self) -> tuple[np.ndarray, np.ndarray]:
        """The records of the fluxes and then the pulses, and those of their targets."""
        system, targets = self.system, list[tuple[float, int, int]]()
        records = np.zeros(len(system.fluxes) + len(system.pulses), events.FLUX)
        records["pressure"], records["forcing"], records["bound"] = ONE, NO_TABLE, ONE
        for record, flux in zip(records, system.fluxes + system.pulses, strict=True):
            record["source"], record["first_target"] = flux.source, len(targets)
            record["moves"], record["keep_age"] = flux.moves_people, flux.keep_age
            up_to = 0.0
            for state, share in [*flux.targets, (events.OUTSIDE, flux.share_into(None))]:
                if share:
                    up_to += share
                    targets.append((up_to, state, self._tally(flux.source, state)))
        records["targets"] = np.diff(records["first_target"], append=len(targets))
        return records, np.array(targets, events.TARGET)

    def _tally(self, source: int, target: int) -> int:
        """People are counted in the group that they enter, or else in that which they leave."""
        names, groups = (*self.system.compartments, None), self.system.groups.count
        route = names[source // groups], names[target // groups]
        first = self.routes.setdefault(route, len(self.routes) * groups)
        return first + (source if target == events.OUTSIDE else target) % groups

    def _sorted_agenda(self, times: Array) -> np.ndarray:
        """From the start to the last output."""
        items = [(0.0, 0.0, events.START, 0), *self._agenda]
        items += [(time, 0.0, events.OUTPUT, k) for k, time in enumerate(times.tolist())]
        for k, (time, fluxes, first) in enumerate(self.pulses):
            items.append((time, 0.0, events.SHARES, k))
            items += [(time, 0.0, events.PULSE, first + g) for g in range(len(fluxes))]
        agenda = np.array(items, events.ITEM)
        # A pulse follows an output from which only round-off parts it.
        delay = (agenda["kind"] > events.OUTPUT) * SAME_POINT * (self.start + agenda["time"])
        agenda = agenda[np.argsort(agenda["time"] + delay, kind="stable")]
        return agenda[: np.flatnonzero(agenda["kind"] == events.OUTPUT)[-1] + 1]

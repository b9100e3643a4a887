"""What Python calls: one sweep of a family, and the tracing of its densities.

A gauge's moments in time are those of its signal, so the signal at the stages is its projection
onto the polynomials of the step. That is Galerkin's method in place of collocation, with the same
order.
"""

from __future__ import annotations

import math

import numpy as np

from agemodels._language.forms import Array
from agemodels._numerics.jit import entry, jit
from agemodels._numerics.polynomials import NODES, TERMS
from agemodels._solver.arrays import Item
from agemodels._solver.cohorts.arrays import AT_END, AT_START, LINES, STORED, Crowd, Table
from agemodels._solver.cohorts.cells import cut_cells, gather_lines
from agemodels._solver.cohorts.grids import add, add_moments, clear, evaluate, fill_basis, multiply
from agemodels._solver.cohorts.lines import follow
from agemodels._solver.cohorts.spans import lay_spans, note_step
from agemodels._solver.compiled.polynomials import add_product

NO_ROOM = -1


@jit
def _to_series(work: Item, values: Array, series: Array) -> None:
    clear(work.lanes, series)
    add_product(values, work.to_series, 1.0, series)


@jit
def _accept(
    work: Item, table: Table, crowd: Crowd, states: np.ndarray, signals: np.ndarray
) -> None:
    """Keep the ends of the lines, which the last sweep of the accepted step left."""
    last = work.stages
    for m in range(len(table.members)):
        member, infecting, reach = table.members[m], 0.0, 0.0
        for g in range(member.first_gauge, member.last_gauge):
            gauge = table.gauges[g]
            infecting += abs(signals[gauge.signal].values[last]) if gauge.reach else 0.0
            reach = max(reach, gauge.reach)
        # In a trough, the few who still infect may be lost among the many who no longer do.
        size = abs(signals[states[member.state].signal].values[last])
        member.level = min(size, infecting / reach) if reach else size
    for w in range(len(table.ways)):
        way = table.ways[w]
        way.peak = max(way.peak, abs(way.hazard[0]) + abs(way.hazard[1]))
    gather_lines(work, table, crowd)
    for m in range(len(table.members)):
        size = 0.0
        for j in range(work.cells):
            size += crowd.people[STORED, j, m, 0]
        signals[states[table.members[m].state].signal].values[0] = size


@jit
def _follow_lines(work: Item, table: Table, crowd: Crowd) -> bool:
    members, lanes, again = table.members, work.lanes, not (work.steady and work.followed)
    for g in range(len(table.gauges)):
        for part in range(0 if again else 1, 2):
            clear(lanes, table.gauges[g].moments[part])
    work.samples = 0
    for j in range(work.lines):
        line = crowd.cells[LINES, j]
        if not (again or line.newborn):
            continue
        work.width, work.newborn = line.entered_to - line.entered_from, line.newborn
        for n in range(lanes):
            offset = work.width * (1 + NODES[n]) / 2
            work.entered[n], work.until[n] = line.entered_from + offset, work.end
            work.vector[n] = 2 * (line.entered_from - work.now + offset) / (work.end - work.now) - 1
        for m in range(len(members)):
            clear(lanes, members[m].people)
            if line.newborn:
                evaluate(members[m].births, work.vector, lanes, work.first)
                add(work.first, work.width, lanes, members[m].people)
            else:
                add(crowd.people[AT_START, j, m], 1.0, lanes, members[m].people)
        # A cohort passes an event in an instant, between two steps.
        if not follow(work, table, crowd, work.width > 0):
            return False
        for m in range(len(members)):
            for n in range(lanes):
                crowd.people[AT_END, j, m, n] = members[m].people[n]
    return True


@jit
def _set_signals(work: Item, gauges: np.ndarray, signals: np.ndarray, factor: float) -> None:
    for g in range(len(gauges)):
        gauge, values = gauges[g], signals[gauges[g].signal].values
        for k in range(work.lanes):
            work.moments[k], work.vector[k] = gauge.moments[0, k] + gauge.moments[1, k], 0.0
        add_product(work.moments, work.to_stages, factor / (work.end - work.now), work.vector)
        for i in range(work.stages):
            values[i + 1] = work.vector[i]


@entry
def solve(
    works: np.ndarray, table: Table, crowd: Crowd, steps: np.ndarray, states: np.ndarray,
    fluxes: np.ndarray, signals: np.ndarray,
) -> int:  # fmt: skip
    """Set the family's signals and flows from its births and hazards.

    Returns the number of samples that wait for a saturation, or NO_ROOM.
    """
    work, step, members, ways = works[0], steps[0], table.members, table.ways
    if work.lines and step.now == work.end:
        _accept(work, table, crowd, states, signals)
    if step.end == step.now:
        return 0
    for m in range(len(members)):
        _to_series(work, states[members[m].state].inflow, members[m].births)
    for w in range(len(ways)):
        way, hazard = ways[w], fluxes[ways[w].flux].hazard
        if way.varies:
            _to_series(work, hazard, way.hazard)
        else:
            way.hazard[0] = hazard[0]
    if not work.lines or step.end != work.end:
        note_step(work, step.width)
        work.now, work.end, work.lines, work.followed = step.now, step.end, 0, False
        work.share = min(2 * work.share, 1.0)
        if not (lay_spans(work, table, crowd.spans) and cut_cells(work, table, crowd)):
            return NO_ROOM
    solved = _follow_lines(work, table, crowd)
    if work.samples > len(crowd.samples):
        return NO_ROOM
    work.followed = solved
    _set_signals(work, table.gauges, signals, 1.0 if solved else math.nan)
    own = states[members[0].state].family
    for f in range(len(fluxes)):
        flux = fluxes[f]
        if flux.source >= 0 and states[flux.source].family == own:
            for i in range(work.stages):
                flux.flow[i] = flux.hazard[i] * signals[flux.signal].values[i + 1]
    for m in range(len(members)):
        state = states[members[m].state]
        for i in range(work.stages):
            state.discounted[i] = state.inflow[i]
        for w in range(members[m].first_way, members[m].last_way):
            add(fluxes[ways[w].flux].flow, 1 - ways[w].leaves, work.stages, state.inflow)
        for j in range(members[m].first_link, members[m].last_link):
            arrival = table.arrivals[j]
            add(fluxes[ways[arrival.way].flux].flow, arrival.share, work.stages, state.inflow)
    return int(work.samples)


@entry
def add_saturated(
    works: np.ndarray, gauges: np.ndarray, samples: np.ndarray, values: Array, signals: np.ndarray
) -> bool:
    """Complete the signals with the saturations' `values` at the samples, if those are valid."""
    work, invalid = works[0], 0
    count = work.stages * TERMS
    for n in range(len(values)):
        sample, own = samples[n], values[n]
        for p in range(count):
            invalid += not 0 <= own[p] < math.inf
        fill_basis(work, sample.places, count)
        multiply(sample.weights, own, 1.0, count, work.first)
        add_moments(work, work.first, count, gauges[sample.gauge].moments[int(sample.newborn)])
    _set_signals(work, gauges, signals, math.nan if invalid else 1.0)
    return not invalid


@entry
def trace(
    works: np.ndarray, table: Table, crowd: Crowd, times: Array, hazards: Array, entered: Array,
    until: Array, people: Array,
) -> int:  # fmt: skip
    """Take `people` (characteristics, members) through steps with these `times` and `hazards`.

    The characteristics are in order of entry. Returns the number of steps for which there was room.
    """
    work, members = works[0], table.members
    for step in range(len(times)):
        work.now, work.end = times[step, 0], times[step, 1]
        work.share = min(2 * work.share, 1.0)
        for w in range(len(table.ways)):
            _to_series(work, hazards[step, w], table.ways[w].hazard)
        if not lay_spans(work, table, crowd.spans):
            return step
        chosen, j = np.empty(TERMS, np.int64), 0
        while j < len(entered) and entered[j] < work.end:
            count = 0
            while j < len(entered) and entered[j] < work.end and count < TERMS:
                chosen[count] = j
                count, j = count + (until[j] > work.now), j + 1
            for n in range(TERMS if count else 0):
                k = chosen[min(n, count - 1)]
                work.entered[n], work.until[n] = entered[k], min(until[k], work.end)
                for m in range(len(members)):
                    members[m].people[n] = people[k, m]
            solved = count > 0 and follow(work, table, crowd, True)
            for n in range(count):
                for m in range(len(members)):
                    people[chosen[n], m] = members[m].people[n] if solved else math.nan
    return len(times)

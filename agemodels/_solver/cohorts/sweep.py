"""What Python calls: one sweep of a clock group, and the tracing of its densities.

A kernel's moments in time are those of its integral, so the integral at the stages is its
projection onto the polynomials of the step. That is Galerkin's method in place of collocation, with
the same order.
"""

from __future__ import annotations

import math

import numpy as np

from agemodels._language.forms import Array
from agemodels._numerics.compiled import add_product, evaluate
from agemodels._numerics.jit import entry, jit
from agemodels._numerics.polynomials import NODES, TERMS
from agemodels._solver.arrays import Item
from agemodels._solver.cohorts.arrays import AT_END, AT_START, STORED, SUBCELLS, ClockTable, Storage
from agemodels._solver.cohorts.cells import cut_cells, gather_subcells
from agemodels._solver.cohorts.grids import add, add_moments, clear, fill_time_basis, multiply
from agemodels._solver.cohorts.spans import lay_spans, note_step
from agemodels._solver.cohorts.subcells import follow

OUT_OF_SPACE = -1


@jit
def _to_series(work: Item, values: Array, series: Array) -> None:
    clear(work.characteristics, series)
    add_product(values, work.to_series, 1.0, series)


@jit
def _accept(
    work: Item, table: ClockTable, storage: Storage, states: np.ndarray, integrals: np.ndarray
) -> None:
    """Keep the ends of the subcells, which the last sweep of the accepted step left."""
    last = work.stages
    for m in range(len(table.members)):
        member, infecting, reach = table.members[m], 0.0, 0.0
        for g in range(member.first_kernel, member.last_kernel):
            kernel = table.kernels[g]
            infecting += abs(integrals[kernel.integral].values[last]) if kernel.reach else 0.0
            reach = max(reach, kernel.reach)
        # In a trough, the few who still infect may be lost among the many who no longer do.
        size = abs(integrals[states[member.state].integral].values[last])
        member.level = min(size, infecting / reach) if reach else size
    for w in range(len(table.exits)):
        exit_ = table.exits[w]
        exit_.peak = max(exit_.peak, abs(exit_.hazard[0]) + abs(exit_.hazard[1]))
    gather_subcells(work, table, storage)
    for m in range(len(table.members)):
        size = 0.0
        for j in range(work.cells):
            size += storage.people[STORED, j, m, 0]
        integrals[states[table.members[m].state].integral].values[0] = size


@jit
def _follow_subcells(work: Item, table: ClockTable, storage: Storage) -> bool:
    members = table.members
    characteristics = work.characteristics
    again = not (work.steady and work.followed)
    for g in range(len(table.kernels)):
        for part in range(0 if again else 1, 2):
            clear(characteristics, table.kernels[g].moments[part])
    work.samples = 0
    for j in range(work.subcells):
        subcell = storage.cells[SUBCELLS, j]
        if not (again or subcell.newborn):
            continue
        work.width, work.newborn = subcell.entered_to - subcell.entered_from, subcell.newborn
        for n in range(characteristics):
            offset = work.width * (1 + NODES[n]) / 2
            work.entered[n], work.until[n] = subcell.entered_from + offset, work.end
            since_start = subcell.entered_from - work.now + offset
            work.vector[n] = 2 * since_start / (work.end - work.now) - 1
        for m in range(len(members)):
            clear(characteristics, members[m].people)
            if subcell.newborn:
                evaluate(members[m].births, work.vector, characteristics, work.first)
                add(work.first, work.width, characteristics, members[m].people)
            else:
                add(storage.people[AT_START, j, m], 1.0, characteristics, members[m].people)
        # A cohort passes an event in an instant, between two steps.
        if not follow(work, table, storage, work.width > 0):
            return False
        for m in range(len(members)):
            for n in range(characteristics):
                storage.people[AT_END, j, m, n] = members[m].people[n]
    return True


@jit
def _set_integrals(work: Item, kernels: np.ndarray, integrals: np.ndarray, factor: float) -> None:
    for g in range(len(kernels)):
        kernel, values = kernels[g], integrals[kernels[g].integral].values
        for k in range(work.characteristics):
            work.moments[k], work.vector[k] = kernel.moments[0, k] + kernel.moments[1, k], 0.0
        add_product(work.moments, work.to_stages, factor / (work.end - work.now), work.vector)
        for i in range(work.stages):
            values[i + 1] = work.vector[i]


@entry
def solve(
    works: np.ndarray, table: ClockTable, storage: Storage, steps: np.ndarray, states: np.ndarray,
    fluxes: np.ndarray, integrals: np.ndarray,
) -> int:  # fmt: skip
    """Set the clock group's integrals and flows from its births and hazards.

    Returns the number of samples that wait for a saturation, or OUT_OF_SPACE.
    """
    work, step, members, exits = works[0], steps[0], table.members, table.exits
    if work.subcells and step.now == work.end:
        _accept(work, table, storage, states, integrals)
    if step.end == step.now:
        return 0
    for m in range(len(members)):
        _to_series(work, states[members[m].state].inflow, members[m].births)
    for w in range(len(exits)):
        exit_, hazard = exits[w], fluxes[exits[w].flux].hazard
        if exit_.varies:
            _to_series(work, hazard, exit_.hazard)
        else:
            exit_.hazard[0] = hazard[0]
    if not work.subcells or step.end != work.end:
        note_step(work, step.width)
        work.now, work.end, work.subcells, work.followed = step.now, step.end, 0, False
        work.share = min(2 * work.share, 1.0)
        if not (lay_spans(work, table, storage.spans) and cut_cells(work, table, storage)):
            return OUT_OF_SPACE
    solved = _follow_subcells(work, table, storage)
    if work.samples > len(storage.samples):
        return OUT_OF_SPACE
    work.followed = solved
    _set_integrals(work, table.kernels, integrals, 1.0 if solved else math.nan)
    own = states[members[0].state].clock_group
    for f in range(len(fluxes)):
        flux = fluxes[f]
        if flux.source >= 0 and states[flux.source].clock_group == own:
            for i in range(work.stages):
                flux.flow[i] = flux.hazard[i] * integrals[flux.integral].values[i + 1]
    for m in range(len(members)):
        state = states[members[m].state]
        for i in range(work.stages):
            state.discounted[i] = state.inflow[i]
        for w in range(members[m].first_exit, members[m].last_exit):
            add(fluxes[exits[w].flux].flow, 1 - exits[w].leaves, work.stages, state.inflow)
        for j in range(members[m].first_link, members[m].last_link):
            arrival = table.arrivals[j]
            add(fluxes[exits[arrival.exit_].flux].flow, arrival.share, work.stages, state.inflow)
    return int(work.samples)


@entry
def add_saturated(
    works: np.ndarray,
    kernels: np.ndarray,
    samples: np.ndarray,
    values: Array,
    integrals: np.ndarray,
) -> bool:
    """Complete the integrals with the saturations' `values` at the samples, if those are valid."""
    work, invalid = works[0], 0
    count = work.stages * TERMS
    for n in range(len(values)):
        sample, own = samples[n], values[n]
        for p in range(count):
            invalid += not 0 <= own[p] < math.inf
        fill_time_basis(work, sample.places, count)
        multiply(sample.weights, own, 1.0, count, work.first)
        add_moments(work, work.first, count, kernels[sample.kernel].moments[int(sample.newborn)])
    _set_integrals(work, kernels, integrals, math.nan if invalid else 1.0)
    return not invalid


@entry
def trace(
    works: np.ndarray, table: ClockTable, storage: Storage, times: Array, hazards: Array,
    entered: Array, until: Array, people: Array,
) -> int:  # fmt: skip
    """Take `people` (characteristics, members) through steps with these `times` and `hazards`.

    The characteristics are in order of entry. Returns the number of steps for which there was
    space.
    """
    work, members = works[0], table.members
    for step in range(len(times)):
        work.now, work.end = times[step, 0], times[step, 1]
        work.share = min(2 * work.share, 1.0)
        for w in range(len(table.exits)):
            _to_series(work, hazards[step, w], table.exits[w].hazard)
        if not lay_spans(work, table, storage.spans):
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
            solved = count > 0 and follow(work, table, storage, True)
            for n in range(count):
                for m in range(len(members)):
                    people[chosen[n], m] = members[m].people[n] if solved else math.nan
    return len(times)

"""Following one line through one step.

Each lane passes through the spans of age in turn, and takes one Radau step in each. With D the
rule's differentiation matrix and z the loss times the lane's time in the span, a member's values at
the stages solve

    (D + z) u = (D·1) u(start) + arrivals.

The members are solved in the order in which people pass through them, and again until they agree if
people can return. A gauge adds up P_k(t) · shape(a) · u over the same points, so the flux that is
made from its moments is exactly what the lanes have lost.
"""

from __future__ import annotations

import math

import numpy as np

from agemodels._solver.arrays import Item
from agemodels._solver.cohorts.arrays import Crowd, Table
from agemodels._solver.cohorts.grids import (
    add,
    add_moments,
    clear,
    evaluate,
    factorise,
    fill_basis,
    multiply,
    substitute,
)
from agemodels._solver.jit import jit
from agemodels._system.curves import TERMS, WEIGHTS

_MOST_ROUNDS = 24
_AGREED = 1e-13  # what is left of an unfinished round is people gained or lost
_LEAST_SHARE = 2.0**-20


@jit
def span_at(work: Item, spans: np.ndarray, age: float) -> int:
    """The span that holds an age. The first and the last hold all beyond them."""
    low, high = 0, work.spans - 1
    while low < high:
        middle = (low + high) // 2
        if spans[middle].high <= age:
            low = middle + 1
        else:
            high = middle
    return low


@jit
def fastest_loss(table: Table, k: int) -> float:
    """A bound on the rate at which any member empties, on piece k in this step."""
    fastest = 0.0
    for m in range(len(table.members)):
        loss = 0.0
        for w in range(table.members[m].first_way, table.members[m].last_way):
            way = table.ways[w]
            hazard = abs(way.hazard[0]) + abs(way.hazard[1])
            loss += way.leaves * hazard * table.shapes[k, way.shape].largest
        fastest = max(fastest, loss)
    return fastest


@jit
def lay_spans(work: Item, table: Table, spans: np.ndarray) -> bool:
    """Divide the pieces where a density settles after a break. Returns whether there was room."""
    count = 0
    for k in range(len(table.pieces)):
        piece, time_scale = table.pieces[k], 1 / (fastest_loss(table, k) + 1e-300)
        # A saturation makes a density matter far down its fall.
        folds, calm = (0.6 * work.folds, 30.0) if piece.saturated else (work.folds, 0.0)
        low = piece.low
        while low < piece.high:
            if count == len(spans):
                return False
            length = max(folds * time_scale, 0.7 * (low - piece.last_break - calm * time_scale))
            length = max(length, 1e-9 * low)
            whole = length >= work.end - work.now or low + 1.2 * length >= piece.high
            span = spans[count]
            span.low, span.high, span.piece = low, piece.high if whole else low + length, k
            low, count = span.high, count + 1
    spans[count - 1].high, work.spans = math.inf, count
    return True


@jit
def _place(work: Item, span: Item, piece: Item, done: float, share: float) -> None:
    """Lay the grid on a `share` of each lane's way through the span, of which `done` is behind."""
    for n in range(work.lanes):
        start, stop = work.now - work.entered[n], work.until[n] - work.entered[n]
        first, last = max(start, span.low), min(stop, span.high)
        # Ages keep the digits of a span near 0, and times those of a step at a great age.
        length = work.until[n] - work.now if first == start and last == stop else last - first
        length = max(length, 0.0)
        work.first_age[n] = first + done * length
        work.delay[n] = (first - start) + done * length
        work.length[n] = share * length
    count = work.stages * TERMS
    for q in range(1, work.stages):
        for n in range(work.lanes):
            work.first_age[q * TERMS + n] = work.first_age[n]
            work.delay[q * TERMS + n] = work.delay[n]
            work.length[q * TERMS + n] = work.length[n]
    low, by_age, by_time = piece.low, 2 / (piece.high - piece.low), 2 / (work.end - work.now)
    for p in range(count):
        passed = work.length[p] * work.nodes[p]
        work.ages[p] = min(max(((work.first_age[p] - low) + passed) * by_age - 1, -1.0), 1.0)
        work.places[p] = min((work.delay[p] + passed) * by_time - 1, 1.0)


@jit
def _set_rate(work: Item, way: Item, shape: Item) -> None:
    count = work.stages * TERMS
    way.active = shape.terms > 0
    if not way.active:
        return
    factor = (1.0 if way.varies else way.hazard[0]) * (1.0 if shape.terms > 1 else shape.series[0])
    for p in range(count):
        way.rate[p], way.moved[p] = factor * work.length[p], 0.0
    for by_age in range(0 if way.varies else 1, 2 if shape.terms > 1 else 1):
        series, places = (shape.series, work.ages) if by_age else (way.hazard, work.places)
        evaluate(series, places, count, work.first)
        for p in range(count):
            way.rate[p] *= work.first[p]


@jit
def _set_up(work: Item, member: Item, ways: np.ndarray, factors: Item) -> None:
    """The matrix of one member, and its right-hand side without the arrivals."""
    stages, loss = work.stages, work.first
    clear(stages * TERMS, loss)
    for w in range(member.first_way, member.last_way):
        if ways[w].active:
            add(ways[w].rate, ways[w].leaves, stages * TERMS, loss)
    factorise(work, loss, factors.matrix)
    # Solving for the change spares a slow loss round-off, but would ruin a very fast one.
    for n in range(work.lanes):
        member.base[n] = member.people[n] / (1 + abs(loss[(stages - 1) * TERMS + n]))
    for q in range(stages):
        for n in range(work.lanes):
            rest = work.row_sums[q] * (member.people[n] - member.base[n])
            member.driving[q * TERMS + n] = rest - loss[q * TERMS + n] * member.base[n]


@jit
def _solve_members(work: Item, table: Table, k: int) -> bool:
    """Every member's values on the grid. Returns whether they agree with each other."""
    count, members, ways, right = work.stages * TERMS, table.members, table.ways, work.second
    for w in range(len(ways)):
        _set_rate(work, ways[w], table.shapes[k, ways[w].shape])
    for round_ in range(_MOST_ROUNDS):
        change = 0.0
        for m in range(len(members)):
            member, factors = members[m], table.factors[m if work.cyclic else 0]
            if round_ == 0:
                _set_up(work, member, ways, factors)
            for p in range(count):
                right[p] = member.driving[p]
            for j in range(member.first_link, member.last_link):
                way = ways[table.arrivals[j].way]
                if way.active:
                    add(way.moved, table.arrivals[j].share, count, right)
            change += substitute(work, factors.matrix, right, member.base, member.values)
            for w in range(member.first_way, member.last_way):
                if ways[w].active and ways[w].keeps_age:
                    multiply(ways[w].rate, member.values, 1.0, count, ways[w].moved)
        if not work.cyclic or (round_ and not change > _AGREED * len(members)):
            return True
    return False


@jit
def _take_sample(
    work: Item, member: Item, shape: Item, sample: Item, densities: np.ndarray
) -> None:
    """Keep the densities for the user's saturation, and the weights for what it returns."""
    count, width = work.stages * TERMS, work.width or 1.0  # A cohort has only a linear saturation.
    evaluate(shape.series, work.ages, count, sample.weights)
    for p in range(count):
        sample.weights[p] *= work.third[p] * width
        sample.places[p] = work.places[p]
        densities[p] = max(member.values[p], 0.0) / width
    sample.newborn = work.newborn


@jit
def _measure(work: Item, table: Table, crowd: Crowd, k: int) -> None:
    """Add the grid to every gauge."""
    count, part, amounts = work.stages * TERMS, int(work.newborn), work.second
    fill_basis(work, work.places, count)
    multiply(work.weights, work.length, 1.0, count, work.third)
    for m in range(len(table.members)):
        member = table.members[m]
        multiply(work.third, member.values, 1.0, count, amounts)
        clear(work.lanes, work.moments)
        add_moments(work, amounts, count, work.moments)
        for g in range(member.first_gauge, member.last_gauge):
            gauge = table.gauges[g]
            shape = table.shapes[k, gauge.shape]
            if shape.terms == 0:
                continue
            if gauge.saturation >= 0:
                n = min(
                    work.samples, len(crowd.samples) - 1
                )  # The caller sees if there is no room.
                _take_sample(work, member, shape, crowd.samples[n], crowd.densities[n])
                crowd.samples[n].gauge = g
                work.samples += 1
            elif shape.terms == 1:
                for j in range(work.stages):
                    gauge.moments[part, j] += shape.series[0] * work.moments[j]
            else:
                evaluate(shape.series, work.ages, count, work.first)
                for p in range(count):
                    work.first[p] *= amounts[p]
                add_moments(work, work.first, count, gauge.moments[part])


@jit
def _pass_events(work: Item, table: Table, age: float) -> None:
    """Events that keep the age act together. Then the others take whoever is in their source."""
    members, ways, lanes, passes = table.members, table.ways, work.lanes, work.vector
    for n in range(lanes):
        start, stop = work.now - work.entered[n], work.until[n] - work.entered[n]
        passes[n] = 1.0 if start < age - work.slack <= stop else 0.0
        work.places[n] = min(max(2 * (age - start) / (work.end - work.now) - 1, -1.0), 1.0)
    fill_basis(work, work.places, lanes)
    for phase in range(2):
        for w in range(len(ways)):
            way = ways[w]
            way.active = way.event == age and way.keeps_age == (phase == 0)
            if way.active:
                multiply(members[way.member].people, passes, 1.0, lanes, way.moved)
                add(way.moved, -way.leaves, lanes, members[way.member].people)
            if way.active and work.measured:
                multiply(way.moved, WEIGHTS, 0.5, lanes, work.first)
                moments = table.gauges[way.gauge].moments[int(work.newborn)]
                add_moments(work, work.first, lanes, moments)
        for m in range(len(members)):
            for j in range(members[m].first_link, members[m].last_link):
                way = ways[table.arrivals[j].way]
                if way.active:
                    add(way.moved, table.arrivals[j].share, lanes, members[m].people)


@jit
def follow(work: Item, table: Table, crowd: Crowd, with_events: bool) -> bool:
    """Take each member's people to the end of the step. Returns whether that was possible."""
    youngest, oldest, last = math.inf, 0.0, (work.stages - 1) * TERMS
    for n in range(work.lanes):
        if work.until[n] > max(work.now, work.entered[n]):
            youngest = min(youngest, work.now - work.entered[n])
            oldest = max(oldest, work.until[n] - work.entered[n])
    for j in range(span_at(work, crowd.spans, youngest), work.spans):
        span, done = crowd.spans[j], 0.0
        while done < 1:
            share = min(work.share, 1 - done)
            _place(work, span, table.pieces[span.piece], done, share)
            if not _solve_members(work, table, span.piece):
                work.share /= 2
                if work.share < _LEAST_SHARE:
                    return False
                continue
            if work.measured:
                _measure(work, table, crowd, span.piece)
            for m in range(len(table.members)):
                member = table.members[m]
                for n in range(work.lanes):
                    member.people[n] = member.values[last + n]
            done += share
        if oldest < span.high - work.slack:
            break
        ends_here = False
        for w in range(len(table.ways)):
            ends_here |= table.ways[w].event == span.high
        if ends_here and with_events:
            _pass_events(work, table, span.high)
        if span.high >= work.last_age:
            break
    return True

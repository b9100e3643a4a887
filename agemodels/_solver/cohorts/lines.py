"""Following one line through one step.

Each lane passes through the spans of age in turn, and through the events between them. A gauge adds
up P_k(t) · shape(a) · u over the very points at which the members are solved, so the flux that is
made from its moments is exactly what the lanes have lost.
"""

from __future__ import annotations

import math

import numpy as np

from agemodels._numerics.jit import jit
from agemodels._numerics.polynomials import TERMS, WEIGHTS
from agemodels._solver.arrays import Item
from agemodels._solver.cohorts.arrays import Crowd, Table
from agemodels._solver.cohorts.grids import (
    add,
    add_moments,
    clear,
    copy,
    evaluate,
    fill_basis,
    multiply,
    repeat,
)
from agemodels._solver.cohorts.members import solve_members
from agemodels._solver.cohorts.spans import span_at

_LEAST_SHARE = 2.0**-20


@jit
def _place(work: Item, span: Item, piece: Item, done: float, share: float) -> None:
    """Lay the grid on a `share` of each lane's way through the span, of which `done` is behind."""
    for n in range(work.lanes):
        start, stop = work.now - work.entered[n], work.until[n] - work.entered[n]
        first, last = max(start, span.low), min(stop, span.high)
        # Ages keep the digits of a span near 0, and times those of a step at a great age.
        length = work.until[n] - work.now if first == start and last == stop else last - first
        length = max(length, 0.0)
        work.first[n] = first + done * length
        work.second[n] = (first - start) + done * length
        work.third[n] = share * length
    repeat(work.first, work.lanes, work.first_age)
    repeat(work.second, work.lanes, work.delay)
    repeat(work.third, work.lanes, work.length)
    count = work.stages * TERMS
    low, by_age, by_time = piece.low, 2 / (piece.high - piece.low), 2 / (work.end - work.now)
    for p in range(count):
        passed = work.length[p] * work.nodes[p]
        work.ages[p] = min(max(((work.first_age[p] - low) + passed) * by_age - 1, -1.0), 1.0)
        work.places[p] = min((work.delay[p] + passed) * by_time - 1, 1.0)
    fill_basis(work, work.places, count)


@jit
def _take_sample(
    work: Item, member: Item, shape: Item, sample: Item, densities: np.ndarray
) -> None:
    """Keep the densities for the user's saturation, and the weights for what it returns."""
    count, width = work.stages * TERMS, work.width or 1.0  # A cohort has only a linear saturation.
    if shape.terms > 1:
        evaluate(shape.series, work.ages, count, work.first)
    level, per_width = shape.series[0], 1 / width
    for p in range(count):
        sample.weights[p] = (work.first[p] if shape.terms > 1 else level) * work.third[p] * width
        sample.places[p] = work.places[p]
        densities[p] = max(member.values[p], 0.0) * per_width
    sample.newborn = work.newborn


@jit
def _measure(
    work: Item, members: np.ndarray, gauges: np.ndarray, shapes: np.ndarray, samples: np.ndarray,
    densities: np.ndarray,
) -> None:  # fmt: skip
    """Add the grid to every gauge."""
    count, part, amounts = work.stages * TERMS, int(work.newborn), work.second
    multiply(work.weights, work.length, 1.0, count, work.third)
    for m in range(len(members)):
        member = members[m]
        multiply(work.third, member.values, 1.0, count, amounts)
        clear(work.lanes, work.moments)
        add_moments(work, amounts, count, work.moments)
        for g in range(member.first_gauge, member.last_gauge):
            gauge = gauges[g]
            shape = shapes[gauge.shape]
            if shape.terms == 0:
                continue
            if gauge.saturation >= 0:
                n = min(work.samples, len(samples) - 1)  # The caller sees if there is no room.
                _take_sample(work, member, shape, samples[n], densities[n])
                samples[n].gauge = g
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
    members, ways, youngest, oldest = table.members, table.ways, math.inf, 0.0
    for n in range(work.lanes):
        if work.until[n] > max(work.now, work.entered[n]):
            youngest = min(youngest, work.now - work.entered[n])
            oldest = max(oldest, work.until[n] - work.entered[n])
    for j in range(span_at(work, crowd.spans, youngest), work.spans):
        span, done = crowd.spans[j], 0.0
        shapes = table.shapes[span.piece]
        while done < 1:
            share = min(work.share, span.share, 1 - done)
            _place(work, span, table.pieces[span.piece], done, share)
            if not solve_members(work, members, ways, table.arrivals, shapes, table.factors):
                work.share /= 2
                if work.share < _LEAST_SHARE:
                    return False
                continue
            if work.measured:
                _measure(work, members, table.gauges, shapes, crowd.samples, crowd.densities)
            for m in range(len(members)):
                copy(members[m].ends, work.lanes, members[m].people)
            done += share
        if oldest < span.high - work.slack:
            break
        following = table.pieces[crowd.spans[j + 1].piece]
        if with_events and following.after_event and following.low == span.high:
            _pass_events(work, table, span.high)
        if span.high >= work.last_age:
            break
    return True

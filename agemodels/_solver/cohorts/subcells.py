"""Following one subcell through one step.

Each characteristic passes through the spans of age in turn, and through the events between them. A
kernel adds up P_k(t) · shape(a) · u over the very points at which the members are solved, so the
flux that is made from its moments is exactly what the characteristics have lost.
"""

from __future__ import annotations

import math

import numpy as np

from agemodels._numerics.compiled import evaluate
from agemodels._numerics.jit import jit
from agemodels._numerics.polynomials import TERMS, WEIGHTS
from agemodels._solver.arrays import Item
from agemodels._solver.cohorts.arrays import ClockTable, Storage
from agemodels._solver.cohorts.grids import (
    add,
    add_moments,
    clear,
    copy,
    fill_time_basis,
    multiply,
    repeat,
)
from agemodels._solver.cohorts.members import solve_members
from agemodels._solver.cohorts.spans import span_at

_LEAST_SHARE = 2.0**-20  # of a span. If the members disagree even on that, the step is refused


@jit
def _place(work: Item, span: Item, piece: Item, done: float, share: float) -> None:
    """Lay the grid on a `share` of the way through the span, of which `done` is behind."""
    for n in range(work.characteristics):
        start, stop = work.now - work.entered[n], work.until[n] - work.entered[n]
        first, last = max(start, span.low), min(stop, span.high)
        # Ages keep the digits of a span near 0, and times those of a step at a great age.
        length = work.until[n] - work.now if first == start and last == stop else last - first
        length = max(length, 0.0)
        work.first[n] = first + done * length
        work.second[n] = (first - start) + done * length
        work.third[n] = share * length
    repeat(work.first, work.characteristics, work.first_age)
    repeat(work.second, work.characteristics, work.delay)
    repeat(work.third, work.characteristics, work.length)
    count = work.stages * TERMS
    low, by_age, by_time = piece.low, 2 / (piece.high - piece.low), 2 / (work.end - work.now)
    for p in range(count):
        passed = work.length[p] * work.nodes[p]
        work.ages[p] = min(max(((work.first_age[p] - low) + passed) * by_age - 1, -1.0), 1.0)
        work.places[p] = min((work.delay[p] + passed) * by_time - 1, 1.0)
    fill_time_basis(work, work.places, count)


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
    work: Item, members: np.ndarray, kernels: np.ndarray, shapes: np.ndarray, samples: np.ndarray,
    densities: np.ndarray,
) -> None:  # fmt: skip
    """Add the grid to every kernel."""
    count, part, amounts = work.stages * TERMS, int(work.newborn), work.second
    multiply(work.weights, work.length, 1.0, count, work.third)
    for m in range(len(members)):
        member = members[m]
        multiply(work.third, member.values, 1.0, count, amounts)
        clear(work.characteristics, work.moments)
        add_moments(work, amounts, count, work.moments)
        for g in range(member.first_kernel, member.last_kernel):
            kernel = kernels[g]
            shape = shapes[kernel.shape]
            if shape.terms == 0:
                continue
            if kernel.saturation >= 0:
                n = min(work.samples, len(samples) - 1)  # The caller sees if there is no space.
                _take_sample(work, member, shape, samples[n], densities[n])
                samples[n].kernel = g
                work.samples += 1
            elif shape.terms == 1:
                for j in range(work.stages):
                    kernel.moments[part, j] += shape.series[0] * work.moments[j]
            else:
                evaluate(shape.series, work.ages, count, work.first)
                for p in range(count):
                    work.first[p] *= amounts[p]
                add_moments(work, work.first, count, kernel.moments[part])


@jit
def _pass_events(work: Item, table: ClockTable, age: float) -> None:
    """Events that keep the age act together. Then the others take whoever is in their source."""
    members = table.members
    exits = table.exits
    characteristics = work.characteristics
    passes = work.vector
    for n in range(characteristics):
        start, stop = work.now - work.entered[n], work.until[n] - work.entered[n]
        passes[n] = 1.0 if start < age - work.slack <= stop else 0.0
        work.places[n] = min(max(2 * (age - start) / (work.end - work.now) - 1, -1.0), 1.0)
    fill_time_basis(work, work.places, characteristics)
    for phase in range(2):
        for w in range(len(exits)):
            exit_ = exits[w]
            exit_.active = exit_.event == age and exit_.keeps_age == (phase == 0)
            if exit_.active:
                multiply(members[exit_.member].people, passes, 1.0, characteristics, exit_.moved)
                add(exit_.moved, -exit_.leaves, characteristics, members[exit_.member].people)
            if exit_.active and work.measured:
                multiply(exit_.moved, WEIGHTS, 0.5, characteristics, work.first)
                moments = table.kernels[exit_.kernel].moments[int(work.newborn)]
                add_moments(work, work.first, characteristics, moments)
        for m in range(len(members)):
            for j in range(members[m].first_link, members[m].last_link):
                exit_ = exits[table.arrivals[j].exit_]
                if exit_.active:
                    add(exit_.moved, table.arrivals[j].share, characteristics, members[m].people)


@jit
def follow(work: Item, table: ClockTable, storage: Storage, with_events: bool) -> bool:
    """Take each member's people to the end of the step. Returns whether that was possible."""
    members, exits, youngest, oldest = table.members, table.exits, math.inf, 0.0
    for n in range(work.characteristics):
        if work.until[n] > max(work.now, work.entered[n]):
            youngest = min(youngest, work.now - work.entered[n])
            oldest = max(oldest, work.until[n] - work.entered[n])
    for j in range(span_at(work, storage.spans, youngest), work.spans):
        span, done = storage.spans[j], 0.0
        shapes = table.shapes[span.piece]
        while done < 1:
            share = min(work.share, span.share, 1 - done)
            _place(work, span, table.pieces[span.piece], done, share)
            if not solve_members(work, members, exits, table.arrivals, shapes, table.factors):
                work.share /= 2
                if work.share < _LEAST_SHARE:
                    return False
                continue
            if work.measured:
                _measure(work, members, table.kernels, shapes, storage.samples, storage.densities)
            for m in range(len(members)):
                copy(members[m].ends, work.characteristics, members[m].people)
            done += share
        if oldest < span.high - work.slack:
            break
        following = table.pieces[storage.spans[j + 1].piece]
        if with_events and following.after_event and following.low == span.high:
            _pass_events(work, table, span.high)
        if span.high >= work.last_age:
            break
    return True

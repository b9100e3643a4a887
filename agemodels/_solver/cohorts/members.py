"""The members' densities along the lanes of one line, through one span.

With z the loss times a lane's time in the span, each member has u′ = arrivals − z·u on [0, 1].
Mostly an integrating factor serves:

    u = E · (u(0) + ∫ arrivals / E),      E = exp(−∫ z).

Where the loss is too fast for that, Radau collocation does: (D + z) u = (D·1) u(0) + arrivals, with
D the rule's differentiation matrix. Either way u(1) − u(0) is the rule's integral of u′, so a
member loses exactly what its ways take. The members are solved in the order in which people pass
through them, and again until they agree if people can return.
"""

from __future__ import annotations

import numpy as np

from agemodels._language.forms import Array
from agemodels._solver.arrays import Item
from agemodels._solver.cohorts.grids import (
    MOST_FOLDS,
    add,
    clear,
    copy,
    count_above,
    distance,
    evaluate,
    evaluate_in_time,
    factorise,
    integrate,
    multiply,
    repeat,
    substitute,
    survive,
)
from agemodels._solver.jit import jit
from agemodels._system.curves import TERMS

_MOST_ROUNDS = 24
_AGREED = 1e-13  # what is left of an unfinished round is people gained or lost


@jit
def _set_rate(work: Item, way: Item, shape: Item) -> None:
    count = work.stages * TERMS
    factor = (1.0 if way.varies else way.hazard[0]) * (1.0 if shape.terms > 1 else shape.series[0])
    for p in range(count):
        way.rate[p] = factor * work.length[p]
    if way.varies:
        evaluate_in_time(work, way.hazard, count, work.first)
        for p in range(count):
            way.rate[p] *= work.first[p]
    if shape.terms > 1:
        evaluate(shape.series, work.ages, count, work.first)
        for p in range(count):
            way.rate[p] *= work.first[p]
    if work.cyclic:
        clear(count, way.moved)


@jit
def _set_up(work: Item, member: Item, factors: Item) -> None:
    """Prepare a member for whichever method suits its loss."""
    count = work.stages * TERMS
    # Arrivals are divided by the factor, and the quotient must still be nearly a polynomial.
    folds = min((0.25 if member.fed else 1.25) * work.folds, MOST_FOLDS)
    member.stiff = count_above(member.loss, folds, count) > 0
    repeat(member.people, work.lanes, member.start)
    if member.stiff:
        factorise(work, member.loss, factors)
    else:
        integrate(work, member.loss, 0, work.first)
        survive(work.first, count, member.staying)


@jit
def _solve(work: Item, member: Item, factors: Item, arriving: Array) -> None:
    count, last = work.stages * TERMS, max(work.stages - 1, 0) * TERMS
    if member.stiff:
        for p in range(count):
            work.first[p] = arriving[p] + work.row_sums[p] * member.start[p]
        substitute(work, factors, work.first, member.values)
        for n in range(work.lanes):
            member.ends[n] = member.values[last + n]
        return
    if member.fed:
        for p in range(count):
            member.values[p] = arriving[p] / member.staying[p]
        integrate(work, member.values, 0, work.first)
        for p in range(count):
            member.values[p] = member.staying[p] * (member.start[p] + work.first[p])
    else:
        multiply(member.staying, member.start, 1.0, count, member.values)
    for p in range(count):
        arriving[p] -= member.loss[p] * member.values[p]
    integrate(work, arriving, work.stages - 1, work.first)
    for n in range(work.lanes):
        member.ends[n] = member.people[n] + work.first[last + n]


@jit
def solve_members(
    work: Item, members: np.ndarray, ways: np.ndarray, arrivals: np.ndarray, shapes: np.ndarray,
    factors: np.ndarray,
) -> bool:  # fmt: skip
    """Every member's values on the grid. Returns whether they agree with each other."""
    count, arriving = work.stages * TERMS, work.second
    for m in range(len(members)):
        member = members[m]
        clear(count, member.loss)
        for w in range(member.first_way, member.last_way):
            way = ways[w]
            way.active = shapes[way.shape].terms > 0
            if way.active:
                _set_rate(work, way, shapes[way.shape])
                add(way.rate, way.leaves, count, member.loss)
    for round_ in range(_MOST_ROUNDS):
        change = 0.0
        for m in range(len(members)):
            member, own = members[m], factors[m if work.cyclic else 0]
            clear(count, arriving)
            member.fed = False
            for j in range(member.first_link, member.last_link):
                way = ways[arrivals[j].way]
                if way.active:
                    add(way.moved, arrivals[j].share, count, arriving)
                    member.fed = True
            if round_:
                copy(member.values, count, work.third)
            else:
                _set_up(work, member, own)
            _solve(work, member, own, arriving)
            change += distance(member.values, work.third, count) if round_ else 0.0
            for w in range(member.first_way, member.last_way):
                if ways[w].active and ways[w].keeps_age:
                    multiply(ways[w].rate, member.values, 1.0, count, ways[w].moved)
        if not work.cyclic or (round_ and not change > _AGREED * len(members)):
            return True
    return False

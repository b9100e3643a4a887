"""The members' densities along the lanes of one line, through one span.

With z the loss times a lane's time in the span, each member has u′ = arrivals − z·u on [0, 1].
Radau collocation solves that as (D + z) u = (D·1) u(0) + arrivals, with D the rule's
differentiation matrix. Factorising a matrix for each lane is the last resort:

    z is constant:           on Legendre series, the system is tridiagonal.
    z is small:              u = E · (u(0) + ∫ arrivals / E),  with E = exp(−∫ z).
    z is nearly constant:    both. E takes what is left of z beside its mean, the *pace*.

In every case u(1) − u(0) is the rule's integral of u′, so a member loses exactly what its ways
take. The members are solved in the order in which people pass through them, and again until they
agree if people can return.
"""

from __future__ import annotations

import numpy as np

from agemodels._language.forms import Array
from agemodels._numerics.jit import jit
from agemodels._numerics.polynomials import TERMS
from agemodels._solver.arrays import Item
from agemodels._solver.cohorts.grids import (
    MOST_FOLDS,
    add,
    add_integral,
    clear,
    copy,
    count_above,
    distance,
    evaluate,
    evaluate_in_time,
    factorise,
    multiply,
    relax,
    repeat,
    substitute,
    survive,
    transform,
)

_PACE, _FACTOR, _BOTH, _MATRIX = range(4)
_RIPPLE = 0.25  # the e-folds by which a loss may stray from its pace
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
def _add_up_loss(work: Item, member: Item, ways: np.ndarray, shapes: np.ndarray) -> None:
    count, constant = work.stages * TERMS, 0.0
    member.even = True
    for w in range(member.first_way, member.last_way):
        way = ways[w]
        shape = shapes[way.shape]
        way.active = shape.terms > 0
        even = shape.terms <= 1 and not way.varies
        if way.active and (way.keeps_age or not even):
            _set_rate(work, way, shape)
        if even:
            constant += way.leaves * way.hazard[0] * shape.series[0]
        elif way.active:
            if member.even:
                clear(count, member.loss)
            add(way.rate, way.leaves, count, member.loss)
            member.even = False
    for p in range(count):
        member.loss[p] = constant * work.length[p] + (0.0 if member.even else member.loss[p])


@jit
def _set_up(work: Item, member: Item, factors: Item) -> None:
    """Prepare a member for the cheapest method that suits its loss."""
    count, last = work.stages * TERMS, max(work.stages - 1, 0) * TERMS
    if member.even:
        member.method = _PACE
        copy(member.loss, work.lanes, member.pace)
        return
    # Arrivals are divided by the factor, and the quotient must still be nearly a polynomial.
    folds = min((0.25 if member.fed else 1.25) * work.folds, MOST_FOLDS)
    member.method = _FACTOR
    transform(work, work.integrate, member.loss, work.first)
    if count_above(member.loss, folds, count):
        for n in range(work.lanes):
            member.pace[n] = work.first[last + n]
        repeat(member.pace, work.lanes, member.staying)
        for p in range(count):
            work.first[p] -= work.nodes[p] * member.staying[p]
            member.staying[p] -= member.loss[p]
        member.method = _BOTH if not count_above(member.staying, _RIPPLE, count) else _MATRIX
    if member.method == _MATRIX:
        factorise(work, member.loss, factors)
    else:
        survive(work.first, count, member.staying)


@jit
def _solve(work: Item, member: Item, factors: Item, arriving: Array) -> None:
    count, last = work.stages * TERMS, max(work.stages - 1, 0) * TERMS
    method, values, first = member.method, member.values, work.first
    discounted = method in (_FACTOR, _BOTH)
    for p in range(count if discounted and member.fed else 0):
        values[p] = arriving[p] / member.staying[p]
    if method == _MATRIX:
        repeat(member.people, work.lanes, work.fourth)
        for p in range(count):
            first[p] = arriving[p] + work.row_sums[p] * work.fourth[p]
        substitute(work, factors, first, values)
    elif method == _FACTOR:
        repeat(member.people, work.lanes, work.fourth)
        if member.fed:
            transform(work, work.integrate, values, first)
            add(first, 1.0, count, work.fourth)
    else:
        if member.fed:
            transform(work, work.integrate_to_series, values if discounted else arriving, first)
        else:
            clear(count, first)
        add(member.people, 1.0, work.lanes, first)
        relax(work, member.pace, first)
        transform(work, work.from_series, first, work.fourth if discounted else values)
    if discounted:
        for p in range(count):
            values[p] = member.staying[p] * work.fourth[p]
            arriving[p] -= member.loss[p] * values[p]
        copy(member.people, work.lanes, member.ends)
        add_integral(work, arriving, member.ends)
    else:
        for n in range(work.lanes):
            member.ends[n] = values[last + n]


@jit
def solve_members(
    work: Item, members: np.ndarray, ways: np.ndarray, arrivals: np.ndarray, shapes: np.ndarray,
    factors: np.ndarray,
) -> bool:  # fmt: skip
    """Every member's values on the grid. Returns whether they agree with each other."""
    count, arriving = work.stages * TERMS, work.second
    for m in range(len(members)):
        _add_up_loss(work, members[m], ways, shapes)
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

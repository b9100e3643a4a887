"""The members' densities along the characteristics of one subcell, through one span.

With z the loss times a characteristic's time in the span, each member has u′ = arrivals − z·u on
[0, 1]. Radau collocation solves that as (D + z) u = (D·1) u(0) + arrivals, with D the rule's
differentiation matrix. Factorising a matrix for each characteristic is the last resort:

    z is constant:           on Legendre series, the system is tridiagonal.
    z is small:              u = E · (u(0) + ∫ arrivals / E),  with E = exp(−∫ z).
    z is nearly constant:    both. E takes what is left of z beside its mean, the *typical rate*.

In every case u(1) − u(0) is the rule's integral of u′, so a member loses exactly what its exits
take. The members are solved in the order in which people pass through them, and again until they
agree if people can return.
"""

from __future__ import annotations

import numpy as np

from agemodels._language.forms import Array
from agemodels._numerics.compiled import evaluate
from agemodels._numerics.jit import jit
from agemodels._numerics.polynomials import TERMS
from agemodels._solver.arrays import Item
from agemodels._solver.cohorts.grids import (
    TAYLOR_LIMIT,
    add,
    add_integral,
    clear,
    copy,
    count_above,
    distance,
    evaluate_in_time,
    factorise,
    multiply,
    relax,
    repeat,
    substitute,
    survive,
    transform,
)

_CONSTANT, _FACTOR, _BOTH, _MATRIX = range(4)
_RIPPLE = 0.25  # how far z may stray from its mean, for the quotient to stay smooth
_MOST_ROUNDS = 24  # of Gauss–Seidel among the members. If they fail, the span is halved
_AGREED = 1e-13  # what is left of an unfinished round is people gained or lost


@jit
def _set_rate(work: Item, exit_: Item, shape: Item) -> None:
    count = work.stages * TERMS
    factor = 1.0 if exit_.varies else exit_.hazard[0]
    factor *= 1.0 if shape.terms > 1 else shape.series[0]
    for p in range(count):
        exit_.rate[p] = factor * work.length[p]
    if exit_.varies:
        evaluate_in_time(work, exit_.hazard, count, work.first)
        for p in range(count):
            exit_.rate[p] *= work.first[p]
    if shape.terms > 1:
        evaluate(shape.series, work.ages, count, work.first)
        for p in range(count):
            exit_.rate[p] *= work.first[p]
    if work.cyclic:
        clear(count, exit_.moved)


@jit
def _add_up_loss(work: Item, member: Item, exits: np.ndarray, shapes: np.ndarray) -> None:
    count, constant = work.stages * TERMS, 0.0
    member.even = True
    for w in range(member.first_exit, member.last_exit):
        exit_ = exits[w]
        shape = shapes[exit_.shape]
        exit_.active = shape.terms > 0
        even = shape.terms <= 1 and not exit_.varies
        if exit_.active and (exit_.keeps_age or not even):
            _set_rate(work, exit_, shape)
        if even:
            constant += exit_.leaves * exit_.hazard[0] * shape.series[0]
        elif exit_.active:
            if member.even:
                clear(count, member.loss)
            add(exit_.rate, exit_.leaves, count, member.loss)
            member.even = False
    for p in range(count):
        member.loss[p] = constant * work.length[p] + (0.0 if member.even else member.loss[p])


@jit
def _set_up(work: Item, member: Item, factors: Item) -> None:
    """Prepare a member for the cheapest method that suits its loss."""
    count, last = work.stages * TERMS, max(work.stages - 1, 0) * TERMS
    if member.even:
        member.method = _CONSTANT
        copy(member.loss, work.characteristics, member.typical_rate)
        return
    # Arrivals are divided by the factor, and the quotient must still be nearly a polynomial.
    hazard = min((0.25 if member.fed else 1.25) * work.step_hazard, TAYLOR_LIMIT)
    member.method = _FACTOR
    transform(work, work.integrate, member.loss, work.first)
    if count_above(member.loss, hazard, count):
        for n in range(work.characteristics):
            member.typical_rate[n] = work.first[last + n]
        repeat(member.typical_rate, work.characteristics, member.staying)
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
        repeat(member.people, work.characteristics, work.fourth)
        for p in range(count):
            first[p] = arriving[p] + work.row_sums[p] * work.fourth[p]
        substitute(work, factors, first, values)
    elif method == _FACTOR:
        repeat(member.people, work.characteristics, work.fourth)
        if member.fed:
            transform(work, work.integrate, values, first)
            add(first, 1.0, count, work.fourth)
    else:
        if member.fed:
            transform(work, work.integrate_to_series, values if discounted else arriving, first)
        else:
            clear(count, first)
        add(member.people, 1.0, work.characteristics, first)
        relax(work, member.typical_rate, first)
        transform(work, work.from_series, first, work.fourth if discounted else values)
    if discounted:
        for p in range(count):
            values[p] = member.staying[p] * work.fourth[p]
            arriving[p] -= member.loss[p] * values[p]
        copy(member.people, work.characteristics, member.ends)
        add_integral(work, arriving, member.ends)
    else:
        for n in range(work.characteristics):
            member.ends[n] = values[last + n]


@jit
def solve_members(
    work: Item, members: np.ndarray, exits: np.ndarray, arrivals: np.ndarray, shapes: np.ndarray,
    factors: np.ndarray,
) -> bool:  # fmt: skip
    """Every member's values on the grid. Returns whether they agree with each other."""
    count, arriving = work.stages * TERMS, work.second
    for m in range(len(members)):
        _add_up_loss(work, members[m], exits, shapes)
    for round_ in range(_MOST_ROUNDS):
        change = 0.0
        for m in range(len(members)):
            member, own = members[m], factors[m if work.cyclic else 0]
            clear(count, arriving)
            member.fed = False
            for j in range(member.first_link, member.last_link):
                exit_ = exits[arrivals[j].exit_]
                if exit_.active:
                    add(exit_.moved, arrivals[j].share, count, arriving)
                    member.fed = True
            if round_:
                copy(member.values, count, work.third)
            else:
                _set_up(work, member, own)
            _solve(work, member, own, arriving)
            change += distance(member.values, work.third, count) if round_ else 0.0
            for w in range(member.first_exit, member.last_exit):
                if exits[w].active and exits[w].keeps_age:
                    multiply(exits[w].rate, member.values, 1.0, count, exits[w].moved)
        if not work.cyclic or (round_ and not change > _AGREED * len(members)):
            return True
    return False

"""Arithmetic on all the stages and characteristics of a subcell at once.

Each array is a grid, or if it is called `each` has one value a characteristic; `count` is the
number of entries in use.

The loops over characteristics or points are the ones to be vectorised, and each is short. So a loop
over stages within them runs to the constant MOST_STAGES, over zeros if need be: the compiler then
writes it out, and the short loop has enough work to pay for its start.
"""

from __future__ import annotations

import math

import numpy as np

from agemodels._language.forms import Array
from agemodels._numerics.compiled import RISE
from agemodels._numerics.jit import jit_sums
from agemodels._numerics.polynomials import TERMS
from agemodels._numerics.tolerances import NO_ONE
from agemodels._solver.arrays import Item
from agemodels._solver.cohorts.arrays import MOST_STAGES

TAYLOR_LIMIT = 8.0
"""Up to this hazard, the series in `survive` is good to round-off."""
_TAYLOR = np.array([(-1 / 16) ** k / math.factorial(k) for k in range(13, -1, -1)])


@jit_sums
def multiply(first: Array, second: Array, factor: float, count: int, out: Array) -> None:
    for p in range(count):
        out[p] = factor * first[p] * second[p]


@jit_sums
def add(values: Array, factor: float, count: int, out: Array) -> None:
    for p in range(count):
        out[p] += factor * values[p]


@jit_sums
def copy(values: Array, count: int, out: Array) -> None:
    for p in range(count):
        out[p] = values[p]


@jit_sums
def repeat(each: Array, characteristics: int, out: Array) -> None:
    """A grid with the same values at every stage."""
    for n in range(characteristics):
        for q in range(MOST_STAGES):
            out[q * TERMS + n] = each[n]


@jit_sums
def clear(count: int, out: Array) -> None:
    for p in range(count):
        out[p] = 0.0


@jit_sums
def fill_time_basis(work: Item, places: Array, count: int) -> None:
    """The Legendre polynomials in time, at the first `count` places."""
    for p in range(count):
        place, before, latest = places[p], 0.0, 1.0
        for k in range(MOST_STAGES):
            work.basis[k, p] = latest
            before, latest = latest, RISE[k] * place * latest - k / (k + 1) * before


@jit_sums
def evaluate_in_time(work: Item, series: Array, count: int, out: Array) -> None:
    """A series in time, at the places of the basis."""
    for p in range(count):
        total = 0.0
        for k in range(MOST_STAGES):
            total += series[k] * work.basis[k, p]
        out[p] = total


@jit_sums
def add_moments(work: Item, amounts: Array, count: int, moments: Array) -> None:
    """Add the moments in time of people who are counted at the places of the basis."""
    for k in range(0, work.stages, 2):  # Two sums at once keep the processor busy.
        even = odd = 0.0
        for p in range(count):
            even += amounts[p] * work.basis[k, p]
            odd += amounts[p] * work.basis[k + 1, p]
        moments[k] += even
        moments[k + 1] += odd


@jit_sums
def count_above(values: Array, bound: float, count: int) -> int:
    above = 0
    for p in range(count):
        above += abs(values[p]) > bound
    return above


@jit_sums
def distance(first: Array, second: Array, count: int) -> float:
    """How much `second` differs from `first`, relatively."""
    change, size = 0.0, NO_ONE
    for p in range(count):
        change += abs(first[p] - second[p])
        size += abs(first[p])
    return change / size


@jit_sums
def transform(work: Item, matrix: Array, values: Array, out: Array) -> None:
    """matrix @ values along each characteristic."""
    for i in range(work.stages):
        for n in range(work.characteristics):
            total = 0.0
            for j in range(MOST_STAGES):
                total += matrix[i, j] * values[j * TERMS + n]
            out[i * TERMS + n] = total


@jit_sums
def add_integral(work: Item, values: Array, each: Array) -> None:
    """Add the integral along each characteristic."""
    weights = work.integrate[work.stages - 1]
    for n in range(work.characteristics):
        total = 0.0
        for j in range(MOST_STAGES):
            total += weights[j] * values[j * TERMS + n]
        each[n] += total


@jit_sums
def survive(hazard: Array, count: int, out: Array) -> None:
    """exp(−hazard), as the 16th power of a Taylor series. `math.exp` cannot be vectorised."""
    for p in range(count):
        total = 0.0
        for k in range(len(_TAYLOR)):
            total = total * hazard[p] + _TAYLOR[k]
        for _ in range(4):
            total *= total
        out[p] = total


@jit_sums
def relax(work: Item, typical_rate: Array, series: Array) -> None:
    """Solve (1 + `typical_rate` · integrate) x = series in place, by Thomas's algorithm."""
    ratios, solved = work.ratios, work.solved  # Row k + 1 is for term k. The others stay 0.
    for k in range(work.stages):
        below, own, above = work.beside[k - 1], work.diagonal[k], work.beside[k + 1]
        for n in range(work.characteristics):
            pivot = 1 / (1 + typical_rate[n] * (own + below * ratios[k, n]))
            ratios[k + 1, n] = typical_rate[n] * above * pivot
            side = series[k * TERMS + n] - typical_rate[n] * below * solved[k, n]
            solved[k + 1, n] = side * pivot
    for n in range(work.characteristics):
        carried = 0.0
        for j in range(MOST_STAGES):
            k = MOST_STAGES - 1 - j
            series[k * TERMS + n] = carried = solved[k + 1, n] + ratios[k + 1, n] * carried


@jit_sums
def factorise(work: Item, loss: Array, factors: Item) -> None:
    """The LU factors of differentiate + loss on each characteristic. They need no pivoting."""
    stages, characteristics, matrix = work.stages, work.characteristics, factors.matrix
    for i in range(stages):
        for j in range(stages):
            entry = work.differentiate[i, j]
            for n in range(characteristics):
                matrix[i, j, n] = entry
        for n in range(characteristics):
            matrix[i, i, n] += loss[i * TERMS + n]
    for k in range(stages):
        for n in range(characteristics):
            matrix[k, k, n] = 1 / matrix[k, k, n]
        for i in range(k + 1, stages):
            for n in range(characteristics):
                matrix[i, k, n] *= matrix[k, k, n]
            for j in range(k + 1, stages):
                for n in range(characteristics):
                    matrix[i, j, n] -= matrix[i, k, n] * matrix[k, j, n]


@jit_sums
def substitute(work: Item, factors: Item, right: Array, out: Array) -> None:
    """Solve with those factors. Entries that are yet to be found count as 0."""
    stages = work.stages
    characteristics = work.characteristics
    forward = work.forward
    back = work.back
    for n in range(characteristics):
        for j in range(MOST_STAGES):
            forward[j, n] = back[j, n] = 0.0
    for i in range(stages):
        for n in range(characteristics):
            total = right[i * TERMS + n]
            for j in range(MOST_STAGES):
                total -= factors.matrix[i, j, n] * forward[j, n]
            out[n] = total
        for n in range(characteristics):
            forward[i, n] = out[n]
    for k in range(stages):
        i = max(stages - 1 - k, 0)
        for n in range(characteristics):
            total = forward[i, n]
            for j in range(MOST_STAGES):
                total -= factors.matrix[i, j, n] * back[j, n]
            out[i * TERMS + n] = total * factors.matrix[i, i, n]
        for n in range(characteristics):
            back[i, n] = out[i * TERMS + n]

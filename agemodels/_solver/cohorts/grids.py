"""Arithmetic on all the stages and lanes of a line at once."""

from __future__ import annotations

import numpy as np

from agemodels._language.forms import Array
from agemodels._solver.arrays import Item
from agemodels._solver.jit import jit_sums
from agemodels._system.curves import TERMS

_RISE = np.array([(2 * k + 1) / (k + 1) for k in range(TERMS)])
_FALL = np.array([(k + 1) / (k + 2) for k in range(TERMS)])


@jit_sums
def evaluate(series: Array, places: Array, count: int, out: Array) -> None:
    """A Legendre series at the first `count` places."""
    for p in range(count):
        latest = later = 0.0
        for j in range(TERMS):
            k = TERMS - 1 - j
            latest, later = series[k] - _FALL[k] * later + _RISE[k] * places[p] * latest, latest
        out[p] = latest


@jit_sums
def multiply(first: Array, second: Array, factor: float, count: int, out: Array) -> None:
    for p in range(count):
        out[p] = factor * first[p] * second[p]


@jit_sums
def add(values: Array, factor: float, count: int, out: Array) -> None:
    for p in range(count):
        out[p] += factor * values[p]


@jit_sums
def clear(count: int, out: Array) -> None:
    for p in range(count):
        out[p] = 0.0


@jit_sums
def fill_basis(work: Item, places: Array, count: int) -> None:
    """The Legendre polynomials that a step uses, at the first `count` places."""
    basis = work.basis
    for p in range(count):
        basis[0, p], basis[1, p] = 1.0, places[p]
    for k in range(1, work.stages - 1):
        rise, fall = _RISE[k], _FALL[k - 1]
        for p in range(count):
            basis[k + 1, p] = rise * basis[1, p] * basis[k, p] - fall * basis[k - 1, p]


@jit_sums
def add_moments(work: Item, amounts: Array, count: int, moments: Array) -> None:
    """Add the moments in time of people who are counted at the places of the basis."""
    for k in range(work.stages):
        total = 0.0
        for p in range(count):
            total += amounts[p] * work.basis[k, p]
        moments[k] += total


@jit_sums
def factorise(work: Item, loss: Array, matrix: Array) -> None:
    """The LU factors of differentiate + loss in each lane. As for an ODE, no pivoting is needed."""
    stages, lanes = work.stages, work.lanes
    for i in range(stages):
        for j in range(stages):
            entry = work.differentiate[i, j]
            for n in range(lanes):
                matrix[i, j, n] = entry
        for n in range(lanes):
            matrix[i, i, n] += loss[i * TERMS + n]
    for k in range(stages):
        for n in range(lanes):
            matrix[k, k, n] = 1 / matrix[k, k, n]
        for i in range(k + 1, stages):
            for n in range(lanes):
                matrix[i, k, n] *= matrix[k, k, n]
            for j in range(k + 1, stages):
                for n in range(lanes):
                    matrix[i, j, n] -= matrix[i, k, n] * matrix[k, j, n]


@jit_sums
def substitute(work: Item, matrix: Array, right: Array, base: Array, out: Array) -> float:
    """out = base + the solution for `right`. Returns how much that changed it, relatively."""
    stages, lanes, unknown = work.stages, work.lanes, work.unknown
    for i in range(stages):
        for n in range(lanes):
            unknown[i, n] = right[i * TERMS + n]
        for j in range(i):
            for n in range(lanes):
                unknown[i, n] -= matrix[i, j, n] * unknown[j, n]
    for i in range(stages - 1, -1, -1):
        for j in range(i + 1, stages):
            for n in range(lanes):
                unknown[i, n] -= matrix[i, j, n] * unknown[j, n]
        for n in range(lanes):
            unknown[i, n] *= matrix[i, i, n]
    change, size = 0.0, 1e-290
    for i in range(stages):
        for n in range(lanes):
            value = base[n] + unknown[i, n]
            change += abs(value - out[i * TERMS + n])
            size += abs(value)
            out[i * TERMS + n] = value
    return change / size

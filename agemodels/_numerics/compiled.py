"""Legendre series on [-1, 1], and Gauss quadrature of their products, for compiled code.

A series Σ cₖ Pₖ(x) has TERMS terms, and (k + 1) Pₖ₊₁ = (2k + 1) x Pₖ − k Pₖ₋₁. The Gauss rule with
TERMS nodes integrates the product of two such series exactly, on any interval.

A series, its powers and its values at the nodes are (TERMS,), and a basis is (TERMS · TERMS,).
A loop over nodes counts up to the length of an array, not to TERMS. With a constant bound the
compiler would unroll it into scalar code; as it is, it takes several nodes at once.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import legendre

from agemodels._language.forms import Array
from agemodels._numerics.jit import inlined, jit, jit_sums
from agemodels._numerics.polynomials import NODES, TERMS, WEIGHTS

RISE = np.array([(2 * k + 1) / (k + 1) for k in range(TERMS)])
_FALL = np.array([(k + 1) / (k + 2) for k in range(TERMS)])
# Over their leading coefficients, the polynomials obey pₖ₊₂ = x pₖ₊₁ − _GAP[k] pₖ.
_LEADING = np.cumprod([1.0, *RISE[:-1]])
_GAP = np.array([k**2 / (4 * k**2 - 1) for k in range(1, TERMS + 1)])

TO_POWERS = np.array(
    [np.pad(legendre.leg2poly(np.eye(k + 1)[k]), (0, TERMS - 1 - k)) for k in range(TERMS)]
)
"""series @ this = the coefficients of 1, x, x², ...

Powers take half the work to sum. They lose no digits if the series has converged, as that of a
kernel has. That of a cell or a head may not have.
"""
_TO_POWERS, _MAGNIFIED = TO_POWERS.ravel(), np.abs(TO_POWERS).sum(axis=1)


@inlined
def _horner(powers: Array, place: float) -> float:
    square, even, odd = place * place, 0.0, 0.0
    for j in range(TERMS // 2):
        even = even * square + powers[TERMS - 2 - 2 * j]
        odd = odd * square + powers[TERMS - 1 - 2 * j]
    return even + place * odd


@inlined
def clenshaw(series: Array, place: float) -> float:
    """A series (TERMS,) at one place, by Clenshaw's recurrence."""
    latest = later = 0.0
    for j in range(TERMS):
        k = TERMS - 1 - j
        latest, later = _LEADING[k] * series[k] - _GAP[k] * later + place * latest, latest
    return latest


@jit_sums
def value(series: Array, place: float) -> float:
    """A series at one place."""
    return clenshaw(series, place)


@jit_sums
def evaluate(series: Array, places: Array, count: int, out: Array) -> None:
    """A series at the first `count` of some `places`."""
    for p in range(count):
        out[p] = clenshaw(series, places[p])


@jit_sums
def weigh_nodes(series: Array, first: float, last: float, out: Array) -> None:
    """A series at the Gauss nodes of [first, last], times the weights of their mean."""
    middle, half = (first + last) / 2, (last - first) / 2
    for m in range(len(out)):
        out[m] = clenshaw(series, middle + half * NODES[m]) * WEIGHTS[m] / 2


@jit_sums
def weigh_powers(powers: Array, first: float, last: float, out: Array) -> None:
    """The same, for a polynomial in powers of x."""
    middle, half = (first + last) / 2, (last - first) / 2
    for m in range(len(out)):
        out[m] = _horner(powers, middle + half * NODES[m]) * WEIGHTS[m] / 2


@jit_sums
def to_powers(series: Array, out: Array) -> bool:
    """Write a series in powers of x. Returns whether that loses less than one digit."""
    size = magnified = 0.0
    for k in range(len(out)):
        size += abs(series[k])
        magnified += abs(series[k]) * _MAGNIFIED[k]
        out[k] = 0.0
    add_product(series, _TO_POWERS, 1.0, out)
    return magnified <= 10 * size


@jit_sums
def sum_at_nodes(powers: Array, middle: float, half: float, weights: Array) -> float:
    """The weighted sum of a polynomial over the Gauss nodes of middle ± half."""
    total = 0.0
    for m in range(len(weights)):
        total += _horner(powers, middle + half * NODES[m]) * weights[m]
    return total


@jit_sums
def fill_basis(basis: Array, first: float, last: float) -> None:
    """Legendre polynomials at the Gauss nodes of [first, last], a row for each node."""
    middle, half = (first + last) / 2, (last - first) / 2
    for m in range(TERMS):
        place = middle + half * NODES[m]
        before, latest = 1.0, place
        basis[m * TERMS], basis[m * TERMS + 1] = before, latest
        for k in range(1, TERMS - 1):
            before, latest = latest, RISE[k] * place * latest - _FALL[k - 1] * before
            basis[m * TERMS + k + 1] = latest


@jit_sums
def add_product(vector: Array, rows: Array, factor: float, out: Array) -> None:
    """out += factor · vector @ matrix, for a matrix whose `rows` lie end to end."""
    for k in range(len(out)):
        total = 0.0
        for m in range(TERMS):
            total += vector[m] * rows[m * TERMS + k]
        out[k] += factor * total


@jit_sums
def add_projection(
    series: Array, basis: Array, factor: float, has_width: bool, nodal: Array, out: Array
) -> None:
    """Add the series, on a wider interval, that has the moments of `factor` · `series`.

    `basis` is from `fill_basis`, on the part that `series` covers. `nodal` (TERMS,) is scratch.
    """
    weigh_nodes(series, -1.0, 1.0, nodal)
    out[0] += factor * series[0]  # The number of people is kept exactly.
    for k in range(1, len(out) if has_width else 0):
        moment = 0.0
        for m in range(TERMS):
            moment += nodal[m] * basis[m * TERMS + k]
        out[k] += factor * (2 * k + 1) * moment


@jit
def row_times(matrix: Array, row: int, values: Array, count: int) -> float:
    """One entry of matrix @ values, from the first `count` values."""
    total = 0.0
    for j in range(count):
        total += matrix[row, j] * values[j]
    return total


@jit
def fill(vector: Array, number: float) -> None:
    for k in range(TERMS):
        vector[k] = number

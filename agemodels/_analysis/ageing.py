"""The equation u′ = A(a) u, by which a cohort ages on a clock that several states share.

It is solved piece by piece by the discontinuous Galerkin method on Gauss nodes. That conserves
people, is of order 31 at the end of a piece, and damps what it cannot resolve, so pieces may grow
long once a fast state has settled.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from agemodels._analysis.hazards import Hazard
from agemodels._language.forms import Array
from agemodels._numerics.graphs import closure
from agemodels._numerics.polynomials import (
    NODES,
    TERMS,
    TO_COEFFICIENTS,
    WEIGHTS,
    fit_with_breaks,
    gauss_points,
    geometric_grid,
    locate,
    with_edges,
)
from agemodels._system.kernels import constant_from
from agemodels._system.rates import FunctionRate, Rate

OLDEST_AGE = 1e30
DEPTH = 680.0  # e-folds of survival, a little short of underflow

_MOST_CELLS = 500_000
_AT_START, AT_END = legendre.legvander([-1.0, 1.0], TERMS - 1) @ TO_COEFFICIENTS.T
_LIFT = _AT_START / (WEIGHTS / 2)
_SLOPES = 2 * legendre.legvander(NODES, TERMS - 2) @ legendre.legder(TO_COEFFICIENTS.T)
_OPERATOR = _SLOPES + np.outer(_LIFT, _AT_START)


def propagators(
    changes: Array, order: Sequence[np.ndarray], kinds: np.ndarray | None = None
) -> Array:
    """(piece, node, to, from): where those who start a piece are at each of its nodes.

    `changes` is A at the nodes times the width of the piece. `order` lists the loops of states,
    each after those that feed it. Pieces of the same of `kinds` may have much in common.
    """
    found, identity = np.zeros(changes.shape), np.eye(changes.shape[-1])
    kinds = np.arange(len(changes)) if kinds is None else kinds
    _, first, kinds = np.unique(kinds, return_index=True, return_inverse=True)
    for loop in order:
        rows, size = changes[:, :, loop], TERMS * len(loop)
        sides = rows @ found + _LIFT[:, None, None] * identity[loop]
        own, flat = rows[..., loop], sides.reshape(len(rows), size, len(identity))
        if 3 * len(first) < len(own) and np.array_equal(own, own[first[kinds]]):
            flat[...] = np.linalg.inv(_galerkin(own[first]))[kinds] @ flat
        else:
            batch = 1 + _MOST_CELLS // size**2
            for part in (slice(k, k + batch) for k in range(0, len(own), batch)):
                flat[part] = np.linalg.solve(_galerkin(own[part]), flat[part])
        found[:, :, loop] = flat.reshape(sides.shape)
    # Pivoting leaves round-off where nobody can go, which would pass for a few cases.
    return found * closure(np.count_nonzero(changes, axis=1) > 0)[:, None]


def _galerkin(changes: Array) -> Array:
    """The matrix of the equations on each piece, with a row for each node and state."""
    size, nodes = changes.shape[-1], np.arange(TERMS)
    matrix = np.tile(np.kron(_OPERATOR, np.eye(size)), (len(changes), 1, 1))
    blocks = matrix.reshape(len(changes), TERMS, size, TERMS, size)
    blocks[:, nodes, :, nodes, :] -= changes.swapaxes(0, 1)
    return matrix


class RateTable(NamedTuple):
    """Rates as Legendre `series` (rate, piece, TERMS) between `edges`, and their values `beyond`.

    Unless the table is `closed`, the rates go on changing after its last edge.
    """

    edges: Array
    series: Array
    breaks: Array
    beyond: Array
    closed: bool

    def on(self, edges: Array) -> Array:
        """(rate, piece, node): the values on a finer mesh, which may reach further."""
        nodes = gauss_points(edges)[0]
        values = np.tile(self.beyond[:, None, None], (1, *nodes.shape))
        if (inside := edges[:-1] < self.edges[-1]).any():
            piece, place = locate(self.edges, nodes[inside])
            basis = legendre.legvander(place, TERMS - 1)
            series = self.series[:, piece[:, TERMS // 2]].transpose(1, 2, 0)
            values[:, inside] = np.maximum(basis @ series, 0.0).transpose(2, 0, 1)
        return values


def tabulate_rates(
    rates: Sequence[Rate], events: Sequence[float], end: float, loss: Callable[[Array], Array]
) -> RateTable:
    """Fit the rates until they are constant, until `end`, or until nobody is left.

    `loss` gives the least hazard of leaving the clock, from values (rate, ...) of the rates.
    """

    def values_at(ages: Array) -> Array:
        return np.array([rate(ages) for rate in rates])

    constant = constant_from(rates)
    settled = math.inf if constant is None else max([constant, *events])
    limit = min(settled, end, OLDEST_AGE)
    if limit == 0:
        edges = np.zeros(1)
        return RateTable(
            edges, np.empty((len(rates), 0, TERMS)), np.empty(0), values_at(edges + 1)[:, 0], True
        )
    declared = np.concatenate([events, *(rate.breaks for rate in rates)])
    reach, unlikely = _lifespan(lambda ages: loss(values_at(ages)), limit, declared)
    grid, noise = geometric_grid(min(reach, 1.0) / 2, reach), np.zeros((len(rates), 1))
    if constant is not None and not any(r.opaque or isinstance(r, Hazard) for r in rates):
        grid = grid[[0, -1]]
    for k, rate in enumerate(rates):
        if isinstance(rate, FunctionRate) and rate.opaque:
            scan = rate.scan(reach)
            # An overflow in the user's formula is harmless at an age that nobody lives to see.
            for fault, age in ((scan.negative, reach), (scan.undefined, unlikely)):
                if fault and fault[0] < age * (1 - 1e-12):
                    raise rate.refuse(fault)
            grid, noise[k] = with_edges(grid, scan.detail), scan.noise
            declared = np.append(declared, scan.breaks)
    rough = np.array([1e-11 * isinstance(rate, Hazard) for rate in rates])[:, None]

    def sample(ages: Array) -> tuple[Array, Array]:
        values = values_at(ages)
        return values, noise + rough * values.max(axis=-1)

    fitted, breaks = fit_with_breaks(sample, grid, np.unique(declared[declared < reach]))
    if fitted.error > 1e-3:
        names = " or ".join(rate.label for rate in rates if rate.opaque or rate.tail is None)
        raise ValueError(f"{names} cannot be integrated: it is too singular or too rough in age.")
    edges, values, closed = fitted.edges, fitted.values, reach == settled and reach < end
    if not closed and reach < end:  # a plain function may turn out constant after its last break
        kept = int(np.searchsorted(edges, breaks.max(initial=0.0) * (1 - 1e-12)))
        rest = values[:, kept:].reshape(len(rates), -1)
        if rest.size and np.all(np.ptp(rest, axis=1) <= 1e-12 * rest.max(axis=1)):
            edges, values, closed = edges[: kept + 1], values[:, :kept], True
    beyond = values_at(edges[-1:] * 1.001 + 1e-9)[:, 0] if closed else values[:, -1, -1]
    return RateTable(edges, values @ TO_COEFFICIENTS, breaks, beyond, closed)


def _lifespan(loss: Callable[[Array], Array], limit: float, breaks: Array) -> tuple[float, float]:
    """The ages, up to `limit`, by which survival has fallen by `DEPTH` and by 60 e-folds."""
    reach = min(limit, 256.0)  # user code is not asked about ages far beyond anyone's reach
    while True:
        grid = with_edges(geometric_grid(min(reach, 1.0) * 2.0**-20, reach, 4), breaks)
        nodes, weights = gauss_points(grid)
        folds = np.append(0.0, np.cumsum(np.minimum(loss(nodes) * weights, 1e9).sum(axis=1)))
        if folds[-1] >= DEPTH or reach == limit:
            ages = grid[np.minimum(np.searchsorted(folds, [DEPTH, 60.0]), len(grid) - 1)]
            return float(ages[0]), float(ages[1])
        reach = min(limit, reach * 64)


def graded(edges: Array, outflow: Array, breaks: Array, folds: float, growth: float) -> Array:
    """Cut pieces so that they follow the transients that start at age 0 and at each break.

    `outflow` is (state, piece, node). A state loses at most `folds` in a piece, or `growth` − 1
    times what it has lost since the last break.
    """
    width = np.diff(edges)
    lost = outflow @ WEIGHTS * width / 2
    before = np.cumsum(lost, axis=1) - lost
    fresh = np.isclose(edges[:-1, None], breaks, rtol=1e-12, atol=0).any(axis=1)
    since = before - before[:, np.maximum.accumulate(np.arange(len(width)) * fresh)]
    peak = np.maximum(outflow.max(axis=-1), 1e-200)
    first = (np.maximum(folds, (growth - 1) * since) / peak).min(axis=0)
    counts = np.log1p((growth - 1) * width / first) / math.log(growth)
    counts = np.ceil(counts - 1e-9).clip(1).astype(int)
    piece = np.repeat(np.arange(len(width)), counts)
    rank = np.arange(len(piece)) - np.repeat(np.cumsum(counts) - counts, counts)
    offsets = width[piece] * (growth**rank - 1) / (growth ** counts[piece] - 1)
    return with_edges(edges, edges[piece] + offsets)

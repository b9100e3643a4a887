"""The equation u′ = A(a) u, by which a cohort ages on a clock that several states share.

It is solved piece by piece by the discontinuous Galerkin method on Gauss nodes. That conserves
people, is of order 31 at the end of a piece, and damps what it cannot resolve, so pieces may grow
long once a fast state has settled.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import legendre

from agemodels._language.forms import Array
from agemodels._numerics.graphs import closure
from agemodels._numerics.polynomials import (
    NODES,
    TERMS,
    TO_COEFFICIENTS,
    WEIGHTS,
    with_edges,
)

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

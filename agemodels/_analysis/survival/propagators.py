"""The solution operator of u′ = A(a) u on each piece of a mesh, and the choice of that mesh.

For one member it is exp(∫ A). For several, it comes from the discontinuous Galerkin method on Gauss
nodes (Lesaint and Raviart, 1974). That conserves people, is of order 31 at the end of a piece, and
damps what it cannot resolve, so pieces may grow long once a fast member has settled.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from agemodels._language.forms import Array
from agemodels._numerics.graphs import closure
from agemodels._numerics.polynomials import (
    ANTIDERIVATIVE,
    NODES,
    TERMS,
    TO_COEFFICIENTS,
    WEIGHTS,
    with_edges,
)
from agemodels._numerics.tolerances import FOREVER, SAME_POINT, TINY

_MOST_ENTRIES = 500_000  # of the matrices that are solved at once
_STIFF = 1e4  # a rate times a width, beyond which round-off in a cycle would hide its small loss
_CONVERGES = 1 + 1e-6  # the least power of age whose reciprocal is taken to have a finite integral
_NEGLIGIBLE_TAIL = 1e-17  # of an integral: below round-off

# These act on values at the Gauss nodes of [0, 1].
_AT_START, _AT_END = legendre.legvander([-1.0, 1.0], TERMS - 1) @ TO_COEFFICIENTS.T
RUNNING_INTEGRAL = TO_COEFFICIENTS @ ANTIDERIVATIVE @ legendre.legvander(NODES, TERMS).T / 2
_DERIVATIVE = 2 * legendre.legvander(NODES, TERMS - 2) @ legendre.legder(TO_COEFFICIENTS.T)
# The weak form of u′ adds the jump at the start of the piece, spread over the nodes by _LIFT.
_LIFT = _AT_START / (WEIGHTS / 2)
_WEAK_DERIVATIVE = _DERIVATIVE + np.outer(_LIFT, _AT_START)


class Propagators(NamedTuple):
    """Where those who start a piece in one member are: at its nodes, and at its end."""

    within: Array  # (piece, node, to, from)
    across: Array  # (piece, to, from)


def propagators(
    moves: Array,
    loss: Array,
    order: Sequence[np.ndarray],
    kinds: np.ndarray | None = None,
    arrivals: Array | None = None,
) -> Propagators:
    """Solve u′ = A u on each piece.

    Parameters
    ----------
    moves : (piece, node, to, from)
        The rates between members, times the width of the piece. The diagonal is 0.
    loss : (piece, node, from)
        The same for leaving the members altogether.
    order : arrays of members
        The strong components of the moves, each after those that feed it. They are solved in turn.
    kinds : (piece,), optional
        Pieces of one kind often have the same matrix for a component. It is then inverted once.
    arrivals : (piece, node, to, column), optional
        Terms q of u′ = A u + q, times the width. Each adds a `from`: the solution that starts at 0.
    """
    count = loss.shape[-1]
    if count == 1 and arrivals is None:
        own = loss[..., 0]
        within, across = np.exp(-own @ RUNNING_INTEGRAL), np.exp(-own @ WEIGHTS / 2)
        return Propagators(within[..., None, None], across[:, None, None])
    given = np.broadcast_to(_LIFT[:, None, None] * np.eye(count), moves.shape)
    given = given if arrivals is None else np.concatenate([given, arrivals], axis=-1)
    found = np.zeros(given.shape)
    kinds = np.arange(len(moves)) if kinds is None else kinds
    _, first, kinds = np.unique(kinds, return_index=True, return_inverse=True)
    for members in order:
        arriving = moves[:, :, members]
        sides = arriving @ found + given[:, :, members]
        escape = loss[..., members] + np.delete(moves[..., members], members, axis=2).sum(axis=2)
        found[:, :, members] = _solve_component(arriving[..., members], escape, sides, first, kinds)
    # Pivoting leaves round-off where nobody can go, which would pass for a few cases.
    paths = closure(np.count_nonzero(moves, axis=1) > 0)
    found *= (paths if arrivals is None else paths @ (np.count_nonzero(given, axis=1) > 0))[:, None]
    return Propagators(found, np.tensordot(_AT_END, found, (0, 1)))


def _solve_component(
    moves: Array, escape: Array, sides: Array, first: np.ndarray, kinds: np.ndarray
) -> Array:
    """Solve for `sides` (piece, node, member, column). `first` has one piece of each kind."""
    count = escape.shape[-1]
    size, outflow = TERMS * count, escape + moves.sum(axis=2)
    generator = moves - outflow[..., None] * np.eye(count)
    stiff = (moves.max(axis=(1, 2, 3), initial=0.0) > _STIFF).any()
    flat = sides.reshape(len(sides), size, sides.shape[-1])
    alike = 3 * len(first) < len(moves) and np.array_equal(generator, generator[first[kinds]])
    if alike and not stiff:
        inverses = np.linalg.inv(_galerkin(generator[first]).reshape(-1, size, size))
        return (inverses[kinds] @ flat).reshape(sides.shape)
    batch = 1 + _MOST_ENTRIES // size**2
    for part in (slice(k, k + batch) for k in range(0, len(moves), batch)):
        matrices = _galerkin(generator[part])
        if stiff:
            _use_conservation(matrices, sides[part], outflow[part], escape[part])
        own = sides[part].reshape(flat[part].shape)
        flat[part] = np.linalg.solve(matrices.reshape(-1, size, size), own)
    return flat.reshape(sides.shape)


def _galerkin(generator: Array) -> Array:
    """(piece, node, member, node, member): the equations on each piece."""
    count, nodes = generator.shape[-1], np.arange(TERMS)
    one_piece = np.kron(_WEAK_DERIVATIVE, np.eye(count)).reshape(TERMS, count, TERMS, count)
    matrices = np.tile(one_piece, (len(generator), 1, 1, 1, 1))
    matrices[:, nodes, :, nodes, :] -= generator.swapaxes(0, 1)
    return matrices


def _use_conservation(matrices: Array, sides: Array, outflow: Array, escape: Array) -> None:
    """On stiff pieces, replace one member's equation by the sum of all, in place.

    The moves cancel from that sum exactly, which leaves only the small `escape`. The member is the
    slowest, and so the fullest: its size loses no digits as the total less the others.
    """
    pieces = np.flatnonzero(outflow.max(axis=(1, 2)) > _STIFF)
    slowest = outflow[pieces].max(axis=1).argmin(axis=1)
    on_diagonal = np.eye(TERMS)[:, :, None] * escape[pieces, None]
    matrices[pieces, :, slowest] = _WEAK_DERIVATIVE[:, :, None] + on_diagonal
    sides[pieces, :, slowest] = sides[pieces].sum(axis=2)
    scale = np.abs(matrices).max(axis=(3, 4))  # Pivots are chosen fairly among scaled rows.
    matrices /= scale[..., None, None]
    sides /= scale[..., None]


def graded(
    edges: Array, outflow: Array, breaks: Array, first_hazard: float, growth: float
) -> Array:
    """Cut pieces so that they follow the transients that start at age 0 and at each break.

    `outflow` (member, piece, node) is the total hazard of each member. Its integral over a new
    piece is at most `first_hazard`, or `growth` − 1 times its integral since the last break.
    """
    width = np.diff(edges)
    gained = outflow @ WEIGHTS * width / 2
    before = np.cumsum(gained, axis=1) - gained
    at_break = (np.abs(edges[:-1, None] - breaks) <= 10 * SAME_POINT * breaks).any(axis=1)
    since = before - before[:, np.maximum.accumulate(np.arange(len(width)) * at_break)]
    peak = np.maximum(outflow.max(axis=-1), 1 / FOREVER)
    first = (np.maximum(first_hazard, (growth - 1) * since) / peak).min(axis=0)
    # Within each old piece, the new widths form a geometric series that starts near `first`.
    counts = np.log1p((growth - 1) * width / first) / math.log(growth)
    counts = np.ceil(counts.round(9)).clip(1).astype(int)
    piece = np.repeat(np.arange(len(width)), counts)
    rank = np.arange(len(piece)) - np.repeat(np.cumsum(counts) - counts, counts)
    offsets = width[piece] * (growth**rank - 1) / (growth ** counts[piece] - 1)
    return with_edges(edges, edges[piece] + offsets)


def power_law_tail(low: float, high: float, integrand: Array, so_far: Array) -> Array:
    """The integral beyond the last piece, from `low` to `high`, of what falls as a power of age.

    `integrand` is (2, ...): its values at the first and the last node of that piece. `so_far` (...)
    is the integral up to `high`. Where the power is too weak, the result is `FOREVER` or more.
    """
    early, late = low + (high - low) * (NODES[[0, -1]] + 1) / 2
    first, last = np.maximum(integrand, TINY)
    power = (np.log(first) - np.log(last)) / math.log(late / early)
    with np.errstate(all="ignore"):
        finite = last * (late / high) ** power * high / (power - 1)
    tail = np.where(power > _CONVERGES, finite, np.minimum(last, 1.0) * FOREVER)
    return np.where((last > TINY) & (last * high > _NEGLIGIBLE_TAIL * so_far), tail, 0.0)

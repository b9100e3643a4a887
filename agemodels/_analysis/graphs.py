"""Reachability and the few matrix operations that the analyses share."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csgraph, csr_array

from agemodels._language.forms import Array

FOREVER = 1e200  # the length of a stay that never ends; unlike inf, it may be multiplied by 0
ENDLESS = 1e100  # anything above this came from FOREVER

_SMALL = 48  # below this size, dense products beat the overhead of sparse graphs


def reached(start: np.ndarray, origins: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The mask of what can be reached from the mask `start`, by steps from `origins` to `ends`."""
    found = start.copy()
    while (fresh := ends[found[origins] & ~found[ends]]).size:
        found[fresh] = True
    return found


def closure(pattern: np.ndarray) -> np.ndarray:
    """Entry [..., i, j]: whether i is j or can be reached from it, by `pattern[..., to, from]`."""
    reach = (pattern | np.eye(pattern.shape[-1], dtype=bool)).astype(np.float32)
    for _ in range(max(pattern.shape[-1] - 2, 0).bit_length()):
        reach = np.sign(reach @ reach)
    return reach > 0


def loop_labels(pattern: np.ndarray) -> np.ndarray:
    """For each node of a directed graph, a label of its strongly connected component."""
    if len(pattern) > _SMALL:
        return csgraph.connected_components(csr_array(pattern), connection="strong")[1]
    reach = closure(pattern)
    return (reach & reach.T).argmax(axis=1) if len(pattern) else np.empty(0, dtype=int)


def loops(pattern: np.ndarray) -> list[np.ndarray]:
    """The strongly connected components of a directed graph."""
    labels = loop_labels(pattern)
    return [np.flatnonzero(labels == label) for label in dict.fromkeys(labels.tolist())]


def loops_in_order(pattern: np.ndarray) -> list[np.ndarray]:
    """The same, each after all those that lead to it."""
    upstream = closure(pattern).sum(axis=1)
    return sorted(loops(pattern), key=lambda loop: upstream[loop[0]])


def sum_by(index: np.ndarray, values: Array, length: int) -> Array:
    """Add up those entries along the last axis of `values` that have the same `index`."""
    rows = math.prod(values.shape[:-1])
    cells = index if rows == 1 else index + length * np.arange(rows)[:, None]
    sums = np.bincount(cells.ravel(), values.ravel(), length * rows)
    return sums.reshape(*values.shape[:-1], length).astype(float, copy=False)


def with_one(values: Array) -> Array:
    """Append a 1 along the last axis, for the index -1 to find."""
    padded = np.empty((*values.shape[:-1], values.shape[-1] + 1))
    padded[..., :-1], padded[..., -1] = values, 1.0
    return padded


def spectral_radius(matrix: Array) -> float:
    """The largest modulus of an eigenvalue."""
    if len(matrix) <= 1:
        return float(abs(matrix.sum()))
    # NumPy's wrappers of LAPACK would take a tenth of the time of a sweep.
    real, imaginary, *_ = lapack.dgeev(matrix, compute_vl=False, compute_vr=False)
    return max(map(math.hypot, real.tolist(), imaginary.tolist()))


def visits(passage: Array) -> Array | None:
    """1 + T + T² + ..., the entries to each state per entrant. None unless it converges."""
    identity = np.eye(len(passage))
    if not len(passage):
        return identity
    _, _, total, singular = lapack.dgesv(identity - passage, identity)
    sums = total.sum(axis=0).tolist()
    return None if singular or not 0.5 < min(sums) <= max(sums) < 1e12 else total


def occupancy(moves: Array, loss: Array) -> Array:
    """(..., to, from): the time spent in each state, under constant rates of moving and of loss.

    Elimination without subtraction (Grassmann, Taksar and Heyman, 1985) keeps its digits however
    small the loss, so a stay that never ends comes out as `FOREVER`.
    """
    count = loss.shape[-1]
    moves, loss = moves.copy(), np.maximum(loss, 1 / FOREVER)
    time = np.broadcast_to(np.eye(count), moves.shape).copy()
    pivots = np.empty(loss.shape)
    for k in range(count):
        pivots[..., k] = loss[..., k] + moves[..., k + 1 :, k].sum(axis=-1)
        onward = moves[..., k + 1 :, k, None] / pivots[..., k, None, None]
        moves[..., k + 1 :, k + 1 :] += onward * moves[..., k, None, k + 1 :]
        time[..., k + 1 :, :] += onward * time[..., k, None, :]
        loss[..., k + 1 :] += moves[..., k, k + 1 :] * (loss[..., k] / pivots[..., k])[..., None]
    for k in reversed(range(count)):
        returned = moves[..., k, None, k + 1 :] @ time[..., k + 1 :, :]
        time[..., k, :] = (time[..., k, :] + returned[..., 0, :]) / pivots[..., k, None]
    return time


def solve_each(matrices: Array, sides: Array) -> Array:
    """Solve a stack of systems for `sides` (..., row, column), with NaN for a singular one."""
    try:
        return np.asarray(np.linalg.solve(matrices, sides), dtype=float)
    except np.linalg.LinAlgError:
        singular = ~(np.abs(np.linalg.slogdet(matrices)[0]) > 0)[..., None, None]
        regular = np.where(singular, np.eye(matrices.shape[-1]), matrices)
        return np.where(singular, np.nan, np.linalg.solve(regular, sides))

"""Small dense matrices of Markov chains and branching processes, and sums over index arrays."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack

from agemodels._language.forms import Array
from agemodels._numerics.tolerances import FOREVER

_MOST_VISITS = 1e12  # more means that 1 − T is singular but for round-off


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
    """The largest modulus of an eigenvalue of a square matrix."""
    if len(matrix) <= 1:
        return float(abs(matrix.sum()))
    # NumPy's wrappers of LAPACK would take a tenth of the time of a sweep.
    real, imaginary, *_ = lapack.dgeev(matrix, compute_vl=False, compute_vr=False)
    return max(map(math.hypot, real.tolist(), imaginary.tolist()))


def fundamental_matrix(transitions: Array) -> Array | None:
    """(to, from): 1 + T + T² + ..., the entries to each state per entrant. None if it diverges."""
    identity = np.eye(len(transitions))
    if not len(transitions):
        return identity
    _, _, total, singular = lapack.dgesv(identity - transitions, identity)
    sums = total.sum(axis=0).tolist()
    return None if singular or not 0.5 < min(sums) <= max(sums) < _MOST_VISITS else total


def occupancy(moves: Array, loss: Array) -> Array:
    """(..., to, from): the time spent in each state, under constant rates of moving and of loss.

    `moves` is (..., to, from), and its diagonal is ignored. `loss` is (..., from).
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

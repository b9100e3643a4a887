"""Floquet multipliers: the eigenvalues of the period map's Jacobian, by Arnoldi's method."""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from agemodels._language.forms import Array
from agemodels._solver.cycles.occupants import closed_sets, seeded
from agemodels._solver.cycles.period_map import PeriodMap

_SMALL = 64  # up to this many states, all without ages, the whole Jacobian is formed
_MOST_SEEDINGS = 40


def multipliers(orbit: PeriodMap, count: int) -> tuple[np.ndarray, Array]:
    """The `count` largest or more, if there are so many, and an estimate of each one's error.

    They are found twice, with other steps, differences and oldest ages.
    """
    found = _largest(_around(orbit, 1e-14, 10), count, 1e-5)
    again = _largest(_around(orbit, 1e-11, 11), min(count, max(len(found), 1)), 2e-5)
    return found, np.abs(found[:, None] - again).min(axis=1, initial=math.inf)


def _around(orbit: PeriodMap, tail: float, stages: int) -> PeriodMap:
    """The map with coordinates for the empty states too, since an infection might invade them."""
    start, period = orbit.start, orbit.period
    empty = np.flatnonzero(orbit.solution.peaks == 0).tolist()
    trial = seeded(start, empty, period) if empty else start
    closed = closed_sets(trial, period) if empty else orbit.closed
    for _ in range(_MOST_SEEDINGS):
        near = PeriodMap(trial, period, closed, unforced=orbit.unforced, tail=tail, stages=stages)
        # The seeds age until they fill the mesh, so that a disturbance leaves no density negative.
        if not any(near.meshes[state].provisional for state in empty if state in near.meshes):
            break
        trial = seeded(start, empty, period, like=near.end)
    near.linear = set(empty)
    return near


def _largest(near: PeriodMap, count: int, step: float) -> np.ndarray:
    def times(direction: Array) -> Array:
        return near.across(near.derivative(direction, step, central=True))

    if near.size == len(near.shapes) <= max(_SMALL, count + 2):
        values = np.linalg.eigvals([times(column) for column in np.eye(near.size)])
    else:
        values = _arnoldi(near, LinearOperator((near.size,) * 2, times, dtype=float), count)
    values = values.astype(complex)
    values = values[np.lexsort((-values.imag, -np.abs(values)))]
    return values[: near.size - len(near.closed) - near.unforced]


def _arnoldi(near: PeriodMap, matrix: LinearOperator, count: int) -> np.ndarray:
    # A rough disturbance would cost the solver many steps, and smooth ones hold the leading modes.
    random = np.random.default_rng(0)
    parts = [shape * random.normal() for shape in near.shapes.values()]
    oldest = max(mesh.edges[-1] for mesh in near.meshes.values())
    wanted = min(count, near.size - 2)
    basis = min(near.size, 2 * wanted + 10 + min(math.ceil(oldest / near.period), 100))
    try:
        values: np.ndarray = eigs(
            matrix, wanted, v0=np.concatenate(parts), ncv=basis, tol=1e-7, maxiter=3,
            return_eigenvectors=False,
        )  # fmt: skip
    except ArpackNoConvergence as stalled:
        if not (values := stalled.eigenvalues).size:
            raise ValueError("no multiplier could be located. Simulate the cycle.") from None
    # ARPACK may stop between the two of a pair.
    lone = [z.conjugate() for z in values if z.conjugate() not in values]
    return np.append(values, lone)

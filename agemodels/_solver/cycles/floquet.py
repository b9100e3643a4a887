"""Floquet multipliers: the eigenvalues of the period map's Jacobian, by Arnoldi's method."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from agemodels._language.forms import Array
from agemodels._solver.cycles.occupants import closed_sets, seeded
from agemodels._solver.cycles.period_map import PeriodMap

_SMALL = 128  # up to this many states, all without ages, the whole Jacobian is formed


def multipliers(orbit: PeriodMap, count: int, tick: Callable[[], None]) -> tuple[np.ndarray, Array]:
    """The `count` largest or more, if there are so many, and an estimate of each one's error.

    They are found twice, with other steps, differences and oldest ages.
    """
    found = _largest(_around(orbit, 1e-14, 10), count, 1e-5, tick)
    again = _largest(_around(orbit, 1e-11, 11), min(count, max(len(found), 1)), 2e-5, tick)
    return found, np.abs(found[:, None] - again).min(axis=1, initial=math.inf)


def _around(orbit: PeriodMap, tail: float, stages: int) -> PeriodMap:
    """The map with coordinates for the empty states too, since an infection might invade them."""
    start, period = orbit.start, orbit.period
    empty = np.flatnonzero(orbit.solution.peaks == 0).tolist()
    trial = seeded(start, empty, period) if empty else start
    closed = closed_sets(trial, period) if empty else orbit.closed
    for _ in range(40):
        near = PeriodMap(trial, period, closed, unforced=orbit.unforced, tail=tail, stages=stages)
        # The seeds age until they show how far the mesh must reach.
        if not any(near.meshes[state].provisional for state in empty if state in near.meshes):
            break
        trial = seeded(start, empty, period, like=near.end)
    near.linear = set(empty)
    return near


def _largest(near: PeriodMap, count: int, step: float, tick: Callable[[], None]) -> np.ndarray:
    def times(direction: Array) -> Array:
        tick()
        return near.across(near.derivative(direction, step))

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
    first = np.concatenate([shape * random.normal() for shape in near.shapes.values()])
    wanted = min(count, near.size - 2)
    # Each state, and each period that its people stay, may hold a disturbance that fades slowly.
    laps = max(mesh.edges[-1] for mesh in near.meshes.values()) / near.period
    slow = len(near.meshes) + math.ceil(laps)
    basis = min(near.size, 2 * wanted + 6 + min(slow // 2, 20))
    search = partial(eigs, matrix, wanted, v0=first, ncv=basis, return_eigenvectors=False)
    try:
        values: np.ndarray = search(tol=1e-7, maxiter=4 + min(slow // 30, 6))
    except ArpackNoConvergence as stalled:
        # Rough values may still tell whether the orbit is stable.
        values = stalled.eigenvalues if stalled.eigenvalues.size else search(tol=1.0)
    # ARPACK may stop between the two of a pair.
    return np.append(values, [z.conjugate() for z in values if z.conjugate() not in values])

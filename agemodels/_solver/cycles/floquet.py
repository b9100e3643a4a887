"""Floquet multipliers: the eigenvalues of the period map's Jacobian, by Arnoldi's method."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from agemodels._language.forms import Array
from agemodels._solver.cycles.period_map import PeriodMap
from agemodels._solver.cycles.support import closed_sets, seeded

_SMALL = 128  # up to this many states, all without ages, the whole Jacobian is formed
_SETTLED = 1e-8  # the residual of an eigenvalue, as a share of the largest or of 1
# For each of two independent estimates: the share of people beyond the mesh, the stages of a step,
# and the relative size of a disturbance, near the cube root of the solver's error.
_FIRST, _SECOND = (1e-14, 10, 1e-5), (1e-11, 11, 2e-5)
_SPARE_VECTORS, _MOST_SLOW_MODES = 20, 300  # in Arnoldi's basis. Each costs two simulations
_MOST_AGEINGS = 40  # periods for which seeds are followed, to find how old they get
_INVARIANT = 1e-14  # a Krylov vector this short adds nothing but round-off


def multipliers(orbit: PeriodMap, count: int, tick: Callable[[], None]) -> tuple[np.ndarray, Array]:
    """The `count` largest or more, if there are so many, and an estimate of each one's error.

    They are found twice, with other steps, differences, disturbances and oldest ages.
    """
    random = np.random.default_rng(0)
    found, residuals = _largest(_around(orbit, *_FIRST[:2]), count, _FIRST[2], random, tick)
    settled = int(np.logical_and.accumulate(residuals[:count] < 100 * _SETTLED).sum())
    again, _ = _largest(_around(orbit, *_SECOND[:2]), max(settled, 1), _SECOND[2], random, tick)
    gaps = np.abs(found[:, None] - again).min(axis=1, initial=math.inf)
    return found, np.maximum(gaps, residuals)


def _around(orbit: PeriodMap, tail: float, stages: int) -> PeriodMap:
    """The map with coordinates for the empty states too, since an infection might invade them."""
    start, period = orbit.start, orbit.period
    empty = np.flatnonzero(orbit.solution.peaks == 0).tolist()
    trial = seeded(start, empty, period) if empty else start
    closed = closed_sets(trial, period) if empty else orbit.closed
    for _ in range(_MOST_AGEINGS):
        near = PeriodMap(trial, period, closed, unforced=orbit.unforced, tail=tail, stages=stages)
        # The seeds age until they show how far the mesh must reach.
        if not any(near.meshes[state].provisional for state in empty if state in near.meshes):
            break
        trial = seeded(start, empty, period, like=near.end)
    near.linear = set(empty)
    return near


def _largest(
    near: PeriodMap, count: int, step: float, random: np.random.Generator, tick: Callable[[], None]
) -> tuple[np.ndarray, Array]:
    """Eigenvalues, largest first, and their residuals."""

    def times(direction: Array) -> Array:
        tick()
        return near.across(near.derivative(direction, step))

    if near.size == len(near.shares) <= _SMALL:
        values, _ = _eigenpairs(np.array([times(column) for column in np.eye(near.size)]))
        residuals = np.zeros(near.size)
    else:
        # A rough disturbance costs the solver many steps, and smooth ones hold the leading modes.
        first = np.concatenate([shares * random.normal() for shares in near.shares.values()])
        # Each state, and each period that people stay, may hold a disturbance that fades slowly.
        slow_modes = len(near.meshes) + max(mesh.periods for mesh in near.meshes.values())
        most = 2 * count + _SPARE_VECTORS + min(slow_modes, _MOST_SLOW_MODES)
        values, residuals = _arnoldi(times, first, count, min(most, near.size))
    nontrivial = near.size - len(near.closed) - near.unforced
    return values[:nontrivial], residuals[:nontrivial]


def _arnoldi(
    times: Callable[[Array], Array], first: Array, count: int, most: int
) -> tuple[np.ndarray, Array]:
    """Each product costs two simulations, so stop as soon as `count` eigenvalues have settled.

    SciPy's `eigs` cannot: it fills a basis of fixed size, and its restarts stall on long stays.
    """
    basis, hessenberg = np.zeros((most + 1, len(first))), np.zeros((most + 1, most))
    basis[0] = first / np.linalg.norm(first)
    for size in range(1, most + 1):
        image = times(basis[size - 1])
        for _ in range(2):  # The second time removes round-off.
            overlaps = basis[:size] @ image
            image -= overlaps @ basis[:size]
            hessenberg[:size, size - 1] += overlaps
        rest = hessenberg[size, size - 1] = np.linalg.norm(image)
        values, vectors = _eigenpairs(hessenberg[:size, :size])
        residuals = rest * np.abs(vectors[-1]) / max(abs(values[0]), 1.0)
        if rest < _INVARIANT or (size >= count + 4 and residuals[:count].max() < _SETTLED):
            break
        basis[size] = image / rest
    return values, residuals


def _eigenpairs(matrix: Array) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eig(matrix)
    order = np.lexsort((-values.imag, -np.abs(values)))
    return values[order].astype(complex), vectors[:, order]

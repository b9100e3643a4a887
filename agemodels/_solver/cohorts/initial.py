"""The initial people of a family, as cells."""

from __future__ import annotations

import math
import warnings
from typing import NamedTuple

import numpy as np

from agemodels._language.errors import AccuracyWarning
from agemodels._language.forms import Array
from agemodels._numerics.polynomials import TERMS, TO_COEFFICIENTS, fit, with_edges
from agemodels._solver.arrays import records
from agemodels._solver.blocks import density_of
from agemodels._solver.cohorts.arrays import CELL
from agemodels._solver.cohorts.family import Family


class Start(NamedTuple):
    """Cells, oldest first, and their `people`: (cells, members, TERMS)."""

    cells: np.ndarray
    people: Array


def place_people(family: Family, sizes: Array, rtol: float) -> Start:
    """Fit the initial densities, and add the cohorts. `sizes` has one entry a member."""
    cohorts: dict[float, Array] = {}
    spread = sizes.copy()
    for m, profile in enumerate(family.profiles):
        spread[m] -= profile.cohorts[:, 1].sum()
        for age, count in profile.cohorts.tolist():
            cohorts.setdefault(age, np.zeros((len(sizes), TERMS)))[m, 0] += count
    young = old = np.array(list(cohorts))
    people = np.array(list(cohorts.values())).reshape(-1, len(sizes), TERMS)
    declared = np.concatenate([profile.edges for profile in family.profiles])
    if declared.size:
        ends = np.array([declared.min(), declared.max()])
        edges, series = _fit(
            family, with_edges(ends, np.r_[declared, family.edges, old]), sizes, rtol
        )
        # Quadrature must not change the number of people.
        found = series[:, :, 0].sum(axis=0)
        close = (found > 0) & (np.abs(found - spread) < 1e-4 * spread)
        series *= np.divide(spread, found, out=np.ones(len(sizes)), where=close)[:, None]
        young, old = np.append(young, edges[:-1]), np.append(old, edges[1:])
        people = np.concatenate([people, series])
    order = np.lexsort((-old, -young))
    order = order[np.abs(people[order]).sum(axis=(1, 2)) > 0]
    cells = records(CELL, len(order), entered_from=-old[order], entered_to=-young[order])
    start = Start(cells, people[order])
    _report_overdue(family, start, sizes, rtol)
    return start


def _fit(family: Family, grid: Array, sizes: Array, rtol: float) -> tuple[Array, Array]:
    slack = max(1e-13, 1e-4 * rtol) * sizes[:, None]

    def sample(ages: Array) -> tuple[Array, Array]:
        values = np.array([density_of(profile, ages) for profile in family.profiles])
        return values, slack / np.maximum(np.ptp(ages, axis=1), 1e-300)

    fitted = fit(sample, grid)
    amounts = fitted.values[..., ::-1] * np.diff(fitted.edges)[:, None]
    return fitted.edges, (amounts @ TO_COEFFICIENTS).transpose(1, 0, 2)


def older_than(cells: np.ndarray, age: float) -> np.ndarray:
    """Which initial cells have reached an age at time 0."""
    older: np.ndarray = -cells["entered_to"] >= age * (1 - 1e-13)
    return older


def _report_overdue(family: Family, start: Start, sizes: Array, rtol: float) -> None:
    ends: dict[int, float] = {}
    for way in family.table.ways[family.overdue_ways()]:
        ends[way["member"]] = min(way["event"], ends.get(way["member"], math.inf))
    for m, end in ends.items():
        people = start.people[older_than(start.cells, end), m, 0].sum()
        if people > 1e-3 * rtol * sizes[m]:
            warnings.warn(
                f"the initial value of {family.system.describe(family.states[m])} has {people:.3g} "
                f"people older than {end:g}, the longest stay there. They leave at time 0.",
                AccuracyWarning,
                stacklevel=7,
            )

"""The initial people as cells: as if they had entered before time 0, at minus their age."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from agemodels._language.errors import warn_of_accuracy
from agemodels._language.forms import Array
from agemodels._numerics.polynomials import (
    TERMS,
    TO_COEFFICIENTS,
    WEIGHTS,
    fit,
    gauss_points,
    with_edges,
)
from agemodels._numerics.tolerances import SAME_POINT, TINY
from agemodels._system.state import Profile

_SHARE_OF_RTOL = 1e-4  # that the misfit on one cell may take
_QUADRATURE_ERROR = 1e-4  # a larger relative gap in the number of people has some other cause
_WORTH_A_WARNING = 1e-3  # of rtol: the share of people who may leave at time 0 unannounced


class InitialCells(NamedTuple):
    """Cells, oldest first. A cohort has `young` = `old`.

    `people` (cell, member, TERMS) is a Legendre series in the time of entry, whose first
    coefficient is their number. It is to be multiplied by exp(`log_scale`).
    """

    young: Array
    old: Array
    log_scale: Array
    people: Array

    def only(self, cells: np.ndarray) -> InitialCells:
        return InitialCells(*(part[cells] for part in self))


def initial_cells(
    profiles: Sequence[Profile],
    sizes: Array,
    cuts: Array,
    rtol: float,
    limit: float = math.inf,
    log_survival: Callable[[Array], Array] = np.zeros_like,
) -> InitialCells:
    """Project the `profiles`, which hold `sizes` (member,), onto cells that end at the `cuts`.

    All who are older than `limit` become one cohort of that age. With `log_survival`, the cells
    hold the past inflow u₀/π from which the present people are left.
    """
    cohorts: dict[float, Array] = {}
    spread = sizes.copy()
    for m, profile in enumerate(profiles):
        for age, count in profile.cohorts.tolist():
            cohorts.setdefault(min(age, limit), np.zeros((len(sizes), TERMS)))[m, 0] += count
            spread[m] -= count
    parts = []
    if any(profile.edges.size for profile in profiles):
        slack = max(SAME_POINT, _SHARE_OF_RTOL * rtol) * sizes
        cuts = np.append(cuts, list(cohorts))
        cells, younger = _project(profiles, cuts, slack, limit, log_survival)
        densities = (profile._replace(cohorts=np.empty((0, 2))) for profile in profiles)
        older = np.array([density.integral(start=limit) for density in densities])
        # Quadrature must not change the number of people.
        found = younger + older
        close = (found > 0) & (np.abs(found - spread) < _QUADRATURE_ERROR * spread)
        correction = np.divide(spread, found, out=np.ones(len(sizes)), where=close)
        parts.append(cells._replace(people=cells.people * correction[:, None]))
        if older.any():
            cohorts.setdefault(limit, np.zeros((len(sizes), TERMS)))[:, 0] += older * correction
    ages = np.array(list(cohorts))
    logs = np.where(ages > 0, -log_survival(ages), 0.0) if ages.any() else 0 * ages
    people = np.array(list(cohorts.values())).reshape(-1, len(sizes), TERMS)
    cells = InitialCells(*map(np.concatenate, zip((ages, ages, logs, people), *parts, strict=True)))
    order = np.lexsort((-cells.old, -cells.young))
    return cells.only(order[cells.people[order].any(axis=(1, 2))])


def _project(
    profiles: Sequence[Profile],
    cuts: Array,
    slack: Array,
    limit: float,
    log_survival: Callable[[Array], Array],
) -> tuple[InitialCells, Array]:
    """The cells of the densities below `limit`, and (member,): how many people they stand for."""
    declared = np.concatenate([profile.edges for profile in profiles])
    if declared.min() >= limit:
        none = np.empty(0)
        return InitialCells(none, none, none, np.empty((0, len(slack), TERMS))), 0 * slack
    span = np.array([declared.min(), min(declared.max(), limit)])

    def inflows(ages: Array) -> tuple[Array, Array]:
        logs = log_survival(ages)
        with np.errstate(all="ignore"):  # The last point of each piece is its start.
            growth = np.nan_to_num(np.exp(logs[:, -1:] - logs), posinf=0.0)
        values = np.array([profile.density_at(ages) for profile in profiles]) * growth
        return values, slack[:, None] / np.maximum(np.ptp(ages, axis=1), TINY)

    fitted = fit(inflows, with_edges(span, np.append(declared, cuts)))
    young, old = fitted.edges[:-1], fitted.edges[1:]
    logs = np.where(young > 0, -log_survival(young), 0.0)
    usable = logs < math.inf
    logs[~usable] = 0.0
    amounts = fitted.values * ((old - young) * usable)[:, None]  # member, cell, node
    left = np.exp(log_survival(gauss_points(fitted.edges)[0]) + logs[:, None])
    people = (amounts[..., ::-1] @ TO_COEFFICIENTS).swapaxes(0, 1)
    return InitialCells(young, old, logs, people), (amounts * left).sum(axis=1) @ WEIGHTS / 2


def warn_of_overdue(name: str, people: float, size: float, end: float, rtol: float) -> None:
    """Say that `people` of the `size` in a state are older than the `end` of a stay there."""
    if people > _WORTH_A_WARNING * rtol * size:
        warn_of_accuracy(
            f"the initial value of {name} has {people:.3g} people older than {end:g}, the longest "
            "stay there. They leave at time 0."
        )

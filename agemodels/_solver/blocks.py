"""States in which age matters: their kernels, and their initial people as cells of history."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence

import numpy as np

from agemodels._language.errors import AccuracyWarning
from agemodels._language.forms import Array
from agemodels._numerics.polynomials import (
    TERMS,
    TO_COEFFICIENTS,
    WEIGHTS,
    fit,
    gauss_points,
    with_edges,
)
from agemodels._solver.arrays import as_cells
from agemodels._solver.stays import Stay
from agemodels._solver.tables import convolution_table
from agemodels._system.kernels import tabulate
from agemodels._system.state import Profile, State
from agemodels._system.system import System
from agemodels._system.tables import MARGIN, constant_from


class Block:
    """States that share their kernels.

    Attributes
    ----------
    cells, people : (count,) and (members, count, TERMS)
        The initial history.
    overdue : (members,)
        Initial people who are older than anyone can stay. They leave at once.
    error : float
        The relative error that no choice of steps can remove.
    """

    def __init__(
        self, system: System, stays: Sequence[Stay], initial: State, span: float, rtol: float
    ) -> None:
        self.stays, stay = stays, stays[0]
        self.states = [member.state for member in stays]
        self.profiles = [initial._profile(state) for state in self.states]
        # From this age on, people are all alike and can be counted as one cohort.
        alike = constant_from(stay.exit_rates + stay.weights)
        self.alike_from = math.inf if alike is None else alike
        oldest = min(max(profile.oldest for profile in self.profiles), self.alike_from)
        self.kernels = tabulate(
            stay.exit_rates,
            stay.weights,
            horizon=(oldest + span) * MARGIN,
            oldest=oldest,
        )
        counted = [stay.exits.index(f) for f in stay.counted_exits]
        self.table = convolution_table(self.kernels, counted)
        self.end = float(self.kernels.edges[-1])
        self._place_people(initial._sizes[self.states], max(1e-13, 1e-4 * rtol))
        self.error = self.kernels.error
        for state, overdue in zip(self.states, self.overdue, strict=True):
            if overdue > 0:
                self._report_overdue(
                    system.describe(state), overdue, overdue / initial._sizes[state], rtol
                )

    def log_survival(self, ages: Array) -> Array:
        """log π at any age."""
        if self.alike_from > self.end or self.kernels.final_exit is not None:
            return self.kernels.log_survival(ages)
        hazard = sum(rate.tail[1] for rate in self.stays[0].exit_rates if rate.tail)
        young = np.minimum(ages, self.alike_from)
        return self.kernels.log_survival(young) - hazard * (ages - young)

    def _report_overdue(self, name: str, people: float, share: float, rtol: float) -> None:
        if self.kernels.final_exit is None:
            # The table ended first. So few are left out that they only add to the error.
            self.error += share
            if share > 1e-4:
                raise ValueError(
                    f"the initial value of {name} has people older than {self.end:.3g}, an age "
                    "that its rates let nobody reach. Confine the density with am.Piecewise."
                )
        elif share > 1e-3 * rtol:
            warnings.warn(
                f"the initial value of {name} has {people:.3g} people older than {self.end:g}, the "
                "longest stay there. They leave at time 0.",
                AccuracyWarning,
                stacklevel=7,
            )

    def _place_people(self, sizes: Array, tolerance: float) -> None:
        limit = min(self.end, self.alike_from)
        cells, people = np.empty((0, 3)), np.empty((len(sizes), 0, TERMS))
        older = np.array([_mass_beyond(profile, limit) for profile in self.profiles])
        cohorts: dict[float, Array] = {}
        spread = sizes.copy()
        for m, profile in enumerate(self.profiles):
            spread[m] -= profile.cohorts[:, 1].sum()
            for age, count in profile.cohorts.tolist():
                cohorts.setdefault(min(age, limit), np.zeros(len(sizes)))[m] += count
        if any(p.edges.size and p.edges[0] < limit for p in self.profiles):
            cells, people, younger = self._project(limit, tolerance * sizes)
        else:
            younger = np.zeros(len(sizes))
        # Quadrature must not change the number of people.
        found = younger + older
        close = (found > 0) & (np.abs(found - spread) < 1e-4 * spread)
        correction = np.divide(spread, found, out=np.ones(len(sizes)), where=close)
        people *= correction[:, None, None]
        if older.any():
            cohorts[limit] = cohorts.get(limit, 0.0) + older * correction
        self.overdue = cohorts.pop(self.end, np.zeros(len(sizes)))
        if cohorts:
            ages = np.array(list(cohorts))
            logs = np.where(ages > 0, -self.kernels.log_survival(ages), 0.0)
            cells = np.vstack([cells, np.array([-ages, -ages, logs]).T])
            counts = np.array(list(cohorts.values())).T[:, :, None] * np.eye(1, TERMS)
            people = np.concatenate([people, counts], axis=1)
        history = as_cells(cells)
        order = np.lexsort((history["entered_from"], history["entered_to"]))
        order = order[np.abs(people[:, order]).sum(axis=(0, 2)) > 0]
        self.cells, self.people = history[order], people[:, order]

    def _project(self, limit: float, slack: Array) -> tuple[Array, Array, Array]:
        """Write the densities as past inflows, u₀/π. Returns cells, people and their number."""
        kernels = self.kernels
        declared = np.concatenate([profile.edges for profile in self.profiles])
        # Survival may fall by a few e-folds within a cell, but no more.
        falls = kernels.edges[1:-1][np.diff(kernels.log_scale // 2) != 0]
        grid = np.array([declared.min(), min(declared.max(), limit)])
        grid = with_edges(grid, np.concatenate([declared, falls, kernels.breaks]))

        def inflows(ages: Array) -> tuple[Array, Array]:
            logs = kernels.log_survival(ages)
            with np.errstate(all="ignore"):
                growth = np.nan_to_num(np.exp(logs[:, -1:] - logs), posinf=0.0)
            values = np.array([density_of(profile, ages) for profile in self.profiles]) * growth
            return values, slack[:, None] / np.maximum(np.ptp(ages, axis=1), 1e-300)

        fitted = fit(inflows, grid)
        low, high = fitted.edges[:-1], fitted.edges[1:]
        logs = np.where(low > 0, -kernels.log_survival(low), 0.0)
        usable = logs < math.inf
        logs[~usable] = 0.0
        amounts = fitted.values * ((high - low) * usable)[:, None]
        left = np.exp(kernels.log_survival(gauss_points(fitted.edges)[0]) + logs[:, None])
        cells = np.array([-high, -low, logs]).T
        return cells, amounts[..., ::-1] @ TO_COEFFICIENTS, (amounts * left).sum(1) @ WEIGHTS / 2


def density_of(profile: Profile, ages: Array) -> Array:
    """The density at ages of any shape, and 0 outside its edges."""
    if not profile.edges.size:
        return np.zeros(ages.shape)
    inside = (ages >= profile.edges[0]) & (ages <= profile.edges[-1])
    return np.where(inside, profile.density(ages.ravel()).reshape(ages.shape), 0.0)


def _mass_beyond(profile: Profile, age: float) -> float:
    if not profile.edges.size or profile.edges[-1] <= age:
        return 0.0
    grid = with_edges(np.array([max(age, profile.edges[0]), profile.edges[-1]]), profile.edges)
    level = 1e-15 * density_of(profile, gauss_points(grid)[0]).max()
    fitted = fit(lambda ages: (density_of(profile, ages)[None], level), grid)
    return float(fitted.values[0] @ WEIGHTS @ np.diff(fitted.edges) / 2)

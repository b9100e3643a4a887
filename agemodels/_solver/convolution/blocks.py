"""A block: states that share their kernels, with their initial people as cells of history."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from agemodels._language.forms import Array
from agemodels._numerics.polynomials import TERMS
from agemodels._solver.arrays import CELL, records
from agemodels._solver.convolution.tables import ConvolutionTable, convolution_table
from agemodels._solver.initial import initial_cells, warn_of_overdue
from agemodels._solver.plan import StayPlan
from agemodels._system.kernels import Kernels, tabulate
from agemodels._system.state import State
from agemodels._system.system import System
from agemodels._system.tables import MARGIN, constant_from, remembered

_HAZARD_PER_CELL = 2  # by about this much the survival may fall within an initial cell
_FEW_LEFT_OUT = 1e-4  # a larger share of initial people beyond the table is an error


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
        self, system: System, stays: Sequence[StayPlan], initial: State, span: float, rtol: float
    ) -> None:
        self.stays, stay = stays, stays[0]
        self.states = [member.state for member in stays]
        self.profiles = [initial._profile(state) for state in self.states]
        # From this age on, people are all alike and can be counted as one cohort.
        alike = constant_from(stay.exit_rates + stay.weights)
        self.alike_from = math.inf if alike is None else alike
        oldest = min(max(profile.oldest for profile in self.profiles), self.alike_from)
        horizon = (oldest + span) * MARGIN
        counted = tuple(map(stay.exits.index, stay.counted_exits))

        def build() -> tuple[Kernels, ConvolutionTable]:
            kernels = tabulate(stay.exit_rates, stay.weights, horizon=horizon, oldest=oldest)
            return kernels, convolution_table(kernels, counted)

        rates = stay.exit_rates + stay.weights
        settings = (len(stay.exits), counted, horizon, oldest)
        self.kernels, self.table = remembered(build, rates, *settings)
        self.end, self.error = float(self.kernels.edges[-1]), self.kernels.error

        self.cells, self.people = np.empty(0, CELL), np.empty((len(stays), 0, TERMS))
        self.overdue = np.zeros(len(stays))
        if (sizes := initial._sizes[self.states]).any():
            self._take_in(system, sizes, rtol)

    def _take_in(self, system: System, sizes: Array, rtol: float) -> None:
        """Make cells of the initial people, who number `sizes` (member,)."""
        kernels = self.kernels
        falls = kernels.edges[1:-1][np.diff(kernels.log_scale // _HAZARD_PER_CELL) != 0]
        cuts, limit = np.append(falls, kernels.breaks), min(self.end, self.alike_from)
        start = initial_cells(self.profiles, sizes, cuts, rtol, limit, kernels.log_survival)
        overdue = start.young == self.end
        self.overdue = start.people[overdue, :, 0].sum(axis=0)
        young, old, log_scale, people = start.only(~overdue)
        self.cells = records(
            CELL, len(old), entered_from=-old, entered_to=-young, log_scale=log_scale
        )
        self.people = people.swapaxes(0, 1)
        for m in np.flatnonzero(self.overdue):
            self._report_overdue(system.describe(self.states[m]), self.overdue[m], sizes[m], rtol)

    def log_survival(self, ages: Array) -> Array:
        """log π at any age."""
        if self.alike_from > self.end or self.kernels.final_exit is not None:
            return self.kernels.log_survival(ages)
        hazard = sum(rate.tail[1] for rate in self.stays[0].exit_rates if rate.tail)
        young = np.minimum(ages, self.alike_from)
        return self.kernels.log_survival(young) - hazard * (ages - young)

    def _report_overdue(self, name: str, people: float, size: float, rtol: float) -> None:
        if self.kernels.final_exit is not None:
            warn_of_overdue(name, people, size, self.end, rtol)
        elif people <= _FEW_LEFT_OUT * size:  # The table ended first, and they add to the error.
            self.error += people / size
        else:
            raise ValueError(
                f"the initial value of {name} has people older than {self.end:.3g}, an age that "
                "its rates let nobody reach. Confine the density with am.Piecewise."
            )

"""The arrays in which the compiled loops follow a clock group, and how they grow."""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from agemodels._language.errors import check_memory
from agemodels._numerics.polynomials import TERMS, WEIGHTS
from agemodels._numerics.radau import radau
from agemodels._solver.arrays import records
from agemodels._solver.cohorts import arrays
from agemodels._solver.cohorts.arrays import Storage
from agemodels._solver.cohorts.clock_group import ClockGroup

_SAFETY = 1e-2  # the errors along characteristics stay this far below those that the steps control


@cache
def _with_rule(stages: int) -> np.ndarray:
    assert stages <= arrays.MOST_STAGES
    rule = radau(stages)
    works = records(arrays.WORK, 1, stages=stages, characteristics=TERMS, share=1.0)
    work, own = works[0], slice(stages)
    work["nodes"][: stages * TERMS] = np.repeat(rule.nodes[1:], TERMS)
    work["weights"][: stages * TERMS] = np.outer(rule.integrate[-1], WEIGHTS / 2).ravel()
    work["differentiate"][own, own] = rule.differentiate
    work["integrate"][own, own] = rule.integrate
    work["row_sums"][: stages * TERMS] = np.repeat(rule.differentiate.sum(axis=1), TERMS)
    work["to_series"].reshape(TERMS, TERMS)[own, own] = rule.to_series.T
    basis = legendre.legvander(2 * rule.nodes[1:] - 1, stages - 1)
    work["to_stages"].reshape(TERMS, TERMS)[own, own] = (basis * (2 * np.arange(stages) + 1)).T
    work["integrate_to_series"][own, own] = rule.to_series @ rule.integrate
    work["from_series"][own, own] = basis
    # ∫ Pₖ = (Pₖ₊₁ − Pₖ₋₁) / (4k + 2) on [0, 1]. At Radau's nodes, the first that is left out
    # equals the last that is kept.
    work["beside"][own] = 1 / (4 * np.arange(stages) + 2)
    work["diagonal"][[0, stages - 1]] = work["beside"][[0, stages - 1]]
    return works


class CohortWorkspace:
    """`works` holds the one record `work`. `table` is this pass's own copy."""

    def __init__(self, clock_group: ClockGroup, stages: int, tolerance: float) -> None:
        self.works = _with_rule(stages).copy()
        self.work = work = self.works[0]
        work["cyclic"], work["last_age"] = clock_group.cyclic, clock_group.last_age
        work["tolerance"], work["settled_hazard"] = tolerance, -math.log(_SAFETY * tolerance)
        # A Radau step over a cumulative hazard z is wrong by about (z / 2 stages) ** (2 stages).
        work["step_hazard"] = 2 * stages * (_SAFETY * tolerance) ** (0.5 / stages)
        # A polynomial through the stages misses a term of about (z / 4) ** stages / stages!.
        work["polynomial_hazard"] = 4 * (tolerance * math.factorial(stages)) ** (1 / stages)
        # Fitted so that whatever has fallen by exp(−x) is as accurate over growth · x more.
        work["growth"] = max(4 * (work["step_hazard"] / stages) ** 2, 0.7)
        shared = clock_group.table
        self.table = shared._replace(
            members=shared.members.copy(), exits=shared.exits.copy(), kernels=shared.kernels.copy()
        )
        cells, samples = 2 * len(shared.pieces) + 30, 32 if clock_group.saturations else 0
        self.storage = self._new_storage(cells, samples)

    def grow(self) -> None:
        """Make more space for the samples if they ran out of it, or else for spans and cells."""
        old, samples, count = self.storage, int(self.work["samples"]), int(self.work["cells"])
        if samples > len(old.samples):
            self.storage = self._new_storage(len(old.spans), 2 * samples)
        else:
            self.storage = self._new_storage(2 * len(old.spans), len(old.samples))
        self.storage.cells[arrays.CELLS, :count] = old.cells[arrays.CELLS, :count]
        self.storage.people[arrays.STORED, :count] = old.people[arrays.STORED, :count]
        self.work["subcells"] = self.work["samples"] = 0

    def _new_storage(self, cells: int, samples: int) -> Storage:
        members, points = len(self.table.members), self.work["stages"] * TERMS
        needed = 24 * TERMS * cells * members + 2 * samples * arrays.SAMPLE.itemsize
        check_memory(needed, "the age structure", "Use fewer groups.")
        return Storage(
            np.zeros(cells, arrays.SPAN),
            np.zeros((2, cells), arrays.CELL),
            np.zeros((3, cells, members, TERMS)),
            np.empty(samples, arrays.SAMPLE),
            np.empty((samples, points)),
        )

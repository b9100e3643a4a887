"""The arrays in which the compiled loops follow a family, and how they grow."""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from agemodels._language.errors import check_memory
from agemodels._numerics.polynomials import TERMS, WEIGHTS
from agemodels._solver.arrays import records
from agemodels._solver.cohorts import arrays
from agemodels._solver.cohorts.arrays import Crowd, Table
from agemodels._solver.cohorts.family import Family
from agemodels._solver.rule import radau


@cache
def _with_rule(stages: int) -> np.ndarray:
    assert stages <= arrays.MOST_STAGES
    rule, works = radau(stages), records(arrays.WORK, 1, stages=stages, lanes=TERMS, share=1.0)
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


class Room:
    """`works` holds the one record `work`. `table` is this pass's own copy."""

    def __init__(self, family: Family, stages: int, tolerance: float) -> None:
        self.works = _with_rule(stages).copy()
        self.work = work = self.works[0]
        work["cyclic"], work["last_age"] = family.cyclic, family.last_age
        work["tolerance"], work["settled_folds"] = tolerance, -math.log(1e-2 * tolerance)
        # A Radau step over z e-folds is wrong by about (z / 2 stages) to the power 2 stages.
        work["folds"] = 2 * stages * (1e-2 * tolerance) ** (0.5 / stages)
        # A polynomial through the stages misses a term of about (z / 4) ** stages / stages!.
        work["gentle_folds"] = 4 * (tolerance * math.factorial(stages)) ** (1 / stages)
        # Fitted so that whatever has fallen by x e-folds is as accurate over growth · x more.
        work["growth"] = max(4 * (work["folds"] / stages) ** 2, 0.7)
        shared = family.table
        self.table = shared._replace(
            members=shared.members.copy(), ways=shared.ways.copy(), gauges=shared.gauges.copy()
        )
        self._saturated = bool(family.saturations)
        self.crowd = self._new_crowd(self.table, 2 * len(shared.pieces) + 30, 32 * self._saturated)

    def grow(self) -> None:
        """Make more room for the samples if they ran out of it, or else for spans and cells."""
        old, samples, count = self.crowd, int(self.work["samples"]), int(self.work["cells"])
        if samples > len(old.samples):
            self.crowd = self._new_crowd(self.table, len(old.spans), 2 * samples)
        else:
            self.crowd = self._new_crowd(self.table, 2 * len(old.spans), len(old.samples))
        self.crowd.cells[arrays.CELLS, :count] = old.cells[arrays.CELLS, :count]
        self.crowd.people[arrays.STORED, :count] = old.people[arrays.STORED, :count]
        self.work["lines"] = self.work["samples"] = 0

    def _new_crowd(self, table: Table, cells: int, samples: int) -> Crowd:
        members, points = len(table.members), self.work["stages"] * TERMS
        needed = 24 * TERMS * cells * members + 2 * samples * arrays.SAMPLE.itemsize
        check_memory(needed, "the age structure", "Use fewer groups.")
        return Crowd(
            np.zeros(cells, arrays.SPAN),
            np.zeros((2, cells), arrays.CELL),
            np.zeros((3, cells, members, TERMS)),
            np.empty(samples, arrays.SAMPLE),
            np.empty((samples, points)),
        )

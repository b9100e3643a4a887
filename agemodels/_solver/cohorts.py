"""Compartments whose age integrals are not convolutions, by quadrature over their cohorts.

A saturation needs the density itself, and a hazard λ(t)·σ(a) thins each cohort differently. The
cells hold the past inflow times what such hazards have left of it so far.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from agemodels._language.forms import Array
from agemodels._solver.arrays import as_cells
from agemodels._solver.compiled.exposure import expose, sample
from agemodels._solver.layout import Layout
from agemodels._solver.workspace import Workspace
from agemodels._system.curves import NODES, TERMS, TO_COEFFICIENTS, WEIGHTS, locate


class _Points(NamedTuple):
    """Quadrature points in lines, each in one cell and one piece of the kernels at one stage."""

    to_stage: Array  # (lines, stages): 1 at the line's stage
    inflow: Array  # (lines, points); for the step's own arrivals, a matrix on their stage values
    scale: Array  # (lines, 1): turns inflow times a kernel's series into a density
    kernels: Array  # (channels, lines, points), times the quadrature weights
    survival: Array  # (lines, points); 0 for a cohort, which has no density
    exposure: Array  # (lines · points, hazards · stages)


def refuse_saturated_cohort(layout: Layout, state: int) -> None:
    """A point mass has no density to saturate, so only a linear saturation can read it."""
    for r in layout.stays[state].saturated:
        saturation = layout.system.readings[r].saturation
        assert saturation is not None
        densities = np.array([1e-3, 1.0, 1e3, 1e12])
        slopes = saturation.raw(densities) / densities
        if not np.allclose(slopes, slopes[0], rtol=1e-12, atol=0):
            raise ValueError(
                f"{saturation.label} acts on the density of {layout.system.describe(state)} in "
                "age, but people who all have one age have no density. In place of an initial "
                "number, give a density such as am.Piecewise([0, 1], [10])."
            )


def exposures(
    layout: Layout,
    scratch: np.ndarray,
    stages: int,
    b: int,
    ages: Array,
    elapsed: Array,
    step: float,
) -> Array:
    """The matrix from the Legendre series in time of block b's hazards to their integrals.

    Each row follows one person, who has reached `ages` at `elapsed` into a step.
    """
    hazards = len(layout.blocks[b].stays[0].hazards)
    moments = np.empty((ages.size, hazards, stages))
    if hazards:
        elapsed = np.broadcast_to(elapsed, ages.shape).flatten()
        table = layout.hazards_of[b]
        expose(layout.tables, scratch, table, ages.flatten(), elapsed, step, moments)
    return moments.reshape(ages.size, hazards * stages)


def _sample(series: Array, rows: np.ndarray, places: Array, channels: int = 1) -> Array:
    values = np.empty((channels, *places.shape))
    sample(series[rows + np.arange(channels)[:, None]], np.ascontiguousarray(places), values)
    return values


def _cut(low: Array, high: Array, cuts: Array) -> tuple[np.ndarray, Array, Array]:
    """Split intervals at the sorted `cuts`. Returns each part's interval and its ends."""
    first = np.searchsorted(cuts, low + 1e-14 * np.abs(low), side="right")
    parts = np.maximum(np.searchsorted(cuts, high - 1e-14 * np.abs(high)) - first, 0) + 1
    owner = np.repeat(np.arange(len(low)), parts)
    rank = np.arange(len(owner)) - (np.cumsum(parts) - parts)[owner]
    padded = np.append(cuts, 0.0)
    starts = np.where(rank > 0, padded[first[owner] + rank - 1], low[owner])
    return (
        owner,
        starts,
        np.where(rank < parts[owner] - 1, padded[first[owner] + rank], high[owner]),
    )


class Cohorts:
    """The Python side of one block, which has one member."""

    def __init__(self, work: Workspace, b: int) -> None:
        self.work, self.b, layout = work, b, work.layout
        self.block = layout.blocks[b]
        self.stay = self.block.stays[0]
        self.stages = len(work.rule.integrate)
        self.channels = len(self.block.table.series)
        first = layout.network.states["signal"][self.stay.state]
        self.signals = slice(first, first + self.channels)
        self.values = work.network.signals["values"][self.signals, : 1 + self.stages]
        self.state = work.network.states[self.stay.state]
        self.saturations = [layout.system.readings[r].saturation for r in self.stay.saturated]
        self.kinks = self.block.kernels.breaks if self.stay.hazards else np.empty(0)
        final = self.block.kernels.final_exit
        self.final_channel = 0
        if final is not None and self.block.kernels.log_remaining > -np.inf:
            self.final_channel = 1 + self.stay.counted_exits.index(self.stay.exits[final])

    def prepare(self) -> None:
        """Place the quadrature points of every stage of the step in hand."""
        work, edges = self.work, self.block.kernels.edges
        now, end = work.now, work.step["end"]
        self.step = step = end - now
        self.elapsed = work.rule.nodes[1:] * step
        old, people = work.cells_of(self.b)
        self.cells, self.people = np.append(old, as_cells(np.array([[now, end, 0.0]]))), people[0]
        self.width = self.cells["entered_to"] - self.cells["entered_from"]
        self.oldest = (now - self.cells["entered_from"]) + self.elapsed[:, None]
        youngest = np.maximum(self.oldest - self.width, 0.0)
        stage, cell = np.nonzero((youngest < edges[-1]) | (self.width == 0))
        low, high = youngest[stage, cell], np.minimum(self.oldest[stage, cell], edges[-1])
        owner, low, high = _cut(np.minimum(low, high), high, edges)
        stage, cell = stage[owner], cell[owner]
        if self.kinks.size:
            # Exposure has a kink for those who were at a break when the step began.
            shift = self.elapsed[stage]
            owner, start, stop = _cut(low - shift, high - shift, self.kinks)
            stage, cell, shift = stage[owner], cell[owner], shift[owner]
            whole = np.bincount(owner)[owner] == 1
            low = np.where(whole, low[owner], np.maximum(start + shift, low[owner]))
            high = np.where(whole, high[owner], stop + shift)
        self.nudge = min(1e-11 * max(end, self.oldest.max()), 1e-3 * self.elapsed[0])
        at_end = np.zeros(len(stage), dtype=bool)
        if self.final_channel:
            # The flux of a fixed exit is the density at its age.
            beyond = edges[-1] + self.nudge
            extra_stage, extra_cell = np.nonzero((youngest <= beyond) & (self.oldest > beyond))
            stage, cell = np.append(stage, extra_stage), np.append(cell, extra_cell)
            at_end = np.append(at_end, np.ones(len(extra_cell), dtype=bool))
            low, high = (
                np.append(ages, np.full(len(extra_cell), edges[-1])) for ages in (low, high)
            )
        new = cell == len(old)
        self.old, self.new = (
            self._points(stage[part], cell[part], low[part], high[part], at_end[part], part is new)
            for part in (~new, new)
        )
        self.inherited = None if self.stay.hazards else self._integrate(self.old, self.old.inflow)

    def _points(
        self, stage: np.ndarray, cell: np.ndarray, low: Array, high: Array, at_end: np.ndarray,
        new: bool,
    ) -> _Points:  # fmt: skip
        layout, kernels = self.work.layout, self.block.kernels
        span, width = (high - low)[:, None], self.width[cell, None]
        offsets = span * (NODES + 1) / 2
        ages = low[:, None] + offsets
        # Ages lose the digits of a thin cell's width. Shares of the rounded width still add to 1.
        oldest = self.oldest[stage, cell, None]
        rounded = oldest - (oldest - width)
        narrow = rounded[:, 0] == 0
        width[narrow] = rounded[narrow] = span[narrow] = 1.0
        places = np.clip(2 * ((oldest - low[:, None]) - offsets) / rounded - 1, -1.0, 1.0)
        if new:
            inflow = legendre.legvander(places, self.stages - 1) @ self.work.rule.to_series
        else:
            inflow = _sample(self.people, cell, places)[0] / width
            inflow[narrow] = self.people[cell[narrow], :1]
        piece = locate(kernels.edges, (low + high) / 2 - self.nudge * narrow)[0]
        start, stop = kernels.edges[piece, None], kernels.edges[piece + 1, None]
        rows = layout.tables.blocks["first_row"][self.b] + piece * self.channels
        within = np.clip(2 * (ages - start) / (stop - start) - 1, -1.0, 1.0)
        values = _sample(layout.tables.rows["series"], rows, within, self.channels)
        survival = values[0] * ~narrow[:, None]
        values *= span * width / rounded * ~at_end[:, None] * WEIGHTS / 2
        values[self.final_channel, at_end] = survival[at_end] * WEIGHTS / 2
        return _Points(
            np.eye(self.stages)[stage],
            inflow,
            np.exp(self.cells["log_scale"][cell] + kernels.log_scale[piece])[:, None],
            values,
            survival,
            exposures(
                layout,
                self.work.scratch,
                self.stages,
                self.b,
                ages,
                self.elapsed[stage, None],
                self.step,
            ),
        )

    def _hazard_series(self) -> Array:
        hazards = self.work.network.fluxes["hazard"][self.stay.hazards, : self.stages]
        return (hazards @ self.work.rule.to_series.T).ravel()

    def _integrate(self, points: _Points, inflow: Array) -> Array:
        """Every channel at every stage."""
        amounts = inflow * points.scale
        if self.stay.hazards:
            amounts *= np.exp(points.exposure @ -self._hazard_series()).reshape(amounts.shape)
        totals = np.einsum("clp,lp->cl", points.kernels, amounts)
        for c, saturation in enumerate(self.saturations, self.channels - len(self.saturations)):
            assert saturation is not None
            # A cohort only gets here under a linear saturation, whose slope any density gives.
            densities = np.where(
                points.survival > 0, np.maximum(amounts * points.survival, 1e-300), 1.0
            )
            if np.isfinite(densities).all():
                slopes = saturation(densities) / densities
                totals[c] = np.einsum("lp,lp->l", points.kernels[c], amounts * slopes)
        return totals @ points.to_stage

    def solve(self) -> None:
        """Fill in the block's signals, given its inflow and hazards at the stages."""
        inflow = self.state["inflow"]
        old = (
            self._integrate(self.old, self.old.inflow) if self.inherited is None else self.inherited
        )
        self.values[:, 1:] = old + self._integrate(
            self.new, self.new.inflow @ inflow[: self.stages]
        )
        self.state["discounted"], self.state["discount"] = inflow, 1.0

    def commit(self) -> None:
        """Add the accepted step's arrivals to the cells, and thin them all by its hazards."""
        work = self.work
        work.network.signals["start"][self.signals] = self.values[:, -1]
        arrivals = np.zeros(TERMS)
        arrivals[: self.stages] = (
            self.step * work.rule.to_series @ self.state["inflow"][: self.stages]
        )
        cells, people = self.cells, np.vstack([self.people, arrivals])
        if self.stay.hazards:
            cells, people = self._thinned(people)
        work.replace_cells(self.b, cells, people[None])

    def _thinned(self, people: Array) -> tuple[Array, Array]:
        """Refit the cells, splitting them wherever what is left is not smooth."""
        work, kernels = self.work, self.block.kernels
        now, end = work.now, work.step["end"]
        allowed = 1e-2 * work.step["tolerance"] * abs(self.values[0, -1])
        kinks = np.append(self.kinks, kernels.edges[-1])
        cuts = np.union1d(now - kinks, end - kinks)
        parent, first, last = _cut(self.cells["entered_from"], self.cells["entered_to"], cuts)
        inside = (end - (first + last) / 2 < kernels.edges[-1]) | (first == last)
        parent, first, last = parent[inside], first[inside], last[inside]
        hazards, cells, series = self._hazard_series(), [np.empty((0, 3))], [np.empty((0, TERMS))]
        while parent.size:
            cohort, width = first == last, np.where(first == last, 1.0, self.width[parent])[:, None]
            offsets = (last - first)[:, None] * (NODES + 1) / 2
            places = (
                2 * ((first - self.cells["entered_from"][parent])[:, None] + offsets) / width - 1
            )
            ages = (end - first)[:, None] - offsets
            exposure = exposures(
                work.layout, work.scratch, self.stages, self.b, ages, np.array(self.step), self.step
            )
            values = _sample(people, parent, places)[0] * np.exp(exposure @ -hazards).reshape(
                ages.shape
            )
            fitted = (
                values * np.where(cohort, 1.0, last - first)[:, None] / width
            ) @ TO_COEFFICIENTS
            fitted[cohort, 1:] = 0.0
            logs = self.cells["log_scale"][parent]
            alive = np.exp(logs + kernels.log_survival(ages[:, -1]))
            middle = (first + last) / 2
            rough = (np.abs(fitted[:, -2:]).sum(axis=1) * alive > allowed) & (
                last - first > 1e-13 * end
            )
            cells.append(np.array([first, last, logs]).T[~rough])
            series.append(fitted[~rough])
            parent = np.tile(parent[rough], 2)
            first, last = (
                np.append(first[rough], middle[rough]),
                np.append(middle[rough], last[rough]),
            )
        joined = as_cells(np.concatenate(cells))
        order = np.lexsort((joined["entered_from"], joined["entered_to"]))
        return joined[order], np.concatenate(series)[order]

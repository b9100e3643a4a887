"""Compartments whose age integrals are not convolutions, by quadrature over their cohorts.

A saturation needs the density itself, and a hazard λ(t)·σ(a) thins each cohort differently. The
cells hold the past inflow times what such hazards have left of it so far.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from agemodels._language.forms import Array
from agemodels._solver import arrays as ix
from agemodels._solver import compiled
from agemodels._solver.layout import Layout
from agemodels._system.curves import NODES, TERMS, TO_COEFFICIENTS, WEIGHTS, locate

if TYPE_CHECKING:
    from agemodels._solver.march import March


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
    layout: Layout, scratch: ix.Scratch, b: int, ages: Array, elapsed: Array, step: float
) -> Array:
    """The matrix from the Legendre series in time of block b's hazards to their integrals.

    Each row follows one person, who has reached `ages` at `elapsed` into a step.
    """
    hazards = len(layout.blocks[b].stays[0].hazards)
    moments = np.empty((ages.size, hazards, len(scratch.matrix)))
    if hazards:
        elapsed = np.broadcast_to(elapsed, ages.shape).flatten()
        table = layout.hazards_of[b]
        compiled.expose(layout.tables, scratch, table, ages.flatten(), elapsed, step, moments)
    return moments.reshape(ages.size, hazards * len(scratch.matrix))


def _sample(series: Array, rows: np.ndarray, places: Array, channels: int = 1) -> Array:
    values = np.empty((channels, *places.shape))
    compiled.sample(series, np.ascontiguousarray(rows), np.ascontiguousarray(places), values)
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

    def __init__(self, march: March, b: int) -> None:
        self.march, self.b, layout = march, b, march.layout
        self.block = layout.blocks[b]
        self.stay = self.block.stays[0]
        self.stages = len(march.rule.integrate)
        self.channels = len(self.block.table.series)
        first = layout.network.states[self.stay.state, ix.SIZE]
        self.signals = slice(first, first + self.channels)
        self.saturations = [layout.system.readings[r].saturation for r in self.stay.saturated]
        self.kinks = self.block.kernels.breaks if self.stay.hazards else np.empty(0)
        final = self.block.kernels.final_exit
        self.final_channel = 0
        if final is not None and self.block.kernels.log_remaining > -np.inf:
            self.final_channel = 1 + self.stay.counted_exits.index(self.stay.exits[final])

    def prepare(self) -> None:
        """Place the quadrature points of every stage of the step in hand."""
        march, edges = self.march, self.block.kernels.edges
        now, end = march.clock[ix.NOW], march.clock[ix.END]
        self.step = step = end - now
        self.elapsed = march.rule.nodes[1:] * step
        old, people = march.cells_of(self.b)
        self.cells, self.people = np.vstack([old, [now, end, 0.0]]), people[0]
        self.width = self.cells[:, ix.ENTERED_TO] - self.cells[:, ix.ENTERED_FROM]
        self.oldest = (now - self.cells[:, ix.ENTERED_FROM]) + self.elapsed[:, None]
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
        layout, kernels = self.march.layout, self.block.kernels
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
            inflow = legendre.legvander(places, self.stages - 1) @ self.march.rule.to_series
        else:
            inflow = _sample(self.people, cell, places)[0] / width
            inflow[narrow] = self.people[cell[narrow], :1]
        piece = locate(kernels.edges, (low + high) / 2 - self.nudge * narrow)[0]
        start, stop = kernels.edges[piece, None], kernels.edges[piece + 1, None]
        rows = layout.tables.blocks[self.b, ix.FIRST_ROW] + piece * self.channels
        within = np.clip(2 * (ages - start) / (stop - start) - 1, -1.0, 1.0)
        values = _sample(layout.tables.series, rows, within, self.channels)
        survival = values[0] * ~narrow[:, None]
        values *= span * width / rounded * ~at_end[:, None] * WEIGHTS / 2
        values[self.final_channel, at_end] = survival[at_end] * WEIGHTS / 2
        return _Points(
            np.eye(self.stages)[stage],
            inflow,
            np.exp(self.cells[cell, ix.CELL_LOG_SCALE] + kernels.log_scale[piece])[:, None],
            values,
            survival,
            exposures(
                layout, self.march.scratch, self.b, ages, self.elapsed[stage, None], self.step
            ),
        )

    def _hazard_series(self) -> Array:
        return (self.march.work.hazard[self.stay.hazards] @ self.march.rule.to_series.T).ravel()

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
        work, state = self.march.work, self.stay.state
        old = (
            self._integrate(self.old, self.old.inflow) if self.inherited is None else self.inherited
        )
        work.signals[self.signals, 1:] = old + self._integrate(
            self.new, self.new.inflow @ work.inflow[state]
        )
        work.discounted[state], work.discount[state] = work.inflow[state], 1.0

    def commit(self) -> None:
        """Add the accepted step's arrivals to the cells, and thin them all by its hazards."""
        march = self.march
        march.work.starts[self.signals] = march.work.signals[self.signals, -1]
        arrivals = np.zeros(TERMS)
        arrivals[: self.stages] = (
            self.step * march.rule.to_series @ march.work.inflow[self.stay.state]
        )
        cells, people = self.cells, np.vstack([self.people, arrivals])
        if self.stay.hazards:
            cells, people = self._thinned(people)
        march.replace_cells(self.b, cells, people[None])

    def _thinned(self, people: Array) -> tuple[Array, Array]:
        """Refit the cells, splitting them wherever what is left is not smooth."""
        march, kernels = self.march, self.block.kernels
        now, end = march.clock[ix.NOW], march.clock[ix.END]
        allowed = 1e-2 * march.clock[ix.TOLERANCE] * abs(march.work.signals[self.signals][0, -1])
        kinks = np.append(self.kinks, kernels.edges[-1])
        cuts = np.union1d(now - kinks, end - kinks)
        parent, first, last = _cut(
            self.cells[:, ix.ENTERED_FROM], self.cells[:, ix.ENTERED_TO], cuts
        )
        inside = (end - (first + last) / 2 < kernels.edges[-1]) | (first == last)
        parent, first, last = parent[inside], first[inside], last[inside]
        hazards, cells, series = self._hazard_series(), [np.empty((0, 3))], [np.empty((0, TERMS))]
        while parent.size:
            cohort, width = first == last, np.where(first == last, 1.0, self.width[parent])[:, None]
            offsets = (last - first)[:, None] * (NODES + 1) / 2
            places = (
                2 * ((first - self.cells[parent, ix.ENTERED_FROM])[:, None] + offsets) / width - 1
            )
            ages = (end - first)[:, None] - offsets
            exposure = exposures(
                march.layout, march.scratch, self.b, ages, np.array(self.step), self.step
            )
            values = _sample(people, parent, places)[0] * np.exp(exposure @ -hazards).reshape(
                ages.shape
            )
            fitted = (
                values * np.where(cohort, 1.0, last - first)[:, None] / width
            ) @ TO_COEFFICIENTS
            fitted[cohort, 1:] = 0.0
            logs = self.cells[parent, ix.CELL_LOG_SCALE]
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
        joined = np.concatenate(cells)
        order = np.lexsort((joined[:, ix.ENTERED_FROM], joined[:, ix.ENTERED_TO]))
        return joined[order], np.concatenate(series)[order]

"""Keeping the history: each step adds a cell, and old cells are merged or forgotten.

A kernel that is one polynomial of degree below TERMS across two cells sees only their first TERMS
moments. One cell with those moments then stands for both, exactly. Kernels have ever longer pieces
at greater ages, so the number of cells stays bounded and the cost of a run is linear in its length.
"""

from __future__ import annotations

import math

import numpy as np

from agemodels._numerics.compiled import add_projection, fill, fill_basis, row_times, value
from agemodels._numerics.jit import jit
from agemodels._numerics.polynomials import NODES, TERMS
from agemodels._solver.arrays import FluxNetwork, History, Item, PackedTables
from agemodels._solver.convolution.history import set_negligible
from agemodels._solver.convolution.lookup import matters, piece_at


@jit
def add_arrivals(step: Item, history: History, network: FluxNetwork, block: Item, b: int) -> None:
    """Make a cell of the step's arrivals, and thin all cells by the hazards that ignore age."""
    newest = history.counts[b]
    history.counts[b] += 1
    cell = history.cells[b, newest]
    cell.entered_from, cell.entered_to, cell.log_scale = step.now, step.end, 0.0
    for m in range(block.members):
        state = network.states[network.integrals[block.first_integral + m * block.kernels].state]
        series = history.people[block.first_member + m, newest].series
        fill(series, 0.0)
        for k in range(step.stages):
            series[k] = step.width * row_times(step.to_series, k, state.discounted, step.stages)
        for j in range(newest + 1 if state.thinned else 0):
            series = history.people[block.first_member + m, j].series
            for k in range(TERMS):
                series[k] *= state.discount


@jit
def _merge(
    scratch: Item, cells: np.ndarray, people: np.ndarray, block: Item, kept: int, j: int
) -> None:
    """Replace cells `kept` and j by one with the same moments, in place of `kept`."""
    older, younger, total = cells[kept], cells[j], scratch.first
    born = min(older.entered_from, younger.entered_from)
    last_born = max(older.entered_to, younger.entered_to)
    log = max(older.log_scale, younger.log_scale)
    stretch = 2 / (last_born - born) if last_born > born else 0.0
    for side in range(2):
        part = j if side else kept
        cell = cells[part]
        factor = math.exp(cell.log_scale - log)
        first, last = (cell.entered_from - born) * stretch, (cell.entered_to - born) * stretch
        fill_basis(scratch.basis, first - 1, last - 1)
        for m in range(block.first_member, block.first_member + block.members):
            series, merged = people[m, part].series, people[m, kept].series
            for k in range(TERMS):
                total[k] = merged[k] if side else 0.0
            add_projection(series, scratch.basis, factor, stretch > 0, scratch.nodal, total)
            for k in range(TERMS):
                merged[k] = total[k]
    older.entered_from, older.entered_to, older.log_scale = born, last_born, log


@jit
def _copy(cells: np.ndarray, people: np.ndarray, block: Item, j: int, to: int) -> None:
    cells[to] = cells[j]
    for m in range(block.first_member, block.first_member + block.members):
        people[m, to] = people[m, j]


@jit
def _follows(
    cells: np.ndarray, people: np.ndarray, block: Item, merged: int, j: int, tolerance: float
) -> bool:
    """Whether cell `merged` has the density of cell j at every age that the two share."""
    wide, part = cells[merged], cells[j]
    span = wide.entered_to - wide.entered_from
    share = (part.entered_to - part.entered_from) / span
    middle = 2 * (part.entered_from - wide.entered_from) / span - 1 + share
    growth = wide.log_scale - part.log_scale
    factor = share * math.exp(growth)
    for m in range(block.first_member, block.first_member + block.members):
        for n in range(TERMS):
            own = value(people[m, j].series, NODES[n])
            other = factor * value(people[m, merged].series, middle + share * NODES[n])
            if not abs(other - own) <= tolerance * abs(own):
                return False
    return share > 0 and growth < 5


@jit
def compress(
    step: Item, scratch: Item, tables: PackedTables, history: History, integrals: np.ndarray, b: int
) -> None:
    """Forget cells that can no longer matter, and merge those that the kernels see as one."""
    block, cells, people = tables.blocks[b], history.cells[b], history.people
    kept, spare, now = 0, history.counts[b], step.now
    tries = step.recorded % 4 == 0  # A trial merge is dear, and mostly fails.
    for j in range(history.counts[b]):
        cell = cells[j]
        k = piece_at(tables.pieces, block, now - cell.entered_to)
        if k == block.pieces:
            if cell.entered_from < cell.entered_to:
                continue
            k -= 1  # A cohort at the end of its stay waits to be moved on.
        piece = tables.pieces[block.first_piece + k]
        set_negligible(step, tables.kernels, people, integrals, block, j)
        scale = math.exp(cell.log_scale + piece.log_scale)
        if not matters(tables.rows, tables.kernels, block, k, scale):
            continue
        if kept:
            before = cells[kept - 1]
            joined = cell.entered_to - min(before.entered_from, cell.entered_from)
            if joined < piece.widest_cell and before.entered_to <= cell.entered_to:
                _merge(scratch, cells, people, block, kept - 1, j)
                continue
            # Ahead of a break in the kernels, moments are not enough: the density must agree.
            # Across one, even a slight change of density would gain or lose people.
            next_break = tables.pieces[block.first_piece + piece.segment_last].high
            touch = before.entered_to == cell.entered_from
            before_break = piece.widest_cell == 0 and now - before.entered_from <= next_break
            if tries and touch and before_break:
                _copy(cells, people, block, kept - 1, spare)
                _merge(scratch, cells, people, block, spare, j)
                agrees = _follows(cells, people, block, spare, j, step.tolerance)
                if agrees and _follows(cells, people, block, spare, kept - 1, step.tolerance):
                    _copy(cells, people, block, spare, kept - 1)
                    continue
        if kept < j:
            _copy(cells, people, block, j, kept)
        kept += 1
    history.counts[b] = kept


@jit
def longest_step(tables: PackedTables, history: History, now: float) -> float:
    """A cohort must not step over a narrow peak of infectivity unseen."""
    longest = math.inf
    for b in range(len(history.counts)):
        block = tables.blocks[b]
        for j in range(history.counts[b] if block.kernels > 1 + block.exits else 0):
            cell = history.cells[b, j]
            age, width = now - cell.entered_from, cell.entered_to - cell.entered_from
            if cell.entered_to <= 0 or width == 0:
                k = piece_at(tables.pieces, block, age) + 3
                if k < block.pieces - 1:
                    reach = tables.pieces[block.first_piece + k].high - age
                    longest = min(longest, max(reach, 4 * width))
    return longest

"""From cells to subcells at the start of a step, and back at its end.

Cells are cut wherever people are at the edge of a piece when the step begins or ends, so that
everything is smooth across each subcell. Afterwards neighbours merge again, into one cell with the
same first TERMS moments. Ahead of a break or a saturation that cell must have their density too.
Beyond, moments are enough, as long as the hazards to come treat its people nearly alike.
"""

from __future__ import annotations

import math

import numpy as np

from agemodels._language.forms import Array
from agemodels._numerics.compiled import add_product, add_projection, evaluate, fill_basis
from agemodels._numerics.jit import jit
from agemodels._numerics.polynomials import NODES, TERMS, TO_COEFFICIENTS, WEIGHTS
from agemodels._numerics.tolerances import TINY
from agemodels._solver.arrays import Item
from agemodels._solver.cohorts.arrays import (
    AT_END,
    AT_START,
    CELLS,
    STORED,
    SUBCELLS,
    ClockTable,
    Storage,
)
from agemodels._solver.cohorts.grids import add, clear
from agemodels._solver.cohorts.spans import fastest_loss, span_at

_TO_SERIES = TO_COEFFICIENTS.flatten()
_THINNEST = 1e-13  # as a share of the times at its ends, the thinnest subcell worth cutting off


@jit
def _widest(work: Item, table: ClockTable, k: int) -> float:
    """The width of a cell on piece k, across which a log density changes by a few units."""
    if table.pieces[k].saturated:
        return float(work.step_hazard / fastest_loss(table, k, math.inf))
    fastest = TINY
    for m in range(len(table.members)):
        uneven = 0.0
        for w in range(table.members[m].first_exit, table.members[m].last_exit):
            exit_ = table.exits[w]
            uneven += exit_.peak * table.shapes[k, exit_.shape].spread if exit_.varies else 0.0
        fastest = max(fastest, uneven)
    return float(2 * work.step_hazard / fastest)


@jit
def _is_coarse(work: Item, table: ClockTable, k: int, width: float, people: Array) -> bool:
    """Whether a cell must be halved before it goes on."""
    piece = table.pieces[k]
    limited = piece.widest > 0 or piece.saturated
    if limited and width > 1.5 * max(_widest(work, table, k), work.end - work.now):
        return True
    for m in range(len(table.members) if piece.widest == 0 else 0):
        rough = abs(people[m, TERMS - 2]) + abs(people[m, TERMS - 1])
        if rough > work.tolerance * max(table.members[m].level, abs(people[m, 0])):
            return bool(width > 0.25 * (work.end - work.now))
    return False


@jit
def _next_cut(
    work: Item, table: ClockTable, spans: np.ndarray, after: float, margin: float
) -> float:
    """The first later time of entry whose people are at an edge as the step begins or ends."""
    cut = math.inf
    for side in range(2):
        time = work.end if side else work.now
        j = span_at(work, spans, time - after - margin)
        # Within a piece, an edge only resolves the settling of those who have just entered it.
        while spans[j].low - table.pieces[spans[j].piece].low > time - work.now:
            j -= 1
        cut = min(cut, time - spans[j].low) if j else cut
    return max(cut, after + margin)


@jit
def cut_cells(work: Item, table: ClockTable, storage: Storage) -> bool:
    """Make the subcells of this step. Returns whether there was space."""
    cells, people, spans, count = storage.cells, storage.people, storage.spans, 0
    newest = cells[CELLS, work.cells]
    newest.entered_from, newest.entered_to = work.now, work.end
    for j in range(work.cells + 1):
        cell = cells[CELLS, j]
        first, width = cell.entered_from, cell.entered_to - cell.entered_from
        margin = _THINNEST * max(work.end, abs(first))
        k = spans[span_at(work, spans, work.now - cell.entered_to)].piece
        halved = j < work.cells and _is_coarse(work, table, k, width, people[STORED, j])
        middle = first + width / 2 if halved else math.inf
        while True:
            if count + 2 >= cells.shape[1]:
                return False
            last = _next_cut(work, table, spans, first, margin)
            last = min(last, middle) if first + margin < middle else last
            last = last if last < cell.entered_to - margin else cell.entered_to
            subcell = cells[SUBCELLS, count]
            subcell.entered_from, subcell.entered_to, subcell.newborn = first, last, j == work.cells
            share = (last - first) / width if width else 1.0
            centre = 2 * (first - cell.entered_from) / width - 1 + share if width else 0.0
            for n in range(work.characteristics):
                work.vector[n] = centre + share * NODES[n]
            for m in range(0 if subcell.newborn else len(table.members)):
                evaluate(people[STORED, j, m], work.vector, work.characteristics, work.first)
                for n in range(work.characteristics):
                    people[AT_START, count, m, n] = share * work.first[n]
            count, first = count + 1, last
            if last == cell.entered_to:
                break
    work.subcells = count
    return True


@jit
def _merge(work: Item, table: ClockTable, storage: Storage, j: int, exactly: bool) -> bool:
    """Merge cell j into the one before; if `exactly`, only where that keeps their densities."""
    cells, people = storage.cells[CELLS], storage.people[STORED]
    born, last_born = min(cells[j - 1].entered_from, cells[j].entered_from), cells[j].entered_to
    stretch = 2 / (last_born - born) if last_born > born else 0.0
    for side in range(2):
        cell = cells[j - 1 + side]
        first, last = (cell.entered_from - born) * stretch, (cell.entered_to - born) * stretch
        fill_basis(work.third if side else work.second, first - 1, last - 1)
    merged, nodal = people[j + 1], work.moments
    for m in range(len(table.members)):
        clear(work.characteristics, merged[m])
        add_projection(people[j - 1, m], work.second, 1.0, stretch > 0, nodal, merged[m])
        add_projection(people[j, m], work.third, 1.0, stretch > 0, nodal, merged[m])
        misplaced = 0.0
        for side in range(2 if exactly else 0):
            cell = cells[j - 1 + side]
            share = (cell.entered_to - cell.entered_from) * stretch / 2
            for n in range(work.characteristics):
                work.vector[n] = (cell.entered_from - born) * stretch - 1 + share * (1 + NODES[n])
            evaluate(merged[m], work.vector, work.characteristics, work.first)
            evaluate(people[j - 1 + side, m], NODES, work.characteristics, nodal)
            for n in range(work.characteristics):
                misplaced += abs(share * work.first[n] - nodal[n]) * WEIGHTS[n] / 2
        if not misplaced <= 0.2 * work.tolerance * max(table.members[m].level, abs(merged[m, 0])):
            return False
    for m in range(len(table.members)):
        clear(work.characteristics, people[j - 1, m])
        add(merged[m], 1.0, work.characteristics, people[j - 1, m])
    cells[j - 1].entered_from, cells[j - 1].entered_to = born, last_born
    return True


@jit
def _joins(work: Item, table: ClockTable, storage: Storage, j: int) -> bool:
    """Merge cell j into the one before, if nothing that is to come can tell."""
    before, cell = storage.cells[CELLS, j - 1], storage.cells[CELLS, j]
    joined = cell.entered_to - min(before.entered_from, cell.entered_from)
    margin = 2 * _THINNEST * max(work.end, abs(cell.entered_to))
    k = storage.spans[span_at(work, storage.spans, work.end - cell.entered_to + margin)].piece
    piece = table.pieces[k]
    if k + 1 < len(table.pieces) and work.end - cell.entered_to + joined > piece.high + margin:
        return False
    # People of one exact age pass an event between two steps, and only as a cell of their own. So
    # they wait until a step has begun with them beyond every event.
    if cell.entered_from == cell.entered_to:
        began_in = storage.spans[span_at(work, storage.spans, work.now - cell.entered_to)].piece
        if table.pieces[began_in].widest == 0:
            return False
    if (piece.widest > 0 or piece.saturated) and joined > _widest(work, table, k):
        return False
    if piece.widest > 0:
        in_order = before.entered_to <= cell.entered_to
        return in_order and joined <= piece.widest and _merge(work, table, storage, j, False)
    spread = before.entered_from < before.entered_to == cell.entered_from < cell.entered_to
    return spread and _merge(work, table, storage, j, True)


@jit
def gather_subcells(work: Item, table: ClockTable, storage: Storage) -> None:
    """Make cells of the subcells of an accepted step, without those that no longer matter."""
    cells, people, members, kept = storage.cells, storage.people, table.members, 0
    for j in range(work.subcells):
        subcell, matters = cells[SUBCELLS, j], False
        for m in range(len(members)):
            series, amount = people[STORED, kept, m], 0.0
            clear(work.characteristics, series)
            add_product(people[AT_END, j, m], _TO_SERIES, 1.0, series)
            for k in range(work.characteristics):
                amount += abs(series[k])
                series[k] *= k == 0 or subcell.entered_from < subcell.entered_to
            matters |= amount > work.negligible * members[m].level + TINY
        if matters:
            cell = cells[CELLS, kept]
            cell.entered_from, cell.entered_to = subcell.entered_from, subcell.entered_to
            kept += 0 if kept and _joins(work, table, storage, kept) else 1
    work.cells, work.subcells = kept, 0

"""The spans of age of one step, each short enough for one Radau step along a characteristic.

After entry, an event or a break in a rate, a density settles at the pace of its loss. Spans cover a
few e-folds of that at first, and then grow geometrically. None need be shorter than the step.
"""

from __future__ import annotations

import math

import numpy as np

from agemodels._solver.arrays import Item
from agemodels._solver.cohorts.arrays import Table
from agemodels._solver.jit import jit

_MILD = 0.01  # a smaller change in the fastest loss unsettles nothing that the steps cannot see to


@jit
def span_at(work: Item, spans: np.ndarray, age: float) -> int:
    """The span that holds an age. The first and the last hold all beyond them."""
    low, high = 0, work.spans - 1
    while low < high:
        middle = (low + high) // 2
        if spans[middle].high <= age:
            low = middle + 1
        else:
            high = middle
    return low


@jit
def fastest_loss(table: Table, k: int) -> float:
    """A bound on the rate at which any member empties, on piece k in this step."""
    fastest = 0.0
    for m in range(len(table.members)):
        loss = 0.0
        for w in range(table.members[m].first_way, table.members[m].last_way):
            way = table.ways[w]
            hazard = abs(way.hazard[0]) + abs(way.hazard[1])
            loss += way.leaves * hazard * table.shapes[k, way.shape].largest
        fastest = max(fastest, loss)
    return fastest


@jit
def _unsettles(table: Table, k: int, time_scale: float) -> bool:
    """Whether densities have to settle anew from the start of piece k."""
    unsettled = table.pieces[k].after_event
    for w in range(len(table.ways)):
        way = table.ways[w]
        shape = table.shapes[k, way.shape]
        pace = (abs(way.hazard[0]) + abs(way.hazard[1])) * time_scale
        unsettled |= shape.jump > 0 and (way.keeps_age or pace * shape.jump > _MILD)
    return bool(unsettled)


@jit
def lay_spans(work: Item, table: Table, spans: np.ndarray) -> bool:
    """Divide the pieces where a density settles after a break. Returns whether there was room."""
    count, since = 0, 0.0
    for k in range(len(table.pieces)):
        piece, time_scale = table.pieces[k], 1 / (fastest_loss(table, k) + 1e-300)
        # A saturation makes a density matter far down its fall.
        calm = 30.0 * time_scale if piece.saturated else 0.0
        low = piece.low
        since = low if _unsettles(table, k, time_scale) else since
        while low < piece.high:
            if count == len(spans):
                return False
            length = max(work.folds * time_scale, 0.7 * (low - since - calm))
            length = max(length, 1e-9 * low)
            whole = length >= work.end - work.now or low + 1.2 * length >= piece.high
            span = spans[count]
            span.low, span.high, span.piece = low, piece.high if whole else low + length, k
            low, count = span.high, count + 1
    spans[count - 1].high, work.spans = math.inf, count
    return True

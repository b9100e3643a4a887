"""The spans of age of one step, each short enough for one Radau step along a characteristic.

After entry, an event or a break in a rate, a density has a boundary layer, in which it settles at
the rate of its loss. The first spans each cover a small cumulative hazard, and later ones grow
geometrically. None need be shorter than the step.
"""

from __future__ import annotations

import math

import numpy as np

from agemodels._numerics.jit import jit
from agemodels._numerics.tolerances import TINY
from agemodels._solver.arrays import Item
from agemodels._solver.cohorts.arrays import ClockTable

_STALLED = 5  # steps in a row of nearly one length
_SATURATED_HAZARD = 30.0  # a saturation makes a density matter this far down its fall
_SHORTEST_SPAN = 1e-9  # as a share of its age, so that its ends still differ by many roundings
_LEAST_SHARE = 0.125  # of a span. Finer parts cost more than the shorter steps that they spare
_STRETCH = 1.2  # a span may be this much longer, to reach the end of its piece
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
def fastest_loss(table: ClockTable, k: int, ignored: float) -> float:
    """A bound on the rate at which any member empties, on piece k in this step.

    Members that surely empty faster than `ignored` do not count.
    """
    fastest = TINY
    for m in range(len(table.members)):
        least = most = 0.0
        for w in range(table.members[m].first_exit, table.members[m].last_exit):
            exit_ = table.exits[w]
            shape, hazard = table.shapes[k, exit_.shape], exit_.leaves * abs(exit_.hazard[0])
            least += 0.0 if exit_.varies else hazard * shape.smallest
            most += (hazard + exit_.leaves * abs(exit_.hazard[1])) * shape.largest
        fastest = max(fastest, most if least <= ignored else 0.0)
    return fastest


@jit
def _unsettles(table: ClockTable, k: int, time_scale: float) -> bool:
    """Whether densities have to settle anew from the start of piece k."""
    unsettled = table.pieces[k].after_event
    for w in range(len(table.exits)):
        exit_ = table.exits[w]
        shape = table.shapes[k, exit_.shape]
        typical_rate = (abs(exit_.hazard[0]) + abs(exit_.hazard[1])) * time_scale
        unsettled |= shape.jump > 0 and (exit_.keeps_age or typical_rate * shape.jump > _MILD)
    return bool(unsettled)


@jit
def note_step(work: Item, width: float) -> None:
    """Count the steps that are nearly as long as the one before."""
    if work.stalls < _STALLED:
        work.stalls = work.stalls + 1 if abs(work.end - work.now - width) < 0.1 * width else 0


@jit
def _share(work: Item, length: float, typical_rate: float) -> float:
    """How much of a span one Radau step may cover, if the integrand varies at that rate.

    Quadrature over most of a step aliases the highest moment in time. That does no harm, but the
    control of the steps takes it for an error, and they may never outgrow the span. So once they
    have stalled, the aliasing is kept below the tolerance. It goes as a power of
    length² · rate / step.
    """
    step, share = work.end - work.now, 1.0
    aliasing = min(length, step) ** 2 * typical_rate / step if work.stalls == _STALLED else 0.0
    while share**2 * aliasing > work.polynomial_hazard and share > _LEAST_SHARE:
        share /= 2
    return share


@jit
def lay_spans(work: Item, table: ClockTable, spans: np.ndarray) -> bool:
    """Divide the pieces where a density settles after a break. Returns whether there was space."""
    count, since = 0, 0.0
    for k in range(len(table.pieces)):
        piece, loss = table.pieces[k], fastest_loss(table, k, math.inf)
        saturated_for = _SATURATED_HAZARD / loss if piece.saturated else 0.0
        low = piece.low
        since = low if _unsettles(table, k, 1 / loss) else since
        while low < piece.high:
            if count == len(spans):
                return False
            if low > piece.low and not piece.saturated:
                loss = fastest_loss(table, k, work.settled_hazard / (low - piece.low))
            settled = low - since - saturated_for
            length = max(work.step_hazard / loss, work.growth * settled, _SHORTEST_SPAN * low)
            whole = length >= work.end - work.now or low + _STRETCH * length >= piece.high
            span = spans[count]
            span.low, span.high, span.piece = low, piece.high if whole else low + length, k
            # By now, a faster loss has left too little to matter.
            typical_rate = min(loss, 3 / max(low - since, TINY)) * (3 if piece.saturated else 1)
            span.share = _share(work, span.high - low, typical_rate + piece.typical_rate)
            low, count = span.high, count + 1
    spans[count - 1].high, work.spans = math.inf, count
    return True

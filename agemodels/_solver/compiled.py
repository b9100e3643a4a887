"""The inner loops. They see arrays only; `arrays.py` explains those.

They are all in this one file because numba's disk cache does not notice a change to a function
that another file's function calls. They allocate nothing, so reference counting is switched off.
In order: polynomials, history integrals, one sweep through the states, the implicit solve, error
control, and the time loop.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numba
import numpy as np

from agemodels._language.forms import Array
from agemodels._solver import arrays as ix
from agemodels._solver.arrays import (
    History,
    Iteration,
    Network,
    Record,
    Rule,
    Scratch,
    Tables,
    Work,
)
from agemodels._solver.bundles import pass_by_address
from agemodels._solver.jit import jit, jit_sums
from agemodels._system.curves import NODES, TERMS, WEIGHTS

pass_by_address(History, Iteration, Network, Record, Rule, Scratch, Tables, Work)

_RISE = np.array([(2 * k + 1) / (k + 1) for k in range(TERMS)])
_FALL = np.array([(k + 1) / (k + 2) for k in range(TERMS)])
_MOST_SWEEPS = 60
_TINY = 1e-290
_LEAK = 1e-13  # the share of a state that an unfinished iteration may gain or lose in a step
_RESUMMED = 1e-12  # round-off in a signal that is summed from its history: no shorter step helps

callbacks: dict[int, Callable[[int, int], None]] = {}
"""The Python side of each solve in progress: user functions, and blocks followed by cohort."""


def _dispatch(key: int, task: int, index: int) -> None:
    callbacks[key](task, index)


@jit
def _ask_python(key: int, task: int, index: int) -> None:
    with numba.objmode():
        _dispatch(key, task, index)


# Polynomials


@jit_sums
def _value(series: Array, row: int, place: float) -> float:
    latest = later = 0.0
    for j in range(TERMS):
        k = TERMS - 1 - j
        latest, later = series[row, k] - _FALL[k] * later + _RISE[k] * place * latest, latest
    return latest


@jit_sums
def _fill_basis(basis: Array, first: float, last: float) -> None:
    """Legendre polynomials at the Gauss nodes of [first, last], a row for each node."""
    middle, half = (first + last) / 2, (last - first) / 2
    for m in range(TERMS):
        place = middle + half * NODES[m]
        before, latest = 1.0, place
        basis[m * TERMS], basis[m * TERMS + 1] = before, latest
        for k in range(1, TERMS - 1):
            before, latest = latest, _RISE[k] * place * latest - _FALL[k - 1] * before
            basis[m * TERMS + k + 1] = latest


@jit_sums
def _weigh_nodes(series: Array, row: int, first: float, last: float, out: Array) -> None:
    """A series at the Gauss nodes of [first, last], times the weights of their mean."""
    middle, half = (first + last) / 2, (last - first) / 2
    for m in range(out.shape[0]):
        out[m] = _value(series, row, middle + half * NODES[m]) * WEIGHTS[m] / 2


@jit_sums
def _sum_at_nodes(series: Array, row: int, middle: float, half: float, weights: Array) -> float:
    """The weighted sum of a series over the Gauss nodes of middle ± half."""
    total = 0.0
    for m in range(TERMS):
        total += _value(series, row, middle + half * NODES[m]) * weights[m]
    return total


@jit_sums
def _add_product(vector: Array, matrix: Array, factor: float, out: Array) -> None:
    """out += factor · vector @ matrix, for a square matrix. Its rows lie end to end, which lets
    the compiler see that `out` overlaps none of them, and vectorise.
    """
    for k in range(out.shape[0]):
        total = 0.0
        for m in range(TERMS):
            total += vector[m] * matrix[m * TERMS + k]
        out[k] += factor * total


@jit
def _piece_at(pieces: Array, first: int, count: int, age: float) -> int:
    """The piece of a block that holds `age`; `count` if it is beyond them all."""
    low, high = 0, count
    while low < high:
        middle = (low + high) // 2
        if pieces[first + middle, ix.HIGH] <= age:
            low = middle + 1
        else:
            high = middle
    return low


@jit
def _value_at(tables: Tables, b: int, channel: int, age: float, beside: float, log: float) -> float:
    """A channel at `age`. At a break, the limit from the side on which `beside` lies."""
    pieces, first, count = (
        tables.pieces,
        tables.blocks[b, ix.FIRST_PIECE],
        tables.blocks[b, ix.PIECES],
    )
    side = first + min(_piece_at(pieces, first, count, beside), count - 1)
    k = _piece_at(pieces, first, count, age)
    k = min(max(k, int(pieces[side, ix.SEGMENT_FIRST])), int(pieces[side, ix.SEGMENT_LAST]))
    low, high = pieces[first + k, ix.LOW], pieces[first + k, ix.HIGH]
    place = min(max(2 * (age - low) / (high - low) - 1, -1.0), 1.0)
    row = tables.blocks[b, ix.FIRST_ROW] + k * tables.blocks[b, ix.CHANNELS] + channel
    return _value(tables.series, row, place) * math.exp(log + pieces[first + k, ix.LOG_SCALE])


@jit
def _extend_heads(tables: Tables, scratch: Scratch, b: int, needed: int) -> None:
    """Project the kernels from age 0 onto single polynomials, which keeps all their moments."""
    block, heads, nodal = tables.blocks[b], tables.heads, scratch.vectors[0]
    channels = block[ix.CHANNELS]
    for k in range(block[ix.HEADS_READY], needed):
        piece, row = tables.pieces[block[ix.FIRST_PIECE] + k], block[ix.FIRST_ROW] + k * channels
        share = piece[ix.LOW] / piece[ix.HIGH]
        for part in range(2 if k else 1):
            if part:
                source, offset, factor = heads, -channels, share
                _fill_basis(scratch.basis, -1.0, 2 * share - 1)
            else:
                source, offset = tables.series, 0
                factor = (1 - share) * math.exp(piece[ix.LOG_SCALE])
                _fill_basis(scratch.basis, 2 * share - 1, 1.0)
            for c in range(channels):
                _weigh_nodes(source, row + offset + c, -1.0, 1.0, nodal)
                _add_product(nodal, scratch.basis, factor, heads[row + c])
        for c in range(channels):
            for m in range(TERMS):
                heads[row + c, m] *= 2 * m + 1
        block[ix.HEADS_READY] = k + 1


@jit
def _window(
    tables: Tables, scratch: Scratch, b: int, young: float, old: float, width: float, log: float
) -> None:  # fmt: skip
    """Fill `scratch.moments` with the means of kernel × Legendre polynomial over a cell.

    The cell covers the ages from `young` (its x = 1) to ``young + width`` (its x = -1), of which
    those between 0 and `old` count.
    """
    pieces, moments, nodal = tables.pieces, scratch.moments, scratch.vectors[0]
    first, count = tables.blocks[b, ix.FIRST_PIECE], tables.blocks[b, ix.PIECES]
    first_row, channels = tables.blocks[b, ix.FIRST_ROW], tables.blocks[b, ix.CHANNELS]
    for c in range(channels):
        for m in range(TERMS):
            moments[c, m] = 0.0
    k = _piece_at(pieces, first, count, old if young <= 0 else young)
    in_head = young <= 0 and k > 0
    if in_head and k > tables.blocks[b, ix.HEADS_READY]:
        _extend_heads(tables, scratch, b, k)
    k -= in_head
    while k < count:
        row, high = first_row + k * channels, pieces[first + k, ix.HIGH]
        if in_head:
            series, low, scale = tables.heads, 0.0, math.exp(log)
        else:
            series, low = tables.series, pieces[first + k, ix.LOW]
            scale = math.exp(log + pieces[first + k, ix.LOG_SCALE])
            matters = False
            for c in range(channels):
                matters |= scale * tables.bounds[row + c] > scratch.negligible[c]
            if not matters:
                break
        start, stop = max(low, young), min(high, old)
        whole = start == young and stop == old and old >= young + width * (1 - 1e-15)
        if not whole:
            top, bottom = 1 - 2 * (start - young) / width, 1 - 2 * (stop - young) / width
            _fill_basis(scratch.basis, bottom, top)
            scale *= (stop - start) / width
        stretch = 2 / (high - low)
        for c in range(channels):
            _weigh_nodes(
                series, row + c, (stop - low) * stretch - 1, (start - low) * stretch - 1, nodal
            )
            _add_product(nodal, scratch.whole if whole else scratch.basis, scale, moments[c])
        in_head = False
        if high >= old:
            break
        k += 1


@jit
def _set_negligible(
    tables: Tables, history: History, work: Work, scratch: Scratch, b: int, j: int
) -> None:
    """The kernel values below which cell j no longer shows in any signal of its block."""
    block = tables.blocks[b]
    channels = block[ix.CHANNELS]
    for c in range(channels):
        scratch.negligible[c] = 1e300
    for m in range(block[ix.MEMBERS]):
        people = history.people[block[ix.FIRST_MEMBER] + m, j]
        amount = abs(people[0]) + abs(people[1]) + abs(people[2])
        if amount > _TINY:
            for c in range(channels):
                level = abs(work.starts[block[ix.FIRST_SIGNAL] + m * channels + c])
                level = (work.clock[ix.NEGLIGIBLE] * level + 1e-305) / amount
                scratch.negligible[c] = min(scratch.negligible[c], level)


@jit
def _inherit_directly(
    rule: Rule, tables: Tables, people: Array, cell: Array, j: int, work: Work, scratch: Scratch,
    b: int,
) -> None:  # fmt: skip
    """Add cell j to the signals of a block with one member, for which moments would not pay."""
    pieces, series, block = tables.pieces, tables.series, tables.blocks[b]
    first, count, channels = block[ix.FIRST_PIECE], block[ix.PIECES], block[ix.CHANNELS]
    now, end, stages = work.clock[ix.NOW], work.clock[ix.END], rule.nodes.shape[0] - 1
    uncut, cut = scratch.vectors[3], scratch.vectors[0]
    _weigh_nodes(people, j, -1.0, 1.0, uncut)
    youngest = _piece_at(pieces, first, count, now - cell[ix.ENTERED_TO])
    for i in range(stages + 1):
        base, later = (end, 0.0) if i == stages else (now, rule.nodes[i] * (end - now))
        young, old = (base - cell[ix.ENTERED_TO]) + later, (base - cell[ix.ENTERED_FROM]) + later
        while youngest < count and pieces[first + youngest, ix.HIGH] <= young:
            youngest += 1
        for k in range(youngest, count):
            low, high = pieces[first + k, ix.LOW], pieces[first + k, ix.HIGH]
            row = block[ix.FIRST_ROW] + k * channels
            scale = math.exp(cell[ix.CELL_LOG_SCALE] + pieces[first + k, ix.LOG_SCALE])
            matters = False
            for c in range(channels):
                matters |= scale * tables.bounds[row + c] > scratch.negligible[c]
            if not matters:
                break
            start, stop, weighted = max(low, young), min(high, old), uncut
            if start > young or stop < old:
                share = 1 / (old - young)
                _weigh_nodes(
                    people, j, 1 - 2 * (stop - young) * share, 1 - 2 * (start - young) * share, cut
                )
                weighted, scale = cut, scale * (stop - start) * share
            middle, half = (
                ((start - low) + (stop - low)) / (high - low) - 1,
                (start - stop) / (high - low),
            )
            for c in range(channels):
                total = _sum_at_nodes(series, row + c, middle, half, weighted)
                scratch.totals[c, i] += scale * total
            if high >= old:
                break


@jit
def _inherit(
    rule: Rule, tables: Tables, history: History, work: Work, scratch: Scratch, b: int,
    end: float,
) -> None:  # fmt: skip
    """Integrate a block's kernels over its history, at the start and the stages of a step."""
    block, now = tables.blocks[b], work.clock[ix.NOW]
    channels, stages, step = block[ix.CHANNELS], rule.nodes.shape[0] - 1, end - now
    members = block[ix.MEMBERS]
    for row in range(members * channels):
        for i in range(TERMS):
            scratch.totals[row, i] = 0.0
    for j in range(history.counts[b]):
        cell = history.cells[b, j]
        born, last_born, log = cell[ix.ENTERED_FROM], cell[ix.ENTERED_TO], cell[ix.CELL_LOG_SCALE]
        _set_negligible(tables, history, work, scratch, b, j)
        if members == 1 and born < last_born:
            people = history.people[block[ix.FIRST_MEMBER]]
            _inherit_directly(rule, tables, people, cell, j, work, scratch, b)
            continue
        for i in range(stages + 1):
            # The end of this step and the start of the next must see identical ages.
            base, later = (end, 0.0) if i == stages else (now, rule.nodes[i] * step)
            young, old = (base - last_born) + later, (base - born) + later
            if born < last_born:
                _window(tables, scratch, b, young, old, old - young, log)
            for c in range(channels):
                if born == last_born:
                    beside = (now - born) + step / 2
                    scratch.moments[c, 0] = _value_at(tables, b, c, young, beside, log)
                for k in range(TERMS):
                    scratch.staged[c, k * TERMS + i] = scratch.moments[c, k]
        for m in range(members):
            amounts = history.people[block[ix.FIRST_MEMBER] + m, j]
            for c in range(channels):
                _add_product(amounts, scratch.staged[c], 1.0, scratch.totals[m * channels + c])
    for row in range(members * channels):
        for i in range(stages + 1):
            work.signals[block[ix.FIRST_SIGNAL] + row, i] = scratch.totals[row, i]


@jit
def _to_flow(rule: Rule, passed: Array, noise: float, step: float, out: Array) -> None:
    """Differentiate the number that has passed an exit. Mere round-off is no flow at all."""
    stages, largest = passed.shape[0], 0.0
    for i in range(stages):
        largest = max(largest, abs(passed[i]))
    for i in range(stages):
        total = 0.0
        for j in range(stages):
            total += rule.differentiate[i, j] * passed[j]
        out[i] = total / step if largest > noise else 0.0


@jit
def _prepare_block(
    rule: Rule, tables: Tables, work: Work, scratch: Scratch, b: int, end: float
) -> None:
    """Write each signal of a block as inherited + response @ inflow."""
    block, stages = tables.blocks[b], rule.nodes.shape[0] - 1
    channels, step = block[ix.CHANNELS], end - work.clock[ix.NOW]
    passed = scratch.vectors[1, :stages]
    for offset in range(channels * block[ix.MEMBERS]):
        signal = block[ix.FIRST_SIGNAL] + offset
        start = work.starts[signal] = work.signals[signal, 0]
        for i in range(stages):
            work.inherited[signal, i] = work.signals[signal, i + 1]
            passed[i] = start - work.signals[signal, i + 1]
        if 0 < offset % channels <= block[ix.EXITS]:
            _to_flow(rule, passed, 8e-15 * abs(start), step, work.inherited[signal])
    for c in range(channels):
        scratch.negligible[c] = -1.0
    for i in range(stages):
        reach = rule.nodes[i + 1] * step
        _window(tables, scratch, b, reach - step, reach, step, 0.0)
        for c in range(channels):
            for j in range(stages):
                total = 0.0
                for k in range(stages):
                    total += scratch.moments[c, k] * rule.to_series[k, j]
                work.response[block[ix.FIRST_CHANNEL] + c, j * TERMS + i] = step * total
    for c in range(1, 1 + block[ix.EXITS]):
        response = work.response[block[ix.FIRST_CHANNEL] + c]
        bound = step * _value(tables.series, block[ix.FIRST_ROW] + c, -1.0)
        for j in range(stages):
            for i in range(stages):
                passed[i] = bound * rule.integrate[i, j] - response[j * TERMS + i]
            _to_flow(rule, passed, 1e-15 * bound, step, response[j * TERMS :])


@jit
def _merge_into(
    tables: Tables, history: History, scratch: Scratch, b: int, kept: int, j: int
) -> None:
    """Replace cells `kept` and j by one with the same moments, in place of `kept`."""
    cells, merged, nodal = history.cells[b], scratch.moments, scratch.vectors[0]
    born = min(cells[kept, ix.ENTERED_FROM], cells[j, ix.ENTERED_FROM])
    last_born = max(cells[kept, ix.ENTERED_TO], cells[j, ix.ENTERED_TO])
    log = max(cells[kept, ix.CELL_LOG_SCALE], cells[j, ix.CELL_LOG_SCALE])
    stretch = 2 / (last_born - born) if last_born > born else 0.0
    for side in range(2):
        part = j if side else kept
        first = (cells[part, ix.ENTERED_FROM] - born) * stretch - 1
        last = (cells[part, ix.ENTERED_TO] - born) * stretch - 1
        factor = math.exp(cells[part, ix.CELL_LOG_SCALE] - log)
        _fill_basis(scratch.basis, first, last)
        for m in range(tables.blocks[b, ix.MEMBERS]):
            people = history.people[tables.blocks[b, ix.FIRST_MEMBER] + m]
            for k in range(TERMS):
                merged[0, k] = 0.0
            _weigh_nodes(people, part, -1.0, 1.0, nodal)
            _add_product(nodal, scratch.basis, factor, merged[0])
            merged[0, 0] = factor * people[part, 0]
            for k in range(TERMS):
                moment = (2 * k + 1) * merged[0, k] if stretch or k == 0 else 0.0
                people[kept, k] = moment + (people[kept, k] if side else 0.0)
    cells[kept, ix.ENTERED_FROM], cells[kept, ix.ENTERED_TO] = born, last_born
    cells[kept, ix.CELL_LOG_SCALE] = log


@jit
def _copy_cell(tables: Tables, history: History, b: int, j: int, to: int) -> None:
    for column in range(3):
        history.cells[b, to, column] = history.cells[b, j, column]
    first = tables.blocks[b, ix.FIRST_MEMBER]
    for m in range(first, first + tables.blocks[b, ix.MEMBERS]):
        for column in range(TERMS):
            history.people[m, to, column] = history.people[m, j, column]


@jit
def _follows(
    tables: Tables, history: History, b: int, merged: int, j: int, tolerance: float
) -> bool:
    """Whether cell `merged` has the density of cell j at every age that the two share."""
    wide, part = history.cells[b, merged], history.cells[b, j]
    span = wide[ix.ENTERED_TO] - wide[ix.ENTERED_FROM]
    share = (part[ix.ENTERED_TO] - part[ix.ENTERED_FROM]) / span
    middle = 2 * (part[ix.ENTERED_FROM] - wide[ix.ENTERED_FROM]) / span - 1 + share
    growth = wide[ix.CELL_LOG_SCALE] - part[ix.CELL_LOG_SCALE]
    first, factor = tables.blocks[b, ix.FIRST_MEMBER], share * math.exp(growth)
    for m in range(first, first + tables.blocks[b, ix.MEMBERS]):
        for place in NODES:
            own = _value(history.people[m], j, place)
            other = factor * _value(history.people[m], merged, middle + share * place)
            if not abs(other - own) <= tolerance * abs(own):
                return False
    return share > 0 and growth < 5


@jit
def _compress(tables: Tables, history: History, work: Work, scratch: Scratch, b: int) -> None:
    """Forget cells that can no longer matter, and merge those that the kernels see as one."""
    block, cells, now = tables.blocks[b], history.cells[b], work.clock[ix.NOW]
    first, count, channels = block[ix.FIRST_PIECE], block[ix.PIECES], block[ix.CHANNELS]
    kept, spare, tolerance = np.int64(0), history.counts[b], work.clock[ix.TOLERANCE]
    tries = block[ix.BY_COHORT] or work.clock[ix.RECORDED] % 4 == 0
    for j in range(history.counts[b]):
        last_born = cells[j, ix.ENTERED_TO]
        k = _piece_at(tables.pieces, first, count, now - last_born)
        if k == count and last_born == cells[j, ix.ENTERED_FROM]:
            k -= 1  # A cohort at the end of its stay waits to be moved on.
        matters = False
        if k < count:
            _set_negligible(tables, history, work, scratch, b, j)
            scale = math.exp(cells[j, ix.CELL_LOG_SCALE] + tables.pieces[first + k, ix.LOG_SCALE])
            for c in range(channels):
                bound = tables.bounds[block[ix.FIRST_ROW] + k * channels + c]
                matters |= scale * bound > scratch.negligible[c]
        if not matters:
            continue
        if kept:
            joined = last_born - min(cells[kept - 1, ix.ENTERED_FROM], cells[j, ix.ENTERED_FROM])
            widest = tables.pieces[first + k, ix.WIDEST_CELL]
            if joined < widest and cells[kept - 1, ix.ENTERED_TO] <= last_born:
                _merge_into(tables, history, scratch, b, kept - 1, j)
                continue
            # Ahead of a break in the kernels, moments are not enough: the density must agree.
            # Across one, even a slight change of density would gain or lose people.
            last_piece = first + int(tables.pieces[first + k, ix.SEGMENT_LAST])
            if (
                widest == 0
                and tries
                and now - cells[kept - 1, ix.ENTERED_FROM] <= tables.pieces[last_piece, ix.HIGH]
                and cells[kept - 1, ix.ENTERED_TO] == cells[j, ix.ENTERED_FROM]
            ):
                _copy_cell(tables, history, b, kept - 1, spare)
                _merge_into(tables, history, scratch, b, spare, j)
                if _follows(tables, history, b, spare, j, tolerance) and _follows(
                    tables, history, b, spare, kept - 1, tolerance
                ):
                    _copy_cell(tables, history, b, spare, kept - 1)
                    continue
        if kept < j:
            _copy_cell(tables, history, b, j, kept)
        kept += 1
    history.counts[b] = kept


@jit
def _longest_step(tables: Tables, history: History, now: float) -> float:
    """A cohort must not step over a narrow peak of infectivity unseen."""
    longest = math.inf
    for b in range(history.counts.shape[0]):
        first, count = tables.blocks[b, ix.FIRST_PIECE], tables.blocks[b, ix.PIECES]
        if tables.blocks[b, ix.CHANNELS] == 1 + tables.blocks[b, ix.EXITS]:
            continue
        for j in range(history.counts[b]):
            born, last_born = (
                history.cells[b, j, ix.ENTERED_FROM],
                history.cells[b, j, ix.ENTERED_TO],
            )
            if last_born <= 0 or born == last_born:
                k = _piece_at(tables.pieces, first, count, now - born) + 3
                if k < count - 1:
                    reach = tables.pieces[first + k, ix.HIGH] - (now - born)
                    longest = min(longest, max(reach, 4 * (last_born - born)))
    return longest


# One sweep through the states


@jit
def _solve_memoryless(
    rule: Rule, work: Work, scratch: Scratch, s: int, size: int, step: float
) -> None:
    """Radau collocation of X' = inflow − loss·X, with the loss in `scratch.vectors[2]`."""
    stages, matrix = rule.nodes.shape[0] - 1, scratch.matrix
    change, loss, start = scratch.vectors[1], scratch.vectors[2], work.signals[size, 0]
    decays = False
    for i in range(stages):
        change[i] = step * (work.inflow[s, i] - loss[i] * start)
        decays |= loss[i] != 0
    if not decays:
        for i in range(stages):
            total = 0.0
            for j in range(stages):
                total += rule.integrate[i, j] * change[j]
            work.signals[size, i + 1] = start + total
        return
    for i in range(stages):
        for j in range(stages):
            matrix[i, j] = rule.differentiate[i, j]
        matrix[i, i] += step * loss[i]
    # The matrix is positive definite in the quadrature's inner product, so it needs no pivoting.
    for k in range(stages):
        matrix[k, k] = pivot = 1 / matrix[k, k]
        for i in range(k + 1, stages):
            factor = matrix[i, k] * pivot
            change[i] -= factor * change[k]
            for j in range(k + 1, stages):
                matrix[i, j] -= factor * matrix[k, j]
    for back in range(stages):
        i = stages - 1 - back
        total = change[i]
        for j in range(i + 1, stages):
            total -= matrix[i, j] * change[j]
        change[i] = total * matrix[i, i]
        work.signals[size, i + 1] = start + change[i]


@jit
def _solve_aged(
    rule: Rule, tables: Tables, network: Network, work: Work, scratch: Scratch, s: int, step: float
) -> None:
    """Hazards blind to age thin all cohorts alike, so they factor out of the convolution."""
    stages, block = rule.nodes.shape[0] - 1, tables.blocks[network.states[s, ix.BLOCK]]
    own, left, loss = scratch.vectors[0], scratch.vectors[1], scratch.vectors[2]
    arrivals = scratch.vectors[4]
    for i in range(stages):
        left[i] = 1.0
        if network.states[s, ix.MODULATED]:
            total = 0.0
            for j in range(stages):
                total += rule.integrate[i, j] * loss[j]
            left[i] = math.exp(-step * total)
        arrivals[i] = work.discounted[s, i] = work.inflow[s, i] / left[i]
    work.discount[s] = left[stages - 1]
    for c in range(block[ix.CHANNELS]):
        signal, channel = network.states[s, ix.SIZE] + c, block[ix.FIRST_CHANNEL] + c
        for i in range(stages):
            own[i] = 0.0
        _add_product(arrivals, work.response[channel], 1.0, own)
        for i in range(stages):
            work.signals[signal, i + 1] = left[i] * (work.inherited[signal, i] + own[i])


@jit
def _sum_pressures(network: Network, work: Work) -> None:
    stages = work.flux.shape[1]
    for term in range(network.terms.shape[0]):
        signal, crowd = network.terms[term, 0], network.terms[term, 1]
        for i in range(stages):
            among = 1.0 if crowd < 0 else 0.0
            for k in range(network.crowds.shape[1] if crowd >= 0 else 0):
                if network.crowds[crowd, k] >= 0:
                    among += work.signals[network.crowds[crowd, k], i + 1]
            work.terms[term, i] = work.signals[signal, i + 1] / among if among > _TINY else 0.0
    for u in range(network.first_term.shape[0] - 1):
        drive = work.drive[network.unknowns[u]]
        for i in range(stages):
            drive[i] = 0.0
        for k in range(network.first_term[u], network.first_term[u + 1]):
            weight, values = network.term_weight[k], work.terms[network.term_index[k]]
            for i in range(stages):
                drive[i] += weight * values[i]


@jit
def _sweep(
    rule: Rule,
    tables: Tables,
    network: Network,
    work: Work,
    scratch: Scratch,
    step: float,
    key: int,
) -> None:
    """Update the states in order, given the forces of infection and the backward fluxes."""
    stages, states, fluxes = rule.nodes.shape[0] - 1, network.states, network.fluxes
    loss = scratch.vectors[2]
    for s in range(states.shape[0] - 1):
        for i in range(stages):
            work.inflow[s, i] = loss[i] = 0.0
        for k in range(states[s, ix.FIRST_IN], states[s + 1, ix.FIRST_IN]):
            for i in range(stages):
                work.inflow[s, i] += network.shares[k] * work.flux[network.incoming[k], i]
        for k in range(states[s, ix.FIRST_OUT], states[s + 1, ix.FIRST_OUT]):
            f = network.outgoing[k]
            for i in range(stages):
                hazard = (
                    network.rates[f] * work.forcing[fluxes[f, ix.FORCING], i] * work.drive[f, i]
                )
                work.hazard[f, i] = hazard
                loss[i] += hazard * fluxes[f, ix.IS_HAZARD]
        b = states[s, ix.BLOCK]
        if b < 0:
            _solve_memoryless(rule, work, scratch, s, states[s, ix.SIZE], step)
        elif tables.blocks[b, ix.BY_COHORT]:
            _ask_python(key, np.int64(ix.SOLVE), b)
        else:
            _solve_aged(rule, tables, network, work, scratch, s, step)
        for k in range(states[s, ix.FIRST_OUT], states[s + 1, ix.FIRST_OUT]):
            f = network.outgoing[k]
            for i in range(stages):
                work.flux[f, i] = work.hazard[f, i] * work.signals[fluxes[f, ix.SIGNAL], i + 1]
    _sum_pressures(network, work)
    if work.clock[ix.NONLINEAR]:
        _ask_python(key, np.int64(ix.INCIDENCE), np.int64(0))
    work.clock[ix.SWEEPS] += 1


# The implicit solve


@numba.njit(inline="always")
def _unknown(network: Network, work: Work, u: int) -> Array:
    values = work.drive if u < network.first_term.shape[0] - 1 else work.flux
    return values[network.unknowns[u]]


@jit_sums
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for k in range(first.shape[0]):
        total += first[k] * second[k]
    return total


@jit_sums
def _subtract(target: Array, factor: float, other: Array) -> None:
    for k in range(target.shape[0]):
        target[k] -= factor * other[k]


@jit
def _accelerate(iteration: Iteration, known: int) -> int:
    """One step of Anderson's method, with `known` secants or -1 to start. Returns their count."""
    guess, image, residual = iteration.vectors[0], iteration.vectors[1], iteration.vectors[2]
    last_image, last_residual = iteration.vectors[3], iteration.vectors[4]
    residuals, images = iteration.residuals, iteration.images
    for _ in range(2 if known >= 0 else 0):
        if known == residuals.shape[0]:
            known = 0
        for k in range(guess.shape[0]):
            residuals[known, k] = residual[k] - last_residual[k]
            images[known, k] = image[k] - last_image[k]
        before = _dot(residuals[known], residuals[known])
        for m in range(known):
            overlap = _dot(residuals[m], residuals[known])
            _subtract(residuals[known], overlap, residuals[m])
            _subtract(images[known], overlap, images[m])
        after = _dot(residuals[known], residuals[known])
        if after > 1e-7 * before:
            shrink = 1 / math.sqrt(after)
            for k in range(guess.shape[0]):
                residuals[known, k] *= shrink
                images[known, k] *= shrink
            known += 1
            break
        known = 0  # The old secants say nothing new, and are stale: keep the latest alone.
    for k in range(guess.shape[0]):
        guess[k] = last_image[k] = image[k]
        last_residual[k] = residual[k]
    for m in range(known):
        _subtract(guess, _dot(residuals[m], residual), images[m])
    return max(known, 0)


@jit
def _converge(
    rule: Rule, tables: Tables, network: Network, work: Work, scratch: Scratch,
    iteration: Iteration, step: float, key: int,
) -> bool:  # fmt: skip
    """Repeat sweeps until they reproduce their own input."""
    stages, count = rule.nodes.shape[0] - 1, network.unknowns.shape[0]
    guess, image, residual = iteration.vectors[0], iteration.vectors[1], iteration.vectors[2]
    for u in range(count):
        iteration.scales[u] = 0.0
        growth = min(max(iteration.trend[u, 1] * step, -6.0), 3.0)
        for i in range(stages):
            guess[u * stages + i] = iteration.trend[u, 0] * math.exp(growth * rule.nodes[i + 1])
    known, stalls, best = np.int64(-1), 0, math.inf
    for _ in range(_MOST_SWEEPS):
        for u in range(count):
            values = _unknown(network, work, u)
            for i in range(stages):
                values[i] = guess[u * stages + i]
        _sweep(rule, tables, network, work, scratch, step, key)
        relative = excess = 0.0
        leaks = False
        for u in range(count):
            values, size, change = _unknown(network, work, u), _TINY, 0.0
            for i in range(stages):
                if not abs(values[i]) < 1e300:
                    return False
                size = max(size, abs(values[i]), abs(guess[u * stages + i]))
                change = max(change, abs(values[i] - guess[u * stages + i]))
            if not 1e-3 * size < iteration.scales[u] < 1e3 * size:
                iteration.scales[u], known = size, np.int64(-1)
            for i in range(stages):
                image[u * stages + i] = values[i]
                residual[u * stages + i] = (values[i] - guess[u * stages + i]) / iteration.scales[u]
            relative = max(relative, change / size)
            allowed = 1e-2 * work.clock[ix.TOLERANCE] * size
            if u >= network.first_term.shape[0] - 1:
                # Here a change is people gained or lost, so it is weighed against their number.
                source = network.states[network.fluxes[network.unknowns[u], ix.SOURCE], ix.SIZE]
                people = max(abs(work.signals[source, 0]), abs(work.signals[source, stages]))
                allowed = min(allowed, max(_LEAK * people / step, 4e-16 * size))
                leaks |= change > max(100 * _LEAK * people / step, 1e-12 * size)
            excess = max(excess, change / allowed)
        stalls = stalls + 1 if excess > best / 2 else 0
        close = relative < max(1e-2 * work.clock[ix.TOLERANCE], 1e-12)
        if excess <= 1 or (stalls >= 3 and close and not leaks):
            return True
        best = min(best, excess)
        known = _accelerate(iteration, known)
    return False


# Error control


@jit
def _roughness(rule: Rule, values: Array) -> float:
    """The size of the last Legendre terms of the polynomial through values at all the nodes."""
    before, last = _dot(rule.interpolate[-2], values), _dot(rule.interpolate[-1], values)
    return max(0.1 * abs(before), abs(last))


@jit
def _running_total(rule: Rule, rates: Array, start: float, step: float, out: Array) -> None:
    out[0] = start
    for i in range(rates.shape[0]):
        out[i + 1] = start + step * _dot(rule.integrate[i], rates)


@jit
def _balance(
    rule: Rule, network: Network, work: Work, scratch: Scratch, s: int, step: float
) -> float:
    """Make a modulated state's size follow from its fluxes exactly. Returns the error."""
    stages, sizes = rule.nodes.shape[0] - 1, work.signals[network.states[s, ix.SIZE]]
    net, integrated, early = scratch.vectors[1, :stages], sizes[stages], sizes[1]
    for i in range(stages):
        net[i] = work.inflow[s, i]
    for k in range(network.states[s, ix.FIRST_OUT], network.states[s + 1, ix.FIRST_OUT]):
        f = network.outgoing[k]
        _subtract(net, float(network.fluxes[f, ix.MOVES]), work.flux[f])
    _running_total(rule, net, sizes[0], step, sizes)
    if abs(sizes[stages] - integrated) < 1e-3 * integrated:
        work.discount[s] *= sizes[stages] / integrated
    # A gap that was there from the start is left over from the last step: no shorter one helps.
    early -= sizes[1]
    return abs(integrated - sizes[stages] - early) + 1e-3 * abs(early)


@jit
def _local_error(rule: Rule, network: Network, work: Work, scratch: Scratch, step: float) -> float:
    """The step's error as a multiple of what is allowed.

    An infected state is measured against its present size, because an error in a trough grows
    with the next wave. Others are measured against their peak so far.
    """
    stages, states = rule.nodes.shape[0] - 1, network.states
    everyone = infected = worst = 0.0
    for s in range(states.shape[0] - 1):
        size = arriving = 0.0
        for i in range(stages):
            size = max(size, abs(work.signals[states[s, ix.SIZE], i + 1]))
            arriving = max(arriving, abs(work.inflow[s, i]))
        work.scales[s] = max(size, abs(work.signals[states[s, ix.SIZE], 0]))
        everyone = max(everyone, size)
        if states[s, ix.INFECTED]:
            if work.clock[ix.NOW] > network.memory[s]:
                size = min(size, arriving * network.memory[s])
            infected = max(infected, size)
    for s in range(states.shape[0] - 1):
        size, is_infected = work.scales[s], states[s, ix.INFECTED]
        scale = size if is_infected else max(size, work.peaks[s])
        floor = work.clock[ix.FLOOR] * (infected if is_infected else everyone) + 1e-280
        # Beside a singularity, a size moves visibly within one rounding of the clock.
        sizes = work.signals[states[s, ix.SIZE]]
        noise = 4e-16 * work.clock[ix.NOW] * abs(sizes[stages] - sizes[0]) / step
        for k in range(states[s, ix.FIRST_IN], states[s + 1, ix.FIRST_IN]):
            flux = network.fluxes[network.incoming[k]]
            if flux[ix.IS_EXIT_CHANNEL]:
                noise += _RESUMMED * network.shares[k] * abs(work.starts[flux[ix.SIGNAL]])
        error = _balance(rule, network, work, scratch, s, step) if states[s, ix.MODULATED] else 0.0
        error += _roughness(rule, sizes)
        blur = noise + (_RESUMMED * size if states[s, ix.BLOCK] >= 0 else 0.0)
        # Noise is taken off, or steps would settle at a length where it looks just acceptable.
        ratio = (error - blur) / (work.clock[ix.TOLERANCE] * max(scale, floor) + blur)
        if states[s, ix.BLOCK] >= 0:
            entered = scratch.vectors[1, : stages + 1]
            _running_total(rule, work.discounted[s], 0.0, step, entered)
            if is_infected:
                recent = abs(entered[stages]) * max(1.0, network.memory[s] / step)
                scale = min(scale, max(recent, 1e-6 * work.clock[ix.FLOOR] * size))
            allowed = work.clock[ix.TOLERANCE] * max(scale, floor) + noise
            ratio = max(ratio, (_roughness(rule, entered) - noise) / allowed)
        if not (ratio < 1e300 and size < 1e300):
            return math.inf
        worst = max(worst, ratio)
    return worst


@jit
def _sample_forcing(rule: Rule, tables: Tables, work: Work, first: int, end: float) -> float:
    """Evaluate the forcing tables. Returns how much of their integral the stages fail to see."""
    now, stages, worst = work.clock[ix.NOW], rule.nodes.shape[0] - 1, 0.0
    step, level, total = end - now, np.int64(0), np.int64(1)
    for b in range(first, tables.blocks.shape[0]):
        for i in range(stages):
            time = now + rule.nodes[i + 1] * step
            work.forcing[b, i] = max(_value_at(tables, b, level, time, now + step / 2, 0.0), 0.0)
        so_far = _value_at(tables, b, total, end, end, 0.0)
        exact = so_far - _value_at(tables, b, total, now, now, 0.0)
        seen = step * _dot(rule.integrate[stages - 1], work.forcing[b])
        peak = tables.bounds[tables.blocks[b, ix.FIRST_ROW]]
        allowed = work.clock[ix.TOLERANCE] * (abs(exact) + 1e-3 * step * peak)
        last_piece = tables.blocks[b, ix.FIRST_PIECE] + tables.blocks[b, ix.PIECES] - 1
        allowed += 1e-11 * peak * (end + 1e-3 * tables.pieces[last_piece, ix.HIGH]) + _TINY
        worst = max(worst, abs(seen - exact) / allowed)
    return worst


# The time loop


@jit
def _commit(rule: Rule, tables: Tables, history: History, network: Network, work: Work) -> None:
    """Add the step's arrivals to the history, and move the clock on."""
    stages, now, end = rule.nodes.shape[0] - 1, work.clock[ix.NOW], work.clock[ix.END]
    work.clock[ix.NOW], work.clock[ix.ACCEPTED] = end, 0
    for b in range(history.counts.shape[0]):
        block, j = tables.blocks[b], history.counts[b]
        if not block[ix.BY_COHORT]:
            cell = history.cells[b, j]
            cell[ix.ENTERED_FROM], cell[ix.ENTERED_TO] = now, end
            cell[ix.CELL_LOG_SCALE] = 0.0
            history.counts[b] += 1
        for m in range(block[ix.FIRST_MEMBER], block[ix.FIRST_MEMBER] + block[ix.MEMBERS]):
            s = network.members[m]
            for k in range(0 if block[ix.BY_COHORT] else TERMS):
                series = _dot(rule.to_series[k], work.discounted[s]) if k < stages else 0.0
                history.people[m, j, k] = (end - now) * series
            for cell_index in range(history.counts[b] if network.states[s, ix.MODULATED] else 0):
                for k in range(TERMS):
                    history.people[m, cell_index, k] *= work.discount[s]
    for s in range(network.states.shape[0] - 1):
        sizes = work.signals[network.states[s, ix.SIZE]]
        sizes[0] = sizes[stages] if abs(sizes[stages]) > 1e-305 else 0.0
        work.peaks[s] = max(work.peaks[s], work.scales[s])


@jit
def _record(
    network: Network, work: Work, iteration: Iteration, record: Record, gap: float, end: float
) -> None:
    n, stages = int(work.clock[ix.RECORDED]), work.flux.shape[1]
    record.times[n, 0], record.times[n, 1] = work.clock[ix.NOW], end
    for s in range(record.sizes.shape[1]):
        for i in range(stages + 1):
            record.sizes[n, s, i] = work.signals[network.states[s, ix.SIZE], i]
    for f in range(record.flux.shape[1]):
        for i in range(stages):
            record.flux[n, f, i] = work.flux[f, i]
    for k in range(record.hazard.shape[1]):
        for i in range(stages):
            record.hazard[n, k, i] = work.hazard[network.modulating[k], i]
    for u in range(network.unknowns.shape[0]):
        values = _unknown(network, work, u)
        last, before = values[stages - 1], values[stages - 2]
        iteration.trend[u, 0] = last
        iteration.trend[u, 1] = math.log(last / before) / gap if min(last, before) > _TINY else 0.0
    work.clock[ix.RECORDED] += 1


@jit
def advance(
    rule: Rule, tables: Tables, history: History, network: Network, work: Work, scratch: Scratch,
    iteration: Iteration, record: Record, stops: Array, first_forcing: int, key: int,
) -> int:  # fmt: skip
    """Step through `stops` to the last of them, pausing when the record or the history is full."""
    clock, stages = work.clock, rule.nodes.shape[0] - 1
    stop, failures = 0, 0
    while True:
        if clock[ix.ACCEPTED]:
            _commit(rule, tables, history, network, work)
            for b in range(history.counts.shape[0]):
                _compress(tables, history, work, scratch, b)
        now = clock[ix.NOW]
        if now >= stops[-1]:
            return ix.ARRIVED
        for b in range(history.counts.shape[0]):
            if history.counts[b] + 2 > history.cells.shape[1]:
                return ix.PAUSED
        if clock[ix.RECORDED] == record.times.shape[0]:
            return ix.PAUSED
        while stops[stop] <= now:
            stop += 1
        shortest, gap = max(2e-13 * now, 1e-200), stops[stop] - now
        wanted = max(min(clock[ix.STEP], _longest_step(tables, history, now)), shortest)
        end = stops[stop] if gap <= 1.05 * wanted else now + min(wanted, gap / 2)
        step = end - now

        error = _sample_forcing(rule, tables, work, first_forcing, end)
        solved = error <= 1 or wanted <= shortest
        if solved:
            clock[ix.END] = end
            for f in range(network.fluxes.shape[0]):
                for i in range(stages if network.fluxes[f, ix.SOURCE] < 0 else 0):
                    work.flux[f, i] = (
                        network.rates[f] * work.forcing[network.fluxes[f, ix.FORCING], i]
                    )
            for b in range(history.counts.shape[0]):
                if tables.blocks[b, ix.BY_COHORT]:
                    _ask_python(key, np.int64(ix.PREPARE), b)
                else:
                    _inherit(rule, tables, history, work, scratch, b, end)
                    _prepare_block(rule, tables, work, scratch, b, end)
            solved = _converge(rule, tables, network, work, scratch, iteration, step, key)
            error = _local_error(rule, network, work, scratch, step) if solved else math.inf

        factor = 0.85 * max(error, 1e-30) ** (-1 / stages)
        if error > 1 and wanted > shortest:
            # A second refusal in a row means a singularity, where the order does not hold.
            failures += 1
            shrink = max(min(factor, 0.85 ** (failures * failures)), 0.25 ** min(failures, 4))
            clock[ix.STEP] = min(step, wanted) * shrink
            clock[ix.REFUSED] += 1
            continue
        clock[ix.FORCED_STEPS] = clock[ix.FORCED_STEPS] + 1 if wanted <= shortest else 0
        if error == math.inf or clock[ix.FORCED_STEPS] > 100:
            return ix.STUCK
        _record(network, work, iteration, record, step * (1 - rule.nodes[stages - 1]), end)
        # A step cut short by a stop says little about how long the next may be.
        kept = wanted if factor > 2 and not failures else 0.0
        clock[ix.STEP] = max(step * min(factor, 1.0 if failures else 4.0), kept)
        clock[ix.ACCEPTED], failures = 1, 0
        for b in range(history.counts.shape[0]):
            if tables.blocks[b, ix.BY_COHORT]:
                return ix.COHORTS_DUE


# For the compartments that Python follows cohort by cohort


@jit
def sample(series: Array, rows: np.ndarray, places: Array, out: Array) -> None:
    """Evaluate, at each line of `places`, the run of series that starts at its row."""
    for c in range(out.shape[0]):
        for n in range(places.shape[0]):
            for m in range(places.shape[1]):
                out[c, n, m] = _value(series, rows[n] + c, places[n, m])


@jit
def expose(
    tables: Tables, scratch: Scratch, b: int, ages: Array, elapsed: Array, step: float, out: Array
) -> None:
    """Moments in time of the hazards met by people of `ages`, `elapsed` into a step."""
    for c in range(out.shape[1]):
        scratch.negligible[c] = -1.0
    for n in range(ages.shape[0]):
        _window(tables, scratch, b, ages[n] - elapsed[n], ages[n], step, 0.0)
        for c in range(out.shape[1]):
            for k in range(out.shape[2]):
                out[n, c, k] = scratch.moments[c, k] * (-step if k % 2 else step)

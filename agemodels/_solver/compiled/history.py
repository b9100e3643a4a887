"""The age integrals of a block, as a linear function of the inflow during one step.

With the inflow b and a kernel K, a signal is y(t) = ∫ K(a) b(t − a) da. At stage i of a step,

    y(tᵢ) = inherited[i] + Σⱼ b(tⱼ) · response[j, i].

`inherit` sums the first part over the cells of the history. `prepare` finds the second, for the
polynomial b through its values at the stages. Neither changes while the step is being solved.

The kernel of an exit is the chance of still leaving by it. The number who have left by it is then
what has entered that signal less what is still in it, and its derivative is the flow. So a
compartment hands on exactly what it loses.
"""

from __future__ import annotations

import math

import numpy as np

from agemodels._language.forms import Array
from agemodels._numerics.jit import jit
from agemodels._numerics.polynomials import TERMS
from agemodels._solver.arrays import History, Item, Tables
from agemodels._solver.compiled.lookup import matters, piece_at, value_at, window
from agemodels._solver.compiled.polynomials import (
    add_product,
    fill,
    row_times,
    sum_at_nodes,
    to_powers,
    value,
    weigh_nodes,
    weigh_powers,
)

TINY = 1e-290


@jit
def set_negligible(
    step: Item, channels: np.ndarray, people: np.ndarray, signals: np.ndarray, block: Item, j: int
) -> None:
    """The kernel values below which cell j no longer shows in any signal of its block."""
    for c in range(block.channels):
        least = 1e300
        for m in range(block.members):
            series = people[block.first_member + m, j].series
            amount = abs(series[0]) + abs(series[1]) + abs(series[2])
            if amount > TINY:
                level = abs(signals[block.first_signal + m * block.channels + c].start)
                least = min(least, (step.negligible * level + 1e-305) / amount)
        channels[block.first_channel + c].negligible = least


@jit
def _ages(step: Item, cell: Item, i: int) -> tuple[float, float]:
    """The youngest and oldest ages in a cell at node i."""
    # The end of this step and the start of the next must see identical ages.
    base, later = (step.end, 0.0) if i == step.stages else (step.now, step.nodes[i] * step.width)
    return (base - cell.entered_to) + later, (base - cell.entered_from) + later


@jit
def _add_directly(
    step: Item, scratch: Item, tables: Tables, signals: np.ndarray, block: Item, cell: Item,
    people: Array,
) -> None:  # fmt: skip
    """Add a cell to the signals of a block with one member, for which moments would not pay."""
    pieces, rows, channels = tables.pieces, tables.rows, tables.channels
    uncut, youngest, oldest = scratch.first, scratch.second, scratch.third
    weigh_nodes(people, -1.0, 1.0, uncut)
    has_powers = to_powers(people, scratch.powers)
    for i in range(step.stages + 1):
        youngest[i], oldest[i] = _ages(step, cell, i)
    for k in range(piece_at(pieces, block, youngest[0]), block.pieces):
        piece = pieces[block.first_piece + k]
        low, high = piece.low, piece.high
        if low > oldest[step.stages]:
            break
        scale = math.exp(cell.log_scale + piece.log_scale)
        if not matters(rows, channels, block, k, scale):
            break
        for i in range(step.stages + 1):
            young, old = youngest[i], oldest[i]
            if high <= young or (low >= old and low > young):
                continue
            start, stop, weighted, factor = max(low, young), min(high, old), uncut, scale
            if start > young or stop < old:
                share, weighted = 1 / (old - young), scratch.nodal
                first, last = 1 - 2 * (stop - young) * share, 1 - 2 * (start - young) * share
                if has_powers:
                    weigh_powers(scratch.powers, first, last, weighted)
                else:
                    weigh_nodes(people, first, last, weighted)
                factor = scale * (stop - start) * share
            middle = ((start - low) + (stop - low)) / (high - low) - 1
            half = (start - stop) / (high - low)
            for c in range(block.channels):
                powers = rows[block.first_row + k * block.channels + c].powers
                total = sum_at_nodes(powers, middle, half, weighted)
                signals[block.first_signal + c].values[i] += factor * total


@jit
def _stage_moments(step: Item, scratch: Item, tables: Tables, block: Item, cell: Item) -> None:
    """The moments of each kernel over a cell, at every node of the step."""
    is_cohort = cell.entered_from == cell.entered_to
    beside = (step.now - cell.entered_from) + step.width / 2
    for i in range(step.stages + 1):
        young, old = _ages(step, cell, i)
        if not is_cohort:
            window(tables, scratch, block, young, old, old - young, cell.log_scale)
        for c in range(block.channels):
            channel = tables.channels[block.first_channel + c]
            if is_cohort:
                channel.moments[0] = value_at(tables, block, c, young, beside, cell.log_scale)
            for k in range(TERMS):
                channel.staged[k * TERMS + i] = channel.moments[k]


@jit
def inherit(
    step: Item, scratch: Item, tables: Tables, history: History, signals: np.ndarray, b: int
) -> None:
    """Integrate the kernels of block b over its history, at every node of the step."""
    block, people, channels = tables.blocks[b], history.people, tables.channels
    for offset in range(block.members * block.channels):
        fill(signals[block.first_signal + offset].values, 0.0)
    for j in range(history.counts[b]):
        cell = history.cells[b, j]
        set_negligible(step, channels, people, signals, block, j)
        if block.members == 1 and cell.entered_from < cell.entered_to:
            series = people[block.first_member, j].series
            _add_directly(step, scratch, tables, signals, block, cell, series)
            continue
        _stage_moments(step, scratch, tables, block, cell)
        for m in range(block.members):
            series = people[block.first_member + m, j].series
            for c in range(block.channels):
                signal = signals[block.first_signal + m * block.channels + c]
                add_product(series, channels[block.first_channel + c].staged, 1.0, signal.values)


@jit
def _to_flow(step: Item, passed: Array, noise: float, out: Array) -> None:
    """Differentiate the number that has passed an exit. Mere round-off is no flow at all."""
    largest = 0.0
    for i in range(step.stages):
        largest = max(largest, abs(passed[i]))
    for i in range(step.stages):
        flow = row_times(step.differentiate, i, passed, step.stages) / step.width
        out[i] = flow if largest > noise else 0.0


@jit
def prepare(step: Item, scratch: Item, tables: Tables, signals: np.ndarray, block: Item) -> None:
    """After `inherit`, write each signal of a block as inherited + inflow @ response."""
    stages, width, channels = step.stages, step.width, tables.channels
    passed, flow = scratch.first, scratch.second
    for offset in range(block.channels * block.members):
        signal = signals[block.first_signal + offset]
        signal.start = signal.values[0]
        for i in range(stages):
            signal.inherited[i] = signal.values[i + 1]
            passed[i] = signal.start - signal.values[i + 1]
        if 0 < offset % block.channels <= block.exits:
            _to_flow(step, passed, 8e-15 * abs(signal.start), signal.inherited)
    for c in range(block.channels):
        channels[block.first_channel + c].negligible = -1.0
    for i in range(stages):
        reach = step.nodes[i + 1] * width
        window(tables, scratch, block, reach - width, reach, width, 0.0)
        for c in range(block.channels):
            channel = channels[block.first_channel + c]
            for j in range(stages):
                total = 0.0
                for k in range(stages):
                    total += channel.moments[k] * step.to_series[k, j]
                channel.response[j * TERMS + i] = width * total
    for c in range(1, 1 + block.exits):
        response = channels[block.first_channel + c].response
        entering = width * value(tables.rows[block.first_row + c].series, -1.0)
        for j in range(stages):
            for i in range(stages):
                passed[i] = entering * step.integrate[i, j] - response[j * TERMS + i]
            _to_flow(step, passed, 1e-15 * entering, flow)
            for i in range(stages):
                response[j * TERMS + i] = flow[i]

"""The age integrals of a block, as a linear function of the inflow during one step.

With the inflow b and a kernel K, an integral is y(t) = ∫ K(a) b(t − a) da. At stage i of a step,

    y(tᵢ) = inherited[i] + Σⱼ b(tⱼ) · response[j, i].

`inherit` sums the first part over the cells of the history. `prepare` finds the second, for the
polynomial b through its values at the stages. Neither changes while the step is being solved.

The kernel of an exit is the chance of still leaving by it. The number who have left by it is then
what has entered that integral less what is still in it, and its derivative is the flow. So a
compartment hands on exactly what it loses.
"""

from __future__ import annotations

import math

import numpy as np

from agemodels._language.forms import Array
from agemodels._numerics.compiled import (
    add_product,
    fill,
    row_times,
    sum_at_nodes,
    to_powers,
    value,
    weigh_nodes,
    weigh_powers,
)
from agemodels._numerics.jit import jit
from agemodels._numerics.polynomials import TERMS
from agemodels._numerics.tolerances import NO_ONE, OVERFLOW, ROUND_OFF, UNDERFLOW
from agemodels._solver.arrays import History, Item, PackedTables
from agemodels._solver.convolution.lookup import matters, piece_at, value_at, window

_ROUNDINGS = 20 * ROUND_OFF  # in a sum over the whole history


@jit
def set_negligible(
    step: Item, kernels: np.ndarray, people: np.ndarray, integrals: np.ndarray, block: Item, j: int
) -> None:
    """The kernel values below which cell j no longer shows in any integral of its block."""
    for c in range(block.kernels):
        least = OVERFLOW
        for m in range(block.members):
            series = people[block.first_member + m, j].series
            amount = abs(series[0]) + abs(series[1]) + abs(series[2])
            if amount > NO_ONE:
                level = abs(integrals[block.first_integral + m * block.kernels + c].start)
                least = min(least, (step.negligible * level + UNDERFLOW) / amount)
        kernels[block.first_kernel + c].negligible = least


@jit
def _ages(step: Item, cell: Item, i: int) -> tuple[float, float]:
    """The youngest and oldest ages in a cell at node i."""
    # The end of this step and the start of the next must see identical ages.
    base, later = (step.end, 0.0) if i == step.stages else (step.now, step.nodes[i] * step.width)
    return (base - cell.entered_to) + later, (base - cell.entered_from) + later


@jit
def _add_directly(
    step: Item, scratch: Item, tables: PackedTables, integrals: np.ndarray, block: Item, cell: Item,
    people: Array,
) -> None:  # fmt: skip
    """Add a cell to the integrals of a block with one member, for which moments would not pay."""
    pieces, rows, kernels = tables.pieces, tables.rows, tables.kernels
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
        if not matters(rows, kernels, block, k, scale):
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
            for c in range(block.kernels):
                powers = rows[block.first_row + k * block.kernels + c].powers
                total = sum_at_nodes(powers, middle, half, weighted)
                integrals[block.first_integral + c].values[i] += factor * total


@jit
def _stage_moments(
    step: Item, scratch: Item, tables: PackedTables, block: Item, cell: Item
) -> None:
    """The moments of each kernel over a cell, at every node of the step."""
    is_cohort = cell.entered_from == cell.entered_to
    beside = (step.now - cell.entered_from) + step.width / 2
    for i in range(step.stages + 1):
        young, old = _ages(step, cell, i)
        if not is_cohort:
            window(tables, scratch, block, young, old, old - young, cell.log_scale)
        for c in range(block.kernels):
            kernel = tables.kernels[block.first_kernel + c]
            if is_cohort:
                kernel.moments[0] = value_at(tables, block, c, young, beside, cell.log_scale)
            for k in range(TERMS):
                kernel.staged[k * TERMS + i] = kernel.moments[k]


@jit
def inherit(
    step: Item, scratch: Item, tables: PackedTables, history: History, integrals: np.ndarray, b: int
) -> None:
    """Integrate the kernels of block b over its history, at every node of the step."""
    block, people, kernels = tables.blocks[b], history.people, tables.kernels
    for offset in range(block.members * block.kernels):
        fill(integrals[block.first_integral + offset].values, 0.0)
    for j in range(history.counts[b]):
        cell = history.cells[b, j]
        set_negligible(step, kernels, people, integrals, block, j)
        if block.members == 1 and cell.entered_from < cell.entered_to:
            series = people[block.first_member, j].series
            _add_directly(step, scratch, tables, integrals, block, cell, series)
            continue
        _stage_moments(step, scratch, tables, block, cell)
        for m in range(block.members):
            series = people[block.first_member + m, j].series
            for c in range(block.kernels):
                integral = integrals[block.first_integral + m * block.kernels + c]
                add_product(series, kernels[block.first_kernel + c].staged, 1.0, integral.values)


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
def prepare(
    step: Item, scratch: Item, tables: PackedTables, integrals: np.ndarray, block: Item
) -> None:
    """After `inherit`, write each integral of a block as inherited + inflow @ response."""
    stages, width, kernels = step.stages, step.width, tables.kernels
    passed, flow = scratch.first, scratch.second
    for offset in range(block.kernels * block.members):
        integral = integrals[block.first_integral + offset]
        integral.start = integral.values[0]
        for i in range(stages):
            integral.inherited[i] = integral.values[i + 1]
            passed[i] = integral.start - integral.values[i + 1]
        if 0 < offset % block.kernels <= block.exits:
            _to_flow(step, passed, _ROUNDINGS * abs(integral.start), integral.inherited)
    for c in range(block.kernels):
        kernels[block.first_kernel + c].negligible = -1.0
    for i in range(stages):
        reach = step.nodes[i + 1] * width
        window(tables, scratch, block, reach - width, reach, width, 0.0)
        for c in range(block.kernels):
            kernel = kernels[block.first_kernel + c]
            for j in range(stages):
                total = 0.0
                for k in range(stages):
                    total += kernel.moments[k] * step.to_series[k, j]
                kernel.response[j * TERMS + i] = width * total
    for c in range(1, 1 + block.exits):
        response = kernels[block.first_kernel + c].response
        entering = width * value(tables.rows[block.first_row + c].series, -1.0)
        for j in range(stages):
            for i in range(stages):
                passed[i] = entering * step.integrate[i, j] - response[j * TERMS + i]
            _to_flow(step, passed, 2.5 * ROUND_OFF * entering, flow)
            for i in range(stages):
                response[j * TERMS + i] = flow[i]

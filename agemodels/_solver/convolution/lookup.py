"""Reading a table: the value of a kernel K at one age, and its moments over a range of ages.

A cell of people covers the ages from `young` to `young + width`, and holds them as a series in x,
which is 1 for the youngest and -1 for the oldest. All that K makes of any such cell follows from

    moment k = the mean over the cell of K(a) Pₖ(x(a)),

which is summed piece by piece. A kernel may have hundreds of pieces near age 0, if it is singular
there. Its *head* is its projection, from age 0 to the end of a piece, onto a single series. That
has the same moments, and stands in for all those pieces.
"""

from __future__ import annotations

import math

import numpy as np

from agemodels._numerics.compiled import (
    add_product,
    fill,
    fill_basis,
    value,
    weigh_nodes,
    weigh_powers,
)
from agemodels._numerics.jit import jit
from agemodels._numerics.polynomials import TERMS
from agemodels._numerics.tolerances import ROUND_OFF
from agemodels._solver.arrays import Item, PackedTables


@jit
def piece_at(pieces: np.ndarray, block: Item, age: float) -> int:
    """The piece of a block that holds `age`; their count if it is beyond them all."""
    low, high = 0, block.pieces
    while low < high:
        middle = (low + high) >> 1
        if pieces[block.first_piece + middle].high <= age:
            low = middle + 1
        else:
            high = middle
    return low


@jit
def value_at(
    tables: PackedTables, block: Item, c: int, age: float, beside: float, log: float
) -> float:
    """exp(log) · kernel c at `age`. At a break, the limit from the side where `beside` lies."""
    pieces = tables.pieces
    side = pieces[block.first_piece + min(piece_at(pieces, block, beside), block.pieces - 1)]
    k = min(max(piece_at(pieces, block, age), side.segment_first), side.segment_last)
    piece = pieces[block.first_piece + k]
    row = tables.rows[block.first_row + k * block.kernels + c]
    place = min(max(2 * (age - piece.low) / (piece.high - piece.low) - 1, -1.0), 1.0)
    return value(row.series, place) * math.exp(log + piece.log_scale)


@jit
def matters(rows: np.ndarray, kernels: np.ndarray, block: Item, k: int, scale: float) -> bool:
    """Whether any kernel, from piece k on, makes more than a negligible amount of a cell."""
    found = False
    for c in range(block.kernels):
        bound = rows[block.first_row + k * block.kernels + c].bound
        found |= scale * bound > kernels[block.first_kernel + c].negligible
    return found


@jit
def _extend_heads(tables: PackedTables, scratch: Item, block: Item, needed: int) -> None:
    """Each head is made of the one before it and one more piece."""
    rows, kernels = tables.rows, block.kernels
    for k in range(block.heads_ready, needed):
        piece, row = tables.pieces[block.first_piece + k], block.first_row + k * kernels
        share = piece.low / piece.high
        fill_basis(scratch.basis, 2 * share - 1, 1.0)
        factor = (1 - share) * math.exp(piece.log_scale)
        for r in range(row, row + kernels):
            weigh_nodes(rows[r].series, -1.0, 1.0, scratch.nodal)
            add_product(scratch.nodal, scratch.basis, factor, rows[r].head)
        fill_basis(scratch.basis, -1.0, 2 * share - 1)
        for r in range(row, row + kernels):
            head = rows[r].head
            if k:
                weigh_nodes(rows[r - kernels].head, -1.0, 1.0, scratch.nodal)
                add_product(scratch.nodal, scratch.basis, share, head)
            for m in range(TERMS):
                head[m] *= 2 * m + 1
        block.heads_ready = k + 1


@jit
def window(
    tables: PackedTables,
    scratch: Item,
    block: Item,
    young: float,
    old: float,
    width: float,
    log: float,
) -> None:
    """Fill in each kernel's moments, times exp(log). Only the ages from 0 to `old` count."""
    pieces, rows, kernels = tables.pieces, tables.rows, tables.kernels
    for c in range(block.kernels):
        fill(kernels[block.first_kernel + c].moments, 0.0)
    first = piece_at(pieces, block, old if young <= 0 else young)
    in_head = young <= 0 and first > 0
    if in_head and first > block.heads_ready:
        _extend_heads(tables, scratch, block, first)
    for k in range(first - in_head, block.pieces):
        piece = pieces[block.first_piece + k]
        low, high = 0.0 if in_head else piece.low, piece.high
        scale = math.exp(log if in_head else log + piece.log_scale)
        if not (in_head or matters(rows, kernels, block, k, scale)):
            break
        start, stop, basis = max(low, young), min(high, old), scratch.whole
        if start > young or stop < old or old < young + width * (1 - 2.5 * ROUND_OFF):
            basis, scale = scratch.basis, scale * (stop - start) / width
            fill_basis(basis, 1 - 2 * (stop - young) / width, 1 - 2 * (start - young) / width)
        stretch = 2 / (high - low)
        oldest, youngest = (stop - low) * stretch - 1, (start - low) * stretch - 1
        for c in range(block.kernels):
            row = rows[block.first_row + k * block.kernels + c]
            if in_head:
                weigh_nodes(row.head, oldest, youngest, scratch.nodal)
            else:
                weigh_powers(row.powers, oldest, youngest, scratch.nodal)
            add_product(scratch.nodal, basis, scale, kernels[block.first_kernel + c].moments)
        in_head = False
        if high >= old:
            break

"""Upper bounds for thinning: cells of age or time, on each of which some functions vary little.

Any bound gives the same law. A loose one wastes proposals, and many cells waste events on passing
from one to the next, so a cell runs on until some function has varied by a set ratio.
"""

from __future__ import annotations

import math

import numpy as np

from agemodels._language.forms import Array
from agemodels._numerics.polynomials import TERMS, TO_COEFFICIENTS, geometric_grid, with_edges
from agemodels._system.tables import RateTable

_RATIO = 3.0  # of a function's bound to its least value on a cell
_ROUND_OFF = 1e-11  # a series that varies by less, relatively, is a constant
_FIRST_SHARE = 1e-3  # of a table's span: a rise from 0 within it is not followed by cells


def on_cell_mesh(table: RateTable) -> tuple[Array, Array]:
    """A table as `endless` gives it, with no piece so long that it would make a poor cell."""
    edges = table.edges
    if edges[-1] > 0:
        edges = with_edges(edges, geometric_grid(_FIRST_SHARE * edges[-1], edges[-1]))
    return edges, endless(table.on(edges) @ TO_COEFFICIENTS, table.beyond)


def endless(series: Array, beyond: Array) -> Array:
    """Append a piece with the values `beyond` (...) to `series` (..., piece, TERMS).

    Pieces that are constant but for round-off are made exactly so.
    """
    last = beyond[..., None, None] * np.eye(1, TERMS)
    series = np.concatenate([series, last], axis=-2)
    series[_variation(series) <= _ROUND_OFF * series[..., 0], 1:] = 0.0
    return series


def averaged_until(edges: Array, series: Array, age: float) -> Array:
    """A function (piece, TERMS), with its mean in place of the pieces that end before `age`."""
    count = int(np.searchsorted(edges[1:], age))
    if not count:
        return series
    mean = series[:count, 0] @ np.diff(edges[: count + 1]) / edges[count]
    return np.vstack([np.tile(mean * np.eye(1, TERMS), (count, 1)), series[count:]])


def _variation(series: Array) -> Array:
    """A bound on the distance from the mean, since no Legendre polynomial exceeds 1."""
    return np.abs(series[..., 1:]).sum(axis=-1)


def cut_into_cells(edges: Array, series: Array, exact: np.ndarray) -> tuple[Array, Array]:
    """The end of each cell (cell,), and the bound of each function on it (function, cell).

    `series` (function, piece, TERMS) are from `endless`, and their pieces start at `edges`. The
    `exact` (function,) ones are step functions that must equal their bounds.
    """
    upper, lower = series[..., 0] + _variation(series), series[..., 0] - _variation(series)
    # Where a function is far below its usual size, its ratios would only multiply the cells.
    mean = series[:, :-1, 0] @ np.diff(edges) / (edges[-1] or 1.0)
    slight = np.minimum(np.maximum.accumulate(upper, axis=1), mean[:, None]) * ~exact[:, None]
    earliest = max(int(np.searchsorted(edges, _FIRST_SHARE * edges[-1])) - 1, 0)
    ratio = np.where(exact, 1 + _ROUND_OFF, _RATIO)[:, None]
    starts = [0]
    while starts[-1] < len(edges):
        first = starts[-1]
        highest = np.maximum.accumulate(upper[:, first:], axis=1)
        lowest = np.minimum.accumulate(lower[:, first:], axis=1).clip(0)
        loose = highest > ratio * lowest + slight[:, [max(first, earliest)]]
        # Where a function is 0, every proposal would be wasted.
        loose |= (highest > 0) & (np.minimum.accumulate(upper[:, first:], axis=1) == 0)
        starts.append(first + max(1, int(np.append(loose.any(axis=0), True).argmax())))
    return np.append(edges[starts[1:-1]], math.inf), np.maximum.reduceat(upper, starts[:-1], axis=1)

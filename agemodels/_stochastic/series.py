"""Functions of age or time for the compiled loop: their values, integrals and inverse integrals.

A *table* is a function that is a Legendre series on each of some pieces. All tables lie end to end
in one array of `PIECE`, and each is known by the index of its first piece. Its last piece is
constant and has no end.
"""

from __future__ import annotations

import math

import numpy as np

from agemodels._language.forms import Array
from agemodels._numerics.jit import jit
from agemodels._numerics.polynomials import TERMS

NO_TABLE = -1
PIECE = np.dtype(
    [
        ("start", "f8"),
        ("width", "f8"),
        ("before", "f8"),  # the integral over the earlier pieces
        ("last", "i8"),  # the index of the table's last piece
        ("constant", "?"),
        ("series", "f8", TERMS),
    ],
    align=True,
)

_LAST_NEWTON_STEP = 1e-8  # on [-1, 1]. The error that it leaves is its square
_MOST_STEPS = 60  # even bisection has reached round-off by then
_RISE = np.array([(2 * k + 1) / (k + 1) for k in range(TERMS)])
_FALL = np.array([k / (k + 1) for k in range(TERMS)])
_NORM = np.array([1 / (2 * k + 1) for k in range(TERMS)])


class Tables:
    """Collects tables."""

    def __init__(self) -> None:
        self._parts: list[np.ndarray] = [np.zeros(0, PIECE)]
        self._count = 0

    def add(self, edges: Array, series: Array, atoms: Array | None = None) -> int:
        """Add a table, and return its index.

        `series` is (piece, TERMS), and `edges` (piece,) are the starts of the pieces. `atoms`
        (atom, 2) are point masses, as (place, mass). A table with any serves only for `inverse`.
        """
        places, masses = np.empty((2, 0)) if atoms is None else atoms.T
        table, widths = np.zeros(len(places) + len(edges), PIECE), np.diff(edges)
        smooth = table[len(places) :]
        table["start"] = np.append(places, edges)
        table["series"][: len(places), 0] = math.inf
        smooth["series"], smooth["width"] = series, np.append(widths, math.inf)
        table["before"][1:] = np.cumsum(np.append(masses, widths * series[:-1, 0]))
        table["constant"] = ~table["series"][:, 1:].any(axis=1)
        first, self._count = self._count, self._count + len(table)
        table["last"] = self._count - 1
        self._parts.append(table)
        return first

    def pieces(self) -> np.ndarray:
        """All tables as one array."""
        return np.concatenate(self._parts, dtype=PIECE)


@jit
def _value_and_integral(piece: np.void, place: float) -> tuple[float, float]:
    """The series at `place`, and its integral from -1, by ∫ Pₖ = (Pₖ₊₁ − Pₖ₋₁) / (2k + 1)."""
    series = piece["series"]
    value, integral = series[0], series[0] * (place + 1)
    previous, current = 1.0, place
    for k in range(1, TERMS):
        following = _RISE[k] * place * current - _FALL[k] * previous
        value += series[k] * current
        integral += series[k] * _NORM[k] * (following - previous)
        previous, current = current, following
    return value, integral


@jit
def evaluate(pieces: np.ndarray, table: int, point: float) -> tuple[float, float]:
    """A table's value at a point, and its integral up to there."""
    low, high = table, pieces[table]["last"]
    while low < high and point > 0:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if pieces[middle]["start"] <= point else (low, middle - 1)
    piece = pieces[low]
    past = max(point - piece["start"], 0.0)
    if piece["constant"]:
        return piece["series"][0], piece["before"] + piece["series"][0] * past
    value, integral = _value_and_integral(piece, 2 * past / piece["width"] - 1)
    return value, piece["before"] + integral * piece["width"] / 2


@jit
def inverse(pieces: np.ndarray, table: int, integral: float) -> float:
    """The point at which a table's integral reaches a value; infinity if it never does."""
    low, high = table, pieces[table]["last"]
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if pieces[middle]["before"] <= integral else (low, middle - 1)
    piece = pieces[low]
    rest, mean = integral - piece["before"], piece["series"][0]
    if piece["constant"]:
        return piece["start"] + rest / mean if mean > 0 else math.inf
    # Newton's method, which bisects whenever a step would leave the bracket.
    goal, left, right = 2 * rest / piece["width"], -1.0, 1.0
    # It starts from the root for the first two terms, which saves a step or two.
    tilt = piece["series"][1]
    initial = mean - tilt
    place = min(2 * goal / (initial + math.sqrt(max(initial**2 + 2 * tilt * goal, 0.0))) - 1, 1.0)
    place = place if place >= -1 else -1.0
    for _ in range(_MOST_STEPS):
        slope, reached = _value_and_integral(piece, place)
        left, right = (place, right) if reached < goal else (left, place)
        step = (goal - reached) / slope
        if left <= place + step <= right:
            place += step
            if abs(step) < _LAST_NEWTON_STEP:
                break
        else:
            place = (left + right) / 2
    return piece["start"] + piece["width"] * (place + 1) / 2

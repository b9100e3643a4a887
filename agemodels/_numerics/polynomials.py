"""Piecewise Legendre approximation, refined until it is good to about 13 digits.

Every function of age or time that the package integrates is first put in this form: `TERMS`
Legendre coefficients on each piece. Bisection finds whatever is not smooth, so a jump or a kink
hidden inside a plain Python function is located rather than smeared. The idea is that of Chebfun
(Pachón, Platte and Trefethen, IMA J. Numer. Anal. 30, 2010).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from agemodels._language.forms import Array
from agemodels._numerics.tolerances import FOREVER, NO_ONE, ROUND_OFF, SAME_POINT, TINY

TERMS = 16
NODES, WEIGHTS = legendre.leggauss(TERMS)
TO_VALUES = legendre.legvander(NODES, TERMS - 1).T.copy()  # coefficients @ this = nodal values
TO_COEFFICIENTS = np.linalg.inv(TO_VALUES)
ANTIDERIVATIVE = legendre.legint(np.eye(TERMS), lbnd=-1).T.copy()  # gains one coefficient

# Each piece is sampled at its nodes, just inside both ends, and last at its very start.
_FRACTIONS = np.concatenate([(NODES + 1) / 2, [0.0, 1.0, 0.0]])
_END_VALUES = TO_COEFFICIENTS @ legendre.legvander([-1.0, 1.0], TERMS - 1).T
# Four signs of a poor fit: the last two coefficients, and the misfit at each end, where no node is.
_SYMPTOMS = np.block(
    [
        [TO_COEFFICIENTS[:, -2:] * [0.2, 1.0], 0.2 * _END_VALUES],
        [np.zeros((3, 2)), -0.2 * np.eye(3, 2)],
    ]
)
_TOLERANCE = 2e-12  # of those signs, relatively. The terms left out are some ten times smaller
_NOISY_TOLERANCE = 1e-9  # the same, where the coefficients have stopped falling: that is noise
_NUDGE = 4e-15  # relative. It puts a sample just inside a piece, on its own side of a jump
_SINGULAR_AGE = 1e-8  # a function that is still unresolved below this is singular: grade faster
_SINGULAR_MASS = 1e-15  # the share of an integral that may be in doubt beside age 0
# Relative: the pieces that mark a hidden break, and the gap between two.
_NARROW, _APART = 1e-6, 1e-4
_SAME_BREAK = 1e-9  # a break that is found this near to a known one, relatively, is that one
_MOST_REFINED_AT_ONCE = 40_000  # pieces. A function that needs more is too rough
_LONGEST_STRIDE = 64  # pieces by which `coarsened` first tries to lengthen a run
# An unround grid, so that a jump at a round age falls inside a piece and is noticed.
_GRID_OFFSET = 1.0123456789

Sampler = Callable[[Array], tuple[Array, Array | float]]
"""Maps points (piece, node) to values (function, piece, node) and their noise (function, piece)."""


@dataclass(frozen=True)
class Approximation:
    """The outcome of `fit`: edges (n + 1), nodal values (function, n, TERMS), and what is left.

    `error` is the share of the integral that is in doubt where refinement had to stop.
    """

    edges: Array
    values: Array
    error: float


def fit(sample: Sampler, edges: Array) -> Approximation:
    """Split the pieces between `edges` until every function of `sample` is resolved on each."""
    low, high = edges[:-1], edges[1:]
    kept_low, kept_values = [], []
    origin_reach, size, error = high[0], None, 0.0
    while low.size:
        width = high - low
        points = low[:, None] + width[:, None] * _FRACTIONS
        points[:, TERMS] = np.where(low == 0, SAME_POINT * width, low + _NUDGE * np.abs(low))
        points[:, TERMS + 1] -= _NUDGE * np.abs(high)
        values, noise = sample(points)
        nodal = values[..., :TERMS]
        top, bottom = nodal.max(axis=-1), nodal.min(axis=-1)
        if size is None:
            size = np.maximum((top * width).max(axis=-1, keepdims=True), TINY)
            origin_size = np.maximum((top * np.minimum(width, 1.0)).max(-1, keepdims=True), TINY)
        symptoms = np.abs(values @ _SYMPTOMS)
        misfit = symptoms.max(axis=-1)
        # A steady decay is not noise, however small it is: far tails keep their relative accuracy.
        decaying = (nodal[..., 0] > 50 * nodal[..., -1]) & (bottom > NO_ONE)
        allowed = _TOLERANCE * top + (4 * ROUND_OFF * np.abs(high) / width) * (top - bottom)
        good = misfit <= allowed + np.where(decaying, TINY, noise + TINY)
        if not good.all():
            middle = np.abs(nodal @ TO_COEFFICIENTS[:, 8:12]).max(axis=-1)
            good |= (misfit <= _NOISY_TOLERANCE * top) & (middle <= 4 * symptoms[..., :2].max(-1))
            # Next to age 0 a power law is never resolved pointwise; its integral is what counts.
            in_doubt = symptoms[..., :2].max(axis=-1) * width
            good |= (high <= origin_reach / 64) & (in_doubt <= _SINGULAR_MASS * origin_size)
        done = good.all(axis=0) | (width <= 4 * _NUDGE * np.abs(high))
        if not done.all():
            abandoned = ~done & ((high < 1 / FOREVER) | ((~done).sum() > _MOST_REFINED_AT_ONCE))
            misfit = np.where(low == 0, symptoms[..., :2].max(axis=-1), misfit)
            error += float((misfit * width / size)[:, abandoned].sum(axis=-1).max())
            done |= abandoned
        kept_low.append(low[done])
        kept_values.append(nodal[:, done])
        low, high = _split(low[~done], high[~done])
    starts = np.concatenate(kept_low)
    order = np.argsort(starts)
    values = np.concatenate(kept_values, axis=1)[:, order]
    return Approximation(np.append(starts[order], edges[-1]), values, error)


def _split(low: Array, high: Array) -> tuple[Array, Array]:
    """Halve each piece, but grade a piece at 0 by several octaves at once."""
    if not low.size:
        return low, high
    if low[0] == 0:
        octaves = 8 if high[0] > _SINGULAR_AGE else 32
        graded = np.append(0.0, high[0] * 2.0 ** np.arange(-octaves, 1))
        low, high = _split(low[1:], high[1:])
        return np.concatenate([graded[:-1], low]), np.concatenate([graded[1:], high])
    middle = (low + high) / 2
    return np.concatenate([low, middle]), np.concatenate([middle, high])


def geometric_grid(first: float, end: float, per_octave: float = 1) -> Array:
    """Edges 0, about `first`, ... growing geometrically, and `end`."""
    lowest = math.floor(per_octave * math.log2(min(first, end)))
    powers = np.arange(lowest, per_octave * math.log2(end))
    inner = _GRID_OFFSET * 2.0 ** (powers / per_octave)
    return np.concatenate([[0.0], inner[inner < end * 0.99], [end]])


def with_edges(grid: Array, edges: Array) -> Array:
    """Insert the `edges` that lie inside `grid`, dropping any that round-off alone tells apart."""
    inside = edges[(edges > grid[0]) & (edges < grid[-1] * (1 - SAME_POINT))]
    if not inside.size:
        return grid
    joined = np.sort(np.concatenate([grid, inside]))
    return joined[np.append(np.diff(joined) > 5 * _NUDGE * np.abs(joined[1:]), True)]


def subdivided(edges: Array, counts: Array) -> Array:
    """`edges` (piece + 1,), with each piece cut evenly into `counts` (piece,), or else 1."""
    marks = np.append(0.0, np.cumsum(np.maximum(counts, 1)))
    return np.interp(np.arange(marks[-1] + 1), marks, edges)


def hidden_breaks(edges: Array, known: Array) -> Array:
    """The points other than `known` ones towards which `fit` had to refine without end."""
    width = np.diff(edges)
    narrow = np.flatnonzero(width < _NARROW * edges[:-1])
    if not narrow.size:
        return np.empty(0)
    apart = np.diff(edges[narrow]) > _APART * edges[narrow[1:]]
    found = []
    for cluster in np.split(narrow, np.flatnonzero(apart) + 1):
        k = cluster[np.argmin(width[cluster])]
        point = _roundest(edges[k] - width[k], edges[k + 1] + width[k])
        if not np.any(np.abs(np.append(known, edges[-1]) - point) <= _SAME_BREAK * point):
            found.append(point)
    return np.array(found)


def _roundest(low: float, high: float) -> float:
    """The shortest decimal in an interval: a user's jump is more likely at 3 than beside it."""
    middle = (low + high) / 2
    candidates = (float(f"{middle:.{digits}g}") for digits in range(1, 13))
    return next((point for point in candidates if low <= point <= high), middle)


def fit_with_breaks(sample: Sampler, grid: Array, known: Array) -> tuple[Approximation, Array]:
    """Fit, and fit again with an edge on each hidden break. Returns the fit and all breaks."""
    fitted = fit(sample, with_edges(grid, known))
    hidden = hidden_breaks(fitted.edges, known)
    if not hidden.size or fitted.error:
        return fitted, known
    breaks = np.union1d(known, hidden)
    return fit(sample, with_edges(grid, breaks)), breaks


def locate(edges: Array, points: Array) -> tuple[np.ndarray, Array]:
    """The piece that holds each point, and the point's place on [-1, 1] within it."""
    piece = np.clip(np.searchsorted(edges, points, side="right") - 1, 0, len(edges) - 2)
    low = edges[piece]
    return piece, np.clip(2 * (points - low) / (edges[piece + 1] - low) - 1, -1.0, 1.0)


def evaluate(coefficients: Array, piece: np.ndarray, place: Array) -> Array:
    """Sum the Legendre series `coefficients[piece]` at `place`, by Clenshaw's recurrence."""
    later, latest = np.zeros(place.shape), np.zeros(place.shape)
    for k in range(coefficients.shape[-1] - 1, -1, -1):
        step = (2 * k + 1) / (k + 1) * place * latest - (k + 1) / (k + 2) * later
        later, latest = latest, coefficients[:, k][piece] + step
    return latest


def gauss_points(edges: Array) -> tuple[Array, Array]:
    """Nodes and weights, each (piece, TERMS), of Gauss quadrature between `edges`."""
    half = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (NODES + 1), half * WEIGHTS


def coarsened(edges: Array, values: Array, fits: Callable[[Array, slice], Any]) -> Array:
    """As few `edges` as let polynomials follow some `values` (function, piece, node).

    `fits` is given the misfits of one polynomial at the nodes of a run of pieces, and that run.
    """
    nodes, series, count = gauss_points(edges)[0], values @ TO_COEFFICIENTS, len(edges) - 1

    def follows(first: int, last: int) -> bool:
        span, run = edges[[first, last]], slice(first, last)
        piece, place = locate(edges, gauss_points(span)[0][0])
        samples = (series[:, piece] * legendre.legvander(place, TERMS - 1)).sum(axis=-1)
        basis = legendre.legvander(locate(span, nodes[run])[1], TERMS - 1)
        joined = np.tensordot(samples @ TO_COEFFICIENTS, basis, (1, 2))
        return bool(fits(np.abs(joined - values[:, run]), run))

    found = [0]
    while (first := found[-1]) < count:
        last, stride = first + 1, _LONGEST_STRIDE
        while stride:
            if last + stride <= count and follows(first, last + stride):
                last += stride
            else:
                stride //= 2
        found.append(last)
    return edges[found]


def turning_places(series: Array) -> Array:
    """Places within (-1, 1) that include all at which one Legendre series turns."""
    slope = legendre.legder(series)
    roots = legendre.legroots(legendre.legtrim(slope, ROUND_OFF * np.abs(slope).max())).real
    return np.asarray(roots[np.abs(roots) < 1])


@dataclass(frozen=True)
class Curve:
    """A piecewise polynomial: `coefficients[k]` is a Legendre series on piece k of `edges`."""

    edges: Array
    coefficients: Array

    def __call__(self, points: Array) -> Array:
        return evaluate(self.coefficients, *locate(self.edges, points))

    def integrals_between(self, points: Array) -> Array:
        """From each of some increasing points to the next.

        Unlike differences of `integral`, these keep their digits where the curve is tiny.
        """
        inner = self.edges[(self.edges > points[0]) & (self.edges < points[-1])]
        edges = np.union1d(points, inner)
        nodes, weights = gauss_points(edges)
        totals, interval = np.zeros(len(points) - 1), points.searchsorted(edges[:-1], "right") - 1
        np.add.at(totals, interval, (self(nodes) * weights).sum(axis=1))
        return totals

    @cached_property
    def integral(self) -> Curve:
        """The antiderivative that is 0 at the first edge."""
        width = np.diff(self.edges)
        terms = self.coefficients.shape[1]
        coefficients = self.coefficients @ ANTIDERIVATIVE[:terms, : terms + 1] * width[:, None] / 2
        coefficients[1:, 0] += np.cumsum(self.coefficients[:, 0] * width)[:-1]
        return Curve(self.edges, coefficients)
